"""Frames without a display or a GPU. PyBullet's own software camera cannot draw lines."""

import math

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.scene import look
from crawler_env.scene.display import frame_size
from crawler_env.scene.look import Look
from crawler_env.scene.scenery import hides
from crawler_env.scene.snapshot import GOAL_RADIUS, Snapshot

Frame = NDArray[np.uint8]
_OVERSAMPLING = 2
_MOST_HAZE, _THINNEST_SHADED = 0.85, 3.0  # The second is in pixels.
_FOG_START, _FOG_END = 3.0, 10.5  # Grid cells


def _ink(colour: Floats) -> tuple[int, ...]:
    return tuple(np.rint(255 * colour).astype(int).tolist())


def _mix(first: Floats, second: Floats, share: float | Floats) -> Floats:
    return first + share * (second - first)


class Painter:
    """Paints one crawler, far things first, with a camera that follows it."""

    def __init__(self, model: Model, width: int = 480, height: int = 360) -> None:
        width, height = frame_size(width, height)
        self._look, self._size = Look(model), (_OVERSAMPLING * width, _OVERSAMPLING * height)
        yaw, pitch = math.radians(self._look.yaw), math.radians(self._look.pitch)
        right = np.array([math.cos(yaw), math.sin(yaw), 0.0])
        ahead = math.cos(pitch) * np.cross((0, 0, 1), right) - (0, 0, math.sin(pitch))
        self._axes = np.array([right, np.cross(ahead, right), ahead])  # Right, down, ahead
        self._focal = min(self._size) / 2 / math.tan(look.FIELD_OF_VIEW / 2)
        self._line = max(1, round(min(self._size) / 400))
        self._font = ImageFont.load_default(max(9, min(width, height) // 26))
        self._focus = np.zeros(3)

    def paint(self, snapshot: Snapshot) -> Frame:
        """A frame of shape (height, width, 3)."""
        image = Image.new("RGB", self._size, _ink(self._look.background))
        if snapshot.drawable:
            self._draw = ImageDraw.Draw(image)
            self._look.follow(snapshot)
            self._focus = self._look.focus(snapshot.positions) - (0, 0, self._look.leap / 2)
            if self._look.has_floor:
                self._paint_ground()
                self._paint_shadow(snapshot)
            else:
                for speck in self._project(self._look.specks(self._focus, snapshot.time))[0]:
                    self._disc(speck, 1.5 * self._line, look.SPECK)
            self._paint_obstacles()
            self._paint_marks(snapshot)
            self._paint_body(snapshot)
            self._paint_forces(snapshot)
        image = image.reduce(_OVERSAMPLING)
        caption = snapshot.caption if snapshot.drawable else "diverged"
        text = f"t = {snapshot.time:.1f}    {caption}"
        self._draw = ImageDraw.Draw(image)
        self._draw.text((10, 8), text, _ink(look.INK), self._font)
        self._paint_legend(image.height - 14)
        return np.array(image)

    def _paint_legend(self, height: int) -> None:
        left = 10.0
        for name, width, colour in self._look.legend():
            self._stroke(np.array([left, height, left + 20, height]), 0.9 * colour, 6 * width)
            self._draw.text((left + 25, height), name, _ink(look.INK), self._font, anchor="lm")
            left += 40 + self._draw.textlength(name, self._font)

    def _project(self, points: Floats) -> tuple[Floats, Floats]:
        """Pixels (..., 2), and pixels for each unit of length there, which grow with nearness."""
        seen = (points - self._focus) @ self._axes.T
        scale = self._focal / np.maximum(seen[..., 2] + self._distance, 0.1 * self._distance)
        pixels = seen[..., :2] * scale[..., None] + np.array(self._size) / 2
        return pixels.clip(-1e4, 2e4), scale

    def _stroke(self, pixels: Floats, colour: Floats, width: float) -> None:
        self._draw.line(pixels.ravel().tolist(), _ink(colour), max(1, round(width)))

    def _disc(self, centre: Floats, radius: float, colour: Floats) -> None:
        self._draw.ellipse([*(centre - radius), *(centre + radius)], _ink(colour))

    def _paint_ground(self) -> None:
        points, pieces = self._look.patch(self._focus)
        pixels, scale = self._project(points)
        corners = np.stack([pixels[:-1, :-1], pixels[1:, :-1], pixels[1:, 1:], pixels[:-1, 1:]], 2)
        normals = np.cross(points[1:, 1:] - points[:-1, :-1], points[:-1, 1:] - points[1:, :-1])
        light = normals @ look.LIGHT / np.linalg.norm(normals, axis=-1) - look.LIGHT[2]
        rows, columns = np.indices(light.shape)
        shade = 1 + 0.45 * light + 0.03 * ((rows // pieces + columns // pieces) % 2)
        middles = (points[1:, 1:, :2] + points[:-1, :-1, :2]) / 2
        away = np.linalg.norm(middles - self._focus[:2], axis=-1) / self._look.cell
        fog = ((away - _FOG_START) / (_FOG_END - _FOG_START)).clip(0, 1)[..., None]
        fills, lines = (
            np.rint(255 * _mix(colour, look.BACKGROUND, fog)).astype(int)
            for colour in ((look.SOIL * shade[..., None]).clip(0, 1), look.GRID)
        )
        inside = (corners.max(axis=2) >= 0) & (corners.min(axis=2) <= self._size)
        shown = np.argwhere(inside.all(axis=-1) & (fog[..., 0] < 1))
        order = tuple(shown[np.argsort(scale[tuple(shown.T)])].T)
        tiles = zip(
            *(a[order].tolist() for a in (corners, fills, lines, rows, columns)), strict=True
        )
        for quad, fill, line, row, column in tiles:
            self._draw.polygon([value for corner in quad for value in corner], tuple(fill))
            # Each tile draws all its grid edges, since it paints over those of its neighbours.
            on_grid = (column, row + 1, column + 1, row)
            for side in range(4):
                if on_grid[side] % pieces == 0:
                    self._draw.line(quad[side] + quad[(side + 1) % 4], tuple(line), self._line)

    @property
    def _distance(self) -> float:
        return (self._look.reach + self._look.leap / 2) / math.tan(look.FIELD_OF_VIEW / 2)

    @property
    def _eye(self) -> Floats:
        return np.asarray(self._focus - self._distance * self._axes[2])

    def _paint_obstacles(self) -> None:
        if not self._look.model.obstacles:
            return
        corners, normals, edged = self._look.tiles(self._focus)
        pixels, middles = self._project(corners)[0], corners.mean(axis=1) - self._eye
        inside = ((pixels.max(axis=1) >= 0) & (pixels.min(axis=1) <= self._size)).all(axis=1)
        ahead = (middles @ self._axes[2] > 0.2 * self._distance) & ((middles * normals).sum(1) < 0)
        shown = np.flatnonzero(inside & ahead)
        shown = shown[np.argsort(-np.linalg.norm(middles[shown], axis=1))]
        away = np.linalg.norm(corners.mean(axis=1) - self._focus, axis=1) / self._look.cell
        fog = ((away - _FOG_START) / (_FOG_END - _FOG_START)).clip(0, 1)[:, None]
        fills, lines = (
            np.rint(255 * _mix(shade * look.STONE, self._look.background, fog)).astype(int)
            for shade in (0.88 + 0.2 * normals @ look.LIGHT[:, None], 0.6)
        )
        columns = (each[shown].tolist() for each in (pixels, fills, lines, edged))
        for quad, fill, line, sides in zip(*columns, strict=True):
            self._draw.polygon([value for corner in quad for value in corner], tuple(fill))
            for side in (side for side in range(4) if sides[side]):
                self._draw.line(quad[side] + quad[(side + 1) % 4], tuple(line), self._line)

    def _paint_shadow(self, snapshot: Snapshot) -> None:
        ink = _ink(_mix(look.SOIL, look.INK, 0.13))
        for quad in self._project(self._look.shadow(snapshot.positions))[0].reshape(-1, 8).tolist():
            self._draw.polygon(quad, ink)

    def _paint_marks(self, snapshot: Snapshot) -> None:
        """The trail and the goal."""
        own, size = self._look, self._look.model.size
        trail = np.array([*own.trail, own.spot(snapshot.positions)])
        self._stroke(self._project(trail)[0], look.TRAIL, 2.5 * self._line)
        if snapshot.goal is not None:
            ring = own.ring(snapshot.goal, GOAL_RADIUS * size)
            self._stroke(self._project(ring)[0], look.GOAL, 4 * self._line)
            way = snapshot.goal - trail[-1, :2]  # The goal itself is often out of the picture.
            pointer = trail[-1, :2] + np.outer((1.1, 1.5), way * own.extent / (np.hypot(*way) or 1))
            if np.hypot(*way) > 1.9 * own.extent:
                tail, tip = self._project(own.on_ground(pointer))[0]
                self._arrow(tail, tip, look.GOAL)

    def _paint_body(self, snapshot: Snapshot) -> None:
        own, model = self._look, self._look.model
        pixels, scale = self._project(snapshot.positions)
        colours, heights = own.link_colours(snapshot), own.height(snapshot.positions)
        sunk = (snapshot.positions[:, 2] < heights) & own.has_floor
        for position in snapshot.positions[sunk]:  # A ring marks where the surface is.
            ring = self._project(own.ring(position, 1.5 * own.radius))[0]
            self._stroke(ring, look.GRID * 0.8, 1.5 * self._line)
        self._paint_faces(snapshot, pixels, colours)
        # A link goes just before its farther mass, so both its masses cover its ends.
        nearness = np.concatenate([scale[model.pairs].min(axis=1) * (1 - 1e-9), scale])
        middles = np.concatenate([scale[model.pairs].mean(axis=1), scale])
        hazes = np.zeros(len(middles))
        links = np.setdiff1d(own.links, own.faces.links) if own.opaque else own.links
        items = np.append(links, model.link_count + own.masses)
        if model.obstacles and not model.planar:  # What lies behind one shines through it.
            points = np.vstack([snapshot.positions[model.pairs].mean(axis=1), snapshot.positions])
            between = own.scenery.near(self._focus, self._distance)
            hazes[hides(between, self._eye, points)] = _MOST_HAZE
        for item in items[np.lexsort((middles[items], nearness[items]))].tolist():
            if item < model.link_count:
                width = 2 * look.LINK_RADIUS * model.size * own.widths[item] * middles[item]
                ends = pixels[model.pairs[item]]
                self._stroke(ends, _mix(0.75 * colours[item], look.SOIL, hazes[item]), width)
                if width > _THINNEST_SHADED:
                    self._stroke(ends, _mix(colours[item], look.SOIL, hazes[item]), 0.65 * width)
                continue
            mass = item - model.link_count
            radius = own.radius * scale[mass]
            colour = _mix(own.mass_colours[mass], look.SOIL, max(0.25 * sunk[mass], hazes[item]))
            for step in np.linspace(0, 0.8, 6):  # Ever smaller and paler discs make a ball.
                lit = _mix(colour, np.ones(3), 0.75 * step**2)
                self._disc(pixels[mass] - 0.42 * radius * step, radius * (1 - step), lit)

    def _paint_faces(self, snapshot: Snapshot, pixels: Floats, link_colours: Floats) -> None:
        """An opaque body's faces come with their sides. Another's lie behind all of its links."""
        own, faces = self._look, self._look.faces
        normals = faces.normals(snapshot.positions)
        sights = snapshot.positions[faces.corners].mean(axis=1) - self._eye
        shown = np.flatnonzero(((sights * normals).sum(axis=1) < 0) | own.model.planar)
        shown = shown[np.argsort(-np.linalg.norm(sights[shown], axis=1))]
        shades = 1.0 if own.model.planar else 0.86 + 0.14 * normals @ look.LIGHT[:, None]
        fills, inks = (
            np.rint(255 * each).astype(int).tolist()
            for each in (look.FACES[faces.kinds] * shades, 0.75 * link_colours)
        )
        widths = 2 * look.LINK_RADIUS * own.model.size * own.widths * self._focal / self._distance
        widths = np.rint(widths.clip(min=self._line)).astype(int).tolist()
        # In a plane no face hides another, so all sides come last.
        for layer in [shown] if own.model.planar else shown[:, None]:
            quads = pixels[faces.corners[layer]].tolist()
            for face, quad in zip(layer.tolist(), quads, strict=True):
                self._draw.polygon([x for corner in quad for x in corner], tuple(fills[face]))
            for links, quad in zip(faces.links[layer].tolist(), quads, strict=True):
                for side, link in enumerate(links):
                    if link >= 0 and own.opaque:
                        ends = quad[side] + quad[(side + 1) % 4]
                        self._draw.line(ends, tuple(inks[link]), widths[link])

    def _paint_forces(self, snapshot: Snapshot) -> None:
        tails = self._project(snapshot.positions)[0]
        tips = self._project(self._look.force_tips(snapshot))[0]
        for tail, tip in zip(tails, tips, strict=True):
            self._arrow(tail, tip, look.FORCE)

    def _arrow(self, tail: Floats, tip: Floats, colour: Floats) -> None:
        length = float(np.hypot(*(tip - tail)))
        if length < 3 * self._line:
            return
        back = (tail - tip) * min(0.6, 11 * self._line / length)
        wing = 0.42 * np.array([-back[1], back[0]])
        self._stroke(np.array([tail, tip + back]), colour, 3 * self._line)
        self._draw.polygon([*tip, *(tip + back + wing), *(tip + back - wing)], _ink(colour))
