"""The derivatives by a model's constants, from the weights of a state's rows."""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.table import Table
from crawler_env.model.constants import CONSTANTS
from crawler_env.model.model import Model
from crawler_env.physics import laws
from crawler_env.physics import layout as at

_NEEDED_OPTION = {"terrain": laws.UNEVEN, "noise": laws.NOISY}


def by_constants(blocks: Blocks, weights: Table) -> dict[str, Floats]:
    """By model-file key: (count,), or (count, entries). A table that the model lacks has none."""
    found = {}
    for key, values in blocks.constants.items():
        needed = _NEEDED_OPTION.get(CONSTANTS[key].owner, 0)
        if blocks.body.options & needed == needed:
            rows = blocks.rows_for(key, weights)
            found[key] = (
                np.zeros((blocks.count, values.shape[1])) if rows is None else weights.get(rows)
            )
    if blocks.model.gait is not None:
        found |= _by_gait(blocks, weights)
    return {key: each if CONSTANTS[key].per else each[:, 0] for key, each in found.items()}


def _by_gait(blocks: Blocks, weights: Table) -> dict[str, Floats]:
    epsilon, amplitude, phase, period = (
        blocks.constants[f"gait.{name}"] for name in ("epsilon", "amplitude", "phase", "period")
    )
    by_cos, by_sin = (weights.get(weights.links[..., row]) for row in (at.COS_PART, at.SIN_PART))
    by_swing = (by_cos + 1j * by_sin) * np.exp(1j * phase) * blocks.model.actuated
    by_frequency = weights.get(weights.precise(at.PRECISE_ROWS)[..., at.TICK_SIN, None])
    return {
        "gait.epsilon": (by_swing.real * amplitude).sum(axis=1, keepdims=True),
        "gait.amplitude": by_swing.real * epsilon,
        "gait.phase": -by_swing.imag * epsilon * amplitude,
        "gait.period": -2 * np.pi / period**2 * by_frequency,
    }


def by_shape(model: Model, shapes: Floats, by_lengths: Floats) -> Floats:
    """The weights (count, masses, 3) of `shapes`, from those of the distances that links span."""
    first, second = model.pairs.T
    spans = shapes[..., second, :] - shapes[..., first, :]
    pulls = spans / np.linalg.norm(spans, axis=-1, keepdims=True) * by_lengths[..., None]
    return onto_masses(model, pulls)


def onto_masses(model: Model, by_spans: Floats) -> Floats:
    """The weights (..., masses, 3) of positions, from those (..., links, 3) of the links' spans."""
    weights = np.zeros((*by_spans.shape[:-2], model.mass_count, 3))
    for add, ends in zip((np.subtract.at, np.add.at), model.pairs.T, strict=True):
        add(np.moveaxis(weights, -2, 0), ends, np.moveaxis(by_spans, -2, 0))
    return weights
