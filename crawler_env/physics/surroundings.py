"""What lies under each mass of a block, and what pushes it from outside."""

from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.lanes import Real, any_less, filled, floor, magnitude, nearest_whole, sqrt
from crawler_env.compiled.rows import Rows, get_lane, precise, set_lane, width_of
from crawler_env.compiled.vectors import Vector, load, minus, plus, plus_times, store, times
from crawler_env.physics import layout as at
from crawler_env.physics.laws import BUMPY, NOISY, PLANAR
from crawler_env.physics.layout import Body
from crawler_env.physics.noise import knot_value
from crawler_env.physics.terrain import Surface, bumps, mapped, within_map


@inline
def _add_surface(work: Rows, mass: int, part: Surface, height: float, rise: float) -> None:
    row = at.work_mass(mass) + at.SURFACE
    scaled = (height * part.height, rise * part.rise_x, rise * part.rise_y)
    store(work, row, plus(load(work, row), scaled))


@inline
def _add_bumps(state: Rows, work: Rows, body: Body, origin: Vector) -> None:
    height, wavelength = state[at.BUMP_HEIGHT], precise(state)[at.BUMP_WAVELENGTH]
    frequency = 1.0 / wavelength
    far_x, far_y, waves = origin[0] * frequency, origin[1] * frequency, filled(height, frequency)
    phase_x, phase_y = filled(waves, far_x - floor(far_x)), filled(waves, far_y - floor(far_y))
    for mass in range(body.masses):
        x, y, _ = load(state, at.state_mass(mass) + at.POSITION)
        part = bumps(phase_x + waves * x, phase_y + waves * y)
        _add_surface(work, mass, part, height, height * waves)


@inline
def _add_map(state: Rows, work: Rows, body: Body, origin: Vector) -> None:
    cells = filled(state[at.DT], 1.0 / body.spacing)
    corner_x = filled(cells, within_map(body.relief, 0, origin[0] * (1.0 / body.spacing)))
    corner_y = filled(cells, within_map(body.relief, 1, origin[1] * (1.0 / body.spacing)))
    for mass in range(body.masses):
        x, y, _ = load(state, at.state_mass(mass) + at.POSITION)
        part = mapped(body.relief, corner_x + cells * x, corner_y + cells * y)
        _add_surface(work, mass, part, 1.0, cells)


@inline
def cosine_of(slope_x: Real, slope_y: Real) -> Real:
    return 1.0 / sqrt(1.0 + slope_x * slope_x + slope_y * slope_y)


@inline
def footing(surface: Vector, z: Real, cosine: Real, options: int) -> tuple[Real, Real, Vector]:
    """How far a point has sunk, how much that grows along the normal, and the normal."""
    height, rise_x, rise_y = surface
    if options & PLANAR:
        rise_y = filled(rise_y, 0.0)
    steepness = sqrt(1.0 + rise_x * rise_x + rise_y * rise_y)
    upward = 1.0 / steepness
    return (height - z) * cosine, cosine * steepness, (-rise_x * upward, -rise_y * upward, upward)


@routine
def survey(state: Rows, work: Rows, body: Body) -> None:
    """Find how far each mass has sunk into uneven ground, and the normal there.

    The potential depends on the vertical gap, scaled by the mean slope's cosine. Its force is then
    conservative, lies along the local normal, and is exact on a plane.
    """
    origin = load(precise(state), at.ORIGIN)
    mean_x, mean_y = precise(state)[at.SLOPE_X], precise(state)[at.SLOPE_Y]
    level = filled(state[at.DT], origin[0] * mean_x + origin[1] * mean_y - origin[2])
    slope_x, slope_y = filled(level, mean_x), filled(level, mean_y)
    for mass in range(body.masses):
        x, y, _ = load(state, at.state_mass(mass) + at.POSITION)
        plane = (level + slope_x * x + slope_y * y, slope_x, slope_y)
        store(work, at.work_mass(mass) + at.SURFACE, plane)
    if body.options & BUMPY:
        _add_bumps(state, work, body, origin)
    if body.relief.size:
        _add_map(state, work, body, origin)
    cosine = cosine_of(slope_x, slope_y)
    for mass in range(body.masses):
        scratch, z = at.work_mass(mass), state[at.state_mass(mass) + at.POSITION + 2]
        sunk, stretch, normal = footing(load(work, scratch + at.SURFACE), z, cosine, body.options)
        store(work, scratch + at.NORMAL, normal)
        work[scratch + at.SUNK], work[scratch + at.STRETCH] = sunk, stretch


@routine
def _draw_knots(work: Rows, body: Body) -> None:
    """The random values on both sides of now. Only this runs lane by lane, once an interval."""
    drawn = precise(work)
    for lane in range(width_of(work)):
        seed, stream = get_lane(drawn, at.DRAWN_SEED, lane), get_lane(drawn, at.DRAWN_STREAM, lane)
        knot = get_lane(drawn, at.DRAWN_KNOT, lane)
        for mass in range(body.masses):
            for axis in range(3):
                row, component = at.work_mass(mass) + axis, 3 * mass + axis
                free = 0.0 if axis == 1 and body.options & PLANAR else 1.0
                before = free * knot_value(seed, stream, component, knot - 1.0)
                set_lane(work, row + at.NOISE_BEFORE, lane, before)
                after = free * knot_value(seed, stream, component, knot)
                set_lane(work, row + at.NOISE_AFTER, lane, after)


@routine
def add_outside_forces(state: Rows, work: Rows, body: Body) -> None:
    """Add each mass's push and its random force, which a smoothstep takes from knot to knot."""
    blend = strength = filled(state[at.DT], 0.0)
    if body.options & NOISY:
        clock = precise(state)
        intervals = clock[at.TIME] / clock[at.NOISE_INTERVAL]
        wanted = (clock[at.NOISE_SEED], clock[at.NOISE_STREAM], floor(intervals) + 1.0)
        gaps = minus(wanted, load(precise(work), at.DRAWN_SEED))
        if any_less(0.0, magnitude(gaps[0]) + magnitude(gaps[1]) + magnitude(gaps[2])):
            store(precise(work), at.DRAWN_SEED, wanted)
            _draw_knots(work, body)
        share, strength = filled(blend, intervals - floor(intervals)), state[at.NOISE_STRENGTH]
        blend = strength * share * share * (3.0 - 2.0 * share)
    for mass in range(body.masses):
        scratch, force = at.work_mass(mass), load(state, at.state_mass(mass) + at.PUSH)
        if body.options & NOISY:
            force = plus_times(force, strength - blend, load(work, scratch + at.NOISE_BEFORE))
            force = plus_times(force, blend, load(work, scratch + at.NOISE_AFTER))
        store(work, scratch + at.OUTSIDE, force)


@inline
def follow_with_origin(state: Rows, body: Body) -> None:
    """Move the origin by whole cells, so that float32 positions keep their digits."""
    x, y, z = times(1.0 / body.cell, load(state, at.state_mass(0) + at.POSITION))
    cells = (nearest_whole(x), nearest_whole(y), nearest_whole(z))
    if any_less(0.0, magnitude(cells[0]) + magnitude(cells[1]) + magnitude(cells[2])):
        shift = times(body.cell, cells)
        store(precise(state), at.ORIGIN, plus(load(precise(state), at.ORIGIN), shift))
        for mass in range(body.masses):
            row = at.state_mass(mass) + at.POSITION
            store(state, row, minus(load(state, row), shift))
