"""Where each shape of a robot touches a floor, and how deep.

Along the normal of a pair, they touch at the robot's points over the floor, at the floor's corners
under the robot, and where their edges cross.
"""

import math

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    conjugate,
    four,
    length,
    put,
    rotated,
    three,
)
from crawler_env.bullet.ground.solver.convex import crossing, entry, overhang
from crawler_env.bullet.ground.solver.ledger import enter_step
from crawler_env.bullet.ground.solver.linkage import bias_acceleration_at
from crawler_env.bullet.ground.solver.nearby import (
    Seeker,
    has_top_at,
    in_frame,
    in_world,
    list_nearby,
    placed,
    settle_normal,
    slack_of,
)
from crawler_env.bullet.ground.solver.scene import hull_at
from crawler_env.bullet.ground.solver.tables import (
    NONE,
    Floors,
    Hull,
    Hulls,
    RigRow,
    RigTable,
    Scene,
)
from crawler_env.bullet.ground.solver.vectors import (
    Vector,
    cross,
    dot,
    minus,
    plus,
    plus_times,
    times,
)
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel, routine

_MOST_FRICTION = 10.0  # Bullet's own cap
_STEEP = 0.5  # The sine of the angle by which an edge's faces may rise above it
_SAME_NORMAL = 0.9
Pair = tuple[Hull, Hull, Vector]  # The robot's hull, the floor's, and their normal
_PATCH = 0.5  # Of a shape's half diagonal: contacts on edges within this share one point's law.


@inline
def _tangent(normal: Vector) -> Vector:
    """The x axis laid into the plane, or the y axis if that is too steep."""
    axis = (1.0, 0.0, 0.0) if abs(normal[0]) < 0.9 else (0.0, 1.0, 0.0)
    along = minus(axis, times(dot(axis, normal), normal))
    return times(1.0 / length(along), along)


@inline
def _centre_of(point: RigRow, normal: Vector) -> Vector:
    """Of the point's sphere, in the link's frame. On a rim, it follows the lowest place."""
    if not point.rim:
        return three(point.offset)
    axis = three(point.axis)
    down = cross(axis, cross(axis, normal))
    down = times(1.0 / length(down), down) if length(down) > 1e-9 else _tangent(axis)
    spoke = plus(times(point.bearing[0], down), times(point.bearing[1], cross(axis, down)))
    return plus(three(point.offset), times(point.rim, spoke))


@inline
def _at(frame: RigRow, velocity: Floats, spin: Floats, place: Vector) -> Vector:
    return plus(three(velocity), cross(three(spin), minus(place, three(frame.position))))


@inline
def _set_motion(contact: RigRow, link: RigRow, part: RigRow, normal: Vector) -> None:
    place = three(contact.place)
    along = _tangent(normal)
    own = _at(link, link.velocity, link.spin, place)
    velocity = minus(own, _at(part, part.velocity, part.spin, place))
    spin = minus(three(link.spin), three(part.spin))
    for index, axis in enumerate((along, cross(normal, along), normal)):
        put(contact.axes[index], axis)
        contact.velocity[index] = dot(axis, velocity)
        contact.velocity[3 + index] = dot(axis, spin)
    # Friction acts on the reported velocity, as Bullet's does. The depth follows the true one.
    own = _at(link, link.drift, link.drift_spin, place)
    contact.velocity[2] += dot(normal, minus(own, _at(part, part.drift, part.drift_spin, place)))


@inline
def _set_friction(contact: RigRow, setting: RigRow, link: RigRow, part: RigRow) -> None:
    """As Bullet combines it."""
    sliding = min(link.friction * part.friction, _MOST_FRICTION)
    contact.lever = link.radius
    contact.friction = sliding if setting.own_sliding else setting.law[3]
    rolling = link.rolling * part.friction + link.friction * part.rolling
    spinning = link.spinning * part.friction + link.friction * part.spinning
    contact.rolling = setting.own_rolling * min(rolling, _MOST_FRICTION)
    contact.spinning = setting.own_rolling * min(spinning, _MOST_FRICTION)


@inline
def _recall(lasts: RigTable, shape: RigRow, setting: RigRow, contact: RigRow) -> float:
    """Start from the load that this contact had in the last step. Returns how deep it was."""
    count = len(lasts)
    near = 0.2 * _PATCH * length(three(shape.half))
    for _ in range(count):  # They mostly come in the same order.
        last = lasts[shape.cursor % count]
        shape.cursor += 1
        if last.point != contact.point or last.part != contact.part or last.recalled:
            continue
        moved = length(minus(three(last.anchor), three(contact.anchor)))
        turned = dot(three(last.axes[2]), three(contact.axes[2])) < _SAME_NORMAL
        if not turned and (contact.point != NONE or moved <= near):
            last.recalled = True
            contact.load = last.load
            contact.depth = last.depth
            for axis in range(6):
                contact.grip[axis] = last.grip[axis]
            enter_step(setting, last, contact.sunk)
            return float(last.sunk)
    contact.load = contact.depth = 0.0
    for axis in range(6):
        contact.grip[axis] = 0.0
    return -math.inf


@inline
def _note(
    contacts: RigTable, tally: RigRow, point: int, anchor: Vector, gap: float, most: float
) -> None:
    """Begin a contact if the gap from the lifted hull's `anchor` is at `most` that."""
    if gap <= most and tally.contacts == len(contacts):
        tally.full = True
    elif gap <= most:
        contact = contacts[tally.contacts]
        contact.point = point
        contact.sunk = -gap
        put(contact.anchor, anchor)
        tally.contacts += 1


@routine
def _note_pair(
    contacts: RigTable, tally: RigRow, seeker: Seeker, points: RigTable, pair: Pair, most: float
) -> None:
    (own, other, normal) = pair
    slack = slack_of(seeker.setting)
    down = times(-1.0, normal)
    for point in range(seeker.shape.first_point, seeker.shape.end_point):
        centre = _centre_of(points[point], normal)
        _note(contacts, tally, point, centre, entry(other, centre, down, slack), most)
    if len(own.vertices) == 1:
        return
    for vertex in other.vertices:
        gap = entry(own, three(vertex.place), normal, slack) if vertex.sharp else math.inf
        _note(contacts, tally, NONE, plus(three(vertex.place), times(gap, normal)), gap, most)
    for lower in other.edges:
        if not lower.sharp or overhang(lower, normal) > _STEEP:
            continue
        for upper in own.edges:
            if overhang(upper, down) <= _STEEP:
                gap, anchor = crossing(upper, lower, normal)
                _note(contacts, tally, NONE, anchor, gap, most)


@routine
def _complete(
    contact: RigRow, seeker: Seeker, part: RigRow, normal: Vector, radii: float, on_rim: bool
) -> None:
    """`normal` is in the world, and `radii` is that of both hulls together."""
    row, shape, link, setting = seeker
    centre = in_world(link, three(contact.anchor))
    contact.body = shape.body
    contact.link = shape.link
    contact.shape = row
    contact.other = part.body
    contact.other_link = part.link
    part.touched = True
    contact.weight = 1.0
    contact.drift_gain = 0.0
    contact.sunk = contact.sunk_ahead = contact.sunk + radii + dot(three(shape.lift), normal)
    put(contact.foothold, in_frame(part, minus(centre, times(radii - contact.sunk, normal))))
    put(contact.place, minus(centre, times(shape.radius, normal)))
    _set_motion(contact, link, part, normal)
    _set_friction(contact, setting, link, part)
    if not on_rim:  # A rim's lowest point does not turn with it.
        bias = bias_acceleration_at(link, minus(centre, three(link.position)))
        contact.sunk_ahead -= 0.5 * setting.dt**2 * dot(normal, bias)


@inline
def _load(contact: RigRow, dt: float) -> float:
    return max(contact.sunk, contact.sunk - dt * contact.velocity[2], 1e-30)


@routine
def _share_law(contacts: RigTable, shape: RigRow, dt: float) -> None:
    """A point over several triangles, or a patch of edges, must be no stiffer than one point."""
    patch = _PATCH * length(three(shape.half))
    for contact in contacts:
        total = 0.0
        for other in contacts:
            if contact.point != NONE and other.point != NONE:
                if contact.point != other.point:
                    continue
                near = 1.0
            else:
                near = max(
                    1.0 - length(minus(three(other.anchor), three(contact.anchor))) / patch, 0.0
                )
            alike = max(dot(three(contact.axes[2]), three(other.axes[2])), 0.0)
            total += near * alike * alike * _load(other, dt)
        contact.weight = _load(contact, dt) / total


@inline
def _past_rim(seeker: Seeker, contact: RigRow, other: Hull, normal: Vector) -> Vector:
    """A place in the world, level with the floor's surface and just beyond a contact on its rim."""
    foot = plus_times(three(contact.anchor), contact.sunk + other.radius, normal)
    outward = ZERO
    for vertex in other.vertices:
        outward = plus(outward, minus(foot, three(vertex.place)))
    outward = plus_times(outward, -dot(outward, normal), normal)
    way = (1e-2 * seeker.setting.size + 4.0 * other.radius) / (length(outward) + 1e-300)
    return plus(in_world(seeker.link, plus_times(foot, way, outward)), three(seeker.shape.lift))


@inline
def _sort_by_gap(nearby: RigTable, count: int) -> None:
    """By insertion. The last row is spare."""
    for index in range(1, count):
        nearby[-1] = nearby[index]
        place = index
        while place and nearby[place - 1].gap > nearby[-1].gap:
            nearby[place] = nearby[place - 1]
            place -= 1
        nearby[place] = nearby[-1]


@routine
def add_contacts(
    contacts: RigTable, floors: Floors, hulls: Hulls, points: RigTable, seeker: Seeker
) -> None:
    """Those of one shape, from the nearest floor to the farthest."""
    (_, shape, link, setting) = seeker
    tally = floors.tally[0]
    nearby = floors.nearby
    lasts = contacts[1, shape.first_last : shape.end_last]
    first = tally.contacts
    shape.cursor = 0
    count = list_nearby(floors, hulls, seeker, lasts)
    own = hull_at(hulls, shape.hull)
    _sort_by_gap(nearby, count)
    shared = count > 1
    for index, found in enumerate(nearby[:count]):
        other = placed(floors, hulls, seeker, found)
        start = tally.contacts
        settle_normal(nearby, setting, other, index)
        normal = rotated(four(link.turn), three(found.normal))
        radii = own.radius + other.radius
        most = radii + setting.travel + dot(three(shape.lift), normal)
        _note_pair(contacts[0], tally, seeker, points, (own, other, three(found.normal)), most)
        noted = tally.contacts
        tally.contacts = start
        for contact in contacts[0, start:noted]:
            if contact.point == NONE and count > 1:  # Flush hulls have no edge between them.
                beyond = _past_rim(seeker, contact, other, three(found.normal))
                is_seam = False
                for row in range(count):
                    is_seam |= row != index and has_top_at(
                        floors, hulls, seeker, nearby[row], beyond, normal
                    )
                if is_seam:
                    continue
            on_rim = contact.point != NONE and points[contact.point].rim > 0.0
            contact.part = found.part
            shared = shared or contact.point == NONE
            _complete(contact, seeker, floors.parts[found.part], normal, radii, on_rim)
            # A velocity that the user has just set tells nothing of where the point was.
            was = contact.sunk_ahead + setting.dt * contact.velocity[2]
            contact.sunk_before = min(
                was, max(_recall(lasts, shape, setting, contact), contact.sunk)
            )
            contacts[0, tally.contacts] = contact
            tally.contacts += 1
    if shared:
        _share_law(contacts[0, first : tally.contacts], shape, setting.dt)


@kernel
def locate_points(scene: Scene, places: Floats) -> None:
    """The lowest place of each point's sphere."""
    for shape in scene.shapes:
        link = scene.rigs.links[shape.body, shape.link]
        up = scene.rigs.settings[shape.body].up
        normal = rotated(conjugate(four(link.turn)), three(up))
        for index in range(shape.first_point, shape.end_point):
            point = scene.points[index]
            lowest = minus(_centre_of(point, normal), times(point.radius, normal))
            put(places[index], in_world(link, lowest))
