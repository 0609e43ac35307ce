"""``solve``: one call for every method and every form of matrix."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.checks import check_instance, check_number, check_size
from jaxasp._core.pytree import cast
from jaxasp._solvers.driver.implicit import default_limit, solve_implicitly
from jaxasp._solvers.driver.loops import for_steps
from jaxasp._solvers.matrices.operators import Operator
from jaxasp._solvers.rules import default_rtol
from jaxasp._solvers.solution import Solution
from jaxasp._solvers.solver import Solver, prepare


def solve(
    algorithm: Solver,
    A: Any,
    b: Any,
    *,
    x0: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    steps: int | None = None,
) -> Solution:
    """Solve ``A x = b`` by an iterative method.

    A converged solve has ``‖b − A x‖ ≤ max(rtol ‖b‖, atol)``, with the residual computed afresh
    from ``x``. :class:`LSQR` and :class:`Landweber` solve least squares, and have
    ``‖Aᴴ(b − A x)‖ ≤ max(rtol ‖Aᴴ b‖, atol)``. More is asked where small rows or columns could hide
    an error: the manual gives the rules. A failure is reported in the result, not raised.

    Args:
        algorithm: Such as ``CG()``, ``SOR(1.5)`` or ``Multigrid(shape)``.
        A: A dense, SciPy sparse, BCOO or BCSR matrix, or a linear function ``x ↦ A x``.
        b: Shape (rows,) or (rows, 1). ``x`` follows it.
        x0: The first guess, zero by default. It gives a rectangular function its width.
        rtol: 1e-8 in double precision and 1e-5 in single, by default.
        atol: An absolute tolerance.
        max_steps: By default ten for each unknown, but from 1000 to 10000. Derivatives are those
            of the exact solution: they reach ``A`` and ``b``, and not the hyperparameters.
        steps: In place of ``max_steps``, take exactly this many. Derivatives then pass through
            the steps, and reach the hyperparameters and ``residual_norms`` too.

    Example:
        >>> sol = asp.solve(asp.CG(), [[2, 1], [1, 3]], [3, 4])
        >>> print(sol.x.round(4), sol.converged, sol.steps)
        [1. 1.] True 2
    """
    check_instance("algorithm", algorithm, Solver, "asp.CG()")
    if steps is not None and max_steps is not None:
        raise ValueError(f"Got steps={steps} and max_steps={max_steps}. Pass only one of them.")
    method, operator, vector, x0 = prepare(algorithm, A, b, x0)
    tolerances = {"rtol": default_rtol(vector.dtype) if rtol is None else rtol, "atol": atol}
    for name, value in tolerances.items():
        check_number(name, value, at_least=0)
        if np.ndim(value):
            raise ValueError(f"{name} must be one number, got shape {np.shape(value)}.")
    problem = (method, operator, vector, x0, *cast(tuple(tolerances.values()), vector.dtype))
    if steps is None:
        max_steps = default_limit(operator.shape) if max_steps is None else max_steps
        check_size("max_steps", max_steps, at_least=0)
        solution = _solve(int(max_steps), *problem)
    else:
        check_size("steps", steps, at_least=0)
        solution = _take_steps(int(steps), *problem)
    column = len(b.shape) == 2 if hasattr(b, "shape") else np.ndim(b[0]) == 1
    return solution.replace(x=solution.x[:, None]) if column else solution


_solve = jax.jit(solve_implicitly, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _take_steps(
    steps: int, method: Solver, A: Operator, b: Array, x0: Array, rtol: Array, atol: Array
) -> Solution:
    return for_steps(method, method._system(A, b, x0), x0, rtol, atol, steps)
