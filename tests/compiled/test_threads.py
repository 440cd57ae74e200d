"""Threads."""

import os
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import wait_until

import crawler_env as ce
from crawler_env.compiled.cores import available_cores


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


@pytest.mark.parametrize(
    ("membership", "limits", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("3:cpu:/box", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/box", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("nonsense", {}, 64),
    ],
)
def test_the_default_threads_respect_a_cpu_quota(tmp_path, monkeypatch, membership, limits, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_cores(tmp_path) == cores
