"""Whether a triangle (planar) or a tetrahedron of links has turned inside out."""

import itertools
from collections.abc import Iterator

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import Real, least
from crawler_env.compiled.vectors import Vector
from crawler_env.errors import InputError
from crawler_env.model.model import Model

_MOST_CELLS = 200_000
_FLAT = 1e-3  # Of the product of three edges. A cell that is flatter at rest has no inside.


def _cliques(later: list[set[int]], chosen: list[int], size: int) -> Iterator[list[int]]:
    if len(chosen) == size:
        yield chosen
        return
    common = set.intersection(*(later[mass] for mass in chosen)) if chosen else range(len(later))
    for mass in sorted(common):
        yield from _cliques(later, [*chosen, mass], size)


def cells_of(model: Model) -> Ints:
    """(cells, 3 or 4): masses that are all linked, in an order that gives a positive volume."""
    later: list[set[int]] = [set() for _ in range(model.mass_count)]
    for first, second in np.sort(model.pairs).tolist():
        later[first].add(second)
    corners = 3 if model.planar else 4
    found = list(itertools.islice(_cliques(later, [], corners), _MOST_CELLS + 1))
    if len(found) > _MOST_CELLS:
        raise InputError(
            f"the model {model.name!r} has over {_MOST_CELLS:,} cells of links to watch; "
            "set end_on_inversion=False"
        )
    cells: Ints = np.array(found, np.int64).reshape(-1, corners)
    edges = _edges(model, cells, model.positions)
    volumes = np.linalg.det(edges)
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    solid: Bools = np.abs(volumes) > _FLAT * np.linalg.norm(edges, axis=2).prod(axis=1)
    return cells[solid]


def volumes_of(model: Model, cells: Ints, positions: Floats) -> Floats:
    """(..., cells), up to one factor. It is below 0 for a cell that is inside out."""
    return np.asarray(np.linalg.det(_edges(model, cells, positions)))


def _edges(model: Model, cells: Ints, positions: Floats) -> Floats:
    points = positions[..., ::2] if model.planar else positions
    return np.asarray(points[..., cells[:, 1:], :] - points[..., cells[:, :1], :])


def least_volume(positions: Vector, planar: bool) -> Real:
    """Traced, from the settings' field "cells". It is below 0 where a cell is inside out."""
    corners = Field("settings", "cells", "cell", 4 - planar, is_index=True).places()
    first, *others = (positions.at(corner) for corner in corners)
    face = (others[0] - first).cross(others[1] - first)
    return least(-face.y if planar else face.dot(others[2] - first), "cell")
