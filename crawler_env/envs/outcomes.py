"""From a task's judgement of an action to rewards and endings."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.envs.senses import BOUND
from crawler_env.envs.tasks import State, Task, Transition
from crawler_env.errors import InputError

Observations = NDArray[np.float32]
END_REASONS = np.array(
    [None, "success", "collapsed", "diverged", "inverted", "failed", "passed through"], dtype=object
)
SUCCESS, _COLLAPSED, _DIVERGED, _INVERTED, _FAILED, _PASSED = range(1, 7)


class Outcome(NamedTuple):
    observations: Observations
    rewards: Floats
    info: dict[str, NDArray[Any]]
    endings: NDArray[np.int8]  # Indices into END_REASONS; 0 where the episode goes on


class Mishaps(NamedTuple):
    diverged: Bools
    collapsed: Bools
    inverted: Bools
    passed_through: Bools


def with_task_entries(task: Task, state: State, sensed: Observations, size: int) -> Observations:
    """`size` is that of the whole, or 0 before any episode, when it is not yet known."""
    if type(task).observations is Task.observations:
        return sensed
    own = checks.as_floats("the task's observations", task.observations(state))
    count, entries = sensed.shape
    if own.ndim != 2 or len(own) != count or (size and entries + own.shape[1] != size):
        raise InputError(
            f"the task's observations have shape {own.shape}; give ({count}, entries), "
            "with the same entries every time"
        )
    own = checks.numbers("the task's observations", own) if size else np.nan_to_num(own)
    return np.hstack([sensed, own.clip(-BOUND, BOUND)], dtype=np.float32)


def judged(task: Task, step: Transition, mishaps: Mishaps, costs: dict[str, Floats]) -> Outcome:
    """`costs` are the environment's own terms of the reward."""
    diverged, collapsed, inverted, passed = mishaps
    failed = diverged | collapsed | inverted | passed
    if type(task).has_failed is not Task.has_failed:
        own = np.multiply(task.has_failed(step), 1.0)
        failed |= checks.shaped("the task's has_failed", own, failed.shape) != 0
    endings = np.array(task.succeeded(step), dtype=np.int8) * np.int8(SUCCESS)
    costs = costs | {"failure": np.where(failed, -task.failure_penalty / step.time_unit, 0.0)}
    terms = {}
    for name, term in task.rewards(step).items():
        if name in costs:
            raise InputError(
                f"the task's reward {name!r} clashes with a built-in term; name it "
                f"{f'own_{name}'!r}, for example"
            )
        term = checks.as_floats(f"the task's reward {name!r}", term)
        if term.shape == failed.shape and failed.any():
            term = np.where(failed, 0.0, term)
        terms[name] = checks.shaped(f"the task's reward {name!r}", term, failed.shape)
    if failed.any():
        endings[failed], endings[passed] = _FAILED, _PASSED
        endings[inverted], endings[collapsed] = _INVERTED, _COLLAPSED
        endings[diverged] = _DIVERGED
    info: dict[str, NDArray[Any]] = {f"reward_{k}": x for k, x in (terms | costs).items()}
    rewards = sum(info.values(), np.zeros(len(failed)))
    if type(task).succeeded is not Task.succeeded:
        info["is_success"] = endings == SUCCESS
    return Outcome(step.observation, rewards, info, endings)
