"""``solve``: one call for every method and every form of matrix."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_instance, check_one_number, check_size
from jaxasp._core.precision import lenient, precise
from jaxasp._core.pytree import cast
from jaxasp._core.unstable import for_many_small_loops
from jaxasp._solvers.driver.implicit import default_limit, solve_implicitly
from jaxasp._solvers.driver.loops import for_steps
from jaxasp._solvers.matrices.host import sharing_programs
from jaxasp._solvers.matrices.inputs import MatrixLike, VectorsLike
from jaxasp._solvers.matrices.operators import Operator
from jaxasp._solvers.multigrid.hierarchy import Coarsened
from jaxasp._solvers.rules import default_rtol
from jaxasp._solvers.solution import Solution
from jaxasp._solvers.solver import Solver, read_problem


@lenient
def solve(
    algorithm: Solver,
    A: MatrixLike,
    b: VectorsLike,
    *,
    x0: VectorsLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    steps: int | None = None,
) -> Solution:
    """Solve ``A x = b`` by an iterative method.

    A converged solve has ``‖b − A x‖ ≤ max(rtol ‖b‖, atol)``, with the residual computed afresh
    from ``x``. :class:`LSQR` and :class:`Landweber` solve least squares, and have
    ``‖Aᴴ(b − A x)‖ ≤ max(rtol ‖Aᴴ b‖, atol)``. More is asked where small rows or columns could hide
    an error: :class:`SolverStatus` gives the rules. A failure is reported in the result, not
    raised. If ``b`` is zero the answer is zero, unless ``steps`` or a ``damp`` is given.

    The overall scale of ``A`` and ``b`` does not matter. Rows or columns in different units slow
    Richardson, Landweber and the Krylov methods, and such columns slow Kaczmarz.

    Derivatives are those of the exact solution. They cost further solves and store no iterates.
    They reach ``b``, a dense or JAX sparse ``A``, any array that a function ``A`` uses, and a
    ``damp``, but no other setting. They assume that ``A`` has full rank, or that :class:`Multigrid`
    has a singular one and ``b`` stays consistent. If the solve for a derivative fails, it is NaN.

    A ``LinearOperator`` is called in Python for each product, which on a GPU costs a copy each way.
    It is also applied to a vector of ones, to check it, and a few times more to judge its scale.
    LSQR, Landweber and all derivatives need its ``rmatvec``, and no derivative reaches inside it. A
    new one of the same shape compiles nothing, except under ``jit`` or when stepping by hand. A
    program that calls one cannot be exported, or kept in JAX's compilation cache.

    Args:
        algorithm: Such as ``CG()``, ``SOR(1.5)`` or ``Multigrid(shape)``.
        A: A dense, SciPy sparse, BCOO or BCSR matrix, a linear function ``x ↦ A x`` written with
            ``jax.numpy``, or SciPy's ``LinearOperator``. Sparse input stays sparse.
        b: Shape (rows,) or (rows, k). ``x`` follows it. Several columns share the set-up, but each
            is a solve of its own, with its own entry in the result's other fields.
        x0: The first guess, zero by default: one vector, or a column for each of ``b``. It gives a
            rectangular function its width.
        rtol: 1e-8 in double precision and 1e-5 in single, by default.
        atol: An absolute tolerance.
        max_steps: By default ten for each unknown, but from 1000 to 10000. A new value compiles
            again.
        steps: In place of ``max_steps``, take exactly this many, and return the last iterate.
            Derivatives then pass through the steps, and reach the method's settings and
            ``residual_norms`` too.

    Example:
        >>> sol = asp.solve(asp.CG(), [[2, 1], [1, 3]], [3, 4])
        >>> print(sol.x.round(4), sol.converged, sol.steps)
        [1. 1.] True 2
    """
    check_instance("algorithm", algorithm, Solver, "asp.CG()")
    if steps is not None and max_steps is not None:
        raise ValueError(f"Got steps={steps} and max_steps={max_steps}. Pass only one of them.")
    method, operator, vector, x0 = read_problem(algorithm, A, b, x0)
    tolerances = {"rtol": default_rtol(vector.dtype) if rtol is None else rtol, "atol": atol}
    for name, value in tolerances.items():
        check_one_number(name, value, at_least=0)
    problem = (method, operator, vector, x0, *cast(tuple(tolerances.values()), vector.dtype))
    limit = default_limit(operator.shape) if max_steps is None else max_steps
    name, count = ("max_steps", limit) if steps is None else ("steps", steps)
    check_size(name, count, at_least=0)
    run = _solve_on_a_grid if isinstance(operator, Coarsened) else _solve
    with sharing_programs(problem) as (problem, calls_back):
        solution = run(int(count), steps is None, *problem)
        solution = jax.block_until_ready(solution) if calls_back else solution
    is_column = vector.ndim == 1 and _is_matrix(b)
    return solution.replace(x=solution.x[:, None]) if is_column else solution


def _is_matrix(b: Any) -> bool:
    return len(b.shape) == 2 if hasattr(b, "shape") else np.ndim(b[0]) == 1


@precise
def _run(count: int, stops: bool, method: Solver, A: Operator, *rest: Array) -> Solution:
    b, x0, rtol, atol = rest

    def one(b: Array, x0: Array) -> Solution:
        if stops:
            return solve_implicitly(count, method, A, b, x0, rtol, atol)
        return for_steps(method, method._system(A, b, x0), x0, rtol, atol, count)

    if b.ndim == 1:
        return one(b, x0)
    solutions = jax.vmap(one)(b, x0)
    return solutions.replace(x=solutions.x.T)


_solve = jax.jit(_run, static_argnums=(0, 1))
_solve_on_a_grid = jax.jit(_run, static_argnums=(0, 1), compiler_options=for_many_small_loops())
