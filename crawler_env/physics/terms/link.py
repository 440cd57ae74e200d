"""A link's spring and damper: tension = stiffness · stretch + damping · rate."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from crawler_env.compiled.layout import Field
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, Instant
from crawler_env.physics.modes import LinkModes
from crawler_env.physics.term import Force, RateBound, Term

IS_CABLE = Field("shared", "links.cable", LINK)


@dataclass(frozen=True)
class LinkTerm(Term):
    has_cables: bool  # They have a term of their own.
    title = "links"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        yield cls(bool(model.cable.any()))

    def forces(self, now: Instant) -> list[Force]:
        stiffness, damping = (
            np.where(now.of_body(IS_CABLE) * self.has_cables, 0.0, now.constant(key))
            for key in ("links.stiffness", "links.damping")
        )
        pull = stiffness * now.stretch
        return [
            Force("springs", tension=pull, potential=0.5 * pull * now.stretch),
            Force("link_loss", tension=damping * now.rate),
        ]

    def tables(self, model: Model) -> Mapping[str, np.ndarray]:
        return {IS_CABLE.name: model.cable}

    def bound(self, model: Model) -> RateBound:
        """The body's fastest mode, which is well below the sum over a mass's links."""
        return LinkModes(model).rates
