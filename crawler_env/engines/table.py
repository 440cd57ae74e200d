"""An array of blocks, and the way from Python to its rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import Model

MAX_BYTES = 8 * 2**30
_CACHE_LINE = 64


def aligned_zeros(blocks: int, rows: int, width: int, dtype: str) -> Floats:
    """Zeros for `rows_of`, which start on a cache line so that no row straddles two."""
    size = blocks * rows * width * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    shape = (blocks, rows) if width == 1 else (blocks, rows, width)
    return memory[start : start + size].view(dtype).reshape(shape)


class Table:
    """Blocks of one kind, seen as views whose first two axes are the block and the lane.

    `sizes` counts the rows of the header, of each mass and of each link. `tail` more follow.
    """

    def __init__(
        self,
        model: Model,
        count: int,
        width: int,
        dtype: str,
        sizes: tuple[int, int, int],
        tail: int = 0,
    ) -> None:
        self.count, self.width, self.dtype = count, width, dtype
        self._header, per_mass, per_link = sizes
        self._mass_shape = (model.mass_count, per_mass)
        self._link_shape = (model.link_count, per_link)
        self._links_start = self._header + model.mass_count * per_mass
        self._tail_start = self._links_start + model.link_count * per_link
        rows = self._tail_start + tail
        bytes_each = np.dtype(dtype).itemsize * rows
        if bytes_each * count > MAX_BYTES:
            raise InputError(
                f"{count:,} crawlers of this model need more than the limit of 8 GiB; "
                f"use {MAX_BYTES // bytes_each:,} or fewer"
            )
        self.array = aligned_zeros(-(-count // width), rows, width, dtype)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        blocks, rows = saved["array"].shape[:2]
        vars(self).update(saved, array=aligned_zeros(blocks, rows, saved["width"], saved["dtype"]))
        self.array[:] = saved["array"]

    @property
    def lanes(self) -> Floats:
        return self.array.reshape(len(self.array), -1, self.width).transpose(0, 2, 1)

    def precise(self, rows: int) -> Floats:
        """Like `lanes`, for the float64 rows at the start of each block."""
        start = self.array.reshape(len(self.array), -1)[:, : 2 * rows * self.width]
        wide = start.view(np.float64)[:, : rows * self.width]
        return wide.reshape(len(wide), rows, self.width).transpose(0, 2, 1)

    @property
    def masses(self) -> Floats:
        rows = self.lanes[..., self._header : self._links_start]
        return rows.reshape(len(rows), self.width, *self._mass_shape)

    @property
    def links(self) -> Floats:
        rows = self.lanes[..., self._links_start : self._tail_start]
        return rows.reshape(len(rows), self.width, *self._link_shape)

    @property
    def tail(self) -> Floats:
        return self.lanes[..., self._tail_start :]

    def vectors(self, row: int) -> Floats:
        return self.masses[..., row : row + 3]

    def get(self, view: Floats) -> Floats:
        """A float64 copy of a view, with one leading axis over crawlers."""
        copy = np.array(view, np.float64, order="C")
        return copy.reshape(len(view) * self.width, *view.shape[2:])[: self.count]

    def put(self, view: Floats, values: ArrayLike, chosen: Ints | None = None) -> None:
        """Write to the `chosen` crawlers, or to all. Spare lanes copy the last crawler."""
        if chosen is not None:
            view[chosen // self.width, chosen % self.width] = values
            return
        array = np.asarray(values)
        if array.ndim < view.ndim - 1 or len(array) == 1:
            view[:] = array
        else:
            padded = np.concatenate([array, array[-1:].repeat(-self.count % self.width, axis=0)])
            view[:] = padded.reshape(len(view), self.width, *array.shape[1:])
