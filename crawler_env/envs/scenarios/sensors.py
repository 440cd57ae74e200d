"""What a robot senses in a scenario, whatever its task is: its pose and the terrain around it."""

from collections.abc import Collection

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.rays import Scenery
from crawler_env.envs.scenarios.measures import Tilt
from crawler_env.envs.scenarios.task import scenario_unit, soft_terrain
from crawler_env.envs.transitions import State
from crawler_env.model.model import Model

COLUMNS = np.arange(-5.0, 8.0)  # From the robot's centre along x, in the scenario's unit
RANGE = 8.0
_PLACE_UNIT = 100.0
_ALONG_X = np.array([1.0, 0.0, 0.0])
_DOWN = np.array([0.0, 0.0, -1.0])


class ScenarioSensors:
    def __init__(self, scenario: str, model: Model, scanned: Collection[str]) -> None:
        """`scanned` names objects that the scan takes for terrain, beside those that are pinned."""
        self._unit = scenario_unit(scenario, model)
        self._scenery = Scenery(model, soft_terrain(model, scanned))
        self._columns = self._unit * np.outer(COLUMNS, _ALONG_X)
        self._tilt = Tilt()

    def on_reset(self, state: State, fresh: Bools) -> None:
        self._tilt.on_reset(state, fresh)

    def pose(self, state: State) -> Floats:
        """(count, 4): the cosine and sine of the tilt, and the centre's x and z in hundreds."""
        tilt = self._tilt.angle(state)
        place = state.centroid[:, ::2] * (state.length_unit / self._unit / _PLACE_UNIT)
        return np.column_stack([np.cos(tilt), np.sin(tilt), place])

    def scan(self, state: State) -> Floats:
        """(count, 28): distances from the centre's height, down and up in each of the `COLUMNS`,
        and then to the left and the right.

        Where that height is within the terrain, "down" is below 0, by the way to that block's top.
        """
        centres = state.centroid[:, None] * state.length_unit
        reach = RANGE * self._unit
        down, up = self._scenery.cast(centres + self._columns, _DOWN, reach)
        right, left = self._scenery.cast(centres, _ALONG_X, reach, nearer_way=True)
        return np.hstack([down, up, left, right]) / self._unit
