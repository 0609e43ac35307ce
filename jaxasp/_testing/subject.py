"""A filter under test, and the data that it is tested on."""

import dataclasses
import dis
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.precision import lenient
from jaxasp._core.pytree import cast
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.outputs import for_outputs
from jaxasp._filters.contract.setup import Setup
from jaxasp._filters.drivers.run import adapt
from jaxasp._filters.drivers.stream import Fit

STEPS = 1503  # odd, so that a block filter ends within a block
ROUNDING = 1e-9  # what may separate two float64 runs of one recursion, relative to their size


class Broken(AssertionError):
    """The filter does not keep the contract. The message says how, and what to do."""


class Refused(Exception):
    """The filter says that it does not take such input, as the contract allows."""


@dataclasses.dataclass(frozen=True)
class Subject:
    algorithm: Filter
    taps: int
    channels: int
    outputs: int = 1
    is_complex: bool = False  # it has a complex setting, or refuses real data

    def dtype(self, wanted: str) -> np.dtype:
        return np.result_type(wanted, 1j if self.is_complex else 1.0)

    def setup(self, dtype: str = "float64") -> Setup:
        return Setup(self.taps, self.channels, dtype=self.dtype(dtype), outputs=self.outputs)

    def whole(self, setup: Setup) -> Filter:
        """The filter for all the outputs, in the data's precision."""
        return for_outputs(cast(self.algorithm, setup.dtype), setup, "any")

    @lenient
    def require(self, setup: Setup) -> None:
        try:
            jax.eval_shape(lambda: self.whole(setup).init_for(setup))
        except (TypeError, ValueError) as failure:
            if _is_deliberate(failure):
                raise Refused(str(failure)) from None
            raise

    @lenient
    def on_data_that_it_takes(self) -> "Subject":
        """A filter that cannot start at all has nothing to check, and its own error says why."""
        has_complex_setting = any(map(np.iscomplexobj, jax.tree.leaves(self.algorithm)))
        subject = dataclasses.replace(self, is_complex=has_complex_setting)
        try:
            subject.require(subject.setup())
        except Refused:
            subject = dataclasses.replace(self, is_complex=True)
            jax.eval_shape(lambda: self.whole(subject.setup()).init_for(subject.setup()))
        return subject

    def signals(self, dtype: str = "float64", noise: float = 1e-3) -> tuple[np.ndarray, np.ndarray]:
        """White input of unit power, and the noisy output of a random plant of unit norm."""
        rng, kind = np.random.default_rng(0), self.dtype(dtype)

        def gaussian(*shape: int) -> np.ndarray:
            real, imaginary = rng.normal(size=(2, *shape))
            return (real + 1j * imaginary) / np.sqrt(2) if kind.kind == "c" else real

        def output() -> np.ndarray:
            plant = gaussian(self.channels, self.taps)
            plant /= np.linalg.norm(plant)
            d = sum(np.convolve(x, h)[:STEPS] for x, h in zip(u, plant, strict=True))
            return d + noise * gaussian(STEPS)

        u = gaussian(self.channels, STEPS)
        d = np.array([output() for _ in range(self.outputs)])
        return np.squeeze(u).T.astype(kind), np.squeeze(d).T.astype(kind)

    def adapt(self, u: ArrayLike, d: ArrayLike, **options: Any) -> Fit:
        return adapt(self.algorithm, u, d, self.taps, **options)


def gaps_in(desired: np.ndarray) -> np.ndarray:
    return np.arange(desired.size).reshape(desired.shape[::-1]).T % 7 == 3


def _is_deliberate(failure: Exception) -> bool:
    """Whether a ``raise`` in the filter's own code made it, rather than a slip that JAX met."""
    entry: Any = failure.__traceback__
    while entry.tb_next:
        entry = entry.tb_next
    code = entry.tb_frame.f_code
    is_ours = not any(Path(code.co_filename).is_relative_to(lib.__path__[0]) for lib in (jax, np))
    return is_ours and dis.opname[code.co_code[entry.tb_lasti]] == "RAISE_VARARGS"


def expect(condition: Any, complaint: str) -> None:
    if not condition:
        raise Broken(complaint)


def expect_same(
    found: ArrayLike, wanted: ArrayLike, complaint: str, tolerance: float = ROUNDING
) -> None:
    found, wanted = np.asarray(found), np.asarray(wanted)
    expect(
        found.shape == wanted.shape, f"{complaint}. The shape is {found.shape}, not {wanted.shape}."
    )
    gap = np.abs(found - wanted).max(initial=0)
    size = max(np.abs(wanted).max(initial=0) / 8, 1)  # outputs of unit power peak below 8
    expect(gap <= tolerance * size, f"{complaint}. The gap is {gap:.2g}.")


def expect_stable(fit: Fit, circumstances: str, remedy: str) -> None:
    step = int(fit.diverged_at)
    expect(step < 0, f"It diverged at step {step}, {circumstances}. {remedy}")
