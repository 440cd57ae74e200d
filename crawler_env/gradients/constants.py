"""The derivatives by a model's constants, from the adjoints of a block's fields."""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.table import Table
from crawler_env.model.model import Model
from crawler_env.model.sections import STAND_INS


def by_constants(blocks: Blocks, adjoints: Table) -> dict[str, Floats]:
    """The derivatives by model-file key, each (count,) or (count, entries).

    A table that the model lacks has none.
    """
    found = {}
    for key in blocks.recipe.keys:
        if key.key in adjoints:
            found[key.key] = adjoints.get(key.key)
        elif key.table not in STAND_INS:  # No law of this model uses it.
            shape = blocks.constants[key.key].shape[1:] if key.per else ()
            found[key.key] = np.zeros((blocks.count, *shape))
    return found if blocks.model.gait is None else found | _by_gait(blocks, adjoints)


def _by_gait(blocks: Blocks, adjoints: Table) -> dict[str, Floats]:
    epsilon = blocks.constants["gait.epsilon"]
    period = blocks.constants["gait.period"][:, 0]
    by_tick = adjoints.get("gait_tick") @ (1, 1j)
    angle = 2 * np.pi * blocks.dt / period
    found = {
        "gait.epsilon": np.zeros(blocks.count),
        "gait.period": -angle / period * (by_tick * np.exp(-1j * angle)).imag,
    }
    for end in blocks.recipe.instant().harmonics.values():
        amplitude, phase = (blocks.constants[f"gait.{x}{end}"] for x in ("amplitude", "phase"))
        by_swing = adjoints.get(f"gait_swing{end}") @ (1, 1j)
        by_swing *= np.exp(1j * phase) * blocks.model.actuated
        found["gait.epsilon"] += (by_swing.real * amplitude).sum(axis=1)
        found[f"gait.amplitude{end}"] = by_swing.real * epsilon
        found[f"gait.phase{end}"] = -by_swing.imag * epsilon * amplitude
    return found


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
