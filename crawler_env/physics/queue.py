"""How threads share out blocks.

Each thread starts on its own run of blocks, which then stays in its core's cache from call to call.
When that is done it helps with the others' runs, so a thread that wakes late delays nobody.

Waking a sleeping thread costs a tenth of a short call. So thread 0 spins a little for the last
blocks, and the helpers spin for about a millisecond in case another call follows.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Ints
from crawler_env.physics.atomics import claim, peek
from crawler_env.physics.compiler import inline

# Each thread's counters, on cache lines of their own. The totals come last.
_NEXT, _HOLDING, _SPINS, _SPACING = 0, 8, 9, 16
_FINISHED, _COMPLETE, _CALL = -3, -2, -1
_SPINS_FOR_BLOCKS, _SPINS_FOR_A_CALL = 20_000, 200_000
_EXHAUSTED = 2**40
_CALLS = np.zeros(1, dtype=np.int64)


class Queue(NamedTuple):
    counters: Ints
    calls: Ints  # How many calls have begun in this process


def new_queue(threads: int) -> Queue:
    return Queue(np.zeros((threads + 1) * _SPACING, dtype=np.int64), _CALLS)


def is_complete(queue: Queue) -> bool:
    """Whether thread 0 saw every block finished."""
    return bool(queue.counters[_COMPLETE])


def close(queue: Queue) -> None:
    """Hand out no more blocks, and let no helper linger."""
    queue.counters[_NEXT::_SPACING] = queue.counters[_SPINS::_SPACING] = _EXHAUSTED


@inline
def next_block(queue: Queue, thread: int, blocks: int) -> int:
    """Report this thread's last block as finished. Return one that no thread has had, or -1."""
    counters, own = queue.counters, thread * _SPACING
    threads, totals = len(counters) // _SPACING - 1, len(counters)
    if counters[own + _HOLDING]:
        claim(counters, totals + _FINISHED)
    elif thread == 0:  # The interpreter lock is free by now, for helpers that come back to it.
        counters[_CALL] = claim(queue.calls, 0) + 1
    for turn in range(threads):
        run = (thread + turn) % threads
        block = run * blocks // threads + claim(counters, run * _SPACING + _NEXT)
        if block < (run + 1) * blocks // threads:
            counters[own + _HOLDING] = 1
            return block
    if thread == 0:
        while claim(counters, _SPINS) < _SPINS_FOR_BLOCKS and not counters[_COMPLETE]:
            counters[_COMPLETE] = peek(counters, totals + _FINISHED) == blocks
    else:
        while claim(counters, own + _SPINS) < _SPINS_FOR_A_CALL:
            if peek(queue.calls, 0) != peek(counters, totals + _CALL):
                break
    return -1
