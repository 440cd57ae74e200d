"""Threads."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from support import wait_until

import crawler_env as ce


def test_short_calls_from_several_threads_finish_their_work_before_they_return():
    """The callers share helper threads, and so meet late and busy ones."""
    rest = np.random.default_rng(0).uniform(0.8, 1.2, (40, 2048, 6))

    def history(threads):
        batch = ce.BatchEngine("tetrahedron", 2048, threads=threads)
        return [batch.step(lengths, 10) or batch.positions for lengths in rest]

    with ThreadPoolExecutor(4) as pool:
        alone, *shared = pool.map(history, (1, 2, 3, 3))
    for positions in shared:
        assert np.array_equal(positions, alone)


def test_idle_helpers_keep_no_engine_alive():
    batch = ce.BatchEngine("tetrahedron", 4096, threads=2)
    batch.step(steps=10)
    state = weakref.ref(batch.core.blocks.motion.array)
    del batch
    assert wait_until(lambda: state() is None)
