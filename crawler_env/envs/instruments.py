"""What a real robot could measure, beside the parts of the full observation."""

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model, body_masses
from crawler_env.model.shapes import shapes_of
from crawler_env.physics.terrain import ground_height

RAY_ANGLES, RAY_RANGE = np.radians([-90, -60, -30, 0, 30]), 5.0
_MARCHES = 64


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300))


class Mount:
    """A frame on three masses, or on two in the plane. Forward is from the first to the second."""

    def __init__(self, model: Model, masses: object) -> None:
        own, count = np.arange(model.mass_count)[body_masses(model)], 3 - model.planar
        given = own[:count] if masses is None else checks.numbers("imu_masses", masses)
        if given.shape != (count,) or not np.isin(given, own).all():
            raise InputError(f"imu_masses is {given.tolist()}; give {count} masses of the body")
        self.masses, self._planar, self._side = given.astype(int), model.planar, 1.0
        up = self.axes(model.positions[None])[0, 2]
        if not up @ up > 0.5:
            raise InputError(f"the imu_masses {self.masses.tolist()} lie in a line; choose others")
        self._side = 1.0 if model.planar or up[2] >= 0 else -1.0
        self.in_use = [0, 2] if model.planar else [0, 1, 2]

    def axes(self, positions: Floats) -> Floats:
        """(count, 3, 3): forward, left and up, as rows."""
        first, second, last = (positions[:, self.masses[k]] for k in (0, 1, -1))
        forward = _unit(second - first)
        across = np.cross(forward, (0, 1, 0) if self._planar else _unit(last - first))
        up = self._side * _unit(across) * (np.linalg.norm(across, axis=1, keepdims=True) > 1e-9)
        return np.stack([forward, np.cross(up, forward), up], axis=1)

    def seen(self, axes: Floats, vectors: Floats) -> Floats:
        return np.asarray(np.einsum("cax,cx->ca", axes, vectors)[:, self.in_use])


class Imu:
    """It gives the mean over each action, as one that integrates does. Lengths are body sizes."""

    def __init__(
        self, model: Model, mount: Mount, count: int, duration: float, unit: float
    ) -> None:
        self._mount, self._actions_in_a_unit = mount, unit / duration
        self._weight = np.array([0, 0, model.gravity * unit**2 / model.size])
        self._unit, self._planar = unit, model.planar
        self._axes, self._velocity = np.zeros((count, 3, 3)), np.zeros((count, 3))

    def read(self, axes: Floats, velocities: Floats, rows: Bools, *, fresh: bool) -> Floats:
        """The specific force, the spin and the direction of up. It moves on for these `rows`."""
        velocity = velocities[:, self._mount.masses].mean(axis=1) * self._unit
        axes_before, before = (axes, velocity) if fresh else (self._axes, self._velocity)
        force = (velocity - before) * self._actions_in_a_unit + self._weight
        # Half of the sum of old axes across new ones is the axis of the turn, times its sine.
        sine = np.cross(axes_before, axes).sum(axis=1) / 2
        cosine = ((axes_before * axes).sum(axis=(1, 2)) - 1) / 2
        turn = _unit(sine) * np.arctan2(np.linalg.norm(sine, axis=1), cosine)[:, None]
        spin = np.einsum("cax,cx->ca", axes, turn * self._actions_in_a_unit)
        self._axes[rows], self._velocity[rows] = axes[rows], velocity[rows]
        spin, up = spin[:, 1:2] if self._planar else spin, axes[:, self._mount.in_use, 2]
        return np.hstack([self._mount.seen(axes, force), spin, up])


class Rays:
    """A fan from the mount's middle, between its forward and its up. They pass through the body."""

    def __init__(self, model: Model, mount: Mount) -> None:
        self._model, self._mount = model, mount
        self._shapes = shapes_of(model.obstacles, model.planar)

    def _clearance(self, points: Floats) -> Floats:
        clearance = np.full(points.shape[:-1], np.inf)
        if self._model.ground.floor:
            terrain, (x, y, z) = self._model.terrain, np.moveaxis(points, -1, 0)
            # Half of the height is safe on slopes of up to 60°.
            clearance = (z - ground_height(terrain, x, y)) * (0.5 if terrain else 1.0)
        for shape in self._shapes:
            clearance = np.minimum(clearance, shape.distance(points))
        return clearance

    def read(self, axes: Floats, positions: Floats) -> Floats:
        """In body sizes, up to their range. Each ray marches on by its clearance."""
        size = self._model.size
        starts = size * positions[:, self._mount.masses].mean(axis=1, keepdims=True)
        ways = np.cos(RAY_ANGLES)[:, None] * axes[:, :1] + np.sin(RAY_ANGLES)[:, None] * axes[:, 2:]
        lengths = np.zeros(ways.shape[:2])
        for _ in range(_MARCHES):
            strides = self._clearance(starts + lengths[..., None] * ways).clip(min=0)
            lengths = np.minimum(lengths + strides, RAY_RANGE * size)
        return lengths / size
