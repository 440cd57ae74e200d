"""The work of the ground's spring, and added damping that removes spurious energy.

Where a forecast is wrong, as it is before a motor's bound is known, a point sinks deeper than its
force allowed for. The spring then stores more energy than the point lost, and would make it bounce.
"""

from crawler_env.bullet.ground.solver.forces import mean_depth
from crawler_env.bullet.ground.solver.scene import law_in
from crawler_env.bullet.ground.solver.tables import RigRow
from crawler_env.compiled.compiler import inline
from crawler_env.physics.terms import ground as laws

_DAMPING_GAIN = 4.0  # Enough to remove the surplus within one rebound


@inline
def enter_work(setting: RigRow, previous: RigRow, sunk: float) -> None:
    """Enter the work of a contact of the last step, whose point is now `sunk` deep."""
    law = law_in(setting, previous.weight)
    spring = law.stiffness * mean_depth(law, previous.sunk_before, sunk)
    setting.gained += (previous.force[2] - spring) * 0.5 * (previous.sunk_before - sunk)
    setting.stored += laws.ground_potential(law, sunk)


@inline
def close_ledger(setting: RigRow) -> None:
    """Keep the surplus between 0 and the energy that is still in the spring."""
    setting.surplus = min(max(setting.surplus + setting.gained, 0.0), setting.stored)
    law = law_in(setting, 1.0)
    setting.added_damping = 0.0
    if setting.surplus:
        rebound = max((2.0 * setting.stored / setting.mass) ** 0.5, law.slip_speed)
        damping = _DAMPING_GAIN * law.stiffness * setting.surplus / (setting.stored * rebound)
        depth = max((0.5 * setting.stored / law.stiffness) ** 0.5, law.slip_speed * setting.dt)
        setting.added_damping = damping / depth if law.options.quadratic else damping
