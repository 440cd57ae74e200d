"""The planes, triangle meshes and heightfields of a world, which PyBullet has no getter for.

They are read from the file that `saveBullet` writes. That is a list of chunks, each an array of one
C struct under its old address. Its last chunk describes those structs.
"""

import math
import os
import re
import struct
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

# Bullet's numbers for the kinds of shapes. The convex ones lie below these.
MESH = 21
_SCALED_MESH = 22
HEIGHTFIELD = 24
_MOVING_MESH = 25
_EMPTY = 27
PLANE = 28
_COMPOUND = 31
_RESTITUTION = 5  # An item of getDynamicsInfo
_MARK = 7_654_321  # The file has no body ids, so the links are known by such a restitution.
_NUMBERS = {"char": "u1", "short": "i2", "ushort": "u2", "int": "i4", "float": "f4", "double": "f8"}


class Leaf(NamedTuple):
    """A shape that is no compound, at `origin` and on `axes` (columns) in the link's frame.

    A mesh has its `corners` there too, and a plane its normal as the one corner.
    """

    kind: int
    origin: Floats
    axes: Floats
    corners: Floats = np.zeros((0, 3))
    triangles: Ints = np.zeros((0, 3), np.int64)

    @property
    def is_convex(self) -> bool:
        return self.kind < MESH


def leaves_of(
    client: int, links: Sequence[tuple[int, int]], *, ghosts: bool = True
) -> list[list[Leaf]]:
    """Return the shapes of each pair of a body and its link.

    Links that are set to meet nothing count only with `ghosts`.
    """
    here = {"physicsClientId": client}
    usual = [pybullet.getDynamicsInfo(*link, client)[_RESTITUTION] for link in links]
    try:
        for number, link in enumerate(links):
            pybullet.changeDynamics(*link, restitution=_MARK + number, **here)
        world = _World(_saved(client))
    finally:
        for link, restitution in zip(links, usual, strict=True):
            pybullet.changeDynamics(*link, restitution=restitution, **here)
    shapes = {
        each["m_restitution"]: each["m_collisionShape"]
        for each in world.colliders()
        if ghosts or each["m_collisionFilterGroup"] or each["m_collisionFilterMask"]
    }
    addresses = [shapes.get(_MARK + number) for number in range(len(links))]
    return [list(world.leaves(each, np.zeros(3), np.eye(3))) if each else [] for each in addresses]


def _saved(client: int) -> bytes:
    def written_to(path: Path) -> bytes:
        pybullet.saveBullet(str(path), client)
        return path.read_bytes()

    try:
        if hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir():  # It needs no disk.
            with os.fdopen(os.memfd_create("world")) as file:
                data = written_to(Path(f"/proc/{os.getpid()}/fd/{file.fileno()}"))
        else:
            with tempfile.TemporaryDirectory() as folder:
                data = written_to(Path(folder, "world.bullet"))
    except (OSError, pybullet.error):
        data = b""
    if b"SDNANAME" not in data:
        raise InputError(
            f"PyBullet client {client} could not hand over its shapes with saveBullet; run it on "
            "this machine, and leave room in the temporary folder"
        )
    return data


class _World:
    """The chunks of a saved world, by their old addresses."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._address = "Q" if data[7:8] == b"-" else "I"
        self._chunks: dict[int, tuple[bytes, int, int, int]] = {}
        header = struct.Struct(f"=4si{self._address}ii")
        start = 12
        while start < len(data):
            code, size, address, kind, count = header.unpack_from(data, start)
            start += header.size
            if code == b"DNA1":
                self._types = _struct_types(data[start : start + size], self._address)
            else:
                self._chunks[address] = code, kind, count, start
            start += size

    def _at(self, address: int) -> Any:
        _, kind, count, start = self._chunks[address]
        return np.frombuffer(self._data, self._types[kind], count, start)

    def colliders(self) -> Iterator[Any]:
        for address, (code, *_) in self._chunks.items():
            if code in (b"MBLC", b"RBDY"):
                yield self._at(address)[0][0]  # Its base class comes first.

    def leaves(self, address: int, origin: Floats, axes: Floats) -> Iterator[Leaf]:
        shape = self._at(address)[0]
        base = shape
        while "m_shapeType" not in base.dtype.names:
            base = base[0]
        kind = int(base["m_shapeType"])
        if kind == _COMPOUND:
            children = self._at(shape["m_childShapePtr"]) if shape["m_numChildShapes"] else ()
            for child in children:
                basis, shift = child["m_transform"]
                child_origin = origin + axes @ _vectors(shift)
                child_axes = axes @ _vectors(basis["m_el"])
                yield from self.leaves(child["m_childShape"], child_origin, child_axes)
        elif kind in (MESH, _SCALED_MESH, _MOVING_MESH):
            scale = _vectors(shape["m_localScaling"]) if kind == _SCALED_MESH else 1.0
            mesh = (shape[0] if kind == _SCALED_MESH else shape)["m_meshInterface"]
            for part in self._at(mesh["m_meshPartsPtr"]):
                corners, triangles = self._triangles(part)
                corners *= scale * _vectors(mesh["m_scaling"])
                yield Leaf(MESH, origin, axes, origin + corners @ axes.T, triangles)
        elif kind == PLANE:
            normal = axes @ _vectors(shape["m_planeNormal"])
            yield Leaf(PLANE, origin + shape["m_planeConstant"] * normal, axes, normal[None])
        elif kind != _EMPTY:
            yield Leaf(kind, origin, axes)

    def _triangles(self, part: Any) -> tuple[Floats, Ints]:
        corners = _vectors(self._at(part["m_vertices3d"] or part["m_vertices3f"]))
        indices = self._at(part["m_indices32"] or part["m_3indices16"] or part["m_3indices8"])
        numbers = indices[indices.dtype.names[0]]
        return corners, numbers.view(f"u{numbers.itemsize}").astype(np.int64).reshape(-1, 3)


def _vectors(values: Any) -> Floats:
    return np.array(values["m_floats"][..., :3], float)


@cache
def _struct_types(dna: bytes, address: str) -> list[np.dtype[Any]]:
    """Return the dtype of each struct that the file's last chunk describes.

    That chunk has four sections: the fields' names, the types' names, the types' sizes, and each
    struct as its type and its pairs of a type and a name.
    """

    def words(start: int) -> tuple[list[str], int]:
        (count,) = struct.unpack_from("i", dna, start + 4)
        *found, rest = dna[start + 8 :].split(b"\0", count)
        return [word.decode() for word in found], 4 * math.ceil((len(dna) - len(rest)) / 4)

    names, start = words(4)
    types, start = words(start)
    sizes = dict(zip(types, np.frombuffer(dna, "u2", len(types), start + 4).tolist(), strict=True))
    start += 4 + 4 * math.ceil(len(types) / 2)
    numbers = iter(np.frombuffer(dna[start + 8 :], "u2").tolist())
    structs = {}
    for _ in range(struct.unpack_from("i", dna, start + 4)[0]):
        own = types[next(numbers)]
        count = next(numbers)
        structs[own] = [(types[next(numbers)], names[next(numbers)]) for _ in range(count)]

    def field(kind: str, name: str) -> tuple[Any, ...]:
        shape = tuple(int(each) for each in re.findall(r"\[(\d+)\]", name))
        bare_name = name.strip("*").partition("[")[0]
        is_pointer = "*" in name
        return bare_name, address if is_pointer else layout(kind), shape

    def layout(kind: str) -> Any:
        if kind in structs:
            return np.dtype([field(*each) for each in structs[kind]])
        return _NUMBERS.get(kind, f"V{sizes[kind]}")

    return [layout(kind) for kind in structs]
