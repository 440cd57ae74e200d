"""What a search climbs: a task's own mean reward over a rollout, less a penalty on flat cells."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crawler_env.autodiff import NoGradient, Tracked, detached, value_and_gradients
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs.runner import EpisodeRunner
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Task, remembers
from crawler_env.envs.transitions import State, Transition
from crawler_env.errors import InputError
from crawler_env.model.cells import cells_of
from crawler_env.model.model import Model, body_links, body_masses, contact_scale

_TAIL = 0.2  # Rewards fade out over this share of a rollout, which evens out the gait's phase.
_FLATTEST = 0.15  # A share of a cell's volume at rest
_FOLD_PENALTY = 2.0  # In body sizes a tempo
_RANDOM_GOALS = 8


class Score(NamedTuple):
    """Each crawler's score (count,), and its derivatives (samples, count, masses, 3)."""

    value: Floats
    by_positions: Floats
    by_velocities: Floats


class _Episode(NamedTuple):
    """A task as it is at the start of an episode, and each crawler's goal and facing there."""

    task: Task
    goal: Floats
    facing: Floats


class Objective:
    """The score of `count` rollouts from one start, with a sample after each action.

    The task's `rewards` run on arrays that record their derivatives. A gait is blind, so one
    rollout serves for any goal: where those are random, the score is a mean over several.

    start: (masses, 3), where an episode of these settings begins.
    """

    def __init__(self, settings: Settings, goal: Floats | None, count: int, seed: int) -> None:
        runner = EpisodeRunner(settings, "batch", count, threads=1)
        self.model = model = runner.model
        self.count = count
        self.duration = runner.action_duration
        self.steps_per_action = runner.steps_per_action
        self._time_unit = settings.time_unit(model)
        self._cells = cells_of(model)
        if goal is None:
            uniform = np.random.default_rng(seed).random((_RANDOM_GOALS, 2))
            goal = runner.task.goals(uniform, model)
        self._episodes = []
        for each in np.unique(np.reshape(goal, (-1, 2)), axis=0):
            generators = [np.random.default_rng(seed) for _ in range(count)]
            runner.restart(generators, options={"goal": each})
            runner.observe()
            task = copy.deepcopy(runner.task) if remembers(runner.task) else runner.task
            self._episodes.append(
                _Episode(task, runner.state.goal.copy(), runner.state.facing.copy())
            )
        self.start = np.reshape(runner.engine.positions, (count, -1, 3))[0]

    def __call__(self, positions: Floats, velocities: Floats) -> Score:
        """Both are (samples, count, masses, 3), from the start on."""
        try:
            reward, gradients = value_and_gradients(self.mean_reward, (positions, velocities))
        except NoGradient as error:  # In a branch that `why_no_gradient` did not meet
            raise InputError(f"the task's reward {error}; use the `method` cma") from None
        by_positions, by_velocities = (_finite(each) for each in gradients)
        penalty = self._subtract_folding(positions, by_positions)
        return Score(reward - penalty, by_positions, by_velocities)

    def mean_reward(self, positions: Floats, velocities: Floats) -> Floats:
        """(count,): the reward for an action, as the score of a whole episode counts it."""
        total: Any = 0.0
        for episode in self._episodes:
            samples = _Samples(self.model, positions, velocities, episode, self.duration)
            total = total + _mean_over_episode(*self._rewards(episode.task, samples))
        mean: Floats = total / len(self._episodes)
        return mean

    def why_no_gradient(self) -> str:
        """What keeps the task's reward from being differentiated, or "" if nothing does."""
        random = np.random.default_rng(0)
        motion = 0.01 * self.model.size * random.normal(size=(2, 4, self.count, *self.start.shape))
        positions = self.start + motion[0]
        velocities = motion[1] / self.model.tempo

        def tracked_reward(*arrays: Floats) -> Floats:
            if not isinstance(reward := self.mean_reward(*arrays), Tracked):
                raise NoGradient("does not change smoothly with the motion")
            return reward

        try:
            tracked = value_and_gradients(tracked_reward, (positions, velocities))[0]
            plain = self.mean_reward(positions, velocities)
        except NoGradient as error:
            return f"its reward {error}"
        except Exception as error:  # A task may call anything. Episodes show its real mistakes.
            return f"differentiating its reward gave {type(error).__name__}: {error}"
        if not np.allclose(tracked, plain, equal_nan=True):
            return "its reward changes an array in place, which cannot be followed"
        return ""

    def _rewards(self, task: Task, samples: "_Samples") -> tuple[Floats, Bools, Bools]:
        """Each action's reward, and whether it succeeded or failed, all (actions, count)."""
        if remembers(task):  # It must see one action after another.
            task = copy.deepcopy(task)
            task.on_reset(samples.start(), np.ones(self.count, bool))
            spans = [(action, action + 1) for action in range(samples.actions)]
        else:  # All actions at once, as if each were another crawler's
            spans = [(0, samples.actions)]
        rewards, successes, failures = [], [], []
        for first, end in spans:
            step = samples.transition(first, end, self._time_unit)
            failed = np.asarray(task.has_failed(step), bool)
            failures.append(failed)
            successes.append(np.asarray(task.succeeded(step), bool) & ~failed)
            reward = sum(task.rewards(step).values(), np.zeros(len(failed)))
            rewards.append(np.where(failed, -task.failure_penalty / self._time_unit, reward))
        shape = samples.actions, self.count
        return (
            np.concatenate(rewards).reshape(shape),
            np.concatenate(successes).reshape(shape),
            np.concatenate(failures).reshape(shape),
        )

    def _subtract_folding(self, positions: Floats, by_positions: Floats) -> Floats:
        """A penalty (count,) on cells that come near to turning inside out.

        Its derivative is taken from `by_positions`. It is summed over the samples, and not
        averaged, since one fold spoils an episode of any length.
        """
        model = self.model
        at_rest = _volumes(model.positions[self._cells], model.planar)
        shares = _volumes(positions[:, :, self._cells], model.planar) / at_rest
        sample, crawler, cell = np.nonzero(shares < _FLATTEST)
        corners = sample[:, None], crawler[:, None], self._cells[cell]

        def penalties(points: Floats) -> Floats:
            lack = _FLATTEST - _volumes(points, model.planar) / at_rest[cell]
            return _FOLD_PENALTY / model.tempo * lack**2

        each, (by_corners,) = value_and_gradients(penalties, [positions[corners]])
        np.subtract.at(by_positions, corners, by_corners)
        return np.bincount(crawler, each, self.count).astype(float)


def _finite(gradient: Floats) -> Floats:
    """With 0 for NaN, as the branch that `np.where` leaves out can give."""
    return gradient if np.isfinite(gradient.sum()) else np.where(np.isfinite(gradient), gradient, 0)


def _mean_over_episode(rewards: Floats, succeeded: Bools, failed: Bools) -> Floats:
    """An episode earns nothing after its end. One that succeeds is only as long as it took."""
    ended = succeeded | failed
    running: Bools = np.cumsum(ended, axis=0) - ended == 0
    weights = _fading_weights(len(ended))[:, None]
    totals = np.where(running, weights * rewards, 0.0).sum(axis=0)
    arrived = (running & succeeded).any(axis=0) & (totals > 0)
    lengths = np.where(arrived, (weights * running).sum(axis=0), weights.sum())
    mean: Floats = totals / lengths
    return mean


def _fading_weights(actions: int) -> Floats:
    """A weight for each action: 1 at first, and smoothly down toward 0 over the tail."""
    tail = max(1, round(_TAIL * (actions + 1)))
    drops = np.zeros(actions)
    drops[-tail:] = np.hanning(tail + 2)[1:-1]
    return np.asarray(np.cumsum(drops[::-1])[::-1] / drops.sum())


def _volumes(corners: Floats, planar: bool) -> Floats:
    """As `cells.volumes_of`, from the `corners` (..., 3 or 4, 3)."""
    a = corners[..., 1, :] - corners[..., 0, :]
    b = corners[..., 2, :] - corners[..., 0, :]
    if planar:
        return a[..., 0] * b[..., 2] - a[..., 2] * b[..., 0]
    c = corners[..., 3, :] - corners[..., 0, :]
    volumes: Floats = np.einsum("...x,...x->...", a, np.cross(b, c))
    return volumes


class _Samples:
    """A rollout as a task sees it. Arrays have a row for each sample and crawler, in that order."""

    def __init__(
        self,
        model: Model,
        positions: Floats,
        velocities: Floats,
        episode: _Episode,
        duration: float,
    ) -> None:
        self.actions = len(positions) - 1
        self._count = positions.shape[1]
        self._model = model
        self._episode = episode
        self._duration = duration
        self._unit = contact_scale(model)
        self._motion = {"positions": positions, "velocities": velocities}
        self.whole = State(self._read, length_unit=self._unit)  # Of all samples
        self._states: dict[tuple[int, int], State] = {}
        self._turns: Floats | None = None

    def start(self) -> State:
        """The first sample, in plain arrays, so that a task may store them as it likes."""
        positions, velocities = (detached(each)[:1] for each in self._motion.values())
        return _Samples(self._model, positions, velocities, self._episode, self._duration).whole

    def transition(self, first: int, end: int, time_unit: float) -> Transition:
        """The actions from `first` up to `end`."""

        def read(name: str) -> Floats:
            if name == "turn":
                return self._turn()[first:end].reshape(-1)
            if name == "action":  # As in an episode that follows a gait
                return np.zeros(((end - first) * self._count, self._model.actuator_count))
            raise NoGradient(f"reads the `{name}`")

        before = self._state(first, end)
        after = self._state(first + 1, end + 1)
        return Transition(before, after, self._duration, time_unit, read)

    def _state(self, first: int, end: int) -> State:
        rows = slice(first * self._count, end * self._count)

        def read(name: str) -> Any:
            whole = getattr(self.whole, name)
            if isinstance(whole, Mapping):
                return {key: each[rows] for key, each in whole.items()}
            return whole[rows]

        return self._states.setdefault((first, end), State(read, length_unit=self._unit))

    def _read(self, name: str) -> Any:
        model = self._model
        samples = self.actions + 1
        rows = samples * self._count
        match name:
            case "positions" | "velocities":
                return self._of_masses(name, body_masses(model))
            case "objects" | "object_velocities":
                source = "positions" if name == "objects" else "velocities"
                return {key: self._of_masses(source, each) for key, each in model.objects.items()}
            case "centre":
                return self.whole.centroid[:, :2]
            case "facing":
                return self._facing().reshape(rows, 2)
            case "goal":
                return np.tile(self._episode.goal, (samples, 1))
            case "time":
                return np.repeat(self._duration * np.arange(samples), self._count)
            case "mass_mask":
                return np.ones((rows, model.mass_count), bool)[:, body_masses(model)]
            case "link_mask":
                return np.ones((rows, model.link_count), bool)[:, body_links(model)]
        raise NoGradient(f"reads the `{name}`")

    def _of_masses(self, name: str, masses: Ints | slice) -> Floats:
        every = self._motion[name].reshape(-1, self._model.mass_count, 3)
        return (every if isinstance(masses, slice) else every[:, masses]) / self._unit

    def _turn(self) -> Floats:
        """(actions, count): how far the links wind, as seen from above. Steep links count less.

        An environment's turn is from the angular momentum, which a search would exploit: a mass
        that circles has some, even if its body does not turn.
        """
        if self._model.planar:
            return np.zeros((self.actions, self._count))
        if self._turns is None:
            pairs = self._model.pairs[body_links(self._model)]
            masses = np.arange(self._model.mass_count)[:, None]
            incidence = 1.0 * (masses == pairs[:, 1]) - (masses == pairs[:, 0])
            x, y = (self._motion["positions"][..., axis] @ incidence for axis in range(2))
            squares = detached(x) ** 2 + detached(y) ** 2
            shares = squares[0] / squares[0].sum(axis=1, keepdims=True)
            upright = squares < (1e-3 * self._model.size) ** 2  # Such a link has no direction.
            angles = np.arctan2(y, np.where(upright, self._model.size, x))
            wraps = np.unwrap(detached(angles), axis=0) - detached(angles)
            self._turns = np.diff(((angles + wraps) * shares).sum(axis=2), axis=0)
        return self._turns

    def _facing(self) -> Floats:
        x, y = self._episode.facing.T
        turns = np.concatenate([np.zeros((1, self._count)), self._turn()])
        angles = np.arctan2(y, x) + np.cumsum(turns, axis=0)
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1)
