"""What the scenarios' rewards measure. Every array has a leading axis over crawlers."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.compiler import brief_kernel

_REACH = 2.0  # Of a patrol's goal
_LOOSE = 1.0  # How far above the robot's top a box that it holds may be


class Cast(NamedTuple):
    """The robot has the first `masses`."""

    masses: int
    box: Ints


class Past(NamedTuple):
    """What a view needs of the episode so far.

    shape: the robot's masses at the start, from their centre, as x - i z.
    angle: its turn in the xz plane since then, counter-clockwise, with whole turns.
    peak: the greatest height of its centre.
    route, reached: a patrol's goals, and how many of them it has passed.
    """

    shape: Any
    box_start: Floats
    angle: Floats
    peak: Floats
    route: Floats
    reached: Ints

    @classmethod
    def at_start(cls, cast: Cast, positions: Floats, route: Floats) -> "Past":
        shape = positions[:, : cast.masses, 0] - 1j * positions[:, : cast.masses, 2]
        centres, zeros = shape.mean(axis=1), np.zeros(len(shape), int)
        box = positions[:, cast.box].mean(axis=1)
        return cls(shape - centres[:, None], box, 1.0 * zeros, -centres.imag, route, zeros)


class View:
    """One instant, in the scenario's unit of length. "Box" is the object that it is about."""

    def __init__(self, cast: Cast, positions: Floats, past: Past) -> None:
        self.cast, self._positions = cast, positions
        own = np.moveaxis(positions[:, : cast.masses], -1, 0).copy()
        self._xs, _, self._zs = own
        self.x, self.y, self.z = own.mean(axis=2)
        fit = np.einsum("cm,cm->c", self._xs + 1j * self._zs, past.shape)
        self.angle = past.angle + np.angle(fit * np.exp(-1j * past.angle))
        self.peak, self.goal, self.reached = np.maximum(past.peak, self.z), self.x, past.reached
        if count := past.route.shape[1]:
            rows = np.arange(len(positions))
            arrived = np.abs(self.x - past.route[rows, past.reached.clip(max=count - 1)]) < _REACH
            self.reached = past.reached + arrived
            self.goal = past.route[rows, self.reached.clip(max=count - 1)]
        self.past = past._replace(angle=self.angle, peak=self.peak, reached=self.reached)

    @cached_property
    def box(self) -> Floats:
        return np.asarray(self._positions[:, self.cast.box].mean(axis=1))

    @property
    def box_x(self) -> Floats:
        return self.box[:, 0]

    @property
    def box_z(self) -> Floats:
        return self.box[:, 2]

    @property
    def box_shift(self) -> Floats:
        return np.asarray(self.box - self.past.box_start)

    @property
    def gap(self) -> Floats:
        """Between the robot and the box, as seen from above."""
        return np.asarray(np.hypot(self.box_x - self.x, self.box[:, 1] - self.y))

    @property
    def width(self) -> Floats:
        return np.asarray(np.ptp(self._xs, axis=1))

    @property
    def height(self) -> Floats:
        return np.asarray(np.ptp(self._zs, axis=1))

    @cached_property
    def area(self) -> Floats:
        """That of the robot's convex hull."""
        order, areas = np.lexsort((self._zs, self._xs)), np.empty(len(self.x))
        _fill_hull_areas(self._xs, self._zs, order, np.empty(self.cast.masses, np.int64), areas)
        return areas

    @cached_property
    def holds_box(self) -> Bools:
        """It is over the robot: neither dropped, nor dragged, nor in flight."""
        underside = self._positions[:, self.cast.box, 2].min(axis=1)
        over = (self._xs.min(axis=1) < self.box_x) & (self.box_x < self._xs.max(axis=1))
        return np.asarray(
            over & (self.box_z > self.z) & (underside < self._zs.max(axis=1) + _LOOSE)
        )


@brief_kernel
def _fill_hull_areas(xs: Floats, zs: Floats, order: Ints, chain: Ints, areas: Floats) -> None:
    """By Andrew's monotone chain: the lower half from the left, and the upper from the right."""
    count = xs.shape[1]
    for crawler in range(len(xs)):
        x, z, areas[crawler] = xs[crawler], zs[crawler], 0.0
        for half in range(2):
            length = 0
            for rank in range(count):
                c = order[crawler, count - 1 - rank if half else rank]
                while length > 1:
                    a, b = chain[length - 2], chain[length - 1]
                    if (x[b] - x[a]) * (z[c] - z[a]) > (z[b] - z[a]) * (x[c] - x[a]):
                        break
                    length -= 1
                chain[length], length = c, length + 1
            for place in range(1, length):
                a, b = chain[place - 1], chain[place]
                areas[crawler] += (x[a] - x[b]) * (z[a] + z[b]) / 2
