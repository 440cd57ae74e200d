"""A recipe's blocks, and the programs that every engine runs on them."""

from functools import cache
from typing import NamedTuple

from crawler_env.checks import Ints
from crawler_env.compiled.codegen import Stage
from crawler_env.compiled.layout import Layout, Writes, fields_in
from crawler_env.compiled.programs import Source
from crawler_env.engines.table import Table
from crawler_env.model.model import Model
from crawler_env.physics import instant, measure
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.recipe import Recipe, recipe_of
from crawler_env.physics.step import GAIT, HELD, TARGET, Mode, step
from crawler_env.physics.terms.solid import SolidTerm


class Layouts(NamedTuple):
    """Every program takes the first four blocks."""

    shared: Layout
    constants: Layout
    motion: Layout
    pairs: Layout
    targets: Layout
    readings: Layout

    def stage(self, writes: Writes, *more: Layout) -> Stage:
        return Stage(writes, (*self[:4], *more))


@cache
def layouts_of(recipe: Recipe) -> Layouts:
    """A block has a field if a step or a measurement uses it."""
    uses = [step(recipe, mode, True) for mode in (HELD, GAIT)[: 1 + recipe.has_gait]]
    uses += [measure.measure_motion(recipe), measure.measure_ledger(recipe)]
    always = [instant.GAIT_PHASE.read()[0], recipe.instant().constant("links.rest_length")]
    places = [place for writes in uses for place in writes]
    fields = fields_in([*always, *places, *(value for each in uses for value in each.values())])
    kinds = solid.kinds if (solid := recipe.find(SolidTerm)) else ()
    return Layouts(
        Layout("shared", [*fields, *(solid.searched if solid else ())], counted=(MASS, LINK)),
        Layout("constants", fields),
        Layout("motion", fields),
        Layout("pairs", [field for kind in kinds for field in kind.fields], counted=()),
        Layout("targets", [TARGET]),
        Layout("readings", fields),
    )


@cache
def step_source(recipe: Recipe, mode: Mode, first: bool) -> Source:
    layouts = layouts_of(recipe)
    return Source(layouts.stage(step(recipe, mode, first), layouts.targets))


@cache
def measure_source(recipe: Recipe, with_ledger: bool) -> Source:
    writes = measure.measure_motion(recipe)
    layouts = layouts_of(recipe)
    writes |= measure.measure_ledger(recipe) if with_ledger else {}
    return Source(layouts.stage(writes, layouts.readings))


def reading_rows(model: Model) -> dict[str, Ints]:
    """Where each reading lies in `Blocks.readings_of`. The ledger's accounts take one row each."""
    counts = {MASS: model.mass_count, LINK: model.link_count}
    readings = Table(layouts_of(recipe_of(model)).readings, counts)
    return {name: readings.rows(name) for name in readings.layout.fields}
