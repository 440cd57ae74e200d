"""The nearest points of two features, in traced numbers.

Where two links join, a mass near the joint is near both of them and near their common end. So that
it feels one surface, an edge or a face counts only while the nearest point lies within it, and then
only by what it adds to its nearest `border`, which is a feature of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crawler_env.compiled.derivatives import adjoints
from crawler_env.compiled.tracing import TINY, Real, Traced, rounded
from crawler_env.compiled.vectors import ZERO, Vector


class Gap(NamedTuple):
    """`normal` points from the second feature to the first.

    The nearest points differ by the sum of the corners times their `shares`. So a force along the
    normal is shared out by these too, and they add up to 0.
    """

    distance: Real
    normal: Vector
    shares: tuple[Real, ...]


class Approach(NamedTuple):
    """The law is scaled by `weight`, which has the `slopes` by the corners' positions.

    What has gone `core` beyond the surface has passed through, if the pair `has_sides`.
    """

    gap: Gap
    within: Real = True
    border: Gap | None = None
    weight: Real = 1.0
    slopes: tuple[Vector, ...] = ()
    has_sides: bool = True
    core: Real = 0.0

    @property
    def distance(self) -> Real:
        """Between the whole features."""
        beside = self.border.distance if self.border else self.gap.distance
        return np.where(self.within, self.gap.distance, beside)


def _gap(span: Vector, shares: Sequence[Real]) -> Gap:
    distance = span.norm()
    return Gap(distance, span / np.maximum(distance, TINY), tuple(shares))


def _between(share: Real) -> Real:
    return (share > 0.0) & (share < 1.0)


def _nearest_edge(corners: Sequence[Vector], choices: Sequence[tuple[int, int, int]]) -> Gap:
    """The least gap among `choices`, each a corner and an edge's two ends.

    The lower numbers are the first feature's.
    """
    best: list[Real] = []
    for point, start, end in choices:
        arm = corners[point] - corners[start]
        along = corners[end] - corners[start]
        t = np.clip(arm.dot(along) / np.maximum(along.dot(along), TINY), 0.0, 1.0)
        shares = {point: 1.0, start: t - 1.0, end: -t}
        sign = 1.0 if point < start else -1.0
        span = arm - t * along
        found = [span.dot(span), *sign * span, *(sign * shares.get(k, 0.0) for k in range(4))]
        pairs = zip(found, best, strict=False)
        best = [np.where(found[0] < best[0], new, old) for new, old in pairs] or found
    return _gap(Vector(*best[1:4]), best[4:])


def vertex_vertex(corners: Sequence[Vector]) -> Approach:
    return Approach(_gap(corners[0] - corners[1], (1.0, -1.0)), has_sides=False)


def vertex_edge(corners: Sequence[Vector], planar: bool) -> Approach:
    point, start, end = corners
    arm = point - start
    along = end - start
    t = arm.dot(along) / np.maximum(along.dot(along), TINY)
    nearer = t > 0.5
    gap = _gap(arm - t * along, (1.0, t - 1.0, -t))
    border = _gap(arm - nearer * along, (1.0, nearer - 1.0, -nearer))
    return Approach(gap, _between(t), border, has_sides=planar)


def vertex_face(corners: Sequence[Vector]) -> Approach:
    arm, one, other = (corners[k] - corners[1] for k in (0, 2, 3))
    across = one.cross(other)
    inverse = 1.0 / np.maximum(across.dot(across), TINY)
    s = arm.cross(other).dot(across) * inverse
    t = one.cross(arm).dot(across) * inverse
    gap = _gap(arm.dot(across) * inverse * across, (1.0, s + t - 1.0, -s, -t))
    border = _nearest_edge(corners, ((0, 1, 2), (0, 2, 3), (0, 1, 3)))
    return Approach(gap, (s > 0.0) & (t > 0.0) & (s + t < 1.0), border)


def edge_edge(corners: Sequence[Vector], reach: Real) -> Approach:
    """The crossing of nearly parallel edges races along them, which no step could follow. So the
    pair fades out once their ends are near enough to carry each other."""
    arm = corners[2] - corners[0]
    one = corners[1] - corners[0]
    other = corners[3] - corners[2]
    across = one.cross(other)
    inverse = 1.0 / np.maximum(across.dot(across), TINY)
    s = arm.cross(other).dot(across) * inverse
    t = arm.cross(one).dot(across) * inverse
    gap = _gap(-arm.dot(across) * inverse * across, (1.0 - s, s, t - 1.0, -t))
    border = _nearest_edge(corners, ((0, 2, 3), (1, 2, 3), (2, 0, 1), (3, 0, 1)))
    room = 0.125 * reach * reach * (one.dot(one) + other.dot(other))
    splay = np.minimum(across.dot(across) / np.maximum(room, TINY), 1.0)
    weight = splay * (2.0 - splay)
    inputs = [each for corner in corners for each in corner if isinstance(each, Traced)]
    found = dict(zip(inputs, adjoints([(weight, 1.0)], inputs), strict=True))
    slopes = tuple(Vector(*(found.get(each, 0.0) for each in corner)) for corner in corners)
    return Approach(gap, _between(s) & _between(t), border, weight, slopes)


def vertex_box(
    arm: Vector, axes: Sequence[Vector], limits: Sequence[Real], seams: Sequence[Real], blend: Real
) -> Approach:
    """`arm` is from the box's centre. Each axis has two `limits` and `seams`, the low one first.

    Two boxes' weights add up to 1 within `blend` of their seam, so the slopes cancel.
    """
    outward: list[Vector] = []
    beyond = []
    halves = []
    weight = 1.0
    for k, axis in enumerate(axes):
        place = arm.dot(axis)
        low, high = limits[2 * k : 2 * k + 2]
        under = rounded(low - place)
        over = rounded(place - high)
        beyond.append(np.maximum(under, over))
        outward.append(Vector.each(rounded, axis) * np.where(under < over, 1.0, -1.0))
        halves.append(0.5 * rounded(high - low))
        for inside in (place - seams[2 * k], seams[2 * k + 1] - place):
            weight = weight * np.clip(0.5 + rounded(inside) / blend, 0.0, 1.0)
    nearest = beyond[0]
    normal = outward[0]
    for each, direction in zip(beyond[1:], outward[1:], strict=True):
        normal = Vector.each(np.where, nearest < each, direction, normal)
        nearest = np.maximum(nearest, each)
    pairs = list(zip(beyond, outward, strict=True))
    outside = _gap(sum((np.maximum(each, 0.0) * direction for each, direction in pairs), ZERO), ())
    normal = Vector.each(np.where, nearest > 0.0, outside.normal, normal)
    core = sum(half * abs(normal.dot(way)) for half, way in zip(halves, outward, strict=True))
    gap = Gap(outside.distance + np.minimum(nearest, 0.0), normal, (1.0, -1.0))
    return Approach(gap, weight > 0.0, None, weight, core=core)
