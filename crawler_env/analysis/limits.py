"""The two limits of locomotion: no friction, where momentum rules, and no inertia."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from crawler_env import checks
from crawler_env.analysis.dynamics import Dynamics, integrate
from crawler_env.analysis.reduction import Reduction, reconstruct
from crawler_env.analysis.rest import find_rest_state
from crawler_env.analysis.symmetry import analysable
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.ground import Ground
from crawler_env.model.model import Model
from crawler_env.model.pose import PhaseShift
from crawler_env.model.reading import ModelLike
from crawler_env.physics.recipe import PAPERS_TERMS, require_terms
from crawler_env.physics.term import Term
from crawler_env.physics.terms.bulk import BulkTerm
from crawler_env.physics.terms.cable import CableTerm
from crawler_env.physics.terms.fluid import FluidTerm
from crawler_env.physics.terms.own import OwnTerm

KINDS = ("mechanical", "stokes")
_LOOP_SAMPLES = 512
_MAX_PERIODS = 1000  # For the Stokes motion to settle
_WORST_CONDITION = 1e12  # A matrix with a larger condition number counts as singular.


def _require_linear(model: Model, theory: str, *also: type[Term]) -> None:
    """Refuse forces that are not linear in the velocities, as a theory without inertia must."""
    allowed: tuple[type[Term], ...] = (*PAPERS_TERMS, BulkTerm, FluidTerm, OwnTerm, *also)
    require_terms(model, theory, allowed, "find its cycle instead")
    if model.fluid is not None and model.fluid.law != "linear":
        raise InputError(f'{theory} needs linear drag; set fluid.law = "linear"')
    speeds = np.random.default_rng(0).normal(0, model.size / model.tempo, model.positions.shape)
    bare = model.replace(damping=0.0, fluid=None, terrain=None, ground=Ground(floor=False))
    for force in model.forces:
        alone = Dynamics(bare.replace(forces=[force]), driven=False)
        still = alone.at(model.positions).damping
        moving = alone.at(model.positions, speeds).damping
        if not np.allclose(still, moving, 1e-9, 1e-9 * np.abs(still).max()):
            raise InputError(
                f"{theory} needs linear drag, but the force {force.name!r} is not linear in the "
                "velocities; remove it, or find the cycle instead"
            )


def _reduced(model: ModelLike, kind: str) -> tuple[Reduction, Dynamics]:
    reduction = Reduction(model)
    if checks.choice("kind", kind, KINDS) == "stokes":
        _require_linear(reduction.model, "the Stokes connection", CableTerm)
    return reduction, Dynamics(reduction.model)


def _connection(reduction: Reduction, dynamics: Dynamics, points: Floats, kind: str) -> Floats:
    """Return the connection's matrix (6, 3n), at flat standard positions."""
    metric = np.diag(dynamics.masses) if kind == "mechanical" else dynamics.at(points).damping
    directions = reduction.generators(points)
    locked = directions.T @ metric @ directions
    if np.linalg.eigvalsh(locked)[0] <= np.abs(metric).max() / _WORST_CONDITION:
        raise InputError(
            "the Stokes connection is undefined here, because the ground does not resist every "
            "slide and turn; put enough masses below z = 0, as the rest state does"
        )
    return reduction.widened(np.asarray(np.linalg.solve(locked, directions.T @ metric), float))


def connection(model: ModelLike, positions: ArrayLike, kind: str) -> Floats:
    """Return the mechanical or the Stokes connection at these positions, as (3, masses, 3).

    It takes velocities to the body-frame (turn, forward, left) rates of the rigid motion with the
    same momentum ("mechanical") or the same drag ("stokes"). In that limit a crawler moves only
    with velocities that it takes to zero.
    """
    reduction, dynamics = _reduced(model, kind)
    flat_positions = np.split(reduction.flat(positions, None), 2)[0]
    points, rotation, _ = reduction.framed(flat_positions)
    form = _connection(reduction, dynamics, points, kind)[:3]
    return form.reshape(3, -1, 3) @ rotation.T


def holonomy(
    model: ModelLike, loop: Callable[[float], ArrayLike] | ArrayLike, kind: str
) -> PhaseShift:
    """The shift that a closed loop of shapes makes under a connection, at whatever speed.

    `loop` gives positions (masses, 3) for each number from 0 to 1, or is evenly spaced samples
    (count, masses, 3) whose last has the shape of the first. Their poses do not matter.
    """
    reduction, dynamics = _reduced(model, kind)
    given: Any = (
        [loop(share) for share in np.linspace(0, 1, _LOOP_SAMPLES + 1)] if callable(loop) else loop
    )
    samples = checks.numbers("loop", given)
    if samples.shape[1:] != reduction.model.positions.shape or len(samples) < 4:
        raise InputError(f"loop has shape {samples.shape}; give 4 or more samples of the positions")
    shapes = np.array([reduction.standardised(sample.ravel())[0] for sample in samples])
    gap = np.abs(shapes[-1] - shapes[0]).max()
    if gap > 1e-6 * reduction.model.size:
        raise InputError(f"the loop ends {gap:.3g} from the shape that it began with; close it")
    shapes[-1] = shapes[0]
    spline = CubicSpline(np.linspace(0, 1, len(shapes)), shapes, bc_type="periodic")

    def field(nothing: Floats, share: float) -> tuple[Floats, Floats]:
        return nothing, -_connection(reduction, dynamics, spline(share), kind) @ spline(share, 1)

    return PhaseShift(*reconstruct(field, np.empty(0), 1.0).tolist())


def _stokes_field(dynamics: Dynamics, points: Floats, time: float, corrected: bool) -> Floats:
    free = dynamics.free
    here = dynamics.at(points, None, time)
    rates, modes = np.linalg.eigh(here.damping[np.ix_(free, free)])
    if not rates[0] > rates[-1] / _WORST_CONDITION:
        raise ConvergenceError(
            f"the Stokes limit does not exist at t = {time:.3g}: some motion meets no damping, as "
            "when too few feet touch the ground; use a smaller gait"
        )
    mobility = (modes / rates) @ modes.T
    velocity = np.zeros(dynamics.size)
    velocity[free] = mobility @ here.force[free]
    if corrected:
        # The force is zero all along h. Its derivative along the motion therefore gives dh/dt.
        drive = dynamics.rest_rates(time) @ dynamics.pushes(points, time)
        change = drive - dynamics.at(points, velocity, time).stiffness @ velocity
        velocity[free] -= mobility @ (dynamics.masses[free] * (mobility @ change[free]))
    return velocity


def _viscous(source: ModelLike) -> Dynamics:
    model = analysable(source)
    if model.ground.floor and model.ground.slip_law != "viscous":
        raise InputError('the Stokes limit needs linear drag; set ground.slip_law = "viscous"')
    if model.cable.any():
        raise InputError(
            "the Stokes limit needs linear dampers, but a cable's is bounded by its spring; "
            "set links.cable = false"
        )
    _require_linear(model, "the Stokes limit")
    return Dynamics(model)


def stokes_velocity(
    model: ModelLike, positions: ArrayLike, time: float = 0.0, *, corrected: bool = False
) -> Floats:
    """Return the velocities (masses, 3) at which damping balances the other forces.

    For the damping ν and those forces F at gait time `time`, they are h = ν⁻¹ F. `corrected` adds
    the first order in the masses: h - ν⁻¹ M dh/dt.
    """
    dynamics = _viscous(model)
    points = checks.shaped("positions", positions, dynamics.model.positions.shape).ravel()
    return _stokes_field(dynamics, points, checks.number("time", time), corrected).reshape(-1, 3)


def stokes_shift(model: ModelLike, *, corrected: bool = False) -> PhaseShift:
    """The gait's settled shift under the first-order dynamics of `stokes_velocity`."""
    dynamics = _viscous(model)
    body = dynamics.model
    rest = find_rest_state(dynamics.model)
    reduction = rest.reduction
    period = body.require_gait().period
    points = rest.positions.ravel()
    residual = np.inf
    for _ in range(_MAX_PERIODS):
        accuracy = float(np.clip(1e-3 * residual, 1e-12, 1e-7))
        path = integrate(
            lambda x, t: _stokes_field(dynamics, x, t, corrected), points, (0, period), accuracy
        )
        previous = points
        points, shift = reduction.standardised(path[-1])
        residual = np.abs(points - previous).max() / body.size
        if residual < 1e-10:
            return PhaseShift(*shift.tolist())
    raise ConvergenceError(
        f"the Stokes motion is unsettled after {_MAX_PERIODS} periods (residual {residual:.3g})"
    )
