"""How far gradients through footfalls are from the true slope, on random stable gaits.

The loss is the travel over three periods, of the body or of a box that it pushes. Its slopes are by
the logarithms of five constants. The truth is a central difference at a sixty-fourth of the step.
"""

import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import crawler_env as ce
from crawler_env import bodies, gradients

KEYS = ("gait.epsilon", "ground.friction", "links.stiffness", "links.damping", "gravity")
SETTLING_PERIODS = 20
PERIODS = 3
REFINEMENT = 64
CASES = 20


class Case(NamedTuple):
    """The loss is the sum of `weights` (masses, 3) times the last positions."""

    model: ce.Model
    weights: np.ndarray


def stable_gaits(planar: bool, seed: int) -> Iterator[Case]:
    """Each starts on its limit cycle, lifts a foot, and travels."""
    random = np.random.default_rng(seed)
    shape = ce.load_model("triangle" if planar else "tetrahedron")
    while True:
        model = shape.replace(stiffness=random.uniform(10, 50), damping=random.uniform(4, 10))
        strains = random.uniform(0.1, 0.4, model.link_count)
        model = model.with_gait(strains, random.uniform(0, 2 * np.pi, model.link_count))
        model = model.on_firm_ground(friction=random.uniform(0.4, 1.2))
        path = ce.simulate(model, SETTLING_PERIODS, engine="batch", record_every=10)
        samples = (len(path.times) - 1) // SETTLING_PERIODS
        before, after = path.positions[-1 - samples], path.positions[-1]
        heights = path.positions[-samples:, :, 2]
        repeats = np.abs(after - before)[:, 2].max() < 1e-5
        lifts = ((heights.min(axis=0) < 0) & (heights.max(axis=0) > 0.01)).any()
        shift = (after - before).mean(axis=0)
        if repeats and lifts and np.linalg.norm(shift) > 0.05:
            start = model.replace(positions=after, velocities=path.velocities[-1])
            direction = shift / np.linalg.norm(shift)
            yield Case(start, np.tile(direction, (model.mass_count, 1)) / model.mass_count)


def with_a_box(case: Case) -> Case:
    """A light box stands just ahead of the body's foremost mass."""
    model = case.model
    direction = case.weights.sum(axis=0)
    cube = bodies.voxel_robot([[1]] if model.planar else [[[1]]], size=0.8)
    cube = cube.replace(mass=0.25, stiffness=100, damping=2, voxels=None)
    front = model.positions[np.argmax(model.positions @ direction)]
    place = (front + 0.5 * np.abs(direction).sum() * direction) * (1, 1, 0)
    pushing = bodies.with_object(model.replace(solid=ce.Solid(0.04)), "box", cube, at=place)
    weights = np.zeros(pushing.positions.shape)
    weights[pushing.objects["box"]] = direction / cube.mass_count
    return Case(pushing, weights)


def true_slopes(case: Case, change: float) -> np.ndarray:
    model = case.model
    engine = ce.BatchEngine(model, 2 * len(KEYS), ce.BatchEngine(model).dt / REFINEMENT, threads=1)
    factors = np.exp(change * np.vstack([np.eye(len(KEYS)), -np.eye(len(KEYS))]))
    columns = zip(KEYS, factors.T, strict=True)
    engine.set_constants({key: np.multiply.outer(x, model.value(key)) for key, x in columns})
    engine.follow_gait(round(PERIODS / engine.dt))
    up, down = (engine.positions * case.weights).sum(axis=(1, 2)).reshape(2, -1)
    return (up - down) / (2 * change)


def found_slopes(case: Case, substeps: int | None = None) -> np.ndarray:
    model = case.model
    steps = round(PERIODS / ce.BatchEngine(model).dt)
    run = gradients.gait_rollout(model, 1, steps, substeps=substeps, threads=1)
    found = run.backward([[0 * case.weights], [case.weights]])
    return np.array([np.sum(found[key][0] * model.value(key)) for key in KEYS])


def distance(slopes: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(slopes - truth) / np.linalg.norm(truth))


def has_slope(case: Case, truth: np.ndarray) -> bool:
    """Whether the loss responds, and alike to changes of 0.01% and 0.1%. If not, it is chaotic."""
    return np.linalg.norm(truth) > 0.01 and distance(true_slopes(case, 1e-3), truth) < 0.03


def cases(planar: bool, box: bool, seed: int = 0) -> Iterator[tuple[Case, np.ndarray]]:
    """Each with its true slopes."""
    for gait in stable_gaits(planar, seed):
        case = with_a_box(gait) if box else gait
        yield case, true_slopes(case, 1e-4)


def main() -> None:
    for box, planar in itertools.product((False, True), (True, False)):
        drawn = itertools.islice(cases(planar, box), CASES)
        kept = [each for each in drawn if has_slope(*each)]
        where = ("in the plane" if planar else "in space") + ", with a box" * box
        print(f"{where}: {len(kept)} of {CASES} have a slope")
        found_slopes(kept[0][0])  # Compile.
        for substeps in (None, 4, 1):
            start = time.process_time()
            errors = [distance(found_slopes(case, substeps), truth) for case, truth in kept]
            each = (time.process_time() - start) / len(kept)
            print(
                f"  substeps {substeps}: median error {np.median(errors):.1%}, "
                f"worst {max(errors):.1%}, {1e3 * each:.0f} ms a gradient",
                flush=True,
            )


if __name__ == "__main__":
    main()
