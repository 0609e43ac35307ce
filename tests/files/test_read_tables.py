"""A table as people save it reads as a clean one does, or is refused with the place."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxasp as asp

pytestmark = pytest.mark.filterwarnings("error")
VALUES = [[1.5, -2], [0.25, 1234.5], [-3e-5, 7]]
BODY = "1.5,-2\n0.25,1234.5\n-3e-5,7\n"
CLEAN = "u,d\n" + BODY


def delimited(delimiter, decimal="."):
    return CLEAN.translate({ord(","): delimiter, ord("."): decimal})


def with_column(name, *cells, first=True):
    pairs = zip([name, *cells], CLEAN.splitlines(), strict=True)
    return "\n".join(",".join(pair if first else pair[::-1]) for pair in pairs)


UNTIDY = {
    **{
        code: ("Prüfung\n" + CLEAN).encode(code)
        for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
    },
    **{repr(d): delimited(d) for d in [";", "\t", " ", "   ", "|", ", ", ",\t", " \t "]},
    **{f"{d!r} and decimal commas": delimited(d, ",") for d in ";\t "},
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", ",\n", "\n\n,\n"]},
    "quoted decimal commas": '"u","d"\n"1,5","-2"\n"0,25","1.234,5"\n"-3e-5","7"',
    "thousands": 'u,d\n1.5,-2\n0.25,"1,234.5"\n-3e-5,7',
    "Fortran and a true minus": "u d\n+1.5 −2.\n.25 1.2345D+03\n-3E-05 7",
    "comments": "# a, b\n% c\nu,d\n1.5,-2 # first\n// gap\n0.25,1234.5\n-3e-5,7\n# end",
    "header in a comment": "# run 3\n# u d\n" + BODY.replace(",", " "),
    "title": "Bench 3, Tuesday\n\n" + CLEAN,
    "preamble": "Model,TDS2024\nRate,1000\nGain,2.5,V\nPoints,3\n\n" + CLEAN,
    "declared delimiter": "sep=;\n" + delimited(";"),
    "units": "u,d\nV,mA\n" + BODY,
    "dashes for units": "u,d\n-,-\n" + BODY,
    "case, spaces and units": " U (V) , D [mA]\n" + BODY,
    "spaces in names": "U (V) D (mA)\n" + BODY.replace(",", " "),
    "time": with_column("when", *(f"2024-03-01 10:00:0{i}" for i in range(3))),
    "index": with_column("", "0", "1", "2"),
    "notes": with_column("note", '"a, b"', '"two\nlines"', "", first=False),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_table_equals_the_clean_one(read, name):
    assert_array_equal(read(UNTIDY[name], ["u", "d"]).samples, VALUES)


def test_columns_by_number_list_and_range(read):
    assert_array_equal(read(BODY).samples, VALUES)
    for columns in [1, 2], ["1", "2"], "1,2", "1-2", "u,d", np.array([1, 2]):
        assert_array_equal(read(CLEAN, columns).samples, VALUES)
    assert read(UNTIDY["time"]).names == ("u", "d")
    assert read(BODY, 2).names == ("column 2",)


def test_the_default_header_of_pandas_is_no_sample(read):
    assert_array_equal(read(",0,1\n0,1.5,2.5\n1,3.5,4.5", [2]).samples, [[1.5], [3.5]])


@pytest.mark.parametrize("delimiter", [",", " ", ";"])
def test_complex_values(read, delimiter):
    cells = ["1+2i", "(1-2.5j)", "3", "2j", "1 - 1e-3i", "-1e+2+-4I"]
    table = "\n".join(f"{cell}{delimiter}0.5" for cell in cells)
    assert_array_equal(
        read(table, 1).samples[:, 0], [1 + 2j, 1 - 2.5j, 3, 2j, 1 - 1e-3j, -100 - 4j]
    )


@pytest.mark.parametrize("gap", ["", " ", "NaN", "NA", "#N/A"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_gap_keeps_its_place(read, gap, delimiter):
    table = f"d,u\n{gap},1.5\n2.5,2\n{gap},3\n".replace(",", delimiter)
    assert_array_equal(read(table, missing=True).samples, [[np.nan, 1.5], [2.5, 2], [np.nan, 3]])
    with pytest.raises(ValueError, match=r"line 2: column 1 \('d'\) has no value"):
        read(table)


@pytest.mark.parametrize(
    ("content", "columns", "words"),
    [
        ("u,d\n1.5,2\n3,oops\n4,5", None, "line 3: 'oops' in column 2"),
        ("u,d\n1.5,oops\n3,4\n5,6", None, "line 2: 'oops'"),
        ("1.5,oops\n3,4\n5,6", None, "line 1: .* --skip-rows 1"),
        ("u,d\nERR,ERR\n1.5,2\n3,4", None, "line 2"),
        ("1.5\n2.5\noops\n4", None, "line 3"),
        ("#DIV/0!\n1.5\n2.5", None, "line 1"),
        ("u,d\n1.5,2\n3\n4,5", None, "line 3: '3' has 1 cell,"),
        ("u,d\n1.5,2\n3,4,5\n4,5", None, "line 3: .* has 3 cells"),
        ("u,d\n1.5,2\n3,inf", None, "line 3: .* infinite"),
        ("u,d\n1.5,2\n1_0,2", None, "line 3"),
        (CLEAN + CLEAN.replace("u,d", "x,y"), None, "line 5"),
        ("u,d\n1,5,2,25\n3,5,4,75", None, "commas seem to both"),
        ("1,5\n2,25\n3,5", 1, "one number or two"),
        ("u\td\n1,234\t1\n987\t2", None, "line 2: .* decimals or thousands"),
        ("u;d\n1.234;1\n987;2", None, "decimals or thousands"),
        ("u;d\n1,5;1\n2.5;2", None, "line 3: .* one mark throughout"),
        ("u,u\n" + BODY, "u", "could be column 1 .* or column 2"),
        ("volts,d\n" + BODY, "volt", "Did you mean 'volts'"),
        (CLEAN, 0, "Count from 1"),
        (CLEAN, 3, "has 2 columns"),
        (UNTIDY["time"], "when", "Choose a column of plain numbers"),
        ("u,d\n", None, "no rows"),
        ("", None, "empty"),
        (bytes(range(256)), None, "not plain text"),
    ],
)
def test_what_is_unclear_is_refused_in_one_line(read, content, columns, words):
    with pytest.raises(ValueError, match=f"run.csv.*{words}") as caught:
        read(content, columns)
    assert "\n" not in str(caught.value)


def test_options_settle_what_is_unclear(read):
    assert read("1,5\n2,25", decimal=",").samples.tolist() == [[1.5], [2.25]]
    assert read("1,5\n2,25", delimiter=",").samples.tolist() == [[1, 5], [2, 25]]
    assert read("h\n1,5\n0,05").samples.tolist() == [[1.5], [0.05]]
    assert read("u\td\n1,234\t1\n987\t2", 1, decimal=".").samples.tolist() == [[1234], [987]]
    assert_array_equal(read("3,1000\n" + BODY, skip_rows=1).samples, VALUES)
    assert read(f"ток,d\n{BODY}".encode("cp1251"), "ТОК", encoding="cp1251").names == ("ток",)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "Total,1239.5\n", "footer from line 5"),
        (CLEAN + "End of file\n", "footer from line 5"),
        ("3,1000\n" + CLEAN, "line 2 as the header"),
        ("Rate,1000\n" + BODY, "line 1 is not read as data"),
    ],
)
def test_numbers_are_never_dropped_in_silence(read, content, words):
    with pytest.warns(UserWarning, match=words):
        assert_array_equal(read(content).samples, VALUES)


def test_a_blank_line_in_one_column_is_mentioned(read):
    with pytest.warns(UserWarning, match="blank line"):
        assert read("d\n1.5\n\n2.5\n").samples.tolist() == [[1.5], [2.5]]


def test_public_tables_equal_numpy(data):
    for path in [*data.glob("daisy/*.dat"), *data.glob("g168/*.txt")]:
        assert_array_equal(asp.read_signals(path).samples, np.loadtxt(path, ndmin=2))
