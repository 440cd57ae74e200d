"""Worlds: their files, putting bodies into them, and what the rest of the library makes of them."""

import re
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from solids import SKIN, block, box, law, point, rod, scene, stairs
from support import ROOT, call, call_json

import crawler_env as ce
from crawler_env import analysis, bodies, view
from crawler_env.envs import CrawlerEnv
from crawler_env.model.shapes import shapes_of
from crawler_env.scene import look
from crawler_env.scene.faces import OF_OBJECT
from crawler_env.scene.painter import Painter
from crawler_env.scene.snapshot import snapshot_of

WORLD = """
format = 3
[ground]
friction = 0.7
[masses]
positions = [[6, 0, 0], [7, 0, 0], [6.5, 0, 1], [9, 0, 3], [9, 0, 2]]
fixed = [false, false, false, true, false]
[links]
pairs = [[0, 1], [1, 2], [2, 0], [3, 4]]
stiffness = 200
[[objects]]
name = "wedge"
masses = [0, 1, 2]
[[objects]]
name = "pendulum"
masses = [3, 4]
[[obstacles]]
name = "step"
shape = "box"
center = [1, 0, 0.25]
size = [4, 1, 0.5]
"""


@pytest.fixture(scope="module")
def robot():
    return bodies.voxel_robot([[3, 3], [4, 4]], skin=SKIN)


@pytest.fixture(scope="module")
def loaded(robot):
    on_step = bodies.in_world(robot, [box((-1, 0), (3, 0.5), name="step")])
    return bodies.with_object(on_step, "box", bodies.voxel_robot([[1]], skin=SKIN), at=(1, 0, 1))


def test_a_world_file_keeps_the_bodys_law_and_lifts_it_with_a_note(robot, tmp_path, caplog):
    (tmp_path / "world.toml").write_text(WORLD)
    model = bodies.in_world(robot, tmp_path / "world.toml")
    assert "lies in step, so it is lifted by 0.6" in caplog.text
    assert (model.ground.friction, model.ground.stiffness) == (0.7, robot.ground.stiffness)
    assert (model.size, model.actuator_count) == (robot.size, robot.actuator_count)
    assert {name: masses.tolist() for name, masses in model.objects.items()} == {
        "wedge": [9, 10, 11],
        "pendulum": [12, 13],
    }
    assert np.flatnonzero(model.fixed).tolist() == [12]
    ce.save_model(model, tmp_path / "both.toml")
    assert ce.load_model(tmp_path / "both.toml") == model
    again = bodies.in_world(robot, model)
    assert "9 masses that are in no object" in caplog.text
    assert again == model


@pytest.mark.slow
def test_the_command_runs_a_body_in_a_world_and_reports_who_touches_whom(robot, tmp_path):
    (tmp_path / "world.toml").write_text(WORLD)
    ce.save_model(robot.with_values({"gait.epsilon": 0.01}), tmp_path / "robot.toml")
    words = ("run", "robot.toml", "--world", "world.toml", "--engine", "batch", "--periods", 1)
    found = call_json("crawler", *words, "--plot", "run.png", cwd=tmp_path)
    assert found["passed_through"] is False
    assert np.abs(found["moved"]["pendulum"]).max() < 0.01
    loads = {("body", "step"): 0.0, ("wedge", "ground"): 0.0}
    for contact in found["contacts"]:
        loads[contact["first"], contact["second"]] += contact["force"][2]
    assert list(loads.values()) == pytest.approx([9, 3], rel=0.02)  # The gait rocks it a little.
    assert re.search(r"body on step \((9|8\.9)", call("crawler", *words, cwd=tmp_path).stdout)
    assert "as a --world" in call("crawler", "run", "world.toml", code=2, cwd=tmp_path).stderr


@given(grid=arrays(bool, array_shapes(min_dims=2, max_dims=3, max_side=4)), turn=st.floats(0, 6))
def test_merged_boxes_fill_a_grid_of_voxels_exactly_once(grid, turn):
    obstacle = ce.Obstacle("voxels", (1, 2, 3), voxels=grid, rotation=(0, turn, 0.3))
    layers = (grid[:, None] if grid.ndim == 2 else grid)[::-1].T
    middles = np.moveaxis(np.indices(layers.shape), 0, -1) + 0.5 - np.divide(layers.shape, 2)
    points = obstacle.center + middles @ obstacle.axes.T
    inside = sum(shape.distance(points) < 0 for shape in shapes_of([obstacle], planar=False))
    np.testing.assert_array_equal(inside + 0 * layers, layers)


def test_a_skin_keeps_the_outline_so_a_robot_falls_down_a_pipe_of_its_own_width():
    grid = [[1, 1, 0, 1, 1], [1, 0, 1, 0, 1], [1, 0, 1, 1, 1], [1, 1, 1, 0, 1], [1, 0, 1, 1, 1]]
    robot = bodies.voxel_robot(grid, skin=SKIN)
    assert np.ptp(robot.positions, axis=0) == pytest.approx((5 - 2 * SKIN, 0, 5 - 2 * SKIN))
    walls = [box((-1, 0), (0, 20)), box((5, 0), (6, 20))]
    engine = ce.BatchEngine(bodies.in_world(robot, walls, at=(2.5, 0, 9)))
    assert all(each.depth < 1e-12 for each in engine.contacts[0])
    engine.step(steps=round(2 / engine.dt))
    assert engine.positions[0, :, 2].min() == pytest.approx(9 - 2, abs=1e-6)


def test_masses_in_one_place_are_parted_by_a_bare_skin():
    ring = bodies.voxel_robot([[1, 1, 0], [1, 0, 1], [1, 1, 1]]).replace(solid=ce.Solid(SKIN))
    gaps = np.linalg.norm(ring.positions[:, None] - ring.positions, axis=2) + np.eye(
        ring.mass_count
    )
    assert gaps.min() > 2 * SKIN
    assert not [each for each in ce.BatchEngine(ring).contacts[0] if each.second == "body"]


def test_every_builder_offers_a_skin():
    built = [
        bodies.chain(4, skin=0.1),
        bodies.tensegrity_prism(skin=0.1),
        bodies.six_bar_tensegrity(skin=0.1),
        bodies.voxel_robot([[[3, 3]]], skin=0.1),
    ]
    for model in built:
        assert model.solid.skin == 0.1
        assert 0.1 * model.ground.stiffness > 3.9 * model.mass.sum()
    assert np.ptp(built[-1].positions, axis=0) == pytest.approx((1.8, 0.8, 0.8))


STARTS = {
    "mass 2 lies in the wall": scene(
        block((0, 0, 0.1)), obstacles=[box((0.9, 0), (2, 0.5), name="the wall")]
    ),
    r"the link from mass 0 to 1 lies in obstacles\[0\]": scene(
        rod((0, 0, 1), (4, 0, 1)), obstacles=[box((1.3, 0), (1.31, 2))], solid=None
    ),
    "lies in 'box'": scene(point((0.5, 0, 0.3)), block((0, 0, 0)), objects={"box": [1, 2, 3, 4]}),
    "on it with no skin between": scene(block((0, 0, 0)), block((0.5, 0, 1))),
    "lies in the body at mass": scene(rod((0, 0, 1), (2, 0, 1)), rod((1, 0, 0), (1, 0, 2))),
    "from mass 8 to 9 lies in": scene(
        block((0, 0, 0), (1, 1, 1)), rod((-2, 0.3, 0.4), (3, 0.3, 0.4))
    ),
    "from mass 0 to 1 lies in obs": scene(
        rod((0, 0, 1), (3, 0, 1)), obstacles=[box((1, 0), (2, 1))]
    ),
}


@pytest.mark.parametrize("message", STARTS)
def test_a_start_inside_is_refused_by_name(message):
    for make in (ce.BatchEngine, ce.BulletEngine):
        with pytest.raises(ce.InputError, match=f"at the start, .*{message}"):
            make(STARTS[message])


def test_so_is_a_reset_into_an_obstacle(loaded):
    engine, starts = ce.BatchEngine(loaded, 3), np.tile(loaded.positions, (3, 1, 1))
    starts[2, :9, 2] -= 0.3
    with pytest.raises(ce.InputError, match="lies in step"):
        engine.reset(starts)
    engine.reset(starts, mask=np.array([True, True, False]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ce.Obstacle("cone", (0, 0, 0), 1), "cone"),
        (lambda: ce.Obstacle("box", (0, 0, 0)), "needs its size"),
        (lambda: ce.Obstacle("box", (0, 0, 0), (1, 0, 1)), "obstacles.size"),
        (lambda: ce.Obstacle("sphere", (0, 0, 0), (1, 2, 1)), "is no sphere"),
        (lambda: ce.Obstacle("capsule", (0, 0, 0), radius=1), "length = 1"),
        (lambda: ce.Obstacle("box", (0, 0, 0), 1, friction=-1), "obstacles.friction"),
        (lambda: ce.Solid(0), "solid.skin"),
        (lambda: scene(point((0, 0, 0)), obstacles=FAR * 10_001), "use 10,000 or fewer"),
        (lambda: scene(block((0, 0, 0)), objects={"a": range(4)}), "there is no body"),
        (lambda: scene(block((0, 0, 0)), objects={"a": [9]}), "from 0 to 3"),
        (lambda: scene(block((0, 0, 0)), objects={"a": [1], "b": [1]}), "list it once"),
        (
            lambda: ce.BatchEngine(scene(point((0, 0, 0)), obstacles=[box((2, 1, 0), (3, 2, 1))])),
            "is not at y = 0",
        ),
        (
            lambda: ce.BatchEngine(
                scene(point((0, 0, 0)), obstacles=[box((2, 0), (3, 1), rotation=(0.3, 0, 0))])
            ),
            "leans out",
        ),
        (
            lambda: analysis.find_cycle(ce.load_model("triangle").replace(obstacles=FAR)),
            "cannot handle obstacles",
        ),
        (
            lambda: ce.BulletEngine(
                scene(block((0, 0, 0)), point((3, 0, 0)), objects={"ball": [4]}), contact="native"
            ),
            "'ball' would pass",
        ),
    ],
)
def test_bad_worlds_are_refused(make, message):
    with pytest.raises(ce.InputError, match=message):
        make()


FAR = [box((90, 0), (91, 1))]


def test_too_many_pairs_are_refused():
    heap = scene(
        *(point((0.001 * k, 0, 1 + 0.001 * k)) for k in range(300)), rod((5, 0, 0), (6, 0, 0))
    )
    engine = ce.BatchEngine(heap.replace(obstacles=FAR))
    for _ in range(2):
        with pytest.raises(ce.InputError, match=r"over 23,488 pairs .* thinner solid\.skin"):
            engine.step()


def test_the_default_step_allows_for_the_skin():
    soft = ce.load_model("triangle")
    assert ce.BatchEngine(soft.replace(solid=ce.Solid(0.004))).dt == 0.001


def test_native_contact_carries_masses_on_obstacles_with_their_friction():
    slider = scene(
        rod((0, 0, 1 + SKIN), (1, 0, 1 + SKIN)),
        obstacles=[box((-1, 0), (9, 1), friction=0.4, name="table")],
        ground=law(floor=False),
    )
    with ce.BulletEngine(slider, contact="native") as engine:
        engine.reset(None, [[1.5, 0, 0]] * 2)
        engine.step(steps=round(5 / engine.dt))
        # Native contact is first order.
        assert engine.positions[0] == pytest.approx((1.5**2 / 0.8, 0, 1 + SKIN), abs=0.01)
        assert [(each.second, round(each.force[2], 3)) for each in engine.contacts] == [
            ("table", 1)
        ] * 2


@pytest.mark.slow
def test_an_environment_observes_and_rewards_the_body_and_sees_each_object(robot, loaded):
    bare, env = (CrawlerEnv(model=each, version=1, max_strain=0.2) for each in (robot, loaded))
    check_env(env, skip_render_check=True)
    first, _ = env.reset(seed=0)
    assert len(first) == len(bare.reset(seed=0)[0]) + 4
    start = env.engine.positions
    assert first[-4:-2] * robot.size == pytest.approx(
        (start[9:].mean(axis=0) - start[:9].mean(axis=0))[::2], abs=1e-5
    )
    assert start[:9, 2].min() == pytest.approx(0.5 + SKIN, abs=0.01)
    steps = [env.step(np.array([1, -1, 1, -1.0])) for _ in range(8)]
    moved = (env.engine.positions - start)[:9, 0].mean() / robot.voxels.side
    assert sum(step[1] for step in steps) * 0.1 == pytest.approx(moved)
    assert steps[-1][4]["passed_through"] is False
    env.reset(options={"pose": (0, 6, 0)})
    assert env.engine.positions[:9, 0].mean() == pytest.approx(6)


@pytest.mark.parametrize("ends", [True, False])
def test_a_mass_that_is_shot_through_the_terrain_fails_the_episode(ends):
    env = gymnasium.make("crawler_env:Voxel/Walker-v0", body=[[3, 1, 1]], end_on_inversion=ends)
    env.reset(seed=0)
    engine = env.unwrapped.engine
    engine.reset(engine.positions, np.broadcast_to((0, 0, -200.0), engine.positions.shape))
    with warnings.catch_warnings(action="ignore"):
        *_, terminated, _, info = env.step(np.ones(1))
    assert info["passed_through"]
    assert terminated == ends
    assert info.get("end_reason") == ("passed through" if ends else None)


@pytest.mark.slow
def test_a_vector_environment_with_random_constants_in_float32(loaded):
    envs = gymnasium.make_vec(
        "crawler_env:Crawler2D-v1", 4, model=loaded, randomize=0.1, dtype="float32", max_strain=0.2
    )
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(10):
        observations, _, ended, _, info = envs.step(envs.action_space.sample())
    assert not (ended | info["passed_through"]).any()
    assert (observations[:, -3] > 1).all()  # The box is still on its back.


def test_frames_and_plots_show_obstacles_and_objects(loaded):
    engine = ce.BatchEngine(loaded)
    frame = Painter(loaded).paint(snapshot_of(engine)) / 255
    bare = Painter(loaded.replace(obstacles=())).paint(snapshot_of(engine)) / 255
    assert (np.abs(frame - bare).max(axis=2) > 0.05).mean() > 0.03
    assert (np.abs(frame - look.FACES[OF_OBJECT]).max(axis=2) < 0.02).sum() > 100
    axes = view.plot_paths(
        ce.simulate(bodies.in_world(loaded, stairs(5)), 0.01, engine="batch", settle=0)
    )
    assert [len(each.get_paths()) for each in axes.collections][-1] == 5


def test_a_stored_world():
    model = ce.load_model(ROOT / "tests/stored/3/world.toml")
    assert [each.shape for each in model.obstacles] == ["box", "sphere", "capsule", "voxels"]
    assert (model.solid.skin, list(model.objects), model.fixed.sum()) == (
        0.05,
        ["wedge", "pendulum"],
        1,
    )
    assert model.obstacles[3].voxels.tolist() == [[False, True], [True, True]]


def test_a_frame_keeps_the_terrain_in_view_under_a_high_leap():
    model = gymnasium.make("Voxel/UpStepper-v0").unwrapped.model
    standing = snapshot_of(ce.BatchEngine(model))
    leaping = standing._replace(positions=np.add(standing.positions, (0, 0, 12)))
    painter = Painter(model)
    below = painter.paint(leaping)[-60:-30] / 255
    assert (np.abs(below - look.BACKGROUND).max(axis=2) > 0.03).mean() > 0.1
    later = standing._replace(time=1e3)
    assert (painter.paint(later)[-90:] == Painter(model).paint(later)[-90:]).all()
