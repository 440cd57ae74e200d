"""Solid contact against rigid mechanics, the conservation laws and the SciPy reference."""

import numpy as np
import pytest
from differences import compare
from hypothesis import given, strategies as st
from scipy.spatial.transform import Rotation
from solids import DT, SKIN, block, box, crossings, law, pitched, point, rod, run, scene, stairs
from support import in_units

import crawler_env as ce
from crawler_env import bodies, gradients
from crawler_validation.equations import Equations

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FAR = [box((90, 0), (91, 1))]  # So that the planar scenes share their compiled code


def stepped(model, time, engine="batch", velocities=None, dt=DT):
    made = ce.BulletEngine(model, dt) if engine == "pybullet" else ce.BatchEngine(model, 1, dt)
    with made:
        made.reset(None, velocities)
        made.step(steps=round(time / dt))
        assert not np.any(made.passed_through)
        return made.positions.reshape(-1, 3), made.velocities.reshape(-1, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "slides"), [(26.4, False), (26.75, True)])
def test_a_box_on_a_free_body_slides_from_the_friction_angle_of_26_57(engine, degrees, slides):
    base = pitched(block((0, 0, SKIN), (6, 0, 1)), degrees)
    top = pitched(block((0.3, 0, 1.15), side=(1, 1, 0.4)), degrees)
    middle, angle = pitched(point((3, 0, -0.5)), degrees)[0][0] + (0, 0, 9), np.radians(degrees)
    ramp = ce.Obstacle("box", middle, (20, 2, 1), rotation=(0, angle, 0), friction=2)
    model = scene(base, top, obstacles=[ramp])
    model = model.replace(positions=model.positions + np.array([0, 0, 9]))
    early, late = (np.linalg.norm(stepped(model, t, engine)[1][14:].mean(axis=0)) for t in (5, 10))
    if slides:  # The base's links give way, and tilt the box by a few hundredths of a degree.
        assert (late - early) / 5 == pytest.approx(np.sin(angle) - 0.5 * np.cos(angle), rel=0.2)
    else:  # The law creeps at slip_speed · r / sqrt(1 - r²), where r = tan θ / μ.
        creep = model.ground.slip_speed / np.sqrt((0.5 / np.tan(angle)) ** 2 - 1)
        assert late == pytest.approx(creep, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "slider", [point((0.5, 0, 1.0996)), block((0.3, 0, 1.099), side=(1, 1, 0.5))]
)
def test_the_stopping_distance_over_the_joints_of_links(engine, slider):
    on_beam = np.arange(26 + len(slider[0])) >= 26
    model = scene(block((0, 0, 0), (12, 0, 1)), slider, fixed=~on_beam, ground=law(0.3))
    end, _ = stepped(model, 8, engine, np.outer(on_beam, (2, 0, 0)))
    np.testing.assert_array_equal(end[~on_beam], model.positions[~on_beam])
    # At each joint the bounce damping sees a cap as high as the sinkage, and takes 0.3%.
    assert (end - model.positions)[on_beam, 0] == pytest.approx(4 / 0.6, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("skin", [0, SKIN])
def test_boxes_side_by_side_are_one_floor_with_the_friction_of_each(skin):
    tiles = [box((k, 0), (k + 1, 1), friction=0 if k == 2 else None) for k in range(9)]
    solid = ce.Solid(skin) if skin else None
    model = scene(point((0.5, 0, 1 + skin - 4e-4)), obstacles=tiles, ground=law(0.3), solid=solid)
    end, _ = stepped(model, 9, velocities=[[2, 0, 0]])
    # Friction fades below a speed of 1e-3, which adds about that share.
    assert end[0] - model.positions[0] == pytest.approx((4 / 0.6 + 1, 0, 0), rel=1e-3, abs=1e-12)


def test_a_foot_with_no_skin_slips_neither_under_a_wall_nor_between_two_steps():
    model = scene(point((-1, 0, 0)), point((0.5, 0, 0.5)), obstacles=stairs(), solid=None)
    end, _ = stepped(model.replace(ground=law(0.0)), 3, velocities=[[0.5, 0, 0]] * 2)
    assert (end[:, 0] < (0, 1)).all()
    assert end[:, 2] == pytest.approx(np.array([0, 0.5]) - 1 / 2500, abs=1e-5)


@pytest.mark.parametrize(("degrees", "slips"), [(46.2, True), (47, False)])
def test_a_ladder_slips_below_46_4_degrees(engine, degrees, slips):
    foot, top = 2 * np.cos(np.radians(degrees)), 2 * np.sin(np.radians(degrees))
    ladder, ground = rod((SKIN + foot, 0, 0), (SKIN, 0, top)), law(0.4)
    model = scene(
        ladder, obstacles=[box((-1, 0), (0, 5))], ground=ground, stiffness=2e4, damping=100
    )
    assert (stepped(model, 20, engine, dt=0.002)[0][1, 2] < 0.99 * top) == slips


@pytest.mark.parametrize(("overhang", "tips"), [(1.47, False), (1.51, True)])
def test_a_plank_tips_over_an_edge_at_half_its_length(engine, overhang, tips):
    plank = block((overhang - 3, 0, 2 + SKIN), (3, 0, 1), (1, 1, 0.5))
    model = scene(plank, obstacles=[box((-5, 0), (0, 2))], stiffness=2e4, damping=50)
    assert (stepped(model, 12, engine, dt=0.002)[0][0, 2] > 2.1) == tips


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "boxes", "shift"), [((1, 0, 1), 5, 0), ((1, 1, 1), 4, 0), ((1, 1, 1), 3, 0.1)]
)
def test_a_stack_comes_to_rest_corner_on_corner_or_askew(engine, counts, boxes, shift):
    parts = [block((shift * k, 0.7 * shift * k, 1.1 * k), counts) for k in range(boxes)]
    model = scene(*parts, obstacles=FAR * (not counts[1]))
    end, velocities = stepped(model, 20, engine)
    assert np.abs(velocities).max() < (3e-5 if shift else 1e-5)  # Askew, friction creeps.
    # The links and the contacts give way by the weight over their stiffness.
    assert np.abs(end - model.positions).max() < boxes * model.mass_count / 2000 / 2


@pytest.mark.slow
def test_a_strut_rests_across_another_and_the_contact_says_so(engine):
    struts = rod((-1, 0, 1), (1, 0, 1)), rod((0.2, -1, 1.1), (0.2, 1, 1.1))
    model = scene(*struts, fixed=[True, True, False, False], objects={"strut": [2, 3]})
    with (
        ce.BulletEngine(model, DT) if engine == "pybullet" else ce.BatchEngine(model, 1, DT) as made
    ):
        made.step(steps=1000)
        (contact,) = made.contacts[0] if engine == "batch" else made.contacts
        assert made.contact_forces.reshape(4, 3)[:, 2] == pytest.approx((-0.8, -1.2, 1, 1))
    assert (contact.first, contact.second, contact.masses) == ("body", "strut", (0, 1, 2, 3))
    assert contact.depth == pytest.approx(2 / 2500)
    assert [*contact.point, *contact.normal, *contact.force] == pytest.approx(
        [0.2, 0, 1.05 - 1 / 2500, 0, 0, -1, 0, 0, -2]
    )


def least_gap(positions, struts):
    shares = np.linspace(0, 1, 101)[:, None]
    lines = [(1 - shares) * positions[a] + shares * positions[b] for a, b in struts]
    one, other = np.triu_indices(len(lines), 1)
    return np.linalg.norm(
        np.array(lines)[one, :, None] - np.array(lines)[other, None], axis=3
    ).min()


@pytest.mark.slow
def test_the_struts_of_a_tensegrity_meet_and_hold(engine):
    """Short upright cables twist a prism until its struts would cross."""
    prism, gaps = bodies.tensegrity_prism(skin=SKIN), []
    twisted = prism.rest_length * np.where(np.arange(12) >= 9, 0.45, 1.0)
    for model in (prism, prism.replace(solid=None)):
        with ce.BulletEngine(model) if engine == "pybullet" else ce.BatchEngine(model) as made:
            gaps.append([])
            for share in np.minimum(np.arange(100) / 70, 1):
                made.step((1 - share) * prism.rest_length + share * twisted, round(0.1 / made.dt))
                gaps[-1].append(least_gap(made.positions.reshape(6, 3), model.pairs[:3]))
            assert not np.any(made.passed_through)
    assert 1.8 * SKIN < min(gaps[0]) < 2 * SKIN
    assert min(gaps[1]) < 0.5 * SKIN


def mechanical(engine):
    readings = engine.core.measured()
    return sum(map(readings.get, ("kinetic", "gravity", "springs", "ground", "contact")))


def drops(count, speed, seed=0):
    """Three boxes over stairs, turned and thrown at random."""
    random, square = np.random.default_rng(seed), block((-0.5, 0, -0.5))[0]
    turns = Rotation.from_euler("y", random.uniform(0, 2, (3 * count, 1))).as_matrix()
    middles = random.uniform((0, 0, 3), (0, 0, 5), (count, 3, 1, 3))
    middles[..., 0] = [[0.3], [1.9], [3.5]]
    angles = random.uniform(np.pi, 2 * np.pi, (count, 3, 1)).repeat(4, axis=1)
    positions = (square @ turns).reshape(count, 3, 4, 3) + middles
    return positions.reshape(count, 12, 3), speed * np.dstack(
        [np.cos(angles), 0 * angles, np.sin(angles)]
    )


BOXES = scene(*(block((1.6 * k, 0, 3)) for k in range(3)), obstacles=stairs())
# At a far smaller slip speed, feet at the edge of slipping jitter with 1e-9 of the energy.
BOXES = BOXES.with_values({"ground.slip_speed": 1e-3})
SIDES = BOXES.pairs[BOXES.rest_length < 1.1]


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, 4, 8])
def test_dropped_boxes_never_gain_energy_nor_end_inside(engine, speed):
    count = 150 if engine == "batch" else 2
    for start in (
        [drops(count, speed)] if engine == "batch" else zip(*drops(count, speed), strict=True)
    ):
        with (
            ce.BatchEngine(BOXES, count, 0.004)
            if engine == "batch"
            else ce.BulletEngine(BOXES, 0.004) as made
        ):
            made.reset(*start)
            energies, in_contacts = [mechanical(made)], [made.core.measured().get("contact")]
            for _ in range(1500):
                made.step()
                energies.append(mechanical(made))
                in_contacts.append(made.core.measured().get("contact"))
            # Two corners that fly past each other may overlap at a single step. Their spring's
            # energy is then read out, but was never stored. The next step must show no gain.
            energies, in_contacts = np.array(energies), np.array(in_contacts)
            is_graze = (in_contacts[:-2] == 0) & (in_contacts[2:] == 0) & (in_contacts[1:-1] > 0)
            energies[1:-1] = np.where(is_graze, energies[:-2], energies[1:-1])
            x, _, z = made.positions.T
            assert (np.diff(energies, axis=0) < 1e-12 * energies[0]).all()
            assert not crossings(made.positions, SIDES).any()
            assert (z > 0.5 * np.ceil(x) * (x > 0) * (x < 4) - SKIN / 2).all()


def test_whatever_passes_through_is_reported():
    engine, crossed = ce.BatchEngine(BOXES, 150, DT), np.zeros(150, bool)
    engine.reset(*drops(150, 24))
    with pytest.warns(RuntimeWarning, match="passed through a surface") as caught:
        for _ in range(200):
            engine.step()
            crossed |= crossings(engine.positions, SIDES) > 0
    assert len(caught) == 1
    assert crossed.any()
    assert engine.passed_through[crossed].all()
    engine.reset()
    assert not engine.passed_through.any()


@pytest.mark.parametrize("speed", [30, 300, 3000])
@pytest.mark.parametrize("wall", [box((3, 0), (3.01, 9)), None])
def test_a_run_says_that_a_fast_mass_has_jumped_a_wall_or_a_link(wall, speed, tmp_path):
    parts = [point((0.01, 0, 5)), *([] if wall else [rod((3, 0, 1), (3, 0, 9))])]
    model = scene(*parts, rod((-5, 0, 0), (-4, 0, 0)), obstacles=[wall] if wall else FAR)
    with pytest.warns(RuntimeWarning, match="passed through"):
        path = run(
            model,
            4.5 / speed + 0.02,
            dt=0.01,
            velocities=np.outer(np.eye(model.mass_count)[0], (speed, 0, 0)),
        )
    assert path.positions[-1, 0, 0] > 3
    path.save(tmp_path / "run.npz")
    assert ce.load_trajectory(tmp_path / "run.npz").passed_through


def cubes(seed):
    """Two that fly at each other, turned at random, with masses of their own."""
    random, (corners, pairs) = np.random.default_rng(seed), block((-0.5, -0.5, -0.5), (1, 1, 1))
    parts = [
        (Rotation.random(random_state=seed + k).apply(corners) + np.array([k, 0.2 * k, 5]), pairs)
        for k in (0, 2)
    ]
    model = scene(*parts, mass=random.uniform(0.5, 2, 16), gravity=0)
    return model, np.repeat([(1, 0, 0), (-2, 0.1, 0)], 8, axis=0) + random.normal(0, 0.1, (16, 3))


@given(seed=st.integers(0, 10**6))
def test_a_collision_keeps_momentum_and_never_gains_energy(seed):
    model, velocities = cubes(seed)
    path = run(model, 0.8, "pybullet" if seed % 4 == 0 else "batch", 0.002, velocities, every=1)
    assert path.contact_forces.any()
    assert np.ptp(model.mass @ path.velocities, axis=0).max() < 1e-12
    assert np.diff(path.energy.mechanical).max() < 1e-12


def test_without_friction_or_damping_it_keeps_angular_momentum_and_energy():
    model, velocities = cubes(1)
    model = model.replace(ground=law(0.0, bounce_damping=0), damping=0)
    path = run(model, 0.8, dt=2e-4, velocities=velocities, every=10)
    assert path.energy.contact.max() > 0.05 * path.energy.kinetic[0]
    assert np.ptp(model.mass @ np.cross(path.positions, path.velocities), axis=0).max() < 1e-11
    # The leapfrog's energy swings by (ω dt)², which is 2e-4 here.
    assert np.ptp(path.energy.mechanical) < 2e-4 * path.energy.kinetic[0]


CLUTTER = [
    box((-1, -1, -1), (1, 0.3, 0.4), rotation=(0.2, 0.1, 0.4), friction=0.3),
    ce.Obstacle("sphere", (1.5, 1, 0.5), radius=0.4),
    ce.Obstacle("capsule", (0.5, 1.5, 1), radius=0.15, length=2, rotation=(1, 1, 0)),
    ce.Obstacle("voxels", (2.5, 0, 0.5), size=(2, 1, 1), voxels=[[0, 1], [1, 1]]),
]


@pytest.mark.slow
@pytest.mark.parametrize("planar", [True, False])
def test_the_search_finds_every_pair_that_a_sum_over_all_pairs_does(planar):
    """Heaps of pieces in each lane, which then drift, so that lists are both made and kept."""
    random, free = np.random.default_rng(0), np.array([1, not planar, 1])
    parts = [block((2 * k, 0, 9), (1, not planar, 1)) for k in range(3)] + [
        rod((9, 0, 9), (9, 0, 8))
    ]
    upright = [
        box((0, 0), (1, 1), rotation=(0, 0.5, 0)),
        ce.Obstacle("sphere", (2, 0.1, 1), 1),
        CLUTTER[3],
    ]
    model = scene(
        *parts,
        obstacles=upright if planar else CLUTTER,
        solid=ce.Solid(0.1),
        ground=ce.Ground(300, 100, 200, smoothing=0.02),
    )
    # So short a step applies the law itself.
    engine, reference, touched = ce.BatchEngine(model, 9, 1e-9), Equations(model), 0
    positions = random.uniform(0.1, 2.5, (9, model.mass_count, 3)) * free
    for _ in range(6):
        positions += random.uniform(-0.05, 0.05, positions.shape) * free
        velocities = random.normal(0, 0.01, positions.shape) * free
        engine.core.start(positions, velocities)
        expected = [
            sum(reference.ground(*each)) for each in zip(positions, velocities, strict=True)
        ]
        np.testing.assert_allclose(engine.contact_forces, expected, rtol=1e-7, atol=1e-7)
        touched += sum(map(len, engine.contacts))
    assert touched > 500


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_crawler_moves_alike_in_any_batch_and_however_the_calls_are_split(dtype):
    start, together = drops(40, 2), ce.BatchEngine(BOXES, 40, DT, threads=2, dtype=dtype)
    together.reset(*start)
    together.step(steps=600)
    alone = ce.BatchEngine(BOXES, 14, DT, dtype=dtype)
    alone.reset(*(each[::-3] for each in start))
    for _ in range(200):
        alone.step(steps=3)
    assert alone.contact_forces.any()
    np.testing.assert_array_equal(alone.positions, together.positions[::-3])


def test_float32_follows_float64_far_from_the_origin():
    far, ends = 5000, []
    tilted = [box((far - 9, 0), (far + 9, 1), rotation=(0, 0.1, 0), friction=0.05)]
    model = scene(block((far, 0, 1.2)), block((far + 0.2, 0, 2.35), side=0.7), obstacles=tilted)
    for dtype in ("float64", "float32"):
        engine = ce.BatchEngine(model, 2, DT, dtype=dtype)
        engine.step(steps=1200)
        ends.append(engine.positions[0] - model.positions)
    assert ends[0][:, 0].min() > 0.5
    # Each of 1,200 steps rounds a place of about 2 by 1e-7, and friction remembers it.
    np.testing.assert_allclose(*ends, atol=1e-3)


def test_other_units_give_the_same_motion():
    model = scene(block((0.2, 0, 1.2)), block((0.5, 0, 2.4)), obstacles=[box((0, 0), (1, 1))])
    length, time = 2.0**-7, 2.0**-5
    small = in_units(model, length, 2.0**-9, time).replace(solid=ce.Solid(SKIN * length))
    small = small.replace(obstacles=[box((0, 0), (length, length))])
    np.testing.assert_allclose(
        stepped(small, 3 * time, dt=DT * time)[0] / length, stepped(model, 3)[0], atol=1e-9
    )


@pytest.mark.slow
def test_a_mass_keeps_its_directional_friction_on_a_box():
    worm = bodies.chain(4, backward=4).replace(ground=law(0.3))
    raised = worm.replace(
        positions=worm.positions + np.array([0, 0, 1]), obstacles=[box((-9, 0), (19, 1))]
    )
    shifts = [
        ce.measure_shift(each, engine="batch", periods=3, dt=0.002).shifts[-1, 1]
        for each in (worm, raised)
    ]
    assert shifts[0] > 0.1
    # The ground solves its dampers after the links, and a box in two rounds.
    assert shifts[1] == pytest.approx(shifts[0], rel=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_pushed_boxs_place_matches_differences():
    robot = bodies.voxel_robot([[3, 3]], skin=SKIN).replace(fixed=np.ones(6) == [1, 0, 0, 1, 0, 0])
    model = bodies.with_object(
        robot, "box", bodies.voxel_robot([[1]], size=0.8, skin=SKIN), at=(2.45, 0, 0)
    )
    strains = np.linspace(0.05, 0.3, 10)[:, None, None] * np.array([[1.0, 0.7]])
    held, masses = model.rest_lengths_for(strains), model.objects["box"]

    def rolled(nudge=0.0, **constants):
        return gradients.rollout(model, held + nudge, 100, constants=constants, substeps=1)

    def place(path):
        return path.positions[-1, 0, masses, 0].mean()

    path, way = rolled(), np.random.default_rng(0).normal(size=held.shape) * model.actuated
    adjoint = np.zeros(path.positions.shape)
    adjoint[-1, 0, masses, 0] = 1 / len(masses)
    found = path.backward(adjoint)
    assert place(path) - model.positions[masses, 0].mean() > 0.15
    # The law has corners, each of which a nudge of 1e-7 may cross.
    assert np.vdot(found["rest_lengths"], way) == pytest.approx(
        (place(rolled(1e-7 * way)) - place(rolled(-1e-7 * way))) / 2e-7, rel=1e-5
    )
    for key in ("ground.friction", "solid.skin"):
        up, down = (place(rolled(**{key: model.value(key) + step})) for step in (1e-7, -1e-7))
        assert found[key].item() == pytest.approx((up - down) / 2e-7, rel=1e-5)


@pytest.mark.slow
def test_every_gradient_in_space_matches_differences():
    parts = (
        block((0, 0, 0.45), (1, 1, 1)),
        rod((0.3, -0.5, 1.6), (0.6, 1.5, 1.58)),
        point((0.7, 0.2, 1.6)),
    )
    soft = ce.Ground(300, 100, 200, smoothing=0.02)
    hurdles = [
        box((-1, -1, 0), (0.4, 0.67, 0.38)),
        ce.Obstacle("capsule", (0.9, 0.5, 0.3), radius=0.1, length=2, rotation=(1.5, 0, 0.2)),
    ]
    model = scene(
        *parts, obstacles=hurdles, ground=soft, solid=ce.Solid(0.1), stiffness=50, damping=2
    )
    assert len(ce.BatchEngine(model).contacts[0]) >= 6
    assert compare(model, np.random.default_rng(0), held=True)["solid.skin"].all()
