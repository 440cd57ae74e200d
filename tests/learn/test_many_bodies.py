"""One policy for a list of bodies: its training, and watching any of them."""

import json
import shlex

import gymnasium
import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import crawler_env as ce
from crawler_env import learn
from crawler_env.cli.main import app

LARGE = [[3, 3, 3], [4, 0, 4]]
SMALL = [[4, 4]]
STEPS = 5


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    brief = {"steps": 200, "num_envs": 4, "threads": 1, "max_episode_steps": STEPS}
    learn.train("Voxel/Walker-v0", body=[LARGE, SMALL], out=folder, **brief)
    return folder


def test_grids_of_two_sizes_train_and_resume(trained):
    words = shlex.split(learn.load_policy(trained).about["command"])
    assert json.loads(words[words.index("--body") + 1]) == [LARGE, SMALL]
    learn.train(out=trained, resume=True, body=[LARGE, SMALL], threads=1)
    with pytest.raises(ce.InputError, match="`body` differs"):
        learn.train(out=trained, resume=True, body=[SMALL, LARGE])


@pytest.mark.parametrize(("choice", "index"), [({}, 0), ({"body": 1}, 1), ({"body": SMALL}, 1)])
def test_a_recorded_body_moves_as_it_does_in_the_list(trained, choice, index):
    policy = learn.load_policy(trained)
    envs = gymnasium.make_vec("Voxel/Walker-v0", 2, body=[LARGE, SMALL], threads=1)
    observations = envs.reset(seed=[7, 7])[0]
    for _ in range(STEPS):
        observations = envs.step(policy(observations))[0]
    path = learn.record_episode(policy, seed=7, **choice)
    masses = (12, 6)[index]
    assert path.positions.shape[1] == masses
    # The two differ by the rounding of actions in float32.
    assert path.positions[-1] == pytest.approx(envs.engine.positions[index, :masses], abs=1e-6)


@pytest.mark.slow
def test_the_command_plays_and_films_a_chosen_body_on_either_engine(trained, tmp_path):
    def play(*words):
        said = CliRunner().invoke(app, ["play", str(trained), "--json", *map(str, words)])
        return json.loads(said.stdout)["mean_return"]

    np.savez(tmp_path / "robot.npz", SMALL, [[0], [1]])
    chosen = play("--body", 1, "--video", tmp_path / "a.gif", "--out", tmp_path / "a.npz")
    assert ce.load_trajectory(tmp_path / "a.npz").positions.shape[1] == 6
    assert Image.open(tmp_path / "a.gif").n_frames > 1
    assert play() != chosen
    for body in ("[[4,4]]", tmp_path / "robot.npz"):
        assert play("--body", body) == pytest.approx(chosen, rel=1e-6)
    assert play("--body", 1, "--engine", "pybullet") == pytest.approx(chosen, rel=1e-4)


@pytest.mark.parametrize(("body", "words"), [(2, "`body` is 2"), ([[3] * 4], r"up to \(2, 3\)")])
def test_a_body_that_the_policy_cannot_drive_is_refused(trained, body, words):
    with pytest.raises(ce.InputError, match=words):
        learn.record_episode(learn.load_policy(trained), body=body)
