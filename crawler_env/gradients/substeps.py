"""Into how many parts a rollout divides each step, so that its gradient is true.

A landing on firm ground lasts two or three steps. That is enough for the motion, whose error is of
second order. But a gradient's error is of first order wherever a force has a corner, as when a foot
begins to slip, so it needs the landing spread over some thirty steps.
"""

import math
from collections.abc import Mapping

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.model import Model, velocities_of

# The most that an impact may advance in a substep, in radians. benchmarks/gradient_error.py has the
# error that this leaves.
_LARGEST_ADVANCE = 0.06
# A blow from another body tears a foot from the ground in a small part of the impact's time.
_BETWEEN_BODIES = 10


def substeps_for(model: Model, constants: Mapping[str, Floats], dt: float) -> int:
    """`constants` are (crawlers or 1, entries), by model-file key."""
    lightest = constants["masses.mass"].min()
    cables = constants["links.stiffness"][:, model.cable].max(initial=0)
    rate = math.sqrt(2 * cables / lightest)  # A cable that comes taut is an impact too.
    if model.ground.floor or model.solid or model.obstacles:
        landing = _landing_rate(model, constants, lightest)
        rate = max(rate, landing * (_BETWEEN_BODIES if model.solid else 1))
    return max(1, math.ceil(rate * dt / _LARGEST_ADVANCE))


def _landing_rate(model: Model, constants: Mapping[str, Floats], mass: float) -> float:
    """One over the time in which the ground's spring or a damper stops a mass that lands."""
    stiffness, slip, bounce = (
        float(constants[f"ground.{name}"].max()) / mass
        for name in ("stiffness", "slip_damping", "bounce_damping")
    )
    speed = max(model.size / model.tempo, float(np.abs(velocities_of(model)).max()))
    rates = [math.sqrt(stiffness)]
    if model.ground.bounce_law == "linear":
        rates.append(math.sqrt(bounce * speed / 2))
    else:
        rates.append(math.cbrt(bounce * speed**2 / 6))
    if model.ground.slip_law == "viscous":
        rates.append(math.sqrt(slip * speed / 2))
    return max(rates)
