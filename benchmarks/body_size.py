"""Time and memory for each link, with 10,000 links against 1,000."""

import tracemalloc

import numpy as np
from harness import Race, report

import crawler_env as ce


def chain(masses: int, fitted: bool = False) -> ce.Model:
    """A row of tetrahedra, like the bundled worm, perhaps with cables and grip."""
    ring = np.array([(-0.5, 0.0), (0.5, 0.0), (0.0, 0.75)])
    positions = np.column_stack([0.3 * np.arange(masses), ring[np.arange(masses) % 3]])
    pairs = [(i, j) for i in range(masses) for j in range(i + 1, min(masses, i + 4))]
    cable = fitted & (np.arange(len(pairs)) % 3 == 2)
    grip = ce.Grip([0, 3], 0.5) if fitted else None
    return ce.Model(positions, pairs, cable=cable, grip=grip, ground=ce.Ground.paper())


def compare(fitted: bool) -> None:
    models = {"small": chain(335, fitted), "large": chain(3335, fitted)}
    links = models["large"].link_count / models["small"].link_count
    makers = {
        "batch engine, 64 crawlers": lambda model: ce.BatchEngine(model, 64, 0.01, threads=1),
        "PyBullet": lambda model: ce.BulletEngine(model, 0.01),
    }
    for label, make in makers.items():
        make(chain(4)).step()
        engines, memory = {}, {}
        for size, model in models.items():
            tracemalloc.start()
            engines[size] = make(model)
            engines[size].step()
            memory[size] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        race = Race({size: lambda e=engine: e.step(steps=50) for size, engine in engines.items()})
        print(f"{label}{', cables and grip' * fitted}: 10,000 links over 1,000, for each link")
        report("  time", race.ratio("large", "small") / links, most=1.5)
        report(
            "  peak memory, outside PyBullet's own",
            memory["large"] / memory["small"] / links,
            most=1.5,
        )


if __name__ == "__main__":
    compare(fitted=False)
    compare(fitted=True)
