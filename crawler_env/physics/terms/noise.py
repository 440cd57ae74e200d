"""Random forces, as a pure function of the seed, a crawler's stream, the component and the time."""

import math
from collections.abc import Container, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.compiled.layout import Field, Writes
from crawler_env.compiled.tracing import Real, only_where, rounded, traced
from crawler_env.compiled.vectors import Vector
from crawler_env.model.model import Model
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.term import Force, Term

STREAM = Field("constants", "noise_stream", precise=True)
_SEED = Field("shared", "noise.seed", precise=True)
_COMPONENTS = Field("shared", "components", MASS, 3, precise=True)
# Drawing costs more than a step, so the values on both sides of now are kept.
_DRAWN = Field("motion", "noise_drawn", size=2, precise=True)  # Their stream, and the later knot
_BEFORE, _AFTER = (Field("motion", name, MASS, 3) for name in ("noise_before", "noise_after"))


def _draw(seed: Real, stream: Real, components: Vector, knot: Real) -> Vector:
    """Uniform, with mean 0 and variance 1."""
    shares = (traced("random", seed, stream, each, knot) for each in components)
    return Vector(*(rounded(math.sqrt(12) * (share - 0.5)) for share in shares))


def _intervals(now: Instant) -> Real:
    return now.time / now.constant("noise.interval", precise=True)


def _knots(now: Instant) -> tuple[Vector, Vector]:
    knot = np.floor(_intervals(now)) + 1.0
    stream = STREAM.read()
    drawn = _DRAWN.read()
    stale = (drawn[0] != stream) | (drawn[1] != knot)
    before, after = (
        only_where(stale, _draw, now.of_body(_SEED), stream, now.of_body(_COMPONENTS), side)
        + np.where(stale, 0.0, kept.read())
        for side, kept in ((knot - 1.0, _BEFORE), (knot, _AFTER))
    )
    return now.in_plane(before), now.in_plane(after)


class NoiseTerm(Term):
    title = "random forces, [noise]"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        if model.noise is not None or "noise.strength" in in_use:
            yield cls()

    def forces(self, now: Instant) -> list[Force]:
        """A smoothstep takes them from knot to knot."""
        share = rounded(_intervals(now) - np.floor(_intervals(now)))
        strength = now.constant("noise.strength")
        blend = strength * share * share * (3.0 - 2.0 * share)
        before, after = _knots(now)
        return [Force("outside_work", on_masses=(strength - blend) * before + blend * after)]

    def updates(self, now: Instant) -> Writes:
        before, after = _knots(now)
        drawn = (STREAM.read(), np.floor(_intervals(now)) + 1.0)
        return _DRAWN.write(drawn) | _BEFORE.write(before) | _AFTER.write(after)

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        components = np.arange(3 * model.mass_count).reshape(-1, 3)
        return {"noise.seed": model.noise.seed if model.noise else 0, "components": components}
