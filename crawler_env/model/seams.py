"""Where a box lies against the floor or another box.

A mass sinks a little into what it stands on. It would slip under a wall that ends at the floor, or
into the crack between two steps. So a face that is wholly covered moves into its cover, and a
plug fills the crack between two faces that cover each other in part.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.model.shapes import Shape

CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
FACE_CORNERS = np.array([[np.flatnonzero(axis == s) for s in (-1, 1)] for axis in CORNERS.T])
"""(3 axes, 2 sides, 4): which corners each face has."""

_TOUCHING = 1e-6  # Of the reach
_AT_ONCE = 2**22


class Seams(NamedTuple):
    """What becomes of each face of some boxes, as (boxes, 3 axes, 2 sides).

    `growth` is how far it moves out. A face is `flush` if it is also a face of its cover. The two
    boxes then share the load near it, so that a mass slides across as on one box.
    """

    growth: Floats
    flush: Bools


def seams_of(boxes: Sequence[Shape], floor: Floats | None, reach: float) -> Seams:
    """Find the covered faces, each of which moves by `reach` at most.

    `floor` is the normal of a plane through the origin.
    """
    centres = np.reshape([box.center for box in boxes], (-1, 3))
    axes = np.reshape([box.axes for box in boxes], (-1, 3, 3))
    halves = np.reshape([box.half for box in boxes], (-1, 3))
    corners = centres[:, None] + (CORNERS * halves[:, None]) @ axes.swapaxes(1, 2)
    faces = corners[:, FACE_CORNERS].reshape(-1, 4, 3)
    slack = _TOUCHING * reach
    normals = (axes.swapaxes(1, 2)[:, :, None] * np.array([[-1.0], [1.0]])).reshape(-1, 3)
    face, cover = _within(faces.mean(axis=1), corners.min(axis=1), corners.max(axis=1), slack).T
    places = (faces[face] - centres[cover, None]) @ axes[cover]
    heading = normals[face, None] @ axes[cover]
    half = halves[cover, None]
    room = (half + slack - np.sign(heading) * places) / np.maximum(np.abs(heading), 1e-12)
    room = room.min(axis=(1, 2)) - slack
    covered = (np.abs(places) <= half + slack).all(axis=(1, 2)) & (room > slack)
    growth = np.zeros(len(faces))
    flush = np.zeros(len(faces), bool)
    np.maximum.at(growth, face[covered], np.minimum(room[covered], reach))
    flush[face[covered & (np.abs(np.abs(places) - half) <= slack).all(axis=(1, 2))]] = True
    if floor is not None:
        growth[(faces @ floor <= slack).all(axis=1)] = reach
    return Seams(growth.reshape(-1, 3, 2) * (halves[..., None] > 0), flush.reshape(-1, 3, 2))


def plugs_of(boxes: Sequence[Shape], depth: float) -> list[Shape]:
    """A box for each two parallel ones whose faces meet in part, up to `depth` into both."""
    slack = _TOUCHING * depth
    centres = np.reshape([box.center for box in boxes], (-1, 3))
    extents = np.reshape([np.abs(box.axes) @ box.half for box in boxes], (-1, 3))
    plugs = []
    for index, box in enumerate(boxes):
        later = slice(index + 1, None)
        gaps = np.abs(centres[later] - box.center) - extents[later] - extents[index]
        for near in np.flatnonzero((gaps <= slack).all(axis=1)).tolist():
            if plug := _plug(box, boxes[index + 1 + near], depth, slack):
                plugs.append(plug)
    return plugs


def _plug(box: Shape, other: Shape, depth: float, slack: float) -> Shape | None:
    turn = np.abs(box.axes.T @ other.axes)
    if np.abs(turn - turn.round()).max() > _TOUCHING:
        return None
    # From here on, all is along the first box's axes, and from its centre.
    centre = (other.center - box.center) @ box.axes
    half = turn.round() @ other.half
    low = np.maximum(-box.half, centre - half)
    high = np.minimum(box.half, centre + half)
    shared = high - low
    across = (shared <= slack) & (box.half > 0)  # The axis along which they meet
    if across.sum() != 1 or shared.min() < -slack:
        return None
    if any((shared >= 2 * each - slack)[~across].all() for each in (box.half, half)):
        return None  # A face is wholly covered.
    into_both = np.minimum(depth, np.minimum(box.half, half))
    return box._replace(
        center=box.center + box.axes @ (low + high) / 2,
        half=np.where(across, into_both, shared / 2),
    )


def _within(points: Floats, lows: Floats, highs: Floats, slack: float) -> np.ndarray:
    """Pair each point with each upright box that it lies in, as (found, 2)."""
    found = [np.zeros((0, 2), int)]
    step = _AT_ONCE // max(len(lows), 1)
    for start in range(0, len(points), step):
        some = points[start : start + step]
        inside = True
        for along, low, high in zip(some.T[..., None], lows.T, highs.T, strict=True):
            inside = inside & (along >= low - slack) & (along <= high + slack)
        found.append(np.argwhere(inside) + np.array([start, 0]))
    return np.concatenate(found)
