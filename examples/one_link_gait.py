"""A scallop that crawls: with one link driven, inertia and springs turn a stroke into a loop."""

import numpy as np

import crawler_env as ce
from crawler_env import analysis

model = ce.load_model("triangle").replace(gait=ce.Gait([0.3, 0, 0], period=2))
chart = analysis.PaperCoordinates(model)
rest = chart.project(analysis.find_rest_state(model).positions)


def stroke(share: float) -> np.ndarray:
    """Link 0 goes out and back. The other lengths and the feet's depths stay as they are."""
    return chart.lift(rest + 0.3 * np.sin(2 * np.pi * share) * np.eye(chart.dimension)[0])[0]


for kind in ("mechanical", "stokes"):
    print(f"{kind} holonomy: {analysis.holonomy(model, stroke, kind).described(planar=True)}")
print(f"full dynamics: {analysis.find_cycle(model).phase_shift.described(planar=True)}")
