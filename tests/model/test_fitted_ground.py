"""A model that gives no ground gets one that suits it, and what it stands on carries it."""

import gymnasium
import numpy as np
import pybullet
import pytest
from hypothesis import given, strategies as st
from scipy.spatial.transform import Rotation
from support import call, call_json, in_units, random_body

import crawler_env as ce
from crawler_env import analysis, bodies
from crawler_env.model.writing import model_text

SINKAGE = 1.25e-4  # Of the size, as the manual gives it
SI_BODY = {
    "masses": {"positions": [[0, 0, 0], [0.4, 0, 0], [0.2, 0, 0.3]], "mass": 7},
    "links": {"pairs": [[0, 1], [1, 2], [2, 0]], "stiffness": 2e4, "damping": 300},
    "planar": True,
    "gravity": 9.81,
}


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def si_body(version=4, **more):
    return ce.load_model({"format": version} | SI_BODY | more)


def table(thickness, top=3.0, width=60.0):
    return ce.Obstacle("box", (0, 0, top - thickness / 2), (width, width, thickness))


def heights_after(model, duration):
    engine = ce.BatchEngine(model, threads=1)
    engine.step(steps=round(duration / engine.dt))
    assert not engine.passed_through.any()
    return engine.positions[0, :, 2]


@pytest.mark.parametrize(
    "ground", [{}, {"friction": 0.5}, {"bounce_law": "quadratic"}, {"slip_law": "viscous"}]
)
def test_a_body_in_si_units_stands_on_the_floor(ground):
    model = si_body(ground=ground)
    feet = heights_after(model, 1.0)[:2]
    assert feet == pytest.approx(-1.5 * SINKAGE * model.size, rel=1e-3)  # Three masses on two
    assert ground.items() <= vars(model.ground).items()


@pytest.mark.parametrize("bounce_law", ["linear", "quadratic"])
def test_a_dropped_mass_hardly_bounces(bounce_law):
    ball = ce.Model([[0, 0, 0.05]], mass=30, gravity=9.81, ground=ce.Ground(bounce_law=bounce_law))
    heights = ce.simulate(ball, 0.3, engine="batch", settle=0).positions[:, 0, 2]
    assert heights[np.argmax(heights < 0) :].max() < 0.01 * 0.05  # A restitution below 0.1


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    length=powers(-3, 3),
    mass=powers(-6, 3),
    time=powers(-2, 3),
    thickness=st.none() | powers(-2.5, 0),
)
def test_any_body_in_any_units_rests_on_the_floor_or_on_a_table(
    seed, length, mass, time, thickness
):
    jumble = random_body(seed, 4).replace(gait=None)
    model = in_units(jumble.replace(stiffness=200), length, mass, time)
    top = 0.0 if thickness is None else 3 * length
    model = model.replace(
        positions=model.positions + np.array([0, 0, top - model.positions[:, 2].min()]),
        obstacles=[] if thickness is None else [table(thickness * length, top, 60 * length)],
        ground=None,
    )
    lowest = heights_after(model, 10 * time).min() - top
    # Four times the sinkage is what all four masses would give on one foot.
    assert -4 * SINKAGE * model.size < lowest < 0


def test_files_before_format_4_keep_the_papers_ground():
    assert si_body(3).ground == ce.Ground.paper() == ce.load_model("triangle").ground
    assert si_body(3, ground={"friction": 0.5}).ground == ce.Ground.paper(friction=0.5)


def test_what_a_ground_gives_decides_its_law():
    stiff = si_body(ground={"stiffness": 1e5}).ground
    assert (stiff.stiffness, stiff.slip_law, stiff.pulls) == (1e5, "coulomb", False)
    assert si_body(ground={"slip_damping": 5.0}).ground.slip_law == "viscous"
    whole = si_body().replace(ground=ce.Ground(1e5, 2e5, 3e5)).ground
    assert whole == ce.Ground(1e5, 2e5, 3e5, "linear", "viscous", 1.0, 1e-3, 0.0, True, True)


def test_replace_fits_the_ground_again_and_with_values_changes_one_constant():
    model = si_body(ground={"friction": 0.5})
    heavy = model.replace(mass=700, gravity=2 * 9.81)
    assert heavy.ground.stiffness == pytest.approx(200 * model.ground.stiffness)
    assert heavy.ground.friction == 0.5
    assert model.with_values({"masses.mass": 700}).ground == model.ground
    assert model.with_values({"links.damping": 5}).replace(mass=700, gravity=19.62).ground == (
        heavy.ground
    )
    assert model.replace(ground=model.ground).replace(mass=700).ground == model.ground
    assert model.on_firm_ground() == model


def test_a_saved_model_states_its_ground(tmp_path):
    model = si_body()
    ce.save_model(model, tmp_path / "saved.toml")
    assert ce.load_model(tmp_path / "saved.toml") == model
    assert f"stiffness = {model.ground.stiffness}" in model_text(model)


def test_a_world_leaves_the_ground_to_suit_the_body():
    model = si_body()
    moon = bodies.in_world(model, {"format": 3, "gravity": 1.62, "ground": {"friction": 0.3}})
    assert moon.ground == si_body(gravity=1.62, ground={"friction": 0.3}).ground
    speck = ce.Model([[9, 0, 0], [9.1, 0, 0]], [[0, 1]], mass=1e-6, gravity=9.81)
    assert bodies.in_world(model, speck).ground == model.ground


def test_a_weightless_body_is_stopped_by_the_floor():
    model = si_body(gravity=0)
    falling = np.tile([0, 0, -1.0], (3, 1))
    path = ce.simulate(model, 0.2, engine="batch", velocities=falling)
    assert path.positions[..., 2].min() > -0.02 * model.size
    assert path.velocities[-1, :, 2].mean() > -1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "thickness"),
    [("triangle", 0.5), ("tetrahedron", 0.02), ("worm", 0.2), ("walker", 0.2), ("tensegrity", 0.2)],
)
def test_a_table_carries_a_body_that_has_a_soft_ground(name, thickness):
    model = bodies.in_world(name, [table(thickness)], at=(0, 0, 3))
    assert heights_after(model, 10).min() > 3 - min(thickness / 2, 0.05 * model.size)


def test_a_table_carries_the_body_of_an_environment():
    obstacle = {"shape": "box", "center": [0, 0, 2.9], "size": [60, 60, 0.2]}
    world = {"format": 4, "ground": {"floor": False}, "obstacles": [obstacle]}
    with gymnasium.make("Crawler2D-v0", world=world, start=(0, 3)) as env:
        env.reset(seed=0)
        for _ in range(30):
            env.step(np.zeros(3))
        assert env.unwrapped.engine.positions[..., 2].min() > 2.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "ground", [{}, {"stiffness": 1e6, "slip_damping": 0, "bounce_damping": 1e7}]
)
@pytest.mark.parametrize("support", ["floor", "obstacle"])
def test_a_body_within_the_friction_cone_stays_put(support, ground):
    angle = np.radians(20)
    turn = Rotation.from_euler("y", angle)
    model = si_body(ground=ground | {"slip_law": "coulomb", "floor": support == "floor"})
    model = model.replace(positions=turn.apply(model.positions.copy()))
    if support == "floor":
        model = model.replace(terrain=ce.Terrain(slope=(-np.tan(angle), 0)))
    else:
        ramp = ce.Obstacle("box", turn.apply([0, 0, -0.5]), (9, 9, 1), rotation=(0, angle, 0))
        model = model.replace(obstacles=[ramp])
    path = ce.simulate(model, 10, engine="batch", settle=1, record_every=1000)
    # The law's creep is below its slip speed, which is 2 µm/s here.
    assert np.abs(path.positions[-1] - path.positions[0]).max() < 10 * 2e-6


@pytest.mark.parametrize("name", ["firm-triangle", "firm-tetrahedron"])
def test_the_analysis_follows_feet_that_stick(name):
    cycle = analysis.find_cycle(name)
    stepped = ce.measure_shift(name, engine="batch").phase_shift
    assert cycle.phase_shift == pytest.approx(stepped, rel=5e-3, abs=1e-9)  # The step's error


@pytest.mark.slow
@pytest.mark.parametrize(("spokes", "slope"), [(6, 0.255), (12, 0.06), (12, 0.1)])
def test_the_analysis_starts_from_a_foot_that_sticks(spokes, slope):
    assert analysis.find_cycle(bodies.rimless_wheel(spokes, slope)).stable


def test_a_mat_on_the_floor_does_not_shorten_the_step():
    assert si_body().replace(obstacles=[table(1e-6, top=1e-6)]).ground == si_body().ground


ON_A_TABLE = ce.load_model("triangle").replace(obstacles=[table(0.5, top=0.0)])


@pytest.mark.slow
@pytest.mark.parametrize("model", [si_body(3), ON_A_TABLE], ids=["floor", "obstacle"])
@pytest.mark.parametrize(
    "start",
    [ce.BatchEngine, ce.BulletEngine, lambda model: ce.MixedEngine([model, model])],
    ids=["batch", "pybullet", "mixed"],
)
def test_a_ground_that_cannot_carry_its_body_is_refused_with_the_cure(model, start):
    with pytest.raises(ce.InputError, match=r"ground.stiffness is 10, .* on_firm_ground\(\)"):
        start(model)
    start(model.on_firm_ground())


def test_the_analysis_and_the_plugin_refuse_it_too(client):
    with pytest.raises(ce.InputError, match="under the ground"):
        analysis.find_rest_state(si_body(3))
    shape = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=(1, 1, 0.1))
    shelf = pybullet.createMultiBody(0, shape, basePosition=(5, 0, 1))
    with pytest.raises(ce.InputError, match="through what it stands on"):
        ce.CrawlerPlugin(client, "triangle", meets=[shelf])


def test_native_contact_needs_no_ground_that_carries():
    path = ce.simulate(si_body(3), 0.2, contact="native", settle=0)
    assert path.positions[..., 2].min() > -1e-3


@pytest.mark.slow
def test_a_command_takes_a_ground_by_name(tmp_path):
    ce.save_model(si_body(3, gait={"amplitude": 0.01}), tmp_path / "old.toml")
    assert "--ground" in call("crawler", "run", tmp_path / "old.toml", code=2).stderr
    ce.save_model(ce.load_model("triangle").replace(ground=None), tmp_path / "new.toml")
    run = call_json("crawler", "run", tmp_path / "new.toml", "--ground", "paper")
    assert run["phase_shift"]["forward"] == pytest.approx(0.04665538, rel=1e-3)  # The paper's


def test_objects_are_solid_without_being_told():
    wedge = [[0, 0, 1.2], [1, 0, 1.2], [0.5, 0, 1.7]]
    tray = [[-1, 0, 0], [2, 0, 0], [2, 0, 1], [-1, 0, 1]]
    model = ce.Model(
        wedge + tray,
        [[0, 1], [1, 2], [2, 0], [3, 4], [4, 5], [5, 6], [6, 3], [3, 5], [4, 6]],
        stiffness=1000,
        planar=True,
        objects={"tray": [3, 4, 5, 6]},
    )
    assert heights_after(model, 5)[:3].min() > 1


STAGGERED = {
    "a wall that ends in the step": [((-1, 0, 0.5), (2, 4, 1)), ((1, 0, 1.0), (2, 4, 1))],
    "tables that are out of line": [((-1, 1, 0.5), (2, 4, 1)), ((1, -1, 0.5), (2, 4, 1))],
}


@pytest.mark.parametrize("boxes", STAGGERED.values(), ids=STAGGERED)
def test_a_foot_finds_no_crack_between_boxes_that_touch_in_part(boxes):
    foot = ce.Model(
        [[-0.01, 0, 1]],
        ground=ce.Ground(floor=False, friction=0),
        obstacles=[ce.Obstacle("box", *box) for box in boxes],
    )
    engine = ce.BatchEngine(foot, 3, threads=1)
    engine.reset(velocities=[[[speed, 0, 0]] for speed in (0.002, 0.02, 0.1)])
    engine.step(steps=round(10 / engine.dt))
    assert engine.positions[..., 2].min() > 1 - 2 * SINKAGE
