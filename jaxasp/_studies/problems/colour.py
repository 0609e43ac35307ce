"""The second-order statistics of a problem's input, worked out in NumPy."""

import numpy as np
import scipy  # its submodules load on first use


def ar_autocorrelation(coefficients: np.ndarray, lags: int) -> tuple[np.ndarray, float]:
    """``E[u[k + i] u[k]*]`` for ``u[k] = Σ cᵢ u[k − i] + g v[k]`` of unit power, and that ``g``."""
    order = len(coefficients)
    if not order:
        return np.eye(1, lags)[0], 1.0
    companion = np.vstack([coefficients, np.eye(order)[:-1]])
    radius = np.abs(np.linalg.eigvals(companion)).max()
    if radius >= 1:
        raise ValueError(
            f"ar={coefficients.tolist()} is unstable (a pole has radius {radius:.3g}). Give the "
            "c of u[k] = c[0] u[k-1] + c[1] u[k-2] + ... + noise, such as ar=0.9."
        )
    covariance = scipy.linalg.solve_discrete_lyapunov(companion, np.diag(np.eye(order)[0]))
    power = covariance[0, 0].real
    values = list(covariance[0] / power)
    while len(values) < lags:
        values.append(coefficients @ values[: -order - 1 : -1])
    return np.array(values[:lags]), power**-0.5


def autocorrelation(ar: np.ndarray | None, ma: np.ndarray | None, lags: int) -> np.ndarray:
    """The same, at unit power, for an autoregression and then a moving average."""
    reach = 0 if ma is None else len(ma) - 1
    values = ar_autocorrelation(np.zeros(0) if ar is None else ar, lags + reach)[0]
    if ma is None:
        return values
    both_ways = np.concatenate([values[reach:0:-1].conj(), values])
    values = np.convolve(both_ways, np.correlate(ma, ma, "full"), "valid")
    return values / values[0].real


def sample_autocorrelation(signal: np.ndarray, lags: int) -> np.ndarray:
    spectrum = np.fft.fft(signal, len(signal) + lags)
    values = np.fft.ifft(np.abs(spectrum) ** 2)[:lags] / len(signal)
    return values if np.iscomplexobj(signal) else values.real


def output_power(plant: np.ndarray, autocorrelation: np.ndarray) -> float:
    """``hᴴ R h``, without forming ``R``."""
    return float(np.vdot(plant, scipy.linalg.matmul_toeplitz(autocorrelation, plant)).real)


def toeplitz(autocorrelation: np.ndarray) -> np.ndarray:
    """``R`` from its first column. SciPy's takes longer to import than a small study to run."""
    both_ways = np.concatenate([autocorrelation[::-1], autocorrelation[1:].conj()])
    return np.lib.stride_tricks.sliding_window_view(both_ways, len(autocorrelation))[::-1].copy()


def colouring(autocorrelation: np.ndarray) -> np.ndarray:
    """The matrix ``C`` for which ``white @ C`` is a row of the process, newest sample first."""
    if not len(autocorrelation):
        return np.zeros((0, 0))
    return np.linalg.cholesky(toeplitz(autocorrelation)).conj().T
