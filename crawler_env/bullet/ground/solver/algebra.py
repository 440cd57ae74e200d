"""Small vectors, quaternions (x, y, z, w) and Cholesky factors, with no allocation."""

from math import sqrt

from numpy import uintp as unsigned

from crawler_env.bullet.ground.solver.vectors import Vector, cross, dot, plus, times
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import inline, routine

Quaternion = tuple[float, float, float, float]
ZERO = (0.0, 0.0, 0.0)
_ROUNDING = 1e-12  # A pivot below this share of the dof's own inertia counts as zero.


@inline
def vec3(array: Floats, start: int = 0) -> Vector:
    """Read three entries of an array as a vector."""
    return array[start], array[start + 1], array[start + 2]


@inline
def quat(array: Floats, start: int = 0) -> Quaternion:
    """Read four entries of an array as a quaternion."""
    return array[start], array[start + 1], array[start + 2], array[start + 3]


@inline
def put(array: Floats, values: tuple[float, ...], start: int = 0) -> None:
    """Write a vector or a quaternion into an array."""
    array[start], array[start + 1], array[start + 2] = values[:3]
    if len(values) > 3:
        array[start + 3] = values[-1]


@inline
def add_to(array: Floats, vector: Vector, start: int = 0) -> None:
    put(array, plus(vec3(array, start), vector), start)


@inline
def length(vector: Vector) -> float:
    return sqrt(dot(vector, vector))


@inline
def unit_vector(axis: int) -> Vector:
    return (
        1.0 if axis == 0 else 0.0,
        1.0 if axis == 1 else 0.0,
        1.0 if axis == 2 else 0.0,
    )


@inline
def rotated(turn: Quaternion, vector: Vector) -> Vector:
    twice = times(2.0, cross(turn[:3], vector))
    return plus(plus(vector, times(turn[3], twice)), cross(turn[:3], twice))


@inline
def matrix_of(turn: Quaternion) -> tuple[Vector, Vector, Vector]:
    x, y, z, w = turn
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    )


@inline
def conjugate(turn: Quaternion) -> Quaternion:
    return -turn[0], -turn[1], -turn[2], turn[3]


@inline
def composed(outer: Quaternion, inner: Quaternion) -> Quaternion:
    a = outer[:3]
    b = inner[:3]
    x, y, z = plus(plus(times(outer[3], b), times(inner[3], a)), cross(a, b))
    return x, y, z, outer[3] * inner[3] - dot(a, b)


@inline
def inner_product(a: Floats, b: Floats) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@routine
def factorise(matrix: Floats, mass: Floats, filled: Ints) -> None:
    """Replace the lower triangle by L, with Lᵀ L = matrix, and its diagonal by 1 / L's.

    Working from the outer dofs inward keeps the zeros between a tree's branches. A dof with no
    inertia, beside that in `mass`, gets 0 on the diagonal. It cannot move, as in Bullet.
    `filled` is scratch space of the matrix's size.
    """
    for row in range(len(filled) - 1, -1, -1):
        line = matrix[row]
        has_inertia = mass[row, row] > 0.0 and line[row] > _ROUNDING * mass[row, row]
        inverse = 1.0 / sqrt(line[row]) if has_inertia else 0.0
        line[row] = inverse
        count = 0
        for column in range(row):  # List the nonzero columns, with no branch to mispredict.
            filled[count] = column
            count += line[column] != 0.0
        for place in range(count):
            outer = unsigned(filled[place])
            share = line[outer] * inverse * inverse
            other = matrix[outer]
            for column in filled[: place + 1]:
                other[unsigned(column)] -= share * line[unsigned(column)]
        for column in range(row):
            line[column] *= inverse


@inline
def solve_upper(factor: Floats, vector: Floats) -> None:
    """Replace `vector` by L⁻ᵀ vector. For an impulse, half its square is then the energy."""
    for row in range(len(vector) - 1, -1, -1):
        if vector[row]:
            value = vector[row] * factor[row, row]
            vector[row] = value
            for column in range(row):
                vector[column] -= factor[row, column] * value


@inline
def solve_lower(factor: Floats, vector: Floats) -> None:
    """Replace `vector` by L⁻¹ vector. After `solve_upper`, that completes matrix⁻¹ vector."""
    for row in range(len(vector)):
        rest = vector[row]
        for column in range(row):
            rest -= factor[row, column] * vector[column]
        vector[row] = rest * factor[row, row]
