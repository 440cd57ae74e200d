"""One chunk of a sweep, on the batch engine. A point's result does not depend on its neighbours."""

import math
from typing import Any

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.batch import BatchEngine
from crawler_env.engines.constants import merged_constants
from crawler_env.model.constants import constant_values
from crawler_env.model.fates import FELL, STOPPED, fates_of
from crawler_env.model.gait import SETTLING_TIME
from crawler_env.model.model import Model, settling_time
from crawler_env.model.pose import body_pose, shift_between
from crawler_env.physics.stability import STEPS_PER_NOISE, STEPS_PER_PERIOD, StepBounds
from crawler_env.runs import drift
from crawler_env.runs.convergence import WINDOW, reduced_states, shift_repeats, state_repeats
from crawler_env.runs.crawl import distance_covered
from crawler_env.studies.plan import SweepPlan

RESULTS = ("turn", "forward", "left", "speed", "dt", "status")
STATUSES = ("converged", "not converged", "diverged", "dt too large", "too stiff", STOPPED, FELL)
# A status is stored as its place in that list.
_CONVERGED = 0
_UNSETTLED = 1
_DIVERGED = 2
_UNSTABLE = 3
_TOO_STIFF = 4
_STOPPED = 5
_FELL = 6
# Columns of the results
_DT = RESULTS.index("dt")
_STATUS = RESULTS.index("status")

_MOST_STEPS = 1_000_000  # In a period, or in settling
_LEVELS_PER_DOUBLING = 4


def _step_counts(span: Any, dt: Floats, base: int) -> Floats:
    """Round span / dt up to a coarse geometric series, so that many points share a batch."""
    levels = np.ceil(_LEVELS_PER_DOUBLING * np.log2(span / dt / base) - 1e-9)
    return np.asarray(np.ceil(base * 2 ** (levels / _LEVELS_PER_DOUBLING) - 1e-9))


def _settling_span(model: Model) -> float:
    """Return the time to settle for. It is never 0, since it also sets a step."""
    return settling_time(model) or SETTLING_TIME


def run_chunk(plan: SweepPlan, chunk: int, threads: int | None = None) -> Floats:
    """Run one chunk's points, and return its table (points, constants + results)."""
    model = plan.body
    points = plan.points(chunk)
    values = dict(zip(plan.keys, points.T, strict=True))
    count = len(points)
    constants = merged_constants(model, constant_values(model), values, count)
    bounds = StepBounds(model)
    period = np.broadcast_to(constants["gait.period"][:, 0] if model.gait else model.tempo, count)
    results = np.full((count, len(RESULTS)), np.nan)
    with np.errstate(all="ignore"):  # Extreme points overflow, and become rows with a reason.
        dt = np.minimum(bounds.accurate(constants), period / STEPS_PER_PERIOD)
        noisy = constants["noise.strength"][:, 0] > 0
        noise_dt = constants["noise.interval"][:, 0] / STEPS_PER_NOISE
        dt = np.minimum(dt, np.where(noisy, noise_dt, np.inf))
        if plan.dt is not None:
            dt = np.full(count, plan.dt)
        settling_counts = _step_counts(_settling_span(model), dt, 1000)
        period_counts = _step_counts(period, dt, STEPS_PER_PERIOD)
        counts = np.column_stack([settling_counts, period_counts])
        results[:, _DT] = period / period_counts
        results[~(dt <= bounds.stable(constants)), _STATUS] = _UNSTABLE
        results[~(counts.max(axis=1) <= _MOST_STEPS), _STATUS] = _TOO_STIFF
        runnable = np.isnan(results[:, _STATUS])
        for pair in np.unique(counts[runnable], axis=0):
            rows = np.flatnonzero(runnable & (counts == pair).all(axis=1))
            stable = float(bounds.stable({}).clip(max=1)[0])
            engine = BatchEngine(model, len(rows), stable, threads=threads)
            if plan.dt is None:
                engine.core.watch_step()
            own = {key: column[rows] for key, column in values.items()}
            settling, steps = map(int, pair)
            if model.gait:
                found, statuses = _driven(engine, own, period[rows], settling, steps, plan.periods)
            else:
                found, statuses = _passive(engine, own, steps, plan.periods)
            results[rows, :_DT] = np.where(engine.diverged[:, None], np.nan, found)
            results[rows, _DT] = engine.core.blocks.dt
            results[rows, _STATUS] = np.where(engine.diverged, _DIVERGED, statuses)
    return np.hstack([points, results])


def _driven(
    engine: BatchEngine,
    values: dict[str, Floats],
    period: Floats,
    settling: int,
    steps: int,
    periods: int,
) -> tuple[Floats, Ints]:
    """Each point's shift and speed, and its status. A body that starts in motion may fall."""
    core = engine.core
    model = engine.model
    core.set_constants(values, _settling_span(model) / settling)
    core.blocks.set_noise_streams(0)
    engine.reset()
    engine.step(None, settling if settling_time(model) else 0)
    core.set_constants({}, period / steps)  # So that `steps` fill each point's own period
    shifts, repeats = _last_shifts(engine, period, steps, periods)
    converged = repeats & shift_repeats(shifts, model, period)
    shift = np.where(converged[:, None], shifts[-1], sum(shifts) / len(shifts))
    mean_stride = distance_covered(shifts) / len(shifts)
    stride = np.where(converged, distance_covered(shifts[-1:]), mean_stride)
    slope = engine.core.blocks.constants["terrain.slope"]
    fates = fates_of(model, engine.positions[None], engine.velocities[None], slope)
    fell = (fates == FELL) & (model.velocities is not None)
    statuses = np.select([fell, converged], [_FELL, _CONVERGED], _UNSETTLED)
    return np.column_stack([shift, stride / period]), statuses


def _passive(
    engine: BatchEngine, values: dict[str, Floats], steps: int, tempos: int
) -> tuple[Floats, Ints]:
    """Return each point's drift and status. With no gait, the shift is that in a unit of time.

    It is on the world's axes.
    """
    between = math.ceil(steps / drift.SAMPLES)
    engine.core.set_constants(values, engine.model.tempo / (between * drift.SAMPLES))
    engine.core.blocks.set_noise_streams(0)
    engine.reset()
    engine.step(None, max(tempos - 2 * drift.WINDOW, 0) * between * drift.SAMPLES)
    first = drift.drift_of(engine, between)
    last = drift.drift_of(engine, between)
    cases = [last.fates == FELL, last.fates == STOPPED, last.agrees_with(first)]
    found = np.column_stack([np.zeros(engine.count), last.velocity, np.hypot(*last.velocity.T)])
    return found, np.select(cases, [_FELL, _STOPPED, _CONVERGED], _UNSETTLED)


def _last_shifts(
    engine: BatchEngine, period: Floats, steps: int, periods: int
) -> tuple[Floats, Bools]:
    """Follow the gait, and return its last shifts and which states repeat.

    The shifts have the shape (up to WINDOW, points, 3).
    """
    model = engine.model
    watched = min(WINDOW, periods)
    engine.follow_gait((periods - watched) * steps)
    poses = [body_pose(model, engine.positions)]
    for index in range(watched):
        if index == watched - 1:
            before = reduced_states(engine, period)
        engine.follow_gait(steps)
        poses.append(body_pose(model, engine.positions))
    repeats = state_repeats(before, reduced_states(engine, period), model, period)
    return shift_between(np.array(poses[:-1]), np.array(poses[1:])), repeats
