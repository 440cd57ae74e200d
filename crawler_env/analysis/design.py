"""Gaits to order, from the quadratic form of the shift."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize

from crawler_env import checks
from crawler_env.analysis.cycles import Cycle, find_cycle
from crawler_env.analysis.rest import Complexes
from crawler_env.analysis.small_gaits import complex_amplitudes, shift_form
from crawler_env.analysis.symmetry import analysable
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model
from crawler_env.model.pose import PhaseShift
from crawler_env.model.reading import ModelLike

AIMS = ("fastest", "straight", "turn")
_STARTS = 8  # Random starts of the search with constraints
_REFINEMENTS = 25  # Rounds of trimming a gait against its true cycle
_STRAY = 1e-5  # What may be left of the unwanted parts of the shift, as a share of the wanted one


class Design(NamedTuple):
    """A designed gait. `predicted` is the quadratic form's shift, and `cycle` its true motion."""

    model: Model
    predicted: PhaseShift
    cycle: Cycle


def design_gait(
    model: ModelLike,
    aim: str = "fastest",
    *,
    direction: float = 0.0,
    effort: float | None = None,
    period: float | None = None,
) -> Design:
    """The best small gait whose swings have the root sum of squares `effort`.

    aim: "fastest", in any direction; "straight", along `direction` (radians from the heading) and
        with no turn; or "turn", on the spot, and clockwise if `direction` is negative.

    `effort` and `period` default to those of the model's gait. The form is exact only for small
    gaits, so straight gaits and turns are then trimmed until the true cycle does not stray.
    """
    model = analysable(model)
    aim = checks.choice("aim", aim, AIMS)
    direction = checks.number("direction", direction)
    if effort is None:
        effort = float(np.linalg.norm(complex_amplitudes(model.gait))) if model.gait else 0.0
        effort = effort or 0.3 * model.size
    effort = checks.number("effort", effort, "positive")
    if model.planar and (aim == "turn" or (aim == "straight" and abs(np.sin(direction)) > 1e-9)):
        raise InputError("a planar body cannot turn or go sideways; aim straight ahead, or back")
    form = shift_form(model, period)
    in_lengths = np.array([model.size, 1.0, 1.0])
    possible = _possible_swings(model)
    matrices = possible.T @ form.matrices @ possible * in_lengths[:, None, None]
    scale = np.abs(matrices).max(initial=0)
    if not scale > 1e-14:
        raise InputError(f"no small gait moves the model {model.name!r}; give it more actuators")
    if aim == "fastest":
        direction = _fastest_direction(matrices)
    cos = np.cos(direction)
    sin = np.sin(direction)
    # The part of the shift to maximise, and then the parts to cancel.
    parts = np.array([(0, cos, sin), (1, 0, 0), (0, -sin, cos)])
    if aim == "turn":
        parts = np.diag([np.copysign(1.0, direction), 1.0, 1.0])
    if aim == "fastest" or model.planar:
        parts = parts[:1]
    forms = np.tensordot(parts, matrices, 1) / scale
    targets = np.zeros(len(parts) - 1)
    swings = _best(forms, targets, _starts(forms[0]))
    cycle = None
    for _ in range(_REFINEMENTS):
        of_links = possible @ swings
        gait = Gait(np.abs(of_links), np.angle(of_links), period=form.period, epsilon=effort)
        designed = model.replace(gait=gait, name=f"{model.name}-{aim}")
        cycle = find_cycle(designed, cycle)
        wanted, *stray = parts @ (in_lengths * cycle.phase_shift) / (scale * effort**2)
        if np.linalg.norm(stray) <= _STRAY * wanted and cycle.stable:
            return Design(designed, form(gait), cycle)
        if not stray:
            break
        targets -= stray
        swings = _best(forms, targets, [swings])
    raise ConvergenceError(
        f"at an effort of {effort:g} the gait is unstable or strays from its aim (residual "
        f"{np.linalg.norm(stray) / abs(wanted):.2g}); the theory is for small gaits, so lower it"
    )


def _possible_swings(model: Model) -> Floats:
    """Return an orthonormal basis of what the actuators can do, as (links, actuators or fewer)."""
    if model.actuators is None:
        return np.eye(model.link_count)[:, model.actuated]
    swings = model.rest_lengths_for(np.eye(model.actuator_count)) - model.rest_length
    return np.asarray(orth(swings.T))


def _fastest_direction(matrices: Complexes) -> float:
    """Alternate between the best gait for a direction, and the direction that this gait takes."""

    def top(angle: float) -> tuple[float, Complexes]:
        values, vectors = np.linalg.eigh(np.cos(angle) * matrices[1] + np.sin(angle) * matrices[2])
        return round(float(values[-1] / np.abs(matrices).max()), 9), vectors[:, -1]

    angle = max(np.radians(np.arange(0.0, 360.0, 5.0)).tolist(), key=lambda each: top(each)[0])
    for _ in range(100):
        swings = top(angle)[1]
        _, forward, left = (matrices @ swings @ swings.conj()).real
        angle = np.arctan2(left, forward)
    return float(angle)


def _starts(form: Complexes) -> list[Complexes]:
    """Return the form's top eigenvector, and some seeded random vectors around it."""
    top = np.linalg.eigh(form)[1][:, -1]
    random = np.random.default_rng(0)
    noise = random.normal(size=(_STARTS, 2 * len(top))).view(complex) / np.sqrt(len(top))
    return [top, *(top + noise)]


def _best(forms: Complexes, targets: Floats, starts: list[Complexes]) -> Complexes:
    """The unit vector that maximises the first form while the others equal `targets`."""
    if not len(targets):
        return np.asarray(np.linalg.eigh(forms[0])[1][:, -1])
    real = np.block([[forms.real, -forms.imag], [forms.imag, forms.real]])
    held = np.array([*real[1:], np.eye(real.shape[1])])
    levels = np.append(targets, 1.0)

    def cost(x: Floats) -> tuple[float, Floats]:
        return float(-x @ real[0] @ x), -2 * real[0] @ x

    conditions: Any = {
        "type": "eq",
        "fun": lambda x: held @ x @ x - levels,
        "jac": lambda x: 2 * held @ x,
    }
    options: Any = {"ftol": 1e-14, "maxiter": 1000}
    results = [
        minimize(
            cost,
            np.append(start.real, start.imag) / np.linalg.norm(start),
            jac=True,
            method="SLSQP",
            constraints=conditions,
            options=options,
        )
        for start in starts
    ]
    misses = [float(np.abs(held @ result.x @ result.x - levels).max()) for result in results]
    good = [
        result
        for result, miss in zip(results, misses, strict=True)
        if miss < 1e-8 and result.fun < -1e-9
    ]
    if not good:
        raise ConvergenceError(
            f"found no small gait of this body with that aim (residual {min(misses):.2g}); "
            "try another aim, or a lower effort"
        )
    real_part, imaginary_part = np.split(min(good, key=lambda result: result.fun).x, 2)
    return np.asarray(real_part + 1j * imaginary_part)
