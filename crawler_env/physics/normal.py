"""A contact's force along its normal, over one step.

A landing begins somewhere within a step, and its outcome must not depend on where. If it did, every
gradient through it would have a sawtooth. So the spring and the dampers act only for the share of
the path, from the last position to the next, that lies inside the surface. Their work and impulse
over a whole landing then add up to those of the law, wherever it began.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.compiled.tracing import TINY, Real, only_where
from crawler_env.physics.dampers import Damper, Particle, viscous_damper
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.ground import Law, Touch


class Normal(NamedTuple):
    """The whole force is `push - spared_damping`, and that of the `bounce` damper."""

    acceleration: Real
    push: Real  # The spring's
    bounce: Damper
    spared_damping: Real
    depth: Real  # The mean over the step


class _Path(NamedTuple):
    """Depths at the last step, now, and at the next under the full force. Outside is negative."""

    last: Real
    now: Real
    next: Real


class _Spared(NamedTuple):
    """What a step leaves out, since some of its path lies outside."""

    push: Real
    damping: Real
    share: Real  # Of the push


def solve_normal(now: Particle, law: Law, touch: Touch, rising: Real, force: Real) -> Normal:
    """`rising` is the velocity along the normal, and `force` the sum of all others along it."""
    push = laws.penalty(law, touch.depth)
    bounce = viscous_damper(laws.bounce_coefficient(law, touch.depth), now)
    if not law.options.pulls:
        bounce = _without_pull(bounce, push, now.mass, rising, force)
    mobility = 1.0 / (now.mass + bounce.inertia)
    acceleration = (force + push - bounce.drag * rising) * mobility

    kick = now.lag + 0.5 * now.dt
    inside = (touch.sunk + law.smoothing) / touch.stretch
    path = _Path(
        last=inside + 2.0 * now.lag * rising,
        now=inside,
        next=inside - now.dt * (kick * acceleration + rising),
    )
    crosses = np.minimum(-np.minimum(path.last, path.next), touch.depth) > 0.0
    reach = now.dt * kick * mobility
    spared = only_where(crosses, _spared, path, push, bounce, rising, now.dt, reach)
    return Normal(
        acceleration=acceleration - (spared.push + spared.damping) * mobility,
        push=push - spared.push,
        bounce=bounce,
        spared_damping=spared.damping,
        depth=touch.depth - spared.share * touch.depth,
    )


def _without_pull(damper: Damper, push: Real, mass: Real, rising: Real, force: Real) -> Damper:
    """The damper, weakened where it would pull harder than the spring pushes."""
    hold = mass * damper.drag * rising + damper.inertia * force
    return damper.times(mass * push / np.maximum(np.maximum(hold, mass * push), TINY))


def _spared(
    path: _Path, push: Real, bounce: Damper, rising: Real, dt: Real, reach: Real
) -> _Spared:
    """What the step after a landing, or the one before a lift-off, leaves out.

    A unit of force moves the particle by `reach`. The next depth is only foreseen, so each share
    errs to the side that loses energy.
    """
    # The damper's impulse follows the change of depth, so it must not count the way to the surface.
    approach = np.maximum(-path.last, 0.0)
    on_approach = (bounce.drag - bounce.inertia / dt) * (approach / dt)
    next_depth = path.next + reach * on_approach

    unpushed_depth = np.maximum(next_depth + reach * push, path.now)
    on_entry = push * approach / np.maximum(approach + unpushed_depth, TINY)

    # A particle that leaves keeps at least the push that takes it to the surface.
    beyond = np.maximum(-next_depth, 0.0)
    way_out = beyond + np.maximum(path.last, 0.0)
    on_exit = np.minimum(push * beyond / np.maximum(way_out, TINY), beyond / reach)

    spared_push = np.where(beyond > 0.0, on_exit, on_entry)
    share = spared_push / np.maximum(push, TINY)
    # A damper that cancels most of the push stays on, so that a graze of one step loses energy.
    holding_back = bounce.drag * rising
    holding_back = np.maximum(np.minimum(holding_back, 2.0 * (push - holding_back)), 0.0)
    return _Spared(spared_push, on_approach - share * holding_back, share)


def impact_ahead(now: Particle, law: Law, touch: Touch, sinking: Real) -> Real:
    """The speed that the bounce damper will take from a particle in the next half step."""
    sinking = np.maximum(sinking, 0.0)
    drag = laws.bounce_coefficient(law, touch.depth + 0.5 * now.dt * sinking)
    return sinking * np.minimum(0.5 * now.dt / now.mass * drag, 1.0)
