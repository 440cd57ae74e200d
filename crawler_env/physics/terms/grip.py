"""Directional friction: factors on the slip force, along a mass's axis and across it."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import TINY, Real
from crawler_env.compiled.vectors import Vector
from crawler_env.model.grip import FACTORS
from crawler_env.model.model import Model
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.term import Force, RateBound, Rates, Term
from crawler_env.physics.terms.ground import GroundTerm

_TAIL, _HEAD = (Field("shared", name, MASS, is_index=True).read() for name in ("tail", "head"))
_UPRIGHT = 1e-4  # Within this angle of the normal, an axis has no bearing.


class Axis(NamedTuple):
    """`direction` is a unit vector on the ground. `lying` fades to 0 as the axis stands up."""

    direction: Vector
    lying: Real
    forward: Real
    backward: Real
    sideways: Real

    @property
    def strongest(self) -> Real:
        return np.maximum(np.maximum(self.forward, self.backward), self.sideways)

    def lengthways(self, velocity: Vector) -> Real:
        """The factor along the axis, for a mass that slides so."""
        factor = np.where(velocity.dot(self.direction) < 0.0, self.backward, self.forward)
        return self.sideways + self.lying * (factor - self.sideways)

    def resistance(self, velocity: Vector) -> Vector:
        """The velocity, with each of its parts times its factor."""
        more = (self.lengthways(velocity) - self.sideways) * velocity.dot(self.direction)
        return Vector(*self.sideways * velocity + more * self.direction)


class Bearing(NamedTuple):
    """A mass's axis in space, and its factors."""

    span: Vector
    factors: tuple[Real, ...]

    def axis(self, normal: Vector) -> Axis:
        along, _ = self.span.split(normal)
        seen = np.maximum(along.dot(along), TINY)
        lying = seen / (seen + _UPRIGHT**2 * self.span.dot(self.span))
        return Axis(along / np.sqrt(seen), lying, *self.factors)


@dataclass(frozen=True)
class GripTerm(Term):
    ground: GroundTerm | None
    title = "directional friction, [grip]"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        if model.grip is not None and (model.ground.floor or model.obstacles):
            yield cls(next(GroundTerm.of(model, in_use), None))

    def bearing(self, now: Instant) -> Bearing:
        span = now.in_plane(now.position.at(_HEAD) - now.position.at(_TAIL))
        return Bearing(span, tuple(now.constant(f"grip.{name}") for name in FACTORS))

    def forces(self, now: Instant) -> list[Force]:
        """What it adds to the ground's own slip force."""
        if self.ground is None:
            return []
        axis = self.bearing(now).axis(self.ground.touch(now).normal)
        _, slip = self.ground.parts(now)
        directed = -axis.resistance(-slip)  # The mass slides against its slip force.
        return [Force("slip_loss", on_masses=directed - slip)]

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        return dict(zip(("tail", "head"), model.require_grip().axes.T, strict=True))

    def bound(self, model: Model) -> RateBound:
        return lambda _constants: Rates()  # It is implicit, with the ground's dampers.
