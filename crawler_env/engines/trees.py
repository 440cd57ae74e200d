"""Trees of bounding boxes over a model's features, which keep the search for pairs about linear.

A tree's branches are chosen once, from the start pose, and only its boxes follow the motion. So the
pairs are always found in one order, and a sum over them never depends on when they were listed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.model.features import Features, Role
from crawler_env.model.seams import CORNERS

LANES = 16
ROUNDING = 3e-7  # Of a coordinate, since boxes are float32
# A node's columns. Its three parts are its two branches, or a leaf's corners, with repeats.
# The leaves below it are the LEAF of each row from START to END.
FEATURE, RANK, MOVES, START, END, LEAF = range(3, 9)
BUCKET = 8  # Trying so few leaves in turn is quicker than choosing among them.
Boxes = NDArray[np.float32]
"""(nodes, 6 · LANES): minus the low corner and then the high one, so that a union is a maximum."""


class Trees(NamedTuple):
    """The model's own nodes come first, beginning with its vertices, and each after its parts.

    Of two nodes, the one of higher RANK is opened first. A bucket has the RANK -1, and stays shut.
    """

    nodes: Ints
    own_count: int
    roots: dict[tuple[str, Role], int]
    bounds: Floats  # (nodes, 6), at the start


def trees_of(features: Features, fixed: Bools, has_movers: bool) -> Trees:
    tables: list[Ints] = []
    bounds: list[Floats] = []
    roots = {}
    count = 0
    own_count = 0
    vertices = features.groups["vertex"].masses[features.groups["vertex"].role == Role.OWN, 0]
    for role in Role:
        for sort, group in features.groups.items():
            if not len(rows := np.flatnonzero(group.role == role)):
                continue
            level = count + np.arange(len(rows))
            leaves = np.zeros((len(rows), 9), np.int64)
            masses = group.masses[rows][:, [0, group.masses.shape[1] // 2, -1]]
            leaves[:, :3] = level[:, None] if role else np.searchsorted(vertices, masses)
            leaves[:, FEATURE] = rows
            leaves[:, MOVES] = has_movers if role else ~fixed[masses].all(axis=1)
            table, extents = _grown(leaves, leaf_bounds(features, sort)[rows], count)
            tables = [*tables, table]
            bounds = [*bounds, extents]
            count = count + len(table)
            roots[sort, role] = count - 1
        own_count = own_count or count
    nodes = np.concatenate(tables)
    extents = np.concatenate(bounds)
    widths = (extents[:, :3] + extents[:, 3:]).max(axis=1)
    is_bucket = nodes[:, END] - nodes[:, START] <= BUCKET
    nodes[:, RANK] = np.where(is_bucket, -1, np.argsort(np.argsort(widths)))
    return Trees(nodes, own_count, roots, extents)


def leaf_bounds(features: Features, sort: str) -> Floats:
    group = features.groups[sort]
    corners = group.corners
    if sort == "box":
        low, high = np.moveaxis(features.boxes.limits[:, None], -1, 0)
        corners = corners + np.where(CORNERS > 0, high, low) @ features.boxes.axes
    bounds: Floats = np.hstack([-corners.min(axis=1), corners.max(axis=1)])
    return bounds + group.radius[:, None]


def _grown(leaves: Ints, bounds: Floats, first: int) -> tuple[Ints, Floats]:
    """The leaves and the nodes above them, which are numbered from `first`, and their bounds."""
    level = in_order_of_place(bounds[:, 3:] - bounds[:, :3])
    leaves[:, LEAF] = first + level
    leaves[:, START] = first + np.argsort(level)
    leaves[:, END] = leaves[:, START] + 1
    while len(level) > 1:
        left = level[:-1:2]
        right = level[1::2]
        joined = np.full((len(left), 9), -1)
        joined[:, :3] = first + np.column_stack([left, right, right])
        joined[:, MOVES] = leaves[left, MOVES] | leaves[right, MOVES]
        joined[:, START] = leaves[left, START]
        joined[:, END] = leaves[right, END]
        level = np.append(len(leaves) + np.arange(len(left)), level[2 * len(left) :])
        leaves = np.vstack([leaves, joined])
        bounds = np.vstack([bounds, np.maximum(bounds[left], bounds[right])])
    return leaves, bounds


def in_order_of_place(centres: Floats) -> Ints:
    """An order in which each run of 2, 4, 8 and so on lies close together, as in a k-d tree."""
    order = np.arange(len(centres))
    places = np.arange(len(centres))
    for power in range((len(centres) - 1).bit_length(), 1, -1):
        points = centres[order]
        runs = places >> power
        starts = places[:: 1 << power]
        widths = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        order = order[np.lexsort((points[places, widths.argmax(axis=1)[runs]], runs))]
    return order


def in_lanes(bounds: Floats, pad: float) -> Boxes:
    return np.repeat(bounds + pad + ROUNDING * np.abs(bounds), LANES, axis=1).astype(np.float32)
