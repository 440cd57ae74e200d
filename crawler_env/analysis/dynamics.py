"""A model as a smooth differential equation, integrated with error control.

A state here is flat: 3n positions, then 3n velocities.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import bound
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.derivatives import linearise, variational_rates
from crawler_env.physics.laws import law_of

MAX_MASSES = 300
MAX_MASSES_IN_CYCLES = 50
_MAX_STEPS = 200_000
_TANGENT_LOOSENESS = 1e3


def analysable(source: ModelLike) -> Model:
    model = load_model(source)
    if model.terrain is not None or model.noise is not None:
        raise InputError(
            f"the model {model.name!r} has terrain or noise, which break the symmetry that the "
            "analysis rests on; remove its [terrain] and [noise] tables"
        )
    if model.mass_count > MAX_MASSES:
        raise InputError(f"the model has {model.mass_count} masses; analyse {MAX_MASSES} or fewer")
    return model


def require_linear(model: Model, theory: str) -> None:
    """For theory that takes the forces of slow or small motions to be linear in the velocities."""
    if model.grip is not None:
        raise InputError(
            f"{theory} needs friction that is the same each way, but the model {model.name!r} has "
            "[grip]; find its cycle instead, or remove that table"
        )


def integrate(
    rates: Callable[[Floats, float], Floats], start: Floats, times: Any, tolerance: Any, **more: Any
) -> Floats:
    """LSODA, which turns implicit by itself on hard ground or with light masses."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            path = odeint(
                rates, start, times, rtol=tolerance, atol=tolerance, mxstep=_MAX_STEPS, **more
            )
        except ODEintWarning as warning:
            raise ConvergenceError(
                f"the integration failed: {str(warning).split('.')[0]}"
            ) from None
    if not np.isfinite(path).all():
        raise ConvergenceError("the integration diverged; try a smaller gait")
    return np.asarray(path)


class Linearisation(NamedTuple):
    """Over all 3n coordinates. `stiffness` and `damping` are minus the force's derivatives."""

    potential: float
    force: Floats
    stiffness: Floats
    damping: Floats


class Dynamics:
    def __init__(self, model: Model, *, driven: bool = True) -> None:
        self.model, self.size = model, 3 * model.mass_count
        self.masses = model.mass.repeat(3)
        self.free = np.flatnonzero(np.tile((True, not model.planar, True), model.mass_count))
        gait = model.gait if driven else None
        self.frequency = 2 * np.pi / gait.period if gait else 0.0
        still = np.zeros(model.link_count)
        self.swing, self.phase = (
            (gait.epsilon * gait.amplitude, gait.phase) if gait else (still, still)
        )
        springs = [model.stiffness, model.damping, model.rest_length, self.swing, self.phase]
        links = np.column_stack([*springs, model.cable, still + model.slack_smoothing])
        grips = np.zeros((0, 5))
        if (grip := model.grip) is not None:
            grips = np.column_stack([grip.forward, grip.backward, grip.sideways, grip.axes])
        constants = np.array([model.gravity, self.frequency, *law_of(model.ground)])
        self._force, self._slopes = np.empty(self.size), np.empty((self.size, 2 * self.size))
        self._outputs = (model.mass.copy(), self._force, self._slopes)
        tables = (model.mass.copy(), model.pairs.copy(), links, grips, constants)
        fixed = (*tables, self._force, self._slopes)
        self._linearise = bound(linearise, fixed, self._force, 0.0)

    def at(
        self, positions: Floats, velocities: Floats | None = None, time: float = 0.0
    ) -> Linearisation:
        speeds = np.zeros(self.size) if velocities is None else velocities
        potential = self._linearise(np.append(positions, speeds), float(time))
        return Linearisation(potential, self._force.copy(), *np.hsplit(-self._slopes, 2))

    def length_gradients(self, positions: Floats) -> Floats:
        """(links, 3n): how each link's length grows with each coordinate."""
        model, points = self.model, positions.reshape(-1, 3)
        spans = points[model.pairs[:, 1]] - points[model.pairs[:, 0]]
        units = spans / np.linalg.norm(spans, axis=1, keepdims=True)
        gradients = np.zeros((model.link_count, model.mass_count, 3))
        gradients[np.arange(model.link_count)[:, None], model.pairs] = np.stack([-units, units], 1)
        return gradients.reshape(model.link_count, self.size)

    def rest_rates(self, time: Any) -> Floats:
        """(..., links): how fast the gait changes the rest lengths."""
        angles = self.frequency * np.asarray(time)[..., None] + self.phase
        return np.asarray(-self.frequency * self.swing * np.sin(angles))

    def rates(self, state: Floats, time: float) -> Floats:
        self._linearise(np.ascontiguousarray(state), float(time))
        return np.append(state[self.size :], self._force / self.masses)

    def jacobian(self, state: Floats, time: float) -> Floats:
        self._linearise(np.array(state[: 2 * self.size]), float(time))
        return np.vstack(
            [np.eye(self.size, 2 * self.size, self.size), self._slopes / self.masses[:, None]]
        )

    def flow(
        self, state: Floats, times: Any, tolerance: float, tangents: Floats | None = None
    ) -> Floats:
        """(times, 1 + tangents, 6n): the state, and tangents under the variational equations."""
        width = 2 * self.size
        start = np.append(state, () if tangents is None else tangents)
        out = np.empty_like(start)
        find_forces, fill = self._linearise, bound(variational_rates, (*self._outputs, out), out)

        def rates(values: Floats, time: float) -> Floats:
            find_forces(values, time)
            fill(values)
            return out

        rows, columns = np.indices((width, width))

        def banded_jacobian(values: Floats, time: float) -> Floats:
            """Every vector has the same block. The little that couples them may be left out."""
            band = np.zeros((2 * width - 1, width))
            band[rows - columns + width - 1, columns] = self.jacobian(values, time)
            return np.tile(band, len(start) // width)

        tolerances = np.full(len(start), tolerance * _TANGENT_LOOSENESS)
        tolerances[:width] = tolerance
        band = {"Dfun": banded_jacobian, "ml": width - 1, "mu": width - 1}
        if tangents is None:
            band = {"Dfun": self.jacobian}
        return integrate(rates, start, times, tolerances, **band).reshape(len(times), -1, width)
