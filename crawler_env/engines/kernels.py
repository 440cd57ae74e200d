"""The loops around programs. A block does all its work at once, while it is in the cache."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import brief_kernel, inline, kernel
from crawler_env.compiled.programs import call
from crawler_env.compiled.threads import Share
from crawler_env.engines.broad_phase import BroadPhase, refresh


class Job(NamedTuple):
    """The arrays that a group's programs work on.

    shared: (1, rows, 1).
    constants, motion: (blocks, rows, lanes).
    pairs: (blocks, words), the neighbour lists.
    targets, work: (threads, rows, lanes), scratch space.
    broad_phase: None for a model with nothing solid, whose kernels are compiled without one.
    """

    shared: Floats
    constants: Floats
    motion: Floats
    pairs: Ints
    targets: Floats
    work: Floats
    broad_phase: BroadPhase | None


class Order(NamedTuple):
    """Steps to take, by the programs for the `first` one and for `later` ones.

    rest_lengths: (the batch's crawlers or 1, links), or with no rows for a gait.
    crawlers, links: the way from the group's lanes and links to that array, as in `Group`.
    """

    first: int
    later: int
    steps: int
    rest_lengths: Floats
    crawlers: Ints
    links: Ints


class Reader(NamedTuple):
    """A program of another layer, which runs on each block of one group after its measurement.

    It takes the readings, and then `settings`, `facts` and `memory`.

    settings: a shared block.
    facts: (blocks, rows, lanes), in float64.
    memory: (blocks, rows, lanes).
    rows: (the group's crawlers or 1, entries), the rows of `memory` to read out. -1 gives 0.
    """

    program: int
    work_rows: int
    settings: Floats
    facts: Floats
    memory: Floats
    rows: Ints


class Readout(NamedTuple):
    """A reader for each group of a core, and the whole batch's arrays that they fill.

    out: (crawlers, entries), from the readers' `rows`.
    facts_out: (rows, crawlers), from their `facts`.
    """

    readers: Sequence[Reader]
    out: NDArray[Any]
    facts_out: Floats


@inline
def to_lanes(values: Floats, block: int, rows: Floats) -> None:
    """Copy `values` (crawlers or 1, rows) to a block. Spare lanes copy the last crawler."""
    for lane in range(rows.shape[1]):
        crawler = np.uintp(min(block * rows.shape[1] + lane, len(values) - 1))
        for row in range(values.shape[1]):
            rows[row, lane] = values[crawler, row]


@inline
def from_lanes(source: Floats, rows: Ints, block: int, out: NDArray[Any]) -> None:
    """Copy some rows of a block to `out` (crawlers, len(rows))."""
    for lane in range(min(source.shape[1], len(out) - block * source.shape[1])):
        crawler = np.uintp(block * source.shape[1] + lane)
        for entry in range(len(rows)):
            out[crawler, entry] = source[np.uintp(rows[entry]), lane]


@inline
def _gather(source: Floats, rows: Ints, block: int, crawlers: Ints, out: NDArray[Any]) -> None:
    """Copy each lane's `rows` of one block to its crawler's row of `out`. A row of -1 gives 0."""
    first = block * source.shape[1]
    for lane in range(min(source.shape[1], len(crawlers) - first)):
        crawler = np.uintp(crawlers[first + lane])
        own = np.uintp(min(first + lane, len(rows) - 1))
        for entry in range(rows.shape[1]):
            row = rows[own, entry]
            out[crawler, entry] = source[np.uintp(row), lane] if row >= 0 else 0.0


@inline
def _load_targets(order: Order, block: int, targets: Floats) -> None:
    """Put the rest lengths in a block's lanes. Spare lanes copy the last crawler."""
    for lane in range(targets.shape[1]):
        place = min(block * targets.shape[1] + lane, len(order.crawlers) - 1)
        crawler = np.uintp(min(order.crawlers[place], len(order.rest_lengths) - 1))
        own = np.uintp(min(place, len(order.links) - 1))
        for row in range(order.links.shape[1]):
            link = order.links[own, row]
            targets[row, lane] = order.rest_lengths[crawler, np.uintp(link)] if link >= 0 else 1.0


@inline
def blocks_for(job: Job, thread: int, block: int, motion: Floats) -> tuple[Floats, ...]:
    """The four blocks that every program takes, with the neighbour list up to date."""
    blocks = job.shared, job.constants[block], motion, job.pairs[block]
    refresh(job.broad_phase, (*blocks, job.work[thread]), block, thread)
    return blocks


@inline
def take_steps(job: Job, thread: int, block: int, order: Order) -> None:
    targets = job.targets[thread]
    work = job.work[thread]
    if order.steps and len(order.rest_lengths):
        _load_targets(order, block, targets)
    for step in range(order.steps):
        blocks = blocks_for(job, thread, block, job.motion[block])
        call(order.later if step else order.first, (*blocks, targets, work))


@inline
def measure(job: Job, thread: int, block: int, program: int, readings: Floats) -> None:
    call(program, (*blocks_for(job, thread, block, job.motion[block]), readings, job.work[thread]))


@kernel
def advance_blocks(share: Share, job: Job, order: Order) -> None:
    for block in range(share.first, share.end):
        take_steps(job, share.thread, block, order)


@kernel
def measure_blocks(share: Share, job: Job, program: int, readings: Floats) -> None:
    for block in range(share.first, share.end):
        measure(job, share.thread, block, program, readings[block])


@brief_kernel
def gather_rows(blocks: Floats, rows: Ints, crawlers: Ints, out: Floats) -> None:
    for block in range(len(blocks)):
        _gather(blocks[block], rows, block, crawlers, out)


@kernel
def read_blocks(
    share: Share,
    job: Job,
    order: Order,
    measuring: int,
    scratch: Floats,
    reader: Reader,
    out: NDArray[Any],
    facts_out: Floats,
) -> None:
    """Step, measure and read each block.

    `scratch` has readings for each thread. With no program for `measuring`, they are ready.
    """
    readings = scratch[share.thread]
    for block in range(share.first, share.end):
        take_steps(job, share.thread, block, order)
        if measuring:
            measure(job, share.thread, block, measuring, readings)
        facts = reader.facts[block]
        common = job.shared, job.constants[block], job.motion[block], job.pairs[block], readings
        own = reader.settings, facts, reader.memory[block], job.work[share.thread]
        call(reader.program, common + own)
        _gather(reader.memory[block], reader.rows, block, order.crawlers, out)
        first = block * readings.shape[1]
        for lane in range(min(facts.shape[1], len(order.crawlers) - first)):
            crawler = np.uintp(order.crawlers[first + lane])
            for row in range(len(facts)):
                facts_out[row, crawler] = facts[row, lane]
