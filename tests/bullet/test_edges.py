"""Floors of any shape: edges and corners carry faces and links, and seams do nothing."""

import itertools

import numpy as np
import pybullet
import pytest
import worlds
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from worlds import DT, GRAVITY, box, new_world, position_of, rough, run, solid, turn_of, velocity_of

import crawler_env as ce

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
under = ce.GroundPlugin.under
SINKAGE = 12 * GRAVITY * DT**2  # On four points
CUBE = np.array(list(itertools.product((-1, 1), repeat=3)), float)
ALONG_X, ALONG_Y = (
    pybullet.getQuaternionFromEuler(x) for x in ((0, np.pi / 2, 0), (np.pi / 2, 0, 0))
)


def block(make, centre, half):
    """A fixed box, as a box, a convex mesh or a triangle mesh."""
    corners = CUBE * half
    if make == "triangles":
        return worlds.triangles(corners, ConvexHull(corners).simplices, centre)
    if make == "hull":  # PyBullet rounds it by 1 mm.
        return rough(solid("mesh", centre, 0, vertices=(corners - 1e-3 * CUBE).tolist()))
    return rough(box(centre, half, 0))


MAKES = pytest.mark.parametrize("make", ["box", "hull", "triangles"])


def rests(ground, body):
    """Whether the ground carries the body's weight, and it has all but stopped."""
    run(ground, 2)
    np.testing.assert_allclose(ground.forces.sum(axis=0), (0, 0, worlds.weight_of(body)), atol=1e-2)
    return np.abs(pybullet.getBaseVelocity(body)).max() < 1e-3


@MAKES
@pytest.mark.parametrize("kind", ["box", "capsule"])
@pytest.mark.parametrize(("middle", "tips"), [(-0.02, False), (0.02, True)])
def test_a_plank_or_a_pole_tips_over_an_edge_at_its_middle(client, make, kind, middle, tips):
    table = block(make, (-1, 0, -0.5), (1, 1, 0.5))
    if kind == "box":
        body = box((middle, 0.1, 0.02), (0.3, 0.05, 0.02))
    else:
        body = solid("capsule", (middle, 0.1, 0.02), 1, ALONG_X, radius=0.02, height=0.56)
    start = turn_of(body)
    run(ground := under(client, body, table), 2)
    # If it holds, the edge's points sink by 4 sinkages at most, over a lever of 0.3.
    assert ((turn_of(body) * start.inv()).magnitude() > 8 * SINKAGE / 0.3) == tips
    assert tips or abs(max(point[5][0] for point in ground.contact_points())) < 2e-3  # The rounding


@MAKES
@pytest.mark.parametrize(
    ("half", "turn"), [(0.05, 0), (0.2, 0), (0.2, np.pi / 4)], ids=["smaller", "equal", "crossed"]
)
def test_a_cube_rests_on_one_that_none_of_its_corners_is_well_over(client, make, half, turn):
    post = block(make, (0, 0, -0.2), (half, half, 0.2))
    cube = solid(
        "box",
        (0, 0, 0.205),
        1,
        pybullet.getQuaternionFromEuler((0, 0, turn)),
        halfExtents=[0.2] * 3,
    )
    assert rests(under(client, cube, post), cube)
    # From one patch to eight crossings carry it.
    assert 0.5 * SINKAGE <= 0.2 - position_of(cube)[2] <= 4 * SINKAGE


@pytest.mark.parametrize("tips", ["spheres", "pyramids", "bars", "spikes of a heightfield"])
def test_a_plate_rests_on_supports_with_the_loads_of_the_lever_rule(client, tips):
    places = [(-0.2, -0.2), (-0.2, 0.2), (0.4, 0)]
    if tips == "spheres":
        floors = [solid("sphere", (x, y, -0.1), 0, radius=0.1) for x, y in places]
    elif tips == "pyramids":
        corners = [(0, 0, 0), (0.1, 0, -0.1), (-0.1, 0.1, -0.1), (-0.1, -0.1, -0.1)]
        floors = [worlds.triangles(corners, [0, 1, 2, 0, 2, 3, 0, 1, 3], (*x, 0)) for x in places]
    elif tips == "bars":
        floors = [
            solid("capsule", (x, 0, -0.05), 0, ALONG_Y, radius=0.05, height=2) for x in (-0.2, 0.4)
        ]
    else:
        heights = np.zeros((11, 11))
        heights[[4, 4, 7], [4, 6, 5]] = 0.2
        floors = pybullet.createMultiBody(0, worlds.heightfield_shape(heights), -1, (0, 0, -0.1))
    plate = box((0, 0, 0.03), (0.5, 0.3, 0.02))
    ground = under(client, plate, floors)
    assert rests(ground, plate)
    load = sum(point[9] for point in ground.contact_points() if point[5][0] > 0)
    assert load == pytest.approx(GRAVITY / 3, rel=0.01)  # It leans by up to 0.005 radians.


@pytest.mark.parametrize("kind", ["sphere", "point", "cube"])
def test_a_groove_holds_with_the_forces_of_statics(client, kind):
    corners = [(x, y, abs(x)) for x in (-1, 0, 1) for y in (-1, 1)]
    groove = rough(worlds.triangles(corners, [0, 1, 2, 1, 2, 3, 2, 3, 4, 3, 4, 5]), 0)
    diamond = pybullet.getQuaternionFromEuler((0, np.pi / 4, 0))
    size = {"halfExtents": [0.1] * 3} if kind == "cube" else {"radius": 0.1}
    body = solid("box" if kind == "cube" else "sphere", (0.03, 0.3, 0.25), 1, diamond, **size)
    if kind == "point":
        law = ce.Ground(2e3, 0, 1e5, pulls=False)
        ground = ce.GroundPlugin(client, law).attach(body, replaces=groove)
    else:
        ground = under(client, body, groove)
    run(ground, 2)
    assert rests(ground, body)
    for side in (1, -1):
        pushes = [point[9] for point in ground.contact_points() if side * point[7][0] > 0]
        assert sum(pushes) == pytest.approx(GRAVITY / 2**0.5, rel=1e-3)


def flat_floor(kind):
    if kind == "tiles":
        return [
            rough(box((x, y, -0.1), (0.15, 0.5, 0.1), 0))
            for x in np.arange(-1, 9) * 0.3
            for y in (-0.5, 0.5)
        ]
    if kind == "heightfield":
        return rough(pybullet.createMultiBody(0, worlds.heightfield_shape(np.zeros((40, 9)))))
    return (
        worlds.mesh_of(np.zeros((81, 21)), cell=0.07) if kind == "mesh" else worlds.floor_of("flat")
    )


@pytest.mark.parametrize("kind", ["tiles", "mesh", "heightfield"])
@pytest.mark.parametrize("name", ["ball", "brick", "sheet", "wheel"])
def test_seams_neither_trip_nor_slow_what_passes_over_them(client, kind, name):
    ends = []
    for floor in ("plane", kind):
        new_world()
        floors = flat_floor(floor)
        body = {
            "ball": lambda: solid("sphere", (0, 0, 0.05), radius=0.05),
            "brick": lambda: box((0, 0, 0.03), (0.1, 0.06, 0.03)),
            "sheet": lambda: box((0, 0, 5e-4), (0.1, 0.06, 5e-4)),  # Thinner than it sinks
            "wheel": lambda: solid("cylinder", (0, 0, 0.05), 1, ALONG_Y, radius=0.05, height=0.1),
        }[name]()
        run(ground := under(client, body, floors), 0.5)
        pybullet.resetBaseVelocity(body, (3, 0.1, 0))
        run(ground, 1)
        ends.append(position_of(body))
    assert ends[0][0] > 0.9
    np.testing.assert_allclose(*ends, atol=1e-5)  # The solver's tolerance, added up


@MAKES
@pytest.mark.parametrize("way", [(1, 0, 0), (0, 0, 1)], ids=["wall", "ceiling"])
def test_a_wall_and_a_ceiling_stop_a_body_as_the_floor_does(client, plane, make, way):
    """Hunt and Crossley's law returns a fast body at stiffness / bounce_damping."""
    barrier = rough(block(make, np.add((0, 0, 0.3), 1.5 * np.array(way)), 0.5), 0)
    body = rough(box((0, 0, 0.1 + 0.2 * way[2])), 0)
    ground, farthest = under(client, body, [plane, barrier]), []
    pybullet.resetBaseVelocity(body, 8 * np.array(way))
    run(ground, 0.4, lambda: farthest.append((position_of(body) - (0, 0, 0.3)) @ way))
    assert 0.9 < max(farthest) < 0.9 + 8 * DT  # Less than one step's way
    if way[0]:
        assert velocity_of(body)[0] == pytest.approx(
            -0.02 * (GRAVITY * 0.2 * 3**0.5) ** 0.5, rel=0.5
        )


def test_a_wheel_pushed_against_a_kerb_climbs_at_the_force_of_statics(client, plane):
    """Without friction, the kerb's edge pushes through the axle."""
    needed, kerb, heights = (
        GRAVITY * np.tan(np.arccos(0.8)),
        box((1.13, 0, 0.02), (1, 1, 0.02), 0),
        [],
    )
    wheel = rough(solid("cylinder", (0, 0, 0.2), 1, ALONG_Y, radius=0.2, height=0.1), 0)
    ground = under(client, wheel, [plane, kerb], sinkage=7e-4)
    for share in (0.7, 1.3):  # Its hull has facets of 10°.
        for step in range(360):
            push = (min(step / 240, 1) * share * needed, 0, 0)
            pybullet.applyExternalForce(wheel, -1, push, position_of(wheel), pybullet.WORLD_FRAME)
            ground.step()
            heights.append((share, position_of(wheel)[2]))
    assert [max(z for s, z in heights if s == share) > 0.235 for share in (0.7, 1.3)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("depth", [0.03, 0.3])
def test_a_body_that_is_put_under_a_heightfield_comes_out(client, depth):
    floor, ball = worlds.floor_of("heightfield"), solid("sphere", (0.1, 0.1, 9), radius=0.02)
    top = pybullet.rayTest((0.1, 0.1, 1), (0.1, 0.1, -1))[0][3][2]
    worlds.put_back(ball, (0.1, 0.1, top - depth))
    pybullet.changeDynamics(ball, -1, localInertiaDiagonal=(0, 0, 0))  # So it does not roll away.
    run(ground := under(client, ball, floor), 2 + depth / 0.01)  # It rises at 0.012.
    assert (
        abs(position_of(ball)[2] - top - 0.02) < 0.02
    )  # It has come out along the slope's normal.
    assert 0 < ground.depths[0] < 1.01 * SINKAGE


def energy(body):
    mass, _, inertia = pybullet.getDynamicsInfo(body, -1)[:3]
    spin = turn_of(body).inv().apply(pybullet.getBaseVelocity(body)[1])
    return (
        mass * (velocity_of(body) @ velocity_of(body) / 2 + GRAVITY * position_of(body)[2])
        + inertia @ spin**2 / 2
    )


@pytest.mark.slow
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    kind=st.sampled_from(["sphere", "box", "capsule", "cylinder", "mesh"]),
    make=st.sampled_from(["box", "hull", "triangles", "rough mesh"]),
    seed=st.integers(0, 10_000),
)
def test_whatever_tumbles_through_rubble_stays_out_of_it_and_gains_no_energy(
    client, kind, make, seed
):
    new_world()
    random = np.random.default_rng(seed)
    floors = [pybullet.loadURDF("plane_implicit.urdf")]
    if make == "rough mesh":
        floors.append(worlds.mesh_of(random.uniform(0, 0.25, (12, 12))))
    for _ in range(6 * (make != "rough mesh")):
        floors.append(block(make, (0, 0, 0), random.uniform(0.03, 0.2, 3)))
        turn = Rotation.random(rng=random).as_quat()
        worlds.put_back(floors[-1], random.uniform((-0.4, -0.4, 0), (0.4, 0.4, 0.2)), turn)
    turn = Rotation.random(rng=random).as_quat()
    body = worlds.any_solid(kind, random.uniform(0.04, 0.2, 3), (0, 0, 1.1), turn)
    ground, start = under(client, body, floors), energy(body)
    for step in range(480):
        ground.step()
        if step % 8 == 0:
            gaps = [x[8] for floor in floors for x in pybullet.getClosestPoints(body, floor, 0)]
            # The damper stops 4.6 m/s within sqrt(2 m v / c), or 20 mm, and half a step late.
            assert min(gaps, default=0) > -0.03
            assert energy(body) < start
