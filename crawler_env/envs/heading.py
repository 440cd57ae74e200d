"""Which way a body faces and how far it turns, in traced numbers.

A direction is its cosine and sine.
"""

import numpy as np

from crawler_env.compiled.tracing import TINY, Real, total
from crawler_env.compiled.vectors import Vector
from crawler_env.physics.instant import MASS

Direction = tuple[Real, Real]
_LEAST_INERTIA = 1e-6  # Of the trace, so that a body in one line has an inertia about it


def either(condition: Real, a: Direction, b: Direction) -> Direction:
    if isinstance(condition, bool):
        return a if condition else b
    return np.where(condition, a[0], b[0]), np.where(condition, a[1], b[1])


def turned_by(direction: Direction, cos: Real, sin: Real) -> Direction:
    """Turn counter-clockwise by the angle with this cosine and sine."""
    return direction[0] * cos - direction[1] * sin, direction[1] * cos + direction[0] * sin


def fitted(places: Direction, shape: Direction) -> Direction:
    """The turn that best fits the rest `shape` to the masses' `places`, as seen from above.

    It jumps where the body lies mirrored. No heading that depends on shape alone can avoid that.
    """
    cos, sin = (total(each, MASS) for each in turned_by(places, shape[0], -shape[1]))
    fit = np.hypot(cos, sin)
    return either(fit < 1e-9, (1.0, 0.0), (cos / fit, sin / fit))


def turn_between(before: Vector, arm: Vector, share: Real) -> Real:
    """The integral of the vertical part of I⁻¹ L, by the midpoint rule.

    Each mass has this `share` of the whole, and its `arm` from the centre of mass.
    """
    middle = 0.5 * (arm + before)
    swept = (share * middle.cross(arm - before)).total(MASS)  # ∫ L dt
    moments = [(share * each * middle).total(MASS) for each in middle]
    trace = (1.0 + _LEAST_INERTIA) * (moments[0].x + moments[1].y + moments[2].z)
    x, y, z = (trace * Vector(*axis) - row for axis, row in zip(np.eye(3), moments, strict=True))
    spin = Vector(*(row.dot(swept) for row in (y.cross(z), z.cross(x), x.cross(y))))
    spin /= np.maximum(z.dot(x.cross(y)), TINY)  # Cramer's rule
    # For a rigid turn by φ, that is 2 tan(φ/2). This undoes the tangent, up to order φ⁵.
    return spin.z / np.sqrt(1.0 + spin.dot(spin) / 6.0)


def _turned_by_tangent(direction: Direction, tangent: Real) -> Direction:
    """Turn by the angle whose half has this tangent. That keeps the length at 1."""
    scale = 1.0 / (1.0 + tangent * tangent)
    return turned_by(direction, 2.0 * scale - 1.0, 2.0 * scale * tangent)


def turned(direction: Direction, angle: Real) -> Direction:
    """Turn by a small angle, by the series for the tangent of its half."""
    return _turned_by_tangent(direction, 0.5 * angle * (1.0 + angle * angle / 12.0))


def toward(frame: Direction, goal: Direction, most: Real) -> Direction:
    """`frame`, turned toward `goal` by an angle whose half has a tangent of at most `most`."""
    ahead, aside = turned_by(goal, frame[0], -frame[1])
    reach = np.hypot(ahead, aside)
    partway = _turned_by_tangent(frame, np.where(aside < 0.0, -most, most))
    return either(abs(aside) < most * (reach + ahead), (goal[0] / reach, goal[1] / reach), partway)
