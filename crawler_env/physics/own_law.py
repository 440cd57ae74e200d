"""A user's ground law, under the same implicit rule as `feet` applies to the built-in ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.physics import feet

OwnLaw = Callable[[float, Floats], ArrayLike]
_PROBE_SPEED, _PROBE_SHARE = 1e-7, 1e-3
_TOLERANCE = 1e-7


def _called(law: OwnLaw, depth: float, velocity: Floats) -> Floats:
    return np.array(checks.shaped("the law's force", law(depth, velocity.copy()), (3,)))


def stiffness_at(law: OwnLaw, depth: float) -> float:
    low, high = (_called(law, d, np.zeros(3))[2] for d in (depth, depth * (1 + _PROBE_SHARE)))
    return float((high - low) / (depth * _PROBE_SHARE))


def apply_own_law(law: OwnLaw, point: Floats, dt: float) -> None:
    """Fill in the force and the damping of a row of the points' table."""
    from scipy.optimize import root

    depth, give = float(point[feet.DEPTH]), float(point[feet.GIVE])
    velocity, trend, last, force = (
        point[start : start + 3] for start in (feet.VELOCITY, feet.TREND, feet.DAMPING, feet.FORCE)
    )
    still = _called(law, depth, np.zeros(3))
    normal_give, extra = feet.spring_allowance(max(stiffness_at(law, depth), 0.0), give, dt)
    gives = np.array([give, give, normal_give])

    def damping(u: Floats) -> Floats:
        return np.asarray(_called(law, depth, u) - still - (0.0, 0.0, extra * u[2]))

    rates = -np.array([damping(probe) for probe in _PROBE_SPEED * np.eye(3)]).diagonal()
    rates = np.maximum(rates / _PROBE_SPEED, 0.0)
    share = np.array([feet.implicitness(*each) for each in zip(rates, gives, strict=True)])
    free, reach = velocity + share * (trend - gives * last), share * gives

    def residual(u: Any) -> Floats:
        return np.asarray(u - free - reach * damping(u))

    scale = np.abs(free).max() + np.abs(reach * still).max()
    guess = free / (1 + reach * rates)
    methods: tuple[Any, ...] = ("hybr", "lm")
    for method in methods:
        guess = root(residual, guess, method=method, tol=1e-12).x
        if np.abs(residual(guess)).max() <= _TOLERANCE * scale:
            least = min(_called(law, depth, velocity)[2], 0.0)
            force[:] = still + damping(guess)
            force[2] = max(force[2], least)
            last[:] = force - still
            return
    raise InputError(
        f"the law has no steady force at depth {depth:.3g} and velocity {velocity.round(6)}; "
        "make it continuous in the velocity, as v / sqrt(v² + 1e-6) is and sign(v) is not"
    )
