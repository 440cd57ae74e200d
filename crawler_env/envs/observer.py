"""What an arena knows of its crawlers from look to look, and the observations that it makes."""

import copy
import math
from typing import Any

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.engines.engine import Engine
from crawler_env.engines.kernels import Reader
from crawler_env.engines.table import Table, shared_table
from crawler_env.envs import senses
from crawler_env.envs.outcomes import Observations, TaskRunner
from crawler_env.envs.settings import Settings
from crawler_env.envs.starts import Start
from crawler_env.envs.tasks import State, Task
from crawler_env.errors import InputError
from crawler_env.model.cells import cells_of
from crawler_env.model.model import body_links, body_masses, contact_scale
from crawler_env.model.pose import body_pose, turned
from crawler_env.physics.instant import LINK, MASS

RUNAWAY_SPEED = 100.0  # Body sizes a tempo
_SWIVEL_RATE = 3.0  # Radians a tempo
_REDUNDANT = ("lengths", "actions", "goal")  # Voxels have many links, and one way to go.
_SAVED = ("facts", "_facts", "_memory", "time")


def slices_of(sizes: dict[str, int]) -> dict[str, slice]:
    """Of those parts of a row that are not empty."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {
        name: slice(end - size, end)
        for (name, size), end in zip(sizes.items(), ends, strict=True)
        if size
    }


class Observer:
    def __init__(self, engine: Engine, task: Task, settings: Settings) -> None:
        self._engine, self._task, model, blocks = engine, task, engine.model, engine.core.blocks
        pose, self._tempo = body_pose(model, model.positions), model.tempo
        self._size, self.diverged = contact_scale(model), np.zeros(blocks.count, dtype=bool)
        scans = bool(settings.version and model.terrain)
        self._choices = senses.Choices(
            settings.version, bool(task.goal_is_point), scans, bool(model.objects)
        )
        self._recipe: object = None
        own = senses.senses_for(blocks.recipe, self._choices)
        self._body, objects = body_masses(model), np.zeros(model.mass_count, np.int64)
        for number, masses in enumerate(model.objects.values(), 1):
            objects[masses] = number
        shape = turned(model.positions[:, :2] - pose[1:], -pose[0]) / model.size
        values: dict[str, Any] = {
            "object": objects,
            "object size": np.bincount(objects),
            "own mass": objects == 0,
            "own link": (objects[model.pairs] == 0).all(axis=1),
            "size": model.size,
            "length_unit": contact_scale(model),
            "goal_scale": contact_scale(model) / model.size if task.goal_is_point else 1.0,
            "speed": model.size / settings.time_unit(model),  # The unit of an observed velocity
            "runaway": RUNAWAY_SPEED * model.size / self._tempo,
            "weight": float(model.mass[self._body].sum() * model.gravity) or 1.0,
            "max_strain": settings.max_strain,
            "shape": shape * (objects == 0)[:, None],
            "cells": cells_of(model)
            if settings.end_on_inversion
            else np.zeros((0, 4 - model.planar)),
            "points": senses.scan_points(model),
        }
        self._settings = shared_table(own.settings, values, **blocks.motion.counts)
        self._facts, self._memory = (
            Table(each, self._settings.counts, blocks.count, blocks.motion.width, blocks.dtype)
            for each in (own.facts, own.memory)
        )
        shown: dict[str, Any] = {
            MASS: self._body,
            LINK: body_links(model),
            "object": slice(1, None),
        }
        rows = {
            name: self._memory.rows(name)[shown.get(own.memory.fields[name].domain, ...)].ravel()
            for name in own.observed
            if not (settings.starts_as_placed and settings.sensors is None and name in _REDUNDANT)
        }
        self._rows, self.time = np.concatenate(list(rows.values())), np.zeros(blocks.count)
        self.facts = np.zeros((senses.FACTS, blocks.count))
        self.facts[[senses.FACING, senses.FRAME]] = 1.0
        self._sensed, self._looks = np.zeros((blocks.count, len(self._rows)), np.float32), 0
        self.runner = TaskRunner(task, settings, model)
        self._state: tuple[int, State] | None = None
        with np.errstate(all="ignore"):  # The task meets a state that no episode has yet.
            self.runner.on_reset(self.state, np.ones(blocks.count, bool))
            self.size = self.finished().shape[1]
        sizes = {name: len(each) for name, each in rows.items()}
        self.parts = slices_of(sizes | {"task": self.size - len(self._rows)})
        self.goal_is_point = self._choices.goal_is_point

    @property
    def goals(self) -> Floats:
        return self.facts[senses.GOAL : senses.GOAL + 2]

    def restart(self, rows: Ints | slice, start: Start) -> None:
        self.facts = (
            self.facts.copy()
        )  # So that transitions which a task has kept stay as they were
        self.time = self.time.copy()
        self.goals[:, rows], self.time[rows] = start.goals.T, 0.0
        centres = start.positions[:, self._body, :2].mean(axis=1) / self._size
        x, y = (start.goals - self._choices.goal_is_point * centres).T
        bearings = np.where((x != 0) | (y != 0), np.arctan2(y, x), start.headings)
        for row, angles in ((senses.FACING, start.headings), (senses.FRAME, bearings)):
            self.facts[row : row + 2, rows] = np.cos(angles), np.sin(angles)
        self.facts[senses.FRESH, rows] = 1.0
        self._facts.put("facts", self.facts.T)

    def reader(self, elapsed: float) -> Reader:
        """What takes the next look, once this much time has passed. It fills new `facts`."""
        blocks = self._engine.core.blocks
        if blocks.recipe is not self._recipe:
            source = senses.senses_for(blocks.recipe, self._choices).source
            (self._program,) = source.programs(self._facts.width, blocks.bits, self._facts.counts)
            self._recipe = blocks.recipe
        if "swivel" in self._settings:  # The tangent of half of how far the frame may turn
            angle = min(_SWIVEL_RATE * elapsed / self._tempo, 3.0)
            self._settings["swivel"][:] = math.tan(angle / 2)
        self.time = self.time + elapsed
        self._sensed, self._looks = np.empty_like(self._sensed), self._looks + 1
        self.facts, facts = np.empty_like(self.facts), self._facts["facts"].swapaxes(1, 2)
        tables = self._settings.array, facts, self._memory.array
        return Reader(*self._program, *tables, self._rows, self._sensed, self.facts)

    def undo_divergence(self, before: Floats) -> None:
        """Mark the crawlers that have blown up, and take it that they have not moved."""
        self.diverged = self.facts[senses.RUNAWAYS] > 0
        if self.diverged.any():
            self.facts[:, self.diverged] = before[:, self.diverged]
            self.facts[senses.SINCE_LAST_LOOK, self.diverged] = 0.0
            self._facts.put("facts", self.facts.T)

    @property
    def state(self) -> State:
        look = self._looks
        if self._state is not None and self._state[0] == look:
            return self._state[1]

        def read(name: str) -> Any:
            if look != self._looks:
                raise InputError(f"that step is over; read its {name} while the task has it")
            return self._read(name)

        rows = {"centre": senses.CENTRE, "frame": senses.FRAME, "facing": senses.FACING}
        known = {name: self.facts[row : row + 2].T for name, row in rows.items()}
        state = State(read, goal=self.goals.T, time=self.time, length_unit=self._size, **known)
        self._state = look, state
        return state

    def _read(self, name: str) -> Any:
        model, count = self._engine.model, len(self.diverged)
        if name in ("tensions", "link_mask"):
            tensions = np.nan_to_num(self.tensions[:, body_links(model)], posinf=0, neginf=0)
            return tensions if name == "tensions" else np.ones(tensions.shape, bool)
        if name == "mass_mask":
            return np.ones((count, model.mass_count), bool)[:, self._body]
        source = {"objects": "positions", "object_velocities": "velocities"}.get(name, name)
        values = self.of_all_masses(source) / (1.0 if name == "contact_forces" else self._size)
        if source == name:
            return values[:, self._body]
        return {key: values[:, masses] for key, masses in model.objects.items()}

    def of_all_masses(self, name: str) -> Floats:
        values = getattr(self._engine, name).reshape(len(self.diverged), -1, 3)
        return np.where(np.isfinite(values), values, 0.0)

    @property
    def contact_forces(self) -> Floats:
        return self._engine.contact_forces.reshape(len(self.diverged), -1, 3)

    @property
    def tensions(self) -> Floats:
        return self._engine.tensions.reshape(len(self.diverged), -1)

    def finished(self) -> Observations:
        """The last look's observations, with what the task adds."""
        return self.runner.observations(self.state, self._sensed)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recipe": None, "_state": None}

    def get_state(self) -> dict[str, Any]:
        return copy.deepcopy({key: vars(self)[key] for key in _SAVED})

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))
