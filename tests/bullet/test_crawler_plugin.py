"""Crawlers inside a user's own PyBullet world."""

import gc
import sys

import numpy as np
import pybullet
import pytest
from pybullet_utils.bullet_client import BulletClient
from support import lone_mass

import crawler_env as ce
from crawler_env.bullet.client import Tag


def step(steps, *crawlers):
    for _ in range(steps):
        for crawler in crawlers:
            crawler.apply_gait() if crawler.model.gait else crawler.apply()
        pybullet.stepSimulation()


@pytest.mark.parametrize("radius", [None, 0.1])
def test_it_ignores_the_plane_and_the_worlds_gravity_and_changes_no_setting(client, plane, radius):
    before = pybullet.getPhysicsEngineParameters()
    crawler = ce.CrawlerPlugin(client, "tetrahedron", collision_radius=radius, replaces=plane)
    for _ in range(500):
        step(1, crawler)
        assert not pybullet.getContactPoints()
    twin = ce.BatchEngine("tetrahedron", 1, before["fixedTimeStep"])
    twin.follow_gait(500)
    np.testing.assert_allclose(crawler.positions, twin.positions[0], atol=1e-11)  # Rounding
    assert pybullet.getPhysicsEngineParameters() == before


@pytest.mark.slow
def test_a_users_force_drags_a_mass_at_the_closed_form_speed(client):
    pybullet.setTimeStep(0.01)
    crawler = ce.CrawlerPlugin(client, lone_mass(-0.1))
    for _ in range(3000):
        pybullet.applyExternalForce(
            crawler.bodies[0], -1, (0.3, 0, 0), (0, 0, 0), pybullet.LINK_FRAME
        )
        step(1, crawler)
    # At depth m g / k = 0.1 the drag is 10 · 0.1 · v, and exp(-30) of the start is left.
    np.testing.assert_allclose(crawler.velocities[0], (0.3, 0, 0), atol=1e-9)


def test_crawlers_share_a_client_without_meeting(client):
    first, second = (ce.CrawlerPlugin(client, "triangle", offset=(0, y, 0)) for y in (0, 2))
    step(300, first, second)
    np.testing.assert_allclose(second.positions - first.positions, [[0, 2, 0]] * 3, atol=1e-12)
    first.remove()
    first.remove()
    assert pybullet.getNumBodies() == 3


@pytest.mark.parametrize("box_mass", [0.3, 0.0])
def test_a_solid_crawler_pushes_a_box_and_is_stopped_by_a_wall(client, plane, box_mass):
    pybullet.setGravity(0, 0, -1)
    pybullet.setTimeStep(0.01)
    shape = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=(0.5, 2, 0.5))
    box = pybullet.createMultiBody(box_mass, shape, basePosition=(4.5, 0, 0.5))
    worm = ce.CrawlerPlugin(client, "worm", collision_radius=0.2, replaces=plane)
    step(2000, worm)
    face, nose = pybullet.getBasePositionAndOrientation(box)[0][0] - 0.5, worm.positions[:, 0].max()
    assert face > 5.5 if box_mass else face == 4
    assert face - 0.7 < nose < face - 0.19  # Within a stride, and no nearer than its radius.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: pybullet.setRealTimeSimulation(1), "real-time"),
        (lambda: pybullet.setPhysicsEngineParameter(numSubSteps=4), "numSubSteps"),
        (lambda: pybullet.setTimeStep(0.5), "too large"),
        (lambda: pybullet.removeBody(1), "removed"),
        (pybullet.resetSimulation, "removed"),
        (pybullet.disconnect, "not connected"),
    ],
)
def test_a_world_that_cannot_work_is_refused(client, change, message):
    crawler = ce.CrawlerPlugin(client, "triangle")
    step(3, crawler)
    change()
    with pytest.raises(ce.InputError, match=message):
        crawler.apply()


def test_bad_calls_are_refused(client):
    crawler = ce.CrawlerPlugin(client, "triangle")
    step(3, crawler)
    with pytest.raises(ce.InputError, match=r"rest_lengths\[1\] is nan"):
        crawler.apply(np.array([1, np.nan, 1]))
    with pytest.raises(ce.InputError, match=r"shape \(3,\)"):
        crawler.apply([1, 1])
    crawler.apply()
    with pytest.raises(ce.InputError, match="twice"):
        crawler.apply()


def test_a_closed_engine_leaves_the_next_owner_of_its_id_alone():
    first = ce.BulletEngine("triangle")
    pybullet.disconnect(first.client)
    second = ce.BulletEngine("triangle")
    first.close()
    first.close()
    second.step()
    assert second.time == second.dt
    with pytest.raises(ce.InputError, match="closed"):
        first.step()


def test_steps_leak_no_python_objects():
    with ce.BulletEngine("tetrahedron") as engine:
        engine.follow_gait(100)
        before = sys.getallocatedblocks()
        engine.follow_gait(2000)
        # One lost float in each step would be 2,000.
        assert sys.getallocatedblocks() - before < 500


def test_a_wrapped_pybullet_may_reply_in_lists(client, monkeypatch):
    monkeypatch.setattr(pybullet, "getBaseVelocity", lambda *_: [[0.25, 0.0, 0.0], [0.0] * 3])
    assert ce.CrawlerPlugin(client, "triangle").velocities[:, 0].tolist() == [0.25] * 3


def shove(body, client=0):
    pybullet.applyExternalForce(body, -1, (100, 3, -7), (0, 1, 2), pybullet.WORLD_FRAME, client)


def change_all(crawler, **change):
    for body in crawler.bodies:
        pybullet.changeDynamics(body, -1, physicsClientId=crawler.client, **change)


def spin_of(crawler):
    return np.abs([pybullet.getBaseVelocity(b, crawler.client)[1] for b in crawler.bodies]).max()


@pytest.mark.parametrize("radius", [None, 0.05])
@pytest.mark.parametrize("before", [0, 101])
def test_a_changed_mass_is_followed_within_a_step(client, radius, before):
    crawler = ce.CrawlerPlugin(client, "tetrahedron", collision_radius=radius)
    step(before, crawler)
    change_all(crawler, mass=0.3)
    step(300, crawler)
    twin, late = ce.BatchEngine("tetrahedron", 1, 1 / 240), min(before, 1)
    twin.follow_gait(before + late)
    twin.set_constants({"masses.mass": 0.3})
    twin.follow_gait(300 - late)
    np.testing.assert_allclose(crawler.positions, twin.positions[0], atol=1e-11)  # Rounding
    assert spin_of(crawler) == 0


def test_an_engine_at_rest_follows_a_changed_mass_and_set_state_undoes_it():
    with ce.BulletEngine(lone_mass(-0.1), 0.01) as engine:
        engine.step(steps=5)
        saved = engine.get_state()
        change_all(engine, mass=2.0)
        engine.step(steps=6000)
        # The depth is m g / k, and the bounce has long died away.
        assert engine.positions[0, 2] == pytest.approx(-0.2, abs=1e-6)
        engine.set_state(saved)
        assert pybullet.getDynamicsInfo(engine.bodies[0], -1, engine.client)[0] == 1


def test_native_contact_does_not_roll_after_a_changed_mass():
    with (
        ce.BulletEngine("tetrahedron", contact="native") as changed,
        ce.BulletEngine("tetrahedron", contact="native") as twin,
    ):
        change_all(changed, mass=1.5)
        twin.set_constants({"masses.mass": 1.5})
        for engine in (changed, twin):
            engine.reset()
            engine.follow_gait(300)
        np.testing.assert_array_equal(changed.positions, twin.positions)
        assert spin_of(changed) == 0


@pytest.mark.parametrize(("mass", "cure"), [(0, "createConstraint"), (1e-7, "larger mass")])
def test_a_mass_that_cannot_work_is_refused_until_it_is_mended(client, mass, cure):
    crawler = ce.CrawlerPlugin(client, "triangle")
    step(50, crawler)
    right = crawler.positions
    pybullet.changeDynamics(crawler.bodies[1], -1, mass=mass)
    with pytest.raises(ce.InputError, match=f"changeDynamics gave body 1 mass={mass}.*{cure}"):
        step(2, crawler)
    pybullet.changeDynamics(crawler.bodies[1], -1, mass=1)
    crawler.reset()
    step(50, crawler)
    np.testing.assert_array_equal(crawler.positions, right)


def test_an_inertia_stays_and_the_crawlers_forces_give_no_torque(client):
    crawler = ce.CrawlerPlugin(client, "triangle", offset=(5, 0, 0), collision_radius=0.05)
    change_all(crawler, localInertiaDiagonal=(0.1, 0.2, 0.3))
    shove(crawler.bodies[0])
    crawler.reset()
    step(300, crawler)
    assert spin_of(crawler) == 0
    assert pybullet.getDynamicsInfo(crawler.bodies[0], -1)[2] == (0.1, 0.2, 0.3)


def test_a_bodys_damping_acts_as_an_outside_force(client):
    crawler = ce.CrawlerPlugin(client, lone_mass(1000))
    change_all(crawler, linearDamping=0.5)
    step(4000, crawler)
    # Bullet's drag 0.5 (1 + v) v meets the gravity of 1 at v = 1, with exp(-25) of the start left.
    np.testing.assert_allclose(crawler.velocities[0], (0, 0, -1), atol=1e-9)


@pytest.mark.parametrize("before", [0, 100])
@pytest.mark.parametrize("gait", [True, False])
def test_restore_state_replays_exactly_with_the_clock(client, before, gait):
    crawler = ce.CrawlerPlugin(client, "triangle")

    def roll(steps):
        for _ in range(steps):
            shove(crawler.bodies[0])
            crawler.apply_gait() if gait else crawler.apply([1 + crawler.time, 1, 1])
            pybullet.stepSimulation()
        return crawler.positions

    roll(before)
    saved, time = pybullet.saveState(), crawler.time
    first = roll(50)
    pybullet.restoreState(saved)
    assert crawler.time == time
    np.testing.assert_array_equal(roll(50), first)
    crawler.reset(crawler.model.positions + np.array([0, 3, 0]))
    pybullet.restoreState(saved)
    np.testing.assert_array_equal(roll(50), first)


def test_set_state_serves_where_restore_state_looks_like_a_second_apply(client):
    crawler = ce.CrawlerPlugin(client, "triangle")
    step(20, crawler)
    saved, own = pybullet.saveState(), crawler.get_state()
    step(20, crawler)
    right = crawler.positions
    pybullet.restoreState(saved)
    step(1, crawler)
    pybullet.restoreState(saved)
    for call in (crawler.apply_gait, crawler.get_state):
        with pytest.raises(ce.InputError, match=r"restoreState.*set_state"):
            call()
    shove(crawler.bodies[0])
    crawler.set_state(own)
    step(20, crawler)
    np.testing.assert_array_equal(crawler.positions, right)
    for wrong in (None, ce.CrawlerPlugin(client, "worm").get_state()):
        with pytest.raises(ce.InputError, match="get_state"):
            crawler.set_state(wrong)


def test_a_crawler_that_is_moved_by_hand_keeps_its_clock(client):
    crawler = ce.CrawlerPlugin(client, "triangle")
    step(24, crawler)
    for body, place in zip(crawler.bodies, crawler.positions, strict=True):
        pybullet.resetBasePositionAndOrientation(body, place + np.array([4, 0, 0]), (0, 0, 0, 1))
    step(24, crawler)
    assert crawler.time == pytest.approx(0.2, abs=1e-14)  # Rounding
    assert crawler.positions[:, 0].min() > 3


@pytest.mark.parametrize("before", [0, 30])
def test_a_reset_drops_the_crawlers_pending_forces_and_no_others(client, before):
    crawler, box = ce.CrawlerPlugin(client, "triangle"), pybullet.createMultiBody(2.0)
    step(100, crawler)
    right = crawler.positions
    crawler.reset()
    step(before, crawler)
    pybullet.resetBaseVelocity(box, (0, 0, 0))
    crawler.apply_gait()
    shove(crawler.bodies[0])
    shove(box)
    pose = pybullet.getBasePositionAndOrientation(box)
    crawler.reset()
    assert pybullet.getBasePositionAndOrientation(box) == pose
    step(1, crawler)
    assert pybullet.getBaseVelocity(box)[0][0] == pytest.approx(50 / 240, abs=1e-14)  # Rounding
    step(99, crawler)
    np.testing.assert_array_equal(crawler.positions, right)


@pytest.mark.parametrize("contact", ["smooth", "native"])
def test_an_engine_drops_a_pending_force_only_when_it_goes_back(contact):
    with ce.BulletEngine("tetrahedron", contact=contact) as engine:
        start = engine.get_state()

        def after(call):
            engine.reset()
            shove(engine.bodies[0], engine.client)
            call()
            engine.follow_gait(50)
            return engine.positions

        engine.follow_gait(50)
        clean, shoved = engine.positions, after(lambda: None)
        assert not np.array_equal(clean, shoved)
        np.testing.assert_array_equal(after(engine.reset), clean)
        np.testing.assert_array_equal(after(lambda: engine.set_state(start)), clean)
        np.testing.assert_array_equal(after(lambda: engine.kick((0, 0, 0))), shoved)


@pytest.mark.parametrize("sync", [lambda: None, pybullet.syncBodyInfo, pybullet.syncUserData])
@pytest.mark.parametrize("end", [lambda: pybullet.removeBody(0), pybullet.resetSimulation])
@pytest.mark.parametrize("asked", [True, False])
def test_a_tag_lives_exactly_as_long_as_its_body(client, sync, end, asked):
    body = pybullet.createMultiBody(1)
    first, second = Tag(client, body), Tag(client, body)
    sync()
    if asked:
        first.remove()
        assert (first.alive(), second.alive()) == (False, True)
    end()
    assert pybullet.createMultiBody(1) == body
    heir = Tag(client, body)
    first.remove()
    assert (first.alive(), second.alive(), heir.alive()) == (False, False, True)


def test_the_next_owners_of_a_crawlers_ids_are_left_alone(client):
    crawler = ce.CrawlerPlugin(client, "triangle")
    pybullet.syncBodyInfo()
    step(3, crawler)
    pybullet.syncBodyInfo()
    pybullet.removeBody(crawler.bodies[1])
    mine = pybullet.createMultiBody(1)
    for call in (crawler.apply, crawler.reset, lambda: crawler.positions):
        with pytest.raises(ce.InputError, match="removed"):
            call()
    crawler.remove()
    crawler.remove()
    assert (pybullet.getNumBodies(), pybullet.getBodyUniqueId(0)) == (1, mine)


def ground_under_a_ball(world):
    world.setGravity(0, 0, -9.81)
    floor = world.createMultiBody(0, world.createCollisionShape(pybullet.GEOM_PLANE))
    ball = world.createMultiBody(1, world.createCollisionShape(pybullet.GEOM_SPHERE, 0.1))
    return ce.GroundPlugin.under(world, ball, floor)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda world: ce.CrawlerPlugin(world, "triangle"),
        lambda world: ce.GroundPlugin(world, ce.Ground.paper()),
        ground_under_a_ball,
    ],
)
def test_a_plugin_keeps_its_bullet_client_connected(client, build):
    plugin = build(BulletClient(pybullet.DIRECT))
    number = plugin.client
    gc.collect()
    assert pybullet.isConnected(number)
    del plugin
    gc.collect()
    assert not pybullet.isConnected(number)
