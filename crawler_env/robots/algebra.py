"""Small vectors, quaternions (x, y, z, w) and Cholesky factors, with no allocation."""

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline, routine
from crawler_env.compiled.vectors import Vector, cross, dot, plus, times

Turn = tuple[float, float, float, float]
ZERO = (0.0, 0.0, 0.0)


@inline
def three(array: Floats, start: int = 0) -> Vector:
    return array[start], array[start + 1], array[start + 2]


@inline
def four(array: Floats, start: int = 0) -> Turn:
    return array[start], array[start + 1], array[start + 2], array[start + 3]


@inline
def put(array: Floats, values: tuple[float, ...], start: int = 0) -> None:
    for index in range(len(values)):
        array[start + index] = values[index]


@inline
def add_to(array: Floats, vector: Vector, start: int = 0) -> None:
    put(array, plus(three(array, start), vector), start)


@inline
def length(vector: Vector) -> float:
    return float(dot(vector, vector) ** 0.5)


@inline
def unit_vector(axis: int) -> Vector:
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)


@routine
def rotated(turn: Turn, vector: Vector) -> Vector:
    twice = times(2.0, cross(turn[:3], vector))
    return plus(plus(vector, times(turn[3], twice)), cross(turn[:3], twice))


@inline
def undone(turn: Turn) -> Turn:
    return -turn[0], -turn[1], -turn[2], turn[3]


@routine
def composed(outer: Turn, inner: Turn) -> Turn:
    a, b = outer[:3], inner[:3]
    x, y, z = plus(plus(times(outer[3], b), times(inner[3], a)), cross(a, b))
    return x, y, z, outer[3] * inner[3] - dot(a, b)


@routine
def inner_product(a: Floats, b: Floats) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@routine
def factorise(matrix: Floats) -> None:
    """Replace the lower triangle by L, with L Lᵀ = matrix, and its diagonal by 1 / L's.

    A freedom with no inertia gets 0 there. It cannot move, as in Bullet.
    """
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for index in range(column):
                rest -= matrix[row, index] * matrix[column, index]
            if column < row:
                matrix[row, column] = rest * matrix[column, column]
            else:
                matrix[row, row] = 1.0 / rest**0.5 if rest > 1e-12 * matrix[row, row] else 0.0


@routine
def divide(factor: Floats, vector: Floats) -> None:
    """vector ← L⁻¹ vector"""
    for row in range(len(vector)):
        rest = vector[row]
        for column in range(row):
            rest -= factor[row, column] * vector[column]
        vector[row] = rest * factor[row, row]


@routine
def divide_transposed(factor: Floats, vector: Floats) -> None:
    """vector ← L⁻ᵀ vector"""
    for row in range(len(vector) - 1, -1, -1):
        vector[row] *= factor[row, row]
        for column in range(row):
            vector[column] -= factor[row, column] * vector[row]
