"""A loaded body's links, and how easily forces move points on them.

PyBullet's own mass matrix and Jacobians do not take every joint type, so these are built here.
"""

from numbers import Integral
from typing import Any

import numpy as np

from crawler_env import checks
from crawler_env.bullet.client import pybullet, require_body
from crawler_env.checks import Floats
from crawler_env.errors import InputError

BASE = -1
_MULTIBODY = 2  # getDynamicsInfo's body type


def _matrix(quaternion: Any) -> Floats:
    return np.reshape(pybullet.getMatrixFromQuaternion(quaternion), (3, 3))


class Skeleton:
    """Arrays here have one row for the base, and then one for each link."""

    def __init__(self, client: int, body: Any) -> None:
        self.client, self.body = client, require_body(client, body)
        if pybullet.getDynamicsInfo(self.body, BASE, client)[10] != _MULTIBODY:
            raise InputError(
                f"body {body} is in maximal coordinates, or is soft; load it with "
                "useMaximalCoordinates=False"
            )
        count = pybullet.getNumJoints(self.body, client)
        self._joints = [pybullet.getJointInfo(self.body, link, client) for link in range(count)]
        names = [pybullet.getBodyInfo(self.body, client)[0], *(joint[12] for joint in self._joints)]
        self.names = [name.decode(errors="replace") for name in names]
        self._carried_by = np.eye(count + 1, dtype=bool)  # [link, each link from it to the base]
        for link, joint in enumerate(self._joints):
            self._carried_by[link + 1] |= self._carried_by[joint[16] + 1]

    def link_index(self, link: Any) -> int:
        """The index of a link that is given by index, by name or by its joint's name."""
        joints = [joint[1].decode(errors="replace") for joint in self._joints]
        if isinstance(link, str) and link in self.names:
            return self.names.index(link) - 1
        if isinstance(link, str) and link in joints:
            return joints.index(link)
        if (
            isinstance(link, Integral)
            and not isinstance(link, bool)
            and BASE <= int(link) < len(joints)
        ):
            return int(link)
        guess = checks.suggestion(link, self.names).partition("Choose")[0]
        known = ", ".join(f"{index} {name}" for index, name in enumerate(self.names, BASE))
        raise InputError(f"body {self.body} has no link {link!r}; {guess}Its links are: {known}")

    def in_inertial_frame(self, link: int, offsets: Floats) -> Floats:
        origin, turn = pybullet.getDynamicsInfo(self.body, link, self.client)[3:5]
        return np.asarray((offsets - origin) @ _matrix(turn))

    def is_free(self) -> bool:
        """Whether nothing fixes the body to the world, so that any force changes its motion."""
        client = self.client
        held = {
            end
            for index in range(pybullet.getNumConstraints(client))
            for end in pybullet.getConstraintInfo(
                pybullet.getConstraintUniqueId(index, client), client
            )[0:3:2]
        }
        return self.body not in held and pybullet.getDynamicsInfo(self.body, BASE, client)[0] > 0

    def mobility(self, links: list[int], offsets: Floats, radii: Floats) -> Floats:
        """(points, 3, points, 3): a point's acceleration for a unit force at another, with every
        joint loose. The points are the bottoms of spheres at `offsets` in the inertial frames."""
        body, client, rows = self.body, self.client, np.array(links) + 1
        states = [pybullet.getBasePositionAndOrientation(body, client)]
        if self._joints:
            states += pybullet.getLinkStates(body, range(len(self._joints)), 0, 1, client)
        centres = np.array([state[0] for state in states])
        frames = np.array([_matrix(state[1]) for state in states])
        dynamics = [pybullet.getDynamicsInfo(body, row - 1, client) for row in range(len(states))]
        masses, inertias = (np.array([entry[k] for entry in dynamics]) for k in (0, 2))

        # Each freedom is a link that it carries, a spin, and the velocity that it gives the origin.
        origin, axes, still = centres[0].copy(), np.eye(3), np.zeros(3)
        centres -= origin
        freedoms = [(0, still, axis) for axis in axes] if masses[0] > 0 else []
        freedoms += [(0, axis, still) for axis in axes] if masses[0] > 0 else []
        for row, joint in enumerate(self._joints, 1):
            own, anchor = [frames[row] @ joint[13]], states[row][4] - origin
            spins, slides = {
                pybullet.JOINT_REVOLUTE: (own, []),
                pybullet.JOINT_PRISMATIC: ([], own),
                pybullet.JOINT_SPHERICAL: (list(axes), []),
                pybullet.JOINT_FIXED: ([], []),
            }.get(joint[2], (list(axes), list(axes)))
            freedoms += [(row, axis, anchor) for axis in spins]
            freedoms += [(row, still, axis) for axis in slides]
        if not freedoms:
            return np.zeros((len(rows), 3, len(rows), 3))
        carriers, spin, second = (np.array(column) for column in zip(*freedoms, strict=True))
        slide = np.where(spin.any(axis=1, keepdims=True), np.cross(second, spin), second)
        moves = self._carried_by[:, carriers, None]

        def velocities(places: Floats, owners: Any) -> Floats:
            each = moves[owners] * (slide + np.cross(spin, places[:, None]))
            return np.asarray(each.swapaxes(1, 2).reshape(-1, len(freedoms)))

        linear = velocities(centres, slice(None))
        angular = ((moves * spin) @ frames).swapaxes(1, 2).reshape(-1, len(freedoms))
        matrix = (linear.T * masses.repeat(3)) @ linear + (angular.T * inertias.ravel()) @ angular
        places = centres[rows] + np.einsum("pab,pb->pa", frames[rows], offsets)
        places[:, 2] -= radii
        jacobian = velocities(places, rows)
        mobility = jacobian @ np.linalg.pinv(matrix, hermitian=True) @ jacobian.T
        return np.asarray(mobility.reshape(len(rows), 3, len(rows), 3))
