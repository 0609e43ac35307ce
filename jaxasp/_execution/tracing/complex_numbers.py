"""Complex arithmetic, on a real and an imaginary part."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxasp._execution.ir.nodes import Node, apply, equal, maximum, minimum, select
from jaxasp._execution.tracing import functions


@dataclass(frozen=True)
class Complex:
    real: Node
    imag: Node

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    def __iter__(self) -> Iterator[Node]:
        return iter((self.real, self.imag))

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Smith's method, which squares nothing, with the limits that C gives at 0 and infinity."""
        (a, b), (c, d) = self, other
        is_steep = (abs(c) < abs(d)) | _is_infinite(d)
        small, large = select(is_steep, c, d), select(is_steep, d, c)
        ratio = select(_is_infinite(large), 0 * apply("copysign", 1, small), small / large)
        size = large + select(_is_infinite(large), 0, small * ratio)
        real = select(is_steep, a * ratio + b, a + b * ratio)
        imag = select(is_steep, b * ratio - a, b - a * ratio)
        by_zero = equal(large, 0) & equal(small, 0)
        size = select(by_zero, c, size)
        return Complex(select(by_zero, a, real) / size, select(by_zero, b, imag) / size)

    def __abs__(self) -> Node:
        a, b = abs(self.real), abs(self.imag)
        large, small = maximum(a, b), minimum(a, b)
        ratio = select(small < large, small / large, 1)
        return large * apply("sqrt", ratio * ratio + 1)

    def plus(self, number: float) -> "Complex":
        return Complex(self.real + number, self.imag)


def _is_infinite(x: Node) -> Node:
    return equal(abs(x), np.inf)


def _turned(size: Node, angle: Node) -> Complex:
    imag = select(equal(angle, 0), angle, size * apply("sin", angle))
    return Complex(size * apply("cos", angle), imag)


def sign(z: Complex) -> Complex:
    size = abs(z)
    return Complex(*(select(equal(size, 0), 0, part / size) for part in z))


def sqrt(z: Complex) -> Complex:
    large = apply("sqrt", 0.5 * abs(z.real) + 0.5 * abs(z))
    small = select(
        equal(large, 0), 0, select(_is_infinite(z.imag), large, 0.5 * abs(z.imag) / large)
    )
    imag = apply("copysign", select(z.real < 0, large, small), z.imag)
    return Complex(select(z.real < 0, small, large), imag)


def exp(z: Complex) -> Complex:
    return _turned(functions.exp(z.real), z.imag)


def log(z: Complex) -> Complex:
    return Complex(functions.log(abs(z)), apply("atan2", z.imag, z.real))


def log1p(z: Complex) -> Complex:
    far, (x, y) = log(z.plus(1)), z
    near = 0.5 * functions.log1p(x * (x + 2) + y * y)
    return Complex(select(abs(z) < 0.5, near, far.real), far.imag)


def power(base: Complex, exponent: Complex) -> Complex:
    usual = exp(log(base) * exponent)
    is_zero = equal(base.real, 0) & equal(base.imag, 0) & (exponent.real > 0)
    is_one = equal(exponent.real, 0) & equal(exponent.imag, 0)
    real, imag = (select(is_zero | is_one, 0, part) for part in usual)
    return Complex(select(is_one, 1, real), imag)


def sin(z: Complex) -> Complex:
    x, y = z
    return Complex(apply("sin", x) * apply("cosh", y), apply("cos", x) * apply("sinh", y))


def cos(z: Complex) -> Complex:
    x, y = z
    return Complex(apply("cos", x) * apply("cosh", y), -apply("sin", x) * apply("sinh", y))


def sinh(z: Complex) -> Complex:
    return Complex(*reversed([*sin(Complex(z.imag, z.real))]))


def cosh(z: Complex) -> Complex:
    return cos(Complex(z.imag, -z.real))


def tanh(z: Complex) -> Complex:
    """Beyond the reach, the real part is 1 to the last digit."""
    reach = -math.log(np.finfo(z.real.dtype).eps)
    x, cosine = minimum(maximum(z.real, -reach), reach), apply("cos", z.imag)
    odd = apply("sinh", x)
    size = odd * odd + cosine * cosine
    return Complex(odd * apply("cosh", x) / size, apply("sin", z.imag) * cosine / size)
