"""The names of the series that a study sums."""

RECORDS = ("mse", "excess_mse", "msd", "nmsd", "mean_weights")
OF_WEIGHTS = RECORDS[2:]  # which have a value at a missing sample too
BELOW, BOTH = "_below", "_both"  # a ratio's other series: its denominator, and √(above × below)


def key_of(metric: int) -> str:
    """The name of a metric's series. Its own is the user's text, and might be anything."""
    return f"metric{metric}"


def is_square(name: str) -> bool:
    return name == "noise" or name in RECORDS[:-1]
