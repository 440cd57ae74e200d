"""Where each number lives in a block: an array of rows, with one crawler in each lane.

There are three kinds of block. *State* holds constants and motion. *Work* is one thread's
scratch space. *Readings* hold what `measure` derives. Each starts with a header, then has a run of
rows for each mass, then one for each link. A vector takes three rows.
"""

from typing import NamedTuple

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline
from crawler_env.physics.laws import FITTED

# State begins with rows that are float64 in any block: they add up small amounts, hold whole
# numbers or meet large ones. Positions are measured from ORIGIN, which follows a float32 crawler.
TIME, GAIT_COS, GAIT_SIN, TICK_COS, TICK_SIN, NOISE_SEED, NOISE_STREAM, NOISE_INTERVAL = range(8)
SLOPE_X, SLOPE_Y, BUMP_WAVELENGTH, ORIGIN = range(8, 12)
PRECISE_ROWS = 14
# The rest of its header. LAG is how far the velocity trails the position: 0 at a start, then dt/2.
DT, LAG, GRAVITY, BUMP_HEIGHT, NOISE_STRENGTH = range(2 * PRECISE_ROWS, 33)
GROUND_STIFFNESS, SLIP_DAMPING, BOUNCE_DAMPING, FRICTION, SLIP_SPEED, SMOOTHING = range(33, 39)
STATE_HEADER = 39
# State of a mass. PUSH is an outside force.
POSITION, VELOCITY, MASS, PUSH, STATE_MASS = 0, 3, 6, 7, 10
# State of a link. REST is the rest length just before now; the gait adds COS_PART · cos + ...
STIFFNESS, DAMPING, REST, NOMINAL, COS_PART, SIN_PART, STATE_LINK = range(7)
# Only a body with cables or grip has a tail: the slack smoothing, 1 or 0 for each link as it is a
# cable or not, and three factors of friction for each mass.

# Work begins with float64 rows that say which random values it holds.
DRAWN_SEED, DRAWN_STREAM, DRAWN_KNOT, WORK_HEADER = 0, 1, 2, 6
# Work of a mass. FIRST is f / D, and INNER the first sweep's result. The ground's dampers along it
# and across it each have a drag, and a yield of 1 / (mass + θ dt · drag). SPRING is its push.
FIRST, INNER, ACCELERATION = 0, 3, 6
SLIP_YIELD, BOUNCE_YIELD, SLIP_DRAG, BOUNCE_DRAG, SPRING = range(9, 14)
# On uneven ground. SURFACE is a height and two slopes.
SURFACE, NORMAL, SUNK, STRETCH = 14, 17, 20, 21
OUTSIDE, NOISE_BEFORE, NOISE_AFTER = 22, 25, 28
# With grip, the slip damper is the sideways one, and there is a third along AXIS.
AXIS, AXIAL_YIELD, AXIAL_DRAG, WORK_MASS = 31, 34, 35, 37
# Work of a link. PULL is its tension, and the next row minus that. USED is the rest length for this
# step's kick, and TARGET the one being held. SPAN is its length.
DIRECTION, PULL, USED, TARGET, SPAN = 0, 3, 5, 6, 7
# With cables: the rest length is USED ± JUMP on the two sides of now, and FELT is the damping.
JUMP, FELT, WORK_LINK = 8, 9, 10

# Readings header: four energies, then four powers.
KINETIC, GRAVITY_ENERGY, SPRING_ENERGY, GROUND_ENERGY = range(4)
LINK_POWER, SLIP_POWER, BOUNCE_POWER, OUTSIDE_POWER = range(4, 8)
READ_HEADER = 8
# Readings of a mass, whose CLEARANCE is its height over the ground, and of a link.
READ_POSITION, READ_VELOCITY, CONTACT_FORCE, CLEARANCE, READ_MASS = 0, 3, 6, 9, 10
LENGTH, READ_REST, READ_LINK = range(3)


class Body(NamedTuple):
    """What all lanes share."""

    masses: int
    links: int
    options: int
    pairs: Ints  # Each link's ends, and then with grip each mass's tail and head
    ends: Ints  # 2 · link + side for each end of a link, sorted by mass
    first_end: Ints  # Where each mass's run of `ends` begins, and where the last one stops
    relief: Floats  # The height map's spline coefficients
    spacing: float
    cell: float  # The origin moves by this power of two


@inline
def ends_of(body: Body, link: int) -> tuple[int, int]:
    return body.pairs[link, 0], body.pairs[link, 1]


@inline
def axis_of(body: Body, mass: int) -> tuple[int, int]:
    return ends_of(body, body.links + mass)


@inline
def state_mass(mass: int) -> int:
    return STATE_HEADER + STATE_MASS * mass


@inline
def state_link(body: Body, link: int) -> int:
    return state_mass(body.masses) + STATE_LINK * link


@inline
def state_slack(body: Body) -> int:
    return state_link(body, body.links)


@inline
def state_cable(body: Body, link: int) -> int:
    return state_slack(body) + 1 + link


@inline
def state_grip(body: Body, mass: int) -> int:
    return state_cable(body, body.links) + 3 * mass


@inline
def state_rows(body: Body) -> int:
    return state_grip(body, body.masses) if body.options & FITTED else state_slack(body)


@inline
def work_mass(mass: int) -> int:
    return WORK_HEADER + WORK_MASS * mass


@inline
def work_link(body: Body, link: int) -> int:
    return work_mass(body.masses) + WORK_LINK * link


@inline
def read_mass(mass: int) -> int:
    return READ_HEADER + READ_MASS * mass


@inline
def read_link(body: Body, link: int) -> int:
    return read_mass(body.masses) + READ_LINK * link


def reading_rows(body: Body) -> int:
    return READ_HEADER + READ_MASS * body.masses + READ_LINK * body.links


def tail_rows(body: Body) -> int:
    return 1 + body.links + 3 * body.masses if body.options & FITTED else 0


def work_rows(body: Body) -> int:
    return WORK_HEADER + WORK_MASS * body.masses + WORK_LINK * body.links
