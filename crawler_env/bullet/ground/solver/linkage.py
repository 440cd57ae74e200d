"""A tree of rigid links: their motion, the mass matrix, and the forces that need no contact."""

import math

from crawler_env.bullet.ground.solver.algebra import (
    ZERO,
    add_to,
    composed,
    four,
    length,
    matrix_of,
    put,
    rotated,
    three,
    unit_vector,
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
    return minus(place, three(rig.links[0].position))


@inline
def jacobian_at(dof: RigRow, place: Vector) -> Vector:
    """The velocity of a place, measured from the base, for a unit of this dof's speed."""
    return plus(three(dof.slide), cross(three(dof.spin), place))


@inline
def bias_acceleration_at(link: RigRow, arm: Vector) -> Vector:
    spin = three(link.spin)
    turning = plus(cross(three(link.angular_bias_acceleration), arm), cross(spin, cross(spin, arm)))
    return plus(three(link.bias_acceleration), turning)


@inline
def _set_dof(dof: RigRow, spin: Vector, slide: Vector, speed: float, motor: float) -> None:
    put(dof.spin, spin)
    put(dof.slide, slide)
    dof.speed = speed
    dof.motor = motor


@inline
def _place_floating(rig: Rig, link: RigRow) -> None:
    read = rig.readings[0, link.reading :]
    put(link.position, three(read))
    put(link.turn, four(read, 3))
    put(link.velocity, three(read, 7))
    put(link.spin, three(read, 10))
    centre = from_base(rig, three(link.position))
    for index in range(3):
        axis = times(1.0 * (link.mass > 0.0), unit_vector(index))  # No mass means fixed.
        first = link.first_dof + index
        _set_dof(rig.dofs[first], ZERO, axis, read[7 + index], 0.0)
        _set_dof(rig.dofs[first + 3], axis, cross(centre, axis), read[10 + index], 0.0)


@inline
def _place_jointed(rig: Rig, link: RigRow) -> None:
    parent = rig.links[link.parent]
    read = rig.readings[0][link.reading :]
    turn = composed(four(parent.turn), four(link.rest_turn))
    to_pivot = rotated(four(parent.turn), three(link.pivot))
    axis = rotated(turn, three(link.axis))
    pivot = from_base(rig, plus(three(parent.position), to_pivot))
    turning = sliding = lost = ZERO
    if link.kind == REVOLUTE:
        # An MJCF axis need not have length 1. Bullet's spin then has that length, but not its turn.
        x, y, z = times(math.sin(0.5 * read[0]) / length(axis), axis)
        turn = composed((x, y, z, math.cos(0.5 * read[0])), turn)
        turning = times(read[1], axis)
        rig.dofs[link.first_dof].drift = 1.0 / length(axis) - 1.0
        lost = times(rig.dofs[link.first_dof].drift, turning)
        _set_dof(rig.dofs[link.first_dof], axis, cross(pivot, axis), read[1], read[2])
        rig.dofs[link.first_dof].position = read[0]
    elif link.kind == PRISMATIC:
        to_pivot = plus(to_pivot, times(read[0], axis))
        sliding = times(read[1], axis)
        _set_dof(rig.dofs[link.first_dof], ZERO, axis, read[1], read[2])
        rig.dofs[link.first_dof].position = read[0]
    elif link.kind == SPHERICAL:
        turn = composed(turn, four(read))
        turning = rotated(turn, three(read, 4))
        for index in range(3):
            dof = rig.dofs[link.first_dof + index]
            axis = rotated(turn, unit_vector(index))
            _set_dof(dof, axis, cross(pivot, axis), read[4 + index], read[7 + index])
    reach = rotated(turn, three(link.reach))
    carrying = three(parent.spin)
    put(link.turn, turn)
    put(link.position, plus(three(parent.position), plus(to_pivot, reach)))
    put(link.spin, plus(carrying, turning))
    put(link.velocity, plus(plus(three(parent.velocity), sliding), cross(carrying, to_pivot)))
    add_to(link.velocity, cross(three(link.spin), reach))
    put(link.drift_spin, plus(three(parent.drift_spin), lost))
    put(link.drift, plus(three(parent.drift), cross(three(parent.drift_spin), to_pivot)))
    add_to(link.drift, cross(three(link.drift_spin), reach))
    angular = plus(three(parent.angular_bias_acceleration), cross(carrying, turning))
    put(link.angular_bias_acceleration, angular)
    coriolis = times(2.0, cross(carrying, sliding))
    put(link.bias_acceleration, plus(bias_acceleration_at(parent, to_pivot), coriolis))
    put(link.bias_acceleration, bias_acceleration_at(link, reach))


@inline
def _times(rows: tuple[Vector, Vector, Vector], vector: Vector) -> Vector:
    return dot(rows[0], vector), dot(rows[1], vector), dot(rows[2], vector)


@inline
def _inertia_in_world(link: RigRow) -> tuple[Vector, Vector, Vector]:
    (a, b, c) = matrix_of(four(link.turn))
    (i, j, k) = three(link.inertia)
    rows = (
        (a[0] * i, a[1] * j, a[2] * k),
        (b[0] * i, b[1] * j, b[2] * k),
        (c[0] * i, c[1] * j, c[2] * k),
    )
    return _times(rows, a), _times(rows, b), _times(rows, c)


@inline
def _start_totals(rig: Rig, link: RigRow) -> None:
    centre = from_base(rig, three(link.position))
    spin = three(link.spin)
    inertia = _inertia_in_world(link)
    moment = times(link.mass, centre)
    link.total_mass = link.mass
    put(link.total_moment, moment)
    for index in range(3):
        put(link.total_inertia[index], plus_times(inertia[index], -centre[index], moment))
        link.total_inertia[index, index] += dot(moment, centre)
    force = times(link.mass, minus(three(rig.settings[0].gravity), three(link.bias_acceleration)))
    gyroscopic = cross(spin, _times(inertia, spin))
    resisted = plus(_times(inertia, three(link.angular_bias_acceleration)), gyroscopic)
    put(link.total_force, force)
    put(link.total_torque, minus(cross(centre, force), resisted))


@inline
def _add_totals(link: RigRow, parent: RigRow) -> None:
    parent.total_mass += link.total_mass
    add_to(parent.total_moment, three(link.total_moment))
    add_to(parent.total_force, three(link.total_force))
    add_to(parent.total_torque, three(link.total_torque))
    for index in range(3):
        add_to(parent.total_inertia[index], three(link.total_inertia[index]))


@inline
def _fill_row(rig: Rig, row: int) -> None:
    dof = rig.dofs[row]
    link = rig.links[dof.link]
    spin = three(dof.spin)
    slide = three(dof.slide)
    moment = three(link.total_moment)
    inertia = link.total_inertia
    momentum = plus(times(link.total_mass, slide), cross(spin, moment))
    own = _times((three(inertia[0]), three(inertia[1]), three(inertia[2])), spin)
    angular = plus(own, cross(moment, slide))
    dof.passive = dot(slide, three(link.total_force)) + dot(spin, three(link.total_torque))
    column = row
    while column != NONE:
        inner = rig.dofs[column]
        entry = dot(three(inner.spin), angular) + dot(three(inner.slide), momentum)
        rig.inertia[row, column] = rig.inertia[column, row] = entry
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
