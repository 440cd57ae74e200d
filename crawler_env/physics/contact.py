"""How one mass meets the ground over one step.

A damper `G` acts on the velocity `u + θ dt a`, which adds `θ dt G` to the mass. θ = 1/2 is second
order, but reverses a velocity once `dt G / m` passes 2. From there on θ grows toward 1, just enough
for the damper to stop the mass.
"""

from typing import NamedTuple

from crawler_env.compiled.compiler import inline
from crawler_env.compiled.lanes import (
    TINY,
    Real,
    any_less,
    filled,
    maximum,
    minimum,
    multiply_add,
    sqrt,
)
from crawler_env.compiled.rows import Rows, bits_of, precise
from crawler_env.compiled.vectors import Vector, dot, load, plus_times, times
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.laws import COULOMB, GRIPPING, NO_PULL, UNEVEN, Law


class Contact(NamedTuple):
    """`sunk` enters the potential, and `depth` the forces. On a plane `stretch` is 1."""

    sunk: Real
    depth: Real
    stretch: Real
    normal: Vector


class Damper(NamedTuple):
    drag: Real  # G
    inertia: Real  # θ dt G


class Dampers(NamedTuple):
    """A number for each of a mass's dampers, and their directions. `axial` is for grip only."""

    slip: Real
    bounce: Real
    axial: Real
    normal: Vector
    axis: Vector


class Foot(NamedTuple):
    """What the slip force depends on, beside the motion. Coulomb friction is a share of `load`."""

    mass: Real
    dt: Real
    depth: Real
    load: Real


class Lift(NamedTuple):
    """f / D across the ground. `give` is 1 / D, and `push` the force of the ground's spring."""

    acceleration: Real
    give: Real
    drag: Real
    push: Real


class Glide(NamedTuple):
    """f / D along the ground."""

    acceleration: Vector
    give: Real
    drag: Real


@inline
def law_in(state: Rows, options: int) -> Law:
    return Law(
        state[at.GROUND_STIFFNESS],
        state[at.SLIP_DAMPING],
        state[at.BOUNCE_DAMPING],
        state[at.FRICTION],
        state[at.SLIP_SPEED],
        state[at.SMOOTHING],
        options,
    )


@inline
def normal_at(work: Rows, mass: int, options: int) -> Vector:
    if options & UNEVEN:
        return load(work, at.work_mass(mass) + at.NORMAL)
    zero = filled(work[0], 0.0)
    return zero, zero, zero + 1.0


@inline
def contact_of(state: Rows, work: Rows, law: Law, mass: int) -> Contact:
    """On uneven ground, `survey` must have run."""
    normal = normal_at(work, mass, law.options)
    if law.options & UNEVEN:
        sunk, stretch = work[at.work_mass(mass) + at.SUNK], work[at.work_mass(mass) + at.STRETCH]
        return Contact(sunk, laws.depth_of(law, sunk) * stretch, stretch, normal)
    sunk = -state[at.state_mass(mass) + at.POSITION + 2]
    if bits_of(state) < 64:
        sunk -= precise(state)[at.ORIGIN + 2]
    return Contact(sunk, laws.depth_of(law, sunk), normal[2], normal)


@inline
def split(vector: Vector, normal: Vector, options: int) -> tuple[Vector, Real]:
    """The part of `vector` along the ground, and its component across it."""
    if not options & UNEVEN:
        return (vector[0], vector[1], filled(vector[2], 0.0)), vector[2]
    across = dot(vector, normal)
    return plus_times(vector, -across, normal), across


@inline
def joined(along: Vector, across: Real, normal: Vector, options: int) -> Vector:
    if not options & UNEVEN:
        return along[0], along[1], across
    return plus_times(along, across, normal)


@inline
def scaled(factors: Dampers, vector: Vector, options: int) -> Vector:
    """Each damper's part of `vector`, times its factor."""
    along, across = split(vector, factors.normal, options)
    along = times(factors.slip, along)
    if options & GRIPPING:
        more = factors.axial - factors.slip
        along = plus_times(along, more * dot(vector, factors.axis), factors.axis)
    return joined(along, factors.bounce * across, factors.normal, options)


@inline
def viscous_damper(drag: Real, mass: Real, dt: Real) -> Damper:
    return Damper(drag, maximum(0.5 * dt * drag, multiply_add(dt, drag, -mass)))


@inline
def without_pull(damper: Damper, push: Real, mass: Real, rising: Real, force: Real) -> Damper:
    """The damper, weakened where it would pull harder than the spring pushes."""
    hold = mass * damper.drag * rising + damper.inertia * force
    share = mass * push / maximum(maximum(hold, mass * push), TINY)
    return Damper(share * damper.drag, share * damper.inertia)


@inline
def coulomb_damper(
    law: Law, load: Real, mass: Real, dt: Real, velocity: Vector, force: Vector
) -> Damper:
    """The damper that has the force of friction at the step's own slip speed.

    Dry friction does not fade as the mass slows, so θ must be 1 where the step could stop it.
    """
    grip, reach = law.friction * load, dt / mass
    pace = sqrt(dot(velocity, velocity) + law.slip_speed * law.slip_speed)
    share = minimum(maximum(reach * grip / pace, 0.5), 1.0)
    free = plus_times(velocity, share * reach, force)
    drag = grip / laws.nearer_pace(law, pace, sqrt(dot(free, free)), share * reach * grip)
    return Damper(drag, share * dt * drag)


@inline
def may_leave(law: Law, contact: Contact, next_rise: Real) -> bool:
    """Whether in some lane a mass is in the ground, and will be out after `next_rise`."""
    beyond = multiply_add(contact.stretch, next_rise, -(contact.sunk + law.smoothing))
    return any_less(0.0, minimum(beyond, contact.depth))


@inline
def push_to_spare(law: Law, contact: Contact, rise: Real, next_rise: Real, reach: Real) -> Real:
    """How much of the spring's push to leave out, in the step in which a mass leaves the ground.

    The spring would push for the whole step, and so give more energy than it held. It keeps the
    share of the path, from the last position to the next, that lies in the ground; or what it takes
    to reach the surface, if that is more. A unit of force moves the mass by `reach`.
    """
    inside = contact.sunk + law.smoothing
    beyond = maximum(multiply_add(contact.stretch, next_rise, -inside), 0.0)
    path = maximum(multiply_add(contact.stretch, rise, inside), 0.0) + beyond
    push = law.stiffness * contact.depth
    return minimum(push * beyond / maximum(path, TINY), beyond / (contact.stretch * reach))


@inline
def across_ground(
    law: Law, touch: Contact, mass: Real, dt: Real, kick: Real, rising: Real, force: Real
) -> Lift:
    """`force` is that of all but the ground, and `kick` how long the acceleration acts."""
    push = law.stiffness * touch.depth
    bounce = viscous_damper(laws.bounce_coefficient(law, touch.depth), mass, dt)
    if law.options & NO_PULL:
        bounce = without_pull(bounce, push, mass, rising, force)
    give = 1.0 / (mass + bounce.inertia)
    lifting = (force + push - bounce.drag * rising) * give
    next_rise = dt * multiply_add(kick, lifting, rising)
    if may_leave(law, touch, next_rise):
        spared = push_to_spare(law, touch, dt * rising, next_rise, dt * kick * give)
        push, lifting = push - spared, lifting - spared * give
    return Lift(lifting, give, bounce.drag, push)


@inline
def foot_of(law: Law, depth: Real, mass: Real, dt: Real, lifting: Real, force: Real) -> Foot:
    return Foot(mass, dt, depth, laws.friction_load(law, depth, mass * lifting - force))


@inline
def along_ground(law: Law, foot: Foot, sliding: Vector, force: Vector) -> Glide:
    if law.options & COULOMB:
        slip = coulomb_damper(law, foot.load, foot.mass, foot.dt, sliding, force)
    else:
        slip = viscous_damper(law.slip_damping * foot.depth, foot.mass, foot.dt)
    give = 1.0 / (foot.mass + slip.inertia)
    return Glide(times(give, plus_times(force, -slip.drag, sliding)), give, slip.drag)
