"""The compiled way into blocks: step them, measure them, or hand them to another layer's kernel."""

from typing import NamedTuple

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.rows import Rows, rows_of
from crawler_env.compiled.threads import Share
from crawler_env.physics.layout import Body
from crawler_env.physics.measure import measure, measure_motion
from crawler_env.physics.step import GAIT, advance, set_targets


class Order(NamedTuple):
    """Steps to take. `targets` are rest lengths, (count or 1, links)."""

    targets: Floats
    mode: int
    steps: int


class Job(NamedTuple):
    """`states` has an entry for each block, and the other arrays one for each thread.

    With no `order`, the engine has already stepped its one crawler, and filled `readings`.
    """

    body: Body
    states: Floats
    work: Floats
    readings: Floats
    spare: Floats
    order: Order | None


class Visit(NamedTuple):
    """One block, stepped and measured. Its readings need not have the energies."""

    state: Rows
    readings: Rows
    spare: Rows


@inline
def _step_block(state: Rows, work: Rows, body: Body, order: Order, block: int) -> None:
    """A block takes all its steps at once, while it sits in the fastest cache."""
    if order.steps and order.mode != GAIT:
        set_targets(work, body, order.targets, block)
    advance(state, work, body, order.mode, order.steps)


@inline
def _carry_out(order: Order | None, found: Visit, work: Rows, body: Body, block: int) -> None:
    if order is not None:  # numba drops this branch only if it tests an argument.
        _step_block(found.state, work, body, order, block)
        measure_motion(found.state, work, found.readings, body)


@inline
def visit(job: Job, share: Share, block: int) -> Visit:
    found = Visit(
        rows_of(job.states, block),
        rows_of(job.readings, share.thread),
        rows_of(job.spare, share.thread),
    )
    _carry_out(job.order, found, rows_of(job.work, share.thread), job.body, block)
    return found


@kernel
def advance_blocks(share: Share, body: Body, states: Floats, work: Floats, order: Order) -> None:
    for block in range(share.first, share.end):
        _step_block(rows_of(states, block), rows_of(work, share.thread), body, order, block)


@kernel
def measure_blocks(share: Share, body: Body, states: Floats, work: Floats, out: Floats) -> None:
    for block in range(share.first, share.end):
        measure(rows_of(states, block), rows_of(work, share.thread), rows_of(out, block), body)
