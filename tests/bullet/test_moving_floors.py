"""Floors that the user moves, floors on motors, and floors that the robot pushes."""

import pickle
import warnings

import numpy as np
import pybullet
import pytest
import worlds
from worlds import DT, GRAVITY, box, new_world, position_of, put_back, rough, run, velocity_of

import crawler_env as ce

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
under = ce.GroundPlugin.under
SINKAGE = 12 * GRAVITY * DT**2


def driven_floor(drive, velocity):
    """The floor, and what moves it before each step."""
    home, half = np.array([0, 0, -0.05]), (3, 3, 0.05)
    if drive == "motor":
        floor = worlds.on_a_joint("prismatic", velocity / np.linalg.norm(velocity), home, half, 1)
        speed = {"targetVelocity": np.linalg.norm(velocity), "force": 1e4}
        pybullet.setJointMotorControl2(floor, 0, pybullet.VELOCITY_CONTROL, **speed)
        return floor, lambda step: None
    floor = rough(box(home, half, 5 * (drive == "constraint")))
    if drive == "constraint":
        holder = pybullet.createConstraint(
            floor, -1, -1, -1, pybullet.JOINT_FIXED, (0, 0, 1), (0, 0, 0), home
        )
        return floor, lambda step: pybullet.changeConstraint(
            holder, home + velocity * step * DT, maxForce=1e5
        )

    def move(step):
        put_back(floor, home + velocity * step * DT * (drive != "belt"))
        pybullet.resetBaseVelocity(floor, velocity * (drive != "pose"))

    return floor, move


@pytest.mark.parametrize(
    ("drive", "velocity"),
    [
        (drive, v)
        for drive in ("velocity", "motor", "constraint")
        for v in ((0.5, 0, 0), (0, 0, 0.5), (0, 0, -0.5))
    ]
    + [("belt", (0.5, 0.2, 0)), ("pose", (0, 0, 0.5))],
)
def test_a_crate_rides_a_conveyor_or_a_lift_as_it_does_natively(client, drive, velocity):
    ends = []
    for smooth in (False, True):
        new_world()
        (floor, move), crate = (
            driven_floor(drive, np.array(velocity)),
            rough(box((0, 0, 0.2), 0.2, 10)),
        )
        ground, steps = smooth and under(client, crate, floor), iter(range(720))
        run(ground, 3, lambda: move(next(steps)))  # noqa: B023
        ends.append(position_of(crate) - (0, 0, 0.2))
    assert np.linalg.norm(ends[0]) > 1.4
    assert np.linalg.norm(ends[1] - ends[0]) < 0.02 * np.linalg.norm(ends[0])
    # Its sinkage, and the way that the floor goes in the step in which it is read
    assert ground.depths.max() == pytest.approx(SINKAGE, abs=0.5 * DT)


def test_a_turntable_carries_a_crate_round_until_friction_fails(client):
    table = rough(worlds.solid("cylinder", (0, 0, -0.05), 0, radius=1.5, height=0.1), 0.6)
    crate = box((0.5, 0, 0.02), 0.02)
    ground, spin = under(client, crate, table), 0.0
    while np.hypot(*position_of(crate)[:2]) < 0.52:
        spin += 0.3 * DT
        pybullet.resetBaseVelocity(table, (0, 0, 0), (0, 0, spin))
        ground.step()
    # It has crept outward, and takes a third of a second to get away.
    assert spin == pytest.approx((0.3 * GRAVITY / 0.5) ** 0.5, rel=0.05)


@pytest.mark.parametrize("plank_mass", [0.2, 20])
@pytest.mark.parametrize(("arm", "sign"), [(0.59, -1), (0.6, 0), (0.61, 1)])
def test_a_see_saw_balances_where_the_lever_rule_says(client, plank_mass, arm, sign):
    plank = worlds.on_a_joint("revolute", (0, 1, 0), (0, 0, -0.02), (1, 0.3, 0.02), plank_mass)
    heavy, light = box((-0.2, 0, 0.1 - SINKAGE), 0.1, 9), box((arm, 0, 0.1 - SINKAGE), 0.1, 3)
    run(ground := under(client, [heavy, light], plank), 0.5)
    inertia = pybullet.getDynamicsInfo(plank, 0)[2][1] + 9 * 0.2**2 + 3 * 0.6**2
    expected = sign * 3 * GRAVITY * 0.01 / inertia * 0.5**2 / 2
    # The crates' own inertia and their height over the pivot add up to 15%.
    assert pybullet.getJointState(plank, 0)[0] == pytest.approx(expected, rel=0.2, abs=2e-4)
    np.testing.assert_allclose(ground.depths[ground.depths > 0], SINKAGE, rtol=0.05)


def momentum(bodies):
    total = np.zeros((2, 3))
    for body in bodies:
        (mass, _, inertia), turn = pybullet.getDynamicsInfo(body, -1)[:3], worlds.turn_of(body)
        own = turn.apply(inertia * turn.inv().apply(pybullet.getBaseVelocity(body)[1]))
        total += (
            mass * velocity_of(body),
            own + mass * np.cross(position_of(body), velocity_of(body)),
        )
    return total


@pytest.mark.parametrize("own_law", [False, True])
def test_a_free_floor_gets_the_opposite_force(client, own_law):
    pybullet.setGravity(0, 0, 0)
    body, other = box((-0.5, 0.1, 0.05)), box((0, 0, 0), 0.2, 3)
    law = (lambda d, v: d * ((0, 0, 2e3) - 1e3 * v)) if own_law else ce.Ground(2e3, 1e3, 1e3)
    ground = under(client, body, other, law=law)
    pybullet.resetBaseVelocity(body, (2, 0, 0.2))
    before = momentum([body, other])
    run(ground, 0.4)
    assert velocity_of(other)[0] > 0.4
    np.testing.assert_allclose(momentum([body, other])[0], before[0], atol=1e-9)
    np.testing.assert_allclose(
        momentum([body, other])[1], before[1], atol=1e-3
    )  # First order in dt


@pytest.mark.parametrize("on_smooth_ground", [False, True])
@pytest.mark.parametrize("mass", [0.1, 10])
def test_a_robot_stands_still_on_a_crate_that_passes_its_weight_on(
    client, plane, mass, on_smooth_ground
):
    warnings.filterwarnings("ignore", "a step of")  # The light crate alone would bounce too fast.
    crate, robot = rough(box((0, 0, 0.1), (0.5, 0.4, 0.1), mass)), worlds.a1(0.52)
    robots, law = [robot, crate][: 1 + on_smooth_ground], ce.Ground.for_weight(200, 0.004, DT)
    run(ground := under(client, robots, [plane, crate], law=law if on_smooth_ground else None), 4)
    found = ground.contact_points(crate) if on_smooth_ground else pybullet.getContactPoints(crate)
    weight = worlds.weight_of(robot) + mass * GRAVITY
    assert sum(point[9] for point in found) == pytest.approx(weight, rel=1e-3)
    assert {point[2] for point in ground.contact_points(robot)} == {crate}
    assert np.abs(pybullet.getBaseVelocity(robot)).max() < 1e-3


def test_a_fixed_floor_that_is_given_a_mass_falls_and_is_pushed(client):
    floor, body = box((0, 0, -0.1), (1, 1, 0.1), 0), box((0, 0, 0.1), 0.1, 3)
    run(ground := under(client, body, floor), 1)
    pybullet.changeDynamics(floor, -1, mass=1)
    run(
        ground,
        0.5,
        lambda: pybullet.applyExternalForce(floor, -1, (0, 0, 2 * GRAVITY), (0, 0, 0), 1),
    )
    assert velocity_of(body)[2] == pytest.approx(
        -0.25 * GRAVITY, rel=0.02
    )  # It follows in two steps.


def test_a_saved_state_replays_exactly_on_floors_that_move(client, plane):
    plank = worlds.on_a_joint("revolute", (0, 1, 0), (0, 0, 0.2), (1, 0.3, 0.02), 2)
    (lift, move), robot, crate = (
        driven_floor("pose", np.array([0, 0, 0.1])),
        worlds.a1(0.55),
        box((2, 0, 0.1)),
    )
    ground, ends = under(client, [robot, crate], [plane, plank, lift]), []
    for step in range(60):
        move(step), ground.step()
    saved, own = pybullet.saveState(), pickle.dumps(ground.get_state())
    for _ in range(2):
        for step in range(60, 120):
            move(step), ground.step()
        ends.append([position_of(robot), position_of(crate)])
        pybullet.restoreState(saved)
        ground.set_state(pickle.loads(own))
    np.testing.assert_allclose(*ends, atol=1e-9)  # Bullet's own restoring rounds.


@pytest.mark.parametrize("count", [1, 30])
def test_floors_that_come_and_go_are_followed(client, plane, count):
    shelves, body = [box((5 + k, 0, 0.1), 0.2, 0) for k in range(count)], box((0, 0, 0.1))
    run(ground := under(client, body, [plane, *shelves]), 0.3)
    put_back(shelves[-1], (0, 0, 0.1))
    put_back(body, (0, 0, 0.5))
    run(ground, 1)
    assert position_of(body)[2] == pytest.approx(0.4 - SINKAGE, abs=1e-5)
    pybullet.removeBody(shelves[-1])
    run(ground, 1)
    assert position_of(body)[2] == pytest.approx(0.1 - SINKAGE, abs=1e-5)
    assert box((0, 0, 0.1), 0.2, 0) == shelves[-1]  # It has the old one's id, and is no floor.
    put_back(body, (0, 0, 0.5))
    with pytest.warns(RuntimeWarning, match=f"native contact with body {shelves[-1]} .* carries"):
        run(ground, 1)
