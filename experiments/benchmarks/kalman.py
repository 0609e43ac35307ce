"""Time the Kalman filter beside filterpy, statsmodels, simdkalman and cuthbert.

The model has 4 states and 2 outputs. Every contender works in float64 and returns the filtered
means and covariances of every series, which must agree with ours, or the script fails.
"""

from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from common import options, race
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace import kalman_filter as statsmodels_kalman

import jaxasp as asp

jax.config.update("jax_enable_x64", True)

F, H = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)
Q = 0.5 * np.kron([[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]], np.eye(2))
R = np.array([[0.5, 0.1], [0.1, 0.3]])
MEAN, COV = np.zeros(4), np.eye(4)
MODEL = asp.LinearGaussian(F, H, Q, R, MEAN, COV)
ABSENT = [name for name in ("simdkalman", "cuthbert") if find_spec(name) is None]


def ours(y, parallel=False):
    post = asp.kalman_filter(MODEL, y, parallel=parallel)
    return post.mean, post.cov


def with_filterpy(y):
    peer = KalmanFilter(dim_x=4, dim_z=2)
    peer.x, peer.P, peer.F, peer.H, peer.Q, peer.R = MEAN.copy(), COV.copy(), F, H, Q, R
    rows = [None if gap else row for row, gap in zip(y, np.isnan(y[:, 0]), strict=True)]
    return peer.batch_filter(rows, update_first=True)[:2]


def with_statsmodels(y):
    peer = statsmodels_kalman.KalmanFilter(
        2, 4, design=H, transition=F, selection=np.eye(4), state_cov=Q, obs_cov=R
    )
    peer.initialize_known(MEAN, COV)
    peer.bind(y)
    unwanted = statsmodels_kalman.MEMORY_NO_GAIN | statsmodels_kalman.MEMORY_NO_SMOOTHING
    result = peer.filter(conserve_memory=unwanted | statsmodels_kalman.MEMORY_NO_STD_FORECAST)
    return result.filtered_state.T, result.filtered_state_cov.transpose(2, 0, 1)


def with_simdkalman(y):
    import simdkalman

    peer, series = simdkalman.KalmanFilter(F, Q, H, R), y.reshape(-1, *y.shape[-2:])
    result = peer.compute(series, 0, MEAN, COV, smoothed=False, filtered=True, observations=False)
    states = result.filtered.states
    return states.mean.reshape(*y.shape[:-1], 4), states.cov.reshape(*y.shape[:-1], 4, 4)


def with_cuthbert(y):
    import cuthbert
    from cuthbert.gaussian import kalman as cuthbert_kalman

    # Its prior comes one transition before the first observation, so that one does nothing.
    def dynamics(now):
        first = now[0] == 0
        noise = jnp.where(first, 0, np.linalg.cholesky(Q))
        return jnp.where(first, np.eye(4), F), jnp.zeros(4), noise

    def observation(now):
        return jnp.asarray(H), jnp.zeros(2), jnp.asarray(np.linalg.cholesky(R)), now[1]

    peer = cuthbert_kalman.build_filter(MEAN, np.linalg.cholesky(COV), dynamics, observation)
    states = cuthbert.filter(peer, (jnp.arange(len(y)), y), peer.init_prepare())
    return states.mean[1:], states.chol_cov[1:] @ states.chol_cov[1:].mT


def in_turn(function):
    return lambda y: tuple(zip(*map(function, y), strict=True))


def compare(title, y, contenders, repeats, shares):
    """Time the contenders on ``y``. Those in ``shares`` run on that part of it, scaled up."""
    contenders = {name: run for name, run in contenders.items() if name not in ABSENT}
    data = {name: y[: max(1, round(shares.get(name, 1) * len(y)))] for name in contenders}
    runs = {name: lambda name=name: contenders[name](data[name]) for name in contenders}
    best, compiling = race(runs, repeats)
    best = {name: time * len(y) / len(data[name]) for name, time in best.items()}

    mean, cov = map(np.asarray, ours(y))
    for name, run in runs.items():
        for found, wanted in zip(run(), (mean, cov), strict=True):
            np.testing.assert_allclose(found, wanted[: len(found)], 1e-6, 1e-6, err_msg=name)

    print(f"\n{title}\n{'':22}{'seconds':>9}{'ns a step':>11}{'× jaxasp':>10}{'compile, s':>12}")
    for name, time in best.items():
        compiled = f"{compiling[name]:12.2f}" if name.startswith(("jaxasp", "cuthbert")) else ""
        each, ratio = 2e9 * time / y.size, time / best["jaxasp"]
        note = f"   scaled up from {len(data[name])} of {len(y)}" if name in shares else ""
        print(f"{name:22}{time:9.3f}{each:11.0f}{ratio:10.1f}{compiled}{note}")
    return {name: time / best["jaxasp"] for name, time in best.items()}


def main():
    quick = options(__doc__).quick
    length, series, steps, repeats = (500, 8, 50, 1) if quick else (100_000, 1000, 1000, 3)
    if ABSENT:
        print(f"Not installed, so left out: {', '.join(ABSENT)}")
    rng = np.random.default_rng(0)

    single = {
        "jaxasp": ours,
        "jaxasp, under jit": jax.jit(ours),
        "jaxasp, parallel": lambda y: ours(y, parallel=True),
        "filterpy": with_filterpy,
        "statsmodels": with_statsmodels,
        "simdkalman": with_simdkalman,
        "cuthbert": jax.jit(with_cuthbert),
    }
    y = rng.standard_normal((length, 2)).cumsum(axis=0)
    ratios = compare(f"One series of {length} steps", y, single, repeats, {"simdkalman": 0.1})
    print(f"jaxasp is {ratios['filterpy']:.0f}× as fast as filterpy.")

    diffuse = asp.LinearGaussian(F, H, Q, R, MEAN, "diffuse")
    priors = {"known": MODEL, "diffuse": diffuse}
    best, _ = race({k: partial(asp.kalman_filter, x, y) for k, x in priors.items()}, repeats)
    print(f"A diffuse prior takes {best['diffuse'] / best['known']:.1f}× as long.")

    many = {
        "jaxasp": ours,
        "jaxasp, under vmap": jax.jit(jax.vmap(ours)),
        "filterpy": in_turn(with_filterpy),
        "statsmodels": in_turn(with_statsmodels),
        "simdkalman": with_simdkalman,
        "cuthbert": jax.jit(jax.vmap(with_cuthbert)),
    }
    y = rng.standard_normal((series, steps, 2)).cumsum(axis=1)
    gappy = np.where(rng.random((series, steps, 1)) < 0.1, np.nan, y)
    for values, remark in [(y, "no gaps"), (gappy, "10% of rows missing")]:
        title = f"{series} series of {steps} steps, {remark}"
        ratios = compare(title, values, many, repeats, {"filterpy": 0.02, "statsmodels": 0.1})
        peer = min((name for name in ratios if not name.startswith("jaxasp")), key=ratios.get)
        print(f"jaxasp is {ratios[peer]:.1f}× as fast as the fastest peer, {peer}.")


if __name__ == "__main__":
    main()
