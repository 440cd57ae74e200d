"""OBJ, STL and PLY."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env.bodies.formats.parsing import (
    BinaryNumbers,
    Elements,
    TextNumbers,
    fans,
    floats,
    whole,
    without_comments,
)
from crawler_env.errors import InputError

_STL_HEADER = 84
_MOST_PADDING = 49  # Bytes after the last facet: less than one more facet
_STL_FACET = np.dtype([("normal", "f4", 3), ("corners", "f4", (3, 3)), ("colour", "u2")])
_PLY_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "float": "f4", "double": "f8", "int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2",
    "int32": "i4", "uint32": "u4", "int64": "i8", "uint64": "u8", "float32": "f4", "float64": "f8",
}  # fmt: skip


def read_obj(raw: bytes) -> Elements:
    coordinates: list[bytes] = []
    corners = []
    sizes = []
    points_so_far = []
    # Only lines of numbers go on: in a Japanese name, half a character may be a backslash.
    text = re.sub(rb"(?<=[\d \t])\\[ \t]*(\r\n?|\n)", b" ", without_comments(raw))
    for line in text.splitlines():
        key, *words = line.split() or [b""]
        if key.lower() == b"v":
            if len(words) < 3:
                raise ValueError(f"vertex {len(coordinates) // 3 + 1} has no x, y and z")
            coordinates += words[:3]
        elif key.lower() == b"f":
            corners += [word.partition(b"/")[0] for word in words]
            sizes.append(len(words))
            points_so_far.append(len(coordinates) // 3)
        elif key == b"surf":
            raise InputError("it has free-form surfaces; export them as polygons")
        elif re.search(rb"\A\W+[vf]\Z|\A[vf][-+.,;\d]", key):
            raise ValueError(f"a line begins with {key.decode(errors='replace')[:20]!r}")
    numbers = whole(floats(corners))  # From 1, or else back from the last point so far
    rows = np.where(numbers < 0, numbers + np.repeat(points_so_far, sizes), numbers - 1)
    return Elements(floats(coordinates).reshape(-1, 3), fans(sizes, rows))


def _facets_counted(raw: bytes) -> int:
    return int.from_bytes(raw[_STL_HEADER - 4 : _STL_HEADER], "little")


def is_binary_stl(raw: bytes) -> bool:
    padding = len(raw) - _STL_HEADER - _facets_counted(raw) * _STL_FACET.itemsize
    return _facets_counted(raw) > 0 and 0 <= padding <= _MOST_PADDING


def read_stl(raw: bytes) -> Elements:
    if is_binary_stl(raw) or b"\0" in raw[:_STL_HEADER]:
        facets = BinaryNumbers(raw, _STL_HEADER).records(_facets_counted(raw), _STL_FACET)
        with np.errstate(invalid="ignore"):
            points = facets["corners"].astype(float).reshape(-1, 3)
        return Elements(points, np.arange(len(points)).reshape(-1, 3))
    text = without_comments(raw).lower()
    text = re.sub(rb"solid[^\r\n]*?(?=facet\s+normal|[\r\n]|\Z)", b"", text)  # The solids' names
    loops = [each.partition(b"endloop")[0].split() for each in re.split(rb"outer\s+loop", text)[1:]]
    if any(len(loop) % 4 or set(loop[::4]) != {b"vertex"} for loop in loops):
        raise ValueError("a facet is not a list of vertices")
    points = floats([word for loop in loops for word in loop if word != b"vertex"]).reshape(-1, 3)
    return Elements(points, fans([len(loop) // 4 for loop in loops], np.arange(len(points))))


def read_ply(raw: bytes) -> Elements:
    end = re.search(rb"(?i)(?<=[\r\n])[ \t]*end_header[ \t]*(\r\n?|\n)", raw)
    if end is None:
        raise ValueError("its header has no end_header")
    layout, elements = _ply_header(raw[: end.start()])
    numbers: TextNumbers | BinaryNumbers
    if layout == "ascii":
        numbers = TextNumbers(raw[end.end() :])
    else:
        numbers = BinaryNumbers(raw, end.end(), ">" if "big" in layout else "<")
    found = {name: _ply_element(numbers, *rest) for name, rest in elements.items()}
    if isinstance(numbers, TextNumbers) and len(numbers):
        raise ValueError("it has more numbers than its header counts")
    if not {"x", "y", "z"} <= set(found.get("vertex", ())):
        raise ValueError("its vertices have no x, y and z")
    points = np.column_stack([found["vertex"][axis] for axis in "xyz"]).astype(float)
    faces = found.get("face", {})
    polygons = faces.get("vertex_indices", faces.get("vertex_index", []))
    corners = np.concatenate([np.zeros(0), *polygons])
    return Elements(points, fans([len(each) for each in polygons], whole(corners)))


def _ply_header(header: bytes) -> tuple[str, dict[str, tuple[int, dict[str, list[str]]]]]:
    """Return a PLY file's layout, and each element's count and properties.

    A property that is a list has two types: that of its length, and that of its entries.
    """
    layout = ""
    elements: dict[str, tuple[int, dict[str, list[str]]]] = {}
    properties: dict[str, list[str]] = {}
    for line in without_comments(header).lower().splitlines():
        match line.decode("latin-1").split():
            case ["format", layout, *_]:
                pass
            case ["element", name, count]:
                properties = {}
                elements[name] = (int(count), properties)
            case ["property", *kinds, name]:
                if not kinds or not set(kinds) <= {"list", *_PLY_TYPES}:
                    raise ValueError(f"the property {name!r} has no known type")
                properties[name] = [_PLY_TYPES[kind] for kind in kinds if kind != "list"]
    if layout not in ("ascii", "binary_little_endian", "binary_big_endian"):
        raise ValueError("its header names no known format")
    return layout, elements


def _ply_element(
    numbers: TextNumbers | BinaryNumbers, count: int, properties: dict[str, list[str]]
) -> dict[str, Any]:
    if all(len(kinds) == 1 for kinds in properties.values()):
        if isinstance(numbers, TextNumbers):
            table = numbers.take(count * len(properties), "f8")
            return {name: table[k :: len(properties)] for k, name in enumerate(properties)}
        layout = [(name, kinds[0]) for name, kinds in properties.items()]
        rows = numbers.records(count if layout else 0, layout or "u1")
        return {name: rows[name] for name in properties}
    found: dict[str, list[NDArray[Any]]] = {name: [] for name in properties}
    for _ in range(count):
        for name, (*length, kind) in properties.items():
            size = int(numbers.take(1, length[0])[0]) if length else 1
            found[name].append(numbers.take(size, kind))
    return found
