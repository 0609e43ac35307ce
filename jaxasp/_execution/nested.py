"""Kernels inside a user's own ``jit`` and ``vmap``.

There we learn only later whether a loop is differentiated or batched, and on which device it runs.
So it stays one operation, which holds both of its forms, until JAX asks. A derivative, another
device or an export gets the plain form. One CPU gets a kernel, with a batch in lanes.

That kernel compiles without our options for XLA, so it is written to need none: it has
``short_sums``, and nothing large that could be worked out while compiling.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._execution import constants, jaxprs, lanes, rewriting, safety, short_sums, sizing
from jaxasp._execution.kernel import as_kernel
from jaxasp._execution.unstable import Tracer, bind, nested, two_form_primitive

_LOOPS = {"scan", "while"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Forms:
    fast: Any  # jaxprs
    plain: Any
    in_lanes: bool  # whether a batch of it is best run in lanes
    x64: bool  # JAX's mode when they were traced, which may have changed since

    def __repr__(self) -> str:
        return "..."


def obstacle(fast: Any, plain: Any) -> str | None:
    if any(isinstance(c, Tracer) for form in (fast, plain) for c in jaxprs.constants(form)):
        return "it closes over a traced value"
    if any(map(constants.may_fold_to_large, _loop_bodies(fast))):
        return "it builds a large constant, which a kernel inside your jit cannot hold"
    return safety.obstacle(fast)


def either(fast: Any, plain: Any, operands: Sequence[Any], in_lanes: bool) -> list[Array]:
    """The results of two jaxprs that mean the same, in which there is no ``obstacle``."""
    forms = _Forms(fast, plain, in_lanes, jax.dtypes.canonicalize_dtype(float) == jnp.float64)
    return _operation()(*operands, forms=forms, batched=(False,) * len(operands))


@functools.cache
def _operation() -> Callable[..., Any]:
    return two_form_primitive("jaxasp_loop", _shapes, _plain, _on_one_cpu, _batch)


# In these, each operand that is `batched` has a leading axis, and then so has every result.


def _shapes(*operands: Any, forms: _Forms, batched: tuple[bool, ...]) -> list[Any]:
    size = _batch_shape(operands, batched)
    return [jax.ShapeDtypeStruct((*size, *x.shape), x.dtype) for x in forms.plain.out_avals]


def _batch_shape(operands: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    return next((x.shape[:1] for x, flag in zip(operands, batched, strict=True) if flag), ())


def _plain(*operands: Any, forms: _Forms, batched: tuple[bool, ...]) -> list[Array]:
    run = functools.partial(rewriting.evaluate, forms.plain)
    axes = [0 if flag else None for flag in batched]
    with jax.enable_x64(forms.x64):
        return jax.vmap(run, axes)(*operands) if any(batched) else run(*operands)


def _batch(operands: Any, axes: Any, *, forms: _Forms, batched: tuple[bool, ...]) -> list[Array]:
    """The rule for ``vmap``. A batch of batches becomes one."""
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    outer = tuple(axis is not None for axis in axes)
    if not forms.in_lanes:
        return _plain(*moved, forms=forms, batched=outer)
    if not any(batched):
        return _operation()(*moved, forms=forms, batched=outer)
    triples = list(zip(moved, outer, batched, strict=True))
    sizes = *_batch_shape(moved, outer), next(x.shape[int(o)] for x, o, inner in triples if inner)

    def flat(x: Array, outer: bool, inner: bool) -> Array:
        rest = x.shape[outer + inner :]
        x = jnp.expand_dims(x, [axis for axis, has in enumerate((outer, inner)) if not has])
        return jnp.broadcast_to(x, (*sizes, *rest)).reshape(math.prod(sizes), *rest)

    joined = [flat(*triple) if any(triple[1:]) else triple[0] for triple in triples]
    results = _operation()(*joined, forms=forms, batched=tuple(any(t[1:]) for t in triples))
    return [x.reshape(*sizes, *x.shape[1:]) for x in results]


def _on_one_cpu(*operands: Any, forms: _Forms, batched: tuple[bool, ...]) -> list[Array]:
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands)
    with jax.enable_x64(forms.x64):
        if (kernel := _kernel(forms, batched, shapes)) is None:
            return _plain(*operands, forms=forms, batched=batched)
        return rewriting.evaluate(kernel, *operands)


@functools.lru_cache(32)
def _kernel(forms: _Forms, batched: tuple[bool, ...], shapes: tuple[Any, ...]) -> Any:
    """The jaxpr of the fast form, or None if it fails: that must not fail the user's program."""
    try:
        traced = jax.make_jaxpr(functools.partial(_fast, forms.fast, batched))(*shapes)
        if any(map(short_sums.has_a_large_one, _loop_bodies(traced))):  # then try it alone first
            with jax.default_device("cpu"):
                jax.jit(functools.partial(rewriting.evaluate, traced)).lower(*shapes).compile()
    except Exception:
        return None
    return traced


def _loop_bodies(jaxpr: Any) -> Iterator[Any]:
    loops = (equation for equation in jaxprs.equations(jaxpr) if equation.primitive.name in _LOOPS)
    return (body for loop in loops for body in nested(loop))


def _fast(closed: Any, batched: tuple[bool, ...], *operands: Any) -> list[Array]:
    one = functools.partial(_with_loops_as_kernels, closed)
    if not any(batched):
        return one(*operands)

    def with_shared(own: Sequence[Array]) -> list[Any]:
        rest = iter(own)
        return [next(rest) if flag else x for x, flag in zip(operands, batched, strict=True)]

    def side_by_side(tile: list[Array]) -> list[Array]:
        last = with_shared([jnp.moveaxis(x, 0, -1) for x in tile])
        results = lanes.evaluate(closed, last, _as_kernel, batched)
        return [jnp.moveaxis(x, -1, 0) for x in results]

    own = [x for x, flag in zip(operands, batched, strict=True) if flag]
    carried = [sizing.size_of(like) for like in jaxprs.carried(closed)]
    if width := sizing.tile_width(carried, len(own[0])):
        return _in_tiles(side_by_side, own, width)
    return lax.map(lambda single: one(*with_shared(single)), own)


def _with_loops_as_kernels(closed: Any, *operands: Any) -> list[Array]:
    def apply(equation: Any, values: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name in jaxprs.CALLS:
            return _with_loops_as_kernels(equation.params[jaxprs.CALLS[name]], *values)
        run: Any = functools.partial(bind, equation)
        run = _as_kernel(run) if name in _LOOPS else run
        return run(*values) if equation.primitive.multiple_results else [run(*values)]

    return jaxprs.evaluate(closed, operands, lambda constant: constant, apply)


def _in_tiles(function: Callable[..., Any], batch: list[Array], width: int) -> list[Array]:
    """Map over pieces of a batch. The last overlaps the one before, so that none is padded."""
    size = len(batch[0])
    if size <= width:
        padding = [jnp.broadcast_to(x[:1], (width - size, *x.shape[1:])) for x in batch]
        return [
            x[:size] for x in function([*map(jnp.concatenate, zip(batch, padding, strict=True))])
        ]
    tile = jax.jit(function)  # traced once, for its shapes and for the loop

    def fill(i: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(i * width, size - width)
        parts = tile([lax.dynamic_slice_in_dim(x, start, width) for x in batch])
        pairs = zip(results, parts, strict=True)
        return [lax.dynamic_update_slice_in_dim(x, part, start, 0) for x, part in pairs]

    shapes = jax.eval_shape(tile, [x[:width] for x in batch])
    empty = [jnp.zeros((size, *x.shape[1:]), x.dtype) for x in shapes]
    return lax.fori_loop(0, -(-size // width), fill, empty)


def _as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        if safety.obstacle(traced) or constants.may_fold_to_large(traced):
            return function(*args)
        # XLA would fold whatever follows from a constant argument.
        leaves = lax.optimization_barrier(jax.tree.leaves(args))
        results = as_kernel(traced, leaves, rules=short_sums.RULES)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
