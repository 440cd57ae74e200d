"""How many steps a user's force needs in a unit of time, beyond what its slopes at the start say.

A force may be fast in time, or stiffen where the body has yet to go. These estimates choose the
default step only, and never refuse a given one. `terms/own.py` watches for what they miss.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.derivatives import tangents
from crawler_env.compiled.tracing import (
    COMPARISONS,
    Real,
    Traced,
    evaluated,
    is_constant,
    ordered,
)
from crawler_env.model.forces import LinkInputs, MassInputs, OwnForce, applied
from crawler_env.model.formulas import symbol
from crawler_env.model.gait import reach_of
from crawler_env.model.model import Model, link_lengths
from crawler_env.physics.instant import LINK

RADIANS_A_STEP = 0.2  # What an accurate step spans of a swing
DECAY_A_STEP = 0.6  # What it spans of a damper's decay
ASLANT = np.array([0.48, 0.6, 0.64])  # A unit vector, along no likely link

_USUAL_RUN = 100.0  # Tempos
_USUAL_PACE = 100.0  # Steps in a tempo
_GENTLE_JOLT = 0.1  # A change of velocity, as a share of the top speed
_MOMENTS = (np.arange(16) + 0.618) / 16  # As shares of a run
_STEPS_IN_A_PULSE = 50  # Its ends fall between steps, so its impulse errs by up to one's share.
_DISTANCES = np.append(0.0, np.geomspace(1e-2, 1e3, 31))  # Body sizes
_ZOOMS = 8
_POINTS_IN_A_ZOOM = 12
_WHIP = 2.0  # One mass may get the energy of several, and so be this much faster than the body.
_LEAST_LENGTH = 0.1  # As a share of a link's length at the start

Constants = Mapping[str, Floats]


class Demands(NamedTuple):
    """What is known of a run beforehand, beyond its model.

    `stroke` is the widest jump of a rest length, as a share of the nominal one.
    """

    duration: float = 0.0
    stroke: float = 0.0


USUAL = Demands()


def pace_of(force: OwnForce, model: Model, constants: Constants, demands: Demands) -> Floats:
    """The steps in a unit of time that the force needs, for each crawler."""
    own = {name: constants[f"forces.{force.name}.{name}"] for name in force.constants}
    duration = max(demands.duration, _USUAL_RUN * model.tempo)
    with np.errstate(all="ignore"):
        if force.on == LINK:
            paths = _link_paths(force, model, constants, own, demands.stroke)
        else:
            paths = _mass_paths(force, model, constants, own)
        in_time, moments = _pace_in_time(force, model, own, duration)
        trial = np.maximum(in_time, _USUAL_PACE / model.tempo)
        paces = in_time, _to_follow(paths, moments, trial), _to_stop(paths), _to_damp(paths)
    return np.asarray(np.max(np.broadcast_arrays(*paces), axis=0))


def _largest(values: Real) -> Floats:
    """Each crawler's largest finite number in (..., crawlers or 1, elements)."""
    finite = np.nan_to_num(np.atleast_2d(values), posinf=0.0)
    return np.asarray(np.moveaxis(finite, -2, 0).max(axis=tuple(range(1, finite.ndim)), initial=0))


# Forces that are fast in time

_TIME = symbol("time")
_STATE = symbol("state")
_RADIANS_A_UNIT = {"sin": 1.0, "cos": 1.0, "floor": 2 * np.pi, "rint": 2 * np.pi}


class _Signal(NamedTuple):
    """What an `operation` in a formula acts on, with its first two derivatives by the time."""

    operation: str
    parts: tuple[Real, Real, Real]


@cache
def _signals(formula: str, on: str, names: tuple[str, ...]) -> list[_Signal]:
    inputs: LinkInputs | MassInputs = MassInputs((_STATE,) * 3, (_STATE,) * 3, _STATE, _TIME)
    if on == LINK:
        inputs = LinkInputs(_STATE, _STATE, _STATE, _STATE, _TIME)
    found = applied(formula, inputs, {name: symbol(f"constant {name}") for name in names})
    signals = []
    for node in ordered(found if isinstance(found, tuple) else [found]):
        if node.operation in (*COMPARISONS, "minimum", "maximum"):
            operation = "switch"
            value = node.arguments[0] - node.arguments[1]
        elif node.operation in ("absolute", "tanh"):
            operation = "switch"
            value = node.arguments[0]
        elif node.operation in (*_RADIANS_A_UNIT, "exp"):
            operation = node.operation
            value = node.arguments[0]
        else:
            continue
        (rate,) = tangents([value], {_TIME: 1.0})
        if not is_constant(rate, 0.0):
            signals.append(_Signal(operation, (value, rate, *tangents([rate], {_TIME: 1.0}))))
    return signals


def _pace_in_time(
    force: OwnForce, model: Model, own: Constants, duration: float
) -> tuple[Floats, list[Floats]]:
    """The pace of the formula's fastest wave, decay or pulse, and times at which the force changes.

    The pace is read from the formula, since samples of the force can miss a pulse, and can take
    a fast wave for a slow one.
    """
    times = duration * _MOMENTS[:, None, None]
    given: dict[Traced, Real] = {symbol(f"constant {name}"): each for name, each in own.items()}
    given |= {_TIME: times, _STATE: model.size}
    pace = np.zeros(1)
    switches = []
    signals = _signals(force.formula, force.on, tuple(own))
    for operation, parts in signals:
        value, rate, bend = (each + 0 * times for each in evaluated(parts, given, {}))
        if operation == "switch":
            if not any(each is _STATE for each in ordered(parts)):
                switches.append(np.where(bend == 0, times - value / rate, np.nan))
            continue
        if operation == "exp":  # A decay or a bell. A bell's tails are steep, but empty.
            frequency = np.where(bend == 0, abs(rate), np.sqrt(abs(bend)))
        else:
            frequency = _RADIANS_A_UNIT[operation] * abs(rate)
        pace = np.maximum(pace, _largest(frequency) / RADIANS_A_STEP)
    if switches:
        gaps = np.diff(np.sort(np.concatenate(np.broadcast_arrays(*switches)), axis=0), axis=0)
        is_pulse = gaps > 1e-9 * duration  # The others are one switch, found twice.
        pace = np.maximum(pace, _largest(is_pulse * _STEPS_IN_A_PULSE / gaps))
    return pace, [times, *switches] if signals else []


def _to_follow(paths: "_Paths", moments: list[Floats], pace: Floats) -> Floats:
    """The pace at which the force's change in one step jolts no mass, from a trial at `pace`."""
    dt = 1 / pace[:, None]
    needed = np.zeros(1)
    for times in moments:
        before, after = (paths.resistance(0.0, 0.0, times[:, None] + x * dt) for x in (-0.5, 0.5))
        jolt = abs(after - before) * dt / (paths.mass * paths.speed)
        needed = np.maximum(needed, pace * _largest(jolt) / _GENTLE_JOLT)
    return needed


# Forces that stiffen


class _Paths(NamedTuple):
    """Ways that each mass, or each link's length, might go. Arrays are (ways, crawlers, elements).

    `resistance(distance, speed, time)` is the user's force against that motion, and
    `load(distance)` that of gravity or of the link's spring. `speed` is the top speed.
    """

    resistance: Callable[[Real, Real, Real], Floats]
    load: Callable[[Real], Real]
    mass: Floats
    speed: Floats
    size: float


def _top_speed(model: Model, constants: Constants) -> Floats:
    """(crawlers, 1): from the start's motion, from its fall, and a body size a tempo by itself."""
    thrown = 0.0 if model.velocities is None else (model.velocities**2).sum(axis=1).max()
    height = max(model.positions[:, 2].min(), 0.0) * model.ground.floor
    fall = 2 * constants["gravity"] * height
    return np.asarray(np.sqrt(thrown + fall + (model.size / model.tempo) ** 2))


def _mass_paths(force: OwnForce, model: Model, constants: Constants, own: Constants) -> _Paths:
    """Straight lines, each of which goes on along the floor once it meets that."""
    corners = np.array(list(itertools.product((1, -1), repeat=3))) * ASLANT
    corners = np.unique(corners * (1, not model.planar, 1), axis=0)
    x, y, z = (corners / np.linalg.norm(corners, axis=1, keepdims=True)).T[:, :, None, None]
    start = model.positions.T
    mass = constants["masses.mass"]
    lowest = np.minimum(start[2], 0.0) if model.ground.floor and not model.terrain else -np.inf

    def rise(distance: Real) -> Real:
        return z * (start[2] + distance * z >= lowest)

    def resistance(distance: Real, speed: Real, time: Real) -> Floats:
        height = np.maximum(start[2] + distance * z, lowest)
        position = start[0] + distance * x, start[1] + distance * y, height
        inputs = MassInputs(position, (speed * x, speed * y, speed * z), mass, time)
        push = applied(force.formula, inputs, own)
        return np.asarray(-(push[0] * x + push[1] * y + push[2] * rise(distance)) * ~model.fixed)

    def load(distance: Real) -> Real:
        return mass * constants["gravity"] * rise(distance)

    return _Paths(resistance, load, mass, _top_speed(model, constants), model.size)


def _link_paths(
    force: OwnForce, model: Model, constants: Constants, own: Constants, stroke: float
) -> _Paths:
    """Longer, and shorter, after the link's rest length has jumped that way as far as it can."""
    ways = np.array([1.0, -1.0])[:, None, None]
    start = link_lengths("masses.positions", model.positions, model.pairs)
    nominal = constants["links.rest_length"]
    swing = reach_of(model.gait) if model.gait else 0.0
    rest = nominal + ways * model.actuated * np.maximum(stroke * nominal, swing)
    reduced_mass = 1 / (1 / constants["masses.mass"][:, model.pairs]).sum(axis=-1)

    def length(distance: Real) -> Real:
        return np.maximum(start + ways * distance, _LEAST_LENGTH * start)

    def resistance(distance: Real, speed: Real, time: Real) -> Floats:
        reached = length(distance)
        inputs = LinkInputs(reached - rest, ways * speed, reached, rest, time)
        return np.asarray(ways * applied(force.formula, inputs, own) + 0 * reached)

    def load(distance: Real) -> Real:
        stretch = length(distance) - rest
        pull = constants["links.stiffness"] * np.where(model.cable, stretch.clip(min=0), stretch)
        return ways * pull

    return _Paths(resistance, load, reduced_mass, _top_speed(model, constants), model.size)


def _to_stop(paths: _Paths) -> Floats:
    """The pace that resolves each path's start, and its turn, where its energy is spent.

    The force there, over the greatest momentum on the way, is the frequency of a linear spring, and
    a fair measure of any other. Each round adds points to the stretch in which the energy runs out.
    """
    at_first = 0.5 * paths.mass * (_WHIP * paths.speed) ** 2
    distances = paths.size * _DISTANCES[:, None, None, None]
    shares = np.linspace(0, 1, _POINTS_IN_A_ZOOM)[1:-1, None, None, None]
    for _ in range(_ZOOMS):
        forces = paths.resistance(distances, 0.0, 0.0) + paths.load(distances)
        works = np.diff(distances, axis=0) * (forces[:-1] + forces[1:]) / 2
        energies = at_first - np.cumsum(works, axis=0)  # At the far end of each stretch
        last = (energies <= 0).argmax(axis=0, keepdims=True)
        distances = np.broadcast_to(distances, (len(distances), *energies.shape[1:]))
        near = np.take_along_axis(distances, last, axis=0)
        far = np.take_along_axis(distances, last + 1, axis=0)
        distances = np.sort(np.concatenate([distances, near + shares * (far - near)]), axis=0)
    is_spent = np.logical_or.accumulate(energies <= 0, axis=0)
    most = np.maximum(at_first, np.where(is_spent, 0.0, energies).max(axis=0))
    at_turn = np.where(is_spent[-1], paths.resistance(near[0], 0.0, 0.0), 0.0)
    strongest = np.maximum(at_turn, -paths.resistance(0.0, 0.0, 0.0))
    return _largest(strongest / np.sqrt(2 * paths.mass * most)) / RADIANS_A_STEP


def _to_damp(paths: _Paths) -> Floats:
    """The pace that resolves a drag which grows with the speed, at the top speed."""
    slower, faster = (paths.resistance(0.0, share * paths.speed, 0.0) for share in (0.9, 1.0))
    return _largest(abs(faster - slower) / (0.1 * paths.speed * paths.mass)) / DECAY_A_STEP
