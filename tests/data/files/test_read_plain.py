import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.files.reader import read

PLAIN = "date,a,b\n1990Q1,1234.5,-2\n1990Q2,3.25,\n1990Q3,4,0.5\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {"a": [1234.5, 3.25, 4], "b": [-2, np.nan, 0.5]},
    index=pd.period_range("1990Q1", periods=3, freq="Q", name="date"),
)
SAVED = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234", "1.234"),
    "french thousands": GERMAN.replace("1234", "1\u00a0234").encode("cp1252"),
    "title and footer": f"US data, 1990\n,,\n{PLAIN}\n© Office, Bonn 2021\n".encode("cp1252"),
    "a new page": PLAIN.replace("1990Q3", "date,a,b\n1990Q3"),
    "empty rows": PLAIN.replace("\n", "\n\n,,\n"),
    "empty dated ends": PLAIN.replace("b\n", "b\n1988Q1,,\n") + "1990Q4,,\n",
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "newest first": "\n".join(["date,a,b", *PLAIN.splitlines()[:0:-1]]),
    "no corner": PLAIN.removeprefix("date,"),
    "row numbers": EXPECTED.reset_index().to_csv(),
    "dates last": EXPECTED.reset_index()[["a", "b", "date"]].to_csv(index=False),
    "year and quarter": PLAIN.replace("date", "year,quarter").replace("Q", ","),
    **{mark: PLAIN.replace(",\n", f",{mark}\n") for mark in (".", "NA", "#N/A", "NaN", ":")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED)
def test_same_table_however_saved(read_text, form):
    frame = read_text(SAVED[form])
    assert_frame_equal(frame, EXPECTED)
    assert frame.attrs == {"transform_codes": {}, "transformed": False, "left_out": {}}


@pytest.mark.parametrize("names", [["=1+1", "a/b"], ["$x$", "NA"], ["007", "1.50"], ["é", "a b"]])
@pytest.mark.parametrize("corner", ["date", ""])
def test_names_stay_as_written(read_text, corner, names):
    assert list(read_text(PLAIN.replace("date,a,b", ",".join([corner, *names])))) == names


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1.5,2\n3,NaN\n", ["y1", "y2"], [[1.5, 2], [3, np.nan]]),
        ("NA,NA\n1.5,2\n,\n3,4\n", ["y1", "y2"], [[np.nan] * 2, [1.5, 2], [np.nan] * 2, [3, 4]]),
        ("1,5;2\n3;4,5\n", ["y1", "y2"], [[1.5, 2], [3, 4.5]]),
        ("1.5\n2\n", ["y1"], [[1.5], [2]]),
        ("a\n1.5\n2\n", ["a"], [[1.5], [2]]),
        ("a,007\n1.5,2\n3,4\n", ["a", "007"], [[1.5, 2], [3, 4]]),
        ("Title\na,007\n1.5,2\n3,4\n", ["a", "007"], [[1.5, 2], [3, 4]]),
        ("Title\na,b\n1.5,2\n3,4\nSource: us\n", ["a", "b"], [[1.5, 2], [3, 4]]),
        (",a,b\n0,1.5,2\n1,3,4\n", ["a", "b"], [[1.5, 2], [3, 4]]),
    ],
)
def test_no_dates(read_text, text, names, values):
    frame = read_text(text)
    assert isinstance(frame.index, pd.RangeIndex)
    assert list(frame) == names
    assert_array_equal(frame, values)


def test_dates_without_header(read_text):
    frame = read_text(PLAIN.removeprefix("date,a,b\n"))
    assert_frame_equal(frame, EXPECTED.set_axis(["y1", "y2"], axis=1))


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("date;a\n1990;1.234\n1991;2.500\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, 1234),
        ('date,a\n1990,"1,234"\n1991,2\n', "'1,234' on line 2.*decimal=", {"decimal": "."}, 1234),
        ("0,1\n1.5,2\n3,4\n", "header=1 for names", {"header": 1}, 1.5),
        ("x,1.5\n1.5,2\n3,4\n", "header=0", {"header": 0, "columns": ["y2"]}, 1.5),
        ("date,c,a\n1990,US,1\n1991,7,2\n", "'c' has 'US'.*columns=", {"columns": ["a"]}, 1),
        ("date,a,b\n1990,1,x\n1991,2,3\n", "'b' has 'x'.*missing=", {"missing": ["x"]}, 1),
        ("date,a\n1990,9\n1990 Q1,1\n1990 Q2,2\n", "mixed freq", {"frequency": "quarterly"}, 1),
    ],
)
def test_the_option_in_the_message_settles_it(read_text, content, message, options, first):
    with pytest.raises(DataError, match=message):
        read_text(content)
    assert read_text(content, **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("3.25", "inf"), r"'a' has 'inf' on line 3 \(1990Q2\), which is infinite"),
        (PLAIN.replace("3.25", "1e999"), "infinite"),
        (PLAIN.replace("1234.5,-2", "x,y"), "'a' has 'x' on line 2"),
        ("a,b\nx,1\n2,3\n4,5\n", "'a' has 'x' on line 2"),
        (PLAIN.replace("a,b", "a,a"), "'a' is repeated, in columns 2 and 3"),
        (PLAIN.replace("a,b", "a,"), "column 3 has '-2' on line 2 but no name"),
        (PLAIN.replace("Q3", "Q2"), "1990Q2 is repeated.*line 3.*line 4"),
        (PLAIN.replace("Q3", "Q4"), "skip 1990Q3"),
        (PLAIN.replace("Q3", "Q5"), "'1990Q5' on line 4 is not a date"),
        (PLAIN.replace("Q1", "Q0"), "'1990Q0' on line 2 is not a date"),
        (PLAIN.replace("1990Q2", ""), "line 3 has values but no date"),
        (PLAIN.removesuffix(",0.5\n"), "line 4.*has 2 cells"),
        (GERMAN.replace("3,25", "3.25"), "decimal point.*decimal comma"),
        (
            "date,geo,v\n1990,BE,1\n1990,FR,2\n1991,BE,3\n1991,FR,4\n1991,FR,5\n",
            "repeated for 'FR'",
        ),
        (PLAIN.replace("3.25", "3.25%"), "other units"),
        ("date a b\n1990 1.5 2\n1991 3.5\n1992 4.5\n1993 1.5 2\n", "line 3 has 2 cells.*NA"),
        (b"\x1f\x8b\x08", "damaged or protected archive"),
        (b"<stata_dta><header>", "damaged Stata"),
        ("date,a,b\n", "no rows of numbers"),
        (" \n", "empty"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04", "damaged or protected workbook"),
        (b"PAR1\x15\x04", "damaged Parquet"),
        ("<!DOCTYPE html><p>404</p>", "web page"),
    ],
)
def test_bad_files(read_text, content, message):
    with pytest.raises(DataError, match=f"table.csv: .*{message}"):
        read_text(content)


def test_bad_paths(tmp_path):
    with pytest.raises(DataError, match="directory"):
        read(tmp_path)
    with pytest.raises(DataError, match=r"absent\.csv: there is no such file"):
        read(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("transform", "no"),
        ("codes", {"a": 8}),
        ("codes", {"z": 1}),
        ("columns", "a"),
        ("columns", ["A"]),
        ("columns", ["a", "a"]),
        ("missing", -999),
        ("header", True),
        ("header", 99),
        ("frequency", "hourly"),
        ("frequency", "monthly"),
        ("date_format", "%d"),
        ("decimal", ";"),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("layout", "tall"),
        ("layout", "years"),
        ("to", "hourly"),
    ],
)
def test_bad_options(read_text, option, value):
    with pytest.raises(DataError, match=f"{option}[= ]"):
        read_text(PLAIN, **{option: value})


@pytest.mark.parametrize("marker", [-999, 123456789, "-"])
def test_suspect_marker_warns_until_declared(read_text, marker):
    text = PLAIN.replace(",\n", f",{marker}\n")
    with pytest.warns(DataWarning, match=f"'b' has '?{marker}'? on line 3.*missing="):
        read_text(text)
    with warnings.catch_warnings(action="error"):
        assert_frame_equal(read_text(text, missing=[marker]), EXPECTED)


def test_a_column_of_remarks_is_left_out_with_a_warning(read_text):
    text = "date,a,note,b\n1990Q1,1234.5,{},-2\n1990Q2,3.25,{},\n1990Q3,4,{},0.5\n"
    for remarks in [("", "revised", ""), ("final", "as of 1991", "flash")]:
        with pytest.warns(DataWarning, match="column 'note' holds only text"):
            assert_frame_equal(read_text(text.format(*remarks)), EXPECTED)
    for values in [("5 kg", "6 kg", ""), ("secret", "secret", "7")]:
        with pytest.raises(DataError, match=r"column 'note' has .* which is text"):
            read_text(text.format(*values))


def test_row_of_totals_is_left_out_with_a_warning(read_text):
    with pytest.warns(DataWarning, match="line 5 .'Total'"):
        assert_frame_equal(read_text(PLAIN + "Total,1,2\n"), EXPECTED)


FEW = settings(
    max_examples=60, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
CELLS = ["", "date", "a", "1", "0", "2.5", "1,5", "1990", "1991", "1990Q1", "1/2/1990", "NA", "#"]


@FEW
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3))
@pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")
def test_floats_come_back_exactly(read_text, values):
    frame = EXPECTED.assign(a=values)
    assert_frame_equal(read_text(frame.to_csv()), frame, check_exact=True)


@FEW
@given(st.lists(st.lists(st.sampled_from([*CELLS, "transform", '"']), max_size=4), max_size=6))
@pytest.mark.filterwarnings("ignore::bvarjax.DataWarning")
def test_any_table_gives_floats_or_a_message(read_text, rows):
    try:
        frame = read_text("\n".join(";".join(row) for row in rows))
    except DataError as error:
        assert "table.csv" in str(error)
    else:
        assert frame.size and (frame.dtypes == np.float64).all()
