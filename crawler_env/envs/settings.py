"""The keyword arguments that every environment takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.worlds import contents_of, in_world
from crawler_env.checks import Floats
from crawler_env.envs.scenarios import staging
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.envs.scenarios.task import ScenarioTask
from crawler_env.envs.slots import on_one_grid
from crawler_env.envs.tasks import Task, task_for
from crawler_env.errors import InputError, UnknownKeyword
from crawler_env.model.constants import parse_key
from crawler_env.model.model import GROUNDS, Model, on_ground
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
_KNOWN_EXACTLY = ("actions", "commands", "clock", "task")
_LONGEST_MEMORY = 100  # Actions
_MOST_FIRM_SINKAGE = 2e-3  # Of the body's size. Robots of voxels sink by half of that.


def _range(key: str, given: object) -> tuple[float, float]:
    low, high = np.ones(2) * checks.shaped(key, given, (), (2,), sign="non-negative")
    if low > high:
        raise InputError(f"{key} is {given}; give one number, or (low, high) with low <= high")
    return float(low), float(high)


def on_training_ground(model: Model) -> Model:
    """The model on a firm ground, which is its own if that is firm."""
    return model.on_firm_ground() if has_soft_ground(model) else model


def has_soft_ground(model: Model) -> bool:
    """Whether the model touches a ground that is unlike a rigid floor with Coulomb friction."""
    ground = model.ground
    if not (ground.floor or model.obstacles):
        return False
    weight = float(model.mass.mean()) * model.gravity
    is_stiff = weight <= ground.stiffness * _MOST_FIRM_SINKAGE * model.size
    return ground.pulls or ground.slip_law != "coulomb" or not is_stiff


@dataclass(frozen=True)
class Settings:
    """The defaults are those of Crawler3D-v1. See docs/environments.md for each."""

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
    world: ModelLike | None = None
    start: ArrayLike | None = None
    ratios: tuple[float, float] | None = None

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
        if names is not None and (
            not isinstance(names, list | tuple) or not 0 < len(names) == len(set(map(str, names)))
        ):
            raise InputError(f"sensors is {names!r}; list each once, as in ['lengths', 'imu']")
        if self.scenario is not None:
            checks.choice("scenario", self.scenario, SCENARIOS)
        if self.ratios is not None and not np.less(
            *checks.shaped("ratios", self.ratios, (2,), sign="positive")
        ):
            raise InputError(f"ratios is {self.ratios}; give (low, high), such as (0.6, 1.6)")
        if self.connections is not None and self.body is None:
            raise InputError("`connections` joins the voxels of a `body`; give that too")
        if not isinstance(self.end_on_inversion, bool):
            raise InputError(f"end_on_inversion is {self.end_on_inversion!r}; use True or False")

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

    def resolved(self) -> Self:
        """The same environment, with its robot as a `Model`, and with no file to read."""
        own = staging.robot_in_file(self.world)
        robot, body, connections = self.model, self.body, self.connections
        if body is None and robot is None:
            usual = SCENARIOS[self.scenario or "Walker-v0"].body
            body, connections = own.get("body", usual), own.get("connections")
        if (grids := self.grids()) is not None:
            full = np.full(grids.shape[1:], ALONG_X)  # It has an actuator in every slot.
            return replace(replace(self, body=full).resolved(), body=grids.astype(int).tolist())
        if body is not None:
            robot = staging.robot_of(body, connections)
        assert robot is not None
        robot = load_model(robot)
        robot = (
            on_training_ground(robot) if self.ground == "firm" else on_ground(robot, self.ground)
        )
        start = own.get("start") if self.start is None else self.start
        return replace(
            self,
            model=robot,
            body=None,
            connections=None,
            world=None if self.world is None else contents_of(self.world),
            start=None if start is None else checks.shaped("`start`", start, (2,), (3,)).tolist(),
        )

    def grids(self) -> Floats | None:
        """(bodies, ...), if `body` lists several. A list of planar ones is no solid robot."""
        if not isinstance(self.body, list | tuple | np.ndarray) or not len(self.body):
            return None
        depth, inner = 0, self.body
        while isinstance(inner, list | tuple | np.ndarray) and len(inner):
            depth, inner = depth + 1, inner[0]
        if depth < 3 or (depth == 3 and not self.is_planar()):
            return None
        found = [checks.numbers(f"body[{k}]", each) for k, each in enumerate(self.body)]
        for index in (k for k, each in enumerate(found) if each.ndim != depth - 1 or not each.size):
            raise InputError(
                f"body[{index}] has shape {found[index].shape}; give grids of one kind"
            )
        return on_one_grid(found)

    def is_planar(self) -> bool:
        if self.scenario is not None:
            return not SCENARIOS[self.scenario].in_space
        return self.model is None or load_model(self.model).planar

    def whole_model(self) -> Model:
        """The robot in its world."""
        given: Any = self.resolved()
        robot: Model = given.model
        if self.scenario is not None:
            return staging.staged(self.scenario, robot, given.world, given.start)
        if given.start is not None:
            corner = np.insert(given.start, 1, 0.0) if len(given.start) == 2 else given.start
            robot = robot.replace(positions=robot.positions - robot.positions.min(axis=0) + corner)
        return robot if given.world is None else in_world(robot, given.world)

    def task_on(self, model: Model) -> Task:
        is_scenario = isinstance(self.task, str) and self.task in SCENARIOS
        return task_for(ScenarioTask(str(self.task)) if is_scenario else self.task, model)

    @property
    def starts_as_placed(self) -> bool:
        """If not, the body first comes to rest."""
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
        """The least and the most, in actions."""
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
