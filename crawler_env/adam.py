"""Adam (Kingma and Ba, 2015), for training and for the gait search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Adam:
    """For gradients of the shape and type of `like`. Its whole state is `moments` and `updates`."""

    def __init__(self, like: NDArray[Any], decays: tuple[float, float], epsilon: float) -> None:
        self._decays, self._epsilon = decays, epsilon
        self.moments = np.zeros((2, *like.shape), like.dtype)
        self.updates = np.zeros((), np.int64)

    def step(self, gradient: NDArray[Any], rate: float = 1.0) -> NDArray[Any]:
        """The change to add for ascent, or to subtract for descent."""
        self.updates += 1
        means = []
        for moment, decay, new in zip(
            self.moments, self._decays, (gradient, gradient**2), strict=True
        ):
            moment += (1 - decay) * (new - moment)
            means.append(moment / (1 - decay ** int(self.updates)))
        return np.asarray(rate * means[0] / (np.sqrt(means[1]) + self._epsilon))
