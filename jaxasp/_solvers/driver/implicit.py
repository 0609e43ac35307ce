"""Derivatives of the exact solution, at the cost of more solves and with no stored iterates."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import epsilon
from jaxasp._core.precision import precise
from jaxasp._solvers.driver.loops import to_tolerance
from jaxasp._solvers.krylov.lsqr import LSQR
from jaxasp._solvers.matrices.operators import Function, LinearMap, Operator, transpose
from jaxasp._solvers.multigrid.cycle import Cycle
from jaxasp._solvers.norms import largest
from jaxasp._solvers.rules import default_rtol
from jaxasp._solvers.solution import Solution
from jaxasp._solvers.solver import Solver
from jaxasp._solvers.system import scaled

_Arguments = tuple[Solver, Operator, Array, Array, Array, Array]


def default_limit(shape: tuple[int, int]) -> int:
    return min(max(10 * shape[1], 1000), 10_000)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_implicitly(
    limit: int, method: Solver, A: Operator, b: Array, x0: Array, rtol: Array, atol: Array
) -> Solution:
    # Without the barrier, XLA would do the set-up for a constant A slowly, while compiling.
    A = lax.optimization_barrier(A)
    x0 = jnp.where(largest(b) == 0, 0, x0)
    return to_tolerance(method, method._system(A, b, x0), x0, rtol, atol, limit)


def _inverses(
    method: Solver, A: Operator, rtol: Array, limit: int, trusted: Array
) -> tuple[LinearMap, LinearMap]:
    """Functions that apply ``A⁺`` and its transpose."""

    def apply(b: Array, *, flip: bool) -> Array:
        operator = lax.optimization_barrier(A)
        gain = method._gain(operator, b.dtype)
        if flip:
            for part in jax.tree.leaves(gain, is_leaf=lambda node: isinstance(node, Cycle)):
                b = part.solvable(b) if isinstance(part, Cycle) else b
            operator = Function(transpose(operator, A.shape[1]), shape=A.shape[::-1])
            gain = None if gain is None else transpose(gain, A.shape[0])
        x0 = jnp.zeros(operator.shape[1], b.dtype)
        system = scaled(operator, gain, b, x0, method._least_squares)
        result = to_tolerance(method, system, x0, rtol, jnp.zeros_like(rtol), limit)
        first, last = result.residual_norms[0], result.residual_norms[-1]
        usable = last <= jnp.sqrt(jnp.maximum(rtol, epsilon(b))) * first
        # A derivative has no status, so a failure that the solution's own would hide is NaN.
        return jnp.where(usable | ~trusted, result.x, jnp.nan)

    return functools.partial(apply, flip=False), functools.partial(apply, flip=True)


def _invert(product: LinearMap, b: Array, inverse: LinearMap, transposed: LinearMap) -> Array:
    return lax.custom_linear_solve(
        lambda x: product(x), b, lambda _, v: inverse(v), lambda _, v: transposed(v)
    )


def _invert_hermitian(product: LinearMap, b: Array, inverse: LinearMap) -> Array:
    return _invert(product, b, inverse, lambda v: inverse(v.conj()).conj())


@solve_implicitly.defjvp
@precise
def _derivative(limit: int, primals: _Arguments, tangents: _Arguments) -> tuple[Solution, Solution]:
    method, A, b, x0, rtol, _ = primals
    solution = solve_implicitly(limit, *primals)
    x, (rows, columns) = solution.x, A.shape
    if rows != columns or (method._rectangular and not isinstance(method, LSQR)):
        method = LSQR()  # it tends to the same x, and serves for A and its transpose alike
    rtol = jnp.where(rtol > 0, rtol, default_rtol(b.dtype))
    limit = max(limit, default_limit(A.shape))
    inverse, transposed = _inverses(method, A, rtol, limit, solution.converged)

    def adjoint_inverse(v: Array) -> Array:
        return transposed(v.conj()).conj()

    def change(function: Callable[[Operator, Array, Array], Array]) -> Array:
        return jax.jvp(function, (A, b, x0), tuple(tangents[1:4]))[1]

    def nearest(M: Operator, b: Array, x0: Array) -> Array:
        """The solution of a wide system that is nearest to ``x0``."""
        y = _invert_hermitian(
            lambda y: M(M.adjoint(y)), b - M(x0), lambda v: adjoint_inverse(inverse(v))
        )
        return x0 + M.adjoint(y)

    if rows == columns:
        dx = _invert(A, change(lambda A, b, _: b - A(x)), inverse, transposed)
    elif rows > columns:
        dx = _invert_hermitian(
            lambda v: A.adjoint(A(v)),
            change(lambda A, b, _: A.adjoint(b - A(x))),
            lambda v: inverse(adjoint_inverse(v)),
        )
    else:
        dx = change(nearest)
    none = np.zeros((), jax.dtypes.float0)
    return solution, Solution(dx, none, none, none, jnp.zeros_like(solution.residual_norms))  # type: ignore[arg-type]
