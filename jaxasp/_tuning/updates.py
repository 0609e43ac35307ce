"""One update of truncated backpropagation, for a batch of trials."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core.pytree import PyTree, select
from jaxasp._execution import Builder, Program
from jaxasp._filters.contract.base import Filter
from jaxasp._studies.engine import filtering, loop, trial
from jaxasp._studies.engine.filtering import Span
from jaxasp._studies.engine.trial import Carry
from jaxasp._tuning import losses
from jaxasp._tuning.losses import Loss, Task
from jaxasp._tuning.parameters import Choice, Parameters

if TYPE_CHECKING:
    import optax


class Learner(NamedTuple):
    """What an update changes."""

    parameters: Parameters
    optimizer_state: PyTree


class Rule(NamedTuple):
    """What it is compiled for."""

    choice: Choice
    optimizer: "optax.GradientTransformationExtraArgs"
    steps: int
    unroll: int

    def begin(self, task: Task, key: Array) -> Carry:
        return trial.begin(*task, key, self.steps, self.unroll)

    def window(
        self, task: Task, key: Array, carry: Carry, start: Array
    ) -> tuple[Carry, Loss, Array]:
        """Some steps of one trial. At its start, the filter's first state has a gradient too."""
        algorithm, problem, measures = task
        setup = filtering.setup_of(loop.sketch(problem, self.steps))
        first = trial.begin_filter(algorithm, problem.starting_weights(), key, setup, measures.gaps)
        carry = carry._replace(state=select(start == 0, first[0], carry.state))
        span = Span(start, jnp.int32(self.steps), self.unroll)
        carry, _, loss, diverged = losses.of_a_chunk(*task, carry, span, start)
        return carry, loss, diverged

    def update(
        self,
        task: Task,
        learner: Learner,
        keys: Array,
        carries: Carry,
        start: Array,
        build: Builder,
    ) -> tuple[Learner, Carry, Array]:
        """The loss is NaN, and the learner as it was, if a trial or the gradient has diverged."""

        def loss_of(parameters: Parameters) -> tuple[Array, tuple[Carry, Array]]:
            own = task._replace(algorithm=self.choice.put_into(task.algorithm, parameters))
            one: Callable[..., PyTree] = functools.partial(build.loop, *[self.window] * 2, own)
            after, loss, diverged = jax.vmap(one, (0, 0, None))(keys, carries, start)
            return loss.mean, (after, diverged.any())

        import optax

        (value, (after, diverged)), slopes = jax.value_and_grad(loss_of, has_aux=True)(learner[0])
        slopes = jax.tree.map(jnp.conj, slopes)  # which JAX leaves out of a complex gradient
        extras = {"value": value, "grad": slopes, "value_fn": lambda x: loss_of(x)[0]}
        changes, state = self.optimizer.update(slopes, *learner[::-1], **extras)
        moved = Learner(optax.apply_updates(learner.parameters, changes), state)
        finite = [jnp.isfinite(x).all() for x in jax.tree.leaves((value, slopes, moved.parameters))]
        is_sound = jnp.stack(finite).all() & ~diverged
        return select(is_sound, moved, learner), after, jnp.where(is_sound, value, jnp.nan)

    def compiled(self) -> tuple[Callable[..., Carry], Callable[..., tuple[Learner, Carry, Array]]]:
        """``begin`` for a batch, and ``update``. They are freed with the training."""

        def update(algorithm: Filter, task: Task, *rest: PyTree, build: Builder) -> PyTree:
            learner, keys, carries, start = rest
            task = task._replace(algorithm=algorithm)
            return self.update(task, learner, keys, carries, start, build)

        program = Program("training", update)
        return (
            jax.jit(jax.vmap(self.begin, (None, 0))),
            jax.jit(lambda task, *rest: program(task.algorithm, task, *rest)),
        )
