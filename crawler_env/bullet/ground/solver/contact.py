"""One step of a robot's contact: from its readings to the pushes on its links."""

from crawler_env.bullet.ground.solver import forces, forecast
from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    add_to,
    divide,
    divide_again,
    inner_product,
    put,
    three,
)
from crawler_env.bullet.ground.solver.linkage import follow_readings, from_base, jacobian_at
from crawler_env.bullet.ground.solver.tables import NONE, Rig, RigRow
from crawler_env.bullet.ground.solver.touch import find_near_points, law_in
from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, minus, plus, times
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.physics.terms import ground as laws

UNMOVED, NOT_FINITE = -1, -2
ROUNDS = 12
_FORCE, _PLACE, _TORQUE = 1, 4, 7  # Columns of a push


@routine
def _activate(rig: Rig, rise_known: bool) -> bool:
    """Add the points whose path in this step meets the floor. Returns whether there are any."""
    setting = rig.settings[0]
    law, before = law_in(setting), setting.active_count
    for shape in rig.shapes:
        for index in range(shape.start, shape.end if shape.near else 0):
            point = rig.points[index]
            if rise_known and point.active:
                continue
            rising = point.velocity[2] + (_added_rise(rig, point) if rise_known else 0.0)
            sunk = max(point.sunk_before, point.sunk, point.sunk_ahead - setting.dt * rising)
            point.deepest = laws.depth_of(law, sunk)
            point.active = point.deepest > 0.0
            if point.active:
                rig.active[setting.active_count] = index
                setting.active_count += 1
            else:
                point.force[:] = 0.0
    return bool(setting.active_count > before)


@inline
def _added_rise(rig: Rig, point: RigRow) -> float:
    place, added = from_base(rig, three(point.place)), ZERO
    index = rig.links[point.link].last_dof
    while index != NONE:
        added = plus(added, times(rig.change[index], jacobian_at(rig.dofs[index], place)))
        index = rig.dofs[index].inner
    return float(dot(added, three(point.axes[2])))


@inline
def _largest_eigenvalue(a: Floats, b: Floats) -> float:
    """Of the Gram matrix of two rows."""
    aa, bb, ab = inner_product(a, a), inner_product(b, b), inner_product(a, b)
    return float(0.5 * (aa + bb) + (0.25 * (aa - bb) ** 2 + ab * ab) ** 0.5)


@inline
def _fill_rows(rig: Rig, slot: int) -> None:
    point, rows, dt = rig.points[rig.active[slot]], rig.rows[slot], rig.settings[0].dt
    link, place = rig.links[point.link], from_base(rig, three(point.place))
    rows[:] = 0.0
    index = link.last_dof
    while index != NONE:
        dof = rig.dofs[index]
        for axis in range(3):
            rows[axis, index] = dot(three(point.axes[axis]), jacobian_at(dof, place))
            rows[3 + axis, index] = dot(three(point.axes[axis]), three(dof.spin))
        index = dof.inner
    for axis in range(6):
        force, point.force[axis] = point.force[axis], 0.0
        if axis < 3 or link.rolling or link.spinning:
            divide(rig.factor, rows[axis])
            forces.set_force(rig, slot, axis, force)
    point.mobility[forces.SLIP] = dt * _largest_eigenvalue(rows[0], rows[1])
    point.mobility[forces.NORMAL] = dt * inner_product(rows[2], rows[2])
    if link.rolling or link.spinning:
        point.mobility[forces.ROLL] = dt * _largest_eigenvalue(rows[3], rows[4])
        point.mobility[forces.TWIST] = dt * inner_product(rows[5], rows[5])


@kernel
def sense(rig: Rig, must_have_moved: bool) -> int:
    """Take in the readings and return 0, or change nothing and return UNMOVED or NOT_FINITE."""
    setting, now, last = rig.settings[0], rig.readings[0], rig.readings[1]
    unmoved, total = must_have_moved and not setting.fresh, 0.0
    for index in range(len(now)):
        unmoved &= now[index] == last[index]
        total += now[index]
    if unmoved or total - total != 0.0:
        return UNMOVED if unmoved else NOT_FINITE
    for index in range(len(now)):
        last[index] = now[index]
    follow_readings(rig)
    setting.fresh |= forecast.has_teleported(rig)
    forecast.begin_forecast(rig)
    find_near_points(rig)
    setting.active_count = 0
    _activate(rig, False)
    return 0


@kernel
def pose_problem(rig: Rig) -> None:
    forecast.forecast_without_ground(rig)
    for slot in range(rig.settings[0].active_count):
        _fill_rows(rig, slot)


@kernel
def revise_problem(rig: Rig, last_round: bool) -> bool:
    """Whether more points touch or a joint saturates, so that the solve must be repeated."""
    for index in range(len(rig.change)):
        rig.change[index] = rig.impulse[index]
    divide_again(rig.factor, rig.change)
    return not last_round and (forecast.saturate_joints(rig) | _activate(rig, True))


@inline
def _in_world(point: RigRow, start: int) -> Vector:
    total = ZERO
    for axis in range(3):
        total = plus(total, times(point.force[start + axis], three(point.axes[axis])))
    return total


@kernel
def conclude(rig: Rig) -> int:
    """Sum the forces into one push for each link, at its first point, and count the pushes."""
    forecast.remember_forecast(rig)
    count = 0
    for slot in range(rig.settings[0].active_count):
        point, row = rig.points[rig.active[slot]], 0
        while row < count and rig.pushes[row, 0] != point.link - 1:
            row += 1
        push, force = rig.pushes[row], _in_world(point, 0)
        if force == ZERO:
            continue
        if row == count:
            count += 1
            push[:] = 0.0
            push[0] = point.link - 1
            put(push, three(point.place), _PLACE)
        arm = minus(three(point.place), three(push, _PLACE))
        add_to(push, force, _FORCE)
        add_to(push, plus(cross(arm, force), _in_world(point, 3)), _TORQUE)
    return count


@kernel
def press(rig: Rig, must_have_moved: bool) -> int:
    """The whole step under a built-in law. Returns the count of pushes, or as `sense` does."""
    status = sense(rig, must_have_moved)
    if status:
        return status
    for turn in range(ROUNDS):
        pose_problem(rig)
        forces.choose_implicitness(rig)
        forces.solve_forces(rig)
        if forces.friction_adds_energy(rig):
            for slot in range(rig.settings[0].active_count):
                rig.points[rig.active[slot]].slip_share = 0.5
            forces.solve_forces(rig)
        if not revise_problem(rig, turn == ROUNDS - 1):
            break
    return conclude(rig)
