"""Counters that compiled threads share: entries of an int64 array, at an index of 0 or above."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from crawler_env.checks import Ints


def _on_counter(emit: Callable[[Any, Any], Any]) -> Callable[[Ints, int], int]:
    def type_call(_: Any, counters: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            first = context.make_array(counters)(context, builder, values[0]).data
            return emit(builder, builder.gep(first, [values[1]]))

        return types.int64(counters, types.intp), generate

    operation: Callable[[Ints, int], int] = intrinsic(type_call)
    return operation


claim = _on_counter(lambda code, cell: code.atomic_rmw("add", cell, ir.IntType(64)(1), "seq_cst"))
"""`claim(counters, index)` adds 1 to a counter, and returns its old value."""

peek = _on_counter(lambda code, cell: code.load_atomic(cell, "seq_cst", 8))
"""`peek(counters, index)` reads a counter."""
