"""The voxels that a body was built from."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Ints
from crawler_env.errors import InputError
from crawler_env.model.keys import Key, Whose, joined_as

EMPTY, RIGID, SOFT, ALONG_X, ALONG_Z, FIXED, ALONG_Y = range(7)
DRIVEN_AXIS = {ALONG_X: 0, ALONG_Y: 1, ALONG_Z: 2}
LEAST_SHARE = 0.25  # Of a voxel's volume. Two ratios of 0.6 leave more.


@dataclass(frozen=True, init=False, eq=False)
class Voxels:
    """A map from a grid to a model's masses and actions.

    kinds: (rows, columns) or (layers, y, x), from the top down.
    corners: the masses of each voxel that is not empty, in reading order. They are sorted by x,
        then y, then z.
    bulk: how hard a voxel resists being crushed to under a quarter of its volume, as an energy.
    """

    kinds: Ints
    corners: Ints
    side: float
    bulk: float

    KEYS: ClassVar = joined_as(
        Whose.BODY,
        Key("voxels.kinds", None, "The grid that the body was built from, from the top down.",
            list[list[float | list[float]]], required=True),
        Key("voxels.corners", None, "The masses of each voxel that is not empty.",
            list[list[float]], required=True),
        Key("voxels.side"),
        Key("voxels.bulk", "non-negative", "How hard a voxel resists being crushed."),
    )  # fmt: skip

    def __init__(
        self, kinds: ArrayLike, corners: ArrayLike, side: float = 1.0, bulk: float = 0.0
    ) -> None:
        grid = checks.numbers("voxels.kinds", kinds, "non-negative")
        masses = checks.numbers("voxels.corners", corners, "non-negative")
        if grid.ndim not in (2, 3) or (grid % 1).any() or grid.max(initial=0) > ALONG_Y:
            raise InputError("voxels.kinds needs rows of whole numbers from 0 to 6, as in [[3, 1]]")
        shape = (int(np.count_nonzero(grid)), 2**grid.ndim)
        if masses.shape != shape or (masses % 1).any() or masses.max(initial=0) > 1e9:
            raise InputError(
                f"voxels.corners has shape {masses.shape}; give the numbers of {shape[1]} masses "
                f"for each of the {shape[0]} voxels"
            )
        vars(self).update(
            kinds=checks.frozen(grid.astype(np.int64)),
            corners=checks.frozen(masses.astype(np.int64)),
            side=checks.number("voxels.side", side, "positive"),
            bulk=checks.number("voxels.bulk", bulk, "non-negative"),
        )

    @property
    def masses(self) -> Ints:
        """Each voxel's masses: shaped like `kinds`, with one more axis. An empty voxel has -1."""
        found = np.full((*self.kinds.shape, self.corners.shape[1]), -1)
        found[self.kinds != EMPTY] = self.corners
        return found

    @property
    def actions(self) -> Ints:
        """Each voxel's entry in an action, shaped like `kinds`. A passive voxel has -1."""
        driven = np.isin(self.kinds, list(DRIVEN_AXIS))
        return np.where(driven, driven.cumsum().reshape(driven.shape) - 1, -1)
