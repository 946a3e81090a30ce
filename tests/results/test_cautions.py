"""What a forecast says is implausible, and what the report makes of that."""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.data.series.source import Source

LEVELS = bv.datasets.us_quarterly(transform=False).loc[:"2022Q2"]
SCORES = stats.norm.ppf((np.arange(1000)[:, None] + 0.5) / 1000)
STEPS = np.arange(1, 13)


def cautions(past, paths):
    """Judge paths of the levels of one series."""
    history = pd.DataFrame({past.name: past.to_numpy()}, past.index)
    return bv.Forecast.of(paths[None, ..., None], history, len(STEPS)).cautions


def growing(name, growth, spread):
    """Paths that end `growth` higher in logs."""
    last = LEVELS[name].iloc[-1]
    return cautions(LEVELS[name], last * np.exp((growth + spread * SCORES) * STEPS / 12))


@pytest.mark.parametrize(
    ("name", "growth", "spread", "words"),
    [
        ("OILPRICEx", 0.2, 0.6, None),
        ("OILPRICEx", 1.3, 0.6, "Oil price (WTI) [OILPRICEx]: the median more than doubles, from"),
        ("OILPRICEx", 0, 4, "a few draws dominate the mean for 2025Q2"),
        ("CPIAUCSL", 0.15, 0.05, None),
        ("CPIAUCSL", 3 * np.log(1.108), 0.05, "is 10.8 (% change on a year earlier), far outside"),
        ("UNRATE", 0.9, 0.2, None),
        ("UNRATE", 1.8, 0.2, "far outside the range"),
    ],
)
def test_paths_and_means(name, growth, spread, words):
    found = growing(name, growth, spread)
    assert [words in x for x in found] == [True] if words else not found


@pytest.mark.parametrize(
    ("name", "shift", "share", "words"),
    [
        ("UNRATE", 0, 0.1, "10% of the draws for 2025Q2 are negative, which is impossible."),
        ("UNRATE", 0, 0.005, None),
        ("FEDFUNDS", 0, 0.43, "43% of the draws for 2025Q2 are negative, though it has never"),
        ("FEDFUNDS", 0, 0.05, None),
        ("FEDFUNDS", -0.8, 0.43, None),
        ("T10YFFM", 0, 0.43, None),
    ],
)
def test_impossible_values(name, shift, share, words):
    paths = np.full((1000, 12), 0.6)
    paths[: round(1000 * share), -1] = -0.4
    paths += 3 * (name == "UNRATE") * (paths > 0)
    found = cautions(LEVELS[name] + shift, paths)
    assert [words in x for x in found] == [True] if words else not found


def test_a_shift_that_is_undone_and_a_hyperinflation_that_stops():
    noise = np.random.default_rng(1).normal(size=len(LEVELS))
    shifted = pd.Series(noise + 10 * (LEVELS.index >= "2020Q1"), LEVELS.index, name="x")
    assert not cautions(shifted, 10 + SCORES + 0 * STEPS)
    assert "has stayed there" in cautions(shifted, 10 * 0.8**STEPS + SCORES)[0]
    prices = pd.Series(np.exp(0.4 * np.arange(40)), LEVELS.index[:40], name="prices")
    last, step = prices.iloc[-1], prices.diff().iloc[-1]
    assert not cautions(prices, last * np.exp((0.4 + 0.02 * SCORES) * STEPS))
    assert "Model its logarithm" in cautions(prices, last + step * (1 + 0.1 * SCORES) * STEPS)[0]


def test_ordinary_forecasts_have_none_in_any_units():
    data = bv.datasets.us_quarterly().loc[:"2006Q4"]
    forecast = bv.Naive().fit(data, 200).forecast(12)
    assert forecast.cautions == []
    wild = replace(forecast, paths=forecast.paths + 0.01).select(["GDPC1", "CPIAUCSL"])
    assert len(wild.cautions) == 1 and wild.to_units("calendar-year").cautions == wild.cautions
    assert replace(wild, source=Source()).select("GDPC1").cautions == []


def test_the_verdict_is_about_the_forecast_too(tmp_path):
    data = bv.datasets.us_quarterly().loc["1985":"2012Q4", ["GDPC1", "FEDFUNDS"]]
    fit = bv.VAR(1, bv.NaturalConjugate()).fit(data, 100, progress=False)
    briefing = fit.briefing()
    (sentence,) = briefing.baseline.cautions
    assert "Federal funds rate" in sentence and sentence in " ".join(str(briefing).split())
    assert "verdict good" not in briefing.to_html()
    briefing = fit.briefing(headline="GDPC1")
    assert "verdict good" in briefing.to_html() and sentence in briefing.to_html()
    briefing.save(tmp_path)
    book = openpyxl.load_workbook(tmp_path / "forecast.xlsx")
    assert book["Cautions"]["A1"].value == sentence
    assert "cautions on Federal funds rate" in book["Outlook"]["A3"].value
