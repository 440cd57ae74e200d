"""The changes of an island's speeds in one step, with all its contacts, motors and joint limits.

While the bounds on friction are held, they minimise a convex function. Newton's method with a line
search always finds that minimum. The bounds follow the normal forces in between. At high friction
that can swing for ever, so they follow ever more slowly, and in the end only downward.
"""

from crawler_env.bullet.ground.solver import forces
from crawler_env.bullet.ground.solver.algebra import divide, divide_again, factorise, inner_product
from crawler_env.bullet.ground.solver.joints import holding
from crawler_env.bullet.ground.solver.tables import Problem, RigRow
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, routine

_STEPS = 400
_SEARCHES = 50
_TOLERANCE = 1e-6  # Of the change of velocity in a step, or of that which gravity would make
_FLAT = 0.1  # A line search ends at this share of its first slope.


@inline
def project(gains: Floats, contact: RigRow, rows: Floats, columns: Ints, speeds: Floats) -> None:
    """From the speeds of dofs to those on a contact's axes."""
    for axis in range(contact.axis_count):
        total = 0.0
        for place in range(contact.column_count):
            total += rows[axis, place] * speeds[columns[place]]
        gains[axis] = total


@inline
def _add_stiffness(
    hessian: Floats, contact: RigRow, rows: Floats, columns: Ints, dt: float
) -> None:
    """To the lower triangle. A contact's columns come in falling order."""
    for axis in range(contact.axis_count):
        first = axis - (axis in (1, 4))  # Of the two axes that friction couples
        other = 2 * first + 1 - axis if axis not in (2, 5) else axis
        own = dt * contact.slope[axis]
        cross = dt * contact.cross_slope[first]
        for place in range(contact.column_count if own or cross else 0):
            weight = own * rows[axis, place] + cross * rows[other, place]
            line = hessian[columns[place]]
            for later in range(place, contact.column_count):
                line[columns[later]] += weight * rows[axis, later]


@inline
def _follow_drift(problem: Problem, index: int, growth: float) -> None:
    """A joint whose axis is not of unit length moves a contact less than it feels its force."""
    contact = problem.contacts[problem.active[index]]
    gain = 0.0
    for place, column in enumerate(problem.columns[index, : contact.column_count]):
        drift = problem.dofs[problem.members[column]].drift
        gain += problem.rows[index, 2, place] * drift * problem.change[column]
    if abs(gain - contact.drift_gain) > problem.settings[contact.body].law[4]:  # Its slip speed
        contact.drift_gain += growth * (gain - contact.drift_gain)


@routine
def _set_residual(problem: Problem, growth: float) -> float:
    """The impulse that is lacking. Returns its square. A `growth` below 0 holds the bounds."""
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
        if growth >= 0.0:
            _follow_drift(problem, index, growth)
            forces.follow_load(contact, problem.settings[contact.body], growth)
        forces.set_force(contact, problem.settings[contact.body], 0.0)
        for axis in range(contact.axis_count):
            for place in range(contact.column_count if contact.force[axis] else 0):
                residual[columns[place]] += dt * contact.force[axis] * rows[axis, place]
    square = 0.0
    for row in range(len(residual)):
        square += residual[row] ** 2 / problem.mass[row, row] if problem.mass[row, row] else 0.0
    return square


@routine
def _set_step(problem: Problem) -> None:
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
    divide(hessian, step)
    divide_again(hessian, step)
    for index, row in enumerate(problem.active):
        contact = problem.contacts[row]
        project(contact.gain_rate, contact, problem.rows[index], problem.columns[index], step)
        forces.follow_grip(contact, problem.settings[contact.body])


@routine
def _work_along(problem: Problem, along: float) -> float:
    """The step times the impulse of joints and contacts, at this share of the step."""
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
    """The share of the step at which the residual is across it, by the Illinois method."""
    start = inner_product(problem.step, problem.residual)
    inertia = 0.0
    for row in range(len(problem.step)):
        inertia += problem.step[row] * inner_product(problem.step, problem.mass[row])
    rest = start - _work_along(problem, 0.0)
    low = 0.0
    high = 1.0
    at_low = start
    at_high = 0.0
    along = 1.0
    side = 0
    for _ in range(_SEARCHES):
        slope = rest - along * inertia + _work_along(problem, along)
        if abs(slope) <= _FLAT * start or (along == 1.0 and slope > 0.0):
            break
        if slope > 0.0:
            low = along
            at_low = slope
            at_high = at_high * (0.5 if side > 0 else 1.0)
            side = 1
        else:
            high = along
            at_high = slope
            at_low = at_low * (0.5 if side < 0 else 1.0)
            side = -1
        along = low + (high - low) * at_low / (at_low - at_high)
    return along


@routine
def solve(problem: Problem, scale: float) -> bool:
    """Start from `change`, and return whether it converged. `scale` is an impulse's square."""
    updates = 0
    growth = -1.0
    least = _TOLERANCE**2 * scale
    for _ in range(_STEPS):
        square = _set_residual(problem, growth)
        if square <= least and growth >= 0.0:
            return True
        along = 1.0
        if square > least:
            _set_step(problem)
            along = _search_line(problem)
            for row in range(len(problem.step)):
                problem.change[row] += along * problem.step[row]
        growth = -1.0
        if along == 1.0:
            growth = 1.0 if updates < 8 else 0.5 if updates < 30 else 0.1 * (updates < 60)
            updates += 1
    return bool(_set_residual(problem, 0.0) <= 1e6 * least)
