"""§11.4 of the paper: the smoother kills high frequencies, and coarse grids take the rest."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
from common import options, save

import jaxasp as asp

SWEEPS, CYCLES = 6, 10
SIZES = [(100,), (4097,), (31, 31), (100, 100), (256, 255), (16, 16, 16), (50, 49, 48)]


def errors(method, A, start, steps):
    """With b = 0 the iterate is the error. Returns it after every ``steps`` steps."""
    state, history = method.init(A, np.zeros(start.size), start.ravel()), [start]
    for _ in range(CYCLES):
        for _ in range(steps):
            state = method.step(state)
        history.append(np.reshape(state.x, start.shape))
    return np.array(history)


def spectrum(error):
    """The size of the error in each band. A sine mode's band is the higher of its frequencies."""
    bands = np.maximum(*np.indices(error.shape))
    return np.sqrt(np.bincount(bands.ravel(), scipy.fft.dstn(error, type=1).ravel() ** 2))


def smoothing(side):
    shape = (side, side)
    A, start = asp.gallery.poisson(shape), np.random.default_rng(0).standard_normal(shape)
    cycle = asp.Multigrid(shape, smoother="kaczmarz", sweeps=SWEEPS, relaxation=1)
    runs = {
        f"{2 * SWEEPS} Kaczmarz sweeps": errors(asp.Kaczmarz(), A, start, 2 * SWEEPS),
        f"V cycle with {2 * SWEEPS} sweeps": errors(cycle, A, start, 1),
    }
    layout = [["start"] * 2 + ["sweeps"] * 2 + ["cycle"] * 2, ["bands"] * 3 + ["history"] * 3]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 7.5), layout="constrained")
    pictures = {"First error": start} | {name: run[1] for name, run in runs.items()}
    for place, (name, error) in zip(("start", "sweeps", "cycle"), pictures.items(), strict=True):
        limit = np.abs(error).max()
        figure.colorbar(axes[place].imshow(error, cmap="RdBu", vmin=-limit, vmax=limit), shrink=0.7)
        axes[place].set(title=name, xticks=[], yticks=[])

    print(f"Poisson on {side} × {side}: the fraction of a white error that is left")
    print(f"{'':24}{'lowest band':>13}{'upper half':>12}{f'all, after {CYCLES} times':>22}")
    for name, run in runs.items():
        left = spectrum(run[1]) / spectrum(start)
        sizes = np.linalg.norm(run, axis=(1, 2)) / np.linalg.norm(start)
        axes["bands"].semilogy(np.arange(1, side + 1) / (side + 1), left, label=name)
        axes["history"].semilogy(sizes, "o-", label=name)
        print(f"{name:24}{left[0]:13.3f}{left[side // 2 :].max():12.3f}{sizes[-1]:22.1e}")
    axes["bands"].axvline(0.5, color="grey", linestyle=":", label="limit of the next grid")
    axes["bands"].set(xlabel="frequency / π", ylabel="fraction of the error left")
    axes["history"].set(xlabel="repetitions", ylabel="relative error")
    axes["bands"].legend()
    return figure


def count_cycles(shapes):
    print("V cycles to a relative residual of 1e-8, with the default smoother and b = 1")
    for shape in shapes:
        A = asp.gallery.poisson(shape)
        sol = asp.solve(asp.Multigrid(shape), A, np.ones(A.shape[0]))
        print(f"  {shape!s:14}{sol.steps:3}{'' if sol.converged else '  ' + sol.message}")


if __name__ == "__main__":
    settings = options(__doc__)
    jax.config.update("jax_enable_x64", True)
    save(smoothing(15 if settings.quick else 63), settings.output, "multigrid")
    count_cycles(SIZES[:1] if settings.quick else SIZES)
