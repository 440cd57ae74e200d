"""Laying robots and floors out in one scene's tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from crawler_env.bullet.ground.attachment import Attachment
from crawler_env.bullet.ground.floors import Floor
from crawler_env.bullet.ground.hulls import bounds_of
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.scene import rig_at
from crawler_env.bullet.ground.solver.tables import NONE, Hull, Rigs, RigTable, Scene
from crawler_env.bullet.ground.tracking import Tracked
from crawler_env.errors import InputError

_FIRST_ROOM = 64
MOST_CONTACTS = 65_536
_TRIANGLE = 3, 5, 3  # Its vertices, planes and edges


def scene_of(bodies: Mapping[int, Tracked], floors: Sequence[Floor]) -> Scene:
    """The bodies and the floors then work on views of it."""
    rigs = _stacked([each.rig for each in bodies.values()])
    rows = {x: k for k, x in enumerate(bodies)}
    hulls: list[Hull] = []
    shapes, points = _shapes([*bodies.values()], rigs, hulls)
    parts, elements, corners, boxes = _parts(floors, hulls)
    meets = np.zeros((len(bodies), len(parts)), bool)
    start = 0
    for floor in floors:
        own = slice(start, start := start + len(floor.parts))
        parts["body"][own] = NONE if floor.is_endless else rows.get(floor.body, NONE)
        meets[:, own] = [[isinstance(x, Attachment) and floor in x.floors] for x in bodies.values()]
        floor.use(parts[own])
    rigs.settings["is_floor"] = np.isin(range(len(bodies)), parts["body"])
    for row, body in enumerate(bodies.values()):
        body.use(rig_at(rigs, row))
    nearby, contacts = _room(_FIRST_ROOM)
    tally = np.zeros(1, tables.TALLY)
    near_parts = np.zeros(len(parts), np.int64)
    every = tables.Floors(tally, parts, elements, corners, boxes, near_parts, nearby)
    return Scene(rigs, _pooled(hulls), every, shapes, points, meets, contacts)


def with_more_room(scene: Scene) -> Scene:
    room = len(scene.floors.nearby)
    if room >= MOST_CONTACTS:
        raise InputError(
            f"over {MOST_CONTACTS:,} points or triangles are about to touch, which is the limit; "
            "use coarser meshes, or a smaller time step"
        )
    nearby, contacts = _room(4 * room)
    contacts[:, :room] = scene.contacts
    floors = scene.floors._replace(nearby=nearby)
    return scene._replace(floors=floors, contacts=contacts)


def _room(room: int) -> tuple[RigTable, RigTable]:
    return np.zeros(room, tables.NEARBY), np.zeros((2, room), tables.CONTACT)


def room_to_solve(scene: Scene) -> tables.Problem:
    """Enough for the largest island that there can be."""
    (settings, _, dofs, *_) = scene.rigs
    room = scene.contacts.shape[1]
    coupled = bool(settings["is_floor"].any())
    size = dofs.size if coupled else dofs.shape[1]
    width = (1 + coupled) * dofs.shape[1]
    return tables.Problem(
        settings,
        dofs.reshape(-1),
        members=np.zeros(size, np.int64),
        filled=np.zeros(size, np.int64),
        mass=np.zeros((size, size)),
        hessian=np.zeros((size, size)),
        impulse=np.zeros(size),
        change=np.zeros(size),
        step=np.zeros(size),
        residual=np.zeros(size),
        contacts=scene.contacts[0],
        active=np.zeros(room, np.int64),
        columns=np.zeros((room, width), np.int64),
        rows=np.zeros((room, 6, width)),
    )


def _stacked(rigs: Sequence[tables.Rig]) -> Rigs:
    fields = []
    for arrays in zip(*rigs, strict=True):
        stack = np.zeros(
            (len(rigs), *np.max([each.shape for each in arrays], axis=0)), arrays[0].dtype
        )
        for row, each in enumerate(arrays):
            stack[row][tuple(map(slice, each.shape))] = each
        fields.append(stack)
    return Rigs(fields[0][:, 0], *fields[1:])


def _joined(arrays: Sequence[RigTable], kind: np.dtype[np.void]) -> RigTable:
    """`concatenate` would drop the padding between fields."""
    joined = np.zeros(sum(map(len, arrays)), kind)
    joined[:] = np.concatenate(arrays)
    return joined


def _shapes(bodies: Sequence[Tracked], rigs: Rigs, hulls: list[Hull]) -> tuple[RigTable, RigTable]:
    """This adds their hulls."""
    owned = [each.shapes if isinstance(each, Attachment) else [] for each in bodies]
    every = [shape for own in owned for shape in own]
    counts = [*map(len, owned)]
    shapes = np.zeros(len(every), tables.SHAPE)
    bounds = np.array([bounds_of(x.hull) for x in every])
    rigs.settings["end_shape"] = np.cumsum(counts)
    rigs.settings["first_shape"] = rigs.settings["end_shape"] - counts
    shapes["body"] = np.repeat(range(len(bodies)), counts)
    shapes["link"] = [x.link + 1 for x in every]
    shapes["hull"] = 1 + np.arange(len(every))
    shapes["radius"] = [x.hull.radius for x in every]
    shapes["end_point"] = np.cumsum([len(shape.points) for shape in every])
    shapes["first_point"][1:] = shapes["end_point"][:-1]
    shapes["centre"] = bounds.mean(axis=1)
    shapes["half"] = np.ptp(bounds, axis=1) / 2
    hulls += [shape.hull for shape in every]
    return shapes, _joined([shape.points for shape in every], tables.POINT)


def _parts(floors: Sequence[Floor], hulls: list[Hull]) -> tuple[RigTable, ...]:
    """This adds their hulls."""
    parts = _joined([floor.parts for floor in floors], tables.PART)
    surfaces = [surface for floor in floors for surface in floor.surfaces]
    elements = _joined([each.elements for each in surfaces], tables.ELEMENT)
    corners = boxes = first = 0
    for part, surface in zip(parts, surfaces, strict=True):
        own = elements[first : first + len(surface.elements)]
        own["corners"] += corners
        own["hull"][own["hull"] != NONE] += 1 + len(hulls)
        part["first_element"] = first
        part["end_element"] = first + len(own)
        part["up"] = surface.up
        part["first_box"] = boxes
        part["leaves"] = len(surface.boxes) // 2
        hulls += surface.hulls
        corners = corners + len(surface.corners)
        boxes = boxes + len(surface.boxes)
        first += len(own)
    return parts, elements, *(np.vstack([each[k] for each in surfaces]) for k in (1, 3))


def _pooled(hulls: Sequence[Hull]) -> tables.Hulls:
    """After a first hull of zeros, which has room for a copy of any other."""
    sizes = np.array([[*map(len, hull[:3])] for hull in hulls])
    sizes = np.vstack([np.maximum(sizes.max(axis=0), _TRIANGLE), sizes])
    rows = np.zeros(len(sizes), tables.HULL)
    rows["ends"] = sizes.cumsum(axis=0)
    rows["radius"][1:] = [hull.radius for hull in hulls]
    rows["starts"] = rows["ends"] - sizes
    pools = [
        _joined([np.zeros(sizes[0, k], kind), *(hull[k] for hull in hulls)], kind)
        for k, kind in enumerate((tables.VERTEX, tables.PLANE, tables.EDGE))
    ]
    return tables.Hulls(rows, *pools)
