"""How episodes begin."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.envs.robots import on_training_ground
from crawler_env.envs.settings import Settings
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
# Where each use finds its numbers in an episode's draw. Factors and then velocities follow.
_PLACE = slice(0, 2)
_GOAL = slice(2, 4)
_STREAM = 4
_FIXED_DRAWS = 5


class Start(NamedTuple):
    """The beginning of some episodes, with a row for each.

    headings: the angle of the body's forward direction.
    bearings: the angle of the way to the goal, or the heading if there is none.
    goals: on the world's axes, and in the task's unit of length.
    factors: on each randomised constant.
    """

    positions: Floats
    velocities: Floats
    headings: Floats
    bearings: Floats
    goals: Floats
    noise_streams: Floats
    factors: Floats


def harshest(model: Model, factor_ranges: Mapping[str, tuple[float, float]]) -> Model:
    """The stiffest and lightest random crawler."""
    values = {
        key: model.value(key) * (low if key.startswith("masses.") else high)
        for key, (low, high) in factor_ranges.items()
    }
    return model.with_values(values).replace(gait=None)


class Starts:
    """Draws the starts of one body.

    Every episode takes the same count of random numbers, so one seed means one start anywhere.
    """

    def __init__(self, model: Model, settings: Settings, threads: int | None) -> None:
        self._model = model
        self._body = body_masses(model)
        self._is_native = settings.contact == "native"
        self.factor_ranges = settings.factor_ranges(model)
        time_unit = settings.time_unit(model)
        self._jitter = settings.reset_noise * model.size / time_unit
        self._free_axes = np.array([1.0, not model.planar, 1.0])
        self._own_velocities = turned(velocities_of(model), -body_pose(model, model.positions)[0])

        settles = not settings.starts_as_placed and model.velocities is None
        self._cells = cells_of(model) if settles and settings.end_on_inversion else None
        self._resting = self._at_rest(settings.contact, time_unit) if settles else model.positions
        # Where each start has constants or a place of its own, it comes to rest once more.
        self._settler = None
        is_scattered = model.terrain is not None and not has_world(model)
        if settles and (self.factor_ranges or is_scattered):
            # A firm ground stands in for native contact, so that all starts share one way to rest.
            body = on_training_ground(model) if self._is_native and model.gravity else model
            self._settler = Settler(body, harshest(body, self.factor_ranges), model.tempo, threads)

    def _at_rest(self, contact: str, time_unit: float) -> Floats:
        """The resting positions. A body that would turn inside out keeps the model's shape."""
        model = self._model
        resting = resting_positions(model, contact, time_unit)
        if not self._inverted(resting):
            return resting
        if has_world(model):
            return model.positions
        return moved(model.positions, inverse(body_pose(model, model.positions)))

    def _inverted(self, positions: Floats) -> Bools:
        if self._cells is None:
            return np.zeros(positions.shape[:-2], bool)
        return np.asarray((volumes_of(self._model, self._cells, positions) < 0).any(axis=-1))

    def draw(
        self, task: Task, generators: Sequence[np.random.Generator], options: Mapping[str, Any]
    ) -> Start:
        """One start for each generator. The `options` of `reset` overrule those of the task."""
        count = len(generators)
        given = self._checked(task.reset_options(generators, self._model) | dict(options), count)
        factors_end = _FIXED_DRAWS + len(self.factor_ranges)
        draws = np.empty((count, factors_end + 3 * self._model.mass_count))
        for generator, row in zip(generators, draws, strict=True):
            generator.random(out=row)
        low, high = np.reshape(list(self.factor_ranges.values()), (-1, 2)).T
        factors = low + (high - low) * draws[:, _FIXED_DRAWS:factors_end]

        positions, poses = self._placed(given, draws[:, _PLACE])
        if self._settler is not None and "positions" not in given:
            positions = self._settled(self._settler, positions, factors, "pose" in given)
            poses[:, 1:] = positions[:, self._body, :2].mean(axis=1)
        velocities = given.get("velocities", self._jittered(draws[:, factors_end:]))
        goals = self._goals(task, given.get("goal"), draws[:, _GOAL], poses)
        return Start(
            positions=positions,
            velocities=turned(np.broadcast_to(velocities, positions.shape), poses[:, :1]),
            headings=poses[:, 0],
            bearings=self._bearings(task, goals, positions, poses[:, 0]),
            goals=goals,
            noise_streams=np.floor(draws[:, _STREAM] * _NOISE_STREAMS),
            factors=factors,
        )

    def _checked(self, options: Mapping[str, Any], count: int) -> dict[str, Floats]:
        of_masses = (self._model.mass_count, 3)
        shapes = {"pose": (3,), "goal": (2,), "velocities": of_masses, "positions": of_masses}
        given = {}
        for name, value in options.items():
            shape = shapes[checks.choice("the reset option", name, shapes)]
            given[name] = checks.shaped(name, value, shape, (count, *shape))
        return given

    def _placed(self, given: Mapping[str, Floats], uniform: Floats) -> tuple[Floats, Floats]:
        """Positions and poses. On uneven ground, the `uniform` numbers choose the place."""
        model = self._model
        shape = (len(uniform), model.mass_count, 3)
        if "positions" in given:
            positions = np.broadcast_to(given["positions"], shape).copy()
            require_clear(model, positions)
            return positions, body_pose(model, positions)
        if has_world(model) or model.velocities is not None:
            return self._in_world(given.get("pose"), len(uniform))
        poses = np.zeros((len(uniform), 3))
        if model.terrain is not None:
            middle, reach = _start_area(model, model.terrain)
            poses[:, 1:] = (middle + (2 * uniform - 1) * reach) * self._free_axes[:2]
        poses[:] = given.get("pose", poses)
        return moved(np.broadcast_to(self._resting, shape), poses), poses

    def _in_world(self, wanted: Floats | None, count: int) -> tuple[Floats, Floats]:
        """Positions and poses. A `wanted` pose moves the body alone, at its own height."""
        model = self._model
        positions = np.tile(self._resting, (count, 1, 1))
        poses = body_pose(model, positions)
        if wanted is not None:
            centred = moved(positions[:, self._body], inverse(poses))
            poses[:] = wanted
            positions[:, self._body] = moved(centred, poses)
            positions[:, model.fixed] = model.positions[model.fixed]
            require_clear(model, positions)
        return positions, poses

    def _settled(
        self, settler: Settler, positions: Floats, factors: Floats, is_placed: bool
    ) -> Floats:
        terrain = self._model.terrain
        if terrain is not None and not has_world(self._model):
            positions = laid_on_terrain(self._model, positions)
        # A body may slide into a hollow, but not from where the user put it, nor down a slope.
        grip = terrain is not None and (is_placed or bool(terrain.slope.any()))
        settled = settler(positions, dict(zip(self.factor_ranges, factors.T, strict=True)), grip)
        positions = np.where(self._inverted(settled)[:, None, None], positions, settled)
        if self._is_native and self._model.ground.floor:
            floor = ground_height(terrain, positions[..., 0], positions[..., 1])
            positions[..., 2] = np.maximum(positions[..., 2], floor)
        return positions

    def _jittered(self, uniform: Floats) -> Floats:
        """The model's velocities in the body's frame, with the reset noise on the body's masses."""
        model = self._model
        jitter = (2 * uniform - 1).reshape(len(uniform), model.mass_count, 3) * self._free_axes
        jitter *= outside_objects(model.objects, model.mass_count)[:, None]
        return np.asarray(self._own_velocities + self._jitter * jitter)

    def _goals(self, task: Task, given: Floats | None, uniform: Floats, poses: Floats) -> Floats:
        """The goals on the world's axes, from those in the body's frame."""
        count = len(poses)
        goals = task.goals(uniform, self._model) if given is None else given
        goals = checks.shaped("the task's goals", goals, (2,), (1, 2), (count, 2))
        goals = turned(task.checked_goals(np.broadcast_to(goals, (count, 2))), poses[:, 0])
        if task.goal_is_point:
            goals += poses[:, 1:] / contact_scale(self._model)
        return goals

    def _bearings(self, task: Task, goals: Floats, positions: Floats, headings: Floats) -> Floats:
        if task.goal_is_point:
            goals = goals - positions[:, self._body, :2].mean(axis=1) / contact_scale(self._model)
        return np.where(goals.any(axis=1), np.arctan2(goals[:, 1], goals[:, 0]), headings)


def _start_area(model: Model, terrain: Terrain) -> tuple[Floats, Floats]:
    """The area's middle and its reach. It keeps clear of a cliff where a height map repeats."""
    middle = np.zeros(2)
    reach = np.full(2, _TERRAIN_REACH * model.size)
    if terrain.heights is None:
        return middle, reach
    arms = model.positions[:, :2] - model.positions[:, :2].mean(axis=0)
    room = np.linalg.norm(arms, axis=1).max() + model.size + 2 * terrain.spacing
    for axis, rows in enumerate((terrain.heights, terrain.heights.T)):
        steepest = np.abs(np.diff(rows, axis=0)).max(initial=0)
        if np.abs(rows[-1] - rows[0]).max() > 2 * steepest:
            half = (len(rows) - 1) * terrain.spacing / 2
            reach[axis] = np.clip(half - room, 0, reach[axis])
            middle[axis] = min(room + reach[axis], half)
    return middle, reach
