"""When a gait has converged: one rule for a run, a sweep and a basin."""

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.engines.engine import Engine
from crawler_env.model.model import Model, slope_of
from crawler_env.model.pose import body_pose, turned

WINDOW = 8  # The periods whose shifts must agree
SHIFT_TOLERANCE = 1e-5  # Relative
_SHIFT_FLOOR = 1e-10  # Body sizes
_STATE_TOLERANCE = 1e-6  # Body sizes


def reduced_states(engine: Engine, period: Floats | float) -> Floats:
    """Return positions and velocities without the pose, in body sizes, as (crawlers, entries).

    Heights are over the ground. A velocity counts for what it covers in a radian of the gait, or in
    a tempo if that is longer.
    """
    model = engine.model
    readings = engine.core.measured()
    positions = engine.positions.reshape(-1, model.mass_count, 3)
    pose = body_pose(model, positions)
    if slope_of(model).any():  # There the heading matters, so it is not removed.
        pose[:, 0] = 0.0
    clearances = readings.get("clearance")
    shapes = np.dstack([positions[..., :2] - pose[:, None, 1:], clearances])
    time = np.maximum(np.reshape(period, (-1, 1, 1)) / (2 * np.pi), model.tempo)
    both = np.hstack([shapes, engine.velocities.reshape(positions.shape) * time])
    return np.asarray(turned(both, -pose[:, :1]).reshape(len(both), -1) / model.size)


def _brevity(model: Model, period: Floats | float) -> Floats:
    """Return a factor on tolerances: over a very short period, any transient changes little."""
    return np.asarray(np.minimum(period / model.tempo, 1.0))


def state_repeats(before: Floats, after: Floats, model: Model, period: Floats | float) -> Bools:
    change = np.abs(after - before).max(axis=1)
    return np.asarray(change <= _STATE_TOLERANCE * _brevity(model, period))


def in_sizes(shifts: Floats, model: Model) -> Floats:
    """Return shifts in body sizes. A turn counts for what it moves a point at one body size."""
    return np.asarray(shifts / (1.0, model.size, model.size))


def spread_of(shifts: Floats, model: Model) -> Floats:
    return np.asarray(np.linalg.norm(np.ptp(in_sizes(shifts, model), axis=0), axis=-1))


def shift_repeats(
    shifts: Floats, model: Model, period: Floats | float, tolerance: float = SHIFT_TOLERANCE
) -> Bools:
    """Whether the last WINDOW of `shifts` (periods, ..., 3) agree."""
    recent = shifts[-WINDOW:]
    limit = tolerance * np.linalg.norm(in_sizes(recent[-1], model), axis=-1)
    floor = _SHIFT_FLOOR * _brevity(model, period) ** 2 * min(tolerance / SHIFT_TOLERANCE, 1.0)
    return np.asarray((spread_of(recent, model) <= limit + floor) & (len(recent) == WINDOW))
