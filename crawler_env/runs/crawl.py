"""Settle, then follow the gait until its phase shift stops changing."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.model.gait import SETTLING_TIME
from crawler_env.model.model import Model
from crawler_env.model.pose import PhaseShift, compose, heading_mass, pose_of, shift_between
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt, steps_in
from crawler_env.runs.run import Run, make_engine

MAX_PERIODS = 500
WINDOW = 8
_TOLERANCE, _FLOOR = 1e-5, 1e-10
_UNKNOWN = PhaseShift(math.nan, math.nan, math.nan)


@dataclass(frozen=True, eq=False)
class Crawl:
    """`shifts` is (periods, 3): turn, forward and left in each period."""

    shifts: Floats
    converged: bool
    period: float
    dt: float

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
        """Of the last period, or else over stretches of WINDOW periods in the run's second half."""
        later = self.shifts[-1:] if self.converged else self.shifts[self.periods // 2 :]
        if not self.periods:
            return math.nan
        stretches = np.array_split(later, max(1, len(later) // WINDOW))
        return float(sum(map(distance_covered, stretches)) / (len(later) * self.period))


def distance_covered(shifts: Floats) -> Floats:
    """From start to end of `shifts` (periods, ..., 3), whose mean cancels if the body tumbles."""
    return np.asarray(np.linalg.norm(functools.reduce(compose, shifts)[..., 1:], axis=-1))


def has_converged(shifts: Floats, size: float) -> Bools:
    """Whether the last WINDOW of `shifts` (periods, ..., 3) agree to five digits."""
    recent = shifts[-WINDOW:] * np.array([1.0, 1 / size, 1 / size])
    spread = np.linalg.norm(np.ptp(recent, axis=0), axis=-1)
    limit = _TOLERANCE * np.linalg.norm(recent[-1], axis=-1) + _FLOOR
    return np.asarray((spread <= limit) & (len(recent) == WINDOW))


def period_of(model: Model) -> float:
    return model.gait.period if model.gait else 1.0


def settling_steps(dt: float) -> int:
    return steps_in(SETTLING_TIME, dt)


class Crawling:
    """Follows the gait period by period, and keeps the shifts even if a watcher stops the run."""

    def __init__(self, run: Run) -> None:
        self._run, self._toward = run, heading_mass(run.model)
        self.shifts: list[Floats] = []

    @property
    def converged(self) -> bool:
        recent = np.array(self.shifts[-WINDOW:])
        return bool(self.shifts) and bool(has_converged(recent, self._run.model.size))

    def result(self) -> Crawl:
        shifts = np.array(self.shifts).reshape(-1, 3)
        return Crawl(shifts, self.converged, self._period(), self._run.engine.dt)

    def crawl(self, periods: int | None, *, endless: bool = False) -> Crawl:
        """Go on for `periods`, or until the shift has converged, or with no end."""
        run = self._run
        pose = pose_of(run.positions, self._toward)
        while len(self.shifts) < (periods or (math.inf if endless else MAX_PERIODS)):
            steps = self._one_period()
            pose, previous = pose_of(run.positions, self._toward), pose
            self.shifts.append(shift_between(previous, pose))
            out_of_room = run.recorder and run.recorder.steps + steps > run.recorder.capacity
            if periods is None and (out_of_room or (self.converged and not endless)):
                break
        return self.result()

    def _period(self) -> float:
        constants = self._run.engine.core.blocks.constants
        return float(constants["gait.period"][0, 0]) if self._run.model.gait else 1.0

    def _one_period(self) -> int:
        run, share, taken = self._run, 0.0, 0
        while (left := round((1 - share) * self._period() / run.engine.dt)) > 0:
            steps = 1 if run.watchers else left  # A watcher may change the period at any step.
            share += steps * run.engine.dt / self._period()
            taken += steps
            run.follow_gait(steps)
        return taken


def measure_shift(
    model: ModelLike,
    *,
    engine: str = "pybullet",
    dt: float | None = None,
    periods: int | None = None,
    contact: str = "smooth",
) -> Crawl:
    """Settle, then crawl for `periods`, or until the phase shift has converged (500 at most).

    `dt` shrinks just enough to divide the period.
    """
    model = load_model(model)
    periods = None if periods is None else checks.whole("periods", periods, 1)
    dt = choose_dt(model, dt, dividing=period_of(model))
    with make_engine(engine, model, dt, contact) as stepper:
        run = Run(stepper)
        run.hold(None, settling_steps(dt))
        return Crawling(run).crawl(periods)
