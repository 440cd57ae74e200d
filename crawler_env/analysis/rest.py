"""Where a body comes to rest, and whether it stays there."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from crawler_env.analysis.dynamics import Dynamics
from crawler_env.analysis.reduction import Reduction
from crawler_env.analysis.symmetry import RISE, analysable, sinking, symmetries
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError
from crawler_env.model.model import Model, link_lengths, slope_of
from crawler_env.model.pose import heading_mass
from crawler_env.model.reading import ModelLike

Complexes = NDArray[np.complex128]
_MAX_ITERATIONS = 2000
_ZERO = 1e-9  # An eigenvalue below this share of the largest one counts as zero.
_TOPPLED_DEGREES = 30.0
_COLLAPSED_SHARE = 0.25  # Of the body's size for its bending, and of its height for what is left


@dataclass(frozen=True, eq=False)
class RestState:
    """The equilibrium that the model's positions sink to, at the standard pose.

    hessian, damping: over the free coordinates, which are x, y, z for each mass, or x, z if planar.
    reduced_hessian: the potential's Hessian on shape space.
    spectrum: the eigenvalues of the reduced dynamics, slowest first.
    verdict: "stable", "floppy", "topples" or "undamped"; `reason` explains it.
    """

    model: Model
    verdict: str
    reason: str
    positions: Floats = field(repr=False)
    hessian: Floats = field(repr=False)
    reduced_hessian: Floats = field(repr=False)
    damping: Floats = field(repr=False)
    spectrum: Complexes = field(repr=False)
    residual: float = field(repr=False)
    reduction: Reduction = field(repr=False)

    @property
    def heights(self) -> Floats:
        """The height of each mass."""
        return self.positions[:, 2]

    @property
    def lengths(self) -> Floats:
        """The length of each link."""
        return link_lengths("the rest state", self.positions, self.model.pairs)

    @property
    def stable(self) -> bool:
        """Whether the body stands as it was placed, and every small disturbance dies out."""
        return self.verdict == "stable"

    @property
    def attracts(self) -> bool:
        """Whether this state is robustly stable, even if the body fell over to reach it."""
        return _decays(self.spectrum)


def _decays(spectrum: Complexes) -> bool:
    return bool(spectrum.real.max() < -1e-3 * _ZERO * np.abs(spectrum).max())


def find_rest_state(model: ModelLike) -> RestState:
    """Minimise the potential from the model's positions, and linearise there."""
    model = analysable(model)
    if slope_of(model).any():
        raise ConvergenceError(
            "there is no rest state: under smooth friction, a body on a slope creeps or slides for "
            "ever; for that of level ground, remove the slope"
        )
    falling = sinking(model) if RISE in symmetries(model) else 0.0
    if falling:
        raise ConvergenceError(
            f"there is no rest state: the body {'sinks' if falling > 0 else 'rises'} for ever; "
            "give it a floor, or a fluid.buoyancy of 1"
        )
    dynamics = Dynamics(model, driven=False)
    points, residual = _descend(dynamics)
    reduction = Reduction(model, heading_mass(model, points.reshape(-1, 3)))
    points = reduction.standardised(points)[0]
    state = np.append(points, np.zeros_like(points))
    here = dynamics.at(points)
    reduced = reduction.tangent_projection(state) @ dynamics.jacobian(state, 0.0) @ reduction.basis
    spectrum = np.linalg.eigvals(reduced).astype(complex)
    spectrum = spectrum[np.lexsort((-spectrum.imag, -spectrum.real))]
    curvature = reduction.shape_basis.T @ here.stiffness @ reduction.shape_basis
    verdict, reason = _verdict(dynamics, points.reshape(-1, 3), curvature, spectrum)
    free = np.ix_(dynamics.free, dynamics.free)
    return RestState(
        model,
        verdict,
        reason,
        positions=points.reshape(-1, 3),
        hessian=here.stiffness[free],
        reduced_hessian=curvature,
        damping=here.damping[free],
        spectrum=spectrum,
        residual=residual,
        reduction=reduction,
    )


def _descend(dynamics: Dynamics) -> tuple[Floats, float]:
    """Newton's method, damped so that it follows the potential downhill in short steps."""
    model = dynamics.model
    free = dynamics.free
    clearance = max(model.positions[:, 2].min(), 0.0) if model.ground.floor else 0.0
    points = (model.positions - (0, 0, clearance)).ravel()
    plain = Dynamics(model.replace(forces=()), driven=False) if model.forces else None

    def unbooked_work(start: Floats, end: Floats) -> float:
        """Return the work of users' forces, which have no potential, by Simpson's rule."""
        if plain is None:
            return 0.0
        own = [dynamics.at(x).force - plain.at(x).force for x in (start, (start + end) / 2, end)]
        return float(np.average(own, 0, (1, 4, 1)) @ (end - start))

    scale = model.mass.sum() * model.gravity + 1e-3 * model.stiffness.max(initial=0) * model.size
    trust_radius = 0.1 * model.size
    here = dynamics.at(points)
    for _ in range(_MAX_ITERATIONS):
        force = here.force[free]
        stiffness = here.stiffness[np.ix_(free, free)]
        residual = float(np.linalg.norm(force))
        rounding = 1e-15 * np.abs(stiffness).max() * np.abs(points).max() * len(free)
        if residual <= 1e-13 * scale + rounding:
            return points, residual
        curvatures, modes = np.linalg.eigh((stiffness + stiffness.T) / 2)
        trial = points.copy()
        trial[free] += modes @ (force @ modes / (np.abs(curvatures) + residual / trust_radius))
        there = dynamics.at(trial)
        climb = there.potential - here.potential - unbooked_work(points, trial)
        if climb <= 1e-14 * (abs(here.potential) + scale * model.size):
            points = trial
            here = there
            trust_radius = min(2 * trust_radius, 0.1 * model.size)
        else:
            trust_radius /= 4
    raise ConvergenceError(
        f"found no rest state: a force of {residual:.3g} is left after {_MAX_ITERATIONS} steps; "
        "check that the ground and the links can carry the body"
    )


def _verdict(
    dynamics: Dynamics, points: Floats, curvature: Floats, spectrum: Complexes
) -> tuple[str, str]:
    """Return the verdict on a rest state, and the reason for it."""
    model = dynamics.model
    feet = ", ".join(map(str, np.flatnonzero(points[:, 2] < model.ground.smoothing))) or "none"
    stands = f"stands on masses {feet}" if model.ground.floor else "floats"
    rests = f"rests on masses {feet}" if model.ground.floor else "floats"
    mechanisms = _mechanisms(dynamics)
    curvatures = np.linalg.eigvalsh(curvature)
    zero = _ZERO * np.abs(curvatures).max()
    loose = int((np.abs(curvatures) <= zero).sum())
    falling = int((curvatures < -zero).sum())
    bending = np.abs(pdist(points) - pdist(model.positions)).max(initial=0) / model.size
    if mechanisms and (loose or falling or bending > _COLLAPSED_SHARE):
        return "floppy", f"the links leave it {mechanisms} way(s) to bend freely; add links"
    is_flattened = np.ptp(points[:, 2]) < _COLLAPSED_SHARE * np.ptp(model.positions[:, 2])
    if bending > _COLLAPSED_SHARE and is_flattened:
        return "floppy", "it collapses under its own weight; stiffen the links"
    ending = (
        "a robustly stable state" if _decays(spectrum) else "which is not robustly stable either"
    )
    tilt = _tilt(model.positions, points)
    if tilt > _TOPPLED_DEGREES:
        return "topples", f"it falls over by {tilt:.0f}° and {rests}, {ending}"
    if falling and not model.ground.floor:
        return "topples", "the least push tips it over; make its upper masses more buoyant"
    if falling:
        return (
            "topples",
            f"it balances on masses {feet}, but the least push tips it; widen its base",
        )
    if loose:
        return (
            "floppy",
            f"no force resists {loose} of its motions; check the gravity and the springs",
        )
    if not _decays(spectrum):
        return "undamped", "some motion is never damped; give the ground and the links some damping"
    return "stable", f"it {stands}, and every small disturbance dies out"


def _mechanisms(dynamics: Dynamics) -> int:
    """How many motions, beyond rigid ones, stretch no spring at the model's positions."""
    model = dynamics.model
    gradients = dynamics.length_gradients(model.positions)[model.stiffness > 0]
    rigid = [np.tile(axis, model.mass_count) for axis in np.eye(3)]
    rigid += [np.cross(axis, model.positions).ravel() for axis in np.eye(3)]

    def rank(rows: Floats) -> int:
        return int(np.linalg.matrix_rank(rows[:, dynamics.free], 1e-8)) if len(rows) else 0

    return len(dynamics.free) - rank(gradients) - rank(np.array(rigid))


def _tilt(before: Floats, after: Floats) -> float:
    """The angle in degrees by which the best rigid fit between two poses tips the vertical."""
    old = before - before.mean(axis=0)
    new = after - after.mean(axis=0)
    # A slight wish to stay upright settles the fit of a thin body, which could roll unseen.
    left, _, right = np.linalg.svd(new.T @ old + np.diag([0, 0, 1e-6 * (old**2).sum() + 1e-300]))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return float(np.degrees(np.arccos(np.clip((left @ right)[2, 2], -1, 1))))
