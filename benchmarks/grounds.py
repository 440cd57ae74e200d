"""What a step costs on each kind of ground, over one on the flat viscous ground."""

import numpy as np
from harness import Race, report

import crawler_env as ce

COUNT, STEPS = 2048, 100


def main() -> None:
    random, flat = np.random.default_rng(0), ce.load_model("tetrahedron")
    heights = random.normal(0, 0.02, (64, 64))
    models = {
        "flat": (flat, 1.0),
        "Coulomb slip": (flat.replace(ground=ce.Ground.paper(slip_law="coulomb")), 2.5),
        "firm ground": (flat.on_firm_ground(), 2.5),
        "bumps": (flat.replace(terrain=ce.Terrain(bump_height=0.03)), 3.0),
        "a height map": (flat.replace(terrain=ce.Terrain(heights=heights)), 5.0),
        "noise": (flat.replace(noise=ce.Noise(0.1)), 2.0),
    }
    rest = random.uniform(0.85, 1.15, (COUNT, 6))
    scattered = flat.positions + random.uniform(0, 64, (COUNT, 1, 3)) * (1, 1, 0)
    rivals = {}
    for dtype in ("float64", "float32"):
        for name, (model, _) in models.items():
            engine = ce.BatchEngine(model, COUNT, threads=1, dtype=dtype)
            engine.reset(scattered)
            rivals[f"{name} {dtype}"] = lambda e=engine: e.step(rest, STEPS)
    race = Race(rivals)
    for dtype in ("float64", "float32"):
        report(f"{dtype}, flat steps a second", COUNT * STEPS / race.seconds(f"flat {dtype}"))
        for name, (_, most) in list(models.items())[1:]:
            report(f"  {name}", race.ratio(f"{name} {dtype}", f"flat {dtype}"), most=most)
    report("float32, times as fast as float64", race.ratio("flat float64", "flat float32"))


if __name__ == "__main__":
    main()
