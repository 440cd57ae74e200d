"""How episodes begin."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.envs.settings import Settings, on_training_ground
from crawler_env.envs.settling import Settler, laid_on_terrain, resting_positions
from crawler_env.envs.tasks import Task
from crawler_env.model.cells import cells_of, volumes_of
from crawler_env.model.model import Model, body_masses, contact_scale, has_world, velocities_of
from crawler_env.model.overlaps import require_clear
from crawler_env.model.pieces import outside_objects
from crawler_env.model.pose import body_pose, inverse, moved, turned
from crawler_env.model.surroundings import Terrain
from crawler_env.physics.terrain import ground_height

_TERRAIN_REACH = 5.0  # On uneven ground, starts scatter over this many body sizes each way.
_NOISE_STREAMS = 2**40
# Where each use finds its numbers in an episode's draw. Factors and velocities follow.
_PLACE, _GOAL, _STREAM, _FIXED_DRAWS = slice(0, 2), slice(2, 4), 4, 5


class Start(NamedTuple):
    positions: Floats
    velocities: Floats
    headings: Floats
    goals: Floats
    noise_streams: Floats
    factors: Floats


class Starts:
    """Draws the same count of numbers for every episode, so one seed means one start anywhere."""

    def __init__(self, model: Model, task: Task, settings: Settings, threads: int | None) -> None:
        self._model, self._task, self._native = model, task, settings.contact == "native"
        tempo = settings.time_unit(model)
        self._jitter = settings.reset_noise * model.size / tempo
        self.factor_ranges = settings.factor_ranges(model)
        self._resting = model.positions
        settles = not settings.starts_as_placed and model.velocities is None
        self._cells = cells_of(model) if settles and settings.end_on_inversion else None
        if settles and not self._inverted(
            resting := resting_positions(model, settings.contact, tempo)
        ):
            self._resting = resting
        elif settles and not has_world(model):
            self._resting = moved(model.positions, inverse(body_pose(model, model.positions)))
        self._free = np.array([1.0, not model.planar, 1.0])
        self._settler = None
        self._body = body_masses(model)
        self._own_velocities = turned(velocities_of(model), -body_pose(model, model.positions)[0])
        if settles and (self.factor_ranges or (model.terrain is not None and not has_world(model))):
            # A firm ground stands in for native contact, so that all starts share one way to rest.
            body = on_training_ground(model) if self._native and model.gravity else model
            self._settler = Settler(body, self.harshest(body), model.tempo, threads)
            self._settling_body = body

    def _inverted(self, positions: Floats) -> Bools:
        if self._cells is None:
            return np.zeros(positions.shape[:-2], bool)
        return np.asarray((volumes_of(self._model, self._cells, positions) < 0).any(axis=-1))

    def harshest(self, model: Model) -> Model:
        """The stiffest and lightest random crawler."""
        return model.with_values(
            {
                key: model.value(key) * (low if key.startswith("masses.") else high)
                for key, (low, high) in self.factor_ranges.items()
            }
        ).replace(gait=None)

    def constants(self, factors: Floats, model: Model | None = None) -> dict[str, Floats]:
        """The randomised constants of crawlers with these `factors` (count, keys)."""
        return {
            key: np.multiply.outer(factor, (model or self._model).value(key))
            for key, factor in zip(self.factor_ranges, factors.T, strict=True)
        }

    def draw(self, generators: Sequence[np.random.Generator], options: Mapping[str, Any]) -> Start:
        model, count, masses = self._model, len(generators), self._model.mass_count
        shapes = {"pose": (3,), "goal": (2,), "velocities": (masses, 3), "positions": (masses, 3)}
        given = {}
        for name, value in (self._task.reset_options(generators, model) | dict(options)).items():
            shape = shapes[checks.choice("the reset option", name, shapes)]
            given[name] = checks.shaped(name, value, shape, (count, *shape))
        factors_end = _FIXED_DRAWS + len(self.factor_ranges)
        draws = np.empty((count, factors_end + 3 * masses))
        for generator, row in zip(generators, draws, strict=True):
            generator.random(out=row)
        low, high = np.reshape(list(self.factor_ranges.values()), (-1, 2)).T
        factors = low + (high - low) * draws[:, _FIXED_DRAWS:factors_end]

        if "positions" in given:
            positions = np.broadcast_to(given["positions"], (count, masses, 3)).copy()
            require_clear(model, positions)
            poses = body_pose(model, positions)
        elif has_world(model) or model.velocities is not None:
            positions, poses = self._in_world(given.get("pose"), count)
        else:
            poses = np.zeros((count, 3))
            if model.terrain is not None:
                middle, reach = _start_area(model, model.terrain)
                poses[:, 1:] = (middle + (2 * draws[:, _PLACE] - 1) * reach) * self._free[:2]
            poses[:] = given.get("pose", poses)
            positions = moved(np.broadcast_to(self._resting, (count, masses, 3)), poses)
        if self._settler is not None and "positions" not in given:
            positions = self._settled(self._settler, positions, factors, "pose" in given)
            poses[:, 1:] = positions[:, self._body, :2].mean(axis=1)

        jitter = (2 * draws[:, factors_end:] - 1).reshape(count, masses, 3) * self._free
        jitter *= outside_objects(model.objects, masses)[:, None]
        velocities = given.get("velocities", self._own_velocities + self._jitter * jitter)
        goals = given["goal"] if "goal" in given else self._task.goals(draws[:, _GOAL], model)
        goals = checks.shaped("the task's goals", goals, (2,), (1, 2), (count, 2))
        goals = turned(self._task.checked_goals(np.broadcast_to(goals, (count, 2))), poses[:, 0])
        if self._task.goal_is_point:
            goals += poses[:, 1:] / contact_scale(model)
        return Start(
            positions,
            turned(np.broadcast_to(velocities, positions.shape), poses[:, :1]),
            poses[:, 0],
            goals,
            np.floor(draws[:, _STREAM] * _NOISE_STREAMS),
            factors,
        )

    def _in_world(self, wanted: Floats | None, count: int) -> tuple[Floats, Floats]:
        """Positions and poses. A `wanted` pose moves the body alone, at its own height."""
        model, positions = self._model, np.tile(self._resting, (count, 1, 1))
        poses = body_pose(model, positions)
        if wanted is not None:
            centred = moved(positions[:, self._body], inverse(poses))
            poses[:] = wanted
            positions[:, self._body] = moved(centred, poses)
            positions[:, model.fixed] = model.positions[model.fixed]
            require_clear(model, positions)
        return positions, poses

    def _settled(
        self, settler: Settler, positions: Floats, factors: Floats, placed: bool
    ) -> Floats:
        terrain = self._model.terrain
        if terrain is not None and not has_world(self._model):
            positions = laid_on_terrain(self._model, positions)
        # A body may slide into a hollow, but not from where the user put it, nor down a slope.
        grip = terrain is not None and (placed or bool(terrain.slope.any()))
        settled = settler(positions, self.constants(factors, self._settling_body), grip)
        positions = np.where(self._inverted(settled)[:, None, None], positions, settled)
        if self._native and self._model.ground.floor:
            floor = ground_height(terrain, positions[..., 0], positions[..., 1])
            positions[..., 2] = np.maximum(positions[..., 2], floor)
        return positions


def _start_area(model: Model, terrain: Terrain) -> tuple[Floats, Floats]:
    """Its middle and its reach. It keeps clear of a cliff where a height map begins again."""
    middle, reach = np.zeros(2), np.full(2, _TERRAIN_REACH * model.size)
    if (heights := terrain.heights) is None:
        return middle, reach
    arms = model.positions[:, :2] - model.positions[:, :2].mean(axis=0)
    room = np.linalg.norm(arms, axis=1).max() + model.size + 2 * terrain.spacing
    for axis, rows in enumerate((heights, heights.T)):
        if np.abs(rows[-1] - rows[0]).max() > 2 * np.abs(np.diff(rows, axis=0)).max(initial=0):
            half = (len(rows) - 1) * terrain.spacing / 2
            reach[axis] = np.clip(half - room, 0, reach[axis])
            middle[axis] = min(room + reach[axis], half)
    return middle, reach
