"""Slots: the places of a body's masses, links and actuators in its observations and actions."""

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import Model, body_links, body_masses
from crawler_env.model.voxels import ALONG_X, ALONG_Y, ALONG_Z, RIGID, SOFT
from crawler_env.physics.instant import LINK, MASS

ACTUATOR = "actuator"


def own_elements(model: Model) -> dict[str, Ints]:
    """The numbers of the body's masses, links and actuators. Those of objects are left out."""
    return {
        MASS: np.arange(model.mass_count)[body_masses(model)],
        LINK: np.arange(model.link_count)[body_links(model)],
        ACTUATOR: np.arange(model.actuator_count),
    }


class Slots:
    """The slots of a single body, which fills them in its own order.

    counts: by domain, the number of slots.
    """

    def __init__(self, model: Model) -> None:
        self.counts = {domain: len(own) for domain, own in own_elements(model).items()}

    def of(self, model: Model) -> dict[str, Ints]:
        """By domain, the slot of each of the body's `own_elements`."""
        return {domain: np.arange(count) for domain, count in self.counts.items()}


class GridSlots(Slots):
    """Slots for any robot on one grid of voxels. `full` is the robot that fills the grid.

    A voxel has the slot of an actuator, a corner those of its masses, and a pair of corners those
    of its links. Voxels that touch without being joined each have a mass and a link of their own
    there, so a place has a slot for every separate piece that can meet at it.
    """

    def __init__(self, full: Model, has_connections: bool) -> None:
        assert full.voxels
        self._corners_of_voxels = full.voxels.masses
        corners = full.voxels.corners
        self._corner_count = int(corners.max()) + 1
        self._link_codes = np.sort(self._codes(full.pairs[body_links(full)]))
        within_voxels = corners[:, np.transpose(np.triu_indices(corners.shape[1], 1))]
        codes, sharing = np.unique(self._codes(within_voxels.reshape(-1, 2)), return_counts=True)
        voxels_at = {
            MASS: np.bincount(corners.ravel()),
            LINK: sharing[codes.searchsorted(self._link_codes)],
        }
        # If all neighbours are joined, a chequered pattern has the most pieces: every other voxel.
        self._room = {
            domain: voxels if has_connections else (voxels + 1) // 2
            for domain, voxels in voxels_at.items()
        }
        self.first_slots = {domain: room.cumsum() - room for domain, room in self._room.items()}
        self.counts = {domain: int(room.sum()) for domain, room in self._room.items()}
        self.counts[ACTUATOR] = full.voxels.kinds.size

    def of(self, model: Model) -> dict[str, Ints]:
        voxels = model.voxels
        assert voxels
        corners = np.empty(voxels.corners.max() + 1, np.int64)
        corners[voxels.corners] = self._corners_of_voxels[voxels.kinds > 0]
        links = self._link_codes.searchsorted(self._codes(corners[model.pairs[body_links(model)]]))
        return {
            MASS: self._slots_at(MASS, corners),
            LINK: self._slots_at(LINK, links),
            ACTUATOR: np.flatnonzero(voxels.actions >= 0),
        }

    def _codes(self, pairs: Ints) -> Ints:
        """One number for each pair of corners."""
        return np.asarray(np.sort(pairs) @ (self._corner_count, 1))

    def _slots_at(self, domain: str, places: Ints) -> Ints:
        """Elements that share a place take its slots in turn."""
        order = np.argsort(places, kind="stable")
        turns = np.empty_like(places)
        turns[order] = np.arange(len(places)) - places[order].searchsorted(places[order])
        if (turns >= self._room[domain][places]).any():
            raise InputError(
                "voxels lie side by side and are not joined, for which the observation has no "
                "room; make the environment with `connections`, such as a None for each grid"
            )
        return np.asarray(self.first_slots[domain][places] + turns)


def one_hot_kinds(model: Model) -> Floats:
    """For each voxel in reading order, a 1 at its kind. An empty voxel has only zeros."""
    assert model.voxels
    kinds = [RIGID, SOFT, ALONG_X, ALONG_Z] + ([] if model.planar else [ALONG_Y])
    return np.equal.outer(model.voxels.kinds, kinds).ravel().astype(float)


def on_one_grid(grids: list[Floats]) -> Floats:
    """Stack grids. Smaller ones grow at the top, the back and the right."""
    shape = np.max([each.shape for each in grids], axis=0)
    found = np.zeros((len(grids), *shape))
    for row, grid in zip(found, grids, strict=True):
        row[-len(grid) :][(..., *map(slice, grid.shape[1:]))] = grid
    return found
