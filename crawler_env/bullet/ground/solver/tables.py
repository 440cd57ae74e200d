"""The records that describe the bodies, their floors and their contacts.

Vectors are on the world's axes unless they say otherwise. A link's frame is its inertial one.
A dof is a degree of freedom.
"""

from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints

RigRow = Any  # One row of a table, whose fields are attributes in compiled code
RigTable = Any  # A structured array of one of the types below

# How a link hangs from its parent. A floating link's motion is read whole, as the base's is.
FLOATING = 0
FIXED = 1
REVOLUTE = 2
PRISMATIC = 3
SPHERICAL = 4
DOFS_OF = {FLOATING: 6, FIXED: 0, REVOLUTE: 1, PRISMATIC: 1, SPHERICAL: 3}
# Readings: pose, then speeds, then the motor's forces if there can be a motor.
READINGS_OF = {FLOATING: 13, FIXED: 0, REVOLUTE: 3, PRISMATIC: 3, SPHERICAL: 10}
NONE = -1  # An index that points at nothing
ENDLESS = 1e30  # A length beyond any scene, which unlike infinity can be multiplied by 0
LEAF_SIZE = 4  # Elements in a leaf of a tree

_VECTOR = (float, 3)
_QUATERNION = (float, 4)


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
    position=_VECTOR,
    last_position=_VECTOR,
    turn=_QUATERNION,
    velocity=_VECTOR,
    spin=_VECTOR,
    drift=_VECTOR,  # Its true velocity, less the one that Bullet reports
    drift_spin=_VECTOR,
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
    drift=float,  # Its true rate over the one that Bullet's forces go by, less 1
    rating=float,  # The effort that the robot's file allows its motor, or 0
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
    # For the coming step
    target=float,  # The speed that the motor tries to reach
    most=float,  # The bound on the motor's force
    stopped=int,  # 1 at its lower limit, -1 at its upper one
    stop_target=float,
    armature=float,  # The added inertia that models either of them, while it holds
)

POINT = _record(
    link=int,
    offset=_VECTOR,  # The centre of a sphere or of a rim, in the link's frame
    radius=float,
    rim=float,  # The radius of the rim on which the sphere's centre lies, or 0
    axis=_VECTOR,  # The rim's, in the link's frame
    bearing=(float, 2),  # Cosine and sine of its angle from the rim's lowest point
)

# An edge or a vertex is `sharp` unless it lies within a flat stretch of a mesh.
VERTEX = _record(place=_VECTOR, sharp=bool)
PLANE = _record(normal=_VECTOR, offset=float)
EDGE = _record(start=_VECTOR, span=_VECTOR, wings=(float, (2, 3)), sharp=bool)  # Into its two faces
HULL = _record(starts=(int, 3), ends=(int, 3), radius=float)  # Its rows in those three tables

# A convex piece of a robot's link
SHAPE = _record(
    body=int,
    link=int,
    hull=int,
    first_point=int,
    end_point=int,
    centre=_VECTOR,  # Of a box around it, in the link's frame
    half=_VECTOR,
    lift=_VECTOR,  # A move that takes it out of the floors
    radius=float,
    first_previous=int,  # Its rows among the last step's contacts
    end_previous=int,
    cursor=int,  # Where the search among those goes on
)

# A hull of a floor, or else a triangle
ELEMENT = _record(
    hull=np.int32, corners=(np.int32, 3), sharp_edges=(np.uint8, 3), sharp_corners=(np.uint8, 3)
)

# A link of a floor. Its first four fields are read in one piece.
PART = _record(
    position=_VECTOR,
    turn=_QUATERNION,
    velocity=_VECTOR,
    spin=_VECTOR,
    drift=_VECTOR,
    drift_spin=_VECTOR,
    last_position=_VECTOR,
    last_turn=_QUATERNION,
    last_velocity=_VECTOR,
    last_spin=_VECTOR,
    fresh=bool,
    friction=float,
    rolling=float,
    spinning=float,
    body=int,  # The rig that it moves with, if forces can move it
    link=int,
    up=_VECTOR,  # A heightfield's, in its own frame
    first_box=int,
    leaves=int,
    first_element=int,
    end_element=int,
    near=bool,  # A robot is within its box.
    touched=bool,  # A robot may touch it in this step.
)

# An element near a shape, in the frame of that shape's link. It lies below its `height`.
NEARBY = _record(part=int, element=int, gap=float, normal=_VECTOR, height=float)

CONTACT = _record(
    body=int,
    link=int,
    shape=int,
    point=int,  # NONE on an edge or a face
    part=int,
    other=int,  # The part's `body` and `link`
    other_link=int,
    anchor=_VECTOR,  # On the shape's hull, in the link's frame
    foothold=_VECTOR,  # On the floor's, in the part's frame
    place=_VECTOR,  # Where the force acts
    axes=(float, (3, 3)),  # Two tangents and the floor's normal
    weight=float,  # Its share of one point's law
    friction=float,
    rolling=float,
    spinning=float,
    lever=float,  # Its link's radius
    sunk=float,  # Below the surface; negative above it
    sunk_before=float,  # A step ago
    sunk_ahead=float,  # A step from now, if it has no velocity then
    deepest=float,  # A guess at the greatest depth in this step
    # On `axes`, with the spin or torque last. Those count only with rolling or spinning friction.
    axis_count=int,
    velocity=(float, 6),
    gain=(float, 6),  # Of velocity, in this step
    drift_gain=float,  # What the true rising speed gains beyond that
    gain_rate=(float, 6),  # Along Newton's step
    force=(float, 6),
    slope=(float, 6),  # How fast each force falls with its gain
    cross_slope=(float, 6),  # and with that of the next axis
    grip=(float, 6),  # A guess at friction over its bound, which Newton's method refines
    column_count=int,
    load=float,  # The normal force and the depth that friction goes by
    depth=float,
    slip_share=float,  # θ, the share of the coming velocity in the one that damping acts on
    bounce_share=float,
    recalled=bool,  # A contact of the next step has been warm-started from it.
)

SETTING = _record(
    link_count=int,
    dof_count=int,
    first_shape=int,
    end_shape=int,
    is_robot=bool,
    is_floor=bool,
    dt=float,
    gravity=_VECTOR,
    up=_VECTOR,
    law=(float, 6),  # The constants of a `Law`
    options=(int, 4),
    own_sliding=bool,  # The links' friction takes the place of the law's.
    own_rolling=bool,
    mass=float,
    size=float,
    held_mass=float,  # The mass that a held joint must be heavy against
    must_have_moved=bool,
    fresh=bool,  # There is no last step to learn from
    loaded=bool,  # The rig's `carried` and `held` count.
    resting=bool,
    fastest=float,  # The speed of its fastest point
    reach=float,  # From the base to its farthest point
    deepest=float,  # Of its contacts in the last step
    travel=float,  # How much nearer to a floor it may come in a step
    forecast_error=float,  # The size of the last step's unexplained change of force
    allowance=float,  # How much of the next error to take for a lasting force
    surplus=float,  # Energy that wrong forecasts have added, and damping has yet to remove
    gained=float,  # In the last step
    stored=float,  # The energy in the ground's spring
    added_damping=float,
    island=int,
    first_row=int,  # Of its dofs, in its island's problem
    first_contact=int,
    end_contact=int,
    push_count=int,
    top_speed=float,  # The highest that any dof has had twice in a row
    held_speed=float,  # The most that motors and limits will take off a joint's speed
)

TALLY = _record(
    contacts=int,
    previous_contacts=int,
    near_parts=int,
    full=bool,  # A table ran out of rows.
    culprit=int,  # The body whose readings were refused
)


class Rig(NamedTuple):
    """Everything that the kernels know of one body's motion. There are n dofs.

    The matrices, the readings and the pushes may be padded with zeros.
    """

    settings: RigTable  # One SETTING
    links: RigTable
    dofs: RigTable
    readings: Floats  # (2, count): now, and at the call before
    inertia: Floats  # (n, n): the mass matrix
    carried: Floats  # (n, n): that of the loads on its links, which keep their acceleration
    held: Floats  # (n, n): that of its supports, which keep their speed
    factor: Floats  # (n, n): a Cholesky factor
    scratch: Floats  # (2, n)
    pushes: Floats  # (links, 10): a link, a force, its place and a torque


Rigs = Rig
"""Several rigs, padded to one size, with a leading axis over bodies."""


class Hull(NamedTuple):
    """A convex set, rounded by `radius`. A half space has one plane and nothing else."""

    vertices: RigTable
    planes: RigTable
    edges: RigTable
    radius: float


class Hulls(NamedTuple):
    """The hulls of all robots and floors. Hull 0 is scratch space."""

    rows: RigTable
    vertices: RigTable
    planes: RigTable
    edges: RigTable


class Floors(NamedTuple):
    """All floors, with lists of what is near the robot and the shape that are being examined."""

    tally: RigTable  # One TALLY
    parts: RigTable
    elements: RigTable
    corners: Floats  # (count, 3): of the triangles
    boxes: Floats  # (nodes, 2, 3): the parts' trees
    near_parts: Ints
    nearby: RigTable


class Scene(NamedTuple):
    """All that one step works on. A helper takes only what it needs, which compiles sooner."""

    rigs: Rigs
    hulls: Hulls
    floors: Floors
    shapes: RigTable
    points: RigTable
    meets: Bools  # (bodies, parts)
    contacts: RigTable  # (2, room): this step's, and the last one's


class Problem(NamedTuple):
    """One island's equation for the changes of its n speeds in a step.

        mass · change = impulse + the impulses of contacts, motors and limits

    The matrices and the last two tables may be larger than the shapes given here.
    """

    settings: RigTable  # (bodies,)
    dofs: RigTable  # The dofs of all bodies, in one row
    members: Ints  # (n,): the rows of `dofs` in this problem
    filled: Ints  # (n,): scratch space
    mass: Floats  # (n, n)
    hessian: Floats  # (n, n)
    impulse: Floats  # (n,)
    change: Floats  # (n,): the unknown
    step: Floats  # (n,): Newton's step
    residual: Floats  # (n,)
    contacts: RigTable  # The contacts of all bodies
    active: Ints  # (active,): the rows of `contacts` in this problem
    columns: Ints  # (active, count): the speeds that move each contact, in falling order
    rows: Floats  # (active, 6, count): each contact's Jacobian


_MEMORY = {
    "settings": ("fresh", "allowance", "surplus"),
    "links": ("last_position",),
    "dofs": (
        "last_speed",
        "expected_speed",
        "change",
        "unexplained",
        "last_motor",
        "expected_motor",
        "strongest",
        "strength",
        "stop",
        "stopped",
        "rejected_error",
        "speed_step",
        "sum_of_products",
        "sum_of_squares",
        "peak_reaction",
        "reaction",
    ),
}


def memory_of(rig: Rig) -> dict[str, Any]:
    """Views of all that one step leaves for the next, by their keys in a saved state."""
    return {
        f"{table}.{name}": getattr(rig, table)[name]
        for table, names in _MEMORY.items()
        for name in names
    }


def new_rig(links: RigTable, dofs: RigTable) -> Rig:
    count = len(dofs)
    settings = np.zeros(1, SETTING)
    settings["link_count"] = len(links)
    settings["dof_count"] = count
    settings["fresh"] = True
    return Rig(
        settings,
        links,
        dofs,
        readings=np.zeros((2, sum(READINGS_OF[kind] for kind in links["kind"]))),
        inertia=np.zeros((count, count)),
        carried=np.zeros((count, count)),
        held=np.zeros((count, count)),
        factor=np.zeros((count, count)),
        scratch=np.zeros((2, count)),
        pushes=np.zeros((len(links), 10)),
    )


def moved_by(rig: Rig) -> Bools:
    """Return whether each dof moves each link, with shape (links, n)."""
    moved = np.zeros((len(rig.links), len(rig.dofs)), bool)
    for row, dof in enumerate(rig.links["last_dof"]):
        while dof != NONE:
            moved[row, dof] = True
            dof = rig.dofs["inner"][dof]
    return moved
