"""The tasks that come with a world. Rewards are checked against the raw positions."""

import json
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.spatial import ConvexHull
from support import call, call_json, random_grid, write_evogym_world

import crawler_env as ce
from crawler_env import bodies, gradients, learn
from crawler_env.envs import restore_state, save_state
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.model.cells import cells_of, volumes_of
from crawler_env.registration import ENVIRONMENTS

IDS = [name for name, settings in ENVIRONMENTS.items() if "scenario" in settings]
ARCH = [[3, 3, 3], [4, 0, 4]]
YARD = """
.......SS....
.hhh...SS....
.v.v......#SS#
##############
"""


def make(name, **settings):
    env = gymnasium.make(f"crawler_env:Voxel/{name}", **settings)
    env.reset(seed=0)
    return env.unwrapped


def wave(env, step):
    count = env.action_space.shape[0]
    return 1.1 + 0.5 * np.sin(step / 3 + np.arange(count))


def placed(env, robot=(0, 0), box=None, turn=0.0):
    """The reward, the ending and the info of an idle action from such a start."""
    positions, own = env.model.positions.copy(), slice(env.model.voxels.corners.max() + 1)
    points = positions[own] @ (1, 0, 1j)
    points = (points - points.mean()) * np.exp(1j * turn) + points.mean() + complex(*robot)
    positions[own, 0], positions[own, 2] = points.real, points.imag
    if box:
        positions[own.stop :] += box[0], 0, box[1]
    env.reset(seed=0, options=None if turn else {"positions": positions})
    env.engine.reset(positions)  # A tilt counts from the episode's own start.
    _, reward, _, _, info = env.step(np.ones(env.action_space.shape))
    return reward, info.get("end_reason")


def test_there_are_evogyms_32_tasks_and_each_has_a_row():
    assert {name.removeprefix("Voxel/") for name in IDS} == set(SCENARIOS)
    assert len([x for x in IDS if x.startswith("Voxel/") and "Mazim" not in x]) == 32
    assert gymnasium.spec("Voxel/Thrower-v0").max_episode_steps == 300


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")
@pytest.mark.parametrize("name", IDS)
def test_each_passes_the_checker_and_a_vector_of_it_agrees(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(out of date|passed through)")
        warnings.filterwarnings("ignore", r".*The environment Voxel/\S+ is out of date")
        one, many = gymnasium.make(name, engine="batch"), gymnasium.make_vec(name, 3)
        check_env(one.unwrapped, skip_render_check=True)
        ce.BatchEngine(one.unwrapped.model, dtype="float32")  # Training needs it not to be refused.
        one.reset(seed=6), many.reset(seed=5), many.action_space.seed(0)
        for _ in range(10):
            actions = many.action_space.sample()
            alone, together = one.step(actions[1]), many.step(actions)
            assert together[0] in many.observation_space
            np.testing.assert_allclose(together[0][1], alone[0], atol=1e-4)  # Sums in another order
            assert together[1][1] == pytest.approx(alone[1], abs=1e-7)
            assert not together[2].any()


def test_a_wide_world_plays_in_the_precision_of_a_training():
    seen = []
    for dtype in ("float64", "float32"):
        envs = gymnasium.make_vec("Voxel/BridgeWalker-v0", 1, dtype=dtype)
        envs.reset(seed=0)
        seen.append([envs.step(envs.action_space.high)[0] for _ in range(2)])
    # A far place's rounding, at a contact's rate of 90
    np.testing.assert_allclose(*seen, atol=4e-4)


def moments(env):
    positions, count = env.engine.positions[0], env.model.voxels.corners.max() + 1
    robot, box = positions[:count, ::2], positions[count:, ::2]
    box = box.mean(axis=0) if len(box) else np.zeros(2)
    return robot, robot.mean(axis=0), box


@pytest.mark.parametrize(
    ("name", "worth"),
    [
        ("Walker-v0", lambda _, at, box: at[0]),
        ("Climber-v2", lambda _, at, box: at[1] + 0.2 * at[0]),
        ("AreaMinimizer-v0", lambda robot, *_: -ConvexHull(robot).volume),
        ("WingspanMazimizer-v0", lambda robot, *_: np.ptp(robot[:, 0])),
        ("HeightMaximizer-v0", lambda robot, *_: np.ptp(robot[:, 1])),
        ("Balancer-v1", lambda _, at, box: -np.abs(at - (17.5, 6)).sum()),
        ("Pusher-v0", lambda _, at, box: 0.75 * box[0] + 0.5 * at[0] - abs(box[0] - at[0])),
        ("Thrower-v0", lambda _, at, box: box[0] - 0.25 * abs(at[0])),
        ("BeamSlider-v0", lambda _, at, box: box[0] - abs(box[0] - at[0])),
    ],
)
def test_a_return_is_a_tenth_of_what_the_raw_motion_gained(name, worth):
    env = make(name)
    before, total = worth(*moments(env)), sum(env.step(wave(env, k))[1] for k in range(60))
    assert total == pytest.approx(0.1 * (worth(*moments(env)) - before), abs=1e-9)
    assert abs(total) > 1e-3


def test_a_flip_pays_its_radians_counter_clockwise():
    env = make("Flipper-v0")
    arms = env.model.positions - env.model.positions.mean(axis=0)
    spin = {"velocities": np.cross((0, -1.0, 0), arms) + np.array([0, 0, 6])}
    env.reset(seed=0, options=spin)
    total = sum(env.step(np.ones(env.action_space.shape))[1] for _ in range(80))
    assert total == pytest.approx(8, rel=0.01)  # In the air. The spin stretches it a little.


@pytest.mark.parametrize(
    ("name", "start", "ending", "reward"),
    [
        ("Walker-v0", {"robot": (97, 0)}, "success", 1),
        ("UpStepper-v0", {"robot": (70, 9)}, "success", 2),
        ("UpStepper-v0", {"robot": (0, 3), "turn": 1.35}, "failed", -3),
        ("UpStepper-v0", {"robot": (0, 3), "turn": -1.25}, None, 0),
        ("GapJumper-v0", {"robot": (19, -8)}, "failed", -3),
        ("Carrier-v0", {"box": (9, -3)}, "failed", -3),
        ("Carrier-v0", {"robot": (97, 0), "box": (97, 0)}, "success", 1),
        ("Carrier-v0", {"robot": (97, 0), "box": (97, 9)}, None, 0),
        ("Carrier-v1", {"box": (45.5, -2)}, "success", 1),
        ("BeamToppler-v0", {"box": (20, -4)}, "success", 1),
        ("BeamSlider-v0", {"box": (35, -4)}, "failed", -3),
    ],
)
def test_endings(name, start, ending, reward):
    assert placed(make(name), **start) == (pytest.approx(reward, abs=0.01), ending)


def test_a_box_in_flight_is_not_carried():
    env = make("Carrier-v0")
    count, gains = env.model.voxels.corners.max() + 1, []
    for height in (0, 6):
        positions = env.model.positions.copy()
        positions[count:, 2] += height
        env.reset(options={"positions": positions, "velocities": 0 * positions + (2, 0, 0)})
        gains.append(env.step(np.ones(env.action_space.shape))[4]["reward_carried"])
    assert gains == [pytest.approx(0.02, rel=0.1), 0]


def test_a_patrol_moves_on_to_its_next_goal_and_is_restored():
    env = make("BidirectionalWalker-v0")
    ahead = env.reset(seed=0)[0][env.observation_parts["task"]][4]
    first, state = moments(env)[1][0] + ahead, save_state(env)
    assert 20 < first < 49
    placed(env, (ahead, 0))
    second = env.step(wave(env, 0))[0][env.observation_parts["task"]][4] + moments(env)[1][0]
    assert abs(second - first) > 0.1
    assert restore_state(env, state)[env.observation_parts["task"]][4] == ahead
    assert pickle.loads(pickle.dumps(env)).step(wave(env, 0))[1] == env.step(wave(env, 0))[1]


def test_the_catchers_pegs_move_at_each_reset_and_the_box_always_gets_down():
    envs = gymnasium.make_vec("Voxel/Catcher-v0", 32)
    envs.reset(seed=0)
    objects, start = envs.model.objects, envs.engine.positions
    pegs, falling = start[:, objects["upper peg"]], np.ones(32, bool)
    assert pegs[:, 0, 0].std() > 1
    for _ in range(250):
        *_, ended, _, info = envs.step(np.ones(envs.action_space.shape))
        now = envs.engine.positions[falling]  # Of the first episodes alone
        np.testing.assert_array_equal(now[:, objects["upper peg"]], pegs[falling])
        assert not info["passed_through"][falling].any()
        falling[falling] = now[:, objects["package"], 2].mean(axis=1) >= 8
        assert not ended[falling].any()
    assert not falling.any()


def test_the_scan_sees_steps_ceilings_and_walls():
    env = make("Walker-v0", body=[[3]], world=None, start=(1, 1), scenario="Climber-v0")
    seen = env.reset(seed=0)[0][env.observation_parts["task"]]
    np.testing.assert_allclose(seen[-2:], (0.5, 4.5), atol=1e-6)
    env = make("UpStepper-v0", body=[[3]], start=(17, 1))
    down = env.reset(seed=0)[0][env.observation_parts["task"]][4:17]
    np.testing.assert_allclose(down, [0.5] * 8 + [-0.5] * 5, atol=1e-6)
    env = make("CaveCrawler-v0", body=[[3]], start=(27, 1))
    assert env.reset(seed=0)[0][env.observation_parts["task"]][22] == pytest.approx(2.5)


@pytest.mark.parametrize("ratio", [0.6, 1.6])
def test_an_action_is_a_length_ratio(ratio):
    env = make("Walker-v0", body=[[3, 3, 3]])
    assert (env.action_space.low[0], env.action_space.high[0]) == pytest.approx((0.6, 1.6))
    before = np.ptp(moments(env)[0][:, 0])
    for _ in range(40):
        env.step(np.full(3, ratio if ratio < 1 else 9))
    # A diagonal follows to first order only.
    assert np.ptp(moments(env)[0][:, 0]) / before == pytest.approx(ratio, rel=0.04)


def test_start_is_the_corner_of_the_grid_and_connections_part_its_voxels():
    env = make("Walker-v0", body=np.pad(ARCH, ((0, 1), (2, 0))), start=(4, 2))
    np.testing.assert_allclose(env.model.positions.min(axis=0), (6.05, 0, 3.05))
    assert env.model.voxels.actions.tolist()[1] == [-1, -1, 3, -1, 4]
    slit = make("Walker-v0", body=[[3, 3], [4, 4]], connections=[[0, 0, 1], [1, 2, 3]])
    assert slit.model.mass_count == 10


def test_pybullet_gives_the_same_episode():
    for name in ("Carrier-v0", "Catcher-v0"):
        ours, bullets = make(name), make(name, engine="pybullet")
        for step in range(15):
            ours.step(wave(ours, step)), bullets.step(wave(ours, step))
        np.testing.assert_allclose(bullets.engine.positions, ours.engine.positions[0], atol=1e-6)


@pytest.mark.slow
def test_the_tasks_model_has_gradients():
    model = make("Carrier-v0").model
    box = model.objects["package"]

    def run(ratio):
        rests = model.rest_lengths_for(np.full((8, 1, model.actuator_count), ratio - 1))
        return gradients.rollout(model, rests, 20, 0.005)

    weights = np.zeros(run(1.137).positions.shape)
    weights[-1, 0, box, 2] = 1
    slope = run(1.137).backward(weights)["rest_lengths"].sum(axis=(0, 1))
    slope = slope @ (model.rest_lengths_for(np.ones(model.actuator_count)) - model.rest_length)
    difference = (
        weights * (run(1.137 + 1e-7).positions - run(1.137 - 1e-7).positions)
    ).sum() / 2e-7
    assert slope == pytest.approx(difference, rel=1e-4)


@pytest.mark.slow
def test_random_robots_keep_their_shape_and_never_turn_inside_out():
    random, kept = np.random.default_rng(0), []
    for _ in range(40):
        env = make("Walker-v0", body=random_grid(random))
        cells, before = cells_of(env.model), moments(env)[0] @ (1, 1j)
        env.engine.step(None, 4000)
        after = moments(env)[0] @ (1, 1j)
        before, after = before - before.mean(), after - after.mean()
        turn = np.exp(1j * np.angle(np.vdot(before, after)))
        kept.append(np.abs(after - turn * before).max() < 0.5)  # A tenth of the grid
        phases = random.uniform(0, 7, env.action_space.shape)
        for step in range(60):
            assert not env.step(1.1 + np.sign(np.sin(step / 4 + phases)))[2]
        assert volumes_of(env.model, cells, env.engine.positions).min() > 0
    assert np.mean(kept) >= 0.95


def test_an_evogym_world_brings_its_robot_its_terrain_and_its_objects(tmp_path):
    path = write_evogym_world(tmp_path / "yard.json", YARD)
    env = make("Pusher-v0", world=path)
    assert env.model.voxels.kinds.tolist() == ARCH
    np.testing.assert_allclose(moments(env)[0].min(axis=0), (1.05, 1.05))
    box, bridge = env.model.objects["package"], env.model.objects["ground voxels"]
    assert (len(box), env.model.fixed[box].sum(), len(bridge)) == (9, 0, 6)
    assert env.model.fixed[bridge].sum() == 5  # All that touch a fixed voxel
    for _ in range(40):
        env.step(np.ones(5))
    assert env.engine.positions[0, box, 2].min() == pytest.approx(1.05, abs=0.002)
    other = make("Walker-v0", world=path, body=[[3]], start=(5, 1))
    assert (other.model.actuator_count, other.model.positions[0, 0]) == (1, pytest.approx(5.05))


def test_import_takes_a_world_with_or_without_its_robot(tmp_path):
    whole = write_evogym_world(tmp_path / "whole.json", YARD)
    bare = write_evogym_world(tmp_path / "bare.json", YARD.translate(str.maketrans("hv", "..")))
    assert not bodies.import_body(whole).model.obstacles
    inside = bodies.import_body(whole, with_world=True, scale=0.1, gravity=9.81).model
    assert set(inside.objects) == {"package", "ground voxels"}
    engine = ce.BatchEngine(inside)
    engine.step(None, round(1 / engine.dt))
    assert engine.positions[0, :, 2].min() == pytest.approx(0.105, abs=0.001)
    said = call_json("crawler", "import", bare, "--out", tmp_path / "bare.toml")
    assert "16 fixed voxels" in said["choices"]["world"]
    read, converted = (
        make("Walker-v0", body=ARCH, world=x) for x in (bare, tmp_path / "bare.toml")
    )
    assert read.model == converted.model


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("Walker-v0", {"start": (1, 0)}, r"at \(1, 0\).*terrain.*`start`"),
        ("Climber-v0", {"body": [[3] * 6]}, "smaller body"),
        ("Walker-v0", {"body": [[1, 2]]}, "no links to act on"),
        ("Walker-v0", {"body": [[3, 0, 3]]}, "2 pieces"),
        ("Walker-v0", {"body": [3, 3]}, "give rows"),
        ("Walker-v0", {"model": "tetrahedron"}, "lies in a plane"),
        ("Walker-v0", {"body": ARCH, "connections": [[0], [2]]}, "side by side"),
        ("Walker-v0", {"connections": [[0], [1]]}, "give that too"),
        ("Walker-v0", {"ratios": (1.6, 0.6)}, "ratios is"),
        ("Walker-v0", {"world": "nowhere.json"}, "nowhere.json"),
        ("Walker-v0", {"task": "Carrier-v0"}, "one free object"),
    ],
)
def test_bad_input(name, settings, words):
    with pytest.raises(ce.InputError, match=words):
        make(name, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Stairs3D-v1", "Gap3D-v1", "Push3D-v1"])
def test_any_body_starts_at_rest_in_space_before_its_obstacle(name):
    block = bodies.voxel_robot([[[3, 6], [4, 3]]], size=0.03, gravity=9.81)
    env = gymnasium.make(name, model=block, engine="batch", reset_noise=0).unwrapped
    env.reset(seed=0)
    _, reward, ended, *_ = env.step(np.zeros(4))
    robot = env.engine.positions[0, : block.mass_count]
    assert (reward, ended) == (pytest.approx(0, abs=1e-4), False)
    assert robot[:, 0].max() == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_training_stores_the_body_and_the_world_and_exports_ratios(tmp_path):
    world, out = write_evogym_world(tmp_path / "yard.json", YARD), tmp_path / "run"
    given = "--body", json.dumps(ARCH), "--world", world, "--start", "2,1", "--num-envs", 16
    call("crawler", "train", "Voxel/Pusher-v0", *given, "--steps", 600, "--out", out,
         "--max-episode-steps", 20)  # fmt: skip
    policy = learn.train("Voxel/Pusher-v0", body=ARCH, world=world, out=out, resume=True, steps=999)
    world.unlink()
    assert len(call_json("crawler", "play", out)["episodes"]) == 1
    with policy.make_env() as env:
        action = policy(env.reset(seed=0)[0])
        assert env.unwrapped.model.positions[0, 0] == pytest.approx(2.05)
    assert action == pytest.approx(np.full(5, 1.1), abs=0.3)


@pytest.mark.slow
def test_stable_baselines_trains_on_it():
    pytest.importorskip("stable_baselines3")
    from stable_baselines3 import PPO

    envs = learn.make_sb3_env("Voxel/Thrower-v0", 16, dtype="float32")
    assert envs.env.max_episode_steps == 300
    assert PPO("MlpPolicy", envs, n_steps=8, n_epochs=1).learn(256).num_timesteps == 256


@pytest.mark.parametrize(
    ("name", "axis"), [("Voxel/Walker-v0", 0), ("Voxel/Carrier-v0", 0), ("Voxel/Climber-v0", 2)]
)
def test_a_bundled_policy_does_its_job_from_most_starts(name, axis):
    policy, envs = learn.load_policy(name), gymnasium.make_vec(name, 8)
    seen, farthest = envs.reset(seed=100)[0], np.zeros(8)
    for _ in range(300):
        seen = envs.step(policy(seen))[0]
        # The hindmost mass, so that a box must come along
        farthest = np.maximum(farthest, envs.engine.positions[..., axis].min(axis=1))
    assert (farthest > 80).sum() >= 6
