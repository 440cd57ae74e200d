"""Gaits as limit cycles up to translation and rotation, by Newton shooting."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.analysis.dynamics import MAX_MASSES_IN_CYCLES, Dynamics
from crawler_env.analysis.reduction import Reduction, ground_pose, reconstruct
from crawler_env.analysis.rest import Complexes, find_rest_state
from crawler_env.analysis.small_gaits import complex_amplitudes, linear_response
from crawler_env.analysis.symmetry import RISE, analysable, sinking, symmetries
from crawler_env.checks import Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.model import Model, link_lengths
from crawler_env.model.pose import PhaseShift, compose, inverse, wrapped
from crawler_env.model.reading import ModelLike
from crawler_env.physics.stability import choose_dt

_MAX_ITERATIONS, _MAX_HALVINGS = 25, 4
_SAMPLES_PER_PERIOD = 200
_PERIODS_TO_APPROACH = 60
_FINEST_INTEGRATION = 1e-13
_MOST_MASSES_ON_FIRM_GROUND = 8
_NUDGE = 1e-6  # Of the body's size


class Return(NamedTuple):
    """One trip around: the reduced state at its end, the change of pose, and the map's Jacobian."""

    reduced: Floats
    rotation: Floats
    centre: Floats
    jacobian: Floats


def _too_rough(model: Model) -> bool:
    """Whether the variational equations jump so often that LSODA stalls on them.

    They do when a foot with grip reverses, and when one lands on firm ground. Nor is such a body's
    linear response of use as a guess.
    """
    large = model.mass_count > _MOST_MASSES_ON_FIRM_GROUND
    return model.grip is not None or (large and model.ground.floor and not model.ground.pulls)


class ReturnMap:
    """Takes a reduced state at gait time 0 to the one a whole number of periods later."""

    def __init__(self, model: Model, reduction: Reduction, periods: int = 1) -> None:
        if model.mass_count > MAX_MASSES_IN_CYCLES:
            raise InputError(
                f"the model has {model.mass_count} masses, and limit cycles take "
                f"{MAX_MASSES_IN_CYCLES} or fewer; measure its shift with `crawler run`"
            )
        self.model, self.reduction, self.periods = model, reduction, periods
        self.duration, self.dynamics = periods * model.require_gait().period, Dynamics(model)

    def __call__(self, reduced: Floats, tolerance: float, *, linearised: bool = True) -> Return:
        basis = self.reduction.basis
        by_differences = linearised and _too_rough(self.model)
        tangents = basis.T if linearised and not by_differences else None
        ends = self.dynamics.flow(basis @ reduced, (0.0, self.duration), tolerance, tangents)[-1]
        if by_differences:
            ends = np.vstack([ends, self._differences(basis @ reduced, basis.T)])
        state, rotation, centre = self.reduction.framed(ends[0])
        carried = (ends[1:].reshape(-1, 3) @ rotation).reshape(-1, len(state))
        jacobian = self.reduction.tangent_projection(state) @ carried.T
        return Return(basis.T @ state, rotation, centre, jacobian)

    def _differences(self, state: Floats, tangents: Floats) -> Floats:
        """Where the batch engine carries the `tangents`, to about four digits."""
        model, nudge = self.model, _NUDGE * self.model.size
        dt = choose_dt(model, choose_dt(model) / 2, dividing=self.duration)
        starts = state + nudge * np.vstack([tangents, -tangents])
        engine = BatchEngine(model, len(starts), dt)
        engine.reset(*starts.reshape(len(starts), 2, -1, 3).swapaxes(0, 1))
        engine.follow_gait(round(self.duration / dt))
        up, down = np.hstack([engine.positions, engine.velocities]).reshape(2, len(tangents), -1)
        return np.asarray((up - down) / (2 * nudge))


class Orbit(NamedTuple):
    """One trip around a cycle, from the standard pose. Vectors are (samples, masses, 3)."""

    times: Floats
    positions: Floats
    velocities: Floats


@dataclass(frozen=True, eq=False)
class Cycle:
    """A motion that repeats after `period`, moved by `phase_shift`.

    multipliers: the Floquet multipliers of the reduced dynamics, largest first.
    reduced: the reduced state at gait time 0. `residual` is how far it misses itself.
    rise, tilt: a body that floats may also rise, and tip by that angle, in each period.
    """

    phase_shift: PhaseShift
    multipliers: Complexes = field(repr=False)
    reduced: Floats = field(repr=False)
    residual: float
    return_map: ReturnMap = field(repr=False)
    rise: float = field(default=0.0, repr=False)
    tilt: float = field(default=0.0, repr=False)

    @property
    def model(self) -> Model:
        return self.return_map.model

    @property
    def period(self) -> float:
        return self.return_map.duration

    @property
    def stable(self) -> bool:
        return bool(abs(self.multipliers[0]) < 1)

    @property
    def speed(self) -> float:
        return math.hypot(*self.phase_shift[1:], self.rise) / self.period

    @property
    def turning_radius(self) -> float:
        """The radius of the circle on which the body's centre lies after each period."""
        if abs(turn := self.phase_shift.turn) < 1e-9:
            return math.inf
        return math.hypot(*self.phase_shift[1:]) / abs(2 * math.sin(turn / 2))

    @cached_property
    def orbit(self) -> Orbit:
        times = np.linspace(0, self.period, _SAMPLES_PER_PERIOD * self.return_map.periods + 1)
        states = self.return_map.dynamics.flow(
            self.return_map.reduction.basis @ self.reduced, times, 1e-11
        )
        return Orbit(times, *states.reshape(len(times), 2, -1, 3).swapaxes(0, 1))

    @property
    def work(self) -> float:
        """The actuators' net work over the cycle, which the dampers take."""
        model, (times, positions, _) = self.model, self.orbit
        lengths = link_lengths("the cycle", positions[:-1], model.pairs)
        rests = np.array([model.rest_lengths_at(time) for time in times[:-1]])
        tensions = self.return_map.dynamics.springs.tension(lengths, rests)
        power = -(tensions * self.return_map.dynamics.rest_rates(times[:-1])).sum(axis=1)
        return float(power.mean() * self.period)

    @property
    def cost_of_transport(self) -> float:
        """Work, over weight times distance."""
        carried = float(self.model.mass.sum() * self.model.gravity * self.speed * self.period)
        return self.work / carried if self.speed > 1e-11 and carried else math.inf

    def state(self, pose: ArrayLike = (0.0, 0.0, 0.0)) -> tuple[Floats, Floats]:
        """Positions and velocities at gait time 0, from which `simulate` stays on the cycle."""
        return self.return_map.reduction.lift(self.reduced, pose)

    def world_shift(self, pose: ArrayLike) -> Floats:
        """h g h⁻¹: the motion of the world (turn about the origin, then x and y) that one trip
        around the cycle makes from the start pose h."""
        start = checks.shaped("pose", pose, (3,))
        return compose(compose(start, np.array(self.phase_shift)), inverse(start))

    def reconstructed_shift(self) -> PhaseShift:
        """The shift again, from the reduced dynamics alone, by integrating the body velocity."""
        reduction, dynamics = self.return_map.reduction, self.return_map.dynamics

        def reduced_field(reduced: Floats, time: float) -> tuple[Floats, Floats]:
            state = reduction.basis @ reduced
            positions, velocities = np.split(state, 2)
            rate = reduction.tangent_projection(state) @ dynamics.rates(state, time)
            return rate, reduction.widened(reduction.drift(positions) @ velocities)

        shift = reconstruct(reduced_field, self.reduced, self.period)
        return PhaseShift(float(wrapped(shift[:1])[0]), *shift[1:].tolist())


def cycle_from(return_map: ReturnMap, reduced: Floats, trip: Return) -> Cycle:
    multipliers = np.linalg.eigvals(trip.jacobian).astype(complex)
    multipliers = multipliers[np.lexsort((-multipliers.imag, -np.abs(multipliers)))]
    residual = float(np.abs(trip.reduced - reduced).max())
    shift, up = PhaseShift(*ground_pose(trip.rotation, trip.centre).tolist()), trip.rotation[:, 2]
    rise, tilt = float(trip.centre[2]), math.atan2(math.hypot(*up[:2]), up[2])
    return Cycle(shift, multipliers, reduced, residual, return_map, rise, tilt)


def find_cycle(
    model: ModelLike,
    guess: Cycle | tuple[ArrayLike, ArrayLike] | None = None,
    *,
    periods: int = 1,
    tolerance: float = 1e-10,
) -> Cycle:
    """The limit cycle of the model's gait, which repeats after `periods` of it.

    From a `guess`, a cycle or (positions, velocities) at gait time 0, this finds the cycle nearby,
    stable or not. With none, it starts from the linear response, and prefers a stable cycle.
    `tolerance` bounds the residual, in body sizes.
    """
    model = analysable(model)
    gait, periods = model.require_gait(), checks.whole("periods", periods, 1, 100)
    if not 1e-12 <= checks.number("tolerance", tolerance) <= 1e-3:
        raise InputError(f"tolerance is {tolerance}; use a number from 1e-12 to 1e-3")
    if guess is not None:
        start = guess.state() if isinstance(guess, Cycle) else guess
        reduction = Reduction(model)
        return _shoot(ReturnMap(model, reduction, periods), reduction.project(*start), tolerance)
    rest = None if RISE in symmetries(model) and sinking(model) else find_rest_state(model)
    reduction = rest.reduction if rest else Reduction(model)
    return_map = ReturnMap(model, reduction, periods)
    unstable = None
    if rest and not _too_rough(model):
        swing = linear_response(rest, gait.period) @ complex_amplitudes(gait)
        start = rest.positions + swing.real, -2 * np.pi / gait.period * swing.imag
        with suppress(ConvergenceError):
            if (unstable := _shoot(return_map, reduction.project(*start), tolerance)).stable:
                return unstable
    times = gait.period * np.arange(_PERIODS_TO_APPROACH + 1)
    try:
        still = reduction.flat((rest or model).positions, None)
        late = return_map.dynamics.flow(still, times, 1e-8)[-1, 0]
        found = _shoot(return_map, reduction.project(*late.reshape(2, -1, 3)), tolerance)
    except ConvergenceError:
        if unstable is None:
            raise
        return unstable
    return found if found.stable or unstable is None else unstable


def _shoot(return_map: ReturnMap, reduced: Floats, tolerance: float) -> Cycle:
    """Damped Newton steps. Early ones need, and get, only a rough integration."""
    size = return_map.model.size
    in_lengths = np.ones(len(reduced))  # A velocity counts for what it covers in a tempo.
    in_lengths[return_map.reduction.shape_basis.shape[1] :] = return_map.model.tempo
    finest = max(1e-2 * tolerance * min(size, 1.0), _FINEST_INTEGRATION)
    accuracy = max(1e-6 * min(size, 1.0), finest)
    trip = return_map(reduced, accuracy)
    for _ in range(_MAX_ITERATIONS):
        miss = trip.reduced - reduced
        residual = np.abs(miss).max() / size
        if residual <= tolerance and accuracy == finest:
            return cycle_from(return_map, reduced, trip)
        step = np.linalg.lstsq(np.eye(len(miss)) - trip.jacobian, miss, 1e-9)[0]
        step *= min(1.0, 0.5 * size / max(np.abs(step * in_lengths).max(), 1e-300))
        noise, accuracy = 1e3 * accuracy, max(min(accuracy, 1e-2 * residual**2), finest)
        better = np.linalg.norm(miss) + noise
        attracts = max(abs(np.linalg.eigvals(trip.jacobian))) < 1
        for _ in range(_MAX_HALVINGS):
            trip = return_map(trial := reduced + step, accuracy)
            if attracts and np.linalg.norm(trip.reduced - trial) >= better:
                # A long step along a slow mode stirs up fast ones, which one more trip damps.
                trip = return_map(trial := trip.reduced, accuracy)
            if np.linalg.norm(trip.reduced - trial) < better:
                break
            step /= 2
        else:
            break
        reduced = trial
    raise ConvergenceError(
        f"found no limit cycle: Newton's method stopped with a residual of {residual:.3g}. The "
        "motion may be chaotic, or repeat only after several periods; try more periods, or "
        "continue the cycle of a smaller gait"
    )
