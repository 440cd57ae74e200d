"""exp, log and their kin as plain arithmetic. The C library would take one lane at a time.

Each is good to a few roundings of a float with so many `bits`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from crawler_env.compiled.tracing import Real, Traced, traced

# log 2 as a sum. The first part has so few digits that its whole multiples are exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.121944400546905827679e-4
_LARGEST_PRODUCT = 16  # Whole powers up to this are multiplied out.


def _series(x: Real, coefficient: Callable[[int], float], terms: float) -> Real:
    value: Real = 0.0
    for power in reversed(range(math.ceil(terms))):
        value = value * x + coefficient(power)
    return value


def _reduced(x: Real) -> tuple[Real, Real]:
    """The whole n and the small r, for x = n log 2 + r."""
    whole = np.rint(x * (1 / math.log(2)))
    return whole, (x - whole * _LN2_HIGH) - whole * _LN2_LOW


def _exp(x: Real, bits: int) -> Real:
    reach = 746.0 if bits == 64 else 104.0  # Beyond it, exp is 0 or infinite.
    whole, rest = _reduced(np.clip(x, -reach, reach))
    excess = rest * _series(rest, lambda n: 1 / math.factorial(n + 1), 13 * bits / 64)
    half = np.floor(0.5 * whole)  # In two factors, each of which is a normal number
    return (1.0 + excess) * traced("two_to", half) * traced("two_to", whole - half)


def _tanh(x: Real, bits: int) -> Real:
    """tanh from exp(2x), with Padé's exp(r) = (even + odd) / (even - odd), in one division."""
    whole, rest = _reduced(2.0 * np.clip(x, -20.0, 20.0))
    degree = 6 if bits == 64 else 3
    square = rest * rest
    scale = traced("two_to", whole)
    terms = [math.comb(degree, n) / math.perm(2 * degree, n) for n in range(degree + 1)]
    even = _series(square, lambda n: terms[2 * n], len(terms[::2]))
    odd = rest * _series(square, lambda n: terms[2 * n + 1], len(terms[1::2]))
    less = scale - 1.0
    more = scale + 1.0
    return (less * even + more * odd) / (more * even + less * odd)


def _log(x: Real, bits: int) -> Real:
    whole = traced("exponent", math.sqrt(2) * x)
    near_one = x * traced("two_to", 1.0 - whole) * 0.5
    ratio = (near_one - 1.0) / (near_one + 1.0)
    value = 2.0 * ratio * _series(ratio * ratio, lambda n: 1 / (2 * n + 1), 10 * bits / 64)
    return np.where(x > 0.0, whole * math.log(2) + value, np.where(x == 0.0, -math.inf, math.nan))


def _half_angle(x: Real, bits: int) -> tuple[Real, Real]:
    """The sine and the cosine of x / 2, up to a common sign."""
    half = 0.5 * x - np.rint(x * (1 / math.tau)) * math.pi
    square = half * half
    terms = 11 if bits == 64 else 7
    sine = _series(square, lambda n: (-1) ** n / math.factorial(2 * n + 1), terms - 1)
    return half * sine, _series(square, lambda n: (-1) ** n / math.factorial(2 * n), terms)


def _sin(x: Real, bits: int) -> Real:
    sine, cosine = _half_angle(x, bits)
    return 2.0 * sine * cosine


def _cos(x: Real, bits: int) -> Real:
    sine, _ = _half_angle(x, bits)
    return 1.0 - 2.0 * sine * sine


def _power(x: Real, y: Real, _bits: int) -> Real:
    if not isinstance(y, Traced) and not 2 * y % 1 and abs(y) <= _LARGEST_PRODUCT:
        product = math.prod([x] * int(abs(y)) + [np.sqrt(x)] * bool(y % 1))
        return product if y > 0 else 1.0 / product
    size = np.where(y == 0.0, 1.0, np.exp(y * np.log(abs(x))))
    parity = y - 2.0 * np.floor(0.5 * y)
    below_zero = np.where(parity == 0.0, size, np.where(parity == 1.0, -size, math.nan))
    return np.where(x < 0.0, below_zero, size)


_EXPANSIONS: dict[str, Callable[..., Real]] = {
    "exp": _exp,
    "log": _log,
    "tanh": _tanh,
    "sin": _sin,
    "cos": _cos,
    "power": _power,
}
EXPANDED = tuple(_EXPANSIONS)


def expanded(operation: str, arguments: Sequence[Real], bits: int) -> Real:
    return _EXPANSIONS[operation](*arguments, bits)
