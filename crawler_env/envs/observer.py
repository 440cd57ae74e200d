"""The state of the crawlers as a task reads it, and their exact observations."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.engine import Engine
from crawler_env.engines.kernels import Readout
from crawler_env.envs.body_list import EMPTY_SLOT, BodyList, gathered
from crawler_env.envs.group_observer import GroupObserver
from crawler_env.envs.observations import Fact
from crawler_env.envs.settings import Settings
from crawler_env.envs.slots import one_hot_kinds
from crawler_env.envs.starts import Start
from crawler_env.envs.transitions import State
from crawler_env.errors import InputError
from crawler_env.model.model import contact_scale
from crawler_env.physics.instant import LINK, MASS

_SWIVEL_RATE = 3.0  # Radians a tempo
_OF_MASSES = {"positions": "position", "velocities": "velocity"}
_OF_OBJECTS = {"objects": "position", "object_velocities": "velocity"}
_MASKS = {"mass_mask": MASS, "link_mask": LINK}


def slices_of(sizes: dict[str, int]) -> dict[str, slice]:
    """Where each part that is not empty lies in a row."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {
        name: slice(end - size, end)
        for (name, size), end in zip(sizes.items(), ends, strict=True)
        if size
    }


class Observer:
    """Takes a look at all crawlers whenever the engine has advanced.

    Each look makes new arrays, so the states that a task has kept stay as they were.

    facts: (Fact.ROWS, count), as of the last look.
    observations: (count, entries), exact, and without the task's entries.
    parts: where each part lies in those.
    time: (count,), since each episode began.
    """

    def __init__(
        self, engine: Engine, bodies: BodyList, settings: Settings, goal_is_point: bool
    ) -> None:
        self._engine = engine
        self._settings = settings
        self.goal_is_point = goal_is_point
        self.length_unit = contact_scale(bodies.template)
        self._tempo = bodies.template.tempo
        self.facts = np.zeros((Fact.ROWS, engine.core.count))
        self.facts[[Fact.FACING, Fact.FRAME]] = 1.0
        self.time = np.zeros(engine.core.count)
        self.diverged = np.zeros(engine.core.count, bool)
        self._looks = 0
        self._groups: list[GroupObserver] = []
        self.take_bodies(bodies)
        sizes = self._groups[0].sizes
        self.parts = slices_of(sizes)
        self.observations = np.zeros((engine.core.count, sum(sizes.values())), np.float32)

    def take_bodies(self, bodies: BodyList) -> None:
        """Follow the engine's groups, which a swap or a saved state has replaced."""
        self.bodies = bodies
        known = {each.group: each for each in self._groups}
        self._groups = [
            known.get(group) or GroupObserver(group, bodies, self._settings, self.goal_is_point)
            for group in self._engine.core.groups
        ]
        for each in self._groups:
            if each.group not in known:  # It has no earlier look to measure a turn from.
                self.facts[Fact.FRESH, each.group.crawlers] = 1.0
                each.put_facts(self.facts)
        if bodies.is_list:
            self._kinds = bodies.for_crawlers([one_hot_kinds(model) for model in bodies.models])

    @property
    def goals(self) -> Floats:
        """(count, 2)."""
        return self.facts[Fact.GOAL : Fact.GOAL + 2].T

    def restart(self, rows: Ints | slice, start: Start) -> None:
        self._begin_look()
        self.time = self.time.copy()
        self.time[rows] = 0.0
        self.facts = self.facts.copy()
        self.goals[rows] = start.goals
        for row, angles in ((Fact.FACING, start.headings), (Fact.FRAME, start.bearings)):
            self.facts[row : row + 2, rows] = np.cos(angles), np.sin(angles)
        self.facts[Fact.FRESH, rows] = 1.0
        self._put_facts()

    def readout(self, elapsed: float, all_are_read: bool = True) -> Readout:
        """What takes the next look, once this much time has passed."""
        self._follow_engine()
        self._begin_look()
        self.time = self.time + elapsed
        new = np.empty_like if all_are_read else np.copy
        self.facts = new(self.facts)
        self.observations = new(self.observations)
        swivel = math.tan(min(_SWIVEL_RATE * elapsed / self._tempo, 3.0) / 2)
        readers = [each.reader(swivel) for each in self._groups]
        return Readout(readers, self.observations, self.facts)

    def finish_look(self, facts_before: Floats) -> None:
        """Add the kinds of voxels, and take it that a crawler which has blown up has not moved."""
        if self.bodies.is_list:
            self.observations[:, self.parts["voxels"]] = self._kinds
        self.diverged = self.facts[Fact.RUNAWAYS] > 0
        if self.diverged.any():
            self.facts[:, self.diverged] = facts_before[:, self.diverged]
            self.facts[Fact.SINCE_LAST_LOOK, self.diverged] = 0.0
            self._put_facts()

    def _follow_engine(self) -> None:
        """An engine that was copied, reopened or put back has the same bodies in new groups."""
        groups = self._engine.core.groups
        known = [each.group for each in self._groups]
        if groups == known:
            return
        if [(x.bodies, x.models) for x in groups] != [(x.bodies, x.models) for x in known]:
            raise InputError(
                "the engine has other bodies than its environment; swap them with "
                'reset(options={"body": grids}), or go back with restore_state'
            )
        for each, group in zip(self._groups, groups, strict=True):
            each.group = group

    def _begin_look(self) -> None:
        self._looks += 1
        vars(self).pop("state", None)
        vars(self).pop("_readings", None)

    def _put_facts(self) -> None:
        for each in self._groups:
            each.put_facts(self.facts)

    @cached_property
    def state(self) -> State:
        """The crawlers at the last look."""
        facts = self.facts
        look = self._looks

        def read(name: str) -> Any:
            if look != self._looks:
                raise InputError(f"that step is over; read its {name} while the task has it")
            return self._read_for_task(name)

        return State(
            read,
            centre=facts[Fact.CENTRE : Fact.CENTRE + 2].T,
            frame=facts[Fact.FRAME : Fact.FRAME + 2].T,
            facing=facts[Fact.FACING : Fact.FACING + 2].T,
            goal=self.goals,
            time=self.time,
            length_unit=self.length_unit,
        )

    @cached_property
    def _readings(self) -> dict[str, Floats]:
        return {}

    def reading(self, name: str) -> Floats:
        """One of the engine's readings, or its "tension". It is 0 where it is not finite."""
        if name not in self._readings:
            values = (
                self._engine.core.tensions() if name == "tension" else self._engine.core.read(name)
            )
            is_finite = np.isfinite(values)
            self._readings[name] = values if is_finite.all() else np.where(is_finite, values, 0.0)
        return self._readings[name]

    def of_own_masses(self, name: str) -> Floats:
        """(count, slots, 3): a reading in the body's own order, and its mean in each empty slot."""
        return gathered(self.reading(name), self.bodies.in_own_order[MASS], pad_with_mean=True)

    def of_objects(self, name: str) -> dict[str, Floats]:
        """A reading of each object's masses."""
        values = self.reading(name)
        return {key: gathered(values, masses) for key, masses in self.bodies.objects.items()}

    def _read_for_task(self, name: str) -> Any:
        own = self.bodies.in_own_order
        if name in _MASKS:
            mask: Bools = own[_MASKS[name]] != EMPTY_SLOT
            return np.broadcast_to(mask, (self._engine.core.count, mask.shape[1]))
        if name in _OF_OBJECTS:
            objects = self.of_objects(_OF_OBJECTS[name])
            return {key: values / self.length_unit for key, values in objects.items()}
        if name == "tensions":
            return gathered(self.reading("tension"), own[LINK])
        if name == "contact_forces":
            return gathered(self.reading("contact_force"), own[MASS])
        return self.of_own_masses(_OF_MASSES[name]) / self.length_unit

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "state"}

    def get_state(self) -> dict[str, Any]:
        return {
            "facts": self.facts.copy(),
            "time": self.time.copy(),
            "memories": [each.memory.array.copy() for each in self._groups],
        }

    def set_state(self, state: dict[str, Any], bodies: BodyList) -> None:
        """Go back to a snapshot, after the engine has."""
        self._begin_look()
        self.facts = self.facts.copy()
        self.take_bodies(bodies)
        self.facts = state["facts"].copy()
        self.time = state["time"].copy()
        self._put_facts()
        for each, memory in zip(self._groups, state["memories"], strict=True):
            each.memory.array[:] = memory
