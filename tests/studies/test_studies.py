"""Sweeps, on this machine and on a real Dask cluster on loopback; and basins."""

import csv
import json
import socket
import subprocess
import sys

import distributed
import numpy as np
import pytest
from support import TABLE, call, call_json, lone_mass, start, wait_until

import crawler_env as ce
from crawler_env import view
from crawler_env.studies import Basin, load_sweep, run_sweep, sample_basin

# Twelve chunks, which last long enough to be interrupted
BIG = [
    "sweep",
    "tetrahedron",
    "--vary",
    "epsilon=0.1:0.6",
    "--vary",
    "period=0.8:1.1",
    "--samples",
    24_000,
]


def test_a_grid_gives_the_table():
    sweep = run_sweep("triangle", {"epsilon": list(TABLE), "gait.period": [1]})
    np.testing.assert_allclose(sweep["forward"], [row[0] for row in TABLE.values()], rtol=2e-3)
    assert set(sweep["status"]) == {"converged"}
    assert list(dict(sweep))[:3] == ["gait.epsilon", "gait.period", "turn"]


def test_each_point_is_the_run_of_its_own_model(tetrahedron):
    ranges = {
        "period": (0.5, 2),
        "links.stiffness": (10, 3000, "log"),
        "gait.phase[2]": (0, 6),
        "masses.mass[3]": (0.5, 1),
    }
    sweep = run_sweep(
        tetrahedron.with_values({"gait.epsilon": 0.01}), ranges, samples=6, periods=120
    )
    assert len(set(sweep["dt"])) == 6
    for row in range(6):
        model = sweep.model.with_values({key: sweep[key][row] for key in sweep.varied})
        alone = ce.measure_shift(
            model, engine="batch", dt=sweep["dt"][row], periods=120
        ).phase_shift
        # They settle with different steps, of which nothing is left after 120 periods.
        np.testing.assert_allclose([sweep[part][row] for part in alone._fields], alone, atol=1e-9)


def test_a_point_that_fails_is_a_row_with_a_reason(tmp_path):
    run_sweep(
        "triangle", {"epsilon": [0.5, 1e200], "links.damping": [10, 1e4]}, dt=0.01, out=tmp_path
    )
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == [
        "converged",
        "dt too large",
        "diverged",
        "dt too large",
    ]
    assert [row["forward"] for row in rows[1:]] == ["", "", ""]
    assert list(run_sweep("triangle", {"links.stiffness": [1e30]})["status"]) == ["too stiff"]


def test_a_stored_sweep_loads_resumes_and_refuses_other_settings(tmp_path):
    settings = {"vary": {"epsilon": (0, 0.5)}, "samples": 5000, "periods": 2, "out": tmp_path}
    first = run_sweep("tetrahedron", **settings)
    kept = (tmp_path / "chunks" / "000000.npz").stat().st_mtime_ns
    (tmp_path / "chunks" / "000001.npz").write_text("damaged")
    with pytest.raises(ce.InputError, match="lacks 1 of its 3 chunks"):
        load_sweep(tmp_path)
    run_sweep("tetrahedron", threads=1, **settings)
    np.testing.assert_array_equal(load_sweep(tmp_path)["forward"], first["forward"])
    assert (tmp_path / "chunks" / "000000.npz").stat().st_mtime_ns == kept
    for model, change, message in (
        ("triangle", {}, "another model"),
        ("tetrahedron", {"periods": 3}, "periods 2, not 3"),
    ):
        with pytest.raises(ce.InputError, match=message):
            run_sweep(model, **settings | change)


@pytest.mark.slow
@pytest.mark.parametrize(
    "vary",
    [
        ["epsilon=0.5"],
        ["epsilon=0.1:0.5:3", "ground.stiffness=5:500:3:log"],
        ["epsilon=0,0.5", "period=1", "gravity=1,2"],
    ],
)
def test_the_command_writes_a_table_and_a_picture(tmp_path, vary):
    found = call_json("crawler", "sweep", "--out", tmp_path, *(f"--vary={each}" for each in vary))
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 1 + found["points"]
    assert found["fastest"]["gait.epsilon"] > 0
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


def test_the_heat_map_puts_each_value_in_its_cell():
    sweep = run_sweep("triangle", {"epsilon": [0.1, 0.3, 0.2], "period": [1, 2]})
    cells = view.plot_sweep(sweep).collections[0].get_array()
    np.testing.assert_allclose(cells.T, sweep["speed"].reshape(3, 2)[[0, 2, 1]])


@pytest.fixture(scope="module")
def local_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    call("crawler", *BIG, "--out", folder)
    return (folder / "results.csv").read_bytes()


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, each a process of its own."""

    def launch(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            *local,
            "--scheduler-file",
            "scheduler.json",
        ]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)

    processes = [launch("scheduler", "--port", "0")]
    processes += [launch("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with distributed.Client(
            scheduler_file=str(tmp_path / "scheduler.json"), timeout=120
        ) as client:
            client.wait_for_workers(2, timeout=120)
        yield json.loads((tmp_path / "scheduler.json").read_text())["address"], processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_equals_the_local_sweep_despite_kills(cluster, local_table, tmp_path):
    address, (scheduler, worker, _) = cluster
    arguments = ["crawler", *BIG, "--scheduler", address, "--out", tmp_path / "sweep"]

    def finished():
        return len(list(tmp_path.glob("sweep/chunks/0*.npz")))

    process = start(*arguments)
    wait_until(lambda: finished() >= 2)
    process.kill()
    process.communicate()
    before = finished()
    process = start(*arguments)
    wait_until(lambda: finished() > before)
    worker.kill()
    assert finished() < 12
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    assert (tmp_path / "sweep" / "results.csv").read_bytes() == local_table

    process = start(*arguments[:-1], tmp_path / "orphan")
    wait_until(lambda: list(tmp_path.glob("orphan/chunks/0*.npz")))
    scheduler.kill()
    errors = process.communicate(timeout=300)[1]
    assert (process.returncode, "resume" in errors, "Traceback" in errors) == (1, True, False), (
        errors
    )


@pytest.mark.slow
def test_an_unreachable_scheduler_is_refused(tmp_path):
    with socket.socket() as reserved:  # Bound, so that it is ours, and not listening.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        done = call("crawler", *BIG, "--scheduler", address, "--out", tmp_path / "sweep", code=2)
    assert "cannot reach a Dask scheduler" in done.stderr
    assert not (tmp_path / "sweep").exists()


@pytest.mark.slow
def test_small_kicks_return_and_large_ones_tip_the_triangle(tmp_path):
    found = call_json(
        "crawler",
        "basin",
        "--kicks",
        2000,
        "--plot",
        tmp_path / "basin.png",
        "--out",
        tmp_path / "kicks.csv",
    )
    assert 0.6 < found["radius"] < 1.1
    assert found["outcomes"]["another face down"] > 200
    assert found["bands"]["shares"][0] == [1, 0, 0]
    assert len((tmp_path / "kicks.csv").read_text().splitlines()) == 2001


def test_a_body_with_one_way_to_lie_always_returns():
    basin = sample_basin(lone_mass(gait=ce.Gait([])), 100, max_kick=2)
    assert set(basin.outcomes) == {"same gait"}
    assert basin.radius == 2
    assert basin.risk == pytest.approx(3 / 100, rel=0.02)  # The rule of three


def test_the_stated_confidence_holds_on_a_known_basin(triangle):
    """Kicks above 1 fail half the time, so a radius r hides a share (r - 1) / 2r of failures."""
    random, covered = np.random.default_rng(0), []
    for _ in range(2000):
        sizes = random.uniform(0, 3, 200)
        failed = (sizes > 1) & (random.random(200) < 0.5)
        basin = Basin(triangle, 3.0, sizes, np.where(failed, "other", "same gait"))
        covered.append((basin.radius - 1) / (2 * basin.radius) <= basin.risk)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)  # Three standard errors


def test_a_kick_that_is_too_hard_for_the_default_step_is_tried_at_a_finer_one(
    triangle, monkeypatch
):
    def kick(engine, changes):  # At the default step, the odd crawlers blow up.
        blows_up = (np.arange(engine.count) % 2 == 1) & (engine.dt == default_dt)
        real_kick(engine, changes * np.where(blows_up, 1e200, 1)[:, None, None])

    default_dt = ce.BatchEngine(triangle).dt
    expected = sample_basin(triangle, 16).outcomes
    assert set(expected[1::2]) == {"same gait", "another face down"}
    real_kick = ce.BatchEngine.kick
    monkeypatch.setattr(ce.BatchEngine, "kick", kick)
    assert sample_basin(triangle, 16).outcomes.tolist() == expected.tolist()
    assert set(sample_basin(triangle, 16, dt=default_dt).outcomes[1::2]) == {"other"}


def test_a_gait_with_no_cycle_has_no_basin(triangle):
    with pytest.raises(ce.ConvergenceError, match="does not repeat"):
        sample_basin(triangle.with_values({"gait.epsilon": 0.9, "gait.period": 4}), 10)


def test_a_sweep_on_firm_ground_chooses_its_own_step(triangle):
    firm = triangle.on_firm_ground(sinkage=1e-5)
    sweep = run_sweep(firm, {"ground.friction": [0.5, 1.0]}, periods=30)
    assert sweep["forward"][1] == pytest.approx(-0.1872, rel=0.01)  # Native contact's
    assert sweep["dt"].max() < 6.4e-4
