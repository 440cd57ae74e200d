"""Training for a real robot, and taking the policy there."""

import ctypes
import dataclasses
import json
import struct
import subprocess

import gymnasium
import numpy as np
import onnxruntime
import pytest
from gymnasium.wrappers.vector import TransformObservation
from support import call
from tensorboardX.proto.event_pb2 import Event

import crawler_env as ce
from crawler_env.learn import export, load_policy, train


def loaded(path):
    """The exported policy as a function, and its description."""
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        text = session.get_modelmeta().custom_metadata_map["crawler-env"]
        return (lambda seen: session.run(None, {"observation": seen[None]})[0][0]), text
    flags = [
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-O2",
        "-nostdlib",
        "-fno-stack-protector",
    ]
    subprocess.run(
        ["cc", *flags, "-shared", "-fPIC", path, "-o", path.with_suffix(".so")], check=True
    )
    function, text = ctypes.CDLL(path.with_suffix(".so")).crawler_policy, path.read_text()

    def act(seen):
        action = np.empty(int(text.partition("CRAWLER_ACTIONS ")[2].split()[0]), np.float32)
        function(seen.ctypes, action.ctypes)
        return action

    return act, text


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".c", ".onnx"])
@pytest.mark.parametrize("name", ["Crawler3D-v1", "Worm-v1"])
def test_the_file_matches_the_policy_and_drives_an_episode(tmp_path, name, suffix):
    policy, path, rewards = load_policy(name), tmp_path / f"policy{suffix}", []
    export(name, path)
    act, text = loaded(path)
    with policy.make_env(engine="batch") as env:
        seen = env.reset(seed=0)[0]
        for _ in range(500):
            np.testing.assert_allclose(action := act(seen), policy(seen), atol=1e-5)
            seen, reward, *_ = env.step(action)
            rewards.append(reward)
        part = env.unwrapped.observation_parts["lengths"]
    assert np.mean(rewards) > 1.4  # The bundled scores are 1.58 and 2.49.
    np.testing.assert_allclose(act(1e3 * seen), policy(1e3 * seen), atol=1e-5)
    if suffix == ".c":
        assert f"observation[{part.start}..{part.stop - 1}], lengths: each link's" in text
    else:
        assert json.loads(text)["inputs"][2]["first"] == part.start


def test_a_models_name_stays_in_the_comment(tmp_path):
    policy = load_policy("Crawler2D-v1")
    model = policy.settings["model"].replace(name="*/ é\n#error ??/\n\\")
    export(
        dataclasses.replace(policy, settings=policy.settings | {"model": model}), tmp_path / "p.c"
    )
    act, _ = loaded(tmp_path / "p.c")
    np.testing.assert_allclose(act(seen := np.ones(19, np.float32)), policy(seen), atol=1e-5)


@pytest.mark.slow
def test_the_commands_train_on_sensors_resume_log_and_export(tmp_path):
    out, log = tmp_path / "trained", tmp_path / "log"
    flags = ["--sensors", "lengths,imu", "--sensor-noise", "imu=0.1:0.2", "--action-delay", "0:1"]
    flags += ["--history", 2, "--imu-masses", "0,2", "--num-envs", 32, "--out", out]
    call("crawler", "train", "Crawler2D-v1", *flags, "--steps", 512, "--tensorboard", log)
    call("crawler", "train", *flags, "--steps", 1024, "--resume")
    call("crawler", "export", out, "--out", tmp_path / "p.c")
    assert "observation[11..15], imu[-1]: " in (tmp_path / "p.c").read_text()
    assert "--sensors lengths,imu" in load_policy(out).about["command"]
    data, scalars = next(log.iterdir()).read_bytes(), {}
    while data:  # Each record has a length and a check, the event, and another check.
        (length,) = struct.unpack_from("<Q", data)
        event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
        scalars |= {(each.tag, event.step): each.simple_value for each in event.summary.value}
    first = float((out / "curve.csv").read_text().splitlines()[1].split(",")[2])
    assert scalars["mean_reward", 512] == pytest.approx(first, abs=1e-5)  # Its printed digits
    with pytest.raises(ce.InputError, match=r"\.onnx"):
        export(out, tmp_path / "p.pt")


def test_an_environment_of_ones_own_trains_as_its_id_does():
    options = {"num_envs": 32, "max_strain": 0.3, "max_episode_steps": 20}
    envs = gymnasium.make_vec(
        "Crawler2D-v1", autoreset_mode="same_step", dtype="float32", **options
    )
    own, by_id = train(envs, steps=2000), train("Crawler2D-v1", steps=2000, **options)
    np.testing.assert_array_equal(own.layers[0][0], by_id.layers[0][0])
    assert own.settings == by_id.settings
    with pytest.raises(ce.InputError, match="give it to make_vec"):
        train(envs, max_strain=0.2)
    with pytest.raises(ce.InputError, match="make_vec"), gymnasium.make("Crawler2D-v1") as single:
        train(single)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_wrapped_environment_learns_from_what_the_wrapper_gives(tmp_path, seed):
    envs = gymnasium.make_vec("Crawler2D-v1", 128, dtype="float32", max_episode_steps=60)
    space = gymnasium.spaces.Box(-1e3, 1e3, (18,))
    envs, curve = (
        TransformObservation(envs, lambda seen: seen[:, :-1], single_observation_space=space),
        [],
    )
    policy = train(envs, steps=200_000, seed=seed, out=tmp_path, on_rollout=curve.append)
    assert policy.about["wrappers"] == ["TransformObservation"]
    assert load_policy(tmp_path).mean.shape == (18,)
    assert (
        curve[-1].mean_reward > 0.2 > curve[0].mean_reward
    )  # A fifth of its best sinusoid's speed
