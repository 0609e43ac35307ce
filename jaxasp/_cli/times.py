"""What a command says of the columns of times in its files."""

from jaxasp._cli.messages import note
from jaxasp._files.reading.recording import Recording


def mention_time(file: Recording, columns: list[int], stated: float | None) -> None:
    for column in sorted(set(columns) & set(file.clocks)):
        note(f"warning: {file.path}: {file.describe(column)} counts time or rows. Is it a signal?")
    where = file.time_of(columns[0])
    if where is None or where in columns or not (clock := file.clocks[where]).is_time:
        return
    rate, name = file.rate_of(columns[0]), f"{file.describe(where)} of {file.path}"
    if stated and rate and abs(stated / rate - 1) > 0.01 and not clock.assumed:
        note(f"by {name} the rate is {rate:g} Hz, but --rate {stated:g} is used")
    elif not stated and rate and rate == clock.rate and clock.assumed and not file.rate:
        note(
            f"taking {name} as {clock.assumed}, which makes {rate:g} Hz; if it is not, give --rate"
        )
    elif not stated and not rate and not clock.seconds:
        note(f"{name} counts time or rows in no known unit; for axes in Hz, give --rate")


def mention_starts(far: Recording, input: int, near: Recording, desired: int) -> None:
    first, second = far.time_of(input), near.time_of(desired)
    if first is None or second is None:
        return
    start, later, rate = far.clocks[first].start, near.clocks[second].start, near.rate_of(desired)
    if start is not None and later is not None and rate and abs(later - start) * rate > 0.5:
        note(
            f"warning: the desired signal starts {abs(later - start):.3g} s "
            f"{'after' if later > start else 'before'} the input, but their first rows are "
            "matched. Cut both to one start."
        )
