"""The passes and the code generator: generated programs, every size, and every processor."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from execution.harness import (
    PROCESSORS,
    THREADS,
    Kernel,
    assert_close,
    assert_like_jax,
    assert_like_vmap,
    in_lanes,
    runnable,
)
from jax import lax
from numpy.testing import assert_array_equal

import jaxasp as asp
from jaxasp._core.pytree import cast
from jaxasp._execution.codegen.function import Schedule
from jaxasp._execution.codegen.fusion import Nest
from jaxasp._execution.codegen.tiling import fits_vector_registers
from jaxasp._execution.ir.nodes import in_order
from jaxasp._execution.passes import lanes, trials
from jaxasp._execution.passes.copies import insert_copies
from jaxasp._execution.passes.look_ahead import look_ahead
from jaxasp._execution.passes.prune import prune
from jaxasp._execution.passes.share import share
from jaxasp._execution.targets import cpu, handler
from jaxasp._execution.tracing.translate import translate
from jaxasp._filters.drivers import loops

pytestmark = pytest.mark.optimised
SEEDS = range(int(os.environ.get("JAXASP_TEST_SEEDS", 24)))
RUNNABLE = runnable()


def generated(rng, rows, columns, depth=0):
    """A function from three matrices of integers to three more, which it shuffles and overwrites.

    Integers make every form agree to the bit, and a wrong order of reads and writes shows at once.
    """

    def index(x):
        return x[rng_places[0] % rows, rng_places[1] % columns] % (max(rows, columns) + 2) - 1

    def inner(count=1):
        return [generated(rng, rows, columns, depth + 1) for _ in range(count)]

    rng_places, kind = rng.integers(0, 99, 2), rng.integers(14 if depth >= 2 else 20)
    simple = [
        lambda a, b, c: (a * 3 + b, b, c),
        lambda a, b, c: (a[::-1] - b, a, c),
        lambda a, b, c: (jnp.roll(a, 1, 1), b + a, c),
        lambda a, b, c: (a + a.sum(0), b - a.max(1, keepdims=True), c),
        lambda a, b, c: (a - (a @ b[0])[:, None] * c[0], b, c + b[:, 0] @ a),
        lambda a, b, c: (a.at[index(b)].set(a[0] + c[-1]), b + a, c),
        lambda a, b, c: (a.at[:, index(a)].add(b[:, 0]), b, c),
        lambda a, b, c: (a.T.reshape(a.shape), b, c ^ a),
        lambda a, b, c: (jnp.where(a > b, a, c), jnp.where(index(c) > 0, b, a), c),
        lambda a, b, c: (jnp.concatenate([b[:1], a[:-1]]), b, c + a[-1]),
        lambda a, b, c: (a, a, c + (a * b).sum(dtype=a.dtype)),
        lambda a, b, c: (
            lax.dynamic_update_slice(a, a[::-1][: rows // 2 + 1], [index(c)] * 2),
            b,
            c,
        ),
        lambda a, b, c: (a[b[:, 0] % rows], b, c),
        lambda a, b, c: (a + lax.dynamic_index_in_dim(a, index(b)), b, jnp.full_like(c, 7)),
    ]
    if kind < len(simple):
        step = simple[kind]
    elif kind < 16:
        first, second = inner(2)
        second = second if kind == 14 else lambda *xs: xs

        def step(*xs):
            return lax.cond(index(xs[1]) % 2 == 0, first, second, *xs)
    elif kind < 18:
        (body,) = inner()

        def step(a, b, c):
            def turn(carry, row):
                x, y, z = body(carry[0] + row, *carry[1:] if kind == 16 else (carry[1], c))
                return (x, y, z), carry[0][0] + z[-1]

            (a, b, _), c = lax.scan(turn, (a, b, c), b, reverse=bool(kind % 2))
            return a, b, c
    else:
        (body,) = inner()

        def step(*xs):
            return lax.fori_loop(np.int32(kind - 18), index(xs[2]) % 4, lambda i, ys: body(*ys), xs)

    order, rest = (
        rng.permutation(3),
        generated(rng, rows, columns, depth) if rng.random() < 0.7 - depth / 8 else None,
    )

    def function(*xs):
        results = [x.astype(xs[0].dtype) for x in step(*xs)]
        results = tuple(results[i] for i in order)
        return rest(*results) if rest else results

    return function


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_program(seed):
    rng = np.random.default_rng(seed)
    rows, columns = (int(rng.choice([1, 2, 3, 5, 8, 9, 16, 17, 40])) for _ in range(2))
    steps = [generated(rng, rows, columns) for _ in range(2)]

    def function(*xs):
        return lax.scan(lambda ys, _: (steps[1](*steps[0](*ys)), ys[0]), xs, length=3)

    batch = rng.integers(-99, 99, (3, rng.choice([2, 5, 16, 35]), rows, columns), "int32")
    kinds = [*RUNNABLE.values(), THREADS]
    assert_like_vmap(function, *batch, processor=kinds[seed % len(kinds)])


def stream(algorithm, taps, dtype):
    algorithm = cast(algorithm, dtype)
    state = algorithm.init_for(asp.Setup(taps, dtype=np.dtype(dtype)))
    step = loops.stepper(algorithm, gaps=False, history=False)
    return lambda u, d: loops.scan_windows(step, state, u[:, None], d)[1][0]


def signals(trials, taps, dtype, steps=12):
    values = np.random.default_rng(taps).normal(size=(2, trials, taps - 1 + steps))
    u = (values[0] + 1j * values[1] if "complex" in dtype else values[0]).astype(dtype)
    return u, u[:, -steps:] + u[:, :steps]


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNNABLE)
@pytest.mark.parametrize(
    ("algorithm", "sizes"),
    [
        (asp.NLMS(), [1, 7, 65, 300, 1100]),
        pytest.param(
            asp.NLMS(), [2, 3, 4, 5, 8, 9, 15, 16, 17, 31, 33, 100, 513], marks=pytest.mark.slow
        ),
        pytest.param(
            asp.RLS(0.99, 1.0), [1, 2, 3, 7, 8, 9, 15, 17, 24, 33, 70], marks=pytest.mark.slow
        ),
    ],
)
def test_filters_of_many_sizes_on_each_processor(name, algorithm, sizes):
    for i, taps in enumerate(sizes, len(name)):
        dtype = ["float32", "complex64", "float64", "complex128"][i % 4]
        function, batch = stream(algorithm, taps, dtype), signals(19, taps, dtype)
        assert_like_vmap(function, *batch, ulps=500, floor=1, processor=RUNNABLE[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSORS)
def test_kernels_and_the_handler_compile_for_each_processor(name):
    def trial(seed):
        u = jax.random.normal(jax.random.key(seed), [40], "complex64")
        return jnp.sort(jnp.sin(stream(asp.RLS(), 9, "complex64")(u, u[:32]).real))

    machine = {"x86_64": 62, "aarch64": 183}[PROCESSORS[name].triple.partition("-")[0]]
    kernel = Kernel(in_lanes(trial), np.arange(32), processor=PROCESSORS[name])
    for code in kernel.code, cpu.compile_text(handler.text_for(PROCESSORS[name]), PROCESSORS[name]):
        assert code[:4] == b"\x7fELF" and code[18] == machine
    assert f"<{PROCESSORS[name].vector_bytes // 4} x float>" in kernel.source.text


def test_arithmetic_is_not_reassociated():
    def rounding_errors(x, y):
        return ((x + y) - x) - y, (x * y) / y, x * 0, x - x

    x = np.float32([1e8, 3e38, np.inf, np.nan])
    expected = [
        [-1, -10, np.nan, np.nan],
        [1e8, np.inf, np.inf, np.nan],
        *[[0, 0, np.nan, np.nan]] * 2,
    ]
    assert_array_equal(
        Kernel(rounding_errors, x, x)(x, np.float32([1, 10, 1, 1])), np.float32(expected)
    )


def test_a_long_chain_needs_no_deep_recursion():
    def chain(x):
        for _ in range(1500):
            x = x * 3 + 1
        return x

    assert_like_jax(chain, np.arange(5))


# What each pass is for.


def program_of(function, *arguments):
    return prune(share(translate(jax.make_jaxpr(function)(*arguments))[0]))


def count(op, program):
    return sum(node.op == op for node in in_order(program.results))


def nests_in_loops(program, deepest=None):
    def depth(region):
        return 1 + depth(region.parent) if region.parent else 0

    steps = Schedule(insert_copies(program), fits_vector_registers).steps
    regions = [region for region in steps if 0 < depth(region) <= (deepest or depth(region))]
    return [x for region in regions for x in steps[region] if isinstance(x, Nest)]


def test_what_is_unused_unchanged_or_repeated_is_dropped():
    def step(carry, x):
        wanted, unused, fixed = carry
        return (wanted + jnp.sin(x) * jnp.sin(x) * fixed, jnp.cos(unused), fixed), jnp.tan(x)

    program = program_of(lambda x: lax.scan(step, (x[0], x[1], x[2]), x)[0][0], np.ones(5))
    assert [count(op, program) for op in ("sin", "cos", "tan")] == [1, 0, 0]
    assert count("parameter", program) == 3  # the flag, the counter and what is wanted


def test_an_index_is_clamped_only_if_it_could_be_out_of_range():
    def windows(x, starts):
        return lax.map(lambda start: lax.dynamic_slice(x, [start], [3]).sum(), starts)

    x = np.ones(9)
    assert count("minimum", program_of(lambda x: windows(x, jnp.arange(7)), x)) == 0
    assert count("minimum", program_of(lambda x: windows(x, jnp.arange(8)), x)) == 1


def test_a_counter_is_the_same_in_every_trial():
    def trial(x):
        return lax.scan(lambda c, y: ((c[0] + 1, c[1] + y * c[0]), None), (0, 0.0), x)[0]

    program = program_of(in_lanes(trial), np.ones((5, 8)))
    (whole,) = (node for node in in_order(program.results) if node.op == "map")
    own = lanes.varying(in_order(whole.inputs[2:]), whole.inputs[0])
    assert [value in own for value in whole.inputs[2:]] == [False, True]


@pytest.mark.parametrize(
    ("algorithm", "taps", "size", "width"),
    [
        (asp.NLMS(), 8, 64, 16),
        (asp.NLMS(), 300, 64, 8),
        (asp.NLMS(), 2000, 64, 1),
        (asp.NLMS(), 8, 2, 1),
        (asp.RLS(1, 1), 64, 64, 1),
    ],
)
def test_trials_share_vectors_while_their_states_fit_the_cache(algorithm, taps, size, width):
    batch = (x.T for x in signals(size, taps, "float32"))
    program = program_of(in_lanes(stream(algorithm, taps, "float32")), *batch)
    (whole,) = (node for node in in_order(program.results) if node.op == "map")
    assert trials.width_for(whole, PROCESSORS["AVX2"]) == width


@pytest.mark.parametrize(
    ("algorithm", "shape", "passes"), [(asp.NLMS(), (500,), 1), (asp.RLS(1, 1), (40, 40), 2)]
)
def test_looking_ahead_saves_a_pass_over_the_state(algorithm, shape, passes):
    program = program_of(
        stream(algorithm, shape[0], "float32"), *(x[0] for x in signals(1, shape[0], "float32"))
    )
    found = [
        sum(x.domain == shape for x in nests_in_loops(p, deepest=1))  # not the rare branches
        for p in (program, share(look_ahead(program)))
    ]
    assert found == [passes + 1, passes]


def test_a_rare_branch_and_a_write_leave_a_large_state_where_it_lies():
    def step(table, x):
        table = lax.cond(x > 0, lambda t: t.at[3].set(x), lambda t: t, table)
        return table.at[x.astype(int)].add(1), None

    program = program_of(lambda table, xs: lax.scan(step, table, xs)[0], np.ones(999), np.ones(7))
    assert all(nest.domain != (999,) for nest in nests_in_loops(program))


def test_what_a_loop_does_not_change_is_worked_out_before_it():
    def function(x):
        def step(total, i):
            return lax.cond(i % 2, lambda: total + jnp.sin(x)[i], lambda: total), None

        return lax.scan(step, 0.0, jnp.arange(len(x)))[0]

    x = np.arange(50.0)
    formulas = (
        f
        for nest in nests_in_loops(program_of(function, x))
        for s in nest.statements
        for f in s.formulas
    )
    assert "sin" not in {formula.op for formula in formulas}
    assert_close(Kernel(function, x)(x), np.sin(x)[1::2].sum(), ulps=50)


def test_scratch_space_is_used_again():
    def stages(x):
        for _ in range(20):
            x = jnp.cumsum(x[::-1])
        return x

    x = np.ones(10_000, "int32")
    assert Kernel(stages, x).source.scratch_bytes < 4 * x.nbytes
