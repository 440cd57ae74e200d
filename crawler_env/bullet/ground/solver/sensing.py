"""The first part of a step: how all bodies and floors move, and which of them touch."""

import math

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    composed,
    conjugate,
    four,
    length,
    put,
    three,
)
from crawler_env.bullet.ground.solver.ledger import close_ledger
from crawler_env.bullet.ground.solver.linkage import follow_readings
from crawler_env.bullet.ground.solver.nearby import Seeker, in_frame, in_world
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

DONE, UNMOVED, NOT_FINITE, FULL = range(4)
_RESTING = 0.05  # Of the speed that gravity gives in a step
# A floor that is moved by its pose alone gets this share of each jump as a velocity, in each step.
# Bullet pushes a body out at about that rate.
_FOLLOWING = 0.1
_LONGEST_JUMP, _WIDEST_JUMP = 0.1, 0.05  # Of a robot's size, and in radians. More is a teleport.


@inline
def _check_readings(rigs: Rigs, tally: RigRow) -> int:
    """This changes nothing but the tally's `culprit`."""
    for body, setting in enumerate(rigs.settings):
        now = rigs.readings[body, 0]
        last = rigs.readings[body, 1]
        unmoved = setting.must_have_moved and not setting.fresh
        total = 0.0
        for index in range(len(now)):
            unmoved &= now[index] == last[index]
            total += now[index]
        if unmoved or total - total != 0.0:
            tally.culprit = body
            return UNMOVED if unmoved else NOT_FINITE
    return DONE


@inline
def _has_teleported(rig: Rig) -> bool:
    """Whether a link is far from where its velocity would have taken it."""
    setting = rig.settings[0]
    for link in rig.links:
        stride = times(setting.dt, three(link.velocity))
        miss = minus(minus(three(link.position), three(link.last_position)), stride)
        if dot(miss, miss) > dot(stride, stride) + (1e-3 * (1.0 + setting.size)) ** 2:
            return True
    return False


@inline
def _measure_motion(rig: Rig) -> None:
    setting = rig.settings[0]
    fastest = 0.0
    reach = 0.0
    for link in rig.links:
        speed = length(three(link.velocity)) + link.radius * length(three(link.spin))
        arm = minus(three(link.position), three(rig.links[0].position))
        fastest = max(fastest, speed)
        reach = max(reach, length(arm) + link.radius)
    setting.fastest = fastest
    setting.reach = reach
    setting.resting = fastest < _RESTING * setting.dt * length(three(setting.gravity))


@inline
def _follow_pose(part: RigRow, dt: float, size: float) -> None:
    """Find the drift of a floor that the user moves."""
    stride = minus(three(part.position), three(part.last_position))
    x, y, z, w = composed(four(part.turn), conjugate(four(part.last_turn)))
    jump = plus_times(stride, -dt, three(part.last_velocity))
    swing = plus_times(times(math.copysign(2.0, w), (x, y, z)), -dt, three(part.last_spin))
    if part.fresh or length(jump) > _LONGEST_JUMP * size or length(swing) > _WIDEST_JUMP:
        jump = swing = ZERO
    for drift, more in ((part.drift, jump), (part.drift_spin, swing)):
        put(drift, plus(times(1.0 - _FOLLOWING, three(drift)), times(_FOLLOWING / dt, more)))
    put(part.last_position, three(part.position))
    put(part.last_turn, four(part.turn))
    put(part.last_velocity, three(part.velocity))
    put(part.last_spin, three(part.spin))
    part.fresh = False


@inline
def _follow_link(part: RigRow, link: RigRow) -> None:
    put(part.position, three(link.position))
    put(part.turn, four(link.turn))
    put(part.velocity, three(link.velocity))
    put(part.spin, three(link.spin))
    put(part.drift, three(link.drift))
    put(part.drift_spin, three(link.drift_spin))


@inline
def _follow_bodies(rigs: Rigs, parts: RigTable) -> None:
    load = size = 0.0
    for setting in rigs.settings:
        # A held joint's remaining mobility must also be small against the ground's stiffness.
        setting.held_mass = max(setting.mass, 4.0 * law_in(setting, 1.0).stiffness * setting.dt**2)
        load += setting.held_mass * setting.is_robot
        size = max(size, setting.size * setting.is_robot)
    for body, setting in enumerate(rigs.settings):
        rig = rig_at(rigs, body)
        for index in range(rig.readings.shape[1]):
            rig.readings[1, index] = rig.readings[0, index]
        follow_readings(rig)
        setting.held_mass += load * setting.is_floor
        setting.fresh |= _has_teleported(rig)
        _measure_motion(rig)
    for part in parts:
        if part.body == NONE:
            _follow_pose(part, rigs.settings[0].dt, size)
        else:
            _follow_link(part, rigs.links[part.body, part.link])


@inline
def _put_aside(contacts: RigTable, count: int, shapes: RigTable, settings: RigTable) -> None:
    """The last step's contacts."""
    for shape in shapes:
        shape.first_last = shape.end_last = 0
    for setting in settings:
        setting.deepest = 0.0
    for index in range(count):
        contacts[1, index] = last = contacts[0, index]
        shape = shapes[last.shape]
        if not settings[last.body].fresh:
            shape.first_last = shape.first_last if shape.end_last else index
            shape.end_last = index + 1
            settings[last.body].deepest = max(settings[last.body].deepest, last.sunk)


@inline
def _speed_near(part: RigRow, base: RigRow, reach: float) -> float:
    spin = plus(three(part.spin), three(part.drift_spin))
    own = plus(three(part.velocity), three(part.drift))
    there = plus(own, cross(spin, minus(three(base.position), three(part.position))))
    return length(there) + reach * length(spin)


@inline
def _is_within(part: RigRow, box: Floats, place: Vector, reach: float) -> bool:
    """Whether a part's box is. That of a heightfield has no bottom."""
    own = in_frame(part, place)
    square = 0.0
    for axis in range(3):
        below = 0.0 if part.up[axis] > 0.0 else box[0, axis] - own[axis]
        above = 0.0 if part.up[axis] < 0.0 else own[axis] - box[1, axis]
        square += max(below, above, 0.0) ** 2
    return square <= reach * reach


@inline
def _list_near_parts(floors: Floors, meets: Bools, setting: RigRow, base: RigRow) -> None:
    tally = floors.tally[0]
    own = setting.fastest + setting.dt * length(three(setting.gravity))
    tally.near_parts = 0
    setting.travel = 0.0
    for row, part in enumerate(floors.parts):
        if not meets[row]:
            continue
        # An impact at one point can double the speed of another.
        travel = 2.0 * setting.dt * (own + _speed_near(part, base, setting.reach))
        travel += law_in(setting, 1.0).smoothing
        if _is_within(
            part,
            floors.boxes[part.first_box],
            three(base.position),
            setting.reach + travel + 2.0 * setting.deepest,
        ):
            floors.near_parts[tally.near_parts] = row
            part.near = True
            tally.near_parts += 1
            setting.travel = max(setting.travel, travel)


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
        tally.lasts = tally.contacts
        _put_aside(scene.contacts, tally.lasts, scene.shapes, rigs.settings)
    for last in scene.contacts[1, : tally.lasts]:
        last.recalled = False
    tally.contacts = 0
    tally.full = False
    for part in floors.parts:
        part.near = part.touched = False
    for body, setting in enumerate(rigs.settings):
        setting.first_contact = tally.contacts
        setting.gained = 0.0
        setting.stored = 0.0
        _list_near_parts(floors, scene.meets[body], setting, rigs.links[body, 0])
        for row in range(setting.first_shape, setting.end_shape if tally.near_parts else 0):
            shape = scene.shapes[row]
            link = rigs.links[body, shape.link]
            is_near = False
            centre = in_world(link, three(shape.centre))
            reach = (
                length(three(shape.half)) + shape.radius + setting.travel + 2.0 * setting.deepest
            )
            for index in floors.near_parts[: tally.near_parts]:
                part = floors.parts[index]
                is_near |= _is_within(part, floors.boxes[part.first_box], centre, reach)
            if is_near:
                add_contacts(
                    scene.contacts,
                    floors,
                    scene.hulls,
                    scene.points,
                    Seeker(row, shape, link, setting),
                )
        setting.end_contact = tally.contacts
    if tally.full:
        return FULL
    for setting in rigs.settings:
        close_ledger(setting)
    return DONE
