"""Memory, threads, units and versions: each limit is kept, or named before the work."""

import os
import resource
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from support import call, in_units

import crawler_env as ce
from crawler_env.compiled import memory, threads
from crawler_env.evolution.runs import evolve
from crawler_env.learn import train
from crawler_env.model.model import settling_time


@pytest.mark.slow
def test_a_training_that_cannot_fit_is_refused_and_leaves_nothing(tmp_path):
    def little_memory():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)

    words = ["train", "Crawler2D-v1", "--threads", 1, "--num-envs", 4096, "--rollout", 1024]
    done = call("crawler", *words, code=2, cwd=tmp_path, preexec_fn=little_memory)
    assert "lower --num-envs, --rollout" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_containers_limit_counts_for_every_large_job(tmp_path, monkeypatch):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/job\n")
    (tmp_path / "sys/fs/cgroup/job").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup/job/memory.max").write_text(f"{2**27}\n")
    limit = memory._installed(tmp_path)
    monkeypatch.setattr(memory, "_installed", lambda: limit)
    for job in (
        lambda: ce.BatchEngine("tetrahedron", 10**6),
        lambda: ce.simulate("triangle", 10**4, engine="batch"),
        lambda: ce.gradients.gait_rollout("triangle", 10**6),
    ):
        with pytest.raises(ce.InputError, match=r"this process can have 0\.1;"):
            job()


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        lambda: gymnasium.make_vec("Crawler3D-v1", 512, threads=1, randomize=0.2).reset(seed=0),
        lambda: train("Crawler2D-v1", steps=1, threads=1),
        lambda: evolve("Voxel/Walker-v0", generations=1, population=2, size=(2, 2), threads=1,
                       max_episode_steps=5),
    ],
    ids=["reset", "train", "evolve"],
)  # fmt: skip
def test_one_thread_means_one(job, monkeypatch):
    asked = []
    pool = threads._pool(os.getpid())
    monkeypatch.setattr(threads, "available_cores", lambda: 4)
    monkeypatch.setattr(threads, "_pool", lambda _: asked.append(1) or pool)
    job()
    assert not asked


@pytest.mark.parametrize("time", [0.01, 100.0])
def test_settling_is_the_same_in_any_units(triangle, time):
    other = in_units(triangle, length=0.02, mass=3.0, time=time)
    assert settling_time(other) == 10 * time
    starts = [
        ce.simulate(model, 0, engine="batch", dt=0.01 * unit).positions[0]
        for model, unit in ((triangle, 1), (other, time))
    ]
    np.testing.assert_allclose(starts[1], 0.02 * starts[0], atol=1e-12)  # The same steps


def test_a_pybullet_that_cannot_be_imported_is_named_with_the_cure(tmp_path):
    (tmp_path / "pybullet.py").write_text("raise ImportError('multiarray failed to import')")
    command = [sys.executable, "-m", "crawler_env", "run", "--periods", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert 'pip install "pybullet>=3.2.7"' in done.stderr
    assert "Traceback" not in done.stderr
