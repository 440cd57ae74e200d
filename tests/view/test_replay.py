"""The replay page, in headless Chromium, and the other ways to see a saved run."""

import html
import io
import os
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright
from support import call

import crawler_env as ce
from crawler_env import bodies, view
from crawler_env.scene import look
from crawler_env.view import replay

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
TRICK = '</script><img src=x onerror="window.tricked=1">{data} <!-- \u2028 &amp; \udc80'


@pytest.fixture(scope="module")
def browser():
    if not (program := os.environ.get("CHROMIUM") or shutil.which("chromium")):
        pytest.skip("needs the system package chromium, which .ci/run installs")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens runs, paused. No page may raise an error, or ask for anything but itself."""
    trouble, pages = [], []

    def open_page(runs, **device):
        view.save_replay(runs, path := tmp_path / "run.html")
        device = {"viewport": {"width": 800, "height": 600}} | device
        pages.append(page := browser.new_page(reduced_motion="reduce", offline=True, **device))
        page.on("pageerror", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: request.url != path.as_uri() and trouble.append(request))
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not trouble


@pytest.fixture(scope="module")
def crawl():
    return ce.simulate("tetrahedron", 6, engine="batch")


def painted(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    picture = page.locator("#views").screenshot()
    return np.array(Image.open(io.BytesIO(picture)).convert("RGB"), float)


def pixels_of(picture, colour):
    return int((np.abs(picture - 255 * colour).max(axis=-1) < 6).sum())


@pytest.mark.slow
def test_the_page_has_the_runs_own_numbers_between_its_frames(opened, crawl):
    page, size = opened(crawl), crawl.model.size
    origin = crawl.positions[0].mean(axis=0) * (1, 1, 0)
    for sample in (0, 137, 600):
        found = page.evaluate(
            "(t) => [...player.runs[0].stateAt(t).positions]", crawl.times[sample]
        )
        # A straight line over 0.04 time units, at accelerations of up to 10
        np.testing.assert_allclose(
            size * np.reshape(found, (-1, 3)) + origin, crawl.positions[sample], atol=2e-3
        )
    page.keyboard.press("End")
    painted(page)
    distance = np.linalg.norm((crawl.positions[-1].mean(axis=0) - origin)[:2])
    assert float(page.locator("#plots b").first.inner_text()) == pytest.approx(distance, rel=0.01)
    assert page.inner_text("#clock") == "t = 6.00"


@pytest.mark.slow
def test_it_works_by_keyboard(opened, crawl):
    page = opened(crawl)

    def after(*keys):
        for key in keys:
            page.keyboard.press(key)
        return painted(page)

    first = after()
    assert (after("d", "w", "+") != first).any()
    assert (after("r") == first).all()
    after("Shift+ArrowRight", "ArrowRight", "ArrowRight", "ArrowLeft")
    assert page.inner_text("#clock") == "t = 1.04"
    after("]", " ")
    assert (page.input_value("#speed"), page.inner_text("#play")) == ("2", "Pause")
    page.wait_for_function("() => player.time > 1.2")
    assert (after(" ", "Home") == first).all()
    after("Tab", "Enter")
    assert page.inner_text("#play") == "Pause"


def test_the_mouse_moves_the_camera_and_the_time_and_switches_layers(opened, crawl):
    page = opened(crawl)
    box = page.locator("#plots canvas").first.bounding_box()
    page.mouse.click(box["x"] + 46 + 0.25 * (box["width"] - 46), box["y"] + 20)
    whole = painted(page)
    assert float(page.input_value("#timeline")) == pytest.approx(0.25, abs=0.01)  # A pixel or two
    assert pixels_of(whole, look.FORCE) > 50
    page.uncheck("#forces")
    assert pixels_of(plain := painted(page), look.FORCE) == 0
    page.uncheck("#strain")
    assert pixels_of(painted(page), look.RELAXED) > pixels_of(plain, look.RELAXED)
    page.uncheck("#follow")
    anchor = page.evaluate("[...player.scenes[0].anchor]")
    page.keyboard.press("End")
    page.mouse.move(300, 200)
    page.mouse.down()
    page.mouse.move(400, 200)
    painted(page)
    assert page.evaluate("player.camera.yaw") < 0
    assert page.evaluate("[...player.scenes[0].anchor]") == anchor


@pytest.mark.slow
def test_two_runs_fit_a_phone_and_fingers_zoom(opened, crawl):
    page = opened({"long": crawl, "short": ce.simulate("triangle", 1, engine="batch")}, **PHONE)
    first, second = (each.bounding_box() for each in page.locator("#views canvas").all())
    assert second["y"] >= first["y"] + first["height"] > 150
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("#play").bounding_box()["height"] >= 44
    touch = page.context.new_cdp_session(page)
    for kind, gap in (("touchStart", 20), ("touchMove", 60), ("touchEnd", None)):
        points = [{"x": 180 + way * gap, "y": 100, "id": way + 1} for way in (-1, 1) if gap]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    assert page.evaluate("player.camera.zoom") == pytest.approx(3, rel=0.01)
    page.tap("#play")
    page.wait_for_function("() => player.time > 1.1")  # Past the short run's end


def test_names_stay_text(opened, crawl):
    page = opened({TRICK: crawl})
    assert page.locator("#views figcaption").text_content()[:-1] == TRICK[:-1]
    assert page.title().startswith("</script><img")
    assert page.evaluate("[window.tricked, document.images.length]") == [None, 0]


def test_voxels_objects_obstacles_terrain_and_water_are_drawn(opened):
    robot = bodies.voxel_robot([[3, 3], [4, 0]], skin=0.05)
    world = bodies.in_world(robot, [ce.Obstacle("box", (3.5, 0, 1), (2, 2, 2))])
    world = bodies.with_object(world, "box", bodies.voxel_robot([[1]], skin=0.05), at=(-1, 0, 0))
    others = ce.load_model("triangle").with_values({"terrain.bump_height": 0.1}), "swimmer"
    runs = [ce.simulate(each, 0.1, engine="batch", settle=0) for each in (world, *others)]
    picture = painted(opened(runs, viewport={"width": 1400, "height": 600}))
    for colour in (*look.FACES[[3, 4, 5]], 0.95 * look.STONE, look.WATER):
        assert pixels_of(picture, colour) > 200


def test_a_notebook_shows_a_model_and_a_run(browser, crawl):
    for shown, has_timeline in ((crawl.model.replace(name=TRICK), False), (crawl, True)):
        assert Image.open(io.BytesIO(shown._repr_png_())).size == (480, 360)
        page = browser.new_page()
        page.set_content(shown._repr_html_())
        frame = page.frame_locator("iframe")
        frame.locator("#views canvas").wait_for()
        assert frame.locator("#timeline").is_visible() == has_timeline
        page.close()


def test_a_page_stays_small(tmp_path, monkeypatch):
    worm = ce.simulate("worm", 20, engine="batch")
    view.save_video(worm, tmp_path / "worm.html")
    assert (tmp_path / "worm.html").stat().st_size < 0.2e6
    monkeypatch.setattr(replay, "_MOST_FRAMES", 100)
    times = [time for time, _ in replay.reel_of(worm, 1.0).shots]
    assert (50 < len(times) <= 101, times[0], times[-1]) == (True, 0, pytest.approx(20))
    assert np.diff(times).max() < 0.3  # Eight frames of 1/30, to a step


@pytest.mark.slow
def test_the_commands_write_pages_and_videos(tmp_path, crawl):
    def crawler(*words, code=0):
        return call("crawler", *words, cwd=tmp_path, code=code)

    crawl.save(tmp_path / "one.csv")
    crawler(
        "play",
        "Crawler3D-v0",
        "--engine",
        "batch",
        "--steps",
        10,
        "--out",
        "two.npz",
        "--video",
        "live.html",
    )
    crawler("replay", "one.csv", "two.npz", "--video", "both.html")
    crawler("replay", "two.npz", "--video", "two.gif", "--size", "64x48")
    pages = [(tmp_path / f"{name}.html").read_text("utf-8") for name in ("live", "both")]
    titles = [html.unescape(re.search("<title>(.*)</title>", each)[1]) for each in pages]
    assert titles == ["tetrahedron", "one and two"]
    assert Image.open(tmp_path / "two.gif").n_frames == 21
    assert "--video" in crawler("replay", "two.npz", code=2).stderr  # There is no display.
    assert "web page" in crawler("replay", "one.csv", "two.npz", code=2).stderr
