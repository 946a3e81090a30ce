"""How a forecast is rounded, drawn and written to Excel."""

import dataclasses
import datetime
import io

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.data.series.source import Source
from bvarjax.report import workbook
from bvarjax.report.charts import labels
from bvarjax.report.numbers import chance, decimals_for, rounded, ticks
from bvarjax.report.workbook import Worksheet, write_workbook

TEXTS = ["=1+1", "{=A1}", "https://example.org", "<r><t>x</t></r>", "007"]


@pytest.fixture
def forecast():
    """The first series crashed once, and the second awaits its newest value."""
    rng = np.random.default_rng(0)
    index = pd.period_range("2018Q1", "2023Q4", freq="Q", name="date")
    history = pd.DataFrame(rng.normal(size=(24, 2)), index, ["UNRATE", "=b"])
    history.loc["2020Q2", "UNRATE"], history.loc["2023Q4", "=b"] = -30, np.nan
    paths = rng.normal(size=(1, 200, 4, 2))
    paths[:, :, 0, 0] = history.iloc[-1, 0]
    made = bv.Forecast.of(paths, history, 3, ["=b"])
    return dataclasses.replace(made, source=Source(units={"UNRATE": "%"}))


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (8.914e-05, 2e-4, "0.00009"),
        (2.3456, 4, "2.3"),
        (-0.04, 4, "0.0"),
        (-1.26, 20, "−1.3"),
        (23456.78, 400, "23,457"),
        (1e40, 1e40, "huge"),
    ],
)
def test_numbers_keep_the_digits_that_matter(value, spread, text):
    assert rounded(value, decimals_for(spread, abs(value))) == text


def test_chances_and_ticks():
    assert [chance(x) for x in (0, 0.256, 1)] == ["<1%", "26%", ">99%"]
    assert list(ticks(-1e-5, 7e-5).values())[-2:] == ["0.00004", "0.00006"]
    assert list(ticks(0.3, 4.6).values()) == ["1", "2", "3", "4"]


def test_a_crash_is_left_off_the_scale_and_named(forecast):
    crashed, calm = forecast.plot().axes
    assert -8 < crashed.get_ylim()[0] < -1.6 and "−30.0 in 2020Q2" in crashed.get_xlabel()
    assert not calm.get_xlabel() and calm.get_title("right") == "=b (unreliable)"


def test_converted_plots_have_plain_names_and_units(forecast):
    assert forecast.plot("UNRATE").axes[0].get_title("right") == "UNRATE"
    (panel,) = forecast.to_units("levels").plot("UNRATE").axes
    assert (panel.get_title("right"), panel.get_ylabel()) == ("Unemployment rate", "%")


def test_a_scenario_is_drawn_with_its_baseline(forecast):
    scenario = dataclasses.replace(forecast, paths=forecast.paths + 20, baseline=forecast)
    (panel,) = scenario.plot("UNRATE").axes
    (dashed,) = (line for line in panel.lines if line.get_linestyle() == "--")
    assert dashed.get_ydata()[-3:] == pytest.approx(forecast.quantiles([0.5]).values[0, :, 0])
    assert panel.get_ylim()[0] < -1.6 and panel.get_ylim()[1] > 21.6


def test_to_excel_has_the_nowcast_and_keeps_an_earlier_file(forecast, tmp_path):
    forecast.to_excel(tmp_path / "f.xlsx")
    table = pd.read_excel(tmp_path / "f.xlsx", engine="openpyxl")
    forecast.to_csv(tmp_path / "f.csv")
    expected = pd.read_csv(tmp_path / "f.csv")
    assert list(table.period) == list(expected.date) and table.unreliable.equals(
        expected.unreliable
    )
    assert table.q16.to_numpy() == pytest.approx(expected.q16)
    (row,) = table.query("kind == 'nowcast'").itertuples()
    assert (row.variable, row.date) == ("=b", datetime.datetime(2023, 10, 1))
    with pytest.raises(bv.InputError, match="overwrite"):
        forecast.to_excel(tmp_path / "f.xlsx")
    forecast.select("UNRATE").to_excel(tmp_path / "f.xlsx", overwrite=True)
    assert openpyxl.load_workbook(tmp_path / "f.xlsx")["Forecast"].max_row == 4
    assert len(list(tmp_path.iterdir())) == 2


def test_text_stays_text_and_sheets_get_legal_names(tmp_path):
    names = ["a/b", "A:B", "History", "'''", "x" * 40, "x" * 41]
    row = [*TEXTS, pd.Period("1850Q1"), np.nan, 1.5]
    write_workbook(tmp_path / "f.xlsx", [Worksheet(name, [row]) for name in names], False)
    book = openpyxl.load_workbook(tmp_path / "f.xlsx")
    assert book.sheetnames == ["a b", "A B 2", "History 2", "Sheet", "x" * 31, "x" * 29 + " 2"]
    (cells,) = book["a b"]
    assert [x.value for x in cells] == [*TEXTS, "1850Q1", None, 1.5]
    assert all(x.data_type == "s" and not x.hyperlink for x in cells[:6])


def test_a_long_list_goes_on_in_another_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 3)
    sheet = workbook.list_sheet("All", pd.DataFrame({"x": [1, 2, 3]}))
    write_workbook(tmp_path / "f.xlsx", [sheet], False)
    found = pd.read_excel(tmp_path / "f.xlsx", sheet_name=None, engine="openpyxl")
    assert {k: list(x.x) for k, x in found.items()} == {"All": [1, 2], "All 2": [3]}


def responses_of(names):
    draws = np.random.default_rng(0).normal(size=(1, 9, 4, len(names), 1))
    coords = {"horizon": range(4), "variable": names, "shock": names[:1]}
    return bv.Structural(xr.DataArray(draws, coords, ("chain", "draw", *coords), "Responses"))


def test_a_plot_has_every_series_or_says_that_it_has_not():
    many = responses_of([f"x{i}" for i in range(31)])
    figure = many.select([f"x{i}" for i in range(28)]).plot()
    assert len(figure.axes) == 28 and "first" not in figure.get_suptitle()
    assert "The first 30 of 31 series" in many.plot().get_suptitle()
    assert "first" not in many.plot(variables="x3").get_suptitle()


@pytest.mark.filterwarnings("error")
def test_long_names_leave_room_for_the_plots():
    names = ["Gross product " * 25 + "of the north", "W" * 360, "short"]
    result = dataclasses.replace(responses_of(names), unreliable=(names[0],))
    figure = result.plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title("right").endswith("north\n(unreliable)")
    boxes = [x.get_tightbbox() for x in figure.axes]
    assert 0 < boxes[0].x0 < boxes[0].x1 < boxes[1].x0 < boxes[1].x1 < boxes[2].x0
    assert all(x.get_position().width > 0.25 and x.get_position().height > 0.4 for x in figure.axes)


@pytest.mark.filterwarnings("error")
def test_letters_that_the_usual_font_lacks_come_from_another_or_are_reported(monkeypatch):
    """Matplotlib warns of each letter that it draws as a box. Its STIX font has this kana."""
    stix = f"{matplotlib.get_data_path()}/fonts/ttf/STIXGeneral.ttf"
    monkeypatch.setattr(labels.font_manager, "findSystemFonts", lambda: [stix])
    for name in ("_system_fonts", "_fonts_for"):
        monkeypatch.setattr(labels, name, getattr(labels, name).__wrapped__)
    figure = responses_of(["aの"]).plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title("right") == "aの"
    with pytest.warns(bv.DataWarning, match="No font on this system"):
        figure = responses_of(["GDP 物価"]).plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title("right") == "GDP ??"


def test_dates_that_excel_cannot_hold_are_text(tmp_path):
    early = [pd.Period(x) for x in ("1899Q4", "1900-01-01", "1900-02", "1900")]
    early.append(pd.Period("1900Q1", "Q-MAR"))
    later = [pd.Period(x) for x in ("1900-03", "2300Q1")]
    write_workbook(tmp_path / "a.xlsx", [Worksheet("a", [[*early, *later]])], False)
    cells = next(openpyxl.load_workbook(tmp_path / "a.xlsx")["a"].values)
    assert cells == (*map(str, early), datetime.datetime(1900, 3, 1), datetime.datetime(2300, 1, 1))
