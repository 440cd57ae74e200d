"""Three-vectors as tuples, of floats or of lanes, for compiled code."""

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline
from crawler_env.compiled.lanes import Real, multiply_add
from crawler_env.compiled.rows import Rows

Vector = tuple[Real, Real, Real]


@inline
def load(rows: Rows, row: int) -> Vector:
    return rows[row], rows[row + 1], rows[row + 2]


@inline
def store(rows: Rows, row: int, vector: Vector) -> None:
    rows[row], rows[row + 1], rows[row + 2] = vector


@inline
def add_to(rows: Rows, row: int, vector: Vector) -> None:
    store(rows, row, plus(load(rows, row), vector))


@inline
def vector_in(table: Floats, row: int, column: int) -> Vector:
    return table[row, column], table[row, column + 1], table[row, column + 2]


@inline
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(factor: Real, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def dot(a: Vector, b: Vector) -> Real:
    return multiply_add(a[0], b[0], multiply_add(a[1], b[1], a[2] * b[2]))


@inline
def plus_times(a: Vector, factor: Real, b: Vector) -> Vector:
    return (
        multiply_add(factor, b[0], a[0]),
        multiply_add(factor, b[1], a[1]),
        multiply_add(factor, b[2], a[2]),
    )


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
