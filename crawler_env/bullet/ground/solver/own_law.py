"""A user's ground law, solved over one step as `newton` solves the built-in ones."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.ground.solver import contact, forces, joints
from crawler_env.bullet.ground.solver.tables import NONE, Problem, Rigs
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import kernel
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground
from crawler_env.physics.terms.ground import law_of

OwnLaw = Callable[[float, Floats], ArrayLike]
NO_LAW = law_of(Ground(0, 0, 0))
_PROBE_SPEED = 1e-8  # The step of finite differences in velocity
_PROBE_SHARE = 1e-3  # The step of those in depth, as a share of the depth
_TOLERANCE = 1e-8
_NEWTON_STEPS = 60
_find_islands = kernel(contact.find_islands)
_gather = kernel(contact.gather)
_choose_implicitness = kernel(contact.choose_implicitness)
_conclude = kernel(contact.conclude)
_friction_adds_energy = kernel(contact.friction_adds_energy)


@kernel
def _hold(problem: Problem, change: Floats, found: Floats) -> None:
    """Set the two rows of `found` to each joint's force and added inertia."""
    for row, member in enumerate(problem.members):
        force, inertia = joints.holding(problem.dofs[member], change[row], problem.settings[0].dt)
        found[0, row] = force
        found[1, row] = inertia


def _force_of(law: OwnLaw, depth: float, velocity: Floats) -> Floats:
    """Return the force of a user's law, checked, and zero above the surface."""
    if depth <= 0:
        return np.zeros(3)
    return np.array(checks.shaped("the law's force", law(depth, velocity.copy()), (3,)))


def stiffness_at(law: OwnLaw, depth: float) -> float:
    low = _force_of(law, depth, np.zeros(3))[2]
    high = _force_of(law, depth * (1 + _PROBE_SHARE), np.zeros(3))[2]
    return float((high - low) / (depth * _PROBE_SHARE))


class _Newton:
    """Newton's method for one island, with the law's slopes from finite differences."""

    def __init__(self, law: OwnLaw, problem: Problem) -> None:
        self._law = law
        self._problem = problem
        self._dt = float(problem.settings["dt"][0])
        slip, normal = _choose_implicitness(problem)
        points = problem.contacts[problem.active]
        self._points = points
        size = len(problem.members)
        self._now = points["velocity"][:, :3]
        self._mass = problem.mass[:size, :size]
        self._rows = np.zeros((len(points), 3, size))
        for index, count in enumerate(points["column_count"]):
            self._rows[index][:, problem.columns[index, :count]] = problem.rows[index, :3, :count]
        self._moves = self._rows.copy()  # The rising speed is the true one: see `newton`.
        self._moves[:, 2] *= 1 + problem.dofs["drift"][problem.members]
        self._free = self._mass.diagonal() > 0
        mobilities = np.array([slip, slip, normal])
        self.shares = np.ones((len(points), 3))  # θ on each contact's axes
        for index, depth in enumerate(points["deepest"]):
            if depth:
                self.shares[index] = self._shares_at(depth, mobilities)

    def _shares_at(self, depth: float, mobilities: Floats) -> list[float]:
        still = _force_of(self._law, depth, np.zeros(3))
        moving = [_force_of(self._law, depth, probe) for probe in _PROBE_SPEED * np.eye(3)]
        dampings = (still - np.diagonal(moving)) / _PROBE_SPEED
        return [forces.implicitness(*each) for each in zip(dampings, mobilities, strict=True)]

    def _forces(self, gains: Floats) -> Floats:
        ends = self._points["sunk_ahead"] - self._dt * (self._now + gains)[:, 2]
        starts = forces.path_start(
            self._points["sunk_before"], self._points["sunk"], self.shares[:, 2]
        )
        paths = zip(starts, ends, self._now + self.shares * gains, strict=True)
        each = [
            _force_of(self._law, forces.mean_depth(NO_LAW, start, end), velocity)
            for start, end, velocity in paths
        ]
        return np.asarray(self._points["weight"][:, None] * np.reshape(each, (-1, 3)))

    def _held(self, change: Floats) -> Floats:
        found = np.empty((2, len(change)))
        _hold(self._problem, change, found)
        return found

    def _residual(self, change: Floats) -> Floats:
        pushes = np.einsum("pan,pa->n", self._rows, self._forces(self._moves @ change))
        impulse = self._problem.impulse + self._dt * (pushes + self._held(change)[0])
        return np.asarray(impulse - self._mass @ change)

    def _newton_step(self, change: Floats, residual: Floats) -> Floats:
        gains = self._moves @ change
        here = self._forces(gains)
        slopes = np.array([here - self._forces(gains + p) for p in _PROBE_SPEED * np.eye(3)])
        stiffening = np.einsum("pan,bpa,pbm->nm", self._rows, slopes, self._moves) / _PROBE_SPEED
        inertia = self._mass + np.diag(self._held(change)[1] + ~self._free)
        step = np.linalg.lstsq(inertia + self._dt * stiffening, residual, 1e-15)[0]
        if step @ residual > 0:
            return np.asarray(step)
        return np.asarray(np.linalg.lstsq(inertia, residual)[0])  # The law's slopes mislead.

    def _along(self, change: Floats, step: Floats) -> Floats:
        """Search along a step, since a full one can jump over the narrow range of sticking."""
        from scipy.optimize import brentq

        def slope(share: float) -> float:
            return float(step @ self._residual(change + share * step))

        overshoots = slope(1.0) < -1e-3 * slope(0.0)
        share = brentq(slope, 0, 1, xtol=1e-15, rtol=1e-9) if overshoots else 1.0
        return change + step * share

    def _size(self, impulse: Floats) -> float:
        return float(np.linalg.norm(impulse[self._free] / self._mass.diagonal()[self._free] ** 0.5))

    def solve(self) -> None:
        problem = self._problem
        change = problem.change.copy()
        scale = self._size(problem.impulse) + self._size(self._residual(change)) * _TOLERANCE**0.5
        for _ in range(_NEWTON_STEPS):
            residual = self._residual(change)
            tolerance = _TOLERANCE * (scale + self._size(self._mass @ change)) + 1e-15
            if self._size(residual) <= tolerance:
                problem.change[:] = change
                gains = self._moves @ change
                problem.contacts["axis_count"][problem.active] = 3
                problem.contacts["gain"][problem.active, :3] = gains
                problem.contacts["force"][problem.active, :3] = self._forces(gains)
                return
            change = self._along(change, self._newton_step(change, residual))
        if not len(self._points):
            problem.change[:] = change
            return
        point = self._points[np.argmax(self._points["deepest"])]
        raise InputError(
            f"the law has no steady force at depth {point['deepest']:.3g} and velocity "
            f"{point['velocity'][:3].round(6)}; make it continuous in the velocity, as "
            "v / sqrt(v² + 1e-6) is and sign(v) is not"
        )


def press(law: OwnLaw, rigs: Rigs, workspace: Problem) -> int:
    """Solve every island under a user's law, as `contact.press` does under a built-in one."""
    _find_islands(rigs.settings, workspace.contacts)
    for island in np.unique(rigs.settings["island"]).tolist():
        problem = contact.within(workspace, *_gather(rigs, workspace, island))
        # In case the law fails. `conclude` clears it.
        rigs.settings["fresh"][rigs.settings["island"] == island] = True
        newton = _Newton(law, problem)
        newton.solve()
        if _friction_adds_energy(problem, island):
            newton.shares[:, :2] = 0.5
            newton.solve()
        _conclude(rigs, problem, island)
    return NONE
