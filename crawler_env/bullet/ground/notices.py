"""What the user should know about an attached body. Each kind of warning comes once."""

import warnings
from typing import Any

from crawler_env.bullet.client import name_of
from crawler_env.bullet.ground.loads import (
    FORCE,
    FRICTION_1,
    FRICTION_2,
    FRICTION_AXIS_1,
    FRICTION_AXIS_2,
    LINK,
    NORMAL,
    OTHER,
)
from crawler_env.bullet.ground.skeleton import Skeleton
from crawler_env.checks import Floats

_NOTABLE_OVERLOAD = 10.0  # Times the intended sinkage
_NOTABLE_SHARE = 0.01  # Of the weight


class Notices:
    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        self._said: set[str] = set()

    def once(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def overload(self, depth: float, sinkage: float, usual: float) -> None:
        if depth > _NOTABLE_OVERLOAD * max(usual, sinkage):
            self.once(
                "overload",
                f"a load sinks body {self._skeleton.body} by {depth:.2g}, because the ground is "
                f"not sized for it; use sinkage={sinkage * usual / depth:.2g}",
            )

    def unsolved(self) -> None:
        self.once(
            "unsolved",
            f"the ground's forces on body {self._skeleton.body} did not converge in one step, and "
            "depart from the law there; if that matters, use less friction or a smaller time step",
        )

    def native_support(
        self, contacts: list[Any], up: Floats, weight: float, floors: list[int]
    ) -> None:
        """Name each body whose native contact holds this one up."""
        for other in {point[OTHER] for point in contacts}:
            if f"native {other}" in self._said:
                continue
            points = [point for point in contacts if point[OTHER] == other]
            # PyBullet's sign of the friction depends on the order of the two bodies.
            friction = sum(
                point[FRICTION_1] * (up @ point[FRICTION_AXIS_1])
                + point[FRICTION_2] * (up @ point[FRICTION_AXIS_2])
                for point in points
            )
            lift = sum(point[FORCE] * (up @ point[NORMAL]) for point in points) + abs(friction)
            if weight and lift > _NOTABLE_SHARE * weight:
                self.once(f"native {other}", self._carried_by(other, points, other in floors))

    def _carried_by(self, other: int, points: list[Any], is_floor: bool) -> str:
        skeleton = self._skeleton
        links = sorted({point[LINK] for point in points})
        names = ", ".join(f"{link} ({skeleton.names[link + 1]})" for link in links)
        cure = (
            "use GroundPlugin.under for the whole robot" if is_floor else "name it among the floors"
        )
        return (
            f"native contact with body {other} ({name_of(skeleton.client, other)}) carries a part "
            f"of body {skeleton.body}, at link {names}; {cure}, or attach those links with "
            f"replaces={other}"
        )
