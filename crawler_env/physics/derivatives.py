"""The forces on flat ground, with their exact derivatives by positions and by velocities."""

import math

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.lanes import TINY
from crawler_env.physics import laws, springs
from crawler_env.physics.grip import UPRIGHT
from crawler_env.physics.laws import Law
from crawler_env.physics.ramp import ramp_slope
from crawler_env.physics.springs import Spring

# Columns of a link's constants. The gait adds SWING · cos(frequency · time + PHASE) to NOMINAL.
STIFFNESS, DAMPING, NOMINAL, SWING, PHASE, CABLE, SLACK_SMOOTHING = range(7)
# Columns of a mass's grip. The table has no rows if the body has none.
FORWARD, BACKWARD, SIDEWAYS, TAIL, HEAD = range(5)
# The other constants. The law's fields follow from LAW on.
GRAVITY, FREQUENCY, LAW = range(3)


@inline
def _tension_and_slopes(spring: Spring, stretch: float, rate: float) -> tuple[float, float, float]:
    """The tension, and its derivatives by the stretch and by its rate."""
    if not spring.cable:
        tension = springs.tension(spring.stiffness, spring.damping, stretch, rate)
        return tension, spring.stiffness, spring.damping
    pull, free = springs.pull_of(spring, stretch, rate), spring.damping * rate
    # The damper's bound grows with the spring's force.
    bounded = 0.0 if abs(free) <= pull.elastic else math.copysign(1.0, free)
    if spring.smoothing:
        bounded = (free / math.sqrt(max(pull.elastic**2 + free**2, TINY))) ** 3
    stiffness = spring.stiffness * ramp_slope(stretch, spring.smoothing) * (1.0 + bounded)
    return pull.elastic + pull.viscous, stiffness, pull.damping


@inline
def _add_link(
    link: Floats, first: int, second: int, rest: float, state: Floats, force: Floats, slopes: Floats
) -> float:
    """`first` and `second` are the masses' first coordinates. Returns the spring's energy."""
    size = len(force)
    span = (
        state[second] - state[first],
        state[second + 1] - state[first + 1],
        state[second + 2] - state[first + 2],
    )
    parting = (
        state[size + second] - state[size + first],
        state[size + second + 1] - state[size + first + 1],
        state[size + second + 2] - state[size + first + 2],
    )
    length = math.sqrt(span[0] ** 2 + span[1] ** 2 + span[2] ** 2)
    unit = (span[0] / length, span[1] / length, span[2] / length)
    rate = unit[0] * parting[0] + unit[1] * parting[1] + unit[2] * parting[2]
    spring = Spring(link[STIFFNESS], link[DAMPING], link[CABLE], link[SLACK_SMOOTHING])
    tension, stiffness, damping = _tension_and_slopes(spring, length - rest, rate)
    for a in range(3):
        force[first + a] += tension * unit[a]
        force[second + a] -= tension * unit[a]
        for b in range(3):
            rate_slope = (parting[b] - rate * unit[b]) / length
            by_span = unit[a] * springs.tension(stiffness, damping, unit[b], rate_slope)
            by_span += tension * ((a == b) - unit[a] * unit[b]) / length
            by_parting = damping * unit[a] * unit[b]
            for one, other in ((first, second), (second, first)):
                slopes[one + a, other + b] += by_span
                slopes[one + a, one + b] -= by_span
                slopes[one + a, size + other + b] += by_parting
                slopes[one + a, size + one + b] -= by_parting
    return springs.energy_of(spring, length - rest)


@inline
def _add_axial_slip(
    grip: Floats, slip: float, x: int, state: Floats, slopes: Floats
) -> tuple[float, float]:
    """What grip adds to `sideways · velocity`: (lengthways - sideways) (t · velocity) t, for the
    axis t. Returns that, and adds the slopes that its force has at a fixed coefficient `slip`."""
    size, tail, head = len(slopes), 3 * int(grip[TAIL]), 3 * int(grip[HEAD])
    span = (
        state[head] - state[tail],
        state[head + 1] - state[tail + 1],
        state[head + 2] - state[tail + 2],
    )
    weighted = ((1.0 + UPRIGHT**2) * span[0], (1.0 + UPRIGHT**2) * span[1], UPRIGHT**2 * span[2])
    norm = math.sqrt(weighted[0] * span[0] + weighted[1] * span[1] + weighted[2] * span[2] + TINY)
    axis = (span[0] / norm, span[1] / norm, 0.0)
    velocity = (state[size + x], state[size + x + 1], 0.0)
    ahead = axis[0] * velocity[0] + axis[1] * velocity[1]
    more = (grip[BACKWARD] if ahead < 0.0 else grip[FORWARD]) - grip[SIDEWAYS]
    for a in range(2):
        for b in range(3):
            slopes[x + a, size + x + b] -= slip * more * axis[a] * axis[b]
            turning = ahead * (a == b) + axis[a] * (velocity[b] - 2.0 * ahead * weighted[b] / norm)
            slopes[x + a, head + b] -= slip * more * turning / norm
            slopes[x + a, tail + b] += slip * more * turning / norm
    return more * ahead * axis[0], more * ahead * axis[1]


@inline
def _add_ground(
    law: Law, grips: Floats, x: int, state: Floats, force: Floats, slopes: Floats
) -> None:
    size, z = len(force), x + 2
    depth, sinking = laws.depth_of(law, -state[z]), -laws.depth_slope(law, -state[z])
    speed, rising = math.hypot(state[size + x], state[size + x + 1]), state[size + z]
    normal = laws.normal_force(law, depth, rising)
    bounce_slope = law.bounce_damping * (depth if law.options & laws.QUADRATIC else 1.0)
    by_height = sinking * (law.stiffness - bounce_slope * rising)
    by_rising = -laws.bounce_coefficient(law, depth)
    load_by_height, load_by_rising = law.stiffness * sinking, 0.0
    if law.options & laws.NO_PULL:
        if normal == 0.0:
            by_height = by_rising = 0.0
        load_by_height, load_by_rising = by_height, by_rising
    force[z] += normal
    slopes[z, z] += by_height
    slopes[z, size + z] += by_rising
    # The slip coefficient is linear in the depth and in the load.
    slip = laws.slip_coefficient(law, depth, laws.friction_load(law, depth, normal), speed)
    slip_by_height = laws.slip_coefficient(law, sinking, load_by_height, speed)
    slip_by_rising = laws.slip_coefficient(law, 0.0, load_by_rising, speed)
    easing = slip / (speed**2 + law.slip_speed**2) if law.options & laws.COULOMB else 0.0
    sideways, axial = 1.0, (0.0, 0.0)
    if len(grips):
        sideways = grips[x // 3, SIDEWAYS]
        axial = _add_axial_slip(grips[x // 3], slip, x, state, slopes)
    for a in range(x, z):
        resisted = sideways * state[size + a] + axial[a - x]
        force[a] -= slip * resisted
        slopes[a, z] -= slip_by_height * resisted
        slopes[a, size + z] -= slip_by_rising * resisted
        slopes[a, size + a] -= slip * sideways
        for b in range(x, z):
            slopes[a, size + b] += easing * resisted * state[size + b]


@kernel
def linearise(
    masses: Floats,
    pairs: Ints,
    links: Floats,
    grips: Floats,
    constants: Floats,
    force: Floats,
    slopes: Floats,
    state: Floats,
    time: float,
) -> float:
    """Fill `force` (3n,) and its derivatives `slopes` (3n, 6n) by the `state` (6n,), which holds
    positions and then velocities. Returns the potential energy."""
    c = constants
    law = Law(c[LAW], c[LAW + 1], c[LAW + 2], c[LAW + 3], c[LAW + 4], c[LAW + 5], int(c[LAW + 6]))
    for row in range(len(force)):
        force[row] = 0.0
        for column in range(2 * len(force)):
            slopes[row, column] = 0.0
    energy = 0.0
    for index in range(len(links)):
        link = links[index]
        rest = link[NOMINAL] + link[SWING] * math.cos(c[FREQUENCY] * time + link[PHASE])
        energy += _add_link(
            link, 3 * pairs[index, 0], 3 * pairs[index, 1], rest, state, force, slopes
        )
    for mass in range(len(masses)):
        weight, height = masses[mass] * c[GRAVITY], state[3 * mass + 2]
        force[3 * mass + 2] -= weight
        energy += weight * height + laws.ground_potential(law, -height)
        _add_ground(law, grips, 3 * mass, state, force, slopes)
    return energy


@kernel
def variational_rates(
    masses: Floats, force: Floats, slopes: Floats, rates: Floats, values: Floats
) -> None:
    """The rates of a state, and of each of the tangent vectors that follow it in `values`."""
    size = len(force)
    for start in range(0, len(values), 2 * size):
        for row in range(size):
            rates[start + row] = values[start + size + row]
            rates[start + size + row] = force[row] if start == 0 else 0.0
    for row in range(size):
        for column in range(2 * size):
            slope = slopes[row, column]
            for start in range(2 * size, len(values) if slope != 0.0 else 0, 2 * size):
                rates[start + size + row] += slope * values[start + column]
        for start in range(0, len(values), 2 * size):
            rates[start + size + row] /= masses[row // 3]
