"""Files as their publishers serve them, from the folder that BVARJAX_DATA names."""

import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bvarjax.core.errors import DataWarning
from bvarjax.data.files.reader import read
from bvarjax.data.files.vintages import read_vintages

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
        ("as_downloaded/destatis_cpi", {"header": 6, "missing": ["-"]}, (372, 3), "1991-01"),
        ("as_downloaded/ons_abmi", {"header": 2, "frequency": "quarterly"}, (279, 1), "1955Q1"),
        ("as_downloaded/fred_daily", {"to": "monthly"}, (753, 1), "1962-01"),
        ("as_downloaded/french", {"header": 1140}, (93, 4), "1927"),
    ],
)
def test_download(name, options, shape, first):
    frame = read(FOLDER / f"{name}.csv", **options)
    assert (frame.shape, str(frame.index[0])) == (shape, first)
    assert not np.isinf(frame.to_numpy()).any()


# The shape, the first period, one cell as it stands in the file, and the warning if there is one.
AS_DOWNLOADED = {
    "fredgraph_dots.csv": ((277, 2), "1947Q1", ("1947Q2", "CPIAUCSL", 22.01), None),
    "fredgraph_observation_date.csv": ((312, 2), "1999-12", ("2000-01", "FEDFUNDS", 5.45), None),
    "fredgraph_excel_resaved.csv": ((253, 8), "1960Q1", ("1960Q2", "FFR", 3.7), None),
    "bear_exampleData.csv": ((164, 4), "1974Q1", ("1974Q2", "Oil", 15.5), None),
    "SW2001_Data.xlsx": ((164, 3), "1960Q1", ("1961Q1", "unemp", 6.8), "set header=1"),
    "GK2015_Data.xlsx": ((396, 5), "1979-07", ("1979-08", "gs1", 9.98), r"=\[123456789\]|header=1"),
    "german_decimal_comma.csv": ((1627, 3), "2021-01-01", ("2021-01-02", "Diesel", 1.22), None),
    "destatis_cpi.csv": ((372, 3), "1991-01", ("1991-04", "Consumer price index", 64.5), "'-'"),
    "ons_abmi.csv": ((279, 1), "1955Q1", ("2024Q3", "ABMI", 639452), "mixed frequencies"),
    "eurostat_long.csv": ((48, 30), "2005Q1", ("2005Q1", "Belgium", 84546.2), None),
    "bls_report.csv": ((420, 1), "1990-01", ("1991-12", "bls_report", 7.3), None),
    "ecb_portal.csv": ((30, 30), "1995", ("1996", 1, 50.515), None),
    "ecb_portal2.csv": ((65, 33), "1960", ("2024", 0, 79.903), None),
    "rba_f1.csv": ((684, 15), "1969-06", ("1969-07", "FIRMMBAB90", 5.8), None),
    "abs_9314.xls": ((287, 12), "1994-01", ("1994-02", "A367169W", 36341), None),
    "boe.csv": ((254, 1), "2019-09-02", ("2020-08-28", 0, 0.0545), None),
    "fred_daily.csv": ((16370, 1), "1962-01-02", ("1962-01-08", "DGS10", 4.03), None),
    "statcan_cpi.csv": ((47, 15), "2022-01", ("2022-03", "Gasoline", 253.4), None),
    "french.csv": ((1133, 4), "1926-07", ("2020-11", "SMB", 5.46), "another table"),
    "destatis_maut.csv": ((210, 1), "2005-01", ("2005-02", 0, 80.4), None),
    "imf_ifs.csv": ((101, 2), "1990Q1", ("1990Q2", "M3", 2788776e6), None),
    "philly_routput.xlsx": ((308, 234), "1947Q1", ("1947Q3", "ROUTPUT66Q1", 309.6), None),
    "awm.csv": ((176, 46), "1970Q1", ("2013Q1", "PCR", 987384.404), None),
}


@pytest.mark.parametrize("name", AS_DOWNLOADED)
def test_a_download_needs_no_option(name):
    shape, first, (date, series, value), warning = AS_DOWNLOADED[name]
    with pytest.warns(DataWarning, match=warning) if warning else nullcontext():
        frame = read(FOLDER / "as_downloaded" / name)
    assert (frame.shape, str(frame.index[0])) == (shape, first)
    assert frame.loc[date, frame.columns[series] if isinstance(series, int) else series] == value


def test_the_philadelphia_feds_vintages():
    vintages = read_vintages(FOLDER / "as_downloaded" / "philly_routput.xlsx")
    assert (len(vintages), *list(vintages)[::233]) == (234, "1965Q4", "2024Q1")
    assert vintages["1965Q4"]["ROUTPUT"].index[-1] == pd.Period("1965Q3")


def test_complete_series_of_the_2015_vintage():
    frame = read(FOLDER / "fred_qd_2015.csv").loc["1959Q3":"2015Q2"]
    assert frame.notna().all().sum() == 215


def test_undefined_code_of_the_2024_vintage():
    with pytest.warns(DataWarning, match="CUSR0000SAS"):
        assert list(read(FOLDER / "fred_qd_2024.csv").attrs["left_out"]) == ["CUSR0000SAS"]


def test_a_marker_of_missing_values_can_be_declared():
    path = FOLDER / "as_downloaded" / "GK2015_Data.xlsx"
    with pytest.warns(DataWarning, match=r"missing=\[123456789\]"):
        read(path, header=2)
    frame = read(path, header=2, missing=[123456789])
    assert str(frame.index[0]) == "1979-07" and frame.max().max() < 1e4
