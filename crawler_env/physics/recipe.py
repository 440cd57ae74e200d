"""The terms of a model. Models with the same recipe share their compiled code."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.tracing import Real
from crawler_env.errors import InputError
from crawler_env.model.constants import constant_values, constants_of
from crawler_env.model.keys import Key
from crawler_env.model.model import Model, body_masses
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.term import Force, Term
from crawler_env.physics.terms.bulk import BulkTerm
from crawler_env.physics.terms.cable import CableTerm
from crawler_env.physics.terms.fixed import IS_FREE, FixedTerm
from crawler_env.physics.terms.fluid import FluidTerm
from crawler_env.physics.terms.gravity import GravityTerm
from crawler_env.physics.terms.grip import GripTerm
from crawler_env.physics.terms.ground import GroundTerm
from crawler_env.physics.terms.link import LinkTerm
from crawler_env.physics.terms.motor import MotorTerm
from crawler_env.physics.terms.noise import NoiseTerm
from crawler_env.physics.terms.own import OwnTerm
from crawler_env.physics.terms.solid import SolidTerm

TERMS: tuple[type[Term], ...] = (
    GravityTerm,
    LinkTerm,
    CableTerm,
    MotorTerm,
    BulkTerm,
    GroundTerm,
    GripTerm,
    NoiseTerm,
    FluidTerm,
    SolidTerm,
    FixedTerm,
    OwnTerm,
)
PAPERS_TERMS = (GravityTerm, LinkTerm, GroundTerm)

Kind = TypeVar("Kind", bound=Term)


class Recipe(NamedTuple):
    terms: tuple[Term, ...]
    keys: tuple[Key, ...]
    planar: bool
    has_gait: bool
    has_origin: bool = False
    is_padded: bool = False  # Whether a block has different bodies
    is_compensated: bool = False  # Whether positions keep what rounding takes from each step

    def instant(self) -> Instant:
        """The one that a block holds."""
        keys = {key.key: key for key in self.keys}
        return Instant(keys, self.planar, self.has_origin, self.is_padded)

    def forces(self, now: Instant, without: tuple[type[Term], ...] = ()) -> list[Force]:
        terms = [term for term in self.terms if not isinstance(term, without)]
        return [force for term in terms for force in term.forces(now)]

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def slow_motors(self) -> MotorTerm | None:
        motors = self.find(MotorTerm)
        return motors if motors and motors.is_slow else None

    def free(self) -> Real:
        """0 for a mass that is fixed or absent, and else 1."""
        now = self.instant()
        return (now.of_body(IS_FREE) if self.find(FixedTerm) else 1.0) * now.present(MASS)


def cell_of(model: Model) -> float:
    """The stride of the origin that follows a float32 crawler: a power of two."""
    # Wide enough that the origin of a crawler on flat ground lies on that ground. With no floor it
    # can stay close to the body, however far the objects reach.
    spanned = model.positions[slice(None) if model.ground.floor else body_masses(model)]
    breadth = max(float(np.linalg.norm(np.ptp(spanned, axis=0))), model.size)
    return float(2 ** np.ceil(np.log2(2.5 * breadth)))


def tables_of(model: Model, recipe: Recipe) -> dict[str, ArrayLike]:
    """The values of the shared block's fields, by name."""
    own: dict[str, ArrayLike] = {
        "first": model.pairs[:, 0],
        "second": model.pairs[:, 1],
        "cell": cell_of(model),
    }
    return own | {k: v for term in recipe.terms for k, v in term.tables(model).items()}


def keys_in_use(constants: Mapping[str, Floats]) -> set[str]:
    return {key for key, values in constants.items() if values.any()}


def recipe_of(model: Model, in_use: Container[str] | None = None) -> Recipe:
    in_use = keys_in_use(constant_values(model)) if in_use is None else in_use
    terms = tuple(term for kind in TERMS for term in kind.of(model, in_use))
    return Recipe(terms, tuple(constants_of(model).values()), model.planar, model.gait is not None)


def padding_keys(model: Model, in_use: Container[str]) -> tuple[Any, ...] | None:
    """Every kind of term's `padding_key`, or None if any of them needs a block for this body."""
    keys = tuple(kind.padding_key(model, in_use) for kind in TERMS)
    return None if any(key is None for key in keys) else keys


def require_terms(model: Model, tool: str, known: tuple[type[Term], ...], cure: str = "") -> None:
    """A tool lists the terms that it can handle, so that it refuses any new one."""
    for term in recipe_of(model).terms:
        if not isinstance(term, known):
            raise InputError(
                f"{tool} cannot handle {term.title}, which the model {model.name!r} has; "
                f"remove that{f', or {cure}' if cure else ''}"
            )
