"""The records that describe one robot, its contact points and its floor.

Vectors are on the world's axes unless they say otherwise. A link's frame is its inertial one.
A dof is a degree of freedom.
"""

from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints

RigRow = Any  # One row of a table, whose fields are attributes in compiled code
RigTable = Any  # A structured array of one of the types below

# How a link hangs from its parent. A floating link's motion is read whole, as the base's is.
FLOATING, FIXED, REVOLUTE, PRISMATIC, SPHERICAL = range(5)
DOFS_OF = {FLOATING: 6, FIXED: 0, REVOLUTE: 1, PRISMATIC: 1, SPHERICAL: 3}
# Readings: pose, then speeds, then the motor's forces if there can be a motor.
READINGS_OF = {FLOATING: 13, FIXED: 0, REVOLUTE: 3, PRISMATIC: 3, SPHERICAL: 10}
NONE = -1

_VECTOR, _QUATERNION = (float, 3), (float, 4)


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


LINK = _record(
    kind=int,
    parent=int,
    reading=int,  # Where its readings start
    first_dof=int,
    last_dof=int,  # The outermost dof that moves it
    pivot=_VECTOR,  # The joint, in the parent's frame
    rest_turn=_QUATERNION,  # From the parent's frame, with the joint at 0
    reach=_VECTOR,  # From the joint to the centre of mass, in its own frame
    axis=_VECTOR,  # In its own frame
    mass=float,
    inertia=_VECTOR,
    friction=float,
    rolling=float,  # Lengths: the largest torque for a unit of load
    spinning=float,
    radius=float,  # From the centre of mass to its farthest point
    carried=(float, (6, 6)),  # The inertia of what rests on it, for (velocity, spin)
    position=_VECTOR,
    last_position=_VECTOR,
    turn=_QUATERNION,
    velocity=_VECTOR,
    spin=_VECTOR,
    bias_acceleration=_VECTOR,  # Its acceleration while every dof keeps its speed
    angular_bias_acceleration=_VECTOR,
    # Sums over the link and all that hangs from it, about the base's centre
    total_mass=float,
    total_moment=_VECTOR,
    total_inertia=(float, (3, 3)),
    total_force=_VECTOR,
    total_torque=_VECTOR,
)

DOF = _record(
    link=int,
    inner=int,  # The next dof toward the base
    lower=float,
    upper=float,
    lever=float,  # How far a unit of it moves the farthest point that it carries
    mobility=float,  # Its acceleration for a unit force, with every other dof free
    spin=_VECTOR,  # Its motion axis: the link's angular velocity for a unit of speed,
    slide=_VECTOR,  # and its linear velocity at the base's centre
    position=float,
    speed=float,
    inertia=float,  # With every other dof locked
    motor=float,  # The motor's force in the last step
    passive=float,  # Gravity, and the Coriolis and centrifugal forces
    pending=float,  # The user's force, where it has been measured
    # Kept from past steps
    last_speed=float,
    expected_speed=float,
    change=float,  # Of the speed in the last step, less any one-off impulse
    trend=float,  # The part of that which the step before had too
    unexplained=float,  # The force that nothing here accounts for
    rejected_error=float,  # The part of the last forecast error that was taken for a one-off
    # A least-squares fit of the user's damping gain, which forgets old steps
    speed_step=float,  # The speed's whole change in the step before the last
    sum_of_products=float,  # Of that and the next change of the force
    sum_of_squares=float,
    peak_reaction=float,  # The largest recent change of the force
    reaction=float,  # The change of the user's force that the fit predicts
    last_motor=float,
    expected_motor=float,
    strongest=float,  # The largest force that the motor has shown
    strength=float,  # Its force limit, once it has been seen to saturate
    stop=float,  # The force of the joint's limit
    # In the coming step, motor and limit push by `hold`, between `least` and `most`
    hold=float,
    least=float,
    most=float,
    stopped=int,  # 1 at its lower limit, -1 at its upper one
    target=float,  # The speed that they try to keep
    armature=float,  # The added inertia that models them, or 0 while they saturate
)

SHAPE = _record(link=int, start=int, end=int, centre=_VECTOR, radius=float, near=bool)

POINT = _record(
    link=int,
    offset=_VECTOR,  # The centre of a sphere or of a rim, in the link's frame
    radius=float,
    rim=float,  # The radius of the rim on which the sphere's centre lies, or 0
    axis=_VECTOR,  # The rim's, in the link's frame
    bearing=(float, 2),  # Cosine and sine of its angle from the rim's lowest point
    place=_VECTOR,  # Where the force acts
    axes=(float, (3, 3)),  # Two tangents and the floor's normal
    sunk=float,  # Below the surface; negative above it
    sunk_before=float,  # A step ago
    sunk_ahead=float,  # A step from now, if it has no velocity then
    deepest=float,  # A guess at the greatest depth in this step
    # On `axes`, with the spin or torque last
    velocity=(float, 6),
    mobility=(float, 4),  # Velocity change for a unit force: slip, normal, roll, twist
    force=(float, 6),
    active=bool,
    slip_share=float,  # θ, the share of the coming velocity in the one that damping acts on
    bounce_share=float,
    last_sunk=float,
    astray=bool,  # It went past the floor's edge, and has not been above the floor since
)

SETTING = _record(
    dt=float,
    gravity=_VECTOR,
    law=(float, 6),  # The constants of a `Law`
    options=(int, 4),
    mass=float,
    least_teleport=float,  # The least jump that counts as a teleport
    # The floor's frame has its origin on the surface, and z out of it.
    floor_position=_VECTOR,
    floor_turn=_QUATERNION,
    floor_half=(float, 2),
    floor_thickness=float,
    map_corner=(float, 2),
    map_spacing=(float, 2),
    map_steepness=float,
    fresh=bool,  # There is no last step to learn from
    loaded=bool,  # Something rests on a link
    resting=bool,
    strayed=bool,
    forecast_error=float,  # The size of the last step's unexplained change of force
    allowance=float,  # How much of the next error to take for a lasting force
    surplus=float,  # Energy that wrong forecasts have added, and damping has yet to remove
    stored=float,  # The energy in the ground's spring
    active_count=int,
)


class Rig(NamedTuple):
    """Everything that the kernels know of one robot. There are n dofs."""

    settings: RigTable  # One SETTING
    links: RigTable
    dofs: RigTable
    shapes: RigTable
    points: RigTable
    readings: Floats  # (2, count): now, and at the call before
    relief: Floats  # The floor's spline, or empty
    inertia: Floats  # (n, n): the mass matrix
    carried: Floats  # (n, n): that of the loads that rest on links
    factor: Floats  # (n, n): a Cholesky factor
    rows: Floats  # (points, 6, n): the active points' Jacobians, divided by the factor
    impulse: Floats  # (n,): the step's impulse, divided by the factor
    change: Floats  # (n,): of the speeds in the coming step
    active: Ints  # (points,): the points that may bear a force
    pushes: Floats  # (links, 10): a link, a force, its place and a torque


_MEMORY = {
    "settings": ("fresh", "allowance", "surplus"),
    "links": ("last_position",),
    "dofs": (
        *("last_speed", "expected_speed", "change", "unexplained", "last_motor", "expected_motor"),
        *("strongest", "strength", "stop", "rejected_error", "speed_step", "sum_of_products"),
        *("sum_of_squares", "peak_reaction", "reaction"),
    ),
    "shapes": ("near",),
    "points": (
        *("last_sunk", "astray", "force", "active", "sunk", "sunk_before"),
        *("place", "axes", "velocity"),
    ),
}
# Format 1 of `GroundPlugin.get_state` has these keys, and users may have stored such states.
_SAVED_AS = {
    "dofs": "freedoms",
    "rejected_error": "lateness",
    "speed_step": "stride",
    "sum_of_products": "reactions",
    "sum_of_squares": "strides",
    "peak_reaction": "liveliest",
}


def memory_of(rig: Rig) -> dict[str, Any]:
    """Views of all that one step leaves for the next, by their keys in a saved state."""
    return {
        f"{_SAVED_AS.get(table, table)}.{_SAVED_AS.get(name, name)}": getattr(rig, table)[name]
        for table, names in _MEMORY.items()
        for name in names
    }


def new_rig(
    links: RigTable, dofs: RigTable, shapes: RigTable, points: RigTable, relief: Floats
) -> Rig:
    count = len(dofs)
    settings = np.zeros(1, SETTING)
    settings["fresh"] = True
    return Rig(
        settings,
        links,
        dofs,
        shapes,
        points,
        readings=np.zeros((2, sum(READINGS_OF[kind] for kind in links["kind"]))),
        relief=relief,
        inertia=np.zeros((count, count)),
        carried=np.zeros((count, count)),
        factor=np.zeros((count, count)),
        rows=np.zeros((len(points), 6, count)),
        impulse=np.zeros(count),
        change=np.zeros(count),
        active=np.zeros(len(points), np.int64),
        pushes=np.zeros((len(links), 10)),
    )


def moved_by(rig: Rig) -> Bools:
    """(links, n): whether each dof moves each link."""
    moved = np.zeros((len(rig.links), len(rig.dofs)), bool)
    for row, dof in enumerate(rig.links["last_dof"]):
        while dof != NONE:
            moved[row, dof], dof = True, rig.dofs["inner"][dof]
    return moved
