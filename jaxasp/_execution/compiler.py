"""The compiler, from a jaxpr to a call that XLA can make.

It is no general compiler. It does what XLA does badly: a long loop over a small state, for one
trial or for many. ``gpu/`` uses the same passes for a GPU.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxasp._core.fields import is_key, key_as_words
from jaxasp._core.jaxpr_types import ClosedJaxpr, Traced
from jaxasp._execution.codegen.function import Source, generate
from jaxasp._execution.ir.nodes import Program
from jaxasp._execution.passes.copies import insert_copies
from jaxasp._execution.passes.look_ahead import look_ahead
from jaxasp._execution.passes.prune import prune
from jaxasp._execution.passes.share import share
from jaxasp._execution.passes.trials import lay_out_trials
from jaxasp._execution.targets import cpu, handler
from jaxasp._execution.targets.processor import Processor, host
from jaxasp._execution.tracing.translate import translate


def source_of(program: Program, processor: Processor) -> Source:
    return generate(after_the_passes(program, processor), processor.vector_bytes)


def after_the_passes(program: Program, processor: Processor | None) -> Program:
    program = prune(share(lay_out_trials(prune(share(program)), processor)))
    return insert_copies(share(look_ahead(program)))


def check(jaxpr: Traced) -> None:
    """Raise if this machine has no kernels, or a jaxpr uses what none can hold."""
    cpu.llvm()
    translate(jaxpr)


def call_as_kernel(jaxpr: ClosedJaxpr, operands: Sequence[Array]) -> list[Array]:
    """A jaxpr's results, by one foreign call. Raises if it cannot be compiled."""
    cpu.llvm()
    program, tables = translate(jaxpr)
    source = source_of(program, host())
    likes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.out_avals]
    types = [jax.eval_shape(key_as_words, x) if is_key(x) else x for x in likes]
    types.append(jax.ShapeDtypeStruct([source.scratch_bytes], np.uint8))
    results = handler.launch(source.text, [*map(key_as_words, (*operands, *tables))], types)
    wrap = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
    return [wrap(x) if is_key(like) else x for x, like in zip(results, likes, strict=False)]
