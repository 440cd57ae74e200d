"""The tetrahedron as a hand-written Warp kernel: the fastest peer that we know on a CPU.

It takes first-order steps (symplectic Euler), and knows only this body on the paper's flat ground.
Its constants and its graph are compiled in, and fast-math is on.
"""

import itertools
from collections.abc import Callable

import numpy as np
import warp as wp

import crawler_env as ce

wp.config.log_level = wp.LOG_WARNING


def warp_stepper(rest: np.ndarray, dt: float, steps: int, dtype: str) -> Callable[[], np.ndarray]:
    """A function that holds `rest` (count, 6) for `steps` more steps, and returns the positions."""
    model = ce.load_model("tetrahedron")
    ground, pairs = model.ground, list(itertools.combinations(range(4), 2))
    assert model.pairs.tolist() == list(map(list, pairs))
    real = getattr(wp, dtype)
    point, six, four = (
        wp.types.vector(3, real),
        wp.types.vector(6, real),
        wp.types.matrix((4, 3), real),
    )
    # With unit masses, each constant times dt gives a change of velocity.
    spring, damper, fall = (
        real(dt * value) for value in (model.stiffness[0], model.damping[0], model.gravity)
    )
    push, slip, bounce = (
        real(dt * value) for value in (ground.stiffness, ground.slip_damping, ground.bounce_damping)
    )
    step = real(dt)

    @wp.kernel(
        module="unique",
        enable_backward=False,
        module_options={"fast_math": True, "optimization_level": 3},
    )
    def hold(
        positions: wp.array(dtype=four),
        velocities: wp.array(dtype=four),
        lengths: wp.array(dtype=six),
    ):
        body = wp.tid()
        x, v, unstretched = positions[body], velocities[body], lengths[body] * spring
        for _ in range(steps):
            kicked = four()
            for mass in range(4):
                depth = wp.max(-x[mass, 2], real(0.0))
                kept = real(1.0) - slip * depth
                upward = v[mass, 2] + depth * (push - bounce * v[mass, 2]) - fall
                kicked[mass] = point(kept * v[mass, 0], kept * v[mass, 1], upward)
            for link in range(6):
                one, other = wp.static(pairs[link][0]), wp.static(pairs[link][1])
                span = x[other] - x[one]
                nearness = real(1.0) / wp.length(span)
                drag = damper * nearness * wp.dot(span, v[other] - v[one])
                impulse = span * (spring + nearness * (drag - unstretched[link]))
                kicked[one] = kicked[one] + impulse
                kicked[other] = kicked[other] - impulse
            v = kicked
            x = x + kicked * step
        positions[body] = x
        velocities[body] = v

    start = np.tile(model.positions, (len(rest), 1, 1))
    arrays = [
        wp.array(values.astype(dtype), dtype=kind, device="cpu")
        for values, kind in ((start, four), (0 * start, four), (rest, six))
    ]
    launch = wp.launch(hold, len(rest), arrays, device="cpu", record_cmd=True)

    def run() -> np.ndarray:
        launch.launch()
        return arrays[0].numpy()

    return run
