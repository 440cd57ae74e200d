"""Numbers that remember how they were computed.

A function that is called with `Traced` numbers leaves a graph of its arithmetic. That one graph
gives the machine code, the derivatives and the formula of a user's force. NumPy's common functions
work on traced numbers, so a law reads, and also runs, as plain NumPy.

A number belongs to a *domain*: there is one for the body, or one for each mass, link and so on.
`at`, `scatter` and `total` lead from one domain to another.

Equal expressions are one object, and arithmetic with 0 and 1 drops out. So a flat ground's normal,
(0, 0, 1), and a planar body's y cost nothing.
"""

import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NoReturn, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from crawler_env.errors import InputError
from crawler_env.locks import process_lock

Real: TypeAlias = Any
"""A float, an array of floats, or a `Traced` number."""

BODY = "body"
TINY = 1e-35
"""A floor for divisors, which float32 can hold too."""

COMPARISONS = ("less", "less_equal", "equal", "not_equal")
FUNCTIONS = ("sqrt", "exp", "log", "tanh", "sin", "cos", "absolute", "floor", "rint")
FUNCTIONS_OF_TWO = ("power", "minimum", "maximum")


class Traced(NDArrayOperatorsMixin):
    """`operation(*arguments)`. A `precise` number is float64 also in a float32 program.

    Its operators call NumPy's functions, which come back to `_RULES`. A comparison gives 1 or 0.
    """

    __slots__ = ("__weakref__", "arguments", "detail", "domain", "operation", "precise")
    operation: str
    arguments: tuple[Real, ...]
    detail: Any
    domain: str
    precise: bool

    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a force runs for all links or masses at once, so `if`, `and`, `or`, `min` and `max` "
            "cannot ask about its inputs; write np.where(condition, if_true, if_false), "
            "np.minimum or np.maximum, and join conditions with & and |"
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            "a force's inputs are no plain floats, so the `math` module cannot take them; use "
            "NumPy's functions, as in np.sqrt(x)"
        )

    def __array_ufunc__(self, function: Any, method: str, *arguments: Real, **options: Any) -> Real:
        if isinstance(options.get("out", [None])[0], Traced):  # From `x += y`
            del options["out"]
        if any(hasattr(each, "each") for each in arguments):
            return NotImplemented  # A vector applies the function to each component.
        return _rule_for(function.__name__, method == "__call__" and not options)(*arguments)

    def __array_function__(self, function: Any, _types: Any, arguments: Any, options: Any) -> Real:
        return _rule_for(function.__name__, not options)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        """A loaded number goes through `traced`, so that equal expressions stay one object."""
        make = partial(traced, detail=self.detail, domain=self.domain, precise=self.precise)
        return make, (self.operation, *self.arguments)


_interned: WeakValueDictionary[Any, Traced] = WeakValueDictionary()
_interning = process_lock()


def traced(
    operation: str,
    *arguments: Real,
    detail: Any = None,
    domain: str | None = None,
    precise: bool | None = None,
) -> Traced:
    """The one number for `operation(*arguments)`.

    By default it has its arguments' domain, and is precise if any of them is.
    """
    arguments = tuple(each if isinstance(each, Traced) else _plain(each) for each in arguments)
    identities = (id(each) if isinstance(each, Traced) else repr(each) for each in arguments)
    key = (operation, detail, *identities)
    with _interning:
        number = _interned.get(key)
        if number is None:
            inputs = [each for each in arguments if isinstance(each, Traced)]
            domains = {domain} if domain else {each.domain for each in inputs} - {BODY}
            number = Traced()
            number.operation = operation
            number.arguments = arguments
            number.detail = detail
            (number.domain,) = domains or {BODY}
            number.precise = any(each.precise for each in inputs) if precise is None else precise
            _interned[key] = number
    return number


def _plain(value: Any) -> float:
    if isinstance(value, numbers.Real | np.bool_) or (
        isinstance(value, np.ndarray) and not value.ndim
    ):
        return float(value)
    raise InputError(
        f"a force cannot compute with a {type(value).__name__}; use single numbers, and give a "
        "list with a value for each link or mass as one of the force's constants"
    )


def is_constant(value: Real, constant: float) -> bool:
    return isinstance(value, numbers.Real) and value == constant


def _is(operation: str, value: Real) -> bool:
    return isinstance(value, Traced) and value.operation == operation


def _negative(a: Real) -> Real:
    if not isinstance(a, Traced):
        return -_plain(a)
    return a.arguments[0] if _is("negative", a) else traced("negative", a)


def _add(a: Real, b: Real) -> Real:
    """`a + b`. A sum with a product is fused here, so that it rounds alike in every program."""
    for one, other in ((a, b), (b, a)):
        if is_constant(one, 0.0):
            return other
        if _is("negative", one) and one.arguments[0] is other:
            return 0.0
    for one, other in ((a, b), (b, a)):
        if _is("multiply", one):
            return traced("multiply_add", *one.arguments, other)
        if _is("negative", one) and _is("multiply", one.arguments[0]):
            first, second = one.arguments[0].arguments
            return traced("multiply_add", _negative(first), second, other)
    return traced("add", a, b)


def _multiply(a: Real, b: Real) -> Real:
    for one, other in ((a, b), (b, a)):
        if is_constant(one, 0.0):
            return 0.0
        if is_constant(one, 1.0) or is_constant(one, -1.0):
            return other if one > 0 else _negative(other)
        if _is("negative", one):
            return _negative(_multiply(one.arguments[0], other))
    return traced("multiply", a, b)


def _divide(a: Real, b: Real) -> Real:
    return a if is_constant(a, 0.0) or is_constant(b, 1.0) else traced("divide", a, b)


def _power(a: Real, b: Real) -> Real:
    if is_constant(b, 0.0):
        return 1.0
    return a if is_constant(b, 1.0) else traced("power", a, b)


def _truth(a: Real) -> Real:
    return a if isinstance(a, Traced) and a.operation in COMPARISONS else 1.0 * (a != 0.0)


def _where(condition: Real, a: Real, b: Real) -> Real:
    if vector := next((each for each in (a, b) if hasattr(each, "each")), None):
        return vector.each(np.where, condition, a, b)
    if not isinstance(condition, Traced):
        return a if condition else b
    if a is b or (not isinstance(b, Traced) and is_constant(a, _plain(b))):
        return a
    return traced("where", _truth(condition), a, b)


def _operation(name: str, precise: bool | None = None) -> Callable[..., Real]:
    return lambda *arguments: traced(name, *arguments, precise=precise)


_RULES: dict[str, Callable[..., Real]] = {
    **{name: _operation(name) for name in (*FUNCTIONS, *FUNCTIONS_OF_TWO)},
    **{name: _operation(name, precise=False) for name in COMPARISONS},
    "add": _add,
    "subtract": lambda a, b: _add(a, _negative(b)),
    "negative": _negative,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "where": _where,
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _truth(a) * _truth(b) > 0.0),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _truth(a) + _truth(b) > 0.0),
    **dict.fromkeys(("logical_not", "invert"), lambda a: a == 0.0),
    "positive": lambda a: a,
    "fmax": _operation("maximum"),  # The instruction keeps its first argument if either is NaN.
    "square": lambda a: a * a,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "sign": lambda a: (a > 0.0) - (a < 0.0),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
}


def _rule_for(name: str, plain_call: bool) -> Callable[..., Real]:
    if name not in _RULES or not plain_call:
        known = ", ".join((*FUNCTIONS, *FUNCTIONS_OF_TWO, "sign", "hypot", "clip", "where"))
        raise InputError(f"a force cannot use np.{name} in this way; it can call {known}")
    return _RULES[name]


def rounded(value: Real) -> Real:
    """The value in the program's own precision."""
    needed = isinstance(value, Traced) and value.precise
    return traced("rounded", value, precise=False) if needed else value


def at(value: Real, index: Traced) -> Real:
    """`value[index]`: for each link, say, the value of its first mass."""
    if not isinstance(value, Traced) or value.domain == BODY:
        return value
    return traced("gather", value, detail=index, domain=index.domain)


def scatter(domain: str, *parts: tuple[Traced, Real]) -> Real:
    """For each element of `domain`, the sum of the parts' values whose index names it."""
    kept = [(index, value) for index, value in parts if not is_constant(value, 0.0)]
    if not kept:
        return 0.0
    indices, values = zip(*kept, strict=True)
    return traced("scatter", *values, detail=indices, domain=domain)


def total(value: Real, domain: str) -> Real:
    return 0.0 if is_constant(value, 0.0) else traced("total", value, detail=domain, domain=BODY)


def least(value: Real, domain: str) -> Real:
    """The minimum over a domain, which is infinite if the domain is empty."""
    return traced("least", value, detail=domain, domain=BODY)


def only_where(condition: Traced, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` where the condition holds, and else 0.

    The work is skipped, also in the derivatives, if the condition holds for no crawler of a block.
    """
    inside = mapped(lambda value: enter(condition, value), arguments)
    return mapped(lambda value: leave(condition, value), function(*inside))


def enter(condition: Traced, value: Real) -> Real:
    return traced("enter", value, condition) if isinstance(value, Traced) else value


def leave(condition: Traced, value: Real) -> Real:
    return 0.0 if is_constant(value, 0.0) else traced("leave", value, condition)


def mapped(function: Callable[[Real], Real], values: Any) -> Any:
    """The function of each number in nested tuples, named or not."""
    if not isinstance(values, tuple):
        return function(values)
    parts = [mapped(function, each) for each in values]
    return type(values)(*parts) if hasattr(values, "_fields") else tuple(parts)


def ordered(
    results: Iterable[Real], inputs_of: Callable[[Traced], Iterable[Real]] = lambda x: x.arguments
) -> list[Traced]:
    """All that the results are computed from, each after its inputs."""
    found: dict[Traced, None] = {}
    stack = [(each, False) for each in reversed(list(results))]
    while stack:
        value, ready = stack.pop()
        if ready:
            found[value] = None
        elif isinstance(value, Traced) and value not in found:
            stack.append((value, True))
            stack += [(each, False) for each in reversed([*inputs_of(value)])]
    return list(found)


def evaluated(
    results: Iterable[Real], given: Mapping[Traced, Real], fields: Mapping[str, Any]
) -> list[Real]:
    """The results in NumPy, from `given` numbers and from `fields` (..., elements or size) by name.

    It cannot cross from one domain to another.
    """
    results = list(results)
    values = dict(given)
    for each in ordered(results, lambda x: () if x in given else x.arguments):
        if each.operation == "input" and each not in given:
            field, part = each.detail
            array = np.asarray(fields[field.name], float)
            values[each] = array if field.size == 1 else array[..., part, None]
        elif each not in given:
            function = _IN_NUMPY.get(each.operation) or getattr(np, each.operation)
            values[each] = 1.0 * function(*(values.get(x, x) for x in each.arguments))
    return [values.get(each, each) for each in results]


_IN_NUMPY: dict[str, Callable[..., Real]] = {
    "multiply_add": lambda a, b, c: a * b + c,
    "leave": lambda value, condition: np.where(condition, value, 0.0),
    **dict.fromkeys(("rounded", "enter", "argument", "result"), lambda value, *_: value),
}
