"""Excel and Parquet files, named transformations, quarterly means, outliers and limits."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bvarjax as bv
from bvarjax.core import limits
from bvarjax.data.series.levels import Levels
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import NAMES

INDEX = pd.period_range("1990-01", periods=14, freq="M", name="date")
CLEAN = pd.DataFrame({"a/b": np.linspace(1.234, 2, 14), "$x$": 1e-7 * np.arange(14.0) + 1e9}, INDEX)
CLEAN.iloc[3, 0] = np.nan


@pytest.mark.parametrize(
    "dates",
    [INDEX.to_timestamp(), INDEX.to_timestamp().date, INDEX.strftime("%Ym%m"), INDEX.astype(str)],
)
def test_a_workbook_with_a_title_a_footer_and_a_sheet_of_notes(tmp_path, dates):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["Seasonally adjusted"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        table = CLEAN.set_axis(pd.Index(dates, name="date")).iloc[::-1]
        table.to_excel(book, sheet_name="Data", startrow=2, startcol=1, na_rep="#N/A")
        book.sheets["Data"]["B1"], book.sheets["Data"]["B20"] = "Monthly figures", "Source: us"
    pd.testing.assert_frame_equal(bv.read(tmp_path / "book.xlsx"), CLEAN, rtol=1e-15)


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as book:
        for name, factor in [("one", 1), ("two", 2)]:
            (factor * CLEAN).to_timestamp().to_excel(book, sheet_name=name)
    with pytest.raises(bv.DataError, match=r"\['one', 'two'\]. Set sheet="):
        bv.read(tmp_path / "book.xlsx")
    with pytest.raises(bv.DataError, match="sheet='three' is not"):
        bv.read(tmp_path / "book.xlsx", sheet="three")
    pd.testing.assert_frame_equal(bv.read(tmp_path / "book.xlsx", sheet="two"), 2 * CLEAN)
    with pytest.warns(bv.DataWarning, match="another table has a series 'a/b'"):
        both = bv.read(tmp_path / "book.xlsx", sheet=["one", "two"])
    np.testing.assert_allclose(both[["a/b (one)", "a/b (two)"]], np.outer(CLEAN["a/b"], [1, 2]))


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: d.to_timestamp(), lambda d: d.to_timestamp().reset_index()]
)
def test_parquet(tmp_path, form):
    form(CLEAN).to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(bv.read(tmp_path / "table.parquet"), CLEAN, check_exact=True)


def test_transformations_by_name_and_quarterly_means(tmp_path):
    CLEAN.to_csv(tmp_path / "table.csv")
    found = bv.read(tmp_path / "table.csv", codes={"a/b": "log-diff"}, quarterly=True)
    means = CLEAN["a/b"].to_numpy()[:12].reshape(4, 3).mean(1)
    assert list(found.index.astype(str)) == ["1990Q1", "1990Q2", "1990Q3", "1990Q4"]
    np.testing.assert_allclose(found["a/b"], [np.nan, np.nan, np.nan, np.log(means[3] / means[2])])
    pd.testing.assert_frame_equal(found, bv.transform(bv.to_quarterly(CLEAN), {"a/b": 5}))
    pd.testing.assert_frame_equal(bv.transform(CLEAN, "diff"), CLEAN.diff())
    for mistake, message in [
        (lambda: bv.transform(CLEAN, "growth"), "'growth' must be .* log-diff"),
        (lambda: bv.transform(-CLEAN, "log"), "'a/b' cannot be transformed"),
        (lambda: bv.transform(found, 2), "already transformed"),
        (lambda: bv.to_quarterly(found), "monthly dates"),
    ]:
        with pytest.raises(bv.DataError, match=message):
            mistake()


def test_freds_outlier_rule():
    data = pd.DataFrame({"a": [0, 1, 2, 3, 4, 38, 39.0], "b": [-38.0, 0, 1, 2, 3, 4, 5], "c": 0.0})
    data.loc[2, "c"] = 1  # No interquartile range, so no outliers.
    with pytest.warns(bv.DataWarning, match="1 outliers of b"):
        cleaned = bv.remove_outliers(data)
    assert cleaned.attrs["outliers"] == {"b": ["0"]} and cleaned.isna().sum().sum() == 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(0.5, 200), min_size=8, max_size=20, unique=True),
    st.sampled_from(sorted(NAMES)),
    st.sampled_from([1, 100]),
)
def test_every_transformation_is_undone(values, name, factor):
    levels = pd.Series(values, pd.period_range("2000Q1", periods=len(values), freq="Q"), name="x")
    data = bv.transform(levels, name)
    changed = factor * data["x"]
    known = Levels.of(changed.iloc[:6], Source.of(data))
    found = known.carried_on(changed.iloc[6:].to_numpy()[None], 1, 0)
    np.testing.assert_allclose(found[0], values[6:], rtol=1e-6)


def test_limits_refuse_before_any_work(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(bv.DataError, match="limit is 200,000,000"):
        bv.read(tmp_path / "huge.csv")
    with pytest.raises(bv.DataError, match="5,001 series, and the limit is 5,000"):
        bv.VAR().fit(np.ones((2, 5001)))
    with pytest.raises(bv.DataError, match="series x lags"):
        bv.VAR(lags=100).fit(np.ones((2, 201)))
    with pytest.raises(bv.InputError, match="lags=121"):
        bv.VAR(lags=121)


def test_two_header_rows(read_text):
    body = "\n1960q1,1.5,2\n1960q2,2.5,3\n"
    with pytest.warns(bv.DataWarning, match="names were taken from line 2"):
        coded = read_text(",Real GDP,Prices\n,gdp,cpi" + body)
    assert coded.attrs["descriptions"] == {"gdp": "Real GDP", "cpi": "Prices"}
    with_units = read_text(",Real GDP,All prices\n,%,%" + body)
    assert with_units.attrs["units"] == {"Real GDP": "%", "All prices": "%"}


@pytest.mark.parametrize("name", ["table.csv.gz", "table.zip"])
def test_a_packed_file(tmp_path, name):
    CLEAN.to_csv(tmp_path / name)
    if name.endswith("zip"):
        with zipfile.ZipFile(tmp_path / name, "a") as archive:
            archive.writestr("README.txt", "Downloaded on 1 May 2020.")
    pd.testing.assert_frame_equal(bv.read(tmp_path / name), CLEAN)


def test_stata_labels_describe_the_series_and_name_a_panels_members(tmp_path):
    dates = list(pd.date_range("2001-11-01", periods=3, freq="MS"))
    panel = pd.DataFrame(
        {"land": pd.Categorical(["AT"] * 3 + ["BE"] * 3), "mois": 2 * dates}
        | {"pib": np.float32([1.1, 1.2, 1.3, 2.1, np.nan, 2.3])}
    )
    options = {"convert_dates": {"mois": "tm"}, "variable_labels": {"pib": "Produit"}}
    panel.to_stata(tmp_path / "panel.dta", write_index=False, version=118, **options)
    found = bv.read(tmp_path / "panel.dta")
    np.testing.assert_array_equal(found, [[1.1, 2.1], [1.2, np.nan], [1.3, 2.3]])
    assert found.attrs["descriptions"] == {"AT": "Produit", "BE": "Produit"}
    assert str(found.index[0]) == "2001-11"
