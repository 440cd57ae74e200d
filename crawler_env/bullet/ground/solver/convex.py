"""How two convex hulls lie against each other. Their radii are left to the caller."""

import math

from crawler_env.bullet.ground.solver.algebra import ZERO, length, vec3
from crawler_env.bullet.ground.solver.tables import Hull, RigRow
from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, minus, plus_times, times
from crawler_env.compiled.compiler import inline, routine

_PARALLEL = 1e-6  # Radians


@inline
def farthest(hull: Hull, direction: Vector) -> tuple[float, Vector]:
    """The greatest height along a direction, and a vertex that has it."""
    highest = -math.inf
    highest_index = 0
    for index in range(len(hull.vertices)):
        height = dot(vec3(hull.vertices[index].place), direction)
        if height > highest:
            highest = height
            highest_index = index
    return highest, vec3(hull.vertices[highest_index].place)


@routine
def entry(hull: Hull, start: Vector, direction: Vector, slack: float) -> float:
    """Where a line enters the hull, measured from `start`. Infinity if it misses by `slack`."""
    enters = -math.inf
    leaves = math.inf
    for plane in hull.planes:
        outside = dot(vec3(plane.normal), start) - plane.offset - slack
        rate = dot(vec3(plane.normal), direction)
        if rate < 0.0:
            enters = max(enters, -outside / rate)
        elif rate > 0.0:
            leaves = min(leaves, -outside / rate)
        elif outside > 0.0:
            return math.inf
    return enters + slack if enters <= leaves else math.inf


@inline
def overhang(edge: RigRow, direction: Vector) -> float:
    """How much the edge's faces rise along a direction. At 0 or less, the edge is the top."""
    return max(dot(vec3(edge.wings[0]), direction), dot(vec3(edge.wings[1]), direction))


@inline
def crossing(upper: RigRow, lower: RigRow, normal: Vector) -> tuple[float, Vector]:
    """The gap where two edges cross as seen along the normal, or infinity, and the upper point."""
    one = vec3(upper.span)
    other = vec3(lower.span)
    apart = minus(vec3(lower.start), vec3(upper.start))
    area = dot(cross(one, other), normal)
    if area * area <= _PARALLEL**2 * dot(one, one) * dot(other, other):
        return math.inf, ZERO
    s = dot(cross(apart, other), normal) / area
    t = dot(cross(apart, one), normal) / area
    if not (0.0 <= s <= 1.0 and 0.0 <= t <= 1.0):
        return math.inf, ZERO
    gap = s * dot(one, normal) - t * dot(other, normal) - dot(apart, normal)
    return gap, plus_times(vec3(upper.start), s, one)


@inline
def _share_along(span: Vector, arm: Vector) -> float:
    return min(max(dot(span, arm) / (dot(span, span) + 1e-300), 0.0), 1.0)


@inline
def _shortest_way(upper: RigRow, lower: RigRow) -> Vector:
    """From the lower edge to the upper one."""
    one = vec3(upper.span)
    other = vec3(lower.span)
    apart = minus(vec3(lower.start), vec3(upper.start))
    across = cross(one, other)
    s = min(max(dot(cross(apart, other), across) / (dot(across, across) + 1e-300), 0.0), 1.0)
    foot = plus_times(apart, _share_along(other, minus(times(s, one), apart)), other)
    return minus(times(_share_along(one, foot), one), foot)


@inline
def _between_nearest_edges(upper: Hull, lower: Hull) -> tuple[float, Vector]:
    """Return the gap along the line between the two nearest edges, and that direction."""
    least = math.inf
    way = ZERO
    for one in upper.edges:
        for other in lower.edges:
            found = _shortest_way(one, other)
            if dot(found, found) < least:
                least = dot(found, found)
                way = found
    if not least:
        return -math.inf, ZERO
    normal = times(1.0 / math.sqrt(least), way)
    return -farthest(upper, times(-1.0, normal))[0] - farthest(lower, normal)[0], normal


@inline
def _across_edges(upper: Hull, lower: Hull) -> tuple[float, Vector]:
    """Return the widest gap along the cross product of any two edges, and that direction."""
    gap = -math.inf
    normal = ZERO
    for other in lower.edges:
        for one in upper.edges:
            across = cross(vec3(one.span), vec3(other.span))
            for sign in (1.0, -1.0):
                axis = times(sign, across)
                if overhang(other, axis) > 0.0 or overhang(one, times(-1.0, axis)) > 0.0:
                    continue
                if length(axis) > _PARALLEL * length(vec3(one.span)) * length(vec3(other.span)):
                    axis = times(1.0 / length(axis), axis)
                    axis_gap = dot(axis, minus(vec3(one.start), vec3(other.start)))
                    if axis_gap > gap:
                        gap = axis_gap
                        normal = axis
    return gap, normal


@routine
def separation(upper: Hull, lower: Hull, reach: float, slack: float) -> tuple[float, Vector]:
    """Return the widest gap along any separating axis, and that axis, toward `upper`.

    The gap is below 0 in an overlap. The search ends at any gap over `reach`.
    """
    gap = -math.inf
    normal = ZERO
    nearest = ZERO
    for plane in lower.planes:
        depth, vertex = farthest(upper, times(-1.0, vec3(plane.normal)))
        if -depth - plane.offset > gap:
            gap = -depth - plane.offset
            normal = vec3(plane.normal)
            nearest = vertex
            if gap > reach:
                return gap, normal
    is_over = entry(lower, nearest, times(-1.0, normal), slack) <= gap + slack
    if is_over and (gap >= 0.0 or entry(lower, nearest, normal, slack) <= slack):  # or inside
        return gap, normal
    for plane in upper.planes:
        axis = times(-1.0, vec3(plane.normal))
        axis_gap = -farthest(lower, axis)[0] - plane.offset
        if axis_gap > gap + slack:
            gap = axis_gap
            normal = axis
            if gap > reach:
                return gap, normal
    axis_gap, axis = _across_edges(upper, lower)
    if axis_gap > gap + slack:
        gap = axis_gap
        normal = axis
    if min(len(upper.vertices), len(lower.vertices)) < 3:  # A ball or a capsule rolls round edges.
        axis_gap, axis = _between_nearest_edges(upper, lower)
        if axis_gap > gap:
            gap = axis_gap
            normal = axis
    return gap, normal
