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

# A rod's stiffness, over that of the stiffest cable
_ROD_OVER_CABLE = 10.0  # In the model
_RIGID_ROD = 1000.0  # While the balance is sought
_MOST_WELDED = 30  # Nodes in one rigid body, each pair of which gets a rod
_NOTABLE_MOVE = 0.01  # Of the breadth


def from_structure(structure: Structure, turn: Floats, scale: float) -> Shape:
    """Make a structure's shape, with its cables as actuators. `turn` brings its axes to ours."""
    points, pairs, cable, mass_per_length, stiffness, pretension, left_out = structure
    pieces = pieces_of(len(points), pairs).max() + 1
    if pieces > 1:
        raise InputError(f"the structure is in {pieces:,} pieces; join them with rods or cables")
    lengths = link_lengths("nodes", points, pairs)
    masses = np.bincount(pairs.ravel(), (mass_per_length * lengths).repeat(2))
    stretches = np.divide(pretension, stiffness, out=np.zeros(len(pairs)), where=cable)
    if (stretches >= lengths).any():
        raise InputError("a cable's pretension stretches it by over its length; lower it")
    braces = _braces(len(points), pairs[~cable])
    pairs = np.vstack([pairs, braces])
    cable = np.pad(cable, (0, len(braces)))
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
    """Return the further rods that make one rigid body of rods that share a node, as in NTRT."""
    bodies = pieces_of(count, rods)
    given = set(map(tuple, np.sort(rods).tolist()))
    most = np.bincount(bodies).max()
    if most > _MOST_WELDED:
        raise InputError(f"rods weld {most} nodes into one body; use {_MOST_WELDED} at most")
    braces = []
    for body in range(bodies.max() + 1):
        nodes = np.flatnonzero(bodies == body).tolist()
        braces += [pair for pair in itertools.combinations(nodes, 2) if pair not in given]
    return np.array(braces, np.int64).reshape(-1, 2)


def _balanced(points: Floats, pairs: Ints, rest: Floats, stiffness: Floats, cable: Bools) -> Floats:
    """The nearest shape of least elastic energy."""
    unit = np.ptp(points, axis=0).max()

    def energy(flat: Floats) -> tuple[float, Floats]:
        spans = np.diff(flat.reshape(-1, 3)[pairs], axis=1)[:, 0]
        lengths = np.maximum(np.linalg.norm(spans, axis=1), 1e-12)
        stretches = np.maximum(lengths - rest / unit, np.where(cable, 0, -np.inf))
        pulls = (stiffness * stretches / lengths)[:, None] * spans
        slope = np.zeros(points.shape)
        np.add.at(slope, pairs, np.stack([-pulls, pulls], axis=1))
        return float(stiffness @ stretches**2 / 2), slope.ravel()

    start = (points - points.mean(axis=0)).ravel() / unit
    options = {"ftol": 0, "gtol": 1e-8, "maxiter": 3000}
    found = minimize(energy, start, jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return np.asarray(unit * found.x.reshape(-1, 3) + points.mean(axis=0))
