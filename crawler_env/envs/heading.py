"""Which way a body faces and how far it turns, for a block of crawlers.

A direction is its cosine and sine.
"""

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline
from crawler_env.compiled.lanes import TINY, Real, filled, maximum, sqrt, where_less
from crawler_env.compiled.rows import Rows
from crawler_env.compiled.vectors import Vector, cross, dot, load, minus, plus_times, store, times
from crawler_env.physics import layout as at
from crawler_env.physics.layout import Body

Direction = tuple[Real, Real]
_LEAST_INERTIA = 1e-6  # Of the trace, so that a body in one line has an inertia about it


@inline
def position_of(readings: Rows, mass: int) -> Vector:
    return load(readings, at.read_mass(mass) + at.READ_POSITION)


@inline
def fitted(readings: Rows, body: Body, shape: Floats, centre: Direction, size: float) -> Direction:
    """The turn that best fits the rest `shape` to the body, as seen from above.

    It jumps where the body lies mirrored. No heading that depends on shape alone can avoid that.
    """
    cos = sin = filled(readings[0], 0.0)
    for mass in range(body.masses):
        here, ahead, aside = position_of(readings, mass), shape[mass, 0], shape[mass, 1]
        cos += ahead * (here[0] - centre[0]) + aside * (here[1] - centre[1])
        sin += ahead * (here[1] - centre[1]) - aside * (here[0] - centre[0])
    fit, least = sqrt(cos * cos + sin * sin), 1e-9 * size
    return where_less(fit, least, 1.0, cos / fit), where_less(fit, least, 0.0, sin / fit)


@inline
def turn_since(state: Rows, readings: Rows, arms: Rows, body: Body, size: float) -> Real:
    """The integral of the vertical part of I⁻¹ L since the last call, by the midpoint rule.

    `arms` has each mass's place from the centre of mass at that call, and gets the present one.
    """
    zero = filled(readings[0], 0.0)
    total, centre = zero, (zero, zero, zero)
    for mass in range(body.masses):
        own = state[at.state_mass(mass) + at.MASS]
        total, centre = total + own, plus_times(centre, own, position_of(readings, mass))
    centre, per_total = times(1.0 / total, centre), 1.0 / total
    swept = row_x = row_y = row_z = (zero, zero, zero)  # ∫ L dt, and minus the second moments
    for mass in range(body.masses):
        share = state[at.state_mass(mass) + at.MASS] * per_total
        arm = times(1.0 / size, minus(position_of(readings, mass), centre))
        moved = minus(arm, load(arms, 3 * mass))
        middle = plus_times(arm, zero - 0.5, moved)
        store(arms, 3 * mass, arm)
        swept = plus_times(swept, share, cross(middle, moved))
        row_x = plus_times(row_x, -share * middle[0], middle)
        row_y = plus_times(row_y, -share * middle[1], middle)
        row_z = plus_times(row_z, -share * middle[2], middle)
    trace = -(1.0 + _LEAST_INERTIA) * (row_x[0] + row_y[1] + row_z[2])
    row_x = (row_x[0] + trace, row_x[1], row_x[2])
    row_y = (row_y[0], row_y[1] + trace, row_y[2])
    row_z = (row_z[0], row_z[1], row_z[2] + trace)
    upward = cross(row_x, row_y)  # Cramer's rule
    spin = times(
        1.0 / maximum(dot(row_z, upward), TINY),
        (dot(cross(row_y, row_z), swept), dot(cross(row_z, row_x), swept), dot(upward, swept)),
    )
    # For a rigid turn by φ, that is 2 tan(φ/2). This undoes the tangent, up to order φ⁵.
    return spin[2] / sqrt(1.0 + dot(spin, spin) / 6.0)


@inline
def turned_by(direction: Direction, cos: Real, sin: Real) -> Direction:
    return direction[0] * cos - direction[1] * sin, direction[1] * cos + direction[0] * sin


@inline
def turned(direction: Direction, angle: Real) -> Direction:
    """By way of the half angle's tangent, which keeps the length at 1."""
    tangent = 0.5 * angle * (1.0 + angle * angle / 12.0)
    scale = 1.0 / (1.0 + tangent * tangent)
    return turned_by(direction, 2.0 * scale - 1.0, 2.0 * scale * tangent)


@inline
def toward(frame: Direction, goal: Direction, most: Real) -> Direction:
    """`frame`, turned toward `goal` by an angle whose half has a tangent of at most `most`."""
    ahead, aside = turned_by(goal, frame[0], -frame[1])
    reach = sqrt(ahead * ahead + aside * aside)
    near = most * (reach + ahead) - where_less(aside, 0.0, -aside, aside)
    tangent = where_less(aside, 0.0, -most, most)
    scale = 1.0 / (1.0 + tangent * tangent)
    cos, sin = turned_by(frame, 2.0 * scale - 1.0, 2.0 * scale * tangent)
    return where_less(0.0, near, goal[0] / reach, cos), where_less(0.0, near, goal[1] / reach, sin)
