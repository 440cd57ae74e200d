"""One chunk of a sweep, on the batch engine. A point's result does not depend on its neighbours."""

from typing import Any

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.engines.blocks import merged_constants
from crawler_env.model.constants import constant_values
from crawler_env.model.gait import SETTLING_TIME
from crawler_env.model.pose import body_pose, shift_between
from crawler_env.physics.stability import STEPS_PER_NOISE, STEPS_PER_PERIOD, StepBounds
from crawler_env.runs.convergence import WINDOW, reduced_states, shift_repeats, state_repeats
from crawler_env.runs.crawl import distance_covered
from crawler_env.studies.plan import SweepPlan

RESULTS = ("turn", "forward", "left", "speed", "dt", "status")
STATUSES = ("converged", "not converged", "diverged", "dt too large", "too stiff")
_CONVERGED, _UNSETTLED, _DIVERGED, _UNSTABLE, _TOO_STIFF = range(len(STATUSES))
_MOST_STEPS = 1_000_000  # In a period, or in settling
_LEVELS_PER_DOUBLING = 4


def _step_counts(span: Any, dt: Floats, base: int) -> Floats:
    """span / dt, rounded up to a coarse geometric series, so that many points share a batch."""
    levels = np.ceil(_LEVELS_PER_DOUBLING * np.log2(span / dt / base) - 1e-9)
    return np.asarray(np.ceil(base * 2 ** (levels / _LEVELS_PER_DOUBLING) - 1e-9))


def run_chunk(plan: SweepPlan, chunk: int, threads: int | None = None) -> Floats:
    """(points, constants + results)."""
    model, points = plan.body, plan.points(chunk)
    values, count = dict(zip(plan.keys, points.T, strict=True)), len(points)
    constants = merged_constants(model, constant_values(model), values, count)
    bounds = StepBounds(model)
    period = np.broadcast_to(constants["gait.period"][:, 0], count)
    results = np.full((count, len(RESULTS)), np.nan)
    with np.errstate(all="ignore"):  # Extreme points overflow, and become rows with a reason.
        dt = np.minimum(bounds.accurate(constants), period / STEPS_PER_PERIOD)
        noisy = constants["noise.strength"][:, 0] > 0
        dt = np.minimum(
            dt, np.where(noisy, constants["noise.interval"][:, 0] / STEPS_PER_NOISE, np.inf)
        )
        dt = dt if plan.dt is None else np.full(count, plan.dt)
        counts = np.column_stack(
            [_step_counts(SETTLING_TIME, dt, 1000), _step_counts(period, dt, STEPS_PER_PERIOD)]
        )
        results[:, -2] = period / counts[:, 1]
        results[~(dt <= bounds.stable(constants)), -1] = _UNSTABLE
        results[~(counts.max(axis=1) <= _MOST_STEPS), -1] = _TOO_STIFF
        runnable = np.isnan(results[:, -1])
        for pair in np.unique(counts[runnable], axis=0):
            rows = np.flatnonzero(runnable & (counts == pair).all(axis=1))
            stable = float(bounds.stable({}).clip(max=1)[0])
            engine = BatchEngine(model, len(rows), stable, threads=threads)
            own = {key: column[rows] for key, column in values.items()}
            settling, steps = map(int, pair)
            shifts, repeats = _last_shifts(engine, own, period[rows], settling, steps, plan.periods)
            converged = repeats & shift_repeats(shifts, model, period[rows])
            diverged = engine.diverged
            shift = np.where(converged[:, None], shifts[-1], sum(shifts) / len(shifts))
            mean_stride = distance_covered(shifts) / len(shifts)
            stride = np.where(converged, distance_covered(shifts[-1:]), mean_stride)
            results[rows, :3], results[rows, 3] = shift, stride / period[rows]
            results[rows[diverged], :4] = np.nan
            statuses = np.select([diverged, converged], [_DIVERGED, _CONVERGED], _UNSETTLED)
            results[rows, -1] = statuses
    return np.hstack([points, results])


def _last_shifts(
    engine: BatchEngine,
    values: dict[str, Floats],
    period: Floats,
    settling: int,
    steps: int,
    periods: int,
) -> tuple[Floats, Bools]:
    """(up to WINDOW, points, 3), and whether each state repeats.

    Each point's own dt makes `steps` fill its period.
    """
    core, model = engine.core, engine.model
    core.set_constants(values, SETTLING_TIME / settling)
    core.blocks.set_noise_streams(0)
    engine.reset()
    engine.step(None, settling)
    core.set_constants({}, period / steps)
    watched = min(WINDOW, periods)
    engine.follow_gait((periods - watched) * steps)
    poses = [body_pose(model, engine.positions)]
    for left in reversed(range(watched)):
        if not left:
            before = reduced_states(engine, period)
        engine.follow_gait(steps)
        poses.append(body_pose(model, engine.positions))
    repeats = state_repeats(before, reduced_states(engine, period), model, period)
    return shift_between(np.array(poses[:-1]), np.array(poses[1:])), repeats
