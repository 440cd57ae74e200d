"""An array of blocks, and the way from Python to its fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.layout import Layout
from crawler_env.compiled.memory import require_memory
from crawler_env.compiled.tracing import BODY
from crawler_env.errors import InputError

MAX_BYTES = 8 * 2**30
_CACHE_LINE = 64


def aligned_zeros(blocks: int, rows: int, width: int, dtype: str) -> Floats:
    """Blocks that start on a cache line, so that no row straddles two."""
    size = blocks * rows * width * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(blocks, rows, width)


class Table:
    """`count` crawlers in blocks of `width` lanes. `array` is (blocks, rows, lanes).

    `counts` has the number of masses, of links and so on.
    """

    def __init__(
        self,
        layout: Layout,
        counts: Mapping[str, int],
        count: int = 1,
        width: int = 1,
        dtype: str = "float64",
    ) -> None:
        self.layout = layout
        self.counts = counts
        self.count = count
        self.width = width
        self.dtype = dtype
        self._bits = 8 * np.dtype(dtype).itemsize
        self._firsts, rows = layout.first_rows(self._bits, counts)
        if self._bits // 8 * rows * count > MAX_BYTES:
            raise InputError(
                f"{count:,} crawlers of this model need more than the limit of 8 GiB; "
                f"use {8 * MAX_BYTES // (self._bits * rows):,} or fewer"
            )
        require_memory(self._bits // 8 * rows * count, f"{count:,} crawlers", "use fewer")
        self.array = aligned_zeros(-(-count // width), rows, width, dtype)
        self._views: dict[str, Floats] = {}
        for row, domain in enumerate(layout.counted):
            self.array.view(np.int64)[0, row] = counts[domain]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": {}}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        blocks, rows, width = saved["array"].shape
        vars(self).update(saved, array=aligned_zeros(blocks, rows, width, saved["dtype"]))
        self.array[:] = saved["array"]

    def like(self, layout: Layout) -> "Table":
        """Zeros, for the same crawlers."""
        return Table(layout, self.counts, self.count, self.width, self.dtype)

    def _place(self, name: str) -> tuple[int, list[tuple[int, int]]]:
        """A field's first row, and the length and the stride in rows of each of its axes."""
        field = self.layout.fields[name]
        starts, strides = self.layout.offsets(self._bits)
        axes = [] if field.domain == BODY else [(self.counts[field.domain], strides[field.domain])]
        axes += [(field.size, self.layout.rows_each(field, self._bits))] * (field.size > 1)
        return self._firsts[field.domain] + starts[name], axes

    def rows(self, name: str) -> Ints:
        """A field's rows, in its shape."""
        first, axes = self._place(name)
        return np.asarray(sum(np.ix_(*(step * np.arange(count) for count, step in axes)), first))

    def __contains__(self, name: str) -> bool:
        return name in self.layout.fields

    def __getitem__(self, name: str) -> Floats:
        """A view (blocks, lanes, elements, size), less either axis that the field does not have."""
        if name not in self._views:
            field = self.layout.fields[name]
            first, axes = self._place(name)
            array = self.array
            kind = np.dtype(
                "int64" if field.is_index else "float64" if field.precise else self.dtype
            )
            shape = (len(array), self.width, *(count for count, _ in axes))
            row = self.width * array.itemsize
            strides = (row * array.shape[1], kind.itemsize, *(row * step for _, step in axes))
            place = (array, first * row, strides) if all(shape) else ()
            self._views[name] = np.ndarray(shape, kind, *place)
        return self._views[name]

    def get(self, name: str) -> Floats:
        """A float64 copy of a field, with one leading axis over crawlers."""
        copy = np.array(self[name], np.float64, order="C")
        return copy.reshape(len(copy) * self.width, *copy.shape[2:])[: self.count]

    def put(self, name: str, values: ArrayLike, chosen: Ints | None = None) -> None:
        """Write to the `chosen` crawlers, or to all. Spare lanes copy the last crawler."""
        view = self[name]
        array = np.asarray(values)
        if chosen is not None:
            view[chosen // self.width, chosen % self.width] = array
        elif array.ndim < view.ndim - 1 or len(array) == 1:
            view[:] = array
        else:
            padded = np.concatenate([array, array[-1:].repeat(-self.count % self.width, axis=0)])
            view[:] = padded.reshape(len(view), self.width, *array.shape[1:])

    def fill(self, values: Mapping[str, ArrayLike]) -> None:
        """`put` those of the values that it has fields for. A body's number may be a column."""
        for name, each in values.items():
            if name in self:
                self.put(name, np.ravel(each) if self[name].ndim == 2 else each)


def shared_table(layout: Layout, values: Mapping[str, ArrayLike], **counts: int) -> Table:
    """A domain that is not in `counts` is as long as its fields' values."""
    for name, field in layout.fields.items():
        if field.domain != BODY and field.domain not in counts:
            counts[field.domain] = np.shape(values[name])[0]
    table = Table(layout, counts)
    table.fill(values)
    return table
