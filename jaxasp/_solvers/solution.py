"""What a solve returns."""

import enum

import numpy as np
from jax import Array

from jaxasp._core.pytree import Pytree

RUNNING = -1  # never leaves the loop


class SolverStatus(enum.IntEnum):
    """Why a solve ended. Compare it with ``Solution.status``.

    ``CONVERGED`` means that the residual ``r = b − A x`` is within ``atol``, or that
    ``‖W r‖ ≤ rtol ‖b‖``. The diagonal matrix ``W`` keeps an equation that is written in small units
    from being overlooked. It is the identity if the rows are within a factor of 100 in size::

        Wᵢ = max(1, typical / (100 sᵢ))
        sᵢ = Σⱼ |Aᵢⱼ|, which for a function is estimated from six products
        typical = ‖b‖ / ‖b / s‖

    For :class:`LSQR` and :class:`Landweber` it means that ``‖Aᴴ r‖`` is within ``atol``, or that
    ``‖Aᴴ r‖ ≤ rtol ‖Aᴴ b‖`` and one of three tests holds, since that norm overlooks small columns
    and singular values. The last two are those of SciPy's ``lsqr``::

        ‖W r‖ / ‖b‖ ≤ 4 ‖Aᴴ r‖ / ‖Aᴴ b‖     nothing is hidden
        ‖W r‖ ≤ c₁ ‖b‖                      r is small
        ‖Âᴴ r‖ ≤ c₂ ‖Â‖ ‖W⁻¹ r‖             r is orthogonal to the columns

    ``Â`` is ``A`` with each column divided by its estimated length. In double precision ``c₁`` is
    ``rtol`` and ``c₂`` is ``100 rtol``; in single, both are ``rtol / 10``. Once the method's
    running value of ``r`` has met the rule, the true one may miss the last test by as much as the
    rounding of ``x`` explains.

    Rounding stops the relative residual near ``ε ‖A‖ ‖x‖ / ‖b‖``, for the dtype's precision ε. Near
    there, a matrix's residual is computed with half as many digits again. A function's cannot be,
    so an estimate of its rounding error counts against it.
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STAGNATED = 2
    BREAKDOWN = 3
    NON_FINITE = 4


_MESSAGES = {
    SolverStatus.CONVERGED: "Converged: the true residual is within the tolerance.",
    SolverStatus.STEP_LIMIT: (
        "Reached the step limit. If residual_norms is falling, allow more steps or add a "
        "preconditioner; if it is rising, change the method."
    ),
    SolverStatus.STAGNATED: (
        "Stagnated: the residual stopped falling. Loosen rtol or use float64 if it is already "
        "small. Otherwise raise GMRES's restart, precondition rows or columns that differ in "
        "size, or use LSQR if there is no exact solution. With periodic or Neumann edges all "
        "round, subtract the mean of b."
    ),
    SolverStatus.BREAKDOWN: (
        "Breakdown: A or the preconditioner is singular, or is not definite where it must be. "
        "Use MINRES for indefinite, GMRES for nonsymmetric and LSQR for singular systems. With "
        "periodic or Neumann edges all round, subtract the mean of b."
    ),
    SolverStatus.NON_FINITE: (
        "Met a non-finite value: the iteration diverged, or the input holds NaN or infinity. "
        "Check the input, lower the step size or relaxation, or use GMRES. If A is traced, "
        "check Multigrid's shape and periodic."
    ),
}


class Solution(Pytree):
    """The result of :func:`solve`. Under ``vmap`` every field has one entry for each system.

    If ``b`` has several columns, ``x`` has as many, and the other fields have an entry for each.

    After a failure, ``x`` is the iterate with the least residual, allowing for rounding, which may
    be ``x0``. At the step limit the last iterate is kept unless its residual is over 10 times the
    best, since a healthy residual can rise for a while. CG offers a weighted mean of its iterates
    as its best. So if a singular system has no exact solution, CG and MINRES without a
    preconditioner end at the least possible residual, though not at the shortest ``x``.

    Attributes:
        x: The last iterate, or the best if the solve failed at a clearly worse one.
        converged: Whether the true residual of ``x`` is within the tolerance.
        steps: How many steps were taken.
        status: A :class:`SolverStatus` value.
        residual_norms: Entry k is ``‖b − A x‖`` after k steps, or ``‖Aᴴ(b − A x)‖`` for least
            squares. Its length is the step limit plus one, and the final value repeats to the
            end. That value is the true one for ``x``. Between restarts, Krylov methods and
            Landweber give their recurrence's value.
    """

    x: Array
    converged: Array
    steps: Array
    status: Array
    residual_norms: Array

    @property
    def message(self) -> str:
        """The status in words, with a remedy. For a batch, a line for each status with a count."""
        if np.ndim(self.status) == 0:
            return _MESSAGES[SolverStatus(int(self.status))]
        counts = zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
        total = np.size(self.status)
        return "\n".join(f"{n} of {total}: {_MESSAGES[SolverStatus(s)]}" for s, n in counts)
