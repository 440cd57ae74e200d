import signal
import subprocess
import sys

import pytest
from PIL import Image
from support import TABLE, call, call_json, start, wait_until

import crawler_env as ce


def test_run_prints_the_published_shift():
    done = call("crawler", "run")
    assert "0.0467 forward" in done.stdout
    assert "pybullet" in done.stdout


@pytest.mark.slow
def test_run_writes_its_files_and_only_json(tmp_path):
    found = call_json(
        "crawler",
        "run",
        "--engine",
        "batch",
        "--epsilon",
        0.25,
        "--out",
        tmp_path / "run.csv",
        "--plot",
        tmp_path / "run.png",
    )
    assert found["converged"] is True
    assert found["phase_shift"] == pytest.approx(
        {"turn": 0, "forward": TABLE[0.25][0], "left": 0}, rel=2e-3
    )
    assert ce.load_trajectory(tmp_path / "run.csv").phase_shift().forward == pytest.approx(
        found["phase_shift"]["forward"]
    )
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_run_says_when_it_has_not_converged():
    assert "NO: the shift still changes" in call("crawler", "run", "--periods", 3).stdout


def test_a_printed_model_is_a_file_to_edit(tmp_path):
    assert [row["name"] for row in call_json("crawler", "models")["models"]] == ce.bundled_models()
    (tmp_path / "mine.toml").write_text(call("crawler", "models", "worm").stdout)
    assert ce.load_model(tmp_path / "mine.toml") == ce.load_model("worm")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nowhere.toml", "no such file"),
        ("run --dt 1", "use dt = 0.01"),
        ("run --epsilon nan", "gait.epsilon is nan"),
        ("run --periods 1000000000 --out missing/run.npz", "cannot write in the folder"),
        ("run --periods 1000000000 --out run.npz", "--record-every"),
        ("run --engine batch --contact native", "use the engine pybullet"),
        ("run --ground frim", "did you mean 'firm'"),
        ("run --gui", "--video"),
        ("run --video run.avi", ".gif or .mp4"),
        ("run --video run.mp4 --size 333x200", "even"),
        ("play nothing.npz", "no such file"),
        ("play --model worm", "same masses and links"),
        ("train Crawler2D-v0 --task turn", "cannot turn"),
        ("train --resume", "no checkpoint; leave out --resume, or change --out"),
        ("analyze --vary epsilon", "--to"),
        ("analyze --vary ground.stifness --to 3", "did you mean 'ground.stiffness'"),
        ("analyze --design turn", "planar"),
        ("sweep --vary epsilon=0:1", "KEY=LOW:HIGH:COUNT"),
        ("sweep --vary epsilon=0:1:9000 --vary period=1:2:9000", "limit is 10,000,000"),
        ("sweep --vary masses.mass=-1:1:3", "masses.mass is -1"),
        ("basin --kicks 0", "kicks is 0"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(tmp_path, arguments, message):
    done = call("crawler", *arguments.split(), "--json", code=2, cwd=tmp_path)
    assert message in done.stderr
    assert done.stdout == ""
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_keeps_the_record_and_the_video(tmp_path):
    files = ["--out", tmp_path / "run.npz", "--video", tmp_path / "run.gif"]
    process = start("crawler", "run", "--periods", 20_000, "--record-every", 10, *files)
    wait_until(lambda: any(path.stat().st_size > 1e5 for path in tmp_path.glob(".partial*")))
    process.send_signal(signal.SIGINT)
    assert "Interrupted" in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert len(ce.load_trajectory(tmp_path / "run.npz")) > 100
    assert Image.open(tmp_path / "run.gif").n_frames > 1


def test_help_loads_nothing_heavy():
    program = "import sys, crawler_env.cli.main, crawler_validation.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    ).stdout.split()
    assert "typer" in loaded
    assert not {"numba", "pybullet", "matplotlib", "torch"} & set(loaded)


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"])
def test_kernels_are_cached_outside_the_package(tmp_path, monkeypatch, variable):
    """Files that pip leaves in the package's folder would hide a later editable install."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    program = (
        "import numba; from crawler_env.engines.kernels import advance_blocks as kernel;"
        "print(kernel.stats.cache_path); print(numba.config.CACHE_DIR)"
    )
    cache, setting = subprocess.check_output(
        [sys.executable, "-c", program], text=True
    ).splitlines()
    assert cache.startswith(str(tmp_path))
    assert setting == (str(tmp_path) if variable == "NUMBA_CACHE_DIR" else "")


def test_one_flag_gives_the_shift_on_a_rigid_floor():
    found = call_json("crawler", "run", "--ground", "firm", "--engine", "batch")
    assert (found["converged"], found["dt"]) == (True, 0.002)
    # Native contact's, within the manual's 2% for the default sinkage
    assert found["phase_shift"]["forward"] == pytest.approx(-0.1872, rel=0.02)
