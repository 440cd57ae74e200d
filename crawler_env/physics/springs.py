"""The laws of links and of cables."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.lanes import TINY, Real, magnitude, maximum, minimum, sqrt, where_less
from crawler_env.model.model import Model
from crawler_env.physics.ramp import ramp, ramp_integral, ramp_slope


class Spring(NamedTuple):
    stiffness: Real
    damping: Real
    cable: Real  # 1 or 0
    smoothing: Real


class Pull(NamedTuple):
    """The tension's two parts, and how much the damper's grows with the rate of stretch."""

    elastic: Real
    viscous: Real
    damping: Real


@inline
def tension(stiffness: Real, damping: Real, stretch: Real, length_rate: Real) -> Real:
    """Of a link that is no cable."""
    return stiffness * stretch + damping * length_rate


@inline
def pull_of(spring: Spring, stretch: Real, length_rate: Real) -> Pull:
    """Of a link or a cable.

    A cable's damper is never stronger than its spring. So it cannot push, and its force does not
    jump as it comes taut. With smoothing, the damper nears that bound smoothly too.
    """
    taut, free = spring.stiffness * ramp(stretch, spring.smoothing), spring.damping * length_rate
    share = taut / sqrt(maximum(taut * taut + free * free, TINY))
    viscous = where_less(0.0, spring.smoothing, share * free, minimum(maximum(free, -taut), taut))
    felt = where_less(
        0.0, spring.smoothing, share * share * share, where_less(magnitude(free), taut, 1.0, 0.0)
    )
    return Pull(
        where_less(0.0, spring.cable, taut, spring.stiffness * stretch),
        where_less(0.0, spring.cable, viscous, free),
        spring.damping * where_less(0.0, spring.cable, felt, 1.0),
    )


@inline
def pull_over_jump(spring: Spring, stretch: Real, jump: Real, rate: Real) -> tuple[Real, Real]:
    """The mean tension and damping, for a stretch of `jump` more and of `jump` less."""
    one, other = pull_of(spring, stretch + jump, rate), pull_of(spring, stretch - jump, rate)
    total = one.elastic + one.viscous + other.elastic + other.viscous
    return 0.5 * total, 0.5 * (one.damping + other.damping)


@inline
def energy_of(spring: Spring, stretch: Real) -> Real:
    in_cable = ramp_integral(stretch, spring.smoothing)
    return spring.stiffness * where_less(0.0, spring.cable, in_cable, 0.5 * stretch * stretch)


@kernel
def _fill_cable_laws(stretches: Floats, smoothing: float, laws: Floats) -> None:
    for index in range(len(stretches)):
        laws[0, index] = ramp_integral(stretches[index], smoothing)
        laws[1, index] = ramp(stretches[index], smoothing)
        laws[2, index] = ramp_slope(stretches[index], smoothing)


class Elasticity(NamedTuple):
    """A spring's energy, and its first two derivatives by the stretch."""

    energy: Floats
    tension: Floats
    stiffness: Floats


def elasticity(model: Model, stretches: Floats) -> Elasticity:
    """Of each link, for `stretches` (..., links)."""
    laws = np.array([stretches**2 / 2, stretches, np.ones_like(stretches)])
    if model.cable.any():
        cables = np.empty(laws.shape)
        _fill_cable_laws(stretches.flatten(), model.slack_smoothing, cables.reshape(3, -1))
        laws = np.where(model.cable, cables, laws)
    return Elasticity(*laws * model.stiffness)
