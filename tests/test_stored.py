"""Files that users stored in each format keep opening. Never regenerate tests/stored."""

import shutil

import numpy as np
import pytest
from support import ROOT, call_json

import crawler_env as ce
from crawler_env.learn import load_policy, train
from crawler_env.studies import load_sweep, run_sweep

FIRST = ROOT / "tests/stored/1"


def test_a_model(triangle):
    terrain = ce.Terrain(slope=(0.02, 0), bump_height=0.03, heights=[[0], [0.1]])
    expected = triangle.replace(terrain=terrain, noise=ce.Noise(0.1, seed=7))
    assert ce.load_model(FIRST / "model.toml") == expected


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_a_trajectory(suffix):
    path = ce.load_trajectory(FIRST / f"trajectory{suffix}")
    assert (path.model, path.dt, len(path)) == (ce.load_model(FIRST / "model.toml"), 0.01, 4)
    # To the digits that are written here.
    assert path.positions[-1, 2] == pytest.approx((0.0938155, 0, 0.6837725), abs=1e-7)
    assert path.energy.actuator_work[-1] == pytest.approx(3.3813327, abs=1e-7)


def test_a_sweep_opens_and_resumes(tmp_path):
    folder = shutil.copytree(FIRST / "sweep", tmp_path / "sweep")
    resumed = run_sweep("triangle", {"gait.epsilon": [0.25, 0.5]}, out=folder)
    for sweep in (load_sweep(FIRST / "sweep"), resumed):
        assert sweep["forward"] == pytest.approx((0.01172597, 0.04667676), abs=1e-8)
        assert list(sweep["status"]) == ["converged"] * 2


def test_a_policy(triangle):
    policy = load_policy(FIRST / "training")
    assert (policy.env_id, policy.settings["model"]) == ("Crawler2D-v0", triangle)
    # Actions are float32.
    assert policy(np.zeros(25)) == pytest.approx((0.1948131, 0.1485369, 0.0909742), abs=1e-6)


def test_a_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(FIRST / "training", tmp_path / "training")
    assert (
        call_json("crawler", "train", "--resume", "--steps", 128, "--out", folder)["steps"] == 128
    )


def test_a_model_of_format_2(triangle):
    ground = ce.load_model(FIRST.with_name("2") / "model.toml").ground
    assert (ground.pulls, ground.slip_law, ground.friction) == (False, "coulomb", 0.8)
    assert (ground.stiffness, ground.bounce_damping) == pytest.approx((1e5, 5e6))


def test_a_model_of_format_2_with_actuators_cables_and_grip():
    model = ce.load_model(FIRST.with_name("2") / "fitted.toml")
    assert model.actuators == ce.Actuators([[0, 1]], [[1.0, -0.5]])
    assert model.actuated.tolist() == [True, True, False, True, True, True]
    assert (np.flatnonzero(model.cable).tolist(), model.slack_smoothing) == ([5], 0.02)
    assert (model.grip.axes[3].tolist(), model.grip.backward[3]) == ([0, 1], 3.0)


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(FIRST.with_name("2") / "training", tmp_path / "training")
    stored = load_policy(folder)
    assert (stored.env_id, stored.settings["task"], stored.about["steps"]) == (
        "Crawler2D-v1",
        "velocity",
        64,
    )
    np.testing.assert_array_equal(
        train("Crawler2D-v1", out=folder, resume=True).layers[0][0], stored.layers[0][0]
    )
    assert train("Crawler2D-v1", out=folder, resume=True, steps=128).about["steps"] == 128


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_a_model_and_a_trajectory_with_a_fluid_and_forces(suffix):
    third = ROOT / "tests/stored/3"
    path, model = (
        ce.load_trajectory(third / f"trajectory{suffix}"),
        ce.load_model(third / "model.toml"),
    )
    assert path.model == model
    again = ce.simulate(model, 0.03, engine="batch", settle=0, dt=0.01)
    for each in (path, again):  # To the digits that are written here.
        assert each.positions[-1, 2] == pytest.approx((0.4991000, 0, 0.8677723), abs=1e-7)
        assert each.energy.fluid_loss[-1] == pytest.approx(0.0001516303, rel=1e-6)
        assert each.energy.forces_work[-1] == pytest.approx(0.004589151, rel=1e-6)


def test_an_evolution_resumes(tmp_path):
    folder = shutil.copytree(FIRST / "evolution", tmp_path / "evolution")
    found = ce.evolve(None, out=folder, resume=True, generations=2)
    assert [each.bodies for each in found.curve] == [4, 8]
    assert found.curve[1].best >= found.curve[0].best
    assert found.body.shape == (2, 2)
