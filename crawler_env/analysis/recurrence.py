"""Watching a body's motion, to see whether it repeats, and where to lay a section across it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from crawler_env.analysis.reduction import Reduction
from crawler_env.analysis.relabelling import difference_under
from crawler_env.analysis.returns import ReturnMap, Section, SectionMap
from crawler_env.checks import Floats, Ints
from crawler_env.engines.batch import BatchEngine
from crawler_env.model.fates import MOVING, fates_of
from crawler_env.model.model import Model, slope_of
from crawler_env.physics.stability import choose_dt

LONGEST_STEP = 15  # The tempos for which a motion is watched
_SAMPLES = 25  # In each tempo
_NEAR = 0.3  # Of the farthest that the state has been from where it began
_CALM = 0.15  # Of a step. A section lies this far from any landing or lift-off, if it can.
_VELOCITY_TIME = 0.3  # Tempos. A velocity counts for what it covers in that time.


class Motion(NamedTuple):
    """A watched motion, as flat `states` (samples, 6n) that are an `interval` apart."""

    model: Model
    interval: float
    states: Floats

    @property
    def vectors(self) -> Floats:
        """The positions and the velocities, with shape (2, samples, masses, 3)."""
        return self.states.reshape(len(self.states), 2, -1, 3).swapaxes(0, 1)

    @property
    def fate(self) -> str:
        """What the body did, in words for a solver that found no cycle."""
        if not np.isfinite(self.states).all():
            return "blew up"
        fate = str(fates_of(self.model, *self.vectors[:, -len(self.states) // 4 :]))
        return "never repeated" if fate == MOVING else fate


def watched(model: Model, state: Floats, waiting: float, watching: float) -> Motion:
    """Run a state on the batch engine, and record it after a wait. Both times are in tempos."""
    interval = model.tempo / _SAMPLES
    engine = BatchEngine(model, dt=choose_dt(model, dividing=interval))
    engine.reset(*state.reshape(2, -1, 3))
    steps = round(interval / engine.dt)

    def advance(samples: int) -> None:
        if model.gait:
            engine.follow_gait(samples * steps)
        else:
            engine.step(None, samples * steps)

    advance(round(waiting * _SAMPLES))
    states = []
    for _ in range(round(watching * _SAMPLES)):
        states.append(np.append(engine.positions, engine.velocities))
        advance(1)
    return Motion(model, interval, np.array(states))


def _mismatch(
    model: Model, first: Floats, later: Floats, relabel: Ints | None
) -> tuple[float, Ints]:
    """Return the distance between two states (masses, 6), and the relabelling that it is under.

    That is the best relabelling, unless one is given.
    """
    costs = ((first[:, None] - later) ** 2).sum(axis=2)
    if relabel is None:
        unlike = ~np.isclose(model.mass[:, None], model.mass)
        relabel = linear_sum_assignment(np.where(unlike, np.inf, costs))[1]
    return float(np.sqrt(costs[np.arange(len(first)), relabel].sum())), relabel


def _first_step(motion: Motion, relabel: Ints | None) -> tuple[int, Ints] | None:
    """Find after how many samples, and under which relabelling, the start nearly recurs."""
    model = motion.model
    positions, velocities = motion.vectors
    centred = positions - positions.mean(axis=1, keepdims=True)
    points = np.concatenate([centred, velocities * _VELOCITY_TIME * model.tempo], axis=2)
    found = [_mismatch(model, points[0], each, relabel) for each in points]
    gaps = np.array([gap for gap, _ in found])
    dips = (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] < gaps[2:])
    dips &= gaps[1:-1] < _NEAR * np.maximum.accumulate(gaps)[1:-1]
    for sample in np.flatnonzero(dips) + 1:
        order = found[sample][1]
        if not difference_under(model, order):
            return int(sample), order
    return None


def section_across(
    motion: Motion, reduction: Reduction, periods: int, relabel: Ints | None
) -> tuple[SectionMap, Floats] | None:
    """A map, and a reduced state on its section, from the first step of a motion that repeats."""
    model = motion.model
    if motion.fate == "blew up":
        return None
    step = _first_step(motion, relabel)
    if step is None:
        return None
    count, relabel = step
    standard = np.array([reduction.framed(each)[0] for each in motion.states[:count]])
    positions = motion.vectors[0, :count]
    touching = positions[..., 2] < positions[..., :2] @ slope_of(model)
    events = np.flatnonzero((touching[1:] != touching[:-1]).any(axis=1)) + 0.5
    events = np.concatenate([events - count, events, events + count])
    distance_to_event = np.abs(np.arange(count)[:, None] - events).min(
        axis=1, initial=_CALM * count
    )
    # The section is across the change of shape, which is smoother than that of the velocities.
    shapes = reduction.shape_basis.shape[1]
    speeds = np.empty((count, shapes))
    for sample, state in enumerate(standard):
        velocities_first = np.roll(state, len(state) // 2)
        speeds[sample] = reduction.tangent_projection(state)[:shapes] @ velocities_first
    chosen = np.argmax(distance_to_event * np.linalg.norm(speeds, axis=1))
    normal = np.pad(speeds[chosen], (0, reduction.dimension - shapes))
    normal = normal / np.linalg.norm(normal)
    reduced = standard[chosen] @ reduction.basis
    clocked = ReturnMap(model, reduction, periods, relabel)
    duration = periods * count * motion.interval
    return SectionMap(clocked, Section(normal, float(normal @ reduced)), duration), reduced
