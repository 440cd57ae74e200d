"""The second part of a step: from the contacts to the pushes on the links.

Bodies that may touch each other form an *island*, and are solved together.
"""

from crawler_env.bullet.ground.solver import forces, forecast, newton
from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    add_to,
    factorise,
    inner_product,
    length,
    put,
    solve_upper,
    vec3,
)
from crawler_env.bullet.ground.solver.joints import holding
from crawler_env.bullet.ground.solver.linkage import jacobian_at
from crawler_env.bullet.ground.solver.scene import law_in, rig_at
from crawler_env.bullet.ground.solver.tables import NONE, Problem, RigRow, Rigs, RigTable
from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, minus, plus, times
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.physics.terms import ground as laws

# The columns of a push, after its link
_FORCE = 1
_PLACE = 4
_TORQUE = 7
_NEGLIGIBLE_ENERGY = 1e-3  # As a share of `gravity_scale`
_SPEED_WEIGHT = 1e-4  # Of the squared momentum, in the scale of the solver's tolerance


@routine
def find_islands(settings: RigTable, contacts: RigTable) -> None:
    """Give each body the index of the first body of its island."""
    for body, setting in enumerate(settings):
        setting.island = body
    for contact in contacts[: settings[-1].end_contact]:
        if contact.other == NONE:
            continue
        both = settings[contact.body].island, settings[contact.other].island
        if both[0] == both[1]:
            continue
        for setting in settings:
            if setting.island == max(both):
                setting.island = min(both)


@inline
def _side_count(contact: RigRow) -> int:
    """Count the bodies that a contact pushes. A floor that forces cannot move is not one."""
    return 1 if contact.other == NONE else 2


@inline
def _side(contact: RigRow, side: int) -> tuple[int, int, float]:
    """Return the body, the link and the sign of the force. The later body is side 0."""
    own_side = 1 if contact.other > contact.body else 0
    if side == own_side:
        return contact.body, contact.link, 1.0
    return contact.other, contact.other_link, -1.0


@inline
def _fill_jacobian(rigs: Rigs, contact: RigRow, rows: Floats, columns: Ints) -> None:
    """Fill in a contact's Jacobian, for just those dofs that move it."""
    contact.axis_count = 6 if contact.rolling or contact.spinning else 3
    count = 0
    for side in range(_side_count(contact)):
        body, link, sign = _side(contact, side)
        place = minus(vec3(contact.place), vec3(rigs.links[body, 0].position))
        index = rigs.links[body, link].last_dof
        while index != NONE:
            dof = rigs.dofs[body, index]
            columns[count] = rigs.settings[body].first_row + index
            for axis in range(contact.axis_count):
                motion = jacobian_at(dof, place) if axis < 3 else vec3(dof.spin)
                rows[axis, count] = sign * dot(vec3(contact.axes[axis % 3]), motion)
            index = dof.inner
            count += 1
    contact.column_count = count


@inline
def _mobility(problem: Problem, index: int, axis: int) -> float:
    """Return the change of a contact's velocity along an axis, for a unit force over one step."""
    contact = problem.contacts[problem.active[index]]
    row = problem.step
    for place in range(len(row)):
        row[place] = 0.0
    for place in range(contact.column_count):
        row[problem.columns[index, place]] = problem.rows[index, axis, place]
    solve_upper(problem.hessian, row)
    return float(problem.settings[0].dt * inner_product(row, row))


@inline
def _measure_mobility(problem: Problem) -> tuple[float, float]:
    """Return the mobilities in slip and along the normal.

    Each is summed over the contacts, which bounds the mobility of all of them together.
    """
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
def gather(rigs: Rigs, workspace: Problem, island: int) -> tuple[int, int]:
    """Forecast the island without the ground. Returns its counts of dofs and of contacts."""
    size = 0
    count = 0
    for body, setting in enumerate(rigs.settings):
        if setting.island == island:
            setting.first_row = size
            forecast.begin_forecast(
                rig_at(rigs, body), workspace.mass, workspace.impulse, workspace.filled
            )
            for index in range(setting.dof_count):
                dof = rigs.dofs[body, index]
                workspace.members[size] = body * rigs.dofs.shape[1] + index
                workspace.change[size] = dof.target - dof.speed if dof.most else dof.change
                size += 1
            for index in range(setting.first_contact, setting.end_contact):
                workspace.active[count] = index
                count += 1
    for index in range(count):
        _fill_jacobian(
            rigs,
            workspace.contacts[workspace.active[index]],
            workspace.rows[index],
            workspace.columns[index],
        )
    return size, count


@inline
def within(workspace: Problem, size: int, count: int) -> Problem:
    """Return a view of the workspace, cut to `size` dofs and `count` contacts."""
    return Problem(
        workspace.settings,
        workspace.dofs,
        workspace.members[:size],
        workspace.filled[:size],
        workspace.mass,
        workspace.hessian,
        workspace.impulse[:size],
        workspace.change[:size],
        workspace.step[:size],
        workspace.residual[:size],
        workspace.contacts,
        workspace.active[:count],
        workspace.columns,
        workspace.rows,
    )


@routine
def choose_implicitness(problem: Problem) -> tuple[float, float]:
    """Set each contact's θ, and return the two mobilities that it was chosen from."""
    slip, normal = _measure_mobility(problem)
    for row in problem.active:
        contact = problem.contacts[row]
        forces.choose_shares(contact, problem.settings[contact.body], slip, normal)
    return slip, normal


@inline
def gravity_scale(settings: RigTable, island: int) -> float:
    """Return the square of the impulse that gravity gives an island in a step, over the mass."""
    square = 0.0
    for setting in settings:
        if setting.island == island:
            square += setting.mass * (setting.dt * length(vec3(setting.gravity))) ** 2
    return square


@routine
def friction_adds_energy(problem: Problem, island: int) -> bool:
    """Return whether friction does positive work in this step.

    That can happen where an impact reverses the slip within the step, but never with θ = 1/2.
    """
    power = 0.0
    for row in problem.active:
        contact = problem.contacts[row]
        for axis in range(2):
            power += contact.force[axis] * (contact.velocity[axis] + 0.5 * contact.gain[axis])
    energy = power * problem.settings[0].dt
    return bool(energy > _NEGLIGIBLE_ENERGY * gravity_scale(problem.settings, island))


@inline
def _in_world(contact: RigRow, start: int) -> Vector:
    """Return a contact's force (`start` = 0) or its torque (3) on the world's axes."""
    total = ZERO
    if start < contact.axis_count:
        for axis in range(3):
            total = plus(total, times(contact.force[start + axis], vec3(contact.axes[axis])))
    return total


@inline
def _add_push(settings: RigTable, all_pushes: Floats, contact: RigRow, side: int) -> None:
    """Add a contact's force to its link's one push, which acts at the link's first contact."""
    body, link, sign = _side(contact, side)
    setting = settings[body]
    pushes = all_pushes[body]
    row = 0
    while row < setting.push_count and pushes[row, 0] != link - 1:
        row += 1
    push = pushes[row]
    force = times(sign, _in_world(contact, 0))
    if row == setting.push_count:
        setting.push_count += 1
        push[0] = link - 1
        put(push, ZERO, _FORCE)
        put(push, vec3(contact.place), _PLACE)
        put(push, ZERO, _TORQUE)
    arm = minus(vec3(contact.place), vec3(push, _PLACE))
    add_to(push, force, _FORCE)
    add_to(push, plus(cross(arm, force), times(sign, _in_world(contact, 3))), _TORQUE)


@routine
def conclude(rigs: Rigs, problem: Problem, island: int) -> None:
    """Keep the solution for the next forecast, and turn the contacts' forces into pushes."""
    for body, setting in enumerate(rigs.settings):
        if setting.island == island:
            forecast.remember_forecast(rig_at(rigs, body), problem.change[setting.first_row :])
            setting.push_count = 0
    for row in problem.active:
        contact = problem.contacts[row]
        if vec3(contact.force) != ZERO:
            for side in range(_side_count(contact)):
                _add_push(rigs.settings, rigs.pushes, contact, side)


@inline
def _impulse_scale(problem: Problem, island: int) -> float:
    """Return the square of an impulse that counts as large."""
    square = gravity_scale(problem.settings, island)
    for row, member in enumerate(problem.members):
        inertia = problem.mass[row, row]
        speed = problem.dofs[member].speed
        if inertia:
            square += problem.impulse[row] ** 2 / inertia + _SPEED_WEIGHT * inertia * speed**2
    for row in problem.active:
        contact = problem.contacts[row]
        setting = problem.settings[contact.body]
        push = setting.dt * law_in(setting, 1.0).stiffness * contact.deepest
        square += push * push / setting.mass
    return square + 1e-30


@kernel
def press(rigs: Rigs, workspace: Problem) -> int:
    """Solve every island under a built-in law. Returns a body that has not converged, or NONE."""
    unsolved = NONE
    find_islands(rigs.settings, workspace.contacts)
    for island, setting in enumerate(rigs.settings):
        if setting.island != island:
            continue
        size, count = gather(rigs, workspace, island)
        problem = within(workspace, size, count)
        choose_implicitness(problem)
        for _ in range(2):
            solved = newton.solve(problem, _impulse_scale(problem, island))
            if not friction_adds_energy(problem, island):
                break
            for row in problem.active:
                problem.contacts[row].slip_share = 0.5
        conclude(rigs, problem, island)
        if count and not solved:
            unsolved = workspace.contacts[workspace.active[0]].body
    return unsolved
