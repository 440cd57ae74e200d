"""The three bundled walkers: their cycles, and a picture of one step of each."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from crawler_env import analysis

figure = Figure((11, 3), layout="constrained")
walkers = {"wheel": None, "biped": [0, 2, 1], "hopper": None}  # The biped's feet swap their parts.
for axes, (name, relabel) in zip(figure.subplots(1, 3), walkers.items(), strict=True):
    cycle = analysis.find_cycle(name, relabel=relabel, tolerance=1e-7)
    largest = abs(cycle.multipliers[0])
    print(f"{name}: speed {cycle.speed:.3f}, step {cycle.period:.3f}, multiplier {largest:.3f}")

    path = cycle.orbit.positions[..., ::2]
    for share in np.linspace(0, 1, 5):
        links = path[round(share * (len(path) - 1))][cycle.model.pairs]
        axes.add_collection(LineCollection(links, color="k", alpha=0.1 + 0.8 * share**3, lw=1))
    axes.plot(path[..., 0], path[..., 1], lw=1)
    axes.axline((0, 0), slope=cycle.rise / cycle.phase_shift.forward, color="0.6", zorder=0)
    axes.set(title=name, xlabel="x", ylabel="z", aspect=1, xlim=(-1.2, 1.9), ylim=(-0.3, 2.1))
figure.savefig("walkers.png", dpi=90)
