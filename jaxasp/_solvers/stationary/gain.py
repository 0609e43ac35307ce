"""A stationary method and the result of its set-up, as the linear map that the driver applies."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.pytree import Pytree, static
from jaxasp._solvers.matrices.system_matrix import SystemMatrix

Prepared = TypeVar("Prepared")
_Plain = int | float | complex | str | np.generic | np.dtype


def hook(method: Pytree, name: str) -> Callable[..., Any]:
    """The method of this name, even if a subclass has hidden it with a field or a property."""
    for kind in type(method).__mro__:
        found, is_field = vars(kind).get(name), name in getattr(kind, "__dataclass_fields__", ())
        if not is_field and (callable(found) or isinstance(found, classmethod)):
            return found.__get__(method, type(method))
    raise AttributeError(name)


class _Fixed(Pytree):
    """Keeps a size or a flag from being traced, as the second result of ``cho_factor`` must be."""

    value: _Plain = static()


class Gain(Generic[Prepared], Pytree):
    """``r ↦ K r``."""

    method: Pytree
    prepared: Prepared
    size: int = static()

    def __call__(self, r: Array) -> Array:
        prepared = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Fixed) else leaf,
            self.prepared,
            is_leaf=lambda node: isinstance(node, _Fixed),
        )
        change, name = hook(self.method, "gain")(prepared, r), type(self.method).__name__
        if not isinstance(change, Array | np.ndarray):
            raise TypeError(f"{name}.gain must return the vector K r, got {type(change).__name__}.")
        if change.shape != (self.size,):
            raise ValueError(
                f"{name}.gain must return the vector K r, of shape ({self.size},); got shape "
                f"{change.shape}."
            )
        if jnp.iscomplexobj(change) and not jnp.iscomplexobj(r):
            raise TypeError(
                f"{name}.gain is complex, but A and b are real. Pass a complex b, or return the "
                "real part."
            )
        return jnp.asarray(change).astype(r.dtype)


def set_up(method: Pytree, A: SystemMatrix) -> Gain:
    def held(leaf: _Plain | Array) -> _Fixed | Array:
        if isinstance(leaf, _Plain):
            return _Fixed(leaf)
        if not hasattr(leaf, "dtype") or not hasattr(leaf, "__array__"):
            raise TypeError(
                f"{type(method).__name__}.prepare must return arrays and numbers, alone or in "
                f"tuples, lists or dicts; got a {type(leaf).__name__}. Use them in gain."
            )
        return leaf

    return Gain(method, jax.tree.map(held, hook(method, "prepare")(A)), A.shape[1])
