"""What has become of a body that was to walk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Floats
from crawler_env.model.model import Model, body_masses, slope_of

MOVING = "moving"
STOPPED = "stopped"
FELL = "fell"
_UPRIGHT = 0.5  # Of its stature at the start
_TALL = 0.1  # Of the body's size
_STILL = 0.01  # Body sizes a tempo. A foot that grips creeps far more slowly.


def _stature(model: Model, positions: Floats, slope: Floats) -> Floats:
    """The height of the body's centre of mass over its lowest mass."""
    own = positions[..., body_masses(model), :]
    heights = own[..., 2] - (own[..., :2] * slope[..., None, :]).sum(axis=-1)
    return np.asarray(np.average(heights, -1, model.mass[body_masses(model)]) - heights.min(-1))


def fates_of(
    model: Model, positions: Floats, velocities: Floats, slope: Floats | None = None
) -> NDArray[Any]:
    """Each crawler's fate, from (samples, ..., masses, 3) over a step or more.

    `slope` is (..., 2), if the crawlers have their own.
    """
    slope = slope_of(model) if slope is None else slope
    at_first = _stature(model, model.positions, slope)
    is_low = _stature(model, positions, slope).max(axis=0) < _UPRIGHT * at_first
    fell = is_low & (at_first > _TALL * model.size) & model.ground.floor
    stopped = np.abs(velocities).max(axis=(0, -2, -1)) < _STILL * model.size / model.tempo
    return np.select([fell, stopped], [FELL, STOPPED], MOVING)
