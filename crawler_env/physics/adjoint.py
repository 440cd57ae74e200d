"""The step, backwards. Read it beside `step`.

A number's *weight* is the derivative of the loss by it. Weights lie in blocks like those of their
numbers: `back` has the state's, and `spare` the work block's. Each function here takes the weights
of its namesake's results, and adds those of its inputs. The laws' own derivatives come from their
source, by `pullback`.
"""

from typing import NamedTuple

from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import Real, filled
from crawler_env.compiled.pullback import pullback
from crawler_env.compiled.rows import Rows, precise
from crawler_env.compiled.vectors import (
    Vector,
    add_to,
    dot,
    load,
    minus,
    plus,
    plus_times,
    store,
    times,
)
from crawler_env.physics import contact, grip, laws, springs
from crawler_env.physics import layout as at
from crawler_env.physics.adjoint_surroundings import outside_forces_back, survey_back
from crawler_env.physics.contact import Contact, Dampers, Foot, split
from crawler_env.physics.laws import CABLED, GRIPPING, NOISY, PLANAR, QUADRATIC, UNEVEN, Law
from crawler_env.physics.layout import Body
from crawler_env.physics.step import (
    INNER_SHARE,
    OUTER_SHARE,
    difference,
    felt_damping,
    gives_of,
    set_pull,
    share_before_now,
    spring_of,
    with_pulls,
)

_FORCE = at.OUTSIDE  # In `spare`: the weight of a force on a mass

_scaled_back, _split_back, _joined_back = map(pullback, (contact.scaled, split, contact.joined))
_across_back, _along_back = pullback(contact.across_ground), pullback(contact.along_ground)
_foot_back, _grip_back = pullback(contact.foot_of), pullback(grip.along_ground)
_depth_back, _cable_back = pullback(laws.depth_of), pullback(springs.pull_over_jump)


class Pass(NamedTuple):
    """The state before a step and the work that the step left, and the weights of each."""

    state: Rows
    work: Rows
    back: Rows
    spare: Rows


@inline
def _inverse(gives: Dampers) -> Dampers:
    return Dampers(
        1.0 / gives.slip, 1.0 / gives.bounce, 1.0 / gives.axial, gives.normal, gives.axis
    )


@inline
def _so_far(spare: Rows, row: int, outer: int) -> Real:
    """The sweep of the last term goes back first, and finds nothing to add to."""
    return filled(spare[row], -0.0) if outer == at.ACCELERATION else spare[row]


@inline
def _vector_so_far(spare: Rows, row: int, outer: int) -> Vector:
    return (
        _so_far(spare, row, outer),
        _so_far(spare, row + 1, outer),
        _so_far(spare, row + 2, outer),
    )


@inline
def _add_normal(spare: Rows, mass: int, weight: Vector, options: int) -> None:
    if options & UNEVEN:
        add_to(spare, at.work_mass(mass) + at.NORMAL, weight)


@inline
def _sweep_back(rows: Pass, body: Body, options: int, share: float, inner: int, outer: int) -> None:
    """The links' damping is symmetric, so the weights take the same sweep."""
    state, work, _, spare = rows
    span = share * state[at.DT]
    zero = filled(span, 0.0)
    for mass in range(body.masses):
        scratch, gives = at.work_mass(mass), gives_of(work, mass, options)
        change = minus(load(work, scratch + outer), load(work, scratch + at.FIRST))
        force = contact.scaled(_inverse(gives), change, options)
        by_gives, by_force, _ = _scaled_back((gives, force, options), load(spare, scratch + outer))
        store(spare, scratch + _FORCE, by_force)
        slip, bounce, axial = (
            scratch + at.SLIP_YIELD,
            scratch + at.BOUNCE_YIELD,
            scratch + at.AXIAL_YIELD,
        )
        spare[slip] = _so_far(spare, slip, outer) + by_gives.slip
        spare[bounce] = _so_far(spare, bounce, outer) + by_gives.bounce
        if options & UNEVEN:
            normal = scratch + at.NORMAL
            store(spare, normal, plus(_vector_so_far(spare, normal, outer), by_gives.normal))
        if options & GRIPPING:
            axis = scratch + at.AXIS
            spare[axial] = _so_far(spare, axial, outer) + by_gives.axial
            store(spare, axis, plus(_vector_so_far(spare, axis, outer), by_gives.axis))
    for link in range(body.links):
        scratch = at.work_link(body, link)
        direction = load(work, scratch + at.DIRECTION)
        parting, weight = difference(work, body, link, inner), difference(spare, body, link, _FORCE)
        rate, lengthways = dot(direction, parting), dot(direction, weight)
        damping = span * felt_damping(state, work, body, link, options)
        turning = plus_times(
            _vector_so_far(spare, scratch + at.DIRECTION, outer), -damping * rate, weight
        )
        store(spare, scratch + at.DIRECTION, plus_times(turning, -damping * lengthways, parting))
        spare[scratch + at.FELT] = (
            _so_far(spare, scratch + at.FELT, outer) - span * rate * lengthways
        )
        set_pull(work, scratch, damping * lengthways)
    for mass in range(body.masses):
        store(spare, at.work_mass(mass) + inner, with_pulls(work, body, mass, (zero, zero, zero)))


@inline
def _add_law(back: Rows, weights: Law) -> None:
    back[at.GROUND_STIFFNESS] += weights.stiffness
    back[at.SLIP_DAMPING] += weights.slip_damping
    back[at.BOUNCE_DAMPING] += weights.bounce_damping
    back[at.FRICTION] += weights.friction
    back[at.SLIP_SPEED] += weights.slip_speed
    back[at.SMOOTHING] += weights.smoothing


@inline
def _force_before_ground(rows: Pass, mass: int, options: int) -> Vector:
    """From f / D. Keeping this force would slow every step that needs no gradient."""
    work, scratch, gives = rows.work, at.work_mass(mass), gives_of(rows.work, mass, options)
    drags = Dampers(
        work[scratch + at.SLIP_DRAG],
        work[scratch + at.BOUNCE_DRAG],
        work[scratch + at.AXIAL_DRAG],
        gives.normal,
        gives.axis,
    )
    whole = contact.scaled(_inverse(gives), load(work, scratch + at.FIRST), options)
    drag = contact.scaled(drags, load(rows.state, at.state_mass(mass) + at.VELOCITY), options)
    along, across = split(plus(whole, drag), gives.normal, options)
    return contact.joined(along, across - work[scratch + at.SPRING], gives.normal, options)


@inline
def _slip_back(
    rows: Pass,
    body: Body,
    law: Law,
    mass: int,
    foot: Foot,
    motion: tuple[Vector, Vector],
    weight: Vector,
) -> tuple[Foot, Vector, Vector]:
    """`motion` is the velocity and the force along the ground. Returns the weights of all three."""
    state, work, back, spare = rows
    scratch = at.work_mass(mass)
    of_glide = (weight, spare[scratch + at.SLIP_YIELD], None)
    if not law.options & GRIPPING:
        by_law, by_foot, by_sliding, by_force = _along_back((law, foot, *motion), of_glide)
        _add_law(back, by_law)
        return by_foot, by_sliding, by_force
    scales, normal = grip.scales_of(state, body, mass), contact.normal_at(work, mass, law.options)
    of_axial = (load(spare, scratch + at.AXIS), spare[scratch + at.AXIAL_YIELD], None)
    by_law, by_foot, by_scales, by_normal, by_sliding, by_force = _grip_back(
        (law, foot, scales, normal, *motion), (of_glide, of_axial)
    )
    _add_law(back, by_law)
    _add_normal(spare, mass, by_normal, law.options)
    tail, head = at.axis_of(body, mass)
    add_to(back, at.state_mass(head) + at.POSITION, by_scales.span)
    add_to(back, at.state_mass(tail) + at.POSITION, times(-1.0, by_scales.span))
    add_to(back, at.state_grip(body, mass), by_scales.factors)
    return by_foot, by_sliding, by_force


@inline
def _contact_back(rows: Pass, law: Law, mass: int, touch: Contact, weights: Contact) -> None:
    by_depth = weights.depth * touch.stretch if law.options & UNEVEN else weights.depth
    by_law, by_sunk = _depth_back((law, touch.sunk), by_depth)
    _add_law(rows.back, by_law)
    if law.options & UNEVEN:
        stretching = weights.depth * laws.depth_of(law, touch.sunk)
        rows.spare[at.work_mass(mass) + at.STRETCH] = weights.stretch + stretching
        rows.spare[at.work_mass(mass) + at.SUNK] = weights.sunk + by_sunk
    else:
        rows.back[at.state_mass(mass) + at.POSITION + 2] -= weights.sunk + by_sunk


@inline
def _ground_back(rows: Pass, body: Body, options: int) -> None:
    state, work, back, spare = rows
    law, dt = contact.law_in(state, options), state[at.DT]
    kick = state[at.LAG] + 0.5 * dt
    for index in range(body.masses):
        own, scratch = at.state_mass(index), at.work_mass(index)
        mass, touch = state[own + at.MASS], contact.contact_of(state, work, law, index)
        velocity, force = load(state, own + at.VELOCITY), _force_before_ground(rows, index, options)
        normal = touch.normal
        (sliding, rising), (along, across) = (
            split(velocity, normal, options),
            split(force, normal, options),
        )
        gliding, lifting = split(load(work, scratch + at.FIRST), normal, options)
        foot = contact.foot_of(law, touch.depth, mass, dt, lifting, across)

        weight = plus(load(spare, scratch + at.FIRST), load(spare, scratch + at.INNER))
        weight = plus(weight, load(spare, scratch + at.ACCELERATION))
        by_gliding, by_lifting, by_normal, _ = _joined_back(
            (gliding, lifting, normal, options), weight
        )
        _add_normal(spare, index, by_normal, options)
        by_foot, by_sliding, by_along = _slip_back(
            rows, body, law, index, foot, (sliding, along), by_gliding
        )
        by_law, foot_depth, foot_mass, _, foot_lifting, foot_across = _foot_back(
            (law, touch.depth, mass, dt, lifting, across), by_foot
        )
        _add_law(back, by_law)
        by_law, by_touch, by_mass, _, _, by_rising, by_across = _across_back(
            (law, touch, mass, dt, kick, rising, across),
            (by_lifting + foot_lifting, spare[scratch + at.BOUNCE_YIELD], None, None),
        )
        _add_law(back, by_law)
        by_touch = Contact(by_touch.sunk, by_touch.depth + foot_depth, by_touch.stretch, normal)
        _contact_back(rows, law, index, touch, by_touch)

        by_velocity, by_normal, _ = _split_back(
            (velocity, normal, options), (by_sliding, by_rising)
        )
        _add_normal(spare, index, by_normal, options)
        by_force, by_normal, _ = _split_back(
            (force, normal, options), (by_along, by_across + foot_across)
        )
        _add_normal(spare, index, by_normal, options)
        add_to(back, own + at.VELOCITY, by_velocity)
        store(spare, scratch + _FORCE, by_force)
        back[own + at.MASS] += by_mass + foot_mass - state[at.GRAVITY] * by_force[2]
        back[at.GRAVITY] -= mass * by_force[2]


@inline
def _spring_back(
    rows: Pass, body: Body, link: int, options: int, rate: Real, weight: Real
) -> tuple[Real, Real, Real]:
    """From the tension's `weight`. Returns the tension, and the weights of stretch and rate."""
    state, work, back, spare = rows
    own, scratch = at.state_link(body, link), at.work_link(body, link)
    stretch, by_felt = work[scratch + at.SPAN] - work[scratch + at.USED], spare[scratch + at.FELT]
    if not options & CABLED:
        stiffness, damping = state[own + at.STIFFNESS], state[own + at.DAMPING]
        back[own + at.STIFFNESS] += weight * stretch
        back[own + at.DAMPING] += weight * rate + by_felt
        tension = springs.tension(stiffness, damping, stretch, rate)
        return tension, weight * stiffness, weight * damping
    given = (spring_of(state, body, link), stretch, work[scratch + at.JUMP], rate)
    by_spring, by_stretch, spare[scratch + at.JUMP], by_rate = _cable_back(given, (weight, by_felt))
    back[own + at.STIFFNESS] += by_spring.stiffness
    back[own + at.DAMPING] += by_spring.damping
    back[at.state_slack(body)] += by_spring.smoothing
    return springs.pull_over_jump(*given)[0], by_stretch, by_rate


@inline
def _tensions_back(rows: Pass, body: Body, options: int) -> None:
    state, work, back, spare = rows
    for link in range(body.links):
        first, second = at.ends_of(body, link)
        one, other, scratch = at.state_mass(first), at.state_mass(second), at.work_link(body, link)
        direction, weight = (
            load(work, scratch + at.DIRECTION),
            difference(spare, body, link, _FORCE),
        )
        parting = minus(load(state, other + at.VELOCITY), load(state, one + at.VELOCITY))
        tension, by_stretch, by_rate = _spring_back(
            rows, body, link, options, dot(direction, parting), -dot(direction, weight)
        )
        spare[scratch + at.USED] = -by_stretch
        turning = plus_times(load(spare, scratch + at.DIRECTION), -tension, weight)
        turning = times(1.0 / work[scratch + at.SPAN], plus_times(turning, by_rate, parting))
        by_span = plus_times(turning, by_stretch - dot(turning, direction), direction)
        for row, change in ((at.POSITION, by_span), (at.VELOCITY, times(by_rate, direction))):
            add_to(back, other + row, change)
            store(back, one + row, minus(load(back, one + row), change))


@inline
def _solve_back(rows: Pass, body: Body, options: int) -> None:
    _sweep_back(rows, body, options, OUTER_SHARE, at.INNER, at.ACCELERATION)
    _sweep_back(rows, body, options, INNER_SHARE, at.FIRST, at.INNER)
    _ground_back(rows, body, options)
    _tensions_back(rows, body, options)


@routine
def accelerate_back(rows: Pass, body: Body) -> None:
    """From the accelerations' weights in `spare`. Those of the rest lengths in use go there too."""
    if body.options & ~(QUADRATIC | PLANAR):
        _solve_back(rows, body, body.options)
    else:  # The same code, stripped for the paper's ground
        _solve_back(rows, body, body.options & QUADRATIC)
    if body.options & UNEVEN:
        survey_back(rows.state, rows.work, rows.back, rows.spare, body)
    if body.options & NOISY:
        outside_forces_back(rows.state, rows.work, rows.back, rows.spare, body)


@inline
def step_back(rows: Pass, body: Body, new_target: bool) -> None:
    """REST's weight is that of the rest lengths in force. A `new_target`'s goes to `spare`."""
    state, _, back, spare = rows
    dt = state[at.DT]
    for mass in range(body.masses):
        own = at.state_mass(mass)
        weight = plus_times(load(back, own + at.VELOCITY), dt, load(back, own + at.POSITION))
        store(back, own + at.VELOCITY, weight)
        store(spare, at.work_mass(mass) + at.ACCELERATION, times(state[at.LAG] + 0.5 * dt, weight))
    accelerate_back(rows, body)
    for link in range(body.links):
        rest, scratch = at.state_link(body, link) + at.REST, at.work_link(body, link)
        used = spare[scratch + at.USED]
        back[rest] += used
        if new_target:
            by_old = used + spare[scratch + at.JUMP] if body.options & CABLED else used
            by_old = share_before_now(state) * by_old
            spare[scratch + at.TARGET], back[rest] = back[rest] - by_old, by_old


@inline
def velocity_now_back(rows: Pass, body: Body) -> None:
    """From the velocities' weights in the accelerations' rows of `spare`."""
    state, _, back, spare = rows
    for mass in range(body.masses):
        weight = load(spare, at.work_mass(mass) + at.ACCELERATION)
        add_to(back, at.state_mass(mass) + at.VELOCITY, weight)
        store(spare, at.work_mass(mass) + at.ACCELERATION, times(state[at.LAG], weight))
    accelerate_back(rows, body)
    for link in range(body.links):
        back[at.state_link(body, link) + at.REST] += spare[at.work_link(body, link) + at.USED]


@inline
def gait_back(state: Rows, back: Rows, body: Body) -> None:
    """Pass the present rest lengths' weights on to the gait. TICK_SIN gets its frequency's."""
    time, cos, sin = load(precise(state), at.TIME)
    for link in range(body.links):
        own = at.state_link(body, link)
        weight = back[own + at.REST]
        back[own + at.REST] = filled(weight, 0.0)
        back[own + at.NOMINAL] += weight
        back[own + at.COS_PART] += weight * cos
        back[own + at.SIN_PART] += weight * sin
        rate = state[own + at.SIN_PART] * cos - state[own + at.COS_PART] * sin
        precise(back)[at.TICK_SIN] += weight * rate * time
