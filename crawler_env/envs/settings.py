"""The keyword arguments that every environment takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.worlds import WorldLike, added_to, contents_of, placed_clear
from crawler_env.checks import Floats
from crawler_env.envs import robots
from crawler_env.envs.scenarios import staging
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.envs.scenarios.task import ScenarioTask
from crawler_env.envs.slots import on_one_grid
from crawler_env.envs.tasks import Task, task_for
from crawler_env.errors import InputError, UnknownKeyword
from crawler_env.model.constants import parse_key
from crawler_env.model.model import GROUNDS, Model, loose_objects, on_ground
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.model.voxels import ALONG_X

Spread = float | tuple[float, float]
# For each version. On firm ground, friction is the one constant of the ground that matters.
USUALLY_RANDOMIZED = (
    (
        "masses.mass",
        "links.stiffness",
        "ground.stiffness",
        "ground.slip_damping",
        "ground.bounce_damping",
    ),
    ("masses.mass", "links.stiffness", "links.damping", "ground.friction"),
)
_KNOWN_EXACTLY = ("actions", "commands", "clock", "voxels", "task")
_LONGEST_MEMORY = 100  # Actions


def _range(key: str, given: object) -> tuple[float, float]:
    """The ends of a setting that is one number, or (low, high)."""
    low, high = np.ones(2) * checks.shaped(key, given, (), (2,), sign="non-negative")
    if low > high:
        raise InputError(f"{key} is {given}; give one number, or (low, high) with low <= high")
    return float(low), float(high)


def _lists_each_once(names: object) -> bool:
    if not isinstance(names, list | tuple) or not names:
        return False
    return len(set(map(str, names))) == len(names)


@dataclass(frozen=True)
class Settings:
    """An environment's keywords, with the defaults of Crawler3D-v1. See docs/environments.md."""

    model: ModelLike | None = "firm-tetrahedron"
    task: str | Task = "forward"
    max_strain: float = 0.35
    action_duration: float | None = None
    dt: float | None = None
    energy_cost: float = 0.0
    reset_noise: float = 0.02
    randomize: float | Mapping[str, Spread] | None = None
    contact: str = "smooth"
    ground: str = "firm"
    end_on_inversion: bool = True
    version: int = 1
    sensors: Sequence[str] | None = None
    imu_masses: Sequence[int] | None = None
    sensor_noise: Spread | Mapping[str, Spread] = 0.0
    sensor_bias: Spread | Mapping[str, Spread] = 0.0
    history: int = 1
    action_delay: int | tuple[int, int] = 0
    observation_delay: int | tuple[int, int] = 0
    jerk_cost: float = 0.0
    scenario: str | None = None
    body: Any = None
    connections: ArrayLike | None = None
    world: WorldLike | None = None
    start: ArrayLike | None = None
    ratios: tuple[float, float] | None = None
    in_water: bool = False
    scenario_sensors: bool = True
    observe_terrain_objects: bool = False

    def __post_init__(self) -> None:
        if checks.number("max_strain", self.max_strain, "positive") > 1:
            raise InputError(f"max_strain is {self.max_strain}; use at most 1, a rest length of 0")
        if self.action_duration is not None:
            checks.number("action_duration", self.action_duration, "positive")
        checks.number("energy_cost", self.energy_cost, "non-negative")
        checks.number("reset_noise", self.reset_noise, "non-negative")
        checks.choice("ground", self.ground, GROUNDS)
        checks.whole("version", self.version, 0, 1)
        checks.number("jerk_cost", self.jerk_cost, "non-negative")
        checks.whole("history", self.history, 1, _LONGEST_MEMORY)
        names = self.sensors
        if names is not None and not _lists_each_once(names):
            raise InputError(f"sensors is {names!r}; list each once, as in ['lengths', 'imu']")
        if self.scenario is not None:
            checks.choice("scenario", self.scenario, SCENARIOS)
        if self.ratios is not None:
            low, high = checks.shaped("ratios", self.ratios, (2,), sign="positive")
            if low >= high:
                raise InputError(f"ratios is {self.ratios}; give (low, high), such as (0.6, 1.6)")
        if self.connections is not None and self.body is None:
            raise InputError("`connections` joins the voxels of a `body`; give that too")
        for name in ("end_on_inversion", "in_water", "scenario_sensors", "observe_terrain_objects"):
            if not isinstance(flag := getattr(self, name), bool):
                raise InputError(f"{name} is {flag!r}; use True or False")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise UnknownKeyword(
                    f"the environment got an unexpected keyword argument {name!r}; "
                    + checks.suggestion(name, known)
                )
        return cls(**keywords)

    def resolved(self, *, for_stage: bool = False) -> Self:
        """The same environment, with its robot as a `Model`, and with no file to read.

        The model keeps the surroundings, so the result takes another `body` as this does. For a
        list of bodies, it is the full grid, which has an actuator in every slot.

        for_stage: make a planar scenario's robot with its skin on, which saves adding that later.
        """
        if (grids := self.grids()) is not None:
            full = replace(self, body=np.full(grids.shape[1:], ALONG_X), connections=None)
            return replace(
                full.resolved(),
                body=grids.astype(int).tolist(),
                connections=self._connections_on(grids),
            )
        in_file = robots.robot_in_file(self.world)
        start = in_file.get("start") if self.start is None else self.start
        return replace(
            self,
            model=self._robot(in_file, skinned=for_stage and self.starts_as_placed),
            body=None,
            connections=None,
            world=None if self.world is None else contents_of(self.world),
            start=None if start is None else checks.shaped("`start`", start, (2,), (3,)).tolist(),
        )

    def _robot(self, in_file: Mapping[str, Any], *, skinned: bool) -> Model:
        """The body on its ground and in its surroundings, but not yet in its `world`."""
        model = None if self.model is None else load_model(self.model)
        body = self.body
        connections = self.connections
        if body is None and model is None:
            body = in_file.get("body", SCENARIOS[self.scenario or "Walker-v0"].body)
            connections = in_file.get("connections")
        if model is not None and self.in_water:
            model = robots.in_water(model)
        if body is not None and skinned:
            return robots.skinned_robot_of(body, connections, model)
        if body is not None:
            model = robots.robot_of(body, connections, model, keep_skin=self.scenario is None)
        assert model is not None
        if self.ground == "firm":
            return robots.on_training_ground(model)
        return on_ground(model, self.ground)

    def grids(self) -> Floats | None:
        """The grids (bodies, ...) at one size, if `body` lists several.

        A grid has two axes in a planar environment and three in any other, and a list one more.
        """
        axes = robots.axes_of(self.body)
        if axes <= 2:
            return None
        grid_axes = 2 if self.is_planar() else 3
        if axes == grid_axes:
            return None
        if axes > grid_axes + 1:
            kind = "rows" if grid_axes == 2 else "layers of rows"
            raise InputError(
                f"`body` has {axes} axes, and this environment's robots are {kind} of voxels; give "
                "one of those, or a list of them"
            )
        found = [checks.numbers(f"body[{k}]", each) for k, each in enumerate(self.body)]
        for index, grid in enumerate(found):
            if grid.ndim != grid_axes or not grid.size:
                raise InputError(f"body[{index}] has shape {grid.shape}; give grids of one kind")
        return on_one_grid(found)

    def members(self) -> list[Self]:
        """The settings of each body in a list, on the grid that they share."""
        shared = self.resolved()
        assert shared.body is not None
        connections: Any = shared.connections or [None] * len(shared.body)
        return [
            replace(shared, body=grid, connections=own)
            for grid, own in zip(shared.body, connections, strict=True)
        ]

    def _connections_on(self, grids: Floats) -> list[Any] | None:
        """Each listed body's `connections`, with the voxels' numbers in the shared grid."""
        given: Any = self.connections
        if given is None:
            return None
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(grids):
            raise InputError(
                f"`body` lists {len(grids)} grids; give `connections` as a list with an entry, or "
                "None, for each"
            )
        return [
            None if own is None else robots.renumbered(own, body, grid, f"connections[{k}]")
            for k, (own, body, grid) in enumerate(zip(given, self.body, grids, strict=True))
        ]

    def is_planar(self) -> bool:
        if self.scenario is not None:
            return not SCENARIOS[self.scenario].in_space
        return self.model is None or load_model(self.model).planar

    def whole_model(self, *, check_room: bool = True) -> Model:
        """The robot in its world.

        check_room: whether to refuse a robot that starts inside its scenario's world. That takes
            longer than building it, and any part of a full grid has room where that has.
        """
        given: Any = self.resolved(for_stage=True)
        robot: Model = given.model
        world = None if given.world is None else robots.ready_world(given.world)
        if self.scenario is not None:
            model = staging.staged(self.scenario, robot, world, given.start)
            if check_room:
                staging.require_room(model, self.scenario, given.start)
            return model
        if given.start is not None:
            robot = robots.at_corner(robot, given.start)
        return robot if world is None else placed_clear(added_to(robot, world))

    def task_on(self, model: Model) -> Task:
        is_scenario = isinstance(self.task, str) and self.task in SCENARIOS
        return task_for(ScenarioTask(str(self.task)) if is_scenario else self.task, model)

    def observed_objects(self, model: Model) -> list[str]:
        """The names of the objects that an observation has. Soft ground is terrain."""
        return list(model.objects if self.observe_terrain_objects else loose_objects(model))

    @property
    def starts_as_placed(self) -> bool:
        """Whether an episode begins at once. If not, the body first comes to rest."""
        return self.scenario is not None and not SCENARIOS[self.scenario].in_space

    @property
    def action_bounds(self) -> tuple[float, float]:
        low, high = (-1.0, 1.0) if self.ratios is None else self.ratios
        return float(low), float(high)

    def time_unit(self, model: Model) -> float:
        """The scale of default times, observed velocities and fixed rewards."""
        return model.tempo if self.version else 1.0

    @property
    def has_sensors(self) -> bool:
        """Whether observations differ from the true and present ones."""
        flaws: tuple[Any, ...] = self.sensor_noise, self.sensor_bias, self.observation_delay
        return self.sensors is not None or self.history > 1 or any(x != 0 for x in flaws)

    def delays(self, key: str) -> tuple[int, int]:
        """The least and the greatest delay, in actions."""
        low, high = (int(x) if x % 1 == 0 else x for x in _range(key, getattr(self, key)))
        return checks.whole(key, low), checks.whole(key, high, 0, _LONGEST_MEMORY)

    def levels(self, key: str, sensors: list[str]) -> list[tuple[float, float]]:
        """For each sensor, the least and the greatest standard deviation."""
        given = getattr(self, key)
        if not isinstance(given, Mapping):
            level = _range(key, given)
            return [(0.0, 0.0) if name in _KNOWN_EXACTLY else level for name in sensors]
        for name in given:
            checks.choice(f"in {key}, the sensor", name, sensors)
        return [_range(f"{key}[{name!r}]", given.get(name, 0)) for name in sensors]

    def factor_ranges(self, model: Model) -> dict[str, tuple[float, float]]:
        """For each randomised constant, the least and the greatest factor on the model's value."""
        spreads = self.randomize or {}
        if not isinstance(spreads, Mapping):
            keys = USUALLY_RANDOMIZED[self.version]
            spreads = dict.fromkeys(keys, checks.number("randomize", spreads))
        ranges = {}
        for key, spread in spreads.items():
            parse_key(key, model)
            ends = (1 - spread, 1 + spread) if isinstance(spread, Real) else spread
            low, high = checks.shaped(f"randomize[{key!r}]", ends, (2,)).tolist()
            if not 0 < low <= high:
                raise InputError(
                    f"randomize[{key!r}] is {spread}; use a spread from 0 up to but not 1, or "
                    "factors (low, high) with 0 < low <= high"
                )
            ranges[key] = (low, high)
        return ranges
