"""The SciPy reference, the check against it, and the rigid grounds."""

import re

import numpy as np
import pytest
from support import ROOT, TABLE, call, call_json, lone_mass, random_body
from typer.testing import CliRunner

import crawler_env as ce
from crawler_validation import check, cli, contact, hybrid
from crawler_validation.hybrid import Hybrid
from crawler_validation.reference import settled_shift

# The triangle at epsilon 0.1, with its three ground constants scaled; and on rigid ground.
HARDENING = {1: 0.0018775, 10: -0.0243569, 100: -0.0123319, 1000: -0.0116425, 10000: -0.0115773}
RIGID = -0.0115701
BUMPS = ce.Terrain(slope=(0.05, 0.1), bump_height=0.04, heights=[[0, 0.03], [0.05, 0], [0, -0.02]])
VARIANTS = {
    "flat": {},
    "terrain": {"terrain": BUMPS},
    "noise": {"noise": ce.Noise(0.3, seed=5)},
    "smoothed": {"ground": ce.Ground.paper(smoothing=0.2, bounce_law="quadratic")},
    "coulomb": {"ground": ce.Ground.paper(slip_law="coulomb", friction=0.5, slip_speed=0.05)},
}


def test_the_reference_gives_the_expected_shift(triangle):
    assert settled_shift(triangle, 1e-9)[0].forward == pytest.approx(TABLE[0.5][0], abs=1e-8)


def test_the_reference_shares_no_force_code():
    for name in ("equations", "reference", "rigid_body", "hybrid"):
        assert not re.search(
            r"crawler_env\.(physics|compiled|engines|bullet|analysis)",
            (ROOT / "validation" / f"{name}.py").read_text(),
        )


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_both_engines_follow_the_reference_at_second_order(tetrahedron, variant):
    findings = check.check(tetrahedron.replace(**VARIANTS[variant]), periods=3)
    assert [finding for finding in findings if not finding.passed] == []
    orders = [finding.value for finding in findings if finding.quantity.startswith("order")]
    assert len(orders) == 4
    assert min(orders) >= 1.9


def test_a_ground_that_never_pulls_follows_the_reference_too(tetrahedron):
    """Twelve times the usual bounce damping makes it want to pull, and needs half the step."""
    ground = ce.Ground(10, 10, 60, "linear", "coulomb", 0.5, 0.05, pulls=False)
    findings = check.check(tetrahedron.replace(ground=ground), dt=0.005, periods=3)
    assert [finding for finding in findings if not finding.passed] == []


@pytest.mark.slow
@pytest.mark.parametrize("model", ["triangle", "worm", random_body(3), lone_mass(0.5)], ids=str)
def test_check_passes_on_any_model(model):
    assert [
        finding for finding in check.check(ce.load_model(model), periods=3) if not finding.passed
    ] == []


@pytest.mark.slow
def test_an_order_that_touchdowns_make_ragged_is_measured_over_a_wider_range():
    """From dt to dt/4 it is 0.9 here. This slip speed is resolved, so the true order is 2."""
    firm = ce.load_model("triangle").on_firm_ground().with_values({"ground.slip_speed": 1e-3})
    findings = check.check(firm, periods=2, engines={"batch": check.ENGINES["batch"]})
    assert [finding for finding in findings if not finding.passed] == []


@pytest.mark.parametrize("key", ["ground.slip_damping", "ground.bounce_damping", "links.stiffness"])
def test_check_fails_on_an_engine_with_a_wrong_force(monkeypatch, key):
    def wrong(model, dt):
        engine = ce.BatchEngine(model, 1, dt)
        engine.set_constants({key: 1.01 * np.max(model.value(key))})
        return engine

    monkeypatch.setattr(check, "ENGINES", {"wrong": wrong})
    result = CliRunner().invoke(cli.app, ["check", "triangle", "--periods", "2"])
    assert result.exit_code == 1
    assert "FAILED" in result.output


@pytest.mark.slow
def test_the_table_command_matches_the_paper():
    rows = call_json("crawler-validate", "table")["rows"]
    assert [row["epsilon"] for row in rows] == list(TABLE)
    for row in rows:  # The printed values are rounded, to three digits at the small end.
        assert row["shift"] == pytest.approx(row["published_shift"], rel=3e-3)
    for row in rows[:-1]:
        assert row["exponent"] == pytest.approx(row["published_exponent"], abs=5e-3)


@pytest.mark.slow
def test_the_figures_command_draws_four_figures(tmp_path):
    call("crawler-validate", "figures", "--engine", "batch", "--out", tmp_path)
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"] * 4


@pytest.mark.slow
def test_the_contact_command_finds_the_rigid_limit(tmp_path):
    found = call_json("crawler-validate", "contact", "--epsilon", 0.1, "--plot", tmp_path / "c.png")
    shifts = {name: each["phase_shift"]["forward"] for name, each in found["models"].items()}
    assert list(shifts) == ["regularized", "coulomb", "no-slip", "rigid-viscous", "firm"]
    assert shifts["rigid-viscous"] == pytest.approx(RIGID, rel=1e-3)
    hardening = {each["hardening"]: each["phase_shift"]["forward"] for each in found["rigid_limit"]}
    assert hardening == pytest.approx(HARDENING, rel=1e-3)
    stuck = found["models"]["no-slip"]
    assert (stuck["footfalls"], stuck["slip"], stuck["penetration"]) == (0, 0, 0)
    assert abs(shifts["no-slip"]) < 1e-7  # The top mass's swing has died down to this.
    assert (tmp_path / "c.png").exists()


def test_a_firm_ground_nears_the_rigid_one_as_it_sinks_less(triangle):
    rigid = contact.outcome_on(triangle, "rigid-viscous").phase_shift.forward
    outcomes = [
        contact.outcome_on(contact.firmed(triangle, share, "viscous"), "firm", engine="batch")
        for share in (1e-3, 1e-4, 1e-5)
    ]
    assert [outcome.repeats_after for outcome in outcomes] == [1, 1, 1]
    errors = np.abs([outcome.phase_shift.forward / rigid - 1 for outcome in outcomes])
    assert (errors[1:] < errors[:-1] / 2).all()
    assert errors[-1] < 0.01


def test_a_hard_smooth_ground_is_reported_to_have_no_periodic_gait(triangle):
    outcome = contact.outcome_on(contact.hardened(triangle, 1000), "regularized", engine="batch")
    assert outcome.repeats_after is None
    assert "no periodic gait" in outcome.note


@pytest.mark.parametrize("friction", [0.3, 1.0])
def test_coulomb_stops_a_sliding_mass_at_the_closed_form_distance(friction):
    puck = lone_mass(gravity=2.0, ground=ce.Ground.paper(friction=friction))
    path = ce.simulate(puck, 6, contact="native", velocities=[[1.8, 2.4, 0]])
    np.testing.assert_allclose(
        path.positions[-1, 0, :2], np.array([0.6, 0.8]) * 9 / (4 * friction), rtol=1e-2
    )
    assert path.contact_forces[-1, 0, 2] == pytest.approx(2.0, rel=1e-3)


def test_coulomb_holds_on_a_gentle_slope_and_slides_on_a_steep_one():
    for slope, acceleration in ((0.4, 0.0), (0.75, 0.6 - 0.5 * 0.8)):  # g (sin θ - μ cos θ)
        puck = lone_mass(ground=ce.Ground.paper(friction=0.5), terrain=ce.Terrain(slope=(slope, 0)))
        speeds = np.linalg.norm(
            ce.simulate(puck, 4, contact="native").velocities[[200, 400], 0], axis=1
        )
        assert (speeds[1] - speeds[0]) / 2 == pytest.approx(acceleration, abs=1e-3)


@pytest.mark.parametrize("kind", hybrid.KINDS)
def test_a_thrown_mass_lands_plastically(kind):
    ball = Hybrid(lone_mass(0.5), kind, velocities=[[2, 0, 0]])
    ball.hold(None, [30.0])
    # It lands at t = 1 with speed 1. Friction N v then leaves 2 / e, which decays at the rate g.
    expected = 2.0 if kind == "no-slip" else 2 + 2 / np.e
    np.testing.assert_allclose(ball.positions[0], (expected, 0, 0), atol=1e-7)
    assert ball.event_times == pytest.approx([1.0], abs=1e-9)


@pytest.mark.parametrize("kind", hybrid.KINDS)
def test_a_foot_lifts_when_its_load_reaches_zero(kind):
    # The top mass rises as 0.9 + a sin ωt. The spring's pull equals the foot's weight at 1.1.
    pogo = ce.Model(
        [[0, 0, 0], [0, 0, 0.9]], [[0, 1]], damping=0, rest_length=1, ground=ce.Ground.paper()
    )
    frequency = np.sqrt(10)
    hopper = Hybrid(pogo, kind, velocities=[[0, 0, 0], [0, 0, 0.4 * frequency]])
    hopper.hold(None, [0.3])
    assert hopper.event_times == pytest.approx([np.arcsin(0.5) / frequency], abs=1e-8)
    assert hopper.positions[0, 2] > 0


@pytest.mark.parametrize("kind", hybrid.KINDS)
def test_a_hopping_gait_keeps_its_books_and_stays_above_ground(triangle, kind):
    walker = Hybrid(triangle, kind)
    walker.follow_gait(np.linspace(0.01, 5, 500))
    path = walker.trajectory()
    assert len(walker.event_times) > 10
    assert path.positions[..., 2].min() > -1e-10
    assert path.contact_forces[..., 2].min() > -1e-9
    assert np.abs(path.energy.imbalance).max() < 1e-6  # Of 15, integrated at 1e-9


def test_rigid_viscous_creeps_down_a_slope_like_the_smooth_law():
    puck = Hybrid(lone_mass(terrain=ce.Terrain(slope=(0.5, 0))), "rigid-viscous")
    puck.hold(None, [30.0])
    assert np.linalg.norm(puck.velocities) == pytest.approx(0.5, rel=1e-8)


def test_chattering_ends_with_a_message():
    rattling = Hybrid(lone_mass(noise=ce.Noise(2.0, interval=1e-4)), "no-slip")
    with pytest.raises(ce.ConvergenceError, match="chatter"):
        rattling.hold(None, [50.0])


def test_rigid_grounds_refuse_bumps(triangle):
    bumpy = triangle.with_values({"terrain.bump_height": 0.1})
    for attempt in (
        lambda: contact.compare(bumpy),
        lambda: ce.BulletEngine(bumpy, contact="native"),
    ):
        with pytest.raises(ce.InputError, match="bumps"):
            attempt()


@pytest.mark.slow
def test_the_plugin_meets_the_closed_forms():
    found = call_json("crawler-validate", "plugin")
    rows = {row["test"]: row for row in found["rows"]}
    assert found["passed"]
    assert sum(bool(row["exact"]) for row in rows.values()) == 9
    for row in rows.values():
        if row["exact"]:  # The limit is 5%. Both are first order, and 0.7% off at most.
            assert [row["smooth"], row["native"]] == pytest.approx([row["exact"]] * 2, rel=0.01)
    assert rows["restitution"]["exact"] == pytest.approx(0.748435, abs=1e-6)
    assert rows["that stack's speed after 4 s, mm/s"]["smooth"] < 0.01
    creep = rows["a box creeps down 20°, mm/s"]
    assert creep["smooth"] < creep["native"]
