"""The fastest modes of a body's links."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.model import Model, link_lengths
from crawler_env.physics.term import Rates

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


class LinkModes:
    """Finds them once for the model, and scales them for other constants."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._springs, self._dampers = map(
            _fastest_mode, [model] * 2, (model.stiffness, model.damping)
        )
        self._sideways = _sideways_mode(model, model.stiffness)
        self._lengths = link_lengths("masses.positions", model.positions, model.pairs)

    def rates(self, constants: Mapping[str, Floats]) -> Rates:
        model = self._model
        lighter = (model.mass / constants["masses.mass"]).max(axis=1)

        def scaled(name: str, mode: float, find: Callable[[Model, Floats], float]) -> Any:
            base = getattr(model, name)
            values = constants[f"links.{name}"]
            if base.all():
                return mode * lighter * (values / base).max(axis=1, initial=0)
            own = (values == base).all(axis=1)
            if own.all():
                return mode * lighter
            return (
                np.where(own, mode, find(model, np.ones_like(base)) * values.max(axis=1)) * lighter
            )

        springs = scaled("stiffness", self._springs, _fastest_mode)
        # A taut link also resists sideways, by its strain times its stiffness. Any strain, even of
        # a squeezed strut, may end up as the tension of another link.
        strain = np.abs(1 - constants["links.rest_length"] / self._lengths).max(axis=1, initial=0)
        if strain.any():
            sideways = scaled("stiffness", self._sideways, _sideways_mode)
            springs = springs + np.minimum(strain, 1) * np.maximum(sideways - springs, 0)
        return Rates(scaled("damping", self._dampers, _fastest_mode), springs)
