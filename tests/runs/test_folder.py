"""The folder that trainings, searches and evolutions share."""

import errno
import itertools
import os

import numpy as np
import pytest

import crawler_env as ce
from crawler_env import learn
from crawler_env.errors import WriteError
from crawler_env.evolution import finals, runs
from crawler_env.runs.budget import Budget
from crawler_env.runs.folder import Checkpoint, RunFolder


def folder_at(path, resume=False):
    return RunFolder(path, resume, kind="search", columns=("steps", "score"), result="result.toml")


def after(*curve):
    return Checkpoint({"seed": 1}, Budget(9, 60.0), curve, {"x": np.arange(3)}, {"phase": "one"})


def fill_disk(patch, files_that_fit):
    written = itertools.count()

    def fsync(_descriptor):
        if next(written) >= files_that_fit:
            raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "fsync", fsync)


def test_it_keeps_the_budget_and_a_curve_with_whole_counts_and_gaps(tmp_path):
    folder_at(tmp_path).save(after([12_000_001, None], [12_000_002, np.nan], [12_000_003, 1 / 3]))
    saved = folder_at(tmp_path, resume=True).saved
    assert (saved.plan, saved.budget) == ({"seed": 1}, Budget(9, 60.0))
    lines = (tmp_path / "curve.csv").read_text().splitlines()
    assert lines == ["steps,score", "12000001,", "12000002,", "12000003,0.3333333"]


@pytest.mark.parametrize(("resume", "words"), [(False, "already holds"), (True, "resume again")])
def test_a_run_never_replaces_one_that_came_after_it_looked(tmp_path, resume, words):
    if resume:
        folder_at(tmp_path).save(after([1, 0.5]))
    late = folder_at(tmp_path, resume)
    folder_at(tmp_path, resume).save(after([1, 0.5], [2, 0.6]))
    with pytest.raises(ce.InputError, match=words), late.claimed():
        pass


@pytest.mark.parametrize("files_that_fit", [1, 2, 3, 4, 5])
def test_a_training_resumes_wherever_the_disk_filled(tmp_path, monkeypatch, files_that_fit):
    learn.train("Crawler2D-v0", steps=192, num_envs=4, threads=1)  # So that the cache writes none
    with monkeypatch.context() as patch, pytest.raises(WriteError, match="No space left"):
        fill_disk(patch, files_that_fit)
        learn.train("Crawler2D-v0", out=tmp_path, steps=192, num_envs=4, threads=1)
    learn.train(out=tmp_path, resume=True, threads=1)
    assert learn.load_policy(tmp_path).about["steps"] == 192
    assert {x.name for x in tmp_path.iterdir()} == {"checkpoint.npz", "curve.csv", "policy.npz"}


@pytest.mark.slow
def test_an_evolution_has_the_same_champion_after_a_full_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_FINALISTS", 1)
    monkeypatch.setattr(finals, "_ROUNDS", 1)
    asked = {"size": (1, 2), "population": 2, "generations": 2, "max_episode_steps": 4}
    whole = ce.evolve(threads=1, **asked).finalists[0]
    for files_that_fit in (2, 4):  # At the second checkpoint, and at the champion
        out = tmp_path / str(files_that_fit)
        with monkeypatch.context() as patch, pytest.raises(WriteError):
            fill_disk(patch, files_that_fit)
            ce.evolve(out=out, threads=1, **asked)
        resumed = ce.evolve(out=out, resume=True, threads=1).finalists[0]
        assert (resumed.body.tolist(), *resumed[2:]) == (whole.body.tolist(), *whole[2:])
