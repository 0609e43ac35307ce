"""A batch of trials in each form, against vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxasp as asp
from jaxasp._execution.program import Limit, Program


def counted_scan(matrix, vector):
    def body(carry, row):
        k, late, total = carry  # the data reaches `late` only in the second step
        return (k + 1, total, total + row.sum() * vector[k]), (late, k)

    return lax.scan(body, (0, 0.0, 0.0), matrix, reverse=True)


def random_draws(matrix, vector):
    key = jax.random.key((1e6 * vector[0]).astype(jnp.int32))
    return [jax.random.uniform(key, (3, 7), kind) for kind in ("float32", "float64", "float16")]


FUNCTIONS = {
    "products": lambda m, v: (m @ v, m[:, 0] @ m, m @ m.T, v @ v, np.arange(3.0) @ m),
    "long sums": lambda m, v: (m.sum(), m.sum(0), v[:64].sum(), jnp.tile(v, 31).sum(), m.max(1)),
    "shapes": lambda m, v: (jnp.stack([v, v[::-1]], 1), m.T.reshape(-1), jnp.append(v, 1.0)),
    "slices": lambda m, v: (m[1, 2:9:3], lax.dynamic_slice(v, [v.argmax()], [2]), v.at[3].set(0)),
    "no rule": lambda m, v: (jnp.sort(v), jnp.fft.rfft(v), jnp.linalg.solve(m[:, :3], v[:3])),
    "control": lambda m, v: lax.cond(v[0] > 0, lambda: jax.nn.relu(v), lambda: jnp.cumsum(v)),
    "constants": lambda m, v: (jnp.ones(2), 3.0, jnp.zeros((0, 2)) + v[0]),
    "scan": counted_scan,
    "other sums": lambda m, v: [jnp.tile(v, 5)[:n].sum() for n in (9, 10, 17, 33, 41, 299)],
    "random bits": random_draws,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("form", ["kernel", "threads"])
def test_equals_vmap(rng, name, form):
    function, batch = FUNCTIONS[name], (rng.normal(size=(3, 67, 5)), rng.normal(size=(67, 5)))

    def looped(*own):  # or a GPU would leave it to XLA
        return lax.map(lambda _: function(*own), np.arange(2))

    function_of = looped if form == "threads" else function
    program = Program("test", lambda *x, build: build.over_trials(function_of, *x))
    ours = program.within(Limit(form, None), *batch)
    assert "failed" not in str(asp.explain(program.within, Limit(form, None), *batch))
    expected = jax.jit(jax.vmap(function_of, -1, -1))(*batch)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, strict=True), ours, expected)
