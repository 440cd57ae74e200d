"""Crawlers inside a user's own PyBullet world."""

import sys

import numpy as np
import pybullet
import pytest
from support import lone_mass

import crawler_env as ce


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
