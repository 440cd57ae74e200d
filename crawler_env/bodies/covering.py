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
    """For `shares` (x, y, z) of the cells that are inside. The result is in one piece, joined face
    to face, if the cells that have any share are."""
    kept = _near_the_most(shares, shares)
    kept |= _near_the_most(shares, shares * (kept & (shares < _FULL_ENOUGH)))  # A thin part's root
    kept |= _near_the_most(shares, shares * ~ndimage.binary_dilation(kept, _ALL_AROUND))
    for axis, end in itertools.product(range(3), (0, -1)):
        layer, own = np.moveaxis(kept, axis, 0)[end], np.moveaxis(shares, axis, 0)[end]
        if not layer.any():  # Short feet, or a tip
            layer |= (own > 0) & (own >= _FULL_ENOUGH * own.max())
    kept |= (shares > 0) & ~ndimage.binary_dilation(kept, _ALL_AROUND)
    return _joined(_without_hinges(_without_hinges(kept, shares), shares), shares)


def _near_the_most(shares: Floats, measure: Floats) -> Bools:
    most = ndimage.maximum_filter(measure, 3, mode="constant")
    return np.asarray((most > 0) & (shares >= _FULL_ENOUGH * most))


def _without_hinges(kept: Bools, shares: Floats) -> Bools:
    """Where two cells share only an edge, the fuller one beside both is added."""
    kept = kept.copy()
    for axes, way in itertools.product(itertools.combinations(range(3), 2), (1, -1)):
        own, full = np.moveaxis(kept, axes, (0, 1))[::way], np.moveaxis(shares, axes, (0, 1))[::way]
        hinged = own[:-1, :-1] & own[1:, 1:] & ~own[:-1, 1:] & ~own[1:, :-1]
        one, other = full[:-1, 1:], full[1:, :-1]
        own[:-1, 1:] |= hinged & (one > other)
        own[1:, :-1] |= hinged & (one <= other) & (other > 0)
    return kept


def _joined(kept: Bools, shares: Floats) -> Bools:
    """Each loose piece is tied to the largest, by the way through the fullest cells."""
    labels, count = ndimage.label(kept)
    if count == 1:
        return kept
    cells, pieces = np.argwhere(shares > 0), labels[shares > 0]
    costs = np.where(pieces > 0, 1e-6, 2 - shares[shares > 0])
    pairs = neighbours_of(cells)
    graph = sparse.csr_array((costs[pairs].sum(axis=1), tuple(pairs.T)), (len(cells),) * 2)
    root = (pieces == np.bincount(pieces)[1:].argmax() + 1).argmax()
    _, before = dijkstra(graph, directed=False, indices=root, return_predecessors=True)
    joined = kept.copy()
    for cell in np.unique(pieces, return_index=True)[1][-count:]:
        while (cell := before[cell]) >= 0:
            joined[tuple(cells[cell])] = True
    return joined
