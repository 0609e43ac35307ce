"""Checks that every way of running a filter gives one result. Each raises ``Broken``."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.fields import is_static
from jaxasp._core.pytree import PyTree, cast
from jaxasp._files.store import load, save
from jaxasp._filters.contract.settings import settings
from jaxasp._filters.contract.start import first_state
from jaxasp._filters.drivers.run import adapt
from jaxasp._filters.drivers.stream import Fit
from jaxasp._studies import streams
from jaxasp._studies.monte_carlo import monte_carlo
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.problems.inputs import Input
from jaxasp._studies.problems.several import SeveralOutputs
from jaxasp._studies.replay import replay
from jaxasp._testing.subject import STEPS, Subject, expect, expect_same, gaps_in

_IN_THE_STATE = "Keep all that the next step needs in the state's memory"
_STUDY_STEPS = 256
_NUDGE = 1e-9  # so small that it seldom crosses a kink, such as that of a sign


def initial_weights(subject: Subject) -> None:
    setup = subject.setup()
    algorithm = subject.whole(setup)
    like = jax.eval_shape(lambda: algorithm.read_weights(first_state(algorithm, setup)))
    given = np.linspace(0.5, 1, like.size, dtype=setup.dtype).reshape(like.shape)
    subject.require(setup.replace(initial=given))

    def read_back(weights: Array) -> Array:
        return algorithm.read_weights(first_state(algorithm, setup.replace(initial=weights)))

    complaint = "read_weights does not give back the setup.weights that it was to start from"
    # Beyond a row's length, a mix with a shorter filter holds only its share of each weight.
    expect_same(jax.jit(read_back)(given)[: setup.columns], given[: setup.columns], complaint)


def chunks(subject: Subject) -> None:
    u, d = subject.signals()
    whole, state, outputs = subject.adapt(u, d), None, []
    for chunk in np.split(np.arange(STEPS), STEPS // 3):
        fit = subject.adapt(u[chunk], d[chunk], state=state)
        state = fit.state
        outputs.append(np.asarray(fit.output))
    complaint = f"Chunks differ from the whole. {_IN_THE_STATE}"
    expect_same(np.concatenate(outputs), whole.output, complaint)
    expect_same(fit.weights, whole.weights, complaint)


def storage(subject: Subject) -> None:
    u, d = subject.signals()
    state = subject.adapt(u[:3], d[:3]).state
    for start in range(3, 99, 3):  # chunks of the length that is compiled already
        state = subject.adapt(u[start : start + 3], d[start : start + 3], state=state).state
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder) / "state.npz", state)
        loaded = load(Path(folder) / "state.npz")
    expected = subject.adapt(u[:3], d[:3], state=state)
    fit = adapt(loaded.algorithm or subject.algorithm, u[:3], d[:3], subject.taps, state=loaded)
    complaint = "A loaded state goes on differently"
    expect_same(fit.output, expected.output, complaint, 0)
    expect_same(fit.weights, expected.weights, complaint, 0)


def study(subject: Subject) -> None:
    algorithm = cast(subject.algorithm, subject.dtype("float64"))
    is_fixed = streams.is_the_same_in_every_trial(algorithm, subject.setup())
    expect(not is_fixed, f"It {streams.NO_KEY}")
    source = Input(channels=subject.channels)
    problem: Any = SystemIdentification(
        subject.taps, dtype=subject.dtype("float64").name, input=source
    )
    problem = SeveralOutputs(problem, subject.outputs) if subject.outputs > 1 else problem
    (curves,) = monte_carlo(subject.algorithm, problem, 1, _STUDY_STEPS).values()
    data: Any = replay(problem, 0, steps=_STUDY_STEPS)
    own = streams.as_in_trial(subject.algorithm, 0)
    fit = adapt(own, data.input, data.desired, subject.taps, past=data.past, history=True)
    history, size = (
        np.asarray(fit.history).reshape(_STUDY_STEPS, -1),
        max(fit.weights.size, data.plant.size),
    )
    plant = np.pad(data.plant, (0, size - data.plant.size))
    deviation = np.pad(history, ((0, 0), (0, size - fit.weights.size))) - plant
    mse = np.mean(np.abs(np.reshape(fit.error, (_STUDY_STEPS, -1))) ** 2, axis=1)
    msd = np.sum(np.abs(deviation[:-1]) ** 2, axis=1) / subject.outputs
    alike = np.allclose(curves.mse, mse, rtol=1e-6, atol=1e-12)
    alike &= np.allclose(np.asarray(curves.msd)[1:], msd, rtol=1e-6, atol=0)
    expect(alike, "A study of one trial differs from adapt on that trial's data.")


def new_values(subject: Subject) -> None:
    for name, field, value in settings(subject.algorithm):
        expect(
            not (is_static(field) and isinstance(value, float)),
            f"{name} is a static number, so each new value compiles again, and it can be neither "
            "swept nor tuned. Keep asp.static() for sizes, names and functions.",
        )
    structure = jax.tree.structure
    expect(
        structure(subject.algorithm.replace()) == structure(subject.algorithm),  # type: ignore[operator]
        "A copy of it has other static fields, so each copy compiles again. Build no function "
        "while the filter is being built.",
    )


def transformations(subject: Subject) -> None:
    """One traced function stands for ``jit``, ``vmap`` and ``grad``, with gaps in one signal."""
    u, d = subject.signals(noise=0.1)
    u[:5] = 0  # zero rows and weights are where roots and norms have no slope
    gaps = gaps_in(d)
    both, traces = np.stack([d, np.where(gaps, np.nan, d)]), []
    leaves, structure = jax.tree.flatten(cast(subject.algorithm, d.dtype))
    numbers = {i: x for i, x in enumerate(leaves) if jnp.issubdtype(jnp.result_type(x), np.inexact)}

    def loss(varied: tuple[dict[int, Array], Array], desired: Array) -> tuple[Array, Fit]:
        traces.append(1)
        values, level = varied
        algorithm = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | values).values())
        fit = adapt(algorithm, u * level, desired, subject.taps)
        error = (fit.output - d)[50:]
        return jnp.mean((error * error.conj()).real), fit

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (None, 0)))

    def scaled(factor: float) -> tuple[tuple[Array, Fit], PyTree]:
        return batched(jax.tree.map(lambda x: np.asarray(x * factor), point), both)

    point = numbers, np.float64(1)
    (_, fits), gradients = scaled(1.0)
    direct = subject.adapt(u, d).output
    expect_same(fits.output[0], direct, "Under jit and vmap its output is not that of adapt")
    expect(np.array_equal(np.isnan(fits.error[1]), gaps), "Under jit, gaps are not just as given.")
    expect(not fits.diverged.any(), "Under jit and vmap it diverged.")

    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(point), strict=True)
    slope = sum((np.asarray(g) * x).real.reshape(2, -1).sum(axis=1) for g, x in pairs)
    expect(
        np.isfinite(slope).all(),
        "Its gradient is not finite. Look for a root, a norm or a division at 0: jnp.where must "
        "guard their operands, and not only their results.",
    )
    above, below = (np.asarray(scaled(1 + nudge)[0][0]) for nudge in (_NUDGE, -_NUDGE))
    measured = (above - below) / (2 * _NUDGE)
    expect(
        np.allclose(slope, measured, rtol=1e-3, atol=1e-6),
        f"Its gradient gives slopes of {slope}, but finite differences give {measured}.",
    )
    expect(len(traces) == 1, "New values of its settings traced it again.")
