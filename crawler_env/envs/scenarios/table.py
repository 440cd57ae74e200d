"""Each scenario is one row. docs/voxels.md says where they differ from EvoGym's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from crawler_env.envs.scenarios.measures import Measures
from crawler_env.envs.scenarios.rewards import (
    Ending,
    Measure,
    Reward,
    above,
    approach,
    below,
    both,
    drift,
    flip,
    gain,
    kept_above,
    tilted,
    toward,
    while_holding,
    within,
)
from crawler_env.envs.scenarios.worlds import (
    Parts,
    block,
    bridge,
    floor,
    pipe,
    posts,
    profile,
    room,
    rubble,
    slabs,
    stairs,
    terrain,
)
from crawler_env.model.voxels import SOFT

Grid = Sequence[Sequence[int]]


class Scenario(NamedTuple):
    """A world, a default body, and the rewards and endings of its task.

    world: gives voxels. In space, it gives a file's contents for a body's breadth and length.
    box: the object that the rewards are about. With `cargo`, it starts on the robot.
    goal: ends an episode in success, and pays the `bonus`.
    patrol: the count of random places that the robot must visit in turn.
    scattered: whether the box and the pegs start at random places.
    shown: what the task adds to an observation.
    """

    world: Callable[..., Any]
    start: tuple[int, int] | None
    body: Grid | None
    rewards: dict[str, Reward]
    goal: Ending | None = None
    bonus: float = 1.0
    failures: tuple[Ending, ...] = ()
    box: str | None = None
    cargo: bool = False
    patrol: int = 0
    scattered: bool = False
    shown: tuple[Measure, ...] = ()

    @property
    def in_space(self) -> bool:
        return self.start is None


# The default bodies
RUNNER = [[3, 3, 3, 3, 3], [4, 3, 3, 3, 4], [4, 0, 0, 0, 4]]
STRIDER = [[3, 3, 3, 3, 3], [4, 4, 3, 4, 4], [4, 4, 0, 4, 4], [4, 4, 0, 4, 4]]
CUP = [[1, 0, 0, 0, 1], [1, 0, 0, 0, 1], *RUNNER]
BASKET = [*[[1, 0, 0, 0, 0, 0, 0, 0, 1]] * 3, [3] * 9, [4, 4, 3, 3, 3, 3, 3, 4, 4]]
RING = [[3, 3, 3, 3], [4, 0, 0, 4], [4, 0, 0, 4], [3, 3, 3, 3]]
PISTON = [[4, 4, 4, 4, 4]] * 3
CHECKS = [[3, 4, 3, 4, 3], [4, 3, 4, 3, 4], [3, 4, 3, 4, 3], [4, 3, 4, 3, 4]]
WEDGER = [[3, 3, 3, 3, 3], [0, 4, 4, 4, 0], [0, 4, 4, 4, 0], [3, 3, 3, 3, 3]]
SADDLE = [[3, 3, 3, 3, 3], *PISTON[:2], [3, 3, 3, 3, 3], [1, 1, 0, 1, 1]]
PINCER = [[1, 1, 1, 3, 1, 1, 1]] * 2 + [[1, 0, 4, 0, 4, 0, 1]] * 3
NUDGER = [[4, 4, 4, 4, 4], *RUNNER[1:]]
PLOUGH = [[3, 3, 3, 3, 3], [3, 3, 3, 3, 3], [4, 3, 3, 3, 4]]

X = Measures.x
Z = Measures.z
BOX_X = Measures.box_x
BOX_Z = Measures.box_z
FORWARD = {"forward": gain(X)}
UPWARD = {"upward": gain(Z)}
CLOSING = {"closing": gain(Measures.gap, -1)}
PUSH = {"box": gain(BOX_X, 0.75), "forward": gain(X, 0.5), **CLOSING}
FALLS = below(Z, 4)
TIPS = tilted(90)
_PATROL = 10


def _level(length: int = 100) -> Parts:
    return terrain(floor(length))


def _shaping(measure: Measure, weight: float) -> Scenario:
    rewards = {measure.__name__: gain(measure, weight)}
    return Scenario(lambda: terrain(*room(20, 10, 2)), (7, 1), CHECKS, rewards)


def _pushed_past(end: float) -> Ending:
    return both(above(X, end), above(BOX_X, end))


def _course(
    world: Callable[[], Parts], start: tuple[int, int], end: int, *fails: Ending
) -> Scenario:
    return Scenario(world, start, STRIDER, FORWARD, above(X, end), 2.0, fails)


def _cave() -> Parts:
    roof = (20, 7, 1, 7), (21, 7, 1, 1), (34, 7, 36, 1), (59, 4, 1, 3), (72, 1, 1, 7)
    drips = (21, 6, 14, 1), (23, 5, 10, 1), (25, 4, 6, 1), (39, 6, 15, 1), (42, 5, 10, 1)
    return terrain(floor(70), *roof, soft=[*drips, (46, 1, 5, 1)])


def _pit() -> Parts:
    blocks = [(20 + 3 * k + k // 4, 1, 3, 3) for k in range(9)]
    blocks += [(20 + 2 * k + k // 2, 4, 2, 2) for k in range(12)]
    blocks += [(21 + 5 * k, 6, 1, 1) for k in range(6)]
    return terrain(floor(60), (-20, 1, 40, 8), (49, 1, 31, 6)) | rubble(blocks)


def _bent_pipe() -> Parts:
    return pipe((1, 1, 5, 20), *((2 + k, 18 + 3 * k, 6, 5) for k in range(6)), (7, 34, 20, 5))


def _beam(left: int, *pegs: tuple[int, int]) -> Parts:
    rests = ((x, 4, width, 1) for x, width in pegs)
    return terrain(floor(70), *rests) | block("beam", (left, 5, 10, 2))


# fmt: off
SCENARIOS: dict[str, Scenario] = {
    "Walker-v0": Scenario(_level, (1, 1), RUNNER, FORWARD, above(X, 99)),
    "BidirectionalWalker-v0": Scenario(
        _level, (33, 1), RUNNER, {"approach": toward(Measures.waypoint)},
        above(Measures.waypoints_passed, _PATROL - 1), patrol=_PATROL,
        shown=(lambda of, state: of.waypoint(state) - of.x(state),)),
    "Flipper-v0": Scenario(
        _level, (60, 1), RING, {"turn": flip}, below(X, 1), 0.0),
    "Jumper-v0": Scenario(
        lambda: terrain(*room(60, 8)), (32, 1), PISTON,
        {"upward": gain(Measures.peak, 10), "drift": drift},
        shown=(lambda of, state: of.peak(state) - of.z(state),)),
    "AreaMaximizer-v0": _shaping(Measures.area, 1),
    "AreaMinimizer-v0": _shaping(Measures.area, -1),
    "WingspanMaximizer-v0": _shaping(Measures.width, 1),
    "HeightMaximizer-v0": _shaping(Measures.height, 1),
    "UpStepper-v0": _course(
        lambda: terrain(*stairs(1, 1, [20, 9, 8, 6, 5, 4, 4, 6, 8])), (1, 1), 69, tilted(75)),
    "DownStepper-v0": _course(
        lambda: terrain(*stairs(10, -1, [21, 8, 7, 6, 6, 5, 5, 4, 4, 9])), (1, 11), 74, TIPS),
    "ObstacleTraverser-v0": _course(
        lambda: terrain(floor(80), *profile(20, "2111121112211211221212122123221132231211")),
        (2, 1), 79, TIPS),
    "ObstacleTraverser-v1": _course(
        lambda: terrain(floor(60), (-20, 1, 28, 2), (63, 1, 2, 9),
                        *profile(8, "2322332213432334232334423343442344353343423342343333333")),
        (2, 4), 59),
    "Hurdler-v0": Scenario(
        lambda: terrain(floor(70), *posts({13: 1, 20: 2, 28: 1, 36: 2, 37: 2, 45: 1, 52: 2, 59: 2,
                                           69: 5})),
        (2, 4), STRIDER, FORWARD, failures=(TIPS,)),
    "Balancer-v0": Scenario(
        lambda: terrain(*room(30, 5), *posts({17: 2})), (15, 3), SADDLE,
        {"across": approach(X, 17), "upward": approach(Z, 5)}),
    "Balancer-v1": Scenario(
        lambda: terrain(*room(30, 5), *posts({17: 3})), (10, 1), STRIDER,
        {"across": approach(X, 17.5), "upward": approach(Z, 6)}),
    "GapJumper-v0": Scenario(
        lambda: terrain((0, 5, 20, 1), *((25 + 15 * k, 5, 10, 1) for k in range(4))),
        (1, 6), STRIDER, FORWARD, failures=(FALLS,)),
    "PlatformJumper-v0": Scenario(
        lambda: terrain((0, 5, 20, 1), *((21 + 12 * k, z, 10, 1)
                                         for k, z in enumerate([7, 8, 6, 5, 6, 3]))),
        (1, 6), STRIDER, FORWARD, failures=(FALLS, TIPS)),
    "Climber-v0": Scenario(lambda: pipe((1, 1, 5, 90)), (1, 1), WEDGER, UPWARD, above(Z, 86)),
    "Climber-v1": Scenario(
        lambda: pipe((1, 1, 5, 70), soft=[(6 * (k % 2), 8 + 4 * k, 1, 3) for k in range(14)]),
        (1, 1), WEDGER, UPWARD, above(Z, 65)),
    "Climber-v2": Scenario(_bent_pipe, (1, 1), WEDGER, {**UPWARD, "forward": gain(X, 0.2)}),
    "BridgeWalker-v0": Scenario(
        lambda: bridge([4, 5, 7, 10, 15, 11]), (2, 5), RUNNER, FORWARD, above(X, 60)),
    "CaveCrawler-v0": Scenario(_cave, (1, 2), RUNNER, FORWARD, above(X, 69)),
    "Traverser-v0": _course(_pit, (1, 9), 59),
    "Carrier-v0": Scenario(
        lambda: _level() | block("package", (2, 6, 3, 2), SOFT), (1, 1), CUP,
        {"carried": while_holding(gain(lambda of, state: (of.x(state) + of.box_x(state)) / 2))},
        both(above(X, 99), Measures.holds_box), failures=(below(BOX_Z, 3),), box="package",
        cargo=True),
    "Carrier-v1": Scenario(
        lambda: terrain(floor(60), (-20, 1, 44, 3), (24, 1, 3, 1), (48, 1, 2, 4))
        | block("package", (2, 9, 3, 2)), (1, 4), CUP,
        {"forward": while_holding(approach(X, 40)), "box": approach(BOX_X, 49)},
        both(within(BOX_X, 49, 1), within(BOX_Z, 6, 0.2)),
        failures=(lambda of, state: of.box_z(state) < np.where(of.box_x(state) > 24, 3, 5.5),),
        box="package", cargo=True),
    "Pusher-v0": Scenario(
        lambda: _level() | block("package", (8, 1, 3, 2), SOFT), (1, 1), PLOUGH, PUSH,
        _pushed_past(99), box="package"),
    "Pusher-v1": Scenario(
        lambda: _level() | block("package", (8, 1, 3, 2)), (13, 1), STRIDER, PUSH,
        _pushed_past(69), box="package"),
    "Thrower-v0": Scenario(
        lambda: terrain(floor(70), *posts({10: 2, 14: 3, 18: 4, 23: 6, 28: 7, 39: 9, 69: 9}))
        | block("package", (2, 6, 3, 2), SOFT), (1, 1), CHECKS,
        {"box": gain(BOX_X), "staying": approach(X, 0, 0.25)}, box="package", cargo=True),
    "Catcher-v0": Scenario(
        lambda: _level() | block("package", (23, 42, 3, 2), SOFT)
        | block("upper peg", (22, 33, 1, 1)) | block("lower peg", (28, 20, 1, 1)), (22, 1),
        BASKET, {"approach": toward(BOX_X)}, failures=(below(BOX_Z, 3),), box="package",
        scattered=True),
    "Lifter-v0": Scenario(
        lambda: terrain((0, 2, 4, 1), (7, 2, 4, 1), (3, 0, 5, 1), *posts({3: 1, 7: 1}),
                        *posts({0: 2, 10: 2}, 3)) | block("package", (5, 1, 1, 2)), (2, 3), PINCER,
        {"lifted": gain(BOX_Z, 10), "centred": approach(BOX_X, 5.5, 10),
         "sunk": kept_above(Z, 3, 20)}, box="package"),
    "BeamToppler-v0": Scenario(
        lambda: _beam(29, (27, 5), (36, 5)), (1, 1), NUDGER,
        {**CLOSING, "moved": gain(lambda of, state: of.box_shift(state, weights=(1, 0, 3))),
         "fallen": gain(Measures.box_fall, 10)},
        below(BOX_Z, 4), box="beam"),
    "BeamSlider-v0": Scenario(
        lambda: _beam(22, (20, 5), (29, 3), (35, 3), (41, 3), (49, 3)), (1, 1),
        NUDGER, {**CLOSING, "beam": gain(BOX_X)}, above(BOX_X, 47),
        failures=(below(BOX_Z, 4),), box="beam"),
    # In space, the unit is the body's breadth, and its nose starts at x = 0.
    "Stairs3D-v1": Scenario(
        lambda unit, _: slabs(unit, *((2 + 3 * k, 200, k / 6, (k + 1) / 6) for k in range(12)),
                              floor=True),
        None, None, FORWARD, above(X, 40)),
    "Gap3D-v1": Scenario(
        lambda unit, length: slabs(unit, (-200, 4, -9, 0), (4 + 0.4 * length / unit, 200, -9, 0),
                                   floor=False),
        None, None, FORWARD, above(X, 40), failures=(below(Z, -0.5),)),
    "Push3D-v1": Scenario(
        lambda unit, _: slabs(unit, floor=True), None, None, PUSH,
        _pushed_past(40), box="package"),
}
# fmt: on
SCENARIOS["WingspanMazimizer-v0"] = SCENARIOS["WingspanMaximizer-v0"]  # As EvoGym spells it
