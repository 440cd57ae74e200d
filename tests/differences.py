"""A rollout's gradient against central differences of the batch engine."""

import numpy as np

import crawler_env as ce
from crawler_env import gradients

ACTIONS, STEPS, DT, COUNT = 4, 7, 0.005, 2
_NO_CONSTANTS = ("positions", "velocities", "rest_lengths")


def in_engine(model, inputs, dt=DT, steps=STEPS):
    """Positions and velocities (2, samples, count, masses, 3), with no use of `gradients`."""
    engine = ce.BatchEngine(model, COUNT, dt)
    engine.set_constants({key: value for key, value in inputs.items() if key not in _NO_CONSTANTS})
    engine.reset(inputs["positions"], inputs["velocities"])
    samples = [(engine.positions, engine.velocities)]
    for rest_lengths in inputs.get("rest_lengths", [None] * ACTIONS):
        if rest_lengths is None:
            engine.follow_gait(steps)
        else:
            engine.step(rest_lengths, steps)
        samples.append((engine.positions, engine.velocities))
    return np.swapaxes(samples, 0, 1)


def compare(model, random, held, dt=DT, steps=STEPS, nudge=1e-6, tolerance=1e-6, rounding=0.0):
    free, shape = np.array([1, not model.planar, 1]), (COUNT, model.mass_count, 3)
    inputs = {
        "positions": np.broadcast_to(model.positions, shape),
        "velocities": random.normal(0, 0.5, shape) * free,
    }
    if held:
        strains = random.uniform(-0.2, 0.2, (ACTIONS, COUNT, model.link_count))
        inputs["rest_lengths"] = model.rest_length * (1 + strains)
        run = gradients.rollout(model, steps=steps, dt=dt, **inputs)
    else:
        run = gradients.gait_rollout(model, ACTIONS, steps, dt, count=COUNT, **inputs)
    dt, steps = dt / run.substeps, steps * run.substeps
    motion = in_engine(model, inputs, dt, steps)
    np.testing.assert_allclose([run.positions, run.velocities], motion, rtol=0, atol=rounding)
    weights = random.normal(size=motion.shape)
    found = run.backward(*weights)
    for key in set(found) - {"masses.positions"}:
        value = (
            inputs[key] if key in inputs else np.broadcast_to(model.value(key), found[key].shape)
        )
        way = random.normal(size=value.shape) * (model.size if key in inputs else value)
        way *= free if key in ("positions", "velocities") else 1
        up, down = (
            in_engine(model, inputs | {key: value + side * nudge * way}, dt, steps)
            for side in (1, -1)
        )
        difference = np.einsum("ksnma,ksnma->n", weights, up - down) / (2 * nudge)
        terms = np.moveaxis(found[key] * way, int(key == "rest_lengths"), 0).reshape(COUNT, -1)
        # Relative to the terms of the sum, with a floor for the differences' own rounding.
        allowed = (
            tolerance * np.abs(terms).sum(axis=1) + 1e-15 * np.abs(motion).sum() / COUNT / nudge
        )
        assert (np.abs(terms.sum(axis=1) - difference) <= allowed).all(), (
            key,
            terms.sum(1),
            difference,
        )
    return found
