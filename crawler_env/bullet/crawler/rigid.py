"""PyBullet's own contact, set up so that the masses meet it as points."""

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.model import Model, require_plane

# Bullet looks for contacts within 2% of a shape's size. Big spheres thus see the ground coming,
# and stop at it instead of sinking in and being thrown back out.
_RADIUS = 5.0
_GROUND_GROUP, _MASS_GROUP = 2, 1


def without_smooth_ground(model: Model) -> Model:
    require_plane(model, "native contact")
    if model.grip is not None:
        raise InputError(
            "native contact cannot tell forward from backward; remove the model's [grip], or use "
            "the firm `ground`"
        )
    off = ("ground.stiffness", "ground.slip_damping", "ground.bounce_damping")
    return model.with_values(dict.fromkeys(off, 0.0))


class RigidGround:
    """A plane one radius below the ground, so that the spheres' centres stop on the ground."""

    def __init__(self, client: int, model: Model) -> None:
        self._client, self._friction = client, model.ground.friction
        self.radius = _RADIUS * model.size
        normal = np.append(-model.terrain.slope if model.terrain else np.zeros(2), 1.0)
        normal /= np.linalg.norm(normal)
        shape = pybullet.createCollisionShape(
            pybullet.GEOM_PLANE, planeNormal=normal, physicsClientId=client
        )
        self._plane = pybullet.createMultiBody(
            0, shape, basePosition=-self.radius * normal, physicsClientId=client
        )
        self._masses: dict[int, int] = {}

    def carry(self, bodies: tuple[int, ...]) -> None:
        self._masses = {body: mass for mass, body in enumerate(bodies)}
        for body in bodies:
            pybullet.changeDynamics(body, -1, lateralFriction=1.0, physicsClientId=self._client)
            pybullet.setCollisionFilterGroupMask(body, -1, _MASS_GROUP, _GROUND_GROUP, self._client)
        self.restart()

    def restart(self, friction: float | None = None) -> None:
        """Forget cached contacts, which would make a run depend on the one before."""
        self._friction = self._friction if friction is None else friction
        client, plane = self._client, self._plane
        pybullet.changeDynamics(plane, -1, lateralFriction=self._friction, physicsClientId=client)
        pybullet.setCollisionFilterGroupMask(plane, -1, _GROUND_GROUP, _MASS_GROUP, client)

    def add_contact_forces(self, readings: Table) -> None:
        """Fill in the forces of the last step, and count their power as the ground's losses."""
        forces, velocities = readings["contact_force"][0, 0], readings["velocity"][0, 0]
        for point in pybullet.getContactPoints(self._plane, physicsClientId=self._client):
            mass = self._masses[point[2]]
            # PyBullet turns the normal to suit the order of the bodies, but not the friction's two
            # directions. They stay as in its own order, which has the mass first.
            normal = -point[9] * np.array(point[7])
            friction = point[10] * np.array(point[11]) + point[12] * np.array(point[13])
            forces[mass] += normal + friction
            readings["bounce_loss"][:] -= normal @ velocities[mass]
            readings["slip_loss"][:] -= friction @ velocities[mass]
