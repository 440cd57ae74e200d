"""The constants that a fit varies."""

from collections.abc import Sequence

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.constants import parse_key, value_of
from crawler_env.model.model import Model

_MOST_KEYS = 200


def checked_keys(vary: str | Sequence[str]) -> list[str]:
    keys = [vary] if isinstance(vary, str) else list(vary)
    checks.whole("the count of constants in `vary`", len(keys), 1, _MOST_KEYS)
    for index, key in enumerate(keys):
        whole_list = key.partition("[")[0]
        if key in keys[:index] or (whole_list != key and whole_list in keys):
            raise InputError(f"`vary` has {key} twice, perhaps within a whole list; give it once")
    return keys


class Unknowns:
    """An *amount* for each key: the logarithm of a factor on a positive constant, or else a term
    to add."""

    def __init__(self, model: Model, keys: Sequence[str]) -> None:
        self.keys = list(keys)
        self._model = model
        self._parsed = [parse_key(key, model) for key in keys]
        self._guesses = [np.atleast_1d(model.value(key)) for key in keys]
        self.is_factor = [
            (key.sign != "any" or "gait.amplitude" in key.key) and bool(guess.any())
            for (key, _), guess in zip(self._parsed, self._guesses, strict=True)
        ]

    def values(self, place: int, amounts: Floats) -> Floats:
        """One key's values (trials, entries), from its `amounts` (trials,)."""
        if self.is_factor[place]:
            return np.outer(np.exp(amounts), self._guesses[place])
        key, _ = self._parsed[place]
        added = amounts[:, None] + self._guesses[place]
        return np.asarray(added if key.sign == "any" else np.abs(added))

    def constants(self, amounts: Floats) -> dict[str, Floats]:
        """Whole constants (trials, entries) by key, from `amounts` (trials, keys)."""
        found: dict[str, Floats] = {}
        for place, (key, index) in enumerate(self._parsed):
            if key.key not in found:
                guess = value_of(self._model, key)
                found[key.key] = np.tile(guess, (len(amounts), 1)).astype(float)
            columns = slice(None) if index is None else slice(index, index + 1)
            found[key.key][:, columns] = self.values(place, amounts[:, place])
        return found

    def model_at(self, amounts: Floats) -> Model:
        values = {
            key: row if np.ndim(self._model.value(key)) else row.item()
            for key, (row,) in self.constants(amounts[None]).items()
        }
        return self._model.with_values(values)
