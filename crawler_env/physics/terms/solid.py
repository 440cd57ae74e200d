"""The ground's law between any two features that touch, along the line of their nearest points.

This is its spring. The step treats its dampers by hand, in `physics/collisions.py`.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.layout import Field, Writes
from crawler_env.compiled.tracing import Real, least, only_where, total
from crawler_env.compiled.vectors import Vector, scatter
from crawler_env.model.features import Features, features_of
from crawler_env.model.model import Model, contact_scale
from crawler_env.model.solid import USUAL_SKIN
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.pairs import (
    Inputs,
    Kind,
    Pairs,
    combined,
    feature_field,
    kinds_of,
    matches,
)
from crawler_env.physics.term import Force, RateBound, Rates, Term
from crawler_env.physics.terms.ground import Options, options_of, traced_law

PASSED = Field("motion", "passed")  # How often something has gone through a surface
MARGIN = Field("shared", "margin")  # Pairs are listed while they are this far from touching.
_MARGIN = 0.3  # In typical links
_LONGEST_STEP = 30.0  # In margins
_STEPS_IN_A_SKIN = 4  # At a body size in a tempo


@dataclass(frozen=True)
class SolidTerm(Term):
    options: Options
    kinds: tuple[Kind, ...]
    has_skin: bool
    has_movers: bool = False
    title = "[solid] or obstacles"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator["SolidTerm"]:
        if model.solid or model.obstacles:
            yield from cls.among(features_of(model), model, in_use)

    @classmethod
    def among(
        cls, features: Features, model: Model, in_use: Container[str], has_movers: bool = False
    ) -> Iterator["SolidTerm"]:
        if found := list(matches(features, bool(model.solid), model.planar)):
            yield cls(
                options_of(model, in_use), tuple(kinds_of(found)), bool(model.solid), has_movers
            )

    @classmethod
    def padding_key(cls, model: Model, in_use: Container[str]) -> tuple[Any, ...] | None:
        """Only robots of voxels can unite their features, since those lie on one grid."""
        if not (model.solid or model.obstacles):
            return ()
        if model.voxels is None:
            return None
        return options_of(model, in_use), model.solid, model.obstacles, model.voxels.side

    @property
    def searched(self) -> list[Field]:
        """What the broad phase reads, beside all that a step does."""
        sorts = dict.fromkeys(sort for kind in self.kinds for sort in kind.sorts)
        return [MARGIN, *(feature_field(x, name) for x in sorts for name in ("owner", "corners"))]

    def skin(self, now: Instant) -> Real:
        return now.constant("solid.skin") if self.has_skin else 0.0

    def pairs(self, now: Instant) -> list[Pairs]:
        law = traced_law(now, self.options)
        return [Pairs(now, kind, law, self.skin(now), self.has_movers) for kind in self.kinds]

    def forces(self, now: Instant) -> list[Force]:
        springs = [(each, each.where_near(Pairs.pressed)) for each in self.pairs(now)]
        energy = sum(total(spring.energy, each.kind.name) for each, spring in springs)
        pushes = on_masses([(each, spring.on_corners) for each, spring in springs])
        return [Force("contact", on_masses=pushes, potential=energy)]

    def updates(self, now: Instant) -> Writes:
        passed = sum(total(has_passed(now, each), each.kind.name) for each in self.pairs(now))
        return PASSED.write(PASSED.read() + passed + is_too_fast(now))

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        return feature_tables(model, features_of(model), [x.friction for x in model.obstacles])

    def bound(self, model: Model) -> RateBound:
        """Two masses that meet have 2 k / m, of which a floor has counted half. In a pile, or in a
        corner, a mass has more."""

        def rates(constants: Mapping[str, Floats]) -> Rates:
            single = constants["ground.stiffness"][:, 0] / constants["masses.mass"].min(axis=1)
            skin = constants["solid.skin"][:, 0] if model.solid else USUAL_SKIN * model.size
            usual = bool(model.solid) + (not model.ground.floor)
            pace = _STEPS_IN_A_SKIN * model.size / (model.tempo * skin)
            return Rates(
                stiffness=usual * single, rare=(4 if model.solid else 2) * single, pace=pace
            )

        return rates


def on_masses(parts: Sequence[tuple[Pairs, Sequence[Vector]]]) -> Vector:
    """The sum of vectors on the corners of pairs."""
    return scatter(
        MASS, *(x for pairs, each in parts for x in zip(pairs.masses, each, strict=True))
    )


def _longest_step(now: Instant) -> Real:
    """The farthest that any mass moved in the step that led here. It is 0 at a start."""
    return 2.0 * now.lag * np.sqrt(-least(-now.velocity.dot(now.velocity), MASS))


def is_too_fast(now: Instant) -> Real:
    """Too fast to look for contacts, or not a number."""
    speeds = total(now.velocity.dot(now.velocity), MASS)
    return ~((_longest_step(now) < _LONGEST_STEP * MARGIN.read()) & (speeds == speeds))


def has_passed(now: Instant, pairs: Pairs) -> Real:
    approach = pairs.approach
    close = approach.within & (approach.gap.distance + approach.core < 2.0 * _longest_step(now))
    given = pairs.inputs, pairs.gathered(now.velocity), 2.0 * now.lag
    return only_where(close, partial(_began_beyond, pairs), *given)


def _began_beyond(pairs: Pairs, given: Inputs, velocities: Sequence[Vector], step: Real) -> Real:
    """Whether the last step began on the other side. A point or a line has no sides in space, so
    the path must also have run through the inner half of the reach."""
    approach = pairs.approach_of(given)
    shares = [own * share for own, share in zip(given.own, approach.gap.shares, strict=True)]
    aside, out = (step * combined(shares, velocities)).split(approach.gap.normal)
    beyond = approach.gap.distance + approach.core
    return (beyond < out) & (approach.has_sides | (aside.norm() * beyond < 0.5 * given.reach * out))


def margin_of(model: Model) -> float:
    typical = min(model.size, float(np.median(np.append(model.rest_length, model.size))))
    return _MARGIN * (model.voxels.side if model.voxels else typical)


def feature_tables(
    model: Model, features: Features, frictions: Sequence[float | None]
) -> dict[str, ArrayLike]:
    """`frictions` has each obstacle's own, if it has one."""
    of_owner = np.array([None] * (features.pieces.max() + 1) + [*frictions], float)
    blend = USUAL_SKIN * contact_scale(model)
    tables: dict[str, ArrayLike] = {"blend": blend, "margin": margin_of(model)}
    for sort, group in features.groups.items():
        friction = of_owner[group.owner]
        own = {
            "masses": group.masses,
            "corners": group.corners,
            "owner": group.owner,
            "own": group.role == 0,
            "radius": group.radius,
            "friction": np.nan_to_num(friction),
            "has_friction": ~np.isnan(friction),
            **(features.boxes._asdict() if sort == "box" else {}),
        }
        for name, values in own.items():
            width = np.prod(values.shape[1:], dtype=int)
            tables[f"{sort}.{name}"] = values.reshape((-1, width) if width > 1 else -1)
    return tables
