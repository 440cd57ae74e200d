"""The time step: a leapfrog whose damping acts on the whole-step velocity.

The stored velocity `u` trails the position by half a step, as it does in Bullet. With `f` the force
at (x, u), `G` the ground's damping and `C` the links' damping:

    D = M + dt/2 G      R = dt C / D      a = (1 - R/2 + R²/6) f / D      u += dt a      x += dt u

The series begins that of (1 - exp(-R)) / R, which gives a damper's exact decay. Each of its terms
is one sweep over the links. The step is second order, and the ground's damping sets no limit on dt.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import (
    Real,
    Rows,
    filled,
    get_lane,
    prefetch,
    set_lane,
    sqrt,
    width_of,
)
from crawler_env.compiled.vectors import Vector, dot, load, minus, plus, plus_times, store, times
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.laws import COULOMB, NOISY, PLANAR, PUSHED, QUADRATIC, UNEVEN, Law
from crawler_env.physics.layout import Body
from crawler_env.physics.noise import random_signal
from crawler_env.physics.terrain import surface

# What sets the rest lengths in a step. SAMPLED targets are values of a smooth signal.
HELD, SAMPLED, GAIT = range(3)
_ROWS_AHEAD = 16


class Contact(NamedTuple):
    sunk: Real
    depth: Real
    normal: Vector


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
def contact_of(state: Rows, work: Rows, law: Law, mass: int) -> Contact:
    """How a mass meets the ground, once `survey` has run.

    On uneven ground the potential depends on the vertical gap, scaled by the mean slope's cosine.
    Its force is then conservative, lies along the local normal, and is exact on a plane.
    """
    height = state[at.state_mass(mass) + at.POSITION + 2]
    if not law.options & UNEVEN:
        zero = filled(height, 0.0)
        return Contact(-height, laws.depth_of(law, -height), (zero, zero, zero + 1.0))
    slope_x, slope_y = state[at.SLOPE_X], state[at.SLOPE_Y]
    cosine = 1.0 / sqrt(1.0 + slope_x * slope_x + slope_y * slope_y)
    upward = load(work, at.work_mass(mass) + at.NORMAL)
    steepness = sqrt(dot(upward, upward))
    sunk = (work[at.work_mass(mass) + at.HEIGHT] - height) * cosine
    depth = laws.depth_of(law, sunk) * cosine * steepness
    return Contact(sunk, depth, times(1.0 / steepness, upward))


@inline
def scaled_apart(along: Real, across: Real, vector: Vector, normal: Vector, options: int) -> Vector:
    """`vector`, with its part along the ground and its part across it scaled separately."""
    if not options & UNEVEN:
        return along * vector[0], along * vector[1], across * vector[2]
    return plus(times(along, vector), times((across - along) * dot(normal, vector), normal))


@inline
def tangential_speed(vector: Vector, normal: Vector) -> Real:
    along = minus(vector, times(dot(vector, normal), normal))
    return sqrt(dot(along, along))


@routine
def survey(state: Rows, work: Rows, body: Body) -> None:
    """Find the terrain under each mass and the outside force on it, lane by lane."""
    spatial = not body.options & PLANAR
    for mass in range(body.masses):
        own, scratch = at.state_mass(mass), at.work_mass(mass)
        store(work, scratch + at.OUTSIDE, load(state, own + at.PUSH))
        for lane in range(width_of(state) if body.options & UNEVEN else 0):
            shape = (
                get_lane(state, at.SLOPE_X, lane),
                get_lane(state, at.SLOPE_Y, lane),
                get_lane(state, at.BUMP_HEIGHT, lane),
                get_lane(state, at.BUMP_WAVELENGTH, lane),
                get_lane(state, at.MAP_SPACING, lane),
            )
            x, y = get_lane(state, own, lane), get_lane(state, own + 1, lane)
            height, rise_x, rise_y = surface(shape, body.relief, x, y)
            set_lane(work, scratch + at.HEIGHT, lane, height)
            set_lane(work, scratch + at.NORMAL, lane, -rise_x)
            set_lane(work, scratch + at.NORMAL + 1, lane, -rise_y if spatial else 0.0)
            set_lane(work, scratch + at.NORMAL + 2, lane, 1.0)
        for lane in range(width_of(state) if body.options & NOISY else 0):
            seed = get_lane(state, at.NOISE_SEED, lane)
            stream = get_lane(state, at.NOISE_STREAM, lane)
            intervals = get_lane(state, at.TIME, lane) / get_lane(state, at.NOISE_INTERVAL, lane)
            for axis in range(0, 3, 1 if spatial else 2):
                signal = random_signal(seed, stream, 3.0 * mass + axis, intervals)
                row = scratch + at.OUTSIDE + axis
                force = get_lane(state, at.NOISE_STRENGTH, lane) * signal
                set_lane(work, row, lane, get_lane(work, row, lane) + force)


@inline
def _pull(work: Rows, first: int, second: int, tension: Real, direction: Vector) -> None:
    one, other = at.work_mass(first) + at.FORCE, at.work_mass(second) + at.FORCE
    store(work, one, plus_times(load(work, one), tension, direction))
    store(work, other, plus_times(load(work, other), -tension, direction))


@inline
def _add_link_forces(state: Rows, work: Rows, body: Body) -> None:
    for link in range(body.links):
        first, second = at.ends_of(body, link)
        one, other = at.state_mass(first), at.state_mass(second)
        own, scratch = at.state_link(body, link), at.work_link(body, link)
        span = minus(load(state, other + at.POSITION), load(state, one + at.POSITION))
        length = sqrt(dot(span, span))
        direction = times(1.0 / length, span)
        parting = minus(load(state, other + at.VELOCITY), load(state, one + at.VELOCITY))
        tension = laws.tension(
            state[own + at.STIFFNESS],
            state[own + at.DAMPING],
            length - work[scratch + at.USED],
            dot(direction, parting),
        )
        store(work, scratch + at.DIRECTION, direction)
        _pull(work, first, second, tension, direction)


@inline
def _add_ground_and_divide(state: Rows, work: Rows, body: Body, options: int) -> None:
    """a = f / D. Leaves the force rows at zero for the next sum."""
    law, half = law_in(state, options), 0.5 * state[at.DT]
    zero = filled(half, 0.0)
    for index in range(body.masses):
        own, scratch = at.state_mass(index), at.work_mass(index)
        mass, velocity = state[own + at.MASS], load(state, own + at.VELOCITY)
        _, depth, normal = contact_of(state, work, law, index)
        force = load(work, scratch + at.FORCE)
        force = (force[0], force[1], force[2] - mass * state[at.GRAVITY])
        if options & (PUSHED | NOISY):
            force = plus(force, load(work, scratch + at.OUTSIDE))
        if options & UNEVEN:
            force = plus(force, times(law.stiffness * depth, normal))
        else:
            force = (force[0], force[1], force[2] + law.stiffness * depth)
        speed = zero
        if options & COULOMB:
            free_speed = tangential_speed(plus(velocity, times(half / mass, force)), normal)
            speed = laws.coulomb_slip_speed(law, depth, free_speed, half / mass)
        slip, bounce = laws.slip_coefficient(law, depth, speed), laws.bounce_coefficient(law, depth)
        force = minus(force, scaled_apart(slip, bounce, velocity, normal, options))
        slip_mass, bounce_mass = mass + half * slip, mass + half * bounce
        inverse = 1.0 / (slip_mass * bounce_mass)  # One division serves both.
        slip_yield, bounce_yield = inverse * bounce_mass, inverse * slip_mass
        work[scratch + at.SLIP_YIELD], work[scratch + at.BOUNCE_YIELD] = slip_yield, bounce_yield
        acceleration = scaled_apart(slip_yield, bounce_yield, force, normal, options)
        store(work, scratch + at.ACCELERATION, acceleration)
        store(work, scratch + at.FORCE, (zero, zero, zero))


@inline
def _sweep(
    state: Rows, work: Rows, body: Body, options: int, share: float, inner: int, outer: int
) -> None:
    """outer = f / D - share · R inner. Leaves the force rows at zero for the next sum."""
    for link in range(body.links):
        first, second = at.ends_of(body, link)
        direction = load(work, at.work_link(body, link) + at.DIRECTION)
        parting = minus(
            load(work, at.work_mass(second) + inner), load(work, at.work_mass(first) + inner)
        )
        drag = state[at.state_link(body, link) + at.DAMPING] * dot(direction, parting)
        _pull(work, first, second, drag, direction)
    law, span = law_in(state, options), share * state[at.DT]
    zero = filled(span, 0.0)
    for mass in range(body.masses):
        scratch = at.work_mass(mass)
        change = scaled_apart(
            span * work[scratch + at.SLIP_YIELD],
            span * work[scratch + at.BOUNCE_YIELD],
            load(work, scratch + at.FORCE),
            contact_of(state, work, law, mass).normal,
            options,
        )
        store(work, scratch + outer, plus(load(work, scratch + at.ACCELERATION), change))
        store(work, scratch + at.FORCE, (zero, zero, zero))


@inline
def _solve(state: Rows, work: Rows, body: Body, options: int) -> None:
    """Horner's rule. Without the R² term, the small parts of a shift have thrice the error."""
    _add_ground_and_divide(state, work, body, options)
    _sweep(state, work, body, options, 1 / 3, at.ACCELERATION, at.INNER)
    _sweep(state, work, body, options, 1 / 2, at.INNER, at.ACCELERATION)


@routine
def accelerate(state: Rows, work: Rows, body: Body) -> None:
    """Fill the work block's accelerations, from the state and the rest lengths in use."""
    _add_link_forces(state, work, body)
    if body.options & ~(QUADRATIC | PLANAR):
        survey(state, work, body)
        _solve(state, work, body, body.options)
    else:  # The same code again, which the compiler strips of all that flat ground does not need.
        _solve(state, work, body, body.options & QUADRATIC)


@inline
def set_targets(work: Rows, body: Body, targets: Floats, block: int) -> None:
    """Fill a block's lanes from `targets`, which is (crawlers or 1, links)."""
    for lane in range(width_of(work)):
        crawler = np.uintp(min(block * width_of(work) + lane, len(targets) - 1))
        for link in range(body.links):
            set_lane(work, at.work_link(body, link) + at.TARGET, lane, targets[crawler, link])


@inline
def _gait_rest(state: Rows, link_row: int) -> Real:
    swing = state[link_row + at.COS_PART] * state[at.GAIT_COS]
    swing += state[link_row + at.SIN_PART] * state[at.GAIT_SIN]
    return state[link_row + at.NOMINAL] + swing


@routine
def drive(state: Rows, work: Rows, body: Body, mode: int) -> None:
    """Choose this step's rest lengths, and store those at its end.

    A kick spans the half steps before and after now, so a jump in a rest length enters as the mean
    of its two sides. Taking either side alone would make the step first order.
    """
    lag = state[at.LAG]
    old_share = lag / (lag + 0.5 * state[at.DT])
    if mode == SAMPLED:
        old_share = filled(lag, 0.0)
    for link in range(body.links):
        own, scratch = at.state_link(body, link), at.work_link(body, link)
        new = _gait_rest(state, own) if mode == GAIT else work[scratch + at.TARGET]
        work[scratch + at.USED] = new + old_share * (state[own + at.REST] - new)
        state[own + at.REST] = new
    if mode == GAIT:
        # Turning a unit vector avoids a cosine for each lane, and keeps the phase continuous
        # when the period changes. Rounding moves its length by about 1e-16 a step.
        cos, sin = state[at.GAIT_COS], state[at.GAIT_SIN]
        state[at.GAIT_COS] = cos * state[at.TICK_COS] - sin * state[at.TICK_SIN]
        state[at.GAIT_SIN] = sin * state[at.TICK_COS] + cos * state[at.TICK_SIN]
        for link in range(body.links):
            own = at.state_link(body, link)
            state[own + at.REST] = _gait_rest(state, own)


@inline
def tick(state: Rows) -> Real:
    """Move the clock on by a step, and return how long that step's kick lasts."""
    half = 0.5 * state[at.DT]
    kick = state[at.LAG] + half
    state[at.LAG] = half
    state[at.TIME] += state[at.DT]
    return kick


@inline
def advance(state: Rows, work: Rows, body: Body, mode: int, steps: int) -> None:
    dt, rows = state[at.DT], at.state_link(body, body.links)
    for step in range(steps):
        for row in range(step * _ROWS_AHEAD, min((step + 1) * _ROWS_AHEAD, rows)):
            prefetch(state, rows + row)  # The next block arrives while this one computes.
        if mode == GAIT or step < 2:  # A held target is fully in use from its second step.
            drive(state, work, body, mode)
        accelerate(state, work, body)
        kick = tick(state)
        for mass in range(body.masses):
            own = at.state_mass(mass)
            acceleration = load(work, at.work_mass(mass) + at.ACCELERATION)
            velocity = plus_times(load(state, own + at.VELOCITY), kick, acceleration)
            store(state, own + at.VELOCITY, velocity)
            store(
                state, own + at.POSITION, plus_times(load(state, own + at.POSITION), dt, velocity)
            )
