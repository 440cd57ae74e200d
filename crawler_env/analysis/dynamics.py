"""A model as a smooth differential equation, integrated with error control.

A state here is flat: 3n positions, then 3n velocities.
"""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from crawler_env.checks import Floats
from crawler_env.engines.equations import Equations
from crawler_env.errors import ConvergenceError
from crawler_env.model.gait import wave_at
from crawler_env.model.model import Model, link_lengths
from crawler_env.physics.springs import Springs

MAX_MASSES_IN_CYCLES = 50
_MAX_STEPS = 200_000
# Shares of the span. From a start with a foot that sticks, LSODA may never see that it should turn
# implicit. That is rare after a very short first step, and another one then gets it going.
_FIRST_STEPS = (1e-12, 1e-5)
_TANGENT_LOOSENESS = 1e3
_SHARE_OF_SLIP_SPEED = 1e-3
_SUCCESS = "Integration successful."

# A failure is read from LSODA's report. Catching its warning would race with other threads.
warnings.filterwarnings("ignore", category=ODEintWarning, module=__name__)


def integrate(
    rates: Callable[[Floats, float], Floats], start: Floats, times: Any, tolerance: Any, **more: Any
) -> Floats:
    """Integrate by LSODA, which turns implicit by itself on hard ground or with light masses."""
    span = times[-1] - times[0]
    options: dict[str, Any] = {"rtol": tolerance, "atol": tolerance, "mxstep": _MAX_STEPS} | more
    for share in _FIRST_STEPS:
        path, report = odeint(rates, start, times, h0=share * span, full_output=True, **options)
        if report["message"] != _SUCCESS:
            reason = report["message"].split(".")[0]
            continue
        if not np.isfinite(path).all():
            raise ConvergenceError("the integration diverged; try a smaller gait")
        return np.asarray(path)
    raise ConvergenceError(f"the integration failed: {reason}")


class Linearisation(NamedTuple):
    """The forces at a state, over all 3n coordinates.

    `stiffness` and `damping` are minus the force's derivatives by position and by velocity.
    """

    potential: float
    force: Floats
    stiffness: Floats
    damping: Floats


class Dynamics:
    """A model's equations of motion. Unless it is `driven`, its gait is left out."""

    def __init__(self, model: Model, *, driven: bool = True) -> None:
        self.model = model
        self.size = 3 * model.mass_count
        self.masses = model.mass.repeat(3)
        self.free = np.flatnonzero(np.tile((True, not model.planar, True), model.mass_count))
        self._gait = model.gait if driven else None
        self._equations = Equations(model, driven)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Dynamics, driven=self._gait is not None), (self.model,)

    @cached_property
    def springs(self) -> Springs:
        return Springs(self.model)

    @cached_property
    def _every_tangent(self) -> tuple[Floats, Floats, Callable[[Floats, float], None]]:
        values = np.eye(2 * self.size + 1, 2 * self.size, -1)
        rates = np.empty_like(values)
        return values, rates, self._equations.filling(rates.ravel())

    def _linearised(self, state: Floats, time: float) -> Floats:
        """The state's rates, and then the transposed Jacobian. The next call overwrites them."""
        values, rates, fill = self._every_tangent
        values[0] = state[: 2 * self.size]
        fill(values.ravel(), float(time))
        return rates

    def at(
        self, positions: Floats, velocities: Floats | None = None, time: float = 0.0
    ) -> Linearisation:
        speeds = np.zeros(self.size) if velocities is None else velocities
        forces = self._linearised(np.append(positions, speeds), time)[:, self.size :] * self.masses
        return Linearisation(self._equations.potential, forces[0], *np.hsplit(-forces[1:].T, 2))

    def pushes(self, positions: Floats, time: float = 0.0) -> Floats:
        """Return how the forces grow with each link's rest length, as (links, 3n)."""
        lengths = link_lengths("positions", positions.reshape(-1, 3), self.model.pairs)
        rests = self.model.rest_length + (self._gait.offsets(time) if self._gait else 0.0)
        return self.length_gradients(positions) * self.springs.stiffness(lengths, rests)[:, None]

    def length_gradients(self, positions: Floats) -> Floats:
        """Return how each link's length grows with each coordinate, as (links, 3n)."""
        model = self.model
        points = positions.reshape(-1, 3)
        spans = points[model.pairs[:, 1]] - points[model.pairs[:, 0]]
        units = spans / np.linalg.norm(spans, axis=1, keepdims=True)
        gradients = np.zeros((model.link_count, model.mass_count, 3))
        gradients[np.arange(model.link_count)[:, None], model.pairs] = np.stack([-units, units], 1)
        return gradients.reshape(model.link_count, self.size)

    def rest_rates(self, time: Any) -> Floats:
        """Return how fast the gait changes the rest lengths, as (..., links)."""
        if self._gait is None:
            return np.zeros((*np.shape(time), self.model.link_count))
        return np.asarray(wave_at(self._gait, time, derivative=1).real)

    def rates(self, state: Floats, time: float) -> Floats:
        return np.array(self._linearised(state, time)[0])

    def jacobian(self, state: Floats, time: float) -> Floats:
        return np.array(self._linearised(state, time)[1:].T)

    def flow(
        self, state: Floats, times: Any, tolerance: float, tangents: Floats | None = None
    ) -> Floats:
        """Integrate a state, and any tangents under the variational equations.

        The result has the shape (times, 1 + tangents, 6n).
        """
        ground = self.model.ground
        if ground.slip_law == "coulomb":  # A coarser one would not notice a foot begin to slip.
            tolerance = min(tolerance, _SHARE_OF_SLIP_SPEED * ground.slip_speed)
        width = 2 * self.size
        start = np.append(state, () if tangents is None else tangents)
        out = np.empty_like(start)
        fill = self._equations.filling(out)

        def rates(values: Floats, time: float) -> Floats:
            fill(values, time)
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
