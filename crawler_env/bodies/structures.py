"""Masses and links for a structure of rods and cables, with its prestress in balance."""

import itertools

import numpy as np
from scipy.optimize import minimize

from crawler_env.bodies.formats.ntrt import Structure
from crawler_env.bodies.sizing import with_floor
from crawler_env.bodies.solids import Shape
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import Model, link_lengths
from crawler_env.model.pieces import pieces_of

_ROD_OVER_CABLE, _RIGID_ROD = 10.0, 1000.0  # In the model, and while the balance is sought
_MOST_WELDED = 30
_NOTABLE_MOVE = 0.01  # Of the breadth


def from_structure(structure: Structure, turn: Floats, scale: float) -> Shape:
    """The cables are the actuators. `turn` brings the file's axes to ours."""
    points, pairs, cable, mass_per_length, stiffness, pretension, left_out = structure
    if (pieces := pieces_of(len(points), pairs).max() + 1) > 1:
        raise InputError(f"the structure is in {pieces:,} pieces; join them with rods or cables")
    lengths = link_lengths("nodes", points, pairs)
    masses = np.bincount(pairs.ravel(), (mass_per_length * lengths).repeat(2))
    stretches = np.divide(pretension, stiffness, out=np.zeros(len(pairs)), where=cable)
    if (stretches >= lengths).any():
        raise InputError("a cable's pretension stretches it by over its length; lower it")
    braces = _braces(len(points), pairs[~cable])
    pairs, cable = np.vstack([pairs, braces]), np.pad(cable, (0, len(braces)))
    rest = link_lengths("nodes", points, pairs) - np.pad(stretches, (0, len(braces)))
    ratios = np.pad(stiffness / (stiffness.max() or 1), (0, len(braces)))
    rigid = np.where(cable, ratios, _RIGID_ROD)
    balanced = _balanced(points, pairs, rest, rigid, cable)
    # A softer rod is made longer by what its load takes away.
    loads = rigid * (link_lengths("nodes", balanced, pairs) - rest)
    rest = np.where(cable, rest, rest + loads / _RIGID_ROD - loads / _ROD_OVER_CABLE)
    model = Model(
        scale * balanced @ turn.T,
        pairs,
        mass=with_floor(masses if masses.any() else masses + 1),
        stiffness=np.where(cable, ratios, _ROD_OVER_CABLE),
        rest_length=scale * rest,
        cable=cable,
        actuated=cable,
    )
    if np.linalg.matrix_rank(balanced - balanced[0], rtol=1e-3) < 3:
        raise InputError("the structure is flat, or its cables pull it flat; check its pairs")
    choices = {"not carried over": "; ".join(left_out)}
    moved = np.linalg.norm(balanced - points, axis=1).max() / np.ptp(points, axis=0).max()
    if moved > _NOTABLE_MOVE:
        choices["prestress"] = f"it moves nodes by up to {moved:.0%} of the breadth, to balance"
    if len(braces):
        choices["welds"] = f"{len(braces):,} more rods hold those together that share a node"
    return Shape(model, choices)


def _braces(count: int, rods: Ints) -> Ints:
    """In NTRT, rods that share a node are one rigid body."""
    bodies, given = pieces_of(count, rods), set(map(tuple, np.sort(rods).tolist()))
    if (most := np.bincount(bodies).max()) > _MOST_WELDED:
        raise InputError(f"rods weld {most} nodes into one body; use {_MOST_WELDED} at most")
    nodes = (np.flatnonzero(bodies == body).tolist() for body in range(bodies.max() + 1))
    every = (pair for own in nodes for pair in itertools.combinations(own, 2))
    return np.array([pair for pair in every if pair not in given], np.int64).reshape(-1, 2)


def _balanced(points: Floats, pairs: Ints, rest: Floats, stiffness: Floats, cable: Bools) -> Floats:
    """The nearest shape of least elastic energy."""
    unit = np.ptp(points, axis=0).max()

    def energy(flat: Floats) -> tuple[float, Floats]:
        spans = np.diff(flat.reshape(-1, 3)[pairs], axis=1)[:, 0]
        lengths = np.maximum(np.linalg.norm(spans, axis=1), 1e-12)
        stretches = np.maximum(lengths - rest / unit, np.where(cable, 0, -np.inf))
        pulls, slope = (stiffness * stretches / lengths)[:, None] * spans, np.zeros(points.shape)
        np.add.at(slope, pairs, np.stack([-pulls, pulls], axis=1))
        return float(stiffness @ stretches**2 / 2), slope.ravel()

    start = (points - points.mean(axis=0)).ravel() / unit
    options = {"ftol": 0, "gtol": 1e-8, "maxiter": 3000}
    found = minimize(energy, start, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return np.asarray(unit * found.x.reshape(-1, 3) + points.mean(axis=0))
