"""The smooth ground under robots and rigid bodies."""

import itertools

import numpy as np
import pybullet
import pytest

import crawler_env as ce
from crawler_env.bullet.ground.skeleton import Skeleton
from crawler_validation.rigid_body import RigidMotion, rigid_body_motion

# These points and laws are given by hand, and some earn the warnings that are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore:native contact", "ignore:a step of")
DT = 1 / 240
PLAIN = ce.Ground(stiffness=1e4, slip_damping=1e4, bounce_damping=1e4)
CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))


def posed(file, height, angles, force):
    robot = pybullet.loadURDF(file, (0, 0, height))
    joints = [
        j for j in range(pybullet.getNumJoints(robot)) if pybullet.getJointInfo(robot, j)[2] == 0
    ]
    for joint, angle in zip(joints, angles * 4, strict=True):
        pybullet.resetJointState(robot, joint, angle)
        pybullet.setJointMotorControl2(robot, joint, pybullet.POSITION_CONTROL, angle, force=force)
    return robot


def a1():
    return posed("a1/a1.urdf", 0.32, [0, 0.8, -1.6], 33.5), {
        "links": [5, 10, 15, 20],
        "radius": 0.02,
    }


def laikago():
    """Its shins' meshes reach as low as its toes, so the spheres must be larger than the toes."""
    robot = posed("laikago/laikago_toes_zup.urdf", 0.5, [0, 0, -0.7], 100)
    return robot, {"links": ["toeFR", "toeFL", "toeRR", "toeRL"], "radius": 0.045}


def cube(height=0.55):
    body = pybullet.loadURDF("cube.urdf", (0, 0, height))
    pybullet.changeDynamics(body, -1, linearDamping=0, angularDamping=0)
    return body, {"offsets": CORNERS}


def weight_of(body):
    return 9.81 * sum(
        pybullet.getDynamicsInfo(body, link)[0] for link in range(-1, pybullet.getNumJoints(body))
    )


def run(ground, seconds, dt=DT):
    for _ in range(round(seconds / dt)):
        if ground is not None:
            ground.apply()
        pybullet.stepSimulation()


def height_of(body):
    return pybullet.getBasePositionAndOrientation(body)[0][2]


@pytest.mark.slow
@pytest.mark.parametrize("make", [a1, laikago, cube])
@pytest.mark.parametrize(
    "law", [PLAIN, ce.Ground(5e3, 5e4, 2e4), None], ids=["plain", "damped", "coulomb"]
)
def test_it_settles_at_the_laws_depth_and_stands_for_a_minute(client, plane, make, law):
    body, points = make()
    weight = weight_of(body)
    law = law or ce.Ground.for_weight(weight, 0.005, DT)
    ground = ce.GroundPlugin(client, law).attach(body, replaces=plane, **points)
    run(ground, 10)
    for _ in range(60):
        run(ground, 1)
        assert not pybullet.getContactPoints(body)
        # A steady state is exact, so these allow only for what is left of the settling.
        assert ground.forces[:, 2].sum() == pytest.approx(weight, rel=1e-5)
        np.testing.assert_allclose(law.stiffness * ground.depths, ground.forces[:, 2], rtol=1e-4)
        assert np.abs(pybullet.getBaseVelocity(body)).max() < 1e-5
        assert ground.slip_speeds.max() < 1e-5
    centre = pybullet.getLinkState(body, 5)[4][2] if make is a1 else None
    assert centre is None or centre == pytest.approx(0.02 - ground.depths[0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        ce.Ground(300, 200, 100),
        ce.Ground(300, 0, 100, slip_law="coulomb", friction=0.4, slip_speed=0.05),
    ],
    ids=["viscous", "coulomb"],
)
def test_a_tumbling_body_converges_to_the_scipy_motion(client, law):
    inertia, offsets = (0.05, 0.08, 0.11), CORNERS * (0.8, 0.5, 0.4)
    start = RigidMotion(
        np.array([0, 0, 0.7]),
        np.array(pybullet.getQuaternionFromEuler((0.3, 0.2, 0.1))),
        np.array([1.5, -0.5, 0]),
        np.array([1.0, 2.0, 5.0]),
    )
    truth = rigid_body_motion(
        law, start, np.array([1.0]), mass=1, inertia=inertia, offsets=offsets, radius=0.05
    )
    errors = []
    for dt in (1 / 500, 1 / 2000, 1 / 8000):
        pybullet.setTimeStep(dt)
        body = pybullet.createMultiBody(
            1, pybullet.createCollisionShape(pybullet.GEOM_SPHERE), -1, *start[:2]
        )
        pybullet.changeDynamics(
            body, -1, localInertiaDiagonal=inertia, linearDamping=0, angularDamping=0
        )
        pybullet.resetBaseVelocity(body, *start[2:])
        run(ce.GroundPlugin(client, law).attach(body, offsets=offsets, radius=0.05), 1, dt)
        pose = np.concatenate(pybullet.getBasePositionAndOrientation(body))
        errors.append(np.abs(pose - np.append(truth.position, truth.quaternion)).max())
        pybullet.removeBody(body)
    # Bullet's rotation is first order, so a quarter of the step leaves a quarter of the error.
    assert errors[1] < errors[0] / 3
    assert errors[2] < errors[1] / 3
    assert errors[2] < 2e-3


@pytest.mark.parametrize("slip_law", ["viscous", "coulomb"])
def test_creep_under_a_side_load_follows_the_law_however_stiff(client, plane, slip_law):
    law = ce.Ground(2e3, 1e6, 1e4, slip_law=slip_law, friction=0.5, slip_speed=1e-3)
    body, points = cube(0.5)
    ground = ce.GroundPlugin(client, law).attach(body, replaces=plane, **points)
    for _ in range(2400):
        pybullet.applyExternalForce(
            body,
            -1,
            (2.943, 0, 0),
            pybullet.getBasePositionAndOrientation(body)[0],
            pybullet.WORLD_FRAME,
        )
        run(ground, DT)
    # The load is 0.3 of the weight: v = 0.3 k / c, or v / sqrt(v² + 1e-6) = 0.3 / 0.5.
    assert ground.slip_speeds.max() == pytest.approx(
        6e-4 if slip_law == "viscous" else 7.5e-4, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("slip_law", ["viscous", "coulomb"])
def test_a_users_copy_of_the_law_gives_the_same_motion(client, slip_law):
    def own(depth, velocity):
        drag = 5e3 if slip_law == "viscous" else 2e3 / np.sqrt(velocity[:2] @ velocity[:2] + 1e-6)
        return depth * ((0, 0, 2e3) - (drag, drag, 3e3) * velocity)

    ends = []
    for law in (ce.Ground(2e3, 5e3, 3e3, slip_law=slip_law, slip_speed=1e-3), own):
        body, points = cube(0.52)
        pybullet.resetBaseVelocity(body, (1, 0.3, 0), (0, 0, 1))
        run(ce.GroundPlugin(client, law).attach(body, **points), 1)
        ends.append(np.concatenate(pybullet.getBasePositionAndOrientation(body)))
        pybullet.removeBody(body)
    np.testing.assert_allclose(*ends, atol=1e-6)  # The solver's tolerance, added up


def test_offsets_are_in_the_links_own_frame(client):
    frames = {
        "baseInertialFramePosition": (0.1, 0.2, 0.3),
        "baseInertialFrameOrientation": (0.6, 0, 0, 0.8),
    }
    body = pybullet.createMultiBody(
        1, pybullet.createCollisionShape(pybullet.GEOM_SPHERE), basePosition=(1, 2, 3), **frames
    )
    ground = ce.GroundPlugin(client, ce.Ground.paper(), height=2.5).attach(
        body, offsets=(0, 0.5, -0.5), radius=0.25
    )
    ground.apply()
    np.testing.assert_allclose(ground.points, [[1, 2.5, 2.25]], atol=1e-6)
    np.testing.assert_allclose(ground.depths, [0.25], atol=1e-6)


@pytest.mark.parametrize(
    ("file", "link"), [("a1/a1.urdf", 5), ("humanoid/humanoid.urdf", 11), ("cartpole.urdf", 1)]
)
def test_mobility_is_what_pybullet_does_with_a_force(client, file, link):
    pybullet.setGravity(0, 0, 0)
    body = pybullet.loadURDF(file, (0, 0, 9), pybullet.getQuaternionFromEuler((0.3, 0.4, 0.5)))
    for joint in range(pybullet.getNumJoints(body)):
        kind = pybullet.getJointInfo(body, joint)
        if kind[2] == pybullet.JOINT_SPHERICAL:
            pybullet.setJointMotorControlMultiDof(
                body, joint, pybullet.POSITION_CONTROL, (0, 0, 0, 1), force=(0, 0, 0)
            )
        elif kind[2] != pybullet.JOINT_FIXED:
            pybullet.resetJointState(body, joint, (kind[8] + kind[9]) / 2 + 0.1)
            pybullet.setJointMotorControl2(body, joint, pybullet.VELOCITY_CONTROL, force=0)
    force = np.array([1.0, -2.0, 3.0]) * 1e-3
    expected = (
        Skeleton(client, body).mobility([link], np.zeros((1, 3)), np.zeros(1))[0, :, 0] @ force
    )
    pybullet.applyExternalForce(
        body, link, force, pybullet.getLinkState(body, link, 1, 1)[0], pybullet.WORLD_FRAME
    )
    pybullet.stepSimulation()
    np.testing.assert_allclose(
        np.array(pybullet.getLinkState(body, link, 1, 1)[6]) / DT, expected, rtol=1e-4, atol=1e-9
    )


def test_only_the_named_links_pass_through_only_the_named_floor(client, plane):
    robot, points = a1()
    ground = ce.GroundPlugin(client, ce.Ground(1, 1, 1)).attach(robot, replaces=plane, **points)
    bystander = pybullet.loadURDF("cube.urdf", (3, 0, 0.6))
    table = pybullet.loadURDF("cube.urdf", (6, 0, 0.5), useFixedBase=True)
    guest = pybullet.loadURDF("cube.urdf", (6, 0, 1.6))
    ground.attach(guest, offsets=CORNERS, replaces=plane)
    run(ground, 2)
    touching = {point[3] for point in pybullet.getContactPoints(robot, plane)}
    assert touching
    assert not touching & set(points["links"])
    assert height_of(bystander) == pytest.approx(0.5, abs=2e-3)
    assert height_of(guest) == pytest.approx(height_of(table) + 1, abs=2e-3)


@pytest.mark.parametrize("ending", ["with", "detach and remove", "remove", "remove and detach"])
def test_native_contact_comes_back(client, plane, ending):
    body, points = cube()
    ground = ce.GroundPlugin(client, ce.Ground(100, 100, 100)).attach(
        body, replaces=plane, **points
    )
    run(ground, 0.3)
    if ending == "with":
        with ground:
            assert not pybullet.getContactPoints(body)
    else:
        if ending.startswith("detach"):
            ground.detach(body)
        pybullet.removeBody(body)
        assert cube()[0] == body
        if ending.endswith("detach"):
            ground.detach()
    run(None, 2)
    assert height_of(body) == pytest.approx(0.5, abs=2e-3)  # Bullet's collision margin


def test_an_episode_repeats_exactly_after_a_reset(client, plane):
    body, points = cube()
    ground, ends = ce.GroundPlugin(client, ce.Ground.for_weight(9.81, 0.005, DT)), []
    ground.attach(body, replaces=plane, **points)
    for _ in range(2):
        pybullet.resetBasePositionAndOrientation(body, (0, 0, 0.497), (0, 0, 0, 1))
        pybullet.resetBaseVelocity(body, (1, 0, 0))
        ground.reset()
        run(ground, 0.5)
        ends.append(pybullet.getBasePositionAndOrientation(body))
    assert ends[0] == ends[1]


@pytest.mark.parametrize("seconds", [0, 0.1, 30])
def test_applying_twice_is_refused_even_at_rest(client, plane, seconds):
    body, points = cube()
    ground = ce.GroundPlugin(client, PLAIN).attach(body, replaces=plane, **points)
    run(ground, seconds)
    ground.apply()
    with pytest.raises(ce.InputError, match="twice"):
        ground.apply()


def test_an_arm_that_is_held_still_is_not_taken_for_a_double_call(client):
    arm = pybullet.loadURDF("kuka_iiwa/model.urdf", useFixedBase=True)
    ground = ce.GroundPlugin(client, ce.Ground(100, 100, 100), height=1.3).attach(arm, 6)
    run(ground, 3)
    assert ground.forces[0, 2] == pytest.approx(100 * ground.depths[0], rel=1e-3)


def test_the_ant_that_crashes_shape_queries_can_be_attached(client):
    ant = pybullet.loadMJCF("mjcf/ant.xml")[0]
    ground = ce.GroundPlugin(client, ce.Ground(2e4, 2e4, 2e4))
    run(ground.attach(ant, range(-1, pybullet.getNumJoints(ant)), radius=0.08), 6)
    assert ground.forces[:, 2].sum() == pytest.approx(weight_of(ant), rel=0.02)  # It still sways.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"body": 9}, r"body 9 is not in client 0.*1 \(a1"),
        ({"links": ["FR_to"]}, "did you mean 'FR_toe'.*5 FR_toe"),
        ({"links": [99]}, "no link 99.*20 RL_toe"),
        ({"links": []}, "count of points"),
        ({"links": [5, 5]}, "same contact point twice"),
        ({"radius": -1}, "radius is -1"),
        ({"offsets": [1, 2]}, "offsets has shape"),
        ({"replaces": 7}, "the floor 7"),
        ({"body": 0, "links": -1, "replaces": None}, "cannot move"),
    ],
)
def test_a_bad_attachment_is_refused_and_changes_nothing(client, plane, arguments, message):
    robot, points = a1()
    ground = ce.GroundPlugin(client, PLAIN)
    with pytest.raises(ce.InputError, match=message):
        ground.attach(**{"body": robot, "replaces": plane} | points | arguments)
    run(None, 0.5)
    assert len(ground.forces) == 0
    assert {point[3] for point in pybullet.getContactPoints(robot, plane)} >= {5, 10, 15, 20}


def test_maximal_coordinates_are_refused(client):
    with pytest.raises(ce.InputError, match="maximal coordinates"):
        ce.GroundPlugin(client, PLAIN).attach(
            pybullet.loadURDF("cube.urdf", useMaximalCoordinates=True)
        )


def test_too_stiff_a_ground_is_refused_with_one_that_stands(client, plane):
    robot, points = a1()
    with pytest.raises(ce.InputError, match="too stiff") as caught:
        ce.GroundPlugin(client, ce.Ground(1e6, 1e4, 1e4)).attach(robot, replaces=plane, **points)
    advised = float(str(caught.value).partition("stiffness of ")[2].split()[0])
    ground = ce.GroundPlugin(client, ce.Ground(advised, 1e5, 1e5)).attach(
        robot, replaces=plane, **points
    )
    run(ground, 20)
    assert ground.forces[:, 2].sum() == pytest.approx(weight_of(robot), rel=5e-3)
    with pytest.raises(ce.InputError, match="too stiff"):
        ce.Ground.for_weight(100, 1e-5, DT)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: pybullet.removeBody(1), r"removed.*detach\(1\)"),
        (lambda: (pybullet.removeBody(1), cube()), "removed"),
        (pybullet.disconnect, "not connected"),
        (lambda: pybullet.setTimeStep(0.05), "too stiff"),
        (lambda: pybullet.setRealTimeSimulation(1), "real-time"),
        (lambda: pybullet.setPhysicsEngineParameter(numSubSteps=2), "numSubSteps"),
    ],
)
def test_a_world_that_has_changed_is_refused(client, plane, change, message):
    body, points = cube(0.5)
    with ce.GroundPlugin(client, PLAIN).attach(body, replaces=plane, **points) as ground:
        run(ground, 1)
        change()
        with pytest.raises(ce.InputError, match=message):
            ground.apply()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda d, v: (0, 0, np.nan), "is nan"),
        (lambda d, v: d, "shape"),
        (lambda d, v: (0, 0, 1e8 * d), "too stiff"),
        (lambda d, v: (-50 * np.sign(v[0]), 0, 1e3 * d), "continuous"),
    ],
)
def test_a_users_bad_law_is_refused(client, law, message):
    body, points = cube(0.499)
    pybullet.resetBaseVelocity(body, (0.1, 0, 0))
    with pytest.raises(ce.InputError, match=message):
        run(ce.GroundPlugin(client, law).attach(body, **points), 1)


def test_a_law_that_never_pulls_lets_a_rising_point_go(client, plane):
    ball = pybullet.createMultiBody(1, basePosition=(0, 0, -0.01))
    pybullet.resetBaseVelocity(ball, (1, 0, 1))
    law = ce.Ground(500, 0, 5000, slip_law="coulomb", pulls=False)
    ground = ce.GroundPlugin(client, law).attach(ball)
    ground.apply()
    assert ground.depths[0] == pytest.approx(0.01)
    assert ground.forces.tolist() == [[0, 0, 0]]
