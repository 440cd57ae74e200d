"""How the bundled biped was found.

    python benchmarks/biped_design.py OUT.toml [GENERATIONS]

A random search on level ground finds some steps. CMA-ES then varies the gait, the legs and the
start, and scores a design by how well kicked copies of it walk on. The kicks grow whenever most
designs withstand them. Last, the start is put on the limit cycle.
"""

import sys

import cma
import numpy as np

import crawler_env as ce
from crawler_env import analysis

TRIALS, DESIGNS, COPIES = 16_384, 40, 8
PERIODS, LOOKS, STEPS = 10, 8, 150  # Looks in a period, and steps between them
RANGES = {
    "swing": (0.02, 0.1),
    "phase": (-3.0, -0.6),
    "swing 2": (0.0, 0.04),
    "phase 2": (-4.0, 0.0),
    "period": (2.5, 5.0),
    "stiffness": (100, 400),
    "damping": (4, 14),
    "band": (0.05, 0.8),  # The stiffness of a spring between the feet, which quickens the swing
    "stride": (0.35, 0.8),
    "hip speed": (0.25, 0.6),
    "foot speed": (-0.1, 0.3),
}
LOW, HIGH = np.transpose(list(RANGES.values()))
BIPED = ce.Model(
    [[0, 0, 1], [0.3, 0, 0], [-0.3, 0, 0]],
    [[0, 1], [0, 2], [1, 2]],
    mass=[1, 0.1, 0.1],
    stiffness=[400, 400, 1],
    damping=[14, 14, 0],
    rest_length=[1, 1, 0.001],
    actuated=[True, True, False],
    gait=ce.Gait(0, amplitude_2=0),
    planar=True,
    name="biped",
).on_firm_ground(sinkage=1e-4, friction=2)


def design(shares):
    """Constants, positions and velocities, for shares (count, genes) of the ranges."""
    genes = LOW + (HIGH - LOW) * shares
    swing, phase, swing_2, phase_2, period, stiffness, damping, band, stride, hip, foot = genes.T
    zero = 0 * swing
    of_links = {
        "gait.amplitude": (swing, swing, zero),
        "gait.phase": (phase, phase + np.pi, zero),  # The legs take turns.
        "gait.amplitude_2": (swing_2, swing_2, zero),
        "gait.phase_2": (phase_2, phase_2, zero),
        "links.stiffness": (stiffness, stiffness, band),
        "links.damping": (damping, damping, zero),
    }
    values = {key: np.transpose(each) for key, each in of_links.items()} | {"gait.period": period}
    height = np.sqrt((1 + swing_2 * np.cos(phase_2)) ** 2 - stride**2 / 4)
    positions = [[zero, zero, height], [stride / 2, zero, zero], [-stride / 2, zero, zero]]
    velocities = [[hip, zero, zero], [zero] * 3, [foot, zero, zero]]
    return values, *(np.moveaxis(each, -1, 0) for each in (positions, velocities))


def walked(shares, kicks=0.0):
    """The periods for which each stays up and goes forward, less some for a limp."""
    values, positions, velocities = design(shares)
    engine = ce.BatchEngine(BIPED, len(shares), dtype="float32")
    engine.core.set_constants(values, values["gait.period"] / (LOOKS * STEPS))
    engine.reset(positions, velocities + kicks)
    lasted, walking, before = np.zeros(len(shares)), np.ones(len(shares), bool), 0.0
    hips = []
    for _ in range(PERIODS * LOOKS):
        engine.follow_gait(STEPS)
        x, _, z = engine.positions[:, 0].T
        walking, before = walking & (z > 0.75) & (x > before), x
        lasted, hips = lasted + walking / LOOKS, [*hips[-LOOKS:], x]
    paces = np.diff(hips, axis=0)
    limp = np.abs(paces[: LOOKS // 2] - paces[LOOKS // 2 :]).max(axis=0) / np.maximum(
        paces.mean(axis=0), 1e-9
    )
    return np.where(walking, lasted * (1 - 0.4 * np.tanh(10 * limp)), 0.6 * lasted)


def main(out, generations=80):
    random, kick = np.random.default_rng(0), 0.005
    tried = random.random((TRIALS, len(RANGES)))
    lasted = walked(tried)
    print(f"{(lasted >= 0.6 * PERIODS).sum()} of {TRIALS} random designs walk on", flush=True)
    options = {"popsize": DESIGNS, "seed": 1, "verbose": -9, "bounds": [0, 1]}
    search = cma.CMAEvolutionStrategy(tried[lasted.argmax()], 0.03, options)
    for generation in range(int(generations)):
        asked = search.ask()
        kicks = np.tile(random.normal(0, kick, (COPIES, 3, 3)) * (1, 0, 1), (DESIGNS, 1, 1))
        means = walked(np.repeat(asked, COPIES, axis=0), kicks).reshape(-1, COPIES).mean(axis=1)
        search.tell(asked, list(-means))
        kick *= 1.15 if np.median(means) > 0.8 * PERIODS else 0.97
        print(generation, f"kicks of {kick:.3f}: {np.median(means):.2f} periods", flush=True)
    values, positions, velocities = design(search.result.xfavorite[None])
    short = {key: np.round(each[0], 3) for key, each in values.items()}
    short["gait.phase"][1] = short["gait.phase"][0] + np.pi
    found = BIPED.with_values(short).replace(positions=positions[0], velocities=velocities[0])
    ce.save_model(found, out)
    cycle = analysis.find_cycle(found, relabel=[0, 2, 1])
    positions, velocities = np.round(cycle.state(), 6) + 0.0
    ce.save_model(found.replace(positions=positions, velocities=velocities), out)
    print(f"speed {cycle.speed:.3f}, largest multiplier {abs(cycle.multipliers[0]):.3f} a step")


if __name__ == "__main__":
    main(*sys.argv[1:])
