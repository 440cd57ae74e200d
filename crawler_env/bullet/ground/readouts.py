"""What the ground did to attached bodies in the last step."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from crawler_env.bullet.ground.attachment import Attachment
from crawler_env.bullet.ground.solver.touch import depths_of, locate_far_points
from crawler_env.checks import Floats


def _column(attached: Iterable[Attachment], name: str, *shape: int) -> Floats:
    return np.concatenate([np.empty((0, *shape)), *(each.rig.points[name] for each in attached)])


def places(attached: Iterable[Attachment]) -> Floats:
    for each in attached:
        locate_far_points(each.rig)
    return _column(attached, "place", 3)


def depths(attached: Iterable[Attachment]) -> Floats:
    return np.concatenate([np.empty(0), *(depths_of(each.rig) for each in attached)])


def forces(attached: Iterable[Attachment]) -> Floats:
    own, axes = _column(attached, "force", 6)[:, :3], _column(attached, "axes", 3, 3)
    return np.asarray(np.einsum("pa,pax->px", own, axes))


def slip_speeds(attached: Iterable[Attachment]) -> Floats:
    along = _column(attached, "velocity", 6)[:, :2]
    return np.asarray(np.hypot(*along.T) * (depths(attached) > 0))


def contact_points(attachment: Attachment, link: int | str | None) -> list[tuple[Any, ...]]:
    skeleton, floor, points = attachment.skeleton, attachment.plan.floor, attachment.rig.points
    touching = (points["sunk"] > 0) | (points["force"][:, 2] != 0)
    if link is not None:
        touching &= points["link"] == skeleton.link_index(link) + 1
    found = []
    for point in points[touching]:
        first, second, normal = map(tuple, point["axes"].tolist())
        (along, aside, push), sunk = point["force"][:3].tolist(), float(point["sunk"])
        on_robot, on_floor = point["place"], point["place"] + sunk * point["axes"][2]
        bodies = skeleton.body, floor.body, int(point["link"]) - 1, floor.link
        where = tuple(on_robot.tolist()), tuple(on_floor.tolist()), normal, -sunk
        found.append((0, *bodies, *where, push, along, first, aside, second))
    return found
