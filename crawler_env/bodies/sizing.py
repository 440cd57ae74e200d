"""Constants for a body of which only the shape is known, in any units."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Bools, Floats
from crawler_env.model.firm import SINKAGE
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model, wiring

_SOFTEST_SINKAGE = 1e-3  # Of a link's length, under links that are not stiffened
_LEG_STRAIN = 0.04  # Of the links over the feet, under the body's weight
_LEAST_STIFFNESS = 40.0  # In weights of the mean mass, for a stretch of one link's length
_LIGHTEST = 0.3  # Light masses are raised to this share of the mean mass,
_MOST_ADDED = 0.03  # unless that adds more than this share to the whole.
# A mass is a foot if it is within either of these of the lowest one.
_FOOT_HEIGHT = 0.05  # Of a link's length
_FOOT_SAG = 0.005  # Of the body's breadth
# The gait to start from
_WAVE_STRAIN = 0.15
_WAVE_PERIOD = 3.0  # In tempos


def rounded(values: ArrayLike, digits: int) -> Floats:
    """Round to this many digits of the largest value, so that a model file reads well."""
    array = np.asarray(values, float)
    largest = np.abs(array).max(initial=0) or 1.0
    decimals = digits - 1 - int(np.floor(np.log10(largest)))
    flat = [round(value, decimals) + 0.0 for value in array.ravel().tolist()]
    return np.reshape(flat, array.shape)


def with_floor(given: ArrayLike) -> Floats:
    """Raise the lightest masses a little, since a very light one would need a tiny time step."""
    masses = np.asarray(given, float)
    floors = _LIGHTEST * masses.mean() * 0.9 ** np.arange(30)
    added = np.maximum(floors[:, None] - masses, 0).sum(axis=1)
    highest_allowed = floors[(added <= _MOST_ADDED * masses.sum()).argmax()]
    return np.asarray(np.maximum(masses, highest_allowed))


def on_own_firm_ground(model: Model, stiffening: float = 1.0) -> Model:
    """The model on a firm ground with short numbers, which stiffens with very stiff links."""
    sinkage = min(SINKAGE, _SOFTEST_SINKAGE / stiffening) * model.size
    ground = model.on_firm_ground(sinkage=sinkage).ground
    numbers = {key: value for key, value in vars(ground).items() if isinstance(value, float)}
    short: dict[str, Any] = {key: float(rounded(value, 2)) for key, value in numbers.items()}
    return model.replace(ground=dataclasses.replace(ground, **short))


def feet_of(shape: Model) -> Bools:
    heights = shape.positions[:, 2]
    reach = max(_FOOT_HEIGHT * shape.size, _FOOT_SAG * np.ptp(shape.positions, axis=0).max())
    return np.asarray(heights < heights.min() + reach)


def sized(shape: Model, stiffening: float = 1.0) -> Model:
    """Give a shape links that carry its weight, and a firm ground.

    `shape.stiffness` gives the links' ratios. A link's damping is sqrt(stiffness · mass), the most
    that does not shorten the time step.
    """
    mass = float(shape.mass.mean())
    feet = feet_of(shape).sum()
    in_weights = max(_LEAST_STIFFNESS, shape.mass_count / feet / _LEG_STRAIN)
    stiffest = rounded(stiffening * in_weights * mass * shape.gravity / shape.size, 2)
    stiffness = rounded(stiffest * shape.stiffness / shape.stiffness.max(), 3)
    damping = rounded(np.sqrt(stiffness * shape.mass.min()), 2)
    return on_own_firm_ground(shape.replace(stiffness=stiffness, damping=damping), stiffening)


def with_wave(model: Model, axis: int = 0) -> Model:
    """Give a model a gait to start from: one wave of strain that runs along the body.

    A gait that the model has keeps its phases, and gets the wave's period.
    """
    if not model.actuator_count:
        return model
    period = float(rounded(_WAVE_PERIOD * model.tempo, 2))
    if model.gait:
        return _with_rounded_gait(model.with_values({"gait.period": period}))
    wires = wiring(model)
    places = model.positions[:, axis]
    wires = wires._replace(weights=np.abs(wires.weights))
    middles = wires.gathered(places[model.pairs].mean(axis=1))
    middles /= wires.gathered(np.ones(model.link_count))
    phases = -2 * np.pi * (middles - places.min()) / np.ptp(places)
    return _with_rounded_gait(model.with_gait(_WAVE_STRAIN, phases, period=period))


def with_swings(model: Model, swings: Floats, phases: Floats) -> Model:
    """Give a model a gait of these phases and ratios of strain, one for each actuator."""
    return model.with_gait(_WAVE_STRAIN * swings / np.abs(swings).max(), phases)


def _with_rounded_gait(model: Model) -> Model:
    gait = model.require_gait()
    amplitude = rounded(gait.amplitude, 3)
    phase = np.where(amplitude > 0, gait.phase.round(3) + 0.0, 0.0)
    return model.replace(gait=Gait(amplitude, phase, period=gait.period, epsilon=gait.epsilon))
