"""What the robot would do in the coming step, and how it would answer a push.

Gravity and the motion's own forces are known. The rest is learnt from the last step: by how much
did the speeds miss the forecast? Motors, joint limits and loads make a light foot feel heavy, so
they count as added inertia, as long as they can bear the force.
"""

import math

from crawler_env.bullet.ground.solver.algebra import (
    divide,
    divide_again,
    factorise,
    inner_product,
    three,
)
from crawler_env.bullet.ground.solver.linkage import from_base, velocity_given
from crawler_env.bullet.ground.solver.tables import NONE, Record, Rig
from crawler_env.bullet.ground.solver.touch import law_in
from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.vectors import dot, minus, times

# PyBullet does not tell a motor's strength. It is trusted with this much more than it has shown.
_TRUST = 1.3
# A held joint counts as this many times the robot's mass. More would leave no room for the give
# of a motor that Bullet's solver has not finished with.
_HELD_MASSES = 2.0
# Bullet clips each speed at 100 before it holds the joints, and the clipped momentum is lost. So a
# joint may bear no force that would give it more than this in a step, if it were loose.
_SAFE_SPEED = 70.0
_BELIEF, _FADING = 1.5, 0.98
_BASE_FREEDOMS = 6
_STEADY = 1e-7  # A change of speed that is only rounding


@inline
def has_leapt(rig: Rig) -> bool:
    """Whether a link is far from where its velocity would have taken it."""
    setting = rig.settings[0]
    for link in rig.links:
        stride = times(setting.dt, three(link.velocity))
        miss = minus(minus(three(link.position), three(link.last_position)), stride)
        if dot(miss, miss) > dot(stride, stride) + setting.leap**2:
            return True
    return False


@inline
def _forget(rig: Rig) -> None:
    rig.settings[0].surprise, rig.settings[0].loaded = 0.0, False
    for freedom in rig.freedoms:
        freedom.change = freedom.trend = freedom.unexplained = freedom.stop = 0.0
        freedom.motor = freedom.last_motor = freedom.strongest = 0.0
        freedom.lateness = freedom.stride = freedom.reaction = 0.0
        freedom.reactions = freedom.strides = freedom.liveliest = 0.0
        freedom.strength = math.inf


@inline
def _learn_reaction(freedom: Record, miss: float, share: float, dt: float) -> None:
    """A torque that the user computes from the joint's speed, as a PD controller does, stops a
    slip as well. Unforeseen, the two together would overshoot and chatter. So fit its gain."""
    changed = miss + freedom.reaction - freedom.lateness
    freedom.reactions = _FADING * freedom.reactions + changed * freedom.stride
    freedom.strides = _FADING * freedom.strides + freedom.stride**2
    gain = -freedom.reactions / (freedom.strides + _STEADY**2)
    freedom.stride, freedom.lateness = freedom.speed - freedom.last_speed, (1.0 - share) * miss
    freedom.liveliest = max(_FADING * freedom.liveliest, abs(changed))
    reaction = -min(max(gain, 0.0), 2.0 * freedom.inertia / dt) * freedom.stride
    freedom.reaction = min(max(reaction, -2.0 * freedom.liveliest), 2.0 * freedom.liveliest)
    freedom.unexplained += freedom.reaction


@inline
def _learn(rig: Rig) -> None:
    """Take a surprise for a lasting force only if the step before had one too, or if the ground's
    own push can explain it. A blow, or a velocity that the user set, does not come again."""
    setting, freedoms, miss, jolt = rig.settings[0], rig.freedoms, rig.impulse, rig.change
    for row, freedom in enumerate(freedoms):
        jolt[row] = (freedom.speed - freedom.expected_speed) / setting.dt
    for row, freedom in enumerate(freedoms):
        miss[row] = inner_product(rig.inertia[row], jolt) - freedom.motor + freedom.expected_motor
        for column in range(row + 1):
            rig.factor[row, column] = rig.inertia[row, column]
    factorise(rig.factor, rig.freedoms)
    for row in range(len(freedoms)):
        jolt[row] = miss[row]
    divide(rig.factor, jolt)
    setting.surprise = inner_product(jolt, jolt) ** 0.5
    divide_again(rig.factor, jolt)
    share = setting.allowance / setting.surprise if setting.surprise > setting.allowance else 1.0
    for row, freedom in enumerate(freedoms):
        freedom.unexplained += share * miss[row]
        if row >= _BASE_FREEDOMS:
            _learn_reaction(freedom, miss[row], share, setting.dt)
        change = freedom.speed - freedom.last_speed - (1.0 - share) * setting.dt * jolt[row]
        freedom.trend = min(max(change, min(freedom.change, 0.0)), max(freedom.change, 0.0))
        freedom.change = change


@inline
def _judge_motor(freedom: Record) -> None:
    """A motor that gives exactly the same force while its joint changes speed has no more."""
    effort = abs(freedom.motor)
    freedom.strongest = max(freedom.strongest, effort)
    if effort > freedom.strength:
        freedom.strength = math.inf
    gives_way = abs(freedom.speed - freedom.last_speed) > _STEADY
    if effort and effort == abs(freedom.last_motor) and gives_way:
        freedom.strength = effort
    freedom.least = freedom.most = freedom.motor
    if 0.0 < effort < freedom.strength:
        freedom.most = min(freedom.strength, _TRUST * freedom.strongest)
        freedom.least = -freedom.most
    freedom.target = freedom.speed + freedom.trend


@inline
def _held_inertia(setting: Record, freedom: Record) -> float:
    # What is left of the joint's give must also be small for the ground's spring.
    mass = max(setting.mass, 4.0 * law_in(setting).stiffness * setting.dt**2)
    return float(_HELD_MASSES * mass * freedom.lever**2)


@inline
def _choose_hold(setting: Record, freedom: Record) -> None:
    _judge_motor(freedom)
    yielding = freedom.least == freedom.most
    freedom.stopped = (freedom.position <= freedom.lower) - (freedom.position >= freedom.upper)
    freedom.stop *= abs(freedom.stopped)
    if freedom.stopped * freedom.unexplained > 0.0:  # That is the limit's force.
        freedom.stop, freedom.unexplained = freedom.stop + freedom.unexplained, 0.0
    if freedom.stopped > 0:
        freedom.most, freedom.target = math.inf, 0.0 if yielding else max(freedom.target, 0.0)
    elif freedom.stopped < 0:
        freedom.least, freedom.target = -math.inf, 0.0 if yielding else min(freedom.target, 0.0)
    freedom.hold = freedom.motor + freedom.stop
    bearable = max(_SAFE_SPEED / (setting.dt * freedom.lightness), abs(freedom.motor))
    freedom.least, freedom.most = max(freedom.least, -bearable), min(freedom.most, bearable)
    freedom.armature = _held_inertia(setting, freedom) if freedom.least < freedom.most else 0.0


@routine
def _gather_loads(rig: Rig) -> None:
    rig.carried[:] = 0.0
    for link in rig.links:
        centre = from_base(rig, three(link.position))
        row = link.last_freedom if link.carried.any() else NONE
        while row != NONE:
            left = velocity_given(rig.freedoms[row], centre) + three(rig.freedoms[row].spin)
            column = link.last_freedom
            while column != NONE:
                freedom = rig.freedoms[column]
                right = velocity_given(freedom, centre) + three(freedom.spin)
                for a in range(6):
                    for b in range(6):
                        rig.carried[row, column] += left[a] * link.carried[a, b] * right[b]
                column = freedom.inner
            row = rig.freedoms[row].inner


@routine
def begin_forecast(rig: Rig) -> None:
    setting = rig.settings[0]
    if setting.fresh:
        _forget(rig)
    else:
        _learn(rig)
    for freedom in rig.freedoms:
        _choose_hold(setting, freedom)
    if setting.loaded:
        _gather_loads(rig)


@routine
def forecast_without_ground(rig: Rig) -> None:
    """Factor the inertia with all that adds to it, and set the impulse of every other force."""
    setting = rig.settings[0]
    for row, freedom in enumerate(rig.freedoms):
        force = freedom.passive + freedom.pending + freedom.unexplained + freedom.hold
        rig.impulse[row] = setting.dt * force + freedom.armature * (freedom.target - freedom.speed)
        for column in range(row + 1):
            rig.factor[row, column] = rig.inertia[row, column]
        rig.factor[row, row] += freedom.armature
        for column in range(len(rig.freedoms) if setting.loaded else 0):
            rig.impulse[row] += rig.carried[row, column] * rig.freedoms[column].change
            rig.factor[row, column] += rig.carried[row, column]
    factorise(rig.factor, rig.freedoms)
    divide(rig.factor, rig.impulse)


@inline
def _hold_needed(rig: Rig, row: int) -> float:
    freedom = rig.freedoms[row]
    lag = freedom.target - freedom.speed - rig.change[row]
    return float(freedom.hold + freedom.armature * lag / rig.settings[0].dt)


@routine
def let_joints_yield(rig: Rig) -> bool:
    """Let go of each joint that would need more force than it has. Returns whether there is one."""
    changed = False
    for row, freedom in enumerate(rig.freedoms):
        needed = _hold_needed(rig, row)
        if freedom.armature and not freedom.least <= needed <= freedom.most:
            freedom.hold = min(max(needed, freedom.least), freedom.most)
            freedom.armature, changed = 0.0, True
    return changed


@routine
def remember_forecast(rig: Rig) -> None:
    setting, freedoms, news = rig.settings[0], rig.freedoms, rig.impulse
    for row, freedom in enumerate(freedoms):
        news[row] = (rig.change[row] - freedom.change) / setting.dt
    square = 0.0
    for row, freedom in enumerate(freedoms):
        square += news[row] * inner_product(rig.inertia[row], news)
        if setting.loaded:
            freedom.unexplained -= inner_product(rig.carried[row], news)
        hold = _hold_needed(rig, row)
        freedom.stop = freedom.stopped * max(freedom.stopped * (hold - freedom.motor), 0.0)
        freedom.expected_motor, freedom.last_motor = hold - freedom.stop, freedom.motor
        freedom.last_speed, freedom.expected_speed = freedom.speed, freedom.speed + rig.change[row]
    setting.allowance = _BELIEF * (setting.surprise + max(square, 0.0) ** 0.5)
    for link in rig.links:
        for axis in range(3):
            link.last_position[axis] = link.position[axis]
    setting.fresh = False
