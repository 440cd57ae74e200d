"""Frames without a display or a GPU. PyBullet's own software camera cannot draw lines."""

import math

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.scene import look
from crawler_env.scene.description import Moment, Scene
from crawler_env.scene.display import frame_size
from crawler_env.scene.scenery import hides
from crawler_env.scene.snapshot import Snapshot
from crawler_env.scene.surfaces import Surface, fog

Frame = NDArray[np.uint8]
_OVERSAMPLING = 2
_MOST_HAZE = 0.85
_THINNEST_SHADED = 3.0  # Pixels


def _ink(colour: Floats) -> tuple[int, ...]:
    return tuple(np.rint(255 * colour).astype(int).tolist())


def _inks(colours: Floats) -> list[tuple[int, ...]]:
    return list(map(tuple, np.rint(255 * colours).astype(int).tolist()))


def _mix(first: Floats, second: Floats, share: float | Floats) -> Floats:
    return first + share * (second - first)


class Painter:
    """Paints one crawler, far things first, with a camera that follows it."""

    def __init__(self, model: Model, width: int = 480, height: int = 360) -> None:
        width, height = frame_size(width, height)
        self._scene = Scene(model)
        self._look = self._scene.body
        self._size = (_OVERSAMPLING * width, _OVERSAMPLING * height)
        yaw = math.radians(self._look.yaw)
        pitch = math.radians(self._look.pitch)
        right = np.array([math.cos(yaw), math.sin(yaw), 0.0])
        ahead = math.cos(pitch) * np.cross((0, 0, 1), right) - (0, 0, math.sin(pitch))
        self._axes = np.array([right, np.cross(ahead, right), ahead])  # Right, down, ahead
        self._focal = min(self._size) / 2 / math.tan(look.FIELD_OF_VIEW / 2)
        self._line = max(1, round(min(self._size) / 400))
        self._font = ImageFont.load_default(max(9, min(width, height) // 26))
        self._focus = np.zeros(3)

    def paint(self, snapshot: Snapshot) -> Frame:
        """A frame of shape (height, width, 3)."""
        image = Image.new("RGB", self._size, _ink(self._scene.background))
        if snapshot.drawable:
            self._draw = ImageDraw.Draw(image)
            moment = self._scene.describe(snapshot)
            self._focus = moment.focus - (0, 0, self._scene.leap / 2)
            self._paint_world(moment, snapshot.time)
            self._paint_marks(moment, snapshot.goal)
            self._paint_body(moment)
            self._paint_forces(moment)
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

    @property
    def _distance(self) -> float:
        return (self._look.reach + self._scene.leap / 2) / math.tan(look.FIELD_OF_VIEW / 2)

    @property
    def _eye(self) -> Floats:
        return np.asarray(self._focus - self._distance * self._axes[2])

    def _paint_world(self, moment: Moment, time: float) -> None:
        scene = self._scene
        if scene.has_floor:
            self._paint_surface(*scene.ground_around(self._focus))
        shadow = _ink(look.SHADOW)
        for quad in self._project(scene.shadow.quads(moment.below))[0].reshape(-1, 8).tolist():
            self._draw.polygon(quad, shadow)
        for speck in self._project(scene.specks_around(self._focus, time))[0]:
            self._disc(speck, 1.5 * self._line, look.SPECK)
        if scene.model.obstacles:
            self._paint_surface(scene.obstacles_around(self._focus))

    def _paint_surface(self, surface: Surface, shift: Floats | float = 0.0) -> None:
        corners = surface.corners + shift
        pixels, _ = self._project(corners)
        middles = (corners[:, 0] + corners[:, 2]) / 2
        sights = middles - self._eye
        fogs = fog(middles, self._focus, self._scene.cell)
        is_seen = ((pixels.max(axis=1) >= 0) & (pixels.min(axis=1) <= self._size)).all(axis=1)
        is_seen &= fogs < 1
        if surface.solid:
            is_seen &= (sights * surface.normals).sum(axis=1) < 0
            is_seen &= sights @ self._axes[2] > 0.2 * self._distance
        shown = np.flatnonzero(is_seen)
        shown = shown[np.argsort(-np.linalg.norm(sights[shown], axis=1))]
        fills, lines = (
            _inks(_mix(colour, self._scene.background, fogs[shown, None]))
            for colour in (surface.fills[shown], surface.edge_colour)
        )
        tiles = zip(
            pixels[shown].tolist(), fills, lines, surface.edged[shown].tolist(), strict=True
        )
        for quad, fill, line, edged in tiles:
            self._draw.polygon([value for corner in quad for value in corner], fill)
            # Each tile draws all its edges, since it paints over those of its neighbours.
            for side in range(4):
                if edged[side]:
                    self._draw.line(quad[side] + quad[(side + 1) % 4], line, self._line)

    def _paint_marks(self, moment: Moment, goal: Floats | None) -> None:
        """Paint the trail and the goal, with a pointer, since a goal is often out of sight."""
        self._stroke(self._project(moment.trail)[0], look.TRAIL, 2.5 * self._line)
        if goal is None or moment.goal_ring is None:
            return
        self._stroke(self._project(moment.goal_ring)[0], look.GOAL, 4 * self._line)
        here = moment.trail[-1, :2]
        distance = np.linalg.norm(goal - here) / self._look.extent
        if distance > 1.9:
            pointer = here + np.outer((1.1, 1.5), (goal - here) / distance)
            tail, tip = self._project(self._scene.on_ground(pointer))[0]
            self._arrow(tail, tip, look.GOAL)

    def _paint_body(self, moment: Moment) -> None:
        body = self._look
        model = body.model
        pixels, scale = self._project(moment.positions)
        sunk = (moment.positions[:, 2] < moment.below[:, 2]) & self._scene.has_floor
        for position in moment.positions[sunk]:  # A ring marks where the surface is.
            ring = self._project(self._scene.ring(position, 1.5 * body.radius))[0]
            self._stroke(ring, look.GRID * 0.8, 1.5 * self._line)
        self._paint_faces(moment, pixels)
        # The items are the links, and then the masses. A link goes just before its farther mass,
        # so that both its masses cover its ends.
        items = np.append(body.loose_links, model.link_count + body.masses)
        nearness = np.concatenate([scale[model.pairs].min(axis=1) * (1 - 1e-9), scale])
        scales = np.concatenate([scale[model.pairs].mean(axis=1), scale])
        hazes = np.zeros(len(scales))
        if model.obstacles and not model.planar:  # What lies behind one shines through it.
            points = np.vstack([moment.positions[model.pairs].mean(axis=1), moment.positions])
            between = self._scene.scenery.near(self._focus, self._distance)
            hazes[hides(between, self._eye, points)] = _MOST_HAZE
        for item in items[np.lexsort((scales[items], nearness[items]))].tolist():
            if item < model.link_count:
                width = body.link_widths[item] * scales[item]
                self._rod(pixels[model.pairs[item]], moment.link_colours[item], width, hazes[item])
            else:
                mass = item - model.link_count
                haze = max(0.25 * sunk[mass], hazes[item])
                colour = _mix(body.mass_colours[mass], look.SOIL, haze)
                self._ball(pixels[mass], body.radius * scale[mass], colour)

    def _rod(self, ends: Floats, colour: Floats, width: float, haze: float) -> None:
        self._stroke(ends, _mix(look.OUTLINE_SHADE * colour, look.SOIL, haze), width)
        if width > _THINNEST_SHADED:
            self._stroke(ends, _mix(colour, look.SOIL, haze), 0.65 * width)

    def _ball(self, centre: Floats, radius: float, colour: Floats) -> None:
        """Paint ever smaller and paler discs."""
        for step in np.linspace(0, 0.8, 6):
            lit = _mix(colour, np.ones(3), 0.75 * step**2)
            self._disc(centre - 0.42 * radius * step, radius * (1 - step), lit)

    def _paint_faces(self, moment: Moment, pixels: Floats) -> None:
        """An opaque body's faces come with their sides. Another's lie behind all of its links."""
        body = self._look
        faces = body.faces
        planar = body.model.planar
        normals = faces.normals(moment.positions)
        sights = moment.positions[faces.corners].mean(axis=1) - self._eye
        shown = np.flatnonzero(((sights * normals).sum(axis=1) < 0) | planar)
        shown = shown[np.argsort(-np.linalg.norm(sights[shown], axis=1))]
        light = 1.0 if planar else normals @ look.LIGHT[:, None]
        fills = _inks(
            look.FACES[faces.kinds] * (look.FACE_AMBIENT + (1 - look.FACE_AMBIENT) * light)
        )
        inks = _inks(look.OUTLINE_SHADE * moment.link_colours)
        scale = self._focal / self._distance
        widths = np.rint((scale * body.link_widths).clip(min=self._line)).astype(int).tolist()
        # In a plane no face hides another, so all sides come last.
        for layer in [shown] if planar else shown[:, None]:
            quads = pixels[faces.corners[layer]].tolist()
            for face, quad in zip(layer.tolist(), quads, strict=True):
                self._draw.polygon([x for corner in quad for x in corner], fills[face])
            for links, quad in zip(faces.links[layer].tolist(), quads, strict=True):
                for side, link in enumerate(links):
                    if link >= 0 and body.opaque:
                        ends = quad[side] + quad[(side + 1) % 4]
                        self._draw.line(ends, inks[link], widths[link])

    def _paint_forces(self, moment: Moment) -> None:
        tails, _ = self._project(moment.positions)
        tips, _ = self._project(moment.force_tips)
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
