"""A loaded body's links and joints, as the solver's tables, and the reading of their motion."""

import struct
from itertools import repeat
from numbers import Integral
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from crawler_env import checks
from crawler_env.bullet.client import pybullet, require_body
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.linkage import follow_readings
from crawler_env.bullet.ground.solver.tables import (
    FIXED,
    FLOATING,
    NONE,
    PRISMATIC,
    REVOLUTE,
    SPHERICAL,
    Rig,
)
from crawler_env.bullet.pieces import link_poses
from crawler_env.checks import Floats
from crawler_env.errors import InputError

BASE = -1
# Items of getDynamicsInfo
MASS = 0
FRICTION = 1
INERTIA = 2
ROLLING = 6
SPINNING = 7
_BODY_TYPE = 10
# Items of getJointInfo
_JOINT_NAME = 1
_JOINT_TYPE = 2
_LOWER_LIMIT = 8
_UPPER_LIMIT = 9
_MAX_FORCE = 10
_LINK_NAME = 12
_JOINT_AXIS = 13
_PARENT = 16
# Types of body
MULTIBODY = 2
SOFT_BODY = 3

_KINDS = {
    pybullet.JOINT_FIXED: FIXED,
    pybullet.JOINT_REVOLUTE: REVOLUTE,
    pybullet.JOINT_PRISMATIC: PRISMATIC,
    pybullet.JOINT_SPHERICAL: SPHERICAL,
}
_DOUBLE = 8  # Bytes
_pack_floating = struct.Struct("13d").pack_into
_pack_hinge = struct.Struct("3d").pack_into
_pack_ball = struct.Struct("10d").pack_into


def body_type(client: int, body: int) -> int:
    return int(pybullet.getDynamicsInfo(body, BASE, client)[_BODY_TYPE])


def link_pose(client: int, body: int, link: int) -> Any:
    """The position and the quaternion of a link's inertial frame."""
    if link == BASE:
        return pybullet.getBasePositionAndOrientation(body, client)
    return pybullet.getLinkState(body, link, 0, 1, client)[:2]


class Skeleton:
    """A body's links and joints. Arrays have one row for the base, and then one for each link."""

    def __init__(self, client: int, body: Any) -> None:
        self.client = client
        self.body = require_body(client, body)
        count = pybullet.getNumJoints(self.body, client)
        self._joints = [pybullet.getJointInfo(self.body, link, client) for link in range(count)]
        names = [pybullet.getBodyInfo(self.body, client)[0]]
        names += [joint[_LINK_NAME] for joint in self._joints]
        self.names = [name.decode(errors="replace") for name in names]
        self.indices = range(BASE, count)
        links = np.zeros(count + 1, tables.LINK)
        self.links = links
        links["kind"][1:] = [_KINDS.get(joint[_JOINT_TYPE], FLOATING) for joint in self._joints]
        links["parent"] = [NONE, *(joint[_PARENT] + 1 for joint in self._joints)]
        sizes = [tables.READINGS_OF[kind] for kind in links["kind"]]
        links["reading"] = np.cumsum(sizes) - sizes
        self.hinges = self._links_of_kind(REVOLUTE, PRISMATIC)
        self.balls = self._links_of_kind(SPHERICAL)
        self.floating = self._links_of_kind(FLOATING)
        self._hinge_bytes = self._byte_offsets(self.hinges)
        self._ball_bytes = self._byte_offsets(self.balls)
        self._floating_bytes = self._byte_offsets(self.floating)
        # The motors' forces are the last of each joint's readings.
        self.motor_readings = [start // _DOUBLE + 2 for start in self._hinge_bytes]
        for start in self._ball_bytes:
            self.motor_readings += [start // _DOUBLE + entry for entry in (7, 8, 9)]
        self.dofs = self._number_dofs()
        self._measure_joints()
        self.weigh(links, self.dynamics())

    def _links_of_kind(self, *kinds: int) -> list[int]:
        return [link for link, kind in enumerate(self.links["kind"][1:]) if kind in kinds]

    def _byte_offsets(self, links: list[int]) -> list[int]:
        """Return where the readings of each of these links start."""
        return [_DOUBLE * int(self.links["reading"][link + 1]) for link in links]

    def _number_dofs(self) -> tables.RigTable:
        rows: list[tuple[int, int, float, float, float]] = []
        for row, link in enumerate(self.links):
            inner = NONE if link["kind"] == FLOATING else self.links["last_dof"][link["parent"]]
            link["first_dof"] = len(rows)
            limits = (-np.inf, np.inf)
            rating = 0.0
            if row:
                joint = self._joints[row - 1]
                rating = joint[_MAX_FORCE]
                if row - 1 in self.hinges and joint[_LOWER_LIMIT] < joint[_UPPER_LIMIT]:
                    limits = joint[_LOWER_LIMIT], joint[_UPPER_LIMIT]
            for _ in range(tables.DOFS_OF[link["kind"]]):
                rows.append((row, inner, *limits, rating))
                inner = len(rows) - 1
            link["last_dof"] = inner
        dofs = np.zeros(len(rows), tables.DOF)
        fields = ("link", "inner", "lower", "upper", "rating")
        for name, column in zip(fields, np.transpose(rows), strict=True):
            dofs[name] = column
        return dofs

    def poses(self) -> list[tuple[Floats, Rotation]]:
        """Return the position and the rotation of each link's inertial frame."""
        return link_poses(self.client, self.body)

    def _measure_joints(self) -> None:
        """Set the joints' frames from the present poses, which are more precise than
        `getJointInfo`.
        """
        poses = self.poses()
        for index, (joint, link) in enumerate(zip(self._joints, self.links[1:], strict=True)):
            centre, turn = poses[index + 1]
            parent_centre, parent_turn = poses[link["parent"]]
            link["axis"] = joint[_JOINT_AXIS]
            link["reach"] = -self.in_inertial_frame(index, np.zeros(3))
            pivot = centre - turn.apply(link["reach"])
            bend = Rotation.identity()
            position = pybullet.getJointStateMultiDof(self.body, index, self.client)[0]
            if link["kind"] == PRISMATIC:
                pivot -= turn.apply(link["axis"]) * position[0]
            elif link["kind"] == REVOLUTE:
                axis = link["axis"] / np.linalg.norm(link["axis"])
                bend = Rotation.from_rotvec(axis * position[0])
            elif link["kind"] == SPHERICAL:
                bend = Rotation.from_quat(position)
            link["pivot"] = parent_turn.inv().apply(pivot - parent_centre)
            link["rest_turn"] = (parent_turn.inv() * turn * bend.inv()).as_quat()

    def dynamics(self) -> list[Any]:
        calls = repeat(self.body), self.indices, repeat(self.client)
        return list(map(pybullet.getDynamicsInfo, *calls))

    def weigh(self, links: tables.RigTable, dynamics: list[Any]) -> None:
        links["mass"] = [each[MASS] for each in dynamics]
        links["inertia"] = [each[INERTIA] for each in dynamics]

    def moves(self, link: int) -> bool:
        """Whether anything but fixed joints lies between this link and a base of no mass."""
        return bool(self.links["mass"][0] > 0 or self.links["last_dof"][link + 1] >= 6)

    def new_rig(self) -> Rig:
        return tables.new_rig(self.links.copy(), self.dofs.copy())

    def read(self, readings: memoryview) -> None:
        """Fill a rig's readings. Packing their bytes is the quickest way."""
        body = self.body
        client = self.client
        position, turn = pybullet.getBasePositionAndOrientation(body, client)
        velocity, spin = pybullet.getBaseVelocity(body, client)
        _pack_floating(readings, 0, *position, *turn, *velocity, *spin)
        if self.hinges:
            states = pybullet.getJointStates(body, self.hinges, client)
            for start, (angle, speed, _, motor) in zip(self._hinge_bytes, states):  # noqa: B905 - `strict` is slow.
                _pack_hinge(readings, start, angle, speed, motor)
        if self.balls:
            states = pybullet.getJointStatesMultiDof(body, self.balls, client)
            for start, (turn, spin, _, motor) in zip(self._ball_bytes, states, strict=True):
                _pack_ball(readings, start, *turn, *spin, *motor)
        if self.floating:
            states = pybullet.getLinkStates(body, self.floating, 1, 1, client)
            for start, state in zip(self._floating_bytes, states, strict=True):
                _pack_floating(readings, start, *state[0], *state[1], *state[6], *state[7])

    def follow(self, rig: Rig) -> None:
        """Bring a rig's links and its mass matrix up to date."""
        self.read(rig.readings.data)
        follow_readings(rig)

    def link_index(self, link: Any) -> int:
        """The index of a link that is given by index, by name or by its joint's name."""
        joints = [joint[_JOINT_NAME].decode(errors="replace") for joint in self._joints]
        if isinstance(link, str) and link in self.names:
            return self.names.index(link) - 1
        if isinstance(link, str) and link in joints:
            return joints.index(link)
        if isinstance(link, Integral) and not isinstance(link, bool) and link in self.indices:
            return int(link)
        guess = checks.suggestion(link, self.names).partition("Choose")[0]
        known = ", ".join(f"{index} {name}" for index, name in enumerate(self.names, BASE))
        raise InputError(f"body {self.body} has no link {link!r}; {guess}Its links are: {known}")

    def described(self, link: int) -> str:
        return f"link {link} ({self.names[link + 1]}) of body {self.body}"

    def in_inertial_frame(self, link: int, offsets: Floats) -> Floats:
        origin, turn = pybullet.getDynamicsInfo(self.body, link, self.client)[3:5]
        return np.asarray(Rotation.from_quat(turn).inv().apply(offsets - origin))

    def constraints(self) -> list[Any]:
        """Return the user's constraints on this body, as `getConstraintInfo` has them."""
        client = self.client
        count = pybullet.getNumConstraints(client)
        ids = [pybullet.getConstraintUniqueId(index, client) for index in range(count)]
        every = [pybullet.getConstraintInfo(each, client) for each in ids]
        return [each for each in every if self.body in (each[0], each[2])]

    def is_free(self) -> bool:
        """Whether nothing fixes the body to the world, so that any force changes its motion."""
        return self.moves(BASE) and not self.constraints()

    def mobility(self, links: list[int], offsets: Floats, radii: Floats) -> Floats:
        """Return each point's acceleration for a unit force at another, with every joint free.

        The shape is (points, 3, points, 3). The points are the bottoms of spheres at `offsets` in
        the links' inertial frames.
        """
        rig = self.new_rig()
        self.follow(rig)
        owners = rig.links[np.array(links) + 1]
        places = owners["position"] + Rotation.from_quat(owners["turn"]).apply(np.array(offsets))
        places -= rig.links["position"][0] + np.outer(radii, (0, 0, 1))
        columns = rig.dofs["slide"] + np.cross(rig.dofs["spin"], places[:, None])
        moved = tables.moved_by(rig)[np.array(links) + 1]
        jacobian = (moved[..., None] * columns).swapaxes(1, 2).reshape(-1, len(rig.dofs))
        mobility = jacobian @ np.linalg.pinv(rig.inertia, hermitian=True) @ jacobian.T
        return np.asarray(mobility.reshape(len(links), 3, len(links), 3))
