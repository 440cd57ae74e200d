import tracemalloc

import gymnasium
import imageio.v2 as imageio
import numpy as np
import pybullet
import pytest
from matplotlib import pyplot
from PIL import Image
from support import call

import crawler_env as ce
from crawler_env import view
from crawler_env.scene import look
from crawler_env.scene.painter import Painter
from crawler_env.scene.snapshot import Snapshot

IDS = ["crawler_env:Crawler2D-v0", "crawler_env:Crawler3D-v0"]


def pixels_of(frame, colour):
    return int((np.abs(frame - 255 * colour).max(axis=-1) < 6).sum())


@pytest.fixture(scope="module")
def path():
    return ce.simulate("tetrahedron", 2, engine="batch")


def test_a_frame_shows_strain_forces_goal_and_sunken_feet(triangle):
    positions, forces = (
        triangle.positions - (0, 0, 0.15),
        np.array([[0, 0, 1.5], [0, 0, 1.5], [0, 0, 0]]),
    )
    plain = Painter(triangle).paint(Snapshot(0.0, positions, 0 * forces, np.ones(3)))
    busy = Painter(triangle).paint(
        Snapshot(0.0, positions, forces, np.array([1, 1.5, 0.5]), np.array([1.2, 0]))
    )
    for colour in (look.STRETCHED, look.SQUEEZED, look.FORCE, look.GOAL):
        assert pixels_of(plain, colour) == 0
        assert pixels_of(busy, colour) > 50
    assert pixels_of(plain[-130:], look.RELAXED) > 400  # The link that lies under the surface


def test_terrain_shows_in_frames_and_plots(tetrahedron):
    models = (tetrahedron, tetrahedron.with_values({"terrain.bump_height": 0.1}))
    still = Snapshot(0.0, tetrahedron.positions, np.zeros((4, 3)), np.ones(6))
    flat, bumpy = (Painter(model).paint(still) for model in models)
    assert (flat != bumpy).any(axis=-1).mean() > 0.3
    counts = [
        len(view.plot_top_view(ce.simulate(model, 1, engine="batch")).collections)
        for model in models
    ]
    assert counts[1] > counts[0]


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
def test_record_video_works_without_pybullets_camera(tmp_path, monkeypatch, env_id):
    monkeypatch.delattr(pybullet, "getCameraImage")  # So its build, with or without NumPy, is moot.
    env = gymnasium.wrappers.RecordVideo(
        gymnasium.make(env_id, render_mode="rgb_array"), str(tmp_path / "videos")
    )
    env.reset(seed=0)
    for _ in range(6):
        env.step(np.ones(env.action_space.shape))
    frame = env.unwrapped.render()
    env.close()
    assert (frame.dtype, frame.shape) == (np.uint8, (360, 480, 3))
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert len(imageio.mimread(video)) >= 6


def test_the_vector_environment_renders_the_chosen_crawlers():
    envs = gymnasium.make_vec(
        IDS[1], 20, render_mode="rgb_array", render_indices=[3, 17], width=200, height=100
    )
    single = gymnasium.make(IDS[1], engine="batch", render_mode="rgb_array", width=200, height=100)
    actions = np.random.default_rng(0).uniform(-1, 1, (20, 6))
    envs.reset(seed=0)
    envs.step(actions)
    single.reset(seed=17)
    single.step(actions[17])
    other, chosen = envs.render()
    np.testing.assert_array_equal(chosen, single.render())
    assert (other != chosen).any()


def test_human_mode_with_no_display_points_to_video():
    with pytest.raises(ce.InputError, match="--video"):
        gymnasium.make(IDS[0], render_mode="human").reset()


@pytest.mark.slow
@pytest.mark.parametrize("contact", ["smooth", "native"])
def test_filming_changes_no_bit(tmp_path, contact):
    for name, more in (("plain", []), ("filmed", ["--video", tmp_path / "run.mp4"])):
        call(
            "crawler",
            "run",
            "tetrahedron",
            "--contact",
            contact,
            "--periods",
            2,
            "--out",
            tmp_path / f"{name}.npz",
            *more,
        )
    plain, filmed = (ce.load_trajectory(tmp_path / f"{name}.npz") for name in ("plain", "filmed"))
    np.testing.assert_array_equal(plain.positions, filmed.positions)
    assert np.shape(imageio.mimread(tmp_path / "run.mp4")) == (40, 360, 480, 3)


@pytest.mark.slow
def test_a_gif_holds_the_painted_frames_and_is_not_kept_in_memory(tmp_path, path):
    view.save_video(path, tmp_path / "warm-up.gif", speed=50)
    tracemalloc.start()
    view.save_video(path, tmp_path / "run.gif", speed=0.4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24 + 25 * 480 * 360 * 3  # The colour table, and work space; not 101 frames
    with Image.open(tmp_path / "run.gif") as gif:
        assert (gif.n_frames, gif.info["duration"], gif.info["loop"]) == (101, 50, 0)
        gif.seek(100)
        last = np.array(gif.convert("RGB"), float)
    painted = Painter(path.model).paint(
        Snapshot(2.0, path.positions[-1], path.contact_forces[-1], path.rest_lengths[-1])
    )
    assert np.abs(last - painted).mean() < 3  # The palette's coarseness


@pytest.mark.parametrize("name", ["time_series", "paths", "top_view", "footfalls", "energy"])
def test_a_plot_draws_on_given_or_new_axes_with_labels(path, name):
    plot, given = getattr(view, f"plot_{name}"), pyplot.subplots()[1]
    assert plot(path, given) is given
    for ax in (given, plot(path)):
        assert ax.get_xlabel()
        assert ax.get_ylabel()
        assert ax.has_data()
    pyplot.close("all")


def test_a_time_series_shows_the_trajectorys_numbers(path):
    lines = view.plot_time_series(path).lines
    np.testing.assert_array_equal(
        lines[1].get_xydata(), np.column_stack([path.times, path.positions[:, 1, 0]])
    )


@pytest.mark.slow
def test_a_name_with_markup_stays_text(tmp_path, triangle):
    ce.save_model(triangle.replace(name="$\\frac{ [red]\x1b[2J"), tmp_path / "odd.toml")
    done = call(
        "crawler", "run", tmp_path / "odd.toml", "--periods", 1, "--plot", tmp_path / "odd.png"
    )
    assert "$\\frac{ [red]\\x1b[2J" in done.stdout
