"""Which time steps a model can take."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.constants import constant_values
from crawler_env.model.model import Model
from crawler_env.physics.pace import DECAY_A_STEP, RADIANS_A_STEP, USUAL, Demands, pace_of
from crawler_env.physics.probes import probed_bound
from crawler_env.physics.recipe import recipe_of
from crawler_env.physics.term import Rates

LARGEST_DEFAULT_DT = 0.01
STEPS_PER_PERIOD = 100
STEPS_PER_NOISE = 5
MAX_STEPS_PER_PERIOD = 10**7
_VOXEL_STEP = 0.005
_SHARE_OF_STABLE = 0.9
_POSE_MARGIN = 0.9  # The rates are for the start pose, and grow a little in others.


class StepBounds:
    """Stable and accurate steps for a model, also with other constants for each crawler.

    `constants` maps model-file keys to arrays of shape (crawlers or 1, entries).
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._own = constant_values(model)
        recipe = recipe_of(model)
        self._bounds = [
            term.bound(model) or probed_bound(term, recipe, model) for term in recipe.terms
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return StepBounds, (self._model,)

    def __deepcopy__(self, _memory: object) -> Self:
        return self

    def _rates(self, constants: Mapping[str, Floats]) -> Rates:
        """The fastest mode of a sum of forces is at most the sum of theirs."""
        parts = [bound({**self._own, **constants}) for bound in self._bounds]
        return Rates(*map(sum, zip(*parts, strict=True)))

    def stable(self, constants: Mapping[str, Floats]) -> Floats:
        """A stable step for each crawler: dt² (damping rate² + frequency²) < 4 is enough."""
        damping, stiffness, rare, _ = self._rates(constants)
        fastest = np.hypot(damping, np.sqrt(stiffness + rare))
        return np.asarray(2 * _POSE_MARGIN / np.maximum(fastest, 1e-300))

    def own_pace(self, constants: Mapping[str, Floats], demands: Demands = USUAL) -> Floats:
        """The steps in a unit of time that users' forces ask for."""
        pace = np.zeros(1)
        for force in self._model.forces:
            pace = np.maximum(
                pace, pace_of(force, self._model, {**self._own, **constants}, demands)
            )
        return pace

    def accurate(self, constants: Mapping[str, Floats], demands: Demands = USUAL) -> Floats:
        """A step for each crawler that resolves its dampers, and its springs 30 times a swing."""
        damping, stiffness, _, pace = self._rates(constants)
        ground = self._model.ground
        fastest = np.maximum(damping / DECAY_A_STEP, np.sqrt(stiffness) / RADIANS_A_STEP)
        fastest = np.maximum(fastest, np.maximum(pace, self.own_pace(constants, demands)))
        # A ground that never pulls is meant to be firm, and then sets the scale of time itself.
        pushes = {**self._own, **constants}["ground.stiffness"][:, 0] > 0
        firm = pushes & (ground.floor and not ground.pulls)
        return np.asarray(1 / np.maximum(fastest, np.where(firm, 0.0, 1 / LARGEST_DEFAULT_DT)))

    def require_stable(self, dt: Floats | float, constants: Mapping[str, Floats]) -> None:
        steps, limits = np.broadcast_arrays(dt, self.stable(constants))
        if (steps > limits).any():
            worst = np.argmax(steps / limits)
            works = _round_down(float(self.accurate(constants).min()))
            raise InputError(
                f"dt {steps[worst]:g} is too large for the model {self._model.name!r}, whose "
                f"springs and dampers are stable up to {limits[worst]:.3g}; use dt = {works:g}"
            )


def _round_down(dt: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed `dt`."""
    if not dt > 1e-300:
        raise InputError("the model is too stiff for any time step; lower its stiffness or damping")
    power = math.floor(math.log10(dt) + 1e-9)
    candidates = (float(f"{digit}e{power}") for digit in (5, 2, 1))
    return next(step for step in candidates if step <= dt * (1 + 1e-8))


def steps_in(span: float, dt: float) -> int:
    """How many steps of at most `dt` fill `span`, forgiving rounding."""
    return math.ceil(min(span / dt, 1e300) * (1 - 1e-12))


def voxel_dt(model: Model, demands: Demands = USUAL) -> float:
    """An environment's step for the voxel material. benchmarks/voxel_steps.py has its accuracy."""
    bounds = StepBounds(model)
    dt = min(_VOXEL_STEP * model.tempo, _SHARE_OF_STABLE * float(bounds.stable({})[0]))
    return dt / max(1.0, dt * float(bounds.own_pace({}, demands)[0]))


def choose_dt(
    model: Model,
    dt: float | None = None,
    *,
    dividing: float | None = None,
    demands: Demands = USUAL,
) -> float:
    """`dt` if it is stable, or else an error. With no `dt`, a safe and accurate one.

    With `dividing`, the step shrinks just enough for a whole number of them to fill that time.
    The run's `demands` matter only to users' forces.
    """
    bounds = StepBounds(model)
    if dt is not None:
        dt = checks.number("dt", dt, "positive")
        bounds.require_stable(dt, {})
    else:
        dt = _round_down(float(bounds.accurate({}, demands)[0]))
        if model.noise is not None:
            dt = min(dt, _round_down(model.noise.interval / STEPS_PER_NOISE))
        if model.gait is not None:
            dt = min(dt, model.gait.period / STEPS_PER_PERIOD)
            dividing = dividing or model.gait.period
    if dividing is None:
        return dt
    steps = steps_in(dividing, dt)
    if steps > MAX_STEPS_PER_PERIOD:
        raise InputError(
            f"dt {dt:g} needs {steps:.3g} steps for a time of {dividing:g}, and the limit is "
            f"{MAX_STEPS_PER_PERIOD:,}; use a larger dt, or a softer model"
        )
    return dividing / steps
