"""Legged robots whose motors saturate, from many starts."""

import warnings

import numpy as np
import pybullet
import pytest
import worlds
from worlds import A1_STANCE, DT, a1, box, position_of, put_back, rough, run, turn_of

import crawler_env as ce

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
under = ce.GroundPlugin.under


def depth_in(floors, robot):
    """By PyBullet's own measure."""
    gaps = [x[8] for floor in floors for x in pybullet.getClosestPoints(robot, floor, 0)]
    return -min(gaps, default=0)


@pytest.mark.slow
def test_a_laikago_stands_on_the_hills_from_a_hundred_starts(client):
    floor, angles = worlds.floor_of("heightfield"), [0, 0, -0.7] * 4
    robot = worlds.quadruped("laikago/laikago_toes_zup.urdf", 0.53, angles[:3], 100)
    ground, (place, turn) = (
        under(client, robot, floor),
        pybullet.getBasePositionAndOrientation(robot),
    )
    for shift in np.random.default_rng(0).uniform(-0.05, 0.05, (100, 3)) * (1, 1, 0.2):
        put_back(robot, place + shift, turn, angles)
        ground.reset(heights=False)
        run(ground, 0.8)
        assert turn_of(robot).apply((0, 0, 1))[2] > 0.98  # The hills slope by up to 0.15.
        assert ground.depths.max() < 4 * 12 * 9.81 * DT**2  # The whole weight on one point


@pytest.mark.slow
@pytest.mark.parametrize("world", ["stairs", "mesh"])
def test_an_a1_walks_up_stairs_and_over_a_mesh_with_no_native_contact(client, plane, world):
    x = np.arange(101) * 0.04 - 2
    hill = 0.05 * np.outer(1 + np.cos(np.pi * x / 2), np.ones(101))
    hill += np.random.default_rng(0).uniform(0, 0.005, hill.shape)
    floors = [
        plane,
        *(
            worlds.stairs(4, 0.02, 0.4)
            if world == "stairs"
            else [worlds.mesh_of(hill, (2.3, 0, 0), cell=0.04)]
        ),
    ]
    ground = under(client, robot := a1(0.3), floors)
    arrivals = 0
    for shift in np.linspace(0, 0.1, 6):
        put_back(robot, (shift, 0, 0.3), angles=A1_STANCE)
        ground.reset()
        for step in range(1800):
            worlds.trot(robot, step)
            ground.step()
            assert not pybullet.getContactPoints(robot)
            assert step % 16 or depth_in(floors, robot) < 0.02  # A toe's radius
            if position_of(robot)[0] > (1.8 if world == "stairs" else 2.3):
                arrivals += position_of(robot)[2] > 0.28 + 0.07  # It stands on top.
                break
    assert arrivals >= 4  # The trot is blind. One in twenty trips, as on native contact.


@pytest.mark.parametrize("wall_is_floor", [False, True])
def test_toes_stay_up_while_an_a1_trots_into_a_wall(client, plane, wall_is_floor):
    warnings.filterwarnings("ignore", "native contact with body 1")
    wall, robot = rough(box((1, 0, 1), (0.1, 2, 1), 0)), a1(0.3)
    ground = under(client, robot, [plane, wall][: 1 + wall_is_floor])
    for place in np.linspace(0.65, 0.8, 6):
        put_back(wall, (place, 0, 1))
        put_back(robot, (0, 0, 0.3), angles=A1_STANCE)
        ground.reset()
        for step in range(720):
            worlds.trot(robot, step, 0.04, 0.05)
            ground.step()
            assert step % 4 or depth_in([plane], robot) < 0.015  # Three quarters of a toe's radius


@pytest.mark.parametrize("friction", [0.3, 1, 10])
@pytest.mark.parametrize("force", [1.5, 3, 4])
def test_a_saturated_knee_gets_a_steady_force(client, plane, force, friction):
    """These motors are too weak to stand, so the robot sags onto its belly."""
    robot, pushes = a1(0.3, force), []
    ground = under(client, robot, rough(plane, friction))
    run(ground, 0.075)  # It has landed.
    run(
        ground,
        0.075,
        lambda: pushes.append(sum(x[9] for x in ground.contact_points(robot, "RL_toe"))),
    )
    assert abs(pybullet.getJointState(robot, 19)[3]) == pytest.approx(force)
    assert np.abs(np.diff(pushes)).max() < 0.2 * np.mean(pushes)  # An alternating one has 2.


@pytest.mark.parametrize("friction", [0, 1, 10])
def test_sunken_feet_are_pushed_back_under_flailing_motors(client, plane, friction):
    robot, random = a1(0.3), np.random.default_rng(friction)
    ground = under(client, robot, rough(plane, friction))
    for force in (3, 10, 33.5, 100):
        put_back(robot, (0, 0, 0.28), angles=A1_STANCE)  # Its toes start 2 cm deep.
        ground.reset()
        for _ in range(10):
            targets = A1_STANCE + random.normal(0, 0.1, 12)
            pybullet.setJointMotorControlArray(
                robot, worlds.A1_JOINTS, 2, targets, forces=[force] * 12
            )
            run(ground, 0.1)
        run(ground, 0.5)
        assert depth_in([plane], robot) < 4 * 12 * 9.81 * DT**2  # The whole weight on one point


def test_a_foot_on_a_long_axis_rests_at_the_depth_of_one_on_a_unit_axis(client, plane):
    """The Ant's ankles have axes of length 1.41, so Bullet reports speeds that they do not have."""
    ant, depths = pybullet.loadMJCF("mjcf/ant.xml")[0], []
    ankles = [j for j in worlds.joints_of(ant) if b"ankle" in pybullet.getJointInfo(ant, j)[1]]
    middles = np.array([np.mean(pybullet.getJointInfo(ant, j)[8:10]) for j in ankles])
    ground = under(client, ant, rough(plane, 0))
    for step in range(1200):
        targets = middles * (1 + 0.3 * np.sin(step * DT * 6))
        pybullet.setJointMotorControlArray(ant, ankles, 2, targets, forces=[1e4] * 4)
        ground.step()
        depths.append(ground.depths.max())
    # Over three squats, the damper's force averages out, but for its product with the depth.
    assert np.mean(depths[-754:]) == pytest.approx(12 * 9.81 * DT**2, rel=0.1)


def test_the_users_own_speed_limit_and_the_default_one_outlast_a_hard_landing(client, plane):
    for limit in (100, 300):
        robot = a1(1.0)
        if limit != 100:
            pybullet.changeDynamics(robot, -1, maxJointVelocity=limit)
        with under(client, robot, plane) as ground:
            pybullet.resetBaseVelocity(robot, (limit / 2, 0, 0))
            run(ground, 3 * DT)
            put_back(robot, (0, 0, 1))
            run(ground, 1)
        put_back(robot, (0, 0, 9))
        pybullet.resetBaseVelocity(robot, (0, 0, 500))
        pybullet.stepSimulation()
        assert worlds.velocity_of(robot)[2] == pytest.approx(limit)
        pybullet.removeBody(robot)
