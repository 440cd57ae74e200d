"""Time and memory for each link, with 1,000 masses against 100."""

import tracemalloc

import numpy as np
from harness import Race, report

import crawler_env as ce


def chain(masses: int) -> ce.Model:
    """A row of tetrahedra, like the bundled worm."""
    ring = np.array([(-0.5, 0.0), (0.5, 0.0), (0.0, 0.75)])
    positions = np.column_stack([0.3 * np.arange(masses), ring[np.arange(masses) % 3]])
    pairs = [(i, j) for i in range(masses) for j in range(i + 1, min(masses, i + 4))]
    return ce.Model(positions, pairs)


def main() -> None:
    models = {"small": chain(100), "large": chain(1000)}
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
        print(f"{label}: 1,000 masses over 100, for each link")
        report("  time", race.ratio("large", "small") / links, most=1.5)
        report(
            "  peak memory, outside PyBullet's own",
            memory["large"] / memory["small"] / links,
            most=1.5,
        )


if __name__ == "__main__":
    main()
