"""The tables that the traced observations need, for one group of an engine's blocks."""

from typing import Any

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.tracing import BODY
from crawler_env.engines.groups import Group
from crawler_env.engines.kernels import Reader
from crawler_env.engines.table import Table, shared_table
from crawler_env.envs.body_list import EMPTY_SLOT, Body, BodyList
from crawler_env.envs.observations import OF_EACH_BODY, Choices, scan_points, trace_observations
from crawler_env.envs.settings import Settings
from crawler_env.envs.slots import one_hot_kinds
from crawler_env.model.cells import cells_of
from crawler_env.model.model import contact_scale
from crawler_env.model.pose import body_pose, turned
from crawler_env.physics.instant import LINK, MASS

RUNAWAY_SPEED = 100.0  # Body sizes a tempo
# A scenario's robot has many links, and one way to go. These parts are there if `sensors` asks.
_LEFT_OUT_OF_SCENARIOS = ("lengths", "actions", "goal")


class GroupObserver:
    """Holds the settings, the facts and the memory of `trace_observations`, and gives its `Reader`.

    sizes: the number of entries in each part of an observation, in order.
    """

    def __init__(
        self, group: Group, bodies: BodyList, settings: Settings, goal_is_point: bool
    ) -> None:
        self.group = group
        blocks = group.blocks
        template = bodies.template
        members = [bodies.bodies[index] for index in group.bodies]
        objects = settings.observed_objects(template)
        self._choices = Choices(
            version=settings.version,
            goal_is_point=goal_is_point,
            scans=bool(settings.version and template.terrain),
            has_objects=bool(template.objects),
            sees_objects=bool(objects),
        )
        traced = trace_observations(blocks.recipe, self._choices)

        no_cells = np.zeros((0, 4 - template.planar), np.int64)
        cells, has_cell = group.united(
            [cells_of(body.model) if settings.end_on_inversion else no_cells for body in members]
        )
        object_numbers = np.zeros(blocks.motion.counts[MASS], np.int64)
        for number, name in enumerate(objects, 1):
            object_numbers[group.rows[MASS][0][members[0].model.objects[name]]] = number
        values: dict[str, Any] = {
            "length_unit": contact_scale(template),
            "max_strain": settings.max_strain,
            "object": object_numbers,
            "object size": np.bincount(object_numbers),
            "cells": cells,
            "has cell": has_cell,
        }
        values |= _values_of_bodies(group, members, settings.time_unit(template), template.tempo)
        if not blocks.recipe.is_padded:  # Then all lanes are alike, and share their values.
            values |= {name: values[name][0] for name in OF_EACH_BODY}
        counts = {**blocks.motion.counts, "point": values["points"].shape[-2], "cell": len(cells)}
        self._settings = shared_table(traced.settings, values, **counts)
        self._facts, self.memory = (
            Table(layout, self._settings.counts, blocks.count, blocks.motion.width, blocks.dtype)
            for layout in (traced.facts, traced.memory)
        )
        self.memory.fill(values)

        is_brief = settings.starts_as_placed and settings.sensors is None
        rows = {}
        for name in traced.observed:
            if name == "lengths" and bodies.is_list:  # The observer fills these entries.
                rows["voxels"] = np.full((len(members), len(one_hot_kinds(template))), EMPTY_SLOT)
            if not (is_brief and name in _LEFT_OUT_OF_SCENARIOS):
                rows[name] = self._rows_of(name, members, bodies.slots.counts)
        self.sizes = {name: each.shape[1] for name, each in rows.items()}
        self._rows = np.hstack(list(rows.values()))
        if len(members) > 1:
            self._rows = self._rows.repeat(group.copies, axis=0)
        self._recipe: object = None  # That for which the reader was made
        self._reader: Reader | None = None

    def _rows_of(self, name: str, members: list[Body], slot_counts: dict[str, int]) -> Ints:
        """(bodies, entries): the rows of the memory that make up a part, slot by slot."""
        domain = self.memory.layout.fields[name].domain
        rows = self.memory.rows(name)
        if domain not in (MASS, LINK):
            rows = rows[1:] if domain == "object" else rows  # The first stands for no object.
            return np.tile(rows.ravel(), (len(members), 1))
        found = np.full((len(members), slot_counts[domain], *rows.shape[1:]), EMPTY_SLOT)
        for in_slots, body, elements in zip(found, members, self.group.rows[domain], strict=True):
            in_slots[body.slots[domain]] = rows[elements[body.own[domain]]]
        return found.reshape(len(members), -1)

    def put_facts(self, facts: Floats) -> None:
        """Take this group's share of the whole batch's `facts` (rows, count)."""
        self._facts.put("facts", facts.T[self.group.crawlers])

    def reader(self, swivel: float) -> Reader:
        """`swivel` is the tangent of half of the angle by which the frame may turn."""
        blocks = self.group.blocks
        if self._reader is None or blocks.recipe is not self._recipe:
            self._recipe = blocks.recipe
            source = trace_observations(blocks.recipe, self._choices).source
            (program,) = source.programs(self._facts.width, blocks.bits, self._facts.counts)
            facts = self._facts["facts"].swapaxes(1, 2)
            tables = self._settings.array, facts, self.memory.array
            self._reader = Reader(*program, *tables, self._rows)
        if "swivel" in self._settings:
            self._settings["swivel"][:] = swivel
        return self._reader

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reader": None}  # Its views would not follow the copied tables.


def _values_of_bodies(
    group: Group, members: list[Body], time_unit: float, tempo: float
) -> dict[str, Floats]:
    """The settings that differ from body to body, each with a row for every lane."""
    rows: dict[tuple[str, str], list[Any]] = {}
    for body in members:
        model = body.model
        is_own_mass = np.zeros(model.mass_count)
        is_own_mass[body.own[MASS]] = 1.0
        pose = body_pose(model, model.positions)
        shape = turned(model.positions[:, :2] - pose[1:], -pose[0]) / body.size
        own = {
            ("size", BODY): body.size,
            ("speed", BODY): body.size / time_unit,  # The unit of an observed velocity
            ("runaway", BODY): RUNAWAY_SPEED * body.size / tempo,
            ("weight", BODY): body.weight,
            ("unit in sizes", BODY): contact_scale(model) / body.size,
            ("points", "point"): scan_points(model, body.size),
            ("own mass", MASS): is_own_mass,
            ("own link", LINK): is_own_mass[model.pairs].prod(axis=1),
            ("shape", MASS): shape * is_own_mass[:, None],
        }
        for key, value in own.items():
            rows.setdefault(key, []).append(value)
    return {
        name: group.spread(domain, each)
        if domain in (MASS, LINK)
        else np.repeat(each, group.copies, axis=0)
        for (name, domain), each in rows.items()
    }
