"""A ground law that suits a robot, and the step that a law needs."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from crawler_env.bullet.ground.cargo import Cargo
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.tables import Rig, RigTable
from crawler_env.errors import InputError
from crawler_env.model.firm import firm_law
from crawler_env.model.ground import Ground

_BEARING_POINTS = 4  # A robot's weight is taken to rest on this many points.
# In units of gravity · dt², the sinkage is 1 / (ω dt)² for the robot's bounce on the ground.
_USUAL_SINKAGE = 12.0
_LEAST_USUAL_SINKAGE = 4.0
# Under the mass that the solver knows. At half that, a load chatters.
_LEAST_FORECAST_SINKAGE = 3.0
_SMALL_SINKAGE = 0.01  # Of a small body's size
_RADIANS_IN_A_STEP = 0.55  # A bounce then lasts six steps, and follows the law.
MOST_SUBSTEPS = 100
# Above this stiffness · dt² / mass, a foot chatters if a force that we cannot read holds it.
_FOOT_LIMIT = 3.5


def size_of(rig: Rig, points: RigTable) -> float:
    """The width of a sphere around the points, as the rig stands."""
    owners = rig.links[points["link"]]
    centres = owners["position"] + Rotation.from_quat(owners["turn"]).apply(points["offset"])
    distances = np.linalg.norm(centres - (centres.min(axis=0) + centres.max(axis=0)) / 2, axis=1)
    return 2 * float((distances + points["radius"] + points["rim"]).max())


def measure_levers(rig: Rig) -> None:
    """Set each dof's lever from the links' radii, as the rig stands."""
    links = rig.links
    dofs = rig.dofs
    places = links["position"] - links["position"][0]
    jacobians = dofs["slide"] + np.cross(dofs["spin"], places[:, None])
    turning = np.linalg.norm(dofs["spin"], axis=1)
    levers = np.linalg.norm(jacobians, axis=2) + np.outer(links["radius"], turning)
    dofs["lever"] = (tables.moved_by(rig) * levers).max(axis=0)


def usual_sinkage(gravity: float, dt: float, size: float) -> float:
    fall = gravity * dt**2
    return min(_USUAL_SINKAGE * fall, max(_SMALL_SINKAGE * size, _LEAST_USUAL_SINKAGE * fall))


def loaded_sinkage(usual: float, fall: float, mass: float, cargo: Cargo) -> float:
    """The sinkage under `mass` alone, with which it sinks by `usual` together with its cargo.

    `fall` is gravity · dt². The ground stays soft enough for the inertia that the solver knows.
    """
    least = _LEAST_FORECAST_SINKAGE * fall * mass / (mass + cargo.forecast_mass)
    return max(usual * (mass / (mass + cargo.mass)), least)


def law_for(mass: float, points: int, gravity: float, sinkage: float, size: float) -> Ground:
    load = mass * gravity / min(_BEARING_POINTS, points)
    return firm_law(load / sinkage, math.sqrt(gravity * size), friction=1.0)


def substeps_needed(mass: float, points: int, stiffness: float, dt: float) -> int:
    """Count the substeps that resolve the whole robot's bounce on the ground."""
    bearing = stiffness * min(_BEARING_POINTS, points)
    return max(1, math.ceil(math.sqrt(bearing / mass) * dt / _RADIANS_IN_A_STEP))


def require_soft(body: int, stiffness: float, mobility: float, dt: float) -> None:
    """Refuse a stiffness at which a point of this mobility would chatter."""
    excess = stiffness * mobility * dt**2 / _FOOT_LIMIT
    if excess > 1:
        raise InputError(
            f"stiffness {stiffness:.4g} is too stiff for the step {dt:.4g}: a contact point of "
            f"body {body} has an effective mass of only {1 / mobility:.3g}. Use a "
            f"stiffness of {0.7 * stiffness / excess:.2g} or less ({excess / 0.7:.2g} times "
            f"the sinkage), a step of {0.8 * dt / excess**0.5:.2g} or less, or "
            "GroundPlugin.under, which takes substeps"
        )


def measure_mobility(rig: Rig) -> None:
    inertia = rig.inertia[: len(rig.dofs), : len(rig.dofs)]
    rig.dofs["mobility"] = np.linalg.pinv(inertia, hermitian=True).diagonal().clip(min=0)
