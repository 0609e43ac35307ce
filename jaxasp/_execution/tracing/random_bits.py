"""The rules for ``jax.random``. JAX's own functions say how keys and bits come from Threefry."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.jaxpr_types import Equation, Shaped
from jaxasp._core.unstable import threefry_functions
from jaxasp._execution.ir import arrays
from jaxasp._execution.ir.nodes import Node, Shape, constant, convert, filled
from jaxasp._execution.report import Unsupported
from jaxasp._execution.tracing import threefry, values
from jaxasp._execution.tracing.translate import Translation, rule
from jaxasp._execution.tracing.values import Key


@rule("threefry2x32")
def _threefry(*words: Node, result: Shaped) -> tuple[Node, Node]:
    spread = (arrays.broadcast(x, result.shape, range(len(x.shape))) for x in words)
    return threefry.rounds(*spread)


@rule("iota_2x32_shape")
def _counters(*, result: Shaped) -> list[Node]:
    if result.size >= 2**32:
        raise Unsupported("it draws over 2**32 values at once")
    low = arrays.reshape(convert(arrays.iota((result.size,), 0), np.uint32), result.shape)
    return [filled(constant(0, low.dtype), result.shape), low]


@rule("random_wrap")
def _wrap(words: Node, *, impl: Any) -> Key:
    return values.unpacked(words)


@rule("random_unwrap")
def _unwrap(key: Key) -> Node:
    return values.packed(key)


def _for_each_key(function: Callable[..., Array], keys: Array, *others: Array) -> Array:
    for _ in keys.shape:
        function = jax.vmap(function)
    return function(jax.random.key_data(keys), *others)


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@rule("random_seed")
def _seed(seeds: Node, *, impl: Any, equation: Equation, translation: Translation) -> Key:
    seed = jnp.vectorize(threefry_functions().seed, signature="()->(2)")
    return translation.expand(equation, lambda seeds: _as_keys(seed(seeds)), seeds)


@rule("random_split")
def _split(keys: Key, *, shape: Shape, equation: Equation, translation: Translation) -> Key:
    split = functools.partial(_for_each_key, lambda key: threefry_functions().split(key, shape))
    return translation.expand(equation, lambda keys: _as_keys(split(keys)), keys)


@rule("random_fold_in")
def _fold_in(
    keys: Key, data: Node, *, result: Shaped, equation: Equation, translation: Translation
) -> Key:
    def fold_in(*operands: Array) -> Array:
        spread = (jnp.broadcast_to(x, result.shape) for x in operands)
        return _as_keys(_for_each_key(threefry_functions().fold_in, *spread))

    return translation.expand(equation, fold_in, keys, data)


@rule("random_bits")
def _bits(
    keys: Key,
    *,
    bit_width: int,
    shape: Shape,
    num_streams: int = 1,
    equation: Equation,
    translation: Translation,
) -> Node:
    if num_streams != 1:
        raise Unsupported("it uses random_bits with num_streams")

    def bits(key: Array) -> Array:
        return threefry_functions().random_bits(key, bit_width, shape)

    return translation.expand(equation, functools.partial(_for_each_key, bits), keys)
