"""The compiled half of `CrawlerPlugin`: from Bullet's state to the forces that make our step.

The *wire* is one flat array, so that a step passes few arguments and copies its data once.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.model.model import Model
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.blocks import DIVERGED_SPEED, Blocks
from crawler_env.physics.compiler import brief_kernel, inline, kernel
from crawler_env.physics.lanes import Rows, narrow_rows_of
from crawler_env.physics.layout import Body
from crawler_env.physics.lists import give_vectors, take_vectors
from crawler_env.physics.measure import measure
from crawler_env.physics.step import accelerate, drive, tick
from crawler_env.physics.vectors import Vector, dot, minus, store, times

WORLD_GRAVITY, PLANE_Y, HEADER = 0, 3, 4
FINE, NOT_STEPPED, BAD_TARGET, DIVERGED = range(4)
ONLY_READ = -1  # A mode beside those of the step


class Sections(NamedTuple):
    """Where each part of the wire starts."""

    motion: int  # Position and velocity of each mass, as read from Bullet
    applied_at: int  # The motion when forces were last applied
    forces: int
    expected: int  # The velocities that our forces alone lead to
    last_outside: int
    targets: int


def sections(masses: int) -> Sections:
    n = 3 * masses
    return Sections(
        HEADER, HEADER + 2 * n, HEADER + 4 * n, HEADER + 5 * n, HEADER + 6 * n, HEADER + 7 * n
    )


_sections = inline(sections)


class WiredBlocks(Blocks):
    """One crawler's block, with its wire."""

    def __init__(self, model: Model, dt: float) -> None:
        super().__init__(model, 1, dt, width=1)
        self.switch_on(laws.PUSHED)
        self.wire = np.zeros(sections(model.mass_count).targets + model.link_count)


@inline
def _vector(wire: Floats, start: int) -> Vector:
    return wire[start], wire[start + 1], wire[start + 2]


@inline
def _unchanged(wire: Floats, where: Sections) -> bool:
    """Whether the crawler is moving, and yet is just as it was when forces were last applied."""
    moving = False
    for index in range(where.applied_at - where.motion):
        if wire[where.motion + index] != wire[where.applied_at + index]:
            return False
        moving = moving or (index % 6 >= 3 and abs(wire[where.motion + index]) > 1e-6)
    return moving


@inline
def _outside_force(state: Rows, wire: Floats, where: Sections, mass: int) -> Vector:
    """The force, other than ours, that acted on a mass in the last step."""
    velocity = _vector(wire, where.motion + 6 * mass + 3)
    surplus = minus(velocity, _vector(wire, where.expected + 3 * mass))
    inertia = state[at.state_mass(mass) + at.MASS] / state[at.DT]
    return times(inertia if state[at.LAG] > 0.0 else 0.0, surplus)


@inline
def _take_motion(state: Rows, wire: Floats, where: Sections, body: Body) -> None:
    """Copy Bullet's state in, with a forecast of the outside forces.

    The damping acts on the velocity after half a kick, so it must know of every force. The forecast
    is the weaker of the last two outside forces: right for a steady one, and deaf to a blow.
    """
    for mass in range(body.masses):
        own = at.state_mass(mass)
        store(state, own + at.POSITION, _vector(wire, where.motion + 6 * mass))
        store(state, own + at.VELOCITY, _vector(wire, where.motion + 6 * mass + 3))
        last = _outside_force(state, wire, where, mass)
        before = _vector(wire, where.last_outside + 3 * mass)
        weaker = last if dot(last, last) < dot(before, before) else before
        store(state, own + at.PUSH, weaker if dot(last, before) > 0.0 else (0.0, 0.0, 0.0))
        if body.options & laws.PLANAR:
            state[own + at.POSITION + 1] = wire[PLANE_Y]
            state[own + at.VELOCITY + 1] = state[own + at.PUSH + 1] = 0.0


@inline
def _give_forces(state: Rows, work: Rows, wire: Floats, where: Sections, body: Body) -> int:
    dt, share = state[at.DT], 1.0 if state[at.LAG] > 0.0 else 0.5
    for index in range(body.masses):
        own, motion = at.state_mass(index), where.motion + 6 * index
        mass, outside = state[own + at.MASS], _outside_force(state, wire, where, index)
        for axis in range(3):
            slot, velocity = 3 * index + axis, wire[motion + 3 + axis]
            ours = share * work[at.work_mass(index) + at.ACCELERATION + axis]
            ours -= state[own + at.PUSH + axis] / mass
            if axis == 1 and body.options & laws.PLANAR:  # Return to the plane in one step.
                ours = -(velocity + (wire[motion + 1] - wire[PLANE_Y]) / dt) / dt
            wire[where.forces + slot] = mass * (ours - wire[WORLD_GRAVITY + axis])
            wire[where.expected + slot] = velocity + dt * ours
            wire[where.last_outside + slot] = outside[axis]
            if not abs(velocity + dt * ours) < DIVERGED_SPEED:
                return DIVERGED
    return FINE


@inline
def _find_forces(
    state: Rows, work: Rows, wire: Floats, where: Sections, body: Body, mode: int
) -> int:
    if _unchanged(wire, where):
        return NOT_STEPPED
    for link in range(body.links):
        if not np.isfinite(wire[where.targets + link]):
            return BAD_TARGET
        work[at.work_link(body, link) + at.TARGET] = wire[where.targets + link]
    _take_motion(state, wire, where, body)
    drive(state, work, body, mode)
    accelerate(state, work, body)
    status = _give_forces(state, work, wire, where, body)
    if status == FINE:
        tick(state)
        for index in range(6 * body.masses):
            wire[where.applied_at + index] = wire[where.motion + index]
    return status


@brief_kernel
def trade(
    states: Floats,
    scratch: Floats,
    graph: Ints,
    relief: Floats,
    wire: Floats,
    replies: int,
    forces: int,
    mode: int,
) -> int:
    """Take in each mass's pose and velocity, and give out its force for one step.

    `replies` and `forces` are the ids of lists. Returns FINE or what is wrong.
    """
    body = at.body_of(graph, relief)
    where = _sections(body.masses)
    take_vectors(replies, 2 * body.masses, wire, where.motion)
    if mode == ONLY_READ:
        return FINE
    state, work = narrow_rows_of(states, 0), narrow_rows_of(scratch, 0)
    status = _find_forces(state, work, wire, where, body, mode)
    give_vectors(forces, body.masses, wire, where.forces)
    return status


@kernel
def read_motion(
    states: Floats, scratch: Floats, graph: Ints, relief: Floats, wire: Floats, readings: Floats
) -> bool:
    """Bring the state up to date and measure it. Returns whether our forces still await a step."""
    state, body = narrow_rows_of(states, 0), at.body_of(graph, relief)
    where = _sections(body.masses)
    pending = _unchanged(wire, where)
    if not pending:
        _take_motion(state, wire, where, body)
    measure(state, narrow_rows_of(scratch, 0), narrow_rows_of(readings, 0), body)
    return pending
