"""A user's force as text: plain arithmetic, which a model file can hold.

A formula looks like Python, but is never run as Python. It is read by the few rules below, which
know numbers, names, operators and a list of functions.
"""

import ast
import math
import operator
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from crawler_env import checks
from crawler_env.compiled import tracing
from crawler_env.compiled.tracing import Real, Traced, ordered
from crawler_env.errors import InputError

MAX_LENGTH = 20_000
_LONGEST_PART = 70
_FUNCTIONS = {
    **dict.fromkeys((*tracing.FUNCTIONS, "abs"), 1),
    **dict.fromkeys(tracing.FUNCTIONS_OF_TWO, 2),
    "where": 3,
}
_OPERATORS: dict[type, Callable[..., Real]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_TEMPLATES = {
    "add": "({}) + ({})",
    "multiply": "({}) * ({})",
    "multiply_add": "({}) * ({}) + ({})",
    "divide": "({}) / ({})",
    "power": "({}) ** ({})",
    "negative": "-({})",
    "less": "({}) < ({})",
    "less_equal": "({}) <= ({})",
    "equal": "({}) == ({})",
    "not_equal": "({}) != ({})",
}


def symbol(name: str) -> Traced:
    return tracing.traced("symbol", detail=name)


def formula_of(results: list[Real]) -> str:
    """The text of numbers traced from `symbol`s. A long or repeated part gets its own line."""
    path = ordered(results)
    lines = list[str]()
    uses = Counter([*results, *(each for value in path for each in value.arguments)])
    texts: dict[Traced, str] = {}

    def text_of(value: Real) -> str:
        return texts[value] if isinstance(value, Traced) else _number(value)

    for value in path:
        parts = list(map(text_of, value.arguments))
        call = f"{value.operation}({', '.join(parts)})"
        text = value.detail or _tidied(_TEMPLATES.get(value.operation, call).format(*parts))
        if parts and (uses[value] > 1 or len(text) > _LONGEST_PART):
            lines.append(f"_{len(lines) + 1} = {text}")
            text = f"_{len(lines)}"
        texts[value] = text
    return "\n".join([*lines, ", ".join(map(text_of, results))])


def only_where(condition: str, formula: str) -> str:
    """A formula that gives the same where `condition` holds, and 0 elsewhere."""
    *steps, last = ast.parse(formula.strip()).body
    assert isinstance(last, ast.Expr)
    results = last.value.elts if isinstance(last.value, ast.Tuple) else [last.value]
    confined = ", ".join(f"where({condition}, {ast.unparse(each)}, 0)" for each in results)
    return "\n".join([*map(ast.unparse, steps), confined])


def _number(value: Any) -> str:
    if math.isinf(value):
        return "1e999" if value > 0 else "-1e999"
    return repr(checks.number("a number in the force", float(value)))


def _tidied(text: str) -> str:
    return ast.unparse(ast.parse(text)).replace("+ -", "- ")


def evaluate(formula: str, names: Mapping[str, Real]) -> Real:
    """Evaluate a formula on floats, arrays or traced numbers. Several results come as a tuple."""
    if len(formula) > MAX_LENGTH:
        raise InputError(f"it has {len(formula):,} characters; use {MAX_LENGTH:,} or fewer")
    known = dict(names)
    try:
        *steps, last = ast.parse(formula.strip()).body
        with np.errstate(all="ignore"):  # As in compiled code, `where` computes both branches.
            for step in steps:
                match step:
                    case ast.Assign([ast.Name(name)], value):
                        known[name] = _value(value, known)
                    case _:
                        raise InputError(f"{ast.unparse(step)!r} is no line like `name = 1 + x`")
            match last:
                case ast.Expr(ast.Tuple(parts)):
                    return tuple(_value(part, known) for part in parts)
                case ast.Expr(value):
                    return _value(value, known)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"it cannot be read ({error}); write plain arithmetic") from None
    raise InputError("its last line is no value; end with the force itself")


def _value(node: ast.expr, known: Mapping[str, Real]) -> Real:
    def applied(function: Callable[..., Real], *parts: ast.expr) -> Real:
        return 1.0 * function(*(_value(part, known) for part in parts))  # A truth is 1 or 0.

    match node:
        case ast.Constant(int() | float() as number):
            return np.float64(number)
        case ast.Name() | ast.Attribute() | ast.Subscript():
            return known[checks.choice("the name", ast.unparse(node), known)]
        case ast.BinOp(a, sign, b) | ast.Compare(a, [sign], [b]) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], a, b)
        case ast.UnaryOp(sign, a) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], a)
        case ast.Call(ast.Name(name), parts, []) if _FUNCTIONS.get(name) == len(parts):
            return applied(getattr(np, name), *parts)
    raise InputError(
        f"{ast.unparse(node)!r} is not allowed; use + - * / **, comparisons, and the functions "
        + ", ".join(_FUNCTIONS)
    )
