"""The height and gradient of uneven ground."""

import math
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline
from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import Real, Traced, rounded, traced
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.model.model import Model
from crawler_env.model.surroundings import Terrain
from crawler_env.physics.instant import Instant

Four = tuple[Real, Real, Real, Real]
_BORDER = 3  # Extra rows and columns of the map, so that no patch of 4 by 4 wraps around
_KNOTS = Field("shared", "knots", "knot")
_GRID = Field("shared", "grid", size=3, precise=True)  # The map's rows, columns and spacing


class Surface(NamedTuple):
    """A height, and its derivatives by x and by y."""

    height: Real
    rise_x: Real
    rise_y: Real


class HeightMap(NamedTuple):
    """The `knots` of a spline, which repeats after so many `rows` and `columns`."""

    knots: Any
    rows: Real
    columns: Real


class Landscape(NamedTuple):
    """A `Terrain`, in floats, arrays or traced numbers."""

    slope_x: Real
    slope_y: Real
    bump_height: Real
    wavelength: Real
    heights: HeightMap | None
    spacing: Real

    def surface(self, x: Real, y: Real, origin: Vector = ZERO) -> Surface:
        """Places and heights count from an `origin`, which is precise and may be far away."""
        slope = rounded(self.slope_x), rounded(self.slope_y)
        level = rounded(origin.x * self.slope_x + origin.y * self.slope_y - origin.z)
        found = Vector(level + slope[0] * x + slope[1] * y, *slope)

        def counted(spacing: Real, repeats: tuple[Real, Real]) -> list[Real]:
            far = (_within(origin[axis] / spacing, repeats[axis]) for axis in range(2))
            return [
                rounded(1.0 / spacing) * a + rounded(b) for a, b in zip((x, y), far, strict=True)
            ]

        bump = _bumps(*counted(self.wavelength, (1.0, 1.0)))
        waves = rounded(1.0 / self.wavelength)
        found += Vector(*bump) * (self.bump_height * Vector(1.0, waves, waves))
        if self.heights is not None:
            cells = rounded(1.0 / self.spacing)
            knots, rows, columns = self.heights
            # A float32 can count the knots of a row, but not of a large map.
            heights = HeightMap(knots, rounded(rows), columns)
            part = mapped(heights, *counted(self.spacing, self.heights[1:]))
            found += Vector(*part) * Vector(1.0, cells, cells)
        return Surface(*found)


class TerrainKinds(NamedTuple):
    """What uneven ground has beside a slope."""

    bumps: bool
    height_map: bool


def features_of(model: Model, in_use: Container[str]) -> TerrainKinds | None:
    """None for flat ground."""
    bumps = "terrain.bump_height" in in_use
    if model.terrain is None:
        return TerrainKinds(bumps, False) if bumps or "terrain.slope" in in_use else None
    return TerrainKinds(bumps, model.terrain.heights is not None)


def traced_landscape(now: Instant, features: TerrainKinds) -> Landscape:
    slope_x, slope_y = now.constant("terrain.slope", precise=True)
    rows, columns, spacing = _GRID.read()
    return Landscape(
        slope_x,
        slope_y * (not now.planar),
        now.constant("terrain.bump_height") * features.bumps,
        now.constant("terrain.bump_wavelength", precise=True),
        HeightMap(_KNOTS.read(), rows, columns) if features.height_map else None,
        spacing,
    )


def map_tables(terrain: Terrain | None) -> dict[str, ArrayLike]:
    """The values of the fields that `traced_landscape` reads."""
    if terrain is None or terrain.heights is None:
        return {}
    return {"knots": relief_of(terrain).ravel(), "grid": (*terrain.heights.shape, terrain.spacing)}


def relief_of(terrain: Terrain | None) -> Floats:
    """Coefficients of the periodic cubic B-spline through the height map; empty with no map."""
    if terrain is None or terrain.heights is None:
        return np.zeros((0, 0))
    along_x, along_y = (
        (4 + 2 * np.cos(2 * np.pi * np.fft.fftfreq(count))) / 6 for count in terrain.heights.shape
    )
    spectrum = np.fft.fft2(terrain.heights) / np.outer(along_x, along_y)
    bordered = np.pad(np.fft.ifft2(spectrum).real, (1, _BORDER - 1), "wrap")
    return np.ascontiguousarray(bordered)


def ground_height(terrain: Terrain | None, x: ArrayLike, y: ArrayLike) -> Floats:
    """The ground's height under each (x, y)."""
    xs, ys = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    if terrain is None:
        return np.zeros(xs.shape)
    heights = None if terrain.heights is None else height_map(relief_of(terrain))
    bumps = terrain.bump_height, terrain.bump_wavelength
    land = Landscape(terrain.slope[0], terrain.slope[1], *bumps, heights, terrain.spacing)
    return np.asarray(land.surface(xs[None, None], ys[None, None]).height[0, 0])


def _bumps(x: Real, y: Real) -> Surface:
    """Bumps of height 1 and wavelength 1."""
    x, y = math.tau * x, math.tau * y
    rise_x = math.tau * np.cos(x) * np.cos(y)
    rise_y = -math.tau * np.sin(x) * np.sin(y)
    return Surface(np.sin(x) * np.cos(y), rise_x, rise_y)


@inline
def height_map(relief: Floats) -> HeightMap:
    return HeightMap(relief, relief.shape[0] - _BORDER, relief.shape[1] - _BORDER)


def _knot(knots: Any, start: Real, offset: Real, part: int) -> Real:
    if isinstance(knots, Traced):
        return traced(
            "lookup", knots, start, offset, detail=part, domain=start.domain, precise=False
        )
    return knots.take(np.asarray(start + offset + part, int))


@overload(_knot)
def _knot_in_kernels(knots, start, offset, part):  # type: ignore[no-untyped-def]
    return lambda knots, start, offset, part: knots.flat[int(start + offset) + part]


@inline
def _within(place: Real, repeat: Real) -> Real:
    return place - repeat * np.floor(place / repeat)


@inline
def _patch(place: Real, repeat: Real) -> tuple[Real, Four, Four]:
    """Along one axis: where the patch starts, and its four weights for a value and for a slope."""
    whole = np.floor(place)
    start = np.minimum(_within(whole, repeat), repeat - 1.0)
    t = place - whole
    s = 1.0 - t
    sixth = 1 / 6
    values = (
        s * s * s * sixth,
        2 / 3 - t * t * (1.0 - 0.5 * t),
        2 / 3 - s * s * (1.0 - 0.5 * s),
        t * t * t * sixth,
    )
    slopes = (-0.5 * s * s, t * (1.5 * t - 2.0), s * (2.0 - 1.5 * s), 0.5 * t * t)
    return np.fmax(0.0, start), values, slopes  # Even NaN stays inside the array.


@inline
def mapped(heights: HeightMap, x: Real, y: Real) -> Surface:
    """The height map, with a spacing of 1."""
    row, x_values, x_slopes = _patch(x, heights.rows)
    column, y_values, y_slopes = _patch(y, heights.columns)
    width = heights.columns + _BORDER
    start = row * width + column
    height = 0.0
    rise_x = 0.0
    rise_y = 0.0
    for i in range(4):
        value = slope = 0.0
        for j in range(4):
            knot = _knot(heights.knots, start, i * width, j)
            value = value + y_values[j] * knot
            slope = slope + y_slopes[j] * knot
        height = height + x_values[i] * value
        rise_x = rise_x + x_slopes[i] * value
        rise_y = rise_y + x_values[i] * slope
    return Surface(height, rise_x, rise_y)
