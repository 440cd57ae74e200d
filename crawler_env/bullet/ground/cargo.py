"""The mass that a robot carries: the bodies that rest on it or are tied to it, and those on them.

The default ground is sized by it. Masses are counted, and not forces, because a stiffness that
followed the contact forces would feed back on itself.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from crawler_env.bullet.client import contact_points_of, pybullet
from crawler_env.bullet.ground.loads import NORMAL, OTHER, WORLD
from crawler_env.bullet.ground.skeleton import BASE, MASS, SOFT_BODY, body_type
from crawler_env.checks import Floats

BEARING = 0.5  # The least upward share of a normal along which one body rests on another


class Cargo(NamedTuple):
    """What a robot carries."""

    mass: float = 0.0
    forecast_mass: float = 0.0  # The part of it whose inertia the solver knows


NO_CARGO = Cargo()


class Scales:
    """Weighs cargo. `ties` has, for each body, the others that constraints join to it."""

    def __init__(self, client: int) -> None:
        self._client = client
        self.forget()

    def forget(self) -> None:
        self.ties: dict[int, set[int]] = {}
        self._constraint_count = 0

    def read_ties(self) -> None:
        """Read the constraints again if their count has changed."""
        client = self._client
        count = pybullet.getNumConstraints(client)
        if count == self._constraint_count:
            return
        ties = defaultdict(set)
        for index in range(count):
            info = pybullet.getConstraintInfo(pybullet.getConstraintUniqueId(index, client), client)
            first, _, second = info[:3]
            if second not in (first, WORLD):
                ties[first].add(second)
                ties[second].add(first)
        self.ties = dict(ties)
        self._constraint_count = count

    def cargo_of(self, robot: int, up: Floats, riders: Mapping[int, set[int]]) -> Cargo:
        """Weigh all that a robot carries.

        `riders` has, for each body, the bodies that stand on it by the smooth law.
        """
        seen = {robot}
        waiting = [robot]
        mass = 0.0
        forecast_mass = 0.0
        while waiting:
            body = waiting.pop()
            standing = riders.get(body, set())
            above = standing | self._resting_on(body, up) | self.ties.get(body, set())
            for other in sorted(above - seen):
                seen.add(other)
                masses = self._free_masses(other)
                if not masses:
                    continue
                waiting.append(other)
                mass += sum(masses)
                # Of a native load, `Loads` knows only the link that touches the robot.
                if other in standing or (body == robot and len(masses) == 1):
                    forecast_mass += sum(masses)
        return Cargo(mass, forecast_mass)

    def _resting_on(self, body: int, up: Floats) -> set[int]:
        """The bodies on top of this one, even with no force, so that a rattling load counts."""
        contacts = contact_points_of(body, -1, -2, -2, self._client)
        return {point[OTHER] for point in contacts if up @ point[NORMAL] < -BEARING}

    def _free_masses(self, body: int) -> list[float]:
        """The mass of each link. There are none if the body is soft, fixed or removed."""
        client = self._client
        try:
            if body_type(client, body) == SOFT_BODY:
                return []
            links = range(BASE, pybullet.getNumJoints(body, client))
            masses = [pybullet.getDynamicsInfo(body, link, client)[MASS] for link in links]
        except pybullet.error:
            return []
        return masses if masses[0] else []
