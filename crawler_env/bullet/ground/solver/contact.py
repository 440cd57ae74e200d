"""The second part of a step: from the contacts to the pushes on the links.

Bodies that may touch each other form an *island*, and are solved together.
"""

from crawler_env.bullet.ground.solver import forces, forecast, newton
from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    add_to,
    divide,
    factorise,
    inner_product,
    length,
    put,
    three,
)
from crawler_env.bullet.ground.solver.joints import holding
from crawler_env.bullet.ground.solver.linkage import jacobian_at
from crawler_env.bullet.ground.solver.scene import law_in, rig_at
from crawler_env.bullet.ground.solver.tables import NONE, Problem, RigRow, Rigs, RigTable
from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, minus, plus, times
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.physics.terms import ground as laws

_FORCE, _PLACE, _TORQUE = 1, 4, 7  # Columns of a push


@routine
def find_islands(settings: RigTable, contacts: RigTable) -> None:
    """Give each body the number of its island's first."""
    for body, setting in enumerate(settings):
        setting.island = body
    for contact in contacts[: settings[-1].end_contact]:
        if contact.other != NONE:
            both = settings[contact.body].island, settings[contact.other].island
            for setting in settings[: len(settings) * (both[0] != both[1])]:
                setting.island = min(both) if setting.island == max(both) else setting.island


@inline
def _side(contact: RigRow, side: int) -> tuple[int, int, float]:
    """The body, the link and the sign of the force. The later body is side 0."""
    if side == (contact.other > contact.body):
        return contact.body, contact.link, 1.0
    return contact.other, contact.other_link, -1.0


@inline
def _fill_rows(rigs: Rigs, contact: RigRow, rows: Floats, columns: Ints) -> None:
    """Its Jacobian, for just those dofs that move it."""
    contact.axis_count = 6 if contact.rolling or contact.spinning else 3
    count = 0
    for side in range(1 + (contact.other != NONE)):
        body, link, sign = _side(contact, side)
        place = minus(three(contact.place), three(rigs.links[body, 0].position))
        index = rigs.links[body, link].last_dof
        while index != NONE:
            dof = rigs.dofs[body, index]
            columns[count] = rigs.settings[body].first_row + index
            for axis in range(contact.axis_count):
                motion = jacobian_at(dof, place) if axis < 3 else three(dof.spin)
                rows[axis, count] = sign * dot(three(contact.axes[axis % 3]), motion)
            index = dof.inner
            count = count + 1
    contact.column_count = count


@inline
def _mobility(problem: Problem, index: int, axis: int) -> float:
    contact = problem.contacts[problem.active[index]]
    row = problem.step
    for place in range(len(row)):
        row[place] = 0.0
    for place in range(contact.column_count):
        row[problem.columns[index, place]] = problem.rows[index, axis, place]
    divide(problem.hessian, row)
    return float(problem.settings[0].dt * inner_product(row, row))


@inline
def _measure_mobility(problem: Problem) -> tuple[float, float]:
    """For slip and along the normal: the sum over the contacts, which bounds that of them all."""
    dt = problem.settings[0].dt
    slip = 0.0
    normal = 0.0
    for row, member in enumerate(problem.members):
        for column in range(row + 1):
            problem.hessian[row, column] = problem.mass[row, column]
        problem.hessian[row, row] += holding(problem.dofs[member], problem.change[row], dt)[1]
    factorise(problem.hessian, problem.mass, problem.filled)
    for index, row in enumerate(problem.active):
        contact = problem.contacts[row]
        ahead = contact.sunk_ahead - dt * contact.velocity[2]
        law = law_in(problem.settings[contact.body], 1.0)
        contact.deepest = laws.depth_of(law, max(contact.sunk_before, contact.sunk, ahead))
        if contact.deepest:
            slip += max(_mobility(problem, index, 0), _mobility(problem, index, 1))
            normal += _mobility(problem, index, 2)
    return slip, normal


@routine
def gather(rigs: Rigs, room: Problem, island: int) -> tuple[int, int]:
    """Forecast the island without the ground. Returns its counts of dofs and of contacts."""
    size = count = 0
    for body, setting in enumerate(rigs.settings):
        if setting.island == island:
            setting.first_row = size
            forecast.begin_forecast(rig_at(rigs, body), room.mass, room.impulse, room.filled)
            for index in range(setting.dof_count):
                dof = rigs.dofs[body, index]
                room.members[size] = body * rigs.dofs.shape[1] + index
                room.change[size] = dof.target - dof.speed if dof.most else dof.change
                size += 1
            for index in range(setting.first_contact, setting.end_contact):
                room.active[count] = index
                count += 1
    for index in range(count):
        _fill_rows(rigs, room.contacts[room.active[index]], room.rows[index], room.columns[index])
    return size, count


@inline
def within(room: Problem, size: int, count: int) -> Problem:
    return Problem(
        room.settings,
        room.dofs,
        room.members[:size],
        room.filled[:size],
        room.mass,
        room.hessian,
        room.impulse[:size],
        room.change[:size],
        room.step[:size],
        room.residual[:size],
        room.contacts,
        room.active[:count],
        room.columns,
        room.rows,
    )


@routine
def choose_implicitness(problem: Problem) -> tuple[float, float]:
    """Returns the mobilities that it went by."""
    slip, normal = _measure_mobility(problem)
    for row in problem.active:
        contact = problem.contacts[row]
        forces.choose_shares(contact, problem.settings[contact.body], slip, normal)
    return slip, normal


@inline
def least_square(settings: RigTable, island: int) -> float:
    """The square of the impulse that gravity gives in a step, over the mass."""
    square = 0.0
    for setting in settings:
        if setting.island == island:
            square += setting.mass * (setting.dt * length(three(setting.gravity))) ** 2
    return square


@routine
def friction_adds_energy(problem: Problem, island: int) -> bool:
    """It can where an impact reverses the slip within the step, but never with θ = 1/2."""
    power = 0.0
    for row in problem.active:
        contact = problem.contacts[row]
        for axis in range(2):
            power += contact.force[axis] * (contact.velocity[axis] + 0.5 * contact.gain[axis])
    return bool(power * problem.settings[0].dt > 1e-3 * least_square(problem.settings, island))


@inline
def _in_world(contact: RigRow, start: int) -> Vector:
    total = ZERO
    for axis in range(3 * (start < contact.axis_count)):
        total = plus(total, times(contact.force[start + axis], three(contact.axes[axis])))
    return total


@inline
def _add_push(settings: RigTable, every: Floats, contact: RigRow, side: int) -> None:
    """Each link gets one push, at its first contact."""
    body, link, sign = _side(contact, side)
    setting = settings[body]
    pushes = every[body]
    row = 0
    while row < setting.push_count and pushes[row, 0] != link - 1:
        row += 1
    push = pushes[row]
    force = times(sign, _in_world(contact, 0))
    if row == setting.push_count:
        setting.push_count += 1
        push[0] = link - 1
        put(push, ZERO, _FORCE)
        put(push, three(contact.place), _PLACE)
        put(push, ZERO, _TORQUE)
    arm = minus(three(contact.place), three(push, _PLACE))
    add_to(push, force, _FORCE)
    add_to(push, plus(cross(arm, force), times(sign, _in_world(contact, 3))), _TORQUE)


@routine
def conclude(rigs: Rigs, problem: Problem, island: int) -> None:
    for body, setting in enumerate(rigs.settings):
        if setting.island == island:
            forecast.remember_forecast(rig_at(rigs, body), problem.change[setting.first_row :])
            setting.push_count = 0
    for row in problem.active:
        contact = problem.contacts[row]
        for side in range((1 + (contact.other != NONE)) * (three(contact.force) != ZERO)):
            _add_push(rigs.settings, rigs.pushes, contact, side)


@inline
def _scale(problem: Problem, island: int) -> float:
    """The square of an impulse that counts as large."""
    square = least_square(problem.settings, island)
    for row, member in enumerate(problem.members):
        inertia = problem.mass[row, row]
        speed = problem.dofs[member].speed
        square += (
            problem.impulse[row] ** 2 / inertia + 1e-4 * inertia * speed**2 if inertia else 0.0
        )
    for row in problem.active:
        contact = problem.contacts[row]
        setting = problem.settings[contact.body]
        push = setting.dt * law_in(setting, 1.0).stiffness * contact.deepest
        square += push * push / setting.mass
    return square + 1e-30


@kernel
def press(rigs: Rigs, room: Problem) -> int:
    """Under a built-in law. Returns a body whose forces have not converged, or NONE."""
    unsolved = NONE
    find_islands(rigs.settings, room.contacts)
    for island, setting in enumerate(rigs.settings):
        if setting.island != island:
            continue
        size, count = gather(rigs, room, island)
        problem = within(room, size, count)
        choose_implicitness(problem)
        for _ in range(2):
            solved = newton.solve(problem, _scale(problem, island))
            if not friction_adds_energy(problem, island):
                break
            for row in problem.active:
                problem.contacts[row].slip_share = 0.5
        conclude(rigs, problem, island)
        unsolved = unsolved if solved or not count else room.contacts[room.active[0]].body
    return unsolved
