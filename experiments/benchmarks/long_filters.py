"""Time the filters for long plants: FDAF against real time and adafilt, the lattice against RLS."""

import numpy as np
from common import options, race
from scipy.signal import fftconvolve

import jaxasp as asp

RATE = 16_000


def adafilt_errors(u, d, taps, block):
    """Its fastest use: `filt` and `adapt` alone, with no record of the weights."""
    from adafilt import FastBlockLMSFilter

    peer, errors = FastBlockLMSFilter(taps, block, stepsize=0.5 * block / taps), []
    for inputs, desired in zip(u.reshape(-1, block), d.reshape(-1, block), strict=True):
        errors.append(desired - peer.filt(inputs))
        peer.adapt(inputs, errors[-1])
    return np.concatenate(errors)


def frequency_domain(taps, block, samples, repeats):
    rng = np.random.default_rng(0)
    room = rng.normal(size=taps) * np.exp(-6 * np.arange(taps) / taps)
    u = rng.normal(size=samples)
    d = fftconvolve(u, room / np.linalg.norm(room))[:samples] + 0.01 * rng.normal(size=samples)
    single = u.astype("float32"), d.astype("float32")
    contenders = {
        "FDAF": lambda: asp.adapt(asp.FDAF(block), *single, taps).error,
        "FDKalman": lambda: asp.adapt(asp.FDKalman(block), *single, taps).error,
        "adafilt": lambda: adafilt_errors(u, d, taps, block),
    }
    best, compiling = race(contenders, repeats)
    print(f"\n{taps} taps in blocks of {block}, {samples / RATE:.1f} s at 16 kHz")
    print("(float32; adafilt has only float64. The noise is at -40 dB.)")
    print(f"{'':10}{'× real time':>12}{'× adafilt':>11}{'compile (s)':>13}{'final MSE (dB)':>16}")
    for name, run in contenders.items():
        level = 10 * np.log10(np.mean(np.asarray(run())[-samples // 10 :] ** 2))
        speeds = f"{samples / RATE / best[name]:12.0f}{best['adafilt'] / best[name]:11.2f}"
        print(f"{name:10}{speeds}{compiling[name]:13.2f}{level:16.1f}")


def lattice(taps, trials, steps, record, repeats):
    problem = asp.SystemIdentification(taps)

    def study(algorithm):
        (curves,) = asp.monte_carlo(
            algorithm, problem, trials, steps, record=record, progress=False
        ).values()
        return curves.steady_state

    filters = {"LatticeRLS": asp.LatticeRLS(0.995), "RLS": asp.RLS(0.995)}
    best, compiling = race({name: lambda f=f: study(f) for name, f in filters.items()}, repeats)
    print(f"\n{taps} taps, {trials} trials of {steps} steps, recording {' and '.join(record)}")
    print(f"{'':10}{'ns an update':>14}{'× RLS':>8}{'compile (s)':>13}{'final MSE (dB)':>16}")
    for name, algorithm in filters.items():
        speeds = f"{1e9 * best[name] / (trials * steps):14.0f}{best['RLS'] / best[name]:8.2f}"
        print(f"{name:10}{speeds}{compiling[name]:13.2f}{10 * np.log10(study(algorithm)):16.1f}")


if __name__ == "__main__":
    if options(__doc__).quick:
        frequency_domain(64, 16, 2048, repeats=1)
        lattice(8, 8, 100, ["mse"], repeats=1)
    else:
        for block in (256, 4096):
            frequency_domain(4096, block, 120 * 4096, repeats=5)
        lattice(128, 640, 2000, ["mse"], repeats=2)
        lattice(128, 320, 500, ["mse", "msd"], repeats=1)  # the lattice's weights cost O(n²)
