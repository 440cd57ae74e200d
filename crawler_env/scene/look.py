"""Colours and sizes that the window, the frames and the plots share."""

import math
from collections import deque

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.cells import outside_of
from crawler_env.model.model import Model, body_links, body_masses, has_world
from crawler_env.physics.terrain import ground_height
from crawler_env.scene.faces import faces_of
from crawler_env.scene.scenery import Scenery, Tiles
from crawler_env.scene.snapshot import Snapshot

# Okabe and Ito's palette, which colour-blind readers can tell apart. Yellow is too pale for lines.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def rgb(code: str) -> Floats:
    return np.array([level / 255 for level in bytes.fromhex(code[1:])])


BACKGROUND, SOIL, GRID, INK = map(rgb, ("#F6F4EF", "#E2DBCB", "#A9A08C", "#2B2F36"))
SQUEEZED, RELAXED, STRETCHED = map(rgb, (COLOURS[0], "#A6A8AB", COLOURS[1]))
FORCE, TRAIL, GOAL = map(rgb, (COLOURS[2], COLOURS[3], COLOURS[4]))
WATER, SPECK = map(rgb, ("#E4EEF2", "#8FB0BF"))
MASS, PASSIVE = map(rgb, ("#3C4450", "#5A5248"))
STONE, OBJECT = map(rgb, ("#C9C4BA", "#B9852F"))
# By the kind of face: plain, the voxels rigid, soft, along x and vertical, an object's, and along y
FACES = np.array(
    [rgb(x) for x in ("#DDE3E8", "#6F7680", "#D9DBDD", "#F3C98B", "#A5CFEA", "#E3C795", "#A9D8C0")]
)
VOXEL_NAMES = {1: "rigid", 2: "soft", 3: "along x", 4: "vertical", 6: "along y"}
LIGHT = np.array([-0.45, -0.35, 0.82])
LINK_RADIUS = 0.022  # Body sizes

FIELD_OF_VIEW = math.radians(35)
TRAIL_POINTS = 300
FULL_COLOUR_STRAIN, _CABLE_SHADE = 0.3, 0.75
# Each kind of link's width, as a share of an actuator's
KIND_WIDTHS = {"actuator": 1.0, "passive link": 0.6, "driven cable": 0.3, "passive cable": 0.3}
KIND_WIDTHS |= {"object": 0.6}
_CROWD = 150  # Links
_GRID_REACH = 12  # Cells each way
_HIGHEST_LEAP, _CALM = 3.0, 10.0  # In reaches, and in tempos
_PIECES_ON_TERRAIN = 3
_SPECKS = {True: (8, 0, 5), False: (3, 3, 2)}  # Each way along each axis, by whether it is planar
_ANGLES = np.pi / 4 * np.array([(0, 1, 2, 3), (0, 3, 4, 7), (4, 5, 6, 7)])
_OCTAGON = np.stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES], axis=-1)  # In three quads


def palette() -> Floats:
    """Up to 256 colours that cover every frame: each ink, and its blends with what lies behind."""
    ramps = [(SOIL, BACKGROUND, 10), (1.03 * SOIL, BACKGROUND, 6), (0.7 * SOIL, SOIL, 18)]
    ramps += [(GRID, SOIL, 5), (GRID, BACKGROUND, 6), (MASS, np.ones(3), 16), (INK, SOIL, 16)]
    for ink in (SQUEEZED, STRETCHED):
        ramps += [(RELAXED, ink, 12), (0.75 * RELAXED, 0.75 * ink, 12), (0.75 * ink, SOIL, 7)]
    ramps += [(0.75 * PASSIVE, SOIL, 12), (RELAXED, BACKGROUND, 6), (SPECK, WATER, 6)]
    ramps += [(0.55 * STONE, 1.08 * STONE, 14), (0.75 * OBJECT, STONE, 6), (OBJECT, BACKGROUND, 4)]
    ramps += [(ink, SOIL, 6) for ink in (FORCE, TRAIL, GOAL)]
    ramps += [(0.72 * fill, fill, 7) for fill in FACES]
    return np.vstack([np.linspace(*ramp) for ramp in ramps])


class Look:
    """How one model is drawn, and the trail that it has left so far."""

    def __init__(self, model: Model) -> None:
        self.model, self.scenery, body = model, Scenery(model), model.positions[body_masses(model)]
        self._body, centred = body_masses(model), body - body.mean(axis=0)
        self.extent = max(float(np.linalg.norm(centred, axis=1).max()), 0.6 * model.size)
        # What the camera keeps in view
        self.reach = max(1.05 * self.extent + 0.45 * model.size, 1.2 * self.extent)
        self.reach *= 1.25 if has_world(model) else 1.0
        tallness = float(np.ptp(body[:, 2]))
        self.crowded = model.link_count > _CROWD
        # A long, sparse body is drawn thicker, or it would fade to hairlines.
        stoutness = 1.0 if self.crowded else np.clip(self.extent / (2.5 * model.size), 1.0, 2.0)
        self.radius = float(0.065 * model.size * stoutness)
        self.kinds = np.full(model.link_count, len(KIND_WIDTHS) - 1)  # Indices into KIND_WIDTHS
        self.kinds[body_links(model)] = (2 * model.cable + ~model.actuated)[body_links(model)]
        self.widths = stoutness * np.array(list(KIND_WIDTHS.values()))[self.kinds]
        if model.solid:  # What can touch is drawn as thick as it is.
            code, self.radius = (model.mass_count, 1), 1.15 * model.solid.skin
            outer = np.isin(np.sort(model.pairs) @ code, outside_of(model).links @ code)
            self.widths[outer & ~model.cable] = model.solid.skin / (LINK_RADIUS * model.size)
        self.faces = faces_of(model)
        # Faces hide what lies behind them, unless the body has few enough links to show them all.
        self.opaque = bool(len(self.faces.kinds) and (self.crowded or model.voxels))
        self.links = np.flatnonzero(~(self.faces.covered & self.opaque))
        on_face = np.isin(np.arange(model.mass_count), model.pairs[self.faces.covered])
        on_face[self.faces.corners] = True
        self.masses = np.flatnonzero(~(on_face & self.opaque))  # Those that are drawn
        self.mass_colours = np.tile(0.7 * OBJECT, (model.mass_count, 1))
        self.mass_colours[self._body], self.mass_colours[model.fixed] = MASS, 0.55 * STONE
        self._aim = max(0.4 * model.size, 0.5 * tallness - 0.1 * model.size)
        feet = np.sum(body[:, 2] < body[:, 2].min() + self.radius)
        carried = model.mass.sum() / feet if self.crowded else model.mass.mean()
        self._foot_load = float(carried * model.gravity) or 1.0
        self.cell = 2.0 ** round(math.log2(0.7 * self.extent))
        self.yaw, self.pitch = (0.0, 16.0) if model.planar else (14.0, 24.0)  # Degrees
        self.pitch *= model.ground.floor or not model.planar
        if not model.planar and tallness < 0.1 * self.extent and model.link_count:
            self.pitch, self.reach = 40.0, 0.8 * self.reach  # A flat body shows best from above.
        self.trail: deque[Floats] = deque(maxlen=TRAIL_POINTS)
        self.trail_dropped = 0  # Points that have fallen off its far end
        self._time, self._level = -math.inf, float(body[:, 2].mean())
        self.leap = 0.0  # How far below its `reach` a camera must look to see the terrain
        self._tiled: tuple[Floats, Tiles] | None = None
        self.has_floor = model.ground.floor
        self.background = WATER if model.fluid and not self.has_floor else BACKGROUND

    def height(self, points: Floats) -> Floats:
        """Where marks lie: on the ground, or with no floor at the height of the body's centre."""
        if not self.has_floor:
            return np.full(points.shape[:-1], self._level)
        return ground_height(self.model.terrain, points[..., 0], points[..., 1])

    def on_ground(self, points: Floats) -> Floats:
        return np.concatenate([points[..., :2], self.height(points)[..., None]], axis=-1)

    def centre(self, positions: Floats) -> Floats:
        return np.asarray(positions[self._body].mean(axis=0))

    def spot(self, positions: Floats) -> Floats:
        """Where the trail ends. Obstacles would hide it on the ground."""
        centre = self.centre(positions)
        return centre if self.model.obstacles else self.on_ground(centre)

    def focus(self, positions: Floats) -> Floats:
        """Where the camera aims. It ignores the body's bobbing, but not a flight."""
        centre = self.centre(positions)
        usual = float(self.height(centre)) + self._aim * self.has_floor
        slack = 0.5 * self.extent * (not self.model.obstacles)
        return np.append(centre[:2], np.clip(usual, centre[2] - slack, centre[2] + slack))

    def strains(self, snapshot: Snapshot) -> Floats:
        lengths = np.linalg.norm(np.diff(snapshot.positions[self.model.pairs], axis=1), axis=-1)
        return np.asarray((lengths[:, 0] - snapshot.rest_lengths) / self.model.rest_length)

    def link_colours(self, snapshot: Snapshot) -> Floats:
        """A driven link is blue where it is shorter than its rest length, and red where longer."""
        strain = self.strains(snapshot)
        share = np.minimum(np.abs(strain) / FULL_COLOUR_STRAIN, 1.0)[:, None]
        driven = RELAXED + share * (np.where(strain[:, None] > 0, STRETCHED, SQUEEZED) - RELAXED)
        driven[self.model.cable] *= _CABLE_SHADE
        return np.where(self.model.actuated[:, None], driven, self.plain_colours)

    @property
    def plain_colours(self) -> Floats:
        """Of each link, at no strain."""
        return np.take([RELAXED, PASSIVE, RELAXED, PASSIVE, OBJECT], self.kinds, axis=0)

    def legend(self) -> list[tuple[str, float, Floats]]:
        """The name, width and colour of each kind of voxel or link, unless all are actuators."""
        if self.model.voxels:
            return [
                (name, 2.0, FACES[k]) for k, name in VOXEL_NAMES.items() if k in self.faces.kinds
            ]
        colours = (RELAXED, PASSIVE, _CABLE_SHADE * RELAXED, PASSIVE, OBJECT)
        entries = zip(KIND_WIDTHS, KIND_WIDTHS.values(), colours, strict=True)
        present = [entry for kind, entry in enumerate(entries) if kind in self.kinds]
        return present if self.kinds.any() else []

    def force_tips(self, snapshot: Snapshot) -> Floats:
        """Where each contact force's arrow ends. A mass's mean weight is 0.3 body sizes long.

        Under a crowded body, that is a foot's share of the whole weight.
        """
        arrows = 0.3 * snapshot.contact_forces / self._foot_load
        longest = np.maximum(np.linalg.norm(arrows, axis=1, keepdims=True) / 1.5, 1.0)
        return np.asarray(snapshot.positions + self.model.size * arrows / longest)

    def follow(self, snapshot: Snapshot) -> None:
        """Extend the trail. It starts afresh when time runs backwards."""
        if snapshot.time < self._time:
            self.trail.clear()
        if self.model.planar and self.model.obstacles and not self.has_floor:
            self._follow_leap(snapshot)
        self._time, self._level = snapshot.time, float(self.centre(snapshot.positions)[2])
        spot = self.spot(snapshot.positions)
        if not self.trail or np.linalg.norm(spot - self.trail[-1]) > 0.03 * self.model.size:
            self.trail_dropped += len(self.trail) == TRAIL_POINTS
            self.trail.append(spot)

    def _follow_leap(self, snapshot: Snapshot) -> None:
        """The `leap` grows at once, and fades slowly, so that a camera does not pump."""
        gap = self.scenery.distances_from(self.centre(snapshot.positions)).min()
        wanted = min(float(gap) + self.extent - self.reach, _HIGHEST_LEAP * self.reach)
        tempos = (snapshot.time - self._time) / self.model.tempo
        self.leap = max(wanted, self.leap * math.exp(-tempos / _CALM) if tempos >= 0 else 0.0)

    def patch(self, centre: Floats) -> tuple[Floats, int]:
        """Ground points (n, n, 3) around `centre`, and how many of their steps make a grid cell."""
        pieces = 1 if self.model.terrain is None else _PIECES_ON_TERRAIN
        steps = np.arange(-_GRID_REACH * pieces, _GRID_REACH * pieces + 1) * self.cell / pieces
        x, y = 2 * self.cell * np.rint(centre[:2] / (2 * self.cell))
        points = np.stack(np.meshgrid(x + steps, y + steps, indexing="ij"), axis=-1)
        return self.on_ground(points), pieces

    def tiles(self, centre: Floats) -> Tiles:
        """The obstacles, about as far around `centre` as the `patch` reaches."""
        middle = 2 * self.cell * np.rint(centre / (2 * self.cell))
        if self._tiled is None or not np.array_equal(middle, self._tiled[0]):
            self._tiled = middle, self.scenery.tiles(middle, _GRID_REACH * self.cell, self.cell / 2)
        return self._tiled[1]

    def shadow(self, positions: Floats) -> Floats:
        """Quadrilaterals (n, 4, 3) on the ground: under the faces, the links and the masses."""
        loose = self.links[~np.isin(self.links, self.faces.links) | (not self.opaque)]
        ends = positions[self.model.pairs[loose]]
        across = np.cross(ends[:, 1] - ends[:, 0], (0, 0, 1))
        across /= np.linalg.norm(across, axis=1, keepdims=True).clip(1e-300)
        across *= 1.4 * LINK_RADIUS * self.model.size * self.widths[loose, None]
        ribbons = ends[:, (0, 1, 1, 0)] + across[:, None] * [[1], [1], [-1], [-1]]
        faces = positions[self.faces.corners]
        if self.model.planar:  # Seen from above, a face is a line. It gets some depth.
            x, depth = faces[..., 0], 0.15 * self.model.size
            low, high = x.min(axis=1), x.max(axis=1)
            faces = faces + np.array([[0, -depth, 0], [0, -depth, 0], [0, depth, 0], [0, depth, 0]])
            faces[..., 0] = np.column_stack([low, high, high, low])
        spots = positions[self.masses, None, None] + self.radius * _OCTAGON
        return self.on_ground(np.vstack([faces, ribbons, spots.reshape(-1, 4, 3)]))

    def specks(self, centre: Floats, time: float) -> Floats:
        """Points around `centre` that drift with any fluid. With no floor, they show the motion."""
        drift = self.model.fluid.current * time if self.model.fluid else np.zeros(3)
        spacing = self.cell * (0.5 if self.model.planar else 1.0)
        axes = [np.arange(-reach, reach + 1) for reach in _SPECKS[self.model.planar]]
        cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        return np.asarray(drift + spacing * (cells + np.rint((centre - drift) / spacing)))

    def ring(self, centre: Floats, radius: float, corners: int = 24) -> Floats:
        angles = np.linspace(0, 2 * np.pi, corners + 1)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return self.on_ground(centre[:2] + radius * circle)
