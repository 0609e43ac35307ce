"""The rules for small solves and factorisations, which XLA leaves to LAPACK: textbook loops."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.jaxpr_types import Equation
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing.translate import Translation, rule
from jaxasp._execution.tracing.values import Value

LARGEST_SOLVE = 48


def _expand(
    function: Callable[..., Array | Sequence[Array]],
    *operands: Value,
    equation: Equation,
    translation: Translation,
) -> Value:
    if max(operands[0].shape[-2:]) > LARGEST_SOLVE:
        raise Unsupported(f"it uses {equation.primitive.name} on over {LARGEST_SOLVE} unknowns")
    for _ in operands[0].shape[:-2]:
        function = jax.vmap(function)
    return translation.expand(equation, function, *operands)


def _row(matrix: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, j, keepdims=False, allow_negative_indices=False)


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Elimination with partial pivoting: the factors, the swaps, and the order that those give."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        matrix, order = carry
        column = _row(matrix.T, j)
        sizes = abs(column.real) + abs(column.imag)
        best = lax.argmax(jnp.where(rows >= j, sizes, -1), 0, jnp.int32)

        def swapped(x: Array) -> Array:
            places = jnp.expand_dims(rows, range(1, x.ndim))
            return jnp.where(places == j, _row(x, best), jnp.where(places == best, _row(x, j), x))

        matrix, column, order = map(swapped, (matrix, column, order))
        pivot = _row(column, j)
        factors = (column / jnp.where(pivot == 0, 1, pivot))[:, None]
        below = jnp.where(columns == j, factors, matrix - factors * _row(matrix, j))
        return (jnp.where((rows[:, None] > j) & (columns >= j), below, matrix), order), best

    (matrix, order), swaps = lax.scan(eliminate, (matrix, rows), min(rows, columns, key=len))
    return matrix, swaps, order


def _cholesky(matrix: Array) -> Array:
    """From the lower triangle. It is NaN if the matrix is not positive definite."""
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        column = _row(rest.T, j)
        pivot = _row(column, j).real
        column = jnp.where(index > j, column / jnp.sqrt(pivot), 0)
        rest -= column[:, None] * column.conj()
        return rest, (jnp.where(index == j, jnp.sqrt(pivot), column), pivot)

    columns, pivots = lax.scan(eliminate, matrix, index)[1]
    return columns.T * jnp.where((pivots > 0).all(), 1, jnp.nan)


def _substitute(triangle: Array, sides: Array, lower: bool, unit_diagonal: bool) -> Array:
    index = jnp.arange(len(triangle))

    def eliminate(sides: Array, j: Array) -> tuple[Array, Array]:
        column = _row(triangle.T, j)
        found = _row(sides, j) if unit_diagonal else _row(sides, j) / _row(column, j)
        return sides - column[:, None] * found, found

    return lax.scan(eliminate, sides, index, reverse=not lower)[1]


rule("lu")(functools.partial(_expand, _lu))
rule("cholesky")(functools.partial(_expand, _cholesky))


@rule("triangular_solve")
def _triangular_solve(
    triangle: Value,
    sides: Value,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
    equation: Equation,
    translation: Translation,
) -> Value:
    def solve(triangle: Array, sides: Array) -> Array:
        flips = transpose_a == left_side  # X A = B is Aᵀ Xᵀ = Bᵀ
        triangle = triangle.conj() if conjugate_a else triangle
        system = triangle.T if flips else triangle, sides if left_side else sides.T
        found = _substitute(*system, lower != flips, unit_diagonal)
        return found if left_side else found.T

    return _expand(solve, triangle, sides, equation=equation, translation=translation)


@rule("custom_linear_solve")
def _solve(
    *operands: Value, const_lengths: Any, jaxprs: Any, translation: Translation
) -> list[Value]:
    """Of its four functions, the others are for derivatives."""
    first = const_lengths.matvec + const_lengths.vecmat
    own, sides = operands[first : first + const_lengths.solve], operands[sum(const_lengths) :]
    return translation.run(jaxprs.solve, [*own, *sides])
