"""What rests on a body through native contact, or holds it, as added inertia.

A link that is taken for lighter than it is gets too little force, and sinks in.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.bullet.ground.skeleton import FRICTION, INERTIA, MASS, Skeleton, link_pose
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.linkage import follow_readings
from crawler_env.checks import Floats

# Items of a contact point
OTHER = 2
LINK = 3
OTHER_LINK = 4
PLACE = 5
NORMAL = 7
FORCE = 9
FRICTION_1 = 10
FRICTION_AXIS_1 = 11
FRICTION_2 = 12
FRICTION_AXIS_2 = 13
# Items of a constraint. Its first four are a body and its link, and then the other two.
_KIND = 4
_AXIS = 5
_PIVOTS = 6  # On the first body, and then on the second
WORLD = -1  # As a constraint's second body

_SHARE = 0.8  # Of a load's inertia. Less is less accurate, and more is less stable.
_SLIDING = 0.95  # A contact slides once its friction is at this share of its bound.
_HELD_MASSES = 10.0  # A floor's support counts as this many times the mass that may rest on it.


def _jacobian(places: Floats, directions: Floats, centre: Floats) -> Floats:
    """Return the Jacobian of these places' speeds along these directions.

    Its columns are a velocity at `centre`, and then a spin.
    """
    return np.hstack([directions, np.cross(places - centre, directions)])


def _inertia_through(load: Any, turn: Any, pushed: Floats, rows: Floats) -> Floats:
    """A link's inertia, as felt through some shared motions.

    load, turn: its `getDynamicsInfo`, and its quaternion.
    pushed, rows: those motions, about its own centre and about the carrier's base.
    """
    axes = np.reshape(pybullet.getMatrixFromQuaternion(turn), (3, 3))
    linear = pushed[:, :3] / load[MASS] ** 0.5
    angular = pushed[:, 3:] @ axes / np.sqrt(load[INERTIA])
    scaled = np.hstack([linear, angular])
    mobility = scaled @ scaled.T + np.eye(len(scaled)) * (0.1 / load[MASS])
    return np.asarray(rows.T @ np.linalg.solve(mobility, rows))


class Loads:
    """The inertia that other bodies add to one body's dofs."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        self._client = skeleton.client
        self._body = skeleton.body
        self._moved = tables.moved_by(skeleton.new_rig()).astype(float)

    def weigh(
        self, rig: tables.Rig, contacts: list[Any], gravity: float, *, as_floor: bool, tied: bool
    ) -> bool:
        """Fill in the rig's `carried` and `held`, and return whether there is anything in them."""
        found = [*self._inertias(rig, contacts, gravity, as_floor)]
        if tied and not as_floor:
            found += self._tied_inertias(rig)
        if found:
            follow_readings(rig)
            size = len(rig.dofs)
            axes = np.hstack([rig.dofs["slide"], rig.dofs["spin"]]).T
            rig.carried[:] = 0.0
            rig.held[:] = 0.0
            for total, moved, inertia in found:
                total[:size, :size] += (axes * moved).T @ inertia @ (axes * moved)
        return bool(found)

    def _inertias(
        self, rig: tables.Rig, contacts: list[Any], gravity: float, as_floor: bool
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield each load's matrix in the rig, the dofs that move it, and its inertia (6, 6).

        The inertia is about the base's centre.
        """
        base = rig.readings[0, :3]
        setting = rig.settings[0]
        pairs = defaultdict(list)
        support = _HELD_MASSES * setting["held_mass"]
        for point in contacts:
            pairs[point[OTHER : OTHER_LINK + 1]].append(point)
        for (other, link, other_link), points in pairs.items():
            moved = self._moved[link + 1]
            load = pybullet.getDynamicsInfo(other, other_link, self._client)
            if other == self._body:
                rows = _jacobian(*self._held(points, load), base)
                relative = moved - self._moved[other_link + 1]
                yield rig.held, relative, setting["held_mass"] * rows.T @ rows
            elif as_floor and setting["up"] @ points[0][NORMAL] > -0.5:
                rows = _jacobian(*self._held(points, load), base)
                yield rig.held, moved, support * rows.T @ rows
            elif gravity and load[MASS] and all(load[INERTIA]):
                # A body counts only as far as its weight rests on the link.
                resting = min(1.0, sum(point[FORCE] for point in points) / (gravity * load[MASS]))
                yield rig.carried, moved, _SHARE * resting * self._inertia_of(load, points, base)
        if not as_floor:
            return
        for constraint in self._skeleton.constraints():
            if constraint[_KIND] != pybullet.JOINT_GEAR:
                link, rows = self._ruled_out(constraint, base, setting["reach"])
                yield rig.held, self._moved[link + 1], support * rows.T @ rows

    def _held(self, points: list[Any], load: Any) -> tuple[Floats, Floats]:
        """The places and directions along which these contacts of two links allow no motion."""
        own = pybullet.getDynamicsInfo(self._body, points[0][LINK], self._client)
        limit = own[FRICTION] * load[FRICTION] * sum(point[FORCE] for point in points)
        places = np.array([point[PLACE] for point in points])
        directions = np.array([point[NORMAL] for point in points])
        friction = sum(np.hypot(point[FRICTION_1], point[FRICTION_2]) for point in points)
        if friction < _SLIDING * limit:  # It sticks, and so is held in all directions.
            return places.repeat(3, axis=0), np.tile(np.eye(3), (len(points), 1))
        return places, directions

    def _inertia_of(self, load: Any, points: list[Any], base: Floats) -> Floats:
        held = self._held(points, load)
        centre, turn = link_pose(self._client, points[0][OTHER], points[0][OTHER_LINK])
        return _inertia_through(load, turn, _jacobian(*held, centre), _jacobian(*held, base))

    def _tied_inertias(self, rig: tables.Rig) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield what `_inertias` does, for other bodies' links that are tied to this body."""
        base = rig.readings[0, :3]
        reach = rig.settings[0]["reach"]
        for constraint in self._skeleton.constraints():
            other, other_link = constraint[2:4] if constraint[0] == self._body else constraint[0:2]
            if other in (self._body, WORLD) or constraint[_KIND] == pybullet.JOINT_GEAR:
                continue
            load = pybullet.getDynamicsInfo(other, other_link, self._client)
            if not (load[MASS] and all(load[INERTIA])):
                continue
            centre, turn = link_pose(self._client, other, other_link)
            link, rows = self._ruled_out(constraint, base, reach)
            _, pushed = self._ruled_out(constraint, centre, reach)
            inertia = _inertia_through(load, turn, pushed, rows)
            yield rig.carried, self._moved[link + 1], _SHARE * inertia

    def _ruled_out(self, constraint: Any, origin: Floats, reach: float) -> tuple[int, Floats]:
        """The link that a constraint holds, and the motions about `origin` that it rules out."""
        side = 0 if constraint[0] == self._body else 1
        kind = constraint[_KIND]
        link = constraint[1 + 2 * side]
        centre, turn = link_pose(self._client, self._body, link)
        axes = np.reshape(pybullet.getMatrixFromQuaternion(turn), (3, 3))
        directions = np.eye(3)
        if kind == pybullet.JOINT_PRISMATIC:
            along = axes @ constraint[_AXIS] / np.linalg.norm(constraint[_AXIS])
            directions -= np.outer(along, along)
        rows = _jacobian(centre + axes @ constraint[_PIVOTS + side], directions, origin)
        if kind in (pybullet.JOINT_FIXED, pybullet.JOINT_PRISMATIC):
            rows = np.vstack([rows, reach * np.eye(6)[3:]])
        return link, rows
