"""A rollout of blocks, forwards with checkpoints, and backwards from them.

Going back, each stretch between two checkpoints is stepped again onto a tape, which keeps every
step's work block. With stretches of √n steps, n steps need memory in proportion to √n.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.compiled.lanes import Real, any_less, filled, magnitude, maximum
from crawler_env.compiled.rows import Rows, get_lane, precise, rows_of, set_lane, width_of
from crawler_env.compiled.threads import Share
from crawler_env.compiled.vectors import add_to, load, store
from crawler_env.physics import layout as at
from crawler_env.physics.adjoint import Pass, gait_back, step_back, velocity_now_back
from crawler_env.physics.laws import PLANAR
from crawler_env.physics.layout import Body
from crawler_env.physics.measure import velocity_now
from crawler_env.physics.step import (
    GAIT,
    accelerate,
    advance,
    drive,
    keep_rest_lengths,
    move,
    set_targets,
)

# A checkpoint holds the clock's three rows and LAG, then all that moves.
_LAG, _CHECKPOINT_HEADER = 3, 4
# What the way back notes at each checkpoint: the largest weight of a velocity, and the sums of the
# largest weights that the loss put on positions and on velocities in that stretch.
GROWN, GIVEN_POSITIONS, GIVEN_VELOCITIES, GROWTH_ROWS = range(4)


class Course(NamedTuple):
    """`actions` of `steps` each, with a checkpoint every `stretch` steps and one at the end."""

    targets: Floats  # (actions, count, links), unless the mode is GAIT
    mode: int
    actions: int
    steps: int
    stretch: int
    stretches: int
    checkpoints: Floats  # Those of one block follow each other.


class Samples(NamedTuple):
    """(actions + 1, count, masses, 3). As weights, either may have no samples."""

    positions: Floats
    velocities: Floats


class Returns(NamedTuple):
    """`states` has a block for each block, `growth` one for each stretch of each."""

    states: Floats
    targets: Floats
    growth: Floats


class Tapes(NamedTuple):
    """For each thread: two work blocks in `spare`, and `stretch` blocks in the other two."""

    motion: Floats
    work: Floats
    spare: Floats


def checkpoint_rows(body: Body) -> int:
    return _CHECKPOINT_HEADER + 6 * body.masses + body.links


@inline
def _save(state: Rows, kept: Rows, body: Body, with_links: bool) -> None:
    store(kept, 0, load(precise(state), at.TIME))
    kept[_LAG] = state[at.LAG]
    for mass in range(body.masses):
        for row in range(6):
            kept[_CHECKPOINT_HEADER + 6 * mass + row] = state[at.state_mass(mass) + row]
    for link in range(body.links if with_links else 0):
        row = _CHECKPOINT_HEADER + 6 * body.masses + link
        kept[row] = state[at.state_link(body, link) + at.REST]


@inline
def _restore(state: Rows, kept: Rows, body: Body, with_links: bool) -> None:
    store(precise(state), at.TIME, load(kept, 0))
    state[at.LAG] = kept[_LAG]
    for mass in range(body.masses):
        for row in range(6):
            state[at.state_mass(mass) + row] = kept[_CHECKPOINT_HEADER + 6 * mass + row]
    for link in range(body.links if with_links else 0):
        row = _CHECKPOINT_HEADER + 6 * body.masses + link
        state[at.state_link(body, link) + at.REST] = kept[row]


@inline
def _checkpoint(course: Course, block: int, stretch: int) -> Rows:
    return rows_of(course.checkpoints, block * (course.stretches + 1) + stretch)


@inline
def _lanes_in_use(rows: Rows, block: int, count: int) -> int:
    return min(width_of(rows), count - block * width_of(rows))


@inline
def _write_vectors(rows: Rows, first_row: int, stride: int, block: int, out: Floats) -> None:
    """To `out` (count, masses, 3), from rows that lie `stride` apart for each mass."""
    for lane in range(_lanes_in_use(rows, block, len(out))):
        crawler = np.uintp(block * width_of(rows) + lane)
        for mass in range(out.shape[1]):
            for axis in range(3):
                out[crawler, mass, axis] = get_lane(rows, first_row + stride * mass + axis, lane)


@routine
def _sample(state: Rows, work: Rows, body: Body, block: int, out: Samples, sample: int) -> None:
    keep_rest_lengths(state, work, body)
    accelerate(state, work, body)
    for mass in range(body.masses):
        store(work, at.work_mass(mass) + at.INNER, velocity_now(state, work, mass))
    _write_vectors(
        state, at.state_mass(0) + at.POSITION, at.STATE_MASS, block, out.positions[sample]
    )
    _write_vectors(work, at.work_mass(0) + at.INNER, at.WORK_MASS, block, out.velocities[sample])


@kernel
def run_forward(
    share: Share, body: Body, states: Floats, works: Floats, course: Course, out: Samples
) -> None:
    work = rows_of(works, share.thread)
    for block in range(share.first, share.end):
        state, step = rows_of(states, block), 0
        _sample(state, work, body, block, out, 0)
        while step < course.actions * course.steps:
            (action, held), (stretch, done) = (
                divmod(step, course.steps),
                divmod(step, course.stretch),
            )
            if not done:
                _save(state, _checkpoint(course, block, stretch), body, True)
            if not held and course.mode != GAIT:
                set_targets(work, body, course.targets[action], block)
            steps = min(course.steps - held, course.stretch - done)
            advance(state, work, body, course.mode, steps)
            step += steps
            if held + steps == course.steps:
                _sample(state, work, body, block, out, action + 1)
        _save(state, _checkpoint(course, block, course.stretches), body, True)


@inline
def _read_weights(
    spare: Rows, body: Body, block: int, weights: Floats, growth: Rows, given: int
) -> bool:
    """From `weights` (count, masses, 3) to the accelerations' rows. Says if any is not 0."""
    for lane in range(width_of(spare)):
        crawler = np.uintp(min(block * width_of(spare) + lane, len(weights) - 1))
        for mass in range(weights.shape[1]):
            for axis in range(3):
                row = at.work_mass(mass) + at.ACCELERATION + axis
                set_lane(spare, row, lane, weights[crawler, mass, axis])
    # An upright planar body would topple if it could, so a weight on y would grow without end.
    for mass in range(body.masses if body.options & PLANAR else 0):
        spare[at.work_mass(mass) + at.ACCELERATION + 1] = filled(spare[0], 0.0)
    largest = _largest(spare, at.work_mass(0) + at.ACCELERATION, at.WORK_MASS, weights.shape[1])
    growth[given] += largest
    return any_less(0.0, largest)


@inline
def _largest(rows: Rows, first_row: int, stride: int, masses: int) -> Real:
    largest = filled(rows[0], 0.0)
    for mass in range(masses):
        for axis in range(3):
            largest = maximum(largest, magnitude(rows[first_row + stride * mass + axis]))
    return largest


@routine
def _sample_back(
    rows: Pass, body: Body, block: int, weights: Samples, sample: int, growth: Rows
) -> None:
    state, work, back, spare = rows
    if len(weights.positions):
        _read_weights(spare, body, block, weights.positions[sample], growth, GIVEN_POSITIONS)
        for mass in range(body.masses):
            weight = load(spare, at.work_mass(mass) + at.ACCELERATION)
            add_to(back, at.state_mass(mass) + at.POSITION, weight)
    if len(weights.velocities) and _read_weights(
        spare, body, block, weights.velocities[sample], growth, GIVEN_VELOCITIES
    ):
        keep_rest_lengths(state, work, body)
        accelerate(state, work, body)
        velocity_now_back(rows, body)


@inline
def _record(
    state: Rows,
    body: Body,
    block: int,
    course: Course,
    tapes: Tapes,
    steps: tuple[int, int],
    first_slot: int,
) -> None:
    """Take `steps` again, onto the tapes from `first_slot` on."""
    action, held = divmod(steps[0], course.steps)
    for slot in range(first_slot, first_slot + steps[1] - steps[0]):
        work = rows_of(tapes.work, slot)
        _save(state, rows_of(tapes.motion, slot), body, not held)
        if course.mode == GAIT:
            drive(state, work, body, GAIT)
        elif not held:
            set_targets(work, body, course.targets[action], block)
            drive(state, work, body, course.mode)
        else:
            keep_rest_lengths(state, work, body)
        accelerate(state, work, body)
        move(state, work, body)
        action, held = (action, held + 1) if held + 1 < course.steps else (action + 1, 0)


@inline
def _hand_over_targets(spare: Rows, body: Body, block: int, out: Floats) -> None:
    for link in range(body.links):
        row = at.work_link(body, link) + at.TARGET
        for lane in range(_lanes_in_use(spare, block, len(out))):
            out[np.uintp(block * width_of(spare) + lane), link] = get_lane(spare, row, lane)


@kernel
def run_backward(
    share: Share,
    body: Body,
    states: Floats,
    course: Course,
    tapes: Tapes,
    weights: Samples,
    out: Returns,
) -> None:
    work, spare = rows_of(tapes.spare, 2 * share.thread), rows_of(tapes.spare, 2 * share.thread + 1)
    first_slot, total = share.thread * course.stretch, course.actions * course.steps
    for block in range(share.first, share.end):
        state, back = rows_of(states, block), rows_of(out.states, block)
        sampling = Pass(state, work, back, spare)
        growth = rows_of(out.growth, (block + 1) * course.stretches - 1)
        _restore(state, _checkpoint(course, block, course.stretches), body, True)
        _sample_back(sampling, body, block, weights, course.actions, growth)
        if course.mode == GAIT:
            gait_back(state, back, body)
        for stretch in range(course.stretches - 1, -1, -1):
            first, end = stretch * course.stretch, min((stretch + 1) * course.stretch, total)
            growth = rows_of(out.growth, block * course.stretches + stretch)
            _restore(state, _checkpoint(course, block, stretch), body, True)
            _record(state, body, block, course, tapes, (first, end), first_slot)
            action, held = divmod(end, course.steps)
            for slot in range(first_slot + end - first - 1, first_slot - 1, -1):
                action, held = (action, held - 1) if held else (action - 1, course.steps - 1)
                new_target = course.mode != GAIT and not held
                _restore(state, rows_of(tapes.motion, slot), body, not held)
                step_back(Pass(state, rows_of(tapes.work, slot), back, spare), body, new_target)
                if new_target:
                    _hand_over_targets(spare, body, block, out.targets[action])
                if not held:
                    _sample_back(sampling, body, block, weights, action, growth)
                if course.mode == GAIT:
                    gait_back(state, back, body)
            growth[GROWN] = _largest(
                back, at.state_mass(0) + at.VELOCITY, at.STATE_MASS, body.masses
            )
