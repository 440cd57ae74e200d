"""The broad phase, which keeps a block's neighbour list: the pairs that may touch soon.

The list has every pair that is within a margin of touching in any lane, so it holds until some mass
has moved by half of that. Trees of boxes give candidates, and a traced program filters them.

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


class BroadPhase(NamedTuple):
    """The programs and the arrays that build a group's neighbour lists.

    count_strays, bound_masses, filter_pairs: the programs, which write to `found`.
    reference: (blocks, rows, lanes), the state when each list was built.
    found, candidates, stack, boxes: scratch space, with an entry for each thread.
    matches: (rows, 3), a kind of pair and the roots of the two trees that give it.
    """

    count_strays: int
    bound_masses: int
    filter_pairs: int
    reference: Floats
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
def refresh(broad: BroadPhase | None, blocks: tuple[Floats, ...], block: int, thread: int) -> None:
    """Build the neighbour list anew if a mass has moved beyond its margin.

    `blocks` are the four that every program takes, the list last, and then a work block.
    """
    if broad is not None:
        reference = broad.reference[block]
        found = broad.found[thread]
        call(broad.count_strays, (*blocks[:4], reference, found, blocks[4]))
        if _largest(found[0]) > 0.0:
            _rebuild_list(broad, blocks, reference, thread)


@routine
def _rebuild_list(
    broad: BroadPhase, blocks: tuple[Floats, ...], reference: Floats, thread: int
) -> None:
    call(broad.bound_masses, (*blocks[:4], reference, broad.found[thread], blocks[4]))
    _refit(broad, broad.found[thread], broad.boxes[thread])
    pairs = blocks[3]
    candidates = broad.candidates[thread]
    stack = broad.stack[thread]
    kinds = len(candidates) - 3 * AT_ONCE
    end = kinds
    for kind in range(kinds):
        pairs[kind] = 0
    for kind, first, second in broad.matches:
        stack[0, 0] = first
        stack[0, 1] = second
        height = 1
        while height:
            height, count = _descend(broad, thread, height, kinds)
            candidates[kind] = count
            call(
                broad.filter_pairs,
                (*blocks[:3], candidates, reference, broad.found[thread], blocks[4]),
            )
            candidates[kind] = 0
            for index in range(count):
                most = _largest(broad.found[thread, index])
                if most > 0.0 and end + 3 > len(pairs):
                    broad.overflowed[0] = 1
                    return
                if most > 0.0:
                    pairs[end] = candidates[kinds + 3 * index]
                    pairs[end + 1] = candidates[kinds + 3 * index + 1]
                    pairs[end + 2] = np.float64(most).view(np.int64)
                    pairs[kind] = pairs[kind] + 1
                    end = end + 3


@routine
def _refit(broad: BroadPhase, of_masses: Floats, boxes: Boxes) -> None:
    for vertex, mass in enumerate(broad.vertices):
        for row in range(6):
            source = of_masses[6 * mass + row]
            target = boxes[vertex, row * LANES :]
            for lane in range(len(source)):
                target[lane] = source[lane]
    for node in range(len(broad.vertices), len(boxes)):
        box = boxes[node]
        parts = broad.nodes[node]
        a = boxes[parts[0]]
        b = boxes[parts[1]]
        c = boxes[parts[2]]
        for entry in range(6 * LANES):
            box[entry] = _larger(_larger(a[entry], b[entry]), c[entry])


@inline
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@inline
def _overlap(a: Boxes, b: Boxes, axes: tuple[int, ...]) -> bool:
    """Whether two boxes overlap in any lane."""
    found = False  # An integer would be 64 bits wide, and halve the lanes of an instruction.
    for lane in range(LANES):
        here = True
        for axis in axes:
            entry = lane + axis * LANES
            here &= (a[entry] + b[entry + _OPPOSITE] > 0) & (a[entry + _OPPOSITE] + b[entry] > 0)
        found |= here
    return found


@routine
def _descend(broad: BroadPhase, thread: int, height: int, start: int) -> tuple[int, int]:
    """Go on from the stack until the candidates are full. Returns its height and their count."""
    nodes = broad.nodes
    stack = broad.stack[thread]
    count = 0
    while height and count + BUCKET**2 <= AT_ONCE:
        height -= 1
        a = stack[height, 0]
        b = stack[height, 1]
        if not _may_meet(broad, thread, a, b):
            continue
        if nodes[a, RANK] < 0 and nodes[b, RANK] < 0:
            count = _try_leaves(broad, thread, a, b, start, count)
        elif a == b:
            left = nodes[a, 0]
            right = nodes[a, 1]
            height = _push(stack, height, left, left)
            height = _push(stack, height, left, right)
            height = _push(stack, height, right, right)
        elif nodes[a, RANK] > nodes[b, RANK]:
            height = _push(stack, height, nodes[a, 0], b)
            height = _push(stack, height, nodes[a, 1], b)
        else:
            height = _push(stack, height, a, nodes[b, 0])
            height = _push(stack, height, a, nodes[b, 1])
    return height, count


@inline
def _try_leaves(broad: BroadPhase, thread: int, a: int, b: int, start: int, count: int) -> int:
    """Add the candidates between two buckets, or within one. Returns their new count."""
    nodes = broad.nodes
    candidates = broad.candidates[thread, start:]
    for row in range(nodes[a, START], nodes[a, END]):
        one = nodes[row, LEAF]
        if _may_meet(broad, thread, one, b):
            for other_row in range(row + 1 if a == b else nodes[b, START], nodes[b, END]):
                other = nodes[other_row, LEAF]
                if _may_meet(broad, thread, one, other) and not _share_a_corner(nodes, one, other):
                    candidates[3 * count] = nodes[one, FEATURE]
                    candidates[3 * count + 1] = nodes[other, FEATURE]
                    count += 1
    return count


@inline
def _may_meet(broad: BroadPhase, thread: int, a: int, b: int) -> bool:
    own = broad.boxes[thread]
    fixed = broad.fixed_boxes
    first = own[np.uintp(a)] if a < len(own) else fixed[a - len(own)]
    second = own[np.uintp(b)] if b < len(own) else fixed[b - len(own)]
    meet = _overlap(first, second, (0, 2)) if broad.planar else _overlap(first, second, (0, 1, 2))
    return meet and (broad.nodes[a, MOVES] | broad.nodes[b, MOVES]) != 0


@inline
def _push(stack: Ints, height: int, a: int, b: int) -> int:
    stack[height, 0] = a
    stack[height, 1] = b
    return height + 1


@inline
def _share_a_corner(nodes: Ints, a: int, b: int) -> bool:
    shared = False
    for one in range(3):
        for other in range(3):
            shared |= nodes[a, one] == nodes[b, other]
    return shared
