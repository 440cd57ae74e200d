"""Checks of user input, each raising an error that names the value and the cure."""

import difflib
import math
import reprlib
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from crawler_env.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Sign = Literal["any", "positive", "non-negative"]

_WANTED = {
    "any": "a finite number",
    "positive": "a finite number above 0",
    "non-negative": "a finite number, 0 or above",
}


def _allowed(values: Any, sign: Sign) -> Any:
    finite = np.isfinite(values)
    if sign == "any":
        return finite
    return finite & (values > 0 if sign == "positive" else values >= 0)


def number(key: str, value: object, sign: Sign = "any") -> float:
    """Return `value` as a finite float of this `sign`. `key` names it in an error."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key} is {reprlib.repr(value)}; use {_WANTED[sign]}")
    if abs(value) > 1e300 or not _allowed(float(value), sign):  # type: ignore[operator]
        raise InputError(f"{key} is {value}; use {_WANTED[sign]}")
    return float(value)


def whole(key: str, value: object, least: int = 0, most: float = math.inf) -> int:
    """Return `value` as an int from `least` to `most`."""
    if type(value) is int and least <= value <= most:  # Steps call this, and ABCs are slow.
        return value
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    span = f"from {least:,} to {most:,.0f}" if most < math.inf else f"{least} or above"
    raise InputError(f"{key} is {reprlib.repr(value)}; use a whole number, {span}")


def as_floats(key: str, values: object) -> Floats:
    """Return `values` as an array of floats, which may share their memory or hold NaN."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiu":
            return array.astype(np.float64, copy=False)
    except ValueError:
        pass
    raise InputError(f"{key} is {reprlib.repr(values)}; use numbers, in rows of equal length")


def numbers(key: str, values: object, sign: Sign = "any") -> Floats:
    """Return `values` as an array of finite floats of this `sign`."""
    array = as_floats(key, values)
    allowed = _allowed(array, sign)
    if not allowed.all():
        index = tuple(np.argwhere(~allowed)[0])
        place = "".join(f"[{i}]" for i in index)
        raise InputError(f"{key}{place} is {array[index]}; use {_WANTED[sign]}")
    return array


def shaped(key: str, values: object, *shapes: tuple[int, ...], sign: Sign = "any") -> Floats:
    """Return `values` as `numbers` does, if they have one of these `shapes`."""
    array = numbers(key, values, sign)
    if array.shape not in shapes:
        wanted = " or ".join(str(shape) for shape in dict.fromkeys(shapes))
        raise InputError(f"{key} has shape {array.shape}; give it shape {wanted}")
    return array


def one_each(key: str, values: object, count: int, item: str, sign: Sign = "any") -> Floats:
    """A read-only array of `count` numbers, from that many or from one."""
    array = numbers(key, values, sign)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{key} has {array.size} values; give one number, or one for each {item} ({count})"
        )
    return frozen(np.broadcast_to(array, (count,)))


def number_or_list(key: str, values: object, sign: Sign = "any") -> Floats | float:
    """One number as a float, or else a read-only array."""
    array = numbers(key, values, sign)
    return frozen(array) if array.ndim else float(array)


def flags(key: str, values: object, count: int, item: str) -> Bools:
    """A read-only array of `count` booleans, from that many or from one."""
    with suppress(ValueError):
        array = np.asarray(values)
        if (array.dtype == bool or not array.size) and array.shape in ((), (count,)):
            return frozen(np.broadcast_to(array.astype(bool), (count,)))
    raise InputError(
        f"{key} is {reprlib.repr(values)}; give true or false, or one for each {item} ({count})"
    )


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only copy."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return the cure for an unknown name: the closest known one, if any, and then all of them."""
    names = list(known)
    lowered = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    guess = f"did you mean {lowered[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(names)}"


def choice(key: str, value: object, known: Iterable[str]) -> str:
    """Return `value`, if it is one of the `known` names."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{key} {reprlib.repr(value)} is unknown; {suggestion(value, names)}")
    return value


def precision(dtype: Any) -> str:
    """The name of a floating-point type, which may be given in any of NumPy's ways."""
    with suppress(TypeError):
        dtype = np.dtype(dtype).name
    return choice("dtype", dtype, ("float64", "float32"))
