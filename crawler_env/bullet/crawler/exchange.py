"""One step of a crawler in PyBullet, with a watch on what the user has done to its bodies."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import brief_kernel, inline, kernel, routine
from crawler_env.compiled.programs import call, copy
from crawler_env.engines.blocks import DIVERGED_SPEED
from crawler_env.engines.kernels import Job, blocks_for, measure

# What `find_forces` returns
FINE = 0
NOT_STEPPED = 1
BAD_TARGET = 2
DIVERGED = 3
LOOK_FIRST = 4

# The phases: what has happened since the remembered motion
_PLACED = 0  # No forces yet
_APPLIED = 1  # Forces
_STEPPED = 2  # Forces, and a step

# The history's counters
_PHASE = 0
_STEPS_TO_LOOK = 1
_RECORDED = 2

_VELOCITY = 3  # The velocity's first column in a motion
# Asking Bullet for the masses at every step would cost a seventh more. A wrong mass shows in the
# next velocity, unless the force on it is zero, so between surprises a rare look is enough.
_STEPS_BETWEEN_LOOKS = 100
_ROUNDING = 1e-12
_MOST_RECORDED_NUMBERS = 8_000_000


class Wire(NamedTuple):
    """What passes between Bullet and the step: the arrays of `WiredBlocks`, and two views."""

    motion: Floats  # (masses, 6): each mass's position and velocity, as read from Bullet
    remembered: Floats  # (masses, 6): the same, when forces were last applied
    forecast: Floats
    forces: Floats
    expected: Floats  # (masses, 3), within the forecast: the velocities from our forces alone
    dt: Floats


class History(NamedTuple):
    """What it takes to notice the user's own calls on the bodies. It is no part of a snapshot.

    `saveState` keeps only the motion. So the rest of each recent step's state is recorded in a
    ring, under a hash of the motion, and comes back when that motion does.
    """

    counters: Ints  # (3,)
    hashes: Ints  # (steps,)
    motions: Floats  # (steps, ...)
    forecasts: Floats  # (steps, ...)


def new_history(motion: Floats, forecast: Floats, steps: int) -> History:
    steps = min(steps, _MOST_RECORDED_NUMBERS // (motion.size + forecast.size))
    return History(
        counters=np.zeros(3, np.int64),
        hashes=np.zeros(steps, np.int64),
        motions=np.zeros((steps, *motion.shape[1:])),
        forecasts=np.zeros((steps, *forecast.shape[1:])),
    )


class Crawler(NamedTuple):
    job: Job
    wire: Wire
    history: History
    taking: int  # The program that takes over Bullet's motion


def mark_placed(crawler: Crawler) -> None:
    """Take the wire's motion as a start, with no forces waiting."""
    crawler.wire.remembered[:] = crawler.wire.motion
    crawler.history.counters[_PHASE] = _PLACED
    crawler.history.counters[_STEPS_TO_LOOK] = 0


def take_back_excess(crawler: Crawler, index: int, excess: Floats) -> bool:
    """Mend the wire's motion, if the last step gave a mass this `excess` of acceleration."""
    wire = crawler.wire
    dt = crawler.wire.dt[0]
    surplus = wire.motion[index, _VELOCITY:] - wire.expected[index]
    explained = np.linalg.norm(surplus - dt * excess) < np.linalg.norm(surplus)
    if crawler.history.counters[_PHASE] != _STEPPED or not explained:
        return False
    wire.motion[index] -= dt * np.append(dt * excess, excess)
    return True


class _Signs(NamedTuple):
    """What the bodies' motion shows of the user's calls since the last step."""

    changed: bool  # From the remembered motion
    moving: bool
    jumped: bool  # No step leads here from the remembered positions, whatever the forces were.
    surprising: bool  # Other forces than ours have acted.


@inline
def _differs(found: float, expected: float) -> bool:
    return abs(found - expected) > _ROUNDING * (1.0 + abs(expected))


@inline
def _signs_of(wire: Wire) -> _Signs:
    changed = False
    moving = False
    jumped = False
    surprising = False
    for mass in range(len(wire.motion)):
        now = wire.motion[mass]
        before = wire.remembered[mass]
        for axis in range(3):
            velocity = now[_VELOCITY + axis]
            changed |= now[axis] != before[axis] or velocity != before[_VELOCITY + axis]
            moving |= abs(velocity) > 1e-6
            jumped |= _differs(now[axis], before[axis] + wire.dt[0] * velocity)
            surprising |= _differs(velocity, wire.expected[mass, axis])
    return _Signs(changed, moving, jumped, surprising)


@inline
def _hash_of(motion: Floats) -> int:
    mixed = 0
    for mass in range(len(motion)):
        for column in range(6):
            bits = int(np.float64(motion[mass, column]).view(np.int64))
            mixed = (mixed ^ (mixed >> 29) ^ bits) * 0x2545F4914F6CDD1D
    return mixed


@inline
def _record(crawler: Crawler) -> None:
    history = crawler.history
    slot = history.counters[_RECORDED] % len(history.hashes)
    history.counters[_RECORDED] += 1
    history.hashes[slot] = _hash_of(crawler.wire.motion)
    copy(crawler.job.motion[0], history.motions[slot])
    copy(crawler.wire.forecast, history.forecasts[slot])


@inline
def _restore_record(crawler: Crawler) -> None:
    """Go back to the latest record with this very motion, if there is one."""
    history = crawler.history
    wanted = _hash_of(crawler.wire.motion)
    count = history.counters[_RECORDED]
    for age in range(min(count, len(history.hashes))):
        slot = (count - 1 - age) % len(history.hashes)
        if history.hashes[slot] == wanted:
            copy(history.motions[slot], crawler.job.motion[0])
            copy(history.forecasts[slot], crawler.wire.forecast)
            return


@routine
def _follow_motion(crawler: Crawler, signs: _Signs) -> bool:
    """Tell a step from a jump. Returns whether our forces seem to await a step."""
    counters = crawler.history.counters
    if not signs.changed and counters[_PHASE] != _STEPPED:
        return bool(counters[_PHASE] == _APPLIED) and signs.moving
    if counters[_PHASE] != _PLACED and signs.changed and not signs.jumped:
        counters[_PHASE] = _STEPPED
    else:
        _restore_record(crawler)
        copy(crawler.wire.motion, crawler.wire.remembered)
        counters[_PHASE] = _PLACED
        counters[_STEPS_TO_LOOK] = 0
    return False


@inline
def _run(program: int, crawler: Crawler) -> None:
    job = crawler.job
    wired = (crawler.wire.motion, crawler.wire.forecast, crawler.wire.forces)
    call(program, (job.shared, job.constants, job.motion, job.pairs, job.targets, *wired, job.work))


@brief_kernel
def find_forces(crawler: Crawler, pushing: int, looked: bool) -> int:
    """Run the `pushing` program for one step, on the wire's motion. Returns FINE or what is wrong.

    LOOK_FIRST asks for a second call, once the caller has `looked` at the bodies' dynamics.
    """
    wire = crawler.wire
    counters = crawler.history.counters
    signs = _signs_of(wire)
    if _follow_motion(crawler, signs):
        return NOT_STEPPED
    if looked:
        counters[_STEPS_TO_LOOK] = _STEPS_BETWEEN_LOOKS
    elif counters[_STEPS_TO_LOOK] <= 0 or signs.surprising:
        return LOOK_FIRST
    for target in crawler.job.targets.flat:
        if not np.isfinite(target):
            return BAD_TARGET
    if len(crawler.history.hashes):
        _record(crawler)
    _run(crawler.taking, crawler)
    blocks_for(crawler.job, 0, 0, crawler.job.motion[0])
    _run(pushing, crawler)
    for mass in range(len(wire.motion)):
        for axis in range(3):
            if not abs(wire.expected[mass, axis]) < DIVERGED_SPEED:
                return DIVERGED
    copy(wire.motion, wire.remembered)
    counters[_PHASE] = _APPLIED
    counters[_STEPS_TO_LOOK] -= 1
    return FINE


@kernel
def read_motion(crawler: Crawler, measuring: int, readings: Floats) -> bool:
    """Bring the blocks up to date and measure them. Returns whether our forces await a step."""
    pending = _follow_motion(crawler, _signs_of(crawler.wire))
    if not pending:
        _run(crawler.taking, crawler)
    measure(crawler.job, 0, 0, measuring, readings)
    return pending
