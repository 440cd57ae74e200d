"""Where each number lives in a block: an array of rows, with one crawler in each lane.

There are three kinds of block. *State* holds constants and motion. *Work* is one thread's
scratch space. *Readings* hold what `measure` derives. Each starts with a header, then has a run of
rows for each mass, then one for each link. A vector takes three rows.
"""

from typing import NamedTuple

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline

# State header. LAG is how far the stored velocity trails the position: 0 at a start, then dt/2.
DT, LAG, TIME, GRAVITY = range(4)
GROUND_STIFFNESS, SLIP_DAMPING, BOUNCE_DAMPING, FRICTION, SLIP_SPEED, SMOOTHING = range(4, 10)
GAIT_COS, GAIT_SIN, TICK_COS, TICK_SIN = range(10, 14)
SLOPE_X, SLOPE_Y, BUMP_HEIGHT, BUMP_WAVELENGTH, MAP_SPACING = range(14, 19)
NOISE_STRENGTH, NOISE_INTERVAL, NOISE_SEED, NOISE_STREAM = range(19, 23)
STATE_HEADER = 23
# State of a mass. PUSH is an outside force.
POSITION, VELOCITY, MASS, PUSH, STATE_MASS = 0, 3, 6, 7, 10
# State of a link. REST is the rest length just before now; the gait adds COS_PART · cos + ...
STIFFNESS, DAMPING, REST, NOMINAL, COS_PART, SIN_PART, STATE_LINK = range(7)

# Work of a mass. The yields are 1 / (mass + dt/2 · damping), along the ground and across it.
FORCE, ACCELERATION, SLIP_YIELD, BOUNCE_YIELD, NORMAL, HEIGHT, OUTSIDE = 0, 3, 6, 7, 8, 11, 12
INNER, WORK_MASS = 15, 18  # INNER holds the first sweep's result.
# Work of a link. USED is the rest length for this step's kick, and TARGET the one being held.
DIRECTION, USED, TARGET, WORK_LINK = 0, 3, 4, 5

# Readings header: four energies, then four powers.
KINETIC, GRAVITY_ENERGY, SPRING_ENERGY, GROUND_ENERGY = range(4)
LINK_POWER, SLIP_POWER, BOUNCE_POWER, OUTSIDE_POWER = range(4, 8)
READ_HEADER = 8
# Readings of a mass, whose CLEARANCE is its height over the ground, and of a link.
READ_POSITION, READ_VELOCITY, CONTACT_FORCE, CLEARANCE, READ_MASS = 0, 3, 6, 9, 10
LENGTH, READ_REST, READ_LINK = range(3)


class Body(NamedTuple):
    """What all lanes share. `relief` holds the height map's spline coefficients."""

    masses: int
    links: int
    options: int
    pairs: Ints
    relief: Floats


@inline
def ends_of(body: Body, link: int) -> tuple[int, int]:
    return body.pairs[link, 0], body.pairs[link, 1]


@inline
def state_mass(mass: int) -> int:
    return STATE_HEADER + STATE_MASS * mass


@inline
def state_link(body: Body, link: int) -> int:
    return state_mass(body.masses) + STATE_LINK * link


@inline
def work_mass(mass: int) -> int:
    return WORK_MASS * mass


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
