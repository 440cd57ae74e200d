"""Smooth stand-ins for a task's score, with their derivatives by a rollout's positions.

Positions are (samples, count, masses, 3). Each function returns its value, (count,), and the
positions' adjoint.
"""

from typing import Any

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.gradients.constants import onto_masses
from crawler_env.model.model import Model
from crawler_env.model.pieces import outside_objects

_TAIL = 0.2  # The end is a mean over this share of the rollout, which evens out the gait's phase.
_FLATTEST, _FOLD_PENALTY = 0.15, 2.0  # A share of the volume at rest; body sizes a tempo


def _rate_weights(times: Floats) -> Floats:
    """Weights on the samples, whose weighted sum is the mean rate of change."""
    tail = max(1, round(_TAIL * len(times)))
    weights = np.zeros(len(times))
    weights[-tail:] = np.hanning(tail + 2)[1:-1]
    weights[0] -= weights.sum()
    return np.asarray(weights / (weights @ times))


def speed(
    model: Model, times: Floats, positions: Floats, direction: Floats
) -> tuple[Floats, Floats]:
    """Along the horizontal unit vector `direction`, in body sizes."""
    each = np.multiply.outer(_rate_weights(times), np.append(direction, 0.0))[:, None, None]
    own = outside_objects(model.objects, model.mass_count)[:, None]
    adjoint = np.broadcast_to(own * each / (own.sum() * model.size), positions.shape)
    return np.einsum("snma,snma->n", adjoint, positions), adjoint


def turning(model: Model, times: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """The mean rate at which the links wind, as seen from above. Steep links count less."""
    first, second = model.pairs.T
    places = positions @ (1, 1j, 0)
    spans: Any = places[..., second] - places[..., first]
    shares = np.abs(spans[0]) ** 2 * outside_objects(model.objects, model.mass_count)[first]
    rates = _rate_weights(times)[:, None, None] * shares / shares.sum(axis=1, keepdims=True)
    by_spans = rates * 1j * spans / np.maximum(np.abs(spans), 1e-3 * model.size) ** 2
    value = (rates * np.unwrap(np.angle(spans), axis=0)).sum(axis=(0, 2))
    by_links = np.stack([by_spans.real, by_spans.imag, 0 * by_spans.real], axis=-1)
    return value, onto_masses(model, by_links)


def folding(model: Model, cells: Ints, positions: Floats) -> tuple[Floats, Floats]:
    """A penalty on cells that come near to turning inside out."""
    adjoint = np.zeros(positions.shape)
    volumes, faces = _volumes(model, positions[..., cells, :])
    at_rest = _volumes(model, model.positions[cells])[0]
    lack = np.maximum(_FLATTEST - volumes / at_rest, 0.0)
    # Summed over the samples, not averaged: one fold spoils an episode of any length.
    scale = _FOLD_PENALTY / model.tempo
    sample, crawler, cell = near = np.nonzero(lack)
    grads = -2 * scale * (lack[near] / at_rest[cell])[:, None, None] * faces[near]
    np.add.at(adjoint, (sample[:, None], crawler[:, None], cells[cell]), grads)
    return scale * (lack**2).sum(axis=(0, 2)), adjoint


def _volumes(model: Model, corners: Floats) -> tuple[Floats, Floats]:
    """As `cells.volumes_of`, and their derivatives by the `corners` (..., 3 or 4, 3)."""
    edges = np.moveaxis(corners[..., 1:, :] - corners[..., :1, :], -2, 0)
    a, b, c = (*edges, np.array([0.0, -1.0, 0.0])) if model.planar else edges
    faces = [np.cross(b, c), np.cross(c, a), np.cross(a, b)][: len(edges)]
    return (a * faces[0]).sum(axis=-1), np.stack([-sum(faces), *faces], axis=-2)
