"""The few kinds of reward and ending that the scenarios are made of."""

from collections.abc import Callable

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.scenarios.views import View

Reward = Callable[[View, View], Floats]  # Of the views before and after an action
Measure = Callable[[View], Floats]
Ending = Callable[[View], Bools]
_A_VOXEL = 0.1  # What a voxel of progress pays, as in EvoGym


def gain(measure: Measure, weight: float = 1.0) -> Reward:
    """The growth of a measure. Going there and back earns nothing, so it cannot be farmed."""
    return lambda before, after: weight * _A_VOXEL * (measure(after) - measure(before))


def approach(measure: Measure, target: float, weight: float = 1.0) -> Reward:
    return gain(lambda view: -np.abs(measure(view) - target), weight)


def kept_above(measure: Measure, level: float, weight: float) -> Reward:
    """It costs what the measure sinks below the level."""
    return gain(lambda view: np.minimum(measure(view), level), weight)


def while_holding(reward: Reward) -> Reward:
    return lambda before, after: reward(before, after) * (before.holds_box & after.holds_box)


def drift(before: View, after: View) -> Floats:
    return np.asarray(-5 * _A_VOXEL * np.abs(after.x - before.x))


def toward(target: Measure) -> Reward:
    """The robot's own progress along x, to where the target was. The target's moves pay nothing."""
    return lambda before, after: (
        _A_VOXEL * (np.abs(before.x - target(before)) - np.abs(after.x - target(before)))
    )


def above(measure: Measure, level: float) -> Ending:
    return lambda view: measure(view) > level


def below(measure: Measure, level: float) -> Ending:
    return lambda view: measure(view) < level


def tilted(degrees: float) -> Ending:
    return lambda view: np.abs(view.angle) > np.radians(degrees)
