"""The hulls and triangles of floors that lie near one shape of a robot.

Each is brought into the frame of the shape's link. That link is first lifted out of the floors, by
what is known from the last step. It then lies clear of them, so no thin floor is taken from its far
side, and no seam from within.
"""

import math
from typing import NamedTuple

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    composed,
    conjugate,
    length,
    matrix_of,
    put,
    quat,
    rotated,
    vec3,
)
from crawler_env.bullet.ground.solver.convex import entry, farthest, separation
from crawler_env.bullet.ground.solver.scene import hull_at
from crawler_env.bullet.ground.solver.tables import (
    ENDLESS,
    LEAF_SIZE,
    NONE,
    Floors,
    Hull,
    Hulls,
    RigRow,
    RigTable,
)
from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, minus, plus, times
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, routine

_LIFT = 1.5  # A shape is lifted by this many times its depth.
_FLUSH = 1e-4  # Of a robot's size: a floor that rises by less makes no step.


class ShapeQuery(NamedTuple):
    """A shape with its number, its link and its robot's settings."""

    row: int
    shape: RigRow
    link: RigRow
    setting: RigRow


@inline
def slack_of(setting: RigRow) -> float:
    """A length that is only rounding."""
    return float(1e-8 * setting.size + 1e-12)


@inline
def in_world(frame: RigRow, place: Vector) -> Vector:
    """Return a place in the world, from the frame of a link or of a part."""
    return plus(vec3(frame.position), rotated(quat(frame.turn), place))


@inline
def in_frame(frame: RigRow, place: Vector) -> Vector:
    return rotated(conjugate(quat(frame.turn)), minus(place, vec3(frame.position)))


@inline
def _overlaps(box: Floats, low: Vector, high: Vector) -> bool:
    apart = False
    for axis in range(3):
        apart |= box[0, axis] > high[axis] or box[1, axis] < low[axis]
    return not apart


@inline
def _may_overlap(corners: Floats, element: RigRow, low: Vector, high: Vector) -> bool:
    """Return whether a triangle's bounds overlap a box. A hull always counts as overlapping."""
    if element.hull != NONE:
        return True
    a = element.corners[0]
    b = element.corners[1]
    c = element.corners[2]
    for axis in range(3):
        places = corners[a, axis], corners[b, axis], corners[c, axis]
        if min(places) > high[axis] or max(places) < low[axis]:
            return False
    return True


@routine
def _add_within(floors: Floors, row: int, low: Vector, high: Vector, count: int) -> int:
    """List a part's elements in a box of its own frame, after the first `count` that are listed."""
    part = floors.parts[row]
    node = 1
    while True:
        if _overlaps(floors.boxes[part.first_box + node], low, high):
            if node < part.leaves:
                node *= 2
                continue
            first = part.first_element + LEAF_SIZE * (node - part.leaves)
            for index in range(first, min(first + LEAF_SIZE, part.end_element)):
                if not _may_overlap(floors.corners, floors.elements[index], low, high):
                    continue
                if count == len(floors.nearby) - 1:
                    floors.tally[0].full = True
                    return count
                floors.nearby[count].part = row
                floors.nearby[count].element = index
                count += 1
        while node % 2:  # Up to the first node that has a branch left.
            node //= 2
        if not node:
            return count
        node += 1


@inline
def _fill_triangle(hull: Hull, element: RigRow) -> None:
    """Make the planes and the edges of a hull from its three vertices."""
    first = vec3(hull.vertices[0].place)
    second = vec3(hull.vertices[1].place)
    normal = cross(minus(second, first), minus(vec3(hull.vertices[2].place), first))
    normal = times(1.0 / length(normal), normal)
    for side in range(2):
        sign = 1.0 if side == 0 else -1.0
        put(hull.planes[side].normal, times(sign, normal))
        hull.planes[side].offset = sign * dot(normal, first)
    for index in range(3):
        edge = hull.edges[index]
        plane = hull.planes[2 + index]
        start = hull.vertices[index].place
        span = minus(vec3(hull.vertices[(index + 1) % 3].place), vec3(start))
        wing = times(1.0 / length(span), cross(normal, span))
        put(edge.start, vec3(start))
        put(edge.span, span)
        put(edge.wings[0], wing)
        put(edge.wings[1], wing)
        put(plane.normal, times(-1.0, wing))
        plane.offset = -dot(wing, vec3(start))
        edge.sharp = element.sharp_edges[index]
        hull.vertices[index].sharp = element.sharp_corners[index]


@routine
def placed(floors: Floors, hulls: Hulls, query: ShapeQuery, found: RigRow) -> Hull:
    """Return a nearby element in the frame of the lifted link. It lasts until the next call."""
    _, shape, link, _ = query
    part = floors.parts[found.part]
    element = floors.elements[found.element]
    scratch = hull_at(hulls, 0)
    turn = composed(conjugate(quat(link.turn)), quat(part.turn))
    shift = in_frame(link, minus(vec3(part.position), vec3(shape.lift)))
    if element.hull == NONE:
        copy = Hull(scratch.vertices[:3], scratch.planes[:5], scratch.edges[:3], 0.0)
        for index in range(3):
            corner = vec3(floors.corners[element.corners[index]])
            put(copy.vertices[index].place, plus(shift, rotated(turn, corner)))
        _fill_triangle(copy, element)
        return copy
    hull = hull_at(hulls, element.hull)
    for index, vertex in enumerate(hull.vertices):
        put(scratch.vertices[index].place, plus(shift, rotated(turn, vec3(vertex.place))))
        scratch.vertices[index].sharp = True
    for index, plane in enumerate(hull.planes):
        normal = rotated(turn, vec3(plane.normal))
        put(scratch.planes[index].normal, normal)
        scratch.planes[index].offset = plane.offset + dot(normal, shift)
    for index, edge in enumerate(hull.edges):
        put(scratch.edges[index].start, plus(shift, rotated(turn, vec3(edge.start))))
        put(scratch.edges[index].span, rotated(turn, vec3(edge.span)))
        put(scratch.edges[index].wings[0], rotated(turn, vec3(edge.wings[0])))
        put(scratch.edges[index].wings[1], rotated(turn, vec3(edge.wings[1])))
        scratch.edges[index].sharp = True
    vertices = scratch.vertices[: len(hull.vertices)]
    planes = scratch.planes[: len(hull.planes)]
    return Hull(vertices, planes, scratch.edges[: len(hull.edges)], hull.radius)


@inline
def _raise(shape: RigRow, normal: Vector, depth: float) -> None:
    """Add to a shape's lift, until that clears this depth along a normal."""
    lacking = _LIFT * depth - dot(vec3(shape.lift), normal)
    if depth > 0.0 and lacking > 0.0:
        put(shape.lift, plus(vec3(shape.lift), times(lacking, normal)))


@inline
def _dig_out(floors: Floors, hulls: Hulls, query: ShapeQuery, row: int) -> None:
    """Lift a shape over a heightfield, if its middle is under it."""
    _, shape, link, setting = query
    part = floors.parts[row]
    start = in_frame(part, plus(in_world(link, vec3(shape.centre)), vec3(shape.lift)))
    end = plus(start, times(ENDLESS, vec3(part.up)))
    up = rotated(quat(part.turn), vec3(part.up))
    low = min(start[0], end[0]), min(start[1], end[1]), min(start[2], end[2])
    high = max(start[0], end[0]), max(start[1], end[1]), max(start[2], end[2])
    way = rotated(conjugate(quat(link.turn)), up)
    for index in range(_add_within(floors, row, low, high, 0)):
        above = placed(floors, hulls, query, floors.nearby[index])
        depth = entry(above, vec3(shape.centre), way, slack_of(setting))
        if 0.0 < depth < math.inf:
            _raise(shape, up, depth + length(vec3(shape.half)) + dot(vec3(shape.lift), up))


@inline
def _lift_by_last_step(parts: RigTable, query: ShapeQuery, previous_contacts: RigTable) -> None:
    _, shape, link, setting = query
    # A point that lies exactly on a triangle counts as above it.
    put(shape.lift, times(slack_of(setting), vec3(setting.up)))
    for previous in previous_contacts:
        foothold = in_world(parts[previous.part], vec3(previous.foothold))
        way = minus(foothold, in_world(link, vec3(previous.anchor)))
        _raise(shape, vec3(previous.axes[2]), dot(vec3(previous.axes[2]), way))


@inline
def _box_around(query: ShapeQuery, part: RigRow, reach: float) -> tuple[Vector, Vector]:
    """Return the corners of a box around a shape and its reach, in the part's frame."""
    _, shape, link, _ = query
    centre = in_frame(part, in_world(link, vec3(shape.centre)))
    half = vec3(shape.half)
    x, y, z = matrix_of(composed(conjugate(quat(part.turn)), quat(link.turn)))
    extent = _width(x, half) + reach, _width(y, half) + reach, _width(z, half) + reach
    return minus(centre, extent), plus(centre, extent)


@inline
def _width(axis: Vector, half: Vector) -> float:
    return abs(axis[0]) * half[0] + abs(axis[1]) * half[1] + abs(axis[2]) * half[2]


@routine
def list_nearby(
    floors: Floors, hulls: Hulls, query: ShapeQuery, previous_contacts: RigTable
) -> int:
    """List the elements that a shape could reach in a step, and return their count.

    Each gets its gap and its normal.
    """
    _, shape, link, setting = query
    _lift_by_last_step(floors.parts, query, previous_contacts)
    for row in floors.near_parts[: floors.tally[0].near_parts]:
        if vec3(floors.parts[row].up) != ZERO:
            _dig_out(floors, hulls, query, row)
    own = hull_at(hulls, shape.hull)
    travel = setting.travel
    turn = conjugate(quat(link.turn))
    lift = rotated(turn, vec3(shape.lift))
    listed = 0
    count = 0
    reach = own.radius + travel + length(lift)
    for row in floors.near_parts[: floors.tally[0].near_parts]:
        low, high = _box_around(query, floors.parts[row], reach)
        listed = _add_within(floors, row, low, high, listed)
    for index in range(listed):
        other = placed(floors, hulls, query, floors.nearby[index])
        gap, normal = separation(own, other, reach + other.radius, slack_of(setting))
        gap -= own.radius + other.radius + dot(lift, normal)
        if gap <= travel:
            floors.nearby[count] = floors.nearby[index]
            floors.nearby[count].gap = gap
            put(floors.nearby[count].normal, normal)
            count += 1
    return count


@routine
def settle_normal(nearby: RigTable, setting: RigRow, other: Hull, index: int) -> None:
    """Give an element the normal of a nearer contact, if it would touch only below that plane.

    Such a contact would be with a seam inside the floor, and would trip a foot.
    """
    found = nearby[index]
    found.height = -math.inf
    normal = vec3(found.normal)
    if not len(other.vertices):
        found.height = other.planes[0].offset
        return
    top = farthest(other, normal)[0]
    flush = _FLUSH * setting.size
    for nearer in nearby[:index]:
        if nearer.height == -math.inf:  # It took the normal of one that is nearer still.
            continue
        plane = vec3(nearer.normal)
        rise = -math.inf
        for vertex in other.vertices:
            if dot(vec3(vertex.place), normal) >= top - flush:
                rise = max(rise, dot(vec3(vertex.place), plane))
        if -math.inf < rise <= nearer.height + flush - other.radius * dot(normal, plane):
            put(found.normal, plane)
            return
    found.height = top + other.radius


@inline
def has_top_at(
    floors: Floors, hulls: Hulls, query: ShapeQuery, found: RigRow, place: Vector, normal: Vector
) -> bool:
    """Whether a nearby element is a hull whose surface has this place of the world."""
    part = floors.parts[found.part]
    index = floors.elements[found.element].hull
    if index == NONE:
        return False
    hull = hull_at(hulls, index)
    down = rotated(conjugate(quat(part.turn)), times(-1.0, normal))
    gap = entry(hull, in_frame(part, place), down, slack_of(query.setting)) - hull.radius
    return bool(abs(gap) <= _FLUSH * query.setting.size)
