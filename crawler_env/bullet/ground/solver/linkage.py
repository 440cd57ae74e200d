"""A tree of rigid links: their motion, the mass matrix, and the forces that need no contact."""

import math

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    add_to,
    composed,
    length,
    matrix_of,
    put,
    quat,
    rotated,
    unit_vector,
    vec3,
)
from crawler_env.bullet.ground.solver.tables import (
    FLOATING,
    NONE,
    PRISMATIC,
    REVOLUTE,
    SPHERICAL,
    Rig,
    RigRow,
)
from crawler_env.bullet.ground.solver.vectors import (
    Vector,
    cross,
    dot,
    minus,
    plus,
    plus_times,
    times,
)
from crawler_env.compiled.compiler import inline, kernel


@inline
def from_base(rig: Rig, place: Vector) -> Vector:
    return minus(place, vec3(rig.links[0].position))


@inline
def jacobian_at(dof: RigRow, place: Vector) -> Vector:
    """The velocity of a place, measured from the base, for a unit of this dof's speed."""
    return plus(vec3(dof.slide), cross(vec3(dof.spin), place))


@inline
def bias_acceleration_at(link: RigRow, arm: Vector) -> Vector:
    spin = vec3(link.spin)
    turning = plus(cross(vec3(link.angular_bias_acceleration), arm), cross(spin, cross(spin, arm)))
    return plus(vec3(link.bias_acceleration), turning)


@inline
def _set_dof(dof: RigRow, spin: Vector, slide: Vector, speed: float, motor: float) -> None:
    put(dof.spin, spin)
    put(dof.slide, slide)
    dof.speed = speed
    dof.motor = motor


@inline
def _place_floating(rig: Rig, link: RigRow) -> None:
    readings = rig.readings[0, link.reading :]
    put(link.position, vec3(readings))
    put(link.turn, quat(readings, 3))
    put(link.velocity, vec3(readings, 7))
    put(link.spin, vec3(readings, 10))
    centre = from_base(rig, vec3(link.position))
    for index in range(3):
        axis = unit_vector(index) if link.mass > 0.0 else ZERO  # No mass means fixed.
        first = link.first_dof + index
        _set_dof(rig.dofs[first], ZERO, axis, readings[7 + index], 0.0)
        _set_dof(rig.dofs[first + 3], axis, cross(centre, axis), readings[10 + index], 0.0)


@inline
def _place_jointed(rig: Rig, link: RigRow) -> None:
    parent = rig.links[link.parent]
    readings = rig.readings[0][link.reading :]
    turn = composed(quat(parent.turn), quat(link.rest_turn))
    to_pivot = rotated(quat(parent.turn), vec3(link.pivot))
    axis = rotated(turn, vec3(link.axis))
    pivot = from_base(rig, plus(vec3(parent.position), to_pivot))
    turning = ZERO  # The joint's share of the link's spin,
    sliding = ZERO  # of its velocity,
    lost = ZERO  # and of its `drift_spin`
    if link.kind == REVOLUTE:
        # An MJCF axis need not have length 1. Bullet's spin then has that length, but not its turn.
        x, y, z = times(math.sin(0.5 * readings[0]) / length(axis), axis)
        turn = composed((x, y, z, math.cos(0.5 * readings[0])), turn)
        turning = times(readings[1], axis)
        rig.dofs[link.first_dof].drift = 1.0 / length(axis) - 1.0
        lost = times(rig.dofs[link.first_dof].drift, turning)
        _set_dof(rig.dofs[link.first_dof], axis, cross(pivot, axis), readings[1], readings[2])
        rig.dofs[link.first_dof].position = readings[0]
    elif link.kind == PRISMATIC:
        to_pivot = plus(to_pivot, times(readings[0], axis))
        sliding = times(readings[1], axis)
        _set_dof(rig.dofs[link.first_dof], ZERO, axis, readings[1], readings[2])
        rig.dofs[link.first_dof].position = readings[0]
    elif link.kind == SPHERICAL:
        turn = composed(turn, quat(readings))
        turning = rotated(turn, vec3(readings, 4))
        for index in range(3):
            dof = rig.dofs[link.first_dof + index]
            axis = rotated(turn, unit_vector(index))
            _set_dof(dof, axis, cross(pivot, axis), readings[4 + index], readings[7 + index])
    reach = rotated(turn, vec3(link.reach))
    parent_spin = vec3(parent.spin)
    put(link.turn, turn)
    put(link.position, plus(vec3(parent.position), plus(to_pivot, reach)))
    put(link.spin, plus(parent_spin, turning))
    put(link.velocity, plus(plus(vec3(parent.velocity), sliding), cross(parent_spin, to_pivot)))
    add_to(link.velocity, cross(vec3(link.spin), reach))
    put(link.drift_spin, plus(vec3(parent.drift_spin), lost))
    put(link.drift, plus(vec3(parent.drift), cross(vec3(parent.drift_spin), to_pivot)))
    add_to(link.drift, cross(vec3(link.drift_spin), reach))
    angular = plus(vec3(parent.angular_bias_acceleration), cross(parent_spin, turning))
    put(link.angular_bias_acceleration, angular)
    coriolis = times(2.0, cross(parent_spin, sliding))
    put(link.bias_acceleration, plus(bias_acceleration_at(parent, to_pivot), coriolis))
    put(link.bias_acceleration, bias_acceleration_at(link, reach))


@inline
def _matrix_times(rows: tuple[Vector, Vector, Vector], vector: Vector) -> Vector:
    return dot(rows[0], vector), dot(rows[1], vector), dot(rows[2], vector)


@inline
def _inertia_in_world(link: RigRow) -> tuple[Vector, Vector, Vector]:
    a, b, c = matrix_of(quat(link.turn))
    i, j, k = vec3(link.inertia)
    rows = (
        (a[0] * i, a[1] * j, a[2] * k),
        (b[0] * i, b[1] * j, b[2] * k),
        (c[0] * i, c[1] * j, c[2] * k),
    )
    return _matrix_times(rows, a), _matrix_times(rows, b), _matrix_times(rows, c)


@inline
def _start_totals(rig: Rig, link: RigRow) -> None:
    """Set a link's totals to its own mass, moment, inertia, force and torque."""
    centre = from_base(rig, vec3(link.position))
    spin = vec3(link.spin)
    inertia = _inertia_in_world(link)
    moment = times(link.mass, centre)
    link.total_mass = link.mass
    put(link.total_moment, moment)
    for index in range(3):
        put(link.total_inertia[index], plus_times(inertia[index], -centre[index], moment))
        link.total_inertia[index, index] += dot(moment, centre)
    force = times(link.mass, minus(vec3(rig.settings[0].gravity), vec3(link.bias_acceleration)))
    gyroscopic = cross(spin, _matrix_times(inertia, spin))
    resisted = plus(_matrix_times(inertia, vec3(link.angular_bias_acceleration)), gyroscopic)
    put(link.total_force, force)
    put(link.total_torque, minus(cross(centre, force), resisted))


@inline
def _add_totals(link: RigRow, parent: RigRow) -> None:
    parent.total_mass += link.total_mass
    add_to(parent.total_moment, vec3(link.total_moment))
    add_to(parent.total_force, vec3(link.total_force))
    add_to(parent.total_torque, vec3(link.total_torque))
    for index in range(3):
        add_to(parent.total_inertia[index], vec3(link.total_inertia[index]))


@inline
def _fill_row(rig: Rig, row: int) -> None:
    """Fill in one dof's row of the mass matrix, and its passive force."""
    dof = rig.dofs[row]
    link = rig.links[dof.link]
    spin = vec3(dof.spin)
    slide = vec3(dof.slide)
    moment = vec3(link.total_moment)
    inertia = link.total_inertia
    momentum = plus(times(link.total_mass, slide), cross(spin, moment))
    own = _matrix_times((vec3(inertia[0]), vec3(inertia[1]), vec3(inertia[2])), spin)
    angular = plus(own, cross(moment, slide))
    dof.passive = dot(slide, vec3(link.total_force)) + dot(spin, vec3(link.total_torque))
    column = row
    while column != NONE:
        inner = rig.dofs[column]
        entry = dot(vec3(inner.spin), angular) + dot(vec3(inner.slide), momentum)
        rig.inertia[row, column] = entry
        rig.inertia[column, row] = entry
        column = inner.inner
    dof.inertia = rig.inertia[row, row]


@kernel
def follow_readings(rig: Rig) -> None:
    """Place the links, and sum the mass matrix over composite bodies."""
    links = rig.links
    for index in range(len(links)):
        if links[index].kind == FLOATING:
            _place_floating(rig, links[index])
        else:
            _place_jointed(rig, links[index])
        _start_totals(rig, links[index])
    for index in range(len(links) - 1, 0, -1):
        if links[index].kind != FLOATING:
            _add_totals(links[index], links[links[index].parent])
    for row in range(len(rig.dofs)):
        _fill_row(rig, row)
