"""Running a task in an environment: its observations, rewards and terminations."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.envs.observations import BOUND
from crawler_env.envs.scenarios.sensors import ScenarioSensors
from crawler_env.envs.scenarios.task import ScenarioTask
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Task, arrays_read_before, overrides, remembers
from crawler_env.envs.transitions import State, Transition
from crawler_env.errors import InputError
from crawler_env.model.model import Model

Observations = NDArray[np.float32]
END_REASONS = np.array(
    [None, "success", "collapsed", "diverged", "inverted", "failed", "passed through"], dtype=object
)
SUCCESS, _COLLAPSED, _DIVERGED, _INVERTED, _FAILED, _PASSED_THROUGH = range(1, 7)


class Outcome(NamedTuple):
    observations: Observations
    rewards: Floats
    info: dict[str, NDArray[Any]]
    endings: NDArray[np.int8]  # Indices into END_REASONS; 0 where the episode goes on


class Terminations(NamedTuple):
    """The failures that end an episode whatever its task is, each (count,)."""

    diverged: Bools
    collapsed: Bools
    inverted: Bools
    passed_through: Bools


class TaskRunner:
    """Calls a task for an environment, and checks what it returns.

    It also has a scenario's sensors, which share the observation's part "task" with the task.
    """

    def __init__(self, task: Task, settings: Settings, model: Model) -> None:
        self.task = task
        self._kept = arrays_read_before(task)
        self._entries: int | None = None  # How many the task adds to an observation
        scenario = task.name if isinstance(task, ScenarioTask) else settings.scenario
        self._sensors = None
        if scenario is not None and settings.scenario_sensors:
            scanned = () if settings.observe_terrain_objects else model.terrain_objects
            self._sensors = ScenarioSensors(scenario, model, scanned)

    def on_reset(self, state: State, fresh: Bools) -> None:
        if self._sensors is not None:
            self._sensors.on_reset(state, fresh)
        self.task.on_reset(state, fresh)

    def before_action(self, state: State) -> None:
        """Fetch what the task may read of `Transition.before`, while the engine still has it."""
        for name in self._kept:
            getattr(state, name)

    def observations(self, state: State, sensed: Observations) -> Observations:
        """`sensed`, followed by what the scenario and the task add."""
        if self._sensors is None and not overrides(self.task, "observations"):
            return sensed
        added = self._task_entries(state, len(sensed))
        if self._sensors is not None:
            # Policies expect a scenario's own entries between the pose and the scan.
            split = self.task.entry_count if isinstance(self.task, ScenarioTask) else 0
            pose = self._sensors.pose(state)
            added = np.hstack([pose, added[:, :split], self._sensors.scan(state), added[:, split:]])
        return np.hstack([sensed, added.clip(-BOUND, BOUND)], dtype=np.float32)

    def _task_entries(self, state: State, count: int) -> Floats:
        own = checks.as_floats("the task's observations", self.task.observations(state))
        if own.ndim != 2 or len(own) != count or self._entries not in (None, own.shape[1]):
            raise InputError(
                f"the task's observations have shape {own.shape}; give ({count}, entries), "
                "with the same entries every time"
            )
        if self._entries is None:  # The first state is of no episode, and may give NaN.
            self._entries = own.shape[1]
            return np.nan_to_num(own)
        return checks.numbers("the task's observations", own)

    def outcome(
        self, step: Transition, terminations: Terminations, costs: dict[str, Floats]
    ) -> Outcome:
        """The rewards and endings of an action. `costs` are the environment's own terms."""
        task = self.task
        diverged, collapsed, inverted, passed_through = terminations
        failed = diverged | collapsed | inverted | passed_through
        if overrides(task, "has_failed"):
            own = np.multiply(task.has_failed(step), 1.0)
            failed |= checks.shaped("the task's has_failed", own, failed.shape) != 0
        endings = np.array(task.succeeded(step), dtype=np.int8) * np.int8(SUCCESS)
        if failed.any():  # Where there are several reasons, the last one here is given.
            endings[failed] = _FAILED
            endings[passed_through] = _PASSED_THROUGH
            endings[inverted] = _INVERTED
            endings[collapsed] = _COLLAPSED
            endings[diverged] = _DIVERGED

        costs = costs | {"failure": np.where(failed, -task.failure_penalty / step.time_unit, 0.0)}
        terms = _checked_terms(task.rewards(step), costs, failed) | costs
        info: dict[str, NDArray[Any]] = {f"reward_{name}": term for name, term in terms.items()}
        rewards = sum(info.values(), np.zeros(len(failed)))
        if overrides(task, "succeeded"):
            info["is_success"] = endings == SUCCESS
        return Outcome(step.observation, rewards, info, endings)

    def get_state(self) -> dict[str, Any]:
        task = vars(self.task) if remembers(self.task) else {}
        return copy.deepcopy({"task": task, "sensors": self._sensors})

    def set_state(self, state: Mapping[str, Any]) -> None:
        vars(self.task).update(copy.deepcopy(state["task"]))
        self._sensors = copy.deepcopy(state["sensors"])


def _checked_terms(
    rewards: Mapping[str, Any], costs: Mapping[str, Floats], failed: Bools
) -> dict[str, Floats]:
    """The task's terms, which are 0 where an episode has failed."""
    terms = {}
    for name, given in rewards.items():
        if name in costs:
            raise InputError(
                f"the task's reward {name!r} clashes with a built-in term; name it "
                f"{f'own_{name}'!r}, for example"
            )
        term = checks.as_floats(f"the task's reward {name!r}", given)
        if term.shape == failed.shape and failed.any():
            term = np.where(failed, 0.0, term)
        terms[name] = checks.shaped(f"the task's reward {name!r}", term, failed.shape)
    return terms
