"""The compiled half of a crawler in PyBullet: from Bullet's state to the forces of our step."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel, inline, kernel
from crawler_env.compiled.rows import Rows, rows_of
from crawler_env.compiled.vectors import Vector, dot, minus, store, times, vector_in
from crawler_env.engines.blocks import DIVERGED_SPEED, Blocks
from crawler_env.model.model import Model
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.layout import Body
from crawler_env.physics.measure import measure
from crawler_env.physics.step import accelerate, drive, tick

PLANE_Y = 3
FINE, NOT_STEPPED, BAD_TARGET, DIVERGED = range(4)
_POSITION, _VELOCITY = 0, 3  # Columns of the motion
# The memory has the motion when forces were last applied, then the velocities that our forces alone
# lead to, and the last outside force.
_EXPECTED, _LAST_OUTSIDE, _MEMORY = 6, 9, 12


class Wire(NamedTuple):
    """What passes between Bullet and the step."""

    world: Floats  # The world's gravity, then the y of a planar crawler's plane
    motion: Floats  # Each mass's position and velocity, as read from Bullet
    forces: Floats
    memory: Floats
    targets: Floats


class Crawler(NamedTuple):
    body: Body
    state: Floats
    work: Floats
    wire: Wire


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


@inline
def _unchanged(wire: Wire) -> bool:
    """Whether the crawler is moving, and yet is just as it was when forces were last applied."""
    moving = False
    for mass in range(len(wire.motion)):
        for column in range(6):
            if wire.motion[mass, column] != wire.memory[mass, column]:
                return False
            moving = moving or (column >= _VELOCITY and abs(wire.motion[mass, column]) > 1e-6)
    return moving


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
def find_forces(crawler: Crawler, mode: int) -> int:
    """Fill in the wire's forces for one step, from its motion. Returns FINE or what is wrong."""
    state, work = rows_of(crawler.state, 0), rows_of(crawler.work, 0)
    body, wire = crawler.body, crawler.wire
    if _unchanged(wire):
        return NOT_STEPPED
    for link in range(body.links):
        if not np.isfinite(wire.targets[link]):
            return BAD_TARGET
        work[at.work_link(body, link) + at.TARGET] = wire.targets[link]
    _take_motion(state, wire, body)
    drive(state, work, body, mode)
    accelerate(state, work, body)
    status = _give_forces(state, work, wire, body)
    if status == FINE:
        tick(state)
        for mass in range(body.masses):
            for column in range(6):
                wire.memory[mass, column] = wire.motion[mass, column]
    return status


@kernel
def read_motion(crawler: Crawler, readings: Floats) -> bool:
    """Bring the state up to date and measure it. Returns whether our forces still await a step."""
    state, pending = rows_of(crawler.state, 0), _unchanged(crawler.wire)
    if not pending:
        _take_motion(state, crawler.wire, crawler.body)
    measure(state, rows_of(crawler.work, 0), rows_of(readings, 0), crawler.body)
    return pending
