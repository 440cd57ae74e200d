"""The list of a block's pairs that are near enough to touch soon.

It has every pair that is within a margin of touching in any lane, so it holds until some mass has
moved by half of that. Trees of boxes give candidates, and a traced program sifts them exactly.

A list has a count for each kind, and then three words for each pair: see `Kind.fields`.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.programs import call
from crawler_env.engines.trees import FEATURE, LANES, MOVES, RANK, Boxes

AT_ONCE = 512  # Candidates
NO_LIMIT = 1e30
_OPPOSITE = 3 * LANES


class Search(NamedTuple):
    """`marks` has a block for each block. `found` and the next three have an entry for each thread.

    The three programs write to `found`. A match is a kind and two roots.
    """

    drifting: int
    marking: int
    sifting: int
    marks: Floats
    found: Floats
    candidates: Ints
    stack: Ints
    boxes: Boxes
    fixed_boxes: Boxes
    nodes: Ints
    vertices: Ints
    matches: Ints
    overflowed: Ints


@inline
def _largest(row: Floats) -> float:
    largest = 0.0
    for lane in range(len(row)):
        largest = row[lane] if row[lane] > largest else largest
    return largest


@inline
def refresh(search: Search | None, blocks: tuple[Floats, ...], block: int, thread: int) -> None:
    """`blocks` are those that every program takes, the list last, and then a work block."""
    if search is not None:
        marks, found = search.marks[block], search.found[thread]
        call(search.drifting, (*blocks[:4], marks, found, blocks[4]))
        if _largest(found[0]) > 0.0:
            _list_anew(search, blocks, marks, thread)


@routine
def _list_anew(search: Search, blocks: tuple[Floats, ...], marks: Floats, thread: int) -> None:
    call(search.marking, (*blocks[:4], marks, search.found[thread], blocks[4]))
    _refit(search, search.found[thread], search.boxes[thread])
    pairs, candidates, stack = blocks[3], search.candidates[thread], search.stack[thread]
    kinds = len(candidates) - 3 * AT_ONCE
    end = kinds
    for kind in range(kinds):
        pairs[kind] = 0
    for kind, first, second in search.matches:
        stack[0, 0], stack[0, 1], height = first, second, 1
        while height:
            height, count = _descend(search, thread, height, kinds)
            candidates[kind] = count
            call(search.sifting, (*blocks[:3], candidates, marks, search.found[thread], blocks[4]))
            candidates[kind] = 0
            for index in range(count):
                most = _largest(search.found[thread, index])
                if most > 0.0 and end + 3 > len(pairs):
                    search.overflowed[0] = 1
                    return
                if most > 0.0:
                    pairs[end] = candidates[kinds + 3 * index]
                    pairs[end + 1] = candidates[kinds + 3 * index + 1]
                    pairs[end + 2] = np.float64(most).view(np.int64)
                    pairs[kind], end = pairs[kind] + 1, end + 3


@routine
def _refit(search: Search, of_masses: Floats, boxes: Boxes) -> None:
    for vertex, mass in enumerate(search.vertices):
        for row in range(6):
            source, target = of_masses[6 * mass + row], boxes[vertex, row * LANES :]
            for lane in range(len(source)):
                target[lane] = source[lane]
    for node in range(len(search.vertices), len(boxes)):
        box, parts = boxes[node], search.nodes[node]
        a, b, c = boxes[parts[0]], boxes[parts[1]], boxes[parts[2]]
        for entry in range(6 * LANES):
            box[entry] = _larger(_larger(a[entry], b[entry]), c[entry])


@inline
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@inline
def _overlap(a: Boxes, b: Boxes) -> bool:
    """In any lane."""
    found = 0
    for lane in range(LANES):
        here = 1
        for entry in (lane, lane + LANES, lane + 2 * LANES):
            here &= (a[entry] + b[entry + _OPPOSITE] > 0) & (a[entry + _OPPOSITE] + b[entry] > 0)
        found |= here
    return found != 0


@routine
def _descend(search: Search, thread: int, height: int, start: int) -> tuple[int, int]:
    """Go on from the stack until the candidates are full. Returns its height and their count."""
    nodes, stack, own, count = search.nodes, search.stack[thread], search.boxes[thread], 0
    while height and count < AT_ONCE:
        height -= 1
        a, b = stack[height, 0], stack[height, 1]
        first = own[a] if a < len(own) else search.fixed_boxes[a - len(own)]
        second = own[b] if b < len(own) else search.fixed_boxes[b - len(own)]
        if not ((nodes[a, MOVES] | nodes[b, MOVES]) and _overlap(first, second)):
            continue
        if nodes[a, FEATURE] >= 0 and nodes[b, FEATURE] >= 0:
            if not _share_a_corner(nodes, a, b):
                search.candidates[thread, start + 3 * count] = nodes[a, FEATURE]
                search.candidates[thread, start + 3 * count + 1] = nodes[b, FEATURE]
                count += 1
        elif a == b:
            left, right = nodes[a, 0], nodes[a, 1]
            height = _put(
                stack, _put(stack, _put(stack, height, left, left), left, right), right, right
            )
        elif nodes[a, RANK] > nodes[b, RANK]:
            height = _put(stack, _put(stack, height, nodes[a, 0], b), nodes[a, 1], b)
        else:
            height = _put(stack, _put(stack, height, a, nodes[b, 0]), a, nodes[b, 1])
    return height, count


@inline
def _put(stack: Ints, height: int, a: int, b: int) -> int:
    stack[height, 0], stack[height, 1] = a, b
    return height + 1


@inline
def _share_a_corner(nodes: Ints, a: int, b: int) -> bool:
    shared = False
    for one in range(3):
        for other in range(3):
            shared |= nodes[a, one] == nodes[b, other]
    return shared
