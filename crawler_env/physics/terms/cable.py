"""A link that pulls and never pushes."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from crawler_env.compiled.derivatives import as_one_operation
from crawler_env.compiled.tracing import TINY, Real
from crawler_env.model.model import Model
from crawler_env.physics.instant import Instant
from crawler_env.physics.ramp import ramp, ramp_integral
from crawler_env.physics.term import Force, RateBound, Rates, Term
from crawler_env.physics.terms.link import IS_CABLE


def _bounded(damping: Real, rate: Real, spring: Real, smoothing: Real) -> Real:
    """The damper is never stronger than the spring. So the cable cannot push, and its force does
    not jump as it comes taut. With smoothing, the damper nears that bound smoothly too."""
    free = damping * rate
    share = spring / np.sqrt(np.maximum(spring * spring + free * free, TINY))
    clipped = np.where(abs(free) < spring, free, np.where(free < 0.0, -spring, spring))
    return np.where(smoothing > 0.0, share * free, clipped)


@dataclass(frozen=True)
class CableTerm(Term):
    smoothed: bool
    title = "cables (links.cable)"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        if model.cable.any():
            yield cls("links.slack_smoothing" in in_use)

    def forces(self, now: Instant) -> list[Force]:
        stiffness = now.of_body(IS_CABLE) * now.constant("links.stiffness")
        smoothing = now.constant("links.slack_smoothing") * self.smoothed
        spring = stiffness * ramp(now.stretch, smoothing)
        damper = as_one_operation(
            _bounded, now.constant("links.damping"), now.rate, spring, smoothing
        )
        energy = stiffness * ramp_integral(now.stretch, smoothing)
        return [
            Force("springs", tension=spring, potential=energy),
            Force("link_loss", tension=damper),
        ]

    def bound(self, model: Model) -> RateBound:
        return lambda _constants: Rates()  # The links' bound takes every cable to be taut.
