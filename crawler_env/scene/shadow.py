"""A body's shadow, as a mesh that follows the points on the ground below its masses."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.scene import look

_PLANAR_DEPTH = 0.15  # Body sizes to each side
_SPREAD = 1.6  # A link's shadow is this much wider than the link.
_ANGLES = np.pi / 4 * np.array([(0, 1, 2, 3), (0, 3, 4, 7), (4, 5, 6, 7)])
_OCTAGON = np.stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES], axis=-1)  # In three quads


class Shadow(NamedTuple):
    """Quadrilaterals. Each corner lies at its `offsets` (n, 4, 3) from one of `masses` (n, 4)."""

    masses: Ints
    offsets: Floats

    def quads(self, below: Floats) -> Floats:
        """The corners (n, 4, 3), from the point on the ground below each mass."""
        return np.asarray(below[self.masses] + self.offsets)


def shadow_of(body: look.Look) -> Shadow:
    """The shadow of the faces, links and masses that are drawn. With no floor, it is empty."""
    model = body.model
    if not model.ground.floor:
        return Shadow(np.zeros((0, 4), np.int64), np.zeros((0, 4, 3)))
    faces = body.faces.corners
    pairs = model.pairs[body.loose_links]
    half_widths = _SPREAD / 2 * body.link_widths[body.loose_links]
    discs = body.masses.repeat(len(_OCTAGON) * 4).reshape(-1, 4)
    parts = [
        Shadow(discs, np.tile(body.radius * _OCTAGON, (len(body.masses), 1, 1))),
        _swept(pairs, half_widths, axis=1),
    ]
    if model.planar:  # From above, a face is a line, which its diagonals cover. It gets some depth.
        diagonals = faces[:, (0, 2, 1, 3)].reshape(-1, 2)
        parts.append(_swept(diagonals, np.full(len(diagonals), _PLANAR_DEPTH * model.size), axis=1))
    else:  # Swept along both axes, a link has a width whichever way it points.
        parts += [_swept(pairs, half_widths, axis=0), Shadow(faces, np.zeros((len(faces), 4, 3)))]
    return Shadow(*map(np.concatenate, zip(*parts, strict=True)))


def _swept(pairs: Ints, half_widths: Floats, axis: int) -> Shadow:
    """The lines between `pairs` (n, 2) of masses, each moved to both sides along an axis."""
    offsets = np.zeros((len(pairs), 4, 3))
    offsets[..., axis] = np.outer(half_widths, (1, 1, -1, -1))
    return Shadow(pairs[:, (0, 1, 1, 0)], offsets)
