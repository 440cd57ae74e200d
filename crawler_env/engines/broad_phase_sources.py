"""The three traced programs of the broad phase."""

from functools import cache

import numpy as np

from crawler_env.compiled.layout import Field, Layout, Writes
from crawler_env.compiled.programs import Source
from crawler_env.compiled.tracing import Real, only_where, rounded, total
from crawler_env.compiled.vectors import Vector
from crawler_env.engines.broad_phase import NO_LIMIT
from crawler_env.engines.sources import layouts_of
from crawler_env.engines.trees import ROUNDING
from crawler_env.physics.instant import MASS
from crawler_env.physics.pairs import Pairs
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.terms.ground import traced_law
from crawler_env.physics.terms.solid import MARGIN, SolidTerm, has_passed, is_too_fast

# The state when the neighbour list was last built, and how far out from each mass it looked
_ORIGIN = Field("reference", "origin", size=3, precise=True)
_RADIUS = Field("reference", "radius")
_POSITION = Field("reference", "position", MASS, 3)
REFERENCE = Layout("reference", [_ORIGIN, _RADIUS, _POSITION])
# Features of one piece that are near at rest may come this much nearer before they push.
_SHARE_AT_REST = 0.75
_CROSSING = 1e-3


def _source(recipe: Recipe, writes: Writes) -> Source:
    found = Layout("found", (place.detail[0] for place in writes))
    return Source(layouts_of(recipe).stage(writes, REFERENCE, found))


def _solid(recipe: Recipe) -> tuple[SolidTerm, Real]:
    """The solid term, and how far from a mass its contact begins."""
    now = recipe.instant()
    term = recipe.find(SolidTerm)
    assert term is not None
    return term, term.skin(now) + traced_law(now, term.options).smoothing


@cache
def stray_count_source(recipe: Recipe) -> Source:
    """Count the masses that moved beyond the neighbour list's margin."""
    now = recipe.instant()
    _, reach = _solid(recipe)
    carried = Vector.each(rounded, now.origin - _ORIGIN.read())
    moved = now.in_plane(now.position - _POSITION.read() + carried)
    radius = _RADIUS.read() - reach
    left = total(moved.dot(moved) >= radius * abs(radius), MASS)
    return _source(recipe, Field("found", "left").write(left))


@cache
def bounding_source(recipe: Recipe) -> Source:
    """Bound each mass, with its last step, by a box. A crawler that has blown up has none."""
    now = recipe.instant()
    _, reach = _solid(recipe)
    lost = is_too_fast(now)
    radius = reach + 0.5 * MARGIN.read()
    here = now.in_plane(Vector.each(rounded, now.origin + now.position))
    before = here - 2.0 * now.lag * now.velocity
    pad = radius + ROUNDING * abs(here)
    low, high = (Vector.each(end, here, before) for end in (np.minimum, np.maximum))
    unseen = lost | 1.0 - now.present(MASS)
    bounds = [np.where(unseen, -NO_LIMIT, each) for each in (*pad - low, *pad + high)]
    writes = _RADIUS.write(np.where(lost, 0.0, radius)) | Field("found", "box", MASS, 6).write(
        bounds
    )
    for field, vector in ((_ORIGIN, now.origin), (_POSITION, now.position)):
        writes |= field.write([np.where(lost, 0.0, each) for each in vector])
    return _source(recipe, writes)


@cache
def filter_source(recipe: Recipe) -> Source:
    """Give each candidate pair the most reach that it may have, or 0 if it can be left out."""
    now = recipe.instant()
    term, _ = _solid(recipe)
    writes: Writes = {}
    for pairs in term.pairs(now):
        given = pairs.inputs
        most = NO_LIMIT
        near = pairs.approach.distance < given.reach + given.law.smoothing + MARGIN.read()
        near = near * pairs.present | has_passed(now, pairs)
        if all(pairs.kind.own):
            most = only_where(near, lambda each=pairs: _most_reach(each))
        writes |= Field("found", pairs.kind.name, pairs.kind.name).write(np.where(near, most, 0.0))
    return _source(recipe, writes)


def _most_reach(pairs: Pairs) -> Real:
    """Links that cross at rest, as the diagonals of a square do, never meet."""
    (first,), (second,) = (pairs.of_side(side, "owner") for side in range(2))
    distance = pairs.distance_at_start()
    most = np.where(distance < _CROSSING * MARGIN.read(), 0.0, _SHARE_AT_REST * distance)
    return np.where(first == second, most, NO_LIMIT)


BROAD_PHASE_SOURCES = stray_count_source, bounding_source, filter_source
