"""The rest lengths of slow motors, which follow their commands whatever the body does."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from crawler_env.checks import Floats
from crawler_env.model.model import Model

Drive = Callable[[float], tuple[Floats, Floats]]
"""The rest lengths at a time, and their rates."""
_NO_LAG = 1e-7  # Of the body's tempo


def followed(model: Model, commands: Drive, rest: Floats, start: float, end: float) -> Drive:
    """Integrate the motors' rest lengths from `rest`, as they follow their `commands`."""
    lag = np.maximum(0.0 if model.lag is None else model.lag, _NO_LAG * model.tempo)
    most = np.inf if model.max_speed is None else model.max_speed

    def rates(time: float, lengths: Floats) -> Floats:
        return np.asarray(np.clip((commands(time)[0] - lengths) / lag, -most, most))

    solution = solve_ivp(
        rates, (start, end), rest, "LSODA", dense_output=True, rtol=1e-12, atol=1e-13
    )
    path = solution.sol
    assert path is not None
    return lambda time: (path(time), rates(time, path(time)))
