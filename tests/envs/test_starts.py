"""No episode or run begins inside the terrain, inside out, or across a height map's seam."""

import gymnasium
import numpy as np
import pytest

import crawler_env as ce

WORM = ce.load_model("firm-worm")


@pytest.mark.parametrize("axis", [0, 1])
def test_starts_keep_clear_of_the_cliff_where_a_map_begins_again(axis):
    heights = np.expand_dims(np.arange(60) // 6 * 0.3, 1 - axis)
    hill = WORM.replace(terrain=ce.Terrain(heights=heights, spacing=0.5))
    envs = gymnasium.make_vec("Worm-v1", 32, model=hill)
    envs.reset(seed=0)
    places = envs.engine.positions[..., axis]
    assert 0.5 < places.min() < places.max() < 29
    assert places.mean(axis=1).std() > 1
    assert not envs.step(np.zeros(envs.action_space.shape))[2].any()


def test_a_body_that_folds_as_it_settles_starts_as_drawn():
    limp = ce.load_model("firm-triangle").replace(stiffness=[40, 40, 40], gravity=1)
    limp = limp.replace(positions=limp.positions * (1, 1, 0.05), rest_length=None, stiffness=3)
    limp = limp.replace(fixed=[True, True, False], ground=ce.Ground(floor=False))
    env = gymnasium.make("Crawler2D-v1", model=limp, engine="batch").unwrapped
    env.reset(seed=0)
    np.testing.assert_array_equal(env.engine.positions[0], limp.positions)


@pytest.mark.parametrize("height", [100, -100])
def test_a_level_map_at_any_height_gives_the_motion_of_flat_ground(height, caplog):
    flat = ce.load_model("triangle")
    raised = flat.replace(terrain=ce.Terrain(heights=[[height] * 2] * 2))
    found, expected = (ce.simulate(x, 3, engine="batch").positions for x in (raised, flat))
    np.testing.assert_allclose(found - (0, 0, height), expected, atol=1e-9)
    assert "by 100" in caplog.text


@pytest.mark.parametrize("heights", [[0, 0.1, 0.3], [[0, 0.1, 0.3]], [[0], [0.1], [0.3]]])
def test_a_planar_profile_runs_along_x_however_it_is_typed(heights):
    document = {"format": 1, "planar": True, "masses": {"positions": [[0, 0, 0]]}}
    model = ce.load_model(document | {"terrain": {"heights": heights}})
    assert model.terrain.heights.tolist() == [[0], [0.1], [0.3]]
