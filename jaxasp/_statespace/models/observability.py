"""What the outputs of a linear model can show of its first state, whatever the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasp._core.arrays import divide
from jaxasp._statespace.covariances.roots import (
    adjoint,
    clean_product,
    diagonal,
    entry,
    magnitude,
    product,
)
from jaxasp._statespace.covariances.triangular import reveal_leading
from jaxasp._statespace.models.additive import GaussianModel
from jaxasp._statespace.models.data import varying


class Sight(NamedTuple):
    """The diffuse directions of the first state, as orthonormal or zero columns."""

    seen: Array  # in the order in which outputs have shown them
    unseen: Array
    carried: Array  # where the transitions have taken the unseen ones


def watch(model: GaussianModel, sight: Sight, observed: Array) -> tuple[Sight, Array]:
    """The sight after some steps, and the step at which each of its columns was seen; −1 if before.

    The loop ends once there is nothing left to see, which is mostly within a few steps.
    """
    model, sight = lax.stop_gradient((model, sight))
    (steps, outputs), size = observed.shape, len(sight.seen)

    def look(carry: tuple[Array, Sight, Array]) -> tuple[Array, Sight, Array]:
        now, (seen, unseen, carried), times = carry
        at_now = vars(model) | {name: entry(x, now) for name, x in varying(model).items()}
        H = jnp.where(entry(observed, now)[:, None], at_now["observation"], 0)
        below = jnp.vstack([carried, unseen])
        terms = jnp.vstack([product(magnitude(H), magnitude(carried)), magnitude(below)])
        rows = jnp.vstack([clean_product(H, carried), below])
        columns, rest = reveal_leading(rows, terms, outputs)
        is_new = diagonal(columns[:outputs]) != 0
        places = jnp.sum(times < steps) + jnp.sum(jnp.tril(is_new[None].repeat(outputs, 0), -1), 1)
        slots = is_new[:, None] & (places[:, None] == jnp.arange(size)[None])
        seen += product(columns[-size:], slots.astype(seen.dtype))
        carried = clean_product(at_now["transition"], rest[outputs:-size])
        return now + 1, Sight(seen, rest[-size:], carried), jnp.where(slots.any(0), now, times)

    def is_open(carry: tuple[Array, Sight, Array]) -> Array:
        return (carry[0] < steps) & jnp.any(carry[1].carried != 0)

    start = jnp.int32(0), sight, jnp.where(sight.seen.any(axis=0), jnp.int32(-1), steps)
    return (lax.while_loop(is_open, look, start) if steps else start)[1:]


def natural_units(model: GaussianModel) -> Array:
    """For each state, about the change that would move some output by as much as its noise."""
    model = lax.stop_gradient(model)
    typical = vars(model) | {
        name: abs(x).max(axis=0, initial=0).astype(x.dtype)
        if name == "observation"
        else x.sum(axis=0) / max(len(x), 1)
        for name, x in varying(model).items()
    }

    def follow(rows: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        noise = diagonal(product(rows, typical["process_cov"], adjoint(rows)))
        return product(rows, typical["transition"]), (magnitude(rows), noise)

    first = jnp.asarray(typical["observation"])
    reach, noises = jax.tree.map(
        lambda x: x.max(axis=0), lax.scan(follow, first, length=first.shape[1])[1]
    )
    noise = jnp.sqrt(abs(noises) + diagonal(typical["observation_cov"]))
    sharpness = divide(reach, noise[:, None]).max(axis=0)
    sharpness = jnp.where(sharpness > 0, sharpness, reach.max(axis=0))  # with no noise, any will do
    return 1 / jnp.where(sharpness > 0, sharpness, 1)
