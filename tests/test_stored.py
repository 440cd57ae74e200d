"""Files that users stored with each release keep opening. Never regenerate tests/stored.

It has a folder for each release. `3/played.json` holds what the third computed from each policy.
"""

import copy
import dataclasses
import json
import shutil
import tomllib

import numpy as np
import pybullet
import pytest
import worlds
from support import ROOT, call_json

import crawler_env as ce
from crawler_env import archives
from crawler_env.envs.settings import Settings
from crawler_env.learn import load_policy, train
from crawler_env.migrations import FORMATS, migrated
from crawler_env.studies import load_sweep, run_sweep

STORED = ROOT / "tests/stored"
FIRST = STORED / "1"
SECOND = STORED / "2"
THIRD = STORED / "3"
PLAYED = json.loads((THIRD / "played.json").read_text())
PAPERS_GROUND = ce.Ground(10, 10, 5, "linear", "viscous", 1, 1e-3, 0, pulls=True, floor=True)


def raw_header(path):
    with np.load(path) as archive:
        return json.loads(str(archive["header"]))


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


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(FIRST / "training", tmp_path / "training")
    assert (
        call_json("crawler", "train", "--resume", "--steps", 128, "--out", folder)["steps"] == 128
    )


def test_a_model_of_format_2(triangle):
    ground = ce.load_model(SECOND / "model.toml").ground
    assert (ground.pulls, ground.slip_law, ground.friction) == (False, "coulomb", 0.8)
    assert (ground.stiffness, ground.bounce_damping) == pytest.approx((1e5, 5e6))


def test_a_model_of_format_2_with_actuators_cables_and_grip():
    model = ce.load_model(SECOND / "fitted.toml")
    assert model.actuators == ce.Actuators([[0, 1]], [[1.0, -0.5]])
    assert model.actuated.tolist() == [True, True, False, True, True, True]
    assert (np.flatnonzero(model.cable).tolist(), model.slack_smoothing) == ([5], 0.02)
    assert (model.grip.axes[3].tolist(), model.grip.backward[3]) == ([0, 1], 3.0)


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(SECOND / "training", tmp_path / "training")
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
    path, model = (
        ce.load_trajectory(THIRD / f"trajectory{suffix}"),
        ce.load_model(THIRD / "model.toml"),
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


@pytest.mark.parametrize(
    ("name", "given"),
    [("no_ground", {}), ("some_ground", {"stiffness": 40, "slip_law": "coulomb"})],
)
def test_an_older_model_has_the_papers_ground_as_far_as_it_gives_none(name, given, tmp_path):
    path = THIRD / f"typed/{name}.toml"
    model = ce.load_model(path)
    assert model.ground == dataclasses.replace(PAPERS_GROUND, **given)
    for number in (1, 2, 3):
        assert ce.load_model(tomllib.loads(path.read_text()) | {"format": number}) == model
    ce.save_model(model, tmp_path / "again.toml")
    assert ce.load_model(tmp_path / "again.toml") == model


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("world_with_no_ground", {}),
        ("world_with_some_ground", {"friction": 0.4}),
        ("no_ground", {}),
    ],
)
def test_an_older_world_replaces_only_the_ground_that_it_gives(name, given):
    body = ce.load_model("firm-triangle")
    path = THIRD / f"typed/{name}.toml"
    for world in (path, tomllib.loads(path.read_text())):
        assert ce.bodies.in_world(body, world).ground == dataclasses.replace(body.ground, **given)


@pytest.mark.parametrize("name", PLAYED)
def test_a_policy_keeps_its_settings_and_its_actions(name, tmp_path):
    stored = raw_header(STORED / name / "policy.npz")["settings"]
    load_policy(STORED / name).save(tmp_path / "again.npz")
    assert raw_header(tmp_path / "again.npz")["format"] == FORMATS["policy"]
    for policy in (load_policy(STORED / name), load_policy(tmp_path / "again.npz")):
        expected = stored | {"model": ce.load_model(tomllib.loads(stored["model"]))}
        if stored.get("body"):
            expected["sensors"] = ["grid"]  # It gives what a list of bodies observed.
        if stored.get("world"):
            expected["world"] = stored["world"] | {"format": FORMATS["world"]}
        assert {key: policy.settings[key] for key in stored} == expected
        action = policy(PLAYED[name]["first_observation"])
        assert action == pytest.approx(PLAYED[name]["first_action"], abs=1e-6)  # It is float32.


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAYED)
def test_a_policy_plays_as_it_did(name):
    played = PLAYED[name]
    policy = load_policy(STORED / name)
    rewards = []
    with policy.make_env(engine="batch") as env:
        observation = env.reset(seed=0)[0]
        for _ in played["rewards"]:
            observation, reward, *_ = env.step(policy(observation))
            rewards.append(reward)
    # The release's step and this one each have an error, which may lie on opposite sides. Against a
    # fine `dt`, each is under 1% of the largest reward, and 1e-5 in an observation. For voxels,
    # which land, the release's is 3% and 0.02.
    share, distance = (0.05, 0.04) if policy.settings["scenario"] else (0.02, 1e-4)
    assert rewards == pytest.approx(played["rewards"], abs=share * np.abs(played["rewards"]).max())
    assert observation == pytest.approx(played["last_observation"], abs=distance)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["", "_with_sensors", "_of_voxels", "_of_bodies"])
def test_a_checkpoint_of_format_3_resumes_whole(ending, tmp_path):
    stored = THIRD / f"training{ending}"
    folder = shutil.copytree(stored, tmp_path / "training")
    old = raw_header(stored / "checkpoint.npz")
    train(old["plan"]["env_id"], out=folder, resume=True, threads=1)  # It has no steps left.
    new, arrays = archives.load_archive(folder / "checkpoint.npz", "checkpoint")
    assert raw_header(folder / "checkpoint.npz")["format"] == FORMATS["checkpoint"]
    plan = old["plan"]
    assert new["budget"] == {"count": plan["steps"], "seconds": None}
    assert new["notes"] == {"flags": plan["options"], "wrappers": plan["wrappers"]}
    for key in plan.keys() - {"settings", "steps", "options", "wrappers", "tuning"}:
        assert new["plan"][key] == plan[key]
    assert plan["tuning"].items() <= new["plan"].items()
    for before, after in zip(old["curve"], new["curve"], strict=True):
        assert after == [before["steps"], before["seconds"], before["mean_reward"], None]
    with np.load(stored / "checkpoint.npz") as archive:
        for key in set(archive) - {"header"}:
            np.testing.assert_array_equal(arrays[key], archive[key])
    further = train(old["plan"]["env_id"], out=folder, resume=True, steps=128, threads=1)
    assert further.about["steps"] == 128
    expected = load_policy(stored).settings
    if expected["body"]:  # Its model is no body of the list, and is built anew from their size.
        expected["model"] = Settings(expected["model"], body=expected["body"]).resolved().model
    assert further.settings == expected


@pytest.mark.parametrize("is_file", [True, False])
def test_a_checkpoint_resumes_when_its_older_world_is_given_again(is_file, tmp_path):
    folder = shutil.copytree(THIRD / "training_with_sensors", tmp_path / "training")
    path = THIRD / "typed/world_with_some_ground.toml"
    world = path if is_file else tomllib.loads(path.read_text())
    policy = train("Crawler2D-v1", out=folder, resume=True, world=world, threads=1)
    assert policy.settings["world"]["ground"] == {"friction": 0.4}


def test_an_evolutions_whole_folder(tmp_path):
    folder = shutil.copytree(THIRD / "evolution", tmp_path / "evolution")
    champion = ce.load_model(folder / "champion.toml")
    assert champion == load_policy(folder).settings["model"]
    imported = ce.bodies.import_body(folder / "champion.npz").model
    np.testing.assert_array_equal(imported.voxels.kinds, champion.voxels.kinds)
    found = ce.evolve(None, out=folder, resume=True, generations=3, threads=1)
    assert [each.bodies for each in found.curve] == [4, 8, 12]
    # To the digits of the stored curve.csv.
    assert [each.best for each in found.curve[:2]] == pytest.approx((0.03686395, 0.03705588))


def test_a_sampled_sweep_of_an_older_file_opens_and_resumes(tmp_path):
    folder = shutil.copytree(THIRD / "sweep", tmp_path / "sweep")
    model = ce.load_model(THIRD / "typed/some_ground.toml").with_gait(0.2, [0, 2, 4])
    ranges = {"ground.friction": (0.2, 1.0), "links.stiffness": (5, 20, "log")}
    assert load_sweep(folder).model == model
    run_sweep(model, ranges, samples=3, seed=2, periods=10, out=folder)
    assert (folder / "results.csv").read_text() == (THIRD / "sweep/results.csv").read_text()


def test_a_ground_state_of_format_2(client, plane):
    """It is that of a box which slides."""
    pybullet.setTimeStep(worlds.DT)
    box = worlds.box()
    ground = ce.GroundPlugin.under(client, box, plane)
    moment = json.loads((THIRD / "ground_state_of_a_sliding_box.json").read_text())
    pybullet.resetBasePositionAndOrientation(box, *moment["pose"])
    pybullet.resetBaseVelocity(box, *moment["velocity"])
    with np.load(THIRD / "ground_state_of_a_sliding_box.npz") as stored:
        own, floors = (
            {key.removeprefix(part): stored[key] for key in stored if key.startswith(part)}
            for part in ("body/", "floors/")
        )
        state = {"format": 2, "bodies": {box: own}, "floors": floors}
        state |= {"points": int(stored["points"]), "contacts": stored["contacts"]}
    ground.set_state(state)
    kept = ground.get_state()["bodies"][box]
    assert sorted(float(np.sum(x)) for x in kept.values()) == sorted(
        float(np.sum(x)) for x in own.values()
    )
    ground.step()
    # The solver stops within about a millionth of the box's weight.
    np.testing.assert_allclose(ground.forces, moment["next_forces"], atol=1e-4)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_newer_format_is_refused_with_the_cure(kind):
    with pytest.raises(ce.InputError, match=r"mine: format is \d+, .* upgrade crawler-env"):
        migrated(kind, {"format": FORMATS[kind] + 1}, "mine")


def test_a_world_has_the_format_of_a_model():
    assert FORMATS["world"] == FORMATS["model"]


def test_a_migration_leaves_the_users_dict_as_it_is():
    document = tomllib.loads((THIRD / "typed/some_ground.toml").read_text())
    before = copy.deepcopy(document)
    ce.load_model(document)
    assert document == before


def test_an_older_archive_that_lacks_a_part_is_called_damaged(tmp_path):
    archives.save_archive(tmp_path / "policy.npz", "policy", {"format": 1}, {})
    with pytest.raises(ce.InputError, match=r"policy\.npz is damaged"):
        load_policy(tmp_path)
