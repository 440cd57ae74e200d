"""The ground's law over one step, as a function of the velocity that a contact will have.

Bullet's step is v' = v + dt F / m and x' = x + dt v'. The law acts on the mean depth along the path
from the last position to the next, and on the velocity u = v + θ (v' - v):

    F = law(∫ depth dx / (x' - x_last), u)

The spring's work is then exactly what its potential loses, however stiff it is, and damping only
removes energy. θ is 1/2, which is second order, unless damping would then reverse a motion. The
path then starts later too, which removes a little more.
"""

import math

from crawler_env.bullet.ground.solver.scene import law_in
from crawler_env.bullet.ground.solver.tables import RigRow
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.compiled.tracing import Real
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.ground import Law

_AXES = (0, 1), (3, 4), (5, 5)  # Of sliding, rolling and spinning friction
_RETREAT = 0.8  # A bound that may no longer rise falls this far below its mark, and so soon stays.


@kernel
def implicitness(damping: float, mobility: float) -> float:
    """Return θ, for a damping coefficient and the change of velocity that a unit force makes."""
    return 1.0 - 1.0 / max(damping * mobility, 2.0)


@inline
def mean_depth(law: Law, start: float, end: float) -> float:
    """Return the mean depth along a straight path whose ends are this far below the surface."""
    if abs(end - start) <= 1e-4 * (abs(start) + law.smoothing):  # The quotient would lose digits.
        return float(laws.depth_of(law, 0.5 * (start + end)))
    unit = Law(1.0, 0.0, 0.0, 0.0, 0.0, law.smoothing, law.options)
    stored = laws.ground_potential(unit, end) - laws.ground_potential(unit, start)
    return float(stored / (end - start))


@inline
def path_start(sunk_before: Real, sunk: Real, share: Real) -> Real:
    """Return the depth at which the path starts.

    The start moves later with θ, so that the depth and the velocity belong to the same instant.
    """
    return sunk_before + (2.0 * share - 1.0) * (sunk - sunk_before)


@inline
def choose_shares(contact: RigRow, setting: RigRow, slip: float, normal: float) -> None:
    """Set a contact's θ for slip and for bounce, from these mobilities."""
    law = law_in(setting, contact.weight)
    depth = contact.deepest
    drag = law.slip_damping * depth
    if law.options.coulomb:
        drag = contact.friction * laws.penalty(law, depth) / law.slip_speed
    if depth:
        contact.slip_share = implicitness(drag, slip)
        contact.bounce_share = implicitness(laws.bounce_coefficient(law, depth), normal)
    else:
        contact.slip_share = 1.0
        contact.bounce_share = 1.0


@inline
def _depth_and_load(law: Law, contact: RigRow, dt: float, gain: float) -> tuple[float, float]:
    """Return the mean depth and the normal force, if the step adds `gain` to the rising speed."""
    gain += contact.drift_gain
    ahead = contact.sunk_ahead - dt * (contact.velocity[2] + gain)
    start = path_start(contact.sunk_before, contact.sunk, contact.bounce_share)
    if max(start, ahead) <= -law.smoothing:
        return 0.0, 0.0
    depth = mean_depth(law, start, ahead)
    rising_speed = contact.velocity[2] + contact.bounce_share * gain
    return depth, float(laws.normal_force(law, depth, rising_speed))


@inline
def _updated_bound(bound: float, new: float, growth: float) -> float:
    if new >= bound:
        return bound + growth * (new - bound)
    return new if growth else _RETREAT * new


@inline
def follow_load(contact: RigRow, setting: RigRow, growth: float) -> None:
    """Let the bounds on friction follow the normal force: down at once, and up by this share."""
    law = law_in(setting, contact.weight)
    depth, load = _depth_and_load(law, contact, setting.dt, contact.gain[2])
    if law.options.pulls:
        load = laws.penalty(law, depth)
    contact.load = _updated_bound(contact.load, load, growth)
    contact.depth = _updated_bound(contact.depth, depth, growth)


@inline
def _friction_kinds(contact: RigRow) -> int:
    """Count the entries of _AXES that act on a contact."""
    return 1 if contact.axis_count == 3 else 3


@inline
def _friction(contact: RigRow, law: Law, axes: tuple[int, int]) -> tuple[float, float]:
    """Return the strength of friction on these axes, and its creep speed, which is 0 unless dry."""
    if axes[0]:
        length = contact.rolling if axes[0] == 3 else contact.spinning
        return length * contact.load, law.slip_speed / contact.lever
    if law.options.coulomb:
        return contact.friction * contact.load, law.slip_speed
    return law.slip_damping * contact.depth, 0.0


@inline
def _slip(contact: RigRow, axes: tuple[int, int], along: float) -> tuple[float, float]:
    """Return the slip velocity on these axes, at a share of the way `along` Newton's step."""
    first, last = axes
    gain = contact.gain
    rate = contact.gain_rate
    x = contact.velocity[first] + contact.slip_share * (gain[first] + along * rate[first])
    if last == first:
        return x, 0.0
    y = contact.velocity[last] + contact.slip_share * (gain[last] + along * rate[last])
    return x, y


@routine
def set_force(contact: RigRow, setting: RigRow, along: float) -> None:
    """Set a contact's force, at a share of the way `along` Newton's step."""
    law = law_in(setting, contact.weight)
    gain = contact.gain[2] + along * contact.gain_rate[2]
    contact.force[2] = _depth_and_load(law, contact, setting.dt, gain)[1]
    for kind in range(_friction_kinds(contact)):
        first, last = _AXES[kind]
        drag, creep = _friction(contact, law, _AXES[kind])
        x, y = _slip(contact, _AXES[kind], along)
        if creep and drag:
            drag /= math.sqrt(x * x + y * y + creep * creep)
        contact.force[last] = -drag * y
        contact.force[first] = -drag * x


@routine
def set_slopes(contact: RigRow, setting: RigRow) -> None:
    """How fast the forces fall with their gains. Call `set_force` first.

    Dry friction is flat in a slide, so its true slope would send Newton's method far past the
    narrow range of sticking. With the `grip` in place of the slip's direction, it gets there step
    by step. This is the primal-dual method of Chan, Golub and Mulet.
    """
    law = law_in(setting, contact.weight)
    dt = setting.dt
    contact.slope[2] = 0.0
    if contact.force[2]:
        depth_scale = abs(contact.sunk_ahead) + abs(contact.sunk_before) + law.smoothing
        probe = 1e-7 * depth_scale / dt + 1e-13  # The step of a finite difference, as a speed
        harder = _depth_and_load(law, contact, dt, contact.gain[2] - probe)[1]
        contact.slope[2] = max((harder - contact.force[2]) / probe, 0.0)
    for kind in range(_friction_kinds(contact)):
        first, last = _AXES[kind]
        drag, creep = _friction(contact, law, _AXES[kind])
        x, y = _slip(contact, _AXES[kind], 0.0)
        inverse = 1.0 / math.sqrt(x * x + y * y + creep * creep) if creep else 0.0
        drag *= contact.slip_share * (inverse if creep else 1.0)
        grip_x = inverse * contact.grip[first]
        grip_y = inverse * contact.grip[last]
        contact.slope[last] = drag * (1.0 - grip_y * y)
        contact.slope[first] = drag * (1.0 - grip_x * x)
        contact.cross_slope[first] = (
            -0.5 * drag * (grip_x * y + grip_y * x) if last != first else 0.0
        )


@routine
def follow_grip(contact: RigRow, setting: RigRow) -> None:
    """Move a contact's `grip` by the whole of Newton's step, and keep it in the unit disc."""
    law = law_in(setting, contact.weight)
    for kind in range(_friction_kinds(contact)):
        first, last = _AXES[kind]
        creep = _friction(contact, law, _AXES[kind])[1]
        x, y = _slip(contact, _AXES[kind], 0.0)
        new_x, new_y = _slip(contact, _AXES[kind], 1.0)
        if creep:
            inverse = 1.0 / math.sqrt(x * x + y * y + creep * creep)
            faster = inverse * (x * (new_x - x) + y * (new_y - y))
            grip_x = inverse * (new_x - faster * contact.grip[first])
            grip_y = inverse * (new_y - faster * contact.grip[last]) if last != first else 0.0
            size = max(math.sqrt(grip_x * grip_x + grip_y * grip_y), 1.0)
            contact.grip[last] = grip_y / size
            contact.grip[first] = grip_x / size
