"""The work of the ground's spring, and a damping that takes back what it should not have given.

Where a forecast was wrong, as it is before a motor has shown its strength, a point goes deeper than
its force has paid for. The spring would give that back as a bounce.
"""

import math

from crawler_env.bullet.ground.solver.tables import Record
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.physics import laws
from crawler_env.physics.laws import Law

_HASTE = 4.0  # Enough to take the surplus within one rebound


@kernel
def mean_depth(law: Law, start: float, end: float) -> float:
    """Along a straight path between two places that are sunk by these amounts."""
    if abs(end - start) <= 1e-4 * (abs(start) + law.smoothing):  # The quotient would lose digits.
        return float(laws.depth_of(law, 0.5 * (start + end)))
    unit = Law(1.0, 0.0, 0.0, 0.0, 0.0, law.smoothing, law.options)
    stored = laws.ground_potential(unit, end) - laws.ground_potential(unit, start)
    return float(stored / (end - start))


@inline
def enter_last_step(setting: Record, law: Law, point: Record) -> None:
    """The point has its new depth, and still the force and the path's start of the last step."""
    if point.sunk > -math.inf and point.last_sunk > -math.inf:
        spring = law.stiffness * mean_depth(law, point.sunk_before, point.sunk)
        setting.surplus += (point.force[2] - spring) * 0.5 * (point.sunk_before - point.sunk)
        setting.stored += laws.ground_potential(law, point.sunk)


@inline
def close_ledger(setting: Record) -> None:
    """Past losses earn no credit, and a surplus that has left the ground cannot be taken back."""
    setting.surplus = 0.0 if setting.fresh else min(max(setting.surplus, 0.0), setting.stored)


@inline
def with_remedy(setting: Record, law: Law) -> Law:
    if not setting.surplus:
        return law
    rebound = (2.0 * setting.stored / setting.mass) ** 0.5
    more = _HASTE * law.stiffness * setting.surplus / (setting.stored * rebound)
    if law.options & laws.QUADRATIC:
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
