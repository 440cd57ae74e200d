"""The contact points of one body on the smooth ground."""

import struct
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet import collisions
from crawler_env.bullet.client import Tag, pybullet, require_body
from crawler_env.bullet.skeleton import BASE, Skeleton
from crawler_env.compiled.compiler import bound
from crawler_env.errors import DivergedError, InputError
from crawler_env.model.ground import Ground
from crawler_env.physics import feet
from crawler_env.physics.laws import law_of
from crawler_env.physics.own_law import OwnLaw, apply_own_law, stiffness_at

MAX_POINTS = 256
_STEPS_BETWEEN_SURVEYS = 1000
# An alternating acceleration, far below any other error, that makes each step leave a trace.
_DITHER = 1e-9
_WORLD_FRAME, _push = pybullet.WORLD_FRAME, pybullet.applyExternalForce
_pack_link, _unpack = struct.Struct("13d").pack_into, struct.Struct("3d").unpack_from


class Attachment:
    """All the points on one body. They share one table, because they move each other."""

    def __init__(self, skeleton: Skeleton, law: Ground | OwnLaw, height: float, dt: float) -> None:
        self.skeleton, self._law = skeleton, law
        self._client, self._body = skeleton.client, skeleton.body
        self._own_law = None if isinstance(law, Ground) else law
        self._settings = np.zeros(feet.SETTINGS)
        self._settings[[feet.DT, feet.HEIGHT]] = dt, height
        self._settings[-1] = feet.OWN_LAW
        if isinstance(law, Ground):
            self._settings[feet.LAW :] = law_of(law)
        self._point_links: list[int] = []
        self._floors: dict[int, int] = {}
        self.points = np.zeros((0, feet.POINT_COLUMNS))
        self.tag: Tag | None = None
        self._dither = 0.0

    def add(self, links: Any, radius: ArrayLike, offsets: ArrayLike, floor: int | None) -> None:
        """Add points. If anything is wrong, nothing changes."""
        skeleton, client, body = self.skeleton, self._client, self._body
        single = isinstance(links, str) or not isinstance(links, Iterable)
        indices = [skeleton.link_index(link) for link in ([links] if single else links)]
        spots = np.atleast_2d(checks.numbers("offsets", offsets))
        if spots.ndim != 2 or spots.shape[1] != 3:
            raise InputError(f"offsets has shape {spots.shape}; give [x, y, z], or a list of them")
        owners = [link for link in indices for _ in spots]
        checks.whole(
            "the count of points", len(owners) + len(self.points), len(self.points) + 1, MAX_POINTS
        )
        new = np.zeros((len(owners), feet.POINT_COLUMNS))
        new[:, : feet.RADIUS] = np.vstack(
            [skeleton.in_inertial_frame(link, spots) for link in indices]
        )
        new[:, feet.RADIUS] = checks.one_each("radius", radius, len(new), "point", "non-negative")
        owners, points = self._point_links + owners, np.vstack([self.points, new])
        shapes = np.column_stack([owners, points[:, : feet.PLACE]])
        if len(np.unique(shapes, axis=0)) < len(shapes):
            raise InputError(f"body {body} would have the same contact point twice; attach it once")
        if floor is not None:
            if require_body(client, floor, "the floor") == body:
                raise InputError(f"replaces is {floor}, the body itself; give the floor's id")
            if any(self._floors.get(link, floor) != floor for link in indices):
                raise InputError("a link can replace one floor only; detach the body first")
        mobility = skeleton.mobility(owners, points[:, : feet.RADIUS], points[:, feet.RADIUS])
        for point, link in enumerate(owners):
            if not mobility[point, :, point].any():
                raise InputError(
                    f"link {link} ({skeleton.names[link + 1]}) of body {body} cannot move; attach "
                    "a link that has mass and is not fixed to the world"
                )
            if isinstance(self._law, Ground):
                self._require_soft(self._law.stiffness, mobility[point, 2, point, 2])
        if floor is not None:
            for link in indices:
                collisions.pass_through(client, body, link, floor)
                self._floors[link] = floor
        # Forces do not wake a sleeping body.
        awake = pybullet.ACTIVATION_STATE_DISABLE_SLEEPING | pybullet.ACTIVATION_STATE_WAKE_UP
        pybullet.changeDynamics(body, BASE, activationState=awake, physicsClientId=client)
        self.tag = self.tag or Tag(client, body)
        self._lay_out(owners, points)

    def _lay_out(self, point_links: list[int], points: Any) -> None:
        """Steps are short, so what they need is prepared: byte offsets into the tables."""
        self._point_links, self.points = point_links, points
        links = sorted(set(point_links))
        self._has_base, self._jointed = links[0] == BASE, [link for link in links if link != BASE]
        self._links = np.zeros((len(links), feet.LINK_COLUMNS))
        self._coupling = np.zeros((len(points), len(points)))
        tables = (self._links, points, np.searchsorted(links, point_links), self._coupling)
        self._press = bound(feet.press, (*tables, self._settings), False)
        self._link_bytes, self._point_bytes = self._links.data, points.data
        self._link_starts = [
            8 * feet.LINK_COLUMNS * row for row in range(self._has_base, len(links))
        ]
        self._sinks = [
            (
                link,
                8 * (feet.POINT_COLUMNS * row + feet.FORCE),
                8 * (feet.POINT_COLUMNS * row + feet.PLACE),
            )
            for row, link in enumerate(point_links)
        ]
        self.forget()

    def forget(self, dt: float | None = None) -> None:
        """Drop all memory of past steps."""
        self._settings[feet.FRESH] = 1.0
        self._settings[feet.DT] = dt or self._settings[feet.DT]
        self._until_survey = self._most_touching = 0
        self._deepest_checked = 0.0

    def release(self) -> None:
        if self.tag is not None and self.tag.alive():
            self.tag.remove()
            for link in self._floors:
                collisions.collide_as_usual(self._client, self._body, link)

    def compute(self) -> None:
        """Read the links, and find the forces."""
        body, client, wire = self._body, self._client, self._link_bytes
        if self._has_base:
            position, turn = pybullet.getBasePositionAndOrientation(body, client)
            velocity, spin = pybullet.getBaseVelocity(body, client)
            _pack_link(wire, 0, *position, *turn, *velocity, *spin)
        if self._jointed:
            # Forward kinematics also refreshes the poses that applyExternalForce uses.
            states = pybullet.getLinkStates(body, self._jointed, 1, 1, client)
            for start, state in zip(self._link_starts, states):  # noqa: B905 - `strict` is slow.
                _pack_link(wire, start, *state[0], *state[1], *state[6], *state[7])
        self._until_survey -= 1
        if self._until_survey < 0:
            self._survey()
        touching = self._press(False)
        if touching < 0:
            touching = self._after_doubt(touching)
        if self._own_law is not None:
            self._use_own_law(self._own_law)
        if touching > self._most_touching:
            self._most_touching = touching
            self._survey()

    def exert(self) -> None:
        body, client, wire = self._body, self._client, self._point_bytes
        nudge = self._dither = -self._dither
        for link, force_at, place_at in self._sinks:
            x, y, z = _unpack(wire, force_at)
            if nudge or z or x or y:
                _push(
                    body,
                    link,
                    (x + nudge, y, z + nudge),
                    _unpack(wire, place_at),
                    _WORLD_FRAME,
                    client,
                )
                nudge = 0.0

    def _after_doubt(self, status: int) -> int:
        if status == feet.NOT_FINITE:
            raise DivergedError(f"body {self._body} has diverged; use a smaller time step")
        speed = np.abs(self._links[:, feet.LINK_VELOCITY : feet.LINK_NOW]).max()
        if speed > 1e-6 or self.skeleton.is_free():  # A body that is held can truly stand still.
            raise InputError(
                "apply was called twice for one step; call pybullet.stepSimulation in between, or "
                "GroundPlugin.reset after you put a body back where it was"
            )
        return int(self._press(True))

    def _survey(self) -> None:
        """Measure how heavy the points feel, and check the spring against that."""
        points = self.points
        if not np.isfinite(self._links).all():
            return
        mobility = self.skeleton.mobility(
            self._point_links, points[:, : feet.RADIUS], points[:, feet.RADIUS]
        )
        self._coupling[:] = np.linalg.norm(mobility, 2, axis=(1, 3))
        self._settings[feet.LEAP] = 1e-3 + 0.01 * np.abs(points[:, : feet.PLACE]).max()
        sign = 1.0 if self._settings[feet.FRESH] else np.sign(self._dither)
        self._dither = float(sign * _DITHER / self._coupling[0, 0])
        depths = points[:, feet.DEPTH] * (1 - self._settings[feet.FRESH])
        if len(touching := np.flatnonzero(depths)):
            law = self._law
            stiffness = (
                law.stiffness if isinstance(law, Ground) else stiffness_at(law, depths.max())
            )
            vertical = mobility[:, 2, :, 2][np.ix_(touching, touching)]
            self._require_soft(stiffness, np.linalg.eigvalsh(vertical)[-1])
        self._until_survey = _STEPS_BETWEEN_SURVEYS

    def _require_soft(self, stiffness: float, mobility: float) -> None:
        dt = self._settings[feet.DT]
        if (excess := stiffness * mobility * dt**2 / feet.SPRING_LIMIT) > 1:
            self._until_survey = self._most_touching = 0  # So that the next call fails too.
            raise InputError(
                f"stiffness {stiffness:.4g} is too stiff for the step {dt:.4g}: a contact point of "
                f"body {self._body} has an effective mass of only {1 / mobility:.3g}. Use a "
                f"stiffness of {0.7 * stiffness / excess:.2g} or less ({excess / 0.7:.2g} times "
                f"the sinkage), or a step of {0.8 * dt / excess**0.5:.2g} or less"
            )

    def _use_own_law(self, law: OwnLaw) -> None:
        deepest = self.points[:, feet.DEPTH].max()
        if deepest > 1.2 * self._deepest_checked:  # A law may harden with depth.
            self._deepest_checked, self._most_touching = deepest, 0
        for row in self.points:
            if row[feet.DEPTH] > 0:
                apply_own_law(law, row, float(self._settings[feet.DT]))
