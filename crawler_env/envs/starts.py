"""How episodes begin."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Task
from crawler_env.model.model import Model
from crawler_env.model.pose import heading_mass, moved, pose_of, turned
from crawler_env.physics.stability import steps_in
from crawler_env.physics.terrain import ground_height
from crawler_env.runs.run import Run, make_engine

_SETTLING_TIME = 30.0
_TERRAIN_REACH = 5.0  # On uneven ground, starts scatter over this many body sizes each way.
_NOISE_STREAMS = 2**40
# Where each use finds its numbers in an episode's draw. Factors and velocities follow.
_PLACE, _GOAL, _STREAM, _FIXED_DRAWS = slice(0, 2), slice(2, 4), 4, 5


class Start(NamedTuple):
    positions: Floats
    velocities: Floats
    goals: Floats
    noise_streams: Floats
    factors: Floats


@lru_cache(maxsize=16)
def _resting_positions(model: Model, contact: str) -> Floats:
    """The body at rest on flat ground, centred on the origin and facing +x."""
    flat = model.replace(terrain=None, noise=None, gait=None)
    with make_engine("batch" if contact == "smooth" else "pybullet", flat, None, contact) as engine:
        run = Run(engine)
        run.hold(None, steps_in(_SETTLING_TIME, engine.dt))
        positions = run.positions
    pose = pose_of(positions, heading_mass(model))
    return turned(positions - np.append(pose[1:], 0.0), -pose[0])


class Starts:
    """Draws the same count of numbers for every episode, so one seed means one start anywhere."""

    def __init__(self, model: Model, task: Task, settings: Settings) -> None:
        self._model, self._task, self._noise = model, task, settings.reset_noise
        self.factor_ranges = settings.factor_ranges(model)
        self._resting = _resting_positions(model, settings.contact)
        self._free = np.array([1.0, not model.planar, 1.0])

    def draw(self, generators: Sequence[np.random.Generator], options: Mapping[str, Any]) -> Start:
        model, count, masses = self._model, len(generators), self._model.mass_count
        shapes = {"pose": (3,), "goal": (2,), "velocities": (masses, 3)}
        given = {}
        for name, value in options.items():
            shape = shapes[checks.choice("the reset option", name, shapes)]
            given[name] = checks.shaped(name, value, shape, (count, *shape))
        factors_end = _FIXED_DRAWS + len(self.factor_ranges)
        draws = np.empty((count, factors_end + 3 * masses))
        for generator, row in zip(generators, draws, strict=True):
            generator.random(out=row)

        poses = np.zeros((count, 3))
        if model.terrain is not None:
            poses[:, 1:] = (2 * draws[:, _PLACE] - 1) * _TERRAIN_REACH * model.size * self._free[:2]
        poses[:] = given.get("pose", poses)
        positions = moved(np.broadcast_to(self._resting, (count, masses, 3)), poses)
        positions[..., 2] += ground_height(model.terrain, positions[..., 0], positions[..., 1])

        jitter = (2 * draws[:, factors_end:] - 1).reshape(count, masses, 3) * self._free
        velocities = given.get("velocities", self._noise * model.size * jitter)
        goals = given.get("goal", self._task.goals(draws[:, _GOAL], model))
        goals = turned(np.broadcast_to(goals, (count, 2)), poses[:, 0])
        if self._task.goal_is_point:
            goals += poses[:, 1:] / model.size

        low, high = np.reshape(list(self.factor_ranges.values()), (-1, 2)).T
        return Start(
            positions,
            turned(np.broadcast_to(velocities, positions.shape), poses[:, :1]),
            goals,
            np.floor(draws[:, _STREAM] * _NOISE_STREAMS),
            low + (high - low) * draws[:, _FIXED_DRAWS:factors_end],
        )
