"""Hard models, in any units, and their answers in 150-digit arithmetic."""

import decimal
from typing import NamedTuple

import numpy as np
from statespace.oracles import Dense

import jaxasp as asp

STEPS, STATES, OUTPUTS = 12, 4, 3


class Roots(NamedTuple):
    """A model with a mean of zero. Given by roots, a singular covariance is exactly singular."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P: np.ndarray

    def model(self, states=1.0, outputs=1.0):
        """The model with each state and output multiplied by its own factor."""
        x, y = (states * np.ones(len(self.F)))[:, None], (outputs * np.ones(len(self.H)))[:, None]
        Q, R, P = (root @ root.T for root in (x * self.Q, y * self.R, x * self.P))
        return asp.LinearGaussian(x * self.F / x.T, y * self.H / x.T, Q, R, 0 * x, P)

    def draw(self, rng, steps=STEPS):
        """Observations with gaps. However vague the prior, the state is within reach of float32."""
        P = self.P if np.abs(self.P).max() < 100 else self.P / np.abs(self.P).max() * 1e-2
        x, rows = P @ rng.normal(size=P.shape[1]), []
        for _ in range(steps):
            rows.append(self.H @ x + self.R @ rng.normal(size=self.R.shape[1]))
            x = self.F @ x + self.Q @ rng.normal(size=self.Q.shape[1])
        return np.where(rng.random(np.shape(rows)) < 0.2, np.nan, rows)


def solve(roots, y):
    """The filter, the smoother, and how often each output told something new.

    Every state and output is a row of weights on white noises. Seeing one projects it from all.
    """
    with decimal.localcontext(prec=150):
        F, H, Q, R, P, values = (np.vectorize(decimal.Decimal)(np.float64(a)) for a in (*roots, y))
        steps, (m, n) = len(y), H.shape
        white = iter(np.eye((steps + 1) * (n + m), dtype=int).astype(object))

        def noise(root):
            return root @ np.array([next(white) for _ in root.T])

        x, rows = noise(P), []
        for _ in range(steps):
            rows.append(np.vstack([x, H @ x + noise(R)]))
            x = F @ x + noise(Q)
        rows, mean = np.array(rows), np.zeros((steps, n + m), object)

        def moments(t):
            return np.float64(mean[t, :n]), np.float64(rows[t, :n] @ rows[t, :n].T)

        filtered, log_likelihood, used = [], 0, np.zeros(m)
        for t in range(steps):
            for i in np.flatnonzero(~np.isnan(y[t])):
                row, error = rows[t, n + i], values[t, i] - mean[t, n + i]
                if (variance := row @ row) > 1e-200:
                    gain = rows @ row / variance
                    mean, rows = mean + gain * error, rows - gain[..., None] * row
                    log_likelihood -= np.log(2 * np.pi * float(variance)) / 2
                    log_likelihood -= float(error**2 / variance) / 2
                    used[i] += 1
            filtered.append(moments(t))
        both = filtered, [moments(t) for t in range(steps)]
    return *(Dense(*map(np.array, zip(*each, strict=True)), log_likelihood) for each in both), used


def ordinary(rng):
    n, m = STATES, OUTPUTS
    F, H, Q, R, P = (rng.normal(size=shape) for shape in [(n, n), (m, n), (n, 2), (m, m), (n, n)])
    return Roots(0.35 * F, H, Q, 0.3 * R + 2 * np.eye(m), P + 3 * np.eye(n))


def repeated_exact_output(rng):
    R = np.diag(rng.permutation([0, rng.integers(2), 1]))
    roots = ordinary(rng)._replace(F=np.eye(STATES), Q=np.zeros((STATES, 1)), R=R)
    return roots._replace(P=roots.P * rng.choice([1, 10]))


def exact_output_of_few_states(rng):
    """The others stay vague while these are pinned down."""
    roots = repeated_exact_output(rng)._replace(R=np.diag([0, 0.01, 1]))
    return roots._replace(H=roots.H * [[1, rng.integers(2), 0, 0], [1, 1, 0, 0], [1, 1, 1, 0]])


def conserved_quantity(rng):
    """The process noise and the transition both keep the first output as it is."""
    roots, h = ordinary(rng), np.append(1.0, rng.integers(1, 6, STATES - 1))
    free = np.vstack([-h[1:], np.eye(STATES - 1)])
    mixing, Q = (free @ rng.integers(-4, 5, (STATES - 1, k)) for k in (STATES, STATES - 1))
    H = np.vstack([h, roots.H[1:]])
    return Roots(np.eye(STATES) + mixing / 256, H, Q / 8, np.diag([0, 1, 1]), roots.P)


def noiseless_part(rng):
    """Three states move without noise, and one exact output reveals them a step at a time."""
    roots = ordinary(rng)
    roots.F[:3] = [[0, 1, 0, 0], [0, 0, 1, 0], [*rng.uniform(0.3, 0.6, 3) * [1, -1, 1], 0]]
    roots.H[0], roots.Q[:3] = [1, rng.uniform(-0.5, 0.5), 0, 0], 0
    return roots._replace(R=np.diag([0, 1, 1]))


def shared_noise(rng):
    """Three sensors with two noises: some sum of them is exact."""
    R = np.array([[2, 0], [0, 2], [1, 1]]) + rng.uniform(-0.5, 0.5, (OUTPUTS, 2))
    return repeated_exact_output(rng)._replace(R=R)


def vague_prior(rng):
    """Precise sensors, two of them alike, and a prior that is ten million times as wide."""
    F = np.kron(np.eye(2), [[1, rng.uniform(0.5, 2)], [0, 1]])
    H = np.array([[1, 0, 0, 0], [rng.uniform(0.5, 2), 0, 0, 0], [0, 0, 1, 0]])
    R, P = np.diag(rng.uniform(1, 2, OUTPUTS)), np.diag(rng.uniform(1, 2, STATES))
    return Roots(F, H, 1e-4 * np.eye(STATES), 1e-3 * R, 1e4 * P)


KINDS = [
    ordinary,
    repeated_exact_output,
    exact_output_of_few_states,
    conserved_quantity,
    noiseless_part,
    shared_noise,
    vague_prior,
]
