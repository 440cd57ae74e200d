"""A user's ground law, solved over one step as `forces` solves the built-in ones."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.ground.solver import contact, forces
from crawler_env.bullet.ground.solver.ledger import mean_depth
from crawler_env.bullet.ground.solver.tables import Rig
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground
from crawler_env.physics.terms.ground import law_of

OwnLaw = Callable[[float, Floats], ArrayLike]
NO_LAW = law_of(Ground(0, 0, 0))
_PROBE_SPEED, _PROBE_SHARE = 1e-8, 1e-3
_TOLERANCE, _NEWTON_STEPS = 1e-8, 60


def _called(law: OwnLaw, depth: float, velocity: Floats) -> Floats:
    if depth <= 0:
        return np.zeros(3)
    return np.array(checks.shaped("the law's force", law(depth, velocity.copy()), (3,)))


def stiffness_at(law: OwnLaw, depth: float) -> float:
    low, high = (_called(law, d, np.zeros(3))[2] for d in (depth, depth * (1 + _PROBE_SHARE)))
    return float((high - low) / (depth * _PROBE_SHARE))


class _Problem:
    """Find the impulse z, divided by the Cholesky factor, with z = free + dt Σ rowsᵀ force(z)."""

    def __init__(self, law: OwnLaw, rig: Rig) -> None:
        self._law, self._rig, self._dt = law, rig, float(rig.settings["dt"][0])
        self._active = rig.active[: rig.settings["active_count"][0]]
        self._points = points = rig.points[self._active]
        self._rows, self._now = rig.rows[: len(points), :3], points["velocity"][:, :3]
        self._free = rig.impulse - self._impulse_of(points["force"][:, :3])
        mobilities = points["mobility"].sum(axis=0)[[forces.SLIP, forces.SLIP, forces.NORMAL]]
        self.shares = np.array([self._shares_at(depth, mobilities) for depth in points["deepest"]])

    def _shares_at(self, depth: float, mobilities: Floats) -> list[float]:
        still = _called(self._law, depth, np.zeros(3))
        moving = [_called(self._law, depth, probe) for probe in _PROBE_SPEED * np.eye(3)]
        dampings = (still - np.diagonal(moving)) / _PROBE_SPEED
        return [forces.implicitness(*each) for each in zip(dampings, mobilities, strict=True)]

    def _impulse_of(self, each: Floats) -> Floats:
        return np.asarray(self._dt * np.einsum("pan,pa->n", self._rows, each))

    def _forces(self, changes: Floats) -> Floats:
        ends = self._points["sunk_ahead"] - self._dt * (self._now + changes)[:, 2]
        paths = zip(
            self._points["sunk_before"], ends, self._now + self.shares * changes, strict=True
        )
        return np.array([_called(self._law, mean_depth(NO_LAW, a, b), u) for a, b, u in paths])

    def _residual(self, impulse: Floats) -> Floats:
        return impulse - self._free - self._impulse_of(self._forces(self._rows @ impulse))

    def _newton_step(self, impulse: Floats, residual: Floats) -> Floats:
        changes = self._rows @ impulse
        here = self._forces(changes)
        slopes = np.array([here - self._forces(changes + p) for p in _PROBE_SPEED * np.eye(3)])
        stiffening = np.einsum("pan,bpa,pbm->nm", self._rows, slopes, self._rows) / _PROBE_SPEED
        step = -np.linalg.solve(np.eye(len(impulse)) + self._dt * stiffening, residual)
        return np.asarray(step if step @ residual < 0 else -residual)

    def _along(self, impulse: Floats, step: Floats) -> Floats:
        """A line search, since a full Newton step can jump over the narrow range of sticking."""
        from scipy.optimize import brentq

        def slope(share: float) -> float:
            return float(step @ self._residual(impulse + share * step))

        overshoots = slope(1.0) > 1e-3 * -slope(0.0)
        return impulse + step * (brentq(slope, 0, 1, xtol=1e-15, rtol=1e-9) if overshoots else 1.0)

    def solve(self) -> None:
        impulse = self._rig.impulse.copy()
        scale = np.linalg.norm(self._free) + np.linalg.norm(impulse - self._free)
        for _ in range(_NEWTON_STEPS):
            residual = self._residual(impulse)
            if np.linalg.norm(residual) <= _TOLERANCE * max(scale, np.linalg.norm(impulse)):
                self._rig.points["force"][self._active, :3] = self._forces(self._rows @ impulse)
                self._rig.impulse[:] = impulse
                return
            impulse = self._along(impulse, self._newton_step(impulse, residual))
        point = self._points[np.argmax(self._points["deepest"])]
        raise InputError(
            f"the law has no steady force at depth {point['deepest']:.3g} and velocity "
            f"{point['velocity'][:3].round(6)}; make it continuous in the velocity, as "
            "v / sqrt(v² + 1e-6) is and sign(v) is not"
        )


def press(law: OwnLaw, rig: Rig, must_have_moved: bool) -> int:
    """As `contact.press`."""
    if status := contact.sense(rig, must_have_moved):
        return status
    rig.settings["fresh"] = True  # In case the law fails; `conclude` clears it.
    for turn in range(contact.ROUNDS):
        contact.pose_problem(rig)
        if rig.settings["active_count"][0]:
            problem = _Problem(law, rig)
            problem.solve()
            if forces.friction_adds_energy(rig):
                problem.shares[:, :2] = 0.5
                problem.solve()
        if not contact.revise_problem(rig, turn == contact.ROUNDS - 1):
            break
    return contact.conclude(rig)
