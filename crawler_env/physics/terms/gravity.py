"""Weight."""

from collections.abc import Container, Iterator

from crawler_env.compiled.tracing import Real, rounded
from crawler_env.compiled.vectors import UP
from crawler_env.model.model import Model
from crawler_env.physics.instant import Instant
from crawler_env.physics.term import Force, Term


def weight(now: Instant, share: Real = 1.0) -> Force:
    """This share of each mass's weight."""
    force = share * (now.mass * now.constant("gravity"))
    height = now.position.z + rounded(now.origin.z)
    return Force("gravity", on_masses=-force * UP, potential=force * height)


class GravityTerm(Term):
    title = "gravity"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        yield cls()

    def forces(self, now: Instant) -> list[Force]:
        return [weight(now)]
