"""What the ground did to attached bodies in the last step."""

from typing import Any, NamedTuple

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.bullet.ground.solver.tables import NONE
from crawler_env.bullet.ground.solver.touch import locate_points
from crawler_env.bullet.ground.stepper import Stepper
from crawler_env.checks import Floats
from crawler_env.physics.terms.ground import depth_of

_BREAKING = 0.02  # Of a link's radius: Bullet lists a contact until its gap is wider.


class AtPoints(NamedTuple):
    """A row for each point. A contact on an edge or a face counts toward its shape's nearest."""

    places: Floats  # (points, 3)
    depths: Floats  # (points,)
    forces: Floats  # (points, 3)
    slip_speeds: Floats  # (points,)


def at_points(stepper: Stepper | None) -> AtPoints:
    count = len(stepper.scene.points) if stepper else 0
    found = AtPoints(np.zeros((count, 3)), np.zeros(count), np.zeros((count, 3)), np.zeros(count))
    if stepper is None:
        return found
    scene = stepper.scene
    contacts = stepper.contacts[np.argsort(stepper.contacts["sunk"])]
    locate_points(scene, found.places)
    rows = contacts["point"].copy()
    depths = np.zeros(len(contacts))
    for index in np.flatnonzero(rows == NONE):
        first, end = scene.shapes[["first_point", "end_point"]][contacts["shape"][index]]
        distances = np.linalg.norm(found.places[first:end] - contacts["place"][index], axis=1)
        rows[index] = first + distances.argmin()
    for body, robot in enumerate(stepper.robots.values()):
        own = contacts["body"] == body
        depths[own] = depth_of(robot.law, contacts["sunk"][own])
    # The deepest comes last, and so is the one that stays.
    found.places[rows] = contacts["place"]
    found.depths[rows] = depths
    found.slip_speeds[rows] = np.where(depths > 0, np.hypot(*contacts["velocity"][:, :2].T), 0.0)
    forces = np.einsum("pa,pax->px", contacts["force"][:, :3], contacts["axes"])
    np.add.at(found.forces, rows, forces)
    return found


def contact_points(stepper: Stepper, robot: int, link: int | str | None) -> list[tuple[Any, ...]]:
    """Return a robot's contacts of the last step, laid out as `getContactPoints` has them."""
    contacts = stepper.contacts
    skeleton = stepper.robots[robot].skeleton
    touching = (contacts["sunk"] > 0) | (contacts["force"][:, 2] != 0)
    touching &= contacts["body"] == list(stepper.robots).index(robot)
    if link is not None:
        touching &= contacts["link"] == skeleton.link_index(link) + 1
    found = []
    for contact in contacts[touching]:
        first, second, normal = map(tuple, contact["axes"].tolist())
        along, aside, push = contact["force"][:3].tolist()
        sunk = float(contact["sunk"])
        on_robot = contact["place"]
        on_floor = contact["place"] + sunk * contact["axes"][2]
        floor, floor_link = stepper.owners[contact["part"]]
        bodies = robot, floor, int(contact["link"]) - 1, floor_link
        where = tuple(on_robot.tolist()), tuple(on_floor.tolist()), normal, -sunk
        found.append((0, *bodies, *where, push, along, first, aside, second))
    return found


def near_points(stepper: Stepper, robot: int, link: int | str | None) -> list[tuple[Any, ...]]:
    """Return the points that Bullet would list with no force, on links just clear of a floor."""
    own = stepper.robots[robot]
    contacts = contact_points(stepper, robot, link)
    widest = _BREAKING * own.rig.links["radius"]
    listed = {point[2:5] for point in contacts}
    asked = {} if link is None else {"linkIndexA": own.skeleton.link_index(link)}
    found = []
    for floor in own.floors:
        if floor.body < 0:
            continue
        closest = pybullet.getClosestPoints(
            robot, floor.body, widest.max(), **asked, physicsClientId=own.skeleton.client
        )
        for point in closest or ():
            row = point[3] + 1  # That of the robot's link
            gap = point[8]
            if row in own.points["link"] and gap < widest[row] and point[2:5] not in listed:
                found.append(point)
    return found
