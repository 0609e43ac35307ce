"""The derivatives of some work, as more work for the same compiler. JAX does the calculus.

``split`` gives the values with a few residuals, and a map from tangents to tangents. Forward mode
runs that map, and reverse mode its transpose.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core import jaxprs
from jaxasp._core.jaxpr_types import ClosedJaxpr, Shaped
from jaxasp._core.jaxprs import Body
from jaxasp._execution import recomputing

# It runs the first of two equal jaxprs as a kernel, or else the second, on these operands.
Call = Callable[[ClosedJaxpr, ClosedJaxpr, Sequence[Array]], list[Array]]
Tangents = dict[int, Array]  # by the places of the values that have one


def jvp(
    body: Body, call: Call, primals: Sequence[Array], tangents: Tangents
) -> tuple[list[Array], Tangents]:
    """The results of one trial, and their tangents."""
    wanted = _moved_results(body, tangents)

    def at(run: Callable[..., list[Array]], primals: Sequence[Array]) -> tuple[Any, Tangents]:
        def function(values: Tangents) -> tuple[Tangents, list[Array]]:
            results = run(body, *(dict(enumerate(primals)) | values).values())
            return {i: results[i] for i in wanted}, results

        return function, {i: primals[i] for i in tangents}

    def with_residuals(primals: Sequence[Array]) -> tuple[list[Array], Any]:
        _, linear, results = jax.linearize(*at(recomputing.run, primals), has_aux=True)
        return results, linear

    def beside_the_values(primals: Sequence[Array], _: Any, tangents: Tangents) -> Tangents:
        function, values = at(jaxprs.run, primals)
        return jax.jvp(function, [values], [tangents], has_aux=True)[1]

    def from_residuals(_: Sequence[Array], linear: Any, tangents: Tangents) -> Tangents:
        return linear(tangents)

    results, linear = _called(call, with_residuals, with_residuals, primals)
    return results, _called(call, beside_the_values, from_residuals, primals, linear, tangents)


def transposed(
    body: Body, call: Call, known: Tangents, likes: dict[int, Shaped], cotangents: Tangents
) -> Tangents:
    """The cotangents of the operands in which a trial is linear, whose types are the ``likes``."""

    def backwards(known: Tangents, cotangents: Tangents) -> Tangents:
        def linear(values: Tangents) -> Tangents:
            operands = known | values
            results = jaxprs.run(body, *map(operands.get, sorted(operands)))  # type: ignore[arg-type]
            return {i: results[i] for i in cotangents}

        return jax.linear_transpose(linear, likes)(cotangents)[0]

    return _called(call, backwards, backwards, known, cotangents)


def _moved_results(body: Body, tangents: Tangents) -> list[int]:
    reached = jaxprs.reached(body, [i in tangents for i in range(len(body.invars))])
    is_inexact = (jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in body.outvars)
    return [i for i, flags in enumerate(zip(reached, is_inexact, strict=True)) if all(flags)]


def _called(call: Call, fast: Callable[..., Any], plain: Callable[..., Any], *args: Any) -> Any:
    traced, shapes = jax.make_jaxpr(plain, return_shape=True)(*args)
    other = traced if fast is plain else jax.make_jaxpr(fast)(*args)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), call(other, traced, jax.tree.leaves(args))
    )
