"""A numba type for several floats that move through vector instructions together.

Each lane is one crawler. Writing the vectors out, rather than hoping that LLVM finds them, keeps
the force law as readable as scalar code. One function serves for a float, for lanes of float64 and
for lanes of float32: a plain number takes on the type of the lanes that it meets. LLVM lowers them
to whatever the processor has: AVX-512, AVX2, SSE2 or NEON.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTHS = {"float64": 8, "float32": 16}

TINY = 1e-35
"""A floor for divisors, which float32 can hold too."""

Real: TypeAlias = float
"""One float, or one in each lane."""

_INT32 = ir.IntType(32)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, bits: int, width: int) -> None:
        self.bits, self.width = bits, width
        super().__init__(f"Lanes{width}x{bits}")


def llvm_type(kind: Any) -> Any:
    """Of lanes, or of a float."""
    if not isinstance(kind, LanesType):
        return ir.DoubleType()
    return ir.VectorType(ir.DoubleType() if kind.bits == 64 else ir.FloatType(), kind.width)


register_model(LanesType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, llvm_type(kind))
)


def converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Emit the change of a value from one numba type to another."""
    if kind == wanted:
        return value
    if not isinstance(wanted, LanesType):
        return context.cast(builder, value, kind, wanted)
    vector = llvm_type(wanted)
    if isinstance(kind, LanesType):
        return (builder.fpext if wanted.bits == 64 else builder.fptrunc)(value, vector)
    value = context.cast(builder, value, kind, getattr(types, f"float{wanted.bits}"))
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, wanted.width)(None))


def _has_lanes(*kinds: Any) -> bool:
    return any(isinstance(kind, LanesType) for kind in kinds)


def _elementwise(emit: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """Type and emit an operation on floats, or on lanes like the first argument that has them."""
    if not all(isinstance(kind, LanesType | types.Number) for kind in kinds):
        return None
    common = next(filter(_has_lanes, kinds), types.float64)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        return emit(builder, *(converted(context, builder, *pair, common) for pair in pairs))

    return (result or common)(*kinds), generate


def _unary(emit: Callable[..., Any]) -> Callable[[Real], Real]:
    operation: Callable[[Real], Real] = intrinsic(lambda _, a: _elementwise(emit, a))
    return operation


def _binary(emit: Callable[..., Any]) -> Callable[[Real, Real], Real]:
    operation: Callable[[Real, Real], Real] = intrinsic(lambda _, a, b: _elementwise(emit, a, b))
    return operation


def _add_operator(functions: tuple[Any, ...], instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for function in functions:
        overload(function, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: operation(a, b)) if _has_lanes(a, b) else None
        )


_add_operator((operator.add, operator.iadd), "fadd")
_add_operator((operator.sub, operator.isub), "fsub")
_add_operator((operator.mul, operator.imul), "fmul")
_add_operator((operator.truediv,), "fdiv")
_negate = _unary(lambda builder, value: builder.fneg(value))
overload(operator.neg, jit_options={"forceinline": True})(
    lambda a: (lambda a: _negate(a)) if _has_lanes(a) else None
)


def llvm_function(operation: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        vector = isinstance(kind, ir.VectorType)
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if vector else kind.intrinsic_name
        signature = ir.FunctionType(kind, [kind] * len(values))
        name = f"llvm.{operation}.{suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)

    return emit


def _emit_choice(builder: Any, low: Any, high: Any, if_less: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", low, high), if_less, otherwise)


def emit_any_less(builder: Any, low: Any, high: Any) -> Any:
    flags = builder.fcmp_ordered("<", low, high)
    if not isinstance(flags.type, ir.VectorType):
        return flags
    word = ir.IntType(flags.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(flags, word), word(0))


sqrt, floor, nearest_whole = (_unary(llvm_function(name)) for name in ("sqrt", "floor", "rint"))
magnitude = _unary(llvm_function("fabs"))
maximum = _binary(lambda builder, a, b: _emit_choice(builder, a, b, b, a))
minimum = _binary(lambda builder, a, b: _emit_choice(builder, b, a, b, a))

where_less: Callable[[Real, Real, Real, Real], Real] = intrinsic(
    lambda _, a, b, c, d: _elementwise(_emit_choice, a, b, c, d)
)
"""`where_less(a, b, c, d)` is `c if a < b else d`, in each lane."""

any_less: Callable[[Real, Real], bool] = intrinsic(
    lambda _, a, b: _elementwise(emit_any_less, a, b, result=types.boolean)
)
"""`any_less(a, b)` is whether `a < b` in some lane."""

multiply_add: Callable[[Real, Real, Real], Real] = intrinsic(
    lambda _, a, b, c: _elementwise(llvm_function("fmuladd"), a, b, c)
)
"""`multiply_add(a, b, c)` is `a * b + c`, as one instruction where the processor has it."""

filled = _binary(lambda _builder, _like, value: value)
"""`filled(like, value)` is `value`, with the lanes and the precision of `like`."""
