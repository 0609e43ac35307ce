"""Show what each family of filters is for, by a study beside the filter that it improves on."""

from pathlib import Path

import numpy as np
from common import options, save
from matplotlib.figure import Figure

import jaxasp as asp


def echo_path(file):
    """A short echo inside a long delay, and where it came from."""
    if file.is_file():
        echo, source = np.loadtxt(file), f"G.168 path {file.stem.upper()}"
    else:
        echo, source = np.cos(1.1 * np.arange(64)) * 0.8 ** np.arange(64), "A made-up echo"
        print(f"There is no {file}, so the echo is made up. Give a G.168 path with --path.")
    return np.pad(echo / np.linalg.norm(echo), (200, max(0, 312 - len(echo)))), source


def cases(file):
    """The title, problem, steps and filters of each study."""
    plant, source = echo_path(file)
    identify, fast, slow = asp.SystemIdentification, asp.NLMS(1), asp.NLMS(0.1)
    yield (
        f"{source} in {len(plant)} taps",
        identify(plant=plant),
        8000,
        {"NLMS": asp.NLMS(0.5), "IPNLMS": asp.IPNLMS(0.5)},
    )
    yield (
        "Impulses in 2% of the noise, 50 dB up",
        identify(16, impulse_rate=0.02, impulse_db=50),
        2000,
        {"LMS": asp.LMS(0.02), "SignError": asp.SignError(0.004), "MCC": asp.MCC(0.02, 0.5)},
    )
    yield (
        "Coloured input, pole at 0.95",
        identify(32, ar=0.95),
        4000,
        {"NLMS": asp.NLMS(0.3), "DCTLMS": asp.DCTLMS(0.3), "LatticeRLS": asp.LatticeRLS(0.995)},
    )
    yield (
        "The plant changes at step 2000",
        identify(16, switch_at=2000),
        4000,
        {
            "NLMS, step 1": fast,
            "NLMS, step 0.1": slow,
            "Combination": asp.Combination(fast, slow),
            "VSSLMS": asp.VSSLMS(0.04, 0.1),
            "SMNLMS": asp.SMNLMS(0.07),
        },
    )
    yield (
        "3 nonzero taps of 64",
        identify(64, nonzero=3),
        2000,
        {"LMS": asp.LMS(0.01), "ZALMS": asp.ZALMS(0.01, 5e-5)},
    )
    yield (
        "256 taps, pole at 0.9",
        identify(256, ar=0.9),
        12_800,
        {"NLMS": asp.NLMS(0.3), "FDAF": asp.FDAF(64), "FDKalman": asp.FDKalman(64)},
    )


if __name__ == "__main__":
    default = Path("../shared/data/g168/d2.txt")
    given = options(__doc__, path={"type": Path, "default": default, "help": "one tap a line"})
    figure = Figure(figsize=(16, 9), layout="constrained")
    studies = list(cases(given.path))[: 1 if given.quick else None]
    for case, ax in zip(studies, figure.subplots(2, 3).flat, strict=False):
        title, problem, steps, filters = case
        study = asp.monte_carlo(filters, problem, 8 if given.quick else 128, steps, every=10)
        print(f"\n{title}\n{'':16}{'steps to -20 dB':>16}{'final deviation (dB)':>22}")
        for name, curves in study.items():
            reached = next(iter(curves.step[curves.msd < 0.01]), "never")
            final = 10 * np.log10(curves.msd[-len(curves.step) // 5 :].mean())
            print(f"{name:16}{reached:>16}{final:22.1f}")
        asp.plot.learning_curves(study, "msd", ax=ax).set_title(title)
    save(figure, given.output, "families")
