"""`surroundings`, backwards, in the terms of `adjoint`. Blocks are float64, with no origin."""

from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import Real, filled, floor
from crawler_env.compiled.pullback import pullback
from crawler_env.compiled.rows import Rows, precise
from crawler_env.compiled.vectors import Vector, add_to, dot, load, minus
from crawler_env.physics import layout as at
from crawler_env.physics.laws import BUMPY, PLANAR
from crawler_env.physics.layout import Body
from crawler_env.physics.surroundings import cosine_of, footing
from crawler_env.physics.terrain import Curvature, bumps, bumps_curvature, mapped_curvature

_footing_back, _cosine_back = pullback(footing), pullback(cosine_of)


@inline
def _bent(curvature: Curvature, scale: Real, weights: Vector) -> tuple[Real, Real]:
    """The weights of x and y, through the rises in a surface's `weights`."""
    return (
        scale * (curvature.xx * weights[1] + curvature.xy * weights[2]),
        scale * (curvature.xy * weights[1] + curvature.yy * weights[2]),
    )


@inline
def _bumps_back(state: Rows, back: Rows, x: Real, y: Real, weights: Vector) -> tuple[Real, Real]:
    height, waves = state[at.BUMP_HEIGHT], 1.0 / precise(state)[at.BUMP_WAVELENGTH]
    bump = bumps(waves * x, waves * y)
    by_x, by_y = _bent(bumps_curvature(waves * x, waves * y), height * waves * waves, weights)
    tilting = weights[1] * bump.rise_x + weights[2] * bump.rise_y
    back[at.BUMP_HEIGHT] += weights[0] * bump.height + waves * tilting
    shifting = weights[0] * (x * bump.rise_x + y * bump.rise_y)
    by_waves = height * (shifting + tilting) + (x * by_x + y * by_y) / waves
    precise(back)[at.BUMP_WAVELENGTH] -= by_waves * waves * waves
    return by_x, by_y


@routine
def survey_back(state: Rows, work: Rows, back: Rows, spare: Rows, body: Body) -> None:
    slopes = precise(state)[at.SLOPE_X], precise(state)[at.SLOPE_Y]
    cosine, cells = cosine_of(*slopes), filled(slopes[0], 1.0 / body.spacing)
    for mass in range(body.masses):
        own, scratch = at.state_mass(mass), at.work_mass(mass)
        (x, y, z), surface = load(state, own + at.POSITION), load(work, scratch + at.SURFACE)
        weights, by_z, by_cosine, _ = _footing_back(
            (surface, z, cosine, body.options),
            (
                spare[scratch + at.SUNK],
                spare[scratch + at.STRETCH],
                load(spare, scratch + at.NORMAL),
            ),
        )
        by_slopes = _cosine_back(slopes, by_cosine)
        precise(back)[at.SLOPE_X] += by_slopes[0] + weights[0] * x + weights[1]
        precise(back)[at.SLOPE_Y] += by_slopes[1] + weights[0] * y + weights[2]
        by_x, by_y = weights[0] * surface[1], weights[0] * surface[2]
        if body.options & BUMPY:
            more = _bumps_back(state, back, x, y, weights)
            by_x, by_y = by_x + more[0], by_y + more[1]
        if body.relief.size:
            more = _bent(
                mapped_curvature(body.relief, cells * x, cells * y), cells * cells, weights
            )
            by_x, by_y = by_x + more[0], by_y + more[1]
        if body.options & PLANAR:
            by_y = filled(by_y, 0.0)
        add_to(back, own + at.POSITION, (by_x, by_y, by_z))


@routine
def outside_forces_back(state: Rows, work: Rows, back: Rows, spare: Rows, body: Body) -> None:
    interval = precise(state)[at.NOISE_INTERVAL]
    intervals = precise(state)[at.TIME] / interval
    share = intervals - floor(intervals)
    blend, pace = share * share * (3.0 - 2.0 * share), 6.0 * share * (1.0 - share)
    for mass in range(body.masses):
        scratch = at.work_mass(mass)
        weight, before = load(spare, scratch + at.OUTSIDE), load(work, scratch + at.NOISE_BEFORE)
        change = dot(weight, minus(load(work, scratch + at.NOISE_AFTER), before))
        back[at.NOISE_STRENGTH] += dot(weight, before) + blend * change
        slowing = state[at.NOISE_STRENGTH] * pace * intervals / interval
        precise(back)[at.NOISE_INTERVAL] -= slowing * change
