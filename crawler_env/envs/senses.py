"""Observations, computed once for one crawler and for a block of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.lanes import Real, filled, maximum, minimum, where_less
from crawler_env.compiled.rows import Rows, bits_of, get_lane, precise, rows_of, set_lane, width_of
from crawler_env.compiled.threads import Share
from crawler_env.compiled.vectors import dot, load
from crawler_env.engines.kernels import Job, Visit, visit
from crawler_env.envs import heading
from crawler_env.envs.heading import Direction, position_of
from crawler_env.envs.inversion import least_volume
from crawler_env.model.model import Model
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.layout import Body
from crawler_env.physics.springs import energy_of
from crawler_env.physics.step import spring_of

BOUND = 1000.0

# Facts about each crawler, in float64. FACING is the body's direction, and FRAME the observation's.
# FRESH is 1 from a start until the first look. TURN and the works are since the look before.
FACING, FRAME, FRESH, CENTRE, TURN, NET_WORK, POSITIVE_WORK = 0, 2, 4, 5, 7, 8, 9
# A speed of NaN counts as diverged.
SHORTEST, LEAST_VOLUME, TOP_SPEED_SQUARED, FACTS = range(10, 14)
SINCE_LAST_LOOK = slice(TURN, POSITIVE_WORK + 1)
# A thread's spare rows: the facts, the goal, then the observation.
_GOAL, OUTPUT_HEADER = FACTS, FACTS + 2


class Scales(NamedTuple):
    version: int
    size: float
    speed: float  # The unit of an observed velocity
    runaway: float  # The speed from which a crawler counts as diverged
    weight: float
    max_strain: float
    goal_is_point: float  # 1 or 0
    shape: Floats  # (masses, 2): the body at rest, seen from above, in its own frame
    cells: Ints  # Those that may not turn inside out


class Senses(NamedTuple):
    scales: Scales
    goals: Floats  # (2, count)
    swivel: float  # How far the frame may turn toward the goal: the tangent of half that angle
    lengths: Floats  # Blocks with each link's length and rest length at the look before
    arms: Floats  # The same for `heading.turn_since`
    facts_before: Floats  # (FACTS, count)
    facts: Floats
    observations: NDArray[np.float32]
    last_good: NDArray[np.float32]


def observation_size(model: Model, version: int) -> int:
    horizontal, vectors = 1 if model.planar else 2, 2 if version else 3
    return vectors * (horizontal + 1) * model.mass_count + 2 * model.link_count + horizontal


@inline
def _put_turned(out: Rows, row: int, x: Real, y: Real, frame: Direction, body: Body) -> int:
    out[row] = frame[0] * x + frame[1] * y
    if body.options & laws.PLANAR:
        return row + 1
    out[row + 1] = frame[0] * y - frame[1] * x
    return row + 2


@inline
def _orient(
    found: Visit, arms: Rows, body: Body, senses: Senses, centre: Direction, goal: Direction
) -> Direction:
    """Bring the turn, the facing and the frame up to date, and return the frame."""
    out, scales = found.spare, senses.scales
    fresh, zero = out[FRESH], filled(out[0], 0.0)
    facing = frame = (zero + 1.0, zero)
    turn = zero
    if not body.options & laws.PLANAR:
        turn = heading.turn_since(found.state, found.readings, arms, body, scales.size)
        turn = where_less(0.0, fresh, zero, turn)
        if scales.version == 0:
            facing = frame = heading.fitted(found.readings, body, scales.shape, centre, scales.size)
        else:
            facing = heading.turned((out[FACING], out[FACING + 1]), turn)
            aimed = heading.toward((out[FRAME], out[FRAME + 1]), goal, zero + senses.swivel)
            wanted = (
                out[_GOAL] * out[_GOAL] + out[_GOAL + 1] * out[_GOAL + 1] + scales.goal_is_point
            )
            frame = (
                where_less(0.0, wanted, aimed[0], facing[0]),
                where_less(0.0, wanted, aimed[1], facing[1]),
            )
    out[FACING], out[FACING + 1], out[FRAME], out[FRAME + 1] = facing + frame
    out[TURN], out[FRESH] = turn, zero
    return frame


@inline
def _sense_masses(
    found: Visit, body: Body, scales: Scales, centre: Direction, frame: Direction
) -> int:
    """Returns the next free row."""
    readings, out, per_size = found.readings, found.spare, 1.0 / scales.size
    row, top_speed = OUTPUT_HEADER, filled(out[0], 0.0)
    axes = (frame[0] * per_size, frame[1] * per_size)
    for mass in range(body.masses):
        here = position_of(readings, mass)
        row = _put_turned(out, row, here[0] - centre[0], here[1] - centre[1], axes, body)
        clearance = readings[at.read_mass(mass) + at.CLEARANCE] * per_size
        # How deep a foot sinks would tell its load, and a rigid floor has no such depth.
        out[row] = maximum(clearance, 0.0) if scales.version else clearance
        row += 1
    for part in range(1 if scales.version else 2):
        source = at.CONTACT_FORCE if part else at.READ_VELOCITY
        scale = 1.0 / (scales.weight if part else scales.speed)
        axes = (frame[0] * scale, frame[1] * scale)
        for mass in range(body.masses):
            vector = load(readings, at.read_mass(mass) + source)
            row = _put_turned(out, row, vector[0], vector[1], axes, body)
            out[row] = vector[2] * scale
            row += 1
            if not part:
                top_speed = maximum(dot(vector, vector), top_speed) + 0.0 * top_speed  # Keeps NaN.
    out[TOP_SPEED_SQUARED] = top_speed
    return row


@inline
def _sense_links(found: Visit, memory: Rows, body: Body, scales: Scales, row: int) -> None:
    state, readings, out = found
    net_work = positive_work = filled(out[0], 0.0)
    shortest = net_work + 1.0
    for link in range(body.links):
        own, reading = at.state_link(body, link), at.read_link(body, link)
        length, rest = readings[reading + at.LENGTH], readings[reading + at.READ_REST]
        per_nominal = 1.0 / state[own + at.NOMINAL]
        out[row + link] = length * per_nominal - 1.0
        out[row + body.links + link] = (rest * per_nominal - 1.0) * (1.0 / scales.max_strain)
        shortest = minimum(shortest, length * per_nominal)
        # A held action works only as it begins: it changes the spring's energy at a fixed length.
        old_length, old_rest = memory[2 * link], memory[2 * link + 1]
        if body.options & laws.CABLED:
            spring = spring_of(state, body, link)
            work = energy_of(spring, old_length - rest) - energy_of(spring, old_length - old_rest)
        else:
            mean_stretch = old_length - 0.5 * (old_rest + rest)
            work = state[own + at.STIFFNESS] * (old_rest - rest) * mean_stretch
        net_work, positive_work = net_work + work, positive_work + maximum(work, 0.0)
        memory[2 * link], memory[2 * link + 1] = length, rest
    out[NET_WORK], out[POSITIVE_WORK], out[SHORTEST] = net_work, positive_work, shortest


@inline
def _sense(found: Visit, body: Body, block: int, senses: Senses) -> None:
    out, scales = found.spare, senses.scales
    x = y = filled(out[0], 0.0)
    for mass in range(body.masses):
        here = position_of(found.readings, mass)
        x, y = x + here[0], y + here[1]
    centre = (x * (1.0 / body.masses), y * (1.0 / body.masses))
    out[CENTRE], out[CENTRE + 1] = centre[0] * (1.0 / scales.size), centre[1] * (1.0 / scales.size)
    goal = (
        out[_GOAL] - scales.goal_is_point * out[CENTRE],
        out[_GOAL + 1] - scales.goal_is_point * out[CENTRE + 1],
    )
    frame = _orient(found, rows_of(senses.arms, block), body, senses, centre, goal)
    row = _sense_masses(found, body, scales, centre, frame)
    _sense_links(found, rows_of(senses.lengths, block), body, scales, row)
    _put_turned(out, row + 2 * body.links, goal[0], goal[1], frame, body)
    out[LEAST_VOLUME] = least_volume(found.readings, scales.cells, scales.size)


@inline
def _observe(found: Visit, body: Body, block: int, senses: Senses) -> None:
    """Sense one block's crawlers, between lanes and the arrays of Python."""
    out, scales, facts, last_good = found.spare, senses.scales, senses.facts, senses.last_good
    first, entries = block * width_of(out), last_good.shape[1]
    lanes = min(width_of(out), len(last_good) - first)
    for fact in range(FRESH + 1):  # Row by row: a column's entries would evict each other.
        for lane in range(lanes):
            set_lane(out, fact, lane, senses.facts_before[fact, np.uintp(first + lane)])
    for lane in range(lanes):
        for axis in range(2):  # The kernel measures from each crawler's own origin.
            origin = get_lane(precise(found.state), at.ORIGIN + axis, lane) / scales.size
            goal = senses.goals[axis, first + lane] - scales.goal_is_point * origin
            set_lane(out, _GOAL + axis, lane, goal)
    _sense(found, body, block, senses)
    for entry in range(entries):
        out[OUTPUT_HEADER + entry] = minimum(maximum(out[OUTPUT_HEADER + entry], -BOUND), BOUND)
    for fact in range(FACTS):
        for lane in range(lanes):
            facts[fact, np.uintp(first + lane)] = get_lane(out, fact, lane)
    for lane in range(lanes):
        crawler = np.uintp(first + lane)
        for axis in range(2 if bits_of(out) < 64 else 0):
            origin = get_lane(precise(found.state), at.ORIGIN + axis, lane)
            facts[CENTRE + axis, crawler] += origin / scales.size
        if get_lane(out, TOP_SPEED_SQUARED, lane) < scales.runaway**2:
            for entry in range(entries):
                last_good[crawler, entry] = get_lane(out, OUTPUT_HEADER + entry, lane)
    for lane in range(lanes):
        crawler = np.uintp(first + lane)
        for entry in range(entries):
            senses.observations[crawler, entry] = last_good[crawler, entry]


@kernel
def observe_blocks(share: Share, job: Job, senses: Senses) -> None:
    for block in range(share.first, share.end):
        _observe(visit(job, share, block), job.body, block, senses)
