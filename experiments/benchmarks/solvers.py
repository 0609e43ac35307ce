"""Multigrid against PyAMG, and a batch of CG solves against a loop over SciPy's. All in float64."""

import resource
import sys

import jax
import numpy as np
import pyamg
import scipy.sparse.linalg
from common import options, race

import jaxasp as asp

RTOL = 1e-8


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def compare(contenders, worst_residual, repeats):
    """Race the contenders, and check the answers that were timed."""
    answers = {}

    def keeping(name):
        return lambda: answers.update({name: np.asarray(contenders[name]())})

    best, extra = race({name: keeping(name) for name in contenders}, repeats)
    for name in contenders:
        residual = worst_residual(answers[name])
        if not residual <= RTOL:
            raise SystemExit(f"{name} stopped at a relative residual of {residual:.1e}")
        ratio = best[name] / best["jaxasp"]
        print(f"  {name:28}{best[name]:8.3f} s {ratio:6.1f}× ours   residual {residual:.1e}")
    return extra["jaxasp"]


def poisson(side, repeats):
    shape = (side, side)
    A, b = asp.gallery.poisson(shape), np.random.default_rng(0).standard_normal(side * side)
    print(f"Poisson on {side} × {side} to {RTOL:g}, from a CSR matrix, set-up included")

    def ours():
        return asp.solve(asp.Multigrid(shape), A, b, rtol=RTOL)

    # Before PyAMG runs, so that the peak is ours.
    _, extra = race({"jaxasp": ours}, 1)
    print(
        f"  {ours().steps} cycles; compilation {extra['jaxasp']:.1f} s, apart from the times below"
    )
    print(f"  peak memory of the process, with the matrix and compiler: {peak_megabytes():.0f} MB")
    contenders = {
        "jaxasp": lambda: ours().x,
        "PyAMG Ruge-Stüben": lambda: pyamg.ruge_stuben_solver(A).solve(b, tol=RTOL),
        "PyAMG aggregation with CG": lambda: pyamg.smoothed_aggregation_solver(A).solve(
            b, tol=RTOL, accel="cg"
        ),
    }
    compare(contenders, lambda x: np.linalg.norm(b - A @ x) / np.linalg.norm(b), repeats)


def under_jit(side):
    shape, b = (side, side), np.random.default_rng(0).standard_normal(side * side)
    A = asp.gallery.poisson(shape)
    ours = jax.jit(lambda b: asp.solve(asp.Multigrid(shape), A, b, rtol=RTOL).x)
    best, extra = race({"jit": lambda: ours(b)}, 1)
    print(f"  under jit: {best['jit']:.2f} s, after {extra['jit']:.1f} s of compilation")


def batch(count, size, repeats):
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((count, size, size))
    A, b = factors @ factors.mT / size + 0.1 * np.eye(size), rng.standard_normal((count, size))
    ours = jax.jit(jax.vmap(lambda A, b: asp.solve(asp.CG(), A, b, rtol=RTOL)))
    print(f"{count} dense positive definite systems of size {size}, by CG to {RTOL:g}")
    contenders = {
        "jaxasp": lambda: ours(A, b).x,
        "a loop over SciPy's CG": lambda: [
            scipy.sparse.linalg.cg(*system, rtol=RTOL)[0] for system in zip(A, b, strict=True)
        ],
    }

    def worst_residual(x):
        r = b - np.einsum("kij,kj->ki", A, x)
        return np.max(np.linalg.norm(r, axis=1) / np.linalg.norm(b, axis=1))

    compilation = compare(contenders, worst_residual, repeats)
    print(f"  {ours(A, b).steps.mean():.0f} steps on average; compilation {compilation:.1f} s")


def linear_operator(side, repeats):
    A, b = asp.gallery.poisson((side, side)), np.random.default_rng(0).standard_normal(side * side)
    operator = scipy.sparse.linalg.aslinearoperator(A)
    print(f"Poisson on {side} × {side} by CG, {asp.solve(asp.CG(), A, b).steps} steps")
    contenders = {
        "jaxasp": lambda: asp.solve(asp.CG(), A, b, rtol=RTOL).x,
        "jaxasp, a LinearOperator": lambda: asp.solve(asp.CG(), operator, b, rtol=RTOL).x,
        "SciPy's CG": lambda: scipy.sparse.linalg.cg(operator, b, rtol=RTOL)[0],
    }
    compare(contenders, lambda x: np.linalg.norm(b - A @ x) / np.linalg.norm(b), repeats)


if __name__ == "__main__":
    quick = options(__doc__).quick
    jax.config.update("jax_enable_x64", True)
    poisson(9 if quick else 1023, repeats=1 if quick else 3)
    if not quick:
        under_jit(1023)
    batch(20 if quick else 1000, 64, repeats=1 if quick else 5)
    if not quick:
        linear_operator(100, repeats=5)
