"""What a force declares. The step, its derivatives, the ledger and the step limit follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.layout import Writes
from crawler_env.compiled.tracing import BODY, Real, total
from crawler_env.compiled.vectors import ZERO, Vector, scatter
from crawler_env.model.model import Model
from crawler_env.physics.instant import FIRST, LINK, MASS, SECOND, Instant


class Force(NamedTuple):
    """One part of a term's force, and its `account` in the ledger.

    With a `potential`, for each mass or link or for the body, the account is that energy. With
    none, it gets the force's work, and its name ends in `_work`, or in `_loss` for the opposite
    sign. If the force rubs on something that moves, with the velocity `carrier`, that does the rest
    as outside work.
    """

    account: str | None
    tension: Real = 0.0
    on_ends: tuple[Vector, Vector] = (ZERO, ZERO)
    on_masses: Vector = ZERO
    potential: Real = None
    carrier: Vector = ZERO


class Rates(NamedTuple):
    """Bounds for each crawler: a rate of decay, and the square of an angular frequency.

    `rare` is stiffness that the step must survive but need not resolve. `pace` is the least number
    of steps in a unit of time that the default step should give.
    """

    damping: Any = 0.0
    stiffness: Any = 0.0
    rare: Any = 0.0
    pace: Any = 0.0


RateBound = Callable[[Mapping[str, Floats]], Rates]
"""From all constants by key, each as (crawlers or 1, entries)."""


@dataclass(frozen=True)
class Term(ABC):
    """A kind of force. Its fields are the choices that change its code, and never its constants."""

    title: ClassVar[str]  # For a tool that refuses it
    # Whether different bodies with this term may share a block. Say so only if `now.present` keeps
    # it from acting through a link that a body lacks, and it reads its tables by `now.of_body`.
    can_be_padded: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterable["Term"]:
        """The model's terms of this kind. `in_use` has the keys of the constants that are not 0."""

    @classmethod
    def padding_key(cls, model: Model, in_use: Container[str]) -> tuple[Any, ...] | None:
        """What bodies must have in common to share a block, or None if this one needs its own."""
        terms = tuple(cls.of(model, in_use))
        return terms if cls.can_be_padded or not terms else None

    @abstractmethod
    def forces(self, now: Instant) -> list[Force]: ...

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        """The values of any fields that it reads and that are no constants, by their names."""
        return {}

    def updates(self, now: Instant) -> Writes:
        """What it keeps in the block of the motion, for the next step."""
        return {}

    def bound(self, model: Model) -> RateBound | None:
        """What limits the step. With None, that is derived from the slopes of its forces."""
        return None


def net_force(now: Instant, forces: list[Force]) -> Vector:
    """The sum of the forces on each mass."""
    pull = sum(force.tension for force in forces) * now.direction
    first, second = (sum((force.on_ends[end] for force in forces), ZERO) for end in range(2))
    from_links = scatter(MASS, (FIRST, first + pull), (SECOND, second - pull))
    return now.in_plane(sum((force.on_masses for force in forces), from_links))


def energy_of(forces: list[Force]) -> Real:
    potentials = [force.potential for force in forces if force.potential is not None]
    return sum(each if each.domain == BODY else total(each, each.domain) for each in potentials)


def power_of(force: Force, velocity: Vector, rate: Real) -> Real:
    """The power of a force on the whole body, whose links' lengths grow at this `rate`."""
    on_ends = force.on_ends[0].dot(velocity.at(FIRST)) + force.on_ends[1].dot(velocity.at(SECOND))
    return total(on_ends - force.tension * rate, LINK) + total(force.on_masses.dot(velocity), MASS)
