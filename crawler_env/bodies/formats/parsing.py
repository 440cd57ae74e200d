"""What the readers share. Nothing is allocated on a header's word alone."""

import lzma
import re
import reprlib
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crawler_env import files
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

_CUT_SHORT = "it ends before all that its header counts"


class Elements(NamedTuple):
    """A mesh as its file lists it."""

    points: Floats
    triangles: Ints = np.zeros((0, 3), np.int64)
    tetrahedra: Ints = np.zeros((0, 4), np.int64)


class Numbers(Protocol):
    def take(self, count: int, kind: str) -> NDArray[Any]:
        """The next `count` numbers, of NumPy's type `kind`, such as "i4" or "f8"."""


class TextNumbers:
    def __init__(self, text: bytes) -> None:
        self._left = floats(without_comments(text).split())

    def take(self, count: int, kind: str) -> NDArray[Any]:
        if not 0 <= count <= len(self._left):
            raise ValueError(_CUT_SHORT)
        found = self._left[:count]
        self._left = self._left[count:]
        return found if kind.startswith("f") else whole(found)

    def __len__(self) -> int:
        return len(self._left)


class BinaryNumbers:
    def __init__(self, raw: bytes, offset: int = 0, byte_order: str = "<") -> None:
        self._raw = raw
        self.offset = offset
        self._order = byte_order

    def take(self, count: int, kind: str) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):  # Any bits may come, a signalling NaN's too.
            return self.records(count, kind).astype(float if kind.startswith("f") else np.int64)

    def records(self, count: int, layout: Any) -> NDArray[Any]:
        dtype = np.dtype(layout).newbyteorder(self._order)
        start = self.offset
        self.offset = self.offset + int(count) * dtype.itemsize
        if count < 0 or self.offset > len(self._raw):
            raise ValueError(_CUT_SHORT)
        return np.frombuffer(self._raw, dtype, count, start)


def integers(numbers: Numbers, count: int, kind: str = "i4") -> list[int]:
    return [int(each) for each in numbers.take(count, kind)]


def without_comments(text: bytes) -> bytes:
    """Drop the comments, and make a word processor's spaces and minus signs plain."""
    plain = re.sub(rb"#[^\r\n]*", b"", text).replace("−".encode(), b"-")
    return re.sub(rb"\xc2?\xa0|\xe2\x80[\x80-\x8b\xaf]|\xe3\x80\x80|\xef\xbb\xbf|\x1a", b" ", plain)


def floats(words: Sequence[bytes]) -> Floats:
    try:
        return np.fromiter(map(float, words), float, len(words))
    except ValueError:
        wrong = next(word for word in words if not _is_number(word)).decode(errors="replace")
        cure = "; write decimals with a point" if re.fullmatch(r"[-+\d]+,[-+\deE]+", wrong) else ""
        raise ValueError(f"{reprlib.repr(wrong)} is not a number{cure}") from None


def _is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def whole(values: Floats) -> Ints:
    wrong = ~(np.abs(values) < 2**53) | (values != np.rint(values))
    if wrong.any():
        raise ValueError(f"{values[wrong][0]:g} stands where a whole number should")
    return values.astype(np.int64)


def rows_of(names: Ints, wanted: Ints) -> Ints:
    """Look up points by the numbers that their file gives them. One that is missing gives -1."""
    if len(np.unique(names)) < len(names):
        raise ValueError("two points have the same number")
    if not len(names):
        return np.full(wanted.shape, -1)
    order = np.argsort(names)
    rows = order[np.searchsorted(names, wanted, sorter=order).clip(max=len(names) - 1)]
    return np.where(names[rows] == wanted, rows, -1)


def fans(sizes: ArrayLike, corners: ArrayLike) -> Ints:
    """Triangles for polygons of these sizes, whose corners follow one another.

    Where a polygon is not convex, the triangles that stick out face both ways, and cancel.
    """
    counts = np.asarray(sizes, np.int64)
    listed = np.asarray(corners, np.int64)
    if (counts < 0).any() or (counts > len(listed)).any() or counts.sum() != len(listed):
        raise ValueError("the faces do not have the corners that they count")
    firsts = (counts.cumsum() - counts).repeat(counts)
    thirds = np.flatnonzero(np.arange(len(listed)) - firsts >= 2)
    return listed[np.column_stack([firsts[thirds], thirds - 1, thirds])]


def not_tetrahedra(kind: str) -> InputError:
    return InputError(f"it has cells of the kind {kind}; mesh it with tetrahedra alone")


def unpacked(packed: bytes, size: int, method: str = "zlib") -> bytes:
    """Decompress exactly `size` bytes, and never unpack more."""
    unpacker = lzma.LZMADecompressor(memlimit=2**28) if method == "lzma" else zlib.decompressobj()
    try:
        found = unpacker.decompress(packed, max(size, 0) + 1)
    except (zlib.error, lzma.LZMAError):
        raise ValueError("its compressed data is damaged") from None
    if len(found) != size:
        raise ValueError("its compressed data is not as long as it should be")
    return found


def xml_root(raw: bytes) -> ElementTree.Element:
    """Parse XML that has no DOCTYPE, and so no entities that could be fetched or expand."""
    text = files.decoded(raw).lstrip()
    if "<!DOCTYPE" in text:
        raise InputError("it has a DOCTYPE, which could expand without bound; remove that")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is broken: {error}") from None
