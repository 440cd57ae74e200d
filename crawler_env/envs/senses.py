"""Observations, computed once for one crawler and for a block of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.lanes import Real, filled, maximum, minimum, sqrt, where_less
from crawler_env.compiled.rows import Rows, get_lane, precise, rows_of, set_lane, width_of
from crawler_env.compiled.threads import Share
from crawler_env.compiled.vectors import dot, load
from crawler_env.engines.kernels import Job, Visit, visit
from crawler_env.model.model import Model
from crawler_env.model.pose import heading_mass, pose_of, turned
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.layout import Body

BOUND = 1000.0
COLLAPSED_SHARE = 0.1
RUNAWAY_SPEED = 100.0  # Body sizes in a time unit

# Facts about each crawler, in float64. A health of NaN counts as diverged.
CENTRE, FACING, NET_WORK, POSITIVE_WORK, SHORTEST, TOP_SPEED_SQUARED, FACTS = 0, 2, 4, 5, 6, 7, 8
# A thread's output rows: the goal, the facts, then the observation.
_GOAL, _FACTS, OUTPUT_HEADER = 0, 2, 2 + FACTS


class Scales(NamedTuple):
    size: float
    weight: float
    max_strain: float
    goal_is_point: float  # 1 or 0
    shape: Floats  # (masses, 2): the body at rest, seen from above, in its own frame


class Senses(NamedTuple):
    scales: Scales
    goals: Floats  # (2, count)
    memory: Floats  # Blocks with each link's length and rest length at the call before
    facts: Floats  # (FACTS, count)
    observations: NDArray[np.float32]
    last_good: NDArray[np.float32]


def observation_size(model: Model) -> int:
    horizontal = 1 if model.planar else 2
    return (3 * horizontal + 3) * model.mass_count + 2 * model.link_count + horizontal


def scales_of(model: Model, max_strain: float, goal_is_point: bool) -> Scales:
    pose = pose_of(model.positions, heading_mass(model))
    shape = turned(model.positions[:, :2] - pose[1:], -pose[0]) / model.size
    weight = float(model.mass.sum() * model.gravity) or 1.0
    return Scales(model.size, weight, float(max_strain), float(goal_is_point), shape)


@inline
def _frame(readings: Rows, body: Body, scales: Scales) -> tuple[Real, Real, Real, Real]:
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
        ahead, aside = scales.shape[mass, 0], scales.shape[mass, 1]
        cos += ahead * (here[0] - x) + aside * (here[1] - y)
        sin += ahead * (here[1] - y) - aside * (here[0] - x)
    fit, least = sqrt(cos * cos + sin * sin), 1e-9 * scales.size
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
    state: Rows, readings: Rows, memory: Rows, out: Rows, body: Body, scales: Scales
) -> None:
    """Fill `out`. `memory` has each link's length and rest length at the call before."""
    x, y, cos, sin = _frame(readings, body, scales)
    per_size, per_weight = 1.0 / scales.size, 1.0 / scales.weight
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
        out[row + body.links + link] = (rest * per_nominal - 1.0) * (1.0 / scales.max_strain)
        shortest = minimum(shortest, length * per_nominal)
        # A held action works only as it begins: it changes the spring's energy at a fixed length.
        old_length, old_rest = memory[2 * link], memory[2 * link + 1]
        work = (
            state[own + at.STIFFNESS] * (old_rest - rest) * (old_length - 0.5 * (old_rest + rest))
        )
        net_work, positive_work = net_work + work, positive_work + maximum(work, 0.0)
        memory[2 * link], memory[2 * link + 1] = length, rest
    x, y = x * per_size, y * per_size
    point = scales.goal_is_point
    goal_x, goal_y = out[_GOAL] - point * x, out[_GOAL + 1] - point * y
    _put_turned(out, row + 2 * body.links, goal_x, goal_y, cos, sin, body)
    facts = (x, y, cos, sin, net_work, positive_work, shortest, top_speed * (per_size * per_size))
    for index in range(FACTS):
        out[_FACTS + index] = facts[index]


@inline
def _observe(found: Visit, body: Body, block: int, senses: Senses) -> None:
    """Sense one block's crawlers, between lanes and the arrays of Python."""
    state, out, goals, facts = found.state, found.spare, senses.goals, senses.facts
    observations, last_good, first = senses.observations, senses.last_good, block * width_of(state)
    lanes = min(width_of(state), len(observations) - first)
    for lane in range(lanes):
        for axis in range(2):  # The kernel measures from each crawler's own origin.
            origin = get_lane(precise(state), at.ORIGIN + axis, lane) / senses.scales.size
            goal = goals[axis, first + lane] - senses.scales.goal_is_point * origin
            set_lane(out, _GOAL + axis, lane, goal)
    _sense(state, found.readings, rows_of(senses.memory, block), out, body, senses.scales)
    for entry in range(observations.shape[1]):
        out[OUTPUT_HEADER + entry] = minimum(maximum(out[OUTPUT_HEADER + entry], -BOUND), BOUND)
    for lane in range(lanes):
        for fact in range(FACTS):
            facts[fact, first + lane] = get_lane(out, _FACTS + fact, lane)
        for axis in range(2):
            origin = get_lane(precise(state), at.ORIGIN + axis, lane)
            facts[CENTRE + axis, first + lane] += origin / senses.scales.size
        if get_lane(out, _FACTS + TOP_SPEED_SQUARED, lane) < RUNAWAY_SPEED**2:
            for entry in range(observations.shape[1]):
                last_good[first + lane, entry] = get_lane(out, OUTPUT_HEADER + entry, lane)
    for crawler in range(first, first + lanes):
        for entry in range(observations.shape[1]):
            observations[np.uintp(crawler), entry] = last_good[np.uintp(crawler), entry]


@kernel
def observe_blocks(share: Share, job: Job, senses: Senses) -> None:
    for block in range(share.first, share.end):
        _observe(visit(job, share, block), job.body, block, senses)
