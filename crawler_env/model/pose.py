"""Where a crawler stands on the ground, and how that changes: the group SE(2).

A pose is `(heading, x, y)`: the angle from mass 0 to mass 1, counter-clockwise from +x, and the
mean horizontal position of the masses. All functions take any leading axes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.model.model import Model, body_masses

# Below this share of the body's size, a horizontal offset gives no usable direction.
UPRIGHT = 1e-6


class PhaseShift(NamedTuple):
    """The change of pose over one period, in the body frame at its start. `turn` is in radians."""

    turn: float
    forward: float
    left: float

    def described(self, planar: bool = False, digits: int = 3) -> str:
        """The shift in words. A planar body's has only `forward`."""
        turn, forward, left = (f"{part:.{digits}g}" if abs(part) > 1e-9 else "0" for part in self)
        return f"{forward} forward" + ("" if planar else f", {left} left, {turn} rad turn")

    def described_within(self, error: float, size: float, planar: bool = False) -> str:
        """The shift in words, to the digits that hold for an `error` relative to all of it."""
        doubt = error * float(np.linalg.norm([self.turn * size, self.forward, self.left]))
        if not doubt > 0:
            return self.described(planar)
        turn, forward, left = (
            _rounded(part, doubt / scale) for part, scale in zip(self, (size, 1, 1), strict=True)
        )
        if not any(map(float, (turn, forward, left))):
            return self.described(planar, 1)
        return f"{forward} forward" + ("" if planar else f", {left} left, {turn} rad turn")


def _rounded(value: float, doubt: float) -> str:
    """The value as text, whose last digit is off by one at most."""
    decimals = min(int(np.floor(-np.log10(doubt))), 15)
    rounded = round(value, decimals) if abs(value) > 1e-9 else 0
    return f"{rounded:.{max(decimals, 0)}f}" if rounded else "0"


def heading_mass(model: Model, positions: Floats | None = None) -> int | None:
    """The mass that the heading points to from mass 0: mass 1, or else the first that is not
    straight above or below mass 0, in the model or in `positions`. None if the model is planar or
    has no such mass. Only the body's own masses count."""
    if model.planar:
        return None
    shapes = [model.positions] if positions is None else [model.positions, positions]
    shapes = [each[body_masses(model)] for each in shapes]
    reach = np.min([np.linalg.norm(each[:, :2] - each[0, :2], axis=1) for each in shapes], axis=0)
    aside = np.flatnonzero(reach > UPRIGHT * model.size)
    return int(aside[0]) if len(aside) else None


def pose_of(positions: Floats, toward: int | None) -> Floats:
    """Poses (..., 3) of positions (..., masses, 3), with the heading from mass 0 to `toward`."""
    pose = np.zeros((*positions.shape[:-2], 3))
    pose[..., 1:] = np.einsum("...ma->...a", positions)[..., :2] / positions.shape[-2]
    if toward is not None:
        span = positions[..., toward, :] - positions[..., 0, :]
        pose[..., 0] = np.arctan2(span[..., 1], span[..., 0])
    return pose


def body_pose(model: Model, positions: Floats) -> Floats:
    """As `pose_of`, for all of a model's masses. Its objects do not count."""
    return pose_of(positions[..., body_masses(model), :], heading_mass(model))


def wrapped(angle: Floats) -> Floats:
    """The same angle in [-π, π]."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def turned(vectors: Floats, angle: ArrayLike) -> Floats:
    """Vectors (..., 2 or 3) turned about the vertical."""
    cos = np.cos(angle)
    sin = np.sin(angle)
    x, y = vectors[..., 0], vectors[..., 1]
    along = cos * x - sin * y
    found = np.empty((*along.shape, vectors.shape[-1]), along.dtype)
    found[..., 0] = along
    found[..., 1] = sin * x + cos * y
    found[..., 2:] = vectors[..., 2:]
    return found


def moved(positions: Floats, pose: Floats) -> Floats:
    """Positions (..., masses, 3) turned about the origin and then shifted, by `pose`."""
    result = turned(positions, pose[..., :1])
    result[..., :2] += pose[..., None, 1:]
    return result


def compose(first: Floats, second: Floats) -> Floats:
    """The pose reached from `first` by the body-frame change `second`."""
    offset = first[..., 1:] + turned(second[..., 1:], first[..., 0])
    return np.concatenate([first[..., :1] + second[..., :1], offset], axis=-1)


def inverse(pose: Floats) -> Floats:
    return np.concatenate([-pose[..., :1], -turned(pose[..., 1:], -pose[..., 0])], axis=-1)


def shift_between(start: Floats, end: Floats) -> Floats:
    """`(turn, forward, left)` from pose `start` to pose `end`, in the body frame of `start`."""
    change = end - start
    offset = turned(change[..., 1:], -start[..., 0])
    return np.concatenate([wrapped(change[..., :1]), offset], axis=-1)
