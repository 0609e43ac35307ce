"""Columns of times: they are no signals, they give the rate, and they show uneven steps."""

import datetime

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp

pytestmark = pytest.mark.filterwarnings("error")
N = np.arange(300)
U, D = np.random.default_rng(0).normal(size=(2, 300)).round(4)


def table(name, times, rows=slice(None)):
    lines = np.array([f"{t},{u},{d}\n" for t, u, d in zip(times, U, D, strict=True)])[rows]
    return ("" if name is None else f"{name},u,d\n") + "".join(lines)


def written(form, values):
    return [form % value for value in values]


def stamps(form, step, start=datetime.datetime(2024, 1, 31, 23, 59, 50)):
    return [(start + datetime.timedelta(seconds=step * int(n))).strftime(form) for n in N]


TIMES = {
    "seconds": ("Time (s)", N / 1000, 1000),
    "milliseconds": ("t_ms", 5000 + 4 * N, 250),
    "a unit for a name": ("micros", 125 * N, 8000),
    "camel case": ("elapsedMillis", 20 * N, 50),
    "minutes": ("time [min]", N / 2, 1 / 30),
    "rounded": ("time", written("%.6f", N / 44_100), 44_100),
    "a unit in odd case": ("Time (mS)", 12.5 * N, 80),
    "a unit in each cell": ("time", [f"{4 * n} ms" for n in N], 250),
    "a unit alone": ("[s]", N / 8, 8),
    "a unit that is not known": ("Time (10^-3 s)", 12.5 * N, None),
    "rounded to under half a step": ("time", written("%.3f", N / 360), 360),
    "rounded to over half a step": ("time", written("%.3f", N / 700), 700),
    "a clock's digits": ("time", stamps("%H%M%S", 1), 1),
    "days and a clock": ("when", [f"2 days 00:00:{n / 50:09.6f}" for n in N], 50),
    "rounded coarsely": ("time", written("%.3f", N / 300), 300),
    "to six digits": ("time", written("%g", 9.99 + N / 48_000), 48_000),
    "before a trigger": ("TIME", written("%+.5E", (N - 100) * 2e-9), 5e8),
    "with jitter": ("time (ms)", written("%.2f", 10 * N + 0.3 * np.sin(N)), 100),
    "no name": (None, N / 250, 250),
    "Unix seconds": ("timestamp", written("%.3f", 1.7e9 + N / 100), 100),
    "Unix milliseconds": ("timestamp", 1_700_000_000_000 + 10 * N, 100),
    "serial dates": ("Time", written("%.10f", 45292.4 + N / 86400), 1),
    "serial days": ("Date", 45292 + N, 1 / 86400),
    "seconds that look like dates": ("Time", written("%.2f", 45292 + N / 100), 100),
    "over midnight": ("when", stamps("%H:%M:%S.%f", 0.1), 10),
    "twelve hours": ("when", stamps("%I:%M:%S %p", 600), 1 / 600),
    "no hours": ("when", [x[:-5] for x in stamps("%M:%S.%f", 0.5)], 2),
    "several rows a stamp": ("when", stamps("%H:%M:%S", 0.1), 10),
    "ISO": ("when", stamps("%Y-%m-%dT%H:%M:%S.%f+01:00", 0.25), 4),
    "day first": ("when", stamps("%d/%m/%Y %H:%M", 1800), 1 / 1800),
    "month first": ("when", stamps("%m/%d/%y %H:%M", 1800), 1 / 1800),
    "days": ("when", stamps("%d-%b-%Y", 86400), 1 / 86400),
    "months, day first": ("when", [f"01/{n % 12 + 1:02}/{1990 + n // 12}" for n in N], 1 / 2.63e6),
    "a date's digits": ("date", stamps("%Y%m%d", 86400), 1 / 86400),
    "with the hour's": ("time", stamps("%Y%m%d%H", 3600), 1 / 3600),
    "with the minute's": ("time", stamps("%Y%m%d%H%M", 1800), 1 / 1800),
    "with the second's": ("time", stamps("%Y%m%d%H%M%S", 7), 1 / 7),
    "minutes and seconds": ("Time (mm:ss)", [f"{n // 2}:{n % 2 * 30:02}" for n in N], 1 / 30),
    "hours and minutes": ("Time", stamps("%H:%M", 60), 1 / 60),
    "a.m.": ("when", [f"{x[:-1].lower()}. m." for x in stamps("%F %I:%M:%S %p", 600)], 1 / 600),
    "C's": ("when", stamps("%a %b %e %H:%M:%S %Y", 1), 1),
    "a system log's": ("when", stamps("%b %e %H:%M:%S", 1), 1),
    "points in the clock": ("when", stamps("%d.%m.%Y %H.%M.%S", 1), 1),
    "milliseconds apart": ("when,part", [x[:-3] for x in stamps("%F %T,%f", 0.125)], 8),
    "an index": ("", N, None),
    "a ramp under any name": ("X", 2 * N, None),
    "whole numbers in no unit": ("time", 10 * N, None),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_time_column_is_no_signal_and_gives_the_rate(read, kind):
    name, times, rate = TIMES[kind]
    signals = read(table(name, times), time=False)
    assert_array_equal(signals.samples, np.c_[U, D])
    assert signals.rate == (rate and pytest.approx(rate, rel=1e-12))


def test_the_default_columns_are_all_that_hold_numbers(read):
    assert read(table("time", N / 8)).names == ("time", "u", "d")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("T (°C)", 20 + N**0.5),
        ("T", 20 + N**0.5),
        ("Vin (V)", N),
        ("charge", N**2),
        ("clock", N // 50 % 2),
        ("time", U),
        ("d", N**2),
    ],
)
def test_a_signal_is_not_taken_for_the_time(read, name, values):
    signals = read(table(name, values), time=False)
    assert signals.samples.shape == (300, 3) and signals.rate is None


@pytest.mark.parametrize(
    "kind", ["seconds", "milliseconds", "rounded", "no name", "ISO", "an index"]
)
def test_dropped_rows_are_counted_and_put_back(read, kind):
    name, times, rate = TIMES[kind]
    lost = np.isin(N, [100, 200, 201])
    content, line = table(name, times, ~lost), 101 + (name is not None)
    with pytest.warns(UserWarning, match=f"line {line}: .* 3 rows were dropped.*--resample"):
        assert read(content).rate == rate
    kept = read(content, 2, resample=True, missing=True)
    assert_array_equal(kept.samples[:, 0], np.where(lost, np.nan, U))
    assert read(content, 2, resample=True).samples[100, 0] == pytest.approx((U[99] + U[101]) / 2)


def test_a_count_is_never_rounded_so_regular_losses_show(read):
    with pytest.warns(UserWarning, match="30 rows were dropped"):
        read(table("index", N, N % 10 != 5))


def test_a_repeated_row_is_pointed_out_and_taken_out(read):
    content = table("Time (s)", N / 100, np.sort(np.r_[N, 150]))
    with pytest.warns(UserWarning, match="line 153: .* 1 row was repeated"):
        assert read(content).rate == 100
    assert_allclose(read(content, "u", resample=100).samples[:, 0], U)


def test_rows_lost_among_shared_stamps_are_pointed_out(read):
    with pytest.warns(UserWarning, match="uneven"):
        read(table("when", stamps("%H:%M:%S", 0.1), (N < 101) | (N > 105)))


def test_whole_numbers_after_shared_stamps_are_a_signal(read, rng):
    counts = rng.integers(0, 1000, 300)
    rows = [f"{t},{count}" for t, count in zip(stamps("%H:%M:%S", 0.1), counts, strict=True)]
    assert read(table("when,adc", rows), time=False).names == ("adc", "u", "d")


def test_times_that_belie_a_stated_rate_are_pointed_out(read):
    with pytest.warns(UserWarning, match="states 100 Hz, but .* gives 50 Hz.* taken as 50"):
        assert read("# fs = 100 Hz\n" + table("Time (s)", N / 50)).rate == 50
    assert read("# fs = 80 Hz\n" + table("time", 12.5 * N)).rate == 80


def test_rows_with_only_a_time_are_skipped_at_the_ends(read):
    content = table("Time (s)", N / 8).replace("\n", "\n-0.125,,\n", 1) + "37.41,,\n"
    with pytest.warns(UserWarning, match="skipped 2 line.* first line 2"):
        samples, rate, _ = read(content, time=False)
    assert_array_equal(samples, np.c_[U, D])
    assert rate == 8
    with pytest.warns(UserWarning, match="uneven"):
        assert len(read(content, missing=True).samples) == len(read(content, 1).samples) == 302


def test_uneven_steps_are_pointed_out_and_resampled(read, rng):
    times = np.cumsum(rng.choice([1e-6, 5e-6, 2e-5], 2000))
    content = "time\tV(out)\n" + "".join(f"{t}\t{np.sin(3000 * t)}\n" for t in times)
    with pytest.warns(UserWarning, match="uneven, from 1e-06 to 2e-05.*--resample"):
        assert read(content).rate is None
    for resample in True, 500_000, 20_000:
        samples, rate, _ = read(content, 2, resample=resample)
        grid = times[0] + np.arange(len(samples)) / rate
        assert resample in (True, rate) and times[-1] - grid[-1] < 1 / rate
        assert_allclose(samples[10:-10, 0], np.sin(3000 * grid[10:-10]), atol=3e-3)


def test_a_row_with_no_time_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 302: .* has no time"):
        read(table("time", N / 8) + ",0.1,0.2\n", time=False)


def test_resampling_needs_times_and_a_rate_of_one_is_a_rate(read):
    with pytest.warns(UserWarning, match="no column of times"):
        read("u,d\n1.5,2\n0.5,1\n", resample=True)
    assert read(table("time", N / 4), resample=1).samples.shape == (75, 3)


def test_the_time_alone_is_no_signal(read):
    with pytest.raises(ValueError, match="only times"):
        read("Time (s),CH1\n0.1,\n0.2,\n", time=False)


def test_each_signal_has_the_time_before_it(read):
    content = "time,u,time,d\n" + "".join(f"{n / 8},{U[n]},{n / 4},{D[n]}\n" for n in N)
    assert [read(content, name).rate for name in "ud"] == [8, 4]


def test_time_that_goes_back_is_pointed_out_and_not_resampled(read):
    content = table("time", N % 150 / 100)
    with pytest.warns(UserWarning, match="line 152: .* goes back"):
        read(content)
    with pytest.raises(ValueError, match="goes back"):
        read(content, resample=True)
    with pytest.warns(UserWarning, match="at every row.* reverse them"):
        read(table("time", -N / 100))


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("Sample Rate,2.5 MSa/s", 2.5e6),
        ("# fs = 250", 250),
        ("Sampling frequency (kHz): 44.1", 44_100),
        ("Sample rate: 44,100 Hz", 44_100),
        ("Sample Interval,4e-09", 2.5e8),
        ("% dt: 0,5 ms", 2000),
        ("Sample rate: 48k", 48_000),
        ("Sample rate: 10 ms", 100),
        ("Sample rate: 44.100 Hz", None),
        ("Sample rate: 2 per minute", None),
        ("Sample Interval: 0.5\nTime Units: ms", 2000),
        ("Sample interval: 1 min 30 s", None),
        ("Baud rate: 9600", None),
    ],
)
def test_a_preamble_may_state_the_rate(read, line, rate):
    assert read(f"{line}\n\nu,d\n1.5,2\n2.5,3\n").rate == rate


@pytest.mark.parametrize(
    ("variables", "rates"),
    [
        ({"a": {"x": U, "fs": 8000}, "b": {"x": D, "fs": 48_000}}, {"a.x": 8000, "b.x": 48_000}),
        ({"u": U, "d": D, "fs_u": 10, "d_fs": 20}, {"u": 10, "d": 20}),
        ({"x1": U, "t1": N / 10, "x2": D, "t2": N / 20}, {"x1": 10, "x2": 20}),
        ({"u": U, "d": D, "Ts": 0.01}, {"u": 100}),
        ({"u": U, "meta": {"fs": 5}}, {"u": 5}),
        ({"u": U, "heart_rate": 70}, {"u": None}),
        ({"log": np.c_[N / 50, U, D]}, {"log:2": 50}),
    ],
)
def test_each_variable_has_its_own_rate(tmp_path, variables, rates):
    scipy.io.savemat(path := tmp_path / "a.mat", variables)
    assert {name: asp.read_signals(path, name).rate for name in rates} == rates
    if len(rates) > 1:
        with pytest.warns(UserWarning, match="Read each by itself"):
            assert asp.read_signals(path, list(rates)).rate is None
