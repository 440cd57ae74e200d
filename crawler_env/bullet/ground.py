"""The smooth ground under any body in the user's own PyBullet world."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.attachment import Attachment
from crawler_env.bullet.client import checked_step, client_id, pybullet, require_connected
from crawler_env.bullet.skeleton import BASE, Skeleton
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground
from crawler_env.physics import feet
from crawler_env.physics.own_law import OwnLaw

_get_parameters = pybullet.getPhysicsEngineParameters


class GroundPlugin:
    """A smooth ground at z = `height`. Attach bodies, and call `apply` before each step.

    `law` is a `Ground`, or your own `law(depth, velocity)`, which gets one point's depth (above 0)
    and velocity (3,), and returns the force (3,) on it.

    Read-outs are from the last `apply`. They have a row for each point: by body, then in the order
    of attaching. Leaving a `with` block detaches every body.
    """

    def __init__(self, client: Any, law: Ground | OwnLaw, *, height: float = 0.0) -> None:
        self.client, self._height = client_id(client), checks.number("height", height)
        if isinstance(law, type) or not (isinstance(law, Ground) or callable(law)):
            raise InputError(f"law is {law!r}; pass a Ground, or a function of (depth, velocity)")
        self._law = law
        self._attached: dict[int, Attachment] = {}
        self._parameters: dict[str, Any] = {}
        self._follow_world()

    def attach(
        self,
        body: int,
        links: int | str | Iterable[int | str] = BASE,
        *,
        radius: ArrayLike = 0.0,
        offsets: ArrayLike = (0.0, 0.0, 0.0),
        replaces: int | None = None,
    ) -> Self:
        """Give each of `links` (indices or names; -1 is the base) a sphere at each of `offsets`.

        offsets: (3,) or (count, 3), in the link's own frame, as its URDF defines it.
        radius: one number, or one for each point. A sphere touches with its lowest point.
        replaces: the floor, whose native contact with just these links is turned off.
        """
        require_connected(self.client)
        self._follow_world()
        skeleton = Skeleton(self.client, body)
        attachment = self._attached.get(skeleton.body)
        if attachment is None or not (attachment.tag and attachment.tag.alive()):
            attachment = Attachment(skeleton, self._law, self._height, self._dt)
        attachment.add(links, radius, offsets, replaces)
        self._attached[skeleton.body] = attachment
        return self

    def detach(self, body: int | None = None) -> None:
        """Give native contact back to `body`, or to all. The body may already be removed."""
        if body is not None and body not in self._attached:
            raise InputError(f"body {body!r} is not attached; these are: {list(self._attached)}")
        for each in list(self._attached) if body is None else [body]:
            self._attached.pop(each).release()

    def apply(self) -> None:
        """Apply the ground's forces for the next `stepSimulation`."""
        attached = self._attached
        for body, attachment in attached.items():
            if not attachment.tag.alive():  # type: ignore[union-attr]
                require_connected(self.client)
                raise InputError(f"body {body} was removed from the world; call detach({body})")
        if not attached:
            require_connected(self.client)
            raise InputError("no body is attached; call attach first")
        self._follow_world()
        for attachment in attached.values():
            attachment.compute()
        for attachment in attached.values():  # Only now, so that an error leaves no force behind.
            attachment.exert()

    def reset(self) -> None:
        """Forget the last step. After you reset a body, this makes its episodes repeat exactly."""
        for attachment in self._attached.values():
            attachment.forget()

    @property
    def points(self) -> Floats:
        """(points, 3): where the forces act, in the world."""
        return self._columns(feet.PLACE, 3)

    @property
    def depths(self) -> Floats:
        """(points,): 0 above the ground."""
        return self._columns(feet.DEPTH, 1)[:, 0]

    @property
    def forces(self) -> Floats:
        """(points, 3): the forces that were applied, on the world's axes."""
        return self._columns(feet.FORCE, 3)

    @property
    def slip_speeds(self) -> Floats:
        """(points,): the speed along the ground, and 0 above it."""
        speeds: Floats = np.hypot(*self._columns(feet.VELOCITY, 2).T) * (self.depths > 0)
        return speeds

    def _columns(self, start: int, count: int) -> Floats:
        tables = [each.points[:, start : start + count] for each in self._attached.values()]
        return np.concatenate([np.empty((0, count)), *tables])

    def _follow_world(self) -> None:
        parameters = _get_parameters(self.client)
        if parameters != self._parameters:
            self._dt = checked_step(parameters)
            if self._dt != self._parameters.get("fixedTimeStep"):
                for attachment in self._attached.values():
                    attachment.forget(self._dt)
            self._parameters = parameters

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.detach()
