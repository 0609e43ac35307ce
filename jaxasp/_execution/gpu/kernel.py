"""A trial's jaxpr as a thread's program, and a batch's arrays as that program's buffers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.fields import is_key, key_as_words
from jaxasp._core.jaxpr_types import Shaped
from jaxasp._core.jaxprs import Body
from jaxasp._execution.codegen import thread
from jaxasp._execution.compiler import after_the_passes
from jaxasp._execution.gpu.launch import BLOCK, launch
from jaxasp._execution.ir.nodes import Program, in_order
from jaxasp._execution.ir.regions import Placement
from jaxasp._execution.report import Unsupported
from jaxasp._execution.scheduling import sizing
from jaxasp._execution.tracing import values
from jaxasp._execution.tracing.translate import translate


class Kernel:
    """It means ``vmap(body)``, over the last axis of the ``mapped`` operands and of all results."""

    def __init__(self, body: Body, mapped: Sequence[bool], trials: int) -> None:
        program, self._tables = translate(body)
        if not sizing.suits_threads(_largest_worked_on(program), trials):
            raise Unsupported("its trials are too few and too large for a thread each")
        self.body, self.mapped = body, mapped
        self._program = after_the_passes(program, None)
        own = {x for x, flag in zip(self._program.arguments, mapped, strict=False) if flag}
        self.source = thread.generate(self._program, own)

    def __call__(self, platform: str, trials: int, operands: Sequence[Array]) -> list[Array]:
        pairs = zip(operands, self.mapped, strict=True)
        given = [_in_parts(x) if flag else key_as_words(x) for x, flag in pairs]
        types = [jax.ShapeDtypeStruct((*x.shape, trials), x.dtype) for x in self._program.results]
        room = -(-trials // BLOCK), BLOCK * max(self.source.scratch_bytes, 1)
        types.append(jax.ShapeDtypeStruct(room, np.uint8))
        given += map(key_as_words, self._tables)
        # XLA might give an empty array no address.
        given = [x if x.size else np.zeros(1, x.dtype) for x in given]
        asked = [x if x.size else x.update(shape=(1,)) for x in types]
        made = zip(launch(platform, self.source.text, trials, given, asked), types, strict=True)
        results = [x if like.size else jnp.zeros(like.shape, like.dtype) for x, like in made]
        return [_joined(x, like.aval) for x, like in zip(results, self.body.outvars, strict=False)]


def _largest_worked_on(program: Program) -> int:
    """The bytes of the largest state that some loop goes through at every turn."""
    nodes = in_order(program.results)
    regions = Placement(nodes, program.results).of
    work = (x for x in nodes if x.is_elementwise or x.op == "reduce")
    hot = (x for x in work if regions[x].loops and regions[x].is_certain)
    states = (y for x in hot for y in x.inputs if y.op == "parameter")
    return max((x.size * x.dtype.itemsize for x in states), default=0)


def _in_parts(x: Array) -> Array:
    """The two parts of a complex number or of a key go before the axis of trials."""
    if is_key(x):
        return jnp.moveaxis(key_as_words(x), -1, -2)
    return jnp.stack([x.real, x.imag], -2) if jnp.iscomplexobj(x) else x


def _joined(x: Array, like: Shaped) -> Array:
    if values.part_count(like) == 1:
        return x
    if x.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.moveaxis(x, -2, -1), impl="threefry2x32")
    return lax.complex(x[..., 0, :], x[..., 1, :])
