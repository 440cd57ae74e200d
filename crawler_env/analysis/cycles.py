"""Gaits as limit cycles up to translation and rotation, by Newton shooting."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.analysis.recurrence import LONGEST_STEP, section_across, watched
from crawler_env.analysis.reduction import Reduction, ground_pose, reconstruct
from crawler_env.analysis.relabelling import checked_relabelling, relabelled
from crawler_env.analysis.rest import Complexes, find_rest_state
from crawler_env.analysis.returns import Return, ReturnMap, is_too_rough, require_few_masses
from crawler_env.analysis.small_gaits import complex_amplitudes, linear_response
from crawler_env.analysis.symmetry import RISE, analysable, sinking, symmetries
from crawler_env.checks import Floats, Ints
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.fates import FELL, fates_of
from crawler_env.model.model import Model, link_lengths, may_walk_passively, slope_of
from crawler_env.model.pose import PhaseShift, compose, inverse, wrapped
from crawler_env.model.reading import ModelLike
from crawler_env.physics.landing import on_its_terrain

_MAX_ITERATIONS = 25  # Of Newton's method
_MAX_HALVINGS = 4  # Of one of its steps
_SAMPLES_PER_PERIOD = 200
_FINEST_INTEGRATION = 1e-13
# How long a body runs to come near its cycle, with a gait and without one
_PERIODS_TO_APPROACH = 60
_TEMPOS_TO_APPROACH = 60


class Orbit(NamedTuple):
    """One trip around a cycle, from the standard pose."""

    times: Floats  # (samples,)
    positions: Floats  # (samples, masses, 3)
    velocities: Floats  # (samples, masses, 3)


@dataclass(frozen=True, eq=False)
class Cycle:
    """A motion that repeats after `period`, moved by `phase_shift`.

    multipliers: the Floquet multipliers of the reduced dynamics, largest first.
    reduced: the reduced state at gait time 0, or with no gait on the Poincaré section. `residual`
        is how far it misses itself.
    rise, tilt: a body that floats may also rise, and tip by that angle, in each period. On a
        slope, `rise` is along that, and the shift is on the world's axes.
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
        """The model whose cycle this is."""
        return self.return_map.model

    @property
    def period(self) -> float:
        """The time of one trip around the cycle."""
        return self.return_map.duration

    @property
    def relabel(self) -> list[int]:
        """For each mass, the one that has taken over its part after the `period`."""
        return list(self.return_map.relabel.tolist())

    @property
    def stable(self) -> bool:
        """Whether all multipliers lie inside the unit circle."""
        return bool(abs(self.multipliers[0]) < 1)

    @property
    def speed(self) -> float:
        """The shift's length over the period."""
        return math.hypot(*self.phase_shift[1:], self.rise) / self.period

    @property
    def turning_radius(self) -> float:
        """The radius of the circle on which the body's centre lies after each period."""
        turn = self.phase_shift.turn
        if abs(turn) < 1e-9:
            return math.inf
        return math.hypot(*self.phase_shift[1:]) / abs(2 * math.sin(turn / 2))

    @cached_property
    def orbit(self) -> Orbit:
        """Times, positions and velocities along one trip around the cycle."""
        times = np.linspace(0, self.period, _SAMPLES_PER_PERIOD * self.return_map.periods + 1)
        start = self.return_map.reduction.basis @ self.reduced
        states = self.return_map.dynamics.flow(start, times, 1e-11)
        positions, velocities = states.reshape(len(times), 2, -1, 3).swapaxes(0, 1)
        return Orbit(times, positions, velocities)

    @property
    def work(self) -> float:
        """The actuators' net work over the cycle, which the dampers take."""
        model = self.model
        times, positions, _ = self.orbit
        lengths = link_lengths("the cycle", positions[:-1], model.pairs)
        rests = np.array([model.rest_lengths_at(time) for time in times[:-1]])
        tensions = self.return_map.dynamics.springs.tension(lengths, rests)
        power = -(tensions * self.return_map.dynamics.rest_rates(times[:-1])).sum(axis=1)
        return float(power.mean() * self.period)

    @property
    def cost_of_transport(self) -> float:
        """Work, over weight times distance. Down a slope, that of gravity counts too."""
        weight = float(self.model.mass.sum() * self.model.gravity)
        descent = max(-self.rise, 0.0) if self.model.ground.floor else 0.0
        carried = weight * self.speed * self.period
        if self.speed > 1e-11 and carried:
            return (self.work + weight * descent) / carried
        return math.inf

    def state(self, pose: ArrayLike = (0.0, 0.0, 0.0)) -> tuple[Floats, Floats]:
        """Positions and velocities at gait time 0, from which `simulate` stays on the cycle."""
        return self.return_map.reduction.lift(self.reduced, pose)

    def world_shift(self, pose: ArrayLike) -> Floats:
        """Return the motion of the world that one trip around the cycle makes from a start pose.

        For the pose h and the shift g, that is h g h⁻¹: a turn about the origin, then x and y.
        """
        start = checks.shaped("pose", pose, (3,))
        return compose(compose(start, np.array(self.phase_shift)), inverse(start))

    def reconstructed_shift(self) -> PhaseShift:
        """The shift again, from the reduced dynamics alone, by integrating the body velocity."""
        reduction = self.return_map.reduction
        dynamics = self.return_map.dynamics

        def reduced_field(reduced: Floats, time: float) -> tuple[Floats, Floats]:
            state = reduction.basis @ reduced
            positions, velocities = np.split(state, 2)
            rate = reduction.tangent_projection(state) @ dynamics.rates(state, time)
            return rate, reduction.widened(reduction.drift(positions) @ velocities)

        # On a firm ground, each further digit takes many more steps.
        tolerance = 1e-12 if self.model.ground.pulls else 1e-9
        shift = reconstruct(reduced_field, self.reduced, self.period, tolerance)
        end = relabelled(reduction.basis @ self.reduced, np.argsort(self.relabel))
        shift = compose(shift, inverse(reduction.standardised(end)[1]))
        return PhaseShift(float(wrapped(shift[:1])[0]), *shift[1:].tolist())


def cycle_from(return_map: ReturnMap, reduced: Floats, trip: Return) -> Cycle:
    """Make the cycle of a converged trip from the state `reduced`."""
    multipliers = return_map.multipliers(reduced, trip)
    multipliers = multipliers[np.lexsort((-multipliers.imag, -np.abs(multipliers)))]
    residual = float(np.abs(trip.reduced - reduced).max())
    shift = PhaseShift(*ground_pose(trip.rotation, trip.centre).tolist())
    up = trip.rotation[:, 2]
    rise = float(trip.centre[2])
    tilt = math.atan2(math.hypot(*up[:2]), up[2])
    return Cycle(shift, multipliers, reduced, residual, return_map.fitted_to(trip), rise, tilt)


def find_cycle(
    model: ModelLike,
    guess: Cycle | tuple[ArrayLike, ArrayLike] | None = None,
    *,
    periods: int = 1,
    tolerance: float = 1e-10,
    relabel: ArrayLike | None = None,
) -> Cycle:
    """The limit cycle of the model's gait, which repeats after `periods` of it.

    From a `guess`, a cycle or (positions, velocities) at gait time 0, this finds the cycle nearby,
    stable or not. With none, it starts from the model's own start if that is in motion, or else
    from the linear response, and prefers a stable cycle. `tolerance` bounds the residual, in body
    sizes.

    A model with no gait may walk by itself, down a slope. Its period is then found too.

    relabel: for each mass, the one that takes over its part after a step, as `[0, 2, 1]` for a hip
        and two feet. A period is then one step. With no gait, the default is found from the motion.
    """
    model = analysable(model)
    periods = checks.whole("periods", periods, 1, 100)
    if not 1e-12 <= checks.number("tolerance", tolerance) <= 1e-3:
        raise InputError(f"tolerance is {tolerance}; use a number from 1e-12 to 1e-3")
    require_few_masses(model)
    order = None if relabel is None else checked_relabelling(model, relabel)
    given = guess.state() if isinstance(guess, Cycle) else guess
    if model.gait is None:
        if given is None and not may_walk_passively(model):
            model.require_gait()
        return _passive_cycle(model, given, periods, order, tolerance)
    try:
        if given is None:
            return _driven_cycle(model, periods, order, tolerance)
        return_map = ReturnMap(model, Reduction(model), periods, order)
        return _shoot(return_map, return_map.reduction.project(*given), tolerance)
    except ConvergenceError as error:
        waiting = _PERIODS_TO_APPROACH * model.gait.period / model.tempo
        motion = watched(model, _flat_start(model, given), waiting, LONGEST_STEP)
        raise ConvergenceError(
            f"found no limit cycle, and the body {motion.fate}: {error}. Try another start or "
            "more periods, or continue the cycle of a smaller gait"
        ) from None


def _flat_start(model: Model, given: tuple[ArrayLike, ArrayLike] | None) -> Floats:
    positions, velocities = given or (on_its_terrain(model).positions, model.velocities)
    return Reduction(model).flat(positions, velocities)


def _passive_cycle(
    model: Model,
    given: tuple[ArrayLike, ArrayLike] | None,
    periods: int,
    relabel: Ints | None,
    tolerance: float,
) -> Cycle:
    """Find the cycle of a body with no gait, from its motion after a wait or from its first step.

    The wait is tried first, unless the start is the user's guess.
    """
    reduction = Reduction(model)
    start = _flat_start(model, given)
    fates = {}
    waits = (0, _TEMPOS_TO_APPROACH) if given else (_TEMPOS_TO_APPROACH, 0)
    for waiting in waits:
        motion = watched(model, start, waiting, LONGEST_STEP)
        fates[waiting] = motion.fate
        if waiting and motion.fate != "never repeated":
            continue
        with suppress(ConvergenceError):
            found = section_across(motion, reduction, periods, relabel)
            if found:
                section_map, reduced = found
                return _shoot(section_map, reduced, tolerance)
    raise ConvergenceError(
        f"found no limit cycle: the body {fates[_TEMPOS_TO_APPROACH]}; try another start, another "
        "slope or more periods, or continue the cycle of a body that walks"
    )


def _driven_cycle(model: Model, periods: int, relabel: Ints | None, tolerance: float) -> Cycle:
    """Find the cycle of a gait with no guess given, and prefer a stable one.

    The first try is from the model's own start or its linear response, and the second from where a
    long run ends.
    """
    gait = model.require_gait()
    is_placed = model.velocities is not None
    is_restless = (
        is_placed or slope_of(model).any() or (RISE in symmetries(model) and sinking(model))
    )
    rest = None if is_restless else find_rest_state(model)
    reduction = rest.reduction if rest else Reduction(model)
    return_map = ReturnMap(model, reduction, periods, relabel)
    first_cycle = None
    start = reduction.flat(rest.positions, None) if rest else _flat_start(model, None)
    first_guess = start.reshape(2, -1, 3) if is_placed else None
    if rest and not is_too_rough(model):
        swing = linear_response(rest, gait.period) @ complex_amplitudes(gait)
        first_guess = np.array([rest.positions + swing.real, -2 * np.pi / gait.period * swing.imag])
    if first_guess is not None:
        with suppress(ConvergenceError):
            first_cycle = _shoot(return_map, reduction.project(*first_guess), tolerance)
            if first_cycle.stable:
                return first_cycle

    times = gait.period * np.arange(_PERIODS_TO_APPROACH + 1)
    try:
        late = return_map.dynamics.flow(start, times, 1e-8)[-1].reshape(2, 1, -1, 3)
        if is_placed and fates_of(model, *late) == FELL:
            raise ConvergenceError("there is none near its start")
        found = _shoot(return_map, reduction.project(*late[:, 0]), tolerance)
    except ConvergenceError:
        if first_cycle is None:
            raise
        return first_cycle
    return found if found.stable or first_cycle is None else first_cycle


def _shoot(return_map: ReturnMap, reduced: Floats, tolerance: float) -> Cycle:
    """Find a fixed point by damped Newton steps. Early ones get only a rough integration."""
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
        noise = 1e3 * accuracy
        accuracy = max(min(accuracy, 1e-2 * residual**2), finest)
        miss_to_beat = np.linalg.norm(miss) + noise
        attracts = max(abs(np.linalg.eigvals(trip.jacobian))) < 1
        for _ in range(_MAX_HALVINGS):
            trial = reduced + step
            trip = return_map(trial, accuracy)
            if attracts and np.linalg.norm(trip.reduced - trial) >= miss_to_beat:
                # A long step along a slow mode stirs up fast ones, which one more trip damps.
                trial = trip.reduced
                trip = return_map(trial, accuracy)
            if np.linalg.norm(trip.reduced - trial) < miss_to_beat:
                break
            step /= 2
        else:
            break
        reduced = trial
    raise ConvergenceError(f"Newton's method stopped with a residual of {residual:.3g}")
