import copy
import gc
import multiprocessing
import pickle
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import psutil
import pybullet
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from hypothesis import given, strategies as st

import crawler_env as ce
from crawler_env.envs import restore_state, save_state

IDS = ["crawler_env:Crawler2D-v0", "crawler_env:Crawler3D-v0"]
PLANAR, SPATIAL = IDS


def actions_for(env, count, seed=0):
    return (
        np.random.default_rng(seed)
        .uniform(-1, 1, (count, *env.action_space.shape))
        .astype(np.float32)
    )


def episode(env, seed=0, steps=20):
    return np.array(
        [env.reset(seed=seed)[0], *(env.step(action)[0] for action in actions_for(env, steps))]
    )


@pytest.mark.parametrize("env_id", IDS)
def test_both_checkers_pass_without_a_warning(env_id):
    theirs = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings(), gymnasium.make(env_id) as env:
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        theirs.check_env(env.unwrapped, skip_render_check=False)


@pytest.mark.parametrize("imports", ["gymnasium, crawler_env", "crawler_env, gymnasium"])
def test_the_ids_are_registered_in_either_order_of_import(imports):
    program = f"import {imports}; print(gymnasium.spec('Crawler2D-v0').max_episode_steps)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "500\n"


def test_an_action_sets_the_rest_lengths_for_a_tenth_of_a_time_unit():
    with gymnasium.make(SPATIAL, model="worm", max_strain=0.2) as env:
        env.reset(seed=0)
        action = 3 * actions_for(env, 1)[0]
        env.step(action)
        engine = env.unwrapped.engine
        assert (engine.name, engine.time) == ("pybullet", pytest.approx(0.1))
        np.testing.assert_allclose(
            engine.rest_lengths,
            engine.model.rest_length * (1 + 0.2 * action.clip(-1, 1).astype(float)),
        )


@given(pose=st.tuples(*[st.floats(-30, 30)] * 3), task=st.sampled_from(["forward", "turn", "goal"]))
def test_observations_and_rewards_ignore_the_pose(pose, task):
    envs = gymnasium.make_vec(SPATIAL, 2, task=task)
    observations, _ = envs.reset(seed=[3, 3], options={"pose": [(0, 0, 0), pose]})
    for action in actions_for(envs, 15)[:, 0]:
        observations, rewards, *_ = envs.step(np.array([action, action]))
        np.testing.assert_allclose(*observations, atol=1e-6)  # Single precision
        assert rewards[0] == pytest.approx(rewards[1], abs=1e-9)


@pytest.mark.parametrize("task", ["forward", "goal"])
def test_rewards_add_up_to_what_the_task_measures(task):
    env = gymnasium.make(SPATIAL, task=task, engine="batch", energy_cost=0.01)
    env.reset(seed=0, options={"goal": (3, 4)} if task == "goal" else None)
    engine, total = env.unwrapped.engine, 0.0
    before = engine.positions[0, :, 0] + 1j * engine.positions[0, :, 1]
    for step in range(40):
        _, reward, _, _, info = env.step(0.5 * np.cos(0.4 * step + np.arange(6)))
        assert reward == pytest.approx(
            sum(value for key, value in info.items() if key.startswith("reward_"))
        )
        assert info["reward_energy"] <= 0
        total += 0.1 * (reward - info["reward_energy"])
    after = engine.positions[0, :, 0] + 1j * engine.positions[0, :, 1]
    expected = {"forward": (after - before).mean().real, "goal": 5 - abs(after.mean() - (3 + 4j))}
    assert total == pytest.approx(expected[task], abs=1e-9)


def test_the_energy_cost_is_the_ledgers_actuator_work(tetrahedron):
    env = gymnasium.make(SPATIAL, engine="batch", reset_noise=0)
    env.reset(seed=0)
    start, actions = env.unwrapped.engine.positions[0], actions_for(env, 20)
    work = sum(env.step(action)[4]["actuator_work"] for action in actions)
    path = ce.simulate(
        tetrahedron,
        2,
        positions=start,
        hold=0.1,
        control=lambda t, *_: 1 + 0.5 * actions[round(10 * t)].astype(float),
    )
    assert work == pytest.approx(path.energy.actuator_work[-1], rel=1e-9)


def test_reaching_the_goal_ends_the_episode():
    env = gymnasium.make(PLANAR, task="goal", engine="batch")
    env.reset(seed=0, options={"goal": (0.1, 0)})
    _, reward, terminated, _, info = env.step(np.zeros(3))
    assert (terminated, info["end_reason"], round(reward)) == (True, "success", 10)


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", IDS)
def test_the_vector_environment_matches_sync_across_episode_ends(env_id, mode):
    settings = {"max_episode_steps": 25, "max_strain": 1.0, "randomize": 0.2, "task": "goal"}
    native = gymnasium.make_vec(env_id, 5, autoreset_mode=mode, **settings)
    peer = gymnasium.make_vec(
        env_id, 5, "sync", {"autoreset_mode": mode}, engine="batch", **settings
    )
    assert data_equivalence(native.reset(seed=7), peer.reset(seed=7), exact=True)
    actions, endings = actions_for(native, 80), np.zeros(2)
    actions[:, 1] = -1  # This crawler collapses again and again.
    for action in actions:
        ours, theirs = native.step(action), peer.step(action)
        assert data_equivalence(ours, theirs, exact=True)
        endings += ours[2].sum(), ours[3].sum()
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            assert data_equivalence(
                *(envs.reset(options={"reset_mask": ended}) for envs in (native, peer)), exact=True
            )
    assert endings.min() >= 3


@pytest.mark.parametrize("env_id", IDS)
def test_the_engines_give_the_same_episode(env_id):
    np.testing.assert_allclose(
        *(episode(gymnasium.make(env_id, engine=name)) for name in ("pybullet", "batch")), atol=1e-6
    )


def test_randomised_crawlers_sink_as_their_own_constants_say():
    envs = gymnasium.make_vec(
        PLANAR, 64, randomize={"masses.mass": (0.5, 2), "ground.stiffness": 0.3}
    )
    envs.reset(seed=0)
    for _ in range(490):
        envs.step(np.zeros((64, 3)))
    constants = envs.engine.core.blocks.constants
    depths = 1.5 * constants["masses.mass"][:, 0] / constants["ground.stiffness"][:, 0]
    assert depths.max() > 3 * depths.min()
    np.testing.assert_allclose(-envs.engine.positions[:, 0, 2], depths, rtol=1e-3)  # Still settling


def test_terrain_and_noise_reach_the_environments(tetrahedron):
    model = tetrahedron.replace(
        terrain=ce.Terrain(slope=(0.2, 0), bump_height=0.02), noise=ce.Noise(0.05)
    )
    envs = gymnasium.make_vec(SPATIAL, 32, model=model)
    envs.reset(seed=0)
    assert (
        np.mean([envs.step(np.zeros((32, 6)))[1] for _ in range(100)]) < -0.1
    )  # It creeps downhill.
    np.testing.assert_allclose(
        *(
            episode(gymnasium.make(SPATIAL, model=model, engine=name))
            for name in ("pybullet", "batch")
        ),
        atol=1e-6,
    )


@pytest.mark.parametrize("kind", ["smooth", "native", "vector"])
def test_a_saved_state_replays_exactly(kind):
    def make():
        settings = {"task": "goal", "randomize": 0.1, "max_episode_steps": 12}
        return (
            gymnasium.make_vec(SPATIAL, 3, **settings)
            if kind == "vector"
            else gymnasium.make(SPATIAL, contact=kind, **settings)
        )

    def future(env):
        return [*(env.step(action) for action in actions_for(env, 8, seed=1)), env.reset()]

    env, other = make(), make()
    observation = episode(env, steps=5)[-1]
    state = pickle.loads(pickle.dumps(save_state(env)))
    expected = future(env)
    for each in (env, other):
        np.testing.assert_array_equal(
            restore_state(each, state), observation
        ) if kind != "native" else restore_state(each, state)
        assert data_equivalence(future(each), expected, exact=True)


@pytest.mark.parametrize("bad", [[0, np.nan, 0], [0, 0], [[0, 0, 0]], "left", None])
def test_a_bad_action_is_refused_and_changes_nothing(bad):
    env = gymnasium.make(PLANAR, disable_env_checker=True)
    expected = episode(env, steps=1)[1]
    env.reset(seed=0)
    with pytest.raises(ce.InputError, match="action"):
        env.step(bad)
    np.testing.assert_array_equal(env.step(actions_for(env, 1)[0])[0], expected)


@pytest.mark.parametrize("speed", [1e3, 1e200])
def test_a_diverging_crawler_ends_its_own_episode_without_a_windfall(engine, speed):
    env = gymnasium.make(SPATIAL, engine=engine)
    env.reset(seed=0)
    env.unwrapped.engine.kick((speed, 0, 0))
    observation, reward, terminated, _, info = env.step(np.zeros(6))
    assert (terminated, info["end_reason"], reward) == (True, "diverged", -10)
    assert observation in env.observation_space
    np.testing.assert_array_equal(episode(env), episode(gymnasium.make(SPATIAL, engine=engine)))


def test_a_collapsed_link_ends_the_episode():
    env = gymnasium.make(PLANAR, max_strain=1.0)
    env.reset(seed=0)
    results = (env.step(-np.ones(3)) for _ in range(100))
    _, reward, _, _, info = next(result for result in results if result[2])
    assert (info["end_reason"], reward) == ("collapsed", -10)


def test_environments_disturb_neither_each_other_nor_the_users_client(client, plane):
    alone, first, second = (
        episode(gymnasium.make(SPATIAL)),
        gymnasium.make(SPATIAL),
        gymnasium.make(PLANAR),
    )
    observations = [first.reset(seed=0)[0]]
    for action in actions_for(first, 20):
        episode(second, steps=1)
        pybullet.stepSimulation()
        observations.append(first.step(action)[0])
    for env in (first, first, second, second):
        env.close()
    np.testing.assert_array_equal(observations, alone)  # So no array was overwritten, either.
    assert pybullet.getNumBodies() == 1
    assert pybullet.getPhysicsEngineParameters()["fixedTimeStep"] == 1 / 240


@pytest.mark.parametrize("contact", ["smooth", "native"])
def test_the_first_episode_is_like_any_other(contact):
    env = gymnasium.make(SPATIAL, contact=contact, randomize=0.2)
    first = episode(env)
    episode(env, seed=5)
    np.testing.assert_array_equal(episode(env), first)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("vector", [False, True])
def test_a_copy_goes_on_alone(duplicate, vector):
    env = gymnasium.make_vec(SPATIAL, 3) if vector else gymnasium.make(SPATIAL)
    episode(env, steps=5)
    twin, action = duplicate(env), actions_for(env, 1)[0]
    expected = env.step(action)
    env.close()
    assert data_equivalence(twin.step(action), expected, exact=True)


def threaded_episode(_=None):
    return episode(gymnasium.make_vec(SPATIAL, 2048, threads=2), steps=2)[-1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_worker_processes_after_the_parent_has_used_threads(method):
    expected, single = threaded_episode(), episode(gymnasium.make_vec(SPATIAL, 2))
    with multiprocessing.get_context(method).Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(threaded_episode).get(timeout=200), expected)
    workers = gymnasium.make_vec(SPATIAL, 2, "async", {"context": method})
    np.testing.assert_allclose(episode(workers), single, atol=1e-6)
    workers.close()


@pytest.mark.slow
def test_resets_leak_nothing():
    env = gymnasium.make(SPATIAL, randomize=0.1)
    episode(env)
    usage = []
    for resets in (500, 1500):  # The first round fills the caches.
        for _ in range(resets):
            env.reset()
            env.step(np.zeros(6))
        gc.collect()
        usage.append((sys.getallocatedblocks(), psutil.Process().memory_info().rss))
    objects, resident = np.subtract(*usage[::-1])
    assert objects < 1500 / 2
    assert resident < 1500 * 1000  # Bytes; one leaked body takes ten times that.
    assert pybullet.getNumBodies(env.unwrapped.engine.client) == 4


def test_the_actions_layout_in_memory_does_not_matter():
    envs = gymnasium.make_vec("crawler_env:Crawler3D-v0", 9)
    actions = np.random.default_rng(0).uniform(-1, 1, (9, 6))
    results = []
    for form in (actions, np.asfortranarray(actions), actions.repeat(2, axis=1)[:, ::2]):
        envs.reset(seed=0)
        results.append(envs.step(form)[0])
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
