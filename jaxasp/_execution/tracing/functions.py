"""Exponentials, logarithms and their kin, as arithmetic that vectorises, to a few roundings."""

import functools
import math
import statistics
from collections.abc import Sequence

import numpy as np

from jaxasp._execution.ir.nodes import (
    Node,
    apply,
    bitcast,
    constant,
    convert,
    equal,
    maximum,
    minimum,
    select,
)

# log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693145751953125, 1.4286068203094173e-06
# Ranges of w, with the degree of the polynomial for each.
_ERF_INV_PIECES: dict[str, list[tuple[float, float, int]]] = {
    "float32": [(0, 5, 9), (5, 17, 9)],
    "float64": [(0, 6.25, 24), (6.25, 16, 20), (16, 37, 18)],
}


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """The constant term comes first."""
    total = constant(coefficients[-1], x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def whole_type(x: Node) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")


def _is_single(x: Node) -> bool:
    return x.dtype == np.float32


def _reduced(x: Node) -> tuple[Node, Node]:
    """``k`` and ``p``, with ``exp(x) = 2ᵏ (1 + p)``."""
    limits = np.finfo(x.dtype)
    reach = 1.1 * limits.maxexp * math.log(2)
    x = minimum(maximum(x, -reach), reach)
    rounder = x.dtype.type(1.5 * 2.0**limits.nmant)  # adding it leaves an integer in the last bits
    rounded = x * (1 / math.log(2)) + rounder
    k = rounded - rounder
    rest = x - k * _LOG_2_HEAD - k * _LOG_2_TAIL
    series = [1 / math.factorial(n) for n in range(2, 8 if _is_single(x) else 14)]
    whole = bitcast(rounded, whole_type(x)) - rounder.view(whole_type(x))
    return whole, rest + rest * rest * polynomial(rest, series)


def _power_of_two(k: Node, dtype: np.dtype) -> Node:
    limits = np.finfo(dtype)
    return bitcast((k + (limits.maxexp - 1)) << limits.nmant, dtype)


def _scaled(x: Node, k: Node) -> Node:
    """``2ᵏ x``, in two halves so that it overflows and underflows as it should."""
    half = k >> 1
    return x * _power_of_two(half, x.dtype) * _power_of_two(k - half, x.dtype)


def exp(x: Node) -> Node:
    k, p = _reduced(x)
    return _scaled(p + 1, k)


def expm1(x: Node) -> Node:
    k, p = _reduced(x)
    power = _power_of_two(k, x.dtype)
    return select(abs(x) < 40, power * p + (power - 1), _scaled(p + 1, k) - 1)


def tanh(x: Node) -> Node:
    k, p = _reduced(2 * minimum(abs(x), 20))
    power = _power_of_two(k, x.dtype)
    grown = power * p + (power - 1)
    return apply("copysign", grown / (grown + 2), x)


def log(x: Node) -> Node:
    """A GPU does not take subnormal numbers for zero, so they are scaled up first."""
    is_small = x < np.finfo(x.dtype).tiny
    found = _log_of_normal(select(is_small, x * 2.0**64, x))
    return select(is_small, found - 64 * math.log(2), found)


def _log_of_normal(x: Node) -> Node:
    """``k log 2 + 2 atanh((m − 1) / (m + 1))``, for ``x = 2ᵏ m`` with ``m`` near 1."""
    bits, word = np.finfo(x.dtype).nmant, bitcast(x, whole_type(x))
    exponent = (word - x.dtype.type(0.5**0.5).view(word.dtype)) >> bits
    near_one = bitcast(word - (exponent << bits), x.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    series = polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(5 if _is_single(x) else 11)])
    usual = convert(convert(exponent, np.int32), x.dtype) * math.log(2) + ratio * series
    beyond = select(equal(x, 0), constant(-np.inf, x.dtype), np.nan)
    return select(x > 0, select(x < np.inf, usual, x), beyond)


def log1p(x: Node) -> Node:
    """The second term is what rounding took from ``1 + x``."""
    near = x + 1
    return _log_of_normal(near) + select(abs(x) < 1, (x - (near - 1)) / near, 0)


def erf_inv(x: Node) -> Node:
    """``x`` times a polynomial in ``w = −log(1 − x²)``, or in the tails one in its root."""
    w = -_log_of_normal((1 - x) * (1 + x))
    root = apply("sqrt", w)
    factor = constant(np.inf, x.dtype)
    for least, most, degree in reversed(_ERF_INV_PIECES[x.dtype.name]):
        middle, half, coefficients = _erf_inv_piece(least, most, degree)
        scaled = ((root if least else w) - middle) * (1 / half)
        factor = select(w >= most, factor, polynomial(scaled, coefficients))
    return factor * x


@functools.cache
def _erf_inv_piece(least: float, most: float, degree: int) -> tuple[float, float, list[float]]:
    """Interpolate at Chebyshev's points. Gives the middle and half width of the range, too."""
    low, high = np.sqrt([least, most]) if least else (least, most)
    middle, half = (low + high) / 2, (high - low) / 2

    def factor(scaled: float) -> float:
        w = (middle + half * scaled) ** (2 if least else 1)
        x = math.sqrt(-math.expm1(-w))
        return -statistics.NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * x)) / (x * 2**0.5)

    chebyshev = np.polynomial.chebyshev
    return (
        middle,
        half,
        list(chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(factor), degree))),
    )
