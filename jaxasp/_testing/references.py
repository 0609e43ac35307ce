"""A study in float64 NumPy, from its random bits on, which shares no code with the real one.

Every array has its trials on the first axis. Each filter takes the rows and the desired signal, and
yields its errors step by step.
"""

from collections.abc import Iterator, Sequence

import numpy as np

_START, _SIGNALS = 0, 2  # streams of ``SystemIdentification``


Words = int | np.ndarray


def _threefry(key: Sequence[Words], *counter: Words) -> list[np.ndarray]:
    keys = [np.asarray(word, np.uint32) for word in (*key, key[0] ^ key[1] ^ 0x1BD11BDA)]
    x, y = (
        np.atleast_1d(word).astype(np.uint32) + k for word, k in zip(counter, keys, strict=False)
    )
    for n in range(1, 6):
        for turn in (13, 15, 26, 6) if n % 2 else (17, 29, 16, 24):
            x = x + y
            y = (y << np.uint32(turn) | y >> np.uint32(32 - turn)) ^ x
        x, y = x + keys[n % 3], y + keys[(n + 1) % 3] + np.uint32(n)
    return [x, y]


def _normals(
    key: Sequence[np.ndarray], stream: int, rows: Words, columns: Words
) -> tuple[np.ndarray, np.ndarray]:
    first, second = _threefry([word[:, None] for word in key], rows, columns + (stream << 28))
    size, turn = (((word >> 1) + 0.5) / 2**31 for word in (first, second))
    radius = np.sqrt(-2 * np.log(size)) * np.where(first & 1, 1, -1)
    return radius * np.cos(np.pi * (turn - 0.5)), radius * np.sin(np.pi * (turn - 0.5))


def draw(taps: int, snr_db: float, trials: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the desired signal of ``SystemIdentification``, for seed 0 and even ``taps``."""
    key = _threefry((0, 0), 0, np.arange(trials))
    plant, past = (np.hstack(_normals(key, _START, row, np.arange(taps // 2))) for row in (0, 2))
    signal, noise = _normals(key, _SIGNALS, np.arange(steps), 0)
    signal = np.hstack([past[:, :-1], signal])
    rows = np.lib.stride_tricks.sliding_window_view(signal, taps, axis=1)[..., ::-1]
    plant /= np.linalg.norm(plant, axis=1, keepdims=True)
    return rows, np.vecdot(rows, plant[:, None]) + 10 ** (-snr_db / 20) * noise


def _steps(rows: np.ndarray, desired: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return zip(rows.swapaxes(0, 1), desired.T, strict=True)


def lms(rows: np.ndarray, desired: np.ndarray, step_size: float) -> Iterator[np.ndarray]:
    x = np.zeros_like(rows[:, 0])
    for a, b in _steps(rows, desired):
        yield (error := b - np.vecdot(a, x))
        x += step_size * error[:, None] * a


def nlms(
    rows: np.ndarray, desired: np.ndarray, step_size: float, regularization: float
) -> Iterator[np.ndarray]:
    x = np.zeros_like(rows[:, 0])
    for a, b in _steps(rows, desired):
        yield (error := b - np.vecdot(a, x))
        x += (step_size * error / (regularization + np.vecdot(a, a)))[:, None] * a


def rls(
    rows: np.ndarray, desired: np.ndarray, forgetting: float, regularization: float
) -> Iterator[np.ndarray]:
    x, P = np.zeros_like(rows[:, 0]), np.eye(rows.shape[2]) / regularization
    for a, b in _steps(rows, desired):
        yield (error := b - np.vecdot(a, x))
        direction = np.vecdot(P, a[:, None])
        variance = (forgetting + np.vecdot(a, direction))[:, None]
        x += error[:, None] * direction / variance
        P = (P - direction[:, None] * direction[..., None] / variance[..., None]) / forgetting


def kernel_lms(
    rows: np.ndarray, desired: np.ndarray, width: float, step_size: float
) -> Iterator[np.ndarray]:
    """With room for as many rows as there are taps."""
    x, centres = np.zeros_like(rows[:, 0]), rows[:, : rows.shape[2]]
    for step, (a, b) in enumerate(_steps(rows, desired)):
        k = np.exp(-np.sum((centres - a[:, None]) ** 2, axis=2) / (2 * width**2))
        yield (error := b - np.vecdot(k, x))
        if step < x.shape[1]:
            x[:, step] = step_size * error
        else:
            x += (step_size * error / np.maximum(np.vecdot(k, k), 1))[:, None] * k


def volterra(rows: np.ndarray, desired: np.ndarray, *settings: float) -> Iterator[np.ndarray]:
    """With NLMS inside."""
    left, right = np.triu_indices(rows.shape[2])
    return nlms(np.dstack([rows, rows[..., left] * rows[..., right]]), desired, *settings)


def fdaf(
    rows: np.ndarray, desired: np.ndarray, step_size: float, regularization: float, smoothing: float
) -> Iterator[np.ndarray]:
    """With blocks as long as the filter."""
    x, taps, smoothed = np.zeros_like(rows[:, 0]), rows.shape[2], np.zeros(1)
    signal = np.hstack([x[:, :1], rows[:, 0, :0:-1], rows[..., 0]])
    for k in range(0, desired.shape[1], taps):
        errors = desired[:, k : k + taps] - np.vecdot(rows[:, k : k + taps], x[:, None])
        yield from errors.T
        X = np.fft.rfft(signal[:, k : k + 2 * taps])
        E = np.fft.rfft(np.pad(errors, [(0, 0), (taps, 0)]))
        smoothed = smoothing * smoothed + (1 - smoothing) * abs(X) ** 2
        norm = np.maximum(smoothed + regularization, step_size * abs(X) ** 2)
        x += np.fft.irfft(step_size * X.conj() * E / norm)[:, :taps]
