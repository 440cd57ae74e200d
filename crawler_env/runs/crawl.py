"""Settle, then follow the gait until it repeats itself."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model, may_walk_passively, settling_time
from crawler_env.model.pose import PhaseShift, body_pose, compose, shift_between
from crawler_env.physics.landing import on_its_terrain
from crawler_env.physics.stability import choose_dt, steps_in
from crawler_env.runs.convergence import (
    SHIFT_TOLERANCE,
    WINDOW,
    reduced_states,
    shift_repeats,
    state_repeats,
)
from crawler_env.runs.refining import refined
from crawler_env.runs.run import Run, make_engine

MAX_PERIODS = 500
_MOST_SETTLING_STEPS = 10**9
_UNKNOWN = PhaseShift(math.nan, math.nan, math.nan)

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Crawl:
    """The measured shifts of a gait, with their errors.

    `shifts` is (periods, 3): turn, forward and left in each period. The errors are relative to the
    last shift, and NaN where they have not been estimated.
    """

    shifts: Floats
    converged: bool
    period: float
    dt: float
    step_error: float = math.nan
    transient_error: float = math.nan

    @property
    def error(self) -> float:
        return self.step_error + self.transient_error

    @property
    def periods(self) -> int:
        return len(self.shifts)

    @property
    def phase_shift(self) -> PhaseShift:
        """The shift of the last period."""
        return PhaseShift(*self.shifts[-1].tolist()) if self.periods else _UNKNOWN

    @property
    def mean_shift(self) -> PhaseShift:
        """The mean over the second half of the run: the figure to use if it never settles."""
        later = self.shifts[self.periods // 2 :]
        return PhaseShift(*later.mean(axis=0).tolist()) if self.periods else _UNKNOWN

    @property
    def speed(self) -> float:
        """The speed in the last period, if the gait has converged.

        Otherwise it is measured over stretches of WINDOW periods in the run's second half.
        """
        if not self.periods:
            return math.nan
        later = self.shifts[-1:] if self.converged else self.shifts[self.periods // 2 :]
        stretches = np.array_split(later, max(1, len(later) // WINDOW))
        return float(sum(map(distance_covered, stretches)) / (len(later) * self.period))


def distance_covered(shifts: Floats) -> Floats:
    """Return the distance from the start to the end of `shifts` (periods, ..., 3).

    Their mean would not do, since it cancels if the body tumbles.
    """
    return np.asarray(np.linalg.norm(functools.reduce(compose, shifts)[..., 1:], axis=-1))


def period_of(model: Model) -> float:
    return model.gait.period if model.gait else 1.0


def is_undriven(model: Model) -> bool:
    """Whether nothing could keep the body moving: no gait, start, slope, current or other force."""
    flows = model.fluid is not None and bool(np.any(model.fluid.current))
    pushed = bool(model.forces) or model.noise is not None or flows
    return model.gait is None and not may_walk_passively(model) and not pushed


def settling_steps(dt: float, time: float) -> int:
    steps = steps_in(time, dt)
    if steps > _MOST_SETTLING_STEPS:
        raise InputError(
            f"settling for {time:g} time units would take {steps:.3g} steps of {dt:.3g}, and the "
            f"limit is {_MOST_SETTLING_STEPS:,}; use a longer period, a softer model or a larger dt"
        )
    return steps


class Crawling:
    """Follows the gait period by period, and keeps the shifts even if a watcher stops the run."""

    def __init__(self, run: Run, tolerance: float = SHIFT_TOLERANCE) -> None:
        self.run = run
        self._tolerance = tolerance
        self._repeats = False
        self.shifts: list[Floats] = []

    @property
    def converged(self) -> bool:
        if not (self.shifts and self._repeats):
            return False
        recent = np.array(self.shifts[-WINDOW:])
        return bool(shift_repeats(recent, self.run.model, self._period(), self._tolerance))

    def settle(self) -> None:
        self.run.hold(None, settling_steps(self.run.engine.dt, settling_time(self.run.model)))

    def result(self) -> Crawl:
        shifts = np.array(self.shifts).reshape(-1, 3)
        return Crawl(shifts, self.converged, self._period(), self.run.engine.dt)

    def crawl(self, periods: int | None, *, endless: bool = False) -> Crawl:
        """Go on for `periods`, or until the gait has converged, or with no end."""
        run = self.run
        pose = body_pose(run.model, run.positions)
        state = reduced_states(run.engine, self._period())
        most_periods = periods or (math.inf if endless else MAX_PERIODS)
        while len(self.shifts) < most_periods:
            previous = pose
            before = state
            steps = self._one_period()
            pose = body_pose(run.model, run.positions)
            state = reduced_states(run.engine, self._period())
            self._repeats = bool(state_repeats(before, state, run.model, self._period())[0])
            self.last_state = run.positions, run.engine.velocities.reshape(-1, 3)
            self.shifts.append(shift_between(previous, pose))
            out_of_room = run.recorder and run.recorder.steps + steps > run.recorder.capacity
            if periods is None and (out_of_room or (self.converged and not endless)):
                break
        return self.result()

    def _period(self) -> float:
        constants = self.run.engine.core.blocks.constants
        return float(constants["gait.period"][0, 0]) if self.run.model.gait else 1.0

    def _one_period(self) -> int:
        """Follow the gait for one period, and return the count of steps."""
        run = self.run
        share = 0.0
        taken = 0
        while True:
            left = round((1 - share) * self._period() / run.engine.dt)
            if left <= 0:
                return taken
            steps = 1 if run.watchers else left  # A watcher may change the period at any step.
            share += steps * run.engine.dt / self._period()
            taken += steps
            run.follow_gait(steps)


@contextmanager
def crawling_on(
    engine: str, model: Model, dt: float | None, contact: str, tolerance: float = SHIFT_TOLERANCE
) -> Iterator[Crawling]:
    """Set up a crawl on a new engine, whose `dt` shrinks just enough to divide the period."""
    dt = choose_dt(model, dt, dividing=period_of(model))
    with make_engine(engine, on_its_terrain(model), dt, contact) as stepper:
        yield Crawling(Run(stepper), tolerance)


def crawl_with(
    use: Callable[[Crawling], Result], engine: str, model: Model, dt: float | None, contact: str
) -> Result:
    """Call `use` on a new engine, and again on finer ones if a force outgrows a default step."""

    def attempt(step: float) -> Result:
        with crawling_on(engine, model, step, contact) as crawling:
            if dt is None:
                crawling.run.engine.core.watch_step()
            return use(crawling)

    return refined(attempt, choose_dt(model, dt, dividing=period_of(model)))
