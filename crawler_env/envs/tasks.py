"""What a crawler is rewarded for. Every array has a leading axis over crawlers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.pose import wrapped
from crawler_env.scene.snapshot import GOAL_RADIUS


@dataclass(frozen=True)
class Transition:
    """One action's effect, in body sizes and on the world's axes. Do not change the arrays.

    centre_before, centre_after: (count, 2), the masses' mean horizontal position.
    facing_before, facing_after: (count, 2), the body's forward direction, of length 1.
    goal: (count, 2), a point or a direction.
    observation: (count, entries), after the action.
    """

    duration: float
    centre_before: Floats
    centre_after: Floats
    facing_before: Floats
    facing_after: Floats
    goal: Floats
    action: Floats
    observation: NDArray[np.float32]


class Task(ABC):
    """Subclass this and pass an instance as `task=`. It then serves one crawler and thousands."""

    goal_is_point = False
    """Whether the goal is a place. If not, it is a direction, which stays fixed in the world."""

    def check(self, model: Model) -> None:  # noqa: B027 - Most tasks suit every body.
        """Raise an error if the task does not suit this body."""

    def goals(self, uniform: Floats, model: Model) -> Floats:
        """Goals (count, 2) in the starting body frame, from random numbers (count, 2) in [0, 1)."""
        return np.tile((1.0, 0.0), (len(uniform), 1))

    @abstractmethod
    def rewards(self, step: Transition) -> dict[str, Floats]:
        """The reward's terms by name, each (count,). Info carries each as `reward_<name>`."""

    def succeeded(self, step: Transition) -> Bools:
        """Which episodes end here in success."""
        return np.zeros(len(step.goal), dtype=bool)


def _dot(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]


class Forward(Task):
    """Speed along the direction that the crawler faced at the start."""

    def rewards(self, step: Transition) -> dict[str, Floats]:
        return {"forward": _dot(step.centre_after - step.centre_before, step.goal) / step.duration}


class Turn(Task):
    """The rate of turning, counter-clockwise."""

    def check(self, model: Model) -> None:
        if model.planar:
            raise InputError(
                f"the model {model.name!r} is planar and cannot turn; use Crawler3D-v0, or the "
                "task forward or goal"
            )

    def goals(self, uniform: Floats, model: Model) -> Floats:
        return np.zeros_like(uniform)

    def rewards(self, step: Transition) -> dict[str, Floats]:
        before, after = (
            np.arctan2(f[:, 1], f[:, 0]) for f in (step.facing_before, step.facing_after)
        )
        return {"turn": wrapped(after - before) / step.duration}


class Goal(Task):
    """Speed of approach to a random point, and a bonus for reaching it."""

    goal_is_point = True
    NEAREST, FARTHEST, REACH, BONUS = 2.0, 4.0, GOAL_RADIUS, 10.0

    def goals(self, uniform: Floats, model: Model) -> Floats:
        distance = self.NEAREST + (self.FARTHEST - self.NEAREST) * uniform[:, :1]
        if model.planar:
            return np.asarray(distance * np.where(uniform[:, 1:] < 0.5, (1.0, 0.0), (-1.0, 0.0)))
        angle = 2 * np.pi * uniform[:, 1:]
        return np.hstack([distance * np.cos(angle), distance * np.sin(angle)])

    def rewards(self, step: Transition) -> dict[str, Floats]:
        before, after = step.goal - step.centre_before, step.goal - step.centre_after
        approach = np.sqrt(_dot(before, before)) - np.sqrt(_dot(after, after))
        return {"approach": approach / step.duration, "arrival": self.BONUS * self.succeeded(step)}

    def succeeded(self, step: Transition) -> Bools:
        left = step.goal - step.centre_after
        return _dot(left, left) < self.REACH**2


TASKS: dict[str, type[Task]] = {"forward": Forward, "turn": Turn, "goal": Goal}


def task_for(task: str | Task, model: Model) -> Task:
    chosen = task if isinstance(task, Task) else TASKS[checks.choice("task", task, TASKS)]()
    chosen.check(model)
    return chosen
