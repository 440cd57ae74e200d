"""Different bodies in one batch. Each is compared with itself in an environment of its own."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import random_body, random_grid

import crawler_env as ce
from crawler_env import bodies, learn
from crawler_env.envs import Task, restore_state, save_state

TOUCHING_CORNERS = [[0] * 5, [3, 3, 3, 0, 0], [4, 0, 4, 0, 0], [4, 3, 0, 0, 0], [0, 3, 3, 3, 2]]
# Sums come in another order, and contact then multiplies that rounding by up to a million.
ROUNDING = 1e-9
FLOAT32 = {"rtol": 1e-6, "atol": 1e-6}  # Observations have seven digits.


def grids_of(count, seed=0):
    random = np.random.default_rng(seed)
    return [np.array(TOUCHING_CORNERS), *(random_grid(random) for _ in range(count - 1))]


def waves(step, shape):
    return 1.1 + 0.5 * np.sin(step / 3 + np.arange(np.prod(shape)).reshape(shape))


class ReadsEverything(Task):
    """Each term is a sum that padding must leave as it is."""

    def rewards(self, step):
        return {
            "x": step.positions[..., 0].mean(axis=1),
            "first": step.velocities[:, 0, 2],
            "masses": step.mass_mask.sum(axis=1),
            "links": step.link_mask.sum(axis=1),
            "load": step.contact_forces[..., 2].sum(axis=1) / 1000,
            "tension": np.abs(step.tensions).sum(axis=1) / 1000,
            "effort": (step.action**2).sum(axis=1),
            "box": step.objects["package"][..., 0].mean(axis=1),
        }


SOLIDS = [
    [[[3, 6], [4, 3]], [[4, 0], [0, 4]]],  # Two voxels share an edge and are not joined there.
    [[[0, 0], [0, 0]], [[3, 3], [6, 1]]],
    [[[0, 4], [0, 0]], [[2, 3], [0, 6]]],
]
FLAWED = {
    "sensors": ["lengths", "imu", "compass", "rays", "tensions", "contacts", "clock", "commands"],
    "sensor_noise": (0.01, 0.1),
    "sensor_bias": 0.05,
    "history": 2,
    "action_delay": (0, 2),
    "observation_delay": (0, 1),
}
COSTLY = {"randomize": 0.2, "energy_cost": 0.1, "jerk_cost": 0.3}
BUMPY = ce.load_model("firm-triangle").replace(terrain=ce.Terrain(bump_height=0.05))
SMALL = [[[3, 3, 3], [4, 0, 4]], [[0, 3, 0], [3, 1, 3]], [[4, 3, 0], [0, 4, 2]]]


def assert_alike_alone(name, grids, settings, copies=1, options=None, steps=8):
    """The first and the last crawler of a list have the episodes that their bodies have alone."""
    count = copies * len(grids)
    envs = gymnasium.make_vec(name, count, body=grids, threads=1, **settings)
    random = np.random.default_rng(0)
    space = envs.action_space
    # A third of the actions lie beyond each bound, and are clipped.
    shares = random.uniform(-1, 2, (steps, *space.shape))
    actions = space.low + shares * (space.high - space.low)
    first, masks = envs.reset(seed=3, options=options)
    results = [envs.step(action) for action in actions]
    for index in (0, count - 1):
        own = {"body": grids[index // copies], "dt": envs.engine.dt, "engine": "batch"}
        if "connections" in settings:
            own["connections"] = settings["connections"][index // copies]
        alone = gymnasium.make(name, **settings | own).unwrapped
        entries = envs.own_entries(index)
        shown = masks["observation_mask"][index]
        voxels = [part for key, part in envs.observation_parts.items() if "voxels" in key]
        assert sorted([*entries, *np.r_[(slice(0, 0), *voxels)]]) == np.flatnonzero(shown).tolist()
        seen = alone.reset(seed=3 + index, options=options)[0]
        np.testing.assert_allclose(first[index, entries], seen, **FLOAT32)
        for action, (observations, rewards, ended, _, infos) in zip(actions, results, strict=True):
            seen, reward, is_over, _, info = alone.step(action[index, masks["action_mask"][index]])
            np.testing.assert_allclose(observations[index, entries], seen, **FLOAT32)
            assert not observations[index, ~shown].any()
            assert (rewards[index], ended[index]) == (pytest.approx(reward, abs=1e-6), is_over)
            for key, value in info.items():
                in_list = infos[key][index]
                in_list = in_list[: len(value)] if np.ndim(value) else in_list
                assert in_list == (
                    value if key == "end_reason" else pytest.approx(value, 1e-6, 1e-6)
                )
            if is_over:
                break
    return results


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Voxel/Carrier-v0", {"task": ReadsEverything()} | COSTLY),
        ("Voxel/UpStepper-v0", {"start": (15, 1)} | FLAWED),
        ("Voxel/BridgeWalker-v0", {"history": 2, "sensor_noise": 0.1}),
        ("Crawler2D-v1", {"task": "goal", "max_strain": 0.2}),
    ],
)
def test_each_random_body_has_the_episode_that_it_has_alone(name, settings):
    assert_alike_alone(name, grids_of(10), settings)  # More than one block


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "grids", "settings", "options"),
    [
        ("Push3D-v1", SOLIDS, {}, None),
        ("Crawler3D-v1", SOLIDS, {"task": "turn"} | FLAWED, {"pose": (1, 2, 3)}),
        ("Crawler3D-v0", SOLIDS, {"task": "goal", "max_strain": 0.2}, {"goal": (1, 2)}),
        ("Crawler2D-v1", SMALL, {"model": BUMPY, "max_strain": 0.2} | COSTLY, None),
        ("Swimmer2D-v1", SMALL, {}, None),
    ],
)
def test_copies_of_bodies_do_too(name, grids, settings, options):
    assert_alike_alone(name, grids, settings, copies=2, options=options)


@pytest.mark.slow
def test_each_grid_has_connections_of_its_own():
    grids = [[[3, 3], [4, 4]]] * 3
    connections = [[[0, 0, 1], [1, 2, 3]], None, [[0, 1, 2], [1, 3, 3]]]
    assert_alike_alone("Voxel/Walker-v0", grids, {"connections": connections} | FLAWED)


@pytest.mark.slow
def test_bodies_end_as_they_do_alone():
    harsh = {"max_strain": 1.0, "ratios": (0.01, 4.0), "action_duration": 0.3}
    results = assert_alike_alone("Crawler2D-v1", [[[3, 4]], [[1, 1]], [[4, 4]]], harsh)
    ended = np.any([each[2] for each in results], axis=0)
    assert ended[:2].tolist() == [True, False]  # The rigid one cannot move.


def test_the_mask_alone_picks_out_a_scenario_s_own_observation():
    envs = gymnasium.make_vec("Voxel/Walker-v0", 3, body=grids_of(3))
    mask = envs.reset(seed=0)[1]["observation_mask"][0]
    mask[envs.observation_parts["voxels"]] = False
    assert envs.own_entries(0).tolist() == np.flatnonzero(mask).tolist()


@pytest.mark.slow
def test_a_list_of_one_runs_in_pybullet():
    grid = [[3, 0], [4, 3]]
    listed, alone = (
        gymnasium.make("Voxel/Walker-v0", body=x, engine="pybullet").unwrapped
        for x in ([grid], grid)
    )
    mask = listed.reset(seed=0)[1]["action_mask"]
    alone.reset(seed=0)
    assert listed.model == alone.model
    for step in range(3):
        action = waves(step, (4,))
        padded = listed.step(action)[0]
        seen = alone.step(action[mask])[0]
    # The list's `dt` suits the stiffest body of its grid, and is here the same.
    np.testing.assert_allclose(padded[listed.own_entries()], seen, **FLOAT32)
    with pytest.raises(ce.InputError, match="keeps its body"):
        listed.reset(options={"body": [[[3]]]})


@pytest.mark.slow
def test_each_crawler_is_drawn_with_its_own_body():
    def frames(grids, swapped=None):
        given = {"render_mode": "rgb_array", "width": 96, "height": 72, "reset_noise": 0}
        envs = gymnasium.make_vec("Voxel/Walker-v0", 2, body=grids, **given)
        envs.reset(seed=0)
        found = list(envs.render())
        if swapped:
            envs.reset(seed=0, options={"body": swapped})
            found = list(envs.render())
        return found

    listed = frames(SMALL[:2])
    np.testing.assert_array_equal(listed[1], frames(SMALL[1])[0])
    np.testing.assert_array_equal(frames(SMALL[1:], SMALL[:2]), listed)
    assert (listed[0] != listed[1]).any()


def test_the_sensor_grid_has_a_place_for_each_corner():
    envs = gymnasium.make_vec("Voxel/Walker-v0", 2, body=[[[3, 0]], [[0, 4]]], sensors=["grid"])
    seen = envs.reset(seed=0)[0][:, envs.observation_parts["grid"]]
    # The mean link is (4 + 2 √2) / 6 of the square's side. Corners go row by row, from below.
    half = 3 / (4 + 2 * 2**0.5)
    bottom = [(-half, -half), (half, -half)]
    top = [(-half, half), (half, half)]
    expected = [[*bottom, (0, 0), *top, (0, 0)], [(0, 0), *bottom, (0, 0), *top]]
    np.testing.assert_allclose(seen[:, :12].reshape(2, 6, 2), expected, atol=1e-6)
    assert seen[:, 24:].tolist() == [[0, 0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0, 0, 1]]


def test_a_voxel_keeps_its_slot_and_the_padding_is_masked():
    envs = gymnasium.make_vec("Voxel/Walker-v0", 2, body=[[[3, 0], [4, 1]], [[4]]], reset_noise=0)
    seen, info = envs.reset(seed=0)
    assert info["action_mask"].tolist() == [[True, False, True, False], [False, False, True, False]]
    assert not seen[~info["observation_mask"]].any()
    assert info["observation_mask"][:, envs.observation_parts["positions"]].sum(1).tolist() == [
        16,
        8,
    ]
    for _ in range(20):
        envs.step(np.tile([1, 0.6, 1.5, 0.6], (2, 1)))
    assert np.ptp(envs.engine.positions[1, :4, 2]) == pytest.approx(1.5 * 0.9, rel=0.05)


@pytest.mark.parametrize("settings", [{}, pytest.param(FLAWED | COSTLY, marks=pytest.mark.slow)])
def test_a_swapped_body_leaves_the_others_as_they_were(settings):
    grids, new = grids_of(5), grids_of(2, seed=1)[1]
    steady, swapped, fresh = (
        gymnasium.make_vec("Voxel/Carrier-v0", 5, body=each, **settings)
        for each in (grids, grids, [*grids[:2], new, *grids[3:]])
    )
    mask = np.arange(5) == 2
    for envs in (steady, swapped, fresh):
        envs.reset(seed=0)
        for step in range(5):
            envs.step(waves(step, (5, 25)))
    info = swapped.reset(seed=7, options={"reset_mask": mask, "body": [new]})[1]
    fresh.reset(seed=7, options={"reset_mask": mask})
    assert info["action_mask"][2].tolist() == (new.ravel() > 2).tolist()
    for step in range(5):
        before, after, other = (x.step(waves(step, (5, 25)))[0] for x in (steady, swapped, fresh))
    np.testing.assert_allclose(after[~mask], before[~mask], atol=1e-6)  # They are float32.
    np.testing.assert_allclose(after[mask], other[mask], atol=1e-6)


def test_a_refused_swap_changes_nothing_and_a_snapshot_brings_the_bodies_back():
    envs = gymnasium.make_vec("Voxel/Walker-v0", 3, body=SMALL)
    envs.reset(seed=0)
    state = save_state(envs)
    action = waves(0, (3, 6))
    expected = envs.step(action)[0]
    envs.reset(options={"body": SMALL[::-1]})
    restore_state(envs, state)
    cut = [[[0, 0, 1], [1, 2, 3]]] * 3
    for options, words in [
        ({"body": [[[3]], [[3]], [[3, 0, 3]]]}, r"body\[2\].*2 pieces"),
        ({"body": [[[3] * 4]] * 3}, "keep within"),
        ({"body": [[[3, 3], [3, 3]]] * 3, "connections": cut}, "with `connections`"),
        ({"body": SMALL[::-1], "goal": (1, 2, 3)}, "goal"),
    ]:
        with pytest.raises(ce.InputError, match=words):
            envs.reset(options=options)
    np.testing.assert_array_equal(envs.step(action)[0], expected)


def test_reset_options_may_differ_from_crawler_to_crawler():
    envs = gymnasium.make_vec("Voxel/Walker-v0", 3, body=SMALL)
    envs.reset(seed=0)
    raised = envs.engine.positions + np.multiply.outer([1, 2, 3], (0, 0, 1))[:, None]
    own = envs.engine.mass_mask
    speeds = np.broadcast_to(np.multiply.outer([4, 5, 6], (1, 0, 0))[:, None], raised.shape)
    envs.reset(options={"positions": raised, "velocities": speeds})
    np.testing.assert_allclose(envs.engine.positions[own], raised[own], atol=ROUNDING)
    np.testing.assert_allclose(envs.engine.velocities[own], speeds[own], atol=ROUNDING)


def test_a_body_that_blows_up_leaves_its_neighbours_in_the_block_alone():
    calm, kicked = (gymnasium.make_vec("Voxel/Walker-v0", 3, body=SMALL) for _ in range(2))
    calm.reset(seed=0)
    first = kicked.reset(seed=0)[0]
    kick = np.zeros(kicked.engine.positions.shape)
    kick[1, :, 2] = 1e6
    kicked.engine.kick(kick)
    expected = calm.step(np.ones((3, 6)))[0]
    seen, _, _, _, info = kicked.step(np.ones((3, 6)))
    assert info["end_reason"].tolist() == [None, "diverged", None]
    np.testing.assert_array_equal(seen[::2], expected[::2])
    positions = calm.observation_parts["positions"]
    np.testing.assert_array_equal(seen[1, positions], first[1, positions])


def test_threads_snapshots_and_pickles_change_nothing():
    one, two = (
        gymnasium.make_vec("Voxel/Carrier-v0", 20, body=grids_of(20), dtype="float32", threads=n)
        for n in (1, 2)
    )
    one.reset(seed=0), two.reset(seed=0)
    state, copy = save_state(one), pickle.loads(pickle.dumps(two))
    ends = [[x.step(waves(k, (20, 25)))[0] for k in range(5)] for x in (one, two, copy)]
    restore_state(one, state)
    ends.append([one.step(waves(k, (20, 25)))[0] for k in range(5)])
    np.testing.assert_array_equal(ends[1:], [ends[0]] * 3)


def test_float32_keeps_its_digits_far_from_the_origin():
    def moved(dtype, x):
        given = {"body": grids_of(3), "dtype": dtype, "start": (x, 1)}
        envs = gymnasium.make_vec("Voxel/Walker-v0", 3, **given)
        envs.reset(seed=0)
        return sum(envs.step(waves(step, (3, 25)))[1] for step in range(5))

    np.testing.assert_allclose(moved("float32", 90), moved("float64", 1), atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")
def test_one_policy_trains_on_all_and_drives_a_new_body(tmp_path):
    grids = [each.tolist() for each in grids_of(4)]
    learn.train("Voxel/Walker-v0", body=grids, num_envs=16, steps=300).save(tmp_path / "all.npz")
    policy = learn.load_policy(tmp_path / "all.npz")
    with policy.make_env(body=[[3, 4]]) as env:
        assert np.isfinite(env.step(policy(env.reset(seed=0)[0]))[1])
        check_env(env.unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"body": [[[3]], [[3, 0, 3]]]}, r"body\[1\].*2 pieces"),
        ({"body": [[[3]], [[9]]]}, r"body\[1\].*a voxel is 9"),
        ({"body": [[[3]], [[0]]]}, r"body\[1\].*no voxels"),
        ({"body": [[[3]]] * 3}, "multiple"),
        ({"body": [[[3]]] * 2, "connections": [None]}, "an entry, or None, for each"),
        ({"body": [[[3, 3]], [[3]]], "sensors": ["imu"], "imu_masses": [0, 5]}, r"body\[1\].*imu"),
        ({"body": [[[3]], [3]]}, "grids of one kind"),
    ],
)
def test_bad_input(settings, words):
    with pytest.raises(ce.InputError, match=words):
        gymnasium.make_vec("Voxel/Walker-v0", 2, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 3, 9])
def test_any_models_move_in_a_mixed_engine_as_they_do_alone(copies):
    wall = [ce.Obstacle("box", (4, 0, 1), (1, 2, 2))]
    robots = [bodies.voxel_robot(x, skin=0.05) for x in ([[3, 3, 3]], [[3, 0], [4, 3]])]
    models = [*map(ce.load_model, ("triangle", "worm", "swimmer", "tetrahedron")), random_body(1)]
    models += [bodies.chain(3), bodies.chain(5), *(bodies.in_world(x, wall) for x in robots)]
    models += [bodies.voxel_robot([[3, 3], [4, 4]], connections=[[0, 0, 1], [1, 2, 3]], skin=0.05)]
    mixed = ce.MixedEngine(models, copies)
    mixed.follow_gait(150)
    mixed.swap(3, "tetrahedron-spin")
    mixed.step(1.05 * mixed.nominal_lengths, 50)
    for index, model in enumerate(mixed.models):
        alone, row = ce.BatchEngine(model, dt=mixed.dt), (index + 1) * copies - 1
        alone.follow_gait(150 * (index != 3))
        alone.step(1.05 * model.rest_length, 50)
        for name in ("positions", "velocities"):
            found = getattr(mixed, name)[row, mixed.mass_mask[row]]
            np.testing.assert_allclose(found, getattr(alone, name)[0], atol=ROUNDING)
    assert not (mixed.diverged | mixed.passed_through).any()
