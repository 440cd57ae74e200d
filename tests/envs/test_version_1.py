"""What v1 adds, and the ways in which a reward or an observation could lie."""

import json
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from scipy.spatial.transform import Rotation
from support import in_units, turned_inside_out

import crawler_env as ce
from crawler_env.envs import Task, restore_state, save_state
from crawler_env.learn import load_policy

IDS = PLANAR, SPATIAL, WORM = ["Crawler2D-v1", "Crawler3D-v1", "Worm-v1"]
BUMPS = ce.Terrain(
    slope=(0.05, 0), bump_height=0.1, bump_wavelength=3, heights=[[0, 0.1], [0.2, 0]], spacing=2
)


def held_actions(envs, count, hold, seed=0):
    shape = (-(-count // hold), *envs.action_space.shape)
    return np.random.default_rng(seed).choice([-1.0, 1.0], shape).repeat(hold, axis=0)[:count]


@pytest.mark.parametrize("env_id", IDS)
def test_the_checker_passes_on_firm_ground(env_id):
    with warnings.catch_warnings(), gymnasium.make(env_id) as env:
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        assert (env.unwrapped.model.ground.pulls, env.unwrapped.engine.dt) == (False, 0.002)


def test_another_body_is_put_on_firm_ground_unless_asked_not_to():
    for ground, pulls in (({}, False), ({"ground": "own"}, True)):
        assert gymnasium.make_vec(SPATIAL, model="worm", **ground).model.ground.pulls is pulls


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_environment_matches_sync_across_episode_ends(mode):
    settings = {"max_episode_steps": 12, "max_strain": 0.8, "randomize": 0.2, "task": "goal"}
    native = gymnasium.make_vec(SPATIAL, 3, autoreset_mode=mode, **settings)
    peer = gymnasium.make_vec(
        SPATIAL, 3, "sync", {"autoreset_mode": mode}, engine="batch", **settings
    )
    assert data_equivalence(native.reset(seed=7), peer.reset(seed=7), exact=True)
    endings = np.zeros(2)
    for action in held_actions(native, 40, 8) * [[1], [1], [0.1]]:
        ours, theirs = native.step(action), peer.step(action)
        assert data_equivalence(ours, theirs, exact=True)
        endings += ours[2].sum(), ours[3].sum()
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            resets = (envs.reset(options={"reset_mask": ended}) for envs in (native, peer))
            assert data_equivalence(*resets, exact=True)
    assert endings.min() >= 2


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (PLANAR, {}),
        (SPATIAL, {}),
        (WORM, {"max_strain": 0.4}),
        ("Crawler3D-v0", {"end_on_inversion": True}),
    ],
)
def test_an_episode_ends_just_when_the_body_turns_inside_out(env_id, settings):
    envs = gymnasium.make_vec(env_id, 32, **settings)
    envs.reset(seed=0)
    inversions = 0
    for action in held_actions(envs, 90, 30):
        _, rewards, ended, _, info = envs.step(action)
        inverted = turned_inside_out(envs.model, envs.engine.positions)
        np.testing.assert_array_equal(ended, inverted)
        if inverted.any():
            assert set(info["end_reason"][inverted]) == {"inverted"}
            assert set(rewards[inverted]) == {-10}
        inversions += inverted.sum()
    assert inversions > 2


class Frames(Task):
    """Adds the frame to the observations, around another task's goals."""

    def __init__(self, goal, goal_is_point=False):
        self._goal, self.goal_is_point = goal, goal_is_point

    def goals(self, uniform, model):
        return np.tile(self._goal, (len(uniform), 1))

    def observations(self, state):
        return state.frame

    def rewards(self, step):
        return {}


@pytest.mark.parametrize(
    ("task", "most"),
    [(Frames((0.6, 0.8)), 0), (Frames((0, 0)), 0.7), (Frames((0.02, 0), True), 0.3)],
)
def test_the_frame_never_jumps(task, most):
    """Not for a body that tumbles or lies mirrored, nor for one that passes over its goal."""
    envs = gymnasium.make_vec(SPATIAL, 64, task=task, max_strain=0.5, end_on_inversion=False)
    frames = [envs.reset(seed=0)[0][:, -2:]]
    going = [np.ones(64, dtype=bool)]
    for action in held_actions(envs, 150, 15):
        observations, _, ended, *_ = envs.step(action)
        frames.append(observations[:, -2:])
        going.append(~ended)  # After a collapse comes a new episode, with a frame of its own.
    directions = np.array(frames) @ (1, 1j)
    turns = np.abs(np.angle(directions[1:] / directions[:-1]))[going[:-1]]
    assert np.abs(np.abs(directions) - 1).max() < 1e-6  # Single precision
    assert most / 5 <= turns.max() + 1e-6 <= most + 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["Crawler3D-v0", SPATIAL])
@pytest.mark.parametrize("axis", [(0, 0, 1), (0.6, 0, -0.8), (0, 1, 0)])
def test_a_free_spin_is_paid_for_its_vertical_part(env_id, axis):
    body = ce.load_model("tetrahedron").replace(
        gravity=0.0, stiffness=1e4, damping=10.0, ground=ce.Ground(0, 0, 0)
    )
    envs = gymnasium.make_vec(env_id, model=body, task="turn", ground="own", action_duration=0.1)
    envs.reset(seed=0, options={"velocities": np.cross(np.multiply(2, axis), body.positions)})
    rates = [envs.step(np.zeros((1, 6)))[1][0] for _ in range(40)]
    np.testing.assert_allclose(rates, 2 * axis[2], atol=2e-3)  # The spin stretches it by 1e-4.


@pytest.mark.parametrize("task", ["forward", "turn", "goal", "velocity"])
def test_observations_and_rewards_ignore_the_pose(task):
    envs = gymnasium.make_vec(SPATIAL, 2, task=task)
    envs.reset(seed=[3, 3], options={"pose": [(0, 0, 0), (2.5, -20, 7)]})
    for action in held_actions(envs, 10, 2)[:, 0]:
        observations, rewards, *_ = envs.step(np.array([action, action]))
        np.testing.assert_allclose(*observations, atol=1e-6)  # Single precision
        assert rewards[0] == pytest.approx(rewards[1], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
def test_native_contact_gives_the_same_observations(env_id):
    episodes = []
    for contact in ("smooth", "native"):
        with gymnasium.make(env_id, contact=contact, reset_noise=0) as env:
            env.reset(seed=0)
            episodes.append([env.step(0.4 * each)[0] for each in held_actions(env, 8, 4)])
    np.testing.assert_allclose(*episodes, atol=0.03)  # Native contact is first order in dt.


@pytest.mark.parametrize("units", [(0.02, 0.002, 0.05), (300, 1e3, 20)])
def test_an_episode_is_the_same_in_other_units(units):
    results = []
    for length, mass, time in ((1, 1, 1), units):
        body = in_units(ce.load_model("firm-tetrahedron"), length, mass, time)
        envs = gymnasium.make_vec(SPATIAL, 4, model=body, dt=0.002 * time)
        envs.reset(seed=0)
        for action in held_actions(envs, 10, 2):
            observations, rewards, ended, *_ = envs.step(action)
        results.append(np.column_stack([observations, rewards * time, ended]))
    np.testing.assert_allclose(*results, atol=1e-5)


def test_a_small_body_in_flight_has_not_diverged(tetrahedron):
    body = in_units(tetrahedron, 0.02, 0.002, 0.045)
    env = gymnasium.make("Crawler3D-v0", model=body, action_duration=0.005, engine="batch")
    env.reset(seed=0, options={"velocities": np.tile((0, 0, 2.1), (4, 1))})
    assert not env.step(np.zeros(6))[2]


@pytest.mark.parametrize("env_id", ["Crawler3D-v0", SPATIAL])
@pytest.mark.parametrize("change", ["randomize", "terrain"])
def test_episodes_start_at_rest(env_id, change):
    body = ce.load_model(gymnasium.spec(env_id).kwargs["model"])
    bumpy = {"model": body.replace(terrain=ce.Terrain(bump_height=0.15))}
    envs = gymnasium.make_vec(
        env_id, 16, reset_noise=0, **(bumpy if change == "terrain" else {change: 0.2})
    )
    envs.reset(seed=0)
    for _ in range(20):
        envs.step(np.zeros((16, 6)))
        assert np.abs(envs.engine.velocities).max() < 0.02  # The default reset noise


def test_the_scan_has_the_heights_ahead():
    from crawler_validation.equations import Landscape

    body = ce.load_model("firm-tetrahedron").replace(terrain=BUMPS)
    envs = gymnasium.make_vec(SPATIAL, model=body)
    observation = envs.reset(seed=0, options={"pose": (0.7, 3, -2)})[0][0]
    centre = envs.engine.positions[0].mean(axis=0)
    offsets = [(3**-0.5 + x, y, 0) for x in (0, 0.5, 1, 1.5, 2) for y in (-0.75, 0, 0.75)]
    heights = Landscape(BUMPS)(centre + Rotation.from_euler("z", 0.7).apply([(0, 0, 0), *offsets]))[
        0
    ]
    np.testing.assert_allclose(observation[38:], heights[1:] - heights[0], atol=1e-6)
    assert np.abs(centre[:2] - (3, -2)).max() < 0.1  # It stays where it was put.


def test_info_has_the_randomised_constants():
    envs = gymnasium.make_vec(SPATIAL, 8, randomize=0.3, reset_noise=0)
    first = envs.reset(seed=0)[1]
    info = envs.step(np.zeros((8, 6)))[4]
    np.testing.assert_array_equal(info["ground.friction"], first["ground.friction"])
    assert np.ptp(info["ground.friction"]) > 0.2
    carried = envs.engine.contact_forces[..., 2].sum(axis=1)
    np.testing.assert_allclose(
        carried, info["masses.mass"].sum(axis=1), rtol=1e-3
    )  # Nearly at rest


def test_the_velocity_task_pays_the_command_less_the_error():
    env = gymnasium.make(SPATIAL, task="velocity", engine="batch")
    observation = env.reset(seed=0, options={"goal": (0.3, -0.4)})[0]
    assert observation[-2:] == pytest.approx((0.5, 0), abs=1e-6)
    for action in held_actions(env, 10, 3):
        before = env.unwrapped.engine.positions[0].mean(axis=0)
        reward = env.step(action)[1]
        velocity = (env.unwrapped.engine.positions[0].mean(axis=0) - before)[:2] / 0.1
        assert reward == pytest.approx(0.5 - np.linalg.norm(velocity - (0.3, -0.4)))


class Jump(Task):
    reads_before = ()

    def observations(self, state):
        return state.positions[:, :, 2].max(axis=1, keepdims=True)

    def rewards(self, step):
        self.last = step
        return {"rise": step.velocities[:, :, 2].mean(axis=1)}


def test_a_task_sees_the_motion_and_adds_observations(engine):
    env = gymnasium.make(SPATIAL, task=Jump(), engine=engine)
    assert env.reset(seed=0)[0].shape == env.observation_space.shape == (39,)
    observation, reward, *_ = env.step(np.ones(6))
    own, step = env.unwrapped.engine, env.unwrapped.runner.task.last
    assert observation[-1] == pytest.approx(own.positions[..., 2].max())
    assert reward == pytest.approx(own.velocities[..., 2].mean())
    env.step(np.ones(6))
    with pytest.raises(ce.InputError, match="that step is over"):
        step.tensions  # noqa: B018


def test_a_task_never_meets_the_numbers_of_a_diverged_crawler():
    envs = gymnasium.make_vec(SPATIAL, 2, task=Frames((0, 0)))
    envs.reset(seed=0)
    for crawler in (0, 1, 0):  # Each blows up in the step in which the other starts again.
        envs.engine.kick(1e200 * (np.arange(2) == crawler)[:, None, None] * np.ones((4, 3)))
        observations, _, ended, *_ = envs.step(np.zeros((2, 6)))
        assert ended.tolist() == [crawler == 0, crawler == 1]
        assert observations in envs.observation_space


def test_a_saved_state_keeps_the_frame():
    env, other = (gymnasium.make_vec(SPATIAL, 3, task="turn") for _ in range(2))
    env.reset(seed=0)
    *past, action = held_actions(env, 12, 3)
    observations = [env.step(each)[0] for each in past][-1]
    np.testing.assert_array_equal(restore_state(other, save_state(env)), observations)
    assert data_equivalence(other.step(action), env.step(action), exact=True)


def test_a_direction_has_length_one():
    env = gymnasium.make("Crawler3D-v0", engine="batch")
    assert env.reset(options={"goal": (3, 4)})[0][-2:] == pytest.approx((0.6, 0.8))
    with pytest.raises(ce.InputError, match="no direction"):
        env.reset(options={"goal": (0, 0)})


@pytest.mark.parametrize("name", ["energy", "failure"])
def test_a_term_with_a_built_in_name_is_refused(name):
    task = type("Mine", (Task,), {"rewards": lambda _, step: {name: step.turn}})()
    envs = gymnasium.make_vec(SPATIAL, task=task)
    envs.reset()
    with pytest.raises(ce.InputError, match="clashes"):
        envs.step(np.zeros((1, 6)))


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_unknown_setting_is_also_pythons_type_error(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'max_stain'") as caught:
        make(SPATIAL, max_stain=1)
    assert isinstance(caught.value, ce.InputError)
    assert "did you mean 'max_strain'" in str(caught.value)


def test_a_policys_environment_can_be_made_again_from_json():
    with load_policy("Crawler2D-v0").make_env(engine="batch") as env:
        again = gymnasium.make(EnvSpec.from_json(text := env.spec.to_json()))
    assert json.loads(text)["kwargs"]["model"]["name"] == "triangle"
    assert again.unwrapped.model == env.unwrapped.model


@pytest.mark.parametrize("env_id", ["Crawler3D-v0", SPATIAL])
def test_the_stock_vector_wrappers_work_through_an_episodes_end(tmp_path, env_id):
    torch = pytest.importorskip("torch")
    from gymnasium.wrappers import vector

    envs = gymnasium.make_vec(
        env_id, 3, task="goal", max_episode_steps=3, render_mode="rgb_array", width=48, height=32
    )
    envs = vector.RecordVideo(envs, str(tmp_path / "videos"))
    for wrapper in (
        vector.ClipAction,
        vector.RecordEpisodeStatistics,
        vector.NormalizeObservation,
        vector.NormalizeReward,
        vector.NumpyToTorch,
    ):
        envs = wrapper(envs)
    envs.reset(seed=0)
    envs.unwrapped.reset(seed=0, options={"goal": [(0.1, 0), (3, 0), (3, 0)]})
    steps = [envs.step(torch.zeros(3, 6)) for _ in range(5)]
    envs.close()
    assert list(steps[0][4]["end_reason"]) == ["success", None, None]
    assert steps[0][4]["is_success"].tolist() == steps[0][2].tolist() == [True, False, False]
    assert steps[2][3].tolist() == [False, True, True]
    assert list((tmp_path / "videos").glob("*.mp4"))
