"""The height and gradient of uneven ground."""

import math

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.model.surroundings import Terrain

# Slope in x and y, bump height and wavelength, and the map's spacing.
Shape = tuple[float, float, float, float, float]
_FARTHEST = 1e15


def relief_of(terrain: Terrain | None) -> Floats:
    """Coefficients of the periodic cubic B-spline through the height map; empty with no map."""
    if terrain is None or terrain.heights is None:
        return np.zeros((0, 0))
    along_x, along_y = (
        (4 + 2 * np.cos(2 * np.pi * np.fft.fftfreq(count))) / 6 for count in terrain.heights.shape
    )
    spectrum = np.fft.fft2(terrain.heights) / np.outer(along_x, along_y)
    return np.ascontiguousarray(np.fft.ifft2(spectrum).real)


def ground_height(terrain: Terrain | None, x: ArrayLike, y: ArrayLike) -> Floats:
    """The ground's height under each (x, y)."""
    xs, ys = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    heights = np.zeros(xs.shape)
    if terrain is not None:
        slope_x, slope_y = terrain.slope.tolist()
        shape = (slope_x, slope_y, terrain.bump_height, terrain.bump_wavelength, terrain.spacing)
        _fill_heights(shape, relief_of(terrain), xs.flatten(), ys.flatten(), heights.reshape(-1))
    return heights


@inline
def _spline_weights(t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    s = 1.0 - t
    values = (s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6)
    slopes = (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)
    return values, slopes


@routine
def surface(shape: Shape, relief: Floats, x: float, y: float) -> tuple[float, float, float]:
    """The height at (x, y), and its derivatives by x and y."""
    rise_x, rise_y, bump_height, wavelength, spacing = shape
    height = rise_x * x + rise_y * y
    if bump_height != 0.0:
        wave = 2 * math.pi / wavelength
        sin_x, cos_x = math.sin(wave * x), math.cos(wave * x)
        sin_y, cos_y = math.sin(wave * y), math.cos(wave * y)
        height += bump_height * sin_x * cos_y
        rise_x += bump_height * wave * cos_x * cos_y
        rise_y -= bump_height * wave * sin_x * sin_y
    u, v = x / spacing, y / spacing
    if relief.size > 0 and abs(u) + abs(v) < _FARTHEST:  # A diverged point has no cell.
        row, column = math.floor(u), math.floor(v)
        x_values, x_slopes = _spline_weights(u - row)
        y_values, y_slopes = _spline_weights(v - column)
        for i in range(4):
            for j in range(4):
                knot = relief[(row + i - 1) % relief.shape[0], (column + j - 1) % relief.shape[1]]
                height += knot * x_values[i] * y_values[j]
                rise_x += knot * x_slopes[i] * y_values[j] / spacing
                rise_y += knot * x_values[i] * y_slopes[j] / spacing
    return height, rise_x, rise_y


@kernel
def _fill_heights(shape: Shape, relief: Floats, xs: Floats, ys: Floats, heights: Floats) -> None:
    for index in range(len(xs)):
        heights[index] = surface(shape, relief, xs[index], ys[index])[0]
