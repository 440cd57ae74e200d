"""The step and the samples backwards, from the same traced numbers as forwards.

A number's *adjoint* is the derivative of the loss by it. Adjoints lie in blocks like those of their
numbers.
"""

from functools import cache

from crawler_env.compiled.derivatives import adjoints
from crawler_env.compiled.layout import Field, Layout, Writes
from crawler_env.compiled.programs import Source
from crawler_env.compiled.tracing import Real, Traced
from crawler_env.engines.sources import layouts_of
from crawler_env.physics.instant import GAIT_PHASE, MASS, POSITION, REST, VELOCITY
from crawler_env.physics.measure import velocity_now
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.step import GAIT_SWINGS, GAIT_TICK, TARGET, Mode, step
from crawler_env.physics.terms.motor import COMMAND

_SAMPLE = Field("sample", "velocity", MASS, 3)  # Or its adjoint, on the way back
SAMPLE = Layout("sample", [_SAMPLE])


def _adjoint(place: Traced) -> Traced:
    field, part = place.detail
    adjoint: Traced = field._replace(area=f"{field.area} adjoint").places()[part]
    return adjoint


def _adjoint_layouts(recipe: Recipe) -> list[Layout]:
    layouts = layouts_of(recipe)
    varied = layouts.constants, layouts.motion, layouts.targets
    return [each.renamed(f"{each.area} adjoint") for each in varied]


def _moving(recipe: Recipe) -> list[Traced]:
    vectors = (recipe.instant().in_plane(field.read()) for field in (POSITION, VELOCITY))
    places = [*GAIT_PHASE.read(), REST.read(), *(each for vector in vectors for each in vector)]
    places += COMMAND.places() if recipe.slow_motors else []
    return [each for each in places if isinstance(each, Traced)]


def _passed_back(recipe: Recipe, seeds: list[tuple[Real, Real]], with_target: bool) -> Writes:
    """The constants' adjoints add up over the steps. The others are replaced."""
    varied = {key.key for key in recipe.keys} | {x.name for x in (*GAIT_SWINGS.values(), GAIT_TICK)}
    fields = layouts_of(recipe).constants.fields
    constants = [each for name in fields if name in varied for each in fields[name].places()]
    others = _moving(recipe) + TARGET.places() * with_target
    found = dict(zip(constants + others, adjoints(seeds, constants + others), strict=True))
    sums = {_adjoint(each): _adjoint(each) + found[each] for each in constants}
    return sums | {_adjoint(each): found[each] for each in others}


@cache
def adjoint_source(recipe: Recipe, mode: Mode, first: bool) -> Source:
    """A step that keeps its work, and the way back through it from the motion before it."""
    layouts = layouts_of(recipe)
    writes = step(recipe, mode, first)
    seeds = [(writes.get(each, each), _adjoint(each)) for each in _moving(recipe)]
    back = _passed_back(recipe, seeds, with_target=first)
    return Source(
        layouts.stage(writes, layouts.targets),
        layouts.stage(back, layouts.targets, *_adjoint_layouts(recipe)),
    )


@cache
def sample_source(recipe: Recipe) -> Source:
    return Source(layouts_of(recipe).stage(_SAMPLE.write(velocity_now(recipe)), SAMPLE))


@cache
def sample_adjoint_source(recipe: Recipe) -> Source:
    seeds = [(each, _adjoint(each)) for each in _moving(recipe)]
    seeds += zip(velocity_now(recipe), _SAMPLE.read(), strict=True)
    back = _passed_back(recipe, seeds, with_target=False)
    return Source(layouts_of(recipe).stage(back, SAMPLE, *_adjoint_layouts(recipe)[:2]))
