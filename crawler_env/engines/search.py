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
from crawler_env.engines.trees import BUCKET, END, FEATURE, LANES, LEAF, MOVES, RANK, START, Boxes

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
    planar: bool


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
def _overlap(a: Boxes, b: Boxes, axes: tuple[int, ...]) -> bool:
    """In any lane."""
    found = False  # An integer would be 64 bits wide, and halve the lanes of an instruction.
    for lane in range(LANES):
        here = True
        for axis in axes:
            entry = lane + axis * LANES
            here &= (a[entry] + b[entry + _OPPOSITE] > 0) & (a[entry + _OPPOSITE] + b[entry] > 0)
        found |= here
    return found


@routine
def _descend(search: Search, thread: int, height: int, start: int) -> tuple[int, int]:
    """Go on from the stack until the candidates are full. Returns its height and their count."""
    nodes, stack, count = search.nodes, search.stack[thread], 0
    while height and count + BUCKET**2 <= AT_ONCE:
        height -= 1
        a, b = stack[height, 0], stack[height, 1]
        if not _may_meet(search, thread, a, b):
            continue
        if nodes[a, RANK] < 0 and nodes[b, RANK] < 0:
            count = _try_leaves(search, thread, a, b, start, count)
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
def _try_leaves(search: Search, thread: int, a: int, b: int, start: int, count: int) -> int:
    """Add the candidates between two buckets, or within one. Returns their new count."""
    nodes, candidates = search.nodes, search.candidates[thread, start:]
    for row in range(nodes[a, START], nodes[a, END]):
        one = nodes[row, LEAF]
        if _may_meet(search, thread, one, b):
            for other_row in range(row + 1 if a == b else nodes[b, START], nodes[b, END]):
                other = nodes[other_row, LEAF]
                if _may_meet(search, thread, one, other) and not _share_a_corner(nodes, one, other):
                    candidates[3 * count] = nodes[one, FEATURE]
                    candidates[3 * count + 1] = nodes[other, FEATURE]
                    count += 1
    return count


@inline
def _may_meet(search: Search, thread: int, a: int, b: int) -> bool:
    own, fixed = search.boxes[thread], search.fixed_boxes
    first = own[np.uintp(a)] if a < len(own) else fixed[a - len(own)]
    second = own[np.uintp(b)] if b < len(own) else fixed[b - len(own)]
    meet = _overlap(first, second, (0, 2)) if search.planar else _overlap(first, second, (0, 1, 2))
    return meet and (search.nodes[a, MOVES] | search.nodes[b, MOVES]) != 0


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
