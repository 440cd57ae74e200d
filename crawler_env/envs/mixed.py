"""Episodes for many different robots of voxels, each voxel in a slot of its own."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.threads import choose_threads
from crawler_env.engines.mixed_core import MixedCore
from crawler_env.envs import slots
from crawler_env.envs.actions import checked_actions
from crawler_env.envs.observer import RUNAWAY_SPEED, slices_of
from crawler_env.envs.outcomes import Observations, Outcome, TaskRunner, Terminations
from crawler_env.envs.scenarios.staging import restaged
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.envs.senses import BOUND
from crawler_env.envs.settings import Settings
from crawler_env.envs.starts import Starts
from crawler_env.envs.tasks import State, Transition
from crawler_env.errors import InputError
from crawler_env.model.model import Model, body_masses, contact_scale
from crawler_env.model.voxels import ALONG_X, RIGID
from crawler_env.physics.stability import choose_dt, voxel_dt

_NOT_FOR_MIXED = (
    "energy_cost",
    "randomize",
    "contact",
    "action_delay",
    "connections",
    "jerk_cost",
    "sensors",
    "sensor_noise",
    "sensor_bias",
    "history",
    "observation_delay",
)
_SAVED = (
    "engine",
    "task",
    "_runner",
    "started",
    "_slots",
    "_bodies",
    "_goals",
    "_time",
    "_voxels_seen",
)


class SlotEngine(MixedCore):
    """What `env.engine` is here. Arrays are (count, slots, 3). An empty slot has the mean."""

    @property
    def positions(self) -> Floats:
        return np.array(self.states[0])

    @property
    def velocities(self) -> Floats:
        return np.array(self.states[1])

    def close(self) -> None:
        pass


class MixedArena:
    """It has what the environments use of an `Arena`. `playing` lets finished crawlers rest."""

    def __init__(
        self, settings: Settings, count: int, threads: int | None, dtype: DTypeLike
    ) -> None:
        grids = settings.grids()
        assert grids is not None
        for name in (
            x for x in _NOT_FOR_MIXED if repr(vars(settings)[x]) != repr(vars(Settings())[x])
        ):
            raise InputError(f"`{name}` needs one body, and `body` lists several; leave it out")
        if count % len(grids):
            raise InputError(
                f"there are {count} environments for {len(grids)} bodies; use a multiple of that"
            )
        self.settings, self.count, self._shape = settings, count, grids.shape[1:]
        self._alone = replace(settings, body=grids[0]).resolved()
        self._whole = replace(self._alone, body=np.full(self._shape, ALONG_X)).whole_model()
        self._slots = slots.Slots(self._whole, len(grids))
        self.model = model = self._slots.model
        self.task = settings.task_on(model)
        self._runner = TaskRunner(self.task, settings, model)
        if self.task.pays_for_rotation:
            raise InputError("a task that pays for rotation needs one body; give a single grid")
        self._time_unit, self._size = settings.time_unit(model), contact_scale(model)
        self._runaway = RUNAWAY_SPEED * model.size / model.tempo
        self.action_duration = settings.action_duration or 0.1 * self._time_unit
        stiffest = self._model_of(np.full(self._shape, RIGID))  # No part of it has a faster mode.
        dt = choose_dt(stiffest, settings.dt or voxel_dt(stiffest), dividing=self.action_duration)
        self.steps_per_action = round(self.action_duration / dt)
        given = model.mass_count, dt, checks.precision(dtype), choose_threads(threads)
        self.engine = SlotEngine(len(grids), count // len(grids), *given)
        self.action_size, self.action_bounds = self._slots.voxels, settings.action_bounds
        self._bodies: dict[int, tuple[Model, Ints, Starts]] = {}
        self._put(dict(enumerate(grids)))
        self._rest = np.zeros((count, self._slots.tables.nominal.shape[1]))
        self._goals, self._time = np.zeros((count, 2)), np.zeros(count)
        self._fresh, self.started = np.zeros(count, bool), False
        self.playing: Bools | None = None
        self._axes, self.observation_size = [0, 2] if model.planar else [0, 1, 2], 0
        with np.errstate(all="ignore"):  # The task meets a state that no episode has yet.
            self._look(0)
            self._runner.on_reset(self._state, np.ones(count, bool))
            self.observation_size = self._observed().shape[1]
        sizes = {name: each.shape[1] for name, each in self._parts().items()}
        self.observation_parts = slices_of(
            sizes | {"task": self.observation_size - sum(sizes.values())}
        )

    def _model_of(self, grid: Floats) -> Model:
        if self.settings.starts_as_placed:
            has_cargo = self._alone.world is None and SCENARIOS[str(self._alone.scenario)].cargo
            return restaged(self._whole, grid, has_cargo)
        return replace(self._alone, body=grid).whole_model()

    def _put(self, grids: Mapping[int, Floats]) -> None:
        """If any is refused, none is put."""
        built = {}
        for body, grid in grids.items():
            try:
                model = self._model_of(grid)
                columns = self._slots.columns_of(model)
                built[body] = model, columns, Starts(model, self.task, self._alone, threads=1)
            except InputError as error:
                raise InputError(f"in body[{body}], {error}") from None
        for body, (model, columns, _) in built.items():
            self._slots.fill(body, model, columns)
        self.engine.put({body: each[:2] for body, each in built.items()})
        self._bodies |= built
        self._voxels_seen = self._each(self._slots.kinds_seen().astype(np.float32))

    def _each(self, rows: Any) -> Any:
        return rows.repeat(self.engine.copies, axis=0)

    @property
    def masks(self) -> dict[str, Bools]:
        """Which entries of each crawler's action and observation are not padding."""
        present = self._each(self._slots.tables.owners[:, : self._slots.corners] >= 0)
        seen = np.ones((self.count, self.observation_size), bool)
        for name in ("positions", "velocities"):
            seen[:, self.observation_parts[name]] = present.repeat(len(self._axes), axis=1)
        return {"action_mask": self._each(self._slots.is_driven), "observation_mask": seen}

    def restart(
        self,
        generators: Sequence[np.random.Generator],
        mask: Bools | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        options, copies = dict(options or {}), self.engine.copies
        rows = np.arange(self.count) if mask is None else np.flatnonzero(mask)
        bodies, firsts = np.unique(rows // copies, return_index=True)
        if (grids := options.pop("body", None)) is not None:
            self._swap(grids, bodies, len(rows))
        for name in options:
            checks.choice("with several bodies, the reset option", name, ["body"])
        for body, own in zip(
            bodies.tolist(), np.split(np.arange(len(rows)), firsts[1:]), strict=True
        ):
            start = self._bodies[body][2].draw([generators[k] for k in own], {})
            self.engine.start(rows[own], start.positions, start.velocities, start.noise_streams)
            self._goals[rows[own]] = start.goals
        self._time = self._time.copy()
        self._time[rows], self._fresh[rows], self.started = 0.0, True, True

    def _swap(self, given: Any, bodies: Ints, crawlers: int) -> None:
        grids = replace(self.settings, body=given).grids()
        if grids is None or len(grids) not in (len(bodies), len(self._bodies)):
            raise InputError(f"the option body needs a list of {len(bodies)} grids; give one each")
        if crawlers != len(bodies) * self.engine.copies:
            raise InputError("the copies of a body share it; reset them all to swap it")
        if np.greater(grids.shape[1:], self._shape).any():
            raise InputError(f"a new body has shape {grids.shape[1:]}; keep within {self._shape}")
        grids = slots.on_one_grid([np.zeros(self._shape), *grids])[1:]
        chosen = grids if len(grids) == len(bodies) else grids[bodies]
        self._put(dict(zip(bodies.tolist(), chosen, strict=True)))

    def _look(self, steps: int, moved: Bools | None = None) -> None:
        """After so many steps. A crawler that has blown up lies still at the origin."""
        engine = self.engine
        engine.advance(self._rest, steps, active=moved)
        states, self._time = engine.states, self._time + steps * engine.dt
        fastest = np.maximum(states[1].max(axis=(1, 2)), -states[1].min(axis=(1, 2)))
        self._diverged = ~(fastest < self._runaway)
        states[:, self._diverged] = 0.0
        self._centres = np.zeros((2, self.count, 1 + len(self.model.objects), 3))
        slots.fill_centres(self._slots.tables, states, self._centres)

    @property
    def _state(self) -> State:
        size = self._size
        centre, frame = self._centres[0, :, 0, :2] / size, np.tile((1.0, 0.0), (self.count, 1))
        known = {"centre": centre, "frame": frame, "facing": frame, "goal": self._goals}
        return State(self._read, time=self._time, length_unit=size, **known)

    def _read(self, name: str) -> Any:
        own = body_masses(self.model)
        if name == "mass_mask":
            return self._each(self._slots.tables.owners[:, own] >= 0)
        if name not in ("positions", "velocities", "objects", "object_velocities"):
            raise InputError(f"a task's {name} need one body; give a single grid")
        values = self.engine.states[int(name.endswith("velocities"))] / self._size
        if name in ("positions", "velocities"):
            return values[:, own]
        return {key: values[:, masses] for key, masses in self.model.objects.items()}

    def _parts(self) -> dict[str, Any]:
        per_size = 1 / self._each(self._slots.tables.sizes)[:, None, None]
        centres, corners = self._centres[..., self._axes], self._slots.corners
        seen = np.empty((2, self.count, corners, len(self._axes)), np.float32)
        owners, states = self._slots.tables.owners, self.engine.states
        slots.fill_corners(owners, states, self._centres, per_size[:, 0, 0], self._time_unit, seen)
        objects = (centres[0, :, 1:] - centres[0, :, :1], centres[1, :, 1:] * self._time_unit)
        parts = {"positions": seen[0], "velocities": seen[1], "voxels": self._voxels_seen}
        if not self.settings.starts_as_placed:
            goals = self._goals
            if self.task.goal_is_point:
                goals = (goals * self._size - self._centres[0, :, 0, :2]) * per_size[:, 0]
            parts["goal"] = goals[:, : len(self._axes) - 1]
        parts["objects"] = np.concatenate(objects, axis=2) * per_size
        return {name: each.reshape(self.count, -1) for name, each in parts.items()}

    def _observed(self) -> Observations:
        sensed = np.hstack([*self._parts().values()], dtype=np.float32)
        np.clip(sensed, -BOUND, BOUND, out=sensed)
        return self._runner.observations(self._state, sensed)

    def observe(self) -> Observations:
        fresh, self._fresh = self._fresh, np.zeros(self.count, bool)
        self._look(0, fresh if fresh.any() else None)
        if fresh.any():
            self._runner.on_reset(self._state, fresh)
        return self._observed()

    def checked(self, actions: object, shape: tuple[int, ...]) -> Floats:
        return checked_actions(actions, shape, self.settings, self.started)

    def act(self, actions: Floats) -> Outcome:
        before, tables = self._state, self._slots.tables
        for name in ("positions", "velocities", "objects", "object_velocities"):
            getattr(before, name)
        slots.fill_rest_lengths(tables, actions * self.settings.max_strain, self._rest)
        self._look(self.steps_per_action, self.playing)
        never, inverted = np.zeros((2, self.count), bool)
        if self.settings.end_on_inversion:
            slots.fill_inverted(tables, self.engine.states[0], inverted)
        after = self._state
        known = {"action": actions, "observation": self._observed(), "turn": np.zeros(self.count)}
        step = Transition(before, after, self.action_duration, self._time_unit, None, **known)
        passed = self.engine.passed_through
        mishaps = Terminations(
            self._diverged, never, inverted, passed & self.settings.end_on_inversion
        )
        outcome = self._runner.outcome(step, mishaps, {})
        outcome.info["passed_through"] = passed
        return outcome

    def constants(self) -> dict[str, Floats]:
        return {}

    def snapshot(self, index: int) -> NoReturn:
        raise InputError("several bodies cannot be drawn together; make one grid's environment")

    def get_state(self) -> dict[str, Any]:
        return copy.deepcopy({name: vars(self)[name] for name in _SAVED})

    def set_state(self, state: Mapping[str, Any]) -> Observations:
        engine, task = self.engine, self.task  # The environment has handed these out.
        vars(self).update(copy.deepcopy(state, {id(state["task"]): task}))
        vars(task).update(copy.deepcopy(vars(state["task"])))
        vars(engine).update(vars(self.engine))
        self.engine = engine
        return self.observe()
