"""Threads that run compiled kernels side by side.

numba's own thread pools can abort or hang a forked child. A standard pool around kernels that
release the interpreter lock has no such trouble: a child simply starts its own.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import NamedTuple

from crawler_env import checks
from crawler_env.compiled.cores import available_cores

_MAX_THREADS = 256


class Share(NamedTuple):
    """One thread's part of the work: the items from `first` up to, but without, `end`."""

    thread: int
    first: int
    end: int


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MAX_THREADS, "crawler")  # It starts a thread only when none is idle.


def choose_threads(threads: int | None) -> int:
    """The given number, checked, or one for each core."""
    if threads is None:
        return min(available_cores(), _MAX_THREADS)
    return checks.whole("threads", threads, 1, _MAX_THREADS)


def share_out(work: Callable[[Share], None], items: int, threads: int) -> None:
    """Split `items` evenly between this thread and `threads - 1` others, and wait for them all."""
    own, *others = (
        Share(thread, thread * items // threads, (thread + 1) * items // threads)
        for thread in range(threads)
    )
    futures = []
    try:
        for share in others:
            try:
                futures.append(_pool(os.getpid()).submit(work, share))
            except RuntimeError:  # The main thread has ended, and Python has closed the pools.
                work(share)
        work(own)
        for future in futures:
            future.result()
    except BaseException:
        wait(futures)  # Even after Ctrl-C, no thread may go on writing.
        raise
