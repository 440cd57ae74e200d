"""MagicaVoxel's .vox: grids of coloured voxels, which a tree of transforms places."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crawler_env.bodies.formats.parsing import BinaryNumbers, integers
from crawler_env.bodies.formats.voxel_files import VoxelFile, require_few
from crawler_env.checks import Ints

_MOST_VISITS = 100_000  # Nodes may be shared, so a small file can describe a huge tree.
_NO_TURN = b"4"


class _Node(NamedTuple):
    children: list[int]
    turn: Ints = np.eye(3, dtype=np.int64)
    shift: Ints = np.zeros(3, np.int64)
    grid: int | None = None
    layer: int = -1
    hidden: bool = False


def read_vox(raw: bytes) -> VoxelFile:
    if not raw.startswith(b"VOX "):
        raise ValueError("it does not begin with VOX")
    sizes = []
    grids = []
    nodes = {}
    hidden_layers = set()
    for name, content in _chunks(raw):
        if name == b"SIZE":
            sizes.append(content.take(3, "i4"))
        elif name == b"XYZI":
            grids.append(content.take(4 * integers(content, 1)[0], "u1").reshape(-1, 4)[:, :3])
        elif name in (b"nTRN", b"nGRP", b"nSHP", b"LAYR"):
            number = integers(content, 1)[0]
            hidden = _keys(content).get(b"_hidden") == b"1"
            if name != b"LAYR":
                nodes[number] = _node(name, content)._replace(hidden=hidden)
            elif hidden:
                hidden_layers.add(number)
    if not grids or len(sizes) != len(grids):
        raise ValueError("it does not have a size and voxels for each of its models")
    placed = [np.zeros((0, 3), np.int64)]
    used = set()
    count = 0
    for grid, turn, shift in _placings(nodes or {0: _Node([], grid=0)}, hidden_layers):
        # A model turns about the corner of a voxel at its middle, so we turn the voxels' centres.
        doubled = 2 * (grids[grid] - sizes[grid] // 2) + 1
        placed.append(doubled @ turn.T // 2 + shift)
        used.add(grid)
        count += len(doubled)
        require_few(count)
    cells = np.unique(np.vstack(placed), axis=0)
    unused = len(grids) - len(used)
    left_out = ["colours"]
    if unused:
        left_out.append(f"{unused:,} hidden models or later frames")
    return VoxelFile(
        cells,
        sides=np.ones(3),
        density=np.ones(len(cells)),
        modulus=np.ones(len(cells)),
        swing=np.zeros(len(cells)),
        phase=np.zeros(len(cells)),
        left_out=left_out,
    )


def _chunks(raw: bytes) -> Iterator[tuple[bytes, BinaryNumbers]]:
    """Yield each chunk's name and content. Children follow their parent, so all lie in a row."""
    file = BinaryNumbers(raw, 8)
    while file.offset < len(raw):
        name = file.records(4, "u1").tobytes()
        size, children = integers(file, 2)
        if file.offset + size + children > len(raw):
            raise ValueError("it is cut short")
        yield name, BinaryNumbers(file.records(size, "u1").tobytes())


def _keys(content: BinaryNumbers) -> dict[bytes, bytes]:
    def text() -> bytes:
        return content.records(integers(content, 1)[0], "u1").tobytes()

    return {text(): text() for _ in range(integers(content, 1)[0])}


def _node(name: bytes, content: BinaryNumbers) -> _Node:
    if name == b"nGRP":
        return _Node(integers(content, integers(content, 1)[0]))
    if name == b"nSHP":
        return _Node([], grid=integers(content, 2)[1])
    child, _, layer, frames = integers(content, 4)
    frame = _keys(content) if frames else {}
    bits = int(frame.get(b"_r", _NO_TURN))
    columns = [bits & 3, bits >> 2 & 3]  # Of the first two rows' entries. Three signs follow.
    if len(set(columns) - {3}) < 2:
        raise ValueError(f"{bits} is no rotation")
    signs = [[-1 if bits >> row & 1 else 1] for row in (4, 5, 6)]
    turn = np.eye(3, dtype=np.int64)[[*columns, 3 - sum(columns)]] * signs
    shift = np.array([int(word) for word in frame.get(b"_t", b"0 0 0").split()], np.int32)
    return _Node([child], turn, shift.astype(np.int64).reshape(3), layer=layer)


def _placings(nodes: dict[int, _Node], hidden_layers: set[int]) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield each visible model's number, with its rotation and its shift in the scene."""
    waiting = [(0, _Node([]).turn, _Node([]).shift)]
    for number, turn, shift in waiting:
        node = nodes[number]
        if len(waiting) > _MOST_VISITS:
            raise ValueError("its scene has a loop, or is too large")
        if not (node.hidden or node.layer in hidden_layers):
            shift = shift + turn @ node.shift
            turn = turn @ node.turn
            waiting += [(child, turn, shift) for child in node.children]
            if node.grid is not None:
                yield node.grid, turn, shift
