"""Episodes for one crawler or for many: the part that both environments share."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from crawler_env.checks import Bools, Floats
from crawler_env.envs import senses
from crawler_env.envs.actions import checked_actions, fill_link_actions, fill_rest_lengths
from crawler_env.envs.observer import Observer
from crawler_env.envs.outcomes import Observations, Outcome, Terminations
from crawler_env.envs.sensors import Commands, Sensors
from crawler_env.envs.settings import Settings
from crawler_env.envs.starts import Starts
from crawler_env.envs.tasks import State, Transition
from crawler_env.errors import DivergedError, InputError
from crawler_env.model.model import contact_scale, wiring
from crawler_env.physics.pace import Demands
from crawler_env.physics.stability import StepBounds, choose_dt, steps_in, voxel_dt
from crawler_env.physics.step import GAIT, HELD, Mode
from crawler_env.runs.run import make_engine
from crawler_env.scene.snapshot import Snapshot, snapshot_of

COLLAPSED_SHARE = 0.1
_SAVED = ("_factors", "started", "_commands", "_sensors", "_streams")
_TEMPOS_BETWEEN_LOOKS = 0.05  # For a task that pays for rotation


class Arena:
    def __init__(
        self,
        settings: Settings,
        engine: str,
        count: int,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        self.settings, self.count = settings, count
        self.model = model = settings.whole_model()
        self._wiring = wiring(model)
        self.action_size, self.action_bounds = self._wiring.actuator_count, settings.action_bounds
        if not self.action_size:
            raise InputError(
                f"the model {model.name!r} has no links to act on; add some that are actuated"
            )
        self.task = settings.task_on(model)
        self._time_unit = settings.time_unit(model)
        self.action_duration = settings.action_duration or 0.1 * self._time_unit
        self._starts = Starts(model, self.task, settings, threads)
        dt = self._choose_dt()
        self.steps_per_action = round(self.action_duration / dt)
        looks = steps_in(self.action_duration, _TEMPOS_BETWEEN_LOOKS * model.tempo)
        looks = min(looks, self.steps_per_action) if self.task.pays_for_rotation else 1
        self._stretches = [
            len(part) for part in np.array_split(range(self.steps_per_action), looks)
        ]
        self.engine = make_engine(engine, model, dt, settings.contact, count, threads, dtype)
        if settings.dt is None:
            self.engine.core.watch_step()
        # Whoever records or films an episode puts their own stepping here.
        self.hold: Callable[[Floats, int], None] | None = None
        self._observer = Observer(self.engine, self.task, settings)
        self._commands, self._sensors = Commands(settings, count, self.action_size), None
        if settings.has_sensors:
            given = model, self._observer, self.action_duration, self._commands.last
            self._sensors = Sensors(settings, *given)
        self.observation_parts = (self._sensors or self._observer).parts
        self.observation_size = max(part.stop for part in self.observation_parts.values())
        self._fresh, self._streams = np.zeros(count, bool), np.zeros(count, np.int64)
        self._factors = np.ones((count, len(self._starts.factor_ranges)))
        self.started = False
        self.masks: dict[str, Bools] = {}  # One body needs no padding.

    def _choose_dt(self) -> float:
        """A step that divides an action, and suits the stiffest and lightest random crawler."""
        harshest, dt = self._starts.harshest(self.model), self.settings.dt
        if dt is None and self._starts.factor_ranges and not self.model.forces:
            # Keep the usual step while it is well stable.
            usual = choose_dt(self.model.replace(gait=None), dividing=self.action_duration)
            if usual < 0.6 * StepBounds(harshest).stable({})[0]:
                return usual
        demands = Demands(stroke=float(self.settings.max_strain * np.ptp(self.action_bounds)))
        if dt is None and self.model.voxels:
            dt = voxel_dt(harshest, demands)
        return choose_dt(harshest, dt, dividing=self.action_duration, demands=demands)

    def restart(
        self,
        generators: Sequence[np.random.Generator],
        mask: Bools | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Begin new episodes for the crawlers in `mask`, or for all, with one generator each."""
        start = self._starts.draw(generators, options or {})
        chosen = None if mask is None else np.flatnonzero(mask)
        rows = slice(None) if chosen is None else chosen
        if self._factors.size:
            self._factors[rows] = start.factors
            self.engine.set_constants(self._starts.constants(self._factors))
        self.engine.core.start(start.positions, start.velocities, chosen)
        self.engine.core.blocks.set_noise_streams(start.noise_streams, chosen)
        self._observer.restart(rows, start)
        self._fresh[rows], self._streams[rows] = True, start.noise_streams
        self._commands.restart(self._fresh, self._streams)
        self.started = True

    def constants(self) -> dict[str, Floats]:
        """The randomised constants, which info carries from version 1 on."""
        return self._starts.constants(self._factors) if self.settings.version else {}

    def observe(self) -> Observations:
        """The observations now. A diverged crawler repeats its last one."""
        before = self._observer.facts
        self._advance(None, HELD, 0)
        self._observer.undo_divergence(before)
        fresh, self._fresh = self._fresh, np.zeros(self.count, bool)
        if fresh.any():
            self._observer.runner.on_reset(self._observer.state, fresh)
        if self._sensors is None:
            return self._observer.finished()
        if fresh.any():
            full = self._observer.finished()
            self._sensors.restart(self._observer, full, self._commands.last, self._streams, fresh)
        return self._sensors.observations()

    @property
    def state(self) -> State:
        return self._observer.state

    def snapshot(self, index: int) -> Snapshot:
        goal = self._observer.goals[:, index] * contact_scale(self.model)
        return snapshot_of(self.engine, index, goal if self.task.goal_is_point else None)

    def checked(self, actions: object, shape: tuple[int, ...]) -> Floats:
        return checked_actions(actions, shape, self.settings, self.started)

    def act(self, actions: Floats | None) -> Outcome:
        """Hold checked actions for one action's time, and reward them. None follows the gait."""
        observer, rest, earlier = self._observer, None, self._commands.last
        if actions is not None:
            rest = self._rest_lengths(self._commands.arriving(actions))
            rest = rest if self.count > 1 else rest[0]
        before, state = observer.facts, observer.state
        observer.runner.before_action(state)
        for index, steps in enumerate(self._stretches):
            so_far = observer.facts[senses.SINCE_LAST_LOOK]
            self._advance(rest, GAIT if rest is None else HELD, steps)
            if index:
                observer.facts[senses.SINCE_LAST_LOOK] += so_far
        observer.undo_divergence(before)
        if actions is None:
            actions = np.zeros((self.count, self.action_size))
        return self._rewarded(actions, earlier, state, observer.facts)

    def _rest_lengths(self, actions: Floats) -> Floats:
        of_links, rest = actions, np.empty((self.count, self.model.link_count))
        if self.model.actuators or self.action_size < self.model.link_count:
            fill_link_actions(actions, self._wiring, of_links := np.zeros(rest.shape))
        nominal = self.engine.core.blocks.constants["links.rest_length"]
        fill_rest_lengths(of_links, float(self.settings.max_strain), nominal, rest)
        return rest

    def _advance(self, rest: Floats | None, mode: Mode, steps: int) -> None:
        core, reader = self.engine.core, self._observer.reader(steps * self.engine.dt)
        try:
            if self.hold is not None and rest is not None:
                self.hold(rest, steps)
                rest, steps = None, 0
            core.advance(rest, mode, steps, reader)
        except DivergedError:  # The outcome reports it.
            core.advance(None, HELD, 0, reader)

    def _rewarded(self, actions: Floats, earlier: Floats, before: State, after: Floats) -> Outcome:
        observer, duration = self._observer, self.action_duration
        observations, diverged = observer.finished(), observer.diverged
        if self._sensors:
            self._sensors.follow(observer, observations, actions, self._streams)
            observations = self._sensors.observations()
        known = {"action": actions, "observation": observations, "turn": after[senses.TURN]}
        step = Transition(before, observer.state, duration, self._time_unit, None, **known)
        collapsed, inverted = (
            after[senses.SHORTEST] < COLLAPSED_SHARE,
            after[senses.LEAST_VOLUME] < 0,
        )
        costs = {"energy": after[senses.POSITIVE_WORK] * (-self.settings.energy_cost / duration)}
        if self.settings.jerk_cost:
            jerk = ((actions - earlier) ** 2).mean(axis=1)
            costs["jerk"] = jerk * (-self.settings.jerk_cost / self._time_unit)
        passed = self.engine.core.blocks.passed_through()
        mishaps = Terminations(
            diverged, collapsed, inverted, passed & self.settings.end_on_inversion
        )
        outcome = observer.runner.outcome(step, mishaps, costs)
        outcome.info["actuator_work"] = after[senses.NET_WORK].copy()
        if self.model.solid or self.model.obstacles:
            outcome.info["passed_through"] = passed
        outcome.info.update(self.constants())
        return outcome

    def get_state(self) -> dict[str, Any]:
        return {
            "engine": self.engine.get_state(),
            "observer": self._observer.get_state(),
            "own": copy.deepcopy({name: vars(self)[name] for name in _SAVED}),
            "task": self._observer.runner.get_state(),
        }

    def set_state(self, state: Mapping[str, Any]) -> Observations:
        self.engine.set_state(state["engine"])
        self._observer.set_state(state["observer"])
        vars(self).update(copy.deepcopy(state["own"]))
        self._observer.runner.set_state(state["task"])
        return self.observe()
