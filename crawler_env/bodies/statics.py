"""How far a body sags under its weight, and how near it is to buckling, for small strains."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from crawler_env.bodies.sizing import feet_of
from crawler_env.checks import Bools, Floats
from crawler_env.model.model import Model

_MOST_ITERATIONS = 5000  # Of conjugate gradients
_SOLE = 0.5  # Of a link's length: the height up to which a round body counts as standing


class _Truss:
    """The links as linear springs, with these `feet` held by the ground's stiffness."""

    def __init__(self, model: Model, feet: Bools) -> None:
        self._model = model
        units = np.diff(model.positions[model.pairs], axis=1) / model.rest_length[:, None, None]
        entries = (units * [[-1], [1]]).ravel()
        rows = np.arange(model.link_count).repeat(6)
        columns = (3 * model.pairs[..., None] + np.arange(3)).ravel()
        shape = (model.link_count, 3 * model.mass_count)
        self.stretches = sparse.csr_array((entries, (rows, columns)), shape)
        links = self.stretches.T @ sparse.diags_array(model.stiffness) @ self.stretches
        self.stiffness = links + sparse.diags_array(model.ground.stiffness * feet.repeat(3))

    def moves_under(self, forces: Floats) -> Floats:
        """The masses' displacements. Both they and the forces are flat, (3 · masses,)."""
        diagonal = np.maximum(self.stiffness.diagonal(), self._model.stiffness.min())
        scaling = sparse.diags_array(1 / diagonal)
        with np.errstate(all="ignore"):  # A hinge has no solution.
            moves, _ = cg(self.stiffness, forces, rtol=1e-3, maxiter=_MOST_ITERATIONS, M=scaling)
        return np.asarray(moves)

    def sagging(self) -> Floats:
        """The displacements under gravity."""
        return self.moves_under(np.outer(self._model.mass, (0, 0, -self._model.gravity)).ravel())

    def softening(self) -> sparse.csr_array:
        """The stiffness that gravity takes away: compression over length, across each link."""
        model = self._model
        compressions = -model.stiffness * np.asarray(self.stretches @ self.sagging())
        rates = sparse.diags_array(compressions / model.rest_length)
        signs = np.tile([-1.0, 1.0], model.link_count)
        rows = np.arange(model.link_count).repeat(2)
        shape = (model.link_count, model.mass_count)
        ends = sparse.csr_array((signs, (rows, model.pairs.ravel())), shape)
        every_way = sparse.kron(ends.T @ rates @ ends, sparse.eye_array(3))
        return sparse.csr_array(every_way - self.stretches.T @ rates @ self.stretches)


def sag_of(model: Model, moves: Floats) -> float:
    """The longest of these moves (masses, 3), over the body's breadth."""
    sag = np.linalg.norm(moves, axis=1).max() / np.ptp(model.positions, axis=0).max()
    return float(np.nan_to_num(sag, nan=np.inf))


def linear_sag(model: Model) -> float:
    """The sag with the feet held by the ground, and with no buckling."""
    return sag_of(model, _Truss(model, feet_of(model)).sagging().reshape(-1, 3))


def buckling_load(model: Model) -> float:
    """The weight of a body in space, as a share of the weight under which it would buckle.

    This is the largest μ with softening · mode = μ · stiffness · mode. Rayleigh and Ritz's method
    looks for it among the sways along x and y, the twist about z, and one refinement of each.
    """
    heights = model.positions[:, 2]
    # A round body stands on a patch here, since rolling is no buckling.
    truss = _Truss(model, feet_of(model) | (heights < heights.min() + _SOLE * model.size))
    softening = truss.softening()
    arms = model.positions - np.average(model.positions, 0, model.mass)
    along_x, along_y, up = np.eye(3)
    pushes = [along_x, along_y, np.cross(up, arms)]
    sways = [truss.moves_under((model.mass[:, None] * push).ravel()) for push in pushes]
    shapes = np.array([*sways, *(truss.moves_under(softening @ sway) for sway in sways)])
    if not np.isfinite(shapes).all():
        return np.inf
    largest = np.abs(shapes).max(axis=1, keepdims=True).clip(min=1e-300)
    basis = linalg.orth((shapes / largest).T)
    loads = linalg.eigvals(basis.T @ (softening @ basis), basis.T @ (truss.stiffness @ basis))
    return float(np.nan_to_num(loads.real, nan=np.inf, posinf=np.inf).max(initial=0.0))
