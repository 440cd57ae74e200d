"""Making a body of any shape stand."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from crawler_env.bodies.sizing import feet_of, rounded, sized
from crawler_env.checks import Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.model.model import Model
from crawler_env.physics.stability import StepBounds, steps_in

MOST_SAG = 0.02  # Of the body's breadth
_LEAST_TIPPING = np.radians(5)
_STIFFENINGS = (1, 3, 10, 30)
_MOST_LINKS_IN_A_TRIAL = 4000  # More would take minutes.
_MOST_ITERATIONS = 5000
_FALLS = 10.0  # A trial lasts this many times as long as a fall by the body's breadth.


class Standing(NamedTuple):
    model: Model
    sag: float  # The farthest that a mass moves under gravity, over the body's breadth


def laid_down(shape: Model) -> tuple[Model, float]:
    """On the nearest face of its hull that it would not tip from, and the angle that this took."""
    points = shape.positions - np.average(shape.positions, 0, shape.mass)
    normals = np.unique(ConvexHull(points).equations[:, :-1].round(9), axis=0)
    normals = normals[np.argsort(normals[:, -1])]
    angles = []
    for normal in normals:
        angles.append(_tipping_angle(points, normal))
        if angles[-1] >= _LEAST_TIPPING:
            break
    turn = Rotation.align_vectors([(0, 0, -1)], [normals[np.argmax(angles)]])[0]
    positions = turn.apply(shape.positions.copy())
    positions = rounded(positions - positions.min(axis=0), 6)
    return shape.replace(positions=positions, rest_length=None), float(turn.magnitude())


def would_topple(planar: Model) -> bool:
    points = planar.positions - np.average(planar.positions, 0, planar.mass)
    return _tipping_angle(points[:, ::2], np.array([0.0, -1.0])) < 0


def _tipping_angle(points: Floats, down: Floats) -> float:
    """For `points` around their centre of mass. It is negative if the body would fall."""
    depths = points @ down
    across = np.linalg.svd(down[None])[2][1:]
    feet = points[depths > depths.max() - 1e-3 * np.ptp(depths)] @ across.T
    if feet.shape[1] == 1:
        margin = min(feet.max(), -feet.min())
    else:
        margin = -ConvexHull(feet, qhull_options="QJ").equations[:, -1].max()
    return float(np.arctan2(margin, depths.max()))


def stiffened(shape: Model) -> Standing:
    """With the softest constants that pass a trial under gravity, or else with the least sag."""
    if shape.link_count > _MOST_LINKS_IN_A_TRIAL:
        needed = linear_sag(sized(shape)) / (0.6 * MOST_SAG)
        stiffening = float(np.clip(needed, 1, _STIFFENINGS[-1]))
        model = sized(shape, stiffening)
        return Standing(model, linear_sag(model))
    trials = []
    for stiffening in _STIFFENINGS:
        model = sized(shape, stiffening)
        trials.append(Standing(model, _sag(model)))
        if trials[-1].sag <= MOST_SAG:
            break
    return min(trials, key=lambda trial: trial.sag)


def _sag(model: Model) -> float:
    breadth = float(np.ptp(model.positions, axis=0).max())
    dt = 0.5 * float(StepBounds(model).stable({})[0])  # The way to rest need not be accurate.
    engine = BatchEngine(model, 1, dt)
    engine.step(None, steps_in(_FALLS * np.sqrt(2 * breadth / model.gravity), dt))
    return _sag_of(model, engine.positions[0] - model.positions)


def linear_sag(model: Model) -> float:
    """For small strains, with the feet held by the ground. It cannot see buckling."""
    units = np.diff(model.positions[model.pairs], axis=1) / model.rest_length[:, None, None]
    entries = (units * [[-1], [1]]).ravel()
    columns = (3 * model.pairs[..., None] + np.arange(3)).ravel()
    shape = (model.link_count, 3 * model.mass_count)
    stretches = sparse.csr_array((entries, (np.arange(shape[0]).repeat(6), columns)), shape)
    ground = sparse.diags_array(model.ground.stiffness * feet_of(model).repeat(3))
    stiffness: Any = stretches.T @ sparse.diags_array(model.stiffness) @ stretches
    weights = np.outer(model.mass, (0, 0, -model.gravity)).ravel()
    with np.errstate(all="ignore"):  # A hinge has no solution.
        moves, _ = cg(stiffness + ground, weights, rtol=1e-3, maxiter=_MOST_ITERATIONS)
    return _sag_of(model, moves.reshape(-1, 3))


def _sag_of(model: Model, moves: Floats) -> float:
    sag = np.linalg.norm(moves, axis=1).max() / np.ptp(model.positions, axis=0).max()
    return float(np.nan_to_num(sag, nan=np.inf))
