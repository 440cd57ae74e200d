"""The real window, on a virtual screen. These need Xvfb, xdotool and Mesa's software renderer."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest
from PIL import ImageGrab
from support import call, start, wait_until

import crawler_env as ce
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.run import Restart, Run
from crawler_env.scene import live, look
from crawler_env.scene.snapshot import Snapshot, snapshot_of
from crawler_env.scene.window import Window
from crawler_env.scene.window_panel import FIRST_SLIDER, MARGIN

SLIDER_RIGHT_END = 1200 - MARGIN  # Pixels


@pytest.fixture(scope="module")
def screen():
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("needs the system packages xvfb and xdotool, which .ci/run installs")
    reader, writer = os.pipe()
    arguments = [
        "-displayfd",
        str(writer),
        "-screen",
        "0",
        "1200x760x24",
        "-nolisten",
        "tcp",
        "-noreset",
    ]
    server = subprocess.Popen(["Xvfb", *arguments], pass_fds=[writer], stderr=subprocess.DEVNULL)
    os.close(writer)
    with os.fdopen(reader) as numbers:
        yield f":{numbers.readline().strip()}"
    server.terminate()
    server.wait()


@pytest.fixture
def display(screen, monkeypatch):
    monkeypatch.setenv("DISPLAY", screen)
    return screen


def xdotool(*arguments):
    subprocess.run(["xdotool", *map(str, arguments)], check=True, timeout=60)


def press(key):
    xdotool("mousemove", 600, 500, "key", key)


def shown(display, colour):
    """How many pixels of the screen have about this colour."""
    picture = np.array(ImageGrab.grab(xdisplay=display))
    return int((np.abs(picture - 255 * colour).max(axis=-1) < 12).sum())


class Steered:
    """A watched run that goes on, a step at a time, until something has happened."""

    def __init__(self, model):
        self.run = Run(ce.BulletEngine(model))
        self.run.hold(None, 1000)
        self.run.record(Recorder(self.run.model))
        self.frames, self.on_frame = 0, lambda: None
        self.live = live.Live(self.run, self._snapshot, 1.0, gait=True)
        self.run.watchers.append(self.live)

    def _snapshot(self):
        self.frames += 1
        self.on_frame()
        return snapshot_of(self.run.engine)

    def until(self, condition):
        wait_until(lambda: any(self.run.follow_gait(1) or condition() for _ in range(10)))


@pytest.fixture
def steered(display):
    session = Steered("tetrahedron")
    session.until(lambda: shown(display, look.FORCE) > 50)
    yield session
    session.live.close()


@pytest.mark.slow
def test_a_slider_changes_the_gait_and_a_key_pushes(steered):
    xdotool("mousemove", SLIDER_RIGHT_END, FIRST_SLIDER, "click", 1)
    steered.until(lambda: steered.live.changes)
    assert list(steered.live.changes) == ["gait.epsilon"]
    steered.until(lambda: steered.run.engine.rest_lengths.max() > 1.5)  # It began with 1.3.
    press("Right")
    steered.until(lambda: steered.run.engine.velocities[:, 0].mean() > 0.7)
    steered.run.follow_gait(5)
    energy = steered.run.trajectory().energy
    assert energy.outside_work[-1] > 1
    assert np.abs(energy.imbalance).max() < 0.01 * energy.actuator_work[-1] + 0.01


@pytest.mark.slow
def test_keys_pause_step_reset_and_quit(steered):
    times, script = [], iter(["space", "n", "n", "r"])

    def on_frame():
        """Press the next key once the time has stood still for some frames."""
        times.append(steered.run.time)
        if len(times) == 1 or (len(times) % 10 == 0 and len(set(times[-10:])) == 1):
            press(next(script, "r"))

    steered.on_frame = on_frame
    with pytest.raises(Restart):
        steered.run.follow_gait(10**5)
    pauses = [time for time, frames in itertools.groupby(times) if len(list(frames)) >= 10]
    assert np.diff(pauses) == pytest.approx([0.01, 0.01])
    steered.on_frame = lambda: None
    press("q")
    with pytest.raises(live.WindowClosed):
        steered.run.follow_gait(10**5)


@pytest.mark.parametrize("name", ["triangle", "tetrahedron", "worm"])
def test_no_corner_of_the_sliders_blows_the_run_up(name):
    sliders = live.sliders_for(Run(ce.BatchEngine(name)), 1.0, gait=True)
    del sliders[live.SPEED]
    corners = np.array(list(itertools.product(*(slider[:2] for slider in sliders.values()))))
    engine = ce.BatchEngine(name, len(corners))
    for jump in (corners, corners[::-1], corners):
        engine.set_constants(
            {live.KEYS[label]: values for label, values in zip(sliders, jump.T, strict=True)}
        )
        engine.follow_gait(3000)
        assert np.abs(engine.velocities).max() < 50


@pytest.mark.parametrize("name", ["triangle", "firm-triangle"])
def test_every_slider_changes_the_motion(name):
    sliders = live.sliders_for(Run(ce.BatchEngine(name)), 1.0, gait=True)
    del sliders[live.SPEED]
    assert ("friction" in sliders) == (name == "firm-triangle") != ("slip damping" in sliders)
    engine = ce.BatchEngine(name, len(sliders) + 1)
    for row, (label, (low, high, usual)) in enumerate(sliders.items()):
        values = np.where(np.arange(engine.count) == row, low + 0.9 * (high - low), usual)
        engine.set_constants({live.KEYS[label]: values})
    engine.follow_gait(500)
    assert (engine.positions[:-1] != engine.positions[-1]).any(axis=(1, 2)).all()


@pytest.mark.slow
def test_a_saved_robot_plays_with_filled_voxels_and_no_panels(display, tmp_path):
    robot = ce.bodies.voxel_robot([[3, 3], [4, 4]])
    ce.simulate(robot, 1, engine="batch", settle=0).save(tmp_path / "run.npz")
    process = start("crawler", "replay", tmp_path / "run.npz")
    try:
        wait_until(lambda: min(shown(display, colour) for colour in look.FACES[3:5]) > 10_000)
        picture = np.array(ImageGrab.grab(xdisplay=display))
        assert np.abs(picture[150, [5, -5]] - 255 * look.BACKGROUND).max() < 2
        wait_until(lambda: press("q") or process.poll() is not None)
    finally:
        process.kill()
    assert process.returncode == 0, process.communicate()[1]


@pytest.mark.slow
def test_closing_the_window_keeps_a_record_that_drawing_did_not_change(display, tmp_path):
    process = start("crawler", "run", "--gui", "--json", "--out", tmp_path / "run.npz")
    wait_until(lambda: shown(display, look.TRAIL) > 40)
    xdotool("search", "--name", "Bullet", "windowkill")
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    assert json.loads(output)["model"] == "triangle"
    watched = ce.load_trajectory(tmp_path / "run.npz")
    unwatched = ce.simulate("triangle", watched.times[-1], record_settling=True)
    np.testing.assert_array_equal(watched.positions, unwatched.positions)


@pytest.mark.slow
def test_play_opens_the_window(display):
    assert (
        "1 ended by time limit"
        in call("crawler", "play", "--gui", "--episodes", 1, "--steps", 5).stdout
    )


@pytest.mark.slow
def test_human_mode_draws_and_a_second_window_is_refused(display):
    with gymnasium.make("crawler_env:Crawler3D-v0", render_mode="human") as env:
        env.reset(seed=0)
        wait_until(lambda: env.step(np.ones(6)) and shown(display, look.FORCE) > 50)
        with pytest.raises(ce.InputError, match="already has a window"):
            Window(ce.load_model("triangle"))
    window = Window(ce.load_model("triangle"))
    assert window.is_open
    window.close()


@pytest.mark.slow
def test_a_display_that_cannot_be_opened_is_an_ordinary_error(display, monkeypatch):
    monkeypatch.setenv("DISPLAY", "no display at all")
    assert "--video" in call("crawler", "run", "--gui", code=2).stderr


@pytest.mark.slow
def test_every_frame_shows_one_instant(display):
    """The body jumps between two poses, so a mixed or half-drawn frame is like neither."""
    model = ce.load_model("tetrahedron")
    forces = np.tile([0.0, 0.0, 1.0], (model.mass_count, 1))
    lifts = np.outer(np.arange(model.mass_count) % 2, (0, 0, 0.4 * model.size))
    poses = [
        Snapshot(0.0, model.positions + sign * lifts, forces, model.rest_length) for sign in (1, -1)
    ]
    window = Window(model)

    def screen():
        return hash(ImageGrab.grab(xdisplay=display).tobytes())

    try:
        whole, seen = set(), set()
        for pose in poses:
            for _ in range(2):
                window.show(pose)
            whole.add(screen())
        with ThreadPoolExecutor(1) as pool:
            showing = pool.submit(lambda: [window.show(pose) for pose in 8 * poses])
            while not showing.done():
                seen.add(screen())
    finally:
        window.close()
    assert len(whole) == 2
    assert seen == whole


@pytest.mark.slow
def test_the_mouse_zooms_while_no_frames_arrive(display):
    window = Window(ce.load_model("tetrahedron"))
    try:
        for _ in range(2):
            window.show(snapshot_of(ce.BatchEngine("tetrahedron")))
        before = wait_until(lambda: shown(display, look.RELAXED))
        xdotool("mousemove", 600, 500, "click", "--repeat", 10, "--delay", 10, 5)
        wait_until(lambda: shown(display, look.RELAXED) != before)
    finally:
        window.close()


OPENING = """
import crawler_env as ce
from crawler_env.scene.window import Window
model = ce.load_model("triangle")
{}
Window(model).close()
"""


def run_script(folder, first="", last="", **variables):
    (folder / "script.py").write_text(first + OPENING.format(last))
    options = {"capture_output": True, "text": True, "timeout": 120, "env": os.environ | variables}
    return subprocess.run([sys.executable, "script.py"], cwd=folder, **options)


def test_the_window_opens_whatever_surrounds_the_package(display, tmp_path):
    """A hook that prints, a backport beside the package, and user files named like modules."""
    hooks, site = tmp_path / "hooks", tmp_path / "site"
    hooks.mkdir()
    (hooks / "sitecustomize.py").write_text("print('Site ready', end='', flush=True)")
    shutil.copytree(ce.__path__[0], site / "crawler_env")
    for path in (site / "enum.py", tmp_path / "runpy.py", tmp_path / "pybullet.py"):
        path.write_text("raise ImportError('the wrong module')")
    first = f"import sys; own = sys.path.pop(0); sys.path.append({str(site)!r})"
    last = f"assert ce.__file__.startswith({str(site)!r}); sys.path.insert(0, own)"
    done = run_script(tmp_path, first, last, PYTHONPATH=str(hooks))
    assert done.returncode == 0, done.stderr


def test_a_process_that_cannot_start_is_not_blamed_on_the_display(display, tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise ImportError('a broken NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ce.InputError, match=r"did not start \(ImportError: a broken NumPy\)"):
        Window(ce.load_model("triangle"))
