"""A run says "converged" only if it has, and states an error that holds."""

import numpy as np
import pytest
from support import TABLE, call, call_json, in_units

import crawler_env as ce
from crawler_env.model.notes import notes_on
from crawler_env.model.pieces import pieces_of
from crawler_env.studies import run_sweep, sample_basin
from crawler_validation.check import check
from crawler_validation.reference import Reference, shift_of

SI_BODY = ce.Model(
    [[0, 0, 0], [0.1, 0, 0], [0.05, 0, 0.0866]],
    [[1, 2], [0, 2], [0, 1]],
    mass=0.05,
    stiffness=500,
    damping=2,
    gravity=9.81,
    planar=True,
    gait=ce.Gait([0.01, 0.01, 0.014], [0, -1.571, 2.356], period=0.2),
    ground=ce.Ground(1000, 10_000, 5000),
)


def saved(model, folder):
    ce.save_model(model, folder / "model.toml")
    return folder / "model.toml"


def test_a_body_in_free_fall_has_not_converged(triangle):
    high = triangle.replace(positions=triangle.positions + np.array([0, 0, 4000]))
    assert not ce.measure_shift(high, engine="batch", periods=60).converged
    assert list(run_sweep(high, {"epsilon": [0.5]})["status"]) == ["not converged"]
    landed = ce.measure_shift(
        high.replace(positions=triangle.positions + np.array([0, 0, 200])), engine="batch"
    )
    assert landed.converged
    assert abs(landed.phase_shift.forward) > 0.01
    with pytest.raises(ce.ConvergenceError, match="does not repeat"):
        sample_basin(high.replace(positions=high.positions + np.array([0, 0, 1e6])), 4)


def test_a_very_short_period_does_not_hide_the_transient(triangle):
    quick = triangle.with_values({"gait.period": 0.001})
    assert not ce.measure_shift(quick, engine="batch").converged
    with pytest.raises(ce.InputError, match=r"1e\+12 steps.*longer period"):
        ce.measure_shift(triangle.with_values({"gait.period": 1e-9}), engine="batch")


def test_a_gait_on_a_slope_converges(triangle):
    assert ce.measure_shift(
        triangle.replace(terrain=ce.Terrain(slope=(0.05, 0))), engine="batch"
    ).converged


def true_shift(model):
    """SciPy's, from the engine's cycle, so that it has little left to settle."""
    period = model.gait.period
    near = ce.simulate(model, 150 * period, engine="batch", record_every=10**6)
    reference = Reference(model, near.positions[-1], near.velocities[-1])
    reference.follow_gait([period * n for n in range(1, 9)])
    return np.array(shift_of(model, *reference.trajectory().positions[-2:]))


def relative_error(found, truth, size):
    scale = np.array([size, 1, 1])
    shift = np.array(list(found["phase_shift"].values()))
    return np.linalg.norm((shift - truth) * scale) / np.linalg.norm(shift * scale)


OTHER_UNITS = {
    "SI": lambda: SI_BODY,
    "millimetres": lambda: in_units(ce.load_model("tetrahedron"), 30, 0.002, 0.1),
    "slow": lambda: in_units(ce.load_model("triangle"), 0.01, 50, 5),
}
# SciPy takes minutes to settle the snake, so `check` holds it to the reference instead.
SOFT_GAITS = [
    name for name in ce.bundled_models() if ce.load_model(name).ground.slip_law == "viscous"
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SOFT_GAITS, *OTHER_UNITS])
def test_the_stated_error_holds_against_scipy(tmp_path, name):
    model = OTHER_UNITS.get(name, lambda: ce.load_model(name))()
    truth = true_shift(model)
    for options in ([], ["--periods", 6]):
        found = call_json("crawler", "run", saved(model, tmp_path), "--engine", "batch", *options)
        error = relative_error(found, truth, model.size)
        assert error <= 2 * found["error"]
        assert found["error"] <= 5 * error + 1e-5  # Nor is it idly large.


@pytest.mark.parametrize("epsilon", TABLE)
def test_a_tolerance_holds_on_the_published_table(triangle, epsilon):
    model = triangle.with_values({"gait.epsilon": epsilon})
    crawl = ce.measure_shift(model, engine="batch", tolerance=1e-6)
    assert crawl.error <= 1e-6
    assert crawl.phase_shift.forward == pytest.approx(TABLE[epsilon][0], rel=1e-6)


@pytest.mark.slow
def test_a_shift_is_printed_to_the_digits_that_it_has():
    assert "0.0467 forward" in call("crawler", "run", "--engine", "batch").stdout
    assert (
        "0.0466554 forward"
        in call("crawler", "run", "--engine", "batch", "--tolerance", 1e-6).stdout
    )
    shift = ce.PhaseShift(0.0123456, 1234.56, -1e-7)
    assert shift.described_within(1e-5, 1000) == "1234.6 forward, 0 left, 0.0123 rad turn"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--epsilon", 0, "--tolerance", 1e-9], 1, "the shift is 0"),
        (["--tolerance", 1e-20], 2, "from 1e-09 to 1"),
        (["--tolerance", 1e-3, "--periods", 5], 2, "leave periods out"),
    ],
)
def test_a_tolerance_that_cannot_hold_says_why(options, code, message):
    assert message in call("crawler", "run", "--engine", "batch", *options, code=code).stderr


def test_a_gait_that_never_repeats_has_no_tolerance(triangle):
    with pytest.raises(ce.ConvergenceError, match="does not repeat"):
        ce.measure_shift(triangle.replace(noise=ce.Noise(0.1)), engine="batch", tolerance=1e-4)


@pytest.mark.slow
def test_likely_mistakes_get_a_note(triangle, tmp_path):
    assert not any(notes_on(ce.load_model(name)) for name in ce.bundled_models())
    loose = triangle.replace(positions=[*triangle.positions, [3, 0, 0]], mass=1)
    assert (
        "2 pieces: no link joins mass 3"
        in call("crawler", "run", saved(loose, tmp_path), "--periods", 1).stderr
    )
    (note,) = notes_on(triangle.with_values({"gait.phase": [0, -90, 135]}))
    assert "135 degrees is 2.3562" in note


@pytest.mark.parametrize("seed", range(5))
def test_pieces_are_numbered_by_their_first_masses(seed):
    pairs, joined = np.random.default_rng(seed).integers(60, size=(45, 2)), np.eye(60, dtype=bool)
    joined[*pairs.T] = True
    firsts = np.linalg.matrix_power(joined | joined.T, 60).argmax(axis=1)
    assert np.array_equal(pieces_of(60, pairs), np.unique(firsts, return_inverse=True)[1])


@pytest.mark.slow
def test_check_passes_a_body_whose_errors_are_far_inside_their_limits():
    assert [finding for finding in check(SI_BODY) if not finding.passed] == []


def test_the_stated_error_holds_for_a_gait_that_never_quite_repeats():
    found = call_json("crawler", "run", "firm-triangle", "--engine", "batch")
    model = ce.load_model("firm-triangle")
    fine = ce.measure_shift(model, engine="batch", dt=found["dt"] / 16, periods=60)  # As SciPy's
    assert (
        relative_error(found, np.array(fine.phase_shift), model.size) <= 2 * found["error"] < 0.05
    )
