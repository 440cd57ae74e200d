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
from crawler_env.scene.description import RING_POINTS, TRAIL_POINTS, Moment, Scene
from crawler_env.scene.snapshot import Snapshot
from crawler_env.scene.surfaces import Surface
from crawler_env.scene.window import READY, Events, Slider
from crawler_env.scene.window_panel import Panel
from crawler_env.scene.window_parts import UPRIGHT, Lines, Patches, sheet

_WIDTH = 1200
_HEIGHT = 760
_TRAIL_LINES = 60
_TILES_IN_A_SHEET = 10_000
# In the body's extents
_BEHIND = 0.01
_ABOVE = np.array([0, 0, 0.002])
_SPECK = np.array([0, 0, 0.012])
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


def _move(body: int, place: Floats) -> None:
    pybullet.resetBasePositionAndOrientation(body, place.tolist(), UPRIGHT)


class _Sheets:
    """The bodies that show a surface. They are built anew only when it is another one.

    PyBullet lights them itself, and has no fog.
    """

    def __init__(self, scale: float, cell: float) -> None:
        self._scale = scale
        self._half_line = 0.008 * cell * scale
        self._surface: Surface | None = None
        self._bodies: list[int] = []
        self._anchor = np.zeros(3)

    def show(self, surface: Surface, origin: Floats) -> None:
        """`origin` is where the surface's own lies in the window."""
        if surface is not self._surface:
            corners = surface.corners * self._scale
            # A mesh has single precision, so its numbers count from one of its corners.
            self._anchor = corners[0, 0].copy() if len(corners) else np.zeros(3)
            old = self._bodies
            build = self._solid if surface.solid else self._see_through
            self._bodies = build(surface, corners - self._anchor)
            self._surface = surface
            for body in old:
                pybullet.removeBody(body)
        for body in self._bodies:
            _move(body, origin + self._anchor)

    def _solid(self, surface: Surface, corners: Floats) -> list[int]:
        firsts = range(0, len(corners), _TILES_IN_A_SHEET)
        parts = [slice(first, first + _TILES_IN_A_SHEET) for first in firsts]
        return [sheet(corners[part], look.STONE, 1.0, surface.normals[part]) for part in parts]

    def _see_through(self, surface: Surface, corners: Floats) -> list[int]:
        """The ground and its grid, through which sunken feet stay visible."""
        raised = corners + self._half_line * np.array([0, 0, 1])
        ribbons = []
        for side, left in ((0, (0, 1, 0)), (3, (1, 0, 0))):  # The other two are the neighbours'.
            tail = raised[surface.edged[:, side], side]
            head = raised[surface.edged[:, side], (side + 1) % 4]
            across = self._half_line * np.array(left)
            ribbons.append(
                np.stack([tail - across, head - across, head + across, tail + across], 1)
            )
        return [
            sheet(np.vstack(ribbons), surface.edge_colour, 1.0),
            sheet(corners, look.SOIL, 0.35),
        ]


class WindowScene:
    """A scene in PyBullet's window."""

    def __init__(self, model: Model, sliders: Mapping[str, Slider], hint: str) -> None:
        self._scene = Scene(model)
        self._look = self._scene.body
        tones = zip(("red", "green", "blue"), self._scene.background, strict=True)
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
        self._trail = Lines(_TRAIL_LINES, 3)
        self._goal = Lines(RING_POINTS // 2 + 1, 4)
        self._specks = Lines(len(self._scene.specks_around(np.zeros(3), 0.0)), 3)
        self._panel = Panel(sliders, hint)
        self._held: set[int] = set()
        self._focus = self._scene.centre(model.positions)
        self._ground = _Sheets(self._scale, self._scene.cell)
        self._obstacles = _Sheets(self._scale, self._scene.cell)
        self._place_surfaces()
        pybullet.configureDebugVisualizer(pybullet.COV_ENABLE_RENDERING, 1)
        self._redrawing = True

    def _add_patches(self) -> None:
        own = self._look
        kinds = self._look.faces.kinds
        opacity = 1.0 if own.opaque or own.model.planar else 0.5
        self._faces = [
            (
                own.faces.corners[kinds == kind],
                Patches((kinds == kind).sum(), look.FACES[kind], opacity),
            )
            for kind in np.unique(kinds)
        ]
        self._shadow = Patches(len(self._scene.shadow.masses), 0.8 * look.SOIL, 0.5)

    def _in_window(self, points: Floats) -> Floats:
        return np.asarray((points - self._focus) * self._scale + self._centre)

    def _draw_patches(self, moment: Moment) -> None:
        # Faces lie a little behind their links, and shadows under the ground's grid.
        ahead = np.array(pybullet.getDebugVisualizerCamera()[5])
        for corners, patches in self._faces:
            patches.draw(self._in_window(moment.positions[corners]) + _BEHIND * ahead)
        self._shadow.draw(self._in_window(self._scene.shadow.quads(moment.below)) + _ABOVE)
        pybullet.stepSimulation()

    def _place_surfaces(self) -> None:
        if self._scene.has_floor:
            ground, shift = self._scene.ground_around(self._focus)
            self._ground.show(ground, self._in_window(shift))
        obstacles = self._scene.obstacles_around(self._focus)
        self._obstacles.show(obstacles, self._in_window(np.zeros(3)))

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
        body = self._look
        moment = self._scene.describe(snapshot)
        self._focus = moment.focus
        self._place_surfaces()
        positions = self._in_window(moment.positions)
        for ball, place in zip(self._masses, positions[body.masses], strict=True):
            _move(ball, place)
        specks = self._in_window(self._scene.specks_around(moment.focus, snapshot.time))
        self._specks.draw(np.stack([specks, specks + _SPECK], axis=1), look.SPECK)
        self._draw_patches(moment)
        colours = moment.link_colours * (look.OUTLINE_SHADE if body.opaque else 1)
        for chosen, lines in self._links:
            lines.draw(positions[body.model.pairs[chosen]], colours[chosen])
        loads = np.linalg.norm(snapshot.contact_forces, axis=1)
        touching = np.argsort(-loads)[: min(np.count_nonzero(loads), _MOST_ARROWS)]
        self._draw_arrows(positions[touching], self._in_window(moment.force_tips[touching]))
        self._draw_marks(moment)
        self._panel.draw(f"t = {snapshot.time:.2f}    {snapshot.caption}")

    def _draw_marks(self, moment: Moment) -> None:
        """Draw the trail and the goal through only some of their points, since lines are slow."""
        every = TRAIL_POINTS // _TRAIL_LINES
        first = -self._scene.trail_dropped % every  # So that the same points stay chosen
        trail = np.vstack([moment.trail[first:-1:every], moment.trail[-1]])
        self._trail.draw(_segments(self._in_window(trail)), look.TRAIL)
        if moment.goal_ring is not None:
            ring = moment.goal_ring[::2]
            with_pole = np.vstack([ring, ring[0] + (0, 0, self._look.model.size)])
            self._goal.draw(_segments(self._in_window(with_pole)), look.GOAL)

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
            if state & pybullet.KEY_IS_DOWN:
                self._held.add(key)
            else:
                self._held.discard(key)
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
