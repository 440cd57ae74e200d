"""VTK's legacy and XML formats, for unstructured grids and for polygons."""

import base64
import re
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from crawler_env.bodies.formats.parsing import (
    BinaryNumbers,
    Elements,
    Numbers,
    TextNumbers,
    fans,
    integers,
    not_tetrahedra,
    unpacked,
    xml_root,
)
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

# VTK's types of cell
_STRIP = 6
_POLYGON = 7
_PIXEL = 8
_TETRAHEDRON = 10
_LINES = (0, 1, 2, 3, 4, 21)
_CORNERS = {5: 3, 22: 3, 9: 4, 23: 4, 28: 4, _PIXEL: 4}  # Higher orders list the corners first.
_TETRAHEDRA = (_TETRAHEDRON, 24, 71)
_NAMES = {11: "voxel", 12: "hexahedron", 13: "wedge", 14: "pyramid", 25: "hexahedron"}
_MOST_UNPACKED = 2**28
_LEGACY_TYPES = {b"float": "f4", b"double": "f8", b"vtktypeint64": "i8", b"long": "i8"}
_KEYWORD = re.compile(
    rb"(?i)(?<!\w)(POINTS|CELLS|POLYGONS|TRIANGLE_STRIPS|OFFSETS|CONNECTIVITY|CELL_TYPES|VERTICES"
    rb"|LINES|METADATA|FIELD|POINT_DATA|CELL_DATA)\b([^\r\n]*)(?:\r\n?|\n|\Z)"
)


def _elements(points: Floats, types: Ints, sizes: Ints, corners: Ints) -> Elements:
    if len(types) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(corners):
        raise ValueError("its cells do not have the types and the corners that they count")
    starts = sizes.cumsum() - sizes
    triangles = [np.zeros((0, 3), np.int64)]
    tetrahedra = [np.zeros((0, 4), np.int64)]
    for code in np.setdiff1d(types, _LINES).tolist():
        own = types == code
        if code == _POLYGON:
            triangles.append(fans(sizes[own], corners[own.repeat(sizes)]))
        elif code == _STRIP:
            strips = np.split(corners, starts[1:])
            triangles += [_strip(strips[each]) for each in np.flatnonzero(own)]
        elif code in _CORNERS or code in _TETRAHEDRA:
            count = _CORNERS.get(code, 4)
            if (sizes[own] < count).any():
                raise ValueError(f"a cell of type {code} has too few corners")
            order = (0, 1, 3, 2) if code == _PIXEL else range(count)  # A pixel's corners zigzag.
            cells = corners[starts[own, None] + order]
            if code in _TETRAHEDRA:
                tetrahedra.append(cells)
            else:
                triangles.append(fans([count] * len(cells), cells.ravel()))
        else:
            raise not_tetrahedra(_NAMES.get(code, f"number {code}"))
    return Elements(points, np.vstack(triangles), np.vstack(tetrahedra))


def _joined(runs: list[Ints]) -> Ints:
    """Concatenate runs of whole numbers, of which there may be none."""
    return np.concatenate([np.zeros(0, np.int64), *runs]).astype(np.int64)


def _strip(corners: Ints) -> Ints:
    triangles = np.column_stack([corners[:-2], corners[1:-1], corners[2:]])
    triangles[1::2] = triangles[1::2, ::-1]
    return triangles


def read_vtk(raw: bytes) -> Elements:
    header = re.search(rb"(?i)\b(ASCII|BINARY)\s+DATASET\s+(\w+)", raw)
    if header is None:
        raise ValueError("it names no DATASET")
    if header[2].upper() not in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
        raise _other_dataset(header[2].decode())
    is_binary = header[1].upper() == b"BINARY"
    points = np.zeros((0, 3))
    types = []
    sizes = []
    corners = []

    def section(keyword: re.Match[bytes]) -> Numbers:
        if is_binary:
            return BinaryNumbers(raw, keyword.end(), ">")
        after = _KEYWORD.search(raw, keyword.end())
        return TextNumbers(raw[keyword.end() : after.start() if after else None])

    def type_in(keyword: re.Match[bytes]) -> str:
        return _LEGACY_TYPES.get(keyword[2].split()[-1].lower(), "i4" if is_binary else "f8")

    for found in _KEYWORD.finditer(raw, header.end()):
        name = found[1].upper()
        if name.endswith(b"_DATA"):  # Only values on the points and cells follow.
            break
        words = found[2].split()
        if name == b"POINTS":
            points = section(found).take(3 * int(words[0]), type_in(found)).reshape(-1, 3)
        elif name in (b"CELLS", b"POLYGONS", b"TRIANGLE_STRIPS"):
            after = _KEYWORD.search(raw, found.end())
            if after and after[1].upper() == b"OFFSETS":  # From version 5 on
                counts = np.diff(section(after).take(int(words[0]), type_in(after)))
                after = _KEYWORD.search(raw, after.end())
                if after is None:
                    raise ValueError("its cells have no CONNECTIVITY")
                listed = section(after).take(int(words[1]), type_in(after))
            else:  # Bullet's own files give the wrong total, so we count along.
                counts, listed = _counted_cells(section(found), int(words[0]))
            sizes.append(counts)
            corners.append(listed)
            if name != b"CELLS":
                types.append(np.full(len(counts), _POLYGON if name == b"POLYGONS" else _STRIP))
        elif name == b"CELL_TYPES" and sizes:
            types.append(_cell_types(section(found), sizes[-1]))
    return _elements(points.astype(float), _joined(types), _joined(sizes), _joined(corners))


def _counted_cells(numbers: Numbers, count: int) -> tuple[Ints, Ints]:
    cells = [numbers.take(integers(numbers, 1)[0], "i4") for _ in range(count)]
    return np.array([len(each) for each in cells]), _joined(cells)


def _cell_types(numbers: Numbers, sizes: Ints) -> Ints:
    if isinstance(numbers, TextNumbers) and len(numbers) < len(sizes) and (sizes == 4).all():
        return np.full(len(sizes), _TETRAHEDRON)  # Bullet's own files cut this list short.
    return numbers.take(len(sizes), "i4")


def _other_dataset(name: str) -> InputError:
    return InputError(f"it holds a {name}; save it as an unstructured grid of tetrahedra")


def read_vtk_xml(raw: bytes) -> Elements:
    appended = b""
    start = re.search(rb"<AppendedData[^>]{0,200}>\s*_", raw)
    if start:  # Raw bytes are no XML.
        appended = raw[start.end() :]
        raw = raw[: start.end()] + b"</AppendedData></VTKFile>"
    root = xml_root(raw)
    if root.get("type") not in ("UnstructuredGrid", "PolyData"):
        raise _other_dataset(str(root.get("type"))[:40])

    def array(piece: Element, path: str) -> NDArray[Any]:
        found = piece.find(path)
        if found is None:
            raise ValueError(f"it has no {path}")
        return _xml_array(root, found, appended)

    points = [np.zeros((0, 3))]
    types = []
    sizes = []
    corners = []
    for piece in root.iter("Piece"):
        for group, code in (("Cells", None), ("Polys", _POLYGON), ("Strips", _STRIP)):
            if int(piece.get(f"NumberOf{group}", 0)):
                named = f"{group}/DataArray[@Name='%s']"
                sizes.append(np.diff(array(piece, named % "offsets"), prepend=0))
                corners.append(array(piece, named % "connectivity") + sum(map(len, points)))
                if code:
                    types.append(np.full(len(sizes[-1]), code))
                else:
                    types.append(array(piece, named % "types"))
        points.append(array(piece, "Points/DataArray").reshape(-1, 3))
    return _elements(np.vstack(points), _joined(types), _joined(sizes), _joined(corners))


def _xml_array(root: Element, array: Element, appended: bytes) -> NDArray[Any]:
    kind = _xml_type(array.get("type", ""))
    text = "".join([array.text or "", *_tails(array)])
    if array.get("format", "ascii") == "ascii":
        numbers = TextNumbers(text.encode())
        return numbers.take(len(numbers), kind)
    if array.get("format") != "appended":
        stored = _from_base64(text.encode())
    elif root.find("AppendedData[@encoding='base64']") is not None:
        stored = _from_base64(appended[int(array.get("offset", 0)) :].partition(b"<")[0])
    else:
        stored = appended[int(array.get("offset", 0)) :]
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    header = BinaryNumbers(stored, 0, order)
    size_type = _xml_type(root.get("header_type", "UInt32"))
    compressor = root.get("compressor")
    if compressor:
        content = _blocks(header, size_type, compressor)
    else:
        content = header.records(integers(header, 1, size_type)[0], "u1").tobytes()
    return BinaryNumbers(content, 0, order).take(len(content) // int(kind[1]), kind)


def _tails(array: Element) -> list[str]:
    """Return the text after each of the notes that ParaView puts among an array's numbers."""
    return [note.tail or "" for note in array]


def _xml_type(name: str) -> str:
    found = re.fullmatch(r"(Float|Int|UInt)(8|16|32|64)", name)
    if not found:
        raise ValueError(f"an array has the unknown type {name[:20]!r}")
    return f"{name[0].lower()}{int(found[2]) // 8}"


def _from_base64(text: bytes) -> bytes:
    """Decode base64 whose header and data may be encoded apart, each with its own padding."""
    return b"".join(base64.b64decode(run + b"==") for run in text.split(b"=") if run.strip())


def _blocks(header: BinaryNumbers, size_type: str, compressor: str) -> bytes:
    method = {"vtkZLibDataCompressor": "zlib", "vtkLZMADataCompressor": "lzma"}.get(compressor)
    if method is None:
        raise InputError(f"it is packed by {compressor[:40]}; save it with zlib, or as text")
    count, usual, last = integers(header, 3, size_type)
    lengths = integers(header, count, size_type)
    sizes = [usual] * (count - 1) + [last or usual] if count > 0 else []
    if sum(sizes) > _MOST_UNPACKED or min(sizes, default=0) < 0:
        raise InputError("an array unpacks to over 256 MiB; simplify the mesh")
    packed = [header.records(length, "u1").tobytes() for length in lengths]
    return b"".join(unpacked(*each, method) for each in zip(packed, sizes, strict=True))
