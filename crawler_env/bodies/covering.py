"""Which cells of a grid stand for a solid. No part of it lies over a cell away from them."""

import itertools

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from crawler_env.bodies.voxels import neighbours_of
from crawler_env.checks import Bools, Floats

_FULL_ENOUGH = 0.4  # Of the fullest cell around, so that a thin part is measured against itself
_ALL_AROUND = np.ones((3, 3, 3), bool)


def covering(shares: Floats) -> Bools:
    """Choose the cells to keep, from the `shares` (x, y, z) of each that are inside the solid.

    The result is in one piece, joined face to face, if the cells that have any share are.
    """
    kept = _near_the_most(shares, shares)
    thin_parts = np.where(kept & (shares < _FULL_ENOUGH), shares, 0.0)
    kept |= _near_the_most(shares, thin_parts)  # Their roots
    far_from_kept = np.where(ndimage.binary_dilation(kept, _ALL_AROUND), 0.0, shares)
    kept |= _near_the_most(shares, far_from_kept)
    for axis, end in itertools.product(range(3), (0, -1)):
        layer = np.moveaxis(kept, axis, 0)[end]
        own = np.moveaxis(shares, axis, 0)[end]
        if not layer.any():  # Short feet, or a tip
            layer |= (own > 0) & (own >= _FULL_ENOUGH * own.max())
    kept |= (shares > 0) & ~ndimage.binary_dilation(kept, _ALL_AROUND)
    for _ in range(2):  # An added cell may make another hinge.
        kept = _without_hinges(kept, shares)
    return _joined(kept, shares)


def _near_the_most(shares: Floats, measure: Floats) -> Bools:
    """Mark the cells that are full enough, against the largest `measure` around them."""
    most = ndimage.maximum_filter(measure, 3, mode="constant")
    return np.asarray((most > 0) & (shares >= _FULL_ENOUGH * most))


def _without_hinges(kept: Bools, shares: Floats) -> Bools:
    """Add a cell wherever two share only an edge: the fuller of those that lie beside both."""
    kept = kept.copy()
    for axes, way in itertools.product(itertools.combinations(range(3), 2), (1, -1)):
        own = np.moveaxis(kept, axes, (0, 1))[::way]
        full = np.moveaxis(shares, axes, (0, 1))[::way]
        hinged = own[:-1, :-1] & own[1:, 1:] & ~own[:-1, 1:] & ~own[1:, :-1]
        one = full[:-1, 1:]
        other = full[1:, :-1]
        own[:-1, 1:] |= hinged & (one > other)
        own[1:, :-1] |= hinged & (one <= other) & (other > 0)
    return kept


def _joined(kept: Bools, shares: Floats) -> Bools:
    """Tie each loose piece to the largest, by the path through the fullest cells."""
    labels, count = ndimage.label(kept)
    if count == 1:
        return kept
    cells = np.argwhere(shares > 0)
    pieces = labels[shares > 0]
    costs = np.where(pieces > 0, 1e-6, 2 - shares[shares > 0])
    pairs = neighbours_of(cells)
    graph = sparse.csr_array((costs[pairs].sum(axis=1), tuple(pairs.T)), (len(cells),) * 2)
    largest = np.bincount(pieces)[1:].argmax() + 1
    root = (pieces == largest).argmax()
    _, predecessors = dijkstra(graph, directed=False, indices=root, return_predecessors=True)
    joined = kept.copy()
    for start in np.unique(pieces, return_index=True)[1][-count:]:  # One cell of each piece
        cell = predecessors[start]
        while cell >= 0:
            joined[tuple(cells[cell])] = True
            cell = predecessors[cell]
    return joined
