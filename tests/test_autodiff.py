"""Derivatives of what people write in rewards, against central differences."""

import numpy as np
import pytest

from crawler_env.autodiff import NoGradient, value_and_gradients

MASK = np.array([[True, True, False, True, True]] * 4)


def accumulated(p):
    total = np.zeros(len(p))
    for axis in range(3):
        total += p[:, 0, axis] ** 2
    total *= p[:, 1, 0]
    return total


EXPRESSIONS = [
    lambda p: p[:, [0, 0, 2], 1].sum(axis=1) - p[:, -1, ::2].mean(-1),
    lambda p: p[:, :, 2].min(axis=1) + np.max(p[..., 0], 1) + np.ptp(p[..., 1], axis=1),
    lambda p: np.linalg.norm(p.mean(axis=1) - (1, 2, 3), axis=1),
    lambda p: np.linalg.norm(p - p[:, :1], axis=-1).mean(axis=1),  # One of the lengths is 0.
    lambda p: np.linalg.norm(p[:, 0], 1, axis=1) + np.linalg.norm(p[:, 1], np.inf, 1),
    lambda p: np.where(p[:, :, 2] > 0, p[:, :1, 0], 0.0).sum(axis=1),
    lambda p: np.where(MASK[..., None], p, np.inf).min(axis=(1, 2)),
    lambda p: p[:, 0, 0].clip(min=0) + np.clip(p[:, 1, 0], -0.5, 0.5) + p[:, 2, 0].clip(max=0.1),
    lambda p: np.hypot(*p[:, 0, :2].T) * np.arctan2(p[:, 1, 0], p[:, 1, 1]),
    lambda p: np.exp(-np.square(p).sum(axis=(1, 2)) / 9) + np.tanh(abs(p[:, 0, 0])),
    lambda p: np.cross(p - p.mean(axis=1, keepdims=True), p[:, :1] ** 2)[..., 2].std(axis=1),
    lambda p: np.einsum("cm,cm->c", p[..., 0], p[..., 1]) + p[:, 0] @ (1, 0, 3),
    lambda p: np.average(p[..., 0], axis=1, weights=np.arange(5)) + p.var(axis=1).sum(axis=1),
    lambda p: np.average(p[..., 0], axis=1, weights=MASK),
    lambda p: np.stack([p[:, 0, 0], 2 * p[:, 1, 1]], axis=1).max(axis=1),
    lambda p: np.column_stack([p[:, 0], p[:, 1, 1]]).prod(axis=1),
    lambda p: p[np.arange(4), p[:, :, 2].argmin(axis=1), 0] * (p[:, 0, 0] > 0).astype(float),
    lambda p: np.diff(p, axis=1).reshape(len(p), -1).copy().max(axis=1),
    lambda p: np.sort(p[..., 2], axis=1)[:, :2].sum(axis=1) + np.median(p[..., 0], axis=1),
    lambda p: (p.transpose(0, 2, 1) @ p).sum(axis=(1, 2)) + np.zeros_like(p[:, 0, 0]),
    lambda p: np.minimum(p[:, 0, 0], 0.2) / np.sqrt(1 + np.maximum(p[:, 0, 1], p[:, 0, 2]) ** 2),
    accumulated,
]


@pytest.mark.parametrize("function", EXPRESSIONS)
def test_plain_numpy_has_its_derivative(function):
    point, way = np.random.default_rng(0).normal(size=(2, 4, 5, 3))
    value, (gradient,) = value_and_gradients(function, [point])
    assert value == pytest.approx(function(point), rel=1e-12)
    slopes = (function(point + 1e-6 * way) - function(point - 1e-6 * way)) / 2e-6
    # Rounding leaves the differences about ten digits.
    assert (gradient * way).sum(axis=(1, 2)) == pytest.approx(slopes, abs=1e-7)


def assigned(p):
    total = np.zeros(len(p))
    total[:] = p[:, 0, 0]
    return total


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: np.interp(p[:, 0, 0], [0, 1], [0, 2]), "np.interp"),
        (lambda p: np.asarray(p).sum(), "plain array"),
        (lambda p: float(p[0, 0, 0]), "Python's numbers"),
        (lambda p: np.add.reduce(p), "np.add.reduce"),
        (lambda p: p.tolist(), "tolist"),
        (assigned, "plain array"),
    ],
)
def test_what_has_no_derivative_is_named(function, words):
    with pytest.raises(NoGradient, match=words):
        value_and_gradients(function, [np.ones((4, 5, 3))])
