"""The program behind `Window`: it draws the snapshots that arrive on standard input.

The crawler stays at the origin and the scenery moves. So the camera follows it without ever being
set, and the mouse is free to orbit.
"""

import os
import pickle
import sys
from collections.abc import Callable, Mapping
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
from crawler_env.scene.window_panel import Panel
from crawler_env.scene.window_parts import UPRIGHT, Lines, Patches, sheet

_WIDTH, _HEIGHT = 1200, 760
_TRAIL_LINES, _TILES_IN_A_SHEET = 60, 10_000
_BEHIND, _ABOVE = 0.01, np.array([0, 0, 0.002])  # Of the body's extent
_MOST_ARROWS = 30  # The strongest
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
    "GUI",
    "SHADOWS",
    "KEYBOARD_SHORTCUTS",
    "MOUSE_PICKING",
    "TINY_RENDERER",
    "RGB_BUFFER_PREVIEW",
    "DEPTH_BUFFER_PREVIEW",
    "SEGMENTATION_MARK_PREVIEW",
)


def _segments(path: Floats) -> Floats:
    return np.stack([path[:-1], path[1:]], axis=1)


class WindowScene:
    def __init__(self, model: Model, sliders: Mapping[str, Slider], hint: str) -> None:
        self._look = Look(model)
        tones = zip(("red", "green", "blue"), self._look.background, strict=True)
        options = [f"--background_color_{name}={value}" for name, value in tones]
        size = f"--width={_WIDTH} --height={_HEIGHT}"
        pybullet.connect(pybullet.GUI, options=" ".join([size, *options]))
        for flag in _SWITCHED_OFF:
            pybullet.configureDebugVisualizer(getattr(pybullet, f"COV_ENABLE_{flag}"), 0)
        pybullet.resetSimulation(pybullet.RESET_USE_DEFORMABLE_WORLD)
        pybullet.setTimeStep(1e-12)  # A step only shows the patches' new shapes.
        # Everything is drawn in units of the body's extent, which suit PyBullet's clipping planes.
        self._scale = 1 / self._look.extent
        # PyBullet draws the world's axes at the origin. The scene hangs well clear of them.
        self._centre = np.array([0.0, 0.0, 200.0])
        pybullet.resetDebugVisualizerCamera(
            1.45 * self._look.reach * self._scale, self._look.yaw, -self._look.pitch, self._centre
        )
        colours, choices = np.unique(self._look.mass_colours, axis=0, return_inverse=True)
        radius = self._look.radius * self._scale
        balls = [
            pybullet.createVisualShape(pybullet.GEOM_SPHERE, radius, rgbaColor=[*1.6 * colour, 1])
            for colour in colours
        ]
        self._masses = [
            pybullet.createMultiBody(0, -1, balls[x]) for x in choices[self._look.masses]
        ]
        self._add_patches()
        widest = 2 if self._look.crowded else 7 if model.link_count < 20 else 5
        self._links = [
            (chosen, Lines(len(chosen), max(1, round(widest * width))))
            for kind, width in enumerate(look.KIND_WIDTHS.values())
            if len(chosen := self._look.links[self._look.kinds[self._look.links] == kind])
        ]
        self._forces = Lines(3 * min(model.mass_count, _MOST_ARROWS), 3)
        self._trail, self._goal = Lines(_TRAIL_LINES, 3), Lines(13, 4)
        specks = 0 if model.ground.floor else len(self._look.specks(np.zeros(3), 0.0))
        self._specks = Lines(specks, 3)
        self._panel = Panel(sliders, hint)
        self._held: set[int] = set()
        self._ground: list[int] = []
        self._ground_centre = np.full(2, np.inf)
        self._lay_ground(self._look.centre(model.positions))
        self._obstacles: list[int] = []
        self._tiles: Tiles | None = None
        pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, 1)
        self._redrawing = True

    def _add_patches(self) -> None:
        own, kinds = self._look, self._look.faces.kinds
        opacity = 1.0 if own.opaque or own.model.planar else 0.5
        self._faces = [
            (
                own.faces.corners[kinds == kind],
                Patches((kinds == kind).sum(), look.FACES[kind], opacity),
            )
            for kind in np.unique(kinds)
        ]
        shadows = len(own.shadow(own.model.positions)) * own.has_floor
        self._shadow = Patches(shadows, 0.8 * look.SOIL, 0.5)

    def _draw_patches(self, snapshot: Snapshot, in_scene: Callable[[Floats], Floats]) -> None:
        # Faces lie a little behind their links, and shadows under the ground's grid.
        ahead = np.array(pybullet.getDebugVisualizerCamera()[5])
        for corners, patches in self._faces:
            patches.draw(in_scene(snapshot.positions[corners]) + _BEHIND * ahead)
        if self._look.has_floor:
            self._shadow.draw(in_scene(self._look.shadow(snapshot.positions)) + _ABOVE)
        pybullet.stepSimulation()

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
        self._ground = [sheet(np.array(ribbons), look.GRID, 1.0), sheet(tiles, look.SOIL, 0.35)]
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
            self._obstacles = [sheet(corners[k], look.STONE, 1.0, tiles.normals[k]) for k in some]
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
        places = [
            *positions[own.masses],
            *[in_scene(np.append(self._ground_centre, 0.0))] * len(self._ground),
        ]
        places += [in_scene(np.zeros(3))] * len(self._obstacles)
        for body, place in zip(self._masses + self._ground + self._obstacles, places, strict=True):
            pybullet.resetBasePositionAndOrientation(body, place.tolist(), UPRIGHT)
        if not own.has_floor:
            specks = in_scene(own.specks(focus, snapshot.time))
            self._specks.draw(np.stack([specks, specks + np.array([0, 0, 0.012])], 1), look.SPECK)
        self._draw_patches(snapshot, in_scene)
        colours = own.link_colours(snapshot) * (0.75 if own.opaque else 1)
        for chosen, lines in self._links:
            lines.draw(positions[own.model.pairs[chosen]], colours[chosen])
        loads = np.linalg.norm(snapshot.contact_forces, axis=1)
        touching = np.argsort(-loads)[: min(np.count_nonzero(loads), _MOST_ARROWS)]
        self._draw_arrows(positions[touching], in_scene(own.force_tips(snapshot))[touching])
        here = own.spot(snapshot.positions)
        every = look.TRAIL_POINTS // _TRAIL_LINES
        trail = np.array([*list(own.trail)[-own.trail_dropped % every :: every], here])
        self._trail.draw(_segments(in_scene(trail)), look.TRAIL)
        if snapshot.goal is not None:
            ring = own.ring(snapshot.goal, GOAL_RADIUS * own.model.size, 12)
            with_pole = np.vstack([ring, ring[0] + (0, 0, own.model.size)])
            self._goal.draw(_segments(in_scene(with_pole)), look.GOAL)
        self._panel.draw(f"t = {snapshot.time:.2f}    {snapshot.caption}")

    def _draw_arrows(self, tails: Floats, tips: Floats) -> None:
        right = np.reshape(pybullet.getDebugVisualizerCamera()[2], (4, 4))[:3, 0]
        back = 0.15 * (tails - tips)
        wing = 0.45 * np.linalg.norm(back, axis=1, keepdims=True) * right
        starts = (tails, tips + back + wing, tips + back - wing)
        ends = [np.stack([start, tips], axis=1) for start in starts]
        self._forces.draw(np.concatenate(ends), look.FORCE)

    def events(self) -> Events | None:
        pressed = []
        for key, state in pybullet.getKeyboardEvents().items():
            if key not in self._held:  # A tap within one frame shows only as a release.
                pressed.append(key)
            (self._held.add if state & pybullet.KEY_IS_DOWN else self._held.discard)(key)
        if _QUIT in pressed:
            return None
        self._panel.follow_mouse()
        yaw = pybullet.getDebugVisualizerCamera()[8]
        return Events([_KEYS[key] for key in pressed if key in _KEYS], self._panel.values, yaw)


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
