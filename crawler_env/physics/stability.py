"""Which time steps a model can take."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model, link_lengths

LARGEST_DEFAULT_DT = 0.01
STEPS_PER_PERIOD, STEPS_PER_NOISE = 100, 5
MAX_STEPS_PER_PERIOD = 10**7
_POSE_MARGIN = 0.9  # The rates below are for the start pose, and grow a little in others.
_POWER_ITERATIONS = 60


def _fastest_mode(model: Model, coefficients: Floats) -> float:
    """The top eigenvalue of M⁻¹ Bᵀ diag(coefficients) B, where B maps velocities to length rates.

    Power iteration costs O(links), and its few percent of error are within the margin.
    """
    if not coefficients.any():
        return 0.0
    first, second = model.pairs.T
    spans = model.positions[second] - model.positions[first]
    directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
    roots = np.sqrt(coefficients)
    slots = (3 * model.pairs.T[..., None] + np.arange(3)).ravel()
    mode = np.cos(np.arange(model.link_count) ** 2.0) + 0.3  # Any start with no symmetry.
    rate = 0.0
    for _ in range(_POWER_ITERATIONS):
        pulls = (roots * mode)[:, None] * directions
        forces = np.bincount(slots, np.append(-pulls, pulls), 3 * model.mass_count)
        motion = forces.reshape(-1, 3) / model.mass[:, None]
        mode = roots * np.einsum("la,la->l", directions, motion[second] - motion[first])
        rate = float(np.linalg.norm(mode))
        mode /= rate
    return rate


def _sideways_mode(model: Model, stiffness: Floats) -> float:
    """A bound on that eigenvalue for links that resist equally in every direction."""
    first, second = model.pairs.T
    rates = np.bincount(model.pairs.ravel(), stiffness.repeat(2), model.mass_count) / model.mass
    if not model.link_count:
        return 0.0
    # Gershgorin's bound, on the masses' own rates made symmetric.
    shared = stiffness / np.sqrt(model.mass[first] * model.mass[second])
    discs = rates + np.bincount(model.pairs.ravel(), shared.repeat(2), model.mass_count)
    return float(min(discs.max(), (rates[first] + rates[second]).max()))


class StepBounds:
    """Stable and accurate steps for a model, also with other constants for each crawler.

    `constants` maps model-file keys to arrays of shape (crawlers or 1, entries).
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._modes = {
            key: _fastest_mode(model, model.value(key))
            for key in ("links.stiffness", "links.damping")
        }
        self._sideways = _sideways_mode(model, model.stiffness)
        self._lengths = link_lengths("masses.positions", model.positions, model.pairs)

    def _rates(self, constants: Mapping[str, Floats]) -> tuple[Any, Any, Any]:
        """The links' top damping rate, and the links' and the ground's top squared frequencies."""
        model = self._model

        def given(key: str) -> Floats:
            return constants[key] if key in constants else np.atleast_2d(model.value(key))

        def scaled(key: str, mode: float, find: Callable[[Model, Floats], float]) -> Any:
            base, values = model.value(key), given(key)
            if key not in constants or not model.link_count:
                return mode * lighter
            if base.all():
                return mode * lighter * (values / base).max(axis=1)
            return find(model, np.ones_like(base)) * lighter * values.max(axis=1)

        lighter = (model.mass / given("masses.mass")).max(axis=1)
        ground = given("ground.stiffness")[:, 0] / given("masses.mass").min(axis=1)
        springs, damping = (scaled(key, mode, _fastest_mode) for key, mode in self._modes.items())
        # A taut link also resists sideways, by its strain times its stiffness. Any strain, even of
        # a squeezed strut, may end up as the tension of another link.
        strain = np.abs(1 - given("links.rest_length") / self._lengths).max(axis=1, initial=0)
        if strain.any():
            sideways = scaled("links.stiffness", self._sideways, _sideways_mode)
            springs = springs + np.minimum(strain, 1) * np.maximum(sideways - springs, 0)
        return damping, springs, ground

    def stable(self, constants: Mapping[str, Floats]) -> Floats:
        """A stable step for each crawler: dt² (damping rate² + frequency²) < 4 is enough."""
        damping, springs, ground = self._rates(constants)
        fastest = np.hypot(damping, np.sqrt(springs + ground))
        return np.asarray(2 * _POSE_MARGIN / np.maximum(fastest, 1e-300))

    def accurate(self, constants: Mapping[str, Floats]) -> Floats:
        """A step for each crawler that resolves its dampers, and its springs 30 times a swing."""
        damping, springs, ground = self._rates(constants)
        fastest = np.maximum(damping / 0.6, np.sqrt(springs + ground) / 0.2)
        # A ground that never pulls is meant to be firm, and then sets the scale of time itself.
        firm = (ground > 0) & (not self._model.ground.pulls)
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


def choose_dt(model: Model, dt: float | None = None, *, dividing: float | None = None) -> float:
    """`dt` if it is stable, or else an error. With no `dt`, a safe and accurate one.

    With `dividing`, the step shrinks just enough for a whole number of them to fill that time.
    """
    bounds = StepBounds(model)
    if dt is not None:
        dt = checks.number("dt", dt, "positive")
        bounds.require_stable(dt, {})
    else:
        dt = _round_down(float(bounds.accurate({})[0]))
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
