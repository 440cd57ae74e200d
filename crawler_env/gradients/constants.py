"""The derivatives by a model's constants, from the adjoints of a block's fields."""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.table import Table
from crawler_env.model.model import Model
from crawler_env.model.sections import STAND_INS


def by_constants(blocks: Blocks, adjoints: Table) -> dict[str, Floats]:
    """By model-file key: (count,), or (count, entries). A table that the model lacks has none."""
    found = {}
    for key in blocks.recipe.keys:
        if key.key in adjoints:
            found[key.key] = adjoints.get(key.key)
        elif key.table not in STAND_INS:  # No law of this model uses it.
            shape = blocks.constants[key.key].shape[1:] if key.per else ()
            found[key.key] = np.zeros((blocks.count, *shape))
    return found if blocks.model.gait is None else found | _by_gait(blocks, adjoints)


def _by_gait(blocks: Blocks, adjoints: Table) -> dict[str, Floats]:
    epsilon, amplitude, phase, period = (
        blocks.constants[f"gait.{name}"] for name in ("epsilon", "amplitude", "phase", "period")
    )
    by_swing, by_tick = (adjoints.get(name) @ (1, 1j) for name in ("gait_swing", "gait_tick"))
    by_swing *= np.exp(1j * phase) * blocks.model.actuated
    angle = 2 * np.pi * blocks.dt / period[:, 0]
    return {
        "gait.epsilon": (by_swing.real * amplitude).sum(axis=1),
        "gait.amplitude": by_swing.real * epsilon,
        "gait.phase": -by_swing.imag * epsilon * amplitude,
        "gait.period": -angle / period[:, 0] * (by_tick * np.exp(-1j * angle)).imag,
    }


def by_shape(model: Model, shapes: Floats, by_lengths: Floats) -> Floats:
    """The adjoints (count, masses, 3) of `shapes`, from those of the distances that links span."""
    first, second = model.pairs.T
    spans = shapes[..., second, :] - shapes[..., first, :]
    pulls = spans / np.linalg.norm(spans, axis=-1, keepdims=True) * by_lengths[..., None]
    return onto_masses(model, pulls)


def onto_masses(model: Model, by_spans: Floats) -> Floats:
    """The adjoints (..., masses, 3) of positions, from those (..., links, 3) of spans."""
    adjoints = np.zeros((*by_spans.shape[:-2], model.mass_count, 3))
    for add, ends in zip((np.subtract.at, np.add.at), model.pairs.T, strict=True):
        add(np.moveaxis(adjoints, -2, 0), ends, np.moveaxis(by_spans, -2, 0))
    return adjoints
