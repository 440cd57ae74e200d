"""The cost of solid contact, and how it grows with the masses and with the obstacles."""

import itertools
import logging
from collections.abc import Callable

import numpy as np
from harness import Race, report

import crawler_env as ce
from crawler_env import bodies

ROBOT = [[3, 0, 0, 0, 3], [3, 3, 1, 3, 3], [4, 2, 3, 2, 4], [4, 3, 3, 3, 4], [4, 1, 0, 1, 4]]
ACTIONS, STEPS, DT, STRAIN, SKIN = 10, 50, 0.002, 0.3, 0.05


def episode(model: ce.Model, count: int, dtype: str = "float64") -> Callable[[], None]:
    """Random actions, from a state that such actions have led to."""
    engine = ce.BatchEngine(model, count, DT, threads=1, dtype=dtype)
    strains = np.random.default_rng(0).uniform(-1, 1, (ACTIONS, count, model.actuator_count))
    actions = model.rest_lengths_for(STRAIN * strains)

    def act() -> None:
        for action in actions:
            engine.step(action, STEPS)

    act()
    start = engine.get_state()
    return lambda: (engine.set_state(start), act())


def piles(masses: int, planar: bool, square: bool) -> ce.Model:
    """Boxes that writhe in piles of two, side by side. Each touches the next.

    In space they form two rows, or a `square` field, whose inner piles have more neighbours.
    """
    box = bodies.voxel_robot([[3]] if planar else [[[3]]], skin=SKIN).replace(gait=None)
    count = masses // box.mass_count
    rows = 1 if planar else round((count / 2) ** 0.5) if square else 2
    places = list(itertools.product(range(count), range(rows), range(2)))[:count]
    shifts = np.array(places) * 1.001 + np.outer(np.arange(count) % 2, (0.1, 0.1 * (rows > 1), 0))
    return ce.Model(
        (box.positions + shifts[:, None]).reshape(-1, 3),
        (box.pairs + box.mass_count * np.arange(count)[:, None, None]).reshape(-1, 2),
        stiffness=np.tile(box.stiffness, count),
        damping=np.tile(box.damping, count),
        ground=box.ground,
        solid=box.solid,
        planar=planar,
    )


def on_cobbles(count: int) -> ce.Model:
    """A worm that lies on half of them."""
    worm = bodies.voxel_robot([[3] * (count // 2)], skin=SKIN)
    stones = [ce.Obstacle("box", (k, 0, 0.1), (0.6, 1, 0.2)) for k in range(count)]
    return bodies.in_world(worm, stones)


def main() -> None:
    logging.getLogger("crawler_env").setLevel(logging.ERROR)
    robot, box = (bodies.voxel_robot(each, skin=SKIN) for each in (ROBOT, [[1, 1]]))
    loaded = bodies.with_object(robot, "box", box, at=(2.5, 0, 3))
    print("a 5×5 robot with a box, over the same without [solid]")
    for count, dtype in ((1, "float64"), (64, "float64"), (64, "float32")):
        models = {"solid": loaded, "bare": loaded.replace(solid=None)}
        race = Race({name: episode(each, count, dtype) for name, each in models.items()})
        report(f"  {count} in {dtype}", race.ratio("solid", "bare"), most=3)
    layouts = {"the plane": (True, False), "two rows": (False, False), "a field": (False, True)}
    for where, layout in layouts.items():
        models = {str(size): piles(size, *layout) for size in (100, 1000, 10_000)}
        race = Race({name: episode(each, 1) for name, each in models.items()}, 3)
        print(f"piles in {where}: time for each mass, over that of 100")
        for name, model in list(models.items())[1:]:
            share = models["100"].mass_count / model.mass_count
            report(f"  {model.mass_count:,} masses", race.ratio(name, "100") * share, most=2)
    race = Race({str(count): episode(on_cobbles(count), 1) for count in (10, 100, 1000)}, 5)
    print("a worm on cobbles: time for each, over that of 10")
    for count in (100, 1000):
        report(f"  {count:,} obstacles", race.ratio(str(count), "10") * 10 / count, most=2)
    beside = {
        str(count): episode(bodies.in_world(robot, on_cobbles(count).obstacles), 64)
        for count in (10, 1000)
    }
    report("the robot among 1,000 obstacles, over 10", Race(beside).ratio("1000", "10"), most=2)


if __name__ == "__main__":
    main()
