"""Sinusoidal gaits as points to search among.

A gait's genes are each actuator's swing (amplitude and phase) as a point in the unit disc, and then
one number for its period.
"""

from collections.abc import Mapping

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.model import Model, wiring

SHORTEST_PERIOD = 0.5  # In the body's tempos
LONGEST_PERIOD = 10.0
_PERIOD_RANGE = np.log(LONGEST_PERIOD / SHORTEST_PERIOD)


def _swings(genes: Floats, model: Model) -> Floats:
    """Each link's swing as a complex number: its strain and its phase."""
    swings = genes[:, :-1:2] + 1j * genes[:, 1::2]
    return wiring(model).spread(swings / np.maximum(np.abs(swings), 1.0))


def _period(genes: Floats, model: Model) -> Floats:
    share = (1 + np.tanh(genes[:, -1])) / 2
    return np.asarray(model.tempo * SHORTEST_PERIOD * np.exp(_PERIOD_RANGE * share))


def gait_constants(genes: Floats, model: Model, rest: Floats | None = None) -> dict[str, Floats]:
    """`rest` are the crawlers' own nominal lengths, where they differ from the model's."""
    swings = _swings(genes, model)
    return {
        "gait.amplitude": np.abs(swings) * (model.rest_length if rest is None else rest),
        "gait.phase": np.angle(swings),
        "gait.period": _period(genes, model),
    }


def by_genes(genes: Floats, model: Model, rest: Floats, found: Mapping[str, Floats]) -> Floats:
    """The gradient by the genes, from those by the `gait_constants`. No swing may exceed 1."""
    swings = _swings(genes, model)
    sizes = np.maximum(np.abs(swings), 1e-12)
    polar = found["gait.amplitude"] * rest + 1j * found["gait.phase"] / sizes
    by_swings = np.ascontiguousarray(wiring(model).gathered(polar * swings / sizes))
    lengthening = _period(genes, model) * _PERIOD_RANGE / 2 / np.cosh(genes[:, -1]) ** 2
    return np.column_stack([by_swings.view(float), found["gait.period"] * lengthening])


def within_discs(genes: Floats) -> Floats:
    sizes = np.maximum(np.hypot(genes[:, :-1:2], genes[:, 1::2]), 1.0)
    return np.column_stack([genes[:, :-1] / sizes.repeat(2, axis=1), genes[:, -1]])


def random_genes(count: int, model: Model, random: np.random.Generator) -> Floats:
    """Gentle gaits, whose periods are one to four of the body's tempos."""
    periods = np.exp(random.uniform(0, np.log(4), count))
    shares = np.log(periods / SHORTEST_PERIOD) / _PERIOD_RANGE
    swings = random.normal(0, 0.3, (count, 2 * model.actuator_count))
    return within_discs(np.column_stack([swings, np.arctanh(2 * shares - 1)]))
