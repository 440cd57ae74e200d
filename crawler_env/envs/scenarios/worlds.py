"""The scenarios' worlds. In the plane, a rectangle of voxels is (x, z, width, height)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from crawler_env.bodies.voxels import Part, neighbours_of
from crawler_env.migrations import FORMATS
from crawler_env.model.voxels import FIXED, RIGID, SOFT

Rectangle = tuple[int, int, int, int]
Parts = dict[str, Part]
_RUN_OUT = 20  # Floors go on beyond both ends, so that a robot that goes the wrong way is not lost.
_WIDE = 100.0  # In space, in the body's breadths: there is no way round.


def _cells(rectangles: Iterable[Rectangle]) -> list[tuple[int, int]]:
    return [
        (x, z)
        for left, bottom, width, height in rectangles
        for x in range(left, left + width)
        for z in range(bottom, bottom + height)
    ]


def _part(kinds: dict[tuple[int, int], int]) -> Part:
    places = sorted(kinds, key=lambda place: (-place[1], place[0]))
    cells = np.array([(x, 0, z) for x, z in places], np.int64)
    return Part(cells, np.array([kinds[place] for place in places], float))


def terrain(*fixed: Rectangle, soft: Iterable[Rectangle] = ()) -> Parts:
    """The ground, from fixed rectangles and soft ones that are pinned where they touch those."""
    kinds = dict.fromkeys(_cells(fixed), FIXED) | dict.fromkeys(_cells(soft), SOFT)
    return {"terrain": _part(kinds)}


def floor(length: int) -> Rectangle:
    """A level floor from x = 0, which goes on beyond both ends."""
    return -_RUN_OUT, 0, length + 2 * _RUN_OUT, 1


def block(name: str, rectangle: Rectangle, kind: int = RIGID) -> Parts:
    """A free object."""
    return {name: _part(dict.fromkeys(_cells([rectangle]), kind))}


def rubble(rectangles: Sequence[Rectangle]) -> Parts:
    """Loose blocks, as one object."""
    owners = {cell: index for index, each in enumerate(rectangles) for cell in _cells([each])}
    part = _part(dict.fromkeys(owners, RIGID))
    owner = np.array([owners[x, z] for x, _, z in part.cells])
    pairs = neighbours_of(part.cells)
    return {"rubble": part._replace(joined=pairs[owner[pairs[:, 0]] == owner[pairs[:, 1]]])}


def stairs(first: int, rise: int, runs: Sequence[int]) -> list[Rectangle]:
    """Levels of these lengths from x = 0, the `first` with that height."""
    ends = np.cumsum([0, *runs]).tolist()
    ends[0] -= _RUN_OUT
    ends[-1] += _RUN_OUT
    return [
        (ends[level], 0, ends[level + 1] - ends[level], first + rise * level)
        for level in range(len(runs))
    ]


def posts(heights: dict[int, int], bottom: int = 1) -> list[Rectangle]:
    """A column at each x, with its height."""
    return [(x, bottom, 1, height) for x, height in heights.items()]


def room(width: int, height: int, wall: int = 1) -> list[Rectangle]:
    """A floor between two walls."""
    return [(0, 0, width, 1), (0, 0, wall, height), (width - wall, 0, wall, height)]


def profile(start: int, heights: str) -> list[Rectangle]:
    """A column for each digit."""
    return [(start + x, 0, 1, int(height)) for x, height in enumerate(heights)]


def pipe(*free: Rectangle, soft: Iterable[Rectangle] = ()) -> Parts:
    """Walls all round the `free` space."""
    around = _cells((x - 1, z - 1, width + 2, height + 2) for x, z, width, height in free)
    return terrain(*((x, z, 1, 1) for x, z in set(around) - set(_cells(free))), soft=soft)


def bridge(spans: Sequence[int]) -> Parts:
    """Soft decks between pillars."""
    pillars = np.cumsum([0, *(span + 1 for span in spans)]).tolist()
    banks = (-_RUN_OUT, 0, _RUN_OUT, 5), (pillars[-1], 0, _RUN_OUT, 5)
    decks = [(x + 1, 3, span, 2) for x, span in zip(pillars, spans, strict=False)]
    return terrain(floor(pillars[-1]), *banks, *posts(dict.fromkeys(pillars, 4)), soft=decks)


def slabs(unit: float, *each: tuple[float, float, float, float], floor: bool) -> dict[str, Any]:
    """A world in space. A slab is (from x, to x, from z, to z), in this `unit`."""
    boxes = [
        {
            "shape": "box",
            "center": [unit * (left + right) / 2, 0, unit * (bottom + top) / 2],
            "size": [unit * (right - left), unit * _WIDE, unit * (top - bottom)],
        }
        for left, right, bottom, top in each
    ]
    return {"format": FORMATS["world"], "ground": {"floor": floor}, "obstacles": boxes}
