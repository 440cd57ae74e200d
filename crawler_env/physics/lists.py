"""Compiled copies between an array and the Python objects that PyBullet gives and takes.

In Python these copies cost more than the forces do. Objects arrive as their `id`, so the caller
must keep them alive, and the kernel must hold the interpreter lock. The calls are CPython's stable
ones.
"""

from numba import types

from crawler_env.checks import Floats
from crawler_env.physics.compiler import inline

_OBJECT = types.uintp
_list_item = types.ExternalFunction("PyList_GetItem", _OBJECT(_OBJECT, types.intp))
_tuple_item = types.ExternalFunction("PyTuple_GetItem", _OBJECT(_OBJECT, types.intp))
_set_list_item = types.ExternalFunction("PyList_SetItem", types.intc(_OBJECT, types.intp, _OBJECT))
_from_float = types.ExternalFunction("PyFloat_AsDouble", types.float64(_OBJECT))
_to_float = types.ExternalFunction("PyFloat_FromDouble", _OBJECT(types.float64))


@inline
def take_vectors(replies: int, count: int, values: Floats, start: int) -> None:
    """Copy in the first vector of each of a list of PyBullet's replies, which are tuples."""
    for index in range(count):
        vector = _tuple_item(_list_item(replies, index), 0)
        if not vector:  # Not a tuple. CPython has set an error, which the caller gets.
            return
        for axis in range(3):
            values[start + 3 * index + axis] = _from_float(_tuple_item(vector, axis))


@inline
def give_vectors(vectors: int, count: int, values: Floats, start: int) -> None:
    """Copy out to a list of lists of three floats."""
    for index in range(count):
        vector = _list_item(vectors, index)
        for axis in range(3):
            _set_list_item(vector, axis, _to_float(values[start + 3 * index + axis]))
