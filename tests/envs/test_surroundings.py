"""An environment's surroundings stay when its body changes."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from support import random_grid

import crawler_env as ce
from crawler_env.envs.settings import Settings
from crawler_env.model.model import are_same
from crawler_env.registration import ENVIRONMENTS

EEL = [[3] * 8, [3] * 8]


@ce.mass_force(strength=0.2)
def breeze(mass, strength):
    return strength, 0, 0


def settings_of(name, **changes):
    return Settings(**ENVIRONMENTS[name] | changes)


def test_a_new_body_and_each_of_a_list_keep_all_of_the_models_surroundings():
    model = ce.load_model("triangle").replace(
        gravity=3.0,
        ground=ce.Ground(friction=0.333),
        terrain=ce.Terrain(slope=(-0.1, 0)),
        noise=ce.Noise(0.1, seed=4),
        fluid=ce.Fluid(0.1, 0.3, buoyancy=0.2, current=(1, 0, 0)),
        forces=[breeze()],
        obstacles=[ce.Obstacle("box", (19, 0, 0), 1)],
    )
    one = settings_of("Crawler2D-v1", model=model, body=EEL)
    several = replace(one, body=[EEL, [[3, 4]]])
    again = replace(one.resolved(), body=EEL)
    for settings in (one, again, *several.members()):
        found = settings.whole_model()
        assert found.voxels
        assert found.ground.friction == 0.333
        assert found.stiffness.max() == 3 * 1500  # Its material carries the greater weight.
        for name in ("gravity", "terrain", "noise", "fluid", "forces", "obstacles"):
            assert are_same(vars(found)[name], vars(model)[name]), name
    assert several.members()[0].whole_model() == again.whole_model() == one.whole_model()


def test_a_new_body_keeps_a_soft_ground_that_was_asked_for():
    found = settings_of("Crawler2D-v0", body=EEL).whole_model()
    assert found.ground == ce.load_model("triangle").ground


@pytest.mark.slow
def test_a_robot_of_voxels_swims_against_its_wave_of_bending():
    """Drag that is larger across a link than along it drives a body against its wave."""
    envs = gymnasium.make_vec("crawler_env:Swimmer2D-v1", 2, body=EEL, reset_noise=0, threads=1)
    envs.reset(seed=0)
    engine = envs.unwrapped.engine
    start = engine.positions.mean(axis=1)
    for step in range(200):
        bends = np.sin(2 * np.pi * (step / 20 + np.outer((1, -1), np.arange(8) / 8)))
        assert not envs.step(np.hstack([bends, -bends]))[2].any()
    x, _, z = (engine.positions.mean(axis=1) - start).T
    # The bundled swimmer goes 3.4 in this time.
    assert x[0] > 2
    assert x[1] < -2
    assert np.abs(z).max() < 0.5 * x[0]


def test_a_model_with_no_fluid_floats_in_the_swimmers_water_in_any_units():
    dry = ce.load_model("firm-triangle")
    small = ce.Model(0.1 * dry.positions, dry.pairs, mass=0.02, gravity=10, planar=True)
    for model, across in ((dry, 5), (small, 5 * 0.02 / 0.1 / 0.1)):
        found = settings_of("Swimmer2D-v1", model=model).whole_model()
        assert not found.ground.floor
        assert found.fluid.buoyancy == 1
        assert found.fluid.across.tolist() == [across] * 3
    wading = dry.replace(fluid=ce.Fluid(1, 2))
    assert settings_of("Swimmer2D-v1", model=wading).whole_model() == wading


@pytest.mark.slow
def test_soft_ground_does_not_change_the_size_of_an_observation():
    def size(task, **settings):
        envs = gymnasium.make_vec(f"crawler_env:Voxel/{task}", 1, body=[[3, 4]], **settings)
        return envs.single_observation_space.shape[0]

    usual = size("Walker-v0")
    for task in ("BridgeWalker-v0", "CaveCrawler-v0", "Traverser-v0"):
        assert size(task) == usual
    assert size("BridgeWalker-v0", observe_terrain_objects=True) == usual + 4


def test_a_world_may_be_a_list_of_obstacles():
    slab = [ce.Obstacle("box", (20, 0, 0.5), (60, 2, 1), rotation=(0, 0.01, 0), name="slab")]
    for name, start in (("Voxel/Walker-v0", (1, 2)), ("Crawler2D-v1", None)):
        found = settings_of(name, world=slab, start=start).whole_model()
        assert are_same(found.obstacles, tuple(slab))


def test_connections_follow_a_smaller_grid_into_the_shared_one():
    ring = [[3, 3], [3, 3]]
    cut = [[0, 0, 1], [1, 2, 3]]  # Nothing joins the lower two.
    alone = settings_of("Voxel/Walker-v0", body=ring, connections=cut).whole_model()
    several = settings_of("Voxel/Walker-v0", body=[ring, [[3] * 3] * 3], connections=[cut, None])
    found = several.members()[0].whole_model()
    np.testing.assert_array_equal(found.positions, alone.positions)
    np.testing.assert_array_equal(found.pairs, alone.pairs)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"world": 3}, "`world` has 3"),
        ({"world": ["box"]}, "`world` has 'box'"),
        ({"start": (0, 1, 0)}, "`start` has y = 1"),
        ({"body": [[[[3]]]]}, "`body` has 4 axes"),
        ({"body": [[[3]], [[4]]], "connections": [None]}, "`body` lists 2 grids"),
        ({"body": [[[3, 3]]], "connections": [[[0], [5]]]}, r"connections\[0\] names voxel 5"),
    ],
)
def test_errors_name_the_keyword_that_was_given(settings, message):
    with pytest.raises(ce.InputError, match=message):
        settings_of("Crawler2D-v1", **settings).whole_model()


def test_a_grid_is_staged_as_the_model_that_a_policy_stores_for_it():
    """A grid gets its skin from its corners, and a model from its outline."""
    random = np.random.default_rng(0)
    touching_corners = [[3, 3, 0], [4, 0, 4], [3, 3, 3]]
    for grid in (touching_corners, *(random_grid(random) for _ in range(8))):
        settings = settings_of("Voxel/Carrier-v0", body=grid)
        assert settings.whole_model() == settings.resolved().whole_model()
