"""What the robot would do in the coming step, and how it would respond to a push.

Gravity and the Coriolis and centrifugal forces are known. The other forces are estimated from how
far the speeds missed the last forecast. Motors, joint limits and loads raise a foot's effective
mass, so they count as added inertia, until they saturate.
"""

import math

from crawler_env.bullet.ground.solver.algebra import (
    divide,
    divide_again,
    factorise,
    inner_product,
    three,
)
from crawler_env.bullet.ground.solver.linkage import from_base, jacobian_at
from crawler_env.bullet.ground.solver.tables import NONE, Rig, RigRow
from crawler_env.bullet.ground.solver.touch import law_in
from crawler_env.bullet.ground.solver.vectors import dot, minus, times
from crawler_env.compiled.compiler import inline, routine

# PyBullet has no getter for a motor's force limit. We assume this many times its largest force.
_MOTOR_MARGIN = 1.3
# A held joint counts as this many times the robot's mass. More would be too stiff, since a
# motor still moves a little where Bullet's solver has not converged.
_HELD_MASSES = 2.0
# Bullet clips each speed at 100 before it holds the joints, and the clipped momentum is lost. So a
# joint may bear no force that would speed it up by more than this in a step, if it were free.
_SAFE_SPEED = 70.0
_ALLOWANCE, _FORGETTING = 1.5, 0.98
_BASE_DOFS = 6
_STEADY = 1e-7  # A change of speed that is only rounding


@inline
def has_teleported(rig: Rig) -> bool:
    """Whether a link is far from where its velocity would have taken it."""
    setting = rig.settings[0]
    for link in rig.links:
        stride = times(setting.dt, three(link.velocity))
        miss = minus(minus(three(link.position), three(link.last_position)), stride)
        if dot(miss, miss) > dot(stride, stride) + setting.least_teleport**2:
            return True
    return False


@inline
def _forget(rig: Rig) -> None:
    rig.settings[0].forecast_error, rig.settings[0].loaded = 0.0, False
    for dof in rig.dofs:
        dof.change = dof.trend = dof.unexplained = dof.stop = 0.0
        dof.motor = dof.last_motor = dof.strongest = 0.0
        dof.rejected_error = dof.speed_step = dof.reaction = 0.0
        dof.sum_of_products = dof.sum_of_squares = dof.peak_reaction = 0.0
        dof.strength = math.inf


@inline
def _learn_reaction(dof: RigRow, miss: float, share: float, dt: float) -> None:
    """Fit the gain of a torque that the user computes from the joint's speed, as in PD control.

    It opposes a slip, as friction does. If it were not forecast, the two together would chatter.
    """
    changed = miss + dof.reaction - dof.rejected_error
    dof.sum_of_products = _FORGETTING * dof.sum_of_products + changed * dof.speed_step
    dof.sum_of_squares = _FORGETTING * dof.sum_of_squares + dof.speed_step**2
    gain = -dof.sum_of_products / (dof.sum_of_squares + _STEADY**2)
    dof.speed_step, dof.rejected_error = dof.speed - dof.last_speed, (1.0 - share) * miss
    dof.peak_reaction = max(_FORGETTING * dof.peak_reaction, abs(changed))
    reaction = -min(max(gain, 0.0), 2.0 * dof.inertia / dt) * dof.speed_step
    dof.reaction = min(max(reaction, -2.0 * dof.peak_reaction), 2.0 * dof.peak_reaction)
    dof.unexplained += dof.reaction


@inline
def _learn(rig: Rig) -> None:
    """Update the unexplained forces from the error of the last forecast.

    An error counts as a lasting force only if the step before had one too, or if the ground's own
    push can explain it. An impact, or a velocity that the user set, does not repeat.
    """
    setting, dofs, miss, excess = rig.settings[0], rig.dofs, rig.impulse, rig.change
    for row, dof in enumerate(dofs):
        excess[row] = (dof.speed - dof.expected_speed) / setting.dt
    for row, dof in enumerate(dofs):
        miss[row] = inner_product(rig.inertia[row], excess) - dof.motor + dof.expected_motor
        for column in range(row + 1):
            rig.factor[row, column] = rig.inertia[row, column]
    factorise(rig.factor, rig.dofs)
    for row in range(len(dofs)):
        excess[row] = miss[row]
    divide(rig.factor, excess)
    setting.forecast_error = error = inner_product(excess, excess) ** 0.5
    divide_again(rig.factor, excess)
    share = setting.allowance / error if error > setting.allowance else 1.0
    for row, dof in enumerate(dofs):
        dof.unexplained += share * miss[row]
        if row >= _BASE_DOFS:
            _learn_reaction(dof, miss[row], share, setting.dt)
        change = dof.speed - dof.last_speed - (1.0 - share) * setting.dt * excess[row]
        dof.trend = min(max(change, min(dof.change, 0.0)), max(dof.change, 0.0))
        dof.change = change


@inline
def _estimate_motor_limit(dof: RigRow) -> None:
    """A motor is saturated if its force stays exactly the same while its joint changes speed."""
    effort = abs(dof.motor)
    dof.strongest = max(dof.strongest, effort)
    if effort > dof.strength:
        dof.strength = math.inf
    accelerating = abs(dof.speed - dof.last_speed) > _STEADY
    if effort and effort == abs(dof.last_motor) and accelerating:
        dof.strength = effort
    dof.least = dof.most = dof.motor
    if 0.0 < effort < dof.strength:
        dof.most = min(dof.strength, _MOTOR_MARGIN * dof.strongest)
        dof.least = -dof.most
    dof.target = dof.speed + dof.trend


@inline
def _held_inertia(setting: RigRow, dof: RigRow) -> float:
    # The joint's remaining mobility must also be small against the ground's stiffness.
    mass = max(setting.mass, 4.0 * law_in(setting).stiffness * setting.dt**2)
    return float(_HELD_MASSES * mass * dof.lever**2)


@inline
def _choose_hold(setting: RigRow, dof: RigRow) -> None:
    _estimate_motor_limit(dof)
    saturated = dof.least == dof.most
    dof.stopped = (dof.position <= dof.lower) - (dof.position >= dof.upper)
    dof.stop *= abs(dof.stopped)
    if dof.stopped * dof.unexplained > 0.0:  # That is the limit's force.
        dof.stop, dof.unexplained = dof.stop + dof.unexplained, 0.0
    if dof.stopped > 0:
        dof.most, dof.target = math.inf, 0.0 if saturated else max(dof.target, 0.0)
    elif dof.stopped < 0:
        dof.least, dof.target = -math.inf, 0.0 if saturated else min(dof.target, 0.0)
    dof.hold = dof.motor + dof.stop
    bearable = max(_SAFE_SPEED / (setting.dt * dof.mobility), abs(dof.motor))
    dof.least, dof.most = max(dof.least, -bearable), min(dof.most, bearable)
    dof.armature = _held_inertia(setting, dof) if dof.least < dof.most else 0.0


@routine
def _gather_loads(rig: Rig) -> None:
    rig.carried[:] = 0.0
    for link in rig.links:
        centre = from_base(rig, three(link.position))
        row = link.last_dof if link.carried.any() else NONE
        while row != NONE:
            left = jacobian_at(rig.dofs[row], centre) + three(rig.dofs[row].spin)
            column = link.last_dof
            while column != NONE:
                dof = rig.dofs[column]
                right = jacobian_at(dof, centre) + three(dof.spin)
                for a in range(6):
                    for b in range(6):
                        rig.carried[row, column] += left[a] * link.carried[a, b] * right[b]
                column = dof.inner
            row = rig.dofs[row].inner


@routine
def begin_forecast(rig: Rig) -> None:
    setting = rig.settings[0]
    if setting.fresh:
        _forget(rig)
    else:
        _learn(rig)
    for dof in rig.dofs:
        _choose_hold(setting, dof)
    if setting.loaded:
        _gather_loads(rig)


@routine
def forecast_without_ground(rig: Rig) -> None:
    """Factor the mass matrix with its added inertias, and sum the impulses but the ground's."""
    setting = rig.settings[0]
    for row, dof in enumerate(rig.dofs):
        force = dof.passive + dof.pending + dof.unexplained + dof.hold
        rig.impulse[row] = setting.dt * force + dof.armature * (dof.target - dof.speed)
        for column in range(row + 1):
            rig.factor[row, column] = rig.inertia[row, column]
        rig.factor[row, row] += dof.armature
        for column in range(len(rig.dofs) if setting.loaded else 0):
            rig.impulse[row] += rig.carried[row, column] * rig.dofs[column].change
            rig.factor[row, column] += rig.carried[row, column]
    factorise(rig.factor, rig.dofs)
    divide(rig.factor, rig.impulse)


@inline
def _hold_needed(rig: Rig, row: int) -> float:
    dof = rig.dofs[row]
    lag = dof.target - dof.speed - rig.change[row]
    return float(dof.hold + dof.armature * lag / rig.settings[0].dt)


@routine
def saturate_joints(rig: Rig) -> bool:
    """Release each joint that would need more force than it has. Returns whether there is one."""
    changed = False
    for row, dof in enumerate(rig.dofs):
        needed = _hold_needed(rig, row)
        if dof.armature and not dof.least <= needed <= dof.most:
            dof.hold = min(max(needed, dof.least), dof.most)
            dof.armature, changed = 0.0, True
    return changed


@routine
def remember_forecast(rig: Rig) -> None:
    setting, dofs, added = rig.settings[0], rig.dofs, rig.impulse
    for row, dof in enumerate(dofs):
        added[row] = (rig.change[row] - dof.change) / setting.dt
    square = 0.0
    for row, dof in enumerate(dofs):
        square += added[row] * inner_product(rig.inertia[row], added)
        if setting.loaded:
            dof.unexplained -= inner_product(rig.carried[row], added)
        hold = _hold_needed(rig, row)
        dof.stop = dof.stopped * max(dof.stopped * (hold - dof.motor), 0.0)
        dof.expected_motor, dof.last_motor = hold - dof.stop, dof.motor
        dof.last_speed, dof.expected_speed = dof.speed, dof.speed + rig.change[row]
    setting.allowance = _ALLOWANCE * (setting.forecast_error + max(square, 0.0) ** 0.5)
    for link in rig.links:
        for axis in range(3):
            link.last_position[axis] = link.position[axis]
    setting.fresh = False
