"""`GroundPlugin.under` and `step`, on robots and on bodies of every shape."""

import dataclasses
import itertools
import pickle

import numpy as np
import pybullet
import pytest
import worlds
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy.spatial.transform import Rotation
from worlds import (
    DT,
    GRAVITY,
    a1,
    any_solid,
    box,
    new_world,
    position_of,
    run,
    solid,
    turn_of,
    velocity_of,
    weight_of,
)

import crawler_env as ce
from crawler_env.bullet.ground.skeleton import Skeleton

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:a step of")
under = ce.GroundPlugin.under
SINKAGE = 12 * GRAVITY * DT**2
STILL = 1e-5  # In m/s: half of what a box creeps on a slope under native contact
SETTLED = 1e-3  # What is left of a transient after seven of its time constants
ROBOTS = {
    "a1": a1,
    "laikago": lambda: worlds.quadruped("laikago/laikago_toes_zup.urdf", 0.53, [0, 0, -0.7], 100),
    "cheetah": lambda: worlds.quadruped("mini_cheetah/mini_cheetah.urdf", 0.33, [0, -0.8, 1.6], 30),
    "humanoid": worlds.humanoid,
    "husky": lambda: pybullet.loadURDF("husky/husky.urdf", (0, 0, 0.1)),
    "racecar": lambda: pybullet.loadURDF("racecar/racecar.urdf", (0, 0, 0.05)),
    "duck": lambda: pybullet.loadURDF("duck_vhacd.urdf", (0, 0, 0.03), worlds.UPRIGHT),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flat", "slope", "heightfield"])
@pytest.mark.parametrize("name", ROBOTS)
def test_it_stands_wherever_it_does_on_native_contact(client, name, kind):
    upright = []
    for smooth in (False, True):
        new_world()
        floor, robot = worlds.floor_of(kind), ROBOTS[name]()
        ground, up = smooth and under(client, robot, floor), turn_of(robot).inv().apply((0, 0, 1))
        run(ground, 4)
        upright.append(turn_of(robot).apply(up)[2] > 0.9)  # 26°; the floors slope by 9° at most.
    assert upright[1] >= upright[0]
    assert upright[0] or name == "humanoid"  # It has no balance, and topples on uneven ground.
    carried = []
    run(ground, 1, lambda: carried.append(ground.forces[:, 2].sum()))
    # By its momentum, 1% more or less would have left it moving at 0.1 m/s.
    assert np.mean(carried) == pytest.approx(weight_of(robot), rel=0.01)
    assert not pybullet.getContactPoints(robot, floor)


@pytest.mark.parametrize(
    ("name", "wheels", "rate", "radius"),
    [("husky", [2, 3, 4, 5], 5, 0.178), ("racecar", [2, 3, 5, 7], 20, 0.05)],
)
def test_a_car_drives_straight_as_far_as_on_native_contact(client, name, wheels, rate, radius):
    ends = []
    for smooth in (False, True):
        new_world()
        floor, car = worlds.floor_of("flat"), ROBOTS[name]()
        ground = smooth and under(client, car, floor)
        pybullet.setJointMotorControlArray(
            car, wheels, pybullet.VELOCITY_CONTROL, targetVelocities=[rate] * 4, forces=[20] * 4
        )
        run(ground, 4)
        ends.append(position_of(car))
    # A wheel's rolling radius lies between its own and that less the sinkage.
    assert ends[1][0] == pytest.approx(ends[0][0], rel=SINKAGE / radius)
    assert ends[1][0] > 3.5 * rate * radius  # It lands and gets up to speed within half a second.
    assert abs(ends[1][1]) < abs(ends[0][1]) + 4 * 4e-3  # A tenth of a degree off its course


@pytest.mark.parametrize("file", ["a1/a1.urdf", "humanoid/humanoid.urdf", "mjcf/humanoid.xml"])
def test_links_move_as_pybullet_has_them(client, file):
    random = np.random.default_rng(0)
    body = pybullet.loadMJCF(file)[-1] if "mjcf" in file else pybullet.loadURDF(file)

    def shake():
        for joint in worlds.joints_of(body):
            pybullet.resetJointState(body, joint, *random.normal(size=2))
        for joint in worlds.joints_of(body, pybullet.JOINT_SPHERICAL):
            turn = Rotation.random(rng=random).as_quat()
            pybullet.resetJointStateMultiDof(body, joint, turn, random.normal(size=3))
        pybullet.resetBaseVelocity(body, *random.normal(size=(2, 3)))

    shake()
    skeleton = Skeleton(client, body)
    shake()
    rig = skeleton.new_rig()
    skeleton.follow(rig)
    states = pybullet.getLinkStates(body, range(pybullet.getNumJoints(body)), 1, 1)
    for name, item in (("position", 0), ("velocity", 6), ("spin", 7)):
        np.testing.assert_allclose(
            rig.links[name][1:], [s[item] for s in states], atol=1e-12
        )  # Rounding


KINDS = ["sphere", "box", "capsule", "cylinder", "mesh"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_lowest_point_is_that_of_the_collision_shape(client, kind):
    floor = pybullet.loadURDF("plane_implicit.urdf")
    body = any_solid(kind, (0.3, 0.1, 0.2), (0, 0, 1), (0, 0, 0, 1))
    ground = under(client, body, floor)
    for turn in Rotation.random(12, rng=0).as_quat():
        pybullet.resetBasePositionAndOrientation(body, (0, 0, 0), turn)
        native = min(pybullet.getClosestPoints(body, floor, 1), key=lambda point: point[8])
        ground.step()
        ours = min(ground.contact_points(body), key=lambda point: point[8])
        # A mesh's corners within 0.1% of its size may be left out. Other shapes are measured to
        # 1e-4 of their size. A leaning cylinder touches at its rim.
        assert ours[8] == pytest.approx(native[8], abs=1e-3 if kind == "mesh" else 1e-5)
        if kind != "mesh":
            np.testing.assert_allclose(ours[5], native[5], atol=1e-5)


def energy_and_drift(body, dt):
    """The energy that Bullet's step keeps in free flight, and what its gyroscopic term adds."""
    mass, _, inertia = pybullet.getDynamicsInfo(body, -1)[:3]
    velocity, spin = velocity_of(body), turn_of(body).inv().apply(pybullet.getBaseVelocity(body)[1])
    height = position_of(body)[2] - dt * velocity[2] / 2
    energy = mass * (velocity @ velocity / 2 + GRAVITY * height) + inertia @ spin**2 / 2
    return energy, DT * dt * (np.cross(spin, inertia * spin) ** 2 / inertia).sum() / 2


@pytest.mark.slow
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    kind=st.sampled_from(KINDS),
    sizes=st.tuples(*[st.floats(0.05, 0.3)] * 3),
    drop=st.floats(0.01, 2),
    angles=st.tuples(*[st.floats(0, 3)] * 3),
    sinkage=st.sampled_from([1e-2, 1e-3, 2e-4, 5e-5]),
    damping=st.sampled_from([0, 0.1, 2, 50]),
    friction=st.sampled_from([0, 0.3, 2]),
    stepping=st.booleans(),
)
def test_no_dropped_body_gains_energy(
    client, kind, sizes, drop, angles, sinkage, damping, friction, stepping
):
    new_world()
    floor, stiffness = worlds.floor_of("flat"), GRAVITY / 4 / sinkage
    body = any_solid(kind, sizes, (0, 0, 0.6 + drop), pybullet.getQuaternionFromEuler(angles))
    law = ce.Ground(
        stiffness, 0, damping * stiffness, slip_law="coulomb", friction=friction, pulls=False
    )
    ground = under(client, body, floor, law=law)
    dt = DT / (ground._attached[body].substeps if stepping else 1)
    start = allowed = energy_and_drift(body, dt)[0]
    # The solver's tolerance. With no loss at all, Bullet's first-order rotation lets the energy
    # wander both ways, by (ω dt)² of it, and these bodies spin at up to 17 radians a second.
    slack = 1e-6 if damping else 5e-3
    for _ in range(360):
        energy, drift = energy_and_drift(body, dt)
        assert energy <= allowed + slack * start
        allowed += drift
        ground.step() if stepping else (ground.apply(), pybullet.stepSimulation())
        forces = ground.forces
        assert (np.hypot(*forces[:, :2].T) <= (friction + 1e-9) * forces[:, 2]).all()
        assert (forces[:, 2] >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("force", "seed"), [(0, 2), (0.5, 0), (10, 4)])
def test_the_ground_gives_a_crashing_robot_next_to_nothing_back(client, plane, force, seed):
    """Its knees hit their limits, and its motors yield."""
    robot = a1(1.0, force)
    pybullet.resetBaseVelocity(robot, (1, 0, 0), np.random.default_rng(seed).normal(0, 0.5, 3))
    ground, work, least, stored = under(client, robot, plane), 0.0, 0.0, 0.0
    stiffness = weight_of(robot) / 4 / SINKAGE

    def velocities(points):
        found = []
        for _, _, _, link, _, place, *_ in points:
            state = pybullet.getLinkState(robot, max(link, 0), 1, 1)  # Link 0 is fixed to the base.
            found.append(state[6] + np.cross(state[7], np.subtract(place, state[0])))
        return found

    for _ in range(480):
        saved = pybullet.saveState(), ground.get_state()
        ground.step()
        points = ground.contact_points(robot)
        after = velocities(points)
        pybullet.restoreState(saved[0])
        for point, *ends in zip(points, velocities(points), after, strict=True):
            force = np.array([point[9], point[10], point[12]]) @ [point[7], point[11], point[13]]
            work += DT * force @ np.mean(ends, axis=0)
        least = min(least, work)
        stored = max(stored, stiffness * (ground.depths**2).sum() / 2)
        assert work - least <= min(stored, 4)  # No more than its spring held, nor 5% of the fall
        pybullet.removeState(saved[0])
        ground.set_state(saved[1])
        ground.step()
    assert work < -10  # It must stop the lower legs, whose 1.5 kg land at 3.7 m/s.


def on_one_foot(foot_mass):
    """10 kg in all, on a slider that a motor holds."""
    none, upright = [(0, 0, 0)], [(0, 0, 0, 1)]
    body = pybullet.createMultiBody(
        10 - foot_mass,
        basePosition=(0, 0, 0.317),
        linkMasses=[foot_mass],
        linkCollisionShapeIndices=[pybullet.createCollisionShape(pybullet.GEOM_SPHERE, 0.02)],
        linkVisualShapeIndices=[-1],
        linkPositions=[(0, 0, -0.3)],
        linkOrientations=upright,
        linkInertialFramePositions=none,
        linkInertialFrameOrientations=upright,
        linkParentIndices=[0],
        linkJointTypes=[pybullet.JOINT_PRISMATIC],
        linkJointAxis=[(0, 0, 1)],
    )
    pybullet.changeDynamics(body, -1, localInertiaDiagonal=(1, 1, 1), linearDamping=0)
    pybullet.setJointMotorControl2(body, 0, pybullet.POSITION_CONTROL, 0, force=1e4)
    return body


@pytest.mark.parametrize("drop", [0.01, 0.3])
@pytest.mark.parametrize("sinkage", [0.005, 0.001])
@pytest.mark.parametrize("foot_mass", [1, 0.1])
def test_a_held_foot_on_a_lossless_ground_gains_no_height(client, plane, foot_mass, sinkage, drop):
    body, heights = on_one_foot(foot_mass), []
    law = ce.Ground.for_weight(98.1, sinkage, DT, points=1, damping_ratio=0)
    pybullet.resetBasePositionAndOrientation(body, (0, 0, 0.32 + drop), (0, 0, 0, 1))
    run(under(client, body, plane, law=law), 4, lambda: heights.append(position_of(body)[2] - 0.32))
    # A forecast may cost energy, but never add any. Half of the height shows that it bounces.
    assert 0.5 * drop < max(heights[np.argmax(np.array(heights) < 0) :]) < drop


def damping_ratio(ground, body):
    speeds = []
    run(ground, 1, lambda: speeds.append(velocity_of(body)[2]))
    v = np.array(speeds)
    tops = v[1:-1][(v[1:-1] > v[:-2]) & (v[1:-1] >= v[2:]) & (v[1:-1] > 0)]
    decrement = np.log(tops[1] / tops[2])
    return decrement / np.hypot(2 * np.pi, decrement)


@pytest.mark.parametrize("foot_mass", [5, 0.1, 0.02])
def test_a_held_foot_gets_the_laws_damping(client, plane, foot_mass):
    body, law = on_one_foot(foot_mass), ce.Ground.for_weight(98.1, 0.005, DT, points=1)
    run(ground := under(client, body, plane, law=law), 3)
    pybullet.resetBaseVelocity(body, (0, 0, 0.05))
    # Each peak is sampled at 0.18 radians a step, and θ above 1/2 adds up to that times 0.2².
    assert damping_ratio(ground, body) == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize("stepping", [True, False])
def test_a_box_under_a_hundred_times_its_mass_gets_the_laws_damping(client, plane, stepping):
    body, _ = box((0, 0, 0.085)), box((0, 0, 0.275), 0.09, 100)
    ground = under(client, body, plane, law=ce.Ground.for_weight(101 * GRAVITY, 0.02, DT))
    if not stepping:
        ground.step = lambda: (ground.apply(), pybullet.stepSimulation())
    # The load counts by 80% of its inertia, and the ratio goes with the square root of that.
    assert damping_ratio(ground, body) == pytest.approx(0.2, rel=0.1)
    run(ground, 4)
    assert np.abs(velocity_of(body)).max() < STILL


def tie(body, load):
    offset = position_of(load) - position_of(body)
    tied = pybullet.createConstraint(
        body, -1, load, -1, pybullet.JOINT_FIXED, (0, 0, 0), offset, (0, 0, 0)
    )
    pybullet.changeConstraint(tied, maxForce=1e6)


@pytest.mark.parametrize("how", ["resting", "stacked", "dropped", "tied", "smooth"])
def test_the_default_ground_carries_a_heavy_load_at_the_usual_depth(client, plane, how):
    body = box()
    height = {"dropped": 0.5, "tied": 0.35}.get(how, 0.29)
    loads = [box((0, 0, height), 0.09, 30)]
    if how == "stacked":
        loads.append(box((0, 0, 0.46), 0.08, 20))
    if how == "tied":
        tie(body, loads[0])
    robots, floors = ([body, *loads], [plane, body]) if how == "smooth" else (body, plane)
    ground = under(client, robots, floors)
    for _ in range(2):  # With the loads, and then without
        run(ground, 3)
        assert 0.1 - position_of(body)[2] == pytest.approx(SINKAGE, rel=SETTLED)
        start = position_of(body)
        run(ground, 0.5)
        assert np.abs(position_of(body) - start).max() < 0.5 * STILL
        while loads:
            if how == "smooth":
                ground.detach(loads[-1])
            pybullet.removeBody(loads.pop())


def test_a_loaded_robot_stands_at_the_usual_depth_and_replays_exactly(client, plane):
    robot = a1(0.3, force=200)
    load = box((0, 0, 0.42), (0.1, 0.08, 0.05), 40)
    ground = under(client, robot, plane)
    run(ground, 0.3)
    saved = pybullet.saveState()
    own = ground.get_state()
    ends = []
    for _ in range(2):
        pybullet.restoreState(saved)
        ground.set_state(own)
        run(ground, 2)
        ends.append([position_of(robot), position_of(load)])
    np.testing.assert_allclose(*ends, atol=1e-9)  # Bullet's own restoring rounds.
    assert ground.depths.sum() / 4 == pytest.approx(SINKAGE, rel=0.01)  # It still sways a little.


def test_a_robot_on_a_light_plate_stands_still(client, plane):
    """The solver knows the inertia of its toes alone, so this ground must not be too stiff."""
    plate = worlds.rough(box((0, 0, 0.02), (0.4, 0.3, 0.02)))
    robot = a1()
    run(ground := under(client, plate, plane), 3)
    assert np.abs(velocity_of(plate)).max() < 1e-3  # As on native contact
    unfitted = SINKAGE * (1 + weight_of(robot) / weight_of(plate))
    assert ground.depths.max() < unfitted / 3


def test_a_heavy_neighbour_is_no_load(client, plane):
    body = box()
    box((0.2, 0, 0.1), 0.1, 100)
    run(ground := under(client, body, plane), 2)
    assert ground._attached[body].cargo.mass == 0


def test_the_default_ground_follows_a_later_time_step(client, plane):
    ground = under(client, robot := a1(0.3), plane)
    pybullet.setTimeStep(3 * DT)
    run(ground, 3)  # A ground that stayed as stiff would warn of the step.
    assert ground._attached[robot].substeps == 1


def test_a_load_that_sinks_a_given_ground_is_named_with_a_sinkage_that_holds(client, plane):
    body, _ = box(), box((0, 0, 0.29), 0.09, 30)
    with (
        pytest.warns(RuntimeWarning, match="a load sinks") as said,
        under(client, body, plane, sinkage=SINKAGE) as g,
    ):
        run(g, 8)
    ground = under(client, body, plane, sinkage=float(str(said[0].message).split("=")[1]))
    run(ground, 5)
    # The advice aims at the usual sinkage, from a depth of two thirds of the last or more.
    assert ground.depths.max() < 1.5 * SINKAGE


@pytest.mark.parametrize("name", ["box", "a1", "laikago", "husky"])
def test_within_the_friction_cone_it_stays_put_on_a_slope(client, name):
    tilt = pybullet.getQuaternionFromEuler((0, np.radians(10), 0))
    floor = pybullet.loadURDF("plane.urdf", (0, 0, 0), tilt)
    robot = box() if name == "box" else ROBOTS[name]()
    run(ground := under(client, robot, floor), 3)
    start = position_of(robot)
    run(ground, 1)
    assert np.linalg.norm(position_of(robot) - start) < STILL


def test_held_feet_creep_as_the_law_says(client, plane):
    robot = a1(0.3)
    law = dataclasses.replace(ce.Ground.for_weight(122, 0.005, DT), slip_speed=1e-3)
    ground = under(client, robot, plane, law=law)
    run(ground, 1.5)
    start, push = pybullet.getLinkState(robot, 5, 0, 1)[0][0], (0.3 * weight_of(robot), 0, 0)
    run(ground, 2, lambda: pybullet.applyExternalForce(robot, -1, push, (0, 0, 0), 1))
    # v / sqrt(v² + 1e-6) = 0.3 gives 0.63 mm. The robot leans by up to twice 5 mm over its
    # wheelbase of 0.36, which rolls a toe of 20 mm by up to 0.6 mm more.
    assert 0.6e-3 < pybullet.getLinkState(robot, 5, 0, 1)[0][0] - start < 1.3e-3


@pytest.mark.parametrize("gain", [0.4, 1.2])
def test_a_robot_under_the_users_own_pd_torques_stands_still(client, plane, gain):
    robot, speeds = a1(0.31, force=0), []

    def control():
        angles, rates = np.array([s[:2] for s in pybullet.getJointStates(robot, joints)]).T
        torques = 50 * (worlds.A1_STANCE - angles) - gain * rates
        pybullet.setJointMotorControlArray(robot, joints, pybullet.TORQUE_CONTROL, forces=torques)
        speeds.append(np.abs(rates).max())

    joints = worlds.A1_JOINTS
    run(under(client, robot, plane), 4, control)
    # Twice its sway on native contact. Chatter would be the torque's whole step on a shin, over 5.
    assert max(speeds[-100:]) < 0.2


@pytest.mark.parametrize("kind", ["rolling", "spinning"])
def test_rolling_and_spinning_friction_brake_a_ball_as_they_should(client, plane, kind):
    ball, length = solid("sphere", (0, 0, 0.1), radius=0.1), 0.002
    ground = under(client, ball, plane)
    run(ground, 0.5)
    pybullet.changeDynamics(ball, -1, **{f"{kind}Friction": length})
    rolls = kind == "rolling"
    pybullet.resetBaseVelocity(ball, (rolls, 0, 0), (0, 10 * rolls, 10 * (not rolls)))
    run(ground, 1)
    inertia = 0.4 * 0.1**2 + rolls * 0.1**2  # About the contact, if it rolls
    lost = 10 - np.linalg.norm(pybullet.getBaseVelocity(ball)[1])
    assert lost == pytest.approx(length * GRAVITY / inertia, rel=2.4 * DT)  # Two steps to set in


@pytest.mark.parametrize("whose", ["robot", "floor"])
def test_a_changed_friction_acts_in_the_next_step(client, whose):
    floor, robot = worlds.floor_of("slope"), a1()
    ground = under(client, robot, floor)
    run(ground, 4)
    for body, link in [(floor, -1)] if whose == "floor" else itertools.product([robot], range(21)):
        pybullet.changeDynamics(body, link, lateralFriction=0)
    ground.step()
    assert [(point[10], point[12]) for point in ground.contact_points()] == [(0, 0)] * 4


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_changed_mass_leaves_no_chatter(client, plane, by_hand):
    body, law = box(), ce.Ground.for_weight(GRAVITY, 0.005, DT)
    corners = list(itertools.product((-0.1, 0.1), repeat=3))
    ground = ce.GroundPlugin(client, law) if by_hand else under(client, body, plane)
    if by_hand:
        ground.attach(body, offsets=corners, replaces=plane)
    run(ground, 2)
    pybullet.changeDynamics(body, -1, mass=0.2)
    run(ground, 2)
    assert np.abs(pybullet.getBaseVelocity(body)).max() < STILL
    assert ground.depths.max() == pytest.approx(1e-3 if by_hand else SINKAGE, rel=SETTLED)


def test_contact_points_are_laid_out_as_pybullets(client):
    found = []
    for smooth in (False, True):
        new_world()
        floor, ball = worlds.floor_of("slope"), solid("sphere", (0, 0, 0.102), radius=0.1)
        ground = smooth and under(client, ball, floor, sinkage=7e-4)
        run(ground, 0.5)
        (point,) = ground.contact_points(ball, -1) if smooth else pybullet.getContactPoints(ball)
        friction = point[10] * np.array(point[11]) + point[12] * np.array(point[13])
        friction *= 1 if smooth else -1  # PyBullet gives that on the floor here, which came first.
        found.append((point, np.hstack([*point[:9], point[9] / GRAVITY, friction / GRAVITY])))
    assert list(map(type, found[1][0])) == list(map(type, found[0][0]))
    np.testing.assert_allclose(found[1][1], found[0][1], atol=2e-3)  # It starts that high.


def test_contact_points_take_a_links_name(client, plane):
    robot = a1()
    ground = under(client, robot, plane)
    assert ground.contact_points(robot) == ()
    run(ground, 2)
    assert [point[3] for point in ground.contact_points(robot)] == [5, 10, 15, 20]
    assert [point[3] for point in ground.contact_points(robot, "RL_toe")] == [20]
    with pytest.raises(ce.InputError, match="body 0 is not attached"):
        ground.contact_points(plane)


@pytest.mark.parametrize("substeps", [0, 3])
def test_a_saved_state_replays_exactly(client, plane, substeps):
    pybullet.setPhysicsEngineParameter(numSubSteps=substeps)
    robot, cube = a1(), box((1, 0, 0.12))
    ground = under(client, [robot, cube], plane)
    for body in (robot, cube):
        pybullet.resetBaseVelocity(body, (1, 0.3, -0.5), (0, 2, 1))
    run(ground, 0.15)
    saved, own, ends = pybullet.saveState(), pickle.dumps(ground.get_state()), []
    for _ in range(2):
        run(ground, 0.5)
        ends.append([position_of(robot), position_of(cube)])
        pybullet.restoreState(saved)
        ground.set_state(pickle.loads(own))
    np.testing.assert_allclose(*ends, atol=1e-9)  # Bullet's own restoring rounds.
    ground.detach(cube)
    for wrong in (pickle.loads(own), {}, None):
        with pytest.raises(ce.InputError, match="does not fit"):
            ground.set_state(wrong)


@pytest.mark.parametrize(("own", "sinkage"), [(4, None), (0, 1e-5), (2, 1e-5)])
def test_the_users_forces_hold_over_the_substeps(client, plane, own, sinkage):
    ends = []
    for smooth in (False, True):
        new_world()
        pybullet.setPhysicsEngineParameter(numSubSteps=own)
        floor, robot, other = worlds.floor_of("flat"), a1(9, force=0), worlds.humanoid()
        pybullet.resetBasePositionAndOrientation(other, (3, 0, 9), (0, 0, 0, 1))
        for joint in worlds.joints_of(other, pybullet.JOINT_SPHERICAL):
            pybullet.setJointMotorControlMultiDof(other, joint, 2, (0, 0, 0, 1), force=(0, 0, 0))
        for joint in worlds.joints_of(other):
            pybullet.setJointMotorControl2(other, joint, pybullet.VELOCITY_CONTROL, force=0)
            pybullet.resetJointState(
                other, joint, np.mean(pybullet.getJointInfo(other, joint)[8:10])
            )
        rigid = pybullet.loadURDF("cube.urdf", (6, 0, 9), useMaximalCoordinates=True)
        ground = smooth and under(client, robot, floor, sinkage=sinkage)
        before = pybullet.getPhysicsEngineParameters()
        pybullet.setJointMotorControl2(robot, 4, pybullet.TORQUE_CONTROL, force=0.5)
        pybullet.applyExternalForce(robot, 10, (3, 2, 1), (0, 0, 0), pybullet.LINK_FRAME)
        pybullet.setJointMotorControlMultiDof(other, 3, pybullet.TORQUE_CONTROL, force=(1, 2, 3))
        pybullet.applyExternalTorque(rigid, -1, (1, 2, 3), pybullet.WORLD_FRAME)
        run(ground, DT)
        assert pybullet.getPhysicsEngineParameters() == before
        speeds = [state[1] for state in pybullet.getJointStates(robot, worlds.A1_JOINTS)]
        shoulder = pybullet.getJointStateMultiDof(other, 3)[1]
        bases = [np.ravel(pybullet.getBaseVelocity(body)) for body in (robot, other, rigid)]
        ends.append(np.hstack([speeds, shoulder, *bases]))
    assert np.abs(ends[0]).max() > 0.3  # The torque on a shin gives 0.5 · dt / 0.005.
    np.testing.assert_allclose(*ends, atol=2e-3)  # Speeds of 0.5 turn the axes by 0.5 · dt.


def test_a_stiff_ground_leaves_the_motors_as_strong_as_they_were(client, plane):
    robot = a1(force=1.0)  # Too weak to stand
    with pytest.warns(RuntimeWarning, match="Divide the time step by") as said:
        run(ground := under(client, robot, plane, sinkage=1e-5), 2)
    assert len(said) == 1
    assert position_of(robot)[2] < 0.15  # Half of its standing height
    # It still sags, by less than its 0.3 m in a second, which would take 6% of gravity.
    assert ground.forces[:, 2].sum() == pytest.approx(weight_of(robot), rel=0.05)


def test_apply_warns_once_of_a_step_that_is_too_coarse(client, plane):
    ground = under(client, box(), plane, sinkage=1e-4)
    with pytest.warns(RuntimeWarning, match="too coarse.*GroundPlugin.step") as said:
        for _ in range(10):
            ground.apply()
            pybullet.stepSimulation()
    assert len(said) == 1


def test_a_step_after_apply_is_refused(client, plane):
    ground = under(client, box(), plane)
    ground.apply()
    with pytest.raises(ce.InputError, match="twice"):
        ground.step()


def test_native_contact_that_carries_the_robot_is_named(client, plane):
    ground = under(client, ROBOTS["cheetah"](), plane, links=[3, 7, 11, 15])
    with pytest.warns(RuntimeWarning, match=r"native contact.*2 \(shank_fr\)") as said:
        run(ground, 1)
    assert len(said) == 1


def test_a_sleeping_body_wakes(client, plane):
    ball = pybullet.loadURDF("sphere2.urdf", (0, 0, 0.5), flags=pybullet.URDF_ENABLE_SLEEPING)
    run(None, 6)
    ground = under(client, ball, plane, sinkage=0.01)
    for _ in range(720):
        ground.apply()
        pybullet.stepSimulation()
    assert ground.depths[0] == pytest.approx(0.01, rel=SETTLED)


def test_the_ant_whose_shapes_crash_pybullet_gets_its_capsules(client, plane):
    ant = pybullet.loadMJCF("mjcf/ant.xml")[0]
    ground = under(client, ant, plane)
    run(ground, 4)
    assert len(ground.points) == 1 + 12 * 2
    # Its legs still give way, by less than its 0.75 m in 4 s, which would take 1% of gravity.
    assert ground.forces[:, 2].sum() == pytest.approx(weight_of(ant), rel=0.01)


def concave():
    corners, faces = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], [0, 1, 2, 0, 1, 3, 0, 2, 3]
    return solid("mesh", (0, 0, 2), vertices=corners, indices=faces)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"robot": concave()}, r"link -1 \(.*\) of body 2 has no convex"),
        (lambda: {"robot": 0, "floor": 1}, "robot's id before the floor's"),
        (lambda: {"robot": [1, 1]}, "given twice"),
        (lambda: {"robot": []}, "give a body's id"),
        (lambda: {"robot": "a1"}, "body 'a1' is not in client"),
        (lambda: {"floor": 7}, "the floor 7"),
        (lambda: {"floor": [0, 0]}, "given twice in floor"),
        (lambda: {"floor": []}, "floor is .*give a body's id"),
        (lambda: {"floor": [0, pybullet.createMultiBody(0)]}, "floor 2 has no collision shape"),
        (lambda: {"links": "FR_to"}, "did you mean 'FR_toe'"),
        (lambda: {"sinkage": -1}, "sinkage is -1"),
        (lambda: {"sinkage": 1e-12}, r"substeps.*a sinkage of 6.2e-08 or more"),
        (lambda: {"sinkage": 1, "law": ce.Ground.paper()}, "both sinkage and law"),
        (lambda: pybullet.setGravity(0, 0, 0) or {}, "no gravity"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(client, plane, arguments, message):
    robot = a1()
    with pytest.raises(ce.InputError, match=message):
        under(client, **{"robot": robot, "floor": plane} | arguments())
    assert pybullet.getNumUserData(robot) == pybullet.getNumUserData(plane) == 0
    pybullet.setGravity(0, 0, -GRAVITY)
    run(None, 0.5)
    assert pybullet.getContactPoints(robot, plane)


@pytest.mark.parametrize("friction", [0.3, 1, 3, 10])
def test_a_rod_that_is_pushed_tip_first_at_any_friction_stays_out_and_in_its_cone(
    client, plane, friction
):
    """Painlevé's case, in which rigid contact has no solution from a friction of 4/3."""
    rod = worlds.rough(solid("capsule", (0, 0, 1), radius=0.01, height=1), friction)
    ground = under(client, rod, plane)
    for lean in np.linspace(0.2, 1.2, 11):
        turn = pybullet.getQuaternionFromEuler((0, -lean, 0))
        worlds.put_back(rod, (0, 0, 0.5 * np.cos(lean) + 0.01), turn)
        pybullet.resetBaseVelocity(rod, (3, 0, 0))
        start = energy_and_drift(rod, DT)[0]
        for _ in range(60):
            ground.step()
            assert (
                np.hypot(*ground.forces[:, :2].T) <= (friction + 1e-9) * ground.forces[:, 2]
            ).all()
            assert ground.depths.max() < 3 * DT  # One step's way
            assert energy_and_drift(rod, DT)[0] <= start * (1 + 1e-6)  # The solver's tolerance


def test_a_step_that_does_not_converge_is_named(client, plane):
    """No step in double precision can resolve so narrow a range of sticking."""
    body, law = box((0, 0, 0.098)), ce.Ground(1e3, 0, 1e3, slip_law="coulomb", slip_speed=1e-30)
    ground = under(client, body, plane, law=law)
    pybullet.resetBaseVelocity(body, (0.3, 0.1, 0), (0, 0, 1))
    with pytest.warns(RuntimeWarning, match="body 1 did not converge"):
        run(ground, 0.5)
