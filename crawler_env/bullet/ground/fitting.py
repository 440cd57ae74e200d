"""From what the user asks for to a body's contact points, with every check on the way."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.ground.hulls import LinkShape, hull_of, shape_of
from crawler_env.bullet.ground.skeleton import MULTIBODY, Skeleton, body_type
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.pieces import gauge
from crawler_env.errors import InputError

MAX_POINTS = 256  # Given by hand
LinkChoice = int | str | Iterable[int | str]


def robot_skeleton(client: int, body: Any) -> Skeleton:
    skeleton = Skeleton(client, body)
    if body_type(client, skeleton.body) != MULTIBODY:
        raise InputError(
            f"body {body} is in maximal coordinates, or is soft; load it with "
            "useMaximalCoordinates=False"
        )
    return skeleton


def _indices(skeleton: Skeleton, links: LinkChoice) -> list[int]:
    named = [links] if isinstance(links, str) or not isinstance(links, Iterable) else links
    return [skeleton.link_index(link) for link in named]


def _cannot_move(skeleton: Skeleton, link: int) -> InputError:
    return InputError(
        f"{skeleton.described(link)} cannot move; attach a link that has mass and is not fixed to "
        "the world"
    )


def points_by_hand(
    skeleton: Skeleton,
    links: LinkChoice,
    radius: ArrayLike,
    offsets: ArrayLike,
    earlier: list[LinkShape],
) -> tuple[list[LinkShape], float]:
    """A shape for each point, and the largest vertical mobility among them."""
    indices = _indices(skeleton, links)
    spots = np.atleast_2d(checks.numbers("offsets", offsets))
    if spots.ndim != 2 or spots.shape[1] != 3:
        raise InputError(f"offsets has shape {spots.shape}; give [x, y, z], or a list of them")
    checks.whole("the count of points", len(indices) * len(spots), 1, MAX_POINTS)
    new = np.zeros(len(indices) * len(spots), tables.POINT)
    new["link"] = np.repeat(indices, len(spots)) + 1
    new["offset"] = np.vstack([skeleton.in_inertial_frame(link, spots) for link in indices])
    new["radius"] = checks.one_each("radius", radius, len(new), "point", "non-negative")
    every = np.concatenate([*(shape.points for shape in earlier), new])
    spheres = np.column_stack([every[name] for name in ("link", "offset", "radius", "bearing")])
    if len(np.unique(spheres, axis=0)) < len(spheres):
        raise InputError(
            f"body {skeleton.body} would have the same contact point twice; attach it once"
        )
    mobility = skeleton.mobility(list(new["link"] - 1), new["offset"], new["radius"])
    for index, row in enumerate(new["link"]):
        if not mobility[index, :, index].any():
            raise _cannot_move(skeleton, row - 1)
    shapes = []
    for point in np.split(new, len(new)):
        hull = hull_of(point["offset"], point["radius"][0])
        shapes.append(LinkShape(int(point["link"][0]) - 1, hull, point))
    vertical_mobilities = mobility[:, 2, :, 2].diagonal()
    return shapes, float(vertical_mobilities.max())


def points_from_shapes(skeleton: Skeleton, links: LinkChoice | None) -> list[LinkShape]:
    """The convex pieces of these links, or of all that can move."""
    if links is None:
        chosen = [link for link in skeleton.indices if skeleton.moves(link)]
    else:
        chosen = list(dict.fromkeys(_indices(skeleton, links)))
    found = []
    with gauge(skeleton.client, skeleton.body) as measure:
        for link in chosen:
            if not skeleton.moves(link):
                raise _cannot_move(skeleton, link)
            pieces = measure.pieces(link)
            if not pieces and (links is not None or measure.has_shape(link)):
                raise InputError(
                    f"{skeleton.described(link)} has no convex collision shape; give it one, leave "
                    "it out of `links`, or give it points with `attach`"
                )
            found += [shape_of(link, piece) for piece in pieces]
    if not found:
        raise InputError(
            f"body {skeleton.body} has no link that can move and has a collision shape; give the "
            "robot's id before the floor's, or give it points with `attach`"
        )
    return found


def solid_links(skeleton: Skeleton, shapes: list[LinkShape]) -> list[int]:
    """Return the links of these shapes that native contact acts on."""
    links = dict.fromkeys(shape.link for shape in shapes)
    with gauge(skeleton.client, skeleton.body) as measure:
        return list(filter(measure.has_shape, links))
