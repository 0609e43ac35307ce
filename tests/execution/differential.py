"""Compare ``adapt``, ``run`` and ``monte_carlo`` with a plain loop, in a process of its own.

PYTHONPATH=tests python tests/execution/differential.py 0 1 2 nlms:1024

A number is the seed of a generated gain and problem. ``NAME:TAPS`` is a filter of the catalogue.
With no arguments, cases come from standard input. Each prints a line of JSON as it ends.
"""

import json
import sys
import traceback
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import FILTERS
from execution import generated
from numpy.testing import assert_allclose

import jaxasp as asp
from jaxasp._execution.scheduling import lengths, sizing

TRIALS, VARIANTS = 3, ("jit", "vmap", "alone and padded", "accelerator")


def windows(trial, taps):
    if trial.rows is not None:
        return np.asarray(trial.rows)
    signal = np.concatenate([trial.past, trial.input])
    return np.lib.stride_tricks.sliding_window_view(signal, taps)[:, ::-1]


def by_gain(algorithm, trials, taps):
    """The errors of each trial, from the one equation written out in NumPy."""
    gain = jax.jit(algorithm.gain)
    for trial in trials:
        weights, errors = np.zeros(taps, trial.desired.dtype), []
        memory = algorithm.init_memory(weights)
        for row, desired in zip(windows(trial, taps), np.asarray(trial.desired), strict=True):
            errors.append(desired - row @ weights)
            if not np.isnan(desired):
                K, memory = gain(asp.FilterState(weights, memory), row, errors[-1])
                weights = weights + (np.asarray(K) * errors[-1]).astype(weights.dtype)
        yield np.array(errors)


def by_step(algorithm, trials, taps):
    """The same from a filter's own ``step``, a row or a block at a time."""
    step, block = jax.jit(algorithm.step), algorithm.rows_per_block() or 1
    first = jax.jit(lambda: algorithm.init_for(asp.Setup(taps, dtype=trials[0].desired.dtype)))()
    for trial in trials:
        state, outputs, desired = first, [], np.asarray(trial.desired)
        signal, rows = np.concatenate([trial.past, trial.input]), windows(trial, taps)
        for k in range(0, len(desired), block):
            given = signal[k : k + taps - 1 + block], desired[k : k + block]
            state, output = step(state, *(given if block > 1 else (rows[k], desired[k])))
            outputs.append(output)
        yield desired - np.ravel(outputs)


def compare(algorithm, problem, trials, expected, *, rows, variant=None):
    trial, steps, taps = trials[0], len(expected[0]), problem.taps
    scale = np.nanmax(np.abs(expected))
    tolerance = 2000 * np.finfo(trial.desired.dtype).eps * scale

    def through_adapt():
        fit = asp.adapt(algorithm, trial.input, trial.desired, taps, past=trial.past)
        assert_allclose(fit.error, expected[0], rtol=0, atol=tolerance, err_msg="adapt")

    def under_jit():
        fit = jax.jit(asp.adapt, static_argnums=3)(
            algorithm, trial.input, trial.desired, taps, past=trial.past
        )
        assert_allclose(fit.error, expected[0], rtol=0, atol=tolerance, err_msg="jit")

    def under_vmap():
        def errors(trial):
            if trial.rows is not None:
                return asp.run(algorithm, trial.rows, trial.desired).error
            return asp.adapt(algorithm, trial.input, trial.desired, taps, past=trial.past).error

        found = jax.jit(jax.vmap(errors))(jax.tree.map(lambda *xs: np.stack(xs), *trials))
        assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg="vmap")

    def through_run():
        fit = asp.run(algorithm, windows(trial, taps), trial.desired)
        assert_allclose(fit.error, expected[0], rtol=0, atol=tolerance, err_msg="run")

    def through_a_study():
        mse = asp.monte_carlo({"x": algorithm}, problem, TRIALS, steps)["x"].mse
        squares = np.ma.masked_invalid(np.abs(expected) ** 2).mean(axis=0).filled(np.nan)
        assert_allclose(mse, squares, rtol=0, atol=2 * scale * tolerance, err_msg="study")

    calls = [through_adapt] * (trial.rows is None) + [through_run] * rows + [through_a_study]
    lengths._FIRST, sizing._LONG_TRIAL = (0, 0) if variant == "alone and padded" else (99, np.inf)
    forms = [str(form) for call in calls for form in asp.explain(call)]
    if variant in ("jit", "both") and trial.rows is None:
        under_jit()
    if variant in ("vmap", "both"):
        under_vmap()
    if variant == "accelerator":
        with mock.patch.object(sizing, "accelerator_memory", lambda device: 2**30):
            forms += map(str, asp.explain(through_a_study))
    return forms


def check_generated(seed):
    algorithm, problem, words = generated.case(seed)
    print(words, file=sys.stderr, flush=True)
    draw = jax.jit(lambda i: problem.draw(jax.random.fold_in(jax.random.key(0), i), 12))
    trials = [draw(i) for i in range(TRIALS)]
    expected = list(by_gain(algorithm, trials, problem.taps))
    return compare(
        algorithm, problem, trials, expected, rows=True, variant=VARIANTS[seed % len(VARIANTS)]
    )


def check_built_in(name, taps):
    entry, problem = FILTERS[name], asp.SystemIdentification(taps, dtype="float64")
    algorithm = entry.algorithm
    if name == "reduced-rank-rls":  # by default the threshold is at the level of rounding
        algorithm = algorithm.replace(threshold=1e-3)
    if name == "frost":
        algorithm = algorithm.replace(constraints=np.ones(taps))
    if name == "sliding-rls":
        algorithm = algorithm.replace(regularization=1.0)
    steps = 27 if name == "nsaf" else 2 * (algorithm.rows_per_block() or 2)
    trials = [asp.replay(problem, i, steps=steps) for i in range(TRIALS)]
    expected = list(by_step(algorithm, trials, taps))
    rows = bool(entry.rows) and name != "nsaf"  # it waits for its bank only on a full delay line
    return compare(algorithm, problem, trials, expected, rows=rows, variant="jit")


def check_constant(place):
    M = np.random.default_rng(0).normal(size=(64, 64)) / 64
    nested = generated.while_loop(generated.cond(generated.scan(jax.jit(lambda x: M @ x))))
    folded = generated.foldable(np.random.default_rng(0), 64, M.dtype)
    shapes = {
        "matrix": lambda row, memory: M @ row,
        "nested": lambda row, memory: nested(row),
        "folded": lambda row, memory: folded(row),
        "memory": lambda row, memory: memory @ row,
    }

    class Constant(asp.Filter):
        def init_memory(self, weights):
            return jnp.asarray(M) if place == "memory" else ()

        def gain(self, state, row, error):
            return row / 99 + shapes[place](row, state.memory) / 99, state.memory

    problem = asp.SystemIdentification(64, dtype="float64")
    trials = [asp.replay(problem, i, steps=4) for i in range(TRIALS)]
    expected = list(by_gain(Constant(), trials, 64))
    return compare(Constant(), problem, trials, expected, rows=False, variant="both")


def check_model():
    table, y = np.linspace(0.5, 1, 5000), np.arange(5.0)
    model = asp.NonlinearGaussian(
        lambda x: jnp.tanh(table * x[0]).mean()[None],
        lambda x: x,
        1,
        1,
        initial_mean=0,
        initial_cov=1,
    )
    with asp.fast_forms(False):
        expected = asp.extended_kalman_filter(model, y).mean
    assert_allclose(jax.jit(lambda: asp.extended_kalman_filter(model, y).mean)(), expected)
    assert_allclose(asp.extended_kalman_filter(model, y).mean, expected)
    return [str(form) for form in asp.explain(asp.extended_kalman_filter, model, y)]


def check(case):
    name, _, taps = case.partition(":")
    if name == "constant":
        return check_model() if taps == "model" else check_constant(taps)
    return check_built_in(name, int(taps)) if taps else check_generated(int(name))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case in sys.argv[1:] or map(str.strip, sys.stdin):
        try:
            result = {"forms": check(case)}
        except Exception:
            result = {"error": traceback.format_exc()}
        print(json.dumps({"case": case, **result}), flush=True)
