"""`max(x, 0)` with a rounded corner, which the ground and the cables share.

It is convolved with the kernel 35/32 (1 - u²)³, for u = x / width. That leaves four continuous
derivatives, and changes nothing outside the band. The factored forms are exactly 0 at u = -1.
"""

import numpy as np

from crawler_env.compiled.compiler import inline
from crawler_env.compiled.tracing import TINY, Real


@inline
def _across_band(x: Real, width: Real) -> Real:
    return np.minimum(np.maximum(x / np.maximum(width, TINY), -1.0), 1.0)


@inline
def ramp(x: Real, width: Real) -> Real:
    u = _across_band(x, width)
    square = (1.0 + u) * (1.0 + u)
    band = square * square * (1.0 + u) * (35.0 + u * (-47.0 + u * (25.0 - 5.0 * u))) / 256.0
    return width * band + np.maximum(x - width, 0.0)


@inline
def ramp_integral(x: Real, width: Real) -> Real:
    beyond = np.maximum(x - width, 0.0)
    u = _across_band(x, width)
    cube = (1.0 + u) * (1.0 + u) * (1.0 + u)
    band = cube * cube * (64.0 + u * (-69.0 + u * (30.0 - 5.0 * u))) / 2304.0
    return beyond * (width + 0.5 * beyond) + width * width * band
