"""The learning curve, its logs, and the budget that a resumed training keeps."""

import csv
import shutil
import struct

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers.vector import TransformReward
from support import ROOT
from tensorboardX.proto.event_pb2 import Event

from crawler_env.archives import load_archive
from crawler_env.learn import train
from crawler_env.learn.logs import CurvePoint, logged
from crawler_env.learn.returns import RecentReturns
from crawler_env.learn.training import Trainer
from crawler_env.runs.budget import Budget


def returns_in(folder):
    rows = csv.DictReader((folder / "curve.csv").read_text().splitlines())
    return [row["mean_return"] for row in rows]


def events_in(folder):
    for path in folder.iterdir():
        data = path.read_bytes()
        while data:  # Each record has a length and a check, the event, and another check.
            (length,) = struct.unpack_from("<Q", data)
            yield Event.FromString(data[12 : 12 + length])
            data = data[16 + length :]


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
def test_the_curve_has_the_return_of_whole_episodes(mode, tmp_path):
    """Each action earns 1, so a whole episode earns 20. Most first episodes are cut short."""
    mode = gymnasium.vector.AutoresetMode(mode)
    envs = gymnasium.make_vec(
        "Crawler2D-v1", 8, max_episode_steps=20, autoreset_mode=mode, max_strain=0.05
    )
    train(TransformReward(envs, np.ones_like), steps=8 * 16 * 5, out=tmp_path)
    assert returns_in(tmp_path) == ["", "20", "20", "20", "20"]


def test_an_episode_that_fails_counts_however_short():
    returns = RecentReturns(2, max_episode_steps=2)
    neither, first, second = np.array([[0, 0], [1, 0], [0, 1]], bool)
    returns.add(np.array([-3.0, 1.0]), first, neither, idle=neither)
    assert returns.mean() == -3
    returns.add(np.array([9.0, 6.0]), neither, second, idle=first)
    assert returns.mean() == (-3 + 7) / 2


def test_a_point_is_in_tensorboards_file_when_it_is_reported(tmp_path):
    def logged_so_far(_point):
        events = events_in(tmp_path)
        seen.append({(x.step, v.tag): v.simple_value for x in events for v in x.summary.value})

    seen = []
    with logged(tmp_path, logged_so_far) as report:
        report(CurvePoint(100, 1.0, 0.5))
    with logged(tmp_path, logged_so_far, steps_done=100) as report:
        report(CurvePoint(200, 2.0, 0.25, 7.0))
    first = {(100, "seconds"): 1, (100, "mean_reward"): 0.5}
    second = {(200, "seconds"): 2, (200, "mean_reward"): 0.25, (200, "mean_return"): 7}
    assert seen == [first, first | second]
    assert [x.step for x in events_in(tmp_path) if x.HasField("session_log")] == [101]


def test_a_resumed_training_keeps_its_minutes_until_they_are_used_up(tmp_path):
    def interrupt(_point):
        raise KeyboardInterrupt

    def budget_after_one_rollout(**options):
        with pytest.raises(KeyboardInterrupt):
            train(out=tmp_path, on_rollout=interrupt, **options)
        return Budget(**load_archive(tmp_path / "checkpoint.npz", "checkpoint")[0]["budget"])

    assert budget_after_one_rollout(steps=10**9, minutes=600, num_envs=4) == Budget(10**9, 36_000)
    assert budget_after_one_rollout(resume=True) == Budget(10**9, 36_000)
    assert train(out=tmp_path, resume=True, minutes=1e-9).about["steps"] == 3 * 4 * 16
    assert budget_after_one_rollout(resume=True) == Budget(10**9)


def test_an_older_checkpoint_goes_on_with_returns(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/2/training", tmp_path / "old")
    old = Trainer(None, {}, folder, resume=True)
    steps = old.total_steps + 2 * old.plan.num_envs * old.plan.settings["max_episode_steps"]
    train(out=folder, resume=True, steps=steps)
    returns = returns_in(folder)
    assert not any(returns[: len(old.curve)])
    assert np.isfinite(float(returns[-1]))
