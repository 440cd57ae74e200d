"""Where each shape of a robot touches a floor, and how deep.

Along the normal of a pair, they touch at the robot's points over the floor, at the floor's corners
under the robot, and where their edges cross.
"""

import math

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    conjugate,
    length,
    put,
    quat,
    rotated,
    vec3,
)
from crawler_env.bullet.ground.solver.convex import crossing, entry, overhang
from crawler_env.bullet.ground.solver.ledger import enter_work
from crawler_env.bullet.ground.solver.linkage import bias_acceleration_at
from crawler_env.bullet.ground.solver.nearby import (
    ShapeQuery,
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
_SAME_NORMAL = 0.9  # The least cosine between the normals of one contact in two steps
_PATCH = 0.5  # Of a shape's half diagonal: contacts on edges within this share one point's law.

Pair = tuple[Hull, Hull, Vector]  # The robot's hull, the floor's, and their normal


@inline
def _tangent(normal: Vector) -> Vector:
    """The x axis laid into the plane, or the y axis if that is too steep."""
    axis = (1.0, 0.0, 0.0) if abs(normal[0]) < 0.9 else (0.0, 1.0, 0.0)
    along = minus(axis, times(dot(axis, normal), normal))
    return times(1.0 / length(along), along)


@inline
def _centre_of(point: RigRow, normal: Vector) -> Vector:
    """Return the centre of a point's sphere, in its link's frame. On a rim it is the lowest one."""
    if not point.rim:
        return vec3(point.offset)
    axis = vec3(point.axis)
    down = cross(axis, cross(axis, normal))
    down = times(1.0 / length(down), down) if length(down) > 1e-9 else _tangent(axis)
    spoke = plus(times(point.bearing[0], down), times(point.bearing[1], cross(axis, down)))
    return plus(vec3(point.offset), times(point.rim, spoke))


@inline
def _velocity_at(frame: RigRow, velocity: Floats, spin: Floats, place: Vector) -> Vector:
    return plus(vec3(velocity), cross(vec3(spin), minus(place, vec3(frame.position))))


@inline
def _set_motion(contact: RigRow, link: RigRow, part: RigRow, normal: Vector) -> None:
    """Set a contact's axes, and the link's velocity and spin against the floor on them."""
    place = vec3(contact.place)
    along = _tangent(normal)
    own = _velocity_at(link, link.velocity, link.spin, place)
    velocity = minus(own, _velocity_at(part, part.velocity, part.spin, place))
    spin = minus(vec3(link.spin), vec3(part.spin))
    for index, axis in enumerate((along, cross(normal, along), normal)):
        put(contact.axes[index], axis)
        contact.velocity[index] = dot(axis, velocity)
        contact.velocity[3 + index] = dot(axis, spin)
    # Friction acts on the reported velocity, as Bullet's does. The depth follows the true one.
    own = _velocity_at(link, link.drift, link.drift_spin, place)
    contact.velocity[2] += dot(
        normal, minus(own, _velocity_at(part, part.drift, part.drift_spin, place))
    )


@inline
def _set_friction(contact: RigRow, setting: RigRow, link: RigRow, part: RigRow) -> None:
    """Set a contact's friction from the link's and the floor's, as Bullet combines them."""
    sliding = min(link.friction * part.friction, _MOST_FRICTION)
    contact.lever = link.radius
    contact.friction = sliding if setting.own_sliding else setting.law[3]
    rolling = link.rolling * part.friction + link.friction * part.rolling
    spinning = link.spinning * part.friction + link.friction * part.spinning
    contact.rolling = min(rolling, _MOST_FRICTION) if setting.own_rolling else 0.0
    contact.spinning = min(spinning, _MOST_FRICTION) if setting.own_rolling else 0.0


@inline
def _warm_start(
    previous_contacts: RigTable, shape: RigRow, setting: RigRow, contact: RigRow
) -> float:
    """Start from the load that this contact had in the last step. Returns how deep it was."""
    count = len(previous_contacts)
    near = 0.2 * _PATCH * length(vec3(shape.half))
    for _ in range(count):  # They mostly come in the same order.
        previous = previous_contacts[shape.cursor % count]
        shape.cursor += 1
        if previous.point != contact.point or previous.part != contact.part or previous.recalled:
            continue
        moved = length(minus(vec3(previous.anchor), vec3(contact.anchor)))
        turned = dot(vec3(previous.axes[2]), vec3(contact.axes[2])) < _SAME_NORMAL
        if not turned and (contact.point != NONE or moved <= near):
            previous.recalled = True
            contact.load = previous.load
            contact.depth = previous.depth
            for axis in range(6):
                contact.grip[axis] = previous.grip[axis]
            enter_work(setting, previous, contact.sunk)
            return float(previous.sunk)
    contact.load = 0.0
    contact.depth = 0.0
    for axis in range(6):
        contact.grip[axis] = 0.0
    return -math.inf


@inline
def _begin_contact(
    contacts: RigTable, tally: RigRow, point: int, anchor: Vector, gap: float, max_gap: float
) -> None:
    """Begin a contact at the lifted hull's `anchor`, unless its gap is over `max_gap`."""
    if gap <= max_gap and tally.contacts == len(contacts):
        tally.full = True
    elif gap <= max_gap:
        contact = contacts[tally.contacts]
        contact.point = point
        contact.sunk = -gap
        put(contact.anchor, anchor)
        tally.contacts += 1


@routine
def _begin_contacts(
    contacts: RigTable,
    tally: RigRow,
    query: ShapeQuery,
    points: RigTable,
    pair: Pair,
    max_gap: float,
) -> None:
    """Begin the contacts of two hulls: at points, at the floor's corners and at crossing edges."""
    own, other, normal = pair
    slack = slack_of(query.setting)
    down = times(-1.0, normal)
    for point in range(query.shape.first_point, query.shape.end_point):
        centre = _centre_of(points[point], normal)
        _begin_contact(contacts, tally, point, centre, entry(other, centre, down, slack), max_gap)
    if len(own.vertices) == 1:
        return
    for vertex in other.vertices:
        gap = entry(own, vec3(vertex.place), normal, slack) if vertex.sharp else math.inf
        _begin_contact(
            contacts, tally, NONE, plus(vec3(vertex.place), times(gap, normal)), gap, max_gap
        )
    for lower in other.edges:
        if not lower.sharp or overhang(lower, normal) > _STEEP:
            continue
        for upper in own.edges:
            if overhang(upper, down) <= _STEEP:
                gap, anchor = crossing(upper, lower, normal)
                _begin_contact(contacts, tally, NONE, anchor, gap, max_gap)


@routine
def _complete_contact(
    contact: RigRow, query: ShapeQuery, part: RigRow, normal: Vector, radii: float, on_rim: bool
) -> None:
    """Fill in a contact that was begun.

    `normal` is on the world's axes, and `radii` is the sum of both hulls' radii.
    """
    row, shape, link, setting = query
    centre = in_world(link, vec3(contact.anchor))
    contact.body = shape.body
    contact.link = shape.link
    contact.shape = row
    contact.other = part.body
    contact.other_link = part.link
    part.touched = True
    contact.weight = 1.0
    contact.drift_gain = 0.0
    contact.sunk = contact.sunk + radii + dot(vec3(shape.lift), normal)
    contact.sunk_ahead = contact.sunk
    put(contact.foothold, in_frame(part, minus(centre, times(radii - contact.sunk, normal))))
    put(contact.place, minus(centre, times(shape.radius, normal)))
    _set_motion(contact, link, part, normal)
    _set_friction(contact, setting, link, part)
    if not on_rim:  # A rim's lowest point does not turn with it.
        bias = bias_acceleration_at(link, minus(centre, vec3(link.position)))
        contact.sunk_ahead -= 0.5 * setting.dt**2 * dot(normal, bias)


@inline
def _deepest_in_step(contact: RigRow, dt: float) -> float:
    return max(contact.sunk, contact.sunk - dt * contact.velocity[2], 1e-30)


@routine
def _share_law(contacts: RigTable, shape: RigRow, dt: float) -> None:
    """Set the contacts' weights.

    A point over several triangles, or a patch of edges, must be no stiffer than one point.
    """
    patch = _PATCH * length(vec3(shape.half))
    for contact in contacts:
        total = 0.0
        for other in contacts:
            if contact.point != NONE and other.point != NONE:
                if contact.point != other.point:
                    continue
                near = 1.0
            else:
                distance = length(minus(vec3(other.anchor), vec3(contact.anchor)))
                near = max(1.0 - distance / patch, 0.0)
            alike = max(dot(vec3(contact.axes[2]), vec3(other.axes[2])), 0.0)
            total += near * alike * alike * _deepest_in_step(other, dt)
        contact.weight = _deepest_in_step(contact, dt) / total


@inline
def _past_rim(query: ShapeQuery, contact: RigRow, other: Hull, normal: Vector) -> Vector:
    """A place in the world, level with the floor's surface and just beyond a contact on its rim."""
    foot = plus_times(vec3(contact.anchor), contact.sunk + other.radius, normal)
    outward = ZERO
    for vertex in other.vertices:
        outward = plus(outward, minus(foot, vec3(vertex.place)))
    outward = plus_times(outward, -dot(outward, normal), normal)
    way = (1e-2 * query.setting.size + 4.0 * other.radius) / (length(outward) + 1e-300)
    return plus(in_world(query.link, plus_times(foot, way, outward)), vec3(query.shape.lift))


@inline
def _sort_by_gap(nearby: RigTable, count: int) -> None:
    """Sort the first `count` rows by insertion. The last row is scratch space."""
    for index in range(1, count):
        nearby[-1] = nearby[index]
        place = index
        while place and nearby[place - 1].gap > nearby[-1].gap:
            nearby[place] = nearby[place - 1]
            place -= 1
        nearby[place] = nearby[-1]


@routine
def add_contacts(
    contacts: RigTable, floors: Floors, hulls: Hulls, points: RigTable, query: ShapeQuery
) -> None:
    """Add the contacts of one shape, from the nearest floor to the farthest."""
    _, shape, link, setting = query
    tally = floors.tally[0]
    nearby = floors.nearby
    previous_contacts = contacts[1, shape.first_previous : shape.end_previous]
    first = tally.contacts
    shape.cursor = 0
    count = list_nearby(floors, hulls, query, previous_contacts)
    own = hull_at(hulls, shape.hull)
    _sort_by_gap(nearby, count)
    shared = count > 1
    for index, found in enumerate(nearby[:count]):
        other = placed(floors, hulls, query, found)
        start = tally.contacts
        settle_normal(nearby, setting, other, index)
        normal = rotated(quat(link.turn), vec3(found.normal))
        radii = own.radius + other.radius
        max_gap = radii + setting.travel + dot(vec3(shape.lift), normal)
        _begin_contacts(
            contacts[0], tally, query, points, (own, other, vec3(found.normal)), max_gap
        )
        begun = tally.contacts
        tally.contacts = start
        for contact in contacts[0, start:begun]:
            if contact.point == NONE and count > 1:  # Flush hulls have no edge between them.
                beyond = _past_rim(query, contact, other, vec3(found.normal))
                is_seam = False
                for row in range(count):
                    is_seam |= row != index and has_top_at(
                        floors, hulls, query, nearby[row], beyond, normal
                    )
                if is_seam:
                    continue
            on_rim = contact.point != NONE and points[contact.point].rim > 0.0
            contact.part = found.part
            shared = shared or contact.point == NONE
            _complete_contact(contact, query, floors.parts[found.part], normal, radii, on_rim)
            # A velocity that the user has just set tells nothing of where the point was.
            extrapolated = contact.sunk_ahead + setting.dt * contact.velocity[2]
            remembered = _warm_start(previous_contacts, shape, setting, contact)
            contact.sunk_before = min(extrapolated, max(remembered, contact.sunk))
            contacts[0, tally.contacts] = contact
            tally.contacts += 1
    if shared:
        _share_law(contacts[0, first : tally.contacts], shape, setting.dt)


@kernel
def locate_points(scene: Scene, places: Floats) -> None:
    """Set `places` to the lowest place of each point's sphere."""
    for shape in scene.shapes:
        link = scene.rigs.links[shape.body, shape.link]
        up = scene.rigs.settings[shape.body].up
        normal = rotated(conjugate(quat(link.turn)), vec3(up))
        for index in range(shape.first_point, shape.end_point):
            point = scene.points[index]
            lowest = minus(_centre_of(point, normal), times(point.radius, normal))
            put(places[index], in_world(link, lowest))
