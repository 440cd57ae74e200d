"""The few kinds of reward and ending that the scenarios are made of."""

from collections.abc import Callable

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.scenarios.measures import Measures
from crawler_env.envs.transitions import State, Transition

Reward = Callable[[Measures, Transition], Floats]
Measure = Callable[[Measures, State], Floats]
Ending = Callable[[Measures, State], Bools]
_A_VOXEL = 0.1  # What a voxel of progress pays, as in EvoGym


def gain(measure: Measure, weight: float = 1.0) -> Reward:
    """The growth of a measure. Going there and back earns nothing, so it cannot be farmed."""
    return lambda of, step: weight * _A_VOXEL * (measure(of, step.after) - measure(of, step.before))


def approach(measure: Measure, target: float, weight: float = 1.0) -> Reward:
    return gain(lambda of, state: -np.abs(measure(of, state) - target), weight)


def kept_above(measure: Measure, level: float, weight: float) -> Reward:
    """A cost for what the measure sinks below the level."""
    return gain(lambda of, state: np.minimum(measure(of, state), level), weight)


def while_holding(reward: Reward) -> Reward:
    return lambda of, step: (
        reward(of, step) * (of.holds_box(step.before) & of.holds_box(step.after))
    )


def drift(of: Measures, step: Transition) -> Floats:
    return -5 * _A_VOXEL * np.abs(of.x(step.after) - of.x(step.before))


def flip(of: Measures, step: Transition) -> Floats:
    """The robot's turn in radians, counter-clockwise."""
    turn = of.tilt(step.after) - of.tilt(step.before)
    return turn - 2 * np.pi * np.rint(turn / (2 * np.pi))


def toward(target: Measure) -> Reward:
    """The robot's own progress along x, to where the target was. The target's moves pay nothing."""

    def reward(of: Measures, step: Transition) -> Floats:
        place = target(of, step.before)
        closer: Floats = np.abs(of.x(step.before) - place) - np.abs(of.x(step.after) - place)
        return _A_VOXEL * closer

    return reward


def above(measure: Measure, level: float) -> Ending:
    return lambda of, state: measure(of, state) > level


def below(measure: Measure, level: float) -> Ending:
    return lambda of, state: measure(of, state) < level


def within(measure: Measure, target: float, reach: float) -> Ending:
    return lambda of, state: np.abs(measure(of, state) - target) < reach


def both(first: Ending, second: Ending) -> Ending:
    def ending(of: Measures, state: State) -> Bools:
        met = first(of, state)
        return met & second(of, state) if met.any() else met

    return ending


def tilted(degrees: float) -> Ending:
    return lambda of, state: np.abs(of.tilt(state)) > np.radians(degrees)
