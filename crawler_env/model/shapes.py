"""Obstacles as the simple shapes that contact and pictures work with."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.obstacles import MAX_OBSTACLES, Obstacle, title_of

_ALIGNED = 1e-3  # Radians. It forgives π/2 typed as 1.571.


class Shape(NamedTuple):
    """All points within `radius` of a box, whose `axes` are columns and which may have no width.

    So a box has no radius, a sphere no `half` sizes, and a capsule just one. A planar box has two.
    `source` is the obstacle's index.
    """

    source: int
    center: Floats
    axes: Floats
    half: Floats
    radius: float

    def distance(self, points: Floats) -> Floats:
        """From the surface to points (..., 3). It is below 0 inside."""
        return distances((points - self.center) @ self.axes, self.half, self.radius)


def distances(places: Floats, half: Floats, radius: Floats | float) -> Floats:
    """As `Shape.distance`, for `places` on the shapes' own axes."""
    endless = (half == 0) & (np.asarray(radius)[..., None] == 0)
    beyond = np.where(endless, -np.inf, np.abs(places) - half)
    inside = np.minimum(beyond.max(axis=-1), 0.0)
    return np.asarray(np.linalg.norm(np.maximum(beyond, 0.0), axis=-1) + inside - radius)


def shapes_of(obstacles: Sequence[Obstacle], planar: bool) -> list[Shape]:
    """The obstacles' shapes. Voxels merge into few boxes. A planar model gets cuts along y = 0."""
    shapes = []
    for index, obstacle in enumerate(obstacles):
        radius = obstacle.size[0] / 2 * (obstacle.shape in ("sphere", "capsule"))
        whole = Shape(index, obstacle.center, obstacle.axes, obstacle.size / 2 - radius, radius)
        own = [whole] if obstacle.voxels is None else list(_boxes(whole, obstacle.voxels))
        if planar and own:
            title = title_of(obstacles, index)
            cuts = (planar_cut(each, title) for each in own)
            own = [cut for cut in cuts if cut]
            if not own:
                raise InputError(f"the model is planar, but {title} is not at y = 0; move it there")
        shapes += own
        if len(shapes) > MAX_OBSTACLES:
            raise InputError(
                f"the obstacles make over {MAX_OBSTACLES:,} shapes, the limit; use fewer, or "
                "voxels that merge into fewer boxes"
            )
    return shapes


def _boxes(whole: Shape, voxels: Bools) -> Iterator[Shape]:
    """Merge voxels into boxes: each a whole run along x, with the equal runs beside and above."""
    grid = (voxels[:, None] if voxels.ndim == 2 else voxels)[::-1]  # As [z, y, x]
    changes = np.argwhere(np.diff(np.pad(grid, ((0, 0), (0, 0), (1, 1))), axis=2))
    spans = [((x, end), (y, y + 1), (z, z + 1)) for z, y, x, _, _, end in changes.reshape(-1, 6)]
    for _ in range(3):  # Each round joins along the last axis, and then makes that the first.
        joined: list[tuple[tuple[int, int], ...]] = []
        for *others, (low, high) in sorted(spans):
            if joined and list(joined[-1][:2]) == others and joined[-1][2][1] == low:
                low = joined.pop()[2][0]
            joined.append((*others, (low, high)))
        spans = [(c, a, b) for a, b, c in joined]
    side = 2 * whole.half / grid.shape[::-1]
    for low, high in np.reshape(spans, (-1, 3, 2)).swapaxes(1, 2):
        middle = whole.center + whole.axes @ (side * (low + high) / 2 - whole.half)
        yield whole._replace(center=middle, half=side * (high - low) / 2)


def planar_cut(shape: Shape, title: str) -> Shape | None:
    """The shape's cut along y = 0, if it reaches that. The cut has the world's y, and no width."""
    rises = np.abs(shape.axes[1])
    if (np.minimum(rises, np.sqrt(np.abs(1 - rises**2)))[shape.half > 0] > _ALIGNED).any():
        raise InputError(
            f"the model is planar, but {title} leans out of its plane; turn it about y alone, or "
            "by right angles"
        )
    off = max(abs(shape.center[1]) - rises @ shape.half, 0.0)
    if off and off >= shape.radius:
        return None
    lengths = shape.half * (rises < 0.5)
    x = shape.axes[:, lengths.argmax()] * (1, 0, 1) if lengths.any() else np.eye(3)[0]
    x = x / np.linalg.norm(x)
    axes = np.column_stack([x, (0, 1, 0), np.cross(x, (0, 1, 0))])
    half = np.rint(np.abs(axes.T @ shape.axes)) @ lengths
    radius = float(np.sqrt(shape.radius**2 - off**2))
    return Shape(shape.source, shape.center * (1, 0, 1), axes, half, radius)
