"""The time step: a leapfrog whose damping acts on the whole-step velocity.

The stored velocity `u` trails the position by half a step, as it does in Bullet. With `f` the force
at (x, u), `G` the ground's damping and `C` the links' damping:

    D = M + θ dt G      R = dt C / D      a = (1 - R/2 + R²/6) f / D      u += dt a      x += dt u

The series begins that of (1 - exp(-R)) / R, which gives a damper's exact decay. Each of its terms
is one sweep over the links. `contact` chooses θ. The step is second order, and the ground's damping
sets no limit on dt.
"""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import Real, filled, sqrt
from crawler_env.compiled.rows import Rows, bits_of, precise, prefetch, set_lane, width_of
from crawler_env.compiled.vectors import Vector, dot, load, minus, plus, plus_times, store, times
from crawler_env.physics import contact, grip, springs
from crawler_env.physics import layout as at
from crawler_env.physics.contact import Dampers, joined, split
from crawler_env.physics.laws import (
    CABLED,
    FITTED,
    GRIPPING,
    NOISY,
    PLANAR,
    PUSHED,
    QUADRATIC,
    UNEVEN,
)
from crawler_env.physics.layout import Body
from crawler_env.physics.springs import Spring
from crawler_env.physics.surroundings import add_outside_forces, follow_with_origin, survey

# What sets the rest lengths in a step. SAMPLED targets are values of a smooth signal.
HELD, SAMPLED, GAIT = range(3)
INNER_SHARE, OUTER_SHARE = 1 / 3, 1 / 2
_ROWS_AHEAD = 16


@inline
def set_pull(work: Rows, scratch: int, tension: Real) -> None:
    work[scratch + at.PULL], work[scratch + at.PULL + 1] = tension, -tension


@inline
def with_pulls(work: Rows, body: Body, mass: int, force: Vector) -> Vector:
    """`force`, plus the pull of each link on this mass."""
    for index in range(body.first_end[mass], body.first_end[mass + 1]):
        end = body.ends[np.uintp(index)]
        scratch = at.work_link(body, end >> 1)
        pull = work[scratch + at.PULL + (end & 1)]
        force = plus_times(force, pull, load(work, scratch + at.DIRECTION))
    return force


@inline
def spring_of(state: Rows, body: Body, link: int) -> Spring:
    own = at.state_link(body, link)
    stiffness, damping = state[own + at.STIFFNESS], state[own + at.DAMPING]
    if body.options & CABLED:
        cable, smoothing = state[at.state_cable(body, link)], state[at.state_slack(body)]
        return Spring(stiffness, damping, cable, smoothing)
    return Spring(stiffness, damping, filled(damping, 0.0), filled(damping, 0.0))


@inline
def _find_tensions(state: Rows, work: Rows, body: Body, options: int) -> None:
    for link in range(body.links):
        first, second = at.ends_of(body, link)
        one, other = at.state_mass(first), at.state_mass(second)
        own, scratch = at.state_link(body, link), at.work_link(body, link)
        span = minus(load(state, other + at.POSITION), load(state, one + at.POSITION))
        length = sqrt(dot(span, span))
        direction = times(1.0 / length, span)
        parting = minus(load(state, other + at.VELOCITY), load(state, one + at.VELOCITY))
        stretch, rate = length - work[scratch + at.USED], dot(direction, parting)
        if options & CABLED:
            tension, work[scratch + at.FELT] = springs.pull_over_jump(
                spring_of(state, body, link), stretch, work[scratch + at.JUMP], rate
            )
        else:
            tension = springs.tension(
                state[own + at.STIFFNESS], state[own + at.DAMPING], stretch, rate
            )
        store(work, scratch + at.DIRECTION, direction)
        work[scratch + at.SPAN] = length
        set_pull(work, scratch, tension)


@inline
def _add_ground_and_divide(state: Rows, work: Rows, body: Body, options: int) -> None:
    """f / D, across the ground and then along it."""
    law, dt = contact.law_in(state, options), state[at.DT]
    zero, kick = filled(dt, 0.0), state[at.LAG] + 0.5 * dt
    for index in range(body.masses):
        own, scratch = at.state_mass(index), at.work_mass(index)
        mass, touch = state[own + at.MASS], contact.contact_of(state, work, law, index)
        force = with_pulls(work, body, index, (zero, zero, -mass * state[at.GRAVITY]))
        if options & (PUSHED | NOISY):
            force = plus(force, load(work, scratch + at.OUTSIDE))
        sliding, rising = split(load(state, own + at.VELOCITY), touch.normal, options)
        along, across = split(force, touch.normal, options)

        lift = contact.across_ground(law, touch, mass, dt, kick, rising, across)
        foot = contact.foot_of(law, touch.depth, mass, dt, lift.acceleration, across)
        if options & GRIPPING:
            scales = grip.scales_of(state, body, index)
            glide, axial = grip.along_ground(law, foot, scales, touch.normal, sliding, along)
            store(work, scratch + at.AXIS, axial.direction)
            work[scratch + at.AXIAL_YIELD], work[scratch + at.AXIAL_DRAG] = axial.give, axial.drag
        else:
            glide = contact.along_ground(law, foot, sliding, along)

        first = joined(glide.acceleration, lift.acceleration, touch.normal, options)
        store(work, scratch + at.FIRST, first)
        work[scratch + at.SLIP_YIELD], work[scratch + at.BOUNCE_YIELD] = glide.give, lift.give
        work[scratch + at.SLIP_DRAG], work[scratch + at.BOUNCE_DRAG] = glide.drag, lift.drag
        work[scratch + at.SPRING] = lift.push


@inline
def felt_damping(state: Rows, work: Rows, body: Body, link: int, options: int) -> Real:
    if options & CABLED:
        return work[at.work_link(body, link) + at.FELT]
    return state[at.state_link(body, link) + at.DAMPING]


@inline
def gives_of(work: Rows, mass: int, options: int) -> Dampers:
    """1 / D."""
    scratch = at.work_mass(mass)
    return Dampers(
        work[scratch + at.SLIP_YIELD],
        work[scratch + at.BOUNCE_YIELD],
        work[scratch + at.AXIAL_YIELD],
        contact.normal_at(work, mass, options),
        load(work, scratch + at.AXIS),
    )


@inline
def difference(rows: Rows, body: Body, link: int, row: int) -> Vector:
    """Of a vector in a work block, from a link's first mass to its second."""
    first, second = at.ends_of(body, link)
    return minus(load(rows, at.work_mass(second) + row), load(rows, at.work_mass(first) + row))


@inline
def _sweep(
    state: Rows, work: Rows, body: Body, options: int, share: float, inner: int, outer: int
) -> None:
    """outer = f / D - share · R inner."""
    span = share * state[at.DT]
    zero = filled(span, 0.0)
    for link in range(body.links):
        scratch, parting = at.work_link(body, link), difference(work, body, link, inner)
        damping = span * felt_damping(state, work, body, link, options)
        set_pull(work, scratch, damping * dot(load(work, scratch + at.DIRECTION), parting))
    for mass in range(body.masses):
        scratch, force = at.work_mass(mass), with_pulls(work, body, mass, (zero, zero, zero))
        change = contact.scaled(gives_of(work, mass, options), force, options)
        store(work, scratch + outer, plus(load(work, scratch + at.FIRST), change))


@inline
def _solve(state: Rows, work: Rows, body: Body, options: int) -> None:
    """Horner's rule. Without the R² term, the small parts of a shift have thrice the error."""
    _add_ground_and_divide(state, work, body, options)
    _sweep(state, work, body, options, INNER_SHARE, at.FIRST, at.INNER)
    _sweep(state, work, body, options, OUTER_SHARE, at.INNER, at.ACCELERATION)


@routine
def _accelerate_fitted(state: Rows, work: Rows, body: Body) -> None:
    """Apart from the rest, so that cables and grip cost other bodies nothing."""
    _find_tensions(state, work, body, body.options)
    _solve(state, work, body, body.options)


@routine
def accelerate(state: Rows, work: Rows, body: Body) -> None:
    """Fill the work block's accelerations, from the state and the rest lengths in use."""
    if body.options & (PUSHED | NOISY):
        add_outside_forces(state, work, body)
    if body.options & UNEVEN:
        survey(state, work, body)
    if body.options & FITTED:
        _accelerate_fitted(state, work, body)
        return
    _find_tensions(state, work, body, 0)
    # The same code three times, which the compiler strips of all that the options rule out.
    if body.options & UNEVEN:
        _solve(state, work, body, body.options & ~FITTED | UNEVEN)
    elif body.options & ~(QUADRATIC | PLANAR):
        _solve(state, work, body, body.options & ~(FITTED | UNEVEN))
    else:
        _solve(state, work, body, body.options & QUADRATIC)


@inline
def set_targets(work: Rows, body: Body, targets: Floats, block: int) -> None:
    """Fill a block's lanes from `targets`, which is (crawlers or 1, links)."""
    for lane in range(width_of(work)):
        crawler = np.uintp(min(block * width_of(work) + lane, len(targets) - 1))
        for link in range(body.links):
            set_lane(work, at.work_link(body, link) + at.TARGET, lane, targets[crawler, link])


@inline
def _gait_rest(state: Rows, link_row: int, cos: Real, sin: Real) -> Real:
    swing = state[link_row + at.COS_PART] * cos + state[link_row + at.SIN_PART] * sin
    return state[link_row + at.NOMINAL] + swing


@inline
def share_before_now(state: Rows) -> Real:
    """Of this step's kick."""
    return state[at.LAG] / (state[at.LAG] + 0.5 * state[at.DT])


@routine
def drive(state: Rows, work: Rows, body: Body, mode: int) -> None:
    """Choose this step's rest lengths, and store those at its end.

    A kick spans the half steps before and after now, so a jump in a rest length enters as the mean
    of its two sides. Taking either side alone would make the step first order.
    """
    clock = precise(state)
    cos, sin = clock[at.GAIT_COS], clock[at.GAIT_SIN]
    old_share = filled(state[at.DT], 0.0) if mode == SAMPLED else share_before_now(state)
    for link in range(body.links):
        own, scratch = at.state_link(body, link), at.work_link(body, link)
        new = _gait_rest(state, own, cos, sin) if mode == GAIT else work[scratch + at.TARGET]
        work[scratch + at.USED] = new + old_share * (state[own + at.REST] - new)
        if body.options & CABLED:  # A cable's force is not linear, so it needs both sides.
            work[scratch + at.JUMP] = work[scratch + at.USED] - new
        state[own + at.REST] = new
    if mode == GAIT:
        # Turning a unit vector avoids a cosine for each lane, and keeps the phase continuous
        # when the period changes. Rounding moves its length by about 1e-16 a step.
        tick_cos, tick_sin = clock[at.TICK_COS], clock[at.TICK_SIN]
        cos, sin = cos * tick_cos - sin * tick_sin, sin * tick_cos + cos * tick_sin
        clock[at.GAIT_COS], clock[at.GAIT_SIN] = cos, sin
        for link in range(body.links):
            own = at.state_link(body, link)
            state[own + at.REST] = _gait_rest(state, own, cos, sin)


@inline
def keep_rest_lengths(state: Rows, work: Rows, body: Body) -> None:
    """In place of `drive`: use the rest lengths of just before now."""
    for link in range(body.links):
        scratch, rest = at.work_link(body, link), state[at.state_link(body, link) + at.REST]
        work[scratch + at.USED] = rest
        if body.options & CABLED:
            work[scratch + at.JUMP] = filled(rest, 0.0)


@inline
def tick(state: Rows) -> Real:
    """Move the clock on by a step, and return how long that step's kick lasts."""
    half = 0.5 * state[at.DT]
    kick = state[at.LAG] + half
    state[at.LAG] = half
    precise(state)[at.TIME] += state[at.DT]
    return kick


@inline
def move(state: Rows, work: Rows, body: Body) -> None:
    dt, kick = state[at.DT], tick(state)
    for mass in range(body.masses):
        own = at.state_mass(mass)
        acceleration = load(work, at.work_mass(mass) + at.ACCELERATION)
        velocity = plus_times(load(state, own + at.VELOCITY), kick, acceleration)
        store(state, own + at.VELOCITY, velocity)
        store(state, own + at.POSITION, plus_times(load(state, own + at.POSITION), dt, velocity))


@inline
def advance(state: Rows, work: Rows, body: Body, mode: int, steps: int) -> None:
    rows = at.state_rows(body)
    for step in range(steps):
        for row in range(step * _ROWS_AHEAD, min((step + 1) * _ROWS_AHEAD, rows)):
            prefetch(state, rows + row)  # The next block arrives while this one computes.
        if mode == GAIT or step < 2:  # A held target is fully in use from its second step.
            drive(state, work, body, mode)
        accelerate(state, work, body)
        move(state, work, body)
        if bits_of(state) < 64:
            follow_with_origin(state, body)
