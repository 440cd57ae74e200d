"""Derivatives of traced numbers, forwards (tangents) and backwards (adjoints).

A derivative is traced in its turn, so it can be compiled, or differentiated again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from crawler_env.compiled import tracing
from crawler_env.compiled.tracing import BODY, Real, Traced, is_constant, ordered, traced

_Linear = Callable[[Real], Real]
_PIECEWISE_CONSTANT = (*tracing.COMPARISONS, "floor", "rint", "lookup", "random")


def tangents(results: Iterable[Real], seeds: Mapping[Traced, Real]) -> list[Real]:
    """How fast the results change, if the `seeds`' keys change at those rates."""
    results = list(results)
    found = dict(seeds)
    for value in ordered(results, lambda each: () if each in seeds else each.arguments):
        given = [found.get(each, 0.0) for each in value.arguments]
        if value not in seeds and not all(is_constant(each, 0.0) for each in given):
            found[value] = _tangent(value, given)
    return [found.get(each, 0.0) for each in results]


def _tangent(value: Traced, given: list[Real]) -> Real:
    match value.operation:
        case "gather":
            return tracing.at(given[0], value.detail)
        case "scatter":
            return tracing.scatter(value.domain, *zip(value.detail, given, strict=True))
        case "total":
            return tracing.total(given[0], value.detail)
        case "enter" | "leave":
            return getattr(tracing, value.operation)(value.arguments[1], given[0])
    pairs = zip(_slopes(value), given, strict=False)
    return sum(slope(tangent) for slope, tangent in pairs if not is_constant(tangent, 0.0))


def adjoints(seeds: Iterable[tuple[Real, Real]], inputs: Iterable[Traced]) -> list[Real]:
    """The derivatives by the inputs of a loss, from `seeds`: results, and the derivatives by them.

    A result has the domain of its seed.
    """
    seeds = list(seeds)
    inputs = list(inputs)
    path = ordered(result for result, _ in seeds)
    varied = set(inputs)
    for value in path:
        if value.operation not in _PIECEWISE_CONSTANT and not varied.isdisjoint(value.arguments):
            varied.add(value)
    # What has come back to each number, by the domain or the index through which it came.
    partial_adjoints: defaultdict[Traced, dict[Any, Real]] = defaultdict(dict)

    def pass_back(value: Real, way: Any, adjoint: Real) -> None:
        if isinstance(way, Traced) and value.domain == BODY:
            way = way.domain
        partial_adjoints[value][way] = partial_adjoints[value].get(way, 0.0) + adjoint

    for result, seed in seeds:
        if result in varied:
            pass_back(result, seed.domain if isinstance(seed, Traced) else result.domain, seed)
    for value in reversed(path):
        if value in partial_adjoints and value.arguments:
            adjoint = _summed(value, partial_adjoints[value])
            for argument, (way, share) in zip(value.arguments, _shares(value), strict=False):
                if argument in varied:
                    pass_back(argument, way, share(adjoint))
    return [_summed(each, partial_adjoints[each]) for each in inputs]


def _summed(value: Traced, parts: dict[Any, Real]) -> Real:
    gathered = [(way, part) for way, part in parts.items() if isinstance(way, Traced)]
    found = tracing.scatter(value.domain, *gathered)
    for way, part in parts.items():
        if isinstance(way, str):
            found = found + (part if way == value.domain else tracing.total(part, way))
    return found


def _shares(value: Traced) -> list[tuple[Any, _Linear]]:
    """For each argument: the way back to it, and its share of the value's adjoint."""
    match value.operation:
        case "gather":
            return [(value.detail, _same)]
        case "scatter":
            return [(i.domain, lambda x, i=i: tracing.at(x, i)) for i in value.detail]  # type: ignore[misc]
        case "total":
            return [(value.detail, _same)]
        case "enter" | "leave":  # Going back, one enters where the value left.
            other = tracing.leave if value.operation == "enter" else tracing.enter
            return [(value.domain, lambda x: other(value.arguments[1], x))]
    return [(value.domain, slope) for slope in _slopes(value)]


def _same(change: Real) -> Real:
    return change


def _nothing(_change: Real) -> Real:
    return 0.0


def _either(condition: Real) -> list[_Linear]:
    return [lambda x: np.where(condition, x, 0.0), lambda x: np.where(condition, 0.0, x)]


def _slopes(y: Traced) -> list[_Linear]:
    """For each argument of an operation on single numbers: from its change to that of `y`."""
    a, b, *_ = *y.arguments, None
    match y.operation:
        case "add" | "rounded" | "argument":
            return [_same, _same]
        case "negative":
            return [np.negative]
        case "multiply" | "multiply_add":
            return [lambda x: x * b, lambda x: x * a, _same]
        case "divide":
            return [lambda x: x * (1.0 / b), lambda x: -(x * (1.0 / b)) * y]
        case "sqrt":  # The length of a zero vector gets a slope of 0, and not NaN.
            return [lambda x: x * np.where(y > 0.0, 0.5 * (1.0 / y), 0.0)]
        case "exp":
            return [lambda x: x * y]
        case "log":
            return [lambda x: x / a]
        case "tanh":
            return [lambda x: x * (1.0 - y * y)]
        case "sin":
            return [lambda x: x * np.cos(a)]
        case "cos":
            return [lambda x: -x * np.sin(a)]
        case "power":  # As with a square root, a slope that is infinite at 0 counts as 0.
            return [
                lambda x: x * np.where((a == 0.0) & (b < 1.0), 0.0, b * a ** (b - 1.0)),
                lambda x: x * np.where(a > 0.0, y * np.log(a), 0.0),
            ]
        case "absolute":
            return [lambda x: np.where(a < 0.0, -x, x)]
        case "maximum":
            return _either(a < b)[::-1]
        case "minimum":
            return _either(b < a)[::-1]
        case "where":
            return [_nothing, *_either(a)]
        case "result":
            return [_nothing, *(_partial(y, each) for each in y.arguments[1:])]
        case operation if operation in _PIECEWISE_CONSTANT:
            return []
    raise NotImplementedError(f"{y.operation} has no derivative")


def as_one_operation(function: Callable[..., Real], *arguments: Real) -> Real:
    """`function(*arguments)`, whose derivative by each argument is found forwards, as one number.

    The branch that a `where` did not take may then hold NaN, which an adjoint would pick up.
    """
    kept: list[Traced] = []

    def apart(value: Real) -> Real:
        if isinstance(value, Traced):
            value = traced("argument", value, detail=len(kept))
            kept.append(value)
        return value

    results = function(*tracing.mapped(apart, arguments))
    return tracing.mapped(lambda value: _result(value, kept), results)


def _result(value: Real, arguments: Iterable[Traced]) -> Real:
    if not isinstance(value, Traced):
        return value
    given = set(arguments)
    path = ordered([value], lambda each: () if each in given else each.arguments)
    return traced("result", value, *(each for each in path if each in given))


def _partial(result: Traced, argument: Traced) -> _Linear:
    value, *arguments = result.arguments

    def times_slope(change: Real) -> Real:
        (slope,) = tangents([value], dict.fromkeys(arguments, 0.0) | {argument: 1.0})
        return change * _result(slope, arguments)

    return times_slope
