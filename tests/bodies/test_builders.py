"""The builders, and the bundled bodies that come from them."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import call_json

import crawler_env as ce
from crawler_env import analysis, bodies
from crawler_env.analysis.dynamics import Dynamics
from crawler_validation.check import check


def settled(model, rest_lengths=None, tempos=30):
    engine = ce.BatchEngine(model)
    engine.step(rest_lengths, round(tempos * model.tempo / engine.dt))
    return engine.positions[0]


def floating(model):
    return model.replace(gravity=0, ground=ce.Ground(0, 0, 0), gait=None, grip=None)


@given(rows=st.integers(1, 4), columns=st.integers(1, 4))
def test_a_block_of_squares_has_its_count_of_parts(rows, columns):
    robot = bodies.voxel_robot(np.full((rows, columns), 3))
    assert robot.mass_count == (rows + 1) * (columns + 1)
    assert robot.link_count == 4 * rows * columns + rows + columns
    assert (robot.planar, robot.actuator_count) == (True, rows * columns)


def test_a_block_of_cubes_shares_its_faces():
    robot = bodies.voxel_robot(np.ones((1, 1, 2)))
    assert (robot.mass_count, robot.link_count, robot.actuator_count) == (12, 20 + 2 * 11, 0)


def test_voxels_that_touch_at_a_corner_do_not_share_it():
    ring = bodies.voxel_robot([[1, 1, 0], [1, 0, 1], [1, 1, 1]])
    assert ring.mass_count == len(np.unique(ring.positions, axis=0)) + 1


@pytest.mark.parametrize(("voxels", "axis"), [([[3]], 0), ([[4]], 2), ([[[6]]], 1), ([[[3]]], 0)])
def test_an_action_is_a_voxels_strain_along_its_axis(voxels, axis):
    robot = floating(bodies.voxel_robot(voxels))
    sides = np.ptp(settled(robot, robot.rest_lengths_for([0.02]), 300), axis=0)
    expected = np.ptp(robot.positions, axis=0) + 0.02 * np.eye(3)[axis]
    assert sides == pytest.approx(expected, abs=0.02**2)  # The diagonals' weight is first order.


def test_the_first_row_is_the_top_and_stiffness_is_evogyms():
    robot = bodies.voxel_robot([[1], [2]])
    heights = robot.positions[robot.pairs, 2].mean(axis=1)
    top, bottom = (robot.stiffness[heights == height][0] for height in (2, 0))
    assert top / bottom == pytest.approx(6 / 3.5, rel=0.01)  # They are written to three digits.


@pytest.mark.parametrize("units", [{}, {"size": 0.02, "gravity": 9.81}])
def test_a_robot_stands_in_any_units(units):
    robot = bodies.voxel_robot([[3, 2, 3], [4, 0, 4]], **units)
    assert np.abs(settled(robot) - robot.positions).max() < 0.1 * robot.size


def test_a_snakes_strain_is_its_curvature():
    snake = floating(bodies.chain(9, width=1.5))
    points = settled(snake, snake.rest_lengths_for(np.full(7, 0.03)), 300) @ (1, 1j, 0)
    bend = np.angle((points[8] - points[6]) / (points[1] - points[0]))
    assert bend == pytest.approx(6 * 2 * 0.03 / 1.5, rel=0.03)  # To first order in the strain


def test_a_worm_with_bristles_goes_the_way_that_they_allow():
    ahead, back = (
        ce.measure_shift(bodies.chain(5, **bristles), engine="batch").phase_shift.forward
        for bristles in ({"backward": 3}, {"forward": 3})
    )
    assert ahead > 0.1 > -0.1 > back


@pytest.mark.parametrize(
    "body",
    [bodies.tensegrity_prism(3), bodies.tensegrity_prism(5, height=2), bodies.six_bar_tensegrity()],
)
def test_a_tensegrity_is_in_balance_and_stands(body):
    tension = np.abs(body.stiffness * (body.rest_length - _lengths(body))).max()
    force = Dynamics(floating(body)).at(body.positions).force
    assert np.abs(force).max() < 1e-3 * tension  # Its lengths are written to six digits.
    assert (_lengths(body) > body.rest_length).tolist() == body.cable.tolist()
    assert np.abs(settled(body) - body.positions).max() < 0.1 * body.size


def _lengths(body):
    return np.linalg.norm(np.diff(body.positions[body.pairs], axis=1)[:, 0], axis=1)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: bodies.voxel_robot([[0]]), "no voxels"),
        (lambda: bodies.voxel_robot([1, 2]), "give rows"),
        (lambda: bodies.voxel_robot([[1, 0, 1]]), "2 pieces"),
        (lambda: bodies.voxel_robot([[5]]), "fixed terrain"),
        (lambda: bodies.voxel_robot([[6]]), "a voxel is 6"),
        (lambda: bodies.voxel_robot([[1.5]]), "a voxel is 1.5"),
        (lambda: bodies.voxel_robot(np.ones((99, 101))), "limit is 10,000"),
        (lambda: bodies.chain(2, width=1), "masses is 2"),
        (lambda: bodies.chain(4, backward=[1, 2]), "one for each mass"),
        (lambda: bodies.tensegrity_prism(2), "struts is 2"),
        (lambda: bodies.six_bar_tensegrity(prestress=1), "prestress is 1"),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(ce.InputError, match=words):
        attempt()


@pytest.mark.slow
def test_the_closed_forms_hold():
    rows = call_json("crawler-validate", "crawlers")["rows"]
    assert len(rows) == 12
    for row in rows:
        share = 0.1 if "1 : 1.5 : 2" in row["test"] else 0.02
        # What should stay in place is held to 2% of a stroke, or of the other snake's travel.
        assert abs(row["found"] - row["exact"]) <= share * max(
            row["exact"], 0.159 * (row["exact"] < 0.01)
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["walker", "tensegrity", "snake"])
def test_each_bundled_body_passes_the_check(name):
    model = ce.load_model(name)
    if name == "snake":  # At its own period, this takes minutes.
        model = model.with_values({"gait.period": 1.0})
    assert [row for row in check(model, periods=2) if not row.passed] == []


def travel(model):
    """In a period, over the body's length, from the raw motion."""
    engine = ce.BatchEngine(model)
    engine.follow_gait(steps := round(6 * model.gait.period / engine.dt))
    before = engine.positions[0].mean(axis=0)
    engine.follow_gait(steps)
    distance = np.linalg.norm(engine.positions[0].mean(axis=0) - before)
    return distance / 6 / np.ptp(model.positions[:, 0])


@pytest.mark.parametrize("name", ["walker", "tensegrity", "snake"])
def test_each_gait_moves_its_body_on_firm_ground_too(name):
    model = ce.load_model(name)
    assert min(travel(model), travel(model.on_firm_ground())) > 0.1


def test_without_its_scales_the_snake_stays_nearly_in_place():
    snake = ce.load_model("snake")
    assert travel(snake.replace(grip=None)) < 0.1 * travel(snake)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["walker", "tensegrity", "snake"])
def test_each_has_a_stable_cycle(name):
    cycle = analysis.find_cycle(name)
    assert cycle.stable
    crawl = ce.measure_shift(name, engine="batch", tolerance=1e-3)
    gap = np.linalg.norm(np.subtract(crawl.phase_shift, cycle.phase_shift))
    assert gap <= 2 * crawl.error * np.linalg.norm(cycle.phase_shift)  # As the docs promise
