"""Lines cast through random worlds, against a dense walk along each."""

import gymnasium
import numpy as np
import pytest

import crawler_env as ce
from crawler_env.envs.rays import Scenery
from crawler_env.model.shapes import shapes_of
from crawler_env.physics.terrain import ground_height

REACH = 6.0
WALK = np.linspace(0, REACH, 3001)


def random_world(random, planar):
    flat = np.array([1, not planar, 1])
    obstacles = []
    for shape in ("box", "box", "sphere", "capsule"):
        width = random.uniform(0.5, 2)
        sizes = {"box": random.uniform(0.3, 3, 3), "sphere": [width] * 3}
        obstacle = ce.Obstacle(
            shape=shape,
            center=(random.uniform(-3, 3, 3) + np.array([20, 0, 3])) * flat,
            size=sizes.get(shape, [width, width, width + random.uniform(0.5, 3)]),
            rotation=random.uniform(-3, 3, 3) * ((0, 1, 0) if planar else 1),
        )
        obstacles.append(obstacle)
    kind = random.integers(4)
    terrain = ce.Terrain(
        slope=random.uniform(-0.1, 0.1, 2) * flat[:2],
        bump_height=0.5 * (kind % 2),
        heights=random.uniform(-1, 1, (7, 1 if planar else 5)) if kind > 1 else None,
        spacing=0.7,
    )
    body = ce.load_model("triangle" if planar else "tetrahedron")
    return body.replace(obstacles=obstacles, terrain=terrain), flat


def is_solid(model, points):
    solid = points[..., 2] < ground_height(model.terrain, points[..., 0], points[..., 1])
    for shape in shapes_of(model.obstacles, model.planar):
        solid |= shape.distance(points) < 0
    return solid


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_ranges_are_those_of_a_dense_walk(seed, planar):
    random = np.random.default_rng([seed, planar])
    model, flat = random_world(random, planar)
    origins = (random.uniform(-3, 3, (40, 3)) + np.array([20, 0, 2])) * flat
    ways = random.normal(size=(40, 3)) * flat
    ways[:8] = [(0, 0, -1), (1, 0, 0)] * 4
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    ahead, behind = (each[0] for each in Scenery(model).cast(origins[None], ways[None], REACH))
    free = ~is_solid(model, origins)
    assert ((ahead > 0) == free).all()
    for found, sign in ((ahead, 1), (behind, -1)):
        solid = is_solid(model, origins[:, None] + sign * WALK[:, None] * ways[:, None])
        walked = np.where(solid.any(axis=1), WALK[solid.argmax(axis=1)], REACH)
        assert (walked[free] < REACH).any()
        assert found[free] == pytest.approx(walked[free], abs=WALK[1])  # The walk's own step


def test_from_within_a_range_leads_back_to_the_surface():
    model = ce.load_model("tetrahedron").replace(terrain=ce.Terrain(bump_height=0.5))
    point = np.array([[[0.5, 0.0, 0.1]]])  # Under a crest
    assert Scenery(model).cast(point, np.array([0, 0, -1.0]), REACH).ahead == pytest.approx(-0.4)


HEIGHTS = 0.4 * np.sin(np.arange(12.0))
RAMP = {"shape": "box", "center": [20, 0, 0], "size": [60, 4, 4], "rotation": [0, -0.1, 0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "height"),
    [
        ({"terrain": {"slope": [0.1, 0]}}, lambda x: 0.1 * x),
        ({"obstacles": [RAMP]}, lambda x: (x - 20) * np.tan(0.1) + 2 / np.cos(0.1)),
        (
            {"terrain": {"heights": HEIGHTS.tolist()}},
            lambda x: ground_height(ce.Terrain(heights=HEIGHTS), x, 0),
        ),
    ],
)
def test_a_scenario_scans_the_true_ground(world, height):
    world = {"format": 3, "planar": True, "ground": {"floor": True}, **world}
    env = gymnasium.make("Voxel/Walker-v0", body=[[3, 3]], world=world, start=(20, 3))
    seen = env.reset(seed=0)[0][env.unwrapped.observation_parts["task"]]
    x, _, z = env.unwrapped.engine.positions.reshape(-1, 3).mean(axis=0)
    assert seen[4:17] == pytest.approx(z - height(x + np.arange(-5, 8)), abs=1e-6)  # float32


def test_a_scan_finds_no_slit_between_a_soft_deck_and_its_pier():
    env = gymnasium.make("Voxel/BridgeWalker-v0", body=[[3, 4]])
    seen = env.reset(seed=0)[0][env.unwrapped.observation_parts["task"]]
    assert seen[4:17] == pytest.approx(0.5)  # Its columns lie on the joints.
