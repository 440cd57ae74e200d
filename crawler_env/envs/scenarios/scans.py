"""Distances from a robot to the terrain below it, above it and on either side."""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.model.cells import solid_cells
from crawler_env.model.model import Model
from crawler_env.model.shapes import shapes_of

COLUMNS, RANGE = np.arange(-5.0, 8.0), 8.0  # In the scenario's unit
_FAR = 1e30


def terrain_boxes(model: Model, unit: float) -> Floats:
    """(boxes, 2, 3): the bounds of the obstacles, and of soft terrain as it lies at the start."""
    reaches = [
        (shape.center, np.abs(shape.axes) @ shape.half + shape.radius)
        for shape in shapes_of(model.obstacles, model.planar)
    ]
    boxes = [(centre - reach, centre + reach) for centre, reach in reaches]
    pinned = [m for m in model.objects.values() if 0 < model.fixed[m].sum() < len(m)]
    if pinned:
        cells = solid_cells(model)
        corners = model.positions[cells[np.isin(cells[:, 0], np.concatenate(pinned))]]
        boxes += zip(corners.min(axis=1), corners.max(axis=1), strict=True)
    if model.ground.floor:
        boxes.append((np.full(3, -_FAR), np.array([_FAR, _FAR, 0.0])))
    return np.unique(np.reshape(boxes, (-1, 2, 3)) / unit, axis=0)


def scan(boxes: Floats, x: Floats, y: Floats, z: Floats) -> Floats:
    """From the height of each centre: down in each of the `COLUMNS`, then up, left and right.

    Where that height lies within the terrain, "down" is below 0, by the distance to its top.
    """
    found = np.full((len(x), 2 * len(COLUMNS) + 2), RANGE)
    _fill_scan(boxes, COLUMNS, x, y, z, found)
    return found.clip(min=-RANGE)


@brief_kernel
def _fill_scan(
    boxes: Floats, columns: Floats, x: Floats, y: Floats, z: Floats, out: Floats
) -> None:
    for crawler in range(len(x)):
        row, count = out[crawler], len(columns)
        for box in range(len(boxes)):
            left, right = boxes[box, 0, 0] - x[crawler], boxes[box, 1, 0] - x[crawler]
            bottom, top = boxes[box, 0, 2] - z[crawler], boxes[box, 1, 2] - z[crawler]
            beside = boxes[box, 0, 1] - y[crawler] > 1e-6 or y[crawler] - boxes[box, 1, 1] > 1e-6
            if beside or left > RANGE or right < -RANGE:
                continue
            for column in range(count):
                if left <= columns[column] < right and bottom <= 0.0:
                    row[column] = min(row[column], -top)
                elif left <= columns[column] < right:
                    row[count + column] = min(row[count + column], bottom)
            if bottom <= 0.0 < top and left + right < 0.0:
                row[2 * count] = min(row[2 * count], -right)
            elif bottom <= 0.0 < top:
                row[2 * count + 1] = min(row[2 * count + 1], left)
