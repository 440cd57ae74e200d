"""The surface that a floor in the user's world has: a plane, a box's top or a heightfield."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from crawler_env.bullet.client import Tag, pybullet, require_body, silenced
from crawler_env.bullet.ground import heightfield
from crawler_env.bullet.ground.skeleton import BASE, MULTIBODY, Skeleton, body_type
from crawler_env.bullet.ground.solver.tables import RigTable
from crawler_env.bullet.pieces import Piece, box_edges, gauge
from crawler_env.checks import Floats
from crawler_env.errors import InputError

UP = np.array([0.0, 0.0, 1.0])
_ENDLESS = np.full(2, np.inf)


class UnknownFloor(InputError):
    """A body that the smooth ground cannot follow."""


def _facing(normal: Floats) -> Rotation:
    return Rotation.align_vectors([normal], [UP])[0]


class Floor:
    """A level, endless plane at `height`. Its frame has z out of the surface."""

    body, link = -1, BASE

    def __init__(self, height: float) -> None:
        self.origin, self.turn = height * UP, Rotation.identity()
        self.half, self.thickness = _ENDLESS, np.inf
        self.map: heightfield.HeightMap | None = None

    @property
    def normal(self) -> Floats:
        return np.asarray(self.turn.apply(UP))

    @property
    def relief(self) -> Floats:
        return np.zeros((0, 0)) if self.map is None else self.map.relief

    def level(self) -> float | None:
        """The height, if the floor is flat and level."""
        return float(self.origin[2]) if self.map is None and self.normal[2] > 1 - 1e-12 else None

    def describe_in(self, settings: RigTable) -> None:
        settings["floor_position"], settings["floor_turn"] = self.origin, self.turn.as_quat()
        settings["floor_half"], settings["floor_thickness"] = self.half, self.thickness
        settings["map_steepness"] = 1.0
        if self.map is not None:
            settings["map_corner"], settings["map_spacing"] = self.map.corner, self.map.spacing
            settings["map_steepness"] = np.hypot(1, 1.5 * self.map.steepest)  # A spline overshoots.


class BodyFloor(Floor):
    """A static body's surface. Unless `bounded`, a box's top goes on for ever."""

    def __init__(self, client: int, body: Any, up: Floats, *, bounded: bool) -> None:
        super().__init__(0.0)
        self._client, self.body = client, require_body(client, body, "the floor")
        self._bounded, self._up, self._pose = bounded, up, None
        self._edges: Floats | None = None
        skeleton = Skeleton(client, self.body)
        with gauge(client, self.body) as measure:
            solid = [link for link in skeleton.indices if measure.has_shape(link)]
            if len(solid) != 1:
                raise self._unknown(f"has {len(solid)} links with a shape")
            self.link, pieces = solid[0], measure.pieces(solid[0])
        if skeleton.moves(self.link):
            raise self._unknown("can move")
        (base, base_turn), (centre, turn) = (skeleton.poses()[row] for row in (0, self.link + 1))
        self._mount = base_turn.inv().apply(centre - base), base_turn.inv() * turn
        self._find_surface(pieces)
        self.tag = Tag(client, self.body)
        self.has_moved()

    def _unknown(self, reason: str) -> UnknownFloor:
        name = pybullet.getBodyInfo(self.body, self._client)[1].decode(errors="replace")
        return UnknownFloor(
            f"the floor {self.body} ({name}) {reason}, so the smooth ground cannot follow it; "
            "give a body of no mass with one plane, box or heightfield"
        )

    def _find_surface(self, pieces: list[Piece]) -> None:
        """Set `_surface`, its frame in that of the base, or a box's centre and edges."""
        shift, turn = self._mount
        if len(pieces) == 1 and (edges := box_edges(pieces[0].corners)) is not None:
            edges *= 1 + 2 * pieces[0].radius / np.linalg.norm(edges, axis=1, keepdims=True)
            self._centre = shift + turn.apply(pieces[0].corners.mean(axis=0))
            self._edges = turn.apply(edges)
            return
        if len(pieces) > 1:
            raise self._unknown(f"has {len(pieces)} shapes")
        shapes: Any = ()
        if not pieces and body_type(self._client, self.body) == MULTIBODY:
            with silenced(1):  # It warns of a heightfield. It crashes only on convex shapes.
                shapes = pybullet.getCollisionShapeData(self.body, self.link, self._client)
        if len(shapes) == 1 and shapes[0][2] == pybullet.GEOM_PLANE:
            normal, _, place, quaternion = shapes[0][3:7]
            facing = turn * Rotation.from_quat(quaternion) * _facing(normal)
            self._surface = shift + turn.apply(place), facing
            return
        self._read_map()

    def _read_map(self) -> None:
        found = heightfield.read_height_map(self._client, self.body, self.link)
        if found is None:
            raise self._unknown("is not flat, nor a regular grid of heights")
        self._surface, self.half = (found.centre, Rotation.identity()), found.half
        self.map = found

    def _choose_top(self, edges: Floats, up: Floats) -> None:
        lengths = np.linalg.norm(edges, axis=1)
        axes = edges / lengths[:, None]
        top = int(np.abs(axes @ up).argmax())
        normal, first, second = axes[top] * np.sign(axes[top] @ up), (top + 1) % 3, (top + 2) % 3
        frame = np.column_stack([axes[first], np.cross(normal, axes[first]), normal])
        self._surface = self._centre + normal * lengths[top] / 2, Rotation.from_matrix(frame)
        if self._bounded:
            self.half, self.thickness = lengths[[first, second]] / 2, float(lengths[top])

    def has_moved(self) -> bool:
        """Follow the body's pose, and return whether it has changed."""
        if not self.tag.alive():
            if self._bounded:
                raise InputError(f"the floor {self.body} was removed; call `under` with a new one")
            return False
        pose = pybullet.getBasePositionAndOrientation(self.body, self._client)
        if pose == self._pose:
            return False
        self._pose, turn = pose, Rotation.from_quat(pose[1])
        if self._edges is not None:
            self._choose_top(self._edges, turn.inv().apply(self._up))
        self.origin, self.turn = pose[0] + turn.apply(self._surface[0]), turn * self._surface[1]
        return True

    def has_new_heights(self) -> bool:
        """Read a heightfield again if it has changed, and return whether it has. This is slow."""
        if self.map is None or not self.tag.alive():
            return False
        if not heightfield.has_changed(self._client, self.body, self.link, self.map):
            return False
        self._read_map()
        self._pose = None
        return self.has_moved()
