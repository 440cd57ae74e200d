"""The fluid against the closed forms of resistive force theory, and the swimmer's analysis."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import in_units

import crawler_env as ce
from crawler_env import analysis
from crawler_env.learn import load_policy

OPEN = ce.Ground(floor=False)


def rod(axis, fluid, **options):
    return ce.Model([[0, 0, 0], 2 * np.asarray(axis)], [[0, 1]], mass=0.05, stiffness=100,
                    damping=1, ground=OPEN, fluid=fluid, **options)  # fmt: skip


def settled(model, engine="batch", time=3):
    path = ce.simulate(model, time, engine=engine, record_every=1000)
    return path.positions[-1], path.velocities[-1]


@given(axis=st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda a: np.linalg.norm(a) > 0.1))
def test_a_rod_sinks_without_turning(axis):
    axis, (along, across, weight) = axis / np.linalg.norm(axis), (0.5, 1.3, 0.1 * 0.75)
    positions, velocities = settled(rod(axis, ce.Fluid(along, across, buoyancy=0.25)))
    lengthways = np.outer(axis, axis)
    expected = weight / 2 * (lengthways / along + (np.eye(3) - lengthways) / across) @ (0, 0, -1)
    np.testing.assert_allclose(velocities, [expected] * 2, atol=1e-12)  # The transient is e^-30.
    np.testing.assert_allclose(positions[1] - positions[0], 2 * axis, atol=1e-12)


def test_the_widest_glide_is_19_47_degrees(engine):
    def glide(tilt):
        axis = (np.cos(tilt), 0, np.sin(tilt))
        x, _, z = settled(rod(axis, ce.Fluid(0.5, 1.0)), engine)[1][0]
        return np.arctan(x / z)

    best = np.arctan(1 / np.sqrt(2))
    assert glide(best) == pytest.approx(np.arctan(1 / np.sqrt(8)), rel=1e-10)
    assert max(glide(best - 0.02), glide(best + 0.02)) < glide(best)


@pytest.mark.parametrize(("axis", "drag"), [((1, 0, 0), 1.3), ((0, 0, 1), 0.5)])
def test_quadratic_drag_gives_the_terminal_speed_and_a_current_carries_it(axis, drag):
    fluid = ce.Fluid(0.5, 1.3, law="quadratic", current=(0, 0, 0.4))
    velocities = settled(rod(axis, fluid), time=8)[1]
    assert velocities[:, 2] == pytest.approx(0.4 - np.sqrt(0.1 / (2 * drag)), rel=1e-9)


@pytest.mark.parametrize(("law", "torque"), [("linear", 2**3 / 12), ("quadratic", 2**4 / 32)])
def test_a_turning_rod_feels_the_integrals_torque(law, torque):
    dynamics = analysis.dynamics.Dynamics(rod((1, 0, 0), ce.Fluid(0.5, 1.0, law=law), gravity=0))
    forces = dynamics.at(np.array([0.0, 0, 0, 2, 0, 0]), np.array([0.0, -1, 0, 0, 1, 0])).force
    assert forces == pytest.approx([0, torque / 2, 0, 0, -torque / 2, 0])


def filament(cells, waves, bend, across, period=1.0):
    """A thin braced ladder of length 1, whose lower edge alone meets the fluid."""
    step, width = 1 / cells, 0.5 / cells
    positions = [(step * i, 0, width * j) for i in range(cells + 1) for j in (0, 1)]
    lower, upper = ([(2 * i + j, 2 * i + 2 + j) for i in range(cells)] for j in (0, 1))
    web = [(2 * i, 2 * i + 1) for i in range(cells + 1)] + [
        (2 * i, 2 * i + 3) for i in range(cells)
    ]
    wet, others = np.arange(2 * cells + len(web)) < cells, np.zeros(len(web))
    phases = 2 * np.pi * waves * step * np.arange(cells)
    swings = np.concatenate([np.zeros(cells), np.full(cells, bend * step * width), others])
    return ce.Model(
        positions, lower + upper + web, mass=1e-4, stiffness=2e4, damping=0.02, gravity=0,
        planar=True, ground=OPEN, fluid=ce.Fluid(1.0 * wet, across * wet),
        gait=ce.Gait(swings, np.concatenate([phases, phases, others]), period=period),
    )  # fmt: skip


def prescribed(shapes, cells, across):
    """The Stokes shift of a chain of links of fixed length, whose angles are `shapes(share)`."""
    chain = ce.Model(
        [(i / cells, 0, 0) for i in range(cells + 1)], [(i, i + 1) for i in range(cells)],
        damping=0, gravity=0, planar=True, ground=OPEN, fluid=ce.Fluid(1.0, across),
    )  # fmt: skip

    def loop(share):
        angles = shapes(share, (np.arange(cells) + 0.5) / cells)
        links = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)]) / cells
        return np.vstack([np.zeros(3), links.cumsum(axis=0)])

    return analysis.holonomy(chain, loop, "stokes").forward


def wave(waves, slope):
    return lambda share, places: slope * np.cos(2 * np.pi * (waves * places - share))


def test_a_long_filament_swims_against_its_wave_at_taylors_speed():
    """The ends cost 3 / (π waves)², and 24 links a wave about 0.6%."""
    waves, slope = 8, 0.02  # The slope is k b.
    expected = -(1 / waves) * (2.0 - 1) * slope**2 / 2
    assert prescribed(wave(waves, slope), 24 * waves, 2.0) == pytest.approx(expected, rel=0.015)


@pytest.mark.slow
def test_a_driven_filament_in_the_engine_swims_at_that_speed_too():
    waves, cells, slope = 3, 48, 0.1
    body = filament(cells, waves, slope * 2 * np.pi * waves, 2.0)
    shift = ce.measure_shift(body, engine="batch", periods=3).phase_shift.forward
    # The same ends and links cost 5% here, as the chain shows, and the ladder's give 1% more.
    assert shift == pytest.approx(-prescribed(wave(waves, slope), cells, 2.0), rel=0.02)
    assert shift == pytest.approx((1 / waves) * slope**2 / 2, rel=0.07)


def test_a_scallop_and_a_stroke_with_equal_drags_get_nowhere():
    def out_and_back(share, places):
        return np.sin(2 * np.pi * share) * (places**2 + np.sin(5 * places))

    assert abs(prescribed(wave(1, 0.8), 12, 2.0)) > 0.05
    assert prescribed(out_and_back, 12, 2.0) == pytest.approx(0, abs=1e-9)
    assert prescribed(wave(1, 0.8), 12, 1.0) == pytest.approx(0, abs=1e-9)


@pytest.fixture(scope="module")
def swimmer():
    return ce.load_model("swimmer")


def travel(cycle):
    return cycle.speed * cycle.period


def test_the_swimmers_cycle_is_what_the_engine_settles_on(swimmer):
    cycle, crawl = analysis.find_cycle(swimmer), ce.measure_shift(swimmer, engine="batch")
    assert (cycle.stable, crawl.converged) == (True, True)
    assert len(cycle.multipliers) == 4 * swimmer.mass_count - 3  # Less two shifts and the pitch
    assert cycle.tilt == pytest.approx(0, abs=1e-9)  # Its two sides mirror each other.
    positions, velocities = cycle.state()
    path = ce.simulate(swimmer, 4, engine="batch", positions=positions, velocities=velocities)
    moved = (path.positions[-1] - path.positions[0]).mean(axis=0)
    # The engine's step is good to 2e-5.
    assert moved == pytest.approx((cycle.phase_shift.forward, 0, cycle.rise), abs=1e-4)
    assert crawl.phase_shift.forward == pytest.approx(travel(cycle), rel=1e-3)  # It heads 1° off.
    assert cycle.reconstructed_shift() == pytest.approx(cycle.phase_shift, abs=1e-8)


@pytest.fixture(scope="module")
def small_swimmer(triangle):
    return triangle.replace(ground=OPEN, fluid=ce.Fluid(1, [2, 5, 3], buoyancy=1))


def test_the_bundled_swimmer_has_a_stokes_limit(swimmer):
    """Its own inertia costs a tenth, as the cycles of ever lighter ones show."""
    assert analysis.stokes_shift(swimmer).forward == pytest.approx(0.755, abs=5e-4)


def test_a_lighter_swimmer_tends_to_its_stokes_limit(small_swimmer):
    limit, corrected = (
        analysis.stokes_shift(small_swimmer.replace(mass=0.005), corrected=x) for x in (0, 1)
    )
    misses = [
        analysis.find_cycle(small_swimmer.replace(mass=mass)).phase_shift.forward - limit.forward
        for mass in (0.005, 0.0025)
    ]
    assert misses[0] / misses[1] == pytest.approx(2, rel=0.1)  # First order in the masses
    assert corrected.forward - limit.forward == pytest.approx(misses[0], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "removed"),
    [
        ({"fluid.buoyancy": 0.9}, 2),  # It sinks as it swims.
        ({"ground.floor": True}, 3),  # It floats clear of the floor.
    ],
)
def test_the_analysis_removes_the_motions_that_are_free(swimmer, changes, removed):
    if "ground.floor" in changes:
        body = swimmer.replace(
            ground=ce.Ground.paper(), positions=swimmer.positions + np.array([0, 0, 5])
        )
    else:
        body = swimmer.with_values(changes | {"masses.mass": [0.8, 0.2] * 6})
    cycle = analysis.find_cycle(body)
    assert len(cycle.multipliers) == 4 * body.mass_count - removed
    positions, velocities = cycle.state()
    path = ce.simulate(body, 4, engine="batch", positions=positions, velocities=velocities)
    moved = (path.positions[-1] - path.positions[0]).mean(axis=0)
    assert moved == pytest.approx((cycle.phase_shift.forward, 0, cycle.rise), abs=1e-4)


def test_a_weightless_body_in_space_screws_along(tetrahedron):
    body = tetrahedron.replace(ground=OPEN, fluid=ce.Fluid(1, 6), gravity=0)
    cycle = analysis.find_cycle(body)
    assert cycle.stable
    assert len(cycle.multipliers) == 24 - 6
    positions, velocities = cycle.state()
    end = ce.simulate(body, 1, engine="batch", dt=0.001, positions=positions, velocities=velocities)
    moved = (end.positions[-1] - end.positions[0]).mean(axis=0)
    assert moved == pytest.approx((*cycle.phase_shift[1:], cycle.rise), abs=1e-6)
    assert min(cycle.tilt, travel(cycle)) > 1e-4


@pytest.mark.parametrize(
    ("tool", "changes", "words"),
    [
        (analysis.stokes_shift, {"law": "quadratic"}, "fluid.law"),
        (analysis.shift_form, {}, r"small-gait theory cannot handle a \[fluid\]"),
        (analysis.find_rest_state, {"buoyancy": 0.5}, "sinks for ever"),
        (lambda model: ce.BulletEngine(model, contact="native"), {}, "no floor"),
        (lambda model: model.with_values({"fluid.current[1]": 1}), {}, "planar model needs 0"),
        (lambda model: model.replace(terrain=ce.Terrain()), {}, "ground.floor is false"),
        (lambda model: model.with_values({"fluid.along": [1, 2]}), {}, r"each link \(26\)"),
    ],
)
def test_a_tool_that_cannot_serve_says_why(swimmer, tool, changes, words):
    with pytest.raises(ce.CrawlerError, match=words):
        tool(swimmer.replace(fluid=ce.Fluid(**vars(swimmer.fluid) | changes)))


def test_a_current_only_carries_a_planar_swimmer_and_is_refused_where_it_picks_a_heading(swimmer):
    with pytest.raises(ce.InputError, match=r"fluid\.current makes"):
        analysis.find_cycle(
            ce.load_model("tetrahedron").replace(fluid=ce.Fluid(1, 2, current=(1, 0, 0)))
        )
    with pytest.raises(ce.InputError, match=r"add a \[fluid\] table"):
        ce.load_model("triangle").value("fluid.along")
    current = np.array([0.3, 0, -0.2])
    still = ce.simulate(swimmer, 4, engine="batch", settle=0)
    carried = ce.simulate(swimmer.with_values({"fluid.current": current}), 4, engine="batch",
                          velocities=np.tile(current, (12, 1)))  # fmt: skip
    np.testing.assert_allclose(carried.positions[-1], still.positions[-1] + 4 * current, atol=1e-11)
    assert carried.energy.fluid_loss == pytest.approx(still.energy.fluid_loss, abs=1e-10)


def test_other_units_give_the_same_swimmer(small_swimmer):
    swimmer, length, mass, time = small_swimmer, 0.01, 0.002, 0.05
    drags = {
        key: swimmer.value(key) * mass / time / length for key in ("fluid.along", "fluid.across")
    }
    small = in_units(swimmer, length, mass, time).with_values(drags)
    assert travel(analysis.find_cycle(small)) == pytest.approx(
        length * travel(analysis.find_cycle(swimmer)), rel=1e-7
    )


def test_the_bundled_policy_earns_its_reward_by_swimming(swimmer):
    policy, rewards = load_policy("Swimmer2D-v1"), 0.0
    with gymnasium.make("crawler_env:Swimmer2D-v1") as env:
        observation, _ = env.reset(seed=0)
        start = env.unwrapped.engine.positions.mean(axis=0)
        for _ in range(200):
            observation, reward, ended, *_ = env.step(policy(observation))
            rewards += reward
            assert not ended
        covered = (env.unwrapped.engine.positions.mean(axis=0) - start)[0] / swimmer.size
    assert covered / 20 == pytest.approx(rewards / 200, rel=1e-9)
    assert covered / 20 > 0.9  # Its own gait makes 0.18.
