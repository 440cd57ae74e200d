"""What a search may change in a body, and within which bounds."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.gradients.constants import by_shape
from crawler_env.model.model import Model, has_world, link_lengths

SHAPE = "masses.positions"
# The least and the greatest factor on each value. For the shape: how far a coordinate may move,
# in body sizes.
USUAL_BOUNDS = {
    "links.stiffness": (0.5, 2.0),
    "links.damping": (0.5, 2.0),
    "masses.mass": (0.5, 2.0),
    SHAPE: (0.3,),
}
_BISECTIONS, _RESCALINGS = 60, 30

Vary = str | Iterable[str] | Mapping[str, ArrayLike | None]
Changes = dict[str, Floats]
"""For each varied key, with a row for each crawler: factors, or moves in body sizes."""


class Designs:
    """Bodies like `model`, with the same total mass, stiffness and damping, and the same size."""

    def __init__(self, model: Model, vary: Vary) -> None:
        if not isinstance(vary, Mapping):
            keys = vary if isinstance(vary, Iterable) and not isinstance(vary, str) else [vary]
            vary = {checks.choice("`vary`", key, USUAL_BOUNDS): None for key in keys}
        if vary and has_world(model):
            raise InputError(
                f"`vary` would change the world of {model.name!r} too; vary the body on its own, "
                "and then put it among its obstacles, objects and fixed masses"
            )
        self.model = model
        self.bounds = {key: _checked_bounds(key, bounds) for key, bounds in vary.items()}
        self._free = np.array([1.0, not model.planar, 1.0])
        self._prestress = model.rest_length / link_lengths(SHAPE, model.positions, model.pairs)

    def unchanged(self, count: int) -> Changes:
        return {
            key: np.zeros((count, self.model.mass_count, 3))
            if key == SHAPE
            else np.ones((count, len(self.model.value(key))))
            for key in self.bounds
        }

    def harshest(self) -> Model:
        """The stiffest and lightest body within the bounds, which needs the shortest step."""
        ends = {
            key: bounds[key != "masses.mass"] for key, bounds in self.bounds.items() if key != SHAPE
        }
        values = {key: end * self.model.value(key) for key, end in ends.items()}
        return self.model.with_values(values)

    def shapes(self, changes: Changes) -> Floats:
        return np.asarray(self.model.positions + self.model.size * changes.get(SHAPE, 0.0))

    def constants(self, changes: Changes) -> dict[str, Floats]:
        values = {
            key: rows * self.model.value(key) for key, rows in changes.items() if key != SHAPE
        }
        lengths = link_lengths(SHAPE, self.shapes(changes), self.model.pairs)
        return values | {"links.rest_length": np.atleast_2d(self._prestress * lengths)}

    def body(self, changes: Changes, crawler: int) -> Model:
        own = {key: rows[[crawler]] for key, rows in changes.items()}
        model = self.model.with_values({key: rows[0] for key, rows in self.constants(own).items()})
        if SHAPE not in own:
            return model
        shape = self.shapes(own)[0]
        shape[:, 2] += self.model.positions[:, 2].min() - shape[:, 2].min()
        natural = bool((self._prestress == 1).all())
        return model.replace(positions=shape, rest_length=None if natural else model.rest_length)

    def by_changes(self, changes: Changes, found: Mapping[str, Floats]) -> Changes:
        """The gradients by `changes`, without their parts that would alter a total or the size."""
        model, grads = self.model, {}
        for key, rows in changes.items():
            if key == SHAPE:
                shapes = self.shapes(changes)
                by_lengths = found["links.rest_length"] * self._prestress
                grad = (found[key] + by_shape(model, shapes, by_lengths)) * model.size
                growth = by_shape(model, shapes, np.tile(self._prestress, (len(rows), 1)))
            else:
                grad = found[key] * model.value(key)
                growth = np.broadcast_to(model.value(key), rows.shape)
            entries = tuple(range(1, rows.ndim))
            along = (grad * growth).sum(entries, keepdims=True)
            square = np.maximum((growth**2).sum(entries, keepdims=True), 1e-300)
            grads[key] = grad - growth * along / square
        return grads

    def allowed(self, changes: Changes) -> Changes:
        """The nearest changes that keep to the bounds, the totals and the size."""
        return {
            key: self._same_size(rows) if key == SHAPE else self._same_total(key, rows)
            for key, rows in changes.items()
        }

    def _same_total(self, key: str, factors: Floats) -> Floats:
        (low, high), values = self.bounds[key], self.model.value(key)
        shift, step = np.zeros((len(factors), 1)), np.abs(factors - 1).max() + 1.0
        for _ in range(_BISECTIONS):
            excess = (factors + shift).clip(low, high) @ values - values.sum()
            shift -= (step := step / 2) * np.sign(excess)[:, None]
        return np.asarray((factors + shift).clip(low, high))

    def _same_size(self, moves: Floats) -> Floats:
        """Clip and rescale in turn, until both the bound and the size hold."""
        model, (reach,) = self.model, self.bounds[SHAPE]
        for _ in range(_RESCALINGS):
            shapes = self.shapes({SHAPE: moves.clip(-reach, reach) * self._free})
            sizes = (self._prestress * link_lengths(SHAPE, shapes, model.pairs)).mean(axis=1)
            centres = shapes.mean(axis=1, keepdims=True)
            shapes = centres + (shapes - centres) * (model.size / sizes)[:, None, None]
            moves = (shapes - model.positions) / model.size
            if np.abs(moves).max() <= reach * (1 + 1e-6):
                break
        return moves


def _checked_bounds(key: str, bounds: ArrayLike | None) -> tuple[float, ...]:
    usual = USUAL_BOUNDS[checks.choice("`vary`", key, USUAL_BOUNDS)]
    ends = checks.numbers(f"`vary` {key}", usual if bounds is None else bounds, "positive")
    if key == SHAPE and ends.shape not in ((), (1,)):
        raise InputError(f"`vary` {key} takes one reach, in body sizes, such as 0.3")
    if key != SHAPE and not (ends.shape == (2,) and ends[0] < 1 < ends[1]):
        raise InputError(
            f"`vary` {key} has the bounds {ends.tolist()}; the total stays as it is, so give a "
            "factor below 1 and one above, such as 0.5 and 2"
        )
    return tuple(ends.ravel().tolist())
