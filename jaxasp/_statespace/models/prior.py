"""What is known of the first state: a covariance, nothing, or that the model has long run."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.checks import check_choice
from jaxasp._core.pytree import is_concrete
from jaxasp._statespace.covariances.differentiable import Covariance, factor
from jaxasp._statespace.covariances.lyapunov import settled

if TYPE_CHECKING:
    from jaxasp._statespace.models.additive import GaussianModel

_ON_THE_CIRCLE = 32  # empirical: epsilons by which a unit eigenvalue may be computed too small


@jax.tree_util.register_static
class Named(str):
    """A word in place of ``initial_cov``. It stays one, so that it follows ``model.replace``."""


def named(word: str) -> Named:
    check_choice("initial_cov", word, ("diffuse", "stationary"))
    return Named(word)


def chosen_states(value: Sequence[int], size: int) -> tuple[int, ...]:
    items = np.ravel(value).tolist()
    if items and all(isinstance(item, bool) for item in items) and len(items) == size:
        return tuple(np.flatnonzero(items).tolist())
    if any(isinstance(item, bool) or not isinstance(item, numbers.Integral) for item in items):
        raise TypeError(f"diffuse must list states, as in [0], or flag each one; got {value!r}.")
    if any(not -size <= item < size for item in items):
        raise ValueError(f"diffuse lists {items}, but the states are numbered 0 to {size - 1}.")
    return tuple(sorted({item % size for item in items}))


def diffuse_states(model: "GaussianModel") -> np.ndarray:
    """A flag for each state."""
    chosen = np.isin(np.arange(len(model.initial_mean)), getattr(model, "diffuse", ()))
    return chosen | _is(model, "diffuse")


def _is(model: "GaussianModel", word: str) -> bool:
    return isinstance(model.initial_cov, str) and model.initial_cov == word


def _first(model: "GaussianModel", name: str) -> Array:
    return getattr(model, name)[0] if name in model.time_varying else getattr(model, name)


def check_stationary(model: "GaussianModel") -> None:
    if not _is(model, "stationary"):
        return
    if not (model.transition.size and model.process_cov.size):
        raise ValueError('initial_cov="stationary" needs the matrices of at least one step.')
    if not is_concrete(model.transition):
        return
    F, diffuse = _first(model, "transition"), diffuse_states(model)
    for driven, driver in np.argwhere((F != 0) & np.outer(~diffuse, diffuse))[:1]:
        raise ValueError(
            f"State {driven} cannot be stationary, since the diffuse state {driver} drives it. "
            "List it in diffuse too."
        )
    radius = np.abs(np.linalg.eigvals(F[np.ix_(~diffuse, ~diffuse)] * np.float64(1))).max(initial=0)
    if radius > 1 - _ON_THE_CIRCLE * np.finfo(F.dtype).eps:
        raise ValueError(
            f'initial_cov="stationary" needs a stable transition, but it has an eigenvalue of size '
            f'{radius:.6g}, which is not below 1. Use initial_cov="diffuse", or list the states '
            "that do not settle, as in diffuse=[0]."
        )


def finite_part(model: "GaussianModel", derivatives: bool = True) -> Covariance:
    """The prior's covariance, with zeros for the diffuse states."""
    proper = ~diffuse_states(model)

    def masked(matrix: Array) -> Array:
        return matrix if proper.all() else jnp.where(np.outer(proper, proper), matrix, 0)

    if _is(model, "stationary"):
        noise = factor(masked(_first(model, "process_cov")), derivatives)
        return settled(masked(_first(model, "transition")), noise)
    if _is(model, "diffuse"):
        zeros = jnp.zeros((len(proper), len(proper)), model.initial_mean.dtype)
        return Covariance(zeros, zeros if derivatives else None)
    return factor(masked(model.initial_cov), derivatives)
