"""Three-vectors of traced numbers."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from crawler_env.compiled import tracing
from crawler_env.compiled.tracing import Real, Traced


class Vector(NamedTuple):
    """A three-vector. Arithmetic and NumPy's functions apply to each component."""

    x: Real
    y: Real
    z: Real

    @staticmethod
    def each(function: Callable[..., Real], *arguments: Any) -> "Vector":
        columns = [each if _has_three(each) else [each] * 3 for each in arguments]
        return Vector(*map(function, *columns))

    def __add__(self, other: Any) -> "Vector":
        return self.each(operator.add, self, other)

    def __sub__(self, other: Any) -> "Vector":
        return self.each(operator.sub, self, other)

    def __rsub__(self, other: Any) -> "Vector":
        return self.each(operator.sub, other, self)

    def __mul__(self, other: Any) -> "Vector":
        return self.each(operator.mul, other, self)

    def __truediv__(self, other: Any) -> "Vector":
        return self.__mul__(1.0 / other)

    def __pow__(self, other: Any) -> "Vector":
        return self.each(operator.pow, self, other)

    def __neg__(self) -> "Vector":
        return self.each(operator.neg, self)

    def __abs__(self) -> "Vector":
        return self.each(abs, self)

    def __radd__(self, other: Any) -> "Vector":
        return self.__add__(other)

    def __rmul__(self, other: Any) -> "Vector":
        return self.__mul__(other)

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any) -> "Vector":
        return self.each(getattr(function, method), *arguments)

    def dot(self, other: "Vector") -> Real:
        return self.x * other.x + (self.y * other.y + self.z * other.z)

    def cross(self, other: "Vector") -> "Vector":
        (a, b, c) = self
        (x, y, z) = other
        return Vector(b * z - c * y, c * x - a * z, a * y - b * x)

    def norm(self) -> Real:
        return np.sqrt(self.dot(self))

    def split(self, normal: "Vector") -> tuple["Vector", Real]:
        """The part along a surface with this unit normal, and the component across it."""
        across = self.dot(normal)
        return self - across * normal, across

    def at(self, index: Traced) -> "Vector":
        return Vector(*(tracing.at(each, index) for each in self))

    def total(self, domain: str) -> "Vector":
        return Vector(*(tracing.total(each, domain) for each in self))


ZERO = Vector(0.0, 0.0, 0.0)
UP = Vector(0.0, 0.0, 1.0)


def _has_three(value: Any) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)


def scatter(domain: str, *parts: tuple[Traced, Vector]) -> Vector:
    """`tracing.scatter` for each component."""
    axes = ([(index, vector[axis]) for index, vector in parts] for axis in range(3))
    return Vector(*(tracing.scatter(domain, *each) for each in axes))
