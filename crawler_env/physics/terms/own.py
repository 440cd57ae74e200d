"""Users' own forces, from their formulas."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any

from crawler_env.compiled.derivatives import as_one_operation
from crawler_env.compiled.tracing import Real, mapped, rounded
from crawler_env.compiled.vectors import Vector
from crawler_env.model.forces import LinkInputs, MassInputs, applied
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, Instant
from crawler_env.physics.term import Force, Term


@dataclass(frozen=True)
class OwnTerm(Term):
    name: str
    on: str
    formula: str
    constants: tuple[str, ...]

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"the force {self.name!r}"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        for force in model.forces:
            yield cls(force.name, force.on, force.formula, tuple(force.constants))

    def _law(self, inputs: LinkInputs | MassInputs, values: tuple[Real, ...]) -> Any:
        return applied(self.formula, inputs, dict(zip(self.constants, values, strict=True)))

    def forces(self, now: Instant) -> list[Force]:
        values = tuple(now.constant(f"forces.{self.name}.{each}") for each in self.constants)
        inputs: LinkInputs | MassInputs = (
            LinkInputs(now.stretch, now.rate, now.length, now.rest, now.time)
            if self.on == LINK
            else MassInputs(now.position + now.origin, now.velocity, now.mass, now.time)
        )
        found = mapped(rounded, as_one_operation(self._law, inputs, values))
        if self.on == LINK:
            return [Force("forces_work", tension=found)]
        return [Force("forces_work", on_masses=Vector(*found))]
