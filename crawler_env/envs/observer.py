"""What an arena knows of its crawlers from look to look, and the observations that it makes."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.core import Reader
from crawler_env.engines.engine import Engine
from crawler_env.envs import senses
from crawler_env.envs.inversion import cells_of
from crawler_env.envs.scan import Scanner
from crawler_env.envs.settings import Settings
from crawler_env.envs.starts import Start
from crawler_env.envs.tasks import State, Task
from crawler_env.errors import InputError
from crawler_env.model.pose import heading_mass, pose_of, turned

Observations = NDArray[np.float32]
_RUNAWAY_SPEED = 100.0  # Body sizes a tempo
_SWIVEL_RATE = 3.0  # Radians a tempo
_SAVED = ("goals", "facts", "_lengths", "_arms", "_last_good")


class Observer:
    def __init__(self, engine: Engine, task: Task, settings: Settings) -> None:
        self._engine, self._task, model, blocks = engine, task, engine.model, engine.core.blocks
        pose, self._tempo = pose_of(model.positions, heading_mass(model)), model.tempo
        self._scales = senses.Scales(
            version=settings.version,
            size=model.size,
            speed=model.size / settings.time_unit(model),
            runaway=_RUNAWAY_SPEED * model.size / self._tempo,
            weight=float(model.mass.sum() * model.gravity) or 1.0,
            max_strain=float(settings.max_strain),
            goal_is_point=float(task.goal_is_point),
            shape=turned(model.positions[:, :2] - pose[1:], -pose[0]) / model.size,
            cells=cells_of(model) if settings.end_on_inversion else np.zeros((0, 4), np.int64),
        )
        self._lengths = blocks.new_rows(2 * model.link_count)
        self._arms = blocks.new_rows(3 * model.mass_count)
        self.goals = np.zeros((2, blocks.count))
        self.facts = np.zeros((senses.FACTS, blocks.count))
        self.facts[[senses.FACING, senses.FRAME]] = 1.0
        self.diverged: Bools = np.zeros(blocks.count, dtype=bool)
        own = senses.observation_size(model, settings.version)
        self._last_good = np.zeros((blocks.count, own), dtype=np.float32)
        self._sensed, self._looks = self._last_good, 0
        self._scan = Scanner(model, model.terrain) if settings.version and model.terrain else None
        self.size = 0
        with np.errstate(all="ignore"):  # The task meets a state that no episode has yet.
            self.size = self.finished().shape[1]

    def restart(self, rows: Ints | slice, start: Start) -> None:
        # Copies, so that transitions which a task has kept stay as they were.
        self.goals, self.facts = self.goals.copy(), self.facts.copy()
        self.goals[:, rows] = start.goals.T
        centres = start.positions[..., :2].mean(axis=1) / self._scales.size
        x, y = (start.goals - self._scales.goal_is_point * centres).T
        bearings = np.where((x != 0) | (y != 0), np.arctan2(y, x), start.headings)
        for row, angles in ((senses.FACING, start.headings), (senses.FRAME, bearings)):
            self.facts[row : row + 2, rows] = np.cos(angles), np.sin(angles)
        self.facts[senses.FRESH, rows] = 1.0

    def reader(self, elapsed: float) -> Reader:
        """What takes the next look, once this much time has passed. It fills new `facts`."""
        before, self.facts = self.facts, np.empty_like(self.facts)
        self._sensed, self._looks = np.empty_like(self._last_good), self._looks + 1
        swivel = math.tan(min(_SWIVEL_RATE * elapsed / self._tempo, 3.0) / 2)
        arrays = senses.Senses(
            self._scales,
            self.goals,
            swivel,
            self._lengths,
            self._arms,
            before,
            self.facts,
            self._sensed,
            self._last_good,
        )
        return Reader(senses.observe_blocks, arrays, senses.OUTPUT_HEADER + self._sensed.shape[1])

    def undo_divergence(self, before: Floats) -> None:
        """Mark the crawlers that have blown up, and take it that they have not moved."""
        self.diverged = ~(self.facts[senses.TOP_SPEED_SQUARED] < self._scales.runaway**2)
        if self.diverged.any():
            self.facts[:, self.diverged] = before[:, self.diverged]
            self.facts[senses.SINCE_LAST_LOOK, self.diverged] = 0.0

    @property
    def state(self) -> State:
        look, engine = self._looks, self._engine

        def read(name: str) -> Floats:
            if look != self._looks:
                raise InputError(f"that step is over; read its {name} while the task has it")
            values = getattr(engine, name).reshape(len(self.diverged), -1, 3) / self._scales.size
            return np.where(np.isfinite(values), values, 0.0)

        centre, frame = (self.facts[row : row + 2].T for row in (senses.CENTRE, senses.FRAME))
        return State(centre, frame, self.goals.T, read)

    def finished(self) -> Observations:
        """The last look's observations, with the scan of the terrain and what the task adds."""
        parts, count = [], len(self._sensed)
        if self._scan is not None:
            state, constants = self.state, self._engine.core.blocks.constants
            parts.append(self._scan(constants, state.centre, state.frame))
        if type(self._task).observations is not Task.observations:
            own = checks.as_floats("the task's observations", self._task.observations(self.state))
            entries = self.size - self._sensed.shape[1] - sum(part.shape[1] for part in parts)
            if own.ndim != 2 or len(own) != count or (self.size and own.shape[1] != entries):
                raise InputError(
                    f"the task's observations have shape {own.shape}; give ({count}, entries), "
                    "with the same entries every time"
                )
            parts.append(checks.numbers("the task's observations", own) if self.size else own)
        if not parts:
            return self._sensed
        added = np.nan_to_num(np.hstack(parts)).clip(-senses.BOUND, senses.BOUND)
        return np.hstack([self._sensed, added], dtype=np.float32)

    def get_state(self) -> dict[str, Any]:
        return {key: vars(self)[key].copy() for key in _SAVED}

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))
