import json
import signal
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from support import call, call_json, start, wait_until

import crawler_env as ce
from crawler_env.envs.episodes import play, seeded
from crawler_env.learn import load_policy, make_sb3_env, train
from crawler_env.learn.playing import score_of
from crawler_env.learn.training import Trainer

# A little above what `crawler optimize` reaches
BEST_SINUSOID = {"Crawler2D-v0": 0.50, "Crawler3D-v0": 0.47}
BEST_ON_FIRM_GROUND = {"Crawler2D-v1": 1.15, "Crawler3D-v1": 1.0, "Worm-v1": 1.6}


def score(policy, episodes, **changes):
    with policy.make_env(**changes) as env:
        limit = env.spec.max_episode_steps
        played = [play(env, policy, seeded([seed]), limit) for seed in range(episodes)]
    assert {episode.end_reasons[0] for episode in played} == {"time limit"}
    return np.mean([episode.returns / episode.lengths for episode in played])


@pytest.mark.slow
@pytest.mark.parametrize("env_id", BEST_SINUSOID)
def test_a_bundled_policy_is_fast_in_both_engines_and_at_a_finer_step(env_id):
    policy = load_policy(env_id)
    trained_on = score(policy, 20, engine="batch")
    assert trained_on > 1.3 * BEST_SINUSOID[env_id]
    assert score(policy, 20, engine="pybullet") == pytest.approx(trained_on, rel=0.02)
    assert score(policy, 5, engine="batch", dt=0.0025) == pytest.approx(trained_on, rel=0.02)
    assert policy.about["command"].startswith(f"crawler train {env_id}")


@pytest.mark.slow
@pytest.mark.parametrize("env_id", BEST_ON_FIRM_GROUND)
def test_a_bundled_v1_policy_carries_over_to_a_rigid_floor(env_id):
    """docs/training.md has 20 whole episodes of each, which take minutes on native contact."""
    policy, short = load_policy(env_id), {"max_episode_steps": 200}
    trained_on = score(policy, 2, engine="batch", **short)
    assert trained_on > 1.2 * BEST_ON_FIRM_GROUND[env_id]
    assert score(policy, 2, contact="native", **short) > 0.9 * trained_on
    assert score(policy, 2, engine="batch", dt=0.0005, **short) > 0.9 * trained_on
    # Whole episodes lose less by their start.
    assert score_of(policy, 20).mean_reward > trained_on


def test_play_needs_no_pytorch(tmp_path):
    program = (
        "import sys; sys.modules['torch'] = None; from crawler_env.cli.main import main; main()"
    )
    arguments = [
        "play",
        "Crawler2D-v0",
        "--steps",
        "50",
        "--episodes",
        "2",
        "--json",
        "--out",
        tmp_path / "run.npz",
    ]
    found = json.loads(subprocess.check_output([sys.executable, "-c", program, *arguments]))
    path = ce.load_trajectory(tmp_path / "run.npz")
    assert path.times[-1] == pytest.approx(5)
    assert found["episodes"][0]["reward"] == pytest.approx(
        10 * (path.poses[-1, 1] - path.poses[0, 1])
    )


@pytest.mark.slow
def test_a_policy_can_be_scored_on_native_contact():
    smooth, native = (
        call_json("crawler", "play", "Crawler3D-v0", "--steps", 50, "--contact", contact)
        for contact in ("smooth", "native")
    )
    assert native["contact"] == "native"
    assert native["mean_reward"] != pytest.approx(smooth["mean_reward"], rel=0.05)


def test_the_adapter_resets_in_the_same_step():
    pytest.importorskip("stable_baselines3")
    env = make_sb3_env("Crawler2D-v0", 4, max_episode_steps=3)
    env.seed(0)
    first = env.reset()
    for _ in range(3):
        observations, _, dones, infos = env.step(np.ones((4, 3), np.float32))
    assert dones.all()
    assert (infos[2]["TimeLimit.truncated"], infos[2]["episode"]["l"]) == (True, 3)
    assert (
        np.abs(observations - first).max()
        < 0.2
        < np.abs(infos[2]["terminal_observation"] - first[2]).max()
    )


@pytest.mark.slow
def test_training_survives_ctrl_c_and_a_kill_and_then_crawls(tmp_path):
    def steps_saved():
        curve = tmp_path / "curve.csv"
        return len(curve.read_text().splitlines()) - 1 if curve.exists() else 0

    process = start(
        "crawler",
        "train",
        "Crawler2D-v0",
        "--num-envs",
        128,
        "--max-strain",
        0.4,
        "--out",
        tmp_path,
    )
    wait_until(steps_saved)
    process.send_signal(signal.SIGINT)
    assert "--resume" in process.communicate(timeout=120)[1]
    first = steps_saved()
    process = start("crawler", "train", "--resume", "--out", tmp_path)
    wait_until(lambda: steps_saved() > first)
    process.kill()
    process.communicate()
    curve = (tmp_path / "curve.csv").read_text()
    assert (
        "checkpoint has 0.4"
        in call(
            "crawler", "train", "--resume", "--max-strain", 0.5, "--out", tmp_path, code=2
        ).stderr
    )
    assert "--resume" in call("crawler", "train", "--out", tmp_path, code=2).stderr
    total = 128 * 32 * (steps_saved() + 100)
    found = call_json("crawler", "train", "--resume", "--steps", total, "--out", tmp_path)
    assert found["steps"] == total
    assert (tmp_path / "curve.csv").read_text().startswith(curve)
    assert found["mean_reward"] > 0.05  # More than the published gait; doing nothing gives 0.
    assert load_policy(tmp_path).settings["max_strain"] == 0.4
    assert (tmp_path / "curve.png").exists()


def test_a_resumed_run_has_the_settings_that_it_began_with(tmp_path):
    asked = {"out": tmp_path, "num_envs": 16, "randomize": {"masses.mass": (0.5, 2)}}
    train("Crawler2D-v1", steps=256, dtype="float64", **asked)
    assert Trainer(None, {}, tmp_path, True)._env.engine.dtype == "float64"
    command = train("Crawler2D-v1", steps=512, resume=True, **asked).about["command"]
    assert "--steps 512" in command
    assert "--dtype float64" in command


def test_a_run_with_wrappers_is_not_resumed_without_them(tmp_path):
    envs = gymnasium.make_vec("Crawler2D-v1", 16)
    train(gymnasium.wrappers.vector.ClipReward(envs, -1, 1), out=tmp_path, steps=256)
    with pytest.raises(ce.InputError, match="began with the wrappers ClipReward"):
        train("Crawler2D-v1", out=tmp_path, steps=512, resume=True)
