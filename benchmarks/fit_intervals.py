"""Whether a fit's 95% intervals hold the truth that often, on recordings from SciPy."""

import time

import numpy as np
from harness import report

import crawler_env as ce
from crawler_env.fitting import Recording, fit
from crawler_validation.reference import Reference

RECORDINGS, NOISE, GAPS = 50, 0.005, 0.15
TRUTH = {"links.stiffness": 14.0, "links.damping": 7.0, "ground.stiffness": 8.0}


def main() -> None:
    times = np.arange(12 * 30) / 30
    reference = Reference(ce.load_model("triangle").with_values(TRUTH))
    reference.follow_gait(times[1:])
    clean, truth = reference.trajectory().positions, np.array(list(TRUTH.values()))
    found, start = [], time.perf_counter()
    for seed in range(RECORDINGS):
        random = np.random.default_rng(seed)
        seen = clean + random.normal(0, NOISE, clean.shape)
        seen[random.random(seen.shape[:2]) < GAPS] = np.nan
        found.append(list(fit("triangle", Recording(times, seen), list(TRUTH)).estimates.values()))
    values, low, high = np.moveaxis(found, -1, 0)
    report("seconds for a fit", (time.perf_counter() - start) / RECORDINGS, most=60)
    report("the largest error of a constant, in %", 100 * np.abs(values / truth - 1).max(), most=2)
    # Two standard deviations of such a share, among 150, are 3.6%.
    report(
        "intervals that hold the truth, in %",
        100 * ((low < truth) & (truth < high)).mean(),
        least=91,
    )


if __name__ == "__main__":
    main()
