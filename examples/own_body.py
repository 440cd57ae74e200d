"""Build a body in Python, drive it with feedback, and read its energy books."""

import numpy as np

import crawler_env as ce
from crawler_env.view import plot_energy

# A planar trapezium with both diagonals. Masses 0 and 1 are its feet.
body = ce.Model(
    positions=[[0, 0, 0], [1.6, 0, 0], [1.3, 0, 0.7], [0.3, 0, 0.7]],
    pairs=[[0, 1], [1, 2], [2, 3], [3, 0], [0, 2], [1, 3]],
    stiffness=30,
    damping=5,
    planar=True,
    name="trapezium",
)


def control(time: float, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Rock from side to side, and lengthen the base while the rear foot is the deeper one."""
    rock, lean = 0.08 * np.sin(4 * time), np.tanh(10 * (positions[1, 2] - positions[0, 2]))
    return body.rest_length * (1 + np.array([0.2 * lean, 0, 0, 0, rock, -rock]))


path = ce.simulate(body, duration=30, control=control)
distance = path.poses[-1, 1] - path.poses[0, 1]
print(f"moved {distance:.3f} with {path.energy.actuator_work[-1]:.1f} of work")
print(f"largest imbalance of the books: {np.abs(path.energy.imbalance).max():.1e}")
path.save("trapezium.npz")
plot_energy(path).figure.savefig("trapezium.png")
