"""Threads that run one compiled kernel side by side.

numba's own thread pools can abort or hang a forked child. Plain threads around kernels that release
the interpreter lock have no such trouble: a child simply starts its own.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any

from crawler_env.physics import queue as sharing

MAX_THREADS = 256


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Helper:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[threading.Lock, Callable[[], None]]] = SimpleQueue()
        threading.Thread(target=self._serve, name="crawler", daemon=True).start()

    def _serve(self) -> None:
        while True:
            busy, job = self.jobs.get()
            # A kernel can fail only as it compiles, which it then does for the caller too.
            with busy, suppress(Exception):
                job()
            del job  # An idle helper must keep no engine's arrays alive.


@cache
def _helper(_process: int, _thread: int) -> _Helper:
    return _Helper()


def run_together(kernel: Any, threads: int, *arguments: Any) -> None:
    """Call `kernel(queue, thread, *arguments)` on this thread and on `threads - 1` others."""
    queue, locks = sharing.new_queue(threads), [threading.Lock() for _ in range(1, threads)]
    compiling = not kernel.overloads  # No helper may be left in the compiler, in case of a fork.
    try:
        for thread, busy in enumerate(locks, 1):
            _helper(os.getpid(), thread).jobs.put(
                (busy, partial(kernel, queue, thread, *arguments))
            )
        kernel(queue, 0, *arguments)
    finally:
        if compiling or not sharing.is_complete(queue):
            sharing.close(queue)
            for busy in locks:
                with busy:  # A helper that has not begun will find nothing to do.
                    pass
