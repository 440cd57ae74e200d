"""The work of the ground's spring, and extra damping that removes spurious energy.

Where a forecast is wrong, as it is before a motor's limit is known, a point sinks deeper than its
force allowed for. The spring then stores more energy than the point lost, and would make it bounce.
"""

import math

from crawler_env.bullet.ground.solver.tables import RigRow
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.ground import Law

_DAMPING_GAIN = 4.0  # Enough to remove the surplus within one rebound


@kernel
def mean_depth(law: Law, start: float, end: float) -> float:
    """The mean along a straight path whose ends are this far below the surface."""
    if abs(end - start) <= 1e-4 * (abs(start) + law.smoothing):  # The quotient would lose digits.
        return float(laws.depth_of(law, 0.5 * (start + end)))
    unit = Law(1.0, 0.0, 0.0, 0.0, 0.0, law.smoothing, law.options)
    stored = laws.ground_potential(unit, end) - laws.ground_potential(unit, start)
    return float(stored / (end - start))


@inline
def enter_last_step(setting: RigRow, law: Law, point: RigRow) -> None:
    """Call it once `sunk` is new, while `force` and `sunk_before` are still the last step's."""
    if point.sunk > -math.inf and point.last_sunk > -math.inf:
        spring = law.stiffness * mean_depth(law, point.sunk_before, point.sunk)
        setting.surplus += (point.force[2] - spring) * 0.5 * (point.sunk_before - point.sunk)
        setting.stored += laws.ground_potential(law, point.sunk)


@inline
def close_ledger(setting: RigRow) -> None:
    """Keep the surplus between 0 and the energy that is still in the spring."""
    setting.surplus = 0.0 if setting.fresh else min(max(setting.surplus, 0.0), setting.stored)


@inline
def with_extra_damping(setting: RigRow, law: Law) -> Law:
    if not setting.surplus:
        return law
    rebound = (2.0 * setting.stored / setting.mass) ** 0.5
    more = _DAMPING_GAIN * law.stiffness * setting.surplus / (setting.stored * rebound)
    if law.options.quadratic:
        more /= (0.5 * setting.stored / law.stiffness) ** 0.5
    return Law(
        law.stiffness,
        law.slip_damping,
        law.bounce_damping + more,
        law.friction,
        law.slip_speed,
        law.smoothing,
        law.options,
    )
