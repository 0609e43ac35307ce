"""Train one small network to set the step of each bin of FDAF, under double talk."""

import jax
import jax.numpy as jnp
import optax
from common import options, save
from learning import Network, compare, trained, tuned

import jaxasp as asp

TAPS, UNITS = 32, 8  # a block is as long as the filter
BINS = TAPS + 1


def room(snr_db, far_end, near_end):
    """The two talkers are noise with these poles. The near one speaks a third of the time."""
    talk = asp.Noise(ar=near_end, burst_rate=5e-4, burst_length=1000, burst_db=snr_db)
    plant = asp.Plant(decay=12, switch_rate=2e-4)
    return asp.SystemIdentification(TAPS, snr_db, plant=plant, ar=far_end, noise=talk)


PROBLEMS = {
    "As in training": room(30, 0.8, [0.9, -0.8]),
    "Drift, no double talk": asp.SystemIdentification(TAPS, 15, drift=1e-7, ar=-0.5),
}
RIVALS = {
    "FDAF": [asp.FDAF(TAPS, 0.3, 1.0)],
    "FDKalman": [asp.FDKalman(TAPS, 0.999), asp.FDKalman(TAPS, 0.99, 0.1, 0.9)],
    "Two FDAFs, mixed": [asp.Combination(asp.FDAF(TAPS, 0.7, 1.0), asp.FDAF(TAPS, 0.05, 1.0))],
}


class StepSizes(Network):
    def __call__(self, memory, cues):
        (hidden, trend), ((heard,), error, output) = memory, cues.spectra()
        trend += 0.2 * (heard.conj() * error - trend)
        own = jnp.stack([(x * x.conj()).real for x in (heard, error, output, trend)], axis=1)
        shared = jnp.broadcast_to(own.mean(axis=0), own.shape)  # a talker fills many bins at once
        steps, hidden = jax.vmap(self.step)(jnp.hstack([own, shared]), hidden)
        return steps, (hidden, trend)


def untrained(seed):
    memory = jnp.zeros((BINS, UNITS)), jnp.zeros(BINS, "complex64")
    return asp.Controlled(asp.FDAF(TAPS, regularization=0.1), StepSizes(8, UNITS, seed), memory)


if __name__ == "__main__":
    chosen, problem = options(__doc__), PROBLEMS["As in training"]
    updates, seeds, trials, steps = (60, 1, 16, 5120) if chosen.quick else (800, 3, 128, 12800)
    rate = optax.cosine_decay_schedule(2e-2, updates)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))
    sizes = {"updates": updates, "trials": 16, "steps": steps, "unroll": 40 * TAPS}
    rivals = {"FDAF": RIVALS["FDAF"]} if chosen.quick else RIVALS
    filters = tuned(rivals, problem, trials // 4, steps)
    filters |= trained(untrained, problem, seeds, optimizer=optimizer, settings="control", **sizes)
    save(compare(filters, PROBLEMS, trials, steps), chosen.output, "learned_bins")
