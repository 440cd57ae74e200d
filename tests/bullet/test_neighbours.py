"""A crawler among the bodies of a user's world."""

import numpy as np
import pybullet
import pytest
from solids import SKIN, block, box, law, point, rod, scene

import crawler_env as ce
from crawler_env import bodies

DT = 0.002


@pytest.fixture
def world(client):
    pybullet.setGravity(0, 0, -1)
    pybullet.setTimeStep(DT)
    return client


def body(mass, place, kind=pybullet.GEOM_BOX, turn=(0, 0, 0), friction=1.0, **shape):
    made = pybullet.createCollisionShape(kind, **shape)
    number = pybullet.createMultiBody(mass, made, -1, place, pybullet.getQuaternionFromEuler(turn))
    pybullet.changeDynamics(number, -1, lateralFriction=friction, linearDamping=0, angularDamping=0)
    return number


def go(crawler, time, gait=False):
    for _ in range(round(time / DT)):
        crawler.apply_gait() if gait else crawler.apply()
        pybullet.stepSimulation()


def place_of(number):
    return np.array(pybullet.getBasePositionAndOrientation(number)[0])


@pytest.mark.slow
def test_a_still_body_acts_as_the_same_obstacle_does(world):
    model = scene(block((0, 0, 1.3)), ground=law(0.3))
    ramp = body(0, (1, 0, 0), turn=(0, 0.4, 0), halfExtents=(3, 1, 0.5))
    same = ce.Obstacle("box", (1, 0, 0), (6, 2, 1), rotation=(0, 0.4, 0))
    crawler, engine = ce.CrawlerPlugin(world, model, meets=ramp), bodies.in_world(model, [same])
    engine = ce.BatchEngine(engine, 1, DT)
    for time in (0.01, 3):
        go(crawler, time)
        engine.step(steps=round(time / DT))
        # Bullet's shape is measured to about 1e-7.
        np.testing.assert_allclose(crawler.positions, engine.positions[0], atol=1e-4)
    assert engine.positions[0, 0, 0] > 0.3
    assert f"PyBullet body {ramp}" in {each.second for each in crawler.contacts}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "wedge"])
def test_a_crawler_climbs_a_ramp(world, kind):
    worm, wave = bodies.voxel_robot([[3] * 4] * 2, skin=SKIN), -np.pi / 2 * np.arange(4)
    worm = worm.with_gait(0.3, np.append(wave, wave + 2.4), period=3)
    if kind == "box":
        ramp = body(0, (15, 0, 0.5), turn=(0, -0.1, 0), halfExtents=(11, 1, 0.5))
    else:
        corners = [(x, y, z) for y in (-1, 1) for x, z in ((5, -0.1), (26, -0.1), (26, 2.1))]
        ramp = body(0, (0, 0, 0), pybullet.GEOM_MESH, vertices=corners)
    crawler = ce.CrawlerPlugin(world, worm, meets=[ramp])
    go(crawler, 36, gait=True)
    x, _, z = crawler.positions.T
    assert x.min() > 5.2  # All of it is on the ramp.
    assert (z > 0.1 * (x - 5) - 0.1).all()
    assert not crawler.passed_through


@pytest.mark.slow
@pytest.mark.parametrize("planar", [True, False])
def test_links_carry_a_box_that_touches_no_mass(world, planar):
    """It lies across two rails, or on one in the plane, and friction takes it along."""
    rails = [rod((0, y, 1), (3, y, 1)) for y in ((0,) if planar else (-0.3, 0.3))]
    held = scene(*rails, fixed=True)
    load = body(2, (1.5, 0, 1.3), halfExtents=(0.5, 0.5, 0.25))
    crawler = ce.CrawlerPlugin(world, held, meets=[load])
    go(crawler, 4)
    sinkage = 2 / 2500 / (2 if planar else 4)
    assert place_of(load) == pytest.approx((1.5, 0, 1.3 - sinkage), abs=1e-6)
    assert crawler.contact_forces.sum(axis=0) == pytest.approx((0, 0, -2), abs=1e-4)
    pybullet.resetBaseVelocity(load, (0.6, 0, 0))
    go(crawler, 3)
    # v² / 2μg. Friction takes a few steps to learn of the blow.
    assert place_of(load)[0] - 1.5 == pytest.approx(0.36, rel=0.01)


@pytest.mark.slow
def test_a_walking_robot_carries_a_box(world):
    voxels = [[1, 0, 0, 0, 1], [1, 3, 3, 3, 1], [4, 3, 0, 3, 4], [4, 0, 0, 0, 4]]
    phases = np.array([0, 0, 0, 3, 1, 1, 2, 3, 2]) * np.pi / 2
    robot = bodies.voxel_robot(voxels, skin=SKIN).with_gait(0.15, phases, period=3)
    load = body(6, (2.5, 0, 3.5), halfExtents=(0.8, 0.5, 0.4))
    crawler = ce.CrawlerPlugin(world, robot, meets=[load])
    go(crawler, 24, gait=True)
    centre = crawler.positions.mean(axis=0)
    assert abs(centre[0] - 2.5) > 1
    assert abs(place_of(load)[0] - centre[0]) < 1
    assert place_of(load)[2] > centre[2]


SHAPES = {
    "box": {"halfExtents": (0.4, 0.5, 0.3)},
    "sphere": {"kind": pybullet.GEOM_SPHERE, "radius": 0.4},
    "capsule": {"kind": pybullet.GEOM_CAPSULE, "radius": 0.2, "height": 1.2},
    "cylinder": {"kind": pybullet.GEOM_CYLINDER, "radius": 0.3, "height": 1.0},
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_blow_keeps_momentum_and_angular_momentum_and_loses_energy(world, shape):
    pybullet.setGravity(0, 0, 0)
    model = scene(block((0, 0, 0), (1, 1, 1)), gravity=0, ground=law(floor=False))
    other = body(3, (2, 0.3, 0.4), turn=(0.3, 0.5, 0.2), **SHAPES[shape])
    pybullet.resetBaseVelocity(other, (-1.5, 0, 0))
    crawler = ce.CrawlerPlugin(world, model, meets=other)
    go(crawler, 1.5)
    velocity, spin = map(np.array, pybullet.getBaseVelocity(other))
    turn = np.reshape(
        pybullet.getMatrixFromQuaternion(pybullet.getBasePositionAndOrientation(other)[1]), (3, 3)
    )
    spun = turn @ (pybullet.getDynamicsInfo(other, -1)[2] * (spin @ turn))
    speeds = np.array([pybullet.getBaseVelocity(each)[0] for each in crawler.bodies])
    assert speeds.mean(axis=0)[0] < -0.1
    assert speeds.sum(axis=0) + 3 * velocity == pytest.approx((-4.5, 0, 0), abs=1e-12)
    whole = np.cross(crawler.positions, speeds).sum(axis=0) + 3 * np.cross(
        place_of(other), velocity
    )
    # Bullet's own step turns a tumbling body's momentum by order dt.
    assert whole + spun == pytest.approx(np.cross((2, 0.3, 0.4), (-4.5, 0, 0)), abs=5e-3)
    assert (speeds**2).sum() + 3 * velocity @ velocity + spin @ spun < 3 * 1.5**2


@pytest.mark.slow
def test_a_lift_raises_the_crawler_and_a_plane_holds_it(world):
    lift = body(0, (0, 0, -0.5), halfExtents=(2, 2, 0.5))
    plane = body(0, (0, 0, -1), pybullet.GEOM_PLANE)
    crawler = ce.CrawlerPlugin(
        world, scene(block((0, 0, SKIN)), ground=law(floor=False)), meets=[lift, plane]
    )
    pybullet.resetBaseVelocity(lift, (0, 0, 0.5))
    go(crawler, 4)
    assert crawler.positions[0, 2] == pytest.approx(2 + SKIN, abs=2e-3)
    pybullet.resetBasePositionAndOrientation(lift, (9, 0, 0), (0, 0, 0, 1))
    go(crawler, 9)
    assert crawler.positions[:, 2].min() == pytest.approx(SKIN - 1, abs=2e-3)


def test_a_state_can_be_set_again(world):
    crawler = ce.CrawlerPlugin(
        world, scene(block((0, 0, 1.2))), meets=body(0, (0, 0, 0), halfExtents=(0.8, 1, 1))
    )
    start, ends = crawler.get_state(), []
    for _ in range(2):
        go(crawler, 1)
        ends.append(crawler.positions)
        crawler.set_state(start)
    np.testing.assert_array_equal(*ends)


def test_a_state_replays_exactly_while_a_body_that_it_meets_slides(world):
    load = body(2, (1.5, 0, 1.3), halfExtents=(0.5, 0.5, 0.25))
    crawler = ce.CrawlerPlugin(world, scene(rod((0, 0, 1), (3, 0, 1)), fixed=True), meets=[load])
    pybullet.resetBaseVelocity(load, (0.6, 0, 0))
    go(crawler, 0.2)
    saved = pybullet.saveState()
    own = crawler.get_state()
    ends = []
    for _ in range(2):
        go(crawler, 10 * DT)
        ends.append(place_of(load))
        pybullet.applyExternalForce(load, -1, (-9, 0, 9), (0, 0, 0), pybullet.LINK_FRAME)
        go(crawler, 2 * DT)  # The plugin now expects a force that is not in the saved state.
        pybullet.restoreState(saved)
        crawler.set_state(own)
    np.testing.assert_allclose(*ends, rtol=0, atol=1e-12)  # Bullet's own restoring rounds.


def test_what_cannot_be_met_is_refused_by_name(world):
    model, soft = (
        scene(block((0, 0, 0))),
        scene(point((0, 0, 0)), solid=None, obstacles=[box((5, 0), (6, 1))]),
    )
    mesh = {"kind": pybullet.GEOM_MESH, "vertices": [(3, -1, 0), (4, -1, 0), (3, 1, 0), (3, 0, 1)]}
    cases = [
        (model, 99, "the body to meet 99 is not in client"),
        (model, pybullet.createMultiBody(1), "has no collision shape"),
        (model, body(0, (3, 5, 0), halfExtents=(1, 1, 1)), "at y = 0, the crawler's plane"),
        (model, body(0, (1, 0, 1), halfExtents=(0.3, 1, 0.3)), r"mass 3 lies in PyBullet body \d"),
        (model, body(0, (0, 0, 0), **mesh, indices=[0, 1, 2]), "concave mesh"),
        (soft, body(0, (0, 0, 0), **mesh), "needs a skin"),
    ]
    count = pybullet.getNumBodies()
    for each, other, message in cases:
        with pytest.raises(ce.InputError, match=message):
            ce.CrawlerPlugin(world, each, meets=[other])
    assert pybullet.getNumBodies() == count
    light = body(1e-4, (3, 0, 1), halfExtents=(0.5, 0.5, 0.5))
    crawler = ce.CrawlerPlugin(world, model, meets=light)
    with pytest.raises(ce.InputError, match=r"too light.*use a step of"):
        crawler.apply()
    pybullet.removeBody(light)
    with pytest.raises(ce.InputError, match="was removed"):
        crawler.apply()


@pytest.mark.slow
@pytest.mark.parametrize("top", [2, 0, -2])
def test_a_crawler_crawls_on_the_floor_that_it_replaces(world, top):
    pybullet.setTimeStep(0.01)
    shape = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=(20, 20, 0.5))
    floor = pybullet.createMultiBody(0, shape, basePosition=(0, 0, top - 0.5))
    crawler = ce.CrawlerPlugin(
        world, "worm", offset=(0, 0, top), collision_radius=0.2, replaces=floor
    )
    alone = ce.BatchEngine("worm", dt=0.01)
    alone.follow_gait(600)
    for _ in range(600):
        crawler.apply_gait()
        pybullet.stepSimulation()
    # Both steps are second order, but treat the dampers in their own ways.
    np.testing.assert_allclose(crawler.positions - (0, 0, top), alone.positions[0], atol=1e-3)
