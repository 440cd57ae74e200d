"""The tetrahedron as a hand-written Warp kernel: the fastest peer that we know on a CPU.

It takes first-order steps (symplectic Euler), and knows only this body on the paper's flat ground.
Its constants and its graph are compiled in, and fast-math is on.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import warp as wp

import crawler_env as ce

wp.config.log_level = wp.LOG_WARNING


_OPTIONS = {"fast_math": True, "optimization_level": 3}
_TILE = 128  # Bodies on one tape, so that their path stays in the cache


def _laws(dt: float, dtype: str) -> tuple[Any, ...]:
    """The types of a number and of a point, and the changes of velocity in a step."""
    model = ce.load_model("tetrahedron")
    ground, pairs = model.ground, list(itertools.combinations(range(4), 2))
    assert model.pairs.tolist() == list(map(list, pairs))
    real = getattr(wp, dtype)
    point = wp.vec3d if dtype == "float64" else wp.vec3f
    # With unit masses, each constant times dt gives a change of velocity.
    spring, damper, fall = (
        real(dt * value) for value in (model.stiffness[0], model.damping[0], model.gravity)
    )
    push, slip, bounce = (
        real(dt * value) for value in (ground.stiffness, ground.slip_damping, ground.bounce_damping)
    )

    @wp.func
    def on_ground(x: point, v: point):
        depth = wp.max(-x[2], real(0.0))
        kept = real(1.0) - slip * depth
        return point(kept * v[0], kept * v[1], v[2] - fall + depth * (push - bounce * v[2]))

    @wp.func
    def impulse(span: point, parting: point, relief: real):
        nearness = real(1.0) / wp.length(span)
        return span * (spring + nearness * (damper * nearness * wp.dot(span, parting) - relief))

    return real, point, on_ground, impulse


def warp_stepper(rest: np.ndarray, dt: float, steps: int, dtype: str) -> Callable[[], np.ndarray]:
    """A function that holds `rest` (count, 6) for `steps` more steps, and returns the positions."""
    model, (real, point, on_ground, impulse) = ce.load_model("tetrahedron"), _laws(dt, dtype)
    step = real(dt)

    @wp.kernel(module="unique", enable_backward=False, module_options=_OPTIONS)
    def hold(
        x: wp.array2d(dtype=point), v: wp.array2d(dtype=point), relief: wp.array2d(dtype=real)
    ):
        n = wp.tid()
        # The corners a to d stay in registers for all the steps.
        a, b, c, d = point(x[n, 0]), point(x[n, 1]), point(x[n, 2]), point(x[n, 3])
        va, vb, vc, vd = point(v[n, 0]), point(v[n, 1]), point(v[n, 2]), point(v[n, 3])
        for _ in range(steps):
            ab = impulse(b - a, vb - va, relief[n, 0])
            ac = impulse(c - a, vc - va, relief[n, 1])
            ad = impulse(d - a, vd - va, relief[n, 2])
            bc = impulse(c - b, vc - vb, relief[n, 3])
            bd = impulse(d - b, vd - vb, relief[n, 4])
            cd = impulse(d - c, vd - vc, relief[n, 5])
            va = on_ground(a, va) + (ab + ac + ad)
            vb = on_ground(b, vb) + (bc + bd - ab)
            vc = on_ground(c, vc) + (cd - ac - bc)
            vd = on_ground(d, vd) - (ad + bd + cd)
            a = a + va * step
            b = b + vb * step
            c = c + vc * step
            d = d + vd * step
        x[n, 0] = a
        x[n, 1] = b
        x[n, 2] = c
        x[n, 3] = d
        v[n, 0] = va
        v[n, 1] = vb
        v[n, 2] = vc
        v[n, 3] = vd

    start, reliefs = np.tile(model.positions, (len(rest), 1, 1)), dt * model.stiffness * rest
    arrays = [
        wp.array(values.astype(dtype), dtype=kind, device="cpu")
        for values, kind in ((start, point), (0 * start, point), (reliefs, real))
    ]
    launch = wp.launch(hold, len(rest), arrays, device="cpu", record_cmd=True)

    def run() -> np.ndarray:
        launch.launch()
        return arrays[0].numpy()

    return run


def warp_gradient(rest: np.ndarray, dt: float, steps: int) -> Callable[[], np.ndarray]:
    """A function that finds the gradient by `rest` of the last positions' sum, in float64.

    Warp cannot go back through a loop, so each step is a launch. A captured graph replays them.
    """
    model, (real, point, on_ground, impulse) = ce.load_model("tetrahedron"), _laws(dt, "float64")
    step, rows = real(dt), wp.array2d(dtype=point)

    @wp.kernel(module="unique", module_options=_OPTIONS)
    def one_step(now: rows, relief: wp.array2d(dtype=real), then: rows):
        n = wp.tid()
        a, b, c, d = now[n, 0], now[n, 1], now[n, 2], now[n, 3]
        va, vb, vc, vd = now[n, 4], now[n, 5], now[n, 6], now[n, 7]
        ab = impulse(b - a, vb - va, relief[n, 0])
        ac = impulse(c - a, vc - va, relief[n, 1])
        ad = impulse(d - a, vd - va, relief[n, 2])
        bc = impulse(c - b, vc - vb, relief[n, 3])
        bd = impulse(d - b, vd - vb, relief[n, 4])
        cd = impulse(d - c, vd - vc, relief[n, 5])
        wa = on_ground(a, va) + (ab + ac + ad)
        wb = on_ground(b, vb) + (bc + bd - ab)
        wc = on_ground(c, vc) + (cd - ac - bc)
        wd = on_ground(d, vd) - (ad + bd + cd)
        then[n, 0] = a + wa * step
        then[n, 1] = b + wb * step
        then[n, 2] = c + wc * step
        then[n, 3] = d + wd * step
        then[n, 4] = wa
        then[n, 5] = wb
        then[n, 6] = wc
        then[n, 7] = wd

    with wp.ScopedDevice("cpu"):
        states = [wp.zeros((_TILE, 8), point, requires_grad=True) for _ in range(steps + 1)]
        reliefs = wp.zeros((_TILE, 6), real, requires_grad=True)
        states[0].numpy()[:, :4] = model.positions
        with wp.ScopedCapture() as captured:
            with wp.Tape() as tape:
                for now, then in itertools.pairwise(states):
                    wp.launch(one_step, _TILE, [now, reliefs], [then])
            tape.backward()
    scale = dt * model.stiffness

    def run(_kept_alive: Any = tape) -> np.ndarray:
        found = []
        for tile in np.split(rest, len(rest) // _TILE):
            reliefs.numpy()[:], reliefs.grad.numpy()[:] = scale * tile, 0
            states[-1].grad.numpy()[:] = np.repeat([1, 0], 4)[:, None]
            wp.capture_launch(captured.graph)
            found.append(scale * reliefs.grad.numpy())
        return np.vstack(found)

    return run
