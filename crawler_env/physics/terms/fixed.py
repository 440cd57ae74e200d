"""Fixed masses. What holds one does no work, so the step just leaves it where it is."""

from collections.abc import Container, Iterator, Mapping

from numpy.typing import ArrayLike

from crawler_env.compiled.layout import Field
from crawler_env.model.model import Model
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.term import Force, Term

IS_FREE = Field("shared", "free", MASS)


class FixedTerm(Term):
    title = "fixed masses"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        if model.fixed.any():
            yield cls()

    def forces(self, now: Instant) -> list[Force]:
        return []

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        return {IS_FREE.name: ~model.fixed}
