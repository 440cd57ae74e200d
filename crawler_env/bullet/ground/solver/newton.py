"""The changes of an island's speeds in one step, with all its contacts, motors and joint limits.

While the bounds on friction are held, they minimise a convex function. Newton's method with a line
search always finds that minimum. The bounds follow the normal forces in between. At high friction
that can swing for ever, so they follow ever more slowly, and in the end only downward.
"""

from crawler_env.bullet.ground.solver import forces
from crawler_env.bullet.ground.solver.algebra import (
    factorise,
    inner_product,
    solve_lower,
    solve_upper,
)
from crawler_env.bullet.ground.solver.joints import holding
from crawler_env.bullet.ground.solver.tables import Problem, RigRow
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, routine

_MAX_STEPS = 400
_MAX_SEARCHES = 50
_TOLERANCE = 1e-6  # Of the change of velocity in a step, or of that which gravity would make
_LAST_CHANCE = 1e6  # After the last step, a squared residual of this many tolerances is accepted.
_FLAT = 0.1  # A line search ends at this share of its first slope.
_HOLD_BOUNDS = -1.0  # In place of a growth: leave the bounds on friction as they are.


@inline
def project(gains: Floats, contact: RigRow, rows: Floats, columns: Ints, speeds: Floats) -> None:
    """Set `gains` to the velocity on a contact's axes, for these speeds of the dofs."""
    for axis in range(contact.axis_count):
        total = 0.0
        for place in range(contact.column_count):
            total += rows[axis, place] * speeds[columns[place]]
        gains[axis] = total


@inline
def _add_stiffness(
    hessian: Floats, contact: RigRow, rows: Floats, columns: Ints, dt: float
) -> None:
    """Add a contact's stiffness to the lower triangle. Its columns come in falling order."""
    for axis in range(contact.axis_count):
        # Friction couples the axes 0 and 1 (sliding), and 3 and 4 (rolling).
        first = axis - 1 if axis in (1, 4) else axis
        other = axis + 1 if axis in (0, 3) else first
        own = dt * contact.slope[axis]
        cross = dt * contact.cross_slope[first]
        if not own and not cross:
            continue
        for place in range(contact.column_count):
            weight = own * rows[axis, place] + cross * rows[other, place]
            line = hessian[columns[place]]
            for later in range(place, contact.column_count):
                line[columns[later]] += weight * rows[axis, later]


@inline
def _follow_drift(problem: Problem, index: int, growth: float) -> None:
    """Update a contact's `drift_gain`.

    A joint whose axis is not of unit length moves a contact less than it feels its force.
    """
    contact = problem.contacts[problem.active[index]]
    gain = 0.0
    for place, column in enumerate(problem.columns[index, : contact.column_count]):
        drift = problem.dofs[problem.members[column]].drift
        gain += problem.rows[index, 2, place] * drift * problem.change[column]
    slip_speed = problem.settings[contact.body].law[4]
    if abs(gain - contact.drift_gain) > slip_speed:
        contact.drift_gain += growth * (gain - contact.drift_gain)


@routine
def _set_residual(problem: Problem, growth: float) -> float:
    """Set the impulse that is lacking, and return its square over the mass.

    The bounds on friction first follow the normal forces, unless `growth` is _HOLD_BOUNDS.
    """
    residual = problem.residual
    change = problem.change
    dt = problem.settings[0].dt
    for row, member in enumerate(problem.members):
        held = dt * holding(problem.dofs[member], change[row], dt)[0]
        residual[row] = problem.impulse[row] + held - inner_product(change, problem.mass[row])
    for index, row in enumerate(problem.active):
        contact = problem.contacts[row]
        rows = problem.rows[index]
        columns = problem.columns[index]
        project(contact.gain, contact, rows, columns, change)
        if growth != _HOLD_BOUNDS:
            _follow_drift(problem, index, growth)
            forces.follow_load(contact, problem.settings[contact.body], growth)
        forces.set_force(contact, problem.settings[contact.body], 0.0)
        for axis in range(contact.axis_count):
            if contact.force[axis]:
                for place in range(contact.column_count):
                    residual[columns[place]] += dt * contact.force[axis] * rows[axis, place]
    square = 0.0
    for row in range(len(residual)):
        if problem.mass[row, row]:
            square += residual[row] ** 2 / problem.mass[row, row]
    return square


@routine
def _set_step(problem: Problem) -> None:
    """Set Newton's step, and the rate at which each contact's gain changes along it."""
    hessian = problem.hessian
    step = problem.step
    dt = problem.settings[0].dt
    for row, member in enumerate(problem.members):
        for column in range(row + 1):
            hessian[row, column] = problem.mass[row, column]
        hessian[row, row] += holding(problem.dofs[member], problem.change[row], dt)[1]
        step[row] = problem.residual[row]
    for index, row in enumerate(problem.active):
        contact = problem.contacts[row]
        forces.set_slopes(contact, problem.settings[contact.body])
        _add_stiffness(hessian, contact, problem.rows[index], problem.columns[index], dt)
    factorise(hessian, problem.mass, problem.filled)
    solve_upper(hessian, step)
    solve_lower(hessian, step)
    for index, row in enumerate(problem.active):
        contact = problem.contacts[row]
        project(contact.gain_rate, contact, problem.rows[index], problem.columns[index], step)
        forces.follow_grip(contact, problem.settings[contact.body])


@routine
def _work_along(problem: Problem, along: float) -> float:
    """Return the step times the impulse of joints and contacts, at this share of the step."""
    work = 0.0
    dt = problem.settings[0].dt
    for row, member in enumerate(problem.members):
        change = problem.change[row] + along * problem.step[row]
        work += problem.step[row] * holding(problem.dofs[member], change, dt)[0]
    for row in problem.active:
        contact = problem.contacts[row]
        forces.set_force(contact, problem.settings[contact.body], along)
        for axis in range(contact.axis_count):
            work += contact.force[axis] * contact.gain_rate[axis]
    return float(dt * work)


@inline
def _search_line(problem: Problem) -> float:
    """Find the share of the step at which the residual is across it, by the Illinois method."""
    first_slope = inner_product(problem.step, problem.residual)
    inertia = 0.0
    for row in range(len(problem.step)):
        inertia += problem.step[row] * inner_product(problem.step, problem.mass[row])
    constant_part = first_slope - _work_along(problem, 0.0)
    low = 0.0
    high = 1.0
    at_low = first_slope
    at_high = 0.0
    along = 1.0
    last_side = 0
    for _ in range(_MAX_SEARCHES):
        slope = constant_part - along * inertia + _work_along(problem, along)
        if abs(slope) <= _FLAT * first_slope or (along == 1.0 and slope > 0.0):
            break
        if slope > 0.0:
            low = along
            at_low = slope
            if last_side > 0:
                at_high *= 0.5
            last_side = 1
        else:
            high = along
            at_high = slope
            if last_side < 0:
                at_low *= 0.5
            last_side = -1
        along = low + (high - low) * at_low / (at_low - at_high)
    return along


@inline
def _growth_after(updates: int) -> float:
    """Return the share of its way up that a bound on friction takes, after so many updates."""
    if updates < 8:
        return 1.0
    if updates < 30:
        return 0.5
    if updates < 60:
        return 0.1
    return 0.0


@routine
def solve(problem: Problem, scale: float) -> bool:
    """Iterate from `change`, and return whether it converged. `scale` is an impulse's square."""
    updates = 0
    growth = _HOLD_BOUNDS
    tolerance = _TOLERANCE**2 * scale
    for _ in range(_MAX_STEPS):
        square = _set_residual(problem, growth)
        if square <= tolerance and growth != _HOLD_BOUNDS:
            return True
        along = 1.0
        if square > tolerance:
            _set_step(problem)
            along = _search_line(problem)
            for row in range(len(problem.step)):
                problem.change[row] += along * problem.step[row]
        growth = _HOLD_BOUNDS
        if along == 1.0:
            growth = _growth_after(updates)
            updates += 1
    return bool(_set_residual(problem, 0.0) <= _LAST_CHANCE * tolerance)
