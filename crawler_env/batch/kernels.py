"""The batch engine's compiled entry point."""

from crawler_env.checks import Floats, Ints
from crawler_env.physics import layout as at
from crawler_env.physics.compiler import kernel
from crawler_env.physics.lanes import rows_of
from crawler_env.physics.queue import Queue, next_block
from crawler_env.physics.step import GAIT, advance, set_targets


@kernel
def advance_blocks(
    queue: Queue,
    thread: int,
    work: Floats,
    states: Floats,
    graph: Ints,
    relief: Floats,
    targets: Floats,
    mode: int,
    steps: int,
) -> None:
    """Step blocks until `queue` has handed them all out. `targets` is (count or 1, links).

    A block takes all its steps at once, while it sits in the fastest cache.
    """
    body, scratch = at.body_of(graph, relief), rows_of(work, thread)
    block = next_block(queue, thread, len(states))
    while block >= 0:
        if mode != GAIT:
            set_targets(scratch, body, targets, block)
        advance(rows_of(states, block), scratch, body, mode, steps)
        block = next_block(queue, thread, len(states))
