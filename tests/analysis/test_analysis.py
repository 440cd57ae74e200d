import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import GAITS, TABLE, call_json, random_body

import crawler_env as ce
from crawler_env import analysis
from crawler_env.analysis.dynamics import Dynamics
from crawler_env.model.pose import compose, moved, turned
from crawler_validation.equations import Equations
from crawler_validation.reference import Reference, shift_of

POSES = st.tuples(*[st.floats(-3, 3)] * 3).map(np.array)
SEEDS = st.integers(0, 999)
GROUNDS = [
    ce.Ground.paper(),
    ce.Ground.paper(bounce_law="quadratic", smoothing=0.3),
    ce.Ground.paper(slip_law="coulomb", slip_speed=0.2),
    ce.Ground.paper(bounce_damping=40, slip_law="coulomb", slip_speed=0.2, pulls=False),
]
REST = {
    "triangle": (
        [-0.15, -0.15, 0.6356242],
        [0.9401645, 0.9401645, 1.032868],
        11,
        -0.3309547 + 2.522391j,
    ),
    "tetrahedron": (
        [-0.1333333] * 3 + [0.6244093],
        [1.014882, 1.014882, 0.9578633, 1.014882, 0.9578633, 0.9578633],
        21,
        -0.3000031 + 2.699209j,
    ),
}


@pytest.fixture(scope="module")
def curve():
    return analysis.find_cycle("tetrahedron")


def central_differences(function, point, step=1e-6):
    """Good to about 1e-9: rounding over the step, and its square."""
    nudges = step * np.eye(len(point))
    return np.transpose(
        [(function(point + each) - function(point - each)) / (2 * step) for each in nudges]
    )


@pytest.mark.parametrize("name", REST)
def test_rest_state(name):
    rest, (heights, lengths, dimension, slowest) = analysis.find_rest_state(name), REST[name]
    np.testing.assert_allclose(rest.heights, heights, rtol=1e-6)  # Seven digits are given.
    np.testing.assert_allclose(rest.lengths, lengths, rtol=1e-6)
    assert (len(rest.spectrum), rest.stable) == (dimension, True)
    assert rest.spectrum[0] == pytest.approx(slowest, rel=1e-6)
    assert np.linalg.eigvalsh(rest.reduced_hessian)[0] > 0
    assert np.linalg.eigvalsh(rest.damping)[0] > 0


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 0, 1], [0, 0, 1]]
THREE = [[0, 1], [1, 2], [2, 0]]


@pytest.mark.parametrize(
    ("model", "verdict", "reason"),
    [
        (
            ce.Model(
                SQUARE, [[0, 1], [1, 2], [2, 3], [3, 0]], planar=True, ground=ce.Ground.paper()
            ),
            "floppy",
            "1 way",
        ),
        (
            ce.Model(
                [*SQUARE[:2], [0.5, 0, 0.9]],
                THREE,
                planar=True,
                stiffness=0.3,
                ground=ce.Ground.paper(),
            ),
            "floppy",
            "collapses",
        ),
        (
            ce.Model([*SQUARE[:2], [0.5, 0, 0.9]], THREE, ground=ce.Ground.paper()),
            "topples",
            "balances on masses 0, 1",
        ),
        (
            ce.Model(SQUARE[::3], [[0, 1]], ground=ce.Ground.paper()),
            "topples",
            "balances on masses 0,",
        ),
        (
            ce.Model(
                [*SQUARE[:2], [3, 0, 2]],
                THREE,
                planar=True,
                stiffness=100,
                ground=ce.Ground.paper(),
            ),
            "topples",
            "falls over",
        ),
        (
            ce.Model(SQUARE[:2], [[0, 1]], ground=ce.Ground.paper(slip_damping=0)),
            "undamped",
            "never damped",
        ),
    ],
)
def test_an_unsound_body_gets_its_verdict_and_the_reason(model, verdict, reason):
    rest = analysis.find_rest_state(model)
    assert (rest.verdict, rest.stable) == (verdict, False)
    assert reason in rest.reason


@pytest.mark.parametrize("name", GAITS)
def test_cycle(name):
    cycle, (shift, multiplier) = analysis.find_cycle(name), GAITS[name]
    np.testing.assert_allclose(cycle.phase_shift, shift, rtol=1e-6, atol=1e-10)
    assert abs(cycle.multipliers[0]) == pytest.approx(
        multiplier, abs=5e-6 if name != "tetrahedron-straight" else 5e-5
    )
    np.testing.assert_allclose(cycle.reconstructed_shift(), cycle.phase_shift, rtol=0, atol=1e-9)


@pytest.mark.parametrize("law", ["linear", "quadratic"])
def test_cycles_give_the_whole_table(triangle, law):
    for epsilon, shifts in TABLE.items():
        model = triangle.replace(ground=ce.Ground.paper(bounce_law=law)).with_values(
            {"gait.epsilon": epsilon}
        )
        assert analysis.find_cycle(model).phase_shift.forward == pytest.approx(
            shifts[law == "quadratic"], rel=1e-6
        )


@given(seed=SEEDS, ground=st.sampled_from(GROUNDS))
def test_forces_match_the_reference_and_jacobians_match_differences(seed, ground):
    model = random_body(seed).replace(ground=ground)
    positions, velocities = (
        model.positions - (0, 0, 0.5),
        np.random.default_rng(seed).normal(size=(5, 3)),
    )
    dynamics, equations, state = Dynamics(model), Equations(model), np.append(positions, velocities)
    forces = equations.links(positions, velocities, equations.gait(0.3)[0])[0] + equations.weights
    forces += sum(equations.ground(positions, velocities))
    np.testing.assert_allclose(
        dynamics.at(positions, velocities, 0.3).force, forces.ravel(), atol=1e-12
    )
    differences = central_differences(lambda each: dynamics.rates(each, 0.3), state)
    np.testing.assert_allclose(dynamics.jacobian(state, 0.3), differences, atol=1e-6)


@pytest.mark.parametrize("epsilon", [0.3, 1.0], ids=["on the ground", "with lift-off"])
def test_the_return_maps_jacobian_matches_differences(tetrahedron, epsilon):
    cycle = analysis.find_cycle(tetrahedron.with_values({"gait.epsilon": epsilon}))
    differences = central_differences(
        lambda x: cycle.return_map(x, 1e-13, linearised=False).reduced, cycle.reduced, 1e-5
    )
    # The map is good to 1e-11, and the step divides that.
    np.testing.assert_allclose(
        cycle.return_map(cycle.reduced, 1e-12).jacobian, differences, atol=5e-6
    )


@given(seed=SEEDS, pose=POSES, paper=st.booleans())
def test_projection_forgets_the_pose_and_lifting_restores_it(tetrahedron, seed, pose, paper):
    model, random = tetrahedron if paper else random_body(seed), np.random.default_rng(seed)
    chart = (analysis.PaperCoordinates if paper else analysis.Reduction)(model)
    positions, velocities = (
        model.positions + random.normal(0, 0.05, model.positions.shape),
        random.normal(size=model.positions.shape),
    )
    there = moved(positions, pose), turned(velocities, pose[0])
    reduced = chart.project(positions, velocities)
    assert len(reduced) == 6 * model.mass_count - 3
    np.testing.assert_allclose(chart.project(*there), reduced, atol=1e-12)
    np.testing.assert_allclose(
        chart.lift(reduced, analysis.Reduction(model).pose(there[0])), there, atol=1e-12
    )


def test_the_papers_coordinates_mean_what_they_say(triangle, tetrahedron):
    glide = np.tile((0.0, 2.0, 0.0), (4, 1)) + np.cross(
        (0, 0, 3), tetrahedron.positions - tetrahedron.positions.mean(axis=0)
    )
    expected = [1] * 6 + [0] * 12 + [3, 0, 2]
    np.testing.assert_allclose(
        analysis.PaperCoordinates(tetrahedron).project(tetrahedron.positions, glide),
        expected,
        atol=1e-12,
    )
    chart = analysis.PaperCoordinates(triangle)
    positions, velocities = chart.lift([1] * 3 + [0] * 7 + [0.5], (0, 0.5, 0))
    np.testing.assert_allclose(
        [positions, velocities], [triangle.positions, [[0.5, 0, 0]] * 3], atol=1e-12
    )
    with pytest.raises(ce.InputError, match="no body has the lengths"):
        chart.lift([1, 1, 3] + [0] * 8)


def test_an_undefined_heading_is_handled_or_named(tetrahedron):
    leaning = [[0, 0, 0], [0, 0, 1], [1, 0.2, 0], [-0.6, 0.9, 0], [-0.5, -0.9, 0]]
    tent = ce.Model(
        leaning,
        np.transpose(np.triu_indices(5, 1)),
        gait=ce.Gait(1, np.arange(10), epsilon=0.1),
        ground=ce.Ground.paper(),
    )
    cycle = analysis.find_cycle(tent)
    assert analysis.Reduction(tent).toward == 2
    np.testing.assert_allclose(
        cycle.phase_shift, ce.measure_shift(tent, engine="batch", dt=0.001).phase_shift, rtol=1e-3
    )
    with pytest.raises(ce.InputError, match="mass 1 is straight above"):
        analysis.Reduction(tetrahedron).project(np.array(leaning)[:4])


@pytest.mark.parametrize("pose", [(0, 0, 0), (2.0, -3.0, 1.5)])
def test_the_world_shift_moves_the_whole_body_from_any_pose(curve, pose):
    positions, velocities = curve.state(pose)
    reference = Reference(curve.model, positions, velocities, tolerance=1e-11)
    reference.follow_gait([1.0])
    np.testing.assert_allclose(
        moved(positions, curve.world_shift(pose)), reference.positions, atol=1e-9
    )
    np.testing.assert_allclose(
        curve.reconstructed_shift(),
        shift_of(curve.model, positions, reference.positions),
        atol=1e-9,
    )
    assert curve.work == pytest.approx(reference.trajectory().energy.dissipated[-1], rel=1e-7)


def test_the_centre_stays_on_the_turning_circle(curve):
    poses = [np.zeros(3)]
    for _ in range(round(2 * np.pi / curve.phase_shift.turn)):
        poses.append(compose(poses[-1], np.array(curve.phase_shift)))
    assert np.ptp(np.array(poses)[:, 1]) / 2 == pytest.approx(
        curve.turning_radius, rel=1e-4
    )  # 546 corners


@pytest.mark.slow
def test_continuation_passes_a_fold_and_finds_the_unstable_twin(triangle):
    branch = analysis.continue_cycle(triangle, "epsilon", 2.0)
    (fold,) = branch.bifurcations
    assert (fold.kind, fold.stability, branch.complete) == ("fold", "lost", True)
    assert fold.value == pytest.approx(branch.values.max(), abs=1e-6)
    assert fold.cycle.multipliers[0] == pytest.approx(1, abs=1e-3)
    assert branch.values[-1] == 0.5
    twin = analysis.find_cycle(triangle, branch.cycles[-1])
    assert not twin.stable
    # SciPy agrees that this motion repeats, and the engine that the gait is gone past the fold.
    reference = Reference(triangle, *twin.state())
    reference.follow_gait([1.0])
    np.testing.assert_allclose(
        reference.positions - (twin.phase_shift.forward, 0, 0), twin.state()[0], atol=1e-7
    )
    for change, stays in ((-0.003, True), (0.02, False)):
        positions, velocities = branch.cycles[int(branch.values.argmax()) - 2].state()
        path = ce.simulate(
            triangle.with_values({"gait.epsilon": fold.value + change}),
            200,
            engine="batch",
            dt=0.002,
            positions=positions,
            velocities=velocities,
            record_every=500,
        )
        assert (abs(path.phase_shift().forward - fold.cycle.phase_shift.forward) < 0.01) == stays


def test_continuation_in_a_model_constant_ends_on_that_models_cycle(triangle):
    branch = analysis.continue_cycle(triangle, "ground.slip_damping", 1e3, step=0.2)
    assert branch.values[-1] == 1e3
    assert branch.cycles[-1].phase_shift.forward == pytest.approx(
        analysis.find_cycle(triangle.with_values({branch.key: 1e3})).phase_shift.forward, rel=1e-6
    )


def test_a_solver_that_fails_says_so_with_its_residual(triangle):
    with pytest.raises(ce.ConvergenceError, match="residual of"):
        analysis.find_cycle(
            triangle.with_values({"gait.epsilon": 1.2}),
            analysis.find_cycle(triangle.with_values({"gait.epsilon": 1.1})),
        )
    with pytest.raises(ce.ConvergenceError, match="no rest state: a force of"):
        analysis.find_rest_state(triangle.with_values({"ground.stiffness": 0}))
    with pytest.raises(ce.InputError, match="terrain"):
        analysis.find_cycle(triangle.with_values({"terrain.bump_height": 0.1}))


def test_the_quadratic_form_of_the_triangle(triangle):
    assert analysis.shift_form(triangle)(triangle.gait).forward / 0.5**2 == pytest.approx(
        0.1878, abs=5e-5
    )


@given(seed=SEEDS, ground=st.sampled_from(GROUNDS))
def test_the_forms_error_vanishes_with_the_amplitude(tetrahedron, seed, ground):
    random = np.random.default_rng(seed)
    gait = ce.Gait(
        random.uniform(0.2, 1, 6), random.uniform(0, 7, 6), period=random.uniform(0.7, 2)
    )
    model = tetrahedron.replace(gait=gait, ground=ground, mass=random.uniform(0.8, 1.2, 4))
    predicted = np.array(analysis.shift_form(model)(gait))
    errors = [
        np.abs(
            np.array(
                analysis.find_cycle(
                    model.with_values({"gait.epsilon": e}), tolerance=1e-11
                ).phase_shift
            )
            / e**2
            - predicted
        ).max()
        for e in (0.02, 0.002)
    ]
    assert errors[1] < errors[0] / 5 + 1e-6  # First order, and the solver's 1e-11 over ε²
    assert errors[1] < 5e-3 * np.abs(predicted).max()


def test_the_fastest_gait_beats_the_published_one_at_equal_effort(triangle):
    model = analysis.design_gait(triangle).model
    assert np.linalg.norm(model.gait.epsilon * model.gait.amplitude) == pytest.approx(0.5 * 2)
    assert model.gait.period == 1
    assert ce.measure_shift(model).phase_shift.forward > 1.2 * TABLE[0.5][0]


@pytest.mark.parametrize("direction", [0.0, 0.7, -2.5])
def test_a_straight_gait_goes_straight_in_pybullet(direction):
    turn, forward, left = ce.measure_shift(
        analysis.design_gait("tetrahedron", "straight", direction=direction).model
    ).phase_shift
    assert np.arctan2(left, forward) == pytest.approx(direction, abs=2e-3)  # The engine's accuracy
    assert abs(turn) < 2e-3 * np.hypot(forward, left)
    assert np.hypot(forward, left) > np.hypot(
        *GAITS["tetrahedron-straight"][0][1:]
    )  # At equal effort


@pytest.mark.parametrize("direction", [1, -1])
def test_a_turn_stays_on_the_spot_in_pybullet(direction):
    turn, *travel = ce.measure_shift(
        analysis.design_gait("tetrahedron", "turn", direction=direction).model
    ).phase_shift
    assert direction * turn > 0.02
    assert np.hypot(*travel) < 1e-3 * abs(turn)


def test_the_stokes_limit_is_first_order_and_its_correction_second(triangle):
    shifts = {}
    for mass in (0.001, 0.0005):
        model = triangle.with_values(
            {"gait.epsilon": 0.25, "masses.mass": mass, "gravity": 1 / mass}
        )
        exact = analysis.find_cycle(model).phase_shift.forward
        shifts[mass] = (
            exact,
            *(analysis.stokes_shift(model, corrected=c).forward for c in (False, True)),
        )
    np.testing.assert_allclose(
        shifts[0.001], (-0.00248263, -0.00239590, -0.00248240), atol=5e-9, rtol=0
    )
    coarse, fine = (np.abs(np.subtract(each[1:], each[0])) for each in shifts.values())
    np.testing.assert_allclose(np.log2(coarse / fine), (1, 2), atol=0.05)  # The next order's share


@pytest.mark.parametrize("kind", ["mechanical", "stokes"])
@given(pose=POSES, motion=POSES)
def test_a_connection_returns_a_rigid_motion(curve, kind, pose, motion):
    standard = curve.state()[0]
    velocities = np.cross((0, 0, motion[0]), standard) + np.append(motion[1:], 0)
    form = analysis.connection(curve.model, moved(standard, pose), kind)
    np.testing.assert_allclose(np.tensordot(form, turned(velocities, pose[0])), motion, atol=1e-10)


@pytest.mark.parametrize("kind", ["mechanical", "stokes"])
def test_a_back_and_forth_loop_has_no_holonomy_and_a_round_one_has(curve, kind):
    shape, (one, other) = curve.state()[0], np.random.default_rng(0).normal(0, 0.03, (2, 4, 3))

    def back_and_forth(s):
        reach = np.sin(
            2 * np.pi * s + 0.7 * np.sin(2 * np.pi * s) ** 2
        )  # Out and back at unequal speeds
        return shape + reach * one + reach**2 * other

    def circle(s, radius=1.0):
        return shape + radius * (np.cos(2 * np.pi * s) * one + np.sin(2 * np.pi * s) * other)

    assert (
        np.abs(analysis.holonomy(curve.model, back_and_forth, kind)).max() < 1e-9
    )  # The spline's error
    large, small = (
        analysis.holonomy(curve.model, lambda s, r=r: circle(s, r), kind).turn for r in (0.2, 0.1)
    )
    assert abs(small) > 1e-6
    assert large / small == pytest.approx(4, rel=0.01)  # It goes with the enclosed area.


def test_the_stokes_holonomy_of_a_light_crawlers_shapes_is_its_shift(tetrahedron):
    cycle = analysis.find_cycle(tetrahedron.with_values({"masses.mass": 1e-5, "gravity": 1e5}))
    found = analysis.holonomy(cycle.model, cycle.orbit.positions, "stokes")
    np.testing.assert_allclose(found, cycle.phase_shift, atol=1e-6)  # First order in the mass


@pytest.mark.slow
def test_analyze_command(tmp_path):
    found = call_json(
        "crawler",
        "analyze",
        "triangle",
        "--epsilon",
        0.25,
        "--limits",
        "--vary",
        "period",
        "--to",
        1.2,
        "--plot",
        tmp_path / "branch.png",
    )
    assert found["rest_state"]["heights"] == pytest.approx(REST["triangle"][0], rel=1e-6)
    assert found["cycle"]["phase_shift"]["forward"] == pytest.approx(TABLE[0.25][0], rel=1e-6)
    assert np.shape(found["cycle"]["multipliers"]) == (11, 2)
    assert (
        found["rest_state"]["stable"]
        is found["cycle"]["stable"]
        is found["branch"]["complete"]
        is True
    )
    assert found["limits"]["stokes_shift"]["forward"] == pytest.approx(-0.00239590, abs=5e-9)
    turner = call_json(
        "crawler",
        "analyze",
        "tetrahedron",
        "--design",
        "turn",
        "--out",
        tmp_path / "turn.toml",
        "--plot",
        tmp_path / "cycle.png",
    )
    assert analysis.find_cycle(tmp_path / "turn.toml").phase_shift.turn == pytest.approx(
        turner["cycle"]["phase_shift"]["turn"]
    )


def test_the_cycle_on_firm_ground_is_the_engines(triangle):
    """Here friction follows the whole normal force, and feet lift."""
    firm = triangle.on_firm_ground(sinkage=1e-3)
    cycle, crawl = analysis.find_cycle(firm), ce.measure_shift(firm, engine="batch", dt=5e-4)
    assert cycle.stable
    assert cycle.phase_shift.forward == pytest.approx(crawl.phase_shift.forward, rel=2e-3)
