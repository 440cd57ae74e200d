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

_FIRST_CAPACITY = 64  # Contacts. The tables grow when they are full.
MOST_CONTACTS = 65_536
_TRIANGLE = 3, 5, 3  # A triangle's counts of vertices, planes and edges


def scene_of(bodies: Mapping[int, Tracked], floors: Sequence[Floor]) -> Scene:
    """Lay bodies and floors out in one scene. They then work on views of its tables."""
    rigs = _stacked([each.rig for each in bodies.values()])
    rows = {number: row for row, number in enumerate(bodies)}
    hulls: list[Hull] = []
    shapes, points = _shapes([*bodies.values()], rigs, hulls)
    parts, elements, corners, boxes = _parts(floors, hulls)
    meets = np.zeros((len(bodies), len(parts)), bool)
    start = 0
    for floor in floors:
        own = slice(start, start + len(floor.parts))
        start = own.stop
        parts["body"][own] = NONE if floor.is_endless else rows.get(floor.body, NONE)
        for row, body in enumerate(bodies.values()):
            meets[row, own] = isinstance(body, Attachment) and floor in body.floors
        floor.use(parts[own])
    rigs.settings["is_floor"] = np.isin(range(len(bodies)), parts["body"])
    for row, body in enumerate(bodies.values()):
        body.use(rig_at(rigs, row))
    nearby, contacts = _contact_tables(_FIRST_CAPACITY)
    tally = np.zeros(1, tables.TALLY)
    near_parts = np.zeros(len(parts), np.int64)
    floor_tables = tables.Floors(tally, parts, elements, corners, boxes, near_parts, nearby)
    return Scene(rigs, _pooled(hulls), floor_tables, shapes, points, meets, contacts)


def with_more_room(scene: Scene) -> Scene:
    """Return the scene with tables for four times as many contacts."""
    capacity = len(scene.floors.nearby)
    if capacity >= MOST_CONTACTS:
        raise InputError(
            f"over {MOST_CONTACTS:,} points or triangles are about to touch, which is the limit; "
            "use coarser meshes, or a smaller time step"
        )
    nearby, contacts = _contact_tables(4 * capacity)
    contacts[:, :capacity] = scene.contacts
    floors = scene.floors._replace(nearby=nearby)
    return scene._replace(floors=floors, contacts=contacts)


def _contact_tables(capacity: int) -> tuple[RigTable, RigTable]:
    return np.zeros(capacity, tables.NEARBY), np.zeros((2, capacity), tables.CONTACT)


def workspace_for(scene: Scene) -> tables.Problem:
    """Allocate a problem that is large enough for any island of the scene."""
    settings = scene.rigs.settings
    dofs = scene.rigs.dofs
    capacity = scene.contacts.shape[1]
    coupled = bool(settings["is_floor"].any())
    size = dofs.size if coupled else dofs.shape[1]
    width = 2 * dofs.shape[1] if coupled else dofs.shape[1]  # The dofs that can move one contact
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
        active=np.zeros(capacity, np.int64),
        columns=np.zeros((capacity, width), np.int64),
        rows=np.zeros((capacity, 6, width)),
    )


def _stacked(rigs: Sequence[tables.Rig]) -> Rigs:
    """Stack rigs along a new first axis, padded with zeros to the largest."""
    fields = []
    for arrays in zip(*rigs, strict=True):
        largest = np.max([each.shape for each in arrays], axis=0)
        stack = np.zeros((len(rigs), *largest), arrays[0].dtype)
        for row, each in enumerate(arrays):
            stack[row][tuple(map(slice, each.shape))] = each
        fields.append(stack)
    return Rigs(fields[0][:, 0], *fields[1:])


def _joined(arrays: Sequence[RigTable], kind: np.dtype[np.void]) -> RigTable:
    """Join tables, and keep the padding between their fields, which `concatenate` would drop."""
    joined = np.zeros(sum(map(len, arrays)), kind)
    joined[:] = np.concatenate(arrays)
    return joined


def _shapes(bodies: Sequence[Tracked], rigs: Rigs, hulls: list[Hull]) -> tuple[RigTable, RigTable]:
    """Return the tables of the robots' shapes and points, and append their hulls to `hulls`."""
    owned = [each.shapes if isinstance(each, Attachment) else [] for each in bodies]
    all_shapes = [shape for own in owned for shape in own]
    counts = [len(own) for own in owned]
    shapes = np.zeros(len(all_shapes), tables.SHAPE)
    bounds = np.array([bounds_of(shape.hull) for shape in all_shapes])
    rigs.settings["end_shape"] = np.cumsum(counts)
    rigs.settings["first_shape"] = rigs.settings["end_shape"] - counts
    shapes["body"] = np.repeat(range(len(bodies)), counts)
    shapes["link"] = [shape.link + 1 for shape in all_shapes]
    shapes["hull"] = 1 + np.arange(len(all_shapes))
    shapes["radius"] = [shape.hull.radius for shape in all_shapes]
    shapes["end_point"] = np.cumsum([len(shape.points) for shape in all_shapes])
    shapes["first_point"][1:] = shapes["end_point"][:-1]
    shapes["centre"] = bounds.mean(axis=1)
    shapes["half"] = np.ptp(bounds, axis=1) / 2
    hulls += [shape.hull for shape in all_shapes]
    return shapes, _joined([shape.points for shape in all_shapes], tables.POINT)


def _parts(floors: Sequence[Floor], hulls: list[Hull]) -> tuple[RigTable, ...]:
    """Return the floors' parts, elements, corners and boxes, and append their hulls to `hulls`."""
    parts = _joined([floor.parts for floor in floors], tables.PART)
    surfaces = [surface for floor in floors for surface in floor.surfaces]
    elements = _joined([each.elements for each in surfaces], tables.ELEMENT)
    first_corner = 0
    first_box = 0
    first_element = 0
    for part, surface in zip(parts, surfaces, strict=True):
        own = elements[first_element : first_element + len(surface.elements)]
        own["corners"] += first_corner
        own["hull"][own["hull"] != NONE] += 1 + len(hulls)
        part["first_element"] = first_element
        part["end_element"] = first_element + len(own)
        part["up"] = surface.up
        part["first_box"] = first_box
        part["leaves"] = len(surface.boxes) // 2
        hulls += surface.hulls
        first_corner += len(surface.corners)
        first_box += len(surface.boxes)
        first_element += len(own)
    corners = np.vstack([surface.corners for surface in surfaces])
    boxes = np.vstack([surface.boxes for surface in surfaces])
    return parts, elements, corners, boxes


def _pooled(hulls: Sequence[Hull]) -> tables.Hulls:
    """Pool hulls into one set of tables, after a scratch hull that has room for any of them."""
    sizes = np.array([[len(hull.vertices), len(hull.planes), len(hull.edges)] for hull in hulls])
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
