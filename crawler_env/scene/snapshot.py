"""One instant of one crawler: all that a picture needs."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.engine import Engine
from crawler_env.physics import layout as at

GOAL_RADIUS = 0.25  # Body sizes
_FARTHEST = 1e9


class Snapshot(NamedTuple):
    time: float
    positions: Floats
    contact_forces: Floats
    rest_lengths: Floats
    goal: Floats | None = None
    caption: str = ""

    @property
    def drawable(self) -> bool:
        """False for a crawler that has diverged."""
        vectors = (self.positions, self.contact_forces)
        return all(bool((np.abs(array) < _FARTHEST).all()) for array in vectors)


def snapshot_of(engine: Engine, index: int = 0, goal: Floats | None = None) -> Snapshot:
    blocks, readings = engine.core.blocks, engine.core.measured()
    place = divmod(index, readings.width)
    return Snapshot(
        float(blocks.precise[place][at.TIME]),
        readings.vectors(at.READ_POSITION)[place] + blocks.origins[place],
        readings.vectors(at.CONTACT_FORCE)[place].astype(float),
        readings.links[place][:, at.READ_REST].astype(float),
        goal,
    )
