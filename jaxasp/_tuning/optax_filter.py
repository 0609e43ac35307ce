"""An optax optimiser as an adaptive filter."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import power
from jaxasp._core.checks import check_number
from jaxasp._core.equation import apply, residual
from jaxasp._core.precision import lenient
from jaxasp._core.pytree import PyTree, static
from jaxasp._filters.contract.base import Filter, FilterState

if TYPE_CHECKING:
    import optax

_BESIDE_ZERO = 0.42  # empirical: of the exponents below 1, so that a square does not underflow


class OptaxFilter(Filter):
    """Give an optax optimiser the gradient ``−a* (b − a·x)`` of ``½ |b − a·x|²`` at each row.

    An optimiser that asks for ``value``, ``grad`` or ``value_fn`` gets those of the row. The stable
    range and the cost are the optimiser's; ``optax.sgd`` gives LMS (Anjum 2015, Eq. 6).

    Args:
        optimizer: A function of the step size, such as ``optax.adam``, so that the step can be
            swept and tuned. Fix its other settings with ``functools.partial``. It may also be a
            finished optimiser, such as an ``optax.chain``.
        step_size: What that function is called with: the learning rate. Leave it out for a finished
            optimiser.

    >>> import optax
    >>> sgd = asp.OptaxFilter(optax.sgd, step_size=0.1)
    >>> print(np.array(asp.adapt(sgd, [1, 2, 3, 4], [1, 2.5, 4, 5.5], taps=2).weights).round(4))
    [0.8068 0.3686]
    """

    optimizer: Any = static()
    step_size: ArrayLike | None = None

    def check(self) -> None:
        if _is_finished(self.optimizer):
            if self.step_size is not None:
                raise ValueError(
                    "optimizer is already built, so it cannot take step_size. Pass the function "
                    "itself, as in asp.OptaxFilter(optax.adam, step_size=0.01)."
                )
        elif not callable(self.optimizer):
            raise TypeError(f"optimizer must be such as optax.adam, got {self.optimizer!r}.")
        elif self.step_size is None:
            raise TypeError("Give step_size too, as in asp.OptaxFilter(optax.adam, 0.01).")
        else:
            check_number("step_size", self.step_size, at_least=0)

    def _built(self) -> "optax.GradientTransformationExtraArgs":
        import optax

        built = self.optimizer if self.step_size is None else self.optimizer(self.step_size)
        if not _is_finished(built):
            raise TypeError(f"optimizer(step_size) must return an optax optimiser, got {built!r}.")
        return optax.with_extra_args_support(built)

    def init_memory(self, weights: Array) -> PyTree:
        def follow(leaf: ArrayLike) -> Array:
            """Optimisers make some scalars in JAX's default precision, not that of the data."""
            if not jnp.issubdtype((leaf := jnp.asarray(leaf)).dtype, jnp.inexact):
                return leaf
            return leaf.astype(jnp.result_type(weights.real, 1j if jnp.iscomplexobj(leaf) else 1))

        return jax.tree.map(follow, self._built().init(weights))

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        return _moved(self, state, row, desired), apply(row, state.weights)

    def _move(self, state: FilterState, row: Array, desired: Array, floor: float) -> FilterState:
        def loss(weights: Array) -> Array:
            return power(residual(weights, row, desired)) / 2

        x = state.weights
        gradient = -row.conj() * residual(x, row, desired)
        if floor:
            gradient = jnp.where(jnp.abs(gradient) < floor, gradient + 2 * floor, gradient)
        extras = {"value": loss(x), "grad": gradient, "value_fn": loss}
        change, memory = self._built().update(gradient, state.memory, x, **extras)
        moved = FilterState(x + change, memory)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, state)


_Arguments = tuple[OptaxFilter, FilterState, Array, Array]


@jax.custom_jvp
def _moved(algorithm: OptaxFilter, state: FilterState, row: Array, desired: Array) -> FilterState:
    return algorithm._move(state, row, desired, floor=0)


@_moved.defjvp
@lenient
def _moved_with_slopes(
    primals: _Arguments, tangents: _Arguments
) -> tuple[FilterState, FilterState]:
    """Adam's √g² has no derivative at 0, as in an empty delay line. Take it just beside 0."""
    floor = float(jnp.finfo(primals[1].weights.dtype).tiny) ** _BESIDE_ZERO
    beside = functools.partial(OptaxFilter._move, floor=floor)
    return _moved(*primals), jax.jvp(beside, primals, tangents)[1]


def _is_finished(optimizer: Any) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")
