"""Exact distances along lines to the floor and the obstacles, for every sensor of range."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel, inline
from crawler_env.model.model import Model
from crawler_env.model.shapes import Shape, shapes_of
from crawler_env.model.surroundings import Terrain
from crawler_env.physics.terrain import Landscape, height_map, relief_of

_TOLERANCE = 1e-9  # Of the reach. A line along a face that is no farther off counts as on it.
_MOST_STRIDES = 10_000


class Ranges(NamedTuple):
    """The distances (count, lines) to the first surface each way, of at most the reach.

    From within a solid, the distance is below 0: it is that back to where the line entered it.
    """

    ahead: Floats
    behind: Floats


class _Solids(NamedTuple):
    """Convex solids, each all points within `radii` of a box. A box may have no end on a side."""

    centres: Floats  # (solids, 3)
    axes: Floats  # (solids, 3, 3), as columns
    boxes: Floats  # (solids, 2, 3): the least and greatest place on those axes
    radii: Floats  # (solids,)
    bounds: Floats  # (solids, 2, 3): the least and greatest place on the world's axes


class Scenery:
    """What stands still in a model's world: its floor, its obstacles, and any `more` shapes."""

    def __init__(self, model: Model, more: Sequence[Shape] = ()) -> None:
        solids = [_solid(shape) for shape in [*shapes_of(model.obstacles, model.planar), *more]]
        terrain = model.terrain or Terrain()
        slope = terrain.slope * (1, not model.planar)
        self._uneven = None
        if model.ground.floor and (terrain.bump_height or terrain.heights is not None):
            self._uneven = _UnevenFloor(terrain, slope)
        elif model.ground.floor:
            solids.append(_half_space(slope))
        shapes = (3,), (3, 3), (2, 3), (), (2, 3)
        self._solids = _Solids(
            *(
                np.array([solid[field] for solid in solids], float).reshape(-1, *shape)
                for field, shape in enumerate(shapes)
            )
        )

    def cast(
        self, origins: Floats, directions: Floats, reach: float, *, nearer_way: bool = False
    ) -> Ranges:
        """Measure both ways along lines. `origins` and unit `directions` are (count, lines, 3).

        nearer_way: whether a solid around an origin counts on the side on which most of it lies.
            By default it counts as ahead.
        """
        lines = np.empty((2, *np.broadcast(origins, directions).shape))
        lines[0] = origins
        lines[1] = directions
        origins, directions = lines
        ranges = np.full((2, *origins.shape[:2]), float(reach))
        _fill_ranges(*self._solids, origins, directions, float(reach), nearer_way, ranges)
        if self._uneven is not None:
            ranges = np.minimum(ranges, self._uneven.cast(origins, directions, reach, nearer_way))
        return Ranges(*np.maximum(ranges, -reach))


def _solid(shape: Shape) -> tuple[Floats, Floats, Floats, float, Floats]:
    extent = np.abs(shape.axes) @ shape.half + shape.radius
    half = shape.half
    if not shape.radius:  # A planar box has no width, which means that it has no end that way.
        half = np.where(half == 0, np.inf, half)
    bounds = np.array([shape.center - extent, shape.center + extent])
    return shape.center, shape.axes, np.array([-half, half]), shape.radius, bounds


def _half_space(slope: Floats) -> tuple[Floats, Floats, Floats, float, Floats]:
    """All that is under a plane through the origin."""
    normal = np.append(-slope, 1.0) / np.sqrt(1 + slope @ slope)
    along = np.array([1.0, 0.0, slope[0]]) / np.hypot(1.0, slope[0])
    axes = np.column_stack([along, np.cross(normal, along), normal])
    box = np.array([[-np.inf] * 3, [np.inf, np.inf, 0.0]])
    return np.zeros(3), axes, box, 0.0, np.array([[-np.inf] * 3, [np.inf] * 3])


class _UnevenFloor:
    """Bumps and height maps.

    A line's clearance c(t) stays above the parabola c + c' t - K t² / 2, where K bounds the floor's
    curvature along it. So a stride to that parabola's root never passes a crossing, and the strides
    converge as Newton's do. A vertical line has K = 0, and needs one stride.
    """

    def __init__(self, terrain: Terrain, slope: Floats) -> None:
        relief = relief_of(terrain)
        heights = None if terrain.heights is None else height_map(relief)
        bumps = terrain.bump_height, terrain.bump_wavelength
        self._land = Landscape(slope[0], slope[1], *bumps, heights, terrain.spacing)
        # Bounds on the height's second derivatives, by x and y
        wavenumber = math.tau / terrain.bump_wavelength
        self._curvatures = np.full((2, 2), abs(terrain.bump_height) * wavenumber**2)
        if heights is not None:  # A B-spline's are means of its knots' second differences.
            for first, second in np.ndindex(2, 2):
                differences = np.diff(np.diff(relief, axis=first), axis=second)
                self._curvatures[first, second] += np.abs(differences).max() / terrain.spacing**2

    def cast(self, origins: Floats, directions: Floats, reach: float, nearer_way: bool) -> Floats:
        """As `Scenery.cast`, but (2, count, lines)."""
        points = origins.reshape(-1, 3)
        ways = directions.reshape(-1, 3)
        above = self._clearance(points, ways)[0] >= 0
        side = np.where(above, 1.0, -1.0)
        forward = self._first_crossing(points, ways, side, reach)
        backward = self._first_crossing(points, -ways, side, reach)
        mostly_behind = nearer_way & (forward < backward)
        ahead = np.where(above, forward, np.where(mostly_behind, reach, -backward))
        behind = np.where(above, backward, np.where(mostly_behind, -forward, reach))
        return np.reshape([ahead, behind], (2, *origins.shape[:2]))

    def _clearance(self, points: Floats, ways: Floats) -> tuple[Floats, Floats]:
        """The points' heights over the floor, and how fast those grow along the `ways`."""
        x, y, z = points.T
        surface = self._land.surface(x[None, None], y[None, None])
        height, rise_x, rise_y = (np.ravel(each) for each in surface)
        return z - height, ways[:, 2] - rise_x * ways[:, 0] - rise_y * ways[:, 1]

    def _first_crossing(self, points: Floats, ways: Floats, side: Floats, reach: float) -> Floats:
        level = np.abs(ways[:, :2])
        curvature = np.einsum("la,ab,lb->l", level, self._curvatures, level)
        lengths = np.zeros(len(points))
        going = np.arange(len(points))
        for _ in range(_MOST_STRIDES):
            here = points[going] + lengths[going, None] * ways[going]
            clearance, rate = side[going] * np.array(self._clearance(here, ways[going]))
            clearance = np.maximum(clearance, 0.0)
            closing = np.sqrt(rate**2 + 2 * curvature[going] * clearance) - rate
            with np.errstate(divide="ignore", invalid="ignore"):
                strides = np.where(clearance > 0, 2 * clearance / closing, 0.0)
            lengths[going] += strides
            going = going[(strides > _TOLERANCE * reach) & (lengths[going] < reach)]
            if not len(going):
                break
        return np.minimum(lengths, reach)


@brief_kernel
def _fill_ranges(
    centres: Floats,
    axes: Floats,
    boxes: Floats,
    radii: Floats,
    bounds: Floats,
    origins: Floats,
    directions: Floats,
    reach: float,
    nearer_way: bool,
    ranges: Floats,
) -> None:
    tolerance = _TOLERANCE * reach
    for crawler in range(origins.shape[0]):
        for line in range(origins.shape[1]):
            x, y, z = _triple(origins, crawler, line)
            u, v, w = _triple(directions, crawler, line)
            for solid in range(len(radii)):
                if (
                    _is_apart(x, u * reach, bounds[solid, 0, 0], bounds[solid, 1, 0], tolerance)
                    or _is_apart(z, w * reach, bounds[solid, 0, 2], bounds[solid, 1, 2], tolerance)
                    or _is_apart(y, v * reach, bounds[solid, 0, 1], bounds[solid, 1, 1], tolerance)
                ):
                    continue
                offset = x - centres[solid, 0], y - centres[solid, 1], z - centres[solid, 2]
                point = _on_axes(offset, axes, solid)
                way = _on_axes((u, v, w), axes, solid)
                if radii[solid] == 0.0:
                    nudge = _on_axes((tolerance, tolerance, tolerance), axes, solid)
                    enter, leave = _through_box(point, way, boxes, solid, nudge)
                else:
                    enter, leave = _through_capsule(point, way, boxes, solid, radii[solid])
                if enter > leave:
                    continue
                if leave < -tolerance or (nearer_way and enter + leave < 0.0):
                    ranges[1, crawler, line] = min(ranges[1, crawler, line], -leave)
                else:
                    ranges[0, crawler, line] = min(ranges[0, crawler, line], enter)


Triple = tuple[float, float, float]
Span = tuple[float, float]  # Where a line enters and leaves. It misses if the first is the greater.


@inline
def _triple(vectors: Floats, crawler: int, line: int) -> Triple:
    return vectors[crawler, line, 0], vectors[crawler, line, 1], vectors[crawler, line, 2]


@inline
def _is_apart(place: float, extent: float, low: float, high: float, tolerance: float) -> bool:
    margin = abs(extent) + tolerance
    return place + margin < low or place - margin > high


@inline
def _on_axes(vector: Triple, axes: Floats, solid: int) -> Triple:
    x, y, z = vector
    return (
        x * axes[solid, 0, 0] + y * axes[solid, 1, 0] + z * axes[solid, 2, 0],
        x * axes[solid, 0, 1] + y * axes[solid, 1, 1] + z * axes[solid, 2, 1],
        x * axes[solid, 0, 2] + y * axes[solid, 1, 2] + z * axes[solid, 2, 2],
    )


@inline
def _through_slab(place: float, way: float, low: float, high: float, nudge: float) -> Span:
    """A line along a face is moved by the `nudge`, so it meets just one of two boxes that touch."""
    if way == 0.0:
        return (-np.inf, np.inf) if low <= place + nudge < high else (np.inf, -np.inf)
    first = (low - place) / way
    second = (high - place) / way
    return min(first, second), max(first, second)


@inline
def _through_box(point: Triple, way: Triple, boxes: Floats, solid: int, nudge: Triple) -> Span:
    enter = -np.inf
    leave = np.inf
    for axis in range(3):
        span = _through_slab(
            point[axis], way[axis], boxes[solid, 0, axis], boxes[solid, 1, axis], nudge[axis]
        )
        enter = max(enter, span[0])
        leave = min(leave, span[1])
    return enter, leave


@inline
def _roots(a: float, b: float, c: float) -> Span:
    """The span in which a t² + 2 b t + c is at most 0."""
    if a < 1e-24:
        return (-np.inf, np.inf) if c <= 0.0 else (np.inf, -np.inf)
    discriminant = b * b - a * c
    if discriminant < 0.0:
        return np.inf, -np.inf
    return (-b - math.sqrt(discriminant)) / a, (-b + math.sqrt(discriminant)) / a


@inline
def _through_capsule(point: Triple, way: Triple, boxes: Floats, solid: int, radius: float) -> Span:
    """A capsule is a cylinder and a ball at each end. A sphere is one with no length."""
    axis = 0
    for other in range(1, 3):
        if boxes[solid, 1, other] > boxes[solid, 1, axis]:
            axis = other
    half = boxes[solid, 1, axis]
    a = b = 0.0
    c = -radius * radius
    for other in range(3):
        if other != axis:
            a += way[other] * way[other]
            b += point[other] * way[other]
            c += point[other] * point[other]
    tube = _roots(a, b, c)
    slab = _through_slab(point[axis], way[axis], -half, half, 0.0)
    enter = max(tube[0], slab[0])
    leave = min(tube[1], slab[1])
    if enter > leave:
        enter, leave = np.inf, -np.inf
    for end in (-half, half):
        along = point[axis] - end
        ball = _roots(1.0, b + along * way[axis], c + along * along)
        enter = min(enter, ball[0])
        leave = max(leave, ball[1])
    return enter, leave
