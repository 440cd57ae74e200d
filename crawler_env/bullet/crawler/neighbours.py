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

_MASS, _FRICTION, _INERTIA = range(3)  # Items of `getDynamicsInfo`
_MOST_SWING = 0.9  # Of a neighbour on one contact's spring, in radians a step


class Part(NamedTuple):
    body: int
    link: int


class Forecast(NamedTuple):
    """What one step leaves for the next to know of the other forces. Each is (parts, 2, 3)."""

    expected: Floats | None  # The velocities and spins, if only the crawler's forces have acted
    outside: Floats  # The accelerations that other forces gave in the step before


class Neighbours:
    """Each link with a shape is a *part*, and a mover. Its source follows the model's obstacles."""

    def __init__(
        self, client: int, bodies: Iterable[int], model: Model, start: Floats, floor: int | None
    ) -> None:
        """A `floor` among them has the ground's own friction."""
        bodies, self._floor = bodies if floor is None else [*bodies, floor], floor
        self._client, self._model, self._y = client, model, float(start[0, 1]) * model.planar
        self.parts: list[Part] = []
        self.titles: list[str] = []
        self.surfaces: list[Shape | TriangleMesh] = []
        named = dict.fromkeys(require_body(client, each, "the body to meet") for each in bodies)
        for body in named:
            self._add(body)
        self._tags = {body: Tag(client, body) for body in named}
        self._first = self._marked = self._motion()
        self._reach = np.zeros(len(self.parts))  # From each part's centre to its farthest corner
        for each in self.surfaces:
            part = each.source - len(model.obstacles)
            points, more = (
                (each.points, 0)
                if isinstance(each, TriangleMesh)
                else (each.center[None], np.linalg.norm(each.half))
            )
            far = np.linalg.norm(points - self._first[part, :3], axis=1).max() + more + each.radius
            self._reach[part] = max(self._reach[part], far)
        self._dynamics: list[Any] = []
        self._may_move = np.zeros(len(self.parts), bool)
        self.forget()

    def _add(self, body: int) -> None:
        model, count = self._model, len(self.parts)
        with gauge(self._client, body) as measure:
            for link in range(-1, len(measure.poses) - 1):
                title = f"PyBullet body {body}" + f", link {link}" * (link >= 0)
                found = list(
                    surfaces_of(measure, link, len(model.obstacles) + len(self.parts), model)
                )
                if model.planar:
                    found = [cut for each in found if (cut := cut_at(each, self._y, title))]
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
            where = f" at y = {self._y:g}, the crawler's plane" * model.planar
            raise InputError(f"body {body} has no collision shape{where}; leave it out of `meets`")

    def _motion(self) -> Floats:
        """(parts, 13): each centre of mass, quaternion, velocity and spin."""
        rows, client = [], self._client
        for body, link in self.parts:
            if link < 0:
                pose = pybullet.getBasePositionAndOrientation(body, client)
                velocity = pybullet.getBaseVelocity(body, client)
            else:
                state = pybullet.getLinkState(body, link, 1, 1, client)
                pose, velocity = state[:2], state[6:]
            rows.append(pose[0] + pose[1] + velocity[0] + velocity[1])
        return np.asarray(np.array(rows) - np.eye(13)[1] * self._y)

    def forget(self) -> None:
        """Drop what was known of the other forces."""
        self.forecast = Forecast(None, np.zeros((len(self.parts), 2, 3)))

    def look(self) -> bool:
        """Read the masses and frictions. Returns whether the features must be made again."""
        for body in (body for body, tag in self._tags.items() if not tag.alive()):
            raise InputError(f"body {body} was removed from the world; make a new CrawlerPlugin")
        dynamics = [pybullet.getDynamicsInfo(*part, self._client)[:3] for part in self.parts]
        self._now = self._motion()
        inertias = np.array([(own[_MASS], *own[_INERTIA]) for own in dynamics])
        inertias[inertias[:, 0] == 0] = 0.0
        self._inverses = np.divide(1, inertias, out=np.zeros_like(inertias), where=inertias > 0)
        moves = (
            self._may_move | (inertias[:, 0] > 0) | (self._now != self._first)[:, :7].any(axis=1)
        )
        changed = dynamics != self._dynamics or bool((moves != self._may_move).any())
        if changed:
            self._dynamics, self._may_move = dynamics, moves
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
        """As in PyBullet, the two sides' coefficients multiply."""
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
        if far := bool(moves.max() > distance):
            self._marked = self._now
        return far

    def surroundings(self) -> Surroundings:
        movers = {sort: self.movers_of(sort) for sort in self._at_first.groups}
        return Surroundings(self.features(), self.frictions, movers)

    def features(self) -> Features:
        """As of the last `look`."""
        found, (first, now) = (
            self._at_first,
            (np.vstack([np.eye(13)[6], x]) for x in (self._first, self._now)),
        )
        if not self._may_move.any():
            return found
        turns = (
            Rotation.from_quat(now[:, 3:7]) * Rotation.from_quat(first[:, 3:7]).inv()
        ).as_matrix()
        turns, groups = turns.swapaxes(1, 2), {}
        for sort, group in found.groups.items():
            rows = self.movers_of(sort)
            corners = (group.corners - first[rows, None, :3]) @ turns[rows] + now[rows, None, :3]
            groups[sort] = group._replace(corners=corners * (1, not self._model.planar, 1))
        axes = found.boxes.axes @ turns[self.movers_of("box")]
        return found._replace(groups=groups, boxes=found.boxes._replace(axes=axes))

    def require_stable(self, stiffness: float, dt: float) -> None:
        mobilities = self._inverses[:, 0] + self._reach**2 * self._inverses[:, 1:].max(axis=1)
        if (frequency := np.sqrt(stiffness * mobilities.max())) * dt > _MOST_SWING:
            raise InputError(
                f"{self.titles[mobilities.argmax()]} is too light for the model's ground at a time "
                f"step of {dt:g}; use a step of {0.5 * _MOST_SWING / frequency:.1g}, or more mass"
            )

    def states(self, dt: float) -> Floats:
        """The rows of `movers.STATE`. The other forces are forecast as the crawler's own are."""
        velocities = self._now[:, 7:].reshape(-1, 2, 3)
        expected, before = self.forecast
        last = 0 * velocities if expected is None else (velocities - expected) / dt
        self._outside = last
        weaker = np.where(_dot(last, last) < _dot(before, before), last, before)
        turns = Rotation.from_quat(self._now[:, 3:7]).as_matrix()
        self._inverse_inertias = turns * self._inverses[:, None, 1:] @ turns.swapaxes(1, 2)
        columns = (
            self._now[:, :3],
            velocities,
            weaker * (_dot(last, before) > 0),
            self._inverse_inertias,
            self._inverses[:, 1:].max(axis=1),
            self._inverses[:, 0],
        )
        rows = np.hstack([each.reshape(len(self.parts), -1) for each in columns])
        return np.vstack([0 * rows[0], rows])

    def push(self, loads: Floats, dt: float) -> None:
        """Apply forces and torques (parts, 6), for the next step."""
        turning = (self._inverse_inertias @ loads[:, 3:, None])[..., 0]
        ours = np.stack([self._inverses[:, :1] * loads[:, :3], turning], axis=1)
        self.forecast = Forecast(self._now[:, 7:].reshape(-1, 2, 3) + dt * ours, self._outside)
        for part in np.flatnonzero(loads.any(axis=1)):
            (body, link), centre = self.parts[part], self._now[part, :3] + (0, self._y, 0)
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
