"""The ground's law in plain NumPy, for the floor and for solid contact."""

import numpy as np
from numpy.polynomial import Polynomial

from crawler_env.checks import Floats, Ints
from crawler_env.model.grip import Grip
from crawler_env.model.ground import Ground

# The triweight kernel on [-1, 1]. Twice integrated, it is a smooth max(x, 0).
_KERNEL = 35 / 32 * Polynomial([1, 0, -1]) ** 3
_RAMP = _KERNEL.integ(2, lbnd=-1)
_RAMP_INTEGRAL = _KERNEL.integ(3, lbnd=-1)
_UPRIGHT = 1e-4  # A grip's axis fades out when it is within this angle of the normal.


def positive_part(x: Floats, width: float) -> Floats:
    """Return max(x, 0), smoothed within `width` of 0."""
    if not width:
        return np.maximum(x, 0.0)
    return np.where(np.abs(x) < width, width * _RAMP(x / width), np.maximum(x, 0.0))


def positive_area(x: Floats, width: float) -> Floats:
    """Return the integral of `positive_part` up to x."""
    deep = np.where(x > 0, x**2 / 2 + width**2 / 18, 0.0)  # The kernel's variance is 1/9.
    band = width**2 * _RAMP_INTEGRAL(x / (width or 1.0))
    return np.where(np.abs(x) < width, band, deep)


def depth(ground: Ground, sunk: Floats) -> Floats:
    return positive_part(sunk, ground.smoothing)


def ground_energy(ground: Ground, sunk: Floats) -> Floats:
    return ground.stiffness * positive_area(sunk, ground.smoothing)


def directed(grip: Grip, positions: Floats, normals: Floats, slip: Floats, masses: Ints) -> Floats:
    """The slip force on these masses with directional friction, from the one without."""
    spans = positions[grip.axes[masses, 1]] - positions[grip.axes[masses, 0]]
    flat = spans - (spans * normals).sum(axis=1, keepdims=True) * normals
    axes = flat / np.sqrt((flat**2 + (_UPRIGHT * spans) ** 2).sum(axis=1, keepdims=True))
    along = (slip * axes).sum(axis=1)
    # The force opposes the motion.
    lengthways = np.where(along > 0, grip.backward[masses], grip.forward[masses])
    extra = (lengthways - grip.sideways[masses]) * along
    return np.asarray(grip.sideways[masses, None] * slip + extra[:, None] * axes)


def ground_forces(
    ground: Ground, depths: Floats, normals: Floats, velocities: Floats
) -> tuple[Floats, Floats, Floats]:
    """The push, the slip force and the bounce force on points (points, 3)."""
    d = depths[:, None]
    rising = (velocities * normals).sum(axis=1, keepdims=True)
    along = velocities - rising * normals
    weight = d if ground.bounce_law == "linear" else d**2 / 2
    push = ground.stiffness * d
    load = push
    bounce = -ground.bounce_damping * weight * rising
    if not ground.pulls:
        bounce = np.maximum(bounce, -push)
        load = push + bounce
    if ground.slip_law == "coulomb":
        speed = np.sqrt((along**2).sum(axis=1, keepdims=True) + ground.slip_speed**2)
        slip = -ground.friction * load * along / speed
    else:
        slip = -ground.slip_damping * d * along
    return push * normals, slip, bounce * normals
