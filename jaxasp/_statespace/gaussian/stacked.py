"""The paper's own Kalman filter: one least-squares system that grows with each change of state."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.arrays import EitherArray, as_floats
from jaxasp._core.checks import check_finite, check_size
from jaxasp._core.equation import correct, matmul, residual
from jaxasp._core.pytree import Pytree
from jaxasp._statespace.covariances.roots import adjoint, largest
from jaxasp._statespace.models import data, fields
from jaxasp._statespace.models.resolution import too_coarse, warn_unresolved

_ROUNDING = 10  # empirical: epsilons that each column may add to a singular value


class StackedKalman(Pytree):
    """The stacked system of Anjum (2015), Eq. 22–37, solved as its rows arrive::

        [  A   0  ] [ old ]   [ b  ]      update(A, b)
        [ −F   I  ] [ new ] = [ c  ]      predict(F, c)
        [  0   aᵀ ]           [ bₖ ]      update(a, bₖ)

    It is the Kalman filter and smoother with Q = I, R = I and a diffuse prior. The paper's matrix
    inversion lemma cannot start from the singular Eq. 29, so a triangular factor of the rows so far
    is kept instead. Until they determine every unknown, ``states`` is one of many least-squares
    solutions. With N unknowns kept, a call costs O(N³). Methods return a new system.

    ``predict`` leaves the old states as they are, and ``update`` smooths them. With ``keep=False``
    it drops them and loses nothing about the new one, so the system's size stays fixed, as a
    ``lax.scan`` needs.

    >>> system = asp.StackedKalman.init(1).update([1], 2).predict(1, 3)
    >>> print(system.states[:, 0].round())  # the old state, and the predicted one
    [2. 5.]
    >>> print(system.update([1], 8).states[:, 0].round())  # smoothed, and updated
    [3. 7.]
    """

    states: Array  # (kept, n), oldest first
    root: Array  # (kept·n, kept·n): rootᴴ root is the matrix inverted in Eq. 34 and 36

    @classmethod
    def init(cls, size: int, *, dtype: DTypeLike = float) -> Self:
        """A system with ``size`` unknowns and no rows."""
        check_size("size", size)
        dtype = data.stated_dtype(dtype)
        return cls(jnp.zeros((1, size), dtype), jnp.zeros((size, size), dtype))

    @property
    def mean(self) -> Array:
        """The newest state."""
        return self.states[..., -1, :]

    @property
    def determined(self) -> Array:
        """Whether the rows so far fix every unknown. The unknowns' scales do not matter."""
        return _full_rank(self.root)

    @property
    def cov(self) -> Array:
        """The inverse in Eq. 33: the joint covariance of the states. NaN until ``determined``."""
        inverse = _inverse(self.root)
        return jnp.where(
            self.determined[..., None, None], matmul(inverse, adjoint(inverse)), jnp.nan
        )

    def predict(self, F: ArrayLike, c: ArrayLike | None = None, *, keep: bool = True) -> Self:
        """Add the state ``F x + c`` (Eq. 23, 34). Unless ``keep``, drop those before it."""
        size = self.states.shape[1]
        F, c = as_floats(F=F, c=c)
        F = fields.matrix("F", F, size, size, False)
        c = np.zeros(size, F.dtype) if c is None else _values("c", c, size)
        check_finite("c", c)
        return _predict(*self._alike(F, c), keep=bool(keep))

    def update(self, A: ArrayLike, b: ArrayLike) -> Self:
        """Add rows ``A x = b`` about the newest state (Eq. 36). NaN in ``b`` skips its row."""
        A, b = as_floats(A=A, b=b)
        A = self._rows(A)
        b = _values("b", b, len(A))
        check_finite("b", b, missing=True)
        warn_unresolved(too_coarse(abs(b)), b.dtype)  # the noise is 1
        return _update(*self._alike(A, b))

    def gain(self, A: ArrayLike) -> Array:
        """The gain (kept·n, rows) that `update` would use for the rows ``A`` (Eq. 37)."""
        system, rows = self._alike(self._rows(*as_floats(A=A)))
        return _gain(system.root, _widen(rows, len(system.root)))

    def _rows(self, A: EitherArray) -> EitherArray:
        size = self.states.shape[1]
        if A.size == 0:
            return A.reshape(0, size)
        return fields.matrix("A", A[:, None] if size == 1 == A.ndim else A, None, size, False)

    def _alike(self, *arrays: Any) -> Any:
        """The system and the arrays, in the arrays' precision, and complex if any is."""
        dtype = data.stated_dtype(arrays[0].dtype, self)
        return jax.tree.map(lambda leaf: data.convert(leaf, dtype), (self, *arrays))


def _values(name: str, array: Any, count: int) -> Any:
    if array.size != count or array.shape not in [(), (count,), (count, 1)]:
        raise ValueError(f"{name} must have shape ({count},), a value a row; got {array.shape}.")
    return array.reshape(count)


def _rounding(matrix: Array) -> float:
    """Singular values below this fraction of the largest count as zero."""
    return _ROUNDING * matrix.shape[-1] * float(jnp.finfo(matrix.dtype).eps)


def _column_units(matrix: Array) -> Array:
    """The size of each column. Rank is judged without it, so the unknowns' units do not matter."""
    sizes = lax.stop_gradient(largest(matrix.mT))[..., None, :]
    return jnp.where(sizes == 0, 1, sizes)


def _inverse(matrix: Array) -> Array:
    """A matrix that gives a least-squares solution, as accurately in any units."""
    units = _column_units(matrix)
    return jnp.linalg.pinv(matrix / units, rtol=_rounding(matrix)) / units.mT


def _pinv(matrix: Array) -> Array:
    """Of many solutions, the shortest; `_inverse` adds what small columns lose on the way."""
    unit = jnp.max(_column_units(matrix))
    shortest = jnp.linalg.pinv(matrix / unit, rtol=_rounding(matrix)) / unit
    inverse = _inverse(matrix)
    mended = inverse + shortest - matmul(matmul(inverse, matrix), shortest)
    return jnp.where(_full_rank(matrix), inverse, mended)


def _full_rank(root: Array) -> Array:
    values = jnp.linalg.svdvals(lax.stop_gradient(root / _column_units(root)))
    return values[..., -1] > _rounding(root) * values[..., 0]


def _widen(rows: Array, unknowns: int) -> Array:
    return jnp.pad(rows, ((0, 0), (unknowns - rows.shape[1], 0)))


def _gain(root: Array, rows: Array) -> Array:
    return _pinv(jnp.vstack([root, rows]))[:, len(root) :]


def _compress(rows: Array) -> Array:
    """A triangle with the same normal matrix as ``rows``."""
    # QR has no derivative at low rank. Holding Q fixed there still gives the normal matrix's.
    units = _column_units(rows)
    rows /= units
    fixed, triangle = jnp.linalg.qr(lax.stop_gradient(rows))
    full = _full_rank(triangle)
    moving = jnp.linalg.qr(jnp.where(full, rows, fixed), mode="r")
    return jnp.where(full, moving, matmul(adjoint(fixed), rows)) * units


def _without_rounding(rows: Array, error: float) -> Array:
    """Drop the directions and columns that are within ``error`` of zero: they tell nothing."""
    left, values, _ = jnp.linalg.svd(lax.stop_gradient(rows), full_matrices=False)
    left = jnp.where(values[None] < error, 0, left)
    kept = matmul(left, matmul(adjoint(left), lax.stop_gradient(rows)))
    kept = jnp.where(largest(kept.T)[None] < error, 0, kept)
    return kept + (rows - lax.stop_gradient(rows))


@jax.jit
def _update(system: StackedKalman, A: Array, b: Array) -> StackedKalman:
    x, missing = system.states.reshape(-1), jnp.isnan(b)
    rows, b = _widen(jnp.where(missing[:, None], 0, A), len(x)), jnp.where(missing, 0, b)
    x = correct(x, _gain(system.root, rows), residual(x, rows, b))
    root = _compress(jnp.vstack([system.root, rows]))
    return system.replace(states=x.reshape(system.states.shape), root=root)


@functools.partial(jax.jit, static_argnames="keep")
def _predict(system: StackedKalman, F: Array, c: Array, keep: bool) -> StackedKalman:
    # The new rows can be met exactly, so Eq. 34 leaves the old states as they are.
    following, unknowns = matmul(F, system.mean) + c, len(system.root)
    old = jnp.vstack([system.root, _widen(-F, unknowns)])
    new = jnp.eye(len(old), len(F), -unknowns, dtype=F.dtype)
    if keep:
        states = jnp.vstack([system.states, following])
        return system.replace(states=states, root=_compress(jnp.hstack([old, new])))
    new -= matmul(old, matmul(_inverse(old), new))  # eliminate the old unknowns
    root = _compress(_without_rounding(new, _rounding(old)))
    return system.replace(states=following[None], root=root)
