"""The one description of a scene, against the geometry that it stands for."""

import numpy as np
import pytest
from matplotlib.path import Path

import crawler_env as ce
from crawler_env import bodies
from crawler_env.physics.terrain import ground_height
from crawler_env.scene import surfaces
from crawler_env.scene.description import Scene


@pytest.mark.parametrize("terrain", [None, ce.Terrain(slope=(0.2, -0.1), bump_height=0.1)])
def test_the_ground_is_the_true_one_and_reaches_into_the_fog(tetrahedron, terrain):
    scene = Scene(tetrahedron.replace(terrain=terrain))
    for focus in np.random.default_rng(0).normal(0, 0.5, (20, 3)).cumsum(axis=0):
        ground, shift = scene.ground_around(focus)
        x, y, z = (ground.corners + shift).reshape(-1, 3).T
        np.testing.assert_array_equal(z, ground_height(terrain, x, y))
        margins = [focus[0] - x.min(), x.max() - focus[0], focus[1] - y.min(), y.max() - focus[1]]
        assert min(margins) >= surfaces.FOG_END * scene.cell


@pytest.mark.parametrize("model", ["tetrahedron", "worm", "triangle", [[3, 4], [3, 0]]])
def test_the_shadow_lies_under_every_link_whichever_way_the_body_faces(model):
    model = ce.load_model(model) if isinstance(model, str) else bodies.voxel_robot(model)
    scene = Scene(model)
    for angle in np.linspace(0, np.pi, 5) * (not model.planar):
        cos, sin = np.cos(angle), np.sin(angle)
        positions = model.positions @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]
        quads = scene.shadow.quads(scene.on_ground(positions))
        beside_middles = positions[model.pairs].mean(axis=1)[:, :2] + 1e-3 * model.size
        covered = [Path(quad[:, :2]).contains_points(beside_middles) for quad in quads]
        is_upright = np.ptp(positions[model.pairs], axis=1)[:, :2].max(axis=1) == 0
        assert (np.any(covered, axis=0) | is_upright).all()
        assert not quads[..., 2].any()
