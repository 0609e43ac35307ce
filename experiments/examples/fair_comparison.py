"""A new RLS with variable forgetting against three rivals, as a paper would compare them."""

import jax.numpy as jnp
import numpy as np
from common import options, save

import jaxasp as asp


class VariableRLS(asp.Filter, cost="quadratic"):
    """RLS that forgets faster while its error is well above its own usual level."""

    forgetting: float = 0.99  # the most that it takes
    least: float = 0.7

    def check(self):
        asp.parts.check_number("forgetting", self.forgetting, above=self.least, at_most=1)

    def init_memory(self, weights):
        return {"P": 100 * jnp.eye(weights.size), "recent": 0.0, "usual": 1e-3, "forgetting": 1.0}

    def gain(self, state, row, error):
        P, recent, usual = (state.memory[name] for name in ("P", "recent", "usual"))
        recent += 0.2 * (error**2 - recent)
        usual += 0.01 * (jnp.minimum(error**2, 9 * usual) - usual)
        forgetting = jnp.where(recent > 20 * usual, self.least, self.forgetting)
        direction = P @ row
        gain = direction / (forgetting + row @ direction)
        P = (P - jnp.outer(gain, direction)) / forgetting
        return gain, {
            "P": (P + P.T) / 2,
            "recent": recent,
            "usual": usual,
            "forgetting": forgetting,
        }


def forgetting(step):
    return step.after.memory["forgetting"] if isinstance(step.algorithm, VariableRLS) else None


chosen = options(__doc__)
trials, points = (32, 3) if chosen.quick else (500, 25)

filters = {"VF-RLS": VariableRLS(), "RLS": asp.RLS(), "NLMS": asp.NLMS(), "LMS": asp.LMS()}
problem = asp.SystemIdentification(taps=16, snr_db=30, ar=0.5, switch_at=[2000, 4000])
matched = asp.match(filters, problem, "msd", level_db=-38, trials=trials, steps=2000)
extras = {"per_trial": True, "metrics": {"forgetting": forgetting}}
study = asp.monte_carlo(matched, problem, trials, steps=6000, **extras)
study = study.with_labels({"forgetting": asp.Math(r"Mean of $\lambda$")})
columns = ["msd", "steps_to_recover", "multiplications", "memory"]
gap = study["VF-RLS"].difference(study["RLS"], "steps_to_recover")
print(matched, study.summary("text", columns), study.summary("latex", columns), sep="\n\n")
print(f"\nAgainst RLS: {gap.mean} steps, with p = {gap.p_value}")

colours = asp.grid(asp.SystemIdentification(taps=16), ar=np.linspace(0, 0.96, points))
steps = asp.LMS(np.geomspace(0.01, 0.2, points))
stability = asp.monte_carlo(steps, colours, trials=64, steps=1000, record="mse", diverge_db=20)
with asp.plot.for_print():
    save(asp.plot.learning_curves(study, "msd", theory=False).figure, chosen.output, "matched")
    save(asp.plot.learning_curves(study, "forgetting").figure, chosen.output, "forgetting")
    ax = asp.plot.heat_map(stability, "step_size", "ar", "divergence")
    save(ax.figure, chosen.output, "stability")
