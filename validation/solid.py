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

_COMPLEX_STEP = 1e-30  # For derivatives that are exact to rounding


class Nearest(NamedTuple):
    """The shortest spans between pairs of features: `weights @ corners` is each `span`."""

    weights: Floats  # (pairs, corners)
    span: Floats  # (pairs, 3)
    within: Bools  # (pairs,): both of its ends lie inside their features

    @property
    def distance(self) -> Floats:
        return np.asarray(np.linalg.norm(self.span, axis=1))

    @property
    def normal(self) -> Floats:
        return self.span / np.maximum(self.distance, 1e-300)[:, None]


def unbounded(corners: Floats, first: int) -> Nearest:
    """Find the shortest spans by least squares, as if the two features had no borders.

    One is the point, line or plane through the `first` corners, and the other that of the rest.
    """
    count = corners.shape[1]
    signs = np.where(np.arange(count) < first, 1.0, -1.0)
    unit = np.eye(count)
    steps = [unit[k] - unit[0 if k < first else first] for k in range(count) if k not in (0, first)]
    weights = np.tile(unit[0] - unit[first], (len(corners), 1))
    if steps:
        directions = np.array(steps)
        spans = weights[:, None] @ corners
        weights -= (spans @ np.linalg.pinv(directions @ corners, 1e-9) @ directions)[:, 0]
    within = (weights * signs > 0).all(axis=1)
    return Nearest(weights, (weights[:, None] @ corners)[:, 0], within)


def _chosen(condition: Bools, a: Nearest, b: Nearest) -> Nearest:
    column = condition[:, None]
    return Nearest(
        np.where(column, a.weights, b.weights), np.where(column, a.span, b.span), a.within
    )


def on_border(corners: Floats, first: int) -> Nearest | None:
    """Find the shortest spans with any one corner left out. Two points have no border."""
    best = None
    count = corners.shape[1]
    for left in range(count):
        is_of_first = left < first
        feature_corners = first if is_of_first else count - first
        if feature_corners == 1:
            continue
        found = bounded(np.delete(corners, left, axis=1), first - 1 if is_of_first else first)
        found = found._replace(weights=np.insert(found.weights, left, 0.0, axis=1))
        best = found if best is None else _chosen(found.distance < best.distance, found, best)
    return best


def bounded(corners: Floats, first: int) -> Nearest:
    """Find the shortest spans between two features, within their borders."""
    own = unbounded(corners, first)
    border = on_border(corners, first)
    return own if border is None else _chosen(own.within, own, border)


def _crossing(corners: Floats, reach: Floats) -> Floats:
    """How much two edges count: 1 unless they are nearly parallel. It takes complex corners too."""
    one = corners[..., 1, :] - corners[..., 0, :]
    other = corners[..., 3, :] - corners[..., 2, :]
    area = (np.cross(one, other) ** 2).sum(axis=-1)
    splay = 8 * area / (reach**2 * (one**2 + other**2).sum(axis=-1))
    return np.asarray(np.where(splay.real < 1, splay * (2 - splay), 1.0))


class Pairs(NamedTuple):
    """Pairs of features of one kind. An obstacle's corner has the mass -1, and never moves."""

    masses: Ints  # (pairs, corners)
    starts: Floats  # (pairs, corners, 3)
    reach: Floats  # (pairs,)
    friction: Floats  # (pairs,): NaN for the ground's
    second: Ints  # (pairs,): the second feature's row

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
        self._model = model
        self._features = features_of(model)
        kinds = [("vertex", second) for second in ("vertex", "edge", "face", "box")]
        if not model.planar:
            kinds.append(("edge", "edge"))
        self._pairs = {kind: self._all_pairs(*kind) for kind in kinds}

    def _all_pairs(self, *sorts: str) -> Pairs:
        model = self._model
        a, b = (self._features.groups[sort] for sort in sorts)
        one, other = np.indices((len(a.role), len(b.role))).reshape(2, -1)
        a_is_own = a.role[one] == Role.OWN
        b_is_own = b.role[other] == Role.OWN
        a_masses = np.where(a_is_own[:, None], a.masses[one], -1)
        b_masses = np.where(b_is_own[:, None], b.masses[other], -1)
        masses = np.hstack([a_masses, b_masses])
        allowed = (a_is_own & b_is_own & bool(model.solid)) | (a_is_own != b_is_own)
        allowed &= (one < other) | (sorts[0] != sorts[1])
        # A box meets a mass as a whole, and not with its rim.
        allowed &= (b.role[other] != Role.RIM) | (sorts[0] == "edge")
        first = a.masses.shape[1]
        for i, j in itertools.product(range(first), range(first, masses.shape[1])):
            allowed &= masses[:, i] != masses[:, j]
        allowed &= ((masses >= 0) & ~model.fixed[masses]).any(axis=1)
        skin = model.solid.skin if model.solid else 0.0
        skins = a_is_own.astype(float) + b_is_own
        reach = a.radius[one] + b.radius[other] + skin * skins
        starts = np.hstack([a.corners[one], b.corners[other]])
        at_rest = np.where(a.owner[one] == b.owner[other], bounded(starts, first).distance, np.inf)
        allowed &= at_rest > 1e-4 * model.size
        pieces = [None] * (self._features.pieces.max() + 1)
        frictions = np.array(pieces + [each.friction for each in model.obstacles], float)
        reach = np.minimum(reach, 0.75 * at_rest - model.ground.smoothing)
        friction = frictions[np.maximum(a.owner[one], b.owner[other])]
        return Pairs(masses, starts, reach, friction, other).rows(allowed)

    def touching(self, positions: Floats) -> Iterator[tuple[str, Touching]]:
        """Yield the contacts of each kind of pair, with the sort of its second feature."""
        if self._model.planar:
            positions = positions * (1, 0, 1)
        for (one, other), pairs in self._pairs.items():
            corners = np.where(pairs.masses[..., None] >= 0, positions[pairs.masses], pairs.starts)
            if other == "box":
                if len(corners):
                    yield other, self._in_boxes(pairs, corners)
                continue
            first = 2 if one == "edge" else 1
            a = corners[:, :first]
            b = corners[:, first:]
            apart = np.maximum(a.min(axis=1) - b.max(axis=1), b.min(axis=1) - a.max(axis=1))
            close = apart.max(axis=1) < pairs.reach + self._model.ground.smoothing
            if close.any():
                yield other, self._between(pairs.rows(close), corners[close], first)

    def _between(self, pairs: Pairs, corners: Floats, first: int) -> Touching:
        ground = self._model.ground
        own = unbounded(corners, first)
        depths = np.zeros(len(corners))
        energies = np.zeros(len(corners))
        pushes = np.zeros_like(corners)
        for sign, part in ((1, own), (-1, on_border(corners, first))):
            if part is not None:
                sunk = pairs.reach - part.distance
                deep = sign * own.within * depth(ground, sunk)
                depths = depths + deep
                energies = energies + sign * own.within * ground_energy(ground, sunk)
                corner_depths = (deep[:, None] * part.weights)[..., None]
                pushes += ground.stiffness * corner_depths * part.normal[:, None]
        if first == 2:
            stepped = corners + _COMPLEX_STEP * 1j * np.eye(12).reshape(12, 1, 4, 3)
            slopes = (_crossing(stepped, pairs.reach).imag / _COMPLEX_STEP).T.reshape(-1, 4, 3)
            share = _crossing(corners, pairs.reach)
            pushes = share[:, None, None] * pushes - energies[:, None, None] * slopes
            depths = share * depths
            energies = share * energies
        return Touching(pairs, own.weights, own.normal, depths, pushes, float(energies.sum()))

    def _in_boxes(self, pairs: Pairs, corners: Floats) -> Touching:
        model = self._model
        axes, limits, seams = (x[pairs.second] for x in self._features.boxes)
        used = slice(None, None, 2) if model.planar else slice(None)  # x and z, or all three
        axes = axes[:, used]
        limits = limits[:, used]
        seams = seams[:, used]
        places = (axes @ (corners[:, 0] - corners[:, 1])[..., None])[..., 0]
        outside = places - places.clip(limits[..., 0], limits[..., 1])
        to_faces = ((places[..., None] - limits) * (1, -1)).reshape(len(places), -1)
        face = to_faces.argmin(axis=1)
        far = np.linalg.norm(outside, axis=1)
        inside = np.eye(places.shape[1])[face // 2] * (2 * (face % 2) - 1)[:, None]
        local = np.where(far[:, None] > 0, outside / np.maximum(far, 1e-300)[:, None], inside)
        normals = (local[:, None] @ axes)[:, 0]
        sunk = pairs.reach - np.where(far > 0, far, -to_faces.min(axis=1))
        across = (places[..., None] - seams) * (1, -1) / (USUAL_SKIN * model.size)
        share = np.clip(0.5 + across, 0, 1).prod(axis=(1, 2))
        depths = share * depth(model.ground, sunk)
        weights = np.tile((1.0, -1.0), (len(sunk), 1))
        pushes = model.ground.stiffness * (depths[:, None] * weights)[..., None] * normals[:, None]
        energy = share @ ground_energy(model.ground, sunk)
        return Touching(pairs, weights, normals, depths, pushes, energy)

    def forces(self, positions: Floats, velocities: Floats) -> Floats:
        """The push, the slip force and the bounce force on the masses."""
        model = self._model
        found = np.zeros((3, len(positions) + 1, 3))
        moving = np.vstack([velocities, np.zeros(3)])
        # The slip force is found for a friction of 1, and then scaled by each pair's own.
        is_viscous = model.ground.slip_law == "viscous"
        ground = model.ground if is_viscous else dataclasses.replace(model.ground, friction=1.0)
        usual = 1.0 if is_viscous else model.ground.friction
        for sort, (pairs, weights, normals, depths, pushes, _) in self.touching(positions):
            relative = (weights[:, None] @ moving[pairs.masses])[:, 0]
            _, slip, bounce = ground_forces(ground, depths, normals, relative)
            slip *= np.nan_to_num(pairs.friction, nan=usual)[:, None]
            if sort == "box" and model.grip is not None:
                slip = directed(model.grip, positions, normals, slip, pairs.masses[:, 0])
            np.add.at(found[0], pairs.masses, pushes)
            for total, force in zip(found[1:], (slip, bounce), strict=True):
                np.add.at(total, pairs.masses, weights[..., None] * force[:, None])
        return found[:, :-1]

    def energy(self, positions: Floats) -> float:
        return sum(each.energy for _, each in self.touching(positions))
