"""The steady speed of a body that has no gait, and so no period to measure it over."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Floats
from crawler_env.engines.engine import Engine
from crawler_env.model.fates import MOVING, fates_of
from crawler_env.model.model import body_masses

WINDOW = 20  # Tempos
SAMPLES = 8  # In each tempo
_STEADY = 2e-3  # Of the speed. A step of three tempos leaves a tenth of that in a window's mean.


class Drift(NamedTuple):
    """Each crawler's mean velocity, and whether it is still moving."""

    velocity: Floats  # (crawlers, 2): along x and y
    fates: NDArray[Any]  # (crawlers,)

    def agrees_with(self, other: "Drift", tolerance: float = _STEADY) -> Bools:
        change = np.hypot(*(self.velocity - other.velocity).T)
        speed = np.hypot(*other.velocity.T)
        return np.asarray((change <= tolerance * speed) & (self.fates == MOVING))


def drift_of(engine: Engine, steps: int) -> Drift:
    """Measure the drift over the next `WINDOW` tempos, with `steps` between two samples.

    The mean is weighted by a bell, so it hardly matters where in a step the window begins or ends.
    """
    model = engine.model
    blocks = engine.core.blocks
    late = []
    shape = (blocks.count, model.mass_count, 3)
    count = WINDOW * SAMPLES
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    before = engine.positions.reshape(shape)
    mean = np.zeros((blocks.count, 2))
    for index, weight in enumerate(weights / weights.sum()):
        engine.step(None, steps)
        after = engine.positions.reshape(shape)
        mean = mean + weight * (after - before)[:, body_masses(model), :2].mean(1)
        before = after
        if index >= count - 3 * SAMPLES:
            late.append((after, engine.velocities.reshape(shape)))
    positions, velocities = np.swapaxes(late, 0, 1)
    fates = fates_of(model, positions, velocities, blocks.constants["terrain.slope"])
    return Drift(mean / (steps * blocks.dt[:, None]), fates)
