"""Places for every mass and actuator that a robot on one grid of voxels could have.

The grid's corners come first, from the bottom up. Then come spare slots, for corners that two
voxels touch and do not share, and then the world's masses.
"""

from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.errors import InputError
from crawler_env.model.cells import cells_of
from crawler_env.model.model import Model, wiring
from crawler_env.model.voxels import ALONG_Y, DRIVEN_AXIS, FIXED, RIGID


class Tables(NamedTuple):
    """Each has a row for each body. `counts` is its wires and its cells.

    A wire is a link and a voxel, with a weight. `owners` is 0 for a slot of the body, a number from
    1 for each object, and -1 for an empty slot.
    """

    counts: Ints
    wires: Ints
    weights: Floats
    nominal: Floats
    cells: Ints
    owners: Ints
    sizes: Floats


class Slots:
    """`whole` is the full grid in its world. `model` is that with the spare masses too: what a task
    is shown in place of any one body."""

    def __init__(self, whole: Model, bodies: int) -> None:
        assert whole.voxels
        self._shape = shape = whole.voxels.kinds.shape
        self.corners = corners = int(np.prod(np.add(shape, 1)))
        spare = int(np.prod(np.subtract(shape, 1))) if whole.planar else 3 * corners
        self._own, self.voxels = corners + spare, int(np.prod(shape))
        self._of_voxels = whole.voxels.masses
        old = np.insert(np.arange(whole.mass_count), corners, np.zeros(spare, int))
        positions = whole.positions[old]
        positions[corners : self._own] = positions[:corners].mean(axis=0)
        self.model = whole.replace(
            positions=positions,
            pairs=whole.pairs + spare * (whole.pairs >= corners),
            mass=whole.mass[old],
            fixed=whole.fixed[old],
            objects={name: masses + spare for name, masses in whole.objects.items()},
            voxels=whole.voxels,
        )
        self._owners = np.zeros(len(old), np.int64)
        for number, masses in enumerate(self.model.objects.values(), 1):
            self._owners[masses] = number
        wires, cells = (4, 4) if whole.planar else (12, 80)  # The most for one voxel
        self.tables = Tables(
            np.zeros((bodies, 2), np.int64),
            np.zeros((bodies, wires * self.voxels, 2), np.int64),
            np.zeros((bodies, wires * self.voxels)),
            np.zeros((bodies, whole.link_count + (0 if whole.planar else 12 * self.voxels))),
            np.zeros((bodies, cells * self.voxels, 4 - whole.planar), np.int64),
            np.zeros((bodies, len(old)), np.int64),
            np.ones(bodies),
        )
        self.kinds = np.zeros((bodies, self.voxels), np.int64)

    def columns_of(self, model: Model) -> Ints:
        """The slot of each of a body's masses, and of its world's."""
        assert model.voxels
        own = np.empty(model.voxels.corners.max() + 1, np.int64)
        own[model.voxels.corners] = self._of_voxels[model.voxels.kinds > 0]
        doubles = np.flatnonzero(np.diff(own) == 0) + 1  # Masses are sorted by place.
        if self.corners + len(doubles) > self._own:
            raise InputError("too many of a body's voxels touch at corners alone; fill some gaps")
        own[doubles] = self.corners + np.arange(len(doubles))
        return np.append(own, np.arange(self._own, len(self._owners)))

    def fill(self, body: int, model: Model, columns: Ints) -> None:
        assert model.voxels
        tables, wires, cells = self.tables, wiring(model), cells_of(model)
        voxels = np.flatnonzero(model.voxels.actions >= 0)[wires.actuators]
        tables.counts[body], tables.sizes[body] = (len(voxels), len(cells)), model.size
        tables.wires[body, : len(voxels)] = np.column_stack([wires.links, voxels])
        tables.weights[body, : len(voxels)] = wires.weights
        tables.nominal[body, : model.link_count] = model.rest_length
        tables.cells[body, : len(cells)] = columns[cells]
        tables.owners[body], tables.owners[body, columns] = -1, self._owners[columns]
        self.kinds[body] = model.voxels.kinds.ravel()

    @property
    def is_driven(self) -> Bools:
        return np.isin(self.kinds, list(DRIVEN_AXIS))

    def kinds_seen(self) -> Floats:
        """(bodies, entries): for each voxel, a 1 at its kind."""
        known = [*range(RIGID, FIXED), *[ALONG_Y] * (not self.model.planar)]
        return np.equal.outer(self.kinds, known).reshape(len(self.kinds), -1).astype(float)


def on_one_grid(grids: list[Floats]) -> Floats:
    """Smaller ones grow at the top, the back and the right."""
    shape = np.max([each.shape for each in grids], axis=0)
    found = np.zeros((len(grids), *shape))
    for row, grid in zip(found, grids, strict=True):
        row[-len(grid) :][(..., *map(slice, grid.shape[1:]))] = grid
    return found


@brief_kernel
def fill_rest_lengths(tables: Tables, strains: Floats, rest: Floats) -> None:
    """From `strains` (count, voxels)."""
    for crawler in range(len(rest)):
        body, own = crawler * len(tables.sizes) // len(rest), rest[crawler]
        nominal, wires = tables.nominal[body], tables.wires[body]
        for link in range(len(own)):
            own[link] = nominal[link]
        for wire in range(tables.counts[body, 0]):
            link, voxel = wires[wire, 0], wires[wire, 1]
            own[link] += nominal[link] * tables.weights[body, wire] * strains[crawler, voxel]


@brief_kernel
def fill_centres(tables: Tables, states: Floats, centres: Floats) -> None:
    """Of the body and of each object, into (2, count, pieces, 3).

    An empty slot gets the body's, so it changes no mean, extent or hull.
    """
    count = states.shape[1]
    for crawler in range(count):
        owners = tables.owners[crawler * len(tables.sizes) // count]
        for part in range(2):
            state = states[part, crawler]
            for piece in range(centres.shape[2]):
                masses, x, y, z = 0, 0.0, 0.0, 0.0
                for slot in range(len(owners)):
                    if owners[slot] == piece:
                        x, y, z = x + state[slot, 0], y + state[slot, 1], z + state[slot, 2]
                        masses += 1
                centre = centres[part, crawler, piece]
                centre[0], centre[1], centre[2] = x / masses, y / masses, z / masses
            for slot in range(len(owners)):
                for axis in range(3 * (owners[slot] < 0)):
                    state[slot, axis] = centres[part, crawler, 0, axis]


@brief_kernel
def fill_inverted(tables: Tables, positions: Floats, inverted: Bools) -> None:
    """As `volumes_of`."""
    for crawler in range(len(positions)):
        body, at = crawler * len(tables.sizes) // len(positions), positions[crawler]
        for row in range(tables.counts[body, 1]):
            cell = tables.cells[body, row]
            a, b, c, d = at[cell[0]], at[cell[1]], at[cell[2]], at[cell[-1]]
            across = (b[0] - a[0]) * (c[2] - a[2]) - (b[2] - a[2]) * (c[0] - a[0])
            if len(cell) == 4:
                x = (b[1] - a[1]) * (c[2] - a[2]) - (b[2] - a[2]) * (c[1] - a[1])
                z = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
                across = x * (d[0] - a[0]) - across * (d[1] - a[1]) + z * (d[2] - a[2])
            inverted[crawler] |= across < 0


@brief_kernel
def fill_corners(
    owners: Ints, states: Floats, centres: Floats, per_size: Floats, tempo: float, seen: Any
) -> None:
    """Places from the body's centre, and velocities, as (2, count, corners, axes)."""
    _, count, corners, axes = seen.shape
    for crawler in range(count):
        own, scale = owners[crawler * len(owners) // count], per_size[crawler]
        for slot in range(corners):
            for entry in range(axes):
                axis = entry * (4 - axes)  # In the plane, x and z
                place = states[0, crawler, slot, axis] - centres[0, crawler, 0, axis]
                speed = states[1, crawler, slot, axis] * tempo * (own[slot] >= 0)
                seen[0, crawler, slot, entry], seen[1, crawler, slot, entry] = (
                    place * scale,
                    speed * scale,
                )
