"""What the scenarios' rewards and endings measure on a `State`."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from crawler_env.autodiff import detached
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.envs.transitions import State

_WAYPOINT_REACH = 2.0
_LOOSE = 1.0  # How far above the robot's top a box that it holds may be
# One action's state after is the next one's state before, so each hull is found once.
_HULL_AREAS: WeakKeyDictionary[State, Floats] = WeakKeyDictionary()


def _with_fresh_rows(old: Floats, new: Floats, fresh: Bools) -> Floats:
    if fresh.all():
        return new
    return np.where(fresh.reshape(-1, *[1] * (new.ndim - 1)), new, old)


class Tilt:
    """A robot's turn in the xz plane since its start, as the best fit of its masses."""

    def __init__(self) -> None:
        # (count, 2, masses, 3): weights on the positions, for the fit's cosine and for its sine
        self._weights = np.zeros((0, 2, 0, 3))

    def on_reset(self, state: State, fresh: Bools) -> None:
        arms = (state.positions - state.centroid[:, None]) * (1, 0, 1)
        turned = arms[..., ::-1] * (-1, 0, 1)
        self._weights = _with_fresh_rows(self._weights, np.stack([arms, turned], axis=1), fresh)

    def angle(self, state: State) -> Floats:
        """(count,), counter-clockwise, from -π to π."""
        fit: Floats = np.einsum("ckmx,cmx->ck", self._weights, state.positions)
        return np.arctan2(fit[:, 1], fit[:, 0])


class Measures:
    """Quantities of a state, each (count,), in the scenario's unit of length.

    It remembers each episode's start, its greatest height and its waypoints. A measure changes
    nothing, so they can be taken in any order. Only `remember` moves the episode on.

    scale: a state's unit of length, in the scenario's.
    box: the name of the object that the scenario is about.
    """

    def __init__(self, scale: float, box: str | None) -> None:
        self._scale = scale
        self._box = box
        self._tilt = Tilt()
        self._box_start = np.zeros((0, 3))
        self._peak = np.zeros(0)
        self._waypoints = np.zeros((0, 0))  # (count, waypoints): places along x
        self._passed = np.zeros(0)  # How many waypoints were passed
        self._time = np.zeros(0)  # Of the last state that is remembered

    def on_reset(self, state: State, fresh: Bools, waypoints: Floats) -> None:
        """`waypoints` has a row for every crawler, of which the `fresh` are taken."""
        zeros = np.zeros(len(fresh))
        self._tilt.on_reset(state, fresh)
        self._box_start = _with_fresh_rows(self._box_start, self._box_place(state), fresh)
        self._peak = _with_fresh_rows(self._peak, self.z(state), fresh)
        self._waypoints = _with_fresh_rows(self._waypoints, waypoints, fresh)
        self._passed = _with_fresh_rows(self._passed, zeros, fresh)
        self._time = _with_fresh_rows(self._time, zeros - 1.0, fresh)
        self.remember(state)

    def remember(self, state: State) -> None:
        self._peak = self.peak(state)
        self._passed = self.waypoints_passed(state)
        self._time = state.time.copy()

    def x(self, state: State) -> Floats:
        return state.centroid[:, 0] * self._scale

    def z(self, state: State) -> Floats:
        return state.centroid[:, 2] * self._scale

    def tilt(self, state: State) -> Floats:
        return self._tilt.angle(state)

    def peak(self, state: State) -> Floats:
        """The greatest height of the centre so far."""
        return np.maximum(self._peak, self.z(state))

    def width(self, state: State) -> Floats:
        low, high = state.bounds
        return (high[:, 0] - low[:, 0]) * self._scale

    def height(self, state: State) -> Floats:
        low, high = state.bounds
        return (high[:, 2] - low[:, 2]) * self._scale

    def area(self, state: State) -> Floats:
        """That of the robot's convex hull."""
        if state not in _HULL_AREAS:
            _HULL_AREAS[state] = _hull_area(state.positions[:, :, 0], state.positions[:, :, 2])
        area: Floats = _HULL_AREAS[state] * self._scale**2
        return area

    def waypoints_passed(self, state: State) -> Floats:
        if not self._waypoints.size:
            return self._passed
        is_near = np.abs(self.x(state) - self._waypoint(self._passed)) < _WAYPOINT_REACH
        passed: Floats = self._passed + (is_near & (state.time > self._time))
        return passed

    def waypoint(self, state: State) -> Floats:
        """The next one's place along x."""
        return self._waypoint(self.waypoints_passed(state))

    def _waypoint(self, passed: Floats) -> Floats:
        last = self._waypoints.shape[1] - 1
        places: Floats = self._waypoints[np.arange(len(passed)), passed.clip(max=last).astype(int)]
        return places

    def _box_place(self, state: State) -> Floats:
        """(count, 3). With no box, the robot stands for it."""
        place = state.centroid if self._box is None else state.object_centroids[self._box]
        return place * self._scale

    def box_x(self, state: State) -> Floats:
        return self._box_place(state)[:, 0]

    def box_z(self, state: State) -> Floats:
        return self._box_place(state)[:, 2]

    def box_shift(self, state: State, weights: Sequence[float]) -> Floats:
        """How far the box is from its start, as a weighted sum over the axes."""
        shift: Floats = np.abs(self._box_place(state) - self._box_start) @ weights
        return shift

    def box_fall(self, state: State) -> Floats:
        """How far the box is below its start."""
        return np.maximum(self._box_start[:, 2] - self.box_z(state), 0.0)

    def gap(self, state: State) -> Floats:
        """The distance between the robot and the box, as seen from above."""
        apart = self._box_place(state) - state.centroid * self._scale
        return np.hypot(apart[:, 0], apart[:, 1])

    def holds_box(self, state: State) -> Bools:
        """Whether the box is over the robot: neither dropped, nor dragged, nor in flight."""
        assert self._box is not None
        low, high = state.bounds
        box = state.object_centroids[self._box]
        underside = state.objects[self._box][:, :, 2].min(axis=1)
        is_over = (low[:, 0] < box[:, 0]) & (box[:, 0] < high[:, 0])
        is_above = box[:, 2] > state.centroid[:, 2]
        holds: Bools = is_over & is_above & (underside < high[:, 2] + _LOOSE / self._scale)
        return holds


def _hull_area(x: Floats, z: Floats) -> Floats:
    """By the shoelace formula, which has a derivative."""
    following = np.arange(len(x))[:, None], _next_on_hull(detached(x), detached(z))
    area: Floats = ((x - x[following]) * (z + z[following])).sum(axis=1) / 2
    return area


def _next_on_hull(xs: Floats, zs: Floats) -> Ints:
    """(count, masses): each mass's next on the convex hull, counter-clockwise, or else itself."""
    count, masses = xs.shape
    following = np.tile(np.arange(masses), (count, 1))
    order = np.arange(masses)
    chain = np.empty(masses, np.int64)
    _fill_next_on_hull(np.ascontiguousarray(xs), np.ascontiguousarray(zs), order, chain, following)
    return following


@brief_kernel
def _fill_next_on_hull(xs: Floats, zs: Floats, order: Ints, chain: Ints, following: Ints) -> None:
    """Andrew's monotone chain: the lower half from the left, and the upper from the right."""
    count = xs.shape[1]
    for crawler in range(len(xs)):
        x = xs[crawler]
        z = zs[crawler]
        for rank in range(1, count):  # An insertion sort, since crawlers' orders are much alike
            mass = order[rank]
            place = rank
            while place and (x[order[place - 1]], z[order[place - 1]]) > (x[mass], z[mass]):
                order[place] = order[place - 1]
                place -= 1
            order[place] = mass
        for half in range(2):
            length = 0
            for rank in range(count):
                c = order[count - 1 - rank if half else rank]
                while length > 1:
                    a = chain[length - 2]
                    b = chain[length - 1]
                    if (x[b] - x[a]) * (z[c] - z[a]) > (z[b] - z[a]) * (x[c] - x[a]):
                        break
                    length -= 1
                chain[length] = c
                length += 1
            for place in range(1, length):
                following[crawler, chain[place - 1]] = chain[place]
