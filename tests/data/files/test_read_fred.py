import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bvarjax.core.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

QD = """sasdate,a,b
factors,0,1
transform,5,{code}
3/1/1959,100,{first}
6/1/1959,110,4
9/1/1959,121,12
12/1/1959,,24
,,
,,
"""
NAN, LN = np.nan, np.log


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (1, [2, 4, 12, 24]),
        (2, [NAN, 2, 8, 12]),
        (3, [NAN, NAN, 6, 4]),
        (4, LN([2, 4, 12, 24])),
        (5, [NAN, LN(2), LN(3), LN(2)]),
        (6, [NAN, NAN, LN(1.5), -LN(1.5)]),
        (7, [NAN, NAN, 1, -1]),
    ],
)
def test_each_code(read_text, code, expected):
    frame = read_text(QD.format(code=code, first=2))
    assert frame.index.equals(pd.period_range("1959Q1", "1959Q4", freq="Q"))
    assert_allclose(frame["a"], [NAN, LN(1.1), LN(1.1), NAN])
    assert_allclose(frame["b"], expected)
    assert frame.attrs.pop("published_levels") and frame.attrs == {
        "transform_codes": {"a": 5, "b": code},
        "transformed": True,
        "left_out": {},
    }


def test_levels_keep_every_series(read_text):
    frame = read_text(QD.format(code=0, first=-2), transform=False)
    assert list(frame["b"]) == [-2, 4, 12, 24]
    assert frame.attrs["transform_codes"] == {"a": 5, "b": 0}
    assert frame.attrs["transformed"] is False


@pytest.mark.parametrize("code", ["2", "2.0", "2.00E+00"])
def test_monthly_file_is_month_first(read_text, code):
    frame = read_text(f"sasdate,a\nTransform:,{code}\n1/1/1959,1\n2/1/1959,3\n3/1/1959,6\n")
    assert list(frame.index.astype(str)) == ["1959-01", "1959-02", "1959-03"]
    assert_allclose(frame["a"], [NAN, 2, 3])


@pytest.mark.parametrize(
    ("code", "first", "cause"),
    [
        (0, 2, "code is 0"),
        ("", 2, "missing"),
        (2.5, 2, "whole number"),
        (5, 0, "logarithm of its value 0 at 1959Q1"),
        (4, -1, "logarithm of its value -1 at 1959Q1"),
        (7, 0, "divides by its value 0"),
        (7, 1e-320, "overflows"),
    ],
)
def test_series_that_cannot_be_transformed(read_text, code, first, cause):
    text = QD.format(code=code, first=first)
    with pytest.warns(DataWarning, match=f"'b' was left out.*{cause}.*codes="):
        frame = read_text(text)
    assert list(frame) == list(frame.attrs["transform_codes"]) == ["a"]
    assert cause in frame.attrs["left_out"]["b"]
    assert list(read_text(text, codes={"b": 1})["b"]) == [first, 4, 12, 24]
    assert read_text(text, columns=["a"]).attrs["left_out"] == {}
    with pytest.raises(DataError, match="no series is left"):
        read_text(text, columns=["b"])


def test_codes_for_a_plain_file(read_text):
    frame = read_text("date,a,b\n1990Q1,1,2\n1990Q2,4,8\n", codes={"b": 2})
    assert_allclose(frame, [[1, NAN], [4, 6]])
    assert frame.attrs["transform_codes"] == {"a": 1, "b": 2}


def test_misspelled_row_of_codes_is_not_skipped(read_text):
    with pytest.raises(DataError, match=r"line 3.*trnsform"):
        read_text(QD.format(code=1, first=2).replace("transform", "trnsform"))
