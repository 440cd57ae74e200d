"""The height and gradient of uneven ground."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel
from crawler_env.compiled.lanes import (
    Real,
    filled,
    floor,
    minimum,
    multiply_add,
    nearest_whole,
    where_less,
)
from crawler_env.compiled.rows import gather
from crawler_env.model.surroundings import Terrain

Four = tuple[Real, Real, Real, Real]
_BORDER = 3  # Extra rows and columns of the map, so that no patch of 4 by 4 wraps around
# Taylor's series in x², highest power first. Up to x = π/2 they are good to rounding.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(10)))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(11)))


class Surface(NamedTuple):
    """A height, and its derivatives by x and by y."""

    height: Real
    rise_x: Real
    rise_y: Real


class Curvature(NamedTuple):
    """A height's second derivatives."""

    xx: Real
    xy: Real
    yy: Real


def relief_of(terrain: Terrain | None, dtype: str = "float64") -> Floats:
    """Coefficients of the periodic cubic B-spline through the height map; empty with no map."""
    if terrain is None or terrain.heights is None:
        return np.zeros((0, 0), dtype)
    along_x, along_y = (
        (4 + 2 * np.cos(2 * np.pi * np.fft.fftfreq(count))) / 6 for count in terrain.heights.shape
    )
    spectrum = np.fft.fft2(terrain.heights) / np.outer(along_x, along_y)
    bordered = np.pad(np.fft.ifft2(spectrum).real, (1, _BORDER - 1), "wrap")
    return np.ascontiguousarray(bordered, dtype)


def ground_height(terrain: Terrain | None, x: ArrayLike, y: ArrayLike) -> Floats:
    """The ground's height under each (x, y)."""
    xs, ys = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    if terrain is None:
        return np.zeros(xs.shape)
    wave = 2 * np.pi / terrain.bump_wavelength
    heights: Floats = terrain.slope[0] * xs + terrain.slope[1] * ys
    heights += terrain.bump_height * np.sin(wave * xs) * np.cos(wave * ys)
    return heights + map_height(relief_of(terrain), xs / terrain.spacing, ys / terrain.spacing)


def map_height(relief: Floats, rows: Floats, columns: Floats) -> Floats:
    """The height map's own part, at places that are counted in its spacings."""
    heights = np.zeros(np.shape(rows))
    if relief.size:
        _add_map(
            relief.astype(float, copy=False), rows.flatten(), columns.flatten(), heights.reshape(-1)
        )
    return heights


@kernel
def _add_map(relief: Floats, rows: Floats, columns: Floats, heights: Floats) -> None:
    for index in range(len(heights)):
        heights[index] += mapped(relief, rows[index], columns[index]).height


@inline
def _series(coefficients: tuple[float, ...], x: Real) -> Real:
    total = filled(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = multiply_add(total, x, coefficient)
    return total


@inline
def _sine_and_cosine(turns: Real) -> tuple[Real, Real]:
    """From those of half the angle. The C library's functions would take one lane at a time."""
    half = math.pi * (turns - nearest_whole(turns))
    sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


@inline
def bumps(x: Real, y: Real) -> Surface:
    """Bumps of height 1 and wavelength 1."""
    sin_x, cos_x = _sine_and_cosine(x)
    sin_y, cos_y = _sine_and_cosine(y)
    return Surface(sin_x * cos_y, math.tau * cos_x * cos_y, -math.tau * sin_x * sin_y)


@inline
def within_map(relief: Floats, axis: int, cells: Real) -> Real:
    """The same place in the first repeat of the map."""
    count: int = relief.shape[axis] - _BORDER
    return cells - count * floor(cells / count)


@inline
def _patch(relief: Floats, axis: int, cells: Real) -> tuple[Real, Four, Four]:
    """Along one axis: where the patch starts, and its four weights for a value and for a slope."""
    whole = floor(cells)
    start = minimum(within_map(relief, axis, whole), relief.shape[axis] - _BORDER - 1)
    t = cells - whole
    s, sixth = 1.0 - t, 1 / 6
    values = (
        s * s * s * sixth,
        2 / 3 - t * t * (1.0 - 0.5 * t),
        2 / 3 - s * s * (1.0 - 0.5 * s),
        t * t * t * sixth,
    )
    slopes = (-0.5 * s * s, t * (1.5 * t - 2.0), s * (2.0 - 1.5 * s), 0.5 * t * t)
    return where_less(0.0, start, start, 0.0), values, slopes  # Even NaN stays inside the array.


@inline
def _weighted(weights: Four, values: Four) -> Real:
    first = multiply_add(weights[0], values[0], weights[1] * values[1])
    return multiply_add(weights[2], values[2], multiply_add(weights[3], values[3], first))


@inline
def _knots(relief: Floats, row: Real, column: Real, i: int) -> Four:
    return (
        gather(relief, row, column, i, 0),
        gather(relief, row, column, i, 1),
        gather(relief, row, column, i, 2),
        gather(relief, row, column, i, 3),
    )


@inline
def mapped(relief: Floats, x: Real, y: Real) -> Surface:
    """The height map, with a spacing of 1."""
    row, x_values, x_slopes = _patch(relief, 0, x)
    column, y_values, y_slopes = _patch(relief, 1, y)
    height = rise_x = rise_y = filled(x, 0.0)
    for i in range(4):
        knots = _knots(relief, row, column, i)
        along = _weighted(y_values, knots)
        height = multiply_add(x_values[i], along, height)
        rise_x = multiply_add(x_slopes[i], along, rise_x)
        rise_y = multiply_add(x_values[i], _weighted(y_slopes, knots), rise_y)
    return Surface(height, rise_x, rise_y)


@inline
def bumps_curvature(x: Real, y: Real) -> Curvature:
    sin_x, cos_x = _sine_and_cosine(x)
    sin_y, cos_y = _sine_and_cosine(y)
    bend = -(math.tau**2) * sin_x * cos_y
    return Curvature(bend, -(math.tau**2) * cos_x * sin_y, bend)


@inline
def _bends(cells: Real) -> Four:
    """A patch's four weights for a second derivative."""
    t = cells - floor(cells)
    return 1.0 - t, 3.0 * t - 2.0, 1.0 - 3.0 * t, t


@inline
def mapped_curvature(relief: Floats, x: Real, y: Real) -> Curvature:
    row, x_values, x_slopes = _patch(relief, 0, x)
    column, y_values, y_slopes = _patch(relief, 1, y)
    xx = xy = yy = filled(x, 0.0)
    for i in range(4):
        knots = _knots(relief, row, column, i)
        xx += _bends(x)[i] * _weighted(y_values, knots)
        xy += x_slopes[i] * _weighted(y_slopes, knots)
        yy += x_values[i] * _weighted(_bends(y), knots)
    return Curvature(xx, xy, yy)
