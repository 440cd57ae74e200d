"""What a state implies: whole-step velocities, contact forces, energies and powers."""

from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import TINY, Real, filled, maximum, minimum, sqrt, where_less
from crawler_env.compiled.rows import Rows, precise
from crawler_env.compiled.vectors import Vector, dot, load, minus, plus_times, store, times
from crawler_env.physics import laws, springs
from crawler_env.physics import layout as at
from crawler_env.physics.contact import contact_of, joined, law_in, normal_at, split
from crawler_env.physics.laws import Law
from crawler_env.physics.layout import Body
from crawler_env.physics.step import accelerate, keep_rest_lengths, spring_of


@inline
def _ground_force(
    state: Rows, work: Rows, body: Body, law: Law, index: int, normal: Vector
) -> tuple[Vector, Real]:
    """The force that the step applies, along the ground and across it.

    Under a stuck foot, the law at the read-out velocity would be far from it.
    """
    own, scratch = at.state_mass(index), at.work_mass(index)
    mass, started = state[own + at.MASS], state[at.LAG] / (0.5 * state[at.DT])
    sliding, rising = split(load(state, own + at.VELOCITY), normal, law.options)
    gliding, lifting = split(load(work, scratch + at.ACCELERATION), normal, law.options)
    slip, bounce = work[scratch + at.SLIP_DRAG], work[scratch + at.BOUNCE_DRAG]
    slip_inertia = where_less(0.0, slip, 1.0 / work[scratch + at.SLIP_YIELD] - mass, 0.0)
    bounce_inertia = where_less(0.0, bounce, 1.0 / work[scratch + at.BOUNCE_YIELD] - mass, 0.0)
    along = plus_times(times(-slip, sliding), -started * slip_inertia, gliding)
    friction = law.friction
    if law.options & laws.GRIPPING:
        axis, drag = load(work, scratch + at.AXIS), work[scratch + at.AXIAL_DRAG]
        inertia = where_less(0.0, drag, 1.0 / work[scratch + at.AXIAL_YIELD] - mass, 0.0)
        lengthways = -drag * dot(sliding, axis) - started * inertia * dot(gliding, axis)
        along = plus_times(along, lengthways - dot(along, axis), axis)
        forward, backward, sideways = load(state, at.state_grip(body, index))
        friction = friction * maximum(maximum(forward, backward), sideways)
    across = work[scratch + at.SPRING] - bounce * rising - started * bounce_inertia * lifting
    if law.options & laws.NO_PULL:  # The links' sweeps leave these bounds off by order dt².
        across = maximum(across, 0.0)
        if law.options & laws.COULOMB:
            room = friction * across / maximum(sqrt(dot(along, along)), TINY)
            along = times(minimum(room, 1.0), along)
    return along, across


@inline
def _read_masses(state: Rows, work: Rows, readings: Rows, body: Body, options: int) -> None:
    law = law_in(state, options)
    for index in range(body.masses):
        own, out = at.state_mass(index), at.read_mass(index)
        velocity = velocity_now(state, work, index)
        sunk, _, _, normal = contact_of(state, work, law, index)
        along, across = _ground_force(state, work, body, law, index, normal)
        store(readings, out + at.READ_POSITION, load(state, own + at.POSITION))
        store(readings, out + at.READ_VELOCITY, velocity)
        store(readings, out + at.CONTACT_FORCE, joined(along, across, normal, options))
        readings[out + at.CLEARANCE] = -sunk


@inline
def velocity_now(state: Rows, work: Rows, mass: int) -> Vector:
    """Level with the position, from the acceleration under the rest lengths just before now."""
    acceleration = load(work, at.work_mass(mass) + at.ACCELERATION)
    return plus_times(load(state, at.state_mass(mass) + at.VELOCITY), state[at.LAG], acceleration)


@routine
def measure_motion(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    """Fill a readings block, all but its header. The state stays as it is."""
    keep_rest_lengths(state, work, body)
    accelerate(state, work, body)
    if body.options & ~laws.PLANAR:
        _read_masses(state, work, readings, body, body.options)
    else:  # The same code, stripped for the paper's ground
        _read_masses(state, work, readings, body, body.options & laws.PLANAR)
    for link in range(body.links):
        out = at.read_link(body, link)
        readings[out + at.LENGTH] = work[at.work_link(body, link) + at.SPAN]
        readings[out + at.READ_REST] = state[at.state_link(body, link) + at.REST]


@inline
def _add_mass_energies(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    law = law_in(state, body.options)
    for index in range(body.masses):
        scratch, out = at.work_mass(index), at.read_mass(index)
        mass, normal = state[at.state_mass(index) + at.MASS], normal_at(work, index, body.options)
        velocity = load(readings, out + at.READ_VELOCITY)
        along, across = split(load(readings, out + at.CONTACT_FORCE), normal, body.options)
        height = readings[out + at.READ_POSITION + 2] + precise(state)[at.ORIGIN + 2]
        readings[at.KINETIC] += 0.5 * mass * dot(velocity, velocity)
        readings[at.GRAVITY_ENERGY] += mass * state[at.GRAVITY] * height
        readings[at.GROUND_ENERGY] += laws.ground_potential(law, -readings[out + at.CLEARANCE])
        readings[at.SLIP_POWER] -= dot(along, velocity)
        readings[at.BOUNCE_POWER] += (work[scratch + at.SPRING] - across) * dot(normal, velocity)
        if body.options & (laws.PUSHED | laws.NOISY):
            readings[at.OUTSIDE_POWER] += dot(load(work, scratch + at.OUTSIDE), velocity)


@inline
def _add_link_energies(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    for link in range(body.links):
        first, second = at.ends_of(body, link)
        one, other = at.read_mass(first), at.read_mass(second)
        own, out = at.state_link(body, link), at.read_link(body, link)
        parting = minus(
            load(readings, other + at.READ_VELOCITY), load(readings, one + at.READ_VELOCITY)
        )
        rate = dot(load(work, at.work_link(body, link) + at.DIRECTION), parting)
        stretch = readings[out + at.LENGTH] - readings[out + at.READ_REST]
        if body.options & laws.CABLED:
            spring = spring_of(state, body, link)
            readings[at.SPRING_ENERGY] += springs.energy_of(spring, stretch)
            readings[at.LINK_POWER] += springs.pull_of(spring, stretch, rate).viscous * rate
        else:
            readings[at.SPRING_ENERGY] += 0.5 * state[own + at.STIFFNESS] * stretch * stretch
            readings[at.LINK_POWER] += state[own + at.DAMPING] * rate * rate


@routine
def measure(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    """Fill a whole readings block, with the energies and the powers."""
    measure_motion(state, work, readings, body)
    for row in range(at.READ_HEADER):
        readings[row] = filled(state[at.DT], 0.0)
    _add_mass_energies(state, work, readings, body)
    _add_link_energies(state, work, readings, body)
