"""The parts of JAX that are no stable interface.

No other file imports one. Each but ``Tracer`` is looked up when it is used, so a JAX that lacks it
can still run the plain forms.
"""

import functools
import importlib
import itertools
import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer as Tracer
from jax.typing import ArrayLike

from jaxasp._core.jaxpr_types import Constant, Equation, Shaped, Traced, Variable

Operator = TypeVar("Operator")


def for_many_small_loops() -> dict[str, bool]:
    """XLA's options for a CPU program of many kernels: JAX 0.10 has an older, quicker generator."""
    is_offered = importlib.import_module("jaxlib").__version__.startswith("0.10.")
    return {"xla_cpu_use_fusion_emitters": False} if is_offered else {}


def tracing() -> bool:
    """Whether the caller runs under ``jit``, ``vmap``, ``grad`` or another transformation."""
    try:
        current, untraced = _trace_states()
        return current() != untraced
    except (AttributeError, ImportError):
        return isinstance(jnp.negative(0), Tracer)  # sees jit and scan, at least


@functools.cache
def _trace_states() -> tuple[Callable[[], Hashable], Hashable]:
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        return get_opaque_trace_state, get_opaque_trace_state()


class _OnFirstUse:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("jax.experimental.sparse"), name)


sparse: Any = _OnFirstUse()  # it takes half as long to import as JAX


def threefry2x32(*words: Array) -> tuple[Array, Array]:
    """Two random words from the two of a key and the two of a counter, all of one shape."""
    return importlib.import_module("jax.extend.random").threefry2x32_p.bind(*words)


def threefry_functions() -> Any:
    """How JAX's default generator seeds, splits and folds the words of a key, and draws bits."""
    return importlib.import_module("jax.extend.random").threefry_prng_impl


def gather_from_hosts(array: np.ndarray | np.generic) -> np.ndarray:
    """Every host's copy of the array, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)


def or_else(make: Callable[[], Callable[..., Any]], otherwise: Callable[..., Any]) -> Any:
    """The operation that ``make`` gives, or another if this JAX lacks what that needs."""
    try:
        return make()
    except (AttributeError, ImportError, TypeError):
        return otherwise


def elementwise_primitive(
    name: str, value: Callable[..., Array], tangent: Callable[..., Array]
) -> Callable[..., Array]:
    """A new operation on one array. ``tangent(dx, x)`` is its derivative, at every order."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive(name)
    primitive.def_impl(value)
    primitive.def_abstract_eval(lambda operand: operand)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    ad.defjvp(primitive, tangent)
    batching.defvectorized(primitive)
    return primitive.bind


def linear_primitive(
    name: str, value: Callable[..., Array], flip: Callable[[Operator], Operator]
) -> Callable[..., Array]:
    """A new product of the last axis by an ``operator=`` with a shape. ``flip`` transposes one."""
    from jax.core import ShapedArray
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive(name)

    def abstract(x: Shaped, *, operator: Any) -> Shaped:
        return ShapedArray((*x.shape[:-1], operator.shape[0]), x.dtype)

    def batching_rule(
        operands: Sequence[Array], axes: Sequence[int], *, operator: Any
    ) -> tuple[Array, int]:
        return primitive.bind(jnp.moveaxis(operands[0], axes[0], 0), operator=operator), 0

    primitive.def_impl(value)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    ad.deflinear2(primitive, lambda y, _, operator: [primitive.bind(y, operator=flip(operator))])
    batching.primitive_batchers[primitive] = batching_rule
    return primitive.bind


def two_form_primitive(
    name: str,
    shapes: Callable[..., Sequence[Shaped]],
    plain: Callable[..., list[Array]],
    on_one_device: Callable[..., list[Array]],
    vmapped: Callable[..., list[Array]],
    jvp: Callable[..., tuple[list[Array], dict[int, Array]]],
    transposed: Callable[..., dict[int, Array]],
    narrowed: Callable[..., dict[str, Any]],
) -> Callable[..., list[Array]]:
    """A new operation on several arrays, which means ``plain``.

    ``shapes`` gives the types of its results. ``vmapped(operands, axes)`` is its ``vmap``, with the
    batch first in every result. ``on_one_device`` is also told the ``platform``.

    ``jvp(operands, tangents)`` gives the results and their tangents. ``transposed(known, likes,
    cotangents)`` gives the cotangents of the operands of which only the types are known. All of
    those but the operands are dicts by place, without what is zero. ``narrowed(used)`` gives
    the parameters with which it has only the results that are flagged.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir, partial_eval

    primitive, zero = Primitive(name), ad.Zero
    primitive.multiple_results = True

    def nonzero(values: Sequence[Any]) -> dict[int, Array]:
        return {i: x for i, x in enumerate(values) if not isinstance(x, zero)}

    def jvp_rule(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
        results, slopes = jvp(primals, nonzero(tangents), **params)
        zeros = (zero(jax.typeof(x).to_tangent_aval()) for x in results)
        return results, [slopes.get(i, x) for i, x in enumerate(zeros)]

    def transpose_rule(cotangents: Sequence[Any], *operands: Any, **params: Any) -> Any:
        likes = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
        known = {i: x for i, x in enumerate(operands) if i not in likes}
        found = transposed(known, likes, nonzero(cotangents), **params)
        return [found.get(i) for i in range(len(operands))]

    def pruning_rule(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
        (equation,) = (x for x in others if hasattr(x, "outvars"))  # its place is not stable
        if any(used) and not all(used):
            results = [*itertools.compress(equation.outvars, used)]
            equation = equation.replace(outvars=results, params=narrowed(used, **equation.params))
        return [any(used)] * len(equation.invars), equation if any(used) else None

    def batching_rule(
        operands: Sequence[Array], axes: Sequence[int | None], **params: Any
    ) -> tuple[list[Array], list[int]]:
        results = vmapped(operands, axes, **params)
        return results, [0] * len(results)

    def lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
        module = context.module_context
        mesh = getattr(module.axis_context, "mesh", None)  # within `shard_map`, each has its own
        is_split = mesh is not None and {*mesh.axis_names} <= module.axis_context.manual_axes
        is_alone = is_split or getattr(module.axis_context, "num_devices", None) == 1
        is_alone = is_alone and not module.lowering_parameters.for_export
        chosen = functools.partial(on_one_device, platform=platform) if is_alone else plain
        return mlir.lower_fun(chosen)(context, *operands, **params)

    primitive.def_impl(plain)
    primitive.def_abstract_eval(shapes)
    ad.primitive_jvps[primitive] = jvp_rule
    ad.primitive_transposes[primitive] = transpose_rule
    getattr(partial_eval, "dce_rules", {})[primitive] = pruning_rule  # it saves only work
    batching.primitive_batchers[primitive] = batching_rule
    mlir.register_lowering(primitive, mlir.lower_fun(plain))
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, functools.partial(lower, platform), platform=platform)
    return primitive.bind


def launch_ptx(
    ptx: str,
    blocks: int,
    threads: int,
    operands: Sequence[ArrayLike],
    results: Sequence[jax.ShapeDtypeStruct],
) -> Sequence[Array]:
    """Have XLA launch the entry ``kernel``, with a pointer to each operand and to each result."""
    sizes = {"grid_x": blocks, "block_x": threads, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    texts = {"name": "kernel", "kernel_type": "ptx", "kernel_data": ptx}
    fields = [f"{name} = {json.dumps(value)}" for name, value in (texts | sizes).items()]
    options: Any = {"legacy_backend_config": f"{{{', '.join(fields)}}}"}
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results, custom_call_api_version=2, **options)
    return call(*operands)


def is_literal(variable: Variable) -> TypeGuard[Constant]:
    return hasattr(variable, "val")


def bind(equation: Equation, *operands: ArrayLike) -> Any:
    """Apply one equation of a jaxpr, under the settings in which it was traced."""
    primitive = equation.primitive
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def nested(equation: Equation) -> Iterator[Traced]:
    """The jaxprs that an equation calls."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else [value]:
            if hasattr(item, "eqns"):
                yield item


def scan_groups(equation: Equation) -> tuple[int, int]:
    """Where a scan's carry starts and ends among its operands. JAX's counts differ by version."""

    def unstacked(outer: Sequence[Variable], inner: Sequence[Variable]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"].jaxpr
    end = unstacked(equation.invars, body.invars)
    return end - unstacked(equation.outvars, body.outvars), end
