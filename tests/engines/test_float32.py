"""Single precision against double, near the origin and far from it."""

import gymnasium
import numpy as np
import pytest

import crawler_env as ce
from crawler_env.model.pose import heading_mass, pose_of, shift_between

DTYPES = ("float64", np.float32)
WITH_GAITS = [name for name in ce.bundled_models() if ce.load_model(name).actuator_count]
ROUGH = ce.Terrain(
    slope=(0.1, -0.05),
    bump_height=0.04,
    bump_wavelength=1.9,
    heights=[[0, 0.03], [0.05, 0], [0, -0.02]],
    spacing=0.7,
)


def mean_shift(model, dtype, offset=(0, 0, 0), periods=10):
    batch = ce.BatchEngine(model, dtype=dtype)
    batch.reset(model.positions + offset, model.velocities)
    poses = []
    for _ in range(2):
        batch.follow_gait(round(periods * model.gait.period / batch.dt))
        poses.append(pose_of(batch.positions[0], heading_mass(model)))
    return shift_between(*poses) / periods


@pytest.mark.slow
@pytest.mark.parametrize("firm", [False, True])
@pytest.mark.parametrize("name", WITH_GAITS)
def test_each_bundled_gait_keeps_its_shift_at_any_distance(name, firm):
    model = ce.load_model(name).on_firm_ground() if firm else ce.load_model(name)
    exact = mean_shift(model, "float64")
    for offset in ((0, 0, 0), (3e6, 0, 0)):  # There, float32 itself would round to 0.25.
        error = mean_shift(model, "float32", offset) - exact
        assert np.linalg.norm(error) < 0.01 * np.linalg.norm(exact)  # As the docs promise


def test_terrain_and_noise_are_the_same_far_away(tetrahedron):
    model = tetrahedron.replace(terrain=ROUGH, noise=ce.Noise(0.2, seed=2**50 + 1))
    start = model.positions + np.array([1e6, 3e5, 1e5 - 1.5e4])
    paths = [
        ce.simulate(
            model,
            8,
            engine=ce.BatchEngine(model, dtype=dtype),
            positions=start,
            velocities=[[6, 0, 2]] * 4,
        )
        for dtype in DTYPES
    ]
    assert np.ptp(paths[0].positions[:, 0, 0]) > 8  # The origin has to move on the way.
    # 800 steps, each rounded by 2e-7
    np.testing.assert_allclose(paths[1].positions, paths[0].positions, rtol=0, atol=2e-4)
    np.testing.assert_allclose(paths[1].energy.gravity, paths[0].energy.gravity, rtol=1e-6)


def test_a_result_depends_on_neither_neighbours_nor_calls():
    speeds = np.random.default_rng(0).normal(0, 8, (40, 1, 3)).repeat(4, axis=1)
    crowd, alone = (ce.BatchEngine("tetrahedron", n, dtype="float32") for n in (40, 1))
    crowd.reset(velocities=speeds)
    alone.reset(velocities=speeds[17])
    alone.follow_gait(300)
    for _ in range(30):
        crowd.follow_gait(10)
    np.testing.assert_array_equal(crowd.positions[17], alone.positions[0])


def test_the_vector_environment_gives_the_same_episode_far_away():
    results = []
    for dtype in DTYPES:
        envs = gymnasium.make_vec("crawler_env:Crawler3D-v0", 20, task="goal", dtype=dtype)
        envs.reset(seed=0, options={"pose": (1, 1e6, -1e6)})
        for action in np.random.default_rng(0).uniform(-1, 1, (20, 20, 6)):
            observations, rewards, *_ = envs.step(action)
        results.append(np.column_stack([observations, rewards]))
    np.testing.assert_allclose(*results, atol=1e-4)  # 200 steps, each rounded by 2e-7


def test_what_single_precision_cannot_do_is_refused(tetrahedron):
    mountains = tetrahedron.replace(terrain=ce.Terrain(heights=[[0], [900]], spacing=1e4))
    with pytest.raises(ce.InputError, match='use dtype="float64"'):
        ce.BatchEngine(mountains.on_firm_ground(), dtype="float32")
    with pytest.raises(ce.InputError, match="float16"):
        ce.BatchEngine(tetrahedron, dtype=np.float16)
    with pytest.raises(ce.InputError, match="engine batch"):
        gymnasium.make("crawler_env:Crawler3D-v0", dtype="float32")


@pytest.mark.parametrize("x", [0, 115])
def test_a_long_bodys_creep_is_not_rounded_away(x):
    model = ce.bodies.chain(100, backward=3)
    exact, single = (mean_shift(model, dtype, (x, 0, 0), periods=6)[1] for dtype in DTYPES)
    assert single == pytest.approx(exact, rel=0.002)  # Plain sums of the steps lose 5%.


def test_a_grip_holds_as_in_double_precision():
    """Two pads squeeze a box with many times its weight."""
    side = 0.03
    material = {"skin": 0.05 * side, "size": side, "gravity": 9.81}
    pad = ce.bodies.voxel_robot([[3, 3]], **material)
    left = pad.positions + np.array([0, 0, 3 * side])
    points = np.vstack([left, left + np.array([3.02 * side, 0, 0])])
    tongs = ce.Model(
        points,
        np.vstack([pad.pairs, pad.pairs + pad.mass_count]),
        **{key: np.tile(getattr(pad, key), 2) for key in ("mass", "stiffness", "damping")},
        fixed=(points[:, 0] < 0.1 * side) | (points[:, 0] > 4.9 * side),
        solid=pad.solid,
        gravity=9.81,
        planar=True,
    )
    cube = ce.bodies.voxel_robot([[2]], **material)
    model = ce.bodies.with_object(tongs, "box", cube, at=(2.51 * side, 0, 3.05 * side))
    squeezing = model.rest_length * np.where(model.actuated, 1.03, 1)
    slides = []
    for dtype in DTYPES:
        engine = ce.BatchEngine(model, dtype=dtype, threads=1)
        heights = []
        for _ in range(2):
            engine.step(squeezing, round(1 / engine.dt))
            heights.append(engine.positions[0, model.objects["box"], 2].mean())
        assert heights[0] > 3 * side
        slides.append(heights[0] - heights[1])
    # The pads still give by micrometres. Losing a last digit in each step would make 4e-4.
    assert slides[1] == pytest.approx(slides[0], abs=1e-6)
