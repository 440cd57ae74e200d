"""The paper's own coordinates on the reduced space of a tetrahedron or a planar triangle."""

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.analysis.dynamics import Dynamics
from crawler_env.analysis.reduction import Reduction
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import link_lengths, slope_of
from crawler_env.model.pose import moved, turned
from crawler_env.model.reading import ModelLike


class PaperCoordinates:
    """The link lengths, the heights of all masses but the last, their rates, and the body velocity.

    That velocity is (θ̇, a, b) for a tetrahedron, which makes 21, or a for a triangle, making 11.

    Lengths cannot tell a body from its mirror image, so `lift` keeps the model's handedness.
    """

    def __init__(self, model: ModelLike) -> None:
        self._reduction = Reduction(model, toward=1)
        model = self._reduction.model
        self.model = model
        masses = model.mass_count
        distinct_pairs = {frozenset(pair) for pair in model.pairs.tolist()}
        corners = 3 if model.planar else 4
        edges = 3 if model.planar else 6
        is_simplex = masses == corners and len(distinct_pairs) == model.link_count == edges
        if not is_simplex or not model.ground.floor or slope_of(model).any():
            raise InputError(
                f"the model {model.name!r} is neither a tetrahedron nor a planar triangle on level "
                "ground; use Reduction, which takes any body"
            )
        self._dynamics = Dynamics(model)
        self._shapes = model.link_count + masses - 1
        self.dimension = self._reduction.dimension

    def project(self, positions: ArrayLike, velocities: ArrayLike | None = None) -> Floats:
        """The coordinates of these positions and velocities."""
        state = self._reduction.standardised(self._reduction.flat(positions, velocities))[0]
        points, speeds = np.split(state, 2)
        lengths = link_lengths("positions", points.reshape(-1, 3), self.model.pairs)
        return np.concatenate([lengths, points[2:-3:3], self._rates(points) @ speeds])

    def lift(
        self, coordinates: ArrayLike, pose: ArrayLike = (0.0, 0.0, 0.0)
    ) -> tuple[Floats, Floats]:
        """Positions and velocities for these coordinates."""
        values = checks.shaped("coordinates", coordinates, (self.dimension,))
        place = checks.shaped("pose", pose, (3,))
        links = self.model.link_count
        placed = self._place(values[:links], values[links : self._shapes])
        points = self._reduction.standardised(placed)[0]
        speeds = np.zeros_like(points)
        free = self._dynamics.free
        speeds[free] = np.linalg.solve(self._rates(points)[:, free], values[self._shapes :])
        return moved(points.reshape(-1, 3), place), turned(speeds.reshape(-1, 3), place[0])

    def _rates(self, points: Floats) -> Floats:
        """Return the matrix from velocities to the rates of the coordinates, at flat positions."""
        heights = np.eye(len(points))[2:-3:3]
        return np.vstack(
            [self._dynamics.length_gradients(points), heights, self._reduction.drift(points)]
        )

    def _place(self, lengths: Floats, heights: Floats) -> Floats:
        """Set down one mass after another, at its distances from those before it."""
        model = self.model
        squares = np.zeros((model.mass_count,) * 2)
        first, second = model.pairs.T
        squares[first, second] = lengths**2
        squares[second, first] = lengths**2
        usual = self._reduction.standardised(model.positions.ravel())[0].reshape(-1, 3)
        points = np.zeros((model.mass_count, 3))
        points[0, 2] = heights[0]
        for mass in range(1, model.mass_count):
            # All but one of its coordinates obey linear equations. The last takes a square root.
            rows = list(points[1:mass] - points[0])
            usual_rows = list(usual[1:mass] - usual[0])
            sides = list((squares[0, mass] + squares[0, 1:mass] - squares[mass, 1:mass]) / 2)
            # Too few distances are made up for by its height, if that is given, and then by y = 0.
            known = {2: heights[mass] - heights[0]} if mass < len(heights) else {}
            known[1] = 0.0
            for axis, value in known.items():
                if len(rows) < 2:
                    rows.append(np.eye(3)[axis])
                    usual_rows.append(np.eye(3)[axis])
                    sides.append(value)
            foot = np.linalg.lstsq(rows, sides)[0]
            normal = np.cross(*rows)
            remainder = squares[0, mass] - foot @ foot
            if not (remainder > 0 and (lengths > 0).all()):
                raise InputError(f"no body has the lengths {lengths} and the heights {heights}")
            hand = np.copysign(1.0, np.cross(*usual_rows) @ (usual[mass] - usual[0]))
            points[mass] = points[0] + foot + hand * np.sqrt(remainder / (normal @ normal)) * normal
        return points.ravel()
