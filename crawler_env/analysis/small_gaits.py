"""The shift of a small gait, from the linear response at the rest state.

Only slip can change the body's momentum along the ground, so over a period it must average to zero
in each direction of the group. To second order in the gait, that balances the drag on the mean
drift against the products of first-order motions: feet that press harder while they slide one way.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.analysis.dynamics import Dynamics
from crawler_env.analysis.rest import Complexes, RestState, find_rest_state
from crawler_env.errors import InputError
from crawler_env.model.gait import Gait, swings_of
from crawler_env.model.model import slope_of
from crawler_env.model.pose import PhaseShift
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.recipe import PAPERS_TERMS, require_terms
from crawler_env.physics.terms.bulk import BulkTerm
from crawler_env.physics.terms.cable import CableTerm


@dataclass(frozen=True, eq=False)
class ShiftForm:
    """The shift of a small gait, as three quadratic forms.

    `matrices` (3, links, links) are Hermitian. For the links' complex amplitudes `a = epsilon ·
    amplitude · exp(i · phase)`, they give turn, forward and left as `a* Q a`.
    """

    period: float
    matrices: Complexes = field(repr=False)

    def __call__(self, gait: Gait | ArrayLike) -> PhaseShift:
        """The shift of a gait of this period, or of complex amplitudes, to second order."""
        links = self.matrices.shape[1]
        if isinstance(gait, Gait) and gait.period != self.period:
            raise InputError(
                f"the gait's period is {gait.period:g}, not {self.period:g}; make a form for it"
            )
        if isinstance(gait, Gait) and len(swings_of(gait)) > 1:
            raise InputError("the gait has higher harmonics; add up a form for each one's period")
        swings = np.asarray(complex_amplitudes(gait) if isinstance(gait, Gait) else gait)
        real = checks.one_each("amplitudes", swings.real, links, "link")
        imaginary = checks.one_each("amplitudes", swings.imag, links, "link")
        swings = real + 1j * imaginary
        return PhaseShift(*(self.matrices @ swings @ swings.conj()).real.tolist())


def complex_amplitudes(gait: Gait) -> Complexes:
    """Return each link's complex amplitude in the gait's first harmonic."""
    return np.asarray(swings_of(gait)[1])


def linear_response(rest: RestState, period: float) -> Complexes:
    """Return each coordinate's complex amplitude for a unit swing of each link.

    The shape is (masses, 3, links).
    """
    model = rest.model
    frequency = 2 * np.pi / period
    dynamics = Dynamics(model, driven=False)
    free = dynamics.free
    mass = np.diag(dynamics.masses[free])
    impedance = rest.hessian + 1j * frequency * rest.damping - frequency**2 * mass
    response = np.zeros((dynamics.size, model.link_count), complex)
    pushes = dynamics.pushes(rest.positions)[:, free].T
    response[free] = np.linalg.lstsq(impedance, pushes)[0]
    return response.reshape(model.mass_count, 3, model.link_count)


def shift_form(model: ModelLike, period: float | None = None) -> ShiftForm:
    """The quadratic form for gaits of `period`, which defaults to the model's, or to 1."""
    model = load_model(model)
    # Only slip may act from outside. Any force between masses is in the linear response.
    outside = model.replace(forces=[each for each in model.forces if each.on != "link"], noise=None)
    require_terms(
        outside, "small-gait theory", (*PAPERS_TERMS, BulkTerm, CableTerm), "find its cycle instead"
    )
    if slope_of(model).any():
        raise InputError("small-gait theory needs level ground; remove the terrain's slope")
    if not model.ground.floor:
        raise InputError("small-gait theory needs a floor; set ground.floor = true")
    rest = find_rest_state(model)
    if not rest.attracts:
        raise InputError(f"small-gait theory needs a stable rest state, but {rest.reason}")
    if period is None:
        period = model.gait.period if model.gait else 1.0
    period = checks.number("period", period, "positive")
    motion = linear_response(rest, period)
    velocity = 2j * np.pi / period * motion
    # Each foot's slip coefficient at rest, from a very slow glide, and its growth with height and
    # with upward speed. The second is there only where friction follows the whole normal force.
    glide = 1e-9 * model.ground.slip_speed
    unlinked = Dynamics(model.replace(stiffness=0.0, damping=0.0, forces=()), driven=False)
    gliding = unlinked.at(rest.positions, np.tile((glide, 0.0, 0.0), model.mass_count))
    still = unlinked.at(rest.positions)
    grip = still.damping.diagonal()[::3]
    grip_slope = gliding.stiffness[::3, 2::3].diagonal() / glide

    reduction = rest.reduction
    directions = reduction.generators(rest.positions.ravel()).reshape(model.mass_count, 3, -1)
    drag = np.einsum("m,mag,mah->gh", grip, directions, directions)
    sliding = np.einsum("mag,mak->gmk", directions, velocity)
    grip_rate = gliding.damping[::3, 2::3].diagonal() / glide
    swing = grip_slope[:, None] * motion[:, 2] + grip_rate[:, None] * velocity[:, 2]
    forcing = np.einsum("mj,gmk->gjk", swing.conj(), sliding)
    if reduction.toward is not None:  # The lever arm of the slip force swings too.
        forcing[0] += (grip * motion[:, 0].conj().T) @ velocity[:, 1]
        forcing[0] -= (grip * motion[:, 1].conj().T) @ velocity[:, 0]
    forms = reduction.widened(np.tensordot(-period / 2 * np.linalg.inv(drag), forcing, 1))[:3]
    return ShiftForm(period, np.asarray((forms + forms.conj().swapaxes(1, 2)) / 2, complex))
