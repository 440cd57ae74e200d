"""A rollout of blocks, forwards with checkpoints, and backwards from them.

Going back, each stretch between two checkpoints is stepped again onto a tape, which keeps every
step's motion and work. With stretches of √n steps, n steps need memory in proportion to √n.
A step's work on pairs fits only the list that it had, so with solid contact each step is taken once
more, just before the way back through it.
"""

from typing import NamedTuple

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import kernel, routine
from crawler_env.compiled.programs import call, copy
from crawler_env.compiled.threads import Share
from crawler_env.engines.kernels import Job, blocks_for, from_lanes, measure, to_lanes

# What the way back notes at each checkpoint: the largest adjoint of a velocity, and the sums of the
# largest adjoints that the loss gave to positions and to velocities in that stretch.
GROWN, GIVEN_POSITIONS, GIVEN_VELOCITIES, GROWTH_ROWS = range(4)


class CheckpointSchedule(NamedTuple):
    """`actions` of `steps` each, with a checkpoint every `stretch` steps and one at the end."""

    targets: Floats  # (actions, count, links), with no actions for a gait
    actions: int
    steps: int
    stretch: int
    stretches: int
    checkpoints: Floats  # (blocks, stretches + 1, rows, lanes)


class Programs(NamedTuple):
    """The programs for the first step of an action, for a later one, and for a sample."""

    first: int
    later: int
    sample: int


class Samples(NamedTuple):
    """(actions + 1, count, 3 · masses). As adjoints, either may have no samples."""

    positions: Floats
    velocities: Floats


class Rows(NamedTuple):
    """The rows of positions and velocities in the motion, and those of a sample and the targets."""

    positions: Ints
    velocities: Ints
    sample: Ints
    targets: Ints


class Tapes(NamedTuple):
    """Each thread's tape: `stretch` + 1 motions, `stretch` work blocks, and two single blocks."""

    motion: Floats
    work: Floats
    sample: Floats
    target_adjoints: Floats


class Returns(NamedTuple):
    """Adjoints. `growth` has a block for each stretch of each block."""

    constants: Floats
    motion: Floats
    targets: Floats
    growth: Floats


@routine
def _load_targets(
    job: Job, thread: int, block: int, schedule: CheckpointSchedule, action: int
) -> None:
    if len(schedule.targets):
        to_lanes(schedule.targets[action], block, job.targets[thread])


@kernel
def run_forward(
    share: Share,
    job: Job,
    schedule: CheckpointSchedule,
    run: Programs,
    rows: Rows,
    scratch: Floats,
    out: Samples,
) -> None:
    thread = share.thread
    sample = scratch[share.thread]
    for block in range(share.first, share.end):
        motion = job.motion[block]
        kept = 0
        due = 0
        for action in range(schedule.actions + 1):
            measure(job, thread, block, run.sample, sample)
            from_lanes(motion, rows.positions, block, out.positions[action])
            from_lanes(sample, rows.sample, block, out.velocities[action])
            for step in range(schedule.steps if action < schedule.actions else 0):
                if not due:
                    copy(motion, schedule.checkpoints[block, kept])
                    kept = kept + 1
                    due = schedule.stretch
                if not step:
                    _load_targets(job, thread, block, schedule, action)
                blocks = blocks_for(job, thread, block, motion)
                call(
                    run.later if step else run.first,
                    (*blocks, job.targets[thread], job.work[thread]),
                )
                due -= 1
        copy(motion, schedule.checkpoints[block, kept])


@routine
def _add_largest(values: Floats, rows: Ints, out: Floats) -> bool:
    """Add each lane's largest size among `rows` to `out`. Returns whether any is not 0."""
    found = False
    for lane in range(len(out)):
        largest = 0.0
        for row in rows:
            largest = max(largest, abs(values[row, lane]))
        out[lane] += largest
        found |= largest > 0.0
    return found


@routine
def _sample_back(
    given: Samples,
    action: int,
    block: int,
    rows: Rows,
    program: int,
    blocks: tuple[Floats, ...],
    growth: Floats,
) -> None:
    sample = blocks[4]
    motion_adjoint = blocks[6]
    if len(given.positions):
        to_lanes(given.positions[action], block, sample)
        _add_largest(sample, rows.sample, growth[GIVEN_POSITIONS])
        for entry in range(len(rows.positions)):
            for lane in range(sample.shape[1]):
                motion_adjoint[rows.positions[entry], lane] += sample[entry, lane]
    if len(given.velocities):
        to_lanes(given.velocities[action], block, sample)
        if _add_largest(sample, rows.sample, growth[GIVEN_VELOCITIES]):
            call(program, blocks)


@kernel
def run_backward(
    share: Share,
    job: Job,
    schedule: CheckpointSchedule,
    record: Programs,
    back: Programs,
    rows: Rows,
    tapes: Tapes,
    given: Samples,
    out: Returns,
) -> None:
    thread = share.thread
    total = schedule.actions * schedule.steps
    motions = tapes.motion[thread]
    works = tapes.work[thread]
    targets = job.targets[thread]
    of_targets = tapes.target_adjoints[thread]
    work = job.work[thread]
    taped = job.broad_phase is None
    for block in range(share.first, share.end):
        adjoints = out.constants[block], out.motion[block]
        sampling = (tapes.sample[thread], *adjoints, work)
        end = blocks_for(job, thread, block, schedule.checkpoints[block, schedule.stretches])
        growth = out.growth[block, schedule.stretches - 1]
        _sample_back(given, schedule.actions, block, rows, back.sample, (*end, *sampling), growth)
        for stretch in range(schedule.stretches - 1, -1, -1):
            growth = out.growth[block, stretch]
            start = stretch * schedule.stretch
            slots = min(schedule.stretch, total - start)
            action, held = divmod(start, schedule.steps)
            copy(schedule.checkpoints[block, stretch], motions[0])
            for slot in range(slots):
                copy(motions[slot], motions[slot + 1])
                if not held:
                    _load_targets(job, thread, block, schedule, action)
                blocks = blocks_for(job, thread, block, motions[slot + 1])
                call(
                    record.later if held else record.first, (*blocks, targets, works[slot * taped])
                )
                action, held = (action, held + 1) if held + 1 < schedule.steps else (action + 1, 0)
            for slot in range(slots - 1, -1, -1):
                action, held = (action, held - 1) if held else (action - 1, schedule.steps - 1)
                if not held:
                    _load_targets(job, thread, block, schedule, action)
                before = blocks_for(job, thread, block, motions[slot])
                if not taped:
                    copy(motions[slot], motions[slot + 1])
                    again = (*before[:2], motions[slot + 1], before[3], targets, works[0])
                    call(record.later if held else record.first, again)
                more = (targets, *adjoints, of_targets, works[slot * taped], work)
                call(back.later if held else back.first, (*before, *more))
                if not held:
                    if len(schedule.targets):
                        from_lanes(of_targets, rows.targets, block, out.targets[action])
                    _sample_back(
                        given, action, block, rows, back.sample, (*before, *sampling), growth
                    )
            _add_largest(out.motion[block], rows.velocities, growth[GROWN])
