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
    four,
    length,
    matrix_of,
    put,
    rotated,
    three,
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

_LIFT = 1.5  # Of the depth
_FLUSH = 1e-4  # Of a robot's size: a floor that rises by less makes no step.


class Seeker(NamedTuple):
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
    """From the frame of a link or of a part."""
    return plus(three(frame.position), rotated(four(frame.turn), place))


@inline
def in_frame(frame: RigRow, place: Vector) -> Vector:
    return rotated(conjugate(four(frame.turn)), minus(place, three(frame.position)))


@inline
def _meets(box: Floats, low: Vector, high: Vector) -> bool:
    apart = False
    for axis in range(3):
        apart |= box[0, axis] > high[axis] or box[1, axis] < low[axis]
    return not apart


@inline
def _may_meet(corners: Floats, element: RigRow, low: Vector, high: Vector) -> bool:
    for axis in range(3 if element.hull == NONE else 0):
        a = element.corners[0]
        b = element.corners[1]
        c = element.corners[2]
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
        if _meets(floors.boxes[part.first_box + node], low, high):
            if node < part.leaves:
                node *= 2
                continue
            first = part.first_element + LEAF_SIZE * (node - part.leaves)
            for index in range(first, min(first + LEAF_SIZE, part.end_element)):
                if not _may_meet(floors.corners, floors.elements[index], low, high):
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
    first = three(hull.vertices[0].place)
    second = three(hull.vertices[1].place)
    normal = cross(minus(second, first), minus(three(hull.vertices[2].place), first))
    normal = times(1.0 / length(normal), normal)
    for side in range(2):
        put(hull.planes[side].normal, times(1.0 - 2.0 * side, normal))
        hull.planes[side].offset = (1.0 - 2.0 * side) * dot(normal, first)
    for index in range(3):
        edge = hull.edges[index]
        plane = hull.planes[2 + index]
        start = hull.vertices[index].place
        span = minus(three(hull.vertices[(index + 1) % 3].place), three(start))
        wing = times(1.0 / length(span), cross(normal, span))
        put(edge.start, three(start))
        put(edge.span, span)
        put(edge.wings[0], wing)
        put(edge.wings[1], wing)
        put(plane.normal, times(-1.0, wing))
        plane.offset = -dot(wing, three(start))
        edge.sharp = element.sharp_edges[index]
        hull.vertices[index].sharp = element.sharp_corners[index]


@routine
def placed(floors: Floors, hulls: Hulls, seeker: Seeker, found: RigRow) -> Hull:
    """A copy of a nearby element, which lasts until the next call."""
    (_, shape, link, _) = seeker
    part = floors.parts[found.part]
    element = floors.elements[found.element]
    spare = hull_at(hulls, 0)
    turn = composed(conjugate(four(link.turn)), four(part.turn))
    shift = in_frame(link, minus(three(part.position), three(shape.lift)))
    if element.hull == NONE:
        copy = Hull(spare.vertices[:3], spare.planes[:5], spare.edges[:3], 0.0)
        for index in range(3):
            corner = three(floors.corners[element.corners[index]])
            put(copy.vertices[index].place, plus(shift, rotated(turn, corner)))
        _fill_triangle(copy, element)
        return copy
    hull = hull_at(hulls, element.hull)
    for index, vertex in enumerate(hull.vertices):
        put(spare.vertices[index].place, plus(shift, rotated(turn, three(vertex.place))))
        spare.vertices[index].sharp = True
    for index, plane in enumerate(hull.planes):
        normal = rotated(turn, three(plane.normal))
        put(spare.planes[index].normal, normal)
        spare.planes[index].offset = plane.offset + dot(normal, shift)
    for index, edge in enumerate(hull.edges):
        put(spare.edges[index].start, plus(shift, rotated(turn, three(edge.start))))
        put(spare.edges[index].span, rotated(turn, three(edge.span)))
        put(spare.edges[index].wings[0], rotated(turn, three(edge.wings[0])))
        put(spare.edges[index].wings[1], rotated(turn, three(edge.wings[1])))
        spare.edges[index].sharp = True
    vertices = spare.vertices[: len(hull.vertices)]
    planes = spare.planes[: len(hull.planes)]
    return Hull(vertices, planes, spare.edges[: len(hull.edges)], hull.radius)


@inline
def _raise(shape: RigRow, normal: Vector, depth: float) -> None:
    lacking = _LIFT * depth - dot(three(shape.lift), normal)
    if depth > 0.0 and lacking > 0.0:
        put(shape.lift, plus(three(shape.lift), times(lacking, normal)))


@inline
def _dig_out(floors: Floors, hulls: Hulls, seeker: Seeker, row: int) -> None:
    """A shape whose middle is under a heightfield is lifted over it."""
    (_, shape, link, setting) = seeker
    part = floors.parts[row]
    start = in_frame(part, plus(in_world(link, three(shape.centre)), three(shape.lift)))
    end = plus(start, times(ENDLESS, three(part.up)))
    up = rotated(four(part.turn), three(part.up))
    low = min(start[0], end[0]), min(start[1], end[1]), min(start[2], end[2])
    high = max(start[0], end[0]), max(start[1], end[1]), max(start[2], end[2])
    way = rotated(conjugate(four(link.turn)), up)
    for index in range(_add_within(floors, row, low, high, 0)):
        above = placed(floors, hulls, seeker, floors.nearby[index])
        depth = entry(above, three(shape.centre), way, slack_of(setting))
        if 0.0 < depth < math.inf:
            _raise(shape, up, depth + length(three(shape.half)) + dot(three(shape.lift), up))


@inline
def _lift_by_last_step(parts: RigTable, seeker: Seeker, lasts: RigTable) -> None:
    _, shape, link, setting = seeker
    # A point that lies exactly on a triangle counts as above it.
    put(shape.lift, times(slack_of(setting), three(setting.up)))
    for last in lasts:
        foothold = in_world(parts[last.part], three(last.foothold))
        way = minus(foothold, in_world(link, three(last.anchor)))
        _raise(shape, three(last.axes[2]), dot(three(last.axes[2]), way))


@inline
def _box_around(seeker: Seeker, part: RigRow, reach: float) -> tuple[Vector, Vector]:
    """In the part's frame."""
    _, shape, link, _ = seeker
    centre = in_frame(part, in_world(link, three(shape.centre)))
    half = three(shape.half)
    x, y, z = matrix_of(composed(conjugate(four(part.turn)), four(link.turn)))
    extent = _width(x, half) + reach, _width(y, half) + reach, _width(z, half) + reach
    return minus(centre, extent), plus(centre, extent)


@inline
def _width(axis: Vector, half: Vector) -> float:
    return abs(axis[0]) * half[0] + abs(axis[1]) * half[1] + abs(axis[2]) * half[2]


@routine
def list_nearby(floors: Floors, hulls: Hulls, seeker: Seeker, lasts: RigTable) -> int:
    """Count those that the shape could reach in a step. Each gets its gap and its normal."""
    _, shape, link, setting = seeker
    _lift_by_last_step(floors.parts, seeker, lasts)
    for row in floors.near_parts[: floors.tally[0].near_parts]:
        if three(floors.parts[row].up) != ZERO:
            _dig_out(floors, hulls, seeker, row)
    own = hull_at(hulls, shape.hull)
    travel = setting.travel
    turn = conjugate(four(link.turn))
    lift = rotated(turn, three(shape.lift))
    listed = 0
    count = 0
    reach = own.radius + travel + length(lift)
    for row in floors.near_parts[: floors.tally[0].near_parts]:
        low, high = _box_around(seeker, floors.parts[row], reach)
        listed = _add_within(floors, row, low, high, listed)
    for index in range(listed):
        other = placed(floors, hulls, seeker, floors.nearby[index])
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
    """Where an element would touch only below the plane of a nearer contact, take that plane's
    normal. Such a contact would be with a seam inside the floor, and would trip a foot."""
    found = nearby[index]
    found.height = -math.inf
    normal = three(found.normal)
    if not len(other.vertices):
        found.height = other.planes[0].offset
        return
    top = farthest(other, normal)[0]
    flush = _FLUSH * setting.size
    for nearer in nearby[:index]:
        plane = three(nearer.normal)
        rise = -math.inf
        for vertex in other.vertices[: len(other.vertices) * (nearer.height > -math.inf)]:
            if dot(three(vertex.place), normal) >= top - flush:
                rise = max(rise, dot(three(vertex.place), plane))
        if -math.inf < rise <= nearer.height + flush - other.radius * dot(normal, plane):
            put(found.normal, plane)
            return
    found.height = top + other.radius


@inline
def has_top_at(
    floors: Floors, hulls: Hulls, seeker: Seeker, found: RigRow, place: Vector, normal: Vector
) -> bool:
    """Whether a nearby element is a hull whose surface has this place of the world."""
    part = floors.parts[found.part]
    index = floors.elements[found.element].hull
    if index == NONE:
        return False
    hull = hull_at(hulls, index)
    down = rotated(conjugate(four(part.turn)), times(-1.0, normal))
    gap = entry(hull, in_frame(part, place), down, slack_of(seeker.setting)) - hull.radius
    return bool(abs(gap) <= _FLUSH * seeker.setting.size)
