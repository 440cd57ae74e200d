"""The ground's laws. Every engine, the ground plugin and the analysis call these, and no others."""

from typing import NamedTuple

from crawler_env.compiled.compiler import inline
from crawler_env.compiled.lanes import Real, maximum, sqrt
from crawler_env.model.ground import Ground
from crawler_env.physics.ramp import ramp, ramp_integral, ramp_slope

# Bits of the options word, which is the same for every lane.
QUADRATIC, COULOMB, SMOOTHED, NO_PULL = (1 << bit for bit in range(4))
PLANAR, UNEVEN, BUMPY, PUSHED, NOISY = (1 << bit for bit in range(4, 9))
CABLED, GRIPPING = (1 << bit for bit in range(9, 11))
FITTED = CABLED | GRIPPING

_SLIP_ITERATIONS = 6


class Law(NamedTuple):
    """A `Ground`, as compiled code sees it."""

    stiffness: Real
    slip_damping: Real
    bounce_damping: Real
    friction: Real
    slip_speed: Real
    smoothing: Real
    options: int


def law_of(ground: Ground) -> Law:
    options = (
        QUADRATIC * (ground.bounce_law == "quadratic")
        | COULOMB * (ground.slip_law == "coulomb")
        | SMOOTHED * (ground.smoothing > 0)
        | NO_PULL * (not ground.pulls)
    )
    return Law(**{name: getattr(ground, name) for name in Law._fields[:-1]}, options=options)


@inline
def depth_of(law: Law, sunk: Real) -> Real:
    """`max(sunk, 0)`, for a point `sunk` below the surface. Smoothing rounds its corner."""
    return ramp(sunk, law.smoothing) if law.options & SMOOTHED else maximum(sunk, 0.0)


@inline
def depth_slope(law: Law, sunk: float) -> float:
    """The derivative of `depth_of`."""
    return ramp_slope(sunk, law.smoothing)


@inline
def ground_potential(law: Law, sunk: Real) -> Real:
    """The integral of `stiffness · depth_of`."""
    if law.options & SMOOTHED:
        return law.stiffness * ramp_integral(sunk, law.smoothing)
    depth = maximum(sunk, 0.0)
    return law.stiffness * (0.5 * depth * depth)


@inline
def bounce_coefficient(law: Law, depth: Real) -> Real:
    """Normal damping force per unit of normal velocity."""
    if law.options & QUADRATIC:
        return 0.5 * law.bounce_damping * depth * depth
    return law.bounce_damping * depth


@inline
def normal_force(law: Law, depth: Real, rising: Real) -> Real:
    """The spring and the bounce damping together, on a point that moves out at this speed."""
    force = law.stiffness * depth - bounce_coefficient(law, depth) * rising
    return maximum(force, 0.0) if law.options & NO_PULL else force


@inline
def friction_load(law: Law, depth: Real, normal: Real) -> Real:
    """What Coulomb friction is a share of: the whole normal force, if that never pulls."""
    return maximum(normal, 0.0) if law.options & NO_PULL else law.stiffness * depth


@inline
def slip_coefficient(law: Law, depth: Real, load: Real, speed: Real) -> Real:
    """Tangential force per unit of slip velocity. Only the Coulomb law reads `load` and `speed`."""
    if law.options & COULOMB:
        return law.friction * load / sqrt(speed * speed + law.slip_speed * law.slip_speed)
    return law.slip_damping * depth


@inline
def nearer_pace(law: Law, pace: Real, free_speed: Real, brake: Real) -> Real:
    """A Newton step toward the pace q = sqrt(s² + slip_speed²) that Coulomb friction leaves.

    The slip speed obeys s = free_speed - brake · s / q, so (slip_speed / q, free_speed / (q +
    brake)) has length 1. The inverse of that length is nearly linear in q, and exactly so in a
    stick or a slide. The floor keeps the friction within its cone.
    """
    least = maximum(free_speed - brake, law.slip_speed)
    pace = maximum(pace, least)
    inverse = 1.0 / (pace * (pace + brake))
    near, far = inverse * (pace + brake), inverse * pace
    stick, slide = law.slip_speed * near, free_speed * far
    square = stick * stick + slide * slide
    slope = stick * stick * near + slide * slide * far
    return maximum(pace + (sqrt(square) - 1.0) * (square / slope), least)


@inline
def coulomb_pace(law: Law, free_speed: Real, brake: Real) -> Real:
    """The pace that `nearer_pace` tends to."""
    pace = law.slip_speed
    for _ in range(_SLIP_ITERATIONS):
        pace = nearer_pace(law, pace, free_speed, brake)
    return pace
