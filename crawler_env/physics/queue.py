"""How threads share out blocks.

Each thread starts on its own run of blocks, which then stays in its core's cache from call to call.
When that is done it helps with the others' runs, so a thread that wakes late delays nobody.
"""

import numpy as np

from crawler_env.checks import Ints
from crawler_env.physics.compiler import inline
from crawler_env.physics.lanes import claim

_SPACING = 16  # Keeps the counters on separate cache lines.


def new_queue(threads: int) -> Ints:
    return np.zeros(threads * _SPACING, dtype=np.int64)


@inline
def next_block(queue: Ints, thread: int, blocks: int) -> int:
    """A block that no thread has had yet, or -1."""
    threads = len(queue) // _SPACING
    for turn in range(threads):
        run = (thread + turn) % threads
        block = run * blocks // threads + claim(queue, run * _SPACING)
        if block < (run + 1) * blocks // threads:
            return block
    return -1
