"""Making a body of any shape stand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from crawler_env.bodies.sizing import rounded, sized
from crawler_env.bodies.statics import buckling_load, linear_sag, sag_of
from crawler_env.checks import Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.model.model import Model
from crawler_env.physics.stability import StepBounds, steps_in

MOST_SAG = 0.02  # Of the body's breadth
_LEAST_TIPPING = np.radians(2)  # A body must take this tilt without falling,
_NEARLY_LOWEST = 1.05  # unless its centre is within this factor of the lowest that it can lie.
_STIFFENINGS = (1, 3, 10, 30, 100)  # Factors on the softest links, in the order of trial
_MOST_WORK_IN_A_TRIAL = 1e8  # In links times steps: a second or two
_MOST_BUCKLING_LOAD = 0.5  # A lean then grows to twice its size at most.
_FALLS = 10.0  # A trial lasts this many times as long as a fall by the body's breadth.


class Standing(NamedTuple):
    model: Model
    sag: float  # The farthest that a mass moves under gravity, over the body's breadth


def laid_down(shape: Model) -> tuple[Model, float]:
    """Lay a body on the nearest face of its hull that it would not fall from.

    Returns the body, and the angle by which it was turned. A round body may roll, but cannot fall.
    No body is raised, as onto its end.
    """
    points = shape.positions - np.average(shape.positions, 0, shape.mass)
    faces = np.unique((ConvexHull(points / np.ptp(points)).equations).round(9), axis=0)
    faces = faces[np.argsort(faces[:, 2])]
    normals = faces[:, :3]
    heights = -faces[:, 3] * np.ptp(points)
    down = normals[heights.argmin()]
    highest = -points[:, 2].min() + 1e-3 * np.ptp(points)
    not_raised = heights <= highest
    for normal, height in zip(normals[not_raised], heights[not_raised], strict=True):
        least = 0.0 if height < _NEARLY_LOWEST * heights.min() else _LEAST_TIPPING
        if _tipping_angle(points, normal) > least:
            down = normal
            break
    turn = Rotation.align_vectors([(0, 0, -1)], [down])[0]
    return moved(shape, turn.apply(shape.positions.copy())), float(turn.magnitude())


def moved(shape: Model, positions: Floats) -> Model:
    """Move a body to these positions, rounded and at the origin. It keeps only a prestress."""
    rest = rounded(shape.rest_length, 6) if shape.cable.any() else None
    return shape.replace(positions=rounded(positions - positions.min(axis=0), 6), rest_length=rest)


def would_topple(planar: Model) -> bool:
    points = planar.positions - np.average(planar.positions, 0, planar.mass)
    return _tipping_angle(points[:, ::2], np.array([0.0, -1.0])) < 0


def _tipping_angle(points: Floats, down: Floats) -> float:
    """Return the tilt that tips `points` around their centre of mass. Below 0, they fall."""
    depths = points @ down
    across = np.linalg.svd(down[None])[2][1:]
    feet = points[depths > depths.max() - 1e-3 * np.ptp(depths)] @ across.T
    if feet.shape[1] == 1:
        margin = min(feet.max(), -feet.min())
    else:
        margin = -ConvexHull(feet, qhull_options="QJ").equations[:, -1].max()
    return float(np.arctan2(margin, depths.max()))


def stiffened(shape: Model) -> Standing:
    """Find the softest constants that pass a trial under gravity, or else those of least sag."""
    if shape.cable.any():  # Linear statics cannot see what holds a tensegrity up.
        return _best_trial(shape, _STIFFENINGS)
    softest = sized(shape)
    stiffest = _STIFFENINGS[-1]
    for_sag = min(linear_sag(softest) / MOST_SAG, stiffest)
    # A trial misses buckling, because a symmetric body stays balanced all through it.
    load = buckling_load(softest)
    for_buckling = min(load / _MOST_BUCKLING_LOAD, stiffest)
    candidates = [max(each, for_buckling) for each in _STIFFENINGS if each >= for_sag / 1.5]
    found = _best_trial(shape, sorted(set(candidates)), for_sag / 0.6)
    return found._replace(sag=max(found.sag, 1.0)) if load >= stiffest else found


def _best_trial(
    shape: Model, stiffenings: Sequence[float], needed: float | None = None
) -> Standing:
    """Try each stiffening in turn. If a trial would take too long, trust the `needed` estimate."""
    trials = []
    for stiffening in stiffenings:
        model = sized(shape, stiffening)
        if needed is not None and _trial_of(model)[1] * model.link_count > _MOST_WORK_IN_A_TRIAL:
            model = sized(shape, float(np.clip(needed, stiffening, _STIFFENINGS[-1])))
            return Standing(model, linear_sag(model))
        trials.append(Standing(model, _sag(model)))
        if trials[-1].sag <= MOST_SAG:
            break
    return min(trials, key=lambda trial: trial.sag)


def _trial_of(model: Model) -> tuple[float, int]:
    """Return a trial's time step and its count of steps. The way to rest need not be accurate."""
    breadth = float(np.ptp(model.positions, axis=0).max())
    dt = 0.5 * float(StepBounds(model).stable({})[0])
    return dt, steps_in(_FALLS * np.sqrt(2 * breadth / model.gravity), dt)


def _sag(model: Model) -> float:
    dt, steps = _trial_of(model)
    engine = BatchEngine(model, 1, dt, threads=1)
    engine.step(None, steps)
    return sag_of(model, engine.positions[0] - model.positions)
