"""Filters that are more than a gain on a row, written with public names alone, against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from catalogue import FILTERS, recording
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._filters.catalogue import built_in, name_of

STEPS, TAPS = 60, 4


class Subband(asp.Filter):
    """NLMS in each band of a Haar bank: a block filter."""

    bands: int = asp.static(default=2)

    def rows_per_block(self):
        return self.bands

    def init_memory(self, weights):
        return 0  # blocks so far, which becomes a float

    def update_block(self, state, block):
        bank = scipy.linalg.hadamard(self.bands).astype(state.weights.dtype)
        outputs = block.rows @ state.weights
        rows, errors = bank @ block.rows, bank @ block.errors(outputs)
        change = errors / (1e-3 + jnp.sum(jnp.abs(rows) ** 2, axis=1)) @ rows.conj()
        return asp.FilterState(state.weights + change / 2, state.memory + 0.5), outputs


class Hadamard(asp.Filter):
    """LMS that keeps its weights in another basis, with a step for each bin."""

    def init_for(self, setup):
        return asp.FilterState(self.basis(setup.columns) @ setup.weights(), ())

    def update(self, state, row, desired):
        bins = self.basis(len(row)) @ row
        output, steps = bins @ state.weights, 0.1 / (1 + jnp.arange(len(row)))
        return state._replace(
            weights=state.weights + steps * bins.conj() * (desired - output)
        ), output

    def read_weights(self, state):
        return self.basis(len(state.weights)) @ state.weights

    def basis(self, size):
        return jnp.asarray(scipy.linalg.hadamard(size), "float32") / size**0.5


class Kernel(asp.Filter):
    """Kernel LMS whose dictionary is a ring: its weights are no response to a row."""

    capacity: int = asp.static(default=STEPS)

    def init_for(self, setup):
        centres = jnp.zeros((self.capacity, setup.columns), setup.dtype)
        return asp.FilterState(setup.weights(self.capacity), centres)

    def update(self, state, row, desired):
        output = state.weights @ jnp.exp(-jnp.sum(jnp.abs(state.memory - row) ** 2, axis=1) / 4)
        weights = jnp.append(state.weights[1:], (desired - output) / 2)
        return asp.FilterState(weights, jnp.vstack([state.memory[1:], row])), output


class Conjugates(asp.Wrapper):
    def expand(self, row):
        return jnp.concatenate([row, row.conj()])


class Feedback(asp.Wrapper):
    """Decision feedback, which learns from its own decisions where there is no training."""

    def init_for(self, setup):
        inner = self.inner.init_for(setup.on_rows(setup.columns + 1))
        return asp.FilterState(inner.weights, (inner.memory, 0.0))

    def update(self, state, row, desired):
        memory, last = state.memory
        inner = asp.FilterState(state.weights, memory)
        inner, output = self.inner.update(inner, jnp.append(row, last), desired)
        return asp.FilterState(inner.weights, (inner.memory, desired)), output

    def skip(self, state, row):
        return self.update(state, row, jnp.sign(self.update(state, row, 0 * row[0])[1]))[0]

    def read_weights(self, state):
        return self.inner.read_weights(asp.FilterState(state.weights, state.memory[0]))


@pytest.fixture
def signals(rng):
    u, d, _ = recording(rng, STEPS, TAPS, noise=0.1)
    return u, d, np.asarray(asp.delay_rows(u, TAPS))


@pytest.mark.parametrize("bands", [1, 2])
def test_a_block_filter(signals, bands):
    u, d, rows = signals
    weights, outputs, bank = np.zeros(TAPS), [], scipy.linalg.hadamard(bands)
    for A, b in zip(rows.reshape(-1, bands, TAPS), d.reshape(-1, bands), strict=True):
        outputs += [*A @ weights]
        pairs = zip(bank @ A, bank @ (b - A @ weights), strict=True)
        weights = weights + sum(a * e / (1e-3 + a @ a) for a, e in pairs) / 2
    fit = asp.adapt(Subband(bands), u, d, TAPS)
    assert_allclose(fit.output, outputs, atol=1e-12)
    assert fit.state.memory == STEPS / bands / 2


def test_a_transform_domain_filter(signals):
    u, d, rows = signals
    basis, weights = scipy.linalg.hadamard(TAPS) / 2, np.arange(4.0)
    fit = asp.adapt(Hadamard(), u, d, TAPS, weights=weights)
    for row, desired in zip(rows, d, strict=True):
        weights = weights + basis @ (0.1 / np.arange(1, 5) * (basis @ row)) * (
            desired - row @ weights
        )
    assert_allclose(fit.weights, weights, atol=1e-12)


def test_a_filter_with_its_own_number_of_weights(signals):
    u, d, rows = signals
    gram = np.exp(-np.sum((rows[:, None] - rows) ** 2, axis=2) / 4)
    expected = np.linalg.solve(2 * np.eye(STEPS) + np.tril(gram, -1), d)
    assert_allclose(asp.adapt(Kernel(), u, d, TAPS).weights, expected, atol=1e-12)
    with pytest.raises(ValueError, match=rf"weights must have shape \({STEPS},\), got \(4,\)"):
        asp.adapt(Kernel(), u, d, TAPS, weights=np.ones(TAPS))


@pytest.mark.parametrize(
    "inner", [asp.NLMS(), Subband(), Hadamard()], ids=["row", "block", "basis"]
)
def test_a_wrapper_that_expands_rows_takes_any_inner_filter(rng, inner):
    u, d, _ = recording(rng, STEPS, 2, "complex128")
    rows = np.asarray(asp.delay_rows(u, 2))
    expected = asp.run(inner, np.hstack([rows, rows.conj()]), d)
    fit = asp.adapt(Conjugates(inner), u, d, 2)
    assert_allclose(fit.output, expected.output, atol=1e-12)
    assert_allclose(fit.weights, expected.weights, atol=1e-12)


def test_a_wrapper_with_a_memory_of_its_own(rng):
    symbols = rng.choice([-1.0, 1.0], 200)
    training = np.where(np.arange(200) < 20, symbols, np.nan)
    fit = asp.adapt(Feedback(asp.QRRLS()), np.convolve(symbols, [1, 0.9])[:200], training, 1)
    assert_allclose(fit.weights, [1, -0.9], atol=1e-9)
    assert_allclose(fit.output[20:], symbols[20:], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [Subband(), Hadamard(), Kernel(8), Conjugates(Subband()), Feedback(asp.NLMS())],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_they_keep_the_contract(algorithm):
    assert all(outcome.startswith("passed") for outcome in asp.check_filter(algorithm).values())


def test_fields_and_methods_of_a_released_program_are_no_hooks():
    class Mine(asp.Filter):
        name: str = asp.static()
        cost: float
        block_size: int = asp.static(default=8)
        shrink: float = 0.5

        def response(self):
            return self.cost * self.shrink

        def gain(self, state, row, error):
            return self.response() * row, ()

    assert asp.adapt(Mine("mine", 1.0), [1], [2], 1).weights == 1


def test_our_filters_override_no_private_method_of_their_base():
    private = {name for name in dir(asp.Wrapper) if name.startswith("_") and "__" not in name}
    private = {name for name in private if callable(getattr(asp.Wrapper, name))}
    for entry in FILTERS.values():
        for name in private & set(dir(entry.algorithm)):
            assert getattr(type(entry.algorithm), name) is getattr(asp.Wrapper, name), name


def test_names_on_the_command_line_follow_from_the_classes():
    class WidelyLinearRLS(asp.RLS): ...

    class Other(asp.QRRLS, name="another"): ...

    assert (name_of(WidelyLinearRLS), name_of(Other)) == ("widely-linear-rls", "another")
    kinds = {name: type(entry.algorithm) for name, entry in FILTERS.items()}
    assert built_in().items() <= (kinds | {"online-fxlms": asp.OnlineFxLMS}).items()


def with_methods(base, **methods):
    return type("Mine", (base,), methods)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Feedback(asp.FDAF(4)), "works in blocks, so Feedback.update and skip would never"),
        (lambda: Conjugates(asp.FxLMS([1.0])), "needs a delay line"),
        (lambda: Conjugates(asp.NLMS), "inner is the class NLMS"),
        (lambda: with_methods(asp.Wrapper, expand=lambda _, a: a[0])(asp.LMS()), "a vector"),
        (lambda: with_methods(asp.LMS, rows_per_block=lambda _: 2)(), "define update_block"),
        (
            lambda: with_methods(asp.LMS, rows_per_block=lambda s: s.step_size)(),
            "(?s)integer.*static",
        ),
        (
            lambda: with_methods(Subband, update_block=lambda _, s, b: (s, 0.0))(),
            "vector of 2 outputs",
        ),
        (lambda: with_methods(asp.LMS, init_for=lambda _, s: s.weights())(), "must start with"),
        (lambda: with_methods(asp.Wrapper, rows_per_block=lambda _: 3)(Subband()), "do not divide"),
        (lambda: with_methods(asp.Wrapper, gain=lambda *_: 0)(asp.LMS()), "gain would never run"),
        (lambda: with_methods(asp.Wrapper, init_memory=lambda *_: 0)(asp.LMS()), "Define init_for"),
        (lambda: with_methods(asp.Filter, update_block=lambda *_: 0)(), "define rows_per_block"),
        (lambda: with_methods(Subband, rows_per_block=2)(), "must be a method"),
        (lambda: with_methods(Kernel, update=asp.Filter.update)(), "60 weights, but a row has 2"),
        (lambda: type("Mine", (asp.LMS,), {}, cost="square"), "cost must be one of"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        asp.adapt(mistake(), [1, 2], [1, 2], 2)
