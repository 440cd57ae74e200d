"""Threads that run compiled kernels side by side.

numba's own thread pools can abort or hang a forked child. A standard pool around kernels that
release the interpreter lock has no such trouble: a child simply starts its own.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from crawler_env import checks
from crawler_env.locks import process_lock

_MAX_THREADS = 256


class Share(NamedTuple):
    """One thread's part of the work: the items from `first` up to, but without, `end`."""

    thread: int
    first: int
    end: int


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MAX_THREADS, "crawler")  # It starts a thread only when none is idle.


def available_cores() -> int:
    """The cores that the process may run on, or fewer if a container's CPU quota allows fewer."""
    import joblib  # It is slow to load, and needless where the threads are given.

    return int(joblib.cpu_count())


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


class _BlasLimit:
    """BLAS has one count of threads for the process. The last to lift its limit restores it."""

    def __init__(self) -> None:
        self._lock = process_lock()
        self._holders = 0
        self._limits: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limits = threadpool_limits(1, "blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limits.restore_original_limits()


one_blas_thread = _BlasLimit()
"""Within `with one_blas_thread:`, matrix products start no threads of their own."""
