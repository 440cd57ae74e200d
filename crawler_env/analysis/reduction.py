"""Removing position and heading from a state, and putting them back."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, null_space
from scipy.spatial.transform import Rotation

from crawler_env import checks
from crawler_env.analysis.dynamics import integrate
from crawler_env.analysis.symmetry import (
    GENERATORS,
    PITCH,
    RISE,
    ROLL,
    TURN,
    analysable,
    generators_on,
    symmetries,
)
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model, slope_of
from crawler_env.model.pose import UPRIGHT, heading_mass, moved, pose_of, turned
from crawler_env.model.reading import ModelLike

_LEVELLING_STEPS = 30  # Of Newton's method, for the attitude of a body that is free to tilt
_SPINS = np.cross(np.eye(3), GENERATORS[:, :1])  # As matrices


def ground_pose(rotation: Floats, centre: Floats) -> Floats:
    """Return the (heading, x, y) of a rotation matrix and a centre."""
    return np.array([np.arctan2(rotation[1, 0], rotation[0, 0]), *centre[:2]])


class Reduction:
    """The quotient of a body's states by SE(2), or by shifts along x for a planar body.

    A state at the standard pose, centred on the origin and heading along +x, lies in a linear
    subspace. A reduced state is its `dimension` coordinates in an orthonormal basis of that.

    The heading runs from mass 0 to mass `toward`: by default mass 1, or the first one that is not
    straight above or below mass 0. If there is none, only translations are removed.

    On a slope, only the translations along it are removed, and the heading is 0.

    A body that floats is also free to rise, and one that is weightless to tilt. Those motions are
    removed too: its standard pose is centred in height, and tilted as the model is.
    """

    def __init__(self, model: ModelLike, toward: int | None = None) -> None:
        model = analysable(model)
        self.model = model
        self.toward = heading_mass(model)
        if toward is not None and not model.planar:
            self.toward = checks.whole("toward", toward, 1, model.mass_count - 1)
        self._slope = slope_of(model)
        if self._slope.any():
            self.toward = None
        pose = pose_of(model.positions, self.toward)
        self._height = model.positions[:, 2].mean() if RISE in symmetries(model) else 0.0
        self._shape = turned(model.positions - (*pose[1:], self._height), -pose[0])
        # The conditions of the standard pose, one for each motion. No tilt is Eckart's condition.
        conditions = np.cross(GENERATORS[:, :1], self._shape) + GENERATORS[:, 1:]
        conditions[TURN] = 0.0
        if self.toward is not None:
            conditions[TURN, [0, self.toward], 1] = -1.0, 1.0
        possible = np.abs(conditions).max(axis=(1, 2)) > UPRIGHT * min(model.size, 1.0)
        self.parts = np.array([part for part in symmetries(model) if possible[part]])
        self._conditions = conditions.reshape(6, -1)[self.parts]
        is_free = np.tile((True, not model.planar, True), model.mass_count)
        free = np.eye(3 * model.mass_count)[:, is_free]
        self.shape_basis = free @ null_space(self._conditions @ free)
        self.basis: Floats = block_diag(self.shape_basis, free)
        self.dimension = self.basis.shape[1]

    def on_slope_of(self, model: Model) -> "Reduction":
        """Return the same coordinates for another model, which has at least these symmetries."""
        other = copy.copy(self)
        vars(other).update(model=model, _slope=slope_of(model))
        return other

    def pose(self, positions: ArrayLike) -> Floats:
        """Return the (heading, x, y) of these positions."""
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
        rise = np.array([0, 0, self._height + self._slope @ place[1:]])
        return moved(positions + rise, place), turned(velocities, place[0])

    def flat(self, positions: ArrayLike, velocities: ArrayLike | None) -> Floats:
        """Positions and velocities as one vector."""
        shape = self.model.positions.shape
        speeds = np.zeros(shape) if velocities is None else velocities
        return np.append(
            checks.shaped("positions", positions, shape), checks.shaped("velocities", speeds, shape)
        )

    def standardised(self, state: Floats) -> tuple[Floats, Floats]:
        """Flat positions, or a flat state, moved to the standard pose; and the pose that it had."""
        standard, rotation, centre = self.framed(state)
        return standard, ground_pose(rotation, centre)

    def framed(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a state at the standard pose, with the rotation matrix and centre that it had."""
        vectors = state.reshape(-1, 3).copy()
        masses = self.model.mass_count
        centre = vectors[:masses].mean(axis=0)
        if RISE not in self.parts:
            centre[2] = 0.0
        centre[2] += self._slope @ centre[:2]
        vectors[:masses] -= centre
        if ROLL in self.parts or PITCH in self.parts:
            rotation = self._attitude(vectors[:masses])
        else:
            rotation = turned(np.eye(3), self.pose(vectors[:masses])[0]).T
        return (vectors @ rotation).ravel(), rotation, centre

    def _attitude(self, points: Floats) -> Floats:
        """Find the body's rotation by Newton's method, from the best fit to the model's shape."""
        # One more pair of vectors keeps a planar body in its plane, and a thin one from rolling.
        side = (0.0, self.model.size * (1e3 if self.model.planar else 1e-3), 0.0)
        rotation = Rotation.align_vectors([*points, side], [*self._shape, side])[0]
        for _ in range(_LEVELLING_STEPS):
            seen = rotation.inv().apply(points).ravel()
            spin = self.drift(seen) @ seen @ GENERATORS[self.parts, 0]
            rotation *= Rotation.from_rotvec(spin)
            if np.abs(spin).max() < 1e-14:
                break
        return rotation.as_matrix()

    def generators(self, state: Floats) -> Floats:
        """Return how the group moves flat positions or a flat state, as (len(state), parts)."""
        columns = np.einsum("pab,vb->vap", _SPINS[self.parts], state.reshape(-1, 3))
        columns[: self.model.mass_count] += generators_on(self._slope)[self.parts, 1].T
        return np.asarray(columns.reshape(len(state), -1))

    def drift(self, positions: Floats) -> Floats:
        """Return the matrix (parts, 3n) from velocities to the body velocity.

        `positions` are flat, and at the standard pose.
        """
        self._require_heading(positions.reshape(-1, 3))
        violations = self._conditions @ self.generators(positions)
        return np.asarray(np.linalg.solve(violations, self._conditions), float)

    def tangent_projection(self, state: Floats) -> Floats:
        """Return the derivative (dimension, 6n) of `project`, at a flat standard state."""
        half = len(state) // 2
        projection = self.basis.T.copy()
        projection[:, :half] -= self.basis.T @ self.generators(state) @ self.drift(state[:half])
        return projection

    def widened(self, values: Floats) -> Floats:
        """Values for the group's parts, as (turn, forward, left, rise, roll, pitch), or 0."""
        wide = np.zeros((6, *values.shape[1:]), values.dtype)
        wide[self.parts] = values
        return wide

    def _require_heading(self, points: Floats) -> None:
        if not self.toward:
            return
        dx, dy, _ = points[self.toward] - points[0]
        if np.hypot(dx, dy) < UPRIGHT * self.model.size:
            raise InputError(
                f"the heading is undefined, because mass {self.toward} is straight above or below "
                "mass 0; pass another mass as `toward`, or number the masses in another order"
            )


def reconstruct(
    field: Callable[[Floats, float], tuple[Floats, Floats]],
    start: Floats,
    duration: float,
    tolerance: float = 1e-12,
) -> Floats:
    """Integrate ġ = g η from the identity. `field` gives the rate of `start`'s variables, and η."""

    # The values are the total turn, the position (3), the rotation (9), and then the field's own.
    def rates(values: Floats, time: float) -> Floats:
        own, velocity = field(values[13:], time)
        rotation = values[4:13].reshape(3, 3)
        turning = rotation @ np.tensordot(velocity, _SPINS, 1)
        return np.concatenate([velocity[:1], rotation @ velocity[1:4], turning.ravel(), own])

    identity = np.append(np.zeros(4), np.eye(3))
    end = integrate(rates, np.append(identity, start), (0.0, duration), tolerance)[-1]
    pose = ground_pose(end[4:13].reshape(3, 3), end[1:4])
    pose[0] += 2 * np.pi * np.rint((end[0] - pose[0]) / (2 * np.pi))  # It counts whole turns.
    return pose
