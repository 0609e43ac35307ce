"""Small random gains and problems, built from the things that users' own code does.

Each ingredient maps a real vector to one of its length. It sees only the row, which is the same
in every form, so rounding cannot send two forms down different branches.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback

import jaxasp as asp

INGREDIENTS = {}
WRAPPERS = {}


def listed(table):
    return lambda function: table.setdefault(function.__name__, function)


ingredient, wrapper = listed(INGREDIENTS), listed(WRAPPERS)


def constant(rng, dtype, *shape):
    values = (rng.normal(size=shape) / np.sqrt(shape[-1])).astype(dtype)
    return jnp.asarray(values) if rng.random() < 0.5 else values


@ingredient
def matrix(rng, n, dtype):
    """A constant, small or large."""
    size = rng.choice([64, 4000, 8190, 8200, 9990, 10_010, 16_384, 300_000])
    M = constant(rng, dtype, max(1, size // (n * dtype.itemsize)), n)
    return lambda x: M.T @ jnp.tanh(M @ x) / len(M)


@ingredient
def long_table(rng, n, dtype):
    table = constant(rng, dtype, 5000)
    return lambda x: x + 50 * lax.dynamic_slice(table, [(x[0] * 900).astype(jnp.int32)], [n])


@ingredient
def foldable(rng, n, dtype):
    """Small constants, from which the compiler could work out a large one."""
    a, b = constant(rng, dtype, 70), constant(rng, dtype, 3)

    def f(x):
        long = jnp.concatenate([b, jnp.ones(3000, dtype), a]) + jnp.pad(a, (3, 3000))
        square = jnp.outer(a, a)
        return x * jnp.tanh(long * x[0]).mean() + jnp.tanh(square * x[-1]).mean()

    return f


@ingredient
def unused(rng, n, dtype):
    table = constant(rng, dtype, int(rng.choice([1, 7, 4000])))
    return lambda x: jnp.where(True, x, table.sum()) + jnp.zeros((0, n), dtype).sum(axis=0)


@ingredient
def widening_product(rng, n, dtype):
    narrow, scale = [(jnp.int16, 1000), (jnp.int8, 40)][rng.integers(2)]

    def f(x):
        q = (jnp.tanh(x) * scale).astype(narrow)
        return x * (jnp.dot(q, q, preferred_element_type=jnp.int32) / (n * scale**2)).astype(dtype)

    return f


@ingredient
def integer_arithmetic(rng, n, dtype):
    kind = rng.choice(["int8", "uint8", "int16", "int32", "uint32"])

    def f(x):
        q = (jnp.abs(jnp.tanh(x)) * 100).astype(kind)
        q = ((q * q) ^ (q << 2)) // (q % 5 + 1) + jnp.sum(q, dtype=kind) + (q >> 1)
        return x * (q % 7).astype(dtype) / 7 + jnp.any(x > 1) * (x > 0).sum().astype(dtype) / n

    return f


@ingredient
def half_precision(rng, n, dtype):
    half = [jnp.bfloat16, jnp.float16][rng.integers(2)]

    def f(x):
        h = jnp.round(4 * x).astype(half)  # whole numbers, so that extra precision changes nothing
        return x * jnp.dot(h, h, preferred_element_type=jnp.float32).astype(dtype) / (16 * n)

    return f


@ingredient
def reshaping(rng, n, dtype):
    def f(x):
        spaced = lax.pad(x, jnp.zeros((), dtype), [(-1, 2, 1)])
        pairs = jnp.stack([x, x[::-1]]).reshape(2, 1, n)
        gram = jnp.einsum("bij,bkj->bik", pairs, pairs).sum() / n
        return lax.dynamic_update_slice(x, spaced[1:2], [jnp.int32(x[0] > 0)]) * gram

    return f


@ingredient
def bits(rng, n, dtype):
    whole = rng.choice([f"int{8 * dtype.itemsize}", "uint8"])

    def f(x):
        words = lax.bitcast_convert_type(jnp.round(4 * x) + 0.5, jnp.dtype(whole))
        return x * (words % 3).reshape(n, -1).sum(axis=1).astype(dtype) / 4

    return f


@ingredient
def ordering_or_a_transform(rng, n, dtype):
    order = rng.permutation(n)
    choices = [jnp.sort, jnp.cumsum, lambda x: x[order], lambda x: jnp.fft.fft(x).real / n]
    return choices[rng.integers(len(choices))]


@ingredient
def own_derivative(rng, n, dtype):
    M = constant(rng, dtype, 3000 // n + 1, n)
    f = jax.custom_vjp(lambda x: jax.nn.relu(x) + (M @ x).mean())
    f.defvjp(lambda x: (f(x), None), lambda _, g: (g,))
    return f if rng.random() < 0.6 else jax.checkpoint(f)


@ingredient
def callback(rng, n, dtype):
    like = jax.ShapeDtypeStruct((n,), dtype)
    choices = [
        lambda x: jax.pure_callback(np.sin, like, x),
        lambda x: jax.pure_callback(np.sin, like, x, vmap_method="expand_dims"),
        lambda x: io_callback(np.cos, like, x, ordered=True),
        lambda x: (jax.debug.callback(len, x), x)[1],
    ]
    return choices[rng.integers(len(choices))]


@wrapper
def jit(f):
    return jax.jit(f)


@wrapper
def cond(f):
    return lambda x: lax.cond(x[0] > 0, f, jnp.negative, x)


@wrapper
def switch(f):
    return lambda x: lax.switch(jnp.int32(2 * x[-1]), [jnp.sin, f, jnp.zeros_like], x)


@wrapper
def scan(f):
    def g(x):
        scales = jnp.array([1, -0.5, 2], x.dtype)
        total, sums = lax.scan(lambda c, s: (c + f(s * x), c.mean()), x, scales, reverse=True)
        return (total + sums[0]) / 4

    return g


@wrapper
def while_loop(f):
    def g(x):
        def body(carry):
            return carry[0] + 1, carry[1] + f(x * (carry[0] + 1).astype(x.dtype) / 2)

        return lax.while_loop(lambda c: c[0] < 1 + (x[0] > 0), body, (0, x))[1] / 3

    return g


def recipe(rng, n, dtype, first):
    """The named ingredient, maybe with a second, each inside a few wrappers."""
    parts, words = [], []
    for name in [first, *rng.choice(["matrix", "long_table", "foldable"], rng.integers(2))]:
        f = INGREDIENTS[name](rng, n, dtype)
        for around in rng.choice(list(WRAPPERS), rng.integers(3)):
            f, name = WRAPPERS[around](f), f"{around}({name})"
        parts.append(f)
        words.append(name)
    return lambda x: jnp.tanh(sum(f(x) for f in parts)), " + ".join(words)


def case(seed):
    """A filter, a problem, and words for them. Consecutive seeds go through the ingredients."""
    rng, names = np.random.default_rng(seed), list(INGREDIENTS)
    dtype = np.dtype(rng.choice(["float32", "float64", "complex64", "complex128"]))
    real, n = np.finfo(dtype).dtype, int(rng.choice([2, 3, 8, 17, 64, 200]))
    in_gain, gain_words = recipe(rng, n, real, names[seed % len(names)])
    in_draw, draw_words = recipe(rng, n, real, rng.choice(names[:-1] if seed % 5 else names))
    as_rows, gaps, remembers = rng.random(3) < [0.3, 0.4, 0.6]

    class Generated(asp.Filter):
        step_size: float = 0.3

        def init_memory(self, weights):
            return {"level": 0.0, "count": 0} if remembers else ()

        def gain(self, state, row, error):
            shape, memory = 1 + in_gain(row.real) / 2, state.memory
            if remembers:
                level = 0.5 * memory["level"] + jnp.abs(error) ** 2
                shape = shape / (1 + level + memory["count"] % 3)
                memory = {"level": level, "count": memory["count"] + 1}
            return self.step_size * shape * row.conj() / (1 + jnp.vdot(row, row).real), memory

    class Drawn(asp.Problem):
        taps: int = asp.static(default=n)

        def draw(self, key, steps):
            drawn = jax.random.normal(key, (2 * (steps + n) - 1,), dtype)
            seeds, u, noise = jnp.split(drawn, [n, 2 * n + steps - 1])
            plant, noise = in_draw(seeds.real).astype(dtype), 0.1 * noise
            rows = u[np.arange(steps)[:, None] + np.arange(n)[::-1]]
            desired = jnp.where(gaps & (noise.real > 0.1), jnp.nan, rows @ plant + noise)
            data = {"rows": rows} if as_rows else {"input": u[n - 1 :], "past": u[: n - 1]}
            return asp.Trial(desired, plant=plant, noise=noise, **data)

    return Generated(), Drawn(), f"{dtype}, {n} taps; gain: {gain_words}; draw: {draw_words}"
