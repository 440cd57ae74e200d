"""The bodies of a user's world that a crawler meets by the smooth law, and pushes back."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from crawler_env.bullet.client import Tag, pybullet, require_body
from crawler_env.bullet.crawler.surfaces import cut_at, surfaces_of
from crawler_env.bullet.crawler.wiring import Surroundings
from crawler_env.bullet.pieces import gauge
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.features import Features, TriangleMesh, features_among
from crawler_env.model.model import Model
from crawler_env.model.shapes import Shape, shapes_of

# Items of `getDynamicsInfo`
_MASS = 0
_FRICTION = 1
_INERTIA = 2
_MOST_SWING = 0.9  # Of a neighbour on one contact's spring, in radians a step


class Part(NamedTuple):
    body: int
    link: int


class Forecast(NamedTuple):
    """What one step leaves for the next to know of the other forces. Each is (parts, 2, 3)."""

    expected: Floats | None  # The velocities and spins, if only the crawler's forces have acted
    outside: Floats  # The accelerations that other forces gave in the step before


class Neighbours:
    """The user's bodies that a crawler meets. A `floor` among them has the ground's own friction.

    Each link with a shape is a *part*, and a mover. The parts' sources are numbered after the
    model's obstacles.
    """

    def __init__(
        self, client: int, bodies: Iterable[int], model: Model, start: Floats, floor: int | None
    ) -> None:
        bodies = bodies if floor is None else [*bodies, floor]
        self._floor = floor
        self._client = client
        self._model = model
        self._y = float(start[0, 1]) if model.planar else 0.0
        self.parts: list[Part] = []
        self.titles: list[str] = []
        self.surfaces: list[Shape | TriangleMesh] = []
        named = dict.fromkeys(require_body(client, each, "the body to meet") for each in bodies)
        for body in named:
            self._add(body)
        self._tags = {body: Tag(client, body) for body in named}
        self._first = self._motion()
        self._marked = self._first
        self._reach = np.zeros(len(self.parts))  # From each part's centre to its farthest corner
        for each in self.surfaces:
            part = each.source - len(model.obstacles)
            centre = self._first[part, :3]
            if isinstance(each, TriangleMesh):
                far = np.linalg.norm(each.points - centre, axis=1).max()
            else:
                far = np.linalg.norm(each.center - centre, axis=-1) + np.linalg.norm(each.half)
            far += each.radius
            self._reach[part] = max(self._reach[part], far)
        self._dynamics: list[Any] = []
        self._may_move = np.zeros(len(self.parts), bool)
        self.forget()

    def _add(self, body: int) -> None:
        model = self._model
        count = len(self.parts)
        with gauge(self._client, body) as measure:
            for link in range(-1, len(measure.poses) - 1):
                title = f"PyBullet body {body}"
                if link >= 0:
                    title += f", link {link}"
                source = len(model.obstacles) + len(self.parts)
                found = list(surfaces_of(measure, link, source, model))
                if model.planar:
                    cuts = [cut_at(each, self._y, title) for each in found]
                    found = [cut for cut in cuts if cut]
                if model.solid is None and any(isinstance(each, TriangleMesh) for each in found):
                    raise InputError(
                        f"{title} is no box, sphere or capsule, so the crawler needs a skin to "
                        "meet it; use crawler_env.bodies.with_skin(model)"
                    )
                if found:
                    self.parts.append(Part(body, link))
                    self.titles.append(title)
                    self.surfaces += found
        if len(self.parts) == count:
            where = f" at y = {self._y:g}, the crawler's plane" if model.planar else ""
            raise InputError(f"body {body} has no collision shape{where}; leave it out of `meets`")

    def _motion(self) -> Floats:
        """Return each part's centre of mass, quaternion, velocity and spin, as (parts, 13)."""
        rows = []
        client = self._client
        for body, link in self.parts:
            if link < 0:
                pose = pybullet.getBasePositionAndOrientation(body, client)
                velocity = pybullet.getBaseVelocity(body, client)
            else:
                state = pybullet.getLinkState(body, link, 1, 1, client)
                pose = state[:2]
                velocity = state[6:]
            rows.append(pose[0] + pose[1] + velocity[0] + velocity[1])
        motion = np.array(rows)
        motion[:, 1] -= self._y
        return motion

    def forget(self) -> None:
        """Drop what was known of the other forces."""
        self.forecast = Forecast(None, np.zeros((len(self.parts), 2, 3)))

    def look(self) -> bool:
        """Read the masses and frictions. Returns whether the features must be made again."""
        for body, tag in self._tags.items():
            if not tag.alive():
                raise InputError(
                    f"body {body} was removed from the world; make a new CrawlerPlugin"
                )
        dynamics = [pybullet.getDynamicsInfo(*part, self._client)[:3] for part in self.parts]
        self._now = self._motion()
        inertias = np.array([(own[_MASS], *own[_INERTIA]) for own in dynamics])
        inertias[inertias[:, 0] == 0] = 0.0
        self._inverses = np.divide(1, inertias, out=np.zeros_like(inertias), where=inertias > 0)
        has_moved = (self._now != self._first)[:, :7].any(axis=1)
        moves = self._may_move | (inertias[:, 0] > 0) | has_moved
        changed = dynamics != self._dynamics or bool((moves != self._may_move).any())
        if changed:
            self._dynamics = dynamics
            self._may_move = moves
            shapes = shapes_of(self._model.obstacles, self._model.planar) + self.shapes
            meshes = [each for each in self.surfaces if isinstance(each, TriangleMesh)]
            sources = len(self._model.obstacles) + np.flatnonzero(moves)
            self._at_first = features_among(self._model, shapes, meshes, sources.tolist())
        return changed

    @property
    def shapes(self) -> list[Shape]:
        return [each for each in self.surfaces if isinstance(each, Shape)]

    @property
    def frictions(self) -> list[float | None]:
        """Each part's friction with the crawler. As in PyBullet, the two coefficients multiply."""
        ground = self._model.ground
        usual = ground.friction if ground.slip_law == "coulomb" else 1.0
        pairs = zip(self.parts, self._dynamics, strict=True)
        return [None if part.body == self._floor else usual * own[_FRICTION] for part, own in pairs]

    def movers_of(self, sort: str) -> Ints:
        """Each feature's part, counted from 1, or else 0."""
        before = self._at_first.pieces.max() + len(self._model.obstacles)
        return np.asarray(np.maximum(self._at_first.groups[sort].owner - before, 0))

    def has_travelled(self, distance: float) -> bool:
        """Whether a corner may be that far from where it was when this last said so."""
        change = np.linalg.norm((self._now - self._marked)[:, 3:7], axis=1)
        moves = np.linalg.norm((self._now - self._marked)[:, :3], axis=1) + 2 * change * self._reach
        far = bool(moves.max() > distance)
        if far:
            self._marked = self._now
        return far

    def surroundings(self) -> Surroundings:
        movers = {sort: self.movers_of(sort) for sort in self._at_first.groups}
        return Surroundings(self.features(), self.frictions, movers)

    def features(self) -> Features:
        """Return the features where the parts were at the last `look`."""
        found = self._at_first
        if not self._may_move.any():
            return found
        unmoved = np.eye(13)[6]  # At the origin and upright: the row for what is no part
        first = np.vstack([unmoved, self._first])
        now = np.vstack([unmoved, self._now])
        rotations = Rotation.from_quat(now[:, 3:7]) * Rotation.from_quat(first[:, 3:7]).inv()
        turns = rotations.as_matrix().swapaxes(1, 2)
        groups = {}
        for sort, group in found.groups.items():
            rows = self.movers_of(sort)
            corners = (group.corners - first[rows, None, :3]) @ turns[rows] + now[rows, None, :3]
            if self._model.planar:
                corners[..., 1] = 0.0
            groups[sort] = group._replace(corners=corners)
        axes = found.boxes.axes @ turns[self.movers_of("box")]
        return found._replace(groups=groups, boxes=found.boxes._replace(axes=axes))

    def require_stable(self, stiffness: float, dt: float) -> None:
        mobilities = self._inverses[:, 0] + self._reach**2 * self._inverses[:, 1:].max(axis=1)
        frequency = np.sqrt(stiffness * mobilities.max())
        if frequency * dt > _MOST_SWING:
            raise InputError(
                f"{self.titles[mobilities.argmax()]} is too light for the model's ground at a time "
                f"step of {dt:g}; use a step of {0.5 * _MOST_SWING / frequency:.1g}, or more mass"
            )

    def states(self, dt: float) -> Floats:
        """The rows of `movers.STATE`. The other forces are forecast as the crawler's own are."""
        velocities = self._now[:, 7:].reshape(-1, 2, 3)
        expected, before = self.forecast
        last = np.zeros_like(velocities) if expected is None else (velocities - expected) / dt
        self._outside = last
        weaker = np.where(_dot(last, last) < _dot(before, before), last, before)
        turns = Rotation.from_quat(self._now[:, 3:7]).as_matrix()
        self._inverse_inertias = turns * self._inverses[:, None, 1:] @ turns.swapaxes(1, 2)
        columns = (
            self._now[:, :3],
            velocities,
            np.where(_dot(last, before) > 0, weaker, 0.0),
            self._inverse_inertias,
            self._inverses[:, 1:].max(axis=1),
            self._inverses[:, 0],
        )
        rows = np.hstack([each.reshape(len(self.parts), -1) for each in columns])
        return np.vstack([np.zeros_like(rows[0]), rows])

    def push(self, loads: Floats, dt: float) -> None:
        """Apply forces and torques (parts, 6), for the next step."""
        turning = (self._inverse_inertias @ loads[:, 3:, None])[..., 0]
        ours = np.stack([self._inverses[:, :1] * loads[:, :3], turning], axis=1)
        self.forecast = Forecast(self._now[:, 7:].reshape(-1, 2, 3) + dt * ours, self._outside)
        for part in np.flatnonzero(loads.any(axis=1)):
            body, link = self.parts[part]
            centre = self._now[part, :3] + (0, self._y, 0)
            force, torque = loads[part].reshape(2, 3).tolist()
            pybullet.applyExternalForce(
                body, link, force, centre, pybullet.WORLD_FRAME, self._client
            )
            pybullet.applyExternalTorque(body, link, torque, pybullet.WORLD_FRAME, self._client)

    def close(self) -> None:
        for tag in self._tags.values():
            tag.remove()


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray((a * b).sum(axis=-1, keepdims=True))
