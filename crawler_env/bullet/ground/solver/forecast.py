"""What the robot would do in the coming step, and how it would respond to a push.

Gravity and the Coriolis and centrifugal forces are known. The other forces are estimated from how
far the speeds missed the last forecast. A load raises a link's effective mass, so it counts as
added inertia.
"""

import math

from crawler_env.bullet.ground.solver.algebra import (
    factorise,
    inner_product,
    put,
    solve_lower,
    solve_upper,
    vec3,
)
from crawler_env.bullet.ground.solver.joints import STEADY, follow_joint, motor_and_stop
from crawler_env.bullet.ground.solver.tables import Rig, RigRow
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline

_ALLOWANCE = 1.5  # The margin on the error that may count as a lasting force in the next step
_FORGETTING = 0.98  # The weight that the fit of a damping gain gives a step, against the next one
_BASE_DOFS = 6


@inline
def _forget(rig: Rig) -> None:
    """Clear all that was learnt from past steps."""
    rig.settings[0].forecast_error = 0.0
    rig.settings[0].loaded = False
    for dof in rig.dofs:
        dof.change = 0.0
        dof.unexplained = 0.0
        dof.stop = 0.0
        dof.motor = 0.0
        dof.last_motor = 0.0
        dof.strongest = 0.0
        dof.rejected_error = 0.0
        dof.speed_step = 0.0
        dof.reaction = 0.0
        dof.sum_of_products = 0.0
        dof.sum_of_squares = 0.0
        dof.peak_reaction = 0.0
        dof.strength = math.inf


@inline
def _learn_reaction(dof: RigRow, miss: float, share: float, dt: float) -> None:
    """Fit the gain of a torque that the user computes from the joint's speed, as in PD control.

    It opposes a slip, as friction does. If it were not forecast, the two together would chatter.
    """
    changed = miss + dof.reaction - dof.rejected_error
    dof.sum_of_products = _FORGETTING * dof.sum_of_products + changed * dof.speed_step
    dof.sum_of_squares = _FORGETTING * dof.sum_of_squares + dof.speed_step**2
    gain = -dof.sum_of_products / (dof.sum_of_squares + STEADY**2)
    dof.speed_step = dof.speed - dof.last_speed
    dof.rejected_error = (1.0 - share) * miss
    dof.peak_reaction = max(_FORGETTING * dof.peak_reaction, abs(changed))
    reaction = -min(max(gain, 0.0), 2.0 * dof.inertia / dt) * dof.speed_step
    dof.reaction = min(max(reaction, -2.0 * dof.peak_reaction), 2.0 * dof.peak_reaction)
    dof.unexplained += dof.reaction


@inline
def _learn(rig: Rig, filled: Ints) -> None:
    """Update the unexplained forces from the error of the last forecast.

    An error counts as a lasting force only if the step before had one too, or if the ground's own
    push can explain it. An impact, or a velocity that the user set, does not repeat.
    """
    setting = rig.settings[0]
    dofs = rig.dofs
    miss = rig.scratch[0, : len(dofs)]  # The error as a force
    excess = rig.scratch[1, : len(dofs)]  # The error as an acceleration
    for row, dof in enumerate(dofs):
        excess[row] = (dof.speed - dof.expected_speed) / setting.dt
    for row, dof in enumerate(dofs):
        miss[row] = inner_product(excess, rig.inertia[row]) - dof.motor + dof.expected_motor
        for column in range(row + 1):
            rig.factor[row, column] = rig.inertia[row, column]
    factorise(rig.factor, rig.inertia, filled[: len(dofs)])
    for row in range(len(dofs)):
        excess[row] = miss[row]
    solve_upper(rig.factor, excess)
    error = inner_product(excess, excess) ** 0.5
    setting.forecast_error = error
    solve_lower(rig.factor, excess)
    share = setting.allowance / error if error > setting.allowance else 1.0
    for row, dof in enumerate(dofs):
        if dof.stop:  # A limit's force is not reported, so it takes the blame first.
            stop = dof.stopped * max(dof.stopped * (dof.stop + miss[row]), 0.0)
            miss[row] = miss[row] - (stop - dof.stop)
            dof.stop = stop
        dof.unexplained += share * miss[row]
        if row >= _BASE_DOFS:
            _learn_reaction(dof, miss[row], share, setting.dt)
        dof.change = dof.speed - dof.last_speed - (1.0 - share) * setting.dt * excess[row]


@inline
def begin_forecast(rig: Rig, mass: Floats, impulse: Floats, filled: Ints) -> None:
    """Fill in the body's rows of a problem, with all impulses but those of contacts and joints."""
    setting = rig.settings[0]
    first = rig.settings[0].first_row
    if setting.fresh:
        _forget(rig)
    else:
        _learn(rig, filled)
    for row, dof in enumerate(rig.dofs):
        follow_joint(setting, dof)
        impulse[first + row] = setting.dt * (dof.passive + dof.pending + dof.unexplained)
        for column in range(first):
            mass[first + row, column] = 0.0
            mass[column, first + row] = 0.0
        for column, other in enumerate(rig.dofs):
            mass[first + row, first + column] = rig.inertia[row, column]
            if setting.loaded:
                load_inertia = rig.carried[row, column] + rig.held[row, column]
                mass[first + row, first + column] += load_inertia
                impulse[first + row] += rig.carried[row, column] * other.change


@inline
def remember_forecast(rig: Rig, change: Floats) -> None:
    """Keep what the solved step predicts, so that the next one can measure its error."""
    setting = rig.settings[0]
    dofs = rig.dofs
    square = 0.0
    setting.held_speed = 0.0
    setting.top_speed = 0.0
    added = rig.scratch[0, : len(dofs)]
    for row, dof in enumerate(dofs):
        added[row] = (change[row] - dof.change) / setting.dt
    for row, dof in enumerate(dofs):
        square += added[row] * inner_product(added, rig.inertia[row])
        if setting.loaded:
            dof.unexplained -= inner_product(added, rig.carried[row])
        if setting.loaded and setting.is_floor:  # A robot's contacts with itself do not last.
            dof.unexplained -= inner_product(change[: len(dofs)], rig.held[row]) / setting.dt
        dof.expected_motor, dof.stop = motor_and_stop(dof, change[row], setting.dt)
        held = abs(dof.expected_motor + dof.stop) * setting.dt * dof.mobility
        setting.held_speed = max(setting.held_speed, held)
        if not setting.fresh:
            lasting_speed = min(abs(dof.speed), abs(dof.last_speed))
            setting.top_speed = max(setting.top_speed, lasting_speed)
        dof.last_motor = dof.motor
        dof.last_speed = dof.speed
        dof.expected_speed = dof.speed + change[row]
    setting.allowance = _ALLOWANCE * (setting.forecast_error + max(square, 0.0) ** 0.5)
    for link in rig.links:
        put(link.last_position, vec3(link.position))
    setting.fresh = False
