"""The smooth ground follows the floor that is in the world, and leaves it as it is for others."""

import itertools
import warnings

import numpy as np
import pybullet
import pytest
import worlds
from scipy.spatial.transform import Rotation
from support import ROOT
from worlds import DT, GRAVITY, box, position_of, run, solid

import crawler_env as ce

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
under = ce.GroundPlugin.under
TILT = pybullet.getQuaternionFromEuler((0.1, -0.2, 0.7))


def spike():
    heights = np.zeros((30, 30))
    heights[11, 17] = 0.3
    return heights


def field(heights, turn=(0, 0, 0, 1)):
    return pybullet.createMultiBody(0, worlds.heightfield_shape(heights), -1, (0.3, 0, -1), turn)


def from_file():
    shape = pybullet.createCollisionShape(
        pybullet.GEOM_HEIGHTFIELD, meshScale=(0.05, 0.05, 0.1), fileName="heightmaps/ground0.txt"
    )
    return pybullet.createMultiBody(0, shape)


# With how far the surface may be from PyBullet's, whose own search for a box's ends at 1e-6.
FLOORS = {
    "plane": (lambda: pybullet.loadURDF("plane_implicit.urdf", (0, 0, -1), TILT), 1e-9),
    "plane by its normal": (lambda: solid("plane", (0, 0, 1), 0, planeNormal=(0.2, 0, 1)), 1e-9),
    "stadium": (lambda: pybullet.loadSDF("plane_stadium.sdf")[0], 1e-9),
    "tilted box": (lambda: pybullet.loadURDF("plane.urdf", (0, 0, 2), TILT), 1e-6),
    "box on its side": (
        lambda: solid("box", (0, 0, 0), 0, worlds.UPRIGHT, halfExtents=(3, 0.2, 4)),
        1e-6,
    ),
    "rigid box": (lambda: pybullet.loadURDF("plane.urdf", useMaximalCoordinates=True), 1e-6),
    "tilted hills": (lambda: field(worlds.hills(1, 24, 31), TILT), 1e-6),
    "one spike": (lambda: field(spike()), 1e-6),
    "file": (from_file, 1e-3),  # In its narrow valleys, the ball also meets the other side.
    "rigid plane": (
        lambda: pybullet.loadURDF("plane_implicit.urdf", useMaximalCoordinates=True),
        1e-9,
    ),
    "mesh": (lambda: worlds.mesh_of(worlds.hills(2), (0.3, 0, -1), TILT), 1e-6),
    "mesh file": (lambda: pybullet.loadURDF("samurai.urdf", (0, 0, -5), globalScaling=0.1), 1e-6),
    "globe": (lambda: solid("sphere", (0, 0, -3), 0, radius=3), 1e-6),
    "compound": (lambda: pybullet.loadURDF("table/table.urdf", globalScaling=3), 1e-6),
}


def surface_at(floor, x, y):
    """By a ray from above. A box's rays are inexact, so a small ball's distance mends it."""
    hit = pybullet.rayTest((x, y, 9), (x, y, -9))[0]
    assert hit[0] == floor
    probe = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, 1e-3)
    above = np.array(hit[3]) + 2e-3 * np.array(hit[4])
    near = pybullet.getClosestPoints(
        -1, floor, 0.01, collisionShapeA=probe, collisionShapePositionA=above
    )
    point = min(near, key=lambda each: each[8])
    return np.array(point[6]), np.array(point[7])


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOORS)
def test_the_surface_is_where_pybullet_has_it(client, name):
    floor, ball = FLOORS[name][0](), solid("sphere", (50, 0, 20), radius=0.02)
    pose = pybullet.getBasePositionAndOrientation(floor)
    spots = [surface_at(floor, *xy) for xy in np.random.default_rng(0).uniform(-1, 1, (40, 2))]
    ground = under(client, ball, floor)
    np.testing.assert_allclose(
        np.hstack(pybullet.getBasePositionAndOrientation(floor)), np.hstack(pose), atol=1e-15
    )
    errors = []
    for place, normal in spots:
        pybullet.resetBasePositionAndOrientation(ball, place + 0.01 * normal, (0, 0, 0, 1))
        ground.step()
        errors.append(abs(ground.depths[0] - 0.01))
    assert np.quantile(errors, 0.9) < FLOORS[name][1]  # A few spots lie at the edge of a cliff.


@pytest.mark.parametrize("name", ["tilted box", "tilted hills"])
def test_points_given_by_hand_follow_the_floor_that_they_replace(client, name):
    floor = FLOORS[name][0]()
    place, normal = surface_at(floor, 0.5, 0.5)
    body = box(place + 0.06 * normal, (0.1, 0.1, 0.02))
    corners = np.array(list(itertools.product((-1, 1), repeat=3))) * (0.1, 0.1, 0.02)
    law = ce.Ground.for_weight(GRAVITY, 0.002, DT)
    run(ground := ce.GroundPlugin(client, law).attach(body, offsets=corners, replaces=floor), 2)
    assert np.linalg.norm(position_of(body) - place) < 0.06
    np.testing.assert_allclose(ground.forces.sum(axis=0), (0, 0, GRAVITY), atol=1e-2)
    with pytest.raises(ce.InputError, match="not level"):
        ce.GroundPlugin(client, law, height=0).attach(body, replaces=floor)


@pytest.mark.parametrize("height", [None, 0])
def test_by_hand_a_floor_of_any_make_will_do(client, height):
    tray = pybullet.loadURDF("tray/traybox.urdf")
    ball, law = solid("sphere", (0, 0, 0.3), radius=0.05), ce.Ground(1e3, 1e3, 1e4)
    top = surface_at(tray, 0.1, 0.1)[0][2] * (height is None)
    run(ce.GroundPlugin(client, law, height=height).attach(ball, radius=0.05, replaces=tray), 2)
    assert position_of(ball)[2] == pytest.approx(top + 0.05 - GRAVITY / 1e3, abs=1e-6)


def test_a_height_that_is_not_the_floors_is_named(client, plane):
    with pytest.warns(RuntimeWarning, match="height is 0.5, but the floor 0 is at"):
        ce.GroundPlugin(client, ce.Ground.paper(), height=0.5).attach(box(), replaces=plane)


def test_a_world_with_y_up_in_centimetres(client):
    pybullet.setGravity(0, -981, 0)
    floor, body = box((0, -50, 0), (500, 50, 500), 0), box((0, 12, 0), 10)
    run(ground := under(client, body, floor), 2)
    assert position_of(body)[1] == pytest.approx(10 - 12 * 981 * DT**2, rel=1e-6)
    np.testing.assert_allclose(ground.forces.sum(axis=0), (0, 981, 0), atol=1e-3)


def test_a_floor_that_is_moved_is_followed_and_one_that_is_removed_is_named(client, plane):
    body = box()
    run(ground := under(client, body, plane), 0.5)
    pybullet.resetBasePositionAndOrientation(plane, (0, 0, -0.3), TILT)
    run(ground, 2)
    height = (position_of(body) - (0, 0, -0.3)) @ Rotation.from_quat(TILT).apply((0, 0, 1))
    assert height == pytest.approx(0.1, abs=3e-3)
    pybullet.removeBody(plane)
    with pytest.raises(ce.InputError, match="floor 0 was removed"):
        ground.step()


def test_a_reset_finds_new_heights(client):
    shape = worlds.heightfield_shape(worlds.hills(0))
    floor, ball = pybullet.createMultiBody(0, shape), solid("sphere", (9, 0, 9), radius=0.02)
    ground = under(client, ball, floor)
    worlds.heightfield_shape(worlds.hills(0)[::-1], replaceHeightfieldIndex=shape)
    place, normal = surface_at(floor, 0.33, 0.21)
    pybullet.resetBasePositionAndOrientation(ball, place + 0.01 * normal, (0, 0, 0, 1))
    ground.reset()
    ground.step()
    assert ground.depths[0] == pytest.approx(0.01, abs=1e-6)


def test_a_ball_rolls_off_a_table_and_is_not_thrown_back_through_it(client, plane):
    table, ball = box((0, 0, 1), (0.5, 0.5, 0.02), 0), solid("sphere", (0, 0, 1.07), radius=0.05)
    ground = under(client, ball, [table, plane])
    pybullet.resetBaseVelocity(ball, (1, 0, 0))
    run(ground, 2)
    pybullet.resetBaseVelocity(ball, (-1, 0, 0), (0, -20, 0))
    run(ground, position_of(ball)[0])
    np.testing.assert_allclose(position_of(ball), (0, 0, 0.05), atol=0.02)


def what_others_see(plane, bystander, arm, wall_top):
    masks = (1, 2, 4, -1)
    rays = [pybullet.rayTest((5, 5, 1), (5, 5, -1), collisionFilterMask=m)[0][0] for m in masks]
    heights = [round(position_of(body)[2], 2) for body in (bystander, wall_top)]
    return rays, heights, len(pybullet.getContactPoints(arm, plane))


@pytest.mark.parametrize("own_group", [False, True])
@pytest.mark.parametrize("mode", [0, 1])
def test_other_bodies_and_rays_meet_the_floor_as_before(client, mode, own_group):
    warnings.filterwarnings("ignore", "native contact with body 3")
    seen = []
    for replace in (False, True):
        pybullet.resetSimulation()
        pybullet.setGravity(0, 0, -GRAVITY)
        pybullet.setPhysicsEngineParameter(collisionFilterMode=mode)
        plane, foot, bystander = worlds.floor_of("flat"), box(), box((2, 0, 0.1))
        _, on_wall = box((-4, 0, 0.5), 0.5, 0), box((-4, 0, 1.1))
        arm = pybullet.loadURDF("kuka_iiwa/model.urdf", (-2, 0, 0), useFixedBase=True)
        pybullet.setCollisionFilterGroupMask(bystander, -1, 1 + mode, 3 + 4 * own_group)
        if own_group:
            pybullet.setCollisionFilterGroupMask(plane, -1, 4, 3)
        ground = replace and under(client, [foot, on_wall], plane)
        run(ground, 0.5)
        assert bool(pybullet.getContactPoints(foot, plane)) != replace
        during = what_others_see(plane, bystander, arm, on_wall)
        if ground:
            ground.detach()
        run(None, 0.5)
        seen.append((during, what_others_see(plane, bystander, arm, on_wall)))
        assert pybullet.getContactPoints(foot, plane)
    assert seen[0] == seen[1]


def test_a_robots_own_collision_groups_stay(client, plane):
    ghosts = [box((0.05 * index, 0, 0.1)) for index in range(2)]
    for ghost in ghosts:
        pybullet.setCollisionFilterGroupMask(ghost, -1, 4, 2)
    run(ground := under(client, ghosts, plane), 0.5)
    assert not pybullet.getContactPoints()
    ground.detach()
    run(None, 0.5)
    assert not pybullet.getContactPoints(*ghosts)
    assert pybullet.getContactPoints(ghosts[0], plane)


def test_the_next_body_with_a_removed_robots_id_stands_on_the_floor(client, plane):
    robot = worlds.a1()
    run(under(client, robot, plane), 0.2)
    pybullet.removeBody(robot)
    assert box() == robot
    run(None, 0.5)
    assert position_of(robot)[2] == pytest.approx(0.1, abs=1e-3)


def test_a_reset_finds_one_changed_sample(client):
    heights = np.zeros((90, 70))
    heights[0] = 0.3  # So that the range of heights stays the same
    shape = worlds.heightfield_shape(heights)
    floor, ball = pybullet.createMultiBody(0, shape), solid("sphere", (0, 0, 9), radius=0.05)
    ground = under(client, ball, floor)
    for row, column in [(60, 8), (89, 69), (89, 0), (1, 0)]:
        heights[row, column] = 0.3
        worlds.heightfield_shape(heights, replaceHeightfieldIndex=shape)
        worlds.put_back(ball, (0.2 * (row - 44.5), 0.2 * (column - 34.5), 0.19))
        ground.reset()
        ground.step()
        assert ground.depths[0] == pytest.approx(0.01, abs=1e-6)


def test_a_state_of_format_1_still_loads(client, plane):
    """It is that of a box at rest."""
    body = box((0, 0, 0.1 - 12 * GRAVITY * DT**2))
    ground = under(client, body, plane)
    with np.load(ROOT / "tests/stored/1/ground_state_of_a_box.npz") as stored:
        ground.set_state({"format": 1, "bodies": {body: dict(stored)}})
    ground.step()
    assert ground.forces[:, 2].sum() == pytest.approx(GRAVITY, rel=1e-5)
