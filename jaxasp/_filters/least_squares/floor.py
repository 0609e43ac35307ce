"""The one safeguard of the least-squares filters: a floor under what is known of each weight.

With ``P`` the inverse of the rows' correlation and ``E`` a column's energy, ``P[j, j] · E[j]`` is
1 for a column that is unlike the others, and grows as they explain it. Past ``1/ε``, rounding
moves that weight as far as the noise does. Silence, a tone, a filtered or a repeated signal all
lead there. Then each weight is given a ridge of a few ``ε E``, and the fit is ``unresolved``.
Until then nothing is added, so the fit is the textbook's, in any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import divide, energy, epsilon, larger, power
from jaxasp._core.batching import seldom
from jaxasp._core.equation import apply, correct, matmul
from jaxasp._filters.numerics.limits import faintest
from jaxasp._filters.numerics.linalg import ridge_fit

RELATIVE_RIDGE = 1e-4  # the default regularization, over the energy of the first nonzero row
HEADROOM = 8  # the floor, in epsilons: P can then grow for two memories before it is due again
_FELT = 1e-2  # a ridge that is this share of all that is known of a weight has bent it


class Solution(NamedTuple):
    weights: Array
    root: Array  # S, of P = S Sᴴ
    ridge: Array  # in each column, of what neither the rows nor the user gave


def potter(root: Array, row: Array, noise: ArrayLike, scale: ArrayLike = 1) -> tuple[Array, Array]:
    """The gain of an equation with this variance of noise, and ``S`` after it, over ``√noise``.

    With ``f = aᵀS``, Potter's form shrinks ``S`` along ``f`` alone, so ``P`` stays positive.
    ``scale`` is a factor that ``root`` still lacks.
    """
    f = matmul(row, root)
    direction, variance = matmul(root, f.conj()), scale**2 * energy(f)
    length, deviation = jnp.sqrt(noise + variance), jnp.sqrt(noise)
    # A row that shrank S by more than rounding resolves would leave it singular for good.
    spared = larger(deviation, epsilon(root) ** 0.75 * length)
    along = scale**3 / (deviation * length * (length + spared))
    root = root * (scale / deviation) - direction[:, None] * (along * f)
    return direction * (scale**2 / (noise + variance)), root


def variances(root: Array) -> Array:
    """The diagonal of ``P``."""
    return power(root).sum(axis=-1)


def _least(energies: Array) -> Array:
    return lax.stop_gradient(larger(epsilon(energies) * energies, faintest(energies)))


def floored(solution: Solution, energies: Array, centre: Array) -> Solution:
    """With a floor that pulls toward ``centre``, if any weight needs one."""
    index, least = jnp.arange(len(centre)), _least(energies)
    scales = jnp.broadcast_to(jnp.sqrt(HEADROOM * least), centre.shape)

    def hold(found: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, None]:
        weights, root = found
        row = jnp.where(index == item[0], item[1], 0).astype(root.dtype)
        gain, root = potter(root, row, 1.0)
        return (correct(weights, gain, apply(row, centre - weights)), root), None

    def held() -> Solution:
        weights, root = lax.scan(hold, (solution.weights, solution.root), (index, scales))[0]
        return Solution(weights, root, solution.ridge + HEADROOM * least)

    return seldom(jnp.sum(variances(solution.root) * least) > 1, held, solution)


def solved(A: Array, b: Array, ridge: ArrayLike, initial: Array, centre: Array) -> Solution:
    """Ridge regression about ``initial``, from the rows, with a floor about ``centre`` if due."""
    energies = usual_energies(A)
    # A silent column has no unit of its own.
    least = _least(jnp.where(energies > faintest(A), energies, energies.mean()))

    def with_extra(extra: Array, toward: Array) -> Solution:
        mixed = initial + (toward - initial) * (extra / (extra + ridge))
        return Solution(*ridge_fit(A, b, extra + ridge, mixed), extra + rounding(power(A).sum(0)))

    # A ridge far under the floor, only so that S exists.
    exact = with_extra(epsilon(A) ** 0.5 * least, initial)
    is_due = jnp.sum(variances(exact.root) * least) > 1
    return seldom(is_due, lambda: with_extra(HEADROOM * least, centre), exact)


def rounding(energies: Array) -> Array:
    """What the rounding of rows of these energies passes off as knowledge. A click's can matter."""
    return lax.stop_gradient((4 * epsilon(energies)) ** 2 * energies)


def usual_energies(A: Array) -> Array:
    """Each column's energy, were all of its entries like its nonzero ones, less any one click."""
    squares = lax.stop_gradient(power(A))
    is_heard = squares > faintest(A)
    is_usual = is_heard & (squares < squares.max(axis=0))
    chosen = jnp.where(is_usual.any(axis=0), is_usual, is_heard)
    count = chosen.sum(axis=0, dtype=squares.dtype)
    rows = is_heard.any(axis=1).sum(dtype=squares.dtype)
    return rows * divide(jnp.where(chosen, squares, 0).sum(axis=0), count)


def is_past_the_floor(energies: Array, variances: Array) -> Array:
    """For a filter that adds no ridge: whether some weight would need one, or has no variance."""
    return ~jnp.all(energies * variances * (HEADROOM * epsilon(energies)) < 0.5, axis=-1)


def is_bent(ridge: Array, variances: Array) -> Array:
    """Whether a ridge, and not the data, has decided some part of the weights."""
    return jnp.sum(ridge * variances, axis=-1) > _FELT
