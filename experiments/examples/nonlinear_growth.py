"""A nonlinear model on which the particle filter beats the Gaussian ones (Anjum 2015, §11.3).

The sensor sees only the state's square, so the posterior often has two peaks of opposite sign.
No single Gaussian can hold both. Spikes in the particle filter's mean NEES come from rare trials
in which one particle takes nearly all the weight.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from common import options, save
from matplotlib.figure import Figure
from scores import mean_and_stderr, plot_scores, print_scores

import jaxasp as asp

MODEL = asp.NonlinearGaussian(
    transition=lambda x, push: x / 2 + 80 * x / (100 + x**2) + push,
    observation=lambda x, push: x**2 / 20,
    process_cov=10,
    observation_cov=1,
    initial_mean=0.1,
    initial_cov=5,
)


def main():
    settings = options(__doc__)
    trials, steps, particles = (32, 50, 200) if settings.quick else (512, 50, 2000)
    pushes = 8 * np.cos(1.2 * np.arange(1, steps + 1))
    estimators = {
        "EKF": asp.extended_kalman_filter,
        "second-order EKF": functools.partial(asp.extended_kalman_filter, order=2),
        "unscented filter": asp.unscented_kalman_filter,
        "particle filter": functools.partial(
            asp.particle_filter, particles=particles, resample_below=1
        ),
    }
    study = asp.compare_estimators(estimators, MODEL, trials=trials, steps=steps, inputs=pushes)
    print(f"Nonlinear growth: {trials} trials of {steps} steps, {particles} particles")
    print_scores(study, 1)
    for name in ("EKF", "second-order EKF", "unscented filter"):
        gains = study[name].trial_mse - study["particle filter"].trial_mse
        gain, stderr = mean_and_stderr(gains)
        print(f"The particle filter's MSE is {gain:.1f} ± {stderr:.1f} below the {name}'s,", end="")
        print(f" and lower in {np.mean(gains > 0):.0%} of the trials.")

    figure = Figure(figsize=(13, 4), layout="constrained")
    path, *curves = figure.subplots(1, 3)
    plot_scores(study, 1, *curves)
    curves[1].set_yscale("log")
    data_key, filter_key = jax.random.split(jax.random.key(0))
    states, y = asp.simulate(MODEL, steps=steps, key=data_key, inputs=pushes)
    post = estimators["particle filter"](MODEL, y, inputs=pushes, key=filter_key, history=True)
    times, weights = jnp.arange(steps).repeat(particles), jnp.exp(post.log_weights).ravel()
    bins = np.arange(steps + 1) - 0.5, np.linspace(-25, 25, 51)
    path.hist2d(times, post.particles.ravel(), bins, weights=weights, cmap="Greens", vmax=0.3)
    path.plot(states, ".", color="black", label="true state")
    path.set(xlabel="step", ylabel="state", title="The particles' weight in one trial")
    path.legend()
    save(figure, settings.output, "nonlinear_growth")


if __name__ == "__main__":
    main()
