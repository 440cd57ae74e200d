"""No mishap loses a result, or a file that was there before."""

import json
import os
import shutil
import signal
import tracemalloc

import numpy as np
import psutil
import pytest
from support import ROOT, call, on_a_full_disk, start, wait_until

import crawler_env as ce
from crawler_env import archives, files
from crawler_env.cli.outputs import Outputs
from crawler_env.cli.signals import uninterrupted

RUN = ("crawler", "run", "--engine", "batch")
SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "name"),
    [
        ("--out", "a.csv"),
        ("--out", "a.npz"),
        ("--plot", "a.png"),
        ("--video", "a.mp4"),
        ("--video", "a.gif"),
    ],
)
def test_a_full_disk_keeps_the_earlier_file_and_the_result(tmp_path, option, name):
    call(*RUN, "--periods", 1)  # So that the kernels are in the cache
    (tmp_path / name).write_text("earlier")
    done = call(*RUN, "--periods", 4, option, name, code=1, **on_a_full_disk(8192))
    assert f"{name} could not be written" in done.stderr
    assert "Wrote" not in done.stderr
    assert "after 4 periods" in done.stdout
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "earlier")]


@pytest.mark.slow
def test_an_output_replaces_an_input_or_a_policy_only_when_asked(tmp_path, triangle):
    shutil.copy(ROOT / "models/Crawler2D-v0.npz", "policy.npz")
    ce.save_model(triangle, "mine.toml")
    (tmp_path / "link.toml").symlink_to("mine.toml")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments, message in (
        (["play", "policy.npz", "--out", "policy.npz"], "this command's input"),
        (["run", "--out", "policy.npz"], "a stored policy"),
        (["optimize", "mine.toml", "--out", "link.toml"], "this command's input"),
        (["analyze", "mine.toml", "--design", "fastest", "--out", "./mine.toml"], "--force"),
        (["train", "Crawler2D-v0", "--out", "."], "already holds a policy"),
    ):
        assert message in call("crawler", *arguments, code=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    call(*RUN, "--periods", 1, "--out", "policy.npz", "--force")
    assert len(ce.load_trajectory("policy.npz")) == 1101


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [["train", "Crawler2D-v0", "--steps", 256], ["sweep", "--vary", "epsilon=0.1"]]
)
def test_two_commands_cannot_share_a_folder(tmp_path, arguments):
    with files.claimed(tmp_path / "busy"):
        assert "another command" in call("crawler", *arguments, "--out", "busy", code=2).stderr
    assert not list((tmp_path / "busy").iterdir())


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_replaced_file_keeps_its_permissions(tmp_path, triangle, mode):
    path = tmp_path / "model.toml"
    path.touch()
    path.chmod(mode)
    ce.save_model(triangle, path)
    assert path.stat().st_mode & 0o777 == mode


def stopped_once_busy(number, *arguments, busy=" of "):
    """Progress shows after three seconds of work."""
    process = start("crawler", *arguments, "--json")
    try:
        while busy not in (line := process.stderr.readline()):
            assert line, "it ended by itself"
        process.send_signal(number)
        out, _ = process.communicate(timeout=100)
    finally:
        process.kill()
    assert process.returncode == 130
    return json.loads(out)


@pytest.mark.slow
@pytest.mark.parametrize("number", SIGNALS)
def test_a_signal_keeps_the_run_so_far(number):
    found = stopped_once_busy(
        number, *RUN[1:], "--periods", 10**5, "--record-every", 50, "--out", "a.npz"
    )
    assert found["phase_shift"]["forward"] == pytest.approx(0.0467, abs=1e-4)
    assert ce.load_trajectory("a.npz").times[-1] >= found["periods"]


@pytest.mark.slow
def test_a_signal_keeps_the_best_gait_so_far():
    found = stopped_once_busy(
        signal.SIGHUP, "optimize", "Crawler2D-v0", "--generations", 300, busy="CMA-ES"
    )
    assert ce.load_model("optimized.toml").gait.period == found["period"]
    assert found["mean_reward"] > 0.1


@pytest.mark.slow
def test_a_signal_keeps_the_kicks_so_far(tmp_path):
    (tmp_path / "kicks.csv").write_text("finished")
    found = stopped_once_busy(signal.SIGTERM, "basin", "--kicks", 10**6, "--out", "kicks.csv")
    rows = (tmp_path / "kicks-unfinished.csv").read_text().splitlines()
    assert len(rows) == 1 + found["kicks"] < 10**6
    assert (tmp_path / "kicks.csv").read_text() == "finished"


@pytest.mark.slow
def test_a_signal_keeps_the_episodes_so_far():
    found = stopped_once_busy(signal.SIGINT, "play", "--engine", "batch", "--episodes", 10**5)
    assert found["mean_reward"] > 0.5


@pytest.mark.slow
def test_a_closed_terminal_keeps_the_training(tmp_path):
    process = start("crawler", "train", "--steps", 10**9)
    try:
        wait_until((tmp_path / "trained/curve.csv").exists)
        process.stderr.close()
        process.send_signal(signal.SIGHUP)
        process.wait(100)
    finally:
        process.kill()
    assert (tmp_path / "trained/curve.png").exists()
    assert not psutil.pid_exists(process.pid)


def test_a_second_signal_waits_for_the_write(capfd):
    done = []
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), uninterrupted("Finishing a.csv first."):
        os.kill(os.getpid(), signal.SIGINT)
        done.append(True)
    signal.signal(signal.SIGINT, earlier)
    assert done
    assert "Finishing a.csv first." in capfd.readouterr().err


def resizing_is_traced_twice():
    """NumPy 2.5 reports both sizes of an array that grows in place, though it holds only one."""
    tracemalloc.start()
    array = np.zeros(10**6)
    array.resize(10**6 + 1, refcheck=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak > 1.5 * array.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
def test_saving_a_record_takes_little_more_memory_than_the_record(name):
    masses = np.arange(100)
    chain = ce.Model(
        np.outer(masses, (1, 0, 0)),
        np.column_stack([masses[:-1], masses[1:]]),
        ground=ce.Ground.paper(),
    )
    ce.simulate(chain, 0.1, engine="batch")
    miscounted = resizing_is_traced_twice()
    tracemalloc.start()
    path = ce.simulate(chain, 100, engine="batch")
    peak = tracemalloc.get_traced_memory()[1] - miscounted * path.positions.nbytes
    if name == "a.csv":  # Tracing makes text slow, so a part of it must do.
        path = ce.simulate(chain, 4, engine="batch")
    held, _ = tracemalloc.get_traced_memory(), tracemalloc.reset_peak()
    path.save(name)
    extra = tracemalloc.get_traced_memory()[1] - held[0]
    tracemalloc.stop()
    assert peak < 1.2 * 8 * 1009 * 10_001  # The chunk in hand is 2 MB, and has a few copies.
    assert extra < (2**25 if name == "a.npz" else 2**23)  # NumPy writes 16 MB at a time.


@pytest.mark.slow
def test_an_earlier_optimum_is_not_replaced_unasked_or_by_an_unfinished_one(tmp_path):
    earlier = [tmp_path / "optimized.toml", tmp_path / "optimized-unfinished.toml"]
    for path in earlier:
        path.write_text("earlier")
    assert "--force" in call("crawler", "optimize", code=2).stderr
    found = stopped_once_busy(signal.SIGINT, "optimize", "Crawler2D-v0", "--force", busy="rounds")
    assert [path.read_text() for path in earlier] == ["earlier", "earlier"]
    assert found["out"] == "optimized-unfinished-2.toml"
    assert ce.load_model(found["out"]).gait


def test_every_stored_file_but_a_trajectory_needs_force_to_be_replaced(tmp_path):
    stored = shutil.copytree(ROOT / "tests/stored", tmp_path / "stored")
    # A kind that no release has written, and a model as Notepad saves it
    np.savez(stored / "new.npz", header=json.dumps({"kind": "invention", "format": 1}))
    (stored / "typed.txt").write_text((ROOT / "models/worm.toml").read_text(), encoding="utf-16")
    paths = [path for path in stored.rglob("*") if path.suffix in (".npz", ".toml", ".txt")]
    paths += [path for name in ("results.csv", "curve.csv") for path in stored.rglob(name)]
    paths += stored.rglob("sweep.json")
    replaceable = []
    for path in paths:
        assert Outputs(force=True).claim(path) == path
        try:
            replaceable.append(Outputs().claim(path))
        except ce.InputError as error:
            assert "--force" in str(error)
    assert {archives.archive_kind(path) for path in replaceable} == {"trajectory"}
    assert Outputs().claim(stored / "1/trajectory.csv")
