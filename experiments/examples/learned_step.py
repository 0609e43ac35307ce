"""Train a network to set NLMS's step, where the plant switches and the noise comes in bursts."""

import jax.numpy as jnp
import optax
from common import options, save
from learning import Network, compare, trained, tuned

import jaxasp as asp

TAPS, UNITS = 16, 12
BURSTS = asp.Noise(burst_rate=1e-3, burst_length=100, burst_db=25)
PROBLEMS = {
    "As in training": asp.SystemIdentification(
        TAPS, 20, plant=asp.Plant(switch_rate=1e-3), noise=BURSTS
    ),
    "Drift, coloured input": asp.SystemIdentification(TAPS, 40, drift=1e-6, ar=0.9),
}
RIVALS = {
    "NLMS": [asp.NLMS(0.3)],
    "VSS-LMS": [asp.VSSLMS(0.03, 0.001, 0.97, 0.002), asp.VSSLMS(0.01, 0.01, 0.9, 0.005)],
    "GNGD": [asp.GNGD(0.3), asp.GNGD(0.1, 10.0, 0.01)],
    "MCC": [asp.MCC(0.02, 1.0), asp.MCC(0.05, 0.3)],
    "APSA": [asp.APSA(2, 0.01)],
    "RLS": [asp.RLS(0.98)],
    "Kalman": [asp.Kalman(1e-4, 0.1, 1.0)],
    "Two NLMS, mixed": [asp.Combination(asp.NLMS(0.7), asp.NLMS(0.03), x) for x in (0.1, 1.0)],
}


class StepSize(Network):
    def __call__(self, memory, cues):
        hidden, trend = memory
        energy = jnp.mean(cues.row**2) + 1e-10
        # Errors that keep pointing one way come from a wrong plant, and not from noise.
        trend += 0.05 * (cues.error * cues.row / energy - trend)
        powers = cues.error**2, cues.output**2, energy, jnp.sum(trend**2)
        step, hidden = self.step(jnp.stack(powers), hidden)
        return step, (hidden, trend)


def untrained(seed):
    return asp.Controlled(asp.NLMS(), StepSize(4, UNITS, seed), (jnp.zeros(UNITS), jnp.zeros(TAPS)))


if __name__ == "__main__":
    chosen, problem = options(__doc__), PROBLEMS["As in training"]
    updates, seeds, trials, steps = (300, 1, 32, 2000) if chosen.quick else (2000, 3, 256, 4000)
    rate = optax.cosine_decay_schedule(1e-2, updates)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))
    sizes = {"updates": updates, "steps": steps, "unroll": 200, "settings": "control"}
    filters = tuned(
        {"NLMS": RIVALS["NLMS"]} if chosen.quick else RIVALS, problem, trials // 4, steps
    )
    filters |= trained(untrained, problem, seeds, optimizer=optimizer, **sizes)
    save(compare(filters, PROBLEMS, trials, steps), chosen.output, "learned_step")
