"""Removing position and heading from a state, and putting them back."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space

from crawler_env import checks
from crawler_env.analysis.dynamics import analysable, integrate
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.pose import UPRIGHT, heading_mass, moved, pose_of, turned
from crawler_env.model.reading import ModelLike


class Reduction:
    """The quotient of a body's states by SE(2), or by shifts along x for a planar body.

    A state at the standard pose, centred on the origin and heading along +x, lies in a linear
    subspace. A reduced state is its `dimension` coordinates in an orthonormal basis of that.

    The heading runs from mass 0 to mass `toward`: by default mass 1, or the first one that is not
    straight above or below mass 0. If there is none, only translations are removed.
    """

    def __init__(self, model: ModelLike, toward: int | None = None) -> None:
        self.model = model = analysable(model)
        self.toward = heading_mass(model)
        if toward is not None and not model.planar:
            self.toward = checks.whole("toward", toward, 1, model.mass_count - 1)
        # Which of (turn, forward, left) the group has, and the conditions of the standard pose.
        self.parts = np.flatnonzero((self.toward is not None, True, not model.planar))
        conditions = np.zeros((3, model.mass_count, 3))
        conditions[0, 0, 1], conditions[0, self.toward or 0, 1] = -1.0, 1.0
        conditions[1, :, 0] = conditions[2, :, 1] = 1.0
        self._conditions = conditions.reshape(3, -1)[self.parts]
        free = np.eye(3 * model.mass_count)[
            :, np.tile((True, not model.planar, True), model.mass_count)
        ]
        self.shape_basis = free @ null_space(self._conditions @ free)
        self.basis: Floats = block_diag(self.shape_basis, free)
        self.dimension = self.basis.shape[1]

    def pose(self, positions: ArrayLike) -> Floats:
        """(heading, x, y)."""
        points = checks.shaped("positions", positions, self.model.positions.shape)
        self._require_heading(points)
        return pose_of(points, self.toward)

    def project(self, positions: ArrayLike, velocities: ArrayLike | None = None) -> Floats:
        """The reduced state (dimension,). It is the same from every pose."""
        return self.basis.T @ self.standardised(self.flat(positions, velocities))[0]

    def lift(self, reduced: ArrayLike, pose: ArrayLike = (0.0, 0.0, 0.0)) -> tuple[Floats, Floats]:
        """The positions and velocities of a reduced state, at `pose`."""
        state = self.basis @ checks.shaped("reduced", reduced, (self.dimension,))
        positions, velocities = state.reshape(2, -1, 3)
        place = checks.shaped("pose", pose, (3,))
        return moved(positions, place), turned(velocities, place[0])

    def flat(self, positions: ArrayLike, velocities: ArrayLike | None) -> Floats:
        shape = self.model.positions.shape
        speeds = np.zeros(shape) if velocities is None else velocities
        return np.append(
            checks.shaped("positions", positions, shape), checks.shaped("velocities", speeds, shape)
        )

    def standardised(self, state: Floats) -> tuple[Floats, Floats]:
        """Flat positions, or a flat state, moved to the standard pose; and the pose that it had."""
        vectors, masses = state.reshape(-1, 3).copy(), self.model.mass_count
        pose = self.pose(vectors[:masses])
        vectors[:masses, :2] -= pose[1:]
        return turned(vectors, -pose[0]).ravel(), pose

    def generators(self, state: Floats) -> Floats:
        """(len(state), parts): how the group moves flat positions, or a flat state."""
        vectors, masses = state.reshape(-1, 3), self.model.mass_count
        columns = np.zeros((len(vectors), 3, 3))
        columns[:, 0, 0], columns[:, 1, 0] = -vectors[:, 1], vectors[:, 0]
        columns[:masses, 0, 1] = columns[:masses, 1, 2] = 1.0
        return columns.reshape(-1, 3)[:, self.parts]

    def drift(self, positions: Floats) -> Floats:
        """(parts, 3n): from velocities to the body velocity, at flat standard positions."""
        self._require_heading(positions.reshape(-1, 3))
        return np.asarray(
            np.linalg.solve(self._conditions @ self.generators(positions), self._conditions), float
        )

    def tangent_projection(self, state: Floats) -> Floats:
        """(dimension, 6n): the derivative of `project`, at a flat standard state."""
        half = len(state) // 2
        projection = self.basis.T.copy()
        projection[:, :half] -= self.basis.T @ self.generators(state) @ self.drift(state[:half])
        return projection

    def widened(self, values: Floats) -> Floats:
        """Values for the group's parts, as (turn, forward, left) with zeros for those it lacks."""
        wide = np.zeros((3, *values.shape[1:]), values.dtype)
        wide[self.parts] = values
        return wide

    def _require_heading(self, points: Floats) -> None:
        if (
            self.toward
            and np.hypot(*(points[self.toward] - points[0])[:2]) < UPRIGHT * self.model.size
        ):
            raise InputError(
                f"the heading is undefined, because mass {self.toward} is straight above or below "
                "mass 0; pass another mass as `toward`, or number the masses in another order"
            )


def reconstruct(
    field: Callable[[Floats, float], tuple[Floats, Floats]], start: Floats, duration: float
) -> Floats:
    """Integrate ġ = g η from the identity. `field` gives the rate of `start`'s variables, and η."""

    def rates(values: Floats, time: float) -> Floats:
        own, (spin, forward, left) = field(values[3:], time)
        cos, sin = np.cos(values[0]), np.sin(values[0])
        return np.append((spin, cos * forward - sin * left, sin * forward + cos * left), own)

    return np.asarray(
        integrate(rates, np.append(np.zeros(3), start), (0.0, duration), 1e-12)[-1, :3]
    )
