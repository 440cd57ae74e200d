"""Threads that run one compiled kernel side by side.

numba's own thread pools can abort or hang a forked child. Plain threads around kernels that release
the interpreter lock have no such trouble: a child simply starts its own.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from crawler_env.physics.queue import new_queue

MAX_THREADS = 256


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="crawler")


def run_together(kernel: Callable[..., None], threads: int, *arguments: Any) -> None:
    """Call `kernel(queue, thread, *arguments)` on this thread and on `threads - 1` others."""
    queue, pool = new_queue(threads), _pool(os.getpid())
    helpers = [pool.submit(kernel, queue, thread, *arguments) for thread in range(1, threads)]
    try:
        kernel(queue, 0, *arguments)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
