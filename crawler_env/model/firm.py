"""The constants of a ground that acts like a rigid floor. docs/contact.md has the evidence."""

import math

from crawler_env import checks
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground

SINKAGE = 1e-5  # Of the body's size
# Speeds are in units of sqrt(gravity · size). An impact at one unit keeps 2% of its speed.
_REBOUND_SPEED, _SLIP_SPEED = 0.02, 1e-3
# The default step is 0.2 over the ground's frequency, and rounding down may cost a factor of 2.5.
_STEPS_PER_RADIAN = 12.5
MOST_STEPS = 1_000_000


def firm_ground(
    masses: checks.Floats,
    size: float,
    gravity: float,
    period: float | None,
    sinkage: float | None,
    friction: float,
) -> Ground:
    """A mass of the mean weight sinks by `sinkage`, and hardly bounces.

    Stiffness alone would not do: the restitution depends on bounce_damping / stiffness only.
    """
    if not gravity:
        raise InputError(
            "gravity is 0, but a firm ground is sized by the body's weight; set gravity = 9.81 "
            "(in metres and seconds) or 1, or give the ground's constants yourself"
        )
    sinkage = SINKAGE * size if sinkage is None else checks.number("sinkage", sinkage, "positive")
    speed, weight = math.sqrt(gravity * size), float(masses.mean()) * gravity
    span = period or size / speed
    least = weight / float(masses.min()) * (_STEPS_PER_RADIAN * span / MOST_STEPS) ** 2
    if sinkage < least:
        raise InputError(
            f"sinkage {sinkage:g} needs over {MOST_STEPS:,} steps, the limit, for a "
            f"{'period' if period else 'time'} of {span:.3g}; "
            f"use sinkage = {1.1 * least:.2g} or more"
        )
    return firm_law(weight / sinkage, speed, friction)


def firm_law(stiffness: float, speed: float, friction: float) -> Ground:
    """For a body whose typical speed, sqrt(gravity · size), is `speed`."""
    return Ground(
        stiffness,
        slip_damping=stiffness / speed,
        bounce_damping=stiffness / (_REBOUND_SPEED * speed),
        slip_law="coulomb",
        friction=friction,
        slip_speed=_SLIP_SPEED * speed,
        pulls=False,
    )
