"""Maps that take a reduced state once around a gait: by the clock, or back to a section."""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import orth

from crawler_env.analysis.dynamics import MAX_MASSES_IN_CYCLES, Dynamics
from crawler_env.analysis.reduction import Reduction
from crawler_env.analysis.relabelling import checked_relabelling, relabelled, share_of_period
from crawler_env.analysis.rest import Complexes
from crawler_env.checks import Floats, Ints
from crawler_env.engines.batch import BatchEngine
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.fates import MOVING, fates_of
from crawler_env.model.model import Model
from crawler_env.physics.stability import choose_dt

_MOST_MASSES_ON_FIRM_GROUND = 8  # With more, the variational equations stall LSODA.
# Steps of finite differences, as shares of the body's size
_DIFFERENCE_STEP = 1e-6  # On the batch engine
_SLOW_MODE_STEP = 1e-4  # Along a slow mode, in an integration
_SLOW_MODE_TOLERANCE = 1e-9  # Of that integration
_SLOW = 0.05  # A mode is slow if its multiplier is larger than this.
_MOST_SLOW = 8  # With more slow modes, none is refined.
# A section is looked for from half of the expected time on, up to four times that.
_SAMPLES = 24  # In each half
_HALVES = 7
_REFINEMENTS = 12  # Secant steps toward the crossing


class Return(NamedTuple):
    """One trip around: the reduced state at its end, the change of pose, and the map's Jacobian."""

    reduced: Floats  # (dimension,)
    rotation: Floats  # (3, 3)
    centre: Floats  # (3,)
    jacobian: Floats  # (dimension, dimension)
    duration: float


def is_walker(model: Model) -> bool:
    """Return whether a model has no gait, or starts in motion."""
    return model.gait is None or model.velocities is not None


def is_too_rough(model: Model) -> bool:
    """Whether the variational equations jump so often that LSODA stalls on them.

    They do when a foot with grip reverses, and when one lands on firm ground. Nor is such a body's
    linear response of use as a guess.
    """
    large = model.mass_count > _MOST_MASSES_ON_FIRM_GROUND or is_walker(model)
    return model.grip is not None or (large and model.ground.floor and not model.ground.pulls)


def require_few_masses(model: Model) -> None:
    if model.mass_count > MAX_MASSES_IN_CYCLES:
        raise InputError(
            f"the model has {model.mass_count} masses, and limit cycles take "
            f"{MAX_MASSES_IN_CYCLES} or fewer; measure its shift with `crawler run`"
        )


class ReturnMap:
    """Takes a reduced state at gait time 0 to the one a whole number of periods later.

    With a relabelling, a period is one step, after which the masses have swapped their parts.
    """

    def __init__(
        self, model: Model, reduction: Reduction, periods: int = 1, relabel: Ints | None = None
    ) -> None:
        require_few_masses(model)
        self.reduction = reduction
        self.periods = periods
        self.step_relabel = checked_relabelling(model, relabel)
        self.relabel = np.arange(model.mass_count)  # That of the whole trip
        for _ in range(periods):
            self.relabel = self.step_relabel[self.relabel]
        self._set_model(model)

    def _set_model(self, model: Model) -> None:
        self.model = model
        self.dynamics = Dynamics(model)
        if model.gait is not None:
            share = share_of_period(model, self.step_relabel)
            self.duration = self.periods * share * model.gait.period

    def of(self, model: Model) -> Self:
        """The same trip, for a model with other constants."""
        checked_relabelling(model, self.step_relabel)
        other = copy.copy(self)
        other.reduction = self.reduction.on_slope_of(model)
        other._set_model(model)  # noqa: SLF001 - It is of this class.
        return other

    def fitted_to(self, trip: Return) -> Self:
        """Return a copy of the map that has the duration of this trip."""
        other = copy.copy(self)
        other.duration = trip.duration
        return other

    def multipliers(self, reduced: Floats, trip: Return) -> Complexes:
        """Return the Floquet multipliers of a trip.

        The engine's step is too long for a walker's landings, so its differences give only the
        directions of the slow modes. Their multipliers come from integrations along those.
        """
        values, vectors = np.linalg.eig(trip.jacobian)
        values = values.astype(complex)
        slow = np.flatnonzero(np.abs(values) > _SLOW)
        if is_walker(self.model) and is_too_rough(self.model) and 0 < len(slow) <= _MOST_SLOW:
            basis = orth(np.hstack([vectors[:, slow].real, vectors[:, slow].imag]), 1e-9)
            difference_step = _SLOW_MODE_STEP * self.model.size
            starts = reduced + difference_step * np.vstack([np.zeros_like(reduced), basis.T])
            ends = np.array(
                [self(start, _SLOW_MODE_TOLERANCE, linearised=False).reduced for start in starts]
            )
            left_vectors = np.linalg.pinv(vectors)[slow]
            carried = left_vectors @ np.transpose((ends[1:] - ends[0]) / difference_step)
            values[slow] = np.linalg.eigvals(np.linalg.lstsq(left_vectors @ basis, carried)[0].real)
        return np.asarray(values)

    def __call__(self, reduced: Floats, tolerance: float, *, linearised: bool = True) -> Return:
        return self._trip(reduced, self.duration, tolerance, linearised)

    def _trip(
        self,
        reduced: Floats,
        duration: float,
        tolerance: float,
        linearised: bool,
        end: Floats | None = None,
    ) -> Return:
        """Make one trip of this `duration`. `end` is the state after it, if that is known."""
        basis = self.reduction.basis
        start = basis @ reduced
        tangents = basis.T if linearised and not is_too_rough(self.model) else None
        if end is None or tangents is not None:
            ends = self.dynamics.flow(start, (0.0, duration), tolerance, tangents)[-1]
            if end is not None:
                ends[0] = end
        else:
            ends = end[None]
        if linearised and tangents is None:
            ends = np.vstack([ends, self._differences(start, basis.T, duration)])
        ends = relabelled(ends, self.relabel)
        state, rotation, centre = self.reduction.framed(ends[0])
        carried = (ends[1:].reshape(-1, 3) @ rotation).reshape(-1, len(state))
        jacobian = self.reduction.tangent_projection(state) @ carried.T
        return Return(basis.T @ state, rotation, centre, jacobian, duration)

    def _differences(self, state: Floats, tangents: Floats, duration: float) -> Floats:
        """Return where the batch engine carries the `tangents`, by central differences."""
        model = self.model
        difference_step = _DIFFERENCE_STEP * model.size
        dt = choose_dt(model, choose_dt(model) / 2, dividing=duration)
        starts = state + difference_step * np.vstack([tangents, -tangents])
        engine = BatchEngine(model, len(starts), dt)
        engine.reset(*starts.reshape(len(starts), 2, -1, 3).swapaxes(0, 1))
        steps = round(duration / dt)
        if model.gait:
            engine.follow_gait(steps)
        else:
            engine.step(None, steps)
        up, down = np.hstack([engine.positions, engine.velocities]).reshape(2, len(tangents), -1)
        return np.asarray((up - down) / (2 * difference_step))


class Section(NamedTuple):
    """The reduced states x with `normal · x = level`. A gait crosses it along that normal."""

    normal: Floats
    level: float


class SectionMap(ReturnMap):
    """The Poincaré map of a body with no clock. `duration` is how long a trip should take."""

    def __init__(self, clocked: ReturnMap, section: Section, duration: float) -> None:
        vars(self).update(vars(clocked))
        self.section = section
        self.duration = duration

    def multipliers(self, reduced: Floats, trip: Return) -> Complexes:
        """Return the multipliers, without the 0 of a shift along the orbit."""
        values = super().multipliers(reduced, trip)
        return np.delete(values, np.abs(values).argmin())

    def __call__(self, reduced: Floats, tolerance: float, *, linearised: bool = True) -> Return:
        duration, end = self._crossing(self.reduction.basis @ reduced, tolerance)
        trip = self._trip(reduced, duration, tolerance, linearised, end)
        normal = self.section.normal
        # A neighbour gets to the section a little sooner or later.
        rate = self._rate(self.reduction.basis @ trip.reduced)
        delay = np.outer(rate, normal @ trip.jacobian) / (normal @ rate)
        return trip._replace(jacobian=trip.jacobian - delay)

    def _rate(self, standard: Floats) -> Floats:
        return self.reduction.tangent_projection(standard) @ self.dynamics.rates(standard, 0.0)

    def height(self, state: Floats) -> float:
        """How far past the section a flat state is, once it is relabelled."""
        standard = self.reduction.framed(relabelled(state, self.relabel))[0]
        return float(self.section.normal @ (standard @ self.reduction.basis) - self.section.level)

    def _crossing(self, start: Floats, tolerance: float) -> tuple[float, Floats]:
        """Return the time and the state at which a motion next crosses the section."""
        half = np.linspace(0, self.duration / 2, _SAMPLES + 1)
        states = self.dynamics.flow(start, half[[0, -1]], tolerance)[:, 0]
        for count in range(1, _HALVES + 1):
            states = self.dynamics.flow(states[-1], half, tolerance)[:, 0]
            heights = np.array([self.height(each) for each in states])
            crossings = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
            if len(crossings):
                k = crossings[0]
                time, end = self._refined(states[k], half[1], heights[k : k + 2], tolerance)
                return count * half[-1] + half[k] + time, end
        fate = fates_of(self.model, *states.reshape(len(states), 2, -1, 3).swapaxes(0, 1))
        raise ConvergenceError(
            "the body did not finish its step" if fate == MOVING else f"the body {fate}"
        )

    def _refined(
        self, before: Floats, span: float, heights: Floats, tolerance: float
    ) -> tuple[float, Floats]:
        """Find the crossing by secants. The equations are too stiff to be integrated backward."""
        tried = [(0.0, heights[0]), (span, heights[1])]
        for _ in range(_REFINEMENTS):
            (first, low), (second, high) = tried[-2:]
            time = float(np.clip(second - high * (second - first) / (high - low), 0.0, span))
            end = self.dynamics.flow(before, (0.0, time), tolerance)[-1, 0] if time else before
            height = self.height(end)
            tried.append((time, height))
            if abs(height) <= tolerance or height == high:
                break
        return time, end
