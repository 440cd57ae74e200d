"""Episodes for one crawler or for many: the part that both environments share."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.engines.core import Reader
from crawler_env.envs import senses
from crawler_env.envs.actions import fill_rest_lengths
from crawler_env.envs.settings import Settings
from crawler_env.envs.starts import Starts
from crawler_env.envs.tasks import Transition, task_for
from crawler_env.errors import DivergedError, InputError
from crawler_env.model.reading import load_model
from crawler_env.physics.stability import StepBounds, choose_dt
from crawler_env.physics.step import GAIT, HELD
from crawler_env.runs.run import make_engine
from crawler_env.scene.snapshot import Snapshot, snapshot_of

Observations = NDArray[np.float32]
FAILURE_PENALTY = 10.0
END_REASONS = np.array([None, "success", "collapsed", "diverged"], dtype=object)
_SUCCESS, _COLLAPSED, _DIVERGED = 1, 2, 3


class Outcome(NamedTuple):
    observations: Observations
    rewards: Floats
    info: dict[str, Floats]
    endings: NDArray[np.int8]  # Indices into END_REASONS; 0 where the episode goes on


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
        self.model = model = load_model(settings.model)
        if not model.link_count:
            raise InputError(f"the model {model.name!r} has no links to act on; add some")
        self.task = task_for(settings.task, model)
        self._starts = Starts(model, self.task, settings)
        dt = self._choose_dt()
        self.steps_per_action = round(settings.action_duration / dt)
        self.engine = make_engine(engine, model, dt, settings.contact, count, threads, dtype)
        # Whoever records or films an episode puts their own stepping here.
        self.hold: Callable[[Floats, int], None] | None = None

        self._scales = senses.scales_of(model, settings.max_strain, self.task.goal_is_point)
        self.observation_size = senses.observation_size(model)
        self._memory = self.engine.core.blocks.new_rows(2 * model.link_count)
        self.goals = np.zeros((2, count))
        self._factors = np.ones((count, len(self._starts.factor_ranges)))
        self._facts = np.zeros((senses.FACTS, count))
        self._last_observations = np.zeros((count, self.observation_size), dtype=np.float32)
        self.started = False

    def _choose_dt(self) -> float:
        """A step that divides an action, and suits the stiffest and lightest random crawler."""
        model, settings = self.model, self.settings
        harshest = {
            key: model.value(key) * (low if key.startswith("masses.") else high)
            for key, (low, high) in self._starts.factor_ranges.items()
        }
        ungaited = model.with_values(harshest).replace(gait=None)
        if settings.dt is None and harshest:  # Keep the usual step while it stays well stable.
            usual = choose_dt(model.replace(gait=None), dividing=settings.action_duration)
            if usual < 0.6 * StepBounds(ungaited).stable({})[0]:
                return usual
        return choose_dt(ungaited, settings.dt, dividing=settings.action_duration)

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
        engine = self.engine
        if self._factors.size:
            self._factors[rows] = start.factors
            keys = self._starts.factor_ranges
            values = {
                key: np.multiply.outer(factor, self.model.value(key))
                for key, factor in zip(keys, self._factors.T, strict=True)
            }
            engine.set_constants(values)
        engine.core.start(start.positions, start.velocities, chosen)
        engine.core.blocks.set_noise_streams(start.noise_streams, chosen)
        self.goals = self.goals.copy()  # Transitions that a task kept stay as they were.
        self.goals[:, rows] = start.goals.T
        self.started = True

    def observe(self, actions: Floats | None = None) -> Observations:
        """New observations, after `actions` if given. A diverged crawler repeats its last one."""
        observations = np.empty_like(self._last_observations)
        self._facts = np.empty_like(self._facts)
        arrays = senses.Senses(
            self._scales,
            self.goals,
            self._memory,
            self._facts,
            observations,
            self._last_observations,
        )
        reader = Reader(senses.observe_blocks, arrays, senses.OUTPUT_HEADER + self.observation_size)
        if actions is None:
            self._advance(None, HELD, 0, reader)
        else:
            self.act(actions, reader)
        self._diverged = ~(self._facts[senses.TOP_SPEED_SQUARED] < senses.RUNAWAY_SPEED**2)
        return observations

    def snapshot(self, index: int) -> Snapshot:
        goal = self.goals[:, index] * self.model.size if self.task.goal_is_point else None
        return snapshot_of(self.engine, index, goal)

    def checked(self, actions: object, shape: tuple[int, ...]) -> Floats:
        """Actions as (count, links), clipped to [-1, 1]."""
        if not self.started:
            from gymnasium.error import ResetNeeded

            raise ResetNeeded("the environment has no episode yet; call reset first")
        array = checks.as_floats("action", actions)
        if array.shape != shape:
            raise InputError(f"action has shape {array.shape}; give it shape {shape}")
        clipped = array.clip(-1.0, 1.0, order="C").reshape(self.count, -1)
        if np.isnan(clipped.max()):
            place = "".join(f"[{index}]" for index in np.argwhere(np.isnan(array))[0])
            raise InputError(f"action{place} is NaN; use a number in [-1, 1]")
        return clipped

    def act(self, actions: Floats, then: Reader | None = None) -> None:
        """Hold checked actions for one action's time. Every action takes this way to the step."""
        rest, nominal = (
            np.empty_like(actions),
            self.engine.core.blocks.constants["links.rest_length"],
        )
        fill_rest_lengths(actions, self._scales.max_strain, nominal, rest)
        self._advance(rest if self.count > 1 else rest[0], HELD, self.steps_per_action, then)

    def follow_gait(self) -> None:
        """Follow the model's gait for one action's time."""
        self._advance(None, GAIT, self.steps_per_action, None)

    def _advance(self, rest: Floats | None, mode: int, steps: int, then: Reader | None) -> None:
        with suppress(DivergedError):  # `outcome` reports it.
            if self.hold is None or rest is None:
                self.engine.core.advance(rest, mode, steps, then)
                return
            self.hold(rest, steps)
        self.engine.core.advance(None, HELD, 0, then)

    def outcome(self, actions: Floats, *, taken: bool = False) -> Outcome:
        """Take checked actions, unless `act` has `taken` them, and observe and reward them."""
        before = self._facts
        observations, after = self.observe(None if taken else actions), self._facts
        duration, diverged = self.settings.action_duration, self._diverged
        centre, facing = (slice(row, row + 2) for row in (senses.CENTRE, senses.FACING))
        if diverged.any():
            after[:, diverged] = before[:, diverged]
            after[senses.NET_WORK : senses.POSITIVE_WORK + 1, diverged] = 0.0
        step = Transition(
            duration,
            before[centre].T,
            after[centre].T,
            before[facing].T,
            after[facing].T,
            self.goals.T,
            actions,
            observations,
        )
        failed = diverged | (after[senses.SHORTEST] < senses.COLLAPSED_SHARE)
        endings = np.array(self.task.succeeded(step), dtype=np.int8) * np.int8(_SUCCESS)
        terms = {
            name: checks.shaped(f"the task's reward {name!r}", term, (self.count,))
            for name, term in self.task.rewards(step).items()
        }
        if failed.any():
            terms = {name: np.where(failed, 0.0, term) for name, term in terms.items()}
            endings[failed], endings[diverged] = _COLLAPSED, _DIVERGED
        terms["energy"] = after[senses.POSITIVE_WORK] * (-self.settings.energy_cost / duration)
        terms["failure"] = np.where(failed, -FAILURE_PENALTY, 0.0)
        info = {f"reward_{name}": term for name, term in terms.items()}
        rewards = sum(info.values(), np.zeros(self.count))
        info["actuator_work"] = after[senses.NET_WORK].copy()
        return Outcome(observations, rewards, info, endings)

    def get_state(self) -> dict[str, Any]:
        own = ("goals", "_factors", "_last_observations", "started")
        return {"engine": self.engine.get_state()} | {
            key: copy.copy(vars(self)[key]) for key in own
        }

    def set_state(self, state: Mapping[str, Any]) -> Observations:
        self.engine.set_state(state["engine"])
        vars(self).update(
            {key: copy.copy(value) for key, value in state.items() if key != "engine"}
        )
        return self.observe()
