"""A crawler in MuJoCo: three slide joints for each mass, and a spatial tendon for each link."""

from collections.abc import Callable

import mujoco
import numpy as np
from mujoco import rollout

import crawler_env as ce

_RADIUS = 0.05


def mujoco_xml(model: ce.Model, dt: float) -> str:
    """MuJoCo's cheapest settings: Euler steps, and contact with the floor alone."""
    joints = "".join(f'<joint type="slide" axis="{a}"/>' for a in ("1 0 0", "0 1 0", "0 0 1"))
    bodies = "".join(
        f'<body pos="{x} {y} {z}">{joints}<site name="s{i}"/>'
        f'<geom size="{_RADIUS}" mass="{model.mass[i]}" contype="1" conaffinity="0"/></body>'
        for i, (x, y, z) in enumerate(model.positions)
    )
    tendons = "".join(
        f'<spatial name="t{k}" stiffness="{model.stiffness[k]}" damping="{model.damping[k]}" '
        f'springlength="{model.rest_length[k]}"><site site="s{i}"/><site site="s{j}"/></spatial>'
        for k, (i, j) in enumerate(model.pairs)
    )
    # A change of rest length is a force of stiffness times that change.
    motors = "".join(f'<motor tendon="t{k}" gear="{s}"/>' for k, s in enumerate(model.stiffness))
    return (
        f'<mujoco><option timestep="{dt}" gravity="0 0 {-model.gravity}" integrator="Euler"/>'
        f'<worldbody><geom type="plane" size="0 0 1" pos="0 0 {-_RADIUS}" contype="0" '
        f'conaffinity="1"/>{bodies}</worldbody><tendon>{tendons}</tendon>'
        f"<actuator>{motors}</actuator></mujoco>"
    )


def mujoco_rollouts(
    model: ce.Model, dt: float, count: int, steps: int, threads: int
) -> Callable[[], np.ndarray]:
    """A function that rolls `count` crawlers through `steps` steps of the gait."""
    compiled = mujoco.MjModel.from_xml_string(mujoco_xml(model, dt))
    workspaces = [mujoco.MjData(compiled) for _ in range(threads)]
    start = np.zeros((count, 1 + compiled.nq + compiled.nv))
    gait = [model.rest_lengths_at(step * dt) - model.rest_length for step in range(steps)]
    control = np.tile(gait, (count, 1, 1))
    states = np.empty((count, steps, start.shape[1]))
    pool = rollout.Rollout(nthread=threads)

    def roll() -> np.ndarray:
        pool.rollout(compiled, workspaces, start, control, state=states)
        return states

    return roll
