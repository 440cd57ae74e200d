"""The constants of a ground that acts like a rigid floor. docs/contact.md has the evidence."""

import dataclasses
import math
from typing import Any, TypeAlias

from crawler_env import checks
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground
from crawler_env.model.loads import safe_stiffness

Model: TypeAlias = Any  # The class imports this module.

SINKAGE = 1.25e-4  # Of the body's size. It is about the least that allows 500 steps a tempo.
# Speeds are in units of sqrt(gravity · size). An impact at one unit keeps 2% of its speed.
_REBOUND_SPEED = 0.02
_SLIP_SPEED = 1e-6
_WEIGHTLESS_STRAIN = 0.0125  # It makes the ground 100 times as stiff as a link.
# The default step is 0.2 over the ground's frequency, and rounding down may cost a factor of 2.5.
_STEPS_PER_RADIAN = 12.5
MOST_STEPS = 1_000_000


def fitted_ground(model: Model, given: Ground) -> Ground:
    """The `given` ground, with what it leaves open taken from a firm one that suits the body.

    A mass of the mean weight sinks by `SINKAGE`, and hardly bounces. Stiffness alone would not do:
    the restitution depends on bounce_damping / stiffness only.
    """
    if given.is_whole:
        return given
    acceleration = model.gravity or _spring_acceleration(model)
    load = _mean_mass(model) * acceleration
    stiffness = given.stiffness
    if stiffness is None:
        stiffness = load / (SINKAGE * model.size)
        if model.solid or model.obstacles:
            stiffness = max(stiffness, safe_stiffness(model))
    firm = firm_law(stiffness, math.sqrt(acceleration * model.size), given.friction)
    if given.bounce_law == "quadratic":  # It damps as the linear law does at the depth of rest.
        firm = dataclasses.replace(firm, bounce_damping=2 * firm.bounce_damping * stiffness / load)
    return given.completed_by(firm)


def _mean_mass(model: Model) -> float:
    return float(model.mass[~model.fixed | model.fixed.all()].mean())


def _spring_acceleration(model: Model) -> float:
    """What stands in for gravity in a weightless body: the pull of a slightly strained link."""
    springs = float(model.stiffness.mean()) if model.link_count else 0.0
    return _WEIGHTLESS_STRAIN * springs * model.size / _mean_mass(model) or float(model.size)


def stiffness_for(model: Model, sinkage: float) -> float:
    """The stiffness at which a mass of the mean weight sinks by `sinkage`."""
    sinkage = checks.number("sinkage", sinkage, "positive")
    if not model.gravity:
        raise InputError(
            "gravity is 0, so the body has no weight to sink by; set gravity = 9.81 "
            "(in metres and seconds) or 1, or leave the sinkage out"
        )
    weight: float = _mean_mass(model) * model.gravity
    span = model.gait.period if model.gait else math.sqrt(model.size / model.gravity)
    least = weight / float(model.mass.min()) * (_STEPS_PER_RADIAN * span / MOST_STEPS) ** 2
    if sinkage < least:
        raise InputError(
            f"sinkage {sinkage:g} needs over {MOST_STEPS:,} steps, the limit, for a "
            f"{'period' if model.gait else 'time'} of {span:.3g}; "
            f"use sinkage = {1.1 * least:.2g} or more"
        )
    return weight / sinkage


def firm_law(stiffness: float, speed: float, friction: float) -> Ground:
    """The firm ground of this stiffness, for a body whose sqrt(gravity · size) is `speed`."""
    return Ground(
        stiffness,
        slip_damping=stiffness / speed,
        bounce_damping=stiffness / (_REBOUND_SPEED * speed),
        slip_law="coulomb",
        friction=friction,
        slip_speed=_SLIP_SPEED * speed,
        pulls=False,
    )
