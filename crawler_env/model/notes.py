"""What is allowed in a model, but is most likely a mistake."""

import numpy as np

from crawler_env.model.model import Model, body_masses
from crawler_env.model.pieces import pieces_of

_LARGEST_LIKELY_PHASE = 4 * np.pi


def notes_on(model: Model) -> list[str]:
    notes = []
    own = np.arange(model.mass_count)[body_masses(model)]
    labels = pieces_of(model.mass_count, model.pairs)[own]
    if np.ptp(labels):
        apart = own[labels != np.bincount(labels).argmax()]
        named = ", ".join(map(str, apart[:8])) + (", ..." if len(apart) > 8 else "")
        notes.append(
            f"the body is in {len(set(labels))} pieces: no link joins mass {named} to the rest. "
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
