"""What is allowed in a model, but is most likely a mistake."""

import numpy as np

from crawler_env.checks import Ints
from crawler_env.model.model import Model

_LARGEST_LIKELY_PHASE = 4 * np.pi


def pieces_of(mass_count: int, pairs: Ints) -> Ints:
    """(masses,): each mass's connected component, numbered in the order of their first masses."""
    from scipy.sparse import coo_array, csgraph  # Late, since it slows start-up.

    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (mass_count, mass_count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def notes_on(model: Model) -> list[str]:
    notes, labels = [], pieces_of(model.mass_count, model.pairs)
    if labels.any():
        apart = np.flatnonzero(labels != np.bincount(labels).argmax())
        named = ", ".join(map(str, apart[:8])) + (", ..." if len(apart) > 8 else "")
        notes.append(
            f"the body is in {labels.max() + 1} pieces: no link joins mass {named} to the rest. "
            "Its shift is the mean over all of them."
        )
    # A wave along a long body has large phases too, but they are no whole numbers.
    phases = model.gait.phase if model.gait else np.zeros(0)
    if np.abs(phases).max(initial=0) > _LARGEST_LIKELY_PHASE and not (2 * phases % 1).any():
        largest = phases[np.abs(phases).argmax()]
        notes.append(
            f"gait.phase has {largest:g}, which looks like degrees, but phases are in radians; "
            f"{largest:g} degrees is {np.radians(largest):.4f}."
        )
    return notes
