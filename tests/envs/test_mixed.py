"""Different bodies in one batch. Each is compared with itself in an environment of its own."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import random_body, random_grid

import crawler_env as ce
from crawler_env import bodies, learn
from crawler_env.envs import restore_state, save_state
from crawler_env.envs.scenarios.staging import restaged
from crawler_env.envs.settings import Settings
from crawler_env.registration import ENVIRONMENTS

TOUCHING_CORNERS = [[0] * 5, [3, 3, 3, 0, 0], [4, 0, 4, 0, 0], [4, 3, 0, 0, 0], [0, 3, 3, 3, 2]]
# Sums come in another order, and contact then multiplies that rounding by up to a million.
ROUNDING = 1e-9


def grids_of(count, seed=0):
    random = np.random.default_rng(seed)
    return [np.array(TOUCHING_CORNERS), *(random_grid(random) for _ in range(count - 1))]


def waves(step, shape):
    return 1.1 + 0.5 * np.sin(step / 3 + np.arange(np.prod(shape)).reshape(shape))


@pytest.mark.parametrize("task", ["Carrier-v0", "BridgeWalker-v0", "UpStepper-v0", "Catcher-v0"])
def test_the_quick_way_to_a_body_gives_the_same_model(task):
    def whole(grid):
        return Settings(**ENVIRONMENTS[f"Voxel/{task}"], body=grid).whole_model()

    full = whole(np.full((5, 5), 3))
    for grid in grids_of(6):
        quick, usual = restaged(full, grid, task == "Carrier-v0"), whole(grid)
        close = {name: vars(usual)[name] for name in ("positions", "rest_length", "max_speed")}
        for name, values in close.items():
            np.testing.assert_allclose(vars(quick)[name], values, rtol=1e-14, atol=1e-13)
        assert quick.replace(**close) == usual


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Voxel/Carrier-v0", {}),
        ("Voxel/UpStepper-v0", {"start": (15, 1)}),
        ("Voxel/BridgeWalker-v0", {}),
        ("Crawler2D-v1", {"ratios": (0.8, 1.2), "max_strain": 0.2}),
    ],
)
def test_each_body_has_the_episode_that_it_has_alone(name, settings):
    grids = grids_of(10)  # More than one block
    envs = gymnasium.make_vec(name, len(grids), body=grids, **settings)
    info, total = envs.reset(seed=3)[1], 0
    for step in range(12):
        total += envs.step(waves(step, envs.action_space.shape))[1]
    for index in (0, 4, 9):
        given = settings | {"body": grids[index], "dt": envs.engine.dt, "engine": "batch"}
        alone, mask = gymnasium.make(name, **given).unwrapped, info["action_mask"][index]
        alone.reset(seed=3 + index)
        own = [alone.step(waves(k, envs.action_space.shape)[index, mask])[1] for k in range(12)]
        assert mask.tolist() == (grids[index].ravel() > 2).tolist()
        gaps = np.abs(envs.engine.positions[index, :, None] - alone.engine.positions[0]).max(axis=2)
        assert gaps.min(axis=0).max() < ROUNDING
        if "Voxel" in name:  # The others pay in sizes of the full grid.
            assert total[index] == pytest.approx(sum(own), abs=ROUNDING)


@pytest.mark.slow
def test_solid_robots_in_space_do_too():
    grids = [[[[3, 6], [4, 3]], [[4, 0], [0, 4]]], [[[0, 0], [0, 0]], [[3, 3], [6, 1]]]]
    envs = gymnasium.make_vec("Push3D-v1", 2, body=grids)
    masks = envs.reset(seed=0)[1]["action_mask"]
    for step in range(5):
        envs.step(waves(step, masks.shape) - 1.1)
    alone = gymnasium.make("Push3D-v1", body=grids[0], dt=envs.engine.dt, engine="batch").unwrapped
    alone.reset(seed=0)
    for step in range(5):
        alone.step(waves(step, masks.shape)[0, masks[0]] - 1.1)
    gaps = np.abs(envs.engine.positions[0, :, None] - alone.engine.positions[0]).max(axis=2)
    assert gaps.min(axis=0).max() < ROUNDING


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
    assert np.ptp(envs.engine.positions[1, :, 2]) == pytest.approx(1.5 * 0.9, rel=0.05)


def test_a_swapped_body_leaves_the_others_as_they_were():
    grids, new = grids_of(5), grids_of(2, seed=1)[1]
    steady, swapped, fresh = (
        gymnasium.make_vec("Voxel/Carrier-v0", 5, body=each)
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
        ({"body": [[[3]]] * 2, "randomize": 0.1}, "`randomize` needs one body"),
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
