"""The ground's law over one step, solved for all of a robot's points together.

Bullet's step is v' = v + dt F / m and x' = x + dt v'. The law acts on the mean depth along the path
from the last position to the next, and on the velocity u = v + θ (v' - v):

    F = law(∫ depth dx / (x' - x_last), u)

The spring's work is then exactly what its potential loses, however stiff it is, and damping only
removes energy. θ is 1/2, which is second order, unless damping would then reverse a motion.
"""

from crawler_env.bullet.ground.solver.algebra import inner_product, length, three
from crawler_env.bullet.ground.solver.ledger import mean_depth, with_extra_damping
from crawler_env.bullet.ground.solver.tables import Rig, RigRow
from crawler_env.bullet.ground.solver.touch import law_in
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.ground import Law

SLIP, NORMAL, ROLL, TWIST = range(4)  # In a point's `mobility`
_SWEEPS, _NEWTON_STEPS = 100, 40
_TOLERANCE = 1e-6  # Of the change of velocity in a step, or of that which gravity would make


@kernel
def implicitness(damping: float, mobility: float) -> float:
    """θ, for a damping coefficient and the change of velocity that a unit force makes."""
    return 1.0 - 1.0 / max(damping * mobility, 2.0)


@inline
def depth_in_step(law: Law, point: RigRow, dt: float, rising: float) -> float:
    return mean_depth(law, point.sunk_before, point.sunk_ahead - dt * rising)


@inline
def coming_velocity(rig: Rig, slot: int, axis: int) -> float:
    now = rig.points[rig.active[slot]].velocity[axis]
    return float(now + inner_product(rig.rows[slot, axis], rig.impulse))


@inline
def _blended(point: RigRow, axis: int, share: float, coming: float) -> float:
    return float(point.velocity[axis] + share * (coming - point.velocity[axis]))


@inline
def _normal_law(law: Law, point: RigRow, dt: float, rising: float) -> float:
    depth = depth_in_step(law, point, dt, rising)
    return float(laws.normal_force(law, depth, _blended(point, 2, point.bounce_share, rising)))


@inline
def _normal_force(law: Law, point: RigRow, dt: float, unloaded: float) -> float:
    """Solve F = law(unloaded + mobility · F) by Newton's method, within a shrinking bracket."""
    mobility, high = point.mobility[NORMAL], _normal_law(law, point, dt, unloaded)
    if not high or not mobility:
        return high
    low = 0.0
    if high < 0.0:  # A pull cannot be more than what stops the point.
        velocity = _blended(point, 2, point.bounce_share, unloaded)
        stopping = velocity / (point.bounce_share * mobility)
        low, high = -stopping, 0.0
    force = min(max(point.force[2], low), high)
    for _ in range(_NEWTON_STEPS):
        asked = _normal_law(law, point, dt, unloaded + mobility * force)
        low, high = (force, high) if asked > force else (low, force)
        probe = 1e-6 * (abs(force) + abs(asked)) + 1e-300
        slope = (asked - _normal_law(law, point, dt, unloaded + mobility * (force + probe))) / probe
        step = (asked - force) / (1.0 + max(slope, 0.0))
        if abs(step) <= 1e-7 * abs(force):
            return float(force + step)
        force = force + step if low < force + step <= high else 0.5 * (low + high)
    return float(force)


@inline
def set_force(rig: Rig, slot: int, axis: int, force: float) -> float:
    """Returns the square of the change that it makes in the impulse."""
    point, row, square = rig.points[rig.active[slot]], rig.rows[slot, axis], 0.0
    more = rig.settings[0].dt * (force - point.force[axis])
    point.force[axis] = force
    for index in range(len(row)):
        rig.impulse[index] += more * row[index]
        square += row[index] * row[index]
    return float(more * more * square)


@inline
def _unresisted(rig: Rig, slot: int, axis: int, mobility: float) -> float:
    """The velocity u along an axis, without the effect of the point's own force along it."""
    point = rig.points[rig.active[slot]]
    coming = coming_velocity(rig, slot, axis) - mobility * point.force[axis]
    return _blended(point, axis, point.slip_share, coming)


@inline
def _resist(
    rig: Rig,
    slot: int,
    axes: tuple[int, int],
    mobility: float,
    law: Law,
    depth: float,
    normal: float,
) -> float:
    """Friction on the axes from the first to the second, which share one bound on mobility."""
    first, last = axes
    x = _unresisted(rig, slot, first, mobility)
    y = _unresisted(rig, slot, last, mobility) if last != first else 0.0
    reach = rig.points[rig.active[slot]].slip_share * mobility
    drag = laws.slip_strength(law, depth, normal)
    if law.options.coulomb:
        drag /= laws.coulomb_pace(law, (x * x + y * y) ** 0.5, reach * drag)
    drag /= 1.0 + reach * drag
    square = set_force(rig, slot, first, -drag * x)
    return square + set_force(rig, slot, last, -drag * y) if last != first else square


@inline
def _with_friction(law: Law, friction: float, slip_speed: float, coulomb: bool) -> Law:
    options = laws.Options(False, coulomb, False, law.options.pulls)
    return Law(law.stiffness, law.slip_damping, 0.0, friction, slip_speed, 0.0, options)


@inline
def _relax(rig: Rig, slot: int) -> float:
    """Solve for one point's force, with the others as they are."""
    setting, point = rig.settings[0], rig.points[rig.active[slot]]
    law = with_extra_damping(setting, law_in(setting))
    link, mobility = rig.links[point.link], point.mobility
    unloaded = coming_velocity(rig, slot, 2) - mobility[NORMAL] * point.force[2]
    normal = _normal_force(law, point, setting.dt, unloaded)
    square = set_force(rig, slot, 2, normal)
    depth = depth_in_step(law, point, setting.dt, unloaded + mobility[NORMAL] * normal)
    sliding = _with_friction(law, link.friction, law.slip_speed, law.options.coulomb)
    square += _resist(rig, slot, (0, 1), mobility[SLIP], sliding, depth, normal)
    if link.rolling or link.spinning:
        creep = law.slip_speed / link.radius
        rolling = _with_friction(law, link.rolling, creep, True)
        spinning = _with_friction(law, link.spinning, creep, True)
        square += _resist(rig, slot, (3, 4), mobility[ROLL], rolling, depth, normal)
        square += _resist(rig, slot, (5, 5), mobility[TWIST], spinning, depth, normal)
    return square


@routine
def choose_implicitness(rig: Rig) -> None:
    setting = rig.settings[0]
    law, slip_mobility, normal_mobility = with_extra_damping(setting, law_in(setting)), 0.0, 0.0
    for slot in range(setting.active_count):  # The sum bounds the mobility of all points together.
        slip_mobility += rig.points[rig.active[slot]].mobility[SLIP]
        normal_mobility += rig.points[rig.active[slot]].mobility[NORMAL]
    for slot in range(setting.active_count):
        point = rig.points[rig.active[slot]]
        sliding = _with_friction(
            law, rig.links[point.link].friction, law.slip_speed, law.options.coulomb
        )
        drag = laws.slip_strength(sliding, point.deepest, laws.penalty(law, point.deepest))
        drag /= laws.pace_of(sliding, 0.0)
        point.slip_share = implicitness(drag, slip_mobility)
        bounce = laws.bounce_coefficient(law, point.deepest)
        point.bounce_share = implicitness(bounce, normal_mobility)


@routine
def solve_forces(rig: Rig) -> None:
    """Gauss-Seidel iteration, starting from the last step's forces."""
    setting = rig.settings[0]
    least = setting.mass * (setting.dt * length(three(setting.gravity))) ** 2
    scale = least + inner_product(rig.impulse, rig.impulse)
    for _ in range(_SWEEPS):
        square = 0.0
        for slot in range(setting.active_count):
            square += _relax(rig, slot)
        if square <= _TOLERANCE**2 * scale:
            return


@kernel
def friction_adds_energy(rig: Rig) -> bool:
    """It can where an impact reverses the slip within the step, but never with θ = 1/2."""
    setting, power = rig.settings[0], 0.0
    for slot in range(setting.active_count):
        point = rig.points[rig.active[slot]]
        for axis in range(2):
            velocity = _blended(point, axis, 0.5, coming_velocity(rig, slot, axis))
            power += point.force[axis] * velocity
    return bool(power > 1e-3 * setting.mass * setting.dt * length(three(setting.gravity)) ** 2)
