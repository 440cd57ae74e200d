"""What a real motor cannot do: pull without bound, or reach its command at once."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from crawler_env.compiled.derivatives import tangents
from crawler_env.compiled.layout import Field, Writes
from crawler_env.compiled.tracing import TINY, Real, total
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, Instant
from crawler_env.physics.term import Force, RateBound, Rates, Term
from crawler_env.physics.terms.cable import CableTerm
from crawler_env.physics.terms.link import LinkTerm

COMMAND = Field("motion", "command", LINK)  # The rest length that a slow motor is asked for
_WORK = Field("motion", "motor_work", size=2, precise=True)  # Net and positive, up to the last step
_BEFORE = Field("motion", "length_and_rest_before", LINK, 2)  # As the last step began


@dataclass(frozen=True)
class MotorTerm(Term):
    laws: tuple[Term, ...]  # Those of the links that the motors drive
    has_bound: bool
    has_speed: bool
    has_lag: bool
    title = "motors (links.max_force, max_speed or lag)"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        laws = (*LinkTerm.of(model, in_use), *CableTerm.of(model, in_use))
        if model.max_force is not None or model.has_slow_motors:
            limits = model.max_force, model.max_speed, model.lag
            yield cls(laws, *(each is not None for each in limits))

    @property
    def is_slow(self) -> bool:
        return self.has_speed or self.has_lag

    def _unbounded(self, now: Instant) -> list[Force]:
        return [force for term in self.laws for force in term.forces(now)]

    def forces(self, now: Instant) -> list[Force]:
        """Takes back what the spring and the damper give beyond the bound.

        A spring at its bound stores only `max_force` for each further unit of stretch. So a motor
        never does more work than its force and its travel allow.
        """
        if not self.has_bound:
            return []
        parts = self._unbounded(now)
        most = now.constant("links.max_force")
        pull = sum(part.tension for part in parts)
        spring = sum(part.tension for part in parts if part.account == "springs")
        excess = spring - np.clip(spring, -most, most)
        energy = -0.5 * excess * excess / np.maximum(now.constant("links.stiffness"), TINY)
        (of_spring,) = tangents([energy], {now.stretch: 1.0})
        return [
            Force("springs", tension=of_spring, potential=energy),
            Force("motor_loss", tension=np.clip(pull, -most, most) - pull - of_spring),
        ]

    def _spring_energy(self, now: Instant) -> Real:
        parts = self._unbounded(now) + self.forces(now)
        return sum(part.potential for part in parts if part.account == "springs")

    def work_so_far(self, now: Instant) -> tuple[Real, Real]:
        """The net and the positive work of slow motors since the start.

        A step's work is what its change of rest length adds to a spring at the step's mean length.
        """
        length, rest = _BEFORE.read()
        midway = 0.5 * (length + now.length)
        before = self._spring_energy(now.but(length=midway, rest=rest))
        after = self._spring_energy(now.but(length=midway))
        work = np.where(now.lag > 0.0, after - before, 0.0)  # No step leads to the start.
        net, positive = _WORK.read()
        return net + total(work, LINK), positive + total(np.maximum(work, 0.0), LINK)

    def updates(self, now: Instant) -> Writes:
        if not self.is_slow:
            return {}
        return _WORK.write(self.work_so_far(now)) | _BEFORE.write((now.length, now.rest))

    def next_rest(self, now: Instant, command: Real, next_command: Real) -> Real:
        """The rest length after a step of d(rest)/dt = clip((command - rest) / lag, ±max_speed).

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
