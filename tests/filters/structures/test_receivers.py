"""Decision-directed, decision-feedback and fractionally spaced equalisers."""

import numpy as np
import pytest
from catalogue import gaussian
from filters.oracles import norm2, rows
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxasp as asp

QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5
SER = {"SER": asp.metrics.symbol_error_rate}


@pytest.fixture
def link(rng):
    sent = rng.choice(QPSK, 300)
    return lfilter([1, 0.4j, 0.2], 1, sent) + 0.2 * gaussian(rng, 300, complex), sent


def decide(y):
    return QPSK[np.argmin(abs(QPSK - np.asarray(y)[..., None]), axis=-1)]


def error_rate(curves):
    """Its mean over the trials' last fifths, and the standard error of that."""
    rates = curves.per_trial["SER"]
    return rates.mean(), rates.std() / len(rates) ** 0.5


@pytest.mark.parametrize("feedback", [0, 2])
def test_the_recursion(link, feedback):
    u, sent = link
    x, last, wanted = np.zeros(4 + feedback, complex), np.zeros(feedback), []
    for k, a in enumerate(rows(u, 4)):
        a = np.append(a, last)
        wanted.append(a @ x)
        symbol = sent[k] if k < 40 else decide(a @ x)
        x += 0.3 * a.conj() * (symbol - a @ x) / (1e-6 + norm2(a))
        last = np.append(symbol, last)[:feedback]
    equaliser = asp.DecisionDirected(asp.NLMS(0.3), "qpsk", feedback=feedback)
    hidden, wrong = (np.where(np.arange(300) < 40, sent, later) for later in (np.nan, -sent))
    for fit in (
        asp.adapt(equaliser, u, hidden, 4),
        asp.adapt(equaliser.replace(training=40), u, wrong, 4),
    ):
        assert_allclose(fit.output, wanted, atol=1e-12)
    assert_allclose(equaliser.decide(fit.output[1:]), decide(wanted[1:]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner",
    [asp.FDAF(4), asp.LatticeRLS(0.99), asp.KernelLMS(), asp.Combination(asp.RLS(), asp.LMS())],
    ids=lambda inner: type(inner).__name__,
)
def test_any_inner_filter_learns_from_the_decisions(link, inner):
    u, sent = link
    fit = asp.adapt(asp.DecisionDirected(inner, QPSK, training=99), u, sent, 4)
    symbols = np.where(np.arange(300) < 99, sent, decide(fit.output))
    assert_allclose(fit.output, asp.adapt(inner, u, symbols, 4).output, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("symbols", "snr_db", "oversampling"),
    [("qpsk", 13, None), ("16-qam", 20, None), ("qpsk", 6, 2)],
)
def test_it_reaches_the_error_rate_of_the_mmse_equaliser(symbols, snr_db, oversampling):
    problem = asp.ChannelEqualization(11, snr_db, symbols=symbols, oversampling=oversampling)
    options = {"metrics": SER, "per_trial": True, "record": ["mse"]}
    equaliser = asp.DecisionDirected(asp.RLS(0.9995, 0.1), symbols, training=300)
    (ours,) = asp.monte_carlo(equaliser, problem, 32, 5000, **options).values()
    fixed = problem.replace(initial_weights=problem.optimum)
    (best,) = asp.monte_carlo(asp.LMS(0), fixed, 32, 5000, **options).values()
    (found, spread), (wanted, _) = error_rate(ours), error_rate(best)
    assert wanted > 1e-3 and abs(found - wanted) < 3 * spread
    assert_allclose(best.mse.mean(), problem.minimum_mse, rtol=4 * (2 / (32 * 5000)) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("symbols", "drift"), [("qpsk", 4e-5), ("16-qam", 3e-6)])
def test_it_tracks_a_slow_channel_with_no_more_training(symbols, drift):
    problem = asp.ChannelEqualization(11, 28, channel=[0.1, 1, 0.2j], symbols=symbols, drift=drift)
    data = asp.replay(problem, 0, steps=20_000)
    known = np.where(np.arange(20_000) < 500, data.desired, np.nan)
    equaliser = asp.DecisionDirected(asp.NLMS(0.1), symbols)

    def late_errors(algorithm):
        output = asp.adapt(algorithm, data.input, known, 11, past=data.past).output
        return np.mean(abs(equaliser.decide(output) - data.desired)[-5000:] > 1e-6)

    assert late_errors(equaliser) < 0.002 and late_errors(equaliser.inner) > 0.03


@pytest.mark.slow
def test_feedback_helps_on_a_channel_with_a_null():
    problem = asp.ChannelEqualization(9, 18, channel=[0.407, 0.815, 0.407], symbols="qpsk")
    linear = asp.DecisionDirected(asp.RLS(0.999, 0.1), "qpsk", training=500)
    grid = asp.grid(linear, feedback=[0, 6])
    (curves,) = asp.monte_carlo(grid, problem, 32, 2000, metrics=SER, per_trial=True).values()
    assert error_rate(curves[1])[0] < error_rate(curves[0])[0] / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("taps", "rate", "channels"), [(6, 2, ()), (7, 2, ()), (5, 3, (2,)), (3, 3, (2,))]
)
@pytest.mark.parametrize("outputs", [(), (2,)])
def test_fractional_spacing_is_run_on_every_so_many_rows(rng, taps, rate, channels, outputs):
    u, d = rng.normal(size=(5 + 40 * rate, *channels)), rng.normal(size=(40, *outputs))
    start, A = (
        rng.normal(size=(taps, *channels, *outputs)),
        asp.delay_rows(u, taps)[4 + rate :: rate],
    )
    wanted = asp.run(asp.NLMS(), A, d, weights=start.reshape(-1, *outputs), history=True)
    options, cut = {"oversampling": rate, "history": True}, 5 + 13 * rate
    first = asp.adapt(asp.NLMS(), u[5:cut], d[:13], taps, past=u[:5], weights=start, **options)
    fit = asp.adapt(first.state.algorithm, u[cut:], d[13:], taps, state=first.state, **options)
    assert_allclose(np.concatenate([first.output, fit.output]), wanted.output, atol=1e-12)
    assert_allclose(fit.history, wanted.history[13:].reshape(27, *start.shape), atol=1e-12)
    assert_array_equal(fit.weights, fit.history[-1])


def test_an_oversampled_channel_is_the_symbols_spread_out():
    channel = [0.2, 0.5, 1, 0.6, 0.1]
    problem = asp.ChannelEqualization(7, np.inf, channel=channel, oversampling=2, delay=0)
    data = asp.replay(problem, 0, steps=50)
    received = lfilter(channel, 1, np.kron(data.desired, [1, 0]))
    assert_allclose(data.rows[6:], rows(received, 7)[1::2][6:], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: asp.DecisionDirected(asp.NLMS(), "qam"), "symbols must be one of"),
        (lambda: asp.DecisionDirected(asp.NLMS(), [1]), "two or more points"),
        (lambda: asp.DecisionDirected(asp.NLMS(), "bpsk", -1), "training must be"),
        (lambda: asp.DecisionDirected(asp.FDAF(), "bpsk", feedback=1), "FDAF.*no feedback"),
        (lambda: asp.adapt(asp.NLMS(), [1, 2, 3], [1], 2, oversampling=2), "need 2 of u"),
        (lambda: asp.adapt(asp.FxLMS([1]), [1, 2], [1], 3, oversampling=2), "a multiple of"),
        (lambda: asp.ChannelEqualization(1, channel=[1], oversampling=2), "reach no symbol"),
    ],
)
def test_a_senseless_setting_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
