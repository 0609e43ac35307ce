"""Options, timing and output that the scripts in these folders share."""

import argparse
import time
from pathlib import Path

import jax


def options(description, **extra):
    """Parse ``--quick``, ``--output`` and any ``extra`` options, given as argparse keywords."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small size, as the tests run it")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for figures")
    for name, keywords in extra.items():
        parser.add_argument(f"--{name}", **keywords)
    return parser.parse_args()


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(contenders, repeats=5):
    """Time each function of a dict in turns, so that a busy moment falls on all alike.

    Returns two dicts: the best time, and what the first call took beyond it (compilation).
    """
    first = {name: seconds(function) for name, function in contenders.items()}
    rounds = [{name: seconds(f) for name, f in contenders.items()} for _ in range(repeats)]
    best = {name: min(times[name] for times in rounds) for name in contenders}
    return best, {name: max(first[name] - best[name], 0) for name in contenders}


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=120)
    print(f"Saved {folder / name}.png")
