"""What a search may change in a body, and within which bounds."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.gradients.constants import by_shape
from crawler_env.model.model import Model, link_lengths
from crawler_env.model.overlaps import overlaps
from crawler_env.model.pieces import outside_objects

SHAPE = "masses.positions"
# The least and the greatest factor on each value. For the shape: how far a coordinate may move,
# in body sizes.
USUAL_BOUNDS = {
    "links.stiffness": (0.5, 2.0),
    "links.damping": (0.5, 2.0),
    "masses.mass": (0.5, 2.0),
    SHAPE: (0.3,),
}
_BISECTIONS = 60
_RESCALINGS = 30
_LIFTS = 13

Vary = str | Iterable[str] | Mapping[str, ArrayLike | None]
Changes = dict[str, Floats]
"""For each varied key, with a row for each crawler: factors, or moves in body sizes."""


class Designs:
    """Robots like the model's, with the same total mass, stiffness and damping, and the same size.

    The model's world and objects stay as they are, and fixed masses keep their places.
    """

    def __init__(self, model: Model, vary: Vary) -> None:
        if not isinstance(vary, Mapping):
            keys = vary if isinstance(vary, Iterable) and not isinstance(vary, str) else [vary]
            vary = {checks.choice("`vary`", key, USUAL_BOUNDS): None for key in keys}
        self.model = model
        self.bounds = {key: _checked_bounds(key, bounds) for key, bounds in vary.items()}
        self._own_masses = outside_objects(model.objects, model.mass_count)
        self._own_links: Bools = self._own_masses[model.pairs[:, 0]]
        # (masses, 3): 1 for each coordinate that may move
        self._free = np.outer(self._own_masses & ~model.fixed, (1.0, not model.planar, 1.0))
        self._prestress = model.rest_length / link_lengths(SHAPE, model.positions, model.pairs)

    def _own(self, key: str) -> Bools:
        """Which of the key's values are the robot's."""
        return self._own_masses if key.startswith("masses.") else self._own_links

    def unchanged(self, count: int) -> Changes:
        return {
            key: np.zeros((count, self.model.mass_count, 3))
            if key == SHAPE
            else np.ones((count, len(self.model.value(key))))
            for key in self.bounds
        }

    def harshest(self) -> Model:
        """The stiffest and lightest body within the bounds, which needs the shortest step."""
        values = {}
        for key in self.bounds.keys() - {SHAPE}:
            low, high = self.bounds[key]
            factor = low if key == "masses.mass" else high
            values[key] = np.where(self._own(key), factor, 1.0) * self.model.value(key)
        return self.model.with_values(values)

    def shapes(self, changes: Changes) -> Floats:
        return np.asarray(self.model.positions + self.model.size * changes.get(SHAPE, 0.0))

    def constants(self, changes: Changes) -> dict[str, Floats]:
        values = {
            key: rows * self.model.value(key) for key, rows in changes.items() if key != SHAPE
        }
        lengths = link_lengths(SHAPE, self.shapes(changes), self.model.pairs)
        return values | {"links.rest_length": np.atleast_2d(self._prestress * lengths)}

    def body(self, changes: Changes, crawler: int) -> Model | None:
        """That crawler's robot in the world, or None if its new shape has no room there."""
        own = {key: rows[[crawler]] for key, rows in changes.items()}
        model = self.model.with_values({key: rows[0] for key, rows in self.constants(own).items()})
        if SHAPE not in own:
            return model
        is_natural = bool((self._prestress == 1).all())
        rest_length = None if is_natural else model.rest_length
        for positions in self._placements(self.shapes(own)[0]):
            if not any(overlaps(self.model, positions)):
                return model.replace(positions=positions, rest_length=rest_length)
        return None

    def _placements(self, shape: Floats) -> Iterator[Floats]:
        """The shape with its lowest mass as high as the model's, and then lifted more and more."""
        own = self._own_masses
        if self.model.fixed[own].any():
            yield shape
            return
        level = self.model.positions[own, 2].min() - shape[own, 2].min()
        (reach,) = self.bounds[SHAPE]
        for lift in np.linspace(0, 2 * reach * self.model.size, _LIFTS):
            yield shape + np.outer(own, (0.0, 0.0, level + lift))

    def by_changes(self, changes: Changes, found: Mapping[str, Floats]) -> Changes:
        """The gradients by `changes`, without their parts that would alter a total or the size."""
        model = self.model
        grads = {}
        for key, rows in changes.items():
            if key == SHAPE:
                shapes = self.shapes(changes)
                by_lengths = found["links.rest_length"] * self._prestress
                grad = (found[key] + by_shape(model, shapes, by_lengths)) * model.size * self._free
                own_prestress = np.tile(self._prestress * self._own_links, (len(rows), 1))
                growth = by_shape(model, shapes, own_prestress) * self._free
            else:
                growth = np.broadcast_to(model.value(key) * self._own(key), rows.shape)
                grad = found[key] * growth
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
        """Shift all of a robot's factors alike, by an amount that bisection finds."""
        low, high = self.bounds[key]
        own = self._own(key)
        values = self.model.value(key) * own
        shift = np.zeros((len(factors), 1))
        step = np.abs(factors - 1).max() + 1.0
        for _ in range(_BISECTIONS):
            step /= 2
            excess = (factors + shift).clip(low, high) @ values - values.sum()
            shift -= step * np.sign(excess)[:, None]
        return np.where(own, (factors + shift).clip(low, high), 1.0)

    def _same_size(self, moves: Floats) -> Floats:
        """Clip and rescale in turn, until both the bound and the size hold."""
        model = self.model
        (reach,) = self.bounds[SHAPE]
        for _ in range(_RESCALINGS):
            shapes = self.shapes({SHAPE: moves.clip(-reach, reach) * self._free})
            centres = shapes[:, self._own_masses].mean(axis=1, keepdims=True)
            shapes = centres + (shapes - centres) / self._relative_sizes(shapes)[:, None, None]
            moves = (shapes - model.positions) / model.size * self._free
            # Fixed masses do not follow a rescaling, so it may take several.
            sizes = self._relative_sizes(self.shapes({SHAPE: moves}))
            if np.abs(moves).max() <= reach * (1 + 1e-6) and np.abs(sizes - 1).max() < 1e-9:
                break
        return moves

    def _relative_sizes(self, shapes: Floats) -> Floats:
        rest_lengths = self._prestress * link_lengths(SHAPE, shapes, self.model.pairs)
        return np.asarray(rest_lengths[:, self._own_links].mean(axis=1) / self.model.size)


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
