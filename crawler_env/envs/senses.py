"""Observations, computed once for one crawler and for a block of them."""

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Floats, Ints
from crawler_env.model.model import Model
from crawler_env.model.pose import heading_mass, pose_of, turned
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.compiler import inline, kernel
from crawler_env.physics.lanes import (
    Real,
    Rows,
    filled,
    get_lane,
    maximum,
    minimum,
    narrow_rows_of,
    rows_of,
    set_lane,
    sqrt,
    where_less,
    width_of,
)
from crawler_env.physics.layout import Body
from crawler_env.physics.measure import measure
from crawler_env.physics.queue import Queue, next_block
from crawler_env.physics.step import HELD, advance, set_targets
from crawler_env.physics.vectors import dot, load

BOUND = 1000.0
COLLAPSED_SHARE = 0.1
RUNAWAY_SPEED = 100.0  # Body sizes in a time unit

# Facts about each crawler, in float64. A health of NaN counts as diverged.
CENTRE, FACING, NET_WORK, POSITIVE_WORK, SHORTEST, TOP_SPEED_SQUARED, FACTS = 0, 2, 4, 5, 6, 7, 8
# Scales: two units, max_strain, whether goals are points, then the rest shape as x, y pairs.
_SIZE, _WEIGHT, _MAX_STRAIN, _GOAL_IS_POINT, _SHAPE = range(5)
# A thread's output rows: the goal, the facts, then the observation.
_GOAL, _FACTS, OUTPUT_HEADER = 0, 2, 2 + FACTS

# The scales, goals and facts, then the observations and the last good ones.
Arrays = tuple[Floats, Floats, Floats, NDArray[np.float32], NDArray[np.float32]]


def observation_size(model: Model) -> int:
    horizontal = 1 if model.planar else 2
    return (3 * horizontal + 3) * model.mass_count + 2 * model.link_count + horizontal


def scales_of(model: Model, max_strain: float, goal_is_point: bool) -> Floats:
    pose = pose_of(model.positions, heading_mass(model))
    shape = turned(model.positions[:, :2] - pose[1:], -pose[0]) / model.size
    weight = float(model.mass.sum() * model.gravity) or 1.0
    return np.array([model.size, weight, max_strain, goal_is_point, *shape.ravel()])


@inline
def _frame(readings: Rows, body: Body, scales: Floats) -> tuple[Real, Real, Real, Real]:
    """The centre, and the cosine and sine of the turn that best fits the rest shape to the body.

    Unlike the direction of one link, this stays smooth while the body tumbles.
    """
    x = y = cos = sin = filled(readings[0], 0.0)
    for mass in range(body.masses):
        here = load(readings, at.read_mass(mass) + at.READ_POSITION)
        x, y = x + here[0], y + here[1]
    x, y = x * (1.0 / body.masses), y * (1.0 / body.masses)
    for mass in range(0 if body.options & laws.PLANAR else body.masses):
        here = load(readings, at.read_mass(mass) + at.READ_POSITION)
        ahead, aside = scales[_SHAPE + 2 * mass], scales[_SHAPE + 2 * mass + 1]
        cos += ahead * (here[0] - x) + aside * (here[1] - y)
        sin += ahead * (here[1] - y) - aside * (here[0] - x)
    fit, least = sqrt(cos * cos + sin * sin), 1e-9 * scales[_SIZE]
    return x, y, where_less(fit, least, 1.0, cos / fit), where_less(fit, least, 0.0, sin / fit)


@inline
def _put_turned(out: Rows, row: int, x: Real, y: Real, cos: Real, sin: Real, body: Body) -> int:
    out[row] = cos * x + sin * y
    if body.options & laws.PLANAR:
        return row + 1
    out[row + 1] = cos * y - sin * x
    return row + 2


@inline
def _sense(
    state: Rows, readings: Rows, memory: Rows, out: Rows, body: Body, scales: Floats
) -> None:
    """Fill `out`. `memory` has each link's length and rest length at the call before."""
    x, y, cos, sin = _frame(readings, body, scales)
    per_size, per_weight = 1.0 / scales[_SIZE], 1.0 / scales[_WEIGHT]
    row, zero = OUTPUT_HEADER, filled(x, 0.0)
    top_speed = net_work = positive_work = zero
    shortest = zero + 1.0
    for mass in range(body.masses):
        own = at.read_mass(mass)
        here = load(readings, own + at.READ_POSITION)
        row = _put_turned(out, row, here[0] - x, here[1] - y, cos * per_size, sin * per_size, body)
        out[row] = readings[own + at.CLEARANCE] * per_size
        row += 1
    for source, scale in ((at.READ_VELOCITY, per_size), (at.CONTACT_FORCE, per_weight)):
        for mass in range(body.masses):
            vector = load(readings, at.read_mass(mass) + source)
            row = _put_turned(out, row, vector[0], vector[1], cos * scale, sin * scale, body)
            out[row] = vector[2] * scale
            row += 1
            if source == at.READ_VELOCITY:
                top_speed = maximum(dot(vector, vector), top_speed) + 0.0 * top_speed  # Keeps NaN.
    for link in range(body.links):
        own, reading = at.state_link(body, link), at.read_link(body, link)
        length, rest = readings[reading + at.LENGTH], readings[reading + at.READ_REST]
        per_nominal = 1.0 / state[own + at.NOMINAL]
        out[row + link] = length * per_nominal - 1.0
        out[row + body.links + link] = (rest * per_nominal - 1.0) * (1.0 / scales[_MAX_STRAIN])
        shortest = minimum(shortest, length * per_nominal)
        # A held action works only as it begins: it changes the spring's energy at a fixed length.
        old_length, old_rest = memory[2 * link], memory[2 * link + 1]
        work = (
            state[own + at.STIFFNESS] * (old_rest - rest) * (old_length - 0.5 * (old_rest + rest))
        )
        net_work, positive_work = net_work + work, positive_work + maximum(work, 0.0)
        memory[2 * link], memory[2 * link + 1] = length, rest
    x, y = x * per_size, y * per_size
    point = scales[_GOAL_IS_POINT]
    goal_x, goal_y = out[_GOAL] - point * x, out[_GOAL + 1] - point * y
    _put_turned(out, row + 2 * body.links, goal_x, goal_y, cos, sin, body)
    facts = (x, y, cos, sin, net_work, positive_work, shortest, top_speed * (per_size * per_size))
    for index in range(FACTS):
        out[_FACTS + index] = facts[index]


@inline
def _observe(
    state: Rows,
    readings: Rows,
    memory: Rows,
    out: Rows,
    body: Body,
    first: int,
    arrays: Arrays,
) -> None:
    """Sense the crawlers from number `first` on, between lanes and the arrays of Python."""
    scales, goals, facts, observations, last_good = arrays
    lanes = min(width_of(state), len(observations) - first)
    for lane in range(lanes):
        set_lane(out, _GOAL, lane, goals[0, first + lane])
        set_lane(out, _GOAL + 1, lane, goals[1, first + lane])
    _sense(state, readings, memory, out, body, scales)
    for entry in range(observations.shape[1]):
        out[OUTPUT_HEADER + entry] = minimum(maximum(out[OUTPUT_HEADER + entry], -BOUND), BOUND)
    for lane in range(lanes):
        for fact in range(FACTS):
            facts[fact, first + lane] = get_lane(out, _FACTS + fact, lane)
        if get_lane(out, _FACTS + TOP_SPEED_SQUARED, lane) < RUNAWAY_SPEED**2:
            for entry in range(observations.shape[1]):
                last_good[first + lane, entry] = get_lane(out, OUTPUT_HEADER + entry, lane)
    for crawler in range(first, first + lanes):
        for entry in range(observations.shape[1]):
            observations[np.uintp(crawler), entry] = last_good[np.uintp(crawler), entry]


@kernel
def observe_blocks(
    queue: Queue,
    thread: int,
    work: Floats,
    states: Floats,
    graph: Ints,
    relief: Floats,
    scratch: tuple[Floats, Floats, Floats],
    arrays: Arrays,
    actions: Floats,
    steps: int,
) -> None:
    """Hold `actions` for `steps` steps, measure and sense: all while a block is in the cache."""
    body, memory, own = at.body_of(graph, relief), scratch[2], rows_of(work, thread)
    readings, out = rows_of(scratch[0], thread), rows_of(scratch[1], thread)
    block = next_block(queue, thread, len(states))
    while block >= 0:
        state = rows_of(states, block)
        if steps:
            set_targets(own, body, actions, block)
            for link in range(body.links):
                row, nominal = at.work_link(body, link) + at.TARGET, at.state_link(body, link)
                own[row] = (own[row] * arrays[0][_MAX_STRAIN] + 1.0) * state[nominal + at.NOMINAL]
            advance(state, own, body, HELD, steps)
        measure(state, own, readings, body)
        _observe(
            state, readings, rows_of(memory, block), out, body, block * width_of(state), arrays
        )
        block = next_block(queue, thread, len(states))


@kernel
def observe_measured(
    states: Floats,
    graph: Ints,
    relief: Floats,
    scratch: tuple[Floats, Floats, Floats],
    arrays: Arrays,
) -> None:
    """Sense a lone crawler whose readings are already in the scratch space."""
    readings, out = narrow_rows_of(scratch[0], 0), narrow_rows_of(scratch[1], 0)
    state, memory = narrow_rows_of(states, 0), narrow_rows_of(scratch[2], 0)
    _observe(state, readings, memory, out, at.body_of(graph, relief), 0, arrays)
