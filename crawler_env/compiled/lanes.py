"""A numba type for eight float64 values that move through vector instructions together.

Each lane is one crawler. Writing the vectors out, rather than hoping that LLVM finds them, keeps
the force law as readable as scalar code, and one function serves for a float and for lanes alike.
LLVM lowers them to whatever the processor has: AVX-512, AVX2, SSE2 or NEON.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

Real: TypeAlias = float
"""One float, or one in each lane."""


class Rows(Protocol):
    """A pointer to rows of WIDTH floats, or of one. It checks no bounds and owns no array."""

    def __getitem__(self, row: int) -> Real: ...
    def __setitem__(self, row: int, value: Real) -> None: ...


_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_INT32 = ir.IntType(32)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


class RowsType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Rows{width}")


def _row_of(rows: RowsType) -> Any:
    """The numba type of one row."""
    return _LANES if rows.width == WIDTH else types.float64


_LANES = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(RowsType)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, (_VECTOR if kind.width == WIDTH else _DOUBLE).as_pointer()
    )
)


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == _LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    if wanted != _LANES:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """Type and emit an operation on floats, or on lanes if any argument is lanes."""
    if not all(kind == _LANES or isinstance(kind, types.Number) for kind in kinds):
        return None
    result = _LANES if _LANES in kinds else types.float64

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        return emit(builder, *(_converted(context, builder, *pair, result) for pair in pairs))

    return result(*kinds), generate


def _binary(emit: Callable[..., Any]) -> Callable[[Real, Real], Real]:
    operation: Callable[[Real, Real], Real] = intrinsic(lambda _, a, b: _elementwise(emit, a, b))
    return operation


def _add_operator(functions: tuple[Any, ...], instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for function in functions:
        overload(function, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: operation(a, b)) if _LANES in (a, b) else None
        )


_add_operator((operator.add, operator.iadd), "fadd")
_add_operator((operator.sub, operator.isub), "fsub")
_add_operator((operator.mul, operator.imul), "fmul")
_add_operator((operator.truediv,), "fdiv")
_negate = intrinsic(lambda _, a: _elementwise(lambda builder, value: builder.fneg(value), a))
overload(operator.neg, jit_options={"forceinline": True})(
    lambda a: (lambda a: _negate(a)) if a == _LANES else None
)


def _call_llvm(builder: Any, operation: str, *values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.{operation}.{f'v{WIDTH}' if kind == _VECTOR else ''}f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _emit_sqrt(builder: Any, value: Any) -> Any:
    return _call_llvm(builder, "sqrt", value)


def _emit_choice(builder: Any, low: Any, high: Any, if_less: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", low, high), if_less, otherwise)


sqrt: Callable[[Real], Real] = intrinsic(lambda _, a: _elementwise(_emit_sqrt, a))
maximum = _binary(lambda builder, a, b: _emit_choice(builder, a, b, b, a))
minimum = _binary(lambda builder, a, b: _emit_choice(builder, b, a, b, a))
where_less: Callable[[Real, Real, Real, Real], Real] = intrinsic(
    lambda _, a, b, c, d: _elementwise(_emit_choice, a, b, c, d)
)
"""`where_less(a, b, c, d)` is `c if a < b else d`, in each lane."""


def _emit_multiply_add(builder: Any, *values: Any) -> Any:
    return _call_llvm(builder, "fmuladd", *values)


multiply_add: Callable[[Real, Real, Real], Real] = intrinsic(
    lambda _, a, b, c: _elementwise(_emit_multiply_add, a, b, c)
)
"""`multiply_add(a, b, c)` is `a * b + c`, as one instruction where the processor has it."""

filled = _binary(lambda _builder, _like, value: value)
"""`filled(like, value)` is `value`, in as many lanes as `like` has."""


def _type_rows(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        struct = context.make_array(array)(context, builder, values[0])
        rows = builder.bitcast(struct.data, context.get_value_type(signature.return_type))
        return builder.gep(rows, [builder.mul(values[1], builder.extract_value(struct.shape, 1))])

    fits = array.ndim in (2, 3) and array.layout == "C" and array.dtype == types.float64
    rows = RowsType(WIDTH if array.ndim == 3 else 1)
    return (rows(array, types.intp), generate) if fits else None


def _type_load(_: Any, rows: Any, row: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(values[0], [values[1]]), align=8)

    return _row_of(rows)(rows, types.intp), generate


def _type_store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        lanes = _converted(context, builder, values[2], value, _row_of(rows))
        builder.store(lanes, builder.gep(values[0], [values[1]]), align=8)

    return types.void(rows, types.intp, value), generate


def _type_prefetch(_: Any, rows: Any, row: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [_VECTOR.as_pointer(), *[_INT32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        reading, into_level_two, as_data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(hint, [builder.gep(values[0], [values[1]]), reading, into_level_two, as_data])

    return types.void(rows, types.intp), generate


def _cell(builder: Any, rows: Any, row: Any, lane: Any) -> Any:
    return builder.gep(builder.bitcast(builder.gep(rows, [row]), _DOUBLE.as_pointer()), [lane])


def _type_get_lane(_: Any, rows: Any, row: Any, lane: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_cell(builder, *values))

    return types.float64(rows, types.intp, types.intp), generate


def _type_set_lane(_: Any, rows: Any, row: Any, lane: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[3], _cell(builder, *values[:3]))

    return types.void(rows, types.intp, types.intp, types.float64), generate


rows_of: Callable[[Any, int], Rows] = intrinsic(_type_rows)
"""`rows_of(array, block)` points into a float64 array of shape (blocks, rows, WIDTH).

An array of shape (blocks, rows) has plain floats, so a lone crawler takes an eighth of the cache.
"""

width_of: Callable[[Rows], int] = intrinsic(
    lambda _, rows: (
        types.intp(rows),
        lambda context, *_: context.get_constant(types.intp, rows.width),
    )
)

prefetch: Callable[[Rows, int], None] = intrinsic(_type_prefetch)
"""Ask for a row ahead of its use. A row past the array's end does no harm."""

get_lane: Callable[[Rows, int, int], float] = intrinsic(_type_get_lane)
set_lane: Callable[[Rows, int, int, float], None] = intrinsic(_type_set_lane)

_load, _store = intrinsic(_type_load), intrinsic(_type_store)
overload(operator.getitem, jit_options={"forceinline": True})(
    lambda rows, row: (lambda rows, row: _load(rows, row)) if isinstance(rows, RowsType) else None
)
overload(operator.setitem, jit_options={"forceinline": True})(
    lambda rows, row, value: (
        (lambda rows, row, value: _store(rows, row, value)) if isinstance(rows, RowsType) else None
    )
)
