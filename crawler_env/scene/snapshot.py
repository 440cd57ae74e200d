"""One instant of one crawler: all that a picture needs."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.engine import Engine

if TYPE_CHECKING:
    from crawler_env.runs.trajectory import Trajectory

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
    """One crawler of any engine, with no padding. Draw it with `engine.model_of(index)`."""
    time, positions, forces, rest_lengths = (
        engine.core.read_one(name, index) for name in ("time", "position", "contact_force", "rest")
    )
    return Snapshot(float(time), positions, forces, rest_lengths, goal)


def snapshot_in(trajectory: "Trajectory", sample: int) -> Snapshot:
    columns = trajectory.positions, trajectory.contact_forces, trajectory.rest_lengths
    return Snapshot(float(trajectory.times[sample]), *(each[sample] for each in columns))
