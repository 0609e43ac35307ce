"""Diffusion: a network of filters, each of which averages its weights with its neighbours'."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray, as_array, warn
from jaxasp._core.batching import varying
from jaxasp._core.checks import check_instance, check_number
from jaxasp._core.equation import matmul
from jaxasp._core.pytree import PyTree, is_concrete, static, vector
from jaxasp._filters.contract.base import Filter, FilterState, learn_or_skip
from jaxasp._filters.contract.outputs import first_states
from jaxasp._filters.contract.setup import Setup, refusal
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.least_squares.qr_rls import QRRLS
from jaxasp._filters.least_squares.sliding_rls import SlidingRLS


class Diffusion(Filter):
    """A copy of the ``inner`` filter at each node, which adapts and then combines::

        zₖ = xₖ + Kₖ (bₖ − aₖ·xₖ),    xₖ ← Σ combination[k, l] zₗ

    Round ``LMS`` it is diffusion LMS, which is stable in the mean if each node is. A step costs the
    inner filters', and O(nodes² · n).

    Node ``k`` takes column ``k`` of the input and of the desired signal, and the weights are
    ``(taps, nodes)``. A row of ``run`` has that shape, flattened. For several input channels at
    each node, the input's columns are ``(channels, nodes)``, flattened, and the weights
    ``(taps · channels, nodes)``. A node whose sample is missing still combines.

    Args:
        inner: The filter at each node, such as ``LMS``, ``NLMS`` or ``RLS``. It must take single
            rows, and have weights that can be averaged, which those of ``QRRLS`` and ``SlidingRLS``
            cannot. Other wrappers go here, and not round ``Diffusion``.
        combination: ``(nodes, nodes)``. Row ``k`` holds the shares that node ``k`` takes, which are
            non-negative and sum to 1. Many papers use the transpose. The identity gives separate
            filters, and ``Diffusion.metropolis`` makes one from a graph.
        combine_first: Swap the two stages, so that each node combines and then adapts.

    >>> pair = asp.Diffusion(asp.NLMS(step_size=1), [[0.75, 0.25], [0, 1]])
    >>> asp.adapt(pair, [[1, 1]], [[4, 8]], taps=1).weights.round(4)
    Array([[5., 8.]], dtype=float32)
    """

    inner: Filter
    combination: ArrayLike = vector()
    combine_first: bool = static(default=False, kw_only=True)

    def check(self) -> None:
        check_instance("inner", self.inner, Filter, "asp.LMS(0.01)")
        matrix = 1.0 * _square("combination", self.combination)
        check_number("combination", matrix, at_least=0)
        if is_concrete(matrix) and not _sum_to_one(matrix):
            remedy = "Transpose it" if _sum_to_one(matrix.T) else "Try Diffusion.metropolis"
            sums = np.sum(matrix, axis=1)
            raise ValueError(
                f"Each row of combination must sum to 1, but they give {sums.min():g} to "
                f"{sums.max():g}. {remedy}."
            )
        self._set(combination=matrix)
        if is_concrete(matrix) and np.trace(matrix) < len(matrix) and _refits(self.inner):
            warn(
                "QRRLS and SlidingRLS fit their weights anew to their own rows, and so lose what "
                "the nodes share. Use RLS in Diffusion."
            )

    @staticmethod
    def metropolis(adjacency: ArrayLike) -> np.ndarray:
        """The Metropolis combination for a symmetric matrix that is nonzero at each link."""
        links = np.asarray(_square("adjacency", adjacency)) != 0
        if (links != links.T).any():
            raise ValueError("adjacency must be symmetric, since each link goes both ways.")
        links &= ~np.eye(len(links), dtype=bool)
        shares = links / (1 + np.maximum.outer(links.sum(axis=1), links.sum(axis=1)))
        return shares + np.diag(1 - shares.sum(axis=1))

    def joins_outputs(self) -> bool:
        return True

    def init_for(self, setup: Setup) -> FilterState:
        nodes = np.shape(self.combination)[0]
        if setup.outputs != nodes or setup.channels % nodes:
            raise ValueError(
                f"combination has {nodes} nodes, so the input and the desired signal each need a "
                f"column for each. They have {setup.channels} and {setup.outputs}."
            )
        node = setup.replace(channels=setup.channels // nodes, outputs=1, initial=None)
        self._check_inner(node)
        return first_states(self.inner, node, setup)

    def _check_inner(self, node: Setup) -> None:
        """Weights can be averaged only if they mean the same at each node, whatever its memory."""
        weights, memory = jax.eval_shape(lambda: first_state(self.inner, node))
        memories = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), memory)

        def read(weights: Array, memory: PyTree, _: Array) -> Array:
            return self.inner.read_weights(FilterState(weights, memory))

        is_bound = any(varying(read, (None, 0, 0), weights, memories, jnp.zeros(1)))
        is_bound |= bool(refusal(self.inner, node.replace(initial=jnp.zeros(weights.shape))))
        if is_bound or self.inner.rows_per_block():
            raise ValueError(
                f"inner is {type(self.inner).__name__}, whose weights cannot be averaged at each "
                "step. Choose a filter such as LMS, NLMS or RLS."
            )

    def update(self, state: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
        def learn(own: FilterState, row: Array, desired: Array) -> tuple[FilterState, Array]:
            return learn_or_skip(self.inner, own, row, desired, jnp.isnan(desired))

        def combined(state: FilterState) -> FilterState:
            return state._replace(weights=matmul(self.combination, state.weights))

        rows = row.reshape(-1, np.shape(self.combination)[0]).T
        state = combined(state) if self.combine_first else state
        state, outputs = jax.vmap(learn)(state, rows, desired.ravel())
        return state if self.combine_first else combined(state), outputs.reshape(desired.shape)

    def read_weights(self, state: FilterState) -> Array:
        return jax.vmap(self.inner.read_weights, out_axes=1)(state)


def _refits(part: object) -> bool:
    inside = vars(part).values() if isinstance(part, Filter) else ()
    return isinstance(part, QRRLS | SlidingRLS) or any(map(_refits, inside))


def _square(name: str, value: ArrayLike) -> EitherArray:
    matrix = as_array(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be (nodes, nodes), got shape {matrix.shape}.")
    return matrix


def _sum_to_one(rows: EitherArray) -> bool:
    return np.allclose(np.sum(rows, axis=1), 1, rtol=1e-6)
