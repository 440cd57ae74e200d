"""A passive walker on ever firmer smooth grounds, on an event-driven rigid one, and on PyBullet's.

Each ground is measured in the same way, from its motion alone. The smooth cycle gives only the
start, and the section at which steps are counted.
"""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import crawler_env as ce
from crawler_env.analysis import Cycle, find_cycle
from crawler_env.analysis.relabelling import relabelled
from crawler_env.analysis.returns import SectionMap
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, DivergedError
from crawler_env.model.model import Model, slope_of
from crawler_env.physics.stability import choose_dt

from .hybrid import Hybrid, require_rigid_limit

SINKAGES = (1e-3, 1e-4, 1e-5, 1e-6)  # Of the body's size
RIGID = ("no-slip", "coulomb")
RUN_COUNT = len(SINKAGES) + len(RIGID)
_PERTURBATION = 0.05  # Of the start's velocities
_BISECTIONS = 8  # For the weakest start
_STEPS_TO_RETURN = 2  # A start that takes this many steps counts as walking.
_SAMPLES = 40  # In a step
_LONGEST_WAIT = 4  # Steps' times. After that, the body has stalled.
_BACK = 0.1  # Of a stride. A body that goes back by more has rolled back.
_SECOND_MODE = 0.2  # Of the first one's size, from where it is fitted too


class Walk(NamedTuple):
    """A walker's gait on one ground.

    multiplier: the size of the largest.
    weakest_start: the least factor on the cycle's velocities, at its section, from which the body
    still walks.
    note: why there is no gait, if there is none.
    """

    speed: float = math.nan
    period: float = math.nan
    multiplier: float = math.nan
    weakest_start: float = math.nan
    note: str = ""


class WalkerComparison(NamedTuple):
    cycle: Cycle
    by_sinkage: dict[float, Walk]
    rigid: dict[str, Walk]


def _states(
    model: Model, ground: str, start: Floats, interval: float
) -> Generator[Floats, None, None]:
    """Flat states, one `interval` after another, without end."""
    positions, velocities = start.reshape(2, -1, 3).copy()
    if ground in RIGID:  # They have no depth.
        positions[:, 2] -= (positions[:, 2] - positions[:, :2] @ slope_of(model)).min()
    if ground == "no-slip":
        hybrid = Hybrid(model, ground, positions, velocities, tolerance=1e-6)
        while True:
            hybrid.forget()
            hybrid.hold(None, hybrid.time + interval * np.arange(1, _SAMPLES // 2 + 1))
            path = hybrid.trajectory()
            yield from np.hstack([path.positions, path.velocities]).reshape(len(path), -1)[1:]
    dt = choose_dt(model, dividing=interval)
    native = ce.BulletEngine(model, dt, contact="native") if ground == "coulomb" else None
    with native or ce.BatchEngine(model, dt=dt) as engine:
        engine.reset(positions, velocities)
        while True:
            engine.step(None, round(interval / dt))
            yield np.append(engine.positions, engine.velocities)


def _steps(
    cycle: Cycle, model: Model, ground: str, factor: float, count: int
) -> tuple[Floats, Floats]:
    """Return the times and the relabelled flat states at which a walker crosses the section.

    It starts as the cycle does, with its velocities times `factor`. There are fewer than `count` if
    the body stalls or rolls back.
    """
    section = cycle.return_map
    interval = cycle.period / _SAMPLES
    assert isinstance(section, SectionMap)
    positions, velocities = cycle.state()
    stride = np.array(cycle.phase_shift[1:])
    start = np.append(positions, factor * velocities)
    order = np.arange(model.mass_count)
    times = [0.0]
    crossings: list[Floats] = []
    recent = [start]
    farthest = 0.0
    with closing(_states(model, ground, start, interval)) as motion:
        for sample, state in enumerate(motion, 1):
            strides = state.reshape(2, -1, 3)[0, :, :2].mean(axis=0) @ stride / (stride @ stride)
            recent = [*recent[-3:], state]
            farthest = max(farthest, strides)
            waited = ((sample - 2) * interval - times[-1]) / cycle.period
            if len(crossings) == count or waited > _LONGEST_WAIT or strides < farthest - _BACK:
                break
            if waited < 1 / 3:
                continue
            states = relabelled(np.array(recent), order)
            if section.height(states[1]) < 0 <= section.height(states[2]):
                heights = CubicSpline(range(4), list(map(section.height, states)))
                share = min(heights.roots(extrapolate=False), key=lambda x: abs(x - 1.5))
                times.append((sample - 3 + share) * interval)
                crossings.append(relabelled(CubicSpline(range(4), states)(share), section.relabel))
                order = order[section.relabel]
    return np.array(times[1:]), np.array(crossings)


def _largest_multiplier(differences: Floats) -> float:
    """Fit the linear map of one or two modes that takes each difference to the next.

    Returns the size of its largest eigenvalue.
    """
    left, sizes, _ = np.linalg.svd(differences[:-1].T, full_matrices=False)
    mode_count = 2 if sizes[1] > _SECOND_MODE * sizes[0] else 1
    modes = differences @ left[:, :mode_count]
    return float(np.abs(np.linalg.eigvals(np.linalg.lstsq(modes[:-1], modes[1:])[0])).max())


def gait_on(cycle: Cycle, model: Model, ground: str, steps: int) -> Walk:
    """Measure the gait from two runs that start a little too slow and a little too fast.

    Their mean is the gait, to second order.
    """
    try:
        factors = 1 - _PERTURBATION, 1 + _PERTURBATION
        runs = [_steps(cycle, model, ground, factor, steps) for factor in factors]
        fewest = min(len(times) for times, _ in runs)
        if fewest < steps:
            return Walk(note=f"it walks only {fewest} steps")
        fails = 0.0
        walks = 1 - _PERTURBATION
        for _ in range(_BISECTIONS):
            middle = (fails + walks) / 2
            crossing_times, _ = _steps(cycle, model, ground, middle, _STEPS_TO_RETURN)
            if len(crossing_times) == _STEPS_TO_RETURN:
                walks = middle
            else:
                fails = middle
    except (ConvergenceError, DivergedError) as error:
        return Walk(note=str(error))
    times, states = (np.array(each) for each in zip(*runs, strict=True))
    centres = states.reshape(2, steps, 2, -1, 3)[:, :, 0].mean(axis=(0, 2))
    period = float(np.diff(times.mean(axis=0))[-1])
    reduction = cycle.return_map.reduction
    slow, fast = (np.array([reduction.framed(x)[0] for x in run]) for run in states)
    speed = float(np.linalg.norm(centres[-1] - centres[-2])) / period
    return Walk(speed, period, _largest_multiplier(fast - slow), (fails + walks) / 2)


def compare_walker(
    model: Model, steps: int = 10, on_run: Callable[[], None] = lambda: None
) -> WalkerComparison:
    require_rigid_limit(model)
    cycle = find_cycle(model, tolerance=1e-8)

    def measured(body: Model, ground: str) -> Walk:
        on_run()
        return gait_on(cycle, body, ground, steps)

    firm = {x: measured(model.on_firm_ground(sinkage=x * model.size), "firm") for x in SINKAGES}
    return WalkerComparison(cycle, firm, {name: measured(model, name) for name in RIGID})


class RigidWheel(NamedTuple):
    """A rimless wheel's closed forms, for spokes of length 1 and a gravity of 1."""

    spokes: int
    hub: float
    foot: float

    @property
    def _mass_over_inertia(self) -> float:
        """The mass, over the inertia about the foot on the ground."""
        return (self.hub + self.spokes * self.foot) / (self.hub + 2 * self.spokes * self.foot)

    @property
    def multiplier(self) -> float:
        """The share of its kinetic energy that an impact leaves."""
        return (1 - self._mass_over_inertia * (1 - math.cos(2 * math.pi / self.spokes))) ** 2

    def _spin_squared(self, slope: float, angle: float) -> float:
        """Return the squared spin on the gait, at the spoke's `angle` from the vertical.

        That and the `slope` are in radians.
        """
        half = math.pi / self.spokes
        kept = self.multiplier
        after_impact = 4 * kept * math.sin(half) * math.sin(slope) / (1 - kept)
        drop = 2 * (math.cos(slope - half) - math.cos(angle))
        return self._mass_over_inertia * (after_impact + drop)

    def speed(self, slope: float) -> float:
        """Return the gait's mean speed along the slope."""
        half = math.pi / self.spokes
        time = quad(lambda x: self._spin_squared(slope, x) ** -0.5, slope - half, slope + half)[0]
        return 2 * math.sin(half) / time

    @property
    def least_slope(self) -> float:
        """The least slope on which the wheel still gets over the top of each spoke."""
        return brentq(lambda slope: self._spin_squared(slope, 0.0), 0, math.pi / self.spokes)
