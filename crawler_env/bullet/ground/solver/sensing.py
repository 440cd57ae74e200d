"""The first part of a step: how all bodies and floors move, and which of them touch."""

import math

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    composed,
    conjugate,
    length,
    put,
    quat,
    vec3,
)
from crawler_env.bullet.ground.solver.ledger import close_ledger
from crawler_env.bullet.ground.solver.linkage import follow_readings
from crawler_env.bullet.ground.solver.nearby import ShapeQuery, in_frame, in_world
from crawler_env.bullet.ground.solver.scene import law_in, rig_at
from crawler_env.bullet.ground.solver.tables import NONE, Floors, Rig, RigRow, Rigs, RigTable, Scene
from crawler_env.bullet.ground.solver.touch import add_contacts
from crawler_env.bullet.ground.solver.vectors import (
    Vector,
    cross,
    dot,
    minus,
    plus,
    plus_times,
    times,
)
from crawler_env.checks import Bools, Floats
from crawler_env.compiled.compiler import inline, kernel

# What `sense` returns
DONE = 0
UNMOVED = 1  # A body that must have moved has the readings of the last step.
NOT_FINITE = 2
FULL = 3  # A table ran out of rows.

_RESTING = 0.05  # Of the speed that gravity gives in a step
# A floor that is moved by its pose alone gets this share of each jump as a velocity, in each step.
# Bullet pushes a body out at about that rate.
_FOLLOWING = 0.1
# A floor that jumps by more than either of these has been teleported.
_LONGEST_JUMP = 0.1  # Of a robot's size
_WIDEST_JUMP = 0.05  # Radians


@inline
def _check_readings(rigs: Rigs, tally: RigRow) -> int:
    """Return UNMOVED or NOT_FINITE and set the tally's `culprit`, or else return DONE."""
    for body, setting in enumerate(rigs.settings):
        now = rigs.readings[body, 0]
        last = rigs.readings[body, 1]
        unmoved = setting.must_have_moved and not setting.fresh
        total = 0.0
        for index in range(len(now)):
            unmoved &= now[index] == last[index]
            total += now[index]
        if unmoved or not math.isfinite(total):
            tally.culprit = body
            return UNMOVED if unmoved else NOT_FINITE
    return DONE


@inline
def _has_teleported(rig: Rig) -> bool:
    """Whether a link is far from where its velocity would have taken it."""
    setting = rig.settings[0]
    for link in rig.links:
        stride = times(setting.dt, vec3(link.velocity))
        miss = minus(minus(vec3(link.position), vec3(link.last_position)), stride)
        if dot(miss, miss) > dot(stride, stride) + (1e-3 * (1.0 + setting.size)) ** 2:
            return True
    return False


@inline
def _measure_motion(rig: Rig) -> None:
    setting = rig.settings[0]
    fastest = 0.0
    reach = 0.0
    for link in rig.links:
        speed = length(vec3(link.velocity)) + link.radius * length(vec3(link.spin))
        arm = minus(vec3(link.position), vec3(rig.links[0].position))
        fastest = max(fastest, speed)
        reach = max(reach, length(arm) + link.radius)
    setting.fastest = fastest
    setting.reach = reach
    setting.resting = fastest < _RESTING * setting.dt * length(vec3(setting.gravity))


@inline
def _follow_pose(part: RigRow, dt: float, size: float) -> None:
    """Find the drift of a floor that the user moves."""
    stride = minus(vec3(part.position), vec3(part.last_position))
    x, y, z, w = composed(quat(part.turn), conjugate(quat(part.last_turn)))
    jump = plus_times(stride, -dt, vec3(part.last_velocity))
    swing = plus_times(times(math.copysign(2.0, w), (x, y, z)), -dt, vec3(part.last_spin))
    if part.fresh or length(jump) > _LONGEST_JUMP * size or length(swing) > _WIDEST_JUMP:
        jump = ZERO
        swing = ZERO
    for drift, change in ((part.drift, jump), (part.drift_spin, swing)):
        put(drift, plus(times(1.0 - _FOLLOWING, vec3(drift)), times(_FOLLOWING / dt, change)))
    put(part.last_position, vec3(part.position))
    put(part.last_turn, quat(part.turn))
    put(part.last_velocity, vec3(part.velocity))
    put(part.last_spin, vec3(part.spin))
    part.fresh = False


@inline
def _follow_link(part: RigRow, link: RigRow) -> None:
    put(part.position, vec3(link.position))
    put(part.turn, quat(link.turn))
    put(part.velocity, vec3(link.velocity))
    put(part.spin, vec3(link.spin))
    put(part.drift, vec3(link.drift))
    put(part.drift_spin, vec3(link.drift_spin))


@inline
def _follow_bodies(rigs: Rigs, parts: RigTable) -> None:
    load = 0.0  # The held mass of all robots
    size = 0.0  # That of the largest robot
    for setting in rigs.settings:
        # A held joint's remaining mobility must also be small against the ground's stiffness.
        setting.held_mass = max(setting.mass, 4.0 * law_in(setting, 1.0).stiffness * setting.dt**2)
        if setting.is_robot:
            load += setting.held_mass
            size = max(size, setting.size)
    for body, setting in enumerate(rigs.settings):
        rig = rig_at(rigs, body)
        for index in range(rig.readings.shape[1]):
            rig.readings[1, index] = rig.readings[0, index]
        follow_readings(rig)
        if setting.is_floor:
            setting.held_mass += load
        setting.fresh |= _has_teleported(rig)
        _measure_motion(rig)
    for part in parts:
        if part.body == NONE:
            _follow_pose(part, rigs.settings[0].dt, size)
        else:
            _follow_link(part, rigs.links[part.body, part.link])


@inline
def _keep_previous_contacts(
    contacts: RigTable, count: int, shapes: RigTable, settings: RigTable
) -> None:
    """Move the last step's contacts to the second row, and tell each shape which are its own."""
    for shape in shapes:
        shape.first_previous = 0
        shape.end_previous = 0
    for setting in settings:
        setting.deepest = 0.0
    for index in range(count):
        previous = contacts[0, index]
        contacts[1, index] = previous
        shape = shapes[previous.shape]
        setting = settings[previous.body]
        if not setting.fresh:
            if not shape.end_previous:
                shape.first_previous = index
            shape.end_previous = index + 1
            setting.deepest = max(setting.deepest, previous.sunk)


@inline
def _speed_near(part: RigRow, base: RigRow, reach: float) -> float:
    """Return a bound on a part's speed within `reach` of a robot's base."""
    spin = plus(vec3(part.spin), vec3(part.drift_spin))
    own = plus(vec3(part.velocity), vec3(part.drift))
    there = plus(own, cross(spin, minus(vec3(base.position), vec3(part.position))))
    return length(there) + reach * length(spin)


@inline
def _is_within(part: RigRow, box: Floats, place: Vector, reach: float) -> bool:
    """Return whether a part's box is within `reach` of a place. A heightfield's has no bottom."""
    own = in_frame(part, place)
    square = 0.0
    for axis in range(3):
        below = 0.0 if part.up[axis] > 0.0 else box[0, axis] - own[axis]
        above = 0.0 if part.up[axis] < 0.0 else own[axis] - box[1, axis]
        square += max(below, above, 0.0) ** 2
    return square <= reach * reach


@inline
def _list_near_parts(floors: Floors, meets: Bools, setting: RigRow, base: RigRow) -> None:
    """List the parts that a robot could reach in this step: the broad phase."""
    tally = floors.tally[0]
    own = setting.fastest + setting.dt * length(vec3(setting.gravity))
    tally.near_parts = 0
    setting.travel = 0.0
    for row, part in enumerate(floors.parts):
        if not meets[row]:
            continue
        # An impact at one point can double the speed of another.
        travel = 2.0 * setting.dt * (own + _speed_near(part, base, setting.reach))
        travel += law_in(setting, 1.0).smoothing
        reach = setting.reach + travel + 2.0 * setting.deepest
        if _is_within(part, floors.boxes[part.first_box], vec3(base.position), reach):
            floors.near_parts[tally.near_parts] = row
            part.near = True
            tally.near_parts += 1
            setting.travel = max(setting.travel, travel)


@inline
def _is_near_a_floor(floors: Floors, shape: RigRow, link: RigRow, setting: RigRow) -> bool:
    """Return whether a shape could reach the box of a part that is near its robot."""
    centre = in_world(link, vec3(shape.centre))
    reach = length(vec3(shape.half)) + shape.radius + setting.travel + 2.0 * setting.deepest
    is_near = False
    for index in floors.near_parts[: floors.tally[0].near_parts]:
        part = floors.parts[index]
        is_near |= _is_within(part, floors.boxes[part.first_box], centre, reach)
    return is_near


@kernel
def sense(scene: Scene, again: bool) -> int:
    """Take in the readings, and find the contacts. After FULL, call it `again` with more room."""
    rigs = scene.rigs
    floors = scene.floors
    tally = scene.floors.tally[0]
    if not again:
        status = _check_readings(rigs, tally)
        if status:
            return status
        _follow_bodies(rigs, floors.parts)
        tally.previous_contacts = tally.contacts
        _keep_previous_contacts(
            scene.contacts, tally.previous_contacts, scene.shapes, rigs.settings
        )
    for previous in scene.contacts[1, : tally.previous_contacts]:
        previous.recalled = False
    tally.contacts = 0
    tally.full = False
    for part in floors.parts:
        part.near = False
        part.touched = False
    for body, setting in enumerate(rigs.settings):
        setting.first_contact = tally.contacts
        setting.gained = 0.0
        setting.stored = 0.0
        _list_near_parts(floors, scene.meets[body], setting, rigs.links[body, 0])
        if tally.near_parts:
            for row in range(setting.first_shape, setting.end_shape):
                shape = scene.shapes[row]
                link = rigs.links[body, shape.link]
                if _is_near_a_floor(floors, shape, link, setting):
                    query = ShapeQuery(row, shape, link, setting)
                    add_contacts(scene.contacts, floors, scene.hulls, scene.points, query)
        setting.end_contact = tally.contacts
    if tally.full:
        return FULL
    for setting in rigs.settings:
        close_ledger(setting)
    return DONE
