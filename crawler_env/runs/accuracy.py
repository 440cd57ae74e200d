"""How far a measured shift is from the equations' own, and how to bring it closer."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, DivergedError, InputError
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.runs.convergence import SHIFT_TOLERANCE, WINDOW, in_sizes, spread_of
from crawler_env.runs.crawl import (
    MAX_PERIODS,
    Crawl,
    Crawling,
    crawl_with,
    crawling_on,
    is_undriven,
)

LEAST_TOLERANCE = 1e-9
MOST_STEPS_PER_PERIOD = 200_000
NO_SHIFT = 1e-9  # Body sizes. Below this, a shift is rounding.
# Two finer steps, since the error from hard contact is ragged, and one may agree by chance.
_REFINEMENTS = (1.5, 2.0)
_PERIODS_FOR_A_MEAN = 100  # Of a gait that never settles
_SLOWEST_DECAY = 0.99  # From one window to the next


class Ending(NamedTuple):
    """A crawl, and the state in which it ended, at the start of a period."""

    crawl: Crawl
    positions: Floats
    velocities: Floats


class Assessor(NamedTuple):
    """Estimates the errors of a model's crawls on one engine, and refines them."""

    model: Model
    engine: str
    contact: str
    on_progress: Callable[[float], None] = lambda _elapsed_time: None

    def _go_on(
        self, start: Ending, dt: float, tolerance: float, periods: int | None = None
    ) -> Ending:
        with crawling_on(self.engine, self.model, dt, self.contact, tolerance) as crawling:
            crawling.run.engine.reset(start.positions, start.velocities)
            crawling.run.on_progress = self.on_progress
            return Ending(crawling.crawl(periods), *crawling.last_state)

    def _length(self, shift: Floats) -> float:
        return float(np.linalg.norm(in_sizes(shift, self.model)))

    def _tail(self, crawl: Crawl) -> float:
        """How much the shift may still change: the sum of a series that decays as it has."""
        shifts = crawl.shifts
        last = float(spread_of(shifts[-WINDOW:], self.model))
        if len(shifts) <= WINDOW or not last:
            return last
        lag = min(WINDOW - 1, len(shifts) - WINDOW)
        before = float(spread_of(shifts[-WINDOW - lag : -lag], self.model))
        decay = (last / before) ** ((WINDOW - 1) / lag) if before > last else 1.0
        if decay >= _SLOWEST_DECAY and not crawl.converged:  # It wanders.
            return max(map(self._length, shifts[len(shifts) // 2 :] - shifts[-1]))
        decay = min(decay, _SLOWEST_DECAY)
        return last * max(decay / (1 - decay), 0.1)

    def assessed(self, end: Ending, tolerance: float = SHIFT_TOLERANCE) -> Crawl:
        """The crawl with its errors, from going on with it, and from going on with finer steps."""
        crawl = end.crawl
        limit = end
        try:
            if not crawl.converged and crawl.periods < MAX_PERIODS:
                limit = self._go_on(end, crawl.dt, tolerance)
            from_dt = max(self._from_step(limit, each, tolerance) for each in _REFINEMENTS)
        except DivergedError:
            return crawl
        left = self._length(limit.crawl.shifts[-1] - crawl.shifts[-1]) + self._tail(limit.crawl)
        size = max(self._length(crawl.shifts[-1]), NO_SHIFT)
        return dataclasses.replace(crawl, step_error=from_dt / size, transient_error=left / size)

    def _from_step(self, limit: Ending, refinement: float, tolerance: float) -> float:
        """Estimate the step's error by Richardson's method.

        Native contact, and a ground that never pulls, are of first order.
        """
        crawl = limit.crawl
        periods = None if crawl.converged else _PERIODS_FOR_A_MEAN
        finer = self._go_on(limit, crawl.dt / refinement, 10 * tolerance, periods).crawl
        order = 2 if self.contact == "smooth" and self.model.ground.pulls else 1
        coarse_shift = crawl.phase_shift if crawl.converged else crawl.mean_shift
        fine_shift = finer.phase_shift if finer.converged else finer.mean_shift
        change = self._length(np.subtract(coarse_shift, fine_shift))
        return change / (1 - (finer.dt / crawl.dt) ** order)

    def refinements(
        self, end: Ending, tolerance: float
    ) -> Iterator[tuple[Crawl, ConvergenceError | None]]:
        """Yield ever better crawls. The last meets the tolerance, or has the error to raise."""
        settling = min(SHIFT_TOLERANCE, tolerance / 10)
        best = self.assessed(end)
        reason = ""
        while not best.error <= tolerance:  # An error that is unknown is NaN.
            reason = reason or self._hopeless(best)
            if reason:
                break
            yield best, None
            shrink = min(max(math.sqrt(tolerance / (2 * best.step_error + 1e-300)), 0.02), 1.0)
            dt = max(best.dt * shrink, best.period / MOST_STEPS_PER_PERIOD)
            end = self._go_on(end, dt, settling)
            crawl = self.assessed(end, settling)
            if not crawl.converged:
                reason = f"at dt {crawl.dt:.3g} the shift does not settle to that many digits"
            elif not crawl.error <= max(0.7 * best.error, tolerance):
                reason = f"a finer step, {crawl.dt:.3g}, leaves the error at {crawl.error:.2g}"
            else:
                best = crawl
        miss = f"the error is {best.error:.2g}, and cannot be brought to {tolerance:g}: {reason}"
        yield best, ConvergenceError(miss) if reason else None

    def _hopeless(self, crawl: Crawl) -> str:
        """Return why no finer step can help, or else an empty string."""
        if not crawl.converged:
            return f"the gait does not repeat itself within {MAX_PERIODS} periods"
        if not has_shift(crawl, self.model):
            return "the shift is 0 to within rounding, so no error is small beside it"
        if round(crawl.period / crawl.dt) >= MOST_STEPS_PER_PERIOD:
            return f"it needs over {MOST_STEPS_PER_PERIOD:,} steps in a period, the limit"
        return "a finer step diverges" if math.isnan(crawl.step_error) else ""


def checked_tolerance(tolerance: float, periods: int | None, model: Model) -> float:
    if not LEAST_TOLERANCE <= checks.number("tolerance", tolerance) <= 1:
        raise InputError(f"tolerance is {tolerance:g}; use a number from {LEAST_TOLERANCE:g} to 1")
    if periods is not None:
        raise InputError("a tolerance sets the count of periods itself; leave periods out")
    if is_undriven(model):
        raise InputError(
            f"nothing drives the model {model.name!r}, so it has no shift to refine; add a [gait], "
            "or leave `tolerance` out"
        )
    return float(tolerance)


def has_shift(crawl: Crawl, model: Model) -> bool:
    """Whether the last period's shift is more than rounding, so that it can have an error."""
    return bool(crawl.periods and np.linalg.norm(in_sizes(crawl.shifts[-1], model)) >= NO_SHIFT)


def measure_shift(
    model: ModelLike,
    *,
    engine: str = "pybullet",
    dt: float | None = None,
    periods: int | None = None,
    contact: str = "smooth",
    tolerance: float | None = None,
) -> Crawl:
    """Settle, then crawl for `periods`, or until the gait has converged (500 at most).

    `dt` shrinks just enough to divide the period. With a `tolerance`, it shrinks until the result's
    `error` is within that, or else a ConvergenceError says why it cannot.
    """
    model = load_model(model)
    periods = None if periods is None else checks.whole("periods", periods, 1)
    tolerance = None if tolerance is None else checked_tolerance(tolerance, periods, model)

    def crawl_to_the_end(crawling: Crawling) -> Ending:
        crawling.settle()
        return Ending(crawling.crawl(periods), *crawling.last_state)

    end = crawl_with(crawl_to_the_end, engine, model, dt, contact)
    if tolerance is None:
        return end.crawl
    crawl, miss = list(Assessor(model, engine, contact).refinements(end, tolerance))[-1]
    if miss:
        raise miss
    return crawl
