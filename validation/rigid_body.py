"""One rigid body on the smooth ground, by Newton's and Euler's equations under SciPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError
from crawler_env.model.ground import Ground

from .laws import depth, ground_forces


class RigidMotion(NamedTuple):
    """The motion of a centre of mass, on the world's axes. The quaternion is (x, y, z, w)."""

    position: Floats
    quaternion: Floats
    velocity: Floats
    spin: Floats


def rigid_body_motion(
    ground: Ground,
    start: RigidMotion,
    times: Floats,
    *,
    mass: float,
    inertia: ArrayLike,
    offsets: ArrayLike,
    radius: float = 0.0,
    gravity: float = 9.81,
) -> RigidMotion:
    """The motion at `times`, of a body with principal `inertia` (3,) and spheres at `offsets`."""
    moments = np.asarray(inertia, float)
    spheres = np.atleast_2d(np.asarray(offsets, float))
    up = np.tile((0.0, 0.0, 1.0), (len(spheres), 1))

    def rates(_time: float, state: Floats) -> Floats:
        position, quaternion, velocity, spin = np.split(state, [3, 7, 10])
        turn = Rotation.from_quat(quaternion).as_matrix()
        arms = spheres @ turn.T - radius * up
        depths = depth(ground, -(position + arms)[:, 2])
        forces = np.sum(ground_forces(ground, depths, up, velocity + np.cross(spin, arms)), axis=0)
        own_spin = spin @ turn
        own_torque = np.cross(arms, forces).sum(axis=0) @ turn
        spin_rate = turn @ ((own_torque - np.cross(own_spin, moments * own_spin)) / moments)
        axis = quaternion[:3]
        scalar = quaternion[3]
        turning = np.append(scalar * spin + np.cross(spin, axis), -spin @ axis) / 2
        acceleration = forces.sum(axis=0) / mass - gravity * up[0]
        return np.concatenate([velocity, turning, acceleration, spin_rate])

    solution = solve_ivp(
        rates, (0.0, times[-1]), np.concatenate(start), "DOP853", times, rtol=1e-9, atol=1e-11
    )
    if not solution.success:
        raise ConvergenceError(f"the rigid-body reference stopped: {solution.message}")
    return RigidMotion(*np.split(solution.y.T, [3, 7, 10], axis=1))
