"""The generalised minimum residual method, restarted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxasp._core.arrays import divide, epsilon, power, sqrt
from jaxasp._core.checks import check_size
from jaxasp._core.equation import matmul
from jaxasp._core.pytree import static
from jaxasp._solvers.krylov.base import Krylov, advanced, rotation
from jaxasp._solvers.norms import largest, norm
from jaxasp._solvers.solver import Iterate
from jaxasp._solvers.system import System

_DEPENDENT = 4  # empirical: a pivot this many epsilons of its column is rounding


class _Memory(NamedTuple):
    V: Array  # orthonormal rows, and zeros from row k + 1
    Z: Array | None  # K applied to each, if there is a K
    Q: Array  # the rotations so far, multiplied out: Q H = R
    R: Array
    length: Array  # of the residual at the restart
    k: Array


class GMRES(Krylov[_Memory]):
    """Restarted GMRES, for any square ``A`` (Anjum 2015, §11.6).

    Each step adds ``A K v`` to an orthonormal basis ``V``, and ``x = x0 + K V y`` has the least
    ``‖b − A x‖`` in that space. After ``restart`` steps the basis is dropped, so the residual never
    rises but may stagnate. A step costs one product, one use of the ``preconditioner`` K, and
    8 · restart · n operations. It keeps ``restart`` vectors, or twice that with a preconditioner.

    Example:
        >>> print(asp.solve(asp.GMRES(), [[0, 1], [-1, 0]], [1, 0]).x)
        [0. 1.]
    """

    restart: int = static(default=30)

    def __post_init__(self) -> None:
        check_size("restart", self.restart)
        super().__post_init__()

    def _memory(self, system: System, x: Array, r: Array) -> _Memory:
        size, length = min(self.restart, r.size), norm(r)
        V = jnp.zeros((size + 1, r.size), r.dtype).at[0].set(divide(r, length))
        Z = None if system.gain is None else jnp.zeros_like(V[1:])
        Q, R = jnp.eye(size + 1, dtype=r.dtype), jnp.eye(size, dtype=r.dtype)
        return _Memory(V, Z, Q, R, length, jnp.int32(0))

    def _advance(self, system: System, iterate: Iterate[_Memory]) -> Iterate[_Memory]:
        V, Z, Q, R, length, k = iterate.memory
        z = system.precondition(V[k])
        w, column = system.product(z), jnp.zeros_like(Q[0])
        for _ in range(2):  # classical Gram-Schmidt is as good as the modified one if done twice
            overlap = matmul(V, w.conj()).conj()
            w, column = w - matmul(overlap, V), column + overlap
        below = norm(w)

        column = matmul(Q, column)
        cos, sin, pivot = rotation(column[k], below)
        rounding = _DEPENDENT * epsilon(w) * (norm(column) + below)
        broke = pivot <= rounding  # A K is singular on this space, so the new vector is left out
        top, bottom = cos.conj() * Q[k] + sin * Q[k + 1], cos * Q[k + 1] - sin * Q[k]
        memory = _Memory(
            V.at[k + 1].set(divide(w, below)),
            None if Z is None else Z.at[k].set(z),
            Q.at[k].set(top).at[k + 1].set(bottom),
            R.at[:, k].set(column[:-1].at[k].set(jnp.where(broke, 1, pivot))),
            length,
            jnp.where(broke, k, k + 1),
        )
        estimate = jnp.where(broke, iterate.norm, length * sqrt(power(bottom[0])))
        spent = (k + 1 == len(R)) | (below <= rounding)
        gauge = iterate.first_gauge * divide(estimate, length)  # r itself is not at hand
        return advanced(iterate, iterate.x, memory, estimate, gauge, broke=broke, spent=spent)

    def _current(self, system: System, iterate: Iterate[_Memory]) -> Array:
        V, Z, Q, R, length, k = iterate.memory
        y = solve_triangular(R, jnp.where(jnp.arange(len(R)) < k, length * Q[:-1, 0], 0))
        return iterate.x + matmul(y, V[:-1] if Z is None else Z)

    def _fallback(self, system: System, iterate: Iterate[_Memory]) -> Array:
        """Leave out the last vectors, if they add more rounding error than they remove residual."""
        V, Z, Q, R, length, k = iterate.memory
        used = jnp.arange(len(R)) < k
        removed = jnp.where(used, length * Q[:-1, 0], 0)
        # Column j has the coefficients after j + 1 steps.
        Y = solve_triangular(R, jnp.triu(jnp.broadcast_to(removed[:, None], R.shape)))
        later = matmul(jnp.triu(jnp.ones(R.shape, length.dtype), 1), power(removed))
        rounding = epsilon(R) * largest(jnp.where(used, R, 0)) * jnp.sum(jnp.abs(Y), axis=0)
        scores = sqrt(later + iterate.norm**2) + rounding
        y = Y[:, jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores))]
        return iterate.x + matmul(y, V[:-1] if Z is None else Z)
