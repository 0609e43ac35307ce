"""Track a target from range and bearing as it crosses the bearing's jump from π to −π.

The EKF needs a residual function that wraps the angle: without one it sees an error of 2π.
At this range the sensor is nearly linear, so both EKFs and the unscented filter give one curve.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import options, save
from matplotlib.figure import Figure
from scores import plot_scores, print_scores

import jaxasp as asp

F = np.eye(4) + np.eye(4, k=2)  # the state is x, y and their velocities


def sense(state):
    return jnp.array([jnp.hypot(state[0], state[1]), jnp.arctan2(state[1], state[0])])


def wrapped(y, predicted):
    difference = y - predicted
    return difference.at[1].set((difference[1] + jnp.pi) % (2 * jnp.pi) - jnp.pi)


MODEL = asp.NonlinearGaussian(
    transition=lambda state: jnp.matmul(F, state, precision="highest"),
    observation=sense,
    process_cov=0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
    observation_cov=np.diag([1.0, 0.03]) ** 2,
    initial_mean=[-150, 60, 0, -2],
    initial_cov=np.diag([5, 5, 0.3, 0.3]) ** 2,
    residual=wrapped,
)


def main():
    settings = options(__doc__)
    trials, steps = (64, 60) if settings.quick else (1024, 60)
    estimators = {
        "EKF": asp.extended_kalman_filter,
        "second-order EKF": lambda model, y: asp.extended_kalman_filter(model, y, order=2),
        "unscented filter": asp.unscented_kalman_filter,
        "extended smoother": asp.extended_kalman_smoother,
        "unscented smoother": asp.unscented_kalman_smoother,
    }
    careless = {
        "EKF, angle not wrapped": lambda model, y: asp.extended_kalman_filter(
            model.replace(residual=None), y
        )
    }
    study = asp.compare_estimators(estimators | careless, MODEL, trials=trials, steps=steps)
    print(f"Range and bearing: {trials} trials of {steps} steps")
    print_scores(study, 4)

    figure = Figure(figsize=(13, 4), layout="constrained")
    plane, *curves = figure.subplots(1, 3)
    plot_scores({name: study[name] for name in estimators}, 4, *curves)
    curves[1].set_ylim(0, 8)
    states, y = asp.simulate(MODEL, steps=steps, key=jax.random.key(0))
    plane.plot(*asp.extended_kalman_filter(MODEL, y).mean[:, :2].T, label="EKF")
    plane.plot(*states[:, :2].T, color="black", linewidth=1, label="target")
    plane.plot(
        y[:, 0] * np.cos(y[:, 1]), y[:, 0] * np.sin(y[:, 1]), ".", color="gray", label="seen"
    )
    plane.plot(0, 0, "^", color="black", label="sensor")
    plane.set(xlabel="x", ylabel="y", aspect="equal")
    plane.legend()
    save(figure, settings.output, "range_bearing")


if __name__ == "__main__":
    main()
