"""Whether any edges cross in 1,000 episodes of random voxel robots, on stairs and with a box.

Crossings are found here from the positions alone, after every action.
"""

import logging
import sys
import warnings

import numpy as np
from harness import report
from scipy import ndimage

import crawler_env as ce
from crawler_env import bodies

ROBOTS, EPISODES, ACTIONS, SKIN = 125, 8, 300, 0.05
STRAIN = float(sys.argv[1]) if len(sys.argv) > 1 else 0.6
STEPS = np.arange(-8, 12, 2)  # Where each begins. They lead up to both sides.
HEIGHTS = 0.5 * np.abs(STEPS - 2) / 2 + 0.5


def random_grid(random: np.random.Generator) -> np.ndarray:
    while True:
        grid = random.choice(5, (5, 5), p=(0.35, 0.1, 0.15, 0.2, 0.2))
        if ndimage.label(grid)[1] == 1 and (grid > 2).any():
            return grid


def outer_edges(model: ce.Model) -> np.ndarray:
    """The sides that lie in one voxel only. A voxel has two diagonals at such a side's ends."""
    linked = np.zeros((model.mass_count,) * 2, int)
    linked[tuple(model.pairs.T)] = linked[tuple(model.pairs.T[::-1])] = 1
    common = (linked @ linked)[tuple(model.pairs.T)]
    return model.pairs[(model.rest_length < 1.2) & (common == 2)]


def have_crossed(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each row of complex `points`."""
    one, other = np.triu_indices(len(edges), 1)
    apart = (edges[one][:, :, None] != edges[other][:, None]).all(axis=(1, 2))
    a, b = points[:, edges[one[apart]]], points[:, edges[other[apart]]]
    sides = [((y - x[..., :1]) * np.diff(x).conj()).imag.prod(axis=-1) for x, y in ((a, b), (b, a))]
    return ((sides[0] < 0) & (sides[1] < 0)).any(axis=1)


def episodes(model: ce.Model, random: np.random.Generator) -> tuple[int, int]:
    """How many had a crossing, and how many said that something had passed through."""
    engine, crossed = ce.BatchEngine(model, EPISODES), np.zeros(EPISODES, bool)
    outline = (STEPS[:, None] + (0, 2) + 1j * HEIGHTS[:, None]).ravel()
    along = model.mass_count + np.arange(len(outline))
    edges = np.vstack([outer_edges(model), np.column_stack([along[:-1], along[1:]])])
    for _ in range(ACTIONS):
        actions = random.choice((-1.0, 1.0), (EPISODES, model.actuator_count))
        if _ % 5 == 0 or random.random() < 0.3:  # Some are held long enough to be reached.
            rest_lengths = model.rest_lengths_for(STRAIN * actions)
        engine.step(rest_lengths, round(0.1 / engine.dt))
        points = np.hstack([engine.positions[..., ::2] @ (1, 1j), np.tile(outline, (EPISODES, 1))])
        crossed |= have_crossed(points, edges)
    return crossed.sum(), engine.passed_through.sum()


def main() -> None:
    logging.getLogger("crawler_env").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", RuntimeWarning)
    random, counts = np.random.default_rng(0), np.zeros((2, 2), int)
    stairs = [
        ce.Obstacle("box", (x + 1, 0, z / 2), (2, 1, z))
        for x, z in zip(STEPS, HEIGHTS, strict=True)
    ]
    box = bodies.voxel_robot([[1, 1]], skin=SKIN)
    for _ in range(ROBOTS):
        robot = bodies.in_world(bodies.voxel_robot(random_grid(random), skin=SKIN), stairs)
        model = bodies.with_object(robot, "box", box, at=(2.5, 0, robot.positions[:, 2].max()))
        counts += [episodes(each, random) for each in (model, model.replace(solid=None))]
    print(f"{ROBOTS * EPISODES:,} episodes at a strain of {STRAIN:g}")
    report("  in which edges crossed", counts[0, 0], most=0)
    report("  that said that something had passed through", counts[0, 1], most=0)
    report("  in which edges crossed without [solid]", counts[1, 0])


if __name__ == "__main__":
    main()
