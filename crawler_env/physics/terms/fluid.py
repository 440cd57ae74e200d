"""Drag on the links, by resistive force theory, and buoyancy on the masses.

A piece `ds` of a link, whose velocity through the fluid has the parts `v_t` along it and `v_n`
across it, feels `-(along · v_t + across · v_n) ds`. The quadratic law multiplies each part by its
own size. The velocity varies along the link, and each end takes a piece's force by how near it is.
"""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass

from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, Instant
from crawler_env.physics.term import Force, Term
from crawler_env.physics.terms.gravity import weight

# Gauss's rule of two points is exact for the linear law. Taken on each half of the link, it is also
# exact for the quadratic law on a link that turns about its middle or an end.
_WHOLE = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
_HALVES = tuple((half + place) / 2 for half in (0, 1) for place in _WHOLE)


@dataclass(frozen=True)
class FluidTerm(Term):
    quadratic: bool
    title = "a [fluid]"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        if model.fluid is not None:
            yield cls(model.fluid.law == "quadratic")

    def _drag(self, now: Instant, velocity: Vector) -> Vector:
        """The drag on a unit of a link's length."""
        along = now.constant("fluid.along")
        across = now.constant("fluid.across")
        sideways, ahead = velocity.split(now.direction)
        if self.quadratic:
            along = along * abs(ahead)
            across = across * sideways.norm()
        return -Vector(*along * ahead * now.direction + across * sideways)

    def forces(self, now: Instant) -> list[Force]:
        current = now.in_plane(now.constant("fluid.current"))
        first, second = now.end_velocities
        places = _HALVES if self.quadratic else _WHOLE
        on_first = ZERO
        on_second = ZERO
        for place in places:
            drag = self._drag(now, first - current + place * (second - first))
            on_first = on_first + (1 - place) * drag
            on_second = on_second + place * drag
        piece = now.present(LINK) * now.length * (1 / len(places))
        return [
            Force("fluid_loss", on_ends=(piece * on_first, piece * on_second), carrier=current),
            weight(now, -now.constant("fluid.buoyancy")),
        ]
