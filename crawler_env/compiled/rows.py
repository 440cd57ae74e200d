"""Lanes in memory: the rows of a block, and look-ups in a table."""

import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from crawler_env.compiled.lanes import WIDTHS, LanesType, Real, converted, llvm_type

_INT32 = ir.IntType(32)


class Rows(Protocol):
    """A pointer to rows of lanes, or of one float. It checks no bounds and owns no array."""

    def __getitem__(self, row: int) -> Real: ...
    def __setitem__(self, row: int, value: Real) -> None: ...


class RowsType(types.Type):  # type: ignore[misc]
    def __init__(self, bits: int, width: int) -> None:
        self.bits, self.width = bits, width
        self.row = LanesType(bits, width) if width > 1 else types.float64
        self.cell = getattr(types, f"float{bits}")
        super().__init__(f"Rows{width}x{bits}")


register_model(RowsType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, llvm_type(kind.row).as_pointer())
)


def _type_rows(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        struct = context.make_array(array)(context, builder, values[0])
        rows = builder.bitcast(struct.data, context.get_value_type(signature.return_type))
        return builder.gep(rows, [builder.mul(values[1], builder.extract_value(struct.shape, 1))])

    rows = RowsType(array.dtype.bitwidth, WIDTHS[array.dtype.name] if array.ndim == 3 else 1)
    return (rows(array, types.intp), generate) if array.layout == "C" else None


def _type_precise(_: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return RowsType(64, rows.width)(rows), generate


def _type_load(_: Any, rows: Any, row: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(values[0], [values[1]]), align=4)

    return rows.row(rows, types.intp), generate


def _type_store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        lanes = converted(context, builder, values[2], value, rows.row)
        builder.store(lanes, builder.gep(values[0], [values[1]]), align=4)

    return types.void(rows, types.intp, value), generate


def _type_prefetch(_: Any, rows: Any, row: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [address.type, *[_INT32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        reading, into_level_two, as_data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(hint, [address, reading, into_level_two, as_data])

    return types.void(rows, types.intp), generate


def _cell(context: Any, builder: Any, rows: Any, values: Any) -> Any:
    pointer, row, lane = values[:3]
    cells = context.get_value_type(rows.cell).as_pointer()
    return builder.gep(builder.bitcast(builder.gep(pointer, [row]), cells), [lane])


def _type_get_lane(_: Any, rows: Any, row: Any, lane: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_cell(context, builder, rows, values))

    return rows.cell(rows, types.intp, types.intp), generate


def _type_set_lane(_: Any, rows: Any, row: Any, lane: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[3], _cell(context, builder, rows, values))

    return types.void(rows, types.intp, types.intp, rows.cell), generate


def _type_gather(_: Any, table: Any, row: Any, column: Any, down: Any, across: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        struct = context.make_array(table)(context, builder, values[0])
        columns = builder.extract_value(struct.shape, 1)
        corner = builder.gep(struct.data, [builder.add(builder.mul(values[3], columns), values[4])])

        def entry(i: Any, j: Any) -> Any:
            i, j = builder.sext(i, columns.type), builder.sext(j, columns.type)
            return builder.load(builder.gep(corner, [builder.add(builder.mul(i, columns), j)]))

        if not isinstance(row, LanesType):
            return entry(*(builder.fptosi(index, _INT32) for index in values[1:3]))
        wholes = [builder.fptosi(index, ir.VectorType(_INT32, row.width)) for index in values[1:3]]
        found = ir.Constant(llvm_type(row), ir.Undefined)
        for lane in map(_INT32, range(row.width)):
            own = entry(*(builder.extract_element(index, lane) for index in wholes))
            found = builder.insert_element(found, own, lane)
        return found

    return row(table, row, row, types.intp, types.intp), generate


def _constant_of(name: str) -> Callable[[Rows], int]:
    def type_call(_: Any, rows: Any) -> Any:
        value = getattr(rows, name)
        return types.intp(rows), lambda context, *_: context.get_constant(types.intp, value)

    operation: Callable[[Rows], int] = intrinsic(type_call)
    return operation


rows_of: Callable[[Any, int], Rows] = intrinsic(_type_rows)
"""`rows_of(array, block)` points into an array of shape (blocks, rows, lanes).

An array of shape (blocks, rows) has plain floats, so a lone crawler takes far less of the cache.
"""

precise: Callable[[Rows], Rows] = intrinsic(_type_precise)
"""The same memory as rows of float64. In a block of float32, each of them covers two rows."""

width_of, bits_of = _constant_of("width"), _constant_of("bits")

prefetch: Callable[[Rows, int], None] = intrinsic(_type_prefetch)
"""Ask for a row ahead of its use. A row past the array's end does no harm."""

get_lane: Callable[[Rows, int, int], float] = intrinsic(_type_get_lane)
set_lane: Callable[[Rows, int, int, float], None] = intrinsic(_type_set_lane)

gather: Callable[[Any, Real, Real, int, int], Real] = intrinsic(_type_gather)
"""`gather(table, row, column, i, j)` is `table[row + i, column + j]` in each lane, unchecked.

The table is in C order, and has the precision of the lanes.
"""

_load, _store = intrinsic(_type_load), intrinsic(_type_store)
overload(operator.getitem, jit_options={"forceinline": True})(
    lambda rows, row: (lambda rows, row: _load(rows, row)) if isinstance(rows, RowsType) else None
)
overload(operator.setitem, jit_options={"forceinline": True})(
    lambda rows, row, value: (
        (lambda rows, row, value: _store(rows, row, value)) if isinstance(rows, RowsType) else None
    )
)
