"""Colours and sizes that the window, the frames and the plots share."""

import math

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.cells import outside_of
from crawler_env.model.model import Model, body_links, body_masses, has_world
from crawler_env.scene.faces import faces_of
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
SHADOW = SOIL + 0.13 * (INK - SOIL)
# A face in space has this much of its colour when lit from the side, and all when lit squarely.
FACE_AMBIENT = 0.86
OUTLINE_SHADE = 0.75  # A factor on a link's colour, for its outline and as the side of a face

FIELD_OF_VIEW = math.radians(35)
_MASS_RADIUS = 0.065  # Body sizes
_LINK_WIDTH = 0.044
_FULL_COLOUR_STRAIN = 0.3
_CABLE_SHADE = 0.75
# Each kind of link's width, as a share of an actuator's
KIND_WIDTHS = {"actuator": 1.0, "passive link": 0.6, "driven cable": 0.3, "passive cable": 0.3}
KIND_WIDTHS |= {"object": 0.6}
_CROWD = 150  # Links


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
    """How one model's masses, links and faces are drawn, and how a camera first sees them.

    extent: the body's radius. reach: what the camera keeps in view. aim: its height of focus.
    yaw, pitch: the camera's, in degrees.
    radius: that of a mass. link_widths: (links,), also in the model's lengths.
    kinds: (links,), indices into `KIND_WIDTHS`.
    opaque: whether faces hide what lies behind them. Their sides are then drawn with them.
    masses, links: those that are drawn. loose_links: those that are not drawn with a face.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.crowded = model.link_count > _CROWD
        own_masses = body_masses(model)
        own_links = body_links(model)
        points = model.positions[own_masses]
        arms = np.linalg.norm(points - points.mean(axis=0), axis=1)
        self.extent = max(float(arms.max()), 0.6 * model.size)
        self._place_camera(tallness=float(np.ptp(points[:, 2])))
        self.kinds = np.full(model.link_count, len(KIND_WIDTHS) - 1)
        self.kinds[own_links] = (2 * model.cable + ~model.actuated)[own_links]
        self._choose_thickness()
        self._choose_shown()
        self.mass_colours = np.tile(0.7 * OBJECT, (model.mass_count, 1))
        self.mass_colours[own_masses] = MASS
        self.mass_colours[model.fixed] = 0.55 * STONE
        self.plain_colours = np.array([RELAXED, PASSIVE, RELAXED, PASSIVE, OBJECT])[self.kinds]
        feet = np.sum(points[:, 2] < points[:, 2].min() + self.radius)
        carried = model.mass.sum() / feet if self.crowded else model.mass.mean()
        self._foot_load = float(carried * model.gravity) or 1.0

    def _place_camera(self, tallness: float) -> None:
        model = self.model
        self.reach = max(1.05 * self.extent + 0.45 * model.size, 1.2 * self.extent)
        if has_world(model):
            self.reach *= 1.25
        self.aim = max(0.4 * model.size, 0.5 * tallness - 0.1 * model.size)
        self.yaw = 0.0 if model.planar else 14.0
        if model.planar:
            self.pitch = 16.0 if model.ground.floor else 0.0
        elif tallness < 0.1 * self.extent and model.link_count:  # Flat bodies show best from above.
            self.pitch = 40.0
            self.reach *= 0.8
        else:
            self.pitch = 24.0

    def _choose_thickness(self) -> None:
        model = self.model
        # A long, sparse body is drawn thicker, or it would fade to hairlines.
        stoutness = 1.0 if self.crowded else np.clip(self.extent / (2.5 * model.size), 1.0, 2.0)
        self.radius = float(_MASS_RADIUS * model.size * stoutness)
        shares = np.array(list(KIND_WIDTHS.values()))[self.kinds]
        self.link_widths = _LINK_WIDTH * model.size * stoutness * shares
        if model.solid:  # What can touch is drawn as thick as it is.
            self.radius = 1.15 * model.solid.skin
            code = (model.mass_count, 1)
            outer = np.isin(np.sort(model.pairs) @ code, outside_of(model).links @ code)
            self.link_widths[outer & ~model.cable] = 2 * model.solid.skin

    def _choose_shown(self) -> None:
        model = self.model
        self.faces = faces_of(model)
        # A body with few enough links shows them all.
        self.opaque = bool(len(self.faces.kinds) and (self.crowded or model.voxels))
        self.links = np.flatnonzero(~(self.faces.covered & self.opaque))
        self.loose_links = np.setdiff1d(self.links, self.faces.links) if self.opaque else self.links
        on_face = np.isin(np.arange(model.mass_count), model.pairs[self.faces.covered])
        on_face[self.faces.corners] = True
        self.masses = np.flatnonzero(~(on_face & self.opaque))

    def strains(self, snapshot: Snapshot) -> Floats:
        """Each driven link's strain, as a share of that at full colour. Any other's is 0."""
        ends = snapshot.positions[self.model.pairs]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        strains = (lengths - snapshot.rest_lengths) / self.model.rest_length
        return np.asarray((strains / _FULL_COLOUR_STRAIN).clip(-1, 1) * self.model.actuated)

    def link_colours(self, strains: Floats) -> Floats:
        """A driven link is blue where it is shorter than its rest length, and red where longer."""
        full = np.where(strains[:, None] > 0, STRETCHED, SQUEEZED)
        colours = self.plain_colours + np.abs(strains)[:, None] * (full - self.plain_colours)
        return np.asarray(colours * self.link_shades[:, None])

    @property
    def link_shades(self) -> Floats:
        """A factor on each link's colour. Driven cables are so thin that they are drawn darker."""
        return np.where(self.model.cable & self.model.actuated, _CABLE_SHADE, 1.0)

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
