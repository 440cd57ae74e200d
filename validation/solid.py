"""Solid contact in plain NumPy, over every pair of features. Only their places are shared."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.model.features import Role, features_of
from crawler_env.model.model import Model
from crawler_env.model.solid import USUAL_SKIN

from .laws import depth, directed, ground_energy, ground_forces


class Nearest(NamedTuple):
    """For rows of corners: `weights @ corners` is the `span` between the two features."""

    weights: Floats
    span: Floats
    within: Bools

    @property
    def distance(self) -> Floats:
        return np.asarray(np.linalg.norm(self.span, axis=1))

    @property
    def normal(self) -> Floats:
        return self.span / np.maximum(self.distance, 1e-300)[:, None]


def unbounded(corners: Floats, first: int) -> Nearest:
    """By least squares, for the point, line or plane through the `first` corners and the rest."""
    count = corners.shape[1]
    signs, unit = np.where(np.arange(count) < first, 1.0, -1.0), np.eye(count)
    steps = [unit[k] - unit[0 if k < first else first] for k in range(count) if k not in (0, first)]
    weights = np.tile(unit[0] - unit[first], (len(corners), 1))
    if steps:
        spans = weights[:, None] @ corners
        weights -= (spans @ np.linalg.pinv(np.array(steps) @ corners, 1e-9) @ np.array(steps))[:, 0]
    return Nearest(weights, (weights[:, None] @ corners)[:, 0], (weights * signs > 0).all(axis=1))


def _chosen(condition: Bools, a: Nearest, b: Nearest) -> Nearest:
    column = condition[:, None]
    return Nearest(
        np.where(column, a.weights, b.weights), np.where(column, a.span, b.span), a.within
    )


def on_border(corners: Floats, first: int) -> Nearest | None:
    """The nearest with any one corner left out."""
    best, count = None, corners.shape[1]
    for left in (k for k in range(count) if (first if k < first else count - first) > 1):
        found = bounded(np.delete(corners, left, axis=1), first - (left < first))
        found = found._replace(weights=np.insert(found.weights, left, 0.0, axis=1))
        best = found if best is None else _chosen(found.distance < best.distance, found, best)
    return best


def bounded(corners: Floats, first: int) -> Nearest:
    own, border = unbounded(corners, first), on_border(corners, first)
    return own if border is None else _chosen(own.within, own, border)


def _crossing(corners: Floats, reach: Floats) -> Floats:
    """How much two edges count: 1 unless they are nearly parallel. It takes complex corners too."""
    one, other = corners[..., 1, :] - corners[..., 0, :], corners[..., 3, :] - corners[..., 2, :]
    area = (np.cross(one, other) ** 2).sum(axis=-1)
    splay = 8 * area / (reach**2 * (one**2 + other**2).sum(axis=-1))
    return np.asarray(np.where(splay.real < 1, splay * (2 - splay), 1.0))


class Pairs(NamedTuple):
    """Rows of one kind. An obstacle's corner has the mass -1, and stays at its `start`."""

    masses: Ints
    starts: Floats
    reach: Floats
    friction: Floats  # NaN for the ground's
    second: Ints

    def rows(self, chosen: Bools) -> "Pairs":
        return Pairs(*(each[chosen] for each in self))  # type: ignore[arg-type]


class Touching(NamedTuple):
    """The spring's forces on the masses, its energy, and what its dampers act on."""

    pairs: Pairs
    weights: Floats
    normals: Floats
    depths: Floats
    pushes: Floats
    energy: float


class Solids:
    def __init__(self, model: Model) -> None:
        self._model, self._features = model, features_of(model)
        sorts = [("vertex", second) for second in ("vertex", "edge", "face", "box")]
        kinds = sorts + [("edge", "edge")] * (not model.planar)
        self._pairs = {kind: self._all_pairs(*kind) for kind in kinds}

    def _all_pairs(self, *sorts: str) -> Pairs:
        model, (a, b) = self._model, (self._features.groups[sort] for sort in sorts)
        one, other = np.indices((len(a.role), len(b.role))).reshape(2, -1)
        own = a.role[one] == Role.OWN, b.role[other] == Role.OWN
        masses = np.hstack(
            [
                np.where(x[:, None], y, -1)
                for x, y in zip(own, (a.masses[one], b.masses[other]), strict=True)
            ]
        )
        allowed = (own[0] & own[1] & bool(model.solid)) | (own[0] != own[1])
        allowed &= (one < other) | (sorts[0] != sorts[1])
        # A box meets a mass as a whole, and not with its rim.
        allowed &= (b.role[other] != Role.RIM) | (sorts[0] == "edge")
        first = a.masses.shape[1]
        for i, j in itertools.product(range(first), range(first, masses.shape[1])):
            allowed &= masses[:, i] != masses[:, j]
        allowed &= ((masses >= 0) & ~model.fixed[masses]).any(axis=1)
        skin = model.solid.skin if model.solid else 0.0
        reach = a.radius[one] + b.radius[other] + skin * (1.0 * own[0] + own[1])
        starts = np.hstack([a.corners[one], b.corners[other]])
        at_rest = np.where(a.owner[one] == b.owner[other], bounded(starts, first).distance, np.inf)
        allowed &= at_rest > 1e-4 * model.size
        pieces = [None] * (self._features.pieces.max() + 1)
        frictions = np.array(pieces + [each.friction for each in model.obstacles], float)
        reach = np.minimum(reach, 0.75 * at_rest - model.ground.smoothing)
        friction = frictions[np.maximum(a.owner[one], b.owner[other])]
        return Pairs(masses, starts, reach, friction, other).rows(allowed)

    def touching(self, positions: Floats) -> Iterator[tuple[str, Touching]]:
        """With the sort of each kind's second feature."""
        positions = positions * (1, not self._model.planar, 1)
        for (one, other), pairs in self._pairs.items():
            corners = np.where(pairs.masses[..., None] >= 0, positions[pairs.masses], pairs.starts)
            first = 1 + (one == "edge")
            if other == "box":
                found = self._in_boxes(pairs, corners) if len(corners) else None
            else:
                a, b = corners[:, :first], corners[:, first:]
                apart = np.maximum(a.min(axis=1) - b.max(axis=1), b.min(axis=1) - a.max(axis=1))
                close = apart.max(axis=1) < pairs.reach + self._model.ground.smoothing
                found = (
                    self._between(pairs.rows(close), corners[close], first) if close.any() else None
                )
            if found is not None:
                yield other, found

    def _between(self, pairs: Pairs, corners: Floats, first: int) -> Touching:
        ground, own = self._model.ground, unbounded(corners, first)
        depths, energies, pushes = np.zeros(len(corners)), np.zeros(len(corners)), 0 * corners
        for sign, part in ((1, own), (-1, on_border(corners, first))):
            if part is not None:
                sunk = pairs.reach - part.distance
                deep = sign * own.within * depth(ground, sunk)
                depths, energies = (
                    depths + deep,
                    energies + sign * own.within * ground_energy(ground, sunk),
                )
                pushes += (
                    ground.stiffness
                    * (deep[:, None] * part.weights)[..., None]
                    * part.normal[:, None]
                )
        if first == 2:
            nudged = corners + 1e-30j * np.eye(12).reshape(12, 1, 4, 3)
            slopes = (_crossing(nudged, pairs.reach).imag / 1e-30).T.reshape(-1, 4, 3)
            share = _crossing(corners, pairs.reach)
            pushes = share[:, None, None] * pushes - energies[:, None, None] * slopes
            depths, energies = share * depths, share * energies
        return Touching(pairs, own.weights, own.normal, depths, pushes, float(energies.sum()))

    def _in_boxes(self, pairs: Pairs, corners: Floats) -> Touching:
        model, (axes, limits, seams) = self._model, (x[pairs.second] for x in self._features.boxes)
        used = slice(None, None, 1 + model.planar)
        axes, limits, seams = axes[:, used], limits[:, used], seams[:, used]
        places = (axes @ (corners[:, 0] - corners[:, 1])[..., None])[..., 0]
        outside = places - places.clip(limits[..., 0], limits[..., 1])
        to_faces = ((places[..., None] - limits) * (1, -1)).reshape(len(places), -1)
        face, far = to_faces.argmin(axis=1), np.linalg.norm(outside, axis=1)
        inside = np.eye(places.shape[1])[face // 2] * (2 * (face % 2) - 1)[:, None]
        local = np.where(far[:, None] > 0, outside / np.maximum(far, 1e-300)[:, None], inside)
        normals = (local[:, None] @ axes)[:, 0]
        sunk = pairs.reach - np.where(far > 0, far, -to_faces.min(axis=1))
        across = (places[..., None] - seams) * (1, -1) / (USUAL_SKIN * model.size)
        share = np.clip(0.5 + across, 0, 1).prod(axis=(1, 2))
        depths, weights = share * depth(model.ground, sunk), np.tile((1.0, -1.0), (len(sunk), 1))
        pushes = model.ground.stiffness * (depths[:, None] * weights)[..., None] * normals[:, None]
        return Touching(
            pairs, weights, normals, depths, pushes, share @ ground_energy(model.ground, sunk)
        )

    def forces(self, positions: Floats, velocities: Floats) -> Floats:
        """The push, the slip force and the bounce force on the masses."""
        model, found = self._model, np.zeros((3, len(positions) + 1, 3))
        moving = np.vstack([velocities, np.zeros(3)])
        for sort, (pairs, weights, normals, depths, pushes, _) in self.touching(positions):
            relative = (weights[:, None] @ moving[pairs.masses])[:, 0]
            ground = (
                model.ground
                if model.ground.slip_law == "viscous"
                else dataclasses.replace(model.ground, friction=1.0)
            )
            _, slip, bounce = ground_forces(ground, depths, normals, relative)
            usual = 1.0 if model.ground.slip_law == "viscous" else model.ground.friction
            slip *= np.nan_to_num(pairs.friction, nan=usual)[:, None]
            if sort == "box" and model.grip is not None:
                slip = directed(model.grip, positions, normals, slip, pairs.masses[:, 0])
            np.add.at(found[0], pairs.masses, pushes)
            for total, force in zip(found[1:], (slip, bounce), strict=True):
                np.add.at(total, pairs.masses, weights[..., None] * force[:, None])
        return found[:, :-1]

    def energy(self, positions: Floats) -> float:
        return sum(each.energy for _, each in self.touching(positions))
