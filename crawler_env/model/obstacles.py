"""Fixed shapes in the world."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.keys import NUMBERS, Key

SHAPES = ("box", "sphere", "capsule", "voxels")
MAX_OBSTACLES = 10_000
MAX_VOXELS = 1_000_000
_EXAMPLES = {
    "box": "size = [2, 1, 0.5]",
    "sphere": "radius = 0.5",
    "capsule": "radius = 0.2 and length = 1",
    "voxels": "size = [2, 1, 0.5]",
}


@dataclass(frozen=True, init=False, eq=False)
class Obstacle:
    """A "box", "sphere", "capsule" or grid of "voxels", which follows the ground's law.

    center, size: its middle, and its full extent along its own axes. A sphere may have a `radius`
        instead. So may a capsule, with the `length` between its end's centres, along its own z.
    rotation: (roll, pitch, yaw) in radians, or a quaternion (x, y, z, w), as in PyBullet.
    friction: by default, the ground's. Under viscous slip, it is a factor on the slip damping.
    voxels: (rows, columns), or (layers, y, x), from the top down. 0 is empty. By default a voxel's
        side is 1.
    """

    shape: str
    center: Floats
    size: Floats
    rotation: Floats | None
    friction: float | None
    name: str | None
    voxels: Bools | None

    KEYS: ClassVar = (
        Key("obstacles.shape", kind=str, required=True),
        Key("obstacles.name", kind=str),
        Key("obstacles.center", kind=tuple[float, float, float], required=True),
        Key("obstacles.size", kind=NUMBERS),
        Key("obstacles.radius"),
        Key("obstacles.length"),
        Key("obstacles.rotation", kind=list[float]),
        Key("obstacles.friction"),
        Key("obstacles.voxels", kind=list[list[float | list[float]]]),
    )

    def __init__(
        self,
        shape: str,
        center: ArrayLike,
        size: ArrayLike | None = None,
        *,
        radius: float | None = None,
        length: float | None = None,
        rotation: ArrayLike | None = None,
        friction: float | None = None,
        name: str | None = None,
        voxels: ArrayLike | None = None,
    ) -> None:
        shape = checks.choice("obstacles.shape", shape, SHAPES)
        if (shape == "voxels") != (voxels is not None):
            raise InputError('obstacles.voxels goes with shape = "voxels"; give both or neither')
        grid = None if voxels is None else _grid(voxels)
        if grid is not None and size is None:
            size = grid.shape[::-1] if grid.ndim == 3 else (grid.shape[1], 1, grid.shape[0])
        if rotation is not None:
            rotation = checks.frozen(checks.shaped("obstacles.rotation", rotation, (3,), (4,)))
            if len(rotation) == 4 and not rotation.any():
                raise InputError("obstacles.rotation is no quaternion; [0, 0, 0, 1] is upright")
        if friction is not None:
            friction = checks.number("obstacles.friction", friction, "non-negative")
        vars(self).update(
            shape=shape,
            center=checks.frozen(checks.shaped("obstacles.center", center, (3,))),
            size=checks.frozen(_size(shape, size, radius, length)),
            rotation=rotation,
            friction=friction,
            name=None if name is None else str(name),
            voxels=grid,
        )

    @property
    def axes(self) -> Floats:
        """The obstacle's own x, y and z, as columns."""
        if self.rotation is None:
            return np.eye(3)
        from scipy.spatial.transform import Rotation

        if len(self.rotation) == 4:
            return Rotation.from_quat(self.rotation.copy()).as_matrix()
        return Rotation.from_euler("xyz", self.rotation.copy()).as_matrix()


def _grid(voxels: ArrayLike) -> Bools:
    is_boolean = isinstance(voxels, np.ndarray) and voxels.dtype == bool
    grid = checks.numbers("obstacles.voxels", np.multiply(voxels, 1) if is_boolean else voxels)
    if grid.ndim not in (2, 3) or not 0 < grid.size <= MAX_VOXELS:
        raise InputError(
            f"obstacles.voxels has shape {grid.shape}; give rows, such as [[0, 1], [1, 1]], or "
            f"layers of rows, with {MAX_VOXELS:,} voxels or fewer"
        )
    return checks.frozen(grid != 0)


def _size(shape: str, size: ArrayLike | None, radius: float | None, length: float | None) -> Floats:
    is_round = shape in ("sphere", "capsule")
    example = _EXAMPLES[shape]
    given = size is not None, radius is not None, length is not None
    by_size = given == (True, False, False)
    by_radius = is_round and given == (False, True, shape == "capsule")
    if not (by_size or by_radius):
        raise InputError(f"a {shape} obstacle needs its size once, as in {example}")
    if size is None:
        across = 2 * checks.number("obstacles.radius", radius, "positive")
        between = checks.number("obstacles.length", length or 0, "non-negative")
        size = across, across, across + between
    x, y, z = extent = np.ones(3) * checks.shaped("obstacles.size", size, (), (3,), sign="positive")
    if is_round and (x != y or z < x or (shape == "sphere" and z != x)):
        raise InputError(f"obstacles.size {extent.tolist()} is no {shape}; give {example}")
    return extent


def title_of(obstacles: Sequence[Obstacle], index: int) -> str:
    return obstacles[index].name or f"obstacles[{index}]"


def obstacle_table(obstacle: Obstacle) -> dict[str, Any]:
    """An obstacle as plain data, as a file has it."""
    table = {key: value for key, value in vars(obstacle).items() if value is not None}
    if obstacle.voxels is not None:
        table["voxels"] = obstacle.voxels.astype(int)
    return {key: np.asarray(value).tolist() for key, value in table.items()}
