"""All that can touch, as vertices, edges, faces and boxes.

A sphere is a vertex with a radius, and a capsule is an edge and its two ends. A box meets masses as
a whole, so that it can push one out from inside. It meets links and faces with its *rim*: its
corners, and in space its edges.
"""

import itertools
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.model.cells import Outside, outside_of
from crawler_env.model.model import Model, contact_scale, is_uneven, slope_of
from crawler_env.model.obstacles import title_of
from crawler_env.model.pieces import pieces_of
from crawler_env.model.seams import CORNERS, FACE_CORNERS, plugs_of, seams_of
from crawler_env.model.shapes import Shape, shapes_of
from crawler_env.model.solid import USUAL_SKIN

CORNER_COUNTS = {"vertex": 1, "edge": 2, "face": 3, "box": 1}
_EDGES = [(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit]


class Role(IntEnum):
    OWN, OBSTACLE, RIM = range(3)


class Group(NamedTuple):
    """Features of one sort, in rows. `corners` is (rows, corners, 3), as at the start.

    `masses` are those corners of the model's OWN features, and else 0. An `owner` is one of the
    model's pieces, or else an obstacle's index after them.
    """

    corners: Floats
    masses: Ints
    radius: Floats
    owner: Ints
    role: Ints


class Boxes(NamedTuple):
    """The boxes' frames, about their centres, which are their `corners` in a `Group`.

    axes: (boxes, 3, 3), as rows.
    limits: (boxes, 3, 2), the faces' places along those.
    seams: (boxes, 3, 2), across which a box's share of a load fades out. Absent ones lie far off.
    """

    axes: Floats
    limits: Floats
    seams: Floats


class Features(NamedTuple):
    groups: dict[str, Group]
    boxes: Boxes
    pieces: Ints  # Of each mass


class TriangleMesh(NamedTuple):
    """A surface of another program's obstacle. In the plane, its `faces` have two corners."""

    source: int
    points: Floats
    faces: Ints
    radius: float


def names_of(model: Model) -> tuple[list[str], list[str]]:
    """What each mass is part of, and what each obstacle is called."""
    names = ["body"] * model.mass_count
    for name, masses in model.objects.items():
        for mass in masses:
            names[mass] = name
    return names, [title_of(model.obstacles, index) for index in range(len(model.obstacles))]


@lru_cache(maxsize=8)
def features_of(model: Model) -> Features:
    return features_among(model, shapes_of(model.obstacles, model.planar))


def features_among(
    model: Model,
    shapes: Sequence[Shape],
    meshes: Sequence[TriangleMesh] = (),
    movers: Sequence[int] = (),
    outside: Outside | None = None,
) -> Features:
    """The features of a model and these obstacles. `movers` are sources with no seams."""
    pieces = pieces_of(model.mass_count, model.pairs)
    outside = outside or outside_of(model)
    parts: dict[str, list[Group]] = {sort: [] for sort in CORNER_COUNTS}

    def add(sort: str, corners: Floats, radius: Any, source: Any, role: Role) -> None:
        each = np.ones(len(corners), np.int64)
        owner = (pieces.max() + 1 + source) * each
        masses = np.zeros(corners.shape[:2], np.int64)
        parts[sort].append(Group(corners, masses, np.multiply(radius, each), owner, role * each))

    for sort, masses in zip(CORNER_COUNTS, outside[:3], strict=False):
        radii = np.zeros(len(masses))
        roles = np.full(len(masses), Role.OWN, np.int64)
        owners = pieces[masses[:, 0]]
        parts[sort].append(Group(model.positions[masses], masses, radii, owners, roles))
    for shape in (each for each in shapes if each.radius):
        ends = np.unique(shape.center + (CORNERS[[0, -1]] * shape.half) @ shape.axes.T, axis=0)
        add("vertex", ends[:, None], shape.radius, shape.source, Role.OBSTACLE)
        if len(ends) == 2:
            add("edge", ends[None], shape.radius, shape.source, Role.OBSTACLE)
    for mesh in meshes:
        for sort, size in list(CORNER_COUNTS.items())[: mesh.faces.shape[1]]:
            within = mesh.faces[:, list(itertools.combinations(range(mesh.faces.shape[1]), size))]
            corners = np.unique(np.sort(within.reshape(-1, size)), axis=0)
            add(sort, mesh.points[corners], mesh.radius, mesh.source, Role.OBSTACLE)
    boxes = [shape for shape in shapes if not shape.radius and shape.source not in movers]
    if not model.solid:  # A skin keeps a mass out of every crack.
        boxes += plugs_of(boxes, USUAL_SKIN * contact_scale(model))
    still = len(boxes)
    boxes += [shape for shape in shapes if not shape.radius and shape.source in movers]
    growth, flush = np.zeros((2, len(boxes), 3, 2))
    growth[:still], flush[:still] = seams_of(boxes[:still], _floor_of(model), contact_scale(model))
    centres = np.reshape([x.center for x in boxes], (-1, 1, 3))
    sources = [x.source for x in boxes]
    add("box", centres, 0.0, np.array(sources, np.int64), Role.OBSTACLE)
    for rim in _rims(model, boxes, growth, flush, still):
        add(*rim, Role.RIM)
    faces = np.reshape([box.half for box in boxes], (-1, 3, 1)) * (-1, 1)
    frames = np.reshape([box.axes.T for box in boxes], (-1, 3, 3))
    seams = np.where(flush * growth > 0, faces, (-1e30, 1e30))
    groups = {k: Group(*map(np.concatenate, zip(*v, strict=True))) for k, v in parts.items()}
    return Features(groups, Boxes(frames, faces + growth * (-1, 1), seams), pieces)


def _floor_of(model: Model) -> Floats | None:
    is_plane = model.ground.floor and not is_uneven(model)
    return np.append(-slope_of(model), 1.0) if is_plane else None


def _rims(
    model: Model, boxes: Sequence[Shape], growth: Floats, flush: Floats, still: int
) -> list[tuple[str, Floats, Floats, Ints]]:
    """The boxes' corners, and in space their edges: each sort with its corners, radii and sources.

    Without [solid] a link has no skin, so the rim is rounded to give it one.
    """
    found = []
    rounding = USUAL_SKIN * contact_scale(model)
    for sort, groups in (("vertex", np.arange(8)[:, None]), ("edge", np.array(_EDGES))):
        rows = []
        # (3, 2, groups): whether a face has the whole feature
        on_face = np.array([np.isin(groups, x).all(axis=1) for x in FACE_CORNERS.reshape(6, 4)])
        for index, (box, hidden) in enumerate(zip(boxes, growth > 0, strict=True)):
            radius = 0.0 if model.solid else min(rounding, *box.half[box.half > 0])
            reach = box.half[:, None] - radius * (~hidden & (box.half[:, None] > 0))
            reach = reach + growth[index] * (1 - flush[index])
            points = box.center + np.where(CORNERS > 0, reach[:, 1], -reach[:, 0]) @ box.axes.T
            # A corner in space ends three edges, and is needed while any of them is.
            buried = on_face[hidden.ravel()].sum(axis=0) > (sort == "vertex" and not model.planar)
            rows += [
                (*points[each].ravel(), radius, index * (index >= still), box.source)
                for each in groups[~buried]
            ]
        table = np.reshape(rows, (-1, 3 * groups.shape[1] + 3))
        places = np.rint(table[:, :-1] / contact_scale(model) * 1e6)
        table = table[np.sort(np.unique(places, axis=0, return_index=True)[1])]
        corners = table[:, :-3].reshape(-1, groups.shape[1], 3)
        found.append((sort, corners, table[:, -3], table[:, -1].astype(np.int64)))
    return found[:1] if model.planar else found
