"""The ground's force on points of rigid links, whose dynamics belong to someone else.

Light feet need implicit damping, but the coming step of the robot is unknown. It is predicted from
the last one. With `D` the damping force and `W` a bound on the point's inverse mass:

    u = v + θ (Δv_last + dt W (D - D_last))        D = law(depth, u) - law(depth, 0)

This is stable for any damping while the true inverse mass is at most `W`. In a steady state u = v,
so the law holds exactly. θ is 1/2, Bullet's whole-step velocity, unless that would ring.
"""

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.vectors import Vector, cross, dot, minus, plus, times, vector_in
from crawler_env.physics import laws
from crawler_env.physics.laws import Law

# Columns of a link: pose and velocities of its centre of mass, now and at the call before.
LINK_POSITION, LINK_TURN, LINK_VELOCITY, LINK_SPIN, LINK_NOW, LINK_COLUMNS = 0, 3, 7, 10, 13, 26
# Columns of a point. OFFSET is in the link's inertial frame, TREND is Δv_last and GIVE is dt W.
OFFSET, RADIUS, PLACE, VELOCITY, DEPTH, FORCE, TREND, GIVE = 0, 3, 4, 7, 10, 11, 14, 17
DAMPING, POINT_COLUMNS = 18, 21
# Settings. FRESH is 1 while there is no last step to learn from. LEAP is a teleport's least size.
DT, HEIGHT, FRESH, LEAP, LAW, SETTINGS = 0, 1, 2, 3, 4, 11
UNMOVED, NOT_FINITE = -1, -2
OWN_LAW = 1 << 16  # In place of the law's options: Python finds the forces.
# The spring is explicit, so it is stable while stiffness · dt² / mass stays under 4.
SPRING_LIMIT = 3.5


@inline
def _set(table: Floats, row: int, column: int, vector: Vector) -> None:
    table[row, column], table[row, column + 1], table[row, column + 2] = vector


@inline
def _rotated(links: Floats, link: int, vector: Vector) -> Vector:
    axis = vector_in(links, link, LINK_TURN)
    twice = times(2.0, cross(axis, vector))
    return plus(plus(vector, times(links[link, LINK_TURN + 3], twice)), cross(axis, twice))


@inline
def _velocity_at(links: Floats, link: int, start: int, arm: Vector) -> Vector:
    spin = vector_in(links, link, start + LINK_SPIN)
    return plus(vector_in(links, link, start + LINK_VELOCITY), cross(spin, arm))


@inline
def _teleported(links: Floats, settings: Floats) -> bool:
    """Whether a link is far from where its velocity would have taken it."""
    for link in range(len(links)):
        stride = times(settings[DT], vector_in(links, link, LINK_VELOCITY))
        moved = minus(
            vector_in(links, link, LINK_POSITION), vector_in(links, link, LINK_NOW + LINK_POSITION)
        )
        miss = minus(moved, stride)
        if dot(miss, miss) > dot(stride, stride) + settings[LEAP] ** 2:
            return True
    return False


@kernel
def implicitness(damping: float, give: float) -> float:
    """θ."""
    return 1.0 - 1.0 / max(damping * give, 2.0)


@kernel
def spring_allowance(stiffness: float, give: float, dt: float) -> tuple[float, float]:
    """What a spring that the step barely resolves needs: a larger `give`, and some damping.

    The spring uses up stability that the damping could have had. It also gains energy at each
    touchdown, which would keep a light body chattering. The damping that takes this energy back
    falls with dt³, and is at most what a backward Euler step has.
    """
    hardness = min(stiffness * dt * give, SPRING_LIMIT)
    return give * max(1.0, 3.0 / (3.8 - hardness)), stiffness * dt * min(hardness, 1.0)


@inline
def _damping(law: Law, points: Floats, point: int, dt: float) -> Vector:
    """Solve for D, across the ground and along it."""
    depth, give = points[point, DEPTH], points[point, GIVE]
    velocity, trend = vector_in(points, point, VELOCITY), vector_in(points, point, TREND)
    last = vector_in(points, point, DAMPING)
    normal_give, extra = spring_allowance(law.stiffness, give, dt)
    bounce = laws.bounce_coefficient(law, depth) + extra
    share = implicitness(bounce, normal_give)
    z = velocity[2] + share * (trend[2] - normal_give * last[2])
    bounce /= 1.0 + share * normal_give * bounce
    most_pull = max(law.stiffness * depth, laws.bounce_coefficient(law, depth) * velocity[2])
    across = max(-bounce * z, -(law.stiffness * depth if law.options & laws.NO_PULL else most_pull))
    load = laws.friction_load(law, depth, law.stiffness * depth + across)
    slip = laws.slip_coefficient(law, depth, load, 0.0)
    share = implicitness(slip, give)
    x, y, _ = plus(velocity, times(share, minus(trend, times(give, last))))
    if law.options & laws.COULOMB:
        grip = law.friction * load
        slip = grip / laws.coulomb_pace(law, (x * x + y * y) ** 0.5, share * give * grip)
    slip /= 1.0 + share * give * slip
    return -slip * x, -slip * y, across


@kernel
def press(
    links: Floats, points: Floats, owners: Ints, coupling: Floats, settings: Floats, always: bool
) -> int:
    """Update every point from the links' new state, and count those that touch.

    `coupling[i, j]` bounds the acceleration of point i for a unit force at point j. Unless
    `always`, a state that is the same as last time changes nothing, and gives UNMOVED.
    """
    unmoved, total = not (always or settings[FRESH]), 0.0
    for link in range(len(links)):
        for column in range(LINK_NOW):
            unmoved &= links[link, column] == links[link, LINK_NOW + column]
            total += links[link, column]
    if unmoved or total - total != 0.0:
        return UNMOVED if unmoved else NOT_FINITE
    s = settings
    law = Law(s[LAW], s[LAW + 1], s[LAW + 2], s[LAW + 3], s[LAW + 4], s[LAW + 5], int(s[LAW + 6]))
    known = 0.0 if settings[FRESH] or _teleported(links, settings) else 1.0
    touching = 0
    for point in range(len(points)):
        link = owners[point]
        arm = minus(
            _rotated(links, link, vector_in(points, point, OFFSET)),
            (0.0, 0.0, points[point, RADIUS]),
        )
        place = plus(vector_in(links, link, LINK_POSITION), arm)
        velocity = _velocity_at(links, link, 0, arm)
        change = minus(velocity, _velocity_at(links, link, LINK_NOW, arm))
        _set(points, point, PLACE, place)
        _set(points, point, VELOCITY, velocity)
        _set(points, point, TREND, times(known, change))
        points[point, DEPTH] = laws.depth_of(law, settings[HEIGHT] - place[2])
        touching += points[point, DEPTH] > 0.0
    for point in range(len(points)):
        depth, damping = points[point, DEPTH], (0.0, 0.0, 0.0)
        _set(
            points, point, DAMPING, times(known * (depth > 0.0), vector_in(points, point, DAMPING))
        )
        if depth > 0.0:
            give = 0.0
            for other in range(len(points)):  # Gershgorin's bound, over the points that touch.
                give += settings[DT] * coupling[point, other] * (points[other, DEPTH] > 0.0)
            points[point, GIVE] = give
            if law.options == OWN_LAW:
                continue
            damping = _damping(law, points, point, settings[DT])
            _set(points, point, DAMPING, damping)
        _set(points, point, FORCE, plus(damping, (0.0, 0.0, law.stiffness * depth)))
    for link in range(len(links)):
        for column in range(LINK_NOW):
            links[link, LINK_NOW + column] = links[link, column]
    settings[FRESH] = 0.0
    return touching
