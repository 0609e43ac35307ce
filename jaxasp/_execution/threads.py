"""Worker threads that run under the caller's JAX settings.

A setting made by ``with``, such as ``jax.default_device``, is local to the thread that made it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")
Start = Callable[[Callable[[], T]], Callable[[], T]]


@contextlib.contextmanager
def workers(count: int) -> Iterator[Start[Any]]:
    """Gives a function that starts a job, and returns a function that waits for its result."""
    pool = ThreadPoolExecutor(count)
    try:
        ours, theirs = _settings(), pool.submit(_settings).result()
        local = {name: ours[name] for name in ours.keys() & theirs if ours[name] != theirs[name]}
        managers = {name: getattr(jax, name.removeprefix("jax_"), None) for name in local}

        def run(job: Callable[[], T]) -> T:
            with contextlib.ExitStack() as stack:
                for name, value in local.items():
                    stack.enter_context(managers[name](value))  # type: ignore[misc]
                return job()

        if all(map(callable, managers.values())):
            yield lambda job: pool.submit(contextvars.copy_context().run, run, job).result
        else:  # a setting that cannot be passed on: each job runs here, when it is waited for
            yield lambda job: job
    finally:
        pool.shutdown(cancel_futures=True)


def _settings() -> dict[str, Any]:
    return dict(jax.config.values)
