"""The compiled half of a crawler in PyBullet: from Bullet's state to the forces of our step."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import brief_kernel, inline, kernel
from crawler_env.compiled.rows import Rows, precise, rows_of
from crawler_env.compiled.vectors import Vector, dot, minus, store, times, vector_in
from crawler_env.engines.blocks import DIVERGED_SPEED, Blocks
from crawler_env.model.model import Model
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.layout import Body
from crawler_env.physics.measure import measure
from crawler_env.physics.step import accelerate, drive, tick

PLANE_Y = 3
FINE, NOT_STEPPED, BAD_TARGET, DIVERGED, LOOK_FIRST = range(5)
_POSITION, _VELOCITY = 0, 3  # Columns of the motion
# The memory has the motion when forces were last applied, then the velocities that our forces alone
# lead to, and the last outside force.
_EXPECTED, _LAST_OUTSIDE, _MEMORY = 6, 9, 12
# What has happened since the memory's motion: no forces yet, forces, or forces and a step.
_PLACED, _APPLIED, _STEPPED = range(3)
_PHASE, _STEPS_TO_LOOK, _RECORDED = range(3)  # The watch's counters
# Asking Bullet for the masses at every step would cost a seventh more. A wrong mass shows in the
# next velocity, unless the force on it is zero, so between surprises a rare look is enough.
_STEPS_BETWEEN_LOOKS = 100
_ROUNDING = 1e-12
# A record has the state's clock, the lag, the plane's y, the rest lengths, and then the memory's
# forecast for each mass.
_CLOCK = at.GAIT_SIN + 1
_LAG, _PLANE, _RESTS = range(_CLOCK, _CLOCK + 3)
_FORECAST = _MEMORY - _EXPECTED
_MOST_RECORDED_NUMBERS = 4_000_000


class Wire(NamedTuple):
    """What passes between Bullet and the step."""

    world: Floats  # The world's gravity, then the y of a planar crawler's plane
    motion: Floats  # Each mass's position and velocity, as read from Bullet
    forces: Floats
    memory: Floats
    targets: Floats


class Watch(NamedTuple):
    """What it takes to notice the user's own calls on the bodies. It is no part of a snapshot.

    `saveState` keeps only the motion. So the rest of each recent step's state is recorded in a
    ring, under a hash of the motion, and comes back when that motion does.
    """

    counters: Ints
    hashes: Ints
    records: Floats


def new_watch(model: Model, steps: int) -> Watch:
    width = _RESTS + model.link_count + _FORECAST * model.mass_count
    steps = min(steps, _MOST_RECORDED_NUMBERS // width)
    return Watch(np.zeros(3, np.int64), np.zeros(steps, np.int64), np.zeros((steps, width)))


class Crawler(NamedTuple):
    body: Body
    state: Floats
    work: Floats
    wire: Wire
    watch: Watch


class WiredBlocks(Blocks):
    """One crawler's block, with its wire."""

    def __init__(self, model: Model, dt: float) -> None:
        super().__init__(model, 1, dt, narrow=True)
        self.switch_on(laws.PUSHED)
        self.wire = Wire(
            world=np.zeros(PLANE_Y + 1),
            motion=np.zeros((model.mass_count, 6)),
            forces=np.zeros((model.mass_count, 3)),
            memory=np.zeros((model.mass_count, _MEMORY)),
            targets=np.zeros(model.link_count),
        )


def mark_placed(crawler: Crawler) -> None:
    """Take the wire's motion as a start, with no forces waiting."""
    crawler.wire.memory[:, :_EXPECTED] = crawler.wire.motion
    crawler.watch.counters[_PHASE], crawler.watch.counters[_STEPS_TO_LOOK] = _PLACED, 0


def take_back_excess(crawler: Crawler, index: int, old_mass: float, new_mass: float) -> bool:
    """Mend the wire's motion, if the last step gave `new_mass` a force meant for `old_mass`."""
    wire, dt = crawler.wire, crawler.state[0, at.DT]
    if crawler.watch.counters[_PHASE] != _STEPPED:
        return False
    excess = dt * wire.forces[index] * (1 / new_mass - 1 / old_mass)
    surplus = wire.motion[index, _VELOCITY:] - wire.memory[index, _EXPECTED:_LAST_OUTSIDE]
    if np.linalg.norm(surplus - excess) >= np.linalg.norm(surplus):
        return False
    wire.motion[index] -= np.append(dt * excess, excess)
    return True


@inline
def _unchanged(wire: Wire) -> bool:
    for mass in range(len(wire.motion)):
        for column in range(6):
            if wire.motion[mass, column] != wire.memory[mass, column]:
                return False
    return True


@inline
def _moving(wire: Wire) -> bool:
    for mass in range(len(wire.motion)):
        for axis in range(3):
            if abs(wire.motion[mass, _VELOCITY + axis]) > 1e-6:
                return True
    return False


@inline
def _differs(found: float, expected: float) -> bool:
    return abs(found - expected) > _ROUNDING * (1.0 + abs(expected))


@inline
def _one_step_on(wire: Wire, dt: float) -> bool:
    """Whether a step leads from the memory's positions to these, whatever the forces were."""
    for mass in range(len(wire.motion)):
        for axis in range(3):
            reached = wire.memory[mass, axis] + dt * wire.motion[mass, _VELOCITY + axis]
            if _differs(wire.motion[mass, axis], reached):
                return False
    return True


@inline
def _surprising(wire: Wire) -> bool:
    for mass in range(len(wire.motion)):
        for axis in range(3):
            if _differs(wire.motion[mass, _VELOCITY + axis], wire.memory[mass, _EXPECTED + axis]):
                return True
    return False


@inline
def _remember_motion(wire: Wire) -> None:
    for mass in range(len(wire.motion)):
        for column in range(6):
            wire.memory[mass, column] = wire.motion[mass, column]


@inline
def _hash_of(motion: Floats) -> int:
    mixed = 0
    for mass in range(len(motion)):
        for column in range(6):
            bits = int(np.float64(motion[mass, column]).view(np.int64))
            mixed = (mixed ^ (mixed >> 29) ^ bits) * 0x2545F4914F6CDD1D
    return mixed


@inline
def _record(state: Rows, wire: Wire, watch: Watch, body: Body) -> None:
    slot = watch.counters[_RECORDED] % len(watch.hashes)
    watch.counters[_RECORDED] += 1
    watch.hashes[slot], record = _hash_of(wire.motion), watch.records[slot]
    for row in range(_CLOCK):
        record[row] = precise(state)[row]
    record[_LAG], record[_PLANE] = state[at.LAG], wire.world[PLANE_Y]
    for link in range(body.links):
        record[_RESTS + link] = state[at.state_link(body, link) + at.REST]
    for mass in range(body.masses):
        first = _RESTS + body.links + _FORECAST * mass
        for column in range(_FORECAST):
            record[first + column] = wire.memory[mass, _EXPECTED + column]


@inline
def _recall(state: Rows, wire: Wire, watch: Watch, body: Body) -> None:
    """Go back to the latest record with this very motion, if there is one."""
    wanted, count, size = _hash_of(wire.motion), watch.counters[_RECORDED], len(watch.hashes)
    for age in range(min(count, size)):
        slot = (count - 1 - age) % size
        if watch.hashes[slot] != wanted:
            continue
        record = watch.records[slot]
        for row in range(_CLOCK):
            precise(state)[row] = record[row]
        state[at.LAG], wire.world[PLANE_Y] = record[_LAG], record[_PLANE]
        for link in range(body.links):
            state[at.state_link(body, link) + at.REST] = record[_RESTS + link]
        for mass in range(body.masses):
            first = _RESTS + body.links + _FORECAST * mass
            for column in range(_FORECAST):
                wire.memory[mass, _EXPECTED + column] = record[first + column]
        return


@inline
def _follow_motion(state: Rows, wire: Wire, watch: Watch, body: Body) -> bool:
    """Tell a step from a jump. Returns whether our forces seem to await a step."""
    phase, unchanged = watch.counters[_PHASE], _unchanged(wire)
    if unchanged and phase != _STEPPED:
        return bool(phase == _APPLIED) and _moving(wire)
    if phase != _PLACED and not unchanged and _one_step_on(wire, state[at.DT]):
        watch.counters[_PHASE] = _STEPPED
    else:
        _recall(state, wire, watch, body)
        _remember_motion(wire)
        watch.counters[_PHASE], watch.counters[_STEPS_TO_LOOK] = _PLACED, 0
    return False


@inline
def _outside_force(state: Rows, wire: Wire, mass: int) -> Vector:
    """The force, other than ours, that acted on a mass in the last step."""
    surplus = minus(
        vector_in(wire.motion, mass, _VELOCITY), vector_in(wire.memory, mass, _EXPECTED)
    )
    inertia = state[at.state_mass(mass) + at.MASS] / state[at.DT]
    return times(inertia if state[at.LAG] > 0.0 else 0.0, surplus)


@inline
def _take_motion(state: Rows, wire: Wire, body: Body) -> None:
    """Copy Bullet's state in, with a forecast of the outside forces.

    The damping acts on the velocity after half a kick, so it must know of every force. The forecast
    is the weaker of the last two outside forces: right for a steady one, and deaf to a blow.
    """
    for mass in range(body.masses):
        own = at.state_mass(mass)
        store(state, own + at.POSITION, vector_in(wire.motion, mass, _POSITION))
        store(state, own + at.VELOCITY, vector_in(wire.motion, mass, _VELOCITY))
        last, before = (
            _outside_force(state, wire, mass),
            vector_in(wire.memory, mass, _LAST_OUTSIDE),
        )
        weaker = last if dot(last, last) < dot(before, before) else before
        store(state, own + at.PUSH, weaker if dot(last, before) > 0.0 else (0.0, 0.0, 0.0))
        if body.options & laws.PLANAR:
            state[own + at.POSITION + 1] = wire.world[PLANE_Y]
            state[own + at.VELOCITY + 1] = state[own + at.PUSH + 1] = 0.0


@inline
def _give_forces(state: Rows, work: Rows, wire: Wire, body: Body) -> int:
    dt, share = state[at.DT], 1.0 if state[at.LAG] > 0.0 else 0.5
    for index in range(body.masses):
        own = at.state_mass(index)
        mass, outside = state[own + at.MASS], _outside_force(state, wire, index)
        for axis in range(3):
            velocity = wire.motion[index, _VELOCITY + axis]
            ours = share * work[at.work_mass(index) + at.ACCELERATION + axis]
            ours -= state[own + at.PUSH + axis] / mass
            if axis == 1 and body.options & laws.PLANAR:  # Return to the plane in one step.
                ours = -(velocity + (wire.motion[index, axis] - wire.world[PLANE_Y]) / dt) / dt
            wire.forces[index, axis] = mass * (ours - wire.world[axis])
            wire.memory[index, _EXPECTED + axis] = velocity + dt * ours
            wire.memory[index, _LAST_OUTSIDE + axis] = outside[axis]
            if not abs(velocity + dt * ours) < DIVERGED_SPEED:
                return DIVERGED
    return FINE


@brief_kernel
def find_forces(crawler: Crawler, mode: int, looked: bool) -> int:
    """Fill in the wire's forces for one step, from its motion. Returns FINE or what is wrong.

    LOOK_FIRST asks for a second call, once the caller has `looked` at the bodies' dynamics.
    """
    state, work = rows_of(crawler.state, 0), rows_of(crawler.work, 0)
    body, wire, watch = crawler.body, crawler.wire, crawler.watch
    if _follow_motion(state, wire, watch, body):
        return NOT_STEPPED
    if looked:
        watch.counters[_STEPS_TO_LOOK] = _STEPS_BETWEEN_LOOKS
    elif watch.counters[_STEPS_TO_LOOK] <= 0 or _surprising(wire):
        return LOOK_FIRST
    for link in range(body.links):
        if not np.isfinite(wire.targets[link]):
            return BAD_TARGET
        work[at.work_link(body, link) + at.TARGET] = wire.targets[link]
    if len(watch.hashes):
        _record(state, wire, watch, body)
    _take_motion(state, wire, body)
    drive(state, work, body, mode)
    accelerate(state, work, body)
    status = _give_forces(state, work, wire, body)
    if status == FINE:
        tick(state)
        _remember_motion(wire)
        watch.counters[_PHASE] = _APPLIED
        watch.counters[_STEPS_TO_LOOK] -= 1
    return status


@kernel
def read_motion(crawler: Crawler, readings: Floats) -> bool:
    """Bring the state up to date and measure it. Returns whether our forces still await a step."""
    state = rows_of(crawler.state, 0)
    pending = _follow_motion(state, crawler.wire, crawler.watch, crawler.body)
    if not pending:
        _take_motion(state, crawler.wire, crawler.body)
    measure(state, rows_of(crawler.work, 0), rows_of(readings, 0), crawler.body)
    return pending
