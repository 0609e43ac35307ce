"""Plain NumPy loops, for the recursions of every family."""

import numpy as np
import scipy.linalg

TAPS, STEPS = 5, 240


def rows(u, taps=TAPS):
    return scipy.linalg.toeplitz(u, np.zeros(taps))


def follow(rule, A, b, start=None):
    """The weights after each step of ``x ← rule(x, a, e, m)``; ``m`` is a dict for its memory."""
    x, memory, history = np.zeros(A.shape[1], A.dtype) if start is None else start, {}, []
    for a, desired in zip(A, b, strict=True):
        history.append(x := rule(x, a, desired - a @ x, memory))
    return np.array(history)


def norm2(a):
    return np.vdot(a, a).real
