"""Derivatives of functions that are written in plain NumPy.

The autograd library has the rules and the backward pass, but wants code that calls its own copy of
NumPy. `Tracked` answers NumPy's dispatch protocols, and so leads `np.where` and the like to it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from crawler_env.errors import InputError

Floats = NDArray[np.float64]
# Methods of an array that are NumPy's function of the same name
_METHODS = frozenset(
    {"all", "any", "argmax", "argmin", "argsort", "clip", "copy", "cumsum", "dot", "max", "mean"}
    | {"min", "prod", "ravel", "repeat", "round", "squeeze", "std", "sum", "swapaxes", "var"}
)


class NoGradient(InputError):
    """A function has no derivative here. The message is a clause, such as "uses np.interp"."""


def value_and_gradients(
    function: Callable[..., Any], arrays: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """`function(*arrays)`, and the derivatives of its sum by each of the arrays.

    At a kink, such as that of a length at 0, the derivative is one of those that lie around it.
    """
    from autograd import make_vjp

    def on_boxes(boxes: Any) -> Any:
        return _unwrapped(function(*(Tracked(box) for box in boxes)))

    backward, value = make_vjp(on_boxes)(tuple(arrays))
    with np.errstate(all="ignore"):
        return np.asarray(value), list(backward(np.ones(np.shape(value))))


def detached(array: Any) -> Any:
    """The array's plain values, for a choice that has no derivative, such as an index."""
    if not isinstance(array, Tracked):
        return array
    from autograd.tracer import getval

    return getval(array.box)


class Tracked(NDArrayOperatorsMixin):
    """An array that records what NumPy does with it. Comparisons and indices come out plain."""

    def __init__(self, box: Any) -> None:
        self.box = box

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            raise NoGradient(f"uses np.{ufunc.__name__}.{method}, which has no derivative here")
        # `a += b` makes a new array, which Python then binds to the name.
        if (out := options.pop("out", None)) is not None and out[0] is not inputs[0]:
            raise NoGradient("writes into an array with `out=`; assign the result instead")
        return _call(ufunc, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _call(function, inputs, options)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(detached(self), name)
        if name in _METHODS:
            return lambda *inputs, **options: _call(getattr(np, name), (self, *inputs), options)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        raise NoGradient(f"uses an array's `{name}`, which has no derivative here")

    @property
    def T(self) -> Any:
        return np.transpose(self)

    def reshape(self, *shape: Any) -> Any:
        return Tracked(self.box.reshape(*shape))

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, (axes[0] if len(axes) == 1 else axes) or None)

    def astype(self, dtype: Any) -> Any:
        return self if np.dtype(dtype).kind == "f" else detached(self).astype(dtype)

    def __len__(self) -> int:
        return len(self.box)

    def __iter__(self) -> Iterator["Tracked"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> "Tracked":
        return Tracked(self.box[index])

    def __setitem__(self, index: Any, values: Any) -> NoReturn:
        raise NoGradient("assigns to a part of an array; use np.where")

    def __bool__(self) -> bool:
        return bool(detached(self))

    def __float__(self) -> NoReturn:
        raise NoGradient("turns an array into Python's numbers, or stores it in a plain array")

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        raise NoGradient("makes a plain array, as np.array, np.asarray and `a[rows] = ...` do")


def _unwrapped(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return type(given)(_unwrapped(each) for each in given)
    return given.box if isinstance(given, Tracked) else given


def _call(function: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Call autograd's version of one of NumPy's functions, or else ours."""
    import autograd.numpy
    from autograd.tracer import isbox

    if function in _REWRITTEN:
        return _REWRITTEN[function](*inputs, **options)
    name = function.__name__
    is_linalg = getattr(function, "__module__", "") == "numpy.linalg"
    version = getattr(autograd.numpy.linalg if is_linalg else autograd.numpy, name, None)
    try:
        if version is None:
            raise NotImplementedError
        if isinstance(function, np.ufunc):  # Autograd's rules take no lists.
            inputs = [np.array(each) if isinstance(each, list | tuple) else each for each in inputs]
        result = version(*_unwrapped(inputs), **options)
    except NotImplementedError:
        raise NoGradient(f"uses np.{name}, which has no derivative here") from None
    return Tracked(result) if isbox(result) else result


# Autograd's own rules for the functions below are missing, give NaN at 0, or fail on broadcasting.


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    import autograd.numpy

    condition = detached(condition)
    if not (isinstance(if_true, Tracked) or isinstance(if_false, Tracked)):
        return np.where(condition, if_true, if_false)
    shape = np.broadcast_shapes(*(np.shape(each) for each in (condition, if_true, if_false)))
    choices = [_broadcast_to(each, shape) for each in (if_true, if_false)]
    return Tracked(autograd.numpy.where(condition, *_unwrapped(choices)))


def _broadcast_to(array: Any, shape: Any) -> Any:
    return array if np.shape(array) == shape else array + np.zeros(shape)


def _sqrt(array: Any) -> Any:
    is_zero = array == 0
    return np.where(is_zero, 0.0, np.where(is_zero, 1.0, array) ** 0.5)


def _norm(array: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and not isinstance(axis, int):
        raise NoGradient("uses np.linalg.norm with an `ord` and no single `axis`")
    if ord in (None, 2):
        return _sqrt(np.sum(array * array, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(np.abs(array), axis=axis, keepdims=keepdims)
    return np.sum(np.abs(array) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _clip(array: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low = named.get("min", a_min)
    high = named.get("max", a_max)
    array = array if low is None else np.maximum(array, low)
    return array if high is None else np.minimum(array, high)


def _cross(first: Any, second: Any) -> Any:
    first, second = (x if isinstance(x, Tracked) else np.asarray(x) for x in (first, second))
    parts = [
        first[..., i] * second[..., j] - first[..., j] * second[..., i]
        for i, j in ((1, 2), (2, 0), (0, 1))
    ]
    return np.stack(parts, axis=-1)


def _average(array: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(array, axis=axis)
    if np.shape(weights) != np.shape(array):  # They lie along the axis.
        weights = np.reshape(
            weights, [-1 if k == axis % array.ndim else 1 for k in range(array.ndim)]
        )
    return np.sum(array * weights, axis=axis) / np.sum(weights, axis=axis)


def _sort(array: Any, axis: int = -1) -> Any:
    index = list(np.indices(array.shape, sparse=True))
    index[axis] = np.argsort(detached(array), axis=axis)
    return array[tuple(index)]


def _median(array: Any, axis: int) -> Any:
    ordered = np.moveaxis(_sort(array, axis), axis, 0)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.average: _average,
    np.broadcast_to: _broadcast_to,
    np.clip: _clip,
    np.copy: lambda array: array,
    np.cross: _cross,
    np.hypot: lambda x, y: _sqrt(x * x + y * y),
    np.linalg.norm: _norm,
    np.ptp: lambda array, *axis, **more: (
        np.max(array, *axis, **more) - np.min(array, *axis, **more)
    ),
    np.median: _median,
    np.sort: _sort,
    np.shape: lambda array: array.shape,
    np.sqrt: _sqrt,
    np.where: _where,
}
