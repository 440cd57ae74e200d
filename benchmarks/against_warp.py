"""The batch engine against a hand-written Warp kernel, on one thread. It needs the `warp` extra."""

import numpy as np
from harness import Race, report
from warp_peer import warp_stepper

import crawler_env as ce

COUNT, DT, STEPS = 4096, 0.01, 200


def main() -> None:
    rest = np.random.default_rng(0).uniform(0.85, 1.15, (COUNT, 6))
    for dtype, least in (("float64", 1.0), ("float32", 2.5)):
        engine = ce.BatchEngine("tetrahedron", COUNT, DT, threads=1, dtype=dtype)
        peer = warp_stepper(rest, DT, STEPS, dtype)
        engine.step(rest, STEPS)
        print(dtype)
        # A first-order step misses by about dt times the motion.
        report("  difference of the positions", np.abs(peer() - engine.positions).max(), most=DT)
        race = Race({"warp": peer, "engine": lambda e=engine: e.step(rest, STEPS)})
        for name in ("warp", "engine"):
            report(f"  {name}, steps a second", COUNT * STEPS / race.seconds(name))
        report("  the engine, times Warp", race.ratio("warp", "engine"), least=least)


if __name__ == "__main__":
    main()
