"""Episodes for one crawler or for many, of one body or of a list. Both environments run on this."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.engine import Engine
from crawler_env.engines.mixed import MixedEngine
from crawler_env.envs.actions import checked_actions, rest_lengths_for
from crawler_env.envs.body_list import EMPTY_SLOT, BodyList
from crawler_env.envs.delays import Commands
from crawler_env.envs.observations import Fact
from crawler_env.envs.observer import Observer, slices_of
from crawler_env.envs.outcomes import Observations, Outcome, TaskRunner, Terminations
from crawler_env.envs.sensors import Sensors, Truth
from crawler_env.envs.settings import Settings
from crawler_env.envs.slots import ACTUATOR
from crawler_env.envs.starts import harshest
from crawler_env.envs.transitions import State, Transition
from crawler_env.errors import DivergedError, InputError
from crawler_env.model.model import Model
from crawler_env.physics.pace import Demands
from crawler_env.physics.stability import StepBounds, choose_dt, steps_in, voxel_dt
from crawler_env.physics.step import GAIT, HELD
from crawler_env.runs.run import make_engine
from crawler_env.scene.snapshot import Snapshot, snapshot_of

COLLAPSED_SHARE = 0.1  # Of a link's nominal length
_USUAL_ACTION_DURATION = 0.1  # Time units
_TEMPOS_BETWEEN_LOOKS = 0.05  # For a task that pays for rotation
_SAVED = ("started", "_factors", "_streams", "_commands", "_sensors")


class EpisodeRunner:
    """Runs the episodes of `count` crawlers: `restart`, `observe`, and then `act` on each action.

    hold: whoever records or films an episode puts their own stepping here.
    playing: None, or (count,). Crawlers that are False there may rest, and their results then mean
        nothing.
    """

    def __init__(
        self,
        settings: Settings,
        engine: str,
        count: int,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        self.settings = settings
        self.count = count
        self.hold: Callable[[Floats, int], None] | None = None
        self.playing: Bools | None = None
        self.started = False

        self.bodies = BodyList(settings, count, threads)
        template = self.bodies.template
        self.action_size = self.bodies.slots.counts[ACTUATOR]
        self.action_bounds = settings.action_bounds
        if not self.action_size:
            raise InputError(
                f"the model {template.name!r} has no links to act on; add some that are actuated"
            )
        self.task = settings.task_on(template)
        self._task_runner = TaskRunner(self.task, settings, template)
        self._time_unit = settings.time_unit(template)
        self.action_duration = settings.action_duration or _USUAL_ACTION_DURATION * self._time_unit

        dt = self._choose_dt()
        self.steps_per_action = round(self.action_duration / dt)
        self._steps_between_looks = self._split_action()
        self.engine = self._make_engine(engine, dt, threads, dtype)
        if settings.dt is None:
            self.engine.core.watch_step()

        self._factor_keys = list(settings.factor_ranges(template))
        self._factors = np.ones((count, len(self._factor_keys)))
        self._streams = np.zeros(count, np.int64)
        self._fresh = np.zeros(count, bool)
        self._commands = Commands(count, self.action_size, settings.delays("action_delay"))
        goal_is_point = bool(self.task.goal_is_point)
        self._observer = Observer(self.engine, self.bodies, settings, goal_is_point)
        self._sensors: Sensors | None = None
        self.observation_parts = self._set_up_observations()
        self.observation_size = max(part.stop for part in self.observation_parts.values())

    def _choose_dt(self) -> float:
        """A step that divides an action, and suits the stiffest and lightest random crawler."""
        model = self.bodies.stiffest()
        ranges = self.settings.factor_ranges(model)
        worst = harshest(model, ranges)
        demands = Demands(stroke=float(self.settings.max_strain * np.ptp(self.action_bounds)))
        dt = self.settings.dt
        if dt is None and model.voxels:
            dt = voxel_dt(worst, demands)
        elif dt is None and ranges and not model.forces:
            # Keep the usual step while it is well stable.
            usual = choose_dt(model.replace(gait=None), dividing=self.action_duration)
            if usual < 0.6 * StepBounds(worst).stable({})[0]:
                return usual
        return choose_dt(worst, dt, dividing=self.action_duration, demands=demands)

    def _split_action(self) -> list[int]:
        """The steps before each look in one action. A turn is summed over several looks."""
        looks = 1
        if self.task.pays_for_rotation:
            interval = _TEMPOS_BETWEEN_LOOKS * self.bodies.template.tempo
            looks = min(steps_in(self.action_duration, interval), self.steps_per_action)
        return [len(part) for part in np.array_split(range(self.steps_per_action), looks)]

    def _make_engine(self, name: str, dt: float, threads: int | None, dtype: DTypeLike) -> Engine:
        models = self.bodies.models
        contact = self.settings.contact
        if self.bodies.is_list and (name, contact) == ("batch", "smooth"):
            return MixedEngine.with_checked_step(models, self.bodies.copies, dt, threads, dtype)
        return make_engine(name, models[0], dt, contact, self.count, threads, dtype)

    def _set_up_observations(self) -> dict[str, slice]:
        """Find out how many entries the task adds, make the sensors, and return the parts."""
        observer = self._observer
        with np.errstate(all="ignore"):  # The task meets a state that no episode has yet.
            self._task_runner.on_reset(observer.state, np.ones(self.count, bool))
            truth = self._truth()
        sizes = {name: part.stop - part.start for name, part in observer.parts.items()}
        parts = slices_of(sizes | {"task": truth.exact.shape[1] - sum(sizes.values())})
        if not self.settings.has_sensors:
            return parts
        self._sensors = Sensors(self.settings, truth, parts, self.action_duration)
        return self._sensors.parts

    @property
    def model(self) -> Model:
        """The body in its world. If there are several, it is the robot that fills their grid."""
        return self.model_of(0) if self.bodies.copies == self.count else self.bodies.template

    def model_of(self, crawler: int) -> Model:
        return self.bodies.bodies[crawler // self.bodies.copies].model

    @property
    def state(self) -> State:
        """The crawlers as the task sees them, after the last `observe` or `act`."""
        return self._observer.state

    @property
    def masks(self) -> dict[str, Bools]:
        """For a list: which entries of each crawler's action and observation are no padding."""
        if not self.bodies.is_list:
            return {}
        tables = {
            "action_mask": self.bodies.in_slots[ACTUATOR],
            "observation_mask": self.bodies.entry_numbers(self.observation_parts),
        }
        return {
            name: np.broadcast_to(table, (self.count, table.shape[1])) != EMPTY_SLOT
            for name, table in tables.items()
        }

    def own_entries(self, crawler: int) -> Ints:
        """The entries of a crawler's observation that make up that of its body alone, in order."""
        checks.whole("index", crawler, 0, self.count - 1)
        parts = self.observation_parts
        table = self.bodies.entry_numbers(parts)
        numbers = table[crawler if len(table) > 1 else 0]
        for name, part in parts.items():
            if name.startswith("voxels"):
                numbers[part] = EMPTY_SLOT
        return np.argsort(numbers)[np.count_nonzero(numbers == EMPTY_SLOT) :]

    def constants(self) -> dict[str, Floats]:
        """The randomised constants, which info carries from version 1 on."""
        return self.bodies.constants(self._factors) if self.settings.version else {}

    def snapshot(self, crawler: int) -> Snapshot:
        """What a picture needs of one crawler, whose body is `model_of(crawler)`."""
        goal = self._observer.goals[crawler] * self._observer.length_unit
        return snapshot_of(self.engine, crawler, goal if self.task.goal_is_point else None)

    def restart(
        self,
        generators: Sequence[np.random.Generator],
        mask: Bools | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Begin new episodes for the crawlers in `mask`, or for all, with one generator each."""
        options = dict(options or {})
        crawlers = np.arange(self.count) if mask is None else np.flatnonzero(mask)
        grids = options.pop("body", None)
        bodies = self.bodies
        if grids is not None:
            swapped = self._whole_bodies_among(crawlers)
            bodies = bodies.swapped(swapped, grids, options.pop("connections", None))
        start = bodies.draw_starts(self.task, crawlers, generators, options)

        core = self.engine.core
        if grids is not None:
            core.swap({index: bodies.bodies[index].model for index in swapped})
            self.bodies = bodies
            self._observer.take_bodies(bodies)
            if self._sensors:
                self._sensors.take_bodies(bodies)
        chosen = None if mask is None else crawlers
        rows = slice(None) if chosen is None else chosen
        if self._factor_keys:
            self._factors[rows] = start.factors
            core.scale_constants(dict(zip(self._factor_keys, self._factors.T, strict=True)))
        core.start(start.positions, start.velocities, chosen)
        core.set_noise_streams(start.noise_streams, chosen)
        self._observer.restart(rows, start)
        self._fresh[rows] = True
        self._streams[rows] = start.noise_streams
        self._commands.restart(self._fresh, self._streams)
        self.started = True

    def _whole_bodies_among(self, crawlers: Ints) -> list[int]:
        indices: list[int] = np.unique(crawlers // self.bodies.copies).tolist()
        if self.bodies.is_list and len(crawlers) != len(indices) * self.bodies.copies:
            raise InputError("the copies of a body share it; reset them all to swap it")
        return indices

    def observe(self) -> Observations:
        """The present observations. A crawler that has diverged repeats its last one."""
        facts_before = self._observer.facts
        self._advance(None, 0)
        self._observer.finish_look(facts_before)
        fresh = self._fresh
        self._fresh = np.zeros(self.count, bool)
        if fresh.any():
            self._task_runner.on_reset(self.state, fresh)
        if self._sensors is None:
            return self._truth().exact
        if fresh.any():
            self._sensors.restart(self._truth(), self._streams, fresh)
        return self._sensors.observations()

    def _truth(self) -> Truth:
        exact = self._task_runner.observations(self.state, self._observer.observations)
        return Truth(self._observer, exact, self._commands.last)

    def checked(self, actions: object, shape: tuple[int, ...]) -> Floats:
        """A user's actions of this shape, as `act` takes them. Padding becomes 0."""
        if not self.started:
            raise ResetNeeded("the environment has no episode yet; call reset first")
        clipped = checked_actions(actions, shape, self.settings)
        if self.bodies.is_list:
            clipped *= self.bodies.in_slots[ACTUATOR] != EMPTY_SLOT
        return clipped

    def act(self, actions: Floats | None) -> Outcome:
        """Hold checked actions for one action's time, and reward them. None follows the gait."""
        before = self.state
        self._task_runner.before_action(before)
        earlier_actions = self._commands.last
        self._advance_one_action(None if actions is None else self._rest_lengths(actions))
        if actions is None:
            actions = np.zeros((self.count, self.action_size))

        truth = self._truth()
        observations = truth.exact
        if self._sensors:
            self._sensors.follow(truth, self._streams)
            observations = self._sensors.observations()
        facts = self._observer.facts
        step = Transition(
            before,
            self.state,
            self.action_duration,
            self._time_unit,
            action=actions,
            observation=observations,
            turn=facts[Fact.TURN],
        )
        passed_through = self.engine.core.passed_through()
        terminations = Terminations(
            diverged=self._observer.diverged,
            collapsed=facts[Fact.SHORTEST] < COLLAPSED_SHARE,
            inverted=facts[Fact.LEAST_VOLUME] < 0,
            passed_through=passed_through & self.settings.end_on_inversion,
        )
        costs = self._costs(actions, earlier_actions)
        outcome = self._task_runner.outcome(step, terminations, costs)
        outcome.info["actuator_work"] = facts[Fact.NET_WORK].copy()
        if self.bodies.is_list or self.bodies.template.solid or self.bodies.template.obstacles:
            outcome.info["passed_through"] = passed_through
        outcome.info.update(self.constants())
        return outcome

    def _rest_lengths(self, actions: Floats) -> Floats:
        """Send the actions, and return the rest lengths of those that arrive."""
        rest = rest_lengths_for(
            self._commands.arriving(actions),
            self.bodies.wires,
            float(self.settings.max_strain),
            self.engine.core.constant("links.rest_length"),
        )
        return rest if self.count > 1 else rest[0]

    def _advance_one_action(self, rest_lengths: Floats | None) -> None:
        observer = self._observer
        facts_before = observer.facts
        for index, steps in enumerate(self._steps_between_looks):
            so_far = observer.facts[Fact.SINCE_LAST_LOOK]
            self._advance(rest_lengths, steps)
            if index:
                observer.facts[Fact.SINCE_LAST_LOOK] += so_far
        observer.finish_look(facts_before)

    def _advance(self, rest_lengths: Floats | None, steps: int) -> None:
        """Take steps, perhaps none, and then a look. With no rest lengths, follow the gait."""
        core = self.engine.core
        active = self.playing if steps else None
        readout = self._observer.readout(steps * self.engine.dt, all_are_read=active is None)
        try:
            if self.hold is not None and rest_lengths is not None:
                self.hold(rest_lengths, steps)
                core.advance(None, HELD, 0, readout)
            else:
                mode = GAIT if steps and rest_lengths is None else HELD
                core.advance(rest_lengths, mode, steps, readout, active)
        except DivergedError:  # The outcome reports it.
            core.advance(None, HELD, 0, readout)

    def _costs(self, actions: Floats, earlier_actions: Floats) -> dict[str, Floats]:
        """The environment's own terms of the reward."""
        settings = self.settings
        work = self._observer.facts[Fact.POSITIVE_WORK]
        costs = {"energy": work * (-settings.energy_cost / self.action_duration)}
        if settings.jerk_cost:
            actuators = (self.bodies.in_slots[ACTUATOR] != EMPTY_SLOT).sum(axis=1)
            jerk = ((actions - earlier_actions) ** 2).sum(axis=1) / actuators.clip(min=1)
            costs["jerk"] = jerk * (-settings.jerk_cost / self._time_unit)
        return costs

    def get_state(self) -> dict[str, Any]:
        return {
            "engine": self.engine.get_state(),
            "bodies": self.bodies if self.bodies.is_list else None,
            "observer": self._observer.get_state(),
            "task": self._task_runner.get_state(),
            "own": copy.deepcopy({name: vars(self)[name] for name in _SAVED}),
        }

    def set_state(self, state: Mapping[str, Any]) -> Observations:
        """Go back to a snapshot, with the bodies that it had, and return the observations."""
        self.engine.set_state(state["engine"])
        self.bodies = state["bodies"] or self.bodies
        self._observer.set_state(state["observer"], self.bodies)
        self._task_runner.set_state(state["task"])
        vars(self).update(copy.deepcopy(state["own"]))
        return self.observe()
