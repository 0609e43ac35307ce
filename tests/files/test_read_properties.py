"""Any table that is written in a supported way reads back; and any damage gets a clear error."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxasp as asp


def drawn_table(rng):
    """Its bytes, and the samples, names and rate in them."""

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    count, width, rate = rng.integers(12, 40), rng.integers(2, 5), one_of(10, 250, 1000)
    delimiter = one_of(",", ";", "\t", " ", "|", ", ")
    decimal = "." if "," in delimiter else one_of(".", ",")
    form, quote = one_of("%.4f", "%+.6E", "%.17g"), one_of("{}", "{}", '"{}"')
    body = np.char.mod(form, rng.normal(size=(count, width)) * 10.0 ** rng.integers(-1, 6))
    samples, names = body.astype(float), [f"ch{i}é" for i in range(width)]
    body, header = np.char.replace(body, ".", decimal).tolist(), [names] * one_of(0, 1, 1)
    if header and one_of(True, False):
        header.append(["V"] * width)
    if clock := one_of(None, "{s:.4f}", "10:00:{s:06.3f}", "2024-03-01T10:00:{s:06.3f}"):
        times = [clock.format(s=n / rate) for n in range(count)]
        times = times if ":" in clock else [time.replace(".", decimal) for time in times]
        body = [[time, *row] for time, row in zip(times, body, strict=True)]
        header = [[word, *row] for word, row in zip(["time", "s"], header, strict=False)]
    ending = one_of("", delimiter.strip(" "))
    lines = [delimiter.join(map(quote.format, row)) + ending for row in header + body]
    lines.insert(rng.integers(len(header) + 1, len(lines) + 1), one_of("", "# a remark"))
    lines = (
        one_of([], ["Bench three", ""], ["# made today", "% and then left to lie for a day", ""])
        + lines
    )
    text = one_of("\n", "\r\n", "\r").join(lines)
    content = text.encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return content, samples, tuple(names) if header else None, rate if clock else None


def drawn_octave(rng):
    samples = rng.normal(size=(rng.integers(3, 9), 2))
    blocks = [
        f"# name: {name}\n# type: matrix\n# rows: {len(x)}\n# columns: 1\n"
        + "".join(f" {v}\n" for v in x)
        for name, x in zip("ud", samples.T, strict=True)
    ]
    return (
        "\n\n".join(["# name: fs\n# type: scalar\n80\n", *blocks]).encode(),
        samples,
        ("u", "d"),
        80,
    )


def drawn_serial(rng):
    samples, delimiter = (
        rng.normal(size=(rng.integers(12, 40), 2)),
        rng.choice([",", "\t", " ", ", "]),
    )
    stamp, mark = rng.choice(["{} -> ", "[{}] "]), rng.choice([":", "="])
    lines = [
        stamp.format(f"09:59:{n / 20:06.3f}") + f"u{mark}{u}{delimiter}d{mark}{d}"
        for n, (u, d) in enumerate(samples)
    ]
    return "\r\n".join(lines).encode(), samples, ("u", "d"), 20


DRAWS = pytest.mark.parametrize(
    ("draw", "count"), [(drawn_table, 150), (drawn_octave, 10), (drawn_serial, 20)]
)


@DRAWS
@pytest.mark.filterwarnings("error")
def test_what_is_written_reads_back(read, rng, draw, count):
    for _ in range(count):
        content, samples, names, rate = draw(rng)
        signals = read(content, time=False)
        assert_array_equal(signals.samples, samples, str(content))
        assert signals.rate == rate and names in (None, signals.names), content


def damaged(rng, content):
    content, pieces = bytearray(content), b'\0\xff\n\r,;:"-e.#*9 '
    for _ in range(rng.integers(1, 5)):
        start, size = rng.integers(len(content) + 1), rng.choice([0, 1, 1, 5, 10_000])
        noise = bytes(rng.choice([*pieces], rng.integers(4)).tolist()), rng.bytes(1), b"9" * 400
        content[start : start + size] = noise[rng.choice(3, p=[0.7, 0.25, 0.05])]
    return bytes(content)


@DRAWS
def test_damage_gives_samples_or_one_line_that_names_the_file(read, rng, draw, count):
    for _ in range(count + 60):
        content = damaged(rng, draw(rng)[0])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", ".*run.csv", UserWarning)
            try:
                outcome = read(content, time=False, resample=rng.random() < 0.3)
            except ValueError as error:
                assert "run.csv" in str(error) and "\n" not in str(error), content
            else:
                assert outcome.samples.size and np.isfinite(outcome.samples).all(), content


def test_raw_samples_of_any_bytes_are_read_or_refused(tmp_path, rng):
    for dtype in ["int16", "float32", "complex64", "ci8"] * 10:
        (path := tmp_path / "a.bin").write_bytes(content := rng.bytes(4 * rng.integers(1, 200)))
        try:
            samples = asp.read_signals(path, dtype=dtype).samples
        except ValueError as error:
            assert "a.bin" in str(error)
        else:
            stored = np.frombuffer(content, "i1" if dtype == "ci8" else dtype)
            assert_array_equal(
                samples.view(float).ravel() if dtype == "ci8" else samples[:, 0], stored
            )
