"""The program behind `Window`: it draws the snapshots that arrive on standard input.

The crawler stays at the origin and the scenery moves. So the camera follows it without ever being
set, and the mouse is free to orbit.
"""

import os
import pickle
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.scene import look
from crawler_env.scene.look import Look
from crawler_env.scene.scenery import Tiles
from crawler_env.scene.snapshot import GOAL_RADIUS, Snapshot
from crawler_env.scene.window import READY, Events, Slider

_UPRIGHT, _ORIGIN = (0.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
_WIDTH, _HEIGHT = 1200, 760
_TRAIL_LINES, _TILES_IN_A_SHEET = 60, 10_000
_IDLE = 0.05  # Seconds without a snapshot, after which the window redraws by itself
_KEYS = {
    ord(" "): "pause",
    ord("n"): "step",
    ord("r"): "reset",
    ord("t"): "toss",
    pybullet.B3G_LEFT_ARROW: "left",
    pybullet.B3G_RIGHT_ARROW: "right",
    pybullet.B3G_UP_ARROW: "away",
    pybullet.B3G_DOWN_ARROW: "near",
}
_QUIT = ord("q")
_SWITCHED_OFF = (
    "RENDERING",
    "SHADOWS",
    "KEYBOARD_SHORTCUTS",
    "MOUSE_PICKING",
    "TINY_RENDERER",
    "RGB_BUFFER_PREVIEW",
    "DEPTH_BUFFER_PREVIEW",
    "SEGMENTATION_MARK_PREVIEW",
)


class Lines:
    """A pool of debug lines. Replacing one is quick, while adding one waits for a frame."""

    def __init__(self, count: int, width: float) -> None:
        self._width, self._used = width, 0
        self._ids = [pybullet.addUserDebugLine(_ORIGIN, _ORIGIN) for _ in range(count)]

    def draw(self, ends: Floats, colours: Floats) -> None:
        """Show segments (lines, 2, 3), and hide the pool's other lines."""
        spare = max(self._used - len(ends), 0)
        self._used = len(ends)
        segments = [*ends.tolist(), *[(_ORIGIN, _ORIGIN)] * spare]
        inks = [*np.broadcast_to(colours, (len(ends), 3)).tolist(), *[_ORIGIN] * spare]
        for line, segment, ink in zip(self._ids, segments, inks, strict=False):
            pybullet.addUserDebugLine(*segment, ink, self._width, replaceItemUniqueId=line)


def _segments(path: Floats) -> Floats:
    return np.stack([path[:-1], path[1:]], axis=1)


def _sheet(quads: Floats, colour: Floats, opacity: float, normals: Floats | None = None) -> int:
    """A body that shows quadrilaterals (..., 4, 3). By default they are lit as if they faced up."""
    corners = quads.reshape(-1, 3)
    triangles = np.arange(0, len(corners), 4)[:, None] + (0, 1, 2, 0, 2, 3)
    shape = pybullet.createVisualShape(
        pybullet.GEOM_MESH,
        vertices=corners.tolist(),
        indices=triangles.ravel().tolist(),
        normals=[(0, 0, 1)] * len(corners) if normals is None else normals.repeat(4, 0).tolist(),
        rgbaColor=[*colour, opacity],
        specularColor=_ORIGIN,
    )
    return int(pybullet.createMultiBody(0, -1, shape))


class WindowScene:
    def __init__(self, model: Model, sliders: Mapping[str, Slider], hint: str) -> None:
        self._look, self._hint = Look(model), hint
        tones = zip(("red", "green", "blue"), self._look.background, strict=True)
        options = [f"--background_color_{name}={value}" for name, value in tones]
        size = f"--width={_WIDTH} --height={_HEIGHT}"
        pybullet.connect(pybullet.GUI, options=" ".join([size, *options]))
        for flag in _SWITCHED_OFF:
            pybullet.configureDebugVisualizer(getattr(pybullet, f"COV_ENABLE_{flag}"), 0)
        pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_GUI, bool(sliders))
        # Everything is drawn in units of the body's extent, which suit PyBullet's clipping planes.
        self._scale = 1 / self._look.extent
        # PyBullet draws the world's axes at the origin. The scene hangs well clear of them.
        self._centre = np.array([0.0, 0.0, 200.0])
        pybullet.resetDebugVisualizerCamera(
            1.75 * self._look.reach * self._scale, self._look.yaw, -self._look.pitch, self._centre
        )
        colours, choices = np.unique(self._look.mass_colours, axis=0, return_inverse=True)
        radius = self._look.radius * self._scale
        balls = [
            pybullet.createVisualShape(pybullet.GEOM_SPHERE, radius, rgbaColor=[*1.6 * colour, 1])
            for colour in colours
        ]
        self._masses = [pybullet.createMultiBody(0, -1, balls[choice]) for choice in choices]
        widest = 2 if self._look.crowded else 7 if model.link_count < 20 else 5
        self._links = [
            (chosen, Lines(len(chosen), max(1, round(widest * width))))
            for kind, width in enumerate(look.KIND_WIDTHS.values())
            if len(chosen := np.flatnonzero(self._look.kinds == kind))
        ]
        self._forces = Lines(3 * model.mass_count, 3)
        self._trail, self._goal = Lines(_TRAIL_LINES, 3), Lines(13, 4)
        specks = 0 if model.ground.floor else len(self._look.specks(np.zeros(3), 0.0))
        self._specks = Lines(specks, 3)
        self._texts: dict[int, object] = {
            pybullet.addUserDebugText(" ", _ORIGIN): None for _ in range(2)
        }
        self._held: set[int] = set()
        self._sliders = {
            name: pybullet.addUserDebugParameter(f" {name}", *slider)
            for name, slider in sliders.items()
        }
        self._ground: list[int] = []
        self._ground_centre = np.full(2, np.inf)
        self._lay_ground(self._look.centre(model.positions))
        self._obstacles: list[int] = []
        self._tiles: Tiles | None = None
        pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, 1)
        self._redrawing = True

    def _lay_ground(self, focus: Floats) -> None:
        """A see-through surface and a grid, so that sunken feet stay visible."""
        own = self._look
        if not own.has_floor or np.abs(focus[:2] - self._ground_centre).max() < 3 * own.cell:
            return
        points, pieces = own.patch(focus)
        self._ground_centre = points[len(points) // 2, len(points) // 2, :2].copy()
        if self._ground and own.model.terrain is None:  # Flat ground looks the same anywhere.
            return
        points[..., :2] -= self._ground_centre
        points *= self._scale
        half = 0.008 * own.cell * self._scale
        ribbons = []
        for rows, side in (
            (points[:, ::pieces], (0, half, 0)),
            (points[::pieces].swapaxes(0, 1), (-half, 0, 0)),
        ):
            raised = rows + np.array([0, 0, half])
            tail, head = raised[:-1], raised[1:]
            ribbons.append(np.stack([tail - side, head - side, head + side, tail + side], axis=2))
        tiles = np.stack([points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]], 2)
        old = self._ground
        self._ground = [_sheet(np.array(ribbons), look.GRID, 1.0), _sheet(tiles, look.SOIL, 0.35)]
        for body in old:
            pybullet.removeBody(body)

    def _lay_obstacles(self, focus: Floats) -> None:
        """They are built around the world's origin."""
        tiles = self._look.tiles(focus)
        if tiles is not self._tiles:
            old, self._tiles = self._obstacles, tiles
            some = [
                slice(k, k + _TILES_IN_A_SHEET)
                for k in range(0, len(tiles.normals), _TILES_IN_A_SHEET)
            ]
            corners = tiles.corners * self._scale
            self._obstacles = [_sheet(corners[k], look.STONE, 1.0, tiles.normals[k]) for k in some]
            for body in old:
                pybullet.removeBody(body)

    def show(self, snapshot: Snapshot) -> None:
        """Draw one whole frame. PyBullet's drawing thread stands still while the scene changes."""
        if self._redrawing:
            self._draw_and_stop()
        if snapshot.drawable:
            self._arrange(snapshot)
        self._draw_and_stop()

    def keep_redrawing(self) -> None:
        """Until the next `show`. The window handles the mouse and the keys only when it draws."""
        if not self._redrawing:
            pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_SINGLE_STEP_RENDERING, 0)
            self._redrawing = True

    def _draw_and_stop(self) -> None:
        # Switching COV_ENABLE_RENDERING off instead can leave a frame half drawn.
        pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_SINGLE_STEP_RENDERING, 1)
        self._redrawing = False

    def _arrange(self, snapshot: Snapshot) -> None:
        own = self._look
        own.follow(snapshot)
        focus = own.focus(snapshot.positions)
        self._lay_ground(focus)
        self._lay_obstacles(focus)

        def in_scene(points: Floats) -> Floats:
            return np.asarray((points - focus) * self._scale + self._centre)

        positions = in_scene(snapshot.positions)
        places = [*positions, *[in_scene(np.append(self._ground_centre, 0.0))] * len(self._ground)]
        places += [in_scene(np.zeros(3))] * len(self._obstacles)
        for body, place in zip(self._masses + self._ground + self._obstacles, places, strict=True):
            pybullet.resetBasePositionAndOrientation(body, place.tolist(), _UPRIGHT)
        if not own.has_floor:
            specks = in_scene(own.specks(focus, snapshot.time))
            self._specks.draw(np.stack([specks, specks + np.array([0, 0, 0.012])], 1), look.SPECK)
        colours = own.link_colours(snapshot)
        for chosen, lines in self._links:
            lines.draw(positions[own.model.pairs[chosen]], colours[chosen])
        touching = snapshot.contact_forces.any(axis=1)
        self._draw_arrows(positions[touching], in_scene(own.force_tips(snapshot))[touching])
        here = own.spot(snapshot.positions)
        every = look.TRAIL_POINTS // _TRAIL_LINES
        trail = np.array([*list(own.trail)[-own.trail_dropped % every :: every], here])
        self._trail.draw(_segments(in_scene(trail)), look.TRAIL)
        if snapshot.goal is not None:
            ring = own.ring(snapshot.goal, GOAL_RADIUS * own.model.size, 12)
            with_pole = np.vstack([ring, ring[0] + (0, 0, own.model.size)])
            self._goal.draw(_segments(in_scene(with_pole)), look.GOAL)
        self._write(f"t = {snapshot.time:.2f}    {snapshot.caption}")

    def _draw_arrows(self, tails: Floats, tips: Floats) -> None:
        right = np.reshape(pybullet.getDebugVisualizerCamera()[2], (4, 4))[:3, 0]
        back = 0.15 * (tails - tips)
        wing = 0.45 * np.linalg.norm(back, axis=1, keepdims=True) * right
        starts = (tails, tips + back + wing, tips + back - wing)
        ends = [np.stack([start, tips], axis=1) for start in starts]
        self._forces.draw(np.concatenate(ends), look.FORCE)

    def _write(self, status: str) -> None:
        """Pin the status and the hint to the top left of the view."""
        camera = pybullet.getDebugVisualizerCamera()
        width, height = max(camera[0], 1), max(camera[1], 1)
        view, lens = (np.reshape(matrix, (4, 4)).T for matrix in camera[2:4])
        if not np.linalg.det(lens @ view):  # Nothing has been drawn yet.
            return
        margin = 265 if self._sliders else 15  # Pixels; the side panel covers the rest.
        for item, text, down in zip(self._texts, (status, self._hint), (50, 76), strict=True):
            on_screen = (2 * margin / width - 1, 1 - 2 * down / height, 0.98, 1)
            spot = np.linalg.solve(lens @ view, on_screen)
            label = (text or " ", (spot[:3] / spot[3]).tolist(), look.INK.tolist(), 1.1)
            if label != self._texts[item]:  # Each change waits for the drawing thread.
                pybullet.addUserDebugText(*label, replaceItemUniqueId=item)
                self._texts[item] = label

    def events(self) -> Events | None:
        pressed = []
        for key, state in pybullet.getKeyboardEvents().items():
            if key not in self._held:  # A tap within one frame shows only as a release.
                pressed.append(key)
            (self._held.add if state & pybullet.KEY_IS_DOWN else self._held.discard)(key)
        if _QUIT in pressed:
            return None
        values = {
            name: pybullet.readUserDebugParameter(item) for name, item in self._sliders.items()
        }
        yaw = pybullet.getDebugVisualizerCamera()[8]
        return Events([_KEYS[key] for key in pressed if key in _KEYS], values, yaw)


def main() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    for stream in (1, 2):  # PyBullet's C code prints there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    replies.write(READY)
    replies.flush()
    reader = ThreadPoolExecutor(1)  # Windows cannot wait on a pipe with a time limit.
    scene = WindowScene(*pickle.load(sys.stdin.buffer))
    while (events := scene.events()) is not None:
        pickle.dump(events, replies)
        replies.flush()
        snapshot = reader.submit(pickle.load, sys.stdin.buffer)
        if not wait([snapshot], _IDLE).done:
            scene.keep_redrawing()
        scene.show(snapshot.result())


if __name__ == "__main__":
    try:
        main()
    finally:
        os._exit(0)  # Whatever ended the window, PyBullet's threads must not hold the process.
