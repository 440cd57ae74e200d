"""`crawler optimize` by gradients, with its results measured again from the raw motion."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import call, call_json, fitted, in_units, random_body, turned_inside_out

import crawler_env as ce
from crawler_env import gradients
from crawler_env.envs.inversion import cells_of
from crawler_env.learn import aims
from crawler_env.learn.designs import USUAL_BOUNDS, Designs
from crawler_env.learn.genes import by_genes, gait_constants
from crawler_env.learn.optimizing import Search

EVERYTHING = dict.fromkeys(USUAL_BOUNDS)


def raw_speed(model):
    """In PyBullet, along the first heading, in body sizes. Also whether a cell ever inverted."""
    path = ce.simulate(model, 50, settle=30, record_every=5)
    places = path.positions @ (1, 1j, 0)
    heading = np.exp(1j * np.angle(places[0, 1] - places[0, 0]))
    speed = ((places[-1] - places[0]).mean() / heading).real / 50 / model.size
    return speed, turned_inside_out(model, path.positions).any()


def test_gradients_beat_cma_on_the_worm_and_a_design_beats_them(tmp_path):
    options = ("crawler", "optimize", "worm", "--max-strain", 0.15, "--out", tmp_path / "best.toml")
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


def test_other_units_give_as_good_a_gait():
    worm = in_units(ce.load_model("worm"), length=0.1, mass=0.03, time=0.1)
    search = Search(worm, "forward", max_strain=0.15)
    search.run(1)
    assert search.score * worm.tempo > 0.62


def test_a_gait_that_turns_inside_out_is_marked(tmp_path):
    path = tmp_path / "best.toml"
    said = call(
        "crawler", "optimize", "worm", "--max-strain", 0.8, "--method", "gradients", "--out", path
    )
    assert "inside out        YES" in said.stdout
    assert "exploded" in said.stdout
    assert "inside out" in path.read_text()
    assert raw_speed(ce.load_model(path))[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--vary", "gravity"], "Choose from: links.stiffness"),
        (["--vary", "masses.mass=2:3"], "a factor below 1"),
        (["--vary", "masses.mass=a"], "cannot be read"),
        (["--vary", "masses.positions=1:2"], "one reach"),
        (["--vary", "masses.mass", "--task", "velocity"], "needs a gradient"),
        (["--method", "adam"], "Choose from: auto"),
    ],
)
def test_mistakes_are_named(tmp_path, options, words):
    assert words in call("crawler", "optimize", *options, code=2, cwd=tmp_path).stderr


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


@pytest.mark.parametrize("name", ["worm", "walker"])
def test_each_aim_has_its_derivative(name):
    model, times, random = ce.load_model(name), np.arange(11.0), np.random.default_rng(0)
    noise, way = random.normal(size=(2, 11, 1, model.mass_count, 3)) * (1, not model.planar, 1)
    positions = model.positions + 0.3 * noise
    for aim in (
        lambda points: aims.speed(model, times, points, np.array([0.6, 0.8])),
        lambda points: aims.folding(model, cells_of(model), points),
        # The links' shares are those of the first sample, which a search cannot move.
        lambda points: aims.turning(model, times, np.vstack([positions[:1], points[1:]])),
    )[: 3 - model.planar]:
        way[0] = 0
        slope = difference(lambda points, aim=aim: aim(points)[0][0], positions, way)
        assert slope != 0
        assert np.vdot(aim(positions)[1], way) == pytest.approx(slope, rel=1e-6)


def test_the_genes_have_their_derivative():
    model, random = (
        fitted(random_body(0), 0).replace(ground=ce.Ground(smoothing=0.05)),
        np.random.default_rng(0),
    )
    genes, way = random.uniform(-0.6, 0.6, (2, 1, 2 * model.actuator_count + 1))

    def run(point):
        return gradients.gait_rollout(model, 1, 100, constants=gait_constants(point, model))

    slopes = by_genes(genes, model, model.rest_length, run(genes).backward(1.0))
    slope = difference(lambda point: run(point).positions.sum(), genes, way)
    assert np.vdot(slopes, way) == pytest.approx(slope, rel=1e-6)


def test_a_task_with_no_gradient_goes_to_cma_and_says_so(triangle, few_scouts):
    search = Search(triangle, "velocity", max_strain=0.3)
    search.run(1)
    assert search.finding()[1:3] == ("cma", "the task has no gradient")
