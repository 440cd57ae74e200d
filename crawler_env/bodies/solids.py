"""Masses and links that fill a mesh, checked against it."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from crawler_env.bodies import meshes
from crawler_env.bodies.covering import covering
from crawler_env.bodies.filling import Filling, filling_of
from crawler_env.bodies.meshes import Mesh
from crawler_env.bodies.sizing import with_floor
from crawler_env.bodies.voxels import Part, lattice_of
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.model import MAX_LINKS, MAX_MASSES, Model
from crawler_env.model.voxels import RIGID

MAX_RESOLUTION = 100
_TRIAL_RESOLUTION = 24  # At which the solid is first measured
_FINE_TRIAL = 48  # The same for several shells, to tell whether they touch
_USUAL_CELLS = 150  # What the default resolution aims for
_MANY_CELLS = 600  # Beyond this, the default refines only to mend a fault.
_REFINEMENT = 1.25  # From one resolution that is tried to the next
_USUAL_BULK = (0.75, 1.35)  # The cells' volume over the solid's
_SMALL_CHAMBER = 0.01  # Of the solid's volume
_CENTRE_ERROR = 0.03  # Of the breadth, or else half a cell
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class Shape(NamedTuple):
    """A model of which only ratios of masses and stiffnesses are set, and how it came about."""

    model: Model
    choices: dict[str, str]


class _Solid(NamedTuple):
    """A surface's measures. The volume and the centre are shares of its bounding box's."""

    volume: float
    centre: Floats
    chambers: int


class _Attempt(NamedTuple):
    """The lattice at one resolution."""

    resolution: int
    filling: Filling
    kept: Bools  # (x, y, z)
    bulk: float  # The kept cells' volume over the solid's
    fault: str | None  # What it gets wrong, in words


def from_tetrahedra(mesh: Mesh) -> Shape:
    """Put a link on each edge, and give each mass a quarter of the tetrahedra around it."""
    pairs, _ = meshes.edges_of(mesh.cells)
    if len(mesh.points) > MAX_MASSES or len(pairs) > MAX_LINKS:
        raise InputError(
            f"the mesh has {len(mesh.points):,} points and {len(pairs):,} edges, and the limits "
            f"are {MAX_MASSES:,} and {MAX_LINKS:,}; mesh it more coarsely, or import its surface"
        )
    shares = np.bincount(mesh.cells.ravel(), meshes.tetrahedron_volumes(mesh).repeat(4))
    model = Model(mesh.points, pairs, mass=with_floor(shares))
    return Shape(model, {"match": _match(model, np.average(mesh.points, 0, shares), 1.0)})


def from_surface(mesh: Mesh, resolution: int | None) -> Shape:
    """A lattice with `resolution` cells along the longest side, or as few as do it justice."""
    shells = meshes.shell_volumes(mesh)
    trial = filling_of(mesh, _FINE_TRIAL if (shells > 0).sum() > 1 else _TRIAL_RESOLUTION)
    _, pieces = ndimage.label(trial.shares > 0)
    if pieces > 1:
        raise meshes.in_pieces(pieces)
    chambers = int((shells < -_SMALL_CHAMBER * shells.sum()).sum())
    solid = _Solid(float(trial.shares.mean()), _centre_of(trial), chambers)
    if resolution is None:
        chosen = _by_default(mesh, solid, trial)
    else:
        _require_few(trial, resolution)
        chosen = _attempt(mesh, solid, resolution)
    if chosen.fault:
        raise InputError(
            f"at a resolution of {chosen.resolution}, {chosen.fault}; {_cure(mesh, solid, chosen)}"
        )
    extent = np.ptp(mesh.points, axis=0)
    sides = np.maximum(extent / chosen.kept.shape, extent.max() / chosen.resolution / 2)
    model = _lattice(chosen, sides)
    box = sides * chosen.kept.shape
    bulk = chosen.bulk * (box / extent).prod()
    notes = [f"{chosen.kept.sum():,} cells, {chosen.resolution} across"]
    if (box > 1.001 * extent).any():
        notes.append("its thin side is thickened to half a cell")
    elif bulk > _USUAL_BULK[1]:
        notes.append(
            "thin parts are a cell thick and narrow gaps are closed; a finer resolution helps"
        )
    if trial.overlaps or (shells > 0).sum() > 1:
        notes.append("shells that overlap or touch are united")
    small = (shells < 0).sum() - chambers
    if small:
        notes.append(f"{small:,} tiny chambers may be filled")
    match = _match(model, solid.centre * box, bulk)
    return Shape(model, {"lattice": "; ".join(notes), "match": match})


def _centre_of(filling: Filling) -> Floats:
    shares, centres, _ = filling
    places = np.moveaxis(np.indices(shares.shape), 0, -1) + centres
    return np.asarray(np.average(places.reshape(-1, 3), 0, shares.ravel()) / shares.shape)


def _match(model: Model, centre: Floats, bulk: float) -> str:
    error = np.linalg.norm(np.average(model.positions, 0, model.mass) - centre)
    return (
        f"the mesh's whole extent and {bulk:.0%} of its volume, with the centre of mass off by "
        f"{error / np.ptp(model.positions, axis=0).max():.1%} of its breadth"
    )


def _require_few(trial: Filling, resolution: int) -> None:
    """Refuse a resolution that needs too many masses, before any work is done.

    The cells grow as the volume does, or in thin parts as the area does.
    """
    finer = resolution / max(trial.shares.shape)
    inside = trial.shares.sum()
    touched = (trial.shares > 0).sum()
    if inside * finer**3 > MAX_MASSES or touched * finer**2 > 4 * MAX_MASSES:
        works = min((0.75 * MAX_MASSES / inside) ** (1 / 3), (MAX_MASSES / touched) ** (1 / 2))
        raise InputError(
            f"a resolution of {resolution} needs over {MAX_MASSES:,} masses, the limit; use a "
            f"coarser resolution, such as {int(works * max(trial.shares.shape))}"
        )


def _attempt(mesh: Mesh, solid: _Solid, resolution: int) -> _Attempt:
    filling = filling_of(mesh, resolution)
    kept = covering(filling.shares)
    attempt = _Attempt(resolution, filling, kept, float(kept.mean() / solid.volume), None)
    return attempt._replace(fault=_fault(attempt, solid, np.ptp(mesh.points, axis=0)))


def _fault(attempt: _Attempt, solid: _Solid, extent: Floats) -> str | None:
    """What the lattice gets wrong, beyond the size of its cells."""
    kept = attempt.kept
    _, pieces = ndimage.label(kept)
    if pieces > 1:
        return f"it falls into {pieces:,} pieces"
    if (np.ptp(np.argwhere(kept), axis=0) + 1 < kept.shape).any():
        return "its thinnest ends are lost"
    _, empty_regions = ndimage.label(~np.pad(kept, 1))  # One is the outside.
    if empty_regions - 1 < solid.chambers:
        return "a sealed chamber is lost"
    masses = _corner_masses(attempt)
    centre = np.average(np.argwhere(masses > 0), 0, with_floor(masses[masses > 0])) / kept.shape
    error = float(np.linalg.norm((centre - solid.centre) * extent) / extent.max())
    if error > max(_CENTRE_ERROR, 0.5 / attempt.resolution):
        return f"its centre of mass is off by {error:.0%} of its breadth"
    return None


def _finer(resolution: int) -> int:
    return max(resolution + 1, round(_REFINEMENT * resolution))


def _by_default(mesh: Mesh, solid: _Solid, trial: Filling) -> _Attempt:
    """Find the coarsest lattice that has no fault and about the right volume."""
    inside = max(trial.shares.sum(), 1e-9)
    touched = (trial.shares > 0).sum()
    coarser = min((_USUAL_CELLS / inside) ** (1 / 3), (_MANY_CELLS / touched) ** (1 / 2) * 2)
    first = int(np.clip(round(coarser * max(trial.shares.shape)), 1, _TRIAL_RESOLUTION))
    attempts = [_attempt(mesh, solid, first)]
    while attempts[-1].kept.sum() > _MANY_CELLS:  # It is thin all over.
        attempts = [_attempt(mesh, solid, round(attempts[-1].resolution / _REFINEMENT))]
    last = attempts[-1]
    while last.fault or not _USUAL_BULK[0] < last.bulk < _USUAL_BULK[1]:
        resolution = _finer(last.resolution)
        most = _MANY_CELLS * (4 if last.fault else 1)
        if resolution > MAX_RESOLUTION or last.kept.sum() * _REFINEMENT**2 > most:
            # More cells are not worth their cost, unless they bring the volume near.
            return next((each for each in attempts if not each.fault), last)
        last = _attempt(mesh, solid, resolution)
        attempts.append(last)
    return last


def _cure(mesh: Mesh, solid: _Solid, attempt: _Attempt) -> str:
    """Look for a finer resolution that has no fault, and return the advice."""
    while attempt.kept.sum() < MAX_MASSES / 4 and _finer(attempt.resolution) <= MAX_RESOLUTION:
        attempt = _attempt(mesh, solid, _finer(attempt.resolution))
        if not attempt.fault:
            return f"use a finer resolution, such as {attempt.resolution}"
    return "no finer resolution helps, so thicken its thin parts, or import it as tetrahedra"


def _cell_masses(attempt: _Attempt) -> Floats:
    """Return the mass that each cell gives its corners, as (x, y, z, corners).

    Each cell's content goes to the nearest cell that is kept, and there to the corners, so that its
    centroid stays in place.
    """
    shares, centres, _ = attempt.filling
    nearest = ndimage.distance_transform_edt(~attempt.kept, return_indices=True)[1]
    cells = np.argwhere(shares > 0)
    homes = nearest[:, shares > 0].T
    within = (cells + centres[shares > 0] - homes).clip(0, 1)[:, None]
    parts = np.where(_CORNERS, within, 1 - within).prod(axis=-1) * shares[shares > 0, None]
    masses = np.zeros((*shares.shape, len(_CORNERS)))
    np.add.at(masses, tuple(homes.T), parts)
    return masses


def _corner_masses(attempt: _Attempt) -> Floats:
    masses = np.zeros(np.add(attempt.kept.shape, 1))
    corners = np.argwhere(attempt.kept)[:, None] + _CORNERS
    np.add.at(masses, tuple(corners.T), _cell_masses(attempt)[attempt.kept].T)
    return masses


def _lattice(attempt: _Attempt, sides: Floats) -> Model:
    cells = np.argwhere(attempt.kept)
    found = lattice_of(Part(cells, np.full(len(cells), RIGID, float)), planar=False)
    masses = np.bincount(found.corners.ravel(), _cell_masses(attempt)[attempt.kept].ravel())
    return Model(
        found.places * sides, found.pairs, mass=with_floor(masses), stiffness=found.stiffness
    )
