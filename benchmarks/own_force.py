"""What a user's force costs: the time to compile it beside a warm cache, and a step with it."""

import time

import numpy as np
from harness import Race, report

import crawler_env as ce

COUNT, STEPS = 4096, 100
UNSEEN = 1 + np.random.default_rng().random()  # No cache can hold a force with this number.


@ce.link_force(cubic=25.0)
def hardening(link, cubic):
    return UNSEEN * cubic * link.stretch**3


@ce.mass_force(rate=0.4)
def air(mass, rate):
    return -UNSEEN * rate * np.linalg.norm(mass.velocity) * mass.velocity


@ce.link_force(friction=0.2)
def rubbing(link, friction):
    return np.where(link.stretch > 0, UNSEEN * friction * np.tanh(link.rate), 0)


def main() -> None:
    bare = ce.load_model("tetrahedron")
    rest = np.random.default_rng(0).uniform(0.85, 1.15, (COUNT, 6))
    models = {"bare": bare} | {x.__name__: bare.with_forces(x()) for x in (hardening, air, rubbing)}
    rivals, compiling = {}, {}
    for name, model in models.items():
        start = time.perf_counter()
        engine = ce.BatchEngine(model, COUNT, 0.005, threads=1)
        engine.step(rest, 2)
        assert np.isfinite(engine.velocities).all()
        compiling[name] = time.perf_counter() - start
        rivals[name] = lambda e=engine: e.step(rest, STEPS)
    race = Race(rivals)
    for name in list(models)[1:]:
        report(f"{name}: seconds to compile", compiling[name], most=10)
        report("  a step, over the bare one", race.ratio(name, "bare"), most=1.5)


if __name__ == "__main__":
    main()
