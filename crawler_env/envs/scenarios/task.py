"""The one task that plays every row of the table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.scenarios.scans import scan, terrain_boxes
from crawler_env.envs.scenarios.staging import PEGS, breadth_of
from crawler_env.envs.scenarios.table import SCENARIOS, Scenario
from crawler_env.envs.scenarios.views import Cast, Past, View
from crawler_env.envs.tasks import State, Task, Transition
from crawler_env.errors import InputError
from crawler_env.model.model import Model, body_masses, contact_scale

_PATROL_RANGE = 20.0, 49.0
_LOST = 10.0  # Below all terrain


class ScenarioTask(Task):
    """It adds to each observation: the cosine and sine of the robot's tilt, its place along x and
    z in hundreds, what its row has `shown`, and a scan of the terrain."""

    failure_penalty = 3.0

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def _row(self) -> Scenario:
        return SCENARIOS[self.name]

    def check(self, model: Model) -> None:
        row, own = self._row, np.arange(model.mass_count)[body_masses(model)]
        if own[-1] != len(own) - 1:
            raise InputError(f"{self.name} needs the robot's masses first; renumber them")
        unit = breadth_of(model) if row.in_space else 1.0
        self._scale = contact_scale(model) / unit
        self._box = _box_in(model, self.name) if row.box else None
        box = len(own) + np.arange(len(model.objects[self._box])) if self._box else own
        self._cast = Cast(len(own), box)
        self._boxes = terrain_boxes(model, unit)
        self._lost = self._boxes[:, 0, 2].min(initial=0) - _LOST
        self._routes: list[Floats] = []  # Drawn for those that are about to begin

    def reset_options(
        self, generators: Sequence[np.random.Generator], model: Model
    ) -> dict[str, Any]:
        row = self._row
        self._routes += [each.uniform(*_PATROL_RANGE, row.patrol) for each in generators]
        if row.scattered and set(PEGS) < set(model.objects):
            return {"positions": [_scattered(model, each) for each in generators]}
        return {}

    def on_reset(self, state: State, fresh: Bools) -> None:
        positions = self._all_positions(state)
        routes = np.zeros((len(fresh), self._row.patrol))
        if self._routes:
            routes[fresh], self._routes = self._routes[-fresh.sum() :], []
        past = Past.at_start(self._cast, positions, routes)
        for new, old in zip(past, () if fresh.all() else self._before.past, strict=False):
            new[~fresh] = old[~fresh]
        self._before: View = View(self._cast, positions, past)

    def _all_positions(self, state: State) -> Floats:
        """The robot's masses, and then the box's."""
        box = [state._read("objects")[self._box]] if self._box else []  # noqa: SLF001
        return np.concatenate([state.positions, *box], axis=1) * self._scale

    def observations(self, state: State) -> Floats:
        """It is called once after each action, before the reward and the endings."""
        view = self._now = View(self._cast, self._all_positions(state), self._before.past)
        own = [np.cos(view.angle), np.sin(view.angle), view.x / 100, view.z / 100]
        own += [measure(view) for measure in self._row.shown]
        return np.column_stack([*own, scan(self._boxes, view.x, view.y, view.z)])

    def rewards(self, step: Transition) -> dict[str, Floats]:
        row, before, self._before = self._row, self._before, self._now
        terms = {name: reward(before, self._now) for name, reward in row.rewards.items()}
        if row.goal:
            terms["arrival"] = np.where(self.succeeded(step), row.bonus, 0.0)
        return terms

    def succeeded(self, step: Transition) -> Bools:
        return self._row.goal(self._now) if self._row.goal else super().succeeded(step)

    def has_failed(self, step: Transition) -> Bools:
        view = self._now
        is_lost = np.minimum(view.z, view.box_z) < self._lost
        failures = [is_lost, *(each(view) for each in self._row.failures)]
        return np.asarray(np.any(failures, axis=0))


def _box_in(model: Model, name: str) -> str:
    """The object with the scenario's name for it, or else the only free one."""
    wanted = SCENARIOS[name].box
    free = [each for each, masses in model.objects.items() if not model.fixed[masses].any()]
    if wanted in free or len(free) == 1:
        return str(wanted) if wanted in free else free[0]
    raise InputError(
        f"{name} is about one free object, and the world has {len(free)}; name one {wanted!r}"
    )


def _scattered(model: Model, random: np.random.Generator) -> Floats:
    """The upper peg lies under one end of the box, which so tumbles, and cannot come to rest."""
    positions, middle = model.positions.copy(), model.positions[body_masses(model), 0].mean()
    x, (upper, lower) = middle + random.uniform(-5, 5), random.choice((-1, 1), 2)
    places = {
        "package": (x, random.uniform(42, 47)),
        PEGS[0]: (x + upper * random.uniform(1.6, 1.9), random.uniform(30, 36)),
        PEGS[1]: (x + lower * random.uniform(2, 5), random.uniform(15, 25)),
    }
    for name, (x, z) in places.items():
        positions[model.objects[name]] += (x, 0, z) - positions[model.objects[name]].mean(axis=0)
    return positions
