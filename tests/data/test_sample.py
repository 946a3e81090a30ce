"""What a fit makes of a table: the sample it keeps, and the mistakes it names."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.sample.sample import select_sample
from tests.support import panel


def with_value(value, rows=7):
    data = panel().astype(object if isinstance(value, str) else float)
    data.iloc[rows, 1] = value
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (panel().assign(cpi=0.1), "'cpi' is constant"),
        (with_value(3.0, slice(1, None)), "'cpi' is constant over 1990Q2"),
        (with_value(np.inf), "'cpi' holds an infinite value at 1991Q4"),
        (with_value("n/a?"), "'cpi' holds text at 1991Q4"),
        (panel().assign(country="US"), "'country' holds text"),
        (panel().reset_index(), "'date' holds period"),
        (panel().iloc[:6], "Too few rows: gdp, cpi, rate have 6 .* at least 9"),
        (panel().iloc[:1], "Too few rows"),
        (panel().iloc[:0], "Too few rows"),
        (panel() * np.nan, "No series is complete"),
        (panel() * [1, 1e200, 1], "'cpi' has a size"),
        (panel().set_axis(["a", "b", "a"], axis=1), "'a' appears more than once"),
        (panel().drop(index=pd.Period("1995Q1")), "skip 1995Q1"),
        (pd.concat([panel(), panel().iloc[-1:]]), "2004Q4 more than once"),
        (np.zeros(30), "1 dimensions"),
        ("data.csv", "bvarjax.read"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(bv.DataError, match=message):
        bv.VAR().fit(data)


def test_ragged_edges_cost_periods_and_long_gaps_cost_series():
    data = panel(120).assign(late=1.0 * np.arange(120), holed=np.sin(np.arange(120)))
    data.iloc[:2, 0] = data.iloc[-1, 1] = data.iloc[:70, 3] = data.iloc[60, 4] = np.nan
    data.attrs["left_out"] = {"odd": "its code is 0"}
    sample = select_sample(data, 1)
    pd.testing.assert_frame_equal(sample.data, panel(120).iloc[2:-1])
    assert sample.dropped_series == {
        "late": "starting late: 2007Q3",
        "holed": "with a gap: 2005Q1",
        "odd": "that could not be transformed: its code is 0",
    }
    assert sample.dropped_periods == {
        "1990Q1 to 1990Q2": "values are missing for gdp",
        "2019Q4": "values are missing for cpi",
    }


def test_a_discontinued_series_does_not_move_the_forecast_origin():
    sample = select_sample(with_value(np.nan, slice(-6, None)), 1)
    assert sample.dropped_series == {"cpi": "ending early: 2003Q2"}
    assert len(sample.data) == 60


def test_start_and_end_are_kept_exactly():
    sample = select_sample(with_value(np.nan, slice(0, 3)), 1, "1990Q2", "2003Q4")
    assert list(sample.data.index[[0, -1]].astype(str)) == ["1990Q2", "2003Q4"]
    assert list(sample.data) == ["gdp", "rate"]
    with pytest.raises(bv.DataError, match=r"start='1950Q1' .* 1990Q1 to 2004Q4"):
        select_sample(panel(), 1, start="1950Q1")


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d.to_timestamp(),
        lambda d: d.to_timestamp(how="end"),
        lambda d: d.set_axis(d.index.astype(str)),
        lambda d: d.iloc[::-1],
        lambda d: d.astype("Float64"),
    ],
)
def test_usual_forms_of_a_frame_give_the_same_sample(form):
    pd.testing.assert_frame_equal(select_sample(form(panel()), 1).data, panel())


def test_the_papers_panel(real_data):
    data = bv.VAR().sample(bv.read(real_data / "fred_qd_2015.csv"), missing="drop").data
    assert data.shape == (224, 215)
    assert list(data.index[[0, -1]].astype(str)) == ["1959Q3", "2015Q2"]
