"""PyBullet's own contact, set up so that the masses meet it as points. Links do not."""

from collections.abc import Iterator

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats
from crawler_env.engines.contacts import GROUND, Contact
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.features import names_of
from crawler_env.model.model import Model, require_plane
from crawler_env.model.overlaps import require_clear
from crawler_env.model.pieces import pieces_of
from crawler_env.model.shapes import Shape, shapes_of
from crawler_env.model.solid import USUAL_SKIN

# Bullet looks for contacts within 2% of a shape's size. Big spheres thus see the ground coming,
# and stop at it instead of sinking in and being thrown back out. Among obstacles there is no room.
_RADIUS = 5.0
_GROUND_GROUP = 2
_MASS_GROUP = 1


def without_smooth_ground(model: Model) -> Model:
    """Return the model with the forces of its smooth contact set to zero.

    It keeps its pairs, and so still tells when a link passes through something.
    """
    if model.ground.floor or not model.obstacles:
        require_plane(model, "native contact")
    if model.grip is not None:
        raise InputError(
            "native contact cannot tell forward from backward; remove the model's [grip], or use "
            "the firm `ground`"
        )
    if model.objects:
        raise InputError(
            f"native contact meets masses alone, so the object {next(iter(model.objects))!r} would "
            "pass through the body's links; use smooth `contact`"
        )
    if model.solid and pieces_of(model.mass_count, model.pairs).any():
        raise InputError(
            "native contact meets masses alone, so the body's pieces would pass through each "
            "other's [solid] skin; use smooth `contact`"
        )
    require_clear(model, model.positions)
    off = ("ground.stiffness", "ground.slip_damping", "ground.bounce_damping")
    return model.with_values(dict.fromkeys(off, 0.0))


class RigidGround:
    """The floor and the obstacles, as bodies that the masses meet by native contact.

    The masses are spheres. The ground lies one radius lower, so that their centres stop on it. With
    no skin, the obstacles shrink in the same way.
    """

    def __init__(self, client: int, model: Model) -> None:
        self._client = client
        self._model = model
        self._friction = model.ground.friction
        self._skin = model.solid.skin if model.solid else 0.0
        self.radius = self._skin
        if not self._skin:
            self.radius = (USUAL_SKIN if model.obstacles else _RADIUS) * model.size
        self._masses: dict[int, int] = {}
        self._fixed: dict[int, tuple[str, float | None]] = {}  # Each body's name and friction
        if model.ground.floor:
            self._fixed[self._plane()] = GROUND, None
        titles = names_of(model)[1]
        for shape in shapes_of(model.obstacles, model.planar):
            own = titles[shape.source], model.obstacles[shape.source].friction
            self._fixed[self._obstacle(shape)] = own

    def _plane(self) -> int:
        terrain = self._model.terrain
        here = {"physicsClientId": self._client}
        normal = np.append(-terrain.slope if terrain else np.zeros(2), 1.0)
        normal /= np.linalg.norm(normal)
        shape = pybullet.createCollisionShape(pybullet.GEOM_PLANE, planeNormal=normal, **here)
        return int(pybullet.createMultiBody(0, shape, basePosition=-self.radius * normal, **here))

    def _obstacle(self, shape: Shape) -> int:
        from scipy.spatial.transform import Rotation

        here = {"physicsClientId": self._client}
        shrinkage = self.radius - self._skin
        axes = np.roll(shape.axes, 2 - shape.half.argmax(), axis=1) if shape.radius else shape.axes
        if shape.radius:  # Bullet's capsule lies along z, and may have no length.
            kind = pybullet.GEOM_CAPSULE if shape.half.any() else pybullet.GEOM_SPHERE
            radius = max(shape.radius - shrinkage, 0.01 * shape.radius)
            made = pybullet.createCollisionShape(kind, radius, height=2 * shape.half.max(), **here)
        else:
            half = np.where(shape.half > 0, shape.half, self._model.size)
            half = np.maximum(half - shrinkage, 0.01 * half)
            made = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=half, **here)
        turn = Rotation.from_matrix(axes).as_quat()
        return int(pybullet.createMultiBody(0, made, -1, shape.center, turn, **here))

    def carry(self, bodies: tuple[int, ...]) -> None:
        self._masses = {body: mass for mass, body in enumerate(bodies)}
        for body in bodies:
            pybullet.changeDynamics(body, -1, lateralFriction=1.0, physicsClientId=self._client)
            pybullet.setCollisionFilterGroupMask(body, -1, _MASS_GROUP, _GROUND_GROUP, self._client)
        self.restart()

    def restart(self, friction: float | None = None) -> None:
        """Forget cached contacts, which would make a run depend on the one before."""
        if friction is not None:
            self._friction = friction
        client = self._client
        for body, (_, own) in self._fixed.items():
            friction = self._friction if own is None else own
            pybullet.changeDynamics(body, -1, lateralFriction=friction, physicsClientId=client)
            pybullet.setCollisionFilterGroupMask(body, -1, _GROUND_GROUP, _MASS_GROUP, client)

    def _touching(self) -> Iterator[tuple[Contact, Floats]]:
        """Yield the last step's contacts, each with the part of its force that is friction."""
        for point in pybullet.getContactPoints(physicsClientId=self._client):
            sign = 1 if point[1] in self._masses else -1
            mass, other = (point[1], point[2]) if sign == 1 else (point[2], point[1])
            if mass in self._masses and other in self._fixed and point[9]:
                name = self._fixed[other][0]
                normal = sign * np.array(point[7])
                friction = sign * (
                    point[10] * np.array(point[11]) + point[12] * np.array(point[13])
                )
                inward = self.radius if name == GROUND else self.radius - self._skin
                place = point[5] + inward * normal
                force = point[9] * normal + friction
                depth = max(-point[8], 0.0)
                masses = (self._masses[mass],)
                yield Contact("body", name, place, normal, force, depth, masses), friction

    def contacts(self) -> list[Contact]:
        return [contact for contact, _ in self._touching()]

    def add_contact_forces(self, readings: Table) -> None:
        """Fill in the forces of the last step, and count their power as the ground's losses."""
        forces = readings["contact_force"][0, 0]
        velocities = readings["velocity"][0, 0]
        for contact, friction in self._touching():
            (mass,) = contact.masses
            forces[mass] += contact.force
            readings["bounce_loss"][:] -= (contact.force - friction) @ velocities[mass]
            readings["slip_loss"][:] -= friction @ velocities[mass]
