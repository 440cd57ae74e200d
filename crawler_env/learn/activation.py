"""The network's tanh, compiled. NumPy's own would take a fifth of a training's time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env.compiled.compiler import kernel

# Lambert's continued fraction as a ratio of polynomials in x², highest power first. It is good to
# 1e-6 up to x = 3, and to 1e-4 up to the limit, where it reaches 1.
_ABOVE = np.array([1, 378, 17325, 135135], np.float32)
_BELOW = np.array([28, 3150, 62370, 135135], np.float32)
_LIMIT = np.float32(4.97)
_ONE = np.float32(1)


@kernel
def activate(signals: NDArray[Any], bias: NDArray[Any]) -> None:
    """signals = tanh(signals + bias)."""
    for row in range(len(signals)):
        for column in range(len(bias)):
            x = min(max(signals[row, column] + bias[column], -_LIMIT), _LIMIT)
            square = x * x
            above = ((_ABOVE[0] * square + _ABOVE[1]) * square + _ABOVE[2]) * square + _ABOVE[3]
            below = ((_BELOW[0] * square + _BELOW[1]) * square + _BELOW[2]) * square + _BELOW[3]
            signals[row, column] = x * above / below


@kernel
def tanh_backward(adjoints: NDArray[Any], signals: NDArray[Any]) -> None:
    """Turn the adjoints of tanh's outputs, `signals`, into those of its inputs, in place."""
    for index in range(len(adjoints)):
        adjoints[index] *= _ONE - signals[index] * signals[index]
