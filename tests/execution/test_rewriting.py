"""Replacing an operation deep in a program changes nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxasp._execution.accelerator import rewriting
from jaxasp._execution.scheduling.devices import by_device


def test_a_choice_by_device_still_compiles_one_branch_for_each():
    def chosen(x):
        return by_device(x, on_cpu=lambda x: jnp.sin(jnp.tanh(x)), elsewhere=jnp.sin)

    x, rules = np.float32(0.5), {"sin": lambda equation, x: jnp.cos(x)}
    closed = jax.make_jaxpr(chosen)(x)
    rewritten = jax.jit(lambda x: rewriting.evaluate(closed, x, rules=rules))
    assert_allclose(rewritten(x), [np.cos(np.tanh(x))], rtol=1e-6)
    for_cuda = jax.export.export(rewritten, platforms=["cuda"])(x).mlir_module()
    assert "stablehlo.cosine" in for_cuda and "stablehlo.tanh" not in for_cuda
