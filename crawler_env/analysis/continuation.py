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

_CORRECTIONS, _BISECTIONS = 7, 12
_LEAST_COSINE = 0.9  # Between successive tangents. A sharper turn may be a jump to another branch.


class _Precision(NamedTuple):
    """The last two are shares of the range."""

    integration: float
    residual: float
    nudge: float
    shortest_step: float


# A walker's every landing is dear to integrate, and its branch may end in ever longer steps.
_FINE, _FOR_WALKERS = _Precision(1e-11, 1e-8, 1e-5, 1e-5), _Precision(1e-8, 1e-5, 1e-3, 1e-3)


class Bifurcation(NamedTuple):
    """`kind` is "fold", "branch point", "period doubling" or "torus". `stability` is "lost",
    "regained" or "unchanged", going along the branch."""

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
    """`place` is the reduced state in body sizes, and then the share of the range."""

    place: Floats
    tangent: Floats
    cycle: Cycle

    @property
    def unstable_count(self) -> int:
        return int((np.abs(self.cycle.multipliers) > 1).sum())


class _Tracer:
    def __init__(self, start: Cycle, key: str, stop: float) -> None:
        self._start, self._key, self._size = start, key, start.model.size
        self._latest = start.return_map  # With no gait, it knows how long a trip should take.
        self.precision = (
            _FOR_WALKERS if is_walker(start.model) and is_too_rough(start.model) else _FINE
        )
        values = np.unique(start.model.value(key))
        if len(values) != 1:
            raise InputError(
                f"{key} is not one number in this model; name an entry, as in {key}[0]"
            )
        self._first, self._span = float(values[0]), stop - float(values[0])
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
        """The cycle on the plane through `place` with this `normal`."""
        size, residual, accuracy = self._size, np.inf, self.precision.integration
        for _ in range(_CORRECTIONS):
            share, reduced = float(place[-1]), size * place[:-1]
            try:
                return_map = self._map(share)
                # Inwards, where models exist
                nudge = self.precision.nudge * (1 if share < 0.5 else -1)
                here = trip = return_map(reduced, accuracy)
                if not is_too_rough(return_map.model):  # Tangents change the integration's steps.
                    here = return_map(reduced, accuracy, linearised=False)
                there = self._map(share + nudge)(reduced, accuracy, linearised=False)
            except InputError as error:
                raise ConvergenceError(str(error)) from None
            slopes = np.column_stack(
                [
                    trip.jacobian - np.eye(len(reduced)),
                    (there.reduced - here.reduced) / (nudge * size),
                ]
            )
            miss = (trip.reduced - reduced) / size
            previous, residual = residual, float(np.abs(miss).max())
            if residual < self.precision.residual:
                tangent = np.linalg.lstsq(np.vstack([slopes, heading]), np.eye(len(place))[-1])[0]
                return _Point(
                    place, tangent / np.linalg.norm(tangent), cycle_from(return_map, reduced, trip)
                )
            if residual > previous:
                break
            place = place - np.linalg.lstsq(np.vstack([slopes, normal]), np.append(miss, 0.0))[0]
        raise ConvergenceError(f"Newton's method stopped with a residual of {residual:.3g}")

    def step(self, point: _Point, length: float) -> _Point:
        place, tangent, self._latest = point.place, point.tangent, point.cycle.return_map
        guess, along = place + length * tangent, np.eye(len(place))[-1]
        if not 0 <= guess[-1] <= 1:  # Land on the end of the range.
            end = float(guess[-1] > 1)
            guess = place + (end - place[-1]) / tangent[-1] * tangent
            guess[-1] = end
            found = self.correct(guess, along, tangent)
            found.place[-1] = end
        else:
            found = self.correct(guess, tangent, tangent)
        if (
            not -1e-12 <= found.place[-1] <= 1 + 1e-12
            or np.linalg.norm(found.place - guess) > length
        ):
            raise ConvergenceError("the step left the branch")
        if found.tangent @ tangent < _LEAST_COSINE and length > 100 * self.precision.shortest_step:
            raise ConvergenceError("the branch turns sharply")
        return found

    def bifurcation(self, before: _Point, after: _Point) -> tuple[Bifurcation, _Point]:
        """Bisect to where the count of unstable multipliers changes."""
        turns_back = before.tangent[-1] * after.tangent[-1] < 0
        change = {(True, False): "lost", (False, True): "regained"}.get(
            (before.cycle.stable, after.cycle.stable), "unchanged"
        )
        for _ in range(_BISECTIONS):
            chord = after.place - before.place
            try:
                middle = self.correct(
                    before.place + chord / 2, chord / np.linalg.norm(chord), before.tangent
                )
            except ConvergenceError:  # Newton's matrix is singular at a branch point.
                break
            before, after = (
                (middle, after)
                if middle.unstable_count == before.unstable_count
                else (before, middle)
            )
        multipliers = after.cycle.multipliers
        crossing = multipliers[np.argmin(np.abs(np.abs(multipliers) - 1))]
        kind = "fold" if turns_back else "branch point"
        if not turns_back and (abs(crossing.imag) > 1e-6 or crossing.real < 0):
            kind = "torus" if abs(crossing.imag) > 1e-6 else "period doubling"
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
    key, longest = full_key(key), checks.number("step", step, "positive")
    stop, max_points = checks.number("stop", stop), checks.whole("max_points", max_points, 2)
    cycle = start if isinstance(start, Cycle) else find_cycle(start)
    tracer = _Tracer(cycle, key, stop)
    place = np.append(cycle.reduced / cycle.model.size, 0.0)
    along = np.eye(len(place))[-1]
    points, bifurcations = [tracer.correct(place, along, along)], []
    length, complete, ending = longest, False, f"it stopped at the limit of {max_points} points"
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
        length, share = min(1.5 * length, longest), float(point.place[-1])
        on_point(tracer.value(share))
        if complete := not 1e-12 < share < 1 - 1e-12:
            ending = f"it reached {stop:g}" if share > 0.5 else "it turned back to its first value"
    values = np.array([tracer.value(float(point.place[-1])) for point in points])
    return Branch(key, values, [point.cycle for point in points], bifurcations, complete, ending)
