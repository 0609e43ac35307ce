"""What a determined user writes by hand: the baseline of the speed benchmarks.

Scalar loops under ``njit(nogil=True, fastmath=True)``, the textbook recursions, data from
NumPy's generator, and the trials split over one thread per core.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit

compiled = njit(nogil=True, fastmath=True)


@compiled
def nlms(signal, desired, weights, errors, step_size, regularization):
    """Filter one stream. ``weights`` runs oldest sample first, so that rows are plain slices."""
    taps = len(weights)
    for k in range(len(desired)):
        row = signal[k : k + taps]
        error, energy = desired[k], regularization
        for i in range(taps):
            error -= weights[i] * row[i]
            energy += row[i] * row[i]
        errors[k] = error
        scale = step_size * error / energy
        for i in range(taps):
            weights[i] += scale * row[i]


@compiled
def rls(signal, desired, weights, errors, forgetting, regularization):
    """Filter one stream with the textbook recursion, which has no safeguard."""
    taps = len(weights)
    zero, one = weights.dtype.type(0), weights.dtype.type(1)
    inverse = np.eye(taps, dtype=weights.dtype) / regularization
    direction = np.empty_like(weights)
    growth = one / forgetting
    for k in range(len(desired)):
        row = signal[k : k + taps]
        error, denominator = desired[k], forgetting
        for i in range(taps):
            total = zero
            for j in range(taps):
                total += inverse[i, j] * row[j]
            direction[i] = total
            denominator += total * row[i]
            error -= weights[i] * row[i]
        errors[k] = error
        shrink = one / denominator
        for i in range(taps):
            gain = direction[i] * shrink
            weights[i] += gain * error
            for j in range(taps):
                inverse[i, j] = (inverse[i, j] - gain * direction[j]) * growth


@compiled
def _trials(stream, signals, noises, plants, noise_std, first, second, total):
    taps, steps = plants.shape[1], noises.shape[1]
    desired, errors = np.empty_like(noises[0]), np.empty_like(noises[0])
    for trial in range(len(plants)):
        signal, plant = signals[trial], plants[trial]
        for k in range(steps):
            row = signal[k : k + taps]
            output = noise_std * noises[trial, k]
            for i in range(taps):
                output += plant[i] * row[i]
            desired[k] = output
        stream(signal, desired, np.zeros_like(plant), errors, first, second)
        for k in range(steps):
            total[k] += errors[k] * errors[k]


def study(stream, settings, *, taps, trials, steps, dtype=np.float32, snr_db=30, chunk=64):
    """Draw the data, filter it and return the mean squared error of each step."""
    noise_std, first, second = (dtype(x) for x in (10 ** (-snr_db / 20), *settings))
    threads = os.cpu_count()

    def share(index):
        rng = np.random.default_rng(index)
        total = np.zeros(steps)
        count = len(range(index, trials, threads))
        for start in range(0, count, chunk):
            size = min(chunk, count - start)
            signals = rng.standard_normal((size, steps + taps - 1), dtype)
            noises = rng.standard_normal((size, steps), dtype)
            plants = rng.standard_normal((size, taps), dtype)
            plants /= np.linalg.norm(plants, axis=1, keepdims=True)
            _trials(stream, signals, noises, plants, noise_std, first, second, total)
        return total

    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(share, range(threads))) / trials
