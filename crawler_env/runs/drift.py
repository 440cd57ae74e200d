"""The steady speed of a body that has no gait, and so no period to measure it over."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Floats
from crawler_env.engines.engine import Engine
from crawler_env.model.fates import MOVING, fates_of
from crawler_env.model.model import body_masses

WINDOW, SAMPLES = 20, 8  # Tempos, and samples in each
_STEADY = 2e-3  # Of the speed. A step of three tempos leaves a tenth of that in a window's mean.


class Drift(NamedTuple):
    """For each crawler: its mean `velocity` along x and y, and whether it is still moving."""

    velocity: Floats
    fates: NDArray[Any]

    def agrees_with(self, other: "Drift", tolerance: float = _STEADY) -> Bools:
        change, speed = (np.hypot(*x.T) for x in (self.velocity - other.velocity, other.velocity))
        return np.asarray((change <= tolerance * speed) & (self.fates == MOVING))


def drift_of(engine: Engine, steps: int) -> Drift:
    """Over the next `WINDOW` tempos, with `steps` between two samples.

    The mean is weighted by a bell, so it hardly matters where in a step the window begins or ends.
    """
    model, blocks, late = engine.model, engine.core.blocks, []
    shape, count = (blocks.count, model.mass_count, 3), WINDOW * SAMPLES
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    before, mean = engine.positions.reshape(shape), np.zeros((blocks.count, 2))
    for index, weight in enumerate(weights / weights.sum()):
        engine.step(None, steps)
        after = engine.positions.reshape(shape)
        mean, before = mean + weight * (after - before)[:, body_masses(model), :2].mean(1), after
        if index >= count - 3 * SAMPLES:
            late.append((after, engine.velocities.reshape(shape)))
    positions, velocities = np.swapaxes(late, 0, 1)
    fates = fates_of(model, positions, velocities, blocks.constants["terrain.slope"])
    return Drift(mean / (steps * blocks.dt[:, None]), fates)
