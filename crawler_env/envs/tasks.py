"""What a crawler is rewarded for. Every array has a leading axis over crawlers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.envs.transitions import MOTION_ARRAYS, State as State, Transition as Transition
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.scene.snapshot import GOAL_RADIUS


class Task(ABC):
    """Rewards, endings and goals. Pass an instance of a subclass as `task=`.

    One task serves one crawler and thousands. `optimize` differentiates its `rewards`, if they are
    plain NumPy on positions and velocities.
    """

    goal_is_point = False
    """Whether the goal is a place. If not, it is a direction, which stays fixed in the world."""

    pays_for_rotation = False
    """Whether `Transition.turn` is summed over parts of an action, which is slower but closer."""

    failure_penalty = 10.0
    """What an episode costs that ends in failure. It is divided by the `time_unit`."""

    reads_before: Sequence[str] = MOTION_ARRAYS
    """The arrays to keep for `Transition.before`. Fewer are faster. A subclass has all again."""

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
        """Begin an episode for the `fresh` crawlers. In the first call, that is all of them.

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

    def stored_name(self) -> str:
        """The name that makes this task again, as `task=`."""
        return f"{type(self).__module__}:{type(self).__qualname__}"


def overrides(task: Task, method: str) -> bool:
    return getattr(type(task), method) is not getattr(Task, method)


def remembers(task: Task) -> bool:
    """Whether the task may keep arrays from one action to the next."""
    return overrides(task, "on_reset")


def arrays_read_before(task: Task) -> Sequence[str]:
    """The task's `reads_before`. It is not inherited, since a subclass may read more."""
    return task.reads_before if "reads_before" in vars(type(task)) else MOTION_ARRAYS


def _dot(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]


def _length(vectors: Floats) -> Floats:
    return np.sqrt(_dot(vectors, vectors))


def _directions(uniform: Floats, model: Model) -> Floats:
    if model.planar:
        return np.where(uniform < 0.5, (1.0, 0.0), (-1.0, 0.0))
    return np.hstack([np.cos(2 * np.pi * uniform), np.sin(2 * np.pi * uniform)])


class Forward(Task):
    """Speed along the direction that the crawler faced at the start."""

    reads_before = ()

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
    reads_before = ()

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
    reads_before = ()
    NEAREST = 2.0
    FARTHEST = 4.0
    REACH = GOAL_RADIUS
    BONUS = 10.0

    def goals(self, uniform: Floats, model: Model) -> Floats:
        distance = self.NEAREST + (self.FARTHEST - self.NEAREST) * uniform[:, :1]
        return distance * _directions(uniform[:, 1:], model)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        approach = _length(step.goal - step.centre_before) - _length(step.goal - step.centre_after)
        arrival = np.where(self.succeeded(step), self.BONUS / step.time_unit, 0.0)
        return {"approach": approach / step.duration, "arrival": arrival}

    def succeeded(self, step: Transition) -> Bools:
        left = step.goal - step.centre_after
        return _dot(left, left) < self.REACH**2


class Velocity(Task):
    """The commanded speed, less the error of the velocity. Standing still earns 0.

    The goal is the command, in units of length a tempo.
    """

    reads_before = ()
    SLOWEST = 0.2
    FASTEST = 1.0

    def goals(self, uniform: Floats, model: Model) -> Floats:
        speed = self.SLOWEST + (self.FASTEST - self.SLOWEST) * uniform[:, :1]
        return speed * _directions(uniform[:, 1:], model)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        command = step.goal / step.time_unit
        error = (step.centre_after - step.centre_before) / step.duration - command
        return {"velocity": _length(command) - _length(error)}


TASKS: dict[str, type[Task]] = {
    "forward": Forward,
    "turn": Turn,
    "goal": Goal,
    "velocity": Velocity,
}


def task_for(task: str | Task, model: Model) -> Task:
    """The task, checked against the model. A name with a colon is `module:Class`."""
    if isinstance(task, str) and ":" in task:
        task = _imported(task)
    chosen = task if isinstance(task, Task) else TASKS[checks.choice("task", task, TASKS)]()
    chosen.check(model)
    return copy.deepcopy(chosen) if remembers(chosen) else chosen


def name_of(task: str | Task) -> str:
    """The name by which a file or a command gives the task."""
    return task if isinstance(task, str) else task.stored_name()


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
