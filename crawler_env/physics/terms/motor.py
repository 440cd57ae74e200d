"""What a real motor cannot do: pull without bound, or reach its command at once."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import Real
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, Instant
from crawler_env.physics.term import Force, RateBound, Rates, Term
from crawler_env.physics.terms.cable import CableTerm
from crawler_env.physics.terms.link import LinkTerm

COMMAND = Field("motion", "command", LINK)  # The rest length that a slow motor is asked for


@dataclass(frozen=True)
class MotorTerm(Term):
    bounded: tuple[Term, ...]  # Those whose tension has a bound
    has_speed: bool
    has_lag: bool
    title = "motors (links.max_force, max_speed or lag)"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        laws = (*LinkTerm.of(model, in_use), *CableTerm.of(model, in_use))
        if model.max_force is not None or model.has_slow_motors:
            has = (each is not None for each in (model.max_speed, model.lag))
            yield cls(() if model.max_force is None else laws, *has)

    @property
    def is_slow(self) -> bool:
        return self.has_speed or self.has_lag

    def forces(self, now: Instant) -> list[Force]:
        """It takes back what the spring and the damper give beyond the bound."""
        if not self.bounded:
            return []
        pull = sum(force.tension for term in self.bounded for force in term.forces(now))
        most = now.constant("links.max_force")
        return [Force("motor_loss", tension=np.clip(pull, -most, most) - pull)]

    def next_rest(self, now: Instant, command: Real, next_command: Real) -> Real:
        """After a step of d(rest)/dt = clip((command - rest) / lag, ±max_speed).

        The lag is exact for a command that changes evenly over the step.
        """
        change = next_command - now.rest
        if self.has_lag:
            steps = np.maximum(now.constant("links.lag") / now.dt, 1e-9)
            share = 1.0 - np.exp(-np.minimum(1.0 / steps, 30.0))
            change = share * (command - now.rest) + (1.0 - share * steps) * (next_command - command)
        if self.has_speed:
            most = now.constant("links.max_speed") * now.dt
            change = np.clip(change, -most, most)
        return now.rest + change

    def bound(self, model: Model) -> RateBound:
        return lambda _constants: Rates()  # A bound only weakens a link.
