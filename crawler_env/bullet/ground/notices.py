"""What the user should know about an attached body. Each kind of warning comes once."""

import warnings
from typing import Any

from crawler_env.bullet.client import pybullet
from crawler_env.bullet.ground.floors import Floor
from crawler_env.bullet.ground.loads import FORCE, LINK, NORMAL, OTHER, PLACE
from crawler_env.bullet.ground.skeleton import BASE, MASS, Skeleton

_NOTABLE_OVERLOAD = 10.0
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
                f"sized by its own weight; use sinkage={sinkage * usual / depth:.2g}",
            )

    def past_edge(self, floor: Floor) -> None:
        self.once(
            "edge",
            f"body {self._skeleton.body} has gone past the edge of the floor {floor.body}, whose "
            "sides and edges carry nothing; use a wider floor",
        )

    def native_support(self, contacts: list[Any], floor: Floor, weight: float, size: float) -> None:
        if "native" in self._said:
            return
        points = [point for point in contacts if self._is_floor(point, floor, size)]
        if sum(point[FORCE] for point in points) > _NOTABLE_SHARE * weight:
            links = sorted({point[LINK] for point in points})
            names = ", ".join(f"{link} ({self._skeleton.names[link + 1]})" for link in links)
            self.once(
                "native",
                f"native contact with the floor carries a part of body {self._skeleton.body}, at "
                f"link {names}; use GroundPlugin.under for the whole robot, or attach those links "
                f"with replaces={points[0][OTHER]}",
            )

    def _is_floor(self, point: Any, floor: Floor, size: float) -> bool:
        """The floor itself, or a fixed body whose top lies in its plane."""
        if point[OTHER] == floor.body or floor.map is not None:
            return bool(point[OTHER] == floor.body)
        gap = abs((point[PLACE + 1] - floor.origin) @ floor.normal)
        fixed = not pybullet.getDynamicsInfo(point[OTHER], BASE, self._skeleton.client)[MASS]
        return bool(fixed and gap < 1e-3 * size and point[NORMAL] @ floor.normal > 0.99)
