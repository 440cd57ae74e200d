"""The triangles and tetrahedra that links make, and the outside of them."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import Model, body_links

_MOST_CELLS = 200_000
_MOST_TRIES = 10_000_000
_FLAT = 1e-3  # Of the product of three edges. A cell that is flatter at rest has no inside.
_ONE_SHEET = 0.95  # The cosine below which two faces on an edge fold apart


def _cliques(pairs: Ints, masses: int, size: int) -> Ints | None:
    """All sets of `size` masses that are linked to each other, or None if there are too many."""
    codes = np.unique(np.sort(pairs) @ (masses, 1))
    found = links = np.column_stack(np.divmod(codes, masses))
    starts = np.searchsorted(links[:, 0], np.arange(masses + 1))
    for _ in range(size - 2):  # Each set grows by the later neighbours of its last mass.
        counts = np.diff(starts)[found[:, -1]]
        if counts.sum() > _MOST_TRIES:
            return None
        skipped = starts[found[:, -1]] - (counts.cumsum() - counts)
        rows = np.arange(counts.sum()) + skipped.repeat(counts)
        found = np.column_stack([found.repeat(counts, axis=0), links[rows, 1]])
        needed = found[:, :-2] * masses + found[:, -1:]
        found = found[(codes.take(codes.searchsorted(needed), mode="clip") == needed).all(axis=1)]
    return found if len(found) <= _MOST_CELLS else None


def cells_of(
    model: Model, cure: str = "set end_on_inversion=False", pairs: Ints | None = None
) -> Ints:
    """The cells (cells, 3 or 4): masses that are all linked, ordered for a positive volume.

    By default they are the body's, and not its objects'.
    """
    links = model.pairs[body_links(model)] if pairs is None else pairs
    cells = _cliques(links, model.mass_count, 3 if model.planar else 4)
    if cells is None:
        raise InputError(
            f"the model {model.name!r} has over {_MOST_CELLS:,} cells of links; {cure}"
        )
    edges = _edges(model, cells, model.positions)
    volumes = np.linalg.det(edges)
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    solid: Bools = np.abs(volumes) > _FLAT * np.linalg.norm(edges, axis=2).prod(axis=1)
    return cells[solid]


def volumes_of(model: Model, cells: Ints, positions: Floats) -> Floats:
    """The volumes (..., cells), up to one factor. A cell that is inside out has one below 0."""
    return np.asarray(np.linalg.det(_edges(model, cells, positions)))


def _edges(model: Model, cells: Ints, positions: Floats) -> Floats:
    points = positions[..., ::2] if model.planar else positions
    return np.asarray(points[..., cells[:, 1:], :] - points[..., cells[:, :1], :])


class Outside(NamedTuple):
    """What can touch: masses (n, 1), links (n, 2) and faces (n, 3), each by its masses.

    `sides` are the cells' own links (planar) or faces, and have these outward `normals`. The other
    links lie in no cell.
    """

    masses: Ints
    links: Ints
    faces: Ints
    sides: Ints
    normals: Floats


def solid_cells(model: Model) -> Ints:
    """The cells of the body and its objects. Cables make none."""
    return cells_of(model, "remove [solid] and the obstacles", model.pairs[~model.cable])


def outside_of(model: Model) -> Outside:
    """Find the outside. A cell's side is part of it if no cell lies on its other side."""
    cells = solid_cells(model)
    corners = cells.shape[1]
    sides = np.concatenate([np.delete(cells, apex, axis=1) for apex in range(corners)])
    ordered = np.sort(sides, axis=1)
    apexes = cells.T.ravel()
    above = volumes_of(model, np.column_stack([ordered, apexes]), model.positions) > 0
    digits = model.mass_count ** np.arange(corners - 2, -1, -1)
    _, firsts, numbers = np.unique(ordered @ digits, return_index=True, return_inverse=True)
    sides = ordered[firsts]
    both = np.bincount(numbers, above, len(sides)) * np.bincount(numbers, ~above, len(sides))
    kept = np.flatnonzero(both == 0)
    kept = kept if model.planar else kept[_one_sheet(model.positions, sides[kept])]
    sides = sides[kept]
    edges = model.positions[np.column_stack([sides[:, 1:], apexes[firsts[kept]]])]
    edges -= model.positions[sides[:, :1]]
    normals = np.cross(edges[:, 0], (0, 1, 0) if model.planar else edges[:, 1])
    normals *= -np.sign((normals * edges[:, -1]).sum(axis=1, keepdims=True))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def linked_in(groups: Ints) -> Bools:
        within = list(itertools.combinations(range(groups.shape[1]), 2))
        found = np.zeros(len(codes), bool)
        found[codes.searchsorted(np.sort(groups[:, within]) @ (model.mass_count, 1))] = True
        return found

    codes = np.unique(np.sort(model.pairs) @ (model.mass_count, 1))
    outer = codes[linked_in(sides) | ~linked_in(cells)]
    links = np.column_stack(np.divmod(outer, model.mass_count))
    touches = np.ones(model.mass_count, bool)  # As a mass with no link does
    touches[model.pairs] = False
    touches[links] = True
    masses = np.flatnonzero(touches)[:, None]
    faces = np.zeros((0, 3), np.int64) if model.planar else sides
    return Outside(masses, links, faces, sides, normals)


def _one_sheet(positions: Floats, faces: Ints) -> Bools:
    """Which faces lie on no earlier one. Two diagonals cover a square twice."""
    ends = faces[:, [(0, 1), (0, 2), (1, 2)]]
    along = positions[ends[..., 1]] - positions[ends[..., 0]]
    inward = np.cross(along, np.cross(positions[faces[:, ::-1]] - positions[ends[..., 0]], along))
    inward /= np.linalg.norm(inward, axis=-1, keepdims=True)
    taken: defaultdict[tuple[int, ...], list[Floats]] = defaultdict(list)
    kept = np.zeros(len(faces), bool)
    for face, edges in enumerate(ends.tolist()):
        own = list(zip(map(tuple, edges), inward[face], strict=True))
        if all(way @ other < _ONE_SHEET for edge, way in own for other in taken[edge]):
            kept[face] = True
            for edge, way in own:
                taken[edge].append(way)
    return kept


def outer_links(model: Model) -> Bools:
    """Which links lie on the outside of a piece, or in no cell."""
    digits = (model.mass_count, 1)
    return np.isin(np.sort(model.pairs) @ digits, outside_of(model).links @ digits)
