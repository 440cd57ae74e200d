"""Evolution, on small grids and short episodes. `benchmarks/evolution.py` has the long runs."""

import csv
import json
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import distributed
import gymnasium
import numpy as np
import pytest
from hypothesis import given, strategies as st
from PIL import Image
from scipy.ndimage import label
from support import ROOT, call, call_json, start, wait_until
from typer.testing import CliRunner

import crawler_env as ce
from crawler_env import learn
from crawler_env.cli.main import app
from crawler_env.envs import Task
from crawler_env.envs.episodes import Episodes, play, seeded
from crawler_env.envs.settings import Settings
from crawler_env.evolution import finals, genomes, runs
from crawler_env.evolution.checkpoints import EvolutionState, beginning
from crawler_env.evolution.controls import Setup, policy_of
from crawler_env.evolution.genomes import Scored
from crawler_env.evolution.plans import EvolutionPlan
from crawler_env.evolution.trials import LANES, Entry, Results, confirmed, results_of, settled

SMALL = {"size": (2, 3), "population": 10, "max_episode_steps": 40}


@pytest.fixture(autouse=True)
def one_finalist(monkeypatch):
    monkeypatch.setattr(runs, "_FINALISTS", 1)


def results(found):
    return [(x.score, x.genome.grid.tolist(), x.genome.weights.tolist()) for x in found]


@given(st.integers(0, 2**32), st.sampled_from([(1, 1), (5, 5), (2, 3, 4), (9, 9)]))
def test_every_child_is_a_robot_and_inherits_its_control(seed, shape):
    random = np.random.default_rng(seed)
    grids = genomes.founding_grid(shape, random), genomes.random_grid(shape, random)
    assert all(label(grid)[1] == 1 and grid.shape == shape for grid in grids)
    parent = genomes.with_new_control(grids[seed % 2], 5, random)
    child, tuned = (
        x(parent, random) for x in (genomes.with_changed_body, genomes.with_changed_control)
    )
    assert label(child.grid)[1] == 1
    assert (child.grid > 2).any()
    assert (child.grid != parent.grid).any()
    assert child.weights is parent.weights
    assert tuned.grid is parent.grid


def test_a_quick_finish_scores_more_and_a_pass_through_costs_more_than_a_failure():
    played = Episodes(
        returns=np.array([2.0, 2.0, -2.0, 3.0]),
        lengths=np.array([2, 2, 2, 10]),
        end_reasons=np.array(["success", "passed through", "failed", "time limit"], object),
        failure_rewards=np.array([0.0, 0.0, -3.0, 0.0]),
        passed_through=np.array([False, True, False, False]),
    )
    found = results_of(played, actions=10, failure_penalty=3.0)
    assert found.scores == pytest.approx([2 * 1.8, -3, 1 - 0.3, 3])
    assert found.returns.tolist() == [2, 2, -2, 3]


def test_a_lucky_leader_plays_on_until_its_score_is_its_own():
    def play(entries, _actions, finer):  # A robot's true score is its period.
        assert finer == 2
        scores = np.array([[genome.period for genome in entry.genomes] for entry in entries])
        return Results(scores, scores / 2)

    robots = [
        genomes.Genome(np.array([[3]]), np.zeros((1, 3)), true) for true in (1.0, 4.0, 3.0, 2.5)
    ]
    members = [
        Scored(9.0, robots[0], 16, 4.5),
        *(Scored(x.period, x, 0, x.period / 2) for x in robots[1:]),
    ]
    once = confirmed(members, [], (0,), 1, play)
    assert [(x.score, x.starts) for x in once] == [(5, 32), (4, 16), (3, 16), (2.5, 0)]
    veterans = [each._replace(starts=128) for each in members]
    assert [x.starts for x in confirmed(veterans, [], (0,), 1, play)] == [128] * 4
    members = settled(members, (0,), 1, play)
    assert [(x.score, x.starts) for x in members[:3]] == [(4, 384), (3, 384), (2.5, 384)]
    assert members[3].score == (9 * 16 + 384) / 400
    assert [x.mean_return for x in members] == [x.score / 2 for x in members]


def test_a_second_score_takes_more_starts_while_it_is_in_doubt():
    seeds = []

    def rounds(*scores):
        return lambda seed: (seeds.append(seed), Results(np.array(scores), -np.array(scores)))[1]

    assert finals.mean_of(rounds(5.0, 5.1), 7) == pytest.approx((5.05, -5.05))
    assert finals.mean_of(rounds(0.0, 10.0), 7) == (5, -5)
    assert seeds == [7, 7, 9, 11, 13, 15, 17]


@pytest.mark.slow
def test_the_folder_has_a_champion_whose_score_is_its_raw_motion(tmp_path):
    found = ce.evolve("Voxel/Walker-v0", generations=4, out=tmp_path, **SMALL)
    champion, policy = found.finalists[0], learn.load_policy(tmp_path)
    assert found.curve[-1].best > max(found.curve[0].best, 0.05)
    with policy.make_env() as env:
        seen = env.reset(seed=5)[0]
        before = env.unwrapped.engine.positions[..., 0].mean()
        for _ in range(40):
            seen = env.step(policy(seen))[0]
        travel = env.unwrapped.engine.positions[..., 0].mean() - before
    # Starts differ by their noise, and so short an episode does not forget it.
    returns = champion.mean_return, champion.return_at_finer_dt, champion.return_in_pybullet
    for score in (champion.score, champion.at_finer_dt, champion.in_pybullet, *returns):
        assert score == pytest.approx(0.1 * travel, rel=0.15)
    again = gymnasium.make("Voxel/Walker-v0", body=tmp_path / "champion.npz").unwrapped.model
    assert again == gymnasium.make("Voxel/Walker-v0", body=found.body).unwrapped.model
    assert ce.load_model(tmp_path / "champion.toml").voxels.kinds.tolist() == found.body.tolist()
    assert Image.open(tmp_path / "champion.gif").n_frames > 10
    assert {"curve.csv", "curve.png", "gallery.png"} < {x.name for x in tmp_path.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ga", "map-elites"])
def test_a_seed_gives_one_result_on_any_threads_and_across_a_resume(method, tmp_path):
    given = SMALL | {"method": method, "seed": 3, "feedback": True}
    whole = ce.evolve("Voxel/Pusher-v0", generations=2, threads=1, **given)
    ce.evolve("Voxel/Pusher-v0", generations=1, threads=2, out=tmp_path, **given)
    resumed = ce.evolve(None, generations=2, threads=3, out=tmp_path, resume=True)
    assert results(resumed.survivors) == results(whole.survivors)
    with pytest.raises(ce.InputError, match="`seed` is 4, but the checkpoint"):
        ce.evolve(None, out=tmp_path, resume=True, seed=4)
    with pytest.raises(ce.InputError, match="already holds a run"):
        ce.evolve("Voxel/Pusher-v0", out=tmp_path)


class Stretch(Task):
    def rewards(self, step):
        return {"height": np.ptp(step.positions[..., 2], axis=1)}


@pytest.mark.slow
def test_it_takes_a_task_of_your_own_and_robots_in_space():
    tall = ce.evolve("Voxel/Walker-v0", task=Stretch(), generations=3, **SMALL)
    assert (tall.body == 4).any()
    given = {"size": (1, 2, 2), "population": 2, "max_episode_steps": 4}
    solid = ce.evolve("Crawler3D-v1", generations=1, **given)
    assert solid.body.shape == (1, 2, 2)
    assert np.isfinite(solid.finalists[0].in_pybullet)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"randomize": 0.3, "energy_cost": 0.1, "jerk_cost": 0.1, "task": Stretch()},
        {"sensors": ["rays", "imu"], "history": 2, "sensor_noise": 0.1, "sensor_bias": 0.1},
        {"action_delay": (0, 2), "observation_delay": 2},
        {"env_id": "Crawler2D-v1", "task": "goal", "feedback": True},
        {"env_id": "Swimmer2D-v1", "energy_cost": 0.01},
    ],
    ids=lambda given: ",".join(given),
)
def test_a_trial_earns_what_its_policy_does_in_an_environment_of_its_own(given):
    plan = EvolutionPlan.checked({"size": (2, 3), "max_episode_steps": 10} | given)
    setup = Setup.of(plan)
    random = np.random.default_rng(0)
    weights = random.normal(0, 0.4, (6, setup.inputs))
    genome = genomes.Genome(np.array([[0, 3, 0], [4, 3, 4]]), weights, 9.0)
    other = genome._replace(grid=np.array([[3, 3, 3], [4, 0, 4]]))
    entries = [Entry([each] * LANES, (5,)) for each in (other, genome)]
    in_trial = runs.play_entries(setup, 1, None, entries, 10).returns[1]
    policy = policy_of(plan, setup, genome)
    with policy.make_env(engine="batch", dt=setup.dt) as env:
        alone = [play(env, policy, seeded([[5, lane]]), 10).returns[0] for lane in range(LANES)]
    # Trials are in float32.
    assert in_trial == pytest.approx(alone, abs=2e-3 * np.abs(alone).max())


@pytest.mark.slow
def test_the_command_evolves_a_swimmer_that_only_the_water_moves(tmp_path):
    flags = "--size 2x4 --population 6 --generations 2 --max-episode-steps 60 --threads 1"
    flags += " --randomize 0.1 --energy-cost 0.001 --action-delay 1"
    words = ["evolve", "Swimmer2D-v1", *flags.split(), "--out", str(tmp_path)]
    assert CliRunner().invoke(app, words).exit_code == 0
    policy = learn.load_policy(tmp_path)
    model = policy.settings["model"]
    assert not model.ground.floor
    assert (policy.settings["randomize"], policy.settings["energy_cost"]) == (0.1, 0.001)

    def travel(**changes):
        path = learn.record_episode(policy, engine="batch", reset_noise=0, **changes)
        return np.average(path.positions[-1, :, 0] - path.positions[0, :, 0], weights=model.mass)

    assert travel() > 0.3 * model.size
    # With no drag, momentum is conserved.
    dry = model.replace(fluid=ce.Fluid(0.0, 0.0, buoyancy=1.0))
    assert travel(model=dry) == pytest.approx(0, abs=1e-9)


class Fall(Task):
    """Fails at the first action, which then earns nothing but the cost of 10."""

    failure_penalty = 10.0

    def rewards(self, step):
        return {"alive": np.ones(len(step.positions))}

    def has_failed(self, step):
        return np.ones(len(step.positions), bool)


def test_the_hint_goes_on_to_the_budget_and_the_return_stands_beside_the_score(
    tmp_path, monkeypatch
):
    def interrupt(state):
        monkeypatch.setattr(EvolutionState, "save", save)
        save(state)
        raise KeyboardInterrupt

    save = EvolutionState.save
    monkeypatch.setattr(EvolutionState, "save", interrupt)
    flags = "--size 1x2 --population 2 --max-episode-steps 10 --generations 3 --threads 1"
    task = ["--task", f"{__name__}:Fall"]
    stopped = CliRunner().invoke(app, ["evolve", *flags.split(), *task, "--out", str(tmp_path)])
    hint = shlex.split(stopped.stderr.split("Go on with: ")[1].splitlines()[0])
    said = json.loads(CliRunner().invoke(app, [*hint[1:], "--json"]).stdout)
    assert said["generations"] == 3
    # The score forgives nine tenths of the failure's cost, and the return none.
    for name in ("score", "at_finer_dt", "in_pybullet"):
        assert said[name] == -1
    assert said["mean_return"] == said["return_at_finer_dt"] == said["return_in_pybullet"] == -10
    rows = csv.DictReader((tmp_path / "curve.csv").read_text().splitlines())
    points = [(row["best"], row["best_return"], row["median_return"]) for row in rows]
    assert points == [("-1", "-10", "-10")] * 3


def test_a_checkpoint_with_no_budget_or_returns_gets_them(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/1/evolution", tmp_path / "old")
    assert beginning(None, {}, folder, resume=True).budget.seconds == 120
    found = ce.evolve(out=folder, resume=True, generations=2)
    assert np.isfinite([x.mean_return for x in found.survivors]).all()
    assert [np.isnan(x.best_return) for x in found.curve] == [True, False]
    # Past the usual two minutes, nothing tells how long it was meant to go on.
    arrays = dict(np.load(ROOT / "tests/stored/1/evolution/checkpoint.npz"))
    arrays["curve"][-1, 2] = 128
    np.savez(folder / "checkpoint.npz", **arrays)
    with pytest.raises(ce.InputError, match="give `minutes` or `generations`"):
        ce.evolve(out=folder, resume=True)


@pytest.mark.parametrize(
    ("env_id", "name"),
    [("Swimmer2D-v1", "swimmer"), ("Crawler2D-v0", "triangle"), ("Crawler3D-v0", "tetrahedron")],
)
def test_an_evolution_of_format_1_goes_on_where_it_began_on_dry_firm_ground(env_id, name, tmp_path):
    arrays = dict(np.load(ROOT / "tests/stored/3/evolution/checkpoint.npz"))
    header = json.loads(str(arrays.pop("header")))
    size = (2, 2) if ce.load_model(name).planar else (1, 2, 2)
    header["plan"] |= {"env_id": env_id, "size": size}
    model = (ROOT / f"models/{name}.toml").read_text()
    header["plan"]["settings"] |= {"model": model, "scenario": None, "task": "forward"}
    np.savez(tmp_path / "checkpoint.npz", header=json.dumps(header), **arrays)
    settings = beginning(env_id, {}, tmp_path, resume=True).plan.settings
    grid = np.full(size, 3)
    firm = Settings("firm-triangle" if len(size) == 2 else "firm-tetrahedron", body=grid)
    assert replace(settings, body=grid).whole_model() == firm.whole_model()


@pytest.mark.slow
def test_a_kill_loses_one_generation_at_most(tmp_path):
    given = "--size", "2x3", "--population", 4, "--max-episode-steps", 12, "--out", tmp_path
    with start("crawler", "evolve", *given, "--minutes", 9) as process:
        try:
            wait_until((tmp_path / "curve.csv").exists, 400)
        finally:
            process.kill()
    done = len(beginning(None, {}, tmp_path, resume=True).curve)
    said = call_json("crawler", "evolve", "--resume", "--out", tmp_path, "--generations", done + 1)
    assert said["bodies"] == 4 * (done + 1)
    assert json.loads(call("crawler", "play", tmp_path, "--json").stdout)["episodes"]


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_also_when_a_worker_is_killed():
    local = ce.evolve("Voxel/Walker-v0", generations=3, **SMALL)
    options = {"n_workers": 0, "processes": False, "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            wait_until(lambda: len(cluster.scheduler.workers) == 2)
            given = {"scheduler": cluster.scheduler_address, "generations": 3, **SMALL}
            far = ce.evolve("Voxel/Walker-v0", on_generation=lambda _: workers[0].kill(), **given)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert results(far.survivors) == results(local.survivors)


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("Voxel/Walker-v0", {"size": (5, 5, 5)}, "`size`, in rows and columns"),
        ("Voxel/Walker-v0", {"size": (30, 30)}, "from 1 to 400"),
        ("Voxel/Walker-v0", {"body": [[3]]}, "is what evolves"),
        ("Voxel/Walker-v0", {"method": "cma"}, "map-elites"),
        ("Voxel/Walker-v0", {"minutes": 0}, "`minutes` is 0"),
        ("Voxel/Climber-v0", {"size": (4, 6)}, "smaller body"),
        ("Voxel/Walker-v0", {"sensors": ["lengths"]}, "`sensors` has 'lengths'"),
        ("Voxel/Walker-v0", {"history": 2, "feedback": False}, "`history` is for reflexes"),
        ("Voxel/Walker-v0", {"sensor_noise": {"positions": 0.1}}, "in sensor_noise"),
        ("Voxel/Walker-v0", {"randomize": {"links.stiffness[30]": 0.1}}, "`randomize` has"),
        ("Voxel/Walker-v0", {"contact": "native"}, "`contact` is 'native'"),
        ("Voxel/Wlker-v0", {}, "did you mean"),
    ],
)
def test_bad_input_is_refused_before_any_folder_is_made(name, given, words, tmp_path):
    with pytest.raises(ce.InputError, match=words):
        ce.evolve(name, out=tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()
