"""What the scenarios' rewards measure. Every array has a leading axis over crawlers."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.compiler import brief_kernel

_LOOSE = 1.0  # How far above the robot's top a box that it holds may be


class Cast(NamedTuple):
    """The robot has the first `masses`, with this rest `shape` about its centre, as x + i z."""

    masses: int
    shape: np.typing.NDArray[np.complex128]
    box: Ints
    box_start: Floats


class View:
    """One instant, in the scenario's unit of length. "Box" is whichever object the task is about.

    angle: the robot's turn in the xz plane since the start, counter-clockwise, with whole turns.
    goal, goals_reached: where a patrol is heading, and how many it has passed.
    """

    def __init__(self, cast: Cast, positions: Floats, angle_before: Floats) -> None:
        self.cast, self._positions = cast, positions
        self._xs, self._zs = (positions[:, : cast.masses, axis].copy() for axis in (0, 2))
        self.x, self.z = self._xs.mean(axis=1), self._zs.mean(axis=1)
        self.y = positions[:, : cast.masses, 1].mean(axis=1)
        fit = np.einsum("cm,m->c", self._xs + 1j * self._zs, cast.shape.conj())
        self.angle = angle_before + np.angle(fit * np.exp(-1j * angle_before))
        self.goal, self.goals_reached = self.x, np.zeros(len(positions), int)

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
        return np.asarray(self.box - self.cast.box_start)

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
