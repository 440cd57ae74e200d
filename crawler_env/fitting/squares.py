"""Least squares over the constants and every window's start, by Levenberg and Marquardt's method.

Derivatives are differences, all in one batch. A start acts on its own window alone, so each is
eliminated there, and only a small system in the constants is left.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.fitting.windows import Windows
from crawler_env.model.constants import parse_key, value_of
from crawler_env.model.model import Model

# About one step's travel, so that a difference spans the moments at which a foot may land.
_DIFFERENCE_STEP = 1e-3
_STEPS = 60
_TRIES = 10
_STUCK = 2.5  # A window's variance, over the median one
_LONGEST_STEP = 0.7  # In the logarithm of a constant
_SETTLED = 0.01  # A step that gains less than this share of one residual's square ends the search.
# What the markers do not show of a start stays put: a body size of it costs this much of one.
_ANCHOR = 1e-4


class Unknowns:
    """Each is the logarithm of a factor on a positive constant, or else an amount to add."""

    def __init__(self, model: Model, keys: Sequence[str]) -> None:
        self._model, self.keys = model, list(keys)
        self._parsed = [parse_key(key, model) for key in keys]
        self.starts = [np.atleast_1d(model.value(key)) for key in keys]
        self.is_factor = np.array(
            [
                (key.sign != "any" or "gait.amplitude" in key.key) and bool(start.any())
                for (key, _), start in zip(self._parsed, self.starts, strict=True)
            ],
            bool,
        )

    def values(self, place: int, amounts: Floats) -> Floats:
        """(trials, entries)."""
        if self.is_factor[place]:
            return np.outer(np.exp(amounts), self.starts[place])
        added = amounts[:, None] + self.starts[place]
        return np.asarray(added if self._parsed[place][0].sign == "any" else np.abs(added))

    def constants(self, amounts: Floats) -> dict[str, Floats]:
        """Whole ones, as (trials, entries), from `amounts` (trials, keys)."""
        found: dict[str, Floats] = {}
        for place, (key, index) in enumerate(self._parsed):
            whole = np.tile(value_of(self._model, key), (len(amounts), 1)).astype(float)
            columns = slice(None) if index is None else slice(index, index + 1)
            found.setdefault(key.key, whole)[:, columns] = self.values(place, amounts[:, place])
        return found

    def model_at(self, amounts: Floats) -> Model:
        values = self.constants(amounts[None])
        return self._model.with_values(
            {k: x[0] if np.ndim(self._model.value(k)) else x.item() for k, x in values.items()}
        )


class Solution(NamedTuple):
    """`starts` has (windows, 2, masses, 3) for each recording. Lengths here are in body sizes.

    `variance` is that of one weighted residual, and `plain_variance` has no weights. `information`
    is the curvature in the unknowns, with the
    starts free, and `effect` is each one's own with them held.
    """

    amounts: Floats
    starts: list[Floats]
    variance: float
    plain_variance: float
    information: Floats
    effect: Floats


class Squares:
    def __init__(self, model: Model, unknowns: Unknowns, cuts: Sequence[Windows]) -> None:
        self._unknowns, self._cuts, self._size = unknowns, cuts, model.size
        free = np.ones((2, model.mass_count, 3)) * ~model.fixed[:, None] * (1, not model.planar, 1)
        units = (free * model.size * np.array([1, 1 / model.tempo])[:, None, None]).ravel()
        self._weights = {cut: np.ones((len(cut.starts), 1)) for cut in cuts}
        self._ways = np.diag(units)[units > 0].reshape(-1, *free.shape)

    def _residuals(self, cut: Windows, amounts: Floats, starts: Floats) -> Floats:
        """(trials, windows, numbers), with 0 for a gap."""
        with np.errstate(all="ignore"):
            errors = (cut.run(self._unknowns.constants(amounts), starts) - cut.data) / self._size
        errors = np.nan_to_num(errors, nan=1e3).clip(-1e3, 1e3) * np.isfinite(cut.data)
        return np.asarray(errors.reshape(*errors.shape[:2], -1) * self._weights[cut])

    def _cost(self, amounts: Floats, starts: list[Floats]) -> float:
        try:
            pairs = zip(self._cuts, starts, strict=True)
            return sum(
                float((self._residuals(cut, amounts[None], own[None]) ** 2).sum())
                for cut, own in pairs
            )
        except InputError:  # These constants need a shorter step, or two masses coincide.
            return np.inf

    def _normal_equations(self, amounts: Floats, starts: list[Floats]) -> Floats:
        """Each window's products of its residual, and its slopes by the unknowns and the start."""
        count, found = len(amounts), []
        nudges = _DIFFERENCE_STEP * np.eye(1 + count + len(self._ways))[:, 1:]
        moves = np.tensordot(nudges[:, count:], self._ways, 1)
        for cut, own in zip(self._cuts, starts, strict=True):
            rows = self._residuals(cut, amounts + nudges[:, :count], own + moves[:, None])
            rows[1:] = (rows[1:] - rows[0]) / _DIFFERENCE_STEP
            found.append(np.einsum("awn,bwn->wab", rows, rows, optimize=True))
        return np.concatenate(found)

    def _eliminated(self, products: Floats, count: int, damping: float) -> tuple[Floats, Floats]:
        """The sum of the products without the starts, and how each start follows the rest."""
        own, across = products[:, 1 + count :, 1 + count :], products[:, 1 + count :, : 1 + count]
        diagonal = damping * np.einsum("waa->wa", own) + _ANCHOR**2
        follows = -np.linalg.solve(own + diagonal[..., None] * np.eye(own.shape[1]), across)
        return (products[:, : 1 + count, : 1 + count] + across.swapaxes(1, 2) @ follows).sum(
            axis=0
        ), follows

    def solve(
        self, amounts: Floats, starts: list[Floats], on_step: Callable[[], object]
    ) -> Solution:
        """A window can stick with a wrong bounce. One that fits far worse than most counts less."""
        found = self._descend(amounts, starts, on_step)
        variances = [
            (self._residuals(cut, found.amounts[None], own[None])[0] ** 2).sum(axis=1)
            / np.isfinite(cut.data).sum(axis=(1, 2, 3)).clip(min=1)
            for cut, own in zip(self._cuts, found.starts, strict=True)
        ]
        every = np.concatenate(variances)
        usual = np.quantile(every[every > 0], 0.5, method="lower") if every.any() else 0.0
        if every.max() <= _STUCK * usual:
            return found
        for cut, own in zip(self._cuts, variances, strict=True):
            self._weights[cut][own > _STUCK * usual, 0] = np.sqrt(usual / own[own > _STUCK * usual])
        better = self._descend(found.amounts, found.starts, on_step)
        return better._replace(plain_variance=found.variance)

    def _descend(
        self, amounts: Floats, starts: list[Floats], on_step: Callable[[], object]
    ) -> Solution:
        count, damping, cost = len(amounts), 1e-2, self._cost(amounts, starts)
        numbers = sum(int(np.isfinite(cut.data).sum()) for cut in self._cuts)
        ends = np.cumsum([len(each) for each in starts])
        for _ in range(_STEPS):
            products, before = self._normal_equations(amounts, starts), cost
            on_step()
            for _ in range(_TRIES):
                reduced, follows = self._eliminated(products, count, damping)
                curvature = reduced[1:, 1:]
                curvature = curvature + np.diag(
                    damping * curvature.diagonal() + cost / numbers / 100 + 1e-30
                )
                step = -np.linalg.solve(curvature, reduced[1:, 0])
                step /= max(np.abs(step).max(initial=0) / _LONGEST_STEP, 1)
                moves = np.split(
                    np.tensordot(follows @ np.append(1, step), self._ways, 1), ends[:-1]
                )
                trial = (
                    amounts + step,
                    [own + move for own, move in zip(starts, moves, strict=True)],
                )
                if (lower := self._cost(*trial)) < cost:
                    (amounts, starts), cost, damping = trial, lower, damping / 10
                    break
                damping = max(damping * 8, 1e-6)
            if before - cost <= _SETTLED * cost / numbers:
                break
        own = products[:, 1 + count :, 1 + count :]
        spent = (
            np.einsum("waa->", np.linalg.solve(own + _ANCHOR**2 * np.eye(own.shape[1]), own))
            + count
        )
        if numbers < 1.2 * spent:
            raise InputError(
                f"the recordings have {numbers} numbers for {spent:.0f} unknowns; give a longer "
                "`window`, or more frames or markers"
            )
        effect = np.einsum("waa->a", products)[1 : 1 + count]
        information = self._eliminated(products, count, 0.0)[0][1:, 1:]
        variance = cost / (numbers - spent)
        return Solution(amounts, starts, variance, variance, information, effect)


def checked_keys(vary: str | Sequence[str]) -> list[str]:
    keys = [vary] if isinstance(vary, str) else list(vary)
    checks.whole("the count of constants in `vary`", len(keys), 1, 200)
    for key in (
        x
        for index, x in enumerate(keys)
        if x in keys[:index] or x.partition("[")[0] in set(keys) - {x}
    ):
        raise InputError(f"`vary` has {key} twice, perhaps within a whole list; give it once")
    return keys
