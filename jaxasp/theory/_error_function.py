"""Filters of the form ``x ← (1 − leak) x + a* f(e)``, and the moments of their ``f``.

The form is found by trying the filter's own ``update``, so a user's filter needs no declaration.
Given the weights, the excess error of a Gaussian row is Gaussian, of some variance ``ξ``. So by
Stein's lemma all that matters is the mean slope of ``f`` and its mean square, at each ``ξ``.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.pytree import cast
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._filters.contract.setup import Setup
from jaxasp.theory._problems import NoiseLaw
from jaxasp.theory._results import NoTheory
from jaxasp.theory._setting import Setting

_PROBES, _ENTRIES = 128, 2**22
_CELLS = 64  # Gaussians in the mixture that stands for another distribution
_ANGLES = 16


class ErrorFunction(NamedTuple):
    f: Callable[[np.ndarray], np.ndarray]  # the step size included
    leak: float


def of(algorithm: Filter, setting: Setting) -> ErrorFunction | None:
    """None unless the filter has that form at the problem's size, and no memory."""
    dtype, rng = np.dtype(complex if setting.complex else float), np.random.default_rng(0)

    def random(*shape: int) -> np.ndarray:
        values = rng.normal(size=(_PROBES, *shape, 1 + setting.complex)).view(dtype)[..., 0]
        return values * 10 ** rng.uniform(-3, 2, (_PROBES, *[1] * len(shape)))

    def change(x: ArrayLike, a: ArrayLike, e: ArrayLike) -> Array:
        state, row = FilterState(jnp.asarray(x), ()), jnp.asarray(a)
        return cast(algorithm, dtype).update(state, row, jnp.sum(row * x) + e)[0].weights - x

    def f(e: np.ndarray, taps: int) -> np.ndarray:
        with _in_float64():
            one = jnp.eye(1, taps, dtype=dtype)[0]
            along = jax.vmap(lambda e: change(0 * one, one, e)[0])
            parts = np.array_split(e.ravel(), 1 + e.size * taps // _ENTRIES)
            return np.concatenate([*map(along, parts)]).reshape(e.shape)

    x, a, e = random(setting.taps), random(setting.taps), random()
    with _in_float64():
        try:
            weights, memory = algorithm.init_for(Setup(setting.taps, dtype=dtype))
            is_plain = weights.shape == x[0].shape and not (
                weights.any() or jax.tree.leaves(memory)
            )
            if not is_plain or algorithm.rows_per_block():
                return None
            if not np.array_equal(algorithm.read_weights(FilterState(jnp.asarray(x[0]), ())), x[0]):
                return None
            idle = functools.partial(change, a=0 * a[0], e=0 * e[0])
            leak = -float(jax.jvp(idle, [x[0]], [np.ones_like(x[0])])[1][0].real)
            found = np.asarray(jax.vmap(change)(x, a, e))
        except (TypeError, ValueError):
            return None
    for taps in (1, setting.taps):  # the first is far quicker, but f may depend on the length
        with contextlib.suppress(IndexError, TypeError, ValueError):
            wanted = a.conj() * f(e, taps)[:, None] - leak * x
            if np.allclose(found, wanted, rtol=1e-5, atol=1e-12):
                return ErrorFunction(functools.partial(f, taps=taps), leak)
    return None


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """On the CPU, unless ``JAX_PLATFORMS`` leaves it out."""
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    with jax.enable_x64(True), jax.default_device("cpu" if has_cpu else None):
        yield


class Moments(NamedTuple):
    excess: np.ndarray  # the values of ξ at which the others are known
    slope: np.ndarray  # E f′(e), in which a jump counts too
    power: np.ndarray  # E|f(e)|²
    growth: np.ndarray  # of that with ξ


def moments(function: ErrorFunction, noise: NoiseLaw, setting: Setting) -> Moments:
    scale = setting.eigenvalues.mean() * max(setting._norms)
    excess = scale * np.logspace(-16, 6, 441)

    # A standard normal, on a logarithmic grid that resolves a feature of any size near 0.
    radii = np.exp(np.arange(-12, 2.2, 0.04))
    turns = (
        np.exp(2j * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES) if setting.complex else [1, -1]
    )
    density = radii**2 * np.exp(-(radii**2)) if setting.complex else radii * np.exp(-(radii**2) / 2)
    z, weights = (
        np.outer(radii, turns).ravel(),
        np.repeat(density / density.sum(), len(turns)) / len(turns),
    )

    slope, power = np.zeros((2, len(excess)))
    for share, mean, variance in _mixture(noise, setting.complex):
        deviation = np.sqrt(excess + variance)
        values = function.f(mean + deviation[:, None] * z)
        slope += share * (values @ (weights * z.conj())).real / deviation
        power += share * np.abs(values) ** 2 @ weights
    return Moments(excess, slope, power, np.gradient(power, excess))


def _mixture(noise: NoiseLaw, is_complex: bool) -> list[tuple[float, float, float]]:
    """The noise as Gaussians: the share, the mean and the variance of each."""
    kind = noise.distribution
    if is_complex and kind != "gaussian":
        raise NoTheory(f"There is no theory of a nonlinear error under complex {kind} noise.")
    shares, means, variances = np.ones(1), np.zeros(1), np.ones(1)
    if kind == "binary":
        means, variances = np.array([-1, 1]), np.zeros(1)
    elif kind == "uniform":
        means = 3**0.5 * ((2 * np.arange(_CELLS) + 1) / _CELLS - 1)
        variances = np.full(1, (means[1] - means[0]) ** 2 / 4)
    elif kind in ("laplacian", "student-t"):
        half = (noise.dof or 0) / 2
        law = scipy.stats.invgamma(half, scale=half - 1) if half else scipy.stats.expon()
        variances = np.geomspace(law.ppf(1e-6), law.isf(1e-12), _CELLS)
        shares = variances * law.pdf(variances)
    shares, means, variances = np.broadcast_arrays(shares, means, variances)
    rate, level = noise.impulse_rate, noise.variance
    levels = {level: 1 - rate} | ({level * noise.impulse_gain: rate} if rate else {})
    return [
        (
            chance * share / (shares.sum() * sum(levels.values())),
            mean * power**0.5,
            variance * power,
        )
        for power, chance in levels.items()
        for share, mean, variance in zip(shares, means, variances, strict=True)
    ]
