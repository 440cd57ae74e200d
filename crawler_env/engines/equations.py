"""A model as a differential equation, with its derivative along any number of tangents."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.codegen import Stage
from crawler_env.compiled.compiler import bound, brief_kernel
from crawler_env.compiled.derivatives import tangents
from crawler_env.compiled.layout import Field, Layout, fields_in
from crawler_env.compiled.programs import Source, call
from crawler_env.compiled.tracing import Traced
from crawler_env.engines.table import Table, aligned_zeros, shared_table
from crawler_env.model.constants import constant_values
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, MASS, POSITION, TIME, VELOCITY
from crawler_env.physics.recipe import Recipe, recipe_of, tables_of
from crawler_env.physics.term import energy_of, net_force

_WIDTH = 8  # Each lane has a tangent. The state is the same in all.
_TANGENTS = [Field("tangent", name, MASS, 3) for name in ("position", "velocity")]
_POTENTIAL = Field("rates", "potential")
_ACCELERATION, _CHANGE = (Field("rates", name, MASS, 3) for name in ("acceleration", "change"))


@cache
def _source(recipe: Recipe) -> tuple[Source, list[Layout]]:
    now = recipe.instant()
    rest = now.constant("links.rest_length")
    for order, end in now.harmonics.items() if recipe.has_gait else ():
        names = "epsilon", f"amplitude{end}", "period", f"phase{end}"
        size, amplitude, period, phase = (now.constant(f"gait.{name}") for name in names)
        rest = rest + size * amplitude * np.cos(order * 2 * np.pi / period * now.time + phase)
    now = now.but(rest=rest)
    forces = recipe.forces(now)
    acceleration = net_force(now, forces) / now.mass
    pairs = zip(
        (*now.position, *now.velocity), (*_TANGENTS[0].read(), *_TANGENTS[1].read()), strict=True
    )
    change = tangents(acceleration, {a: b for a, b in pairs if isinstance(a, Traced)})
    writes = _POTENTIAL.write(energy_of(forces)) | _ACCELERATION.write(acceleration)
    writes |= _CHANGE.write(change)
    fields = [TIME, POSITION, VELOCITY, *_TANGENTS, *fields_in([*writes, *writes.values()])]
    shared = [Layout(area, fields, (MASS, LINK)) for area in ("shared", "constants", "motion")]
    layouts = [*shared, Layout("tangent", fields), Layout("rates", fields)]
    return Source(Stage(writes, layouts)), layouts


class _Rows(NamedTuple):
    time: int
    state: Ints
    tangent: Ints
    acceleration: Ints
    change: Ints


@brief_kernel
def _fill_rates(
    program: int, blocks: tuple[Floats, ...], rows: _Rows, out: Floats, values: Floats, time: float
) -> None:
    motion = blocks[2]
    tangent = blocks[3]
    rates = blocks[4]
    size = len(rows.state)
    half = len(rows.change)
    motion[rows.time, 0] = time
    for entry in range(size):
        motion[rows.state[entry], 0] = values[entry]
    for start in range(0, len(values), size):
        for entry in range(half):
            out[start + entry] = values[start + half + entry]
    for first in range(size, max(len(values), 2 * size), _WIDTH * size):
        lanes = min(_WIDTH, (len(values) - first) // size)
        for lane in range(lanes):
            for entry in range(size):
                tangent[rows.tangent[entry], lane] = values[first + lane * size + entry]
        call(program, blocks)
        for lane in range(lanes):
            for entry in range(half):
                out[first + lane * size + half + entry] = rates[rows.change[entry], lane]
    for entry in range(half):
        out[half + entry] = rates[rows.acceleration[entry], 0]


class Equations:
    """The rates of a state, which is flat: 3n positions, then 3n velocities.

    If not `driven`, the gait stands still.
    """

    def __init__(self, model: Model, driven: bool) -> None:
        self._arguments = (model, driven)
        recipe = recipe_of(model)
        source, layouts = _source(recipe._replace(has_gait=driven and recipe.has_gait))
        counts = {MASS: model.mass_count, LINK: model.link_count}
        values = tables_of(model, recipe) | constant_values(model)
        tables = [shared_table(each, values, **counts) for each in layouts[:3]]
        tables += [Table(each, counts, _WIDTH, _WIDTH) for each in layouts[3:]]
        ((self._program, work_rows),) = source.programs(_WIDTH, 64, counts)
        work = aligned_zeros(1, work_rows, _WIDTH, "float64")[0]
        self._blocks = (*(table.array[0] for table in tables), work)
        motion, tangent, self._rates = tables[2:]
        self._rows = _Rows(
            int(motion.rows("time")),
            *(
                np.append(each.rows("position"), each.rows("velocity"))
                for each in (motion, tangent)
            ),
            *(self._rates.rows(name).ravel() for name in ("acceleration", "change")),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, self._arguments

    def filling(self, out: Floats) -> Callable[[Floats, float], None]:
        """`fill(values, time)`, which puts in `out` the rates of a state, and of the tangents that
        follow it in `values`. Both are flat and contiguous."""
        return bound(_fill_rates, (self._program, self._blocks, self._rows, out), out, 0.0)

    @property
    def potential(self) -> float:
        """The potential energy at the last `fill`, of those forces that have one."""
        return float(self._rates["potential"][0, 0])
