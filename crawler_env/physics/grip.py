"""Directional friction: one damper along a mass's axis, and another across it."""

from typing import NamedTuple

from crawler_env.compiled.compiler import inline
from crawler_env.compiled.lanes import TINY, Real, magnitude, maximum, minimum, sqrt, where_less
from crawler_env.compiled.rows import Rows
from crawler_env.compiled.vectors import Vector, dot, load, minus, plus_times, times
from crawler_env.physics import layout as at
from crawler_env.physics.contact import Foot, Glide
from crawler_env.physics.laws import COULOMB, Law
from crawler_env.physics.layout import Body

UPRIGHT = 1e-4
"""Within this angle of the normal an axis has no bearing, and its mass only slides sideways."""

_PACE_ITERATIONS = 2


class Scales(NamedTuple):
    """`span` runs from the axis's tail to its head."""

    span: Vector
    factors: Vector  # Forward, backward and sideways


class Axial(NamedTuple):
    """The damper along `direction`, a unit vector on the ground."""

    direction: Vector
    give: Real
    drag: Real


@inline
def scales_of(state: Rows, body: Body, mass: int) -> Scales:
    tail, head = at.axis_of(body, mass)
    span = minus(
        load(state, at.state_mass(head) + at.POSITION),
        load(state, at.state_mass(tail) + at.POSITION),
    )
    return Scales(span, load(state, at.state_grip(body, mass)))


@inline
def _pace(law: Law, pace: Real, free: tuple[Real, Real], brakes: tuple[Real, Real]) -> Real:
    """As `laws.nearer_pace`, with a free speed and a brake along the axis and across it."""
    left = maximum(free[0] - brakes[0], 0.0), maximum(free[1] - brakes[1], 0.0)
    least = maximum(sqrt(left[0] * left[0] + left[1] * left[1]), law.slip_speed)
    pace = maximum(pace, least)
    for _ in range(_PACE_ITERATIONS):
        near, along, across = 1.0 / pace, 1.0 / (pace + brakes[0]), 1.0 / (pace + brakes[1])
        parts = law.slip_speed * near, free[0] * along, free[1] * across
        square = dot(parts, parts)
        slope = dot(parts, (parts[0] * near, parts[1] * along, parts[2] * across))
        pace = maximum(pace + (sqrt(square) - 1.0) * (square / slope), least)
    return pace


@inline
def along_ground(
    law: Law, foot: Foot, scales: Scales, normal: Vector, sliding: Vector, force: Vector
) -> tuple[Glide, Axial]:
    """As `contact.along_ground`. The glide's damper is the sideways one.

    The strongest direction chooses θ for all, so that the force does not jump as a slide reverses.
    """
    mass, dt, (forward, backward, sideways) = foot.mass, foot.dt, scales.factors
    bearing = plus_times(scales.span, -dot(scales.span, normal), normal)
    seen = maximum(dot(bearing, bearing), TINY)
    direction = times(1.0 / sqrt(seen), bearing)
    lying = seen / (seen + UPRIGHT * UPRIGHT * dot(scales.span, scales.span))
    strongest, reach = maximum(maximum(forward, backward), sideways), dt / mass

    pace = sqrt(dot(sliding, sliding) + law.slip_speed * law.slip_speed)
    if law.options & COULOMB:
        drag = law.friction * foot.load
        share = minimum(maximum(reach * strongest * drag / pace, 0.5), 1.0)
    else:
        drag = law.slip_damping * foot.depth
        share = 1.0 - 1.0 / maximum(reach * strongest * drag, 2.0)
    free = plus_times(sliding, share * reach, force)
    ahead = dot(free, direction)
    lengthways = sideways + lying * (where_less(ahead, 0.0, backward, forward) - sideways)
    if law.options & COULOMB:
        aside, brake = plus_times(free, -ahead, direction), share * reach * drag
        speeds = magnitude(ahead), sqrt(dot(aside, aside))
        drag = drag / _pace(law, pace, speeds, (lengthways * brake, sideways * brake))

    side_drag, axial_drag = sideways * drag, lengthways * drag
    side_give = 1.0 / (mass + share * dt * side_drag)
    axial_give = 1.0 / (mass + share * dt * axial_drag)
    gliding = times(side_give, plus_times(force, -side_drag, sliding))
    advancing = axial_give * (dot(force, direction) - axial_drag * dot(sliding, direction))
    gliding = plus_times(gliding, advancing - dot(gliding, direction), direction)
    return Glide(gliding, side_give, side_drag), Axial(direction, axial_give, axial_drag)
