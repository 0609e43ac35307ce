"""What the two examples of learned filters share: a network, a loss, and a fair table."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxasp as asp

UNSEEN = range(1000, 1008)  # the seeds of the trials in the table. No training or tuning has them


class Network(eqx.Module):
    """A gated recurrent unit, and a step size between 0 and 1 from its state."""

    cell: eqx.nn.GRUCell
    head: eqx.nn.Linear

    def __init__(self, features, units, seed):
        first, second = jax.random.split(jax.random.key(seed))
        self.cell = eqx.nn.GRUCell(features, units, key=first)
        self.head = eqx.nn.Linear(units, "scalar", key=second)

    def step(self, powers, hidden):
        hidden = self.cell(jnp.log(powers + 1e-10) / 4, hidden)
        return jax.nn.sigmoid(4 * self.head(hidden) - 1), hidden


def deviation_db(step):
    return 10 * jnp.log10(jnp.sum((step.weights - step.plant) ** 2) + 1e-10)


def tuned(rivals, problem, trials, steps):
    """Each rival on the same loss, from the better of its starts."""

    def best(starts):
        options = {"loss": deviation_db, "burn_in": 0}
        found = [asp.tune(start, problem, trials, steps, **options) for start in starts]
        return min(found, key=lambda x: x.loss).algorithm

    return {name: best(starts) for name, starts in rivals.items()}


def trained(untrained, problem, seeds, **options):
    found = {}
    for seed in range(seeds):
        start = time.perf_counter()
        result = asp.train(untrained(seed), problem, loss=deviation_db, seed=seed, **options)
        found[f"Learned, seed {seed}"] = result.algorithm
        print(f"Seed {seed}: {time.perf_counter() - start:.0f} s, {result.skipped} skipped")
    return found


def compare(filters, problems, trials, steps):
    """Print two means of the weights' deviation, and draw the first trial of each problem."""
    figure, rows = Figure((10, 7), layout="constrained"), {name: [] for name in filters}
    for ax, (title, problem) in zip(figure.subplots(2), problems.items(), strict=True):
        options = {"record": "msd", "metrics": {"db": deviation_db}, "progress": False}
        studies = [
            asp.monte_carlo(filters, problem, trials // len(UNSEEN), steps, seed, **options)
            for seed in UNSEEN
        ]
        each = {name: np.mean([x[name].metrics["db"].mean for x in studies], 1) for name in filters}
        rivals = [name for name in filters if not name.startswith("Learned")]
        best = min(rivals, key=lambda name: each[name].mean())
        for name, row in rows.items():
            with np.errstate(invalid="ignore"):  # a filter may diverge
                error = np.std(each[name] - each[best], ddof=1) / len(UNSEEN) ** 0.5
            row.append(f"{each[name].mean():8.1f} ± {error:4.2f}")
            row.append(f"{10 * np.log10(np.mean([x[name].msd for x in studies])):10.1f}")
        drawn = {name: filters[name] for name in (best, "Learned, seed 0")}
        for name, curves in asp.monte_carlo(drawn, problem, 1, steps, UNSEEN[0], **options).items():
            ax.plot(curves.metrics["db"].mean, linewidth=1, label=name)
        ax.set(title=f"{title}: one trial", xlabel="Step", ylabel="Weight deviation (dB)")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    print("± is the standard error of the gap to the best rival, on the same trials.")
    print(" " * 18 + "".join(f"{title:>26}" for title in problems))
    print(" " * 18 + f"{'mean of dB':>15}{'dB of mean':>11}" * len(problems))
    for name, row in rows.items():
        print(f"{name:18}{' '.join(row)}")
    return figure
