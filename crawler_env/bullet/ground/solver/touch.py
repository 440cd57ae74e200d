"""Where each contact point is, and how deep in the floor."""

import math

import numpy as np

from crawler_env.bullet.ground.solver.algebra import conjugate, four, length, put, rotated, three
from crawler_env.bullet.ground.solver.ledger import close_ledger, enter_last_step
from crawler_env.bullet.ground.solver.linkage import bias_acceleration_at
from crawler_env.bullet.ground.solver.tables import Rig, RigRow
from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, minus, plus, times
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, kernel, routine
from crawler_env.physics.terms.ground import Law, Options, depth_of
from crawler_env.physics.terrain import height_map, mapped

_RESTING = 0.05  # Of the speed that gravity gives in a step
_REFINEMENTS = 2  # On a height map, the nearest place and the normal there depend on each other.


@inline
def law_in(setting: RigRow) -> Law:
    law, on = setting.law, setting.options
    options = Options(on[0] > 0, on[1] > 0, on[2] > 0, on[3] > 0)
    return Law(law[0], law[1], law[2], law[3], law[4], law[5], options)


@inline
def _on_floor(setting: RigRow, place: Vector) -> Vector:
    return rotated(conjugate(four(setting.floor_turn)), minus(place, three(setting.floor_position)))


@inline
def _clearance(rig: Rig, place: Vector) -> tuple[float, Vector]:
    """The distance from the floor's tangent plane below this place, and that plane's normal."""
    setting = rig.settings[0]
    x, y, z = _on_floor(setting, place)
    normal = (0.0, 0.0, 1.0)
    if rig.relief.size:
        half, corner, spacing = setting.floor_half, setting.map_corner, setting.map_spacing
        x, y = min(max(x, -half[0]), half[0]), min(max(y, -half[1]), half[1])
        surface = mapped(
            height_map(rig.relief), (x - corner[0]) / spacing[0], (y - corner[1]) / spacing[1]
        )
        normal = (-surface.rise_x / spacing[0], -surface.rise_y / spacing[1], 1.0)
        normal = times(1.0 / length(normal), normal)
        z = (z - surface.height) * normal[2]
    return z, rotated(four(setting.floor_turn), normal)


@inline
def _tangent(normal: Vector) -> Vector:
    """The x axis laid into the plane, or the y axis if that is too steep."""
    axis = (1.0, 0.0, 0.0) if abs(normal[0]) < 0.9 else (0.0, 1.0, 0.0)
    along = minus(axis, times(dot(axis, normal), normal))
    return times(1.0 / length(along), along)


@inline
def _lowest(point: RigRow, link: RigRow, centre: Vector, normal: Vector) -> Vector:
    if point.rim:
        axis = rotated(four(link.turn), three(point.axis))
        down = cross(axis, cross(axis, normal))
        down = times(1.0 / length(down), down) if length(down) > 1e-9 else _tangent(axis)
        spoke = plus(times(point.bearing[0], down), times(point.bearing[1], cross(axis, down)))
        centre = plus(centre, times(point.rim, spoke))
    return minus(centre, times(point.radius, normal))


@inline
def _locate(rig: Rig, point: RigRow) -> Vector:
    """Set the point's place, axes, depth and velocity. Returns the arm to its centre."""
    link = rig.links[point.link]
    arm = rotated(four(link.turn), three(point.offset))
    place = centre = plus(three(link.position), arm)
    gap, normal = _clearance(rig, place)
    if point.radius or point.rim:
        for _ in range(_REFINEMENTS if rig.relief.size else 1):
            place = _lowest(point, link, centre, normal)
            gap, normal = _clearance(rig, place)
    along, spin = _tangent(normal), three(link.spin)
    velocity = plus(three(link.velocity), cross(spin, minus(place, three(link.position))))
    for index, axis in enumerate((along, cross(normal, along), normal)):
        put(point.axes[index], axis)
        point.velocity[index], point.velocity[3 + index] = dot(axis, velocity), dot(axis, spin)
    put(point.place, place)
    point.sunk = -gap
    return arm


@inline
def _check_edges(setting: RigRow, point: RigRow) -> None:
    """A point may enter the floor through its top only."""
    x, y, _ = _on_floor(setting, three(point.place))
    beside = abs(x) > setting.floor_half[0] or abs(y) > setting.floor_half[1]
    below = point.sunk > setting.floor_thickness if setting.fresh else point.astray
    point.astray = beside or (below and point.sunk > 0.0)
    if point.astray:
        setting.strayed |= point.sunk > 0.0
        point.sunk = -math.inf


@inline
def _follow(rig: Rig, point: RigRow) -> None:
    setting = rig.settings[0]
    arm = _locate(rig, point)
    _check_edges(setting, point)
    enter_last_step(setting, law_in(setting), point)
    point.sunk_ahead = point.sunk
    if not point.rim:  # A rim's lowest point does not rotate with the rim.
        bias = dot(three(point.axes[2]), bias_acceleration_at(rig.links[point.link], arm))
        point.sunk_ahead -= 0.5 * setting.dt**2 * bias
    # A velocity that the user has just set tells nothing of where the point was.
    was = point.sunk_ahead + setting.dt * point.velocity[2]
    point.sunk_before = min(was, max(point.last_sunk, point.sunk))
    point.last_sunk = point.sunk


@inline
def _lift(point: RigRow) -> None:
    point.sunk = point.last_sunk = -math.inf
    point.astray = point.active = False
    point.force[:] = 0.0


@routine
def find_near_points(rig: Rig) -> None:
    """Follow the points of each shape that could reach the floor within a step."""
    setting, fastest = rig.settings[0], 0.0
    for link in rig.links:
        speed = length(three(link.velocity)) + link.radius * length(three(link.spin))
        fastest = max(fastest, speed)
    fall = setting.dt * length(three(setting.gravity))
    setting.resting = fastest < _RESTING * fall
    # An impact at one point can double the speed of another.
    travel = 2.0 * setting.dt * (fastest + fall)
    travel += law_in(setting).smoothing
    setting.stored = 0.0
    for shape in rig.shapes:
        link = rig.links[shape.link]
        centre = plus(three(link.position), rotated(four(link.turn), three(shape.centre)))
        near = _clearance(rig, centre)[0] < (shape.radius + travel) * setting.map_steepness
        for index in range(shape.start, shape.end if near or shape.near or setting.fresh else 0):
            if setting.fresh or not near:
                _lift(rig.points[index])
            if near:
                _follow(rig, rig.points[index])
        shape.near = near
    close_ledger(setting)


@kernel
def locate_far_points(rig: Rig) -> None:
    """Only the read-outs need the points that are far from the floor."""
    for shape in rig.shapes:
        for index in range(shape.start, 0 if shape.near else shape.end):
            _locate(rig, rig.points[index])


@kernel
def _fill_depths(rig: Rig, depths: Floats) -> None:
    for index in range(len(depths)):
        depths[index] = depth_of(law_in(rig.settings[0]), rig.points[index].sunk)


def depths_of(rig: Rig) -> Floats:
    depths = np.empty(len(rig.points))
    _fill_depths(rig, depths)
    return depths
