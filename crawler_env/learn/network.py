"""A small tanh network with its gradient, and running statistics."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env.adam import Adam
from crawler_env.learn.activation import activate, tanh_backward

Array = NDArray[Any]
Layers = list[tuple[Array, Array]]
_DECAYS = (0.9, 0.999)
_EPSILON = 1e-5
_LONGEST_GRADIENT = 0.5


class Network:
    """A tanh network, whose numbers all lie in `values`: each layer's weights and bias, and then
    `log_std`, the logarithm of the standard deviation of each of an actor's `noises`."""

    def __init__(self, sizes: Sequence[int], noises: int = 0, dtype: type = np.float32) -> None:
        self._shapes = list(itertools.pairwise(sizes))
        count = sum((inputs + 1) * outputs for inputs, outputs in self._shapes) + noises
        self.values: Array = np.zeros(count, dtype)
        self.layers, self.log_std = self.parts(self.values)
        self._adam = Adam(self.values, _DECAYS, _EPSILON)

    def parts(self, flat: Array) -> tuple[Layers, Array]:
        """Views into any array that is laid out like `values`."""
        layers = []
        for inputs, outputs in self._shapes:
            weights, bias, flat = np.split(flat, [inputs * outputs, (inputs + 1) * outputs])
            layers.append((weights.reshape(inputs, outputs), bias))
        return layers, flat

    def randomise(self, random: np.random.Generator, last_gain: float) -> None:
        """Orthogonal weights, which keep a signal's size from layer to layer."""
        for index, (weights, _) in enumerate(self.layers, 1):
            left, _, right = np.linalg.svd(random.normal(size=weights.shape), full_matrices=False)
            weights[:] = left @ right * (last_gain if index == len(self.layers) else np.sqrt(2))

    def forward(self, inputs: Array) -> list[Array]:
        """The signal at each layer, from the inputs to the outputs."""
        signals = [inputs]
        for index, (weights, bias) in enumerate(self.layers, 1):
            signal = signals[-1] @ weights
            if index == len(self.layers):
                signal += bias
            else:
                activate(signal, bias)
            signals.append(signal)
        return signals

    def backward(self, signals: list[Array], by_output: Array, by_log_std: Any = 0.0) -> Array:
        """The gradient of a loss, laid out like `values`."""
        gradient = np.empty_like(self.values)
        layers, log_std = self.parts(gradient)
        log_std[:] = by_log_std
        adjoint = by_output
        ones = np.ones(len(by_output), gradient.dtype)
        for index in reversed(range(len(layers))):
            signal = signals[index]
            np.matmul(signal.T, adjoint, out=layers[index][0])
            np.matmul(ones, adjoint, out=layers[index][1])
            if index:
                adjoint = np.dot(adjoint, self.layers[index][0].T)
                tanh_backward(adjoint.reshape(-1), signal.reshape(-1))
        return gradient

    def descend(self, gradient: Array, rate: float) -> None:
        """One step of Adam, with the gradient's norm clipped."""
        gradient = gradient * min(1.0, _LONGEST_GRADIENT / (float(np.linalg.norm(gradient)) + 1e-6))
        self.values -= self._adam.step(gradient, rate)

    def arrays(self) -> dict[str, Array]:
        return {"values": self.values, "moments": self._adam.moments, "updates": self._adam.updates}


class Statistics:
    """The mean and the variance of all rows so far."""

    def __init__(self, *shape: int) -> None:
        self.mean = np.zeros(shape)
        self.var = np.ones(shape)
        self.count = np.full((), 1e-4)

    def add(self, rows: Array) -> None:
        share = len(rows) / (self.count + len(rows))
        gap = rows.mean(axis=0) - self.mean
        self.mean += share * gap
        self.var += share * (rows.var(axis=0) - self.var + (1 - share) * gap**2)
        self.count += len(rows)

    def arrays(self) -> dict[str, Array]:
        return {"mean": self.mean, "var": self.var, "count": self.count}
