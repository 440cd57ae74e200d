"""What a force can depend on: a crawler at one instant, as traced numbers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import BODY, Real
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.model.gait import HARMONICS
from crawler_env.model.keys import Key

MASS = "mass"
LINK = "link"

# The block that all crawlers share. A link runs from its FIRST mass to its SECOND.
FIRST, SECOND = (Field("shared", name, LINK, is_index=True).read() for name in ("first", "second"))

# The block of all that moves. Sums of small amounts need float64, and so does the ORIGIN, which
# follows a float32 crawler so that its POSITION keeps its digits.
TIME = Field("motion", "time", precise=True)
GAIT_PHASE = Field("motion", "gait_phase", size=2, precise=True)  # Its cosine and sine
ORIGIN = Field("motion", "origin", size=3, precise=True)
LAG = Field("motion", "lag")  # How far VELOCITY trails POSITION: 0 at a start, and then dt / 2
POSITION = Field("motion", "position", MASS, 3)
VELOCITY = Field("motion", "velocity", MASS, 3)
REST = Field("motion", "rest", LINK)  # The rest length just before now

DT = Field("constants", "dt")


class Instant:
    """A number here is the body's, or else that of each mass or of each link.

    position: from the `origin`.
    span, length, direction: of a link. `rate` is how fast its length grows.
    """

    def __init__(
        self, keys: Mapping[str, Key], planar: bool, has_origin: bool, is_padded: bool
    ) -> None:
        self._keys = keys
        self.planar = planar
        self._is_padded = is_padded
        self.origin: Vector = ORIGIN.read() if has_origin else ZERO
        self.position: Vector = POSITION.read()
        self.velocity = self.in_plane(VELOCITY.read())
        self.time = TIME.read()
        self.rest = REST.read()
        self.dt = DT.read()
        self.lag = LAG.read()
        self.mass = self.constant("masses.mass")

    def but(self, **changes: Any) -> Self:
        """A copy with other values, from which the rest follow."""
        copy = object.__new__(type(self))
        given = {name: value for name, value in vars(self).items() if not hasattr(Instant, name)}
        vars(copy).update(given, **changes)
        return copy

    def constant(self, key: str, precise: bool = False) -> Any:
        """A constant, by its model-file key. Reading it is what gives it rows in a block."""
        per = self._keys[key].per
        domain, size = (per, 1) if per in (MASS, LINK) else (BODY, len(per) or 1)
        return Field("constants", key, domain, size, precise).read()

    @property
    def harmonics(self) -> dict[int, str]:
        """The gait's, as in `HARMONICS`."""
        return {n: end for n, end in HARMONICS.items() if f"gait.amplitude{end}" in self._keys}

    def present(self, domain: str) -> Real:
        """1, or 0 for a mass, say, that this crawler lacks and another in its block has."""
        return Field("constants", f"{domain}.present", domain).read() if self._is_padded else 1.0

    def of_body(self, field: Field) -> Any:
        """A field from a term's `tables`. Where bodies share a block, each lane has its own."""
        return (field._replace(area="constants") if self._is_padded else field).read()

    def where_present(self, domain: str, value: Real, otherwise: float = 0.0) -> Real:
        """`value`, or `otherwise` for an element that this crawler lacks, whatever `value` is."""
        return np.where(self.present(domain) > 0.0, value, otherwise) if self._is_padded else value

    def in_plane(self, vector: Vector) -> Vector:
        return vector._replace(y=0.0) if self.planar else vector

    @cached_property
    def span(self) -> Vector:
        span = self.in_plane(self.position.at(SECOND) - self.position.at(FIRST))
        # A link that the crawler lacks may join two masses in one place, and needs a direction.
        return span._replace(x=self.where_present(LINK, span.x, 1.0))

    @cached_property
    def length(self) -> Real:
        return self.span.norm()

    @cached_property
    def direction(self) -> Vector:
        return Vector(*self.span / self.length)

    @cached_property
    def stretch(self) -> Real:
        return self.length - self.rest

    @cached_property
    def end_velocities(self) -> tuple[Vector, Vector]:
        return self.velocity.at(FIRST), self.velocity.at(SECOND)

    @cached_property
    def rate(self) -> Real:
        return self.direction.dot(self.end_velocities[1] - self.end_velocities[0])
