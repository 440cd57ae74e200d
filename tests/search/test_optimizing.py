"""`optimize` and its command, with their results measured again from the raw motion."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import call, call_json, fitted, in_units, random_body, turned_inside_out
from typer.testing import CliRunner

import crawler_env as ce
from crawler_env import gradients
from crawler_env.cli.main import app
from crawler_env.search import optimizing
from crawler_env.search.climbing import Climb
from crawler_env.search.designs import USUAL_BOUNDS, Designs
from crawler_env.search.genes import by_genes, gait_constants, random_genes
from crawler_env.search.plans import SearchPlan
from crawler_env.search.scoring import BestGait
from crawler_env.search.sinusoids import CmaSearch
from crawler_env.search.stages import GaitSearch

EVERYTHING = dict.fromkeys(USUAL_BOUNDS)


class Taut(ce.envs.Task):
    def rewards(self, step):
        return {"taut": step.tensions.max(axis=1)}


def raw_speed(model):
    """In PyBullet, along the first heading, in body sizes. Also whether a cell ever inverted."""
    path = ce.simulate(model, 50, settle=30, record_every=5)
    places = path.positions @ (1, 1j, 0)
    heading = np.exp(1j * np.angle(places[0, 1] - places[0, 0]))
    speed = ((places[-1] - places[0]).mean() / heading).real / 50 / model.size
    return speed, turned_inside_out(model, path.positions).any()


@pytest.mark.slow
def test_gradients_beat_cma_on_the_worm_and_a_design_beats_them(tmp_path):
    options = ("crawler", "optimize", "worm", "--max-strain", 0.15, "--ground", "own")
    options += ("--out", tmp_path / "best.toml", "--force")
    keys = ("masses.positions", "masses.mass=0.6:1.5", "links.stiffness")
    worm, speeds = ce.load_model("worm"), []
    for more in ([], [word for key in keys for word in ("--vary", key)]):
        found, best = call_json(*options, *more), ce.load_model(tmp_path / "best.toml")
        speed, inverted = raw_speed(best)
        assert (found["method"], found["inverted"], inverted) == ("gradients", False, False)
        # The score is a mean over starts that differ by a jitter.
        assert [speed, found["mean_reward_in_pybullet"]] == pytest.approx(
            [found["mean_reward"]] * 2, rel=0.03
        )
        assert (best.gait.epsilon * best.gait.amplitude <= 0.15 * best.rest_length + 1e-12).all()
        speeds.append(speed)
    assert speeds[0] > 0.62  # What CMA-ES alone reaches
    assert speeds[1] > 1.2 * speeds[0]
    assert (best.mass.sum(), best.size) == pytest.approx((worm.mass.sum(), worm.size), rel=1e-9)
    assert 0.6 <= best.mass.min() < best.mass.max() <= 1.5


@pytest.mark.slow
def test_other_units_give_as_good_a_gait():
    worm = in_units(ce.load_model("worm"), length=0.1, mass=0.03, time=0.1)
    best = ce.optimize(worm, max_strain=0.15, generations=1, ground="own")
    assert best.mean_reward * worm.tempo > 0.62


@pytest.mark.parametrize("env_id", ["Crawler2D-v0", "triangle"])
def test_a_gait_that_turns_inside_out_is_passed_over_or_in_v0_marked(env_id, monkeypatch, tmp_path):
    """The fastest of these random gaits turns the triangle inside out, from only some starts."""
    genes = 4 * random_genes(24, ce.load_model("triangle"), np.random.default_rng(0))
    monkeypatch.setattr(optimizing, "_run", lambda search, *_: search.best.offer(genes))
    monkeypatch.setattr(optimizing, "_own_gait", lambda *_: None)
    path = tmp_path / "best.toml"
    flags = ["--ground", "own", "--max-strain", "0.9", "--out", str(path)]
    said = CliRunner().invoke(app, ["optimize", env_id, *flags]).stdout
    is_v0 = env_id.endswith("v0")
    assert ("inside out        YES" in said) == is_v0
    assert ("inside out" in path.read_text()) == is_v0
    speed, inverted = raw_speed(ce.load_model(path))
    assert speed > 0.05
    assert is_v0 or not inverted


@pytest.mark.parametrize(
    ("exploded", "score", "reason"), [(1.0, 1.0, "100% of them exploded"), (0.0, 0.0, "inside out")]
)
def test_cma_takes_over_where_gradients_fail(exploded, score, reason, monkeypatch):
    def step(climb, _stage):
        climb.round += 1
        climb.exploded = exploded

    monkeypatch.setattr(Climb, "step", step)
    monkeypatch.setattr(BestGait, "offer", lambda _best, genes: np.full(len(genes), score))
    search = GaitSearch(SearchPlan.checked({"model": "worm", "ground": "own"}))
    with mock.patch.object(CmaSearch, "step"):
        assert "CMA-ES" in search.rounds()
    assert reason in search.reasons[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--vary", "gravity"], "--vary 'gravity' is unknown; Choose from: links.stiffness"),
        (["--vary", "masses.mass=2:3"], "a factor below 1"),
        (["--vary", "masses.mass=a"], "cannot be read"),
        (["--vary", "masses.positions=1:2"], "--vary masses.positions takes one reach"),
        (["--method", "adam"], "Choose from: auto"),
    ],
)
def test_mistakes_are_named(tmp_path, options, words):
    assert words in call("crawler", "optimize", *options, code=2, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": "gravity"}, "`vary` 'gravity' is unknown"),
        ({"vary": 3}, "`vary` 3 is unknown"),
        ({"vary": {"masses.mass": (2, 3)}}, "`vary` masses.mass has the bounds"),
        ({"vary": {"masses.mass": 2}}, "a factor below 1"),
        ({"vary": {"masses.positions": (1, 2)}}, "one reach"),
        ({"vary": ["masses.mass"], "task": Taut()}, "`vary` needs a gradient"),
        ({"method": "gradients", "task": Taut()}, "`method` gradients needs a gradient"),
        ({"task": "goal", "goal": (1, 2, 3)}, "goal has shape"),
        ({"max_strain": "wide"}, "max_strain is 'wide'"),
        ({"generations": 0}, "generations is 0"),
        ({"ground": "frim"}, "did you mean 'firm'"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_mistakes_in_python_name_arguments(arguments, words):
    with pytest.raises(ce.InputError, match=words) as refusal:
        ce.optimize("triangle", **arguments)
    assert "--" not in str(refusal.value)


@pytest.mark.slow
def test_python_and_the_command_find_and_write_the_same(tmp_path):
    flags = ("--method", "gradients", "--task", "goal", "--goal", -2, 0, "--seed", 3)
    printed = call_json("crawler", "optimize", "Crawler2D-v0", *flags, cwd=tmp_path)
    best = ce.optimize("crawler_env:Crawler2D-v0", "goal", goal=(-2, 0), method="gradients", seed=3)
    best = pickle.loads(pickle.dumps(best))  # As from a pool of processes
    names = set(printed) - {"task", "period", "out"}
    assert {name: getattr(best, name) for name in names} == {name: printed[name] for name in names}
    best.save(tmp_path / "best.toml")
    assert (tmp_path / "best.toml").read_text() == (tmp_path / "optimized.toml").read_text()


def test_an_id_brings_its_ground_and_strain_and_ctrl_c_keeps_the_best_so_far(monkeypatch):
    monkeypatch.setattr("crawler_env.search.optimizing._own_gait", lambda *_: None)  # It would win.

    def interrupt(now):
        assert (now.stage, now.most_rounds) == ("gradients", 70 + 150)
        raise KeyboardInterrupt

    with pytest.raises(ce.Interrupted) as caught:
        ce.optimize(
            "Worm-v1", method="gradients", vary={"masses.positions": 0.1}, on_round=interrupt
        )
    best = caught.value.optimum
    assert (best.model.ground.pulls, best.model.gait.epsilon) == (False, 0.2)
    assert (best.reason, best.gait_alone) == ("the search was cut short", None)
    assert np.isfinite(best.mean_reward)


@pytest.mark.slow
def test_the_best_that_a_search_shows_only_rises_and_is_its_result(few_scouts, triangle):
    rounds = []
    best = ce.optimize(
        triangle, max_strain=0.3, ground="own", generations=5, on_round=rounds.append
    )
    scores = [each.mean_reward for each in rounds]
    assert scores == sorted(scores)
    assert (scores[-1], len(rounds)) == (best.mean_reward, rounds[0].most_rounds)


@given(seed=st.integers(0, 999), spread=st.floats(0.01, 3))
def test_any_design_keeps_its_bounds_totals_and_size(seed, spread):
    model, random = random_body(seed), np.random.default_rng(seed)
    designs = Designs(model, EVERYTHING)
    wild = {
        key: rows + random.normal(0, spread, rows.shape)
        for key, rows in designs.unchanged(2).items()
    }
    changes = designs.allowed(wild)
    body = designs.body(changes, 1)
    for key in ("masses.mass", "links.stiffness", "links.damping", "links.rest_length"):
        assert body.value(key).sum() == pytest.approx(model.value(key).sum(), rel=1e-9)
    assert np.abs(np.log2(body.mass / model.mass)).max() <= 1 + 1e-12
    assert np.abs(changes["masses.positions"]).max() <= 0.3 * (1 + 1e-3)  # The rescaling closes in.


def difference(function, point, way):
    return (function(point + 1e-6 * way) - function(point - 1e-6 * way)) / 2e-6


def test_the_genes_have_their_derivative():
    model, random = (
        fitted(random_body(0), 0).replace(ground=ce.Ground.paper(smoothing=0.05)),
        np.random.default_rng(0),
    )
    genes, way = random.uniform(-0.6, 0.6, (2, 1, 2 * model.actuator_count + 1))

    def run(point):
        return gradients.gait_rollout(model, 1, 100, constants=gait_constants(point, model))

    slopes = by_genes(genes, model, model.rest_length, run(genes).backward(1.0))
    slope = difference(lambda point: run(point).positions.sum(), genes, way)
    assert np.vdot(slopes, way) == pytest.approx(slope, rel=1e-6)


def test_a_task_of_ones_own_is_searched_too(triangle, few_scouts):
    class Backward(ce.envs.Task):
        def rewards(self, step):
            return {"back": (step.centre_before - step.centre_after)[:, 0] / step.duration}

    best = ce.optimize(triangle, Backward(), max_strain=0.3, generations=1, ground="own")
    assert best.mean_reward > 0
    assert ce.simulate(best.model, 50, engine="batch").positions[-1, :, 0].mean() < -1


def test_a_task_with_no_gradient_goes_to_cma_and_says_so(triangle, few_scouts):
    best = ce.optimize(
        triangle.replace(gait=None), Taut(), max_strain=0.3, generations=1, ground="own"
    )
    assert best.method == "cma"
    assert best.reason == "the task has no gradient: its reward reads the `tensions`"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cma", "gradients"])
def test_the_best_sinusoid_does_what_its_score_says(few_scouts, method):
    best = ce.optimize("Crawler3D-v0", "turn", max_strain=0.15, method=method, generations=15)
    model, rate = best.model, best.mean_reward
    assert np.abs(model.gait.epsilon * model.gait.amplitude).max() <= 0.15 + 1e-12
    assert rate > 0.04195858 / 4  # The bundled spin gait, scaled from a swing of 0.3
    crawl = ce.measure_shift(model)
    assert crawl.phase_shift.turn / crawl.period == pytest.approx(
        rate, rel=0.1
    )  # The score includes the start.


@pytest.mark.slow
def test_optimize_writes_a_model_file(tmp_path):
    found = call_json(
        "crawler", "optimize", "Crawler2D-v0", "--generations", 3, "--out", tmp_path / "best.toml"
    )
    assert found["mean_reward"] > 0.4
    assert ce.load_model(tmp_path / "best.toml").gait.period == found["period"]


@pytest.mark.slow
def test_a_search_never_returns_less_than_it_was_given(few_scouts):
    quick = {"max_strain": 0.15, "method": "cma", "generations": 1, "ground": "own"}
    good = ce.optimize("worm", max_strain=0.15, ground="own")
    again = ce.optimize(good.model, **quick)
    assert (again.method, again.model) == ("given", good.model)
    assert again.mean_reward == pytest.approx(good.mean_reward, rel=1e-3)  # Perhaps another dt
    gentler = ce.optimize(good.model, **quick | {"max_strain": 0.05})
    assert gentler.method == "cma"
    assert "with a larger strain" in gentler.reason
