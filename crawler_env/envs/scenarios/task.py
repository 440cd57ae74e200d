"""The one task that plays every row of the table."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.envs.scenarios.measures import Measures
from crawler_env.envs.scenarios.staging import PEGS, breadth_of
from crawler_env.envs.scenarios.table import SCENARIOS, Scenario
from crawler_env.envs.tasks import Task
from crawler_env.envs.transitions import State, Transition
from crawler_env.errors import InputError
from crawler_env.model.cells import solid_cells
from crawler_env.model.model import Model, body_masses, contact_scale, loose_objects
from crawler_env.model.shapes import Shape, shapes_of

_PATROL_RANGE = 20.0, 49.0
_LOST = 10.0  # How far below all terrain a robot or its box has fallen off the world


class ScenarioTask(Task):
    """The task of the scenario with this `name`, such as "Pusher-v0". Subclass it to add to it."""

    failure_penalty = 3.0
    reads_before: Sequence[str] = ("positions", "objects")

    def __init__(self, name: str) -> None:
        self.name = checks.choice("the scenario", str(name).removeprefix("Voxel/"), SCENARIOS)
        if not self._row.box:
            self.reads_before = ("positions",)

    @property
    def _row(self) -> Scenario:
        return SCENARIOS[self.name]

    @property
    def entry_count(self) -> int:
        """How many entries the scenario's own `observations` have."""
        return len(self._row.shown)

    def stored_name(self) -> str:
        return self.name if type(self) is ScenarioTask else super().stored_name()

    def check(self, model: Model) -> None:
        unit = scenario_unit(self.name, model)
        box = _box_in(model, self.name) if self._row.box else None
        self._measures = Measures(contact_scale(model) / unit, box)
        self._lost_below = _lowest_terrain(model) / unit - _LOST
        self._drawn: list[Floats] = []  # Waypoints for the episodes that are about to begin
        self._waypoints = np.zeros((0, self._row.patrol))

    def reset_options(
        self, generators: Sequence[np.random.Generator], model: Model
    ) -> dict[str, Any]:
        row = self._row
        self._drawn += [each.uniform(*_PATROL_RANGE, row.patrol) for each in generators]
        if row.scattered and set(PEGS) < set(model.objects):
            return {"positions": [_scattered(model, each) for each in generators]}
        return {}

    def on_reset(self, state: State, fresh: Bools) -> None:
        if len(self._waypoints) != len(fresh):
            self._waypoints = np.zeros((len(fresh), self._row.patrol))
        if self._drawn:
            self._waypoints[fresh] = self._drawn[-fresh.sum() :]
            self._drawn = []
        self._measures.on_reset(state, fresh, self._waypoints.copy())

    def observations(self, state: State) -> Floats:
        entries = [measure(self._measures, state) for measure in self._row.shown]
        return np.column_stack(entries) if entries else super().observations(state)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        row = self._row
        terms = {name: reward(self._measures, step) for name, reward in row.rewards.items()}
        if row.goal:
            terms["arrival"] = np.where(self.succeeded(step), row.bonus, 0.0)
        self._measures.remember(step.after)
        return terms

    def succeeded(self, step: Transition) -> Bools:
        goal = self._row.goal
        return goal(self._measures, step.after) if goal else super().succeeded(step)

    def has_failed(self, step: Transition) -> Bools:
        of = self._measures
        failed = np.minimum(of.z(step.after), of.box_z(step.after)) < self._lost_below
        for failure in self._row.failures:
            failed = failed | failure(of, step.after)
        return failed


def scenario_unit(name: str, model: Model) -> float:
    """The unit of length of the scenario's world, in the model's."""
    return breadth_of(model) if SCENARIOS[name].in_space else 1.0


def soft_terrain(model: Model, named: Collection[str] = ()) -> list[Shape]:
    """The upright box around each cell of the pinned and the `named` objects, as at the start.

    The boxes of those that are named include the skin, so they leave no slit where they touch.
    """
    shapes = []
    for name, masses in model.objects.items():
        if name not in named and not 0 < model.fixed[masses].sum() < len(masses):
            continue
        skin = model.solid.skin if model.solid and name in named else 0.0
        cells = solid_cells(model)
        corners = model.positions[cells[np.isin(cells[:, 0], masses)]]
        bounds = np.stack([corners.min(axis=1) - skin, corners.max(axis=1) + skin], axis=1)
        for low, high in np.unique(bounds, axis=0):
            shapes.append(Shape(-1, (low + high) / 2, np.eye(3), (high - low) / 2, 0.0))
    return shapes


def _lowest_terrain(model: Model) -> float:
    """The height of the terrain's lowest point, or 0 if that is lower. A floor has no end."""
    if model.ground.floor:
        return -np.inf
    shapes = [*shapes_of(model.obstacles, model.planar), *soft_terrain(model)]
    bottoms = [each.center[2] - np.abs(each.axes[2]) @ each.half - each.radius for each in shapes]
    return float(min([0.0, *bottoms]))


def _box_in(model: Model, name: str) -> str:
    """The object with the scenario's name for it, or else the only free one."""
    wanted = SCENARIOS[name].box
    free = [each for each, masses in loose_objects(model).items() if not model.fixed[masses].any()]
    if wanted in free:
        return str(wanted)
    if len(free) == 1:
        return free[0]
    raise InputError(
        f"{name} is about one free object, and the world has {len(free)}; name one {wanted!r}"
    )


def _scattered(model: Model, random: np.random.Generator) -> Floats:
    """Positions with the box and the pegs at random places above the robot.

    The upper peg lies under one end of the box, which so tumbles, and cannot come to rest.
    """
    positions = model.positions.copy()
    x = positions[body_masses(model), 0].mean() + random.uniform(-5, 5)
    upper_side, lower_side = random.choice((-1, 1), 2)
    places = {
        "package": (x, random.uniform(42, 47)),
        PEGS[0]: (x + upper_side * random.uniform(1.6, 1.9), random.uniform(30, 36)),
        PEGS[1]: (x + lower_side * random.uniform(2, 5), random.uniform(15, 25)),
    }
    for name, (x, z) in places.items():
        positions[model.objects[name]] += (x, 0, z) - positions[model.objects[name]].mean(axis=0)
    return positions
