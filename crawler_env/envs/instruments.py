"""Instruments that are mounted on a few masses of a robot."""

from typing import NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs.slots import own_elements
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.physics.instant import MASS

MOUNTED_SENSORS = {"imu", "compass", "rays"}
RAY_ANGLES = np.radians([-90, -60, -30, 0, 30])  # From the mount's forward, toward its up
RAY_RANGE = 5.0  # Body sizes


class Mount(NamedTuple):
    """A frame on three masses, or on two in the plane. Forward is from the first to the second.

    `side` is 1 or -1, whichever makes the frame's up point upward in the model.
    """

    masses: Ints
    side: float


def mount_on(model: Model, masses: object) -> Mount:
    """The mount on these masses, or by default on the first ones that lie in no line."""
    own = own_elements(model)[MASS]
    count = 2 if model.planar else 3
    given = own[:count] if masses is None else checks.numbers("imu_masses", masses)
    if given.shape != (count,) or not np.isin(given, own).all():
        raise InputError(f"imu_masses is {given.tolist()}; give {count} masses of the body")
    choices = given.astype(int)[None]
    if masses is None and not model.planar:
        choices = np.array([(*own[:2], third) for third in own[2:]])
    ups = mount_axes(model.positions[choices], np.ones((1, 1)))[:, 2]
    usable = np.flatnonzero(ups.any(axis=1))
    if not len(usable):
        raise InputError(f"the imu_masses {choices[0].tolist()} lie in a line; choose others")
    is_upright = model.planar or ups[usable[0], 2] >= 0
    return Mount(choices[usable[0]], 1.0 if is_upright else -1.0)


def mount_axes(points: Floats, sides: Floats) -> Floats:
    """(count, 3, 3): forward, left and up, as rows, from the mounts' masses (count, 2 or 3, 3)."""
    is_planar = points.shape[1] == 2
    forward = _unit(points[:, 1] - points[:, 0])
    across = np.cross(forward, (0, 1, 0) if is_planar else _unit(points[:, 2] - points[:, 0]))
    up = sides * _unit(across) * (np.linalg.norm(across, axis=1, keepdims=True) > 1e-9)
    return np.stack([forward, np.cross(up, forward), up], axis=1)


def on_axes(axes: Floats, vectors: Floats, planar: bool) -> Floats:
    """The components of vectors (count, 3) along the mounts' axes. The plane has no left."""
    components = np.einsum("cax,cx->ca", axes, vectors)
    return np.asarray(components[:, ::2] if planar else components)


def ray_directions(axes: Floats) -> Floats:
    """(count, rays, 3): a fan between each mount's down and its forward."""
    forward = np.cos(RAY_ANGLES)[:, None] * axes[:, :1]
    return np.asarray(forward + np.sin(RAY_ANGLES)[:, None] * axes[:, 2:])


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300))


class Imu:
    """An accelerometer and a gyroscope that give the mean over each action."""

    def __init__(self, model: Model, count: int, duration: float, time_unit: float) -> None:
        self._gravity = np.array([0, 0, model.gravity])
        self._planar = model.planar
        self._duration = duration
        self._time_unit = time_unit
        self._axes = np.zeros((count, 3, 3))
        self._velocity = np.zeros((count, 3))

    def read(
        self, axes: Floats, velocity: Floats, sizes: Floats, rows: Bools, *, fresh: bool
    ) -> Floats:
        """The specific force, the spin and the direction of up, in body sizes and time units.

        The crawlers in `rows` keep this state for their next reading.
        """
        axes_before = axes if fresh else self._axes
        velocity_before = velocity if fresh else self._velocity
        force = (velocity - velocity_before) / self._duration + self._gravity
        # Half of the sum of old axes across new ones is the axis of the turn, times its sine.
        sine = np.cross(axes_before, axes).sum(axis=1) / 2
        cosine = ((axes_before * axes).sum(axis=(1, 2)) - 1) / 2
        turn = _unit(sine) * np.arctan2(np.linalg.norm(sine, axis=1), cosine)[:, None]
        spin = on_axes(axes, turn * (self._time_unit / self._duration), planar=False)
        self._axes[rows] = axes[rows]
        self._velocity[rows] = velocity[rows]
        return np.hstack(
            [
                on_axes(axes, force * self._time_unit**2 / sizes, self._planar),
                spin[:, 1:2] if self._planar else spin,
                axes[:, ::2, 2] if self._planar else axes[:, :, 2],
            ]
        )
