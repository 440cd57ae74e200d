"""What a crawler is rewarded for. Every array has a leading axis over crawlers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.scene.snapshot import GOAL_RADIUS


@dataclass(frozen=True)
class State:
    """The crawlers at one instant, in body sizes and on the world's axes.

    centre: (count, 2), the masses' mean horizontal position.
    frame: (count, 2), the forward axis of the observations, of length 1.
    goal: (count, 2).
    time: (count,), since each one's episode began.
    """

    centre: Floats
    frame: Floats
    goal: Floats
    _read: Callable[[str], Floats] = field(repr=False)
    time: Floats

    @cached_property
    def positions(self) -> Floats:
        """(count, masses, 3). Like `velocities`, it costs time only if a task reads it."""
        return self._read("positions")

    @cached_property
    def velocities(self) -> Floats:
        """(crawlers, masses, 3)."""
        return self._read("velocities")


@dataclass(frozen=True)
class Transition:
    """One action's effect, in body sizes and on the world's axes. Do not change the arrays.

    centre_before, centre_after: (count, 2), the masses' mean horizontal position.
    facing_before, facing_after: (count, 2), the body's forward direction, of length 1.
    goal: (count, 2), a point or a direction.
    observation: (count, entries), after the action.
    turn: (count,), the body's rotation about the vertical, in radians and counter-clockwise.
    time_unit: the body's own in v1, and 1 in v0. Divide a fixed reward by it, to match a speed.
    """

    duration: float
    centre_before: Floats
    centre_after: Floats
    facing_before: Floats
    facing_after: Floats
    goal: Floats
    action: Floats
    observation: NDArray[np.float32]
    turn: Floats
    time_unit: float
    _after: State = field(repr=False)

    @property
    def positions(self) -> Floats:
        """(count, masses, 3), after the action."""
        return self._after.positions

    @property
    def velocities(self) -> Floats:
        """(crawlers, masses, 3), after the action."""
        return self._after.velocities

    @property
    def time(self) -> Floats:
        """(count,), from the start of each episode to the end of the action."""
        return self._after.time


class Task(ABC):
    """Subclass this and pass an instance as `task=`. It then serves one crawler and thousands."""

    goal_is_point = False
    """Whether the goal is a place. If not, it is a direction, which stays fixed in the world."""

    pays_for_rotation = False
    """If so, `Transition.turn` is summed over parts of an action, which is slower but closer."""

    failure_penalty = 10.0
    """What an episode costs that ends in failure. It is divided by the `time_unit`."""

    def check(self, model: Model) -> None:  # noqa: B027 - Most tasks suit every body.
        """Raise an error if the task does not suit this body."""

    def goals(self, uniform: Floats, model: Model) -> Floats:
        """Goals (count, 2) in the starting body frame, from random numbers (count, 2) in [0, 1)."""
        return np.tile((1.0, 0.0), (len(uniform), 1))

    def checked_goals(self, goals: Floats) -> Floats:
        """Check or normalise goals (count, 2), whether drawn or given to `reset`."""
        return goals

    def reset_options(
        self, generators: Sequence[np.random.Generator], model: Model
    ) -> dict[str, Any]:
        """Choose how episodes begin, as `reset`'s options do, with a row for each generator."""
        return {}

    def on_reset(self, state: State, fresh: Bools) -> None:  # noqa: B027
        """Hear that the `fresh` crawlers begin an episode. In the first call, all do.

        A task with this method may keep arrays of its own. Each environment then has a copy of it.
        """

    def observations(self, state: State) -> Floats:
        """Entries (count, entries) to add at the end of each observation."""
        return np.empty((len(state.goal), 0))

    @abstractmethod
    def rewards(self, step: Transition) -> dict[str, Floats]:
        """The reward's terms by name, each (count,). Info carries each as `reward_<name>`."""

    def succeeded(self, step: Transition) -> Bools:
        """Which episodes end here in success."""
        return np.zeros(len(step.goal), dtype=bool)

    def has_failed(self, step: Transition) -> Bools:
        """Which episodes end here in failure."""
        return np.zeros(len(step.goal), dtype=bool)


def remembers(task: Task) -> bool:
    return type(task).on_reset is not Task.on_reset


def _dot(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]


def _directions(uniform: Floats, model: Model) -> Floats:
    if model.planar:
        return np.where(uniform < 0.5, (1.0, 0.0), (-1.0, 0.0))
    return np.hstack([np.cos(2 * np.pi * uniform), np.sin(2 * np.pi * uniform)])


class Forward(Task):
    """Speed along the direction that the crawler faced at the start."""

    def checked_goals(self, goals: Floats) -> Floats:
        lengths = np.hypot(goals[:, :1], goals[:, 1:])
        if not lengths.all():
            raise InputError("goal is (0, 0), which is no direction; give one such as (1, 0)")
        return np.asarray(goals / lengths)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        return {"forward": _dot(step.centre_after - step.centre_before, step.goal) / step.duration}


class Turn(Task):
    """The rate of turning, counter-clockwise: the vertical part of the angular velocity I⁻¹ L."""

    pays_for_rotation = True

    def check(self, model: Model) -> None:
        if model.planar:
            raise InputError(
                f"the model {model.name!r} is planar and cannot turn; use Crawler3D-v1, or the "
                "task forward or goal"
            )

    def goals(self, uniform: Floats, model: Model) -> Floats:
        return np.zeros_like(uniform)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        return {"turn": step.turn / step.duration}


class Goal(Task):
    """Speed of approach to a random point, and a bonus for reaching it."""

    goal_is_point = True
    NEAREST, FARTHEST, REACH, BONUS = 2.0, 4.0, GOAL_RADIUS, 10.0

    def goals(self, uniform: Floats, model: Model) -> Floats:
        distance = self.NEAREST + (self.FARTHEST - self.NEAREST) * uniform[:, :1]
        return distance * _directions(uniform[:, 1:], model)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        before, after = step.goal - step.centre_before, step.goal - step.centre_after
        approach = np.sqrt(_dot(before, before)) - np.sqrt(_dot(after, after))
        arrival = self.BONUS / step.time_unit * self.succeeded(step)
        return {"approach": approach / step.duration, "arrival": arrival}

    def succeeded(self, step: Transition) -> Bools:
        left = step.goal - step.centre_after
        return _dot(left, left) < self.REACH**2


class Velocity(Task):
    """The commanded speed, less the error of the velocity. Standing still earns 0.

    The goal is the command, in body sizes a tempo.
    """

    SLOWEST, FASTEST = 0.2, 1.0

    def goals(self, uniform: Floats, model: Model) -> Floats:
        speed = self.SLOWEST + (self.FASTEST - self.SLOWEST) * uniform[:, :1]
        return speed * _directions(uniform[:, 1:], model)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        command = step.goal / step.time_unit
        error = (step.centre_after - step.centre_before) / step.duration - command
        return {"velocity": np.sqrt(_dot(command, command)) - np.sqrt(_dot(error, error))}


TASKS: dict[str, type[Task]] = {
    "forward": Forward,
    "turn": Turn,
    "goal": Goal,
    "velocity": Velocity,
}


def task_for(task: str | Task, model: Model) -> Task:
    """A name with a colon is `module:Class`, and imports that module."""
    if isinstance(task, str) and ":" in task:
        task = _imported(task)
    chosen = task if isinstance(task, Task) else TASKS[checks.choice("task", task, TASKS)]()
    chosen.check(model)
    return copy.deepcopy(chosen) if remembers(chosen) else chosen


def name_of(task: str | Task) -> str:
    return task if isinstance(task, str) else f"{type(task).__module__}:{type(task).__qualname__}"


def _imported(name: str) -> Task:
    module, _, attribute = name.partition(":")
    try:
        kind = getattr(import_module(module), attribute)
        if not (isinstance(kind, type) and issubclass(kind, Task)):
            raise TypeError("it is no subclass of crawler_env.envs.Task")
        return kind()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"the task {name!r} cannot be made ({error}); write module:Class, for a Task with "
            "no arguments, in a module that Python can import"
        ) from None
