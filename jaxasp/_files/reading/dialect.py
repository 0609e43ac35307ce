"""What a user may state about a file."""

from typing import NamedTuple

from numpy.typing import DTypeLike

from jaxasp._core.checks import check_size


class Dialect(NamedTuple):
    """Whatever is None is worked out. Each applies only to the kinds of file that it suits."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    sheet: str | int | None = None
    dtype: DTypeLike | None = None
    channels: int = 1

    def check(self) -> None:
        check_size("skip_rows", self.skip_rows, at_least=0)
        check_size("channels", self.channels)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.channels > 1 and self.dtype is None:
            raise ValueError("channels is for raw samples. Give their dtype too, as in int16.")
