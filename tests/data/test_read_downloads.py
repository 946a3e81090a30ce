"""Files as their publishers serve them, from the folder that BVARJAX_DATA names."""

import os
from pathlib import Path

import numpy as np
import pytest

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.reader import read

FOLDER = Path(os.environ.get("BVARJAX_DATA", ""))
pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("BVARJAX_DATA"), reason="BVARJAX_DATA names no folder of downloads"
    ),
    pytest.mark.filterwarnings("error"),
]


@pytest.mark.parametrize(
    ("name", "options", "shape", "first"),
    [
        ("fred_qd_2015", {}, (227, 257), "1959Q1"),
        ("fred_qd_2023", {}, (259, 246), "1959Q1"),
        ("fred_qd_2024", {"codes": {"CUSR0000SAS": 6}}, (264, 245), "1959Q1"),
        ("fred_md_2024", {}, (782, 126), "1959-01"),
        ("glp_quarterly", {}, (200, 7), "1959Q1"),
        ("chan_quarterly", {}, (218, 24), "0"),
        ("as_downloaded/fredgraph_dots", {}, (277, 2), "1947Q1"),
        ("as_downloaded/fredgraph_observation_date", {}, (312, 2), "1999-12"),
        ("as_downloaded/fredgraph_excel_resaved", {}, (253, 8), "1960Q1"),
        ("as_downloaded/bear_exampleData", {}, (164, 4), "1974Q1"),
        ("as_downloaded/german_decimal_comma", {}, (1627, 3), "2021-01-01"),
        ("as_downloaded/destatis_cpi", {"header": 6, "missing": ["-"]}, (372, 3), "1991-01"),
        ("as_downloaded/ons_abmi", {"header": 2, "frequency": "quarterly"}, (279, 1), "1955Q1"),
    ],
)
def test_download(name, options, shape, first):
    frame = read(FOLDER / f"{name}.csv", **options)
    assert (frame.shape, str(frame.index[0])) == (shape, first)
    assert not np.isinf(frame.to_numpy()).any()


def test_complete_series_of_the_2015_vintage():
    frame = read(FOLDER / "fred_qd_2015.csv").loc["1959Q3":"2015Q2"]
    assert frame.notna().all().sum() == 215


def test_undefined_code_of_the_2024_vintage():
    with pytest.warns(DataWarning, match="CUSR0000SAS"):
        assert list(read(FOLDER / "fred_qd_2024.csv").attrs["left_out"]) == ["CUSR0000SAS"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ons_abmi.csv", "mixed frequencies"),
        ("eurostat_long.csv", "long format"),
    ],
)
def test_refused_download(name, cause):
    with pytest.raises(DataError, match=cause):
        read(FOLDER / "as_downloaded" / name)


def test_workbooks():
    with pytest.warns(DataWarning, match="line 2. For others, set header=1"):
        frame = read(FOLDER / "as_downloaded" / "SW2001_Data.xlsx")
    assert (frame.shape, str(frame.index[0])) == ((164, 3), "1960Q1")
    path = FOLDER / "as_downloaded" / "GK2015_Data.xlsx"
    with pytest.warns(DataWarning, match=r"missing=\[123456789\]"):
        read(path, header=2)
    frame = read(path, header=2, missing=[123456789])
    assert str(frame.index[0]) == "1979-07" and frame.max().max() < 1e4
