"""Users' own forces, from their formulas, and a watch on whether the step resolves them.

No probe foresees every force. So a step in which the force is strong also asks how much it will
change over the next one. If that is too much for a default step, the force turns to NaN. The
crawler has then diverged, which every tool reports, and a run that is free to choose its step
starts again with a finer one.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.compiled.derivatives import as_one_operation
from crawler_env.compiled.layout import Field, Writes
from crawler_env.compiled.tracing import Real, at, mapped, only_where, rounded, total
from crawler_env.compiled.vectors import Vector
from crawler_env.model.forces import LinkInputs, MassInputs, applied
from crawler_env.model.model import Model
from crawler_env.physics.instant import FIRST, LINK, SECOND, Instant
from crawler_env.physics.term import Force, Term

_IS_WATCHED = Field("constants", "is_watched")
_USUAL_SPEED = Field("shared", "usual_speed")  # A body size a tempo
# The most by which one step's change of velocity may differ from the last one's, as a share of the
# speed. For a spring that is (ω dt)², which the default step keeps to 0.04.
_ROUGHEST = 0.25
_DAMPERS_SHARE = 0.25  # A damper's (γ dt)² may be larger: the default step allows 0.36.


def outgrown_field(name: str) -> Field:
    """0, or NaN once the force of this name has outgrown the step."""
    return Field("motion", f"{name} has outgrown the step")


@dataclass(frozen=True)
class OwnTerm(Term):
    name: str
    on: str
    formula: str
    constants: tuple[str, ...]
    can_be_padded = True

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"the force {self.name!r}"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        for force in model.forces:
            yield cls(force.name, force.on, force.formula, tuple(force.constants))

    def _law(self, inputs: LinkInputs | MassInputs, values: tuple[Real, ...]) -> Any:
        return applied(self.formula, inputs, dict(zip(self.constants, values, strict=True)))

    def _inputs(self, now: Instant) -> tuple[LinkInputs | MassInputs, tuple[Real, ...]]:
        """The law's arguments: the motion, and the force's constants."""
        values = tuple(now.constant(f"forces.{self.name}.{each}") for each in self.constants)
        if self.on == LINK:
            return LinkInputs(now.stretch, now.rate, now.length, now.rest, now.time), values
        return MassInputs(now.position + now.origin, now.velocity, now.mass, now.time), values

    def _value(self, inputs: LinkInputs | MassInputs, values: tuple[Real, ...]) -> Any:
        """Each link's tension, or the force on each mass."""
        found = mapped(rounded, as_one_operation(self._law, inputs, values))
        return found if self.on == LINK else Vector(*found)

    def forces(self, now: Instant) -> list[Force]:
        found = self._value(*self._inputs(now))
        found = mapped(lambda each: now.where_present(self.on, each), found)
        outgrown = outgrown_field(self.name).read()
        if self.on == LINK:
            return [Force("forces_work", tension=found + outgrown)]
        return [Force("forces_work", on_masses=found._replace(x=found.x + outgrown))]

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        return {_USUAL_SPEED.name: model.size / model.tempo, outgrown_field(self.name).name: 0.0}

    def updates(self, now: Instant) -> Writes:
        if self.on == LINK:
            per_force = now.dt / at(now.mass, FIRST) + now.dt / at(now.mass, SECOND)
            speed = now.rate
        else:
            per_force = now.dt / now.mass
            speed = now.velocity

        def square(value: Any) -> Real:
            return value * value if self.on == LINK else now.in_plane(value).dot(value)

        def jolt(inputs: Any, values: tuple[Real, ...], force: Any) -> Real:
            return square(self._value(inputs, values) - force)

        force = self._value(*self._inputs(now))
        ahead = self._inputs(self._ahead(now, _DAMPERS_SHARE * per_force * force))
        roughest = _ROUGHEST**2 * np.maximum(square(speed), now.of_body(_USUAL_SPEED) ** 2)
        # A force can change by that much only if it is half as large, now or in the next step.
        is_strong = 4.0 * per_force**2 * square(force) > roughest
        is_rough = per_force**2 * only_where(is_strong, jolt, *ahead, force) > roughest
        rough = total(is_rough * now.present(self.on), self.on) * _IS_WATCHED.read()
        outgrown = outgrown_field(self.name)
        return outgrown.write(np.where(rough > 0.0, np.nan, outgrown.read()))

    def _ahead(self, now: Instant, kick: Any) -> Instant:
        """The next step's instant, if only this force's `kick` changed the velocities."""
        time = now.time + now.dt
        if self.on == LINK:
            return now.but(time=time, length=now.length + now.dt * now.rate, rate=now.rate - kick)
        position = now.position + now.dt * now.velocity
        return now.but(time=time, position=position, velocity=now.velocity + now.in_plane(kick))
