"""A contact's force along its surface, over one step, as a damper across an axis and one along it.

Dry friction turns round at once when a slide does. So a step has two parts: friction first opposes
the old velocity, and then the new one. Where the slide stops within the step, the first part ends
just then. The result has the right slope by the moment of stopping, which no fixed split would give
at any `dt`.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.compiled.tracing import TINY, Real
from crawler_env.compiled.vectors import Vector
from crawler_env.physics.dampers import Damper, Particle, viscous_damper
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.grip import Axis
from crawler_env.physics.terms.ground import Law

_GRIP_ITERATIONS = 2


class Slide(NamedTuple):
    """A particle's velocity along the surface, and the sum of the other forces along it."""

    velocity: Vector
    force: Vector
    strength: Real  # See `laws.slip_strength`
    axis: Axis | None


class Friction(NamedTuple):
    """The dampers across the axis and along it. `inertias` resist a force that comes later."""

    dampers: tuple[Damper, ...]
    inertias: tuple[Real, ...]


def viscous_friction(now: Particle, slide: Slide) -> Friction:
    """The strongest direction chooses θ for both, so that no force jumps as a slide reverses."""
    axis = slide.axis
    if axis is None:
        damper = viscous_damper(slide.strength, now)
        return Friction((damper, damper), (damper.inertia, damper.inertia))
    reach = now.dt / now.mass
    theta = 1.0 - 1.0 / np.maximum(reach * slide.strength * axis.strongest, 2.0)
    damper = Damper(slide.strength, theta * now.dt * slide.strength)
    factors = _factors(axis, slide.velocity + theta * reach * slide.force)
    dampers = tuple(map(damper.times, factors))
    return Friction(dampers, tuple(each.inertia for each in dampers))


def dry_friction(now: Particle, law: Law, slide: Slide, spread: Real) -> Friction:
    """`spread` is the speed that an impact's friction can take in the next half step."""
    axis = slide.axis
    reach = now.dt / now.mass
    brake = reach * slide.strength  # The speed that friction can take in this step
    pace = laws.pace_of(law, slide.velocity.dot(slide.velocity))
    heading = slide.velocity / pace
    braking = brake * (axis.resistance(heading) if axis else heading)
    slowing = (braking - reach * slide.force).dot(heading)

    # The first part is half of a step that is far from a stop, for second order. It never takes
    # more speed than there is, in any direction.
    most = np.maximum(slowing, brake * (axis.strongest if axis else 1.0))
    steps_to_stop = pace / np.maximum(most, 0.5 * pace)
    first = np.minimum(steps_to_stop, np.maximum(2.0 - steps_to_stop, 0.5))
    second = 1.0 - first

    free = slide.velocity + reach * slide.force - first * braking
    new_pace = _new_pace(law, pace, free, second * brake, axis)
    old_drags = [slide.strength / pace * each for each in _factors(axis, slide.velocity)]
    new_drags = [slide.strength / new_pace * each for each in _factors(axis, free)]
    kept = _speed_kept(pace, slowing, brake, spread) / pace

    def damper(old_drag: Real, new_drag: Real) -> Damper:
        inertia = second * now.dt * new_drag
        drag = first * old_drag + second * new_drag
        return Damper(drag - kept * (now.mass + inertia) / now.dt, inertia)

    # As a stop nears the step's end, the second part vanishes, but the grip must not.
    theta = np.maximum(second, 0.5)
    inertias = tuple(theta * now.dt * each for each in new_drags)
    return Friction(tuple(map(damper, old_drags, new_drags)), inertias)


def _factors(axis: Axis | None, velocity: Vector) -> tuple[Real, Real]:
    return (axis.sideways, axis.lengthways(velocity)) if axis else (1.0, 1.0)


def _speed_kept(pace: Real, slowing: Real, brake: Real, spread: Real) -> Real:
    """What the mean speed of a step has beyond that at its middle, if an impact stops it within.

    The speed falls by `2 · spread` over the step, but not below 0. Without this, the place where a
    landing foot sticks would depend on where in a step it landed.
    """
    # Only a real slide may keep speed: a creep's heading swings too freely with its velocity.
    spread = np.minimum(np.minimum(spread, brake), slowing - 0.25 * brake)
    overlap = np.maximum(spread - abs(pace - slowing), 0.0)
    return overlap * overlap / np.maximum(4.0 * spread, TINY)


def _new_pace(law: Law, pace: Real, free: Vector, brake: Real, axis: Axis | None) -> Real:
    """The pace that is left of the velocity `free`, by Newton's method from the old `pace`."""
    if axis is None:
        return laws.nearer_pace(law, pace, free.norm(), brake)
    # As `laws.nearer_pace`, with the slip speed's part, then those along the axis and across it
    aside, ahead = free.split(axis.direction)
    speeds = Vector(law.slip_speed, abs(ahead), aside.norm())
    brakes = brake * Vector(0.0, axis.lengthways(free), axis.sideways)
    left = np.maximum(speeds - brakes, 0.0)._replace(x=0.0)
    least = np.maximum(left.norm(), law.slip_speed)
    pace = np.maximum(pace, least)
    for _ in range(_GRIP_ITERATIONS):
        inverses = Vector(*(1.0 / each for each in brakes + pace))
        parts = speeds * inverses
        square = parts.dot(parts)
        slope = parts.dot(parts * inverses)
        pace = np.maximum(pace + (np.sqrt(square) - 1.0) * (square / slope), least)
    return pace
