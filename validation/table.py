"""The published table of the triangle's shift against the size of its gait."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import crawler_env as ce

from .reference import settled_shift

# Eldering and Jacobs's table: epsilon, the shift, and the exponent between this row and the next.
PUBLISHED = (
    (1.0, 0.17870, 1.9372),
    (0.5, 0.04666, 1.9932),
    (0.25, 0.01172, 1.9980),
    (0.125, 0.002934, 1.9990),
    (0.0625, 0.000734, 2.0039),
    (0.03125, 0.000183, None),
)


class ShiftRow(NamedTuple):
    epsilon: float
    shift: float
    exponent: float | None
    published_shift: float
    published_exponent: float | None


def published_table(
    engine: str = "pybullet",
    bounce_law: str = "linear",
    dt: float | None = None,
    on_progress: Callable[[], None] = lambda: None,
) -> list[ShiftRow]:
    """The table's rows on "pybullet", "batch" or "scipy"."""
    triangle = ce.load_model("triangle").replace(ground=ce.Ground.paper(bounce_law=bounce_law))
    shifts = []
    for epsilon, *_ in PUBLISHED:
        model = triangle.with_values({"gait.epsilon": epsilon})
        if engine == "scipy":
            shifts.append(settled_shift(model, 1e-7 * epsilon**2)[0].forward)
        else:
            shifts.append(ce.measure_shift(model, engine=engine, dt=dt).phase_shift.forward)
        on_progress()
    exponents = [math.log2(abs(a / b)) for a, b in itertools.pairwise(shifts)]
    rows = zip(PUBLISHED, shifts, [*exponents, None], strict=True)
    return [
        ShiftRow(epsilon, shift, exponent, printed, power)
        for (epsilon, printed, power), shift, exponent in rows
    ]
