"""The trainer against numerical gradients, closed forms and Stable-Baselines3."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, call, call_json

import crawler_env as ce
from crawler_env.envs import Task
from crawler_env.learn import load_policy, make_sb3_env, ppo, train
from crawler_env.learn.network import Network, Statistics

TINY = {"num_envs": 16, "steps": 1024}
OWN_TASK = """
from pathlib import Path
from crawler_env.envs import Task
Path("imported").touch()
class Back(Task):
    def observations(self, state):
        return state.velocities[:, 0, :1]
    def rewards(self, step):
        return {"back": (step.centre_before - step.centre_after)[:, 0] / step.duration}
"""


def random_network(sizes, noises=0):
    network = Network(sizes, noises, np.float64)
    network.values[:] = np.random.default_rng(0).normal(0, 0.3, len(network.values))
    return network


@pytest.mark.parametrize("who", ["actor", "critic"])
def test_gradients_are_the_central_differences(who):
    random, network = np.random.default_rng(1), random_network((5, 8, 8, 3), 3)
    inputs, noise = random.normal(size=(64, 5)), random.normal(size=(64, 3))
    actions = network.forward(inputs)[-1] + noise * np.exp(network.log_std)
    old = ppo.log_probability(noise, network.log_std) + random.normal(
        0, 0.3, 64
    )  # Many are clipped.
    batch = ppo.Batch(inputs, actions, old, *random.normal(size=(2, 64)))
    if who == "critic":
        network = random_network((5, 8, 8, 1))

    def loss():
        if who == "actor":
            return ppo.actor_loss(network, batch, 0.2, 0.03)
        return ppo.critic_loss(network, inputs, batch.returns)

    differences = []
    for index, value in enumerate(network.values.copy()):
        sides = []
        for nudge in (1e-6, -1e-6, 0):
            network.values[index] = value + nudge
            sides.append(loss()[0])
        differences.append((sides[0] - sides[1]) / 2e-6)
    np.testing.assert_allclose(loss()[1], differences, atol=1e-7)  # The tanh is good to that here.


def test_the_compiled_tanh_is_tanh():
    network = Network((1, 1, 1))
    network.values[[0, 2]] = 1
    x = np.linspace(-20, 20, 4001, dtype=np.float32)[:, None]
    np.testing.assert_allclose(network.forward(x)[-1], np.tanh(x), atol=1.1e-4)


def test_advantages_are_discounted_sums_that_stop_at_an_episodes_end():
    tuning = ppo.Tuning(gamma=0.5, gae_lambda=1.0)
    ended, values = np.array([[False], [True], [False]]), np.array([[1.0], [2], [3], [8]])
    found = ppo.advantages_of(np.array([[1.0], [4], [2]]), values, ended, tuning)
    assert (found + values[:-1]).ravel().tolist() == [3, 4, 6]


def test_running_statistics_are_those_of_all_rows():
    rows, statistics = np.random.default_rng(0).normal(3, 2, (900, 4)), Statistics(4)
    for part in np.split(rows, [10, 500]):
        statistics.add(part)
    found = statistics.mean, statistics.var
    np.testing.assert_allclose(found, (rows.mean(axis=0), rows.var(axis=0)), rtol=1e-6)


def test_a_seed_gives_one_policy_on_any_count_of_threads():
    one, two, other = (
        train("Crawler2D-v1", seed=seed, threads=threads, **TINY).layers[0][0]
        for seed, threads in ((0, 1), (0, 2), (1, 2))
    )
    np.testing.assert_array_equal(one, two)
    assert np.abs(one - other).max() > 0.1


def test_a_loss_of_nan_stops_training_and_keeps_the_last_good_policy(tmp_path):
    class Overflowing(Task):
        calls = 0

        def rewards(self, step):
            self.calls += 1
            return {"huge": step.action[:, 0] * (1.7e308 if self.calls > 32 else 1)}

    with pytest.raises(ce.DivergedError, match="NaN after 512 steps"):
        train("Crawler2D-v1", task=Overflowing(), out=tmp_path, **TINY)
    policy = load_policy(tmp_path)
    assert policy.about["steps"] == 512
    assert np.isfinite(policy(policy.mean)).all()


def test_a_checkpoint_of_format_1_resumes_with_its_own_network(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/1/training", tmp_path / "training")
    before, after = load_policy(folder), train("Crawler2D-v0", out=folder, resume=True)
    for old, new in zip(before.layers, after.layers, strict=True):
        np.testing.assert_array_equal(np.vstack(old), np.vstack(new))
    np.testing.assert_array_equal(before.mean, after.mean)
    old, new = (
        np.load(ROOT / "tests/stored/1/training/checkpoint.npz"),
        np.load(folder / "checkpoint.npz"),
    )
    np.testing.assert_array_equal(new["actor/moments"][0, -3:], old["adam/0/exp_avg"])
    np.testing.assert_array_equal(new["critic/moments"][1, -1:], old["adam/12/exp_avg_sq"])


@pytest.mark.slow
def test_training_needs_no_pytorch_takes_every_setting_and_leaves_no_litter(tmp_path, monkeypatch):
    (tmp_path / "temp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temp"))
    program = (
        "import sys; sys.modules['torch'] = None; from crawler_env.cli.main import main; main()"
    )
    flags = (
        "train Worm-v1 --steps 64 --num-envs 4 --max-episode-steps 9 --action-duration 0.05 "
        "--hidden 8 --no-end-on-inversion --randomize masses.mass=0.1 "
        "--randomize ground.friction=0.5:1 --json"
    )
    found = subprocess.check_output([sys.executable, "-c", program, *flags.split()], cwd=tmp_path)
    policy = load_policy(tmp_path / json.loads(found)["policy"])
    assert policy.settings["randomize"] == {"masses.mass": 0.1, "ground.friction": [0.5, 1]}
    assert (policy.settings["end_on_inversion"], policy.layers[0][1].shape) == (False, (8,))
    assert policy.make_env(engine="batch").spec.max_episode_steps == 9
    assert list((tmp_path / "temp").iterdir()) == []


@pytest.mark.slow
def test_a_task_of_ones_own_is_imported_only_when_it_is_named(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_TASK)
    task, here = ("--task", "mine:Back"), {"cwd": tmp_path}
    call("crawler", "train", "Crawler2D-v1", *task, "--steps", 64, "--num-envs", 2, **here)
    (tmp_path / "imported").unlink()
    for command in (("play", "trained"), ("train", "--resume")):
        assert "--task" in call("crawler", *command, code=2, **here).stderr
    assert not (tmp_path / "imported").exists()
    played = call_json("crawler", "play", "trained", *task, "--steps", 3, **here)
    assert played["episodes"][0]["steps"] == 3


def test_a_folder_with_a_policy_is_not_trained_into(tmp_path):
    load_policy("Crawler2D-v0").save(tmp_path / "policy.npz")
    with pytest.raises(ce.InputError, match="already holds a policy; change `out`"):
        train("Crawler2D-v1", out=tmp_path)


def test_the_adapter_has_options_for_each_crawler_a_frame_rate_and_successes():
    pytest.importorskip("stable_baselines3")
    env = make_sb3_env("Crawler3D-v0", 3, task="goal")
    env.set_options([{"goal": (0.1, 0)}, {"goal": (0, 3), "pose": (1, 2, 3)}, {"goal": (-4, 0)}])
    np.testing.assert_allclose(env.reset()[:, -2:], [(0.1, 0), (0, 3), (-4, 0)], atol=1e-6)
    assert env.step(np.zeros((3, 6)))[3][0]["is_success"]
    assert env.metadata["render_fps"] == 10
