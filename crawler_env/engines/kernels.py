"""The loops around programs. A block does all its work at once, while it is in the cache."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.programs import call
from crawler_env.compiled.threads import Share
from crawler_env.engines.search import Search, refresh


class Job(NamedTuple):
    """The three after `shared` have an entry for each block, and the next two for each thread.

    A model with nothing solid has no `search`, and its kernels are compiled without one.
    """

    shared: Floats
    constants: Floats
    motion: Floats
    pairs: Ints
    targets: Floats
    work: Floats
    search: Search | None


class Order(NamedTuple):
    """Steps to take, by the programs for the `first` one and for `later` ones.

    `rest_lengths` is (count or 1, links), or has no rows for a gait.
    """

    first: int
    later: int
    steps: int
    rest_lengths: Floats


class Reader(NamedTuple):
    """A program of another layer, which runs on each block after its steps and its measurement.

    It takes the readings, then the three blocks here. Then `rows` of its `memory` go to `out`
    (crawlers, rows), and its float64 `facts` to `facts_out` (rows, crawlers).
    """

    program: int
    work_rows: int
    settings: Floats
    facts: Floats
    memory: Floats
    rows: Ints
    out: NDArray[Any]
    facts_out: Floats


@inline
def to_lanes(values: Floats, block: int, rows: Floats) -> None:
    """From (crawlers or 1, rows). Spare lanes copy the last crawler."""
    for lane in range(rows.shape[1]):
        crawler = np.uintp(min(block * rows.shape[1] + lane, len(values) - 1))
        for row in range(values.shape[1]):
            rows[row, lane] = values[crawler, row]


@inline
def from_lanes(source: Floats, rows: Ints, block: int, out: NDArray[Any]) -> None:
    """To (crawlers, len(rows))."""
    for lane in range(min(source.shape[1], len(out) - block * source.shape[1])):
        crawler = np.uintp(block * source.shape[1] + lane)
        for entry in range(len(rows)):
            out[crawler, entry] = source[np.uintp(rows[entry]), lane]


@inline
def blocks_for(job: Job, thread: int, block: int, motion: Floats) -> tuple[Floats, ...]:
    """Those that every program takes, with the pairs that this motion needs."""
    blocks = job.shared, job.constants[block], motion, job.pairs[block]
    refresh(job.search, (*blocks, job.work[thread]), block, thread)
    return blocks


@inline
def take_steps(job: Job, thread: int, block: int, order: Order) -> None:
    targets, work = job.targets[thread], job.work[thread]
    if order.steps and len(order.rest_lengths):
        to_lanes(order.rest_lengths, block, targets)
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


@kernel
def read_blocks(
    share: Share, job: Job, order: Order, measuring: int, scratch: Floats, reader: Reader
) -> None:
    """`scratch` has readings for each thread. With no program for `measuring`, they are ready."""
    readings, work = scratch[share.thread], job.work[share.thread]
    for block in range(share.first, share.end):
        take_steps(job, share.thread, block, order)
        if measuring:
            measure(job, share.thread, block, measuring, readings)
        common = job.shared, job.constants[block], job.motion[block], job.pairs[block], readings
        own = reader.settings, reader.facts[block], reader.memory[block], work
        call(reader.program, common + own)
        from_lanes(reader.memory[block], reader.rows, block, reader.out)
        facts, first = reader.facts[block], block * readings.shape[1]
        for row in range(len(facts)):
            for lane in range(min(facts.shape[1], len(reader.out) - first)):
                reader.facts_out[row, np.uintp(first + lane)] = facts[row, lane]
