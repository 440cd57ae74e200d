"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary. Groups play no part in the shape."""

import re
from collections.abc import Iterator

import numpy as np

from crawler_env.bodies.formats.parsing import (
    BinaryNumbers,
    Elements,
    Numbers,
    TextNumbers,
    fans,
    integers,
    not_tetrahedra,
    rows_of,
    whole,
)
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

# Each shape's element types, with their nodes. Those of a higher order list the corners first.
_TYPES = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrangle": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_SHAPES = {code: (shape, size) for shape, codes in _TYPES.items() for code, size in codes.items()}
_CORNERS = {"triangle": 3, "quadrangle": 4, "tetrahedron": 4}
_LINE_END = rb"[ \t]*(?:#[^\r\n]*)?(?:\r\n?|\n)"


def read_gmsh(raw: bytes) -> Elements:
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)" + _LINE_END, raw)
    if header is None:
        raise InputError("it has no $MeshFormat; save it from Gmsh in format 4.1 or 2.2")
    version = float(header[1])
    is_binary = header[2] == b"1"
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise InputError(f"it is in Gmsh's format {version:g}; save it in format 4.1 or 2.2")
    order = "<" if raw[header.end() : header.end() + 1] == b"\1" else ">"

    def section(name: bytes) -> tuple[Numbers, int]:
        """Return a section's numbers, and in format 2 its count, which is always text."""
        count = rb"\s+(\d+)" if version < 3 else b"()"
        start = re.search(rb"\$" + name + count + _LINE_END, raw)
        end = raw.find(b"$End" + name, start.end()) if start else -1
        if start is None or end < 0:
            raise ValueError(f"it has no whole ${name.decode()} section")
        content = raw[start.end() : end]
        numbers = BinaryNumbers(content, 0, order) if is_binary else TextNumbers(content)
        return numbers, int(start[1] or 0)

    if version < 3:
        parametric = b"$ParametricNodes" in raw
        numbers, count = section(b"ParametricNodes" if parametric else b"Nodes")
        nodes = [_nodes_2(numbers, count, parametric)]
        blocks = _elements_2(*section(b"Elements"))
    else:
        size_type = "u4" if header[3] == b"4" else "u8"
        nodes = list(_nodes_4(section(b"Nodes")[0], version, size_type))
        blocks = _elements_4(section(b"Elements")[0], version, size_type)
    cells = {shape: [np.zeros((0, size), np.int64)] for shape, size in _CORNERS.items()}
    for shape, listed in blocks:
        if shape in cells:
            cells[shape].append(listed[:, : _CORNERS[shape]])
    if not nodes:
        raise ValueError("it has no nodes")
    names, points = (np.concatenate(each) for each in zip(*nodes, strict=True))
    triangles, quads, tetrahedra = (rows_of(names, np.vstack(each)) for each in cells.values())
    halves = fans([4] * len(quads), quads.ravel())
    return Elements(points, np.vstack([triangles, halves]), tetrahedra)


def _shape_of(code: int) -> tuple[str, int]:
    if code not in _SHAPES:
        raise InputError(f"it has elements of Gmsh's type {code}; mesh it at order 1")
    if _SHAPES[code][0] in ("hexahedron", "prism", "pyramid"):
        raise not_tetrahedra(_SHAPES[code][0])
    return _SHAPES[code]


def _named_points(numbers: Numbers, count: int, width: int = 3) -> tuple[Ints, Floats]:
    if isinstance(numbers, BinaryNumbers):
        rows = numbers.records(count, [("name", "i4"), ("place", "f8", (width,))])
        return rows["name"].astype(np.int64), rows["place"][:, :3].astype(float)
    table = numbers.take(count * (1 + width), "f8").reshape(-1, 1 + width)
    return whole(table[:, 0]), table[:, 1:4]


def _nodes_2(numbers: Numbers, count: int, parametric: bool) -> tuple[Ints, Floats]:
    if not parametric or not count:
        return _named_points(numbers, count)
    found = []
    for _ in range(count):
        found.append(_named_points(numbers, 1))
        dimension, _ = integers(numbers, 2)
        numbers.take(dimension % 3, "f8")  # A volume has no parameters here.
    return np.concatenate([name for name, _ in found]), np.vstack([place for _, place in found])


def _elements_2(numbers: Numbers, count: int) -> Iterator[tuple[str, Ints]]:
    while count > 0:
        if isinstance(numbers, BinaryNumbers):
            code, run, tags = integers(numbers, 3)
            skipped = 1 + tags
        else:
            _, code, skipped = integers(numbers, 3)
            run = 1
        shape, size = _shape_of(code)
        if run < 1 or skipped < 0:
            raise ValueError("an element has a negative count")
        yield shape, numbers.take(run * (skipped + size), "i4").reshape(run, -1)[:, skipped:]
        count -= run


def _blocks_4(numbers: Numbers, version: float, size_type: str) -> Iterator[tuple[int, int, int]]:
    """Each block's dimension, its element type or whether it is parametric, and its count."""
    for _ in range(integers(numbers, 2 if version == 4 else 4, size_type)[0]):
        first, second, kind = integers(numbers, 3)
        dimension = second if version == 4 else first
        count = integers(numbers, 1, size_type)[0]
        yield dimension, kind, count


def _nodes_4(numbers: Numbers, version: float, size_type: str) -> Iterator[tuple[Ints, Floats]]:
    for dimension, parametric, count in _blocks_4(numbers, version, size_type):
        width = 3 + (dimension % 4 if parametric else 0)
        if version == 4:
            yield _named_points(numbers, count, width)
        else:
            names = numbers.take(count, size_type)
            yield names, numbers.take(count * width, "f8").reshape(-1, width)[:, :3]


def _elements_4(numbers: Numbers, version: float, size_type: str) -> Iterator[tuple[str, Ints]]:
    for _, code, count in _blocks_4(numbers, version, size_type):
        shape, size = _shape_of(code)
        listed = numbers.take(count * (1 + size), "i4" if version == 4 else size_type)
        yield shape, listed.reshape(-1, 1 + size)[:, 1:]
