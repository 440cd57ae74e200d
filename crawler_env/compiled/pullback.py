"""Reverse-mode derivatives of small compiled functions, so that no law is written a third time.

While numba compiles a caller, the function's Python source is run on `Traced` numbers. Their
arithmetic emits the instructions, and notes how to pass a weight back. A walk through those notes
in reverse then emits the derivative. Each way through the function's `if`s is traced in turn.
"""

import functools
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted

from crawler_env.compiled import lanes
from crawler_env.compiled.lanes import TINY, LanesType, emit_any_less, llvm_function, llvm_type

Result = TypeVar("Result")


class Trace:
    """One way through a function. `choices` has the outcome of each `if` that is known so far."""

    def __init__(
        self, builder: Any, kind: Any, choices: dict[Any, bool], others: list[Any]
    ) -> None:
        self.builder, self._kind, self._choices, self._others = builder, kind, choices, others
        self.notes: list[tuple[Traced, Callable[[Any], None]]] = []
        self.comparisons = 0

    def number(self, value: Any) -> "Traced":
        if isinstance(value, Traced):
            return value
        return Traced(self, ir.Constant(self._kind, [float(value)] * self._kind.count), fixed=True)

    def result(self, value: Any, pass_back: Callable[[Any], None]) -> "Traced":
        self.notes.append((traced := Traced(self, value), pass_back))
        return traced

    def choose(self, question: Any, emit_answer: Callable[[], Any]) -> bool:
        """Follow "yes", and leave "no" for a later trace."""
        if question not in self._choices:
            yes, no = self.builder.append_basic_block(), self.builder.append_basic_block()
            self.builder.cbranch(emit_answer(), yes, no)
            self._others.append((no, self._choices | {question: False}))
            self._choices[question] = True
            self.builder.position_at_end(yes)
        return self._choices[question]


class Traced:
    """Lanes of numbers, and the weight that has come back to them."""

    def __init__(self, trace: Trace, value: Any, fixed: bool = False) -> None:
        self.trace, self.value, self._fixed = trace, value, fixed
        self.weight: Any = None

    def take(self, weight: Any, factor: Any = None) -> None:
        builder = self.trace.builder
        if self._fixed:
            return
        if self.weight is None:
            self.weight = weight if factor is None else builder.fmul(weight, factor)
        elif factor is None:
            self.weight = builder.fadd(self.weight, weight)
        else:
            self.weight = llvm_function("fmuladd")(builder, weight, factor, self.weight)

    def __add__(self, other: Any) -> "Traced":
        return _add(self, other)

    def __sub__(self, other: Any) -> "Traced":
        return _add(self, -other)

    def __rsub__(self, other: Any) -> "Traced":
        return _add(-self, other)

    def __mul__(self, other: Any) -> "Traced":
        return _multiply(self, other)

    def __truediv__(self, other: Any) -> "Traced":
        return _divide(self, other)

    def __rtruediv__(self, other: Any) -> "Traced":
        return _divide(other, self)

    def __neg__(self) -> "Traced":
        negated = self.trace.builder.fneg
        return self.trace.result(negated(self.value), lambda weight: self.take(negated(weight)))

    __radd__, __rmul__ = __add__, __mul__


class Options:
    """A word of flags that is known only when the code runs."""

    def __init__(self, trace: Trace, value: Any) -> None:
        self._trace, self.value = trace, value

    def __and__(self, flags: int) -> bool:
        builder, word = self._trace.builder, self.value
        return self._trace.choose(
            flags,
            lambda: builder.icmp_signed("!=", builder.and_(word, word.type(flags)), word.type(0)),
        )


def _operation(rule: Callable[..., Result]) -> Callable[..., Result]:
    """`rule(trace, *numbers)`, for arguments of which some may be plain floats."""

    def apply(*arguments: Any) -> Result:
        trace = next(each.trace for each in arguments if isinstance(each, Traced))
        return rule(trace, *map(trace.number, arguments))

    return apply


@_operation
def _add(trace: Trace, a: Traced, b: Traced) -> Traced:
    def pass_back(weight: Any) -> None:
        a.take(weight)
        b.take(weight)

    return trace.result(trace.builder.fadd(a.value, b.value), pass_back)


@_operation
def _multiply(trace: Trace, a: Traced, b: Traced, added: Traced | None = None) -> Traced:
    def pass_back(weight: Any) -> None:
        a.take(weight, b.value)
        b.take(weight, a.value)
        if added is not None:
            added.take(weight)

    if added is None:
        return trace.result(trace.builder.fmul(a.value, b.value), pass_back)
    fused = llvm_function("fmuladd")(trace.builder, a.value, b.value, added.value)
    return trace.result(fused, pass_back)


@_operation
def _divide(trace: Trace, a: Traced, b: Traced) -> Traced:
    builder = trace.builder
    quotient = builder.fdiv(a.value, b.value)

    def pass_back(weight: Any) -> None:
        share = builder.fmul(weight, builder.fdiv(trace.number(1).value, b.value))
        a.take(share)
        b.take(share, builder.fneg(quotient))

    return trace.result(quotient, pass_back)


@_operation
def _sqrt(trace: Trace, a: Traced) -> Traced:
    root = Traced(trace, llvm_function("sqrt")(trace.builder, a.value), fixed=True)
    # The floor gives the length of a zero vector a slope of 0, and not NaN.
    slope = 0.5 / _maximum(root, TINY)
    return trace.result(root.value, lambda weight: a.take(weight, slope.value))


@_operation
def _where_less(trace: Trace, a: Traced, b: Traced, less: Traced, otherwise: Traced) -> Traced:
    builder, zero = trace.builder, trace.number(0).value
    flags = builder.fcmp_ordered("<", a.value, b.value)

    def pass_back(weight: Any) -> None:
        less.take(builder.select(flags, weight, zero))
        otherwise.take(builder.select(flags, zero, weight))

    return trace.result(builder.select(flags, less.value, otherwise.value), pass_back)


@_operation
def _any_less(trace: Trace, a: Traced, b: Traced) -> bool:
    trace.comparisons += 1
    question = ("comparison", trace.comparisons)
    return trace.choose(question, lambda: emit_any_less(trace.builder, a.value, b.value))


def _maximum(a: Any, b: Any) -> Any:
    return _where_less(a, b, b, a)


_RULES: dict[int, Callable[..., Any]] = {
    id(lanes.sqrt): _sqrt,
    id(lanes.multiply_add): _multiply,
    id(lanes.where_less): _where_less,
    id(lanes.any_less): _any_less,
    id(lanes.maximum): _maximum,
    id(lanes.minimum): lambda a, b: _where_less(b, a, b, a),
    id(lanes.magnitude): lambda a: _where_less(a, 0.0, -a, a),
    id(lanes.filled): lambda like, value: like.trace.number(value),
}


class _TracedModule:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _for_tracing(getattr(self._module, name))


def _for_tracing(thing: Any) -> Any:
    """What stands in for a global name of compiled code."""
    if isinstance(thing, ModuleType):
        return _TracedModule(thing)
    if is_jitted(thing):
        return functools.partial(_call_source, thing.py_func)
    return _RULES.get(id(thing), thing)


def _call_source(source: Any, *arguments: Any) -> Any:
    names = {name: _for_tracing(thing) for name, thing in source.__globals__.items()}
    return FunctionType(source.__code__, names)(*arguments)


def _unpacked(trace: Trace, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        values = cgutils.unpack_tuple(trace.builder, value, len(kind))
        parts = [_unpacked(trace, *part) for part in zip(kind, values, strict=True)]
        return kind.instance_class(*parts) if hasattr(kind, "instance_class") else tuple(parts)
    if kind == types.none:
        return None
    return Traced(trace, value) if isinstance(kind, LanesType) else Options(trace, value)


def _seed(results: Any, weights: Any) -> None:
    if isinstance(weights, tuple):
        for pair in zip(results, weights, strict=True):
            _seed(*pair)
    elif weights is not None:
        results.take(weights.value)


def _packed_weights(context: Any, trace: Trace, kind: Any, thing: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        parts = [_packed_weights(context, trace, *part) for part in zip(kind, thing, strict=True)]
        return context.make_tuple(trace.builder, kind, parts)
    if isinstance(thing, Options):
        return thing.value
    # Adding -0 changes no number, so the compiler drops that addition. Adding 0 changes -0.
    return trace.number(-0.0).value if thing.weight is None else thing.weight


def _lanes_in(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return next(filter(None, map(_lanes_in, kind)), None)
    return kind if isinstance(kind, LanesType) else None


def pullback(function: Any) -> Callable[[Any, Any], Any]:
    """`back(arguments, weights)` for compiled callers: the weights that pass back to the arguments.

    `function` is an `inline` one that touches no memory. Its arguments are lanes, one word of
    options, and tuples of those. `weights` is shaped like its result, with None for any part that
    has no weight.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape, vector = signature.return_type, llvm_type(_lanes_in(signature.return_type))
        found = cgutils.alloca_once(builder, context.get_value_type(shape))
        end, ways = builder.append_basic_block(), [(builder.block, {})]  # type: ignore[var-annotated]
        while ways:
            block, choices = ways.pop()
            builder.position_at_end(block)
            trace = Trace(builder, vector, choices, ways)
            arguments, weights = map(_unpacked, (trace, trace), signature.args, values)
            _seed(_call_source(function.py_func, *arguments), weights)
            for result, pass_back in trace.notes[::-1]:
                if result.weight is not None:
                    pass_back(result.weight)
            builder.store(_packed_weights(context, trace, shape, arguments), found)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(found)

    back: Callable[[Any, Any], Any] = intrinsic(
        lambda _, arguments, weights: (arguments(arguments, weights), generate)
    )
    return back
