"""What a joint's motor and its limits will do in the coming step.

Each tries to give the joint a speed, with a force that has a bound. PyBullet has no getter for a
motor's speed or bound, so both are inferred from the forces that it reports.
"""

import math

from crawler_env.bullet.ground.solver.tables import RigRow
from crawler_env.compiled.compiler import inline

# Until a motor has saturated, its bound counts as this times its largest force, or as its rating if
# that is less. A smaller margin lets a first landing sink deeper, and a larger one flings the leg.
_MOTOR_MARGIN = 2.0
# A held joint counts as this many times the robot's mass. More would be too stiff, since a
# motor still moves a little where Bullet's solver has not converged.
_HELD_MASSES = 3.0
_RETURN = 0.2  # Bullet takes a joint back by this share of its way past a limit,
_DEEPEST_RETURN = 0.04  # unless that way is longer than this.
STEADY = 1e-7  # A change of speed that is only rounding
_ROUNDING = 1e-12


@inline
def _follow_motor(setting: RigRow, dof: RigRow) -> None:
    """Infer a motor's bound and its target speed.

    A motor is at its bound if it shows a force again, exactly, while its joint changes speed.
    """
    effort = abs(dof.motor)
    if effort > (1.0 + _ROUNDING) * dof.strength:
        dof.strength = math.inf
    mismatch = min(abs(effort - abs(dof.last_motor)), abs(effort - dof.strongest))
    repeats = mismatch < _ROUNDING * effort
    if repeats and abs(dof.speed - dof.last_speed) > STEADY:
        dof.strength = effort
    dof.strongest = max(dof.strongest, effort)
    rated = dof.rating if dof.strongest <= (1.0 + _ROUNDING) * dof.rating else math.inf
    dof.most = min(dof.strength, rated, _MOTOR_MARGIN * dof.strongest) if effort > 0.0 else 0.0
    dof.target = dof.speed
    # A joint that has yielded does not show the speed that its motor wants. That lies beyond.
    if effort >= (1.0 - _ROUNDING) * dof.strength:
        dof.target += setting.dt * dof.mobility * dof.motor


@inline
def _follow_limit(setting: RigRow, dof: RigRow) -> None:
    """Find which limit a joint is at, and the speed at which Bullet will take it back."""
    dof.stopped = int(dof.position <= dof.lower) - int(dof.position >= dof.upper)
    if not dof.stopped:
        dof.stop = 0.0
    if dof.stopped * dof.unexplained > 0.0:  # That is the limit's force.
        dof.stop += dof.unexplained
        dof.unexplained = 0.0
    past = max(dof.lower - dof.position, dof.position - dof.upper, 0.0)
    dof.stop_target = dof.stopped * _RETURN * past / setting.dt if past < _DEEPEST_RETURN else 0.0


@inline
def follow_joint(setting: RigRow, dof: RigRow) -> None:
    _follow_motor(setting, dof)
    _follow_limit(setting, dof)
    dof.armature = _HELD_MASSES * setting.held_mass * dof.lever**2


@inline
def motor_and_stop(dof: RigRow, change: float, dt: float) -> tuple[float, float]:
    """Return the forces of a joint's motor and of its limit, for this change of its speed.

    Each starts from its force in the last step.
    """
    motor = dof.motor + dof.armature * (dof.target - dof.speed - change) / dt
    stop = dof.stopped * (dof.stop + dof.armature * (dof.stop_target - dof.speed - change) / dt)
    return min(max(motor, -dof.most), dof.most), dof.stopped * max(stop, 0.0)


@inline
def holding(dof: RigRow, change: float, dt: float) -> tuple[float, float]:
    """Return the force of motor and limit together, and the inertia that they add."""
    if not dof.most and not dof.stopped:
        return 0.0, 0.0
    motor, stop = motor_and_stop(dof, change, dt)
    holders = int(abs(motor) < dof.most) + int(stop != 0.0)
    return motor + stop, dof.armature * holders
