"""The passes over one series that the public functions run, from any prior."""

from typing import Any

from jaxasp._statespace.gaussian.diffuse import from_any_prior
from jaxasp._statespace.gaussian.parallel import in_windows
from jaxasp._statespace.gaussian.recursion import Record, forward
from jaxasp._statespace.gaussian.results import Posterior
from jaxasp._statespace.gaussian.smoothing import forward_and_back


def _pass(
    *arguments: Any, smooths: bool = False, parallel: bool = False, **options: Any
) -> tuple[Posterior, Record]:
    if parallel and len(arguments[2]):
        cross = options.get("cross", False)
        return in_windows(*arguments, smooths=smooths, exact=options["exact"], cross=cross)
    return (forward_and_back if smooths else forward)(*arguments, **options)


def with_records(*arguments: Any, **options: Any) -> tuple[Posterior, Record]:
    """The arguments are those of `recursion.forward`, except that the state may be None."""
    return from_any_prior(_pass, *arguments, **options)


def filter_series(*arguments: Any, **options: Any) -> Posterior:
    return with_records(*arguments, **options, wanted=())[0]


def smooth_series(*arguments: Any, **options: Any) -> Posterior:
    return with_records(*arguments, **options, wanted=(), smooths=True)[0]
