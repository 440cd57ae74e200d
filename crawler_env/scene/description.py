"""What a picture of one crawler shows. The painter, the window and the web page only draw it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.model import Model, body_masses
from crawler_env.physics.terrain import ground_height
from crawler_env.scene import look, surfaces
from crawler_env.scene.scenery import Scenery
from crawler_env.scene.shadow import shadow_of
from crawler_env.scene.snapshot import GOAL_RADIUS, Snapshot
from crawler_env.scene.surfaces import Surface

TRAIL_POINTS = 300
RING_POINTS = 25
CHECKER_PERIOD = 2  # Cells, after which flat ground repeats
_TRAIL_SPACING = 0.03  # Body sizes
_HIGHEST_LEAP = 3.0  # Reaches
_LEAP_FADING = 10.0  # Tempos
_PIECES_ON_TERRAIN = 3
_MOST_GROUND_TILES = 30_000
_MOST_TILES_ACROSS = 80
_SPECKS = {True: (8, 0, 5), False: (3, 3, 2)}  # Each way along each axis, by whether it is planar


class Moment(NamedTuple):
    """What moves in a scene, at one time.

    focus: (3,), where the camera aims.
    positions, below, force_tips: (masses, 3): each mass, the ground below it, and its arrow's end.
    strains: (links,), from -1 to 1 at full colour. link_colours: (links, 3).
    trail: (points, 3), which ends at the present.
    goal_ring: (RING_POINTS, 3), or None.
    """

    focus: Floats
    positions: Floats
    below: Floats
    force_tips: Floats
    strains: Floats
    link_colours: Floats
    trail: Floats
    goal_ring: Floats | None


class Scene:
    """One model in its world, and the trail that it has left so far.

    body: how its masses, links and faces look.
    leap: how far below the body's `reach` a camera must look to see the terrain.
    trail_dropped: how many points have fallen off the trail's far end.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.body = look.Look(model)
        self.scenery = Scenery(model)
        self.shadow = shadow_of(self.body)
        self.has_floor = model.ground.floor
        self.background = look.WATER if model.fluid and not self.has_floor else look.BACKGROUND
        self.cell = 2.0 ** round(math.log2(0.7 * self.body.extent))  # Of the ground's grid
        self.speck_spacing = self.cell * (0.5 if model.planar else 1.0)
        self.current = model.fluid.current if model.fluid else np.zeros(3)
        self.leap = 0.0
        self.trail_dropped = 0
        self._own_masses = body_masses(model)
        self._trail: deque[Floats] = deque(maxlen=TRAIL_POINTS)
        self._time = -math.inf
        self._level = float(self.centre(model.positions)[2])
        self._ground: Surface | None = None
        self._ground_middle = np.full(2, np.inf)
        self._obstacles: tuple[Floats, Surface] | None = None

    def describe(self, snapshot: Snapshot) -> Moment:
        """Describe the next frame. The trail grows, or starts afresh when time runs backwards."""
        centre = self.centre(snapshot.positions)
        if snapshot.time < self._time:
            self._trail.clear()
        if self.model.planar and self.model.obstacles and not self.has_floor:
            self._follow_leap(centre, snapshot.time)
        self._time = snapshot.time
        self._level = float(centre[2])
        # Obstacles would hide a trail on the ground.
        spot = centre if self.model.obstacles else self.on_ground(centre)
        self._extend_trail(spot)
        strains = self.body.strains(snapshot)
        goal = snapshot.goal
        return Moment(
            focus=self._focus(centre),
            positions=snapshot.positions,
            below=self.on_ground(snapshot.positions),
            force_tips=self.body.force_tips(snapshot),
            strains=strains,
            link_colours=self.body.link_colours(strains),
            trail=np.array([*self._trail, spot]),
            goal_ring=None if goal is None else self.ring(goal, GOAL_RADIUS * self.model.size),
        )

    def centre(self, positions: Floats) -> Floats:
        return np.asarray(positions[self._own_masses].mean(axis=0))

    def on_ground(self, points: Floats) -> Floats:
        """Where marks lie: on the ground, or with no floor at the height of the body's centre."""
        x = points[..., 0]
        y = points[..., 1]
        if self.has_floor:
            return np.stack([x, y, ground_height(self.model.terrain, x, y)], axis=-1)
        return np.stack([x, y, np.full_like(x, self._level)], axis=-1)

    def ring(self, centre: Floats, radius: float) -> Floats:
        """A closed circle (RING_POINTS, 3) on the ground."""
        angles = np.linspace(0, 2 * np.pi, RING_POINTS)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return self.on_ground(centre[:2] + radius * circle)

    def ground_around(self, focus: Floats) -> tuple[Surface, Floats]:
        """The ground as far as the fog shows it, and a shift (3,) to add to its corners.

        The surface stays the same object for as long as it can, and on flat ground for ever.
        """
        if self.model.terrain is None:
            self._ground = self._ground or self.ground_along(np.zeros((1, 3)))
            return self._ground, np.append(self._snapped(focus[:2]), 0.0)
        leeway = (surfaces.REACH - surfaces.FOG_END) * self.cell
        if self._ground is None or np.abs(focus[:2] - self._ground_middle).max() > leeway:
            self._ground = self.ground_along(focus[None])
            self._ground_middle = self.cell * np.rint(focus[:2] / self.cell)
        return self._ground, np.zeros(3)

    def ground_along(self, path: Floats, pieces: int = _PIECES_ON_TERRAIN) -> Surface:
        """All the ground that is seen from the points (points, 3) of a path.

        On terrain, a cell has `pieces` tiles each way, unless that makes too many.
        """
        cells = surfaces.cells_around(np.rint(path[:, :2] / self.cell).astype(np.int64))
        terrain = self.model.terrain
        if terrain is None or len(cells) * pieces**2 > _MOST_GROUND_TILES:
            pieces = 1
        return surfaces.ground_surface(terrain, cells, self.cell, pieces)

    def obstacles_around(self, focus: Floats) -> Surface:
        """The obstacles as far as the fog shows them. It stays the same object while it can."""
        middle = self._snapped(focus)
        if self._obstacles is None or not np.array_equal(middle, self._obstacles[0]):
            tiles = self.scenery.tiles(middle, surfaces.REACH * self.cell, self.cell / 2)
            self._obstacles = middle, surfaces.obstacle_surface(tiles)
        return self._obstacles[1]

    def obstacles_along(self, path: Floats) -> Surface:
        """All the obstacles that are seen from the points (points, 3) of a path."""
        middle = (path.min(axis=0) + path.max(axis=0)) / 2
        reach = float(np.ptp(path, axis=0).max() / 2) + surfaces.REACH * self.cell
        side = max(self.cell, reach / _MOST_TILES_ACROSS)
        return surfaces.obstacle_surface(self.scenery.tiles(middle, reach, side))

    def specks_around(self, focus: Floats, time: float, breadth: float = 1.0) -> Floats:
        """Points (specks, 3) that drift with any fluid. With no floor, they show the motion."""
        if self.has_floor:
            return np.zeros((0, 3))
        drift = self.current * time
        reaches = np.rint(breadth * np.array(_SPECKS[self.model.planar])).astype(int)
        lattice = np.indices(2 * reaches + 1).reshape(3, -1).T - reaches
        nearest = np.rint((focus - drift) / self.speck_spacing)
        return np.asarray(drift + self.speck_spacing * (lattice + nearest))

    def _snapped(self, point: Floats) -> Floats:
        period = CHECKER_PERIOD * self.cell
        return np.asarray(period * np.rint(point / period))

    def _focus(self, centre: Floats) -> Floats:
        """Where the camera aims. It ignores the body's bobbing, but not a flight."""
        usual = self.on_ground(centre)[2] + (self.body.aim if self.has_floor else 0.0)
        slack = 0.0 if self.model.obstacles else 0.5 * self.body.extent
        return np.append(centre[:2], np.clip(usual, centre[2] - slack, centre[2] + slack))

    def _extend_trail(self, spot: Floats) -> None:
        spacing = _TRAIL_SPACING * self.model.size
        if not self._trail or np.linalg.norm(spot - self._trail[-1]) > spacing:
            self.trail_dropped += len(self._trail) == TRAIL_POINTS
            self._trail.append(spot)

    def _follow_leap(self, centre: Floats, time: float) -> None:
        """The `leap` grows at once, and fades slowly, so that a camera does not pump."""
        reach = self.body.reach
        gap = float(self.scenery.distances_from(centre).min())
        wanted = min(gap + self.body.extent - reach, _HIGHEST_LEAP * reach)
        tempos = (time - self._time) / self.model.tempo
        faded = self.leap * math.exp(-tempos / _LEAP_FADING) if tempos >= 0 else 0.0
        self.leap = max(wanted, faded)
