"""Run a few trials in a new kernel and in plain JAX, on its device, and compare them.

A kernel is compiled before its data is known, so the operands are made up. Each is a likely setting
or state: positive, near 1, and well conditioned. Integers are small, so a counted loop takes a few
turns, which leaves rounding little time to grow. A nudge to the operands shows how far it does.
"""

import functools
import hashlib
from concurrent import futures

import jax
import numpy as np

from jaxasp._core import jaxprs
from jaxasp._core.arrays import EitherArray
from jaxasp._core.fields import key_as_words
from jaxasp._core.jaxpr_types import Jaxpr, Shaped, Variable
from jaxasp._execution.gpu.kernel import Kernel
from jaxasp._execution.gpu.launch import BLOCK
from jaxasp._execution.report import Unsupported

_TRIALS = BLOCK + 3  # so that some are in a second block, and some threads have none
_passed: set[tuple[str, bytes]] = set()


def rehearse(kernel: Kernel, platform: str) -> None:
    """Raise unless the kernel loads and agrees."""
    if (name := (platform, hashlib.sha256(kernel.source.text.encode()).digest())) not in _passed:
        for equation in jaxprs.equations(kernel.body):
            test = equation.params.get("cond_jaxpr")
            if test is not None and not _counts(
                jaxprs.opened(test), jaxprs.opened(test).outvars[0]
            ):
                raise Unsupported("its while_loop counts no turns, so a rehearsal might never end")
        devices, chosen = jax.local_devices(backend=platform), jax.config.jax_default_device  # type: ignore[attr-defined]
        settings = chosen if chosen in devices else devices[0], jax.config.read("jax_enable_x64")
        with futures.ThreadPoolExecutor(1) as fresh:  # a thread in which nothing is being traced
            fresh.submit(_compare, kernel, platform, *settings).result()
        _passed.add(name)


def _counts(test: Jaxpr, flag: Variable) -> bool:
    """Whether the flag is true only while one integer is below, or above, another."""
    for equation in (x for x in test.eqns if any(y is flag for y in x.outvars)):
        if equation.primitive.name in ("and", "convert_element_type"):
            return any(_counts(test, x) for x in equation.invars)
        if equation.primitive.name in ("lt", "le", "gt", "ge"):
            return equation.invars[0].aval.dtype.kind in "iu"
    return False


def _compare(kernel: Kernel, platform: str, device: jax.Device, x64: bool) -> None:
    random, axes = np.random.default_rng(0), [-1 if flag else None for flag in kernel.mapped]
    one = functools.partial(jaxprs.run, kernel.body)
    plain = jax.jit(jax.vmap(one, axes, -1, axis_size=_TRIALS))
    with jax.enable_x64(x64), jax.default_device(device):
        pairs = zip(kernel.body.invars, kernel.mapped, strict=True)
        operands = [_made_up(x.aval, (_TRIALS,) * flag, random) for x, flag in pairs]
        found = jax.jit(lambda xs: kernel(platform, _TRIALS, xs))(operands)
        expected, nudged = (plain(*xs) for xs in (operands, map(_nudged, operands)))
        for place, triple in enumerate(zip(found, expected, nudged, strict=True)):
            if not _agree(*(np.asarray(key_as_words(x)) for x in triple)):
                raise ArithmeticError(f"its result {place} differs from plain JAX's on {platform}")


def _made_up(like: Shaped, trials: tuple[int, ...], random: np.random.Generator) -> EitherArray:
    shape, dtype = (*like.shape, *trials), like.dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        words = random.integers(2**32, size=(*shape, 2), dtype=np.uint32)
        return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
    if dtype.kind in "biu":
        return random.integers(*{"b": (0, 2), "i": (2, 5), "u": (2, 256)}[dtype.kind], shape, dtype)
    values = random.uniform(0.5, 1, shape)
    if len(like.shape) >= 2 and like.shape[-1] == like.shape[-2]:
        size, last = like.shape[-1], len(like.shape) - 1
        identity = np.eye(size).reshape(size, size, *[1] * len(trials))
        values = 0.7 * identity + (values + values.swapaxes(last - 1, last)) / (8 * size or 1)
    turns = np.exp(1j * random.uniform(-0.1, 0.1, shape)) if dtype.kind == "c" else 1
    return np.asarray(values * turns, dtype)


def _nudged(x: EitherArray) -> EitherArray:
    is_inexact = isinstance(x, np.ndarray) and x.dtype.kind in "fc"
    return np.asarray(x * (1 + 4 * np.finfo(x.dtype).eps), x.dtype) if is_inexact else x


def _agree(found: np.ndarray, expected: np.ndarray, nudged: np.ndarray) -> bool:
    """To within a share of the largest entry, or of 1, which is the size of the operands."""
    if expected.dtype.kind not in "fc":
        return np.array_equal(found, expected) or not np.array_equal(expected, nudged)
    is_finite, is_not = (f(expected) & f(nudged) for f in (np.isfinite, lambda x: ~np.isfinite(x)))
    with np.errstate(over="ignore"):
        gap, spread = (np.abs(x[is_finite] - expected[is_finite]) for x in (found, nudged))
        share = np.finfo(expected.dtype).eps ** 0.5 * np.abs(expected[is_finite]).max(initial=1)
        allowed = share + 10 * spread.max(initial=0)
    return bool((gap <= allowed).all() and not np.isfinite(found[is_not]).any())
