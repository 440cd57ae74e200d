"""A heading and actuators for a body that came with neither."""

import numpy as np

from crawler_env.bodies.sizing import rounded
from crawler_env.model.actuators import Actuators
from crawler_env.model.model import Model

_LEAST_WEIGHT = 0.1  # A link that lies further across the axis than this is left passive.


def heading_along(shape: Model, axis: int) -> Model:
    """Renumber the masses, so that the heading from mass 0 to mass 1 is nearest to this axis."""
    points = shape.positions
    tail = int(points[:, axis].argmin())
    spans = points - points[tail]
    alignment = spans[:, axis] - 3 * np.abs(spans[:, 1 - axis]) - 1e-3 * np.abs(spans[:, 2])
    head = int(alignment.argmax())
    if spans[head, axis] <= 0:
        head = int(points[:, axis].argmax())
    order = np.array([tail, head, *np.setdiff1d(np.arange(len(points)), (tail, head))])
    return shape.replace(
        positions=points[order], pairs=np.argsort(order)[shape.pairs], mass=shape.mass[order]
    )


def with_segments(shape: Model, axis: int, count: int) -> Model:
    """Give the body an actuator for each slice across `axis`, which stretches it along that."""
    places = shape.positions[:, axis]
    ends = places[shape.pairs]
    weights = rounded(((ends[:, 1] - ends[:, 0]) / shape.rest_length) ** 2, 2).clip(max=1)
    # The offset keeps link midpoints off the cuts, where rounding would split a layer of links.
    slices = np.floor(count * (ends.mean(axis=1) - places.min()) / np.ptp(places) - 1e-4)
    groups = [np.flatnonzero((slices == k) & (weights >= _LEAST_WEIGHT)) for k in range(count)]
    groups = [group for group in groups if len(group)]
    actuators = Actuators(groups, [weights[group] for group in groups]) if groups else None
    return shape.replace(actuators=actuators, actuated=None)
