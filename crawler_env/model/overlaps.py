"""Whether a start lies inside an obstacle, or one piece inside another."""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.cells import solid_cells
from crawler_env.model.features import Role, features_of, names_of
from crawler_env.model.model import Model
from crawler_env.model.shapes import Shape, distances, shapes_of

_GRAZING = 1e-3  # Of the skin, or with none of the body's size
_ENDS = 0.02  # The share of a link at each end that counts as its mass
_SEARCHES = 40


class _Parts(NamedTuple):
    """What can overlap. `rods` are the outer links, and each lone mass as a link to itself."""

    rods: Ints
    cells: Ints
    pieces: Ints
    shapes: list[Shape]


@lru_cache(maxsize=8)
def _parts_of(model: Model) -> _Parts:
    features = features_of(model)
    masses, links = (
        group.masses[group.role == Role.OWN]
        for group in map(features.groups.get, ("vertex", "edge"))
        if group
    )
    rods = np.vstack([links, np.setdiff1d(masses, links)[:, None].repeat(2, axis=1)])
    shapes = shapes_of(model.obstacles, model.planar)
    return _Parts(rods, solid_cells(model), features.pieces, shapes)


def require_clear(
    model: Model, positions: Floats, shapes: Sequence[Shape] = (), titles: Sequence[str] = ()
) -> None:
    """Refuse a start with an overlap. `shapes` are further obstacles, with these `titles`."""
    is_usual = positions is model.positions and not shapes
    found = own_overlaps(model) if is_usual else overlaps(model, positions, shapes, titles)
    if overlap := next(iter(found), None):
        raise InputError(
            f"at the start, {overlap[1]}; move it out, or let crawler_env.bodies.in_world or "
            "with_object lift it clear"
        )


@lru_cache(maxsize=8)
def own_overlaps(model: Model) -> list[tuple[Ints, str]]:
    """The first overlap at the model's own positions, if there is one."""
    return list(itertools.islice(overlaps(model, model.positions), 1))


def overlaps(
    model: Model, positions: Floats, shapes: Sequence[Shape] = (), more: Sequence[str] = ()
) -> Iterator[tuple[Ints, str]]:
    """Yield each overlap's masses and its description, for positions (..., masses, 3)."""
    if not (model.solid or model.obstacles or shapes):
        return
    points = positions.reshape(-1, model.mass_count, 3) * (1, not model.planar, 1)
    parts = _parts_of(model)
    parts = parts._replace(shapes=[*parts.shapes, *shapes])
    names, titles = names_of(model)
    titles = [*titles, *more]

    def called(rod: Ints) -> str:
        part = f"mass {rod[0]}" if rod[0] == rod[1] else f"the link from mass {rod[0]} to {rod[1]}"
        return part if names[rod[0]] == "body" else f"{part} of {names[rod[0]]!r}"

    for rod, shape in _in_obstacles(model, parts, points):
        yield rod, f"{called(rod)} lies in {titles[shape.source]}"
    if not model.solid:
        return
    for rod, other in _in_pieces(model, parts, points):
        name = names[other[0]]
        whole = f"the body at mass {other[0]}" if name == "body" else repr(name)
        yield np.append(rod, other), f"{called(rod)} lies in {whole}, or on it with no skin between"


def _near(first: Floats, second: Floats, reach: Floats | float, apart: bool = False) -> Ints:
    """Find the features that may come within `reach` of points: the broad phase.

    first: the features, as (crawlers, features, corners, 3).
    second: the points (points, 3), or (crawlers, points, 3) if each crawler's are `apart`.

    Each row of the result has a crawler, a feature and a point.
    """
    from scipy.spatial import KDTree

    middles = first.mean(axis=2)
    reach = reach + np.linalg.norm(first - middles[:, :, None], axis=-1).max(initial=0)
    if apart:  # A fourth axis keeps the crawlers from meeting.
        far = 2 * np.max(reach, initial=0) * np.arange(len(first))[:, None, None]
        middles, second = (np.dstack([x, far + 0 * x[..., :1]]) for x in (middles, second))
    tree = KDTree(middles.reshape(-1, middles.shape[-1]))
    lists = tree.query_ball_point(second.reshape(-1, second.shape[-1]), reach)
    own = np.concatenate([[], *lists]).astype(np.int64)
    other = np.repeat(np.arange(len(lists)) % second.shape[-2], [len(each) for each in lists])
    return np.column_stack([*divmod(own, first.shape[1]), other])


def _in_obstacles(model: Model, parts: _Parts, points: Floats) -> Iterator[tuple[Ints, Shape]]:
    """Yield the rods that lie in obstacles, each with its obstacle's shape.

    A soft law lets the weight sink in. A link that touches with its core has no way out.
    """
    rods = parts.rods[~model.fixed[parts.rods].all(axis=1)]
    if not (parts.shapes and len(rods)):
        return
    skin = model.solid.skin if model.solid else 0.0
    grazing = _GRAZING * (skin or model.size)
    sinkage = 2 * model.mass.sum() * model.gravity / max(model.ground.stiffness, 1e-300) - skin
    centres = np.array([each.center for each in parts.shapes])
    axes = np.array([each.axes for each in parts.shapes])
    halves = np.array([each.half for each in parts.shapes])
    radii = np.array([each.radius for each in parts.shapes])
    reach = np.linalg.norm(halves, axis=1) + radii + grazing
    crawler, rod, shape = _near(points[:, rods], centres, reach).T
    ends = (points[crawler[:, None], rods[rod]] - centres[shape, None]) @ axes[shape]

    def distance(share: Floats | float) -> Floats:
        place = ends[:, 0] + np.reshape(share, (-1, 1)) * (ends[:, 1] - ends[:, 0])
        return distances(place, halves[shape], radii[shape])

    at_ends = np.column_stack([distance(0.0), distance(1.0)])
    for row, end in np.argwhere(at_ends < -max(sinkage, grazing)):
        yield rods[rod[row], [end, end]], parts.shapes[shape[row]]
    close = at_ends.min(axis=1) < np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2 + grazing
    past_faces = np.abs(ends) - halves[shape, None] - radii[shape, None, None]
    beyond = (past_faces > grazing) * np.sign(ends)
    close &= ~(beyond.prod(axis=1) > 0).any(axis=1)  # Both ends lie beyond one face.
    if not close.any():
        return
    rod = rod[close]
    shape = shape[close]
    ends = ends[close]
    at_ends = at_ends[close]
    low = np.full(len(rod), _ENDS)
    high = np.full(len(rod), 1 - _ENDS)
    for _ in range(_SEARCHES):  # The distance from a convex shape has one minimum along a line.
        left = (2 * low + high) / 3
        right = (low + 2 * high) / 3
        falls = distance(left) > distance(right)
        low = np.where(falls, left, low)
        high = np.where(falls, high, right)
    overhangs = (at_ends.max(axis=1) > grazing) & (sinkage < 0) & (radii[shape] == 0)
    limit = np.where(overhangs, grazing * _ENDS, -max(sinkage, grazing))
    for row in np.flatnonzero(distance(low) < limit):
        yield rods[rod[row]], parts.shapes[shape[row]]


def _in_pieces(model: Model, parts: _Parts, points: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield the rods that lie in other pieces' cells. In the plane, a rod is a flat cell too."""
    if not parts.pieces.any():
        return
    axes = [0, 2] if model.planar else [0, 1, 2]
    links = parts.rods[parts.rods[:, 0] != parts.rods[:, 1]]
    for cells in (parts.cells, links) if model.planar else (parts.cells,):
        corners = points[:, cells]
        reach = np.linalg.norm(corners - corners[:, :, :1], axis=-1).max(initial=0)
        found = _near(points[:, parts.rods], corners.mean(axis=2), reach, apart=True)
        rod_pieces = parts.pieces[parts.rods[found[:, 1], 0]]
        found = found[rod_pieces != parts.pieces[cells[found[:, 2], 0]]]
        crawler = found[:, :1]
        rods = parts.rods[found[:, 1]]
        cells = cells[found[:, 2]]
        corners = points[crawler, cells][..., axes]
        ends = points[crawler, rods][..., axes]
        gaps = np.maximum(ends.min(1) - corners.max(1), corners.min(1) - ends.max(1))
        if not (close := gaps.max(axis=1, initial=-np.inf) < _GRAZING * model.size).any():
            continue
        rods = rods[close]
        cells = cells[close]
        corners = corners[close]
        ends = ends[close]
        edges = corners[:, 1:] - corners[:, :1]
        if cells.shape[1] == 2:
            edges = np.hstack([edges, 1e-6 * edges[..., ::-1] * (1, -1)])
        shares = (ends - corners[:, :1]) @ np.linalg.pinv(edges)
        first, last = np.dstack([shares, 1 - shares.sum(axis=2)]).swapaxes(0, 1) + 1e-6
        # The rod is in the cell where all of these barycentric coordinates are above 0.
        zero = first / np.where(first == last, 1.0, first - last)
        enters = np.where(first < 0, np.where(last < 0, 2.0, zero), 0.0).max(axis=1)
        leaves = np.where(last < 0, zero, 1.0).min(axis=1)
        yield from zip(rods[enters <= leaves], cells[enters <= leaves], strict=True)
