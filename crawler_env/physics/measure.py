"""What a state implies: whole-step velocities, contact forces, energies and powers."""

from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import Rows, filled, sqrt
from crawler_env.compiled.vectors import dot, load, minus, plus, store, times
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.layout import Body
from crawler_env.physics.step import accelerate, contact_of, law_in, scaled_apart, tangential_speed


@inline
def _measure_masses(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    law = law_in(state, body.options)
    for index in range(body.masses):
        own, scratch, out = at.state_mass(index), at.work_mass(index), at.read_mass(index)
        mass, position = state[own + at.MASS], load(state, own + at.POSITION)
        catch_up = times(state[at.LAG], load(work, scratch + at.ACCELERATION))
        velocity = plus(load(state, own + at.VELOCITY), catch_up)
        sunk, depth, normal = contact_of(state, work, law, index)
        slip_speed, sink_speed = tangential_speed(velocity, normal), dot(velocity, normal)
        slip = laws.slip_coefficient(law, depth, slip_speed)
        bounce = laws.bounce_coefficient(law, depth)
        drag = scaled_apart(slip, bounce, velocity, normal, body.options)
        store(readings, out + at.READ_POSITION, position)
        store(readings, out + at.READ_VELOCITY, velocity)
        store(readings, out + at.CONTACT_FORCE, minus(times(law.stiffness * depth, normal), drag))
        readings[out + at.CLEARANCE] = -sunk
        readings[at.KINETIC] += 0.5 * mass * dot(velocity, velocity)
        readings[at.GRAVITY_ENERGY] += mass * state[at.GRAVITY] * position[2]
        readings[at.GROUND_ENERGY] += laws.ground_potential(law, sunk)
        readings[at.SLIP_POWER] += slip * slip_speed * slip_speed
        readings[at.BOUNCE_POWER] += bounce * sink_speed * sink_speed
        if body.options & (laws.PUSHED | laws.NOISY):
            readings[at.OUTSIDE_POWER] += dot(load(work, scratch + at.OUTSIDE), velocity)


@inline
def _measure_links(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    for link in range(body.links):
        first, second = at.ends_of(body, link)
        one, other = at.read_mass(first), at.read_mass(second)
        own, out = at.state_link(body, link), at.read_link(body, link)
        span = minus(
            load(readings, other + at.READ_POSITION), load(readings, one + at.READ_POSITION)
        )
        parting = minus(
            load(readings, other + at.READ_VELOCITY), load(readings, one + at.READ_VELOCITY)
        )
        length = sqrt(dot(span, span))
        rate = dot(load(work, at.work_link(body, link) + at.DIRECTION), parting)
        stretch = length - state[own + at.REST]
        readings[out + at.LENGTH] = length
        readings[out + at.READ_REST] = state[own + at.REST]
        readings[at.SPRING_ENERGY] += 0.5 * state[own + at.STIFFNESS] * stretch * stretch
        readings[at.LINK_POWER] += state[own + at.DAMPING] * rate * rate


@routine
def measure(state: Rows, work: Rows, readings: Rows, body: Body) -> None:
    """Fill a readings block. The state stays as it is."""
    for link in range(body.links):
        work[at.work_link(body, link) + at.USED] = state[at.state_link(body, link) + at.REST]
    accelerate(state, work, body)
    for row in range(at.READ_HEADER):
        readings[row] = filled(state[at.DT], 0.0)
    _measure_masses(state, work, readings, body)
    _measure_links(state, work, readings, body)
