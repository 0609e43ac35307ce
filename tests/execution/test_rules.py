"""Each rule of the lowering against JAX, on the values where the two could part."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from execution.harness import Kernel, assert_close, assert_like_jax, assert_like_vmap
from jax import lax

from jaxasp._execution.tracing import translate

FLOATS, COMPLEX = ["float32", "float64"], ["complex64", "complex128"]
INTEGERS = [f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)]
pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        limits = np.iinfo(dtype)
        ends = [limits.min, limits.min + 1, limits.max - 1, limits.max]
        small = [-65, -7, -2, -1, 0, 1, 2, 3, 7, 8, 15, 16, 31, 32, 33, 63, 64, 100]
        return np.array(ends + [x for x in small if x >= limits.min], dtype)
    limits = np.finfo(dtype)
    sizes = [
        0,
        1e-20,
        1e-3,
        0.3,
        0.5,
        1,
        1.5,
        2.5,
        3,
        30,
        88,
        127.5,
        256,
        2.0**31,
        2.0**63,
        2.0**64,
    ]
    sizes = np.array([*sizes, limits.max, np.inf], dtype)
    return np.concatenate([sizes, -sizes, [np.nan]]).astype(dtype)


def pairs(dtype):
    return [x.ravel() for x in np.meshgrid(edges(dtype), edges(dtype))]


def normal(*shape, dtype="float64", seed=0):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imag if dtype in COMPLEX else real).astype(dtype)


def all_of(names):
    functions = [getattr(lax, name) for name in names.split()]
    return lambda *operands: [function(*operands) for function in functions]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers_wrap_and_never_trap(dtype):
    names = """add sub mul div rem max min lt le gt ge eq ne bitwise_and bitwise_or bitwise_xor
    shift_left shift_right_logical shift_right_arithmetic"""
    assert_like_jax(all_of(names), *pairs(dtype))
    signed = " abs" * (dtype[0] == "i")
    assert_like_jax(all_of(f"neg sign bitwise_not square{signed}"), edges(dtype))


def test_flags():
    names = "bitwise_and bitwise_or bitwise_xor max min lt le eq ne"
    assert_like_jax(lambda x, y: (all_of(names)(x, y), ~x, x @ y, x.sum()), *pairs("bool"))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FLOATS)
def test_floats_keep_nan_and_the_infinities(dtype):
    assert_like_jax(all_of("add sub mul div rem max min lt le gt ge eq ne"), *pairs(dtype))
    assert_like_jax(lambda x, y: (lax.clamp(x, y, x + 1), lax.nextafter(x, y)), *pairs(dtype))
    assert_like_jax(all_of("pow atan2"), *pairs(dtype), ulps=4)
    assert_like_jax(all_of("neg abs sign floor ceil round is_finite sqrt square"), edges(dtype))
    assert_like_jax(lambda x: (jnp.round(x), x**3, x**-2, x**0, lax.rsqrt(x)), edges(dtype), ulps=4)


NUMPY = {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "asinh": np.arcsinh}
NUMPY |= {"acosh": np.arccosh, "atanh": np.arctanh, "logistic": scipy.special.expit}
NUMPY |= {"erf": scipy.special.erf, "erfc": scipy.special.erfc}


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_are_within_a_few_roundings_of_numpy(dtype):
    names = "exp expm1 log log1p tanh sin cos tan sinh cosh cbrt " + " ".join(NUMPY)
    sizes = np.concatenate(
        [np.geomspace(1e-12, 25, 3000), np.geomspace(25, 1e38, 300), [88.7, 709.7]]
    )
    x = np.concatenate([edges(dtype), sizes, -sizes, 1 + sizes, 1 - sizes]).astype(dtype)
    for name, found in zip(names.split(), Kernel(all_of(names), x)(x), strict=True):
        expected = (NUMPY.get(name) or getattr(np, name))(x.astype(float)).astype(dtype)
        floor = 1 if name == "erfc" else 0  # SciPy's own loses digits
        assert_close([found], expected, ulps=4, floor=floor)


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_inverse_error_function(dtype):
    x = np.concatenate([np.linspace(-0.99, 0.99, 999), np.geomspace(1e-20, 0.1, 99)]).astype(dtype)
    tail = 1 - np.geomspace(np.finfo(dtype).epsneg, 0.01, 999).astype(dtype)
    x = np.concatenate([x, tail, -tail])  # where JAX 0.10 itself loses digits
    assert_close(Kernel(lax.erf_inv, x)(x), scipy.special.erfinv(x.astype(float)).astype(dtype), 40)
    assert_like_jax(lax.erf_inv, edges(dtype), ulps=40)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["bool", *INTEGERS, *FLOATS])
def test_conversions_saturate_and_wrap(dtype):
    kinds = ["bool", *INTEGERS, *FLOATS, *COMPLEX]
    assert_like_jax(lambda x: [x.astype(kind) for kind in kinds], edges(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", COMPLEX)
def test_complex_arithmetic(dtype):
    x, y = 3 * normal(2, 500, dtype=dtype)
    names = "neg abs sign sqrt rsqrt exp log log1p sin cos sinh cosh tanh logistic conj"
    names += " real imag square"
    assert_like_jax(all_of(names), x, ulps=30, floor=1)
    assert_like_jax(lambda x, y: (all_of("add sub mul div eq")(x, y), x**-3, x != 0), x, y, ulps=9)
    assert_like_jax(lambda x, y: (x**y, x**0.5, (0 * x) ** 2.5), x, y, ulps=200)
    limits = np.finfo(dtype)
    for scale in limits.max / 100, limits.tiny * 1e4:  # whose squares are out of range
        assert_like_jax(
            lambda x, y: (x / y, abs(x), lax.sign(x), lax.sqrt(x)), x * scale, y * scale, ulps=9
        )


@pytest.mark.parametrize("dtype", COMPLEX)
def test_complex_zeros_infinities_and_nan(dtype):
    parts = [0, 1, -2, np.inf, np.nan]
    z = np.array([complex(*pair) for pair in itertools.product(parts, parts)], dtype)
    x, y = (grid.ravel() for grid in np.meshgrid(z, z))

    def finite_parts(x, y):
        found = x * y, x / y, abs(x), lax.sign(x), lax.sqrt(x), lax.log(x)
        return [jnp.where(jnp.isfinite(z), z, 99) for z in found]

    assert_like_jax(finite_parts, x, y, ulps=9)


def moves(x):
    zero = jnp.zeros((), x.dtype)
    return [
        *(x.T, x.reshape(6, -1), x.T.reshape(5, 2, -1), x[::-1, 1::2], jnp.tile(x[0], (2, 1, 3))),
        *(jnp.concatenate([x, x[:1], x[:0]]), jnp.stack([x, -x], 2)[1:], jnp.unstack(x[0], axis=1)),
        *(jnp.split(x, [1, 1], 2), jnp.roll(x, 2, 1), jnp.tril(x[0]), jnp.diag(x[0, 0])),
        *(
            lax.pad(x, zero, [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]),
            jnp.pad(x[:0], 1),
            x[0] + x[:, :1],
        ),
        *(
            lax.reshape(x, (4, 15), (2, 0, 1)),
            jnp.arange(4, dtype=x.dtype),
            jnp.empty(3, x.dtype)[:0],
        ),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex128", "int8"])
def test_moving_entries(dtype):
    assert_like_vmap(moves, 9 * normal(5, 3, 4, 5, dtype=dtype))


def indexing(x, i):
    row, piece = x[0], x[:2, :3] + 1
    return [
        *(
            lax.dynamic_slice(x, [i[0], i[1]], [2, 3]),
            lax.dynamic_update_slice(x, piece, [i[2], i[0]]),
        ),
        *(row[i], x[i, ::2], x[:, i], x[i, i[::-1]], x[i[:, None], i], jnp.diagonal(x), x[i[:0]]),
        *(row.at[i].get(mode="fill", fill_value=7), jnp.take_along_axis(x, i[:4, None], 1)),
        *(row.at[i].add(row[:5]), row.at[i].mul(2), x.at[i].add(row), x.at[:, i[0]].set(5)),
        *(row.at[i].set(3, mode="clip"), x.at[1:3, ::2].subtract(1), x.at[i[:, None], i].add(1)),
        jax.vmap(lambda row, k: row.at[k].add(row[k]))(x, i[:4]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "index"), [("float32", "int32"), ("complex128", "int64"), ("float64", "uint32")]
)
def test_indices_out_of_range_are_clamped_filled_or_dropped(dtype, index):
    places = np.random.default_rng(0).choice([*edges(index), *range(7)], (40, 5)).astype(index)
    places[1], places[2] = np.iinfo(index).max, np.iinfo(index).min
    assert_like_vmap(indexing, normal(40, 4, 6, dtype=dtype), places, ulps=8, floor=1)


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 2, 3, 7, 8, 9, 16, 17, 33, 100, 129, 700])
def test_reductions_of_any_length(length):
    def reductions(x):
        sums = [x.sum(), x.sum(0), x.sum(1), x.max(1), x.min(0), jnp.prod(1 + x / 99, axis=1)]
        return (
            sums,
            (x > 1).any(1),
            (x < 2).all(),
            (x > 0).sum(1),
            x @ x.T,
            x.T @ x[:, 0],
            x[:0].sum(0),
        )

    x = normal(19, 5, length, dtype="float32")
    x[1, 2, -1] = np.nan
    assert_like_vmap(reductions, x, ulps=4 * length, floor=2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_products_convolutions_and_running_totals(dtype):
    def products(x, y):
        return [
            *(
                jnp.einsum("abc,adc->bda", x, y),
                jnp.einsum("abc,abc->", x, y),
                jnp.outer(x[0, 0], y[0, 1]),
            ),
            *(jnp.convolve(x.ravel(), y[0, 0], mode) for mode in ("full", "valid")),
            lax.conv_general_dilated(x, y[..., :2], [2], [(1, -1)], [2], [3]),
            *(x.cumsum(2), lax.cumsum(x, 1, reverse=True), x.cumprod(0), lax.cummax(x.real, 2)),
        ]

    assert_like_vmap(products, *normal(2, 9, 2, 3, 7, dtype=dtype), ulps=30, floor=9)


def test_a_product_of_integers_is_as_wide_as_was_asked():
    x = np.full((3, 4), 1000, "int16")
    assert_like_vmap(lambda q: (q @ q, jnp.dot(q, q, preferred_element_type=jnp.int32)), x)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64", "int8", "uint32", "bool"])
def test_sorts_and_extremes_with_ties_and_nan(dtype):
    def ordering(x):
        found = [jnp.sort(x, 0), jnp.argsort(x), jnp.argsort(x, descending=True), jnp.lexsort(x)]
        return found, jnp.argmax(x, 1), jnp.argmin(x, 0), jnp.argmax(x), lax.top_k(x, 4)

    assert_like_vmap(ordering, np.random.default_rng(0).choice(edges(dtype), (21, 3, 19)))


def test_a_median_and_a_complex_sort():
    assert_like_vmap(
        lambda z: (jnp.median(z.real), jnp.sort(z.round())),
        normal(9, 12, dtype="complex128"),
        ulps=2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_small_solves(dtype):
    def solves(A, b):
        gram, triangle = (
            A @ A.conj().T + jnp.eye(5, dtype=dtype),
            functools.partial(lax.linalg.triangular_solve, A + 4 * jnp.eye(5, dtype=dtype)),
        )
        options = [{"lower": True}, {"left_side": True, "transpose_a": True, "conjugate_a": True}]
        return [
            *(
                jnp.linalg.solve(gram, b),
                jnp.linalg.inv(gram),
                jnp.linalg.det(A),
                lax.linalg.lu(A[:3]),
            ),
            *(
                jnp.linalg.cholesky(gram),
                jnp.isnan(jnp.linalg.cholesky(-gram)),
                jax.scipy.linalg.solve(gram, b, assume_a="pos"),
            ),
            *(triangle(A, **x) for x in (*options, {"left_side": True, "unit_diagonal": True})),
            jnp.isfinite(jnp.linalg.solve(jnp.stack([gram, 0 * gram]), A)).all((1, 2)),
        ]

    assert_like_vmap(
        solves, normal(7, 5, 5, dtype=dtype), normal(7, 5, dtype=dtype), ulps=300, floor=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("partitionable", [True, False])
def test_random_numbers_are_those_of_jax(partitionable):
    def draws(seed):
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(seed), 3))
        keys = lax.scan(lambda key, _: tuple(jax.random.split(key)), first, length=3)[1]
        return [
            *(
                jax.random.key_data(keys),
                jax.vmap(jax.random.bits)(keys),
                jax.random.randint(second, [2, 3], 0, 9),
            ),
            *(jax.random.normal(second, [33], dtype) for dtype in (*FLOATS, "complex64")),
            *(
                jax.random.uniform(jax.random.PRNGKey(seed)),
                jax.random.bernoulli(keys[seed % 3], 0.5, [9]),
            ),
            *(jax.random.permutation(first, 9), jax.random.categorical(first, jnp.zeros(5))),
        ]

    with jax.threefry_partitionable(partitionable):
        assert_like_vmap(draws, np.array([0, 1, -5, 2**40, 7]), ulps=40)


def test_branches_and_loops_that_differ_between_trials():
    def control(x, n):
        def collatz(carry):
            count, k, y = carry
            return count + 1, jnp.where(k % 2, 3 * k + 1, k // 2), jnp.roll(y, 1).at[0].add(1)

        def swap(carry, item):
            a, b = lax.cond(item > 0, lambda: (carry[1], carry[0] + item), lambda: carry)
            return (a, b), a[0]

        return [
            lax.while_loop(lambda carry: carry[1] > 1, collatz, (0, n, x)),
            jax.vmap(lambda k: lax.while_loop(lambda c: c[1] > 1, collatz, (0, k, x)))(
                n + jnp.arange(3)
            ),
            lax.switch(n - 3, [jnp.sin, lambda y: y, jnp.zeros_like, jnp.cumsum], x),
            *(lax.scan(swap, (x, -x), x, reverse=flag) for flag in (False, True)),
            *(
                lax.fori_loop(0, n, lambda i, y: y.at[i].mul(y[0]), x),
                lax.scan(swap, (x, x), x[:0]),
            ),
            *(
                lax.platform_dependent(x, cpu=jnp.abs, default=jnp.fft.fftshift),
                jax.checkpoint(jax.nn.relu)(x),
            ),
        ]

    assert_like_vmap(control, normal(37, 6), np.arange(37) % 11, ulps=30, floor=1)


def test_a_parameter_that_a_later_jax_adds_matters_only_if_it_is_set():
    traced = jax.make_jaxpr(jnp.sin)(1.0)
    (equation,) = traced.jaxpr.eqns
    traced.jaxpr.eqns[0] = equation.replace(params=equation.params | {"novelty": None})
    assert translate.translate(traced)[0].results[0].op == "sin"
    traced.jaxpr.eqns[0] = equation.replace(params=equation.params | {"novelty": "degrees"})
    with pytest.raises(translate.Unsupported, match="sin with novelty"):
        translate.translate(traced)
