"""Settle, then follow the gait until its phase shift stops changing."""

from dataclasses import dataclass

import numpy as np

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.model.gait import SETTLING_TIME
from crawler_env.model.model import Model
from crawler_env.model.pose import PhaseShift, heading_mass, pose_of, shift_between
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt, steps_in
from crawler_env.runs.run import Run, make_engine

MAX_PERIODS = 500
WINDOW = 8
_TOLERANCE, _FLOOR = 1e-5, 1e-10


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
        return PhaseShift(*self.shifts[-1].tolist())

    @property
    def mean_shift(self) -> PhaseShift:
        """The mean over the second half of the run: the figure to use if it never settles."""
        return PhaseShift(*self.shifts[self.periods // 2 :].mean(axis=0).tolist())

    @property
    def speed(self) -> float:
        shift = self.phase_shift if self.converged else self.mean_shift
        return float(np.hypot(shift.forward, shift.left) / self.period)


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


def crawl(run: Run, periods: int | None) -> Crawl:
    """Follow the gait for `periods`, or until the shift has converged."""
    model, period = run.model, period_of(run.model)
    steps, toward = round(period / run.engine.dt), heading_mass(model)
    pose, shifts, converged = pose_of(run.positions, toward), [], False
    for _ in range(periods or MAX_PERIODS):
        run.follow_gait(steps)
        pose, previous = pose_of(run.positions, toward), pose
        shifts.append(shift_between(previous, pose))
        converged = bool(has_converged(np.array(shifts[-WINDOW:]), model.size))
        out_of_room = run.recorder and run.recorder.steps + steps > run.recorder.capacity
        if periods is None and (converged or out_of_room):
            break
    return Crawl(np.array(shifts), converged, period, run.engine.dt)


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
        return crawl(run, periods)
