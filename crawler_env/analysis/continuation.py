"""Following a limit cycle as a constant changes, by pseudo-arclength continuation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.analysis.cycles import Cycle, cycle_from, find_cycle
from crawler_env.analysis.returns import ReturnMap, is_too_rough, is_walker
from crawler_env.analysis.symmetry import analysable, symmetries
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.reading import ModelLike
from crawler_env.model.sections import full_key

_CORRECTIONS = 7  # Newton steps at one point of the branch
_BISECTIONS = 12  # To locate a bifurcation
_LEAST_COSINE = 0.9  # Between successive tangents. A sharper turn may be a jump to another branch.


class _Precision(NamedTuple):
    """The tolerances and the steps of a continuation."""

    integration: float
    residual: float  # In body sizes
    difference_step: float  # As a share of the range
    shortest_step: float  # As a share of the range


# A walker's every landing is dear to integrate, and its branch may end in ever longer steps.
_FINE = _Precision(1e-11, 1e-8, 1e-5, 1e-5)
_FOR_WALKERS = _Precision(1e-8, 1e-5, 1e-3, 1e-3)


class Bifurcation(NamedTuple):
    """A place on a branch where a multiplier crosses the unit circle.

    kind: "fold", "branch point", "period doubling" or "torus".
    stability: "lost", "regained" or "unchanged", going along the branch.
    """

    value: float
    kind: str
    stability: str
    cycle: Cycle


@dataclass(frozen=True, eq=False)
class Branch:
    """Converged cycles in order along the branch, and the constant's value at each.

    `ending` says why it stops. `complete` is whether it reached an end of the range.
    """

    key: str
    values: Floats = field(repr=False)
    cycles: list[Cycle] = field(repr=False)
    bifurcations: list[Bifurcation]
    complete: bool
    ending: str


class _Point(NamedTuple):
    """A converged point of the branch, with the unit tangent there."""

    place: Floats  # (dimension + 1,): the reduced state in body sizes, then the share of the range
    tangent: Floats  # (dimension + 1,)
    cycle: Cycle

    @property
    def unstable_count(self) -> int:
        return int((np.abs(self.cycle.multipliers) > 1).sum())


class _Tracer:
    """The predictor and the corrector for one branch."""

    def __init__(self, start: Cycle, key: str, stop: float) -> None:
        self._start = start
        self._key = key
        self._size = start.model.size
        self._latest = start.return_map  # With no gait, it knows how long a trip should take.
        is_rough_walker = is_walker(start.model) and is_too_rough(start.model)
        self.precision = _FOR_WALKERS if is_rough_walker else _FINE
        values = np.unique(start.model.value(key))
        if len(values) != 1:
            raise InputError(
                f"{key} is not one number in this model; name an entry, as in {key}[0]"
            )
        self._first = float(values[0])
        self._span = stop - float(values[0])
        if self._span == 0:
            raise InputError(f"{key} is already {stop:g}; give another value to continue to")
        end = analysable(self._map(1.0).model)  # It refuses an end that no model can have.
        if not set(symmetries(start.model)) <= set(symmetries(end)):
            raise InputError(
                f"at {key} = {stop:g} the body is no longer free to turn, to rise or to tilt; "
                "start from a model that is not either"
            )

    def value(self, share: float) -> float:
        return self._first + share * self._span

    def _map(self, share: float) -> ReturnMap:
        model = self._start.model.with_values({self._key: self.value(share)})
        return self._latest.of(model)

    def correct(self, place: Floats, normal: Floats, heading: Floats) -> _Point:
        """Find the cycle on the plane through `place` with this `normal`, by Newton's method.

        Its tangent points the same way as `heading`.
        """
        size = self._size
        residual = np.inf
        accuracy = self.precision.integration
        for _ in range(_CORRECTIONS):
            share = float(place[-1])
            reduced = size * place[:-1]
            try:
                return_map = self._map(share)
                # Inwards, where models exist
                difference_step = self.precision.difference_step * (1 if share < 0.5 else -1)
                trip = return_map(reduced, accuracy)
                here = trip
                if not is_too_rough(return_map.model):  # Tangents change the integration's steps.
                    here = return_map(reduced, accuracy, linearised=False)
                there = self._map(share + difference_step)(reduced, accuracy, linearised=False)
            except InputError as error:
                raise ConvergenceError(str(error)) from None
            by_state = trip.jacobian - np.eye(len(reduced))
            by_constant = (there.reduced - here.reduced) / (difference_step * size)
            jacobian = np.column_stack([by_state, by_constant])
            miss = (trip.reduced - reduced) / size
            previous = residual
            residual = float(np.abs(miss).max())
            if residual < self.precision.residual:
                tangent = np.linalg.lstsq(np.vstack([jacobian, heading]), np.eye(len(place))[-1])[0]
                cycle = cycle_from(return_map, reduced, trip)
                return _Point(place, tangent / np.linalg.norm(tangent), cycle)
            if residual > previous:
                break
            place = place - np.linalg.lstsq(np.vstack([jacobian, normal]), np.append(miss, 0.0))[0]
        raise ConvergenceError(f"Newton's method stopped with a residual of {residual:.3g}")

    def step(self, point: _Point, length: float) -> _Point:
        """Predict a point this far along the tangent, and correct it."""
        place = point.place
        tangent = point.tangent
        self._latest = point.cycle.return_map
        guess = place + length * tangent
        along = np.eye(len(place))[-1]
        if not 0 <= guess[-1] <= 1:  # Land on the end of the range.
            end = 1.0 if guess[-1] > 1 else 0.0
            guess = place + (end - place[-1]) / tangent[-1] * tangent
            guess[-1] = end
            found = self.correct(guess, along, tangent)
            found.place[-1] = end
        else:
            found = self.correct(guess, tangent, tangent)
        in_range = -1e-12 <= found.place[-1] <= 1 + 1e-12
        if not in_range or np.linalg.norm(found.place - guess) > length:
            raise ConvergenceError("the step left the branch")
        if found.tangent @ tangent < _LEAST_COSINE and length > 100 * self.precision.shortest_step:
            raise ConvergenceError("the branch turns sharply")
        return found

    def bifurcation(self, before: _Point, after: _Point) -> tuple[Bifurcation, _Point]:
        """Bisect to where the count of unstable multipliers changes."""
        turns_back = before.tangent[-1] * after.tangent[-1] < 0
        change = "unchanged"
        if before.cycle.stable != after.cycle.stable:
            change = "lost" if before.cycle.stable else "regained"
        for _ in range(_BISECTIONS):
            chord = after.place - before.place
            try:
                middle = self.correct(
                    before.place + chord / 2, chord / np.linalg.norm(chord), before.tangent
                )
            except ConvergenceError:  # Newton's matrix is singular at a branch point.
                break
            if middle.unstable_count == before.unstable_count:
                before = middle
            else:
                after = middle
        multipliers = after.cycle.multipliers
        crossing = multipliers[np.argmin(np.abs(np.abs(multipliers) - 1))]
        if turns_back:
            kind = "fold"
        elif abs(crossing.imag) > 1e-6:
            kind = "torus"
        elif crossing.real < 0:
            kind = "period doubling"
        else:
            kind = "branch point"
        return Bifurcation(self.value(float(after.place[-1])), kind, change, after.cycle), after


def continue_cycle(
    start: Cycle | ModelLike,
    key: str,
    stop: float,
    *,
    step: float = 0.05,
    max_points: int = 400,
    on_point: Callable[[float], None] = lambda _value: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Branch:
    """Follow a cycle, or a model's, as the constant `key` goes from its present value to `stop`.

    `key` is a model-file key such as "gait.period" or "links.stiffness[2]". `step` is the longest
    one along the branch, where the whole range and one body size each count as 1.
    """
    key = full_key(key)
    longest = checks.number("step", step, "positive")
    stop = checks.number("stop", stop)
    max_points = checks.whole("max_points", max_points, 2)
    cycle = start if isinstance(start, Cycle) else find_cycle(start)
    tracer = _Tracer(cycle, key, stop)
    place = np.append(cycle.reduced / cycle.model.size, 0.0)
    along = np.eye(len(place))[-1]
    points = [tracer.correct(place, along, along)]
    bifurcations = []
    length = longest
    complete = False
    ending = f"it stopped at the limit of {max_points} points"
    while len(points) < max_points and not complete:
        if should_stop():
            ending = "it was interrupted"
            break
        try:
            point = tracer.step(points[-1], length)
        except ConvergenceError as error:
            length /= 2
            if length < tracer.precision.shortest_step:
                ending = f"it cannot be followed further: {error}"
                break
            continue
        if point.unstable_count != points[-1].unstable_count:
            bifurcation, there = tracer.bifurcation(points[-1], point)
            bifurcations.append(bifurcation)
            if there is not point:
                points.append(there)
        points.append(point)
        length = min(1.5 * length, longest)
        share = float(point.place[-1])
        on_point(tracer.value(share))
        complete = not 1e-12 < share < 1 - 1e-12
        if complete:
            ending = f"it reached {stop:g}" if share > 0.5 else "it turned back to its first value"
    values = np.array([tracer.value(float(point.place[-1])) for point in points])
    return Branch(key, values, [point.cycle for point in points], bifurcations, complete, ending)
