"""What a series is taken to measure."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.series.source import Source
from bvarjax.data.series.subjects import most_quoted, subjects

LEVELS = bv.datasets.us_quarterly(transform=False)


def told(data):
    return subjects(data, Source.of(data))


def renamed(**names):
    return pd.DataFrame({new: LEVELS[old].to_numpy() for old, new in names.items()}, LEVELS.index)


@pytest.mark.parametrize("transform", [True, False])
def test_prices_wages_and_interest_rates_alone_are_nominal(transform):
    found = told(bv.datasets.us_quarterly(transform))
    assert most_quoted(found) == ["GDPC1", "CPIAUCSL", "UNRATE", "FEDFUNDS"]
    nominal = ["CPIAUCSL", "PCEPI", "WPSFD49207", "CES0600000008", "TB3MS", "GS10"]
    rest = ["OILPRICEx", "PPICMM", "M2SL", "EXUSUKx", "T10YFFM", "RPI", "RETAILx", "UNRATE"]
    assert [x for x in nominal + rest if found[x].is_nominal] == nominal


@pytest.mark.parametrize(
    "names",
    [
        ("Real GDP", "Consumer price index", "Unemployment rate", "Policy rate"),
        ("BIP", "Verbraucherpreisindex", "Arbeitslosenquote", "Leitzins"),
        ("PIB", "Prix à la consommation", "Taux de chômage", "Taux d'intérêt"),
        ("pib_real", "IPC", "tasa_de_desempleo", "tipo de interés"),
        ("YER", "HICP", "URX", "STN"),
        ("US.y", "US.p", "US.u", "US.r"),
    ],
)
def test_the_headline_is_found_in_other_words(names):
    usual = dict(zip(["GDPC1", "CPIAUCSL", "UNRATE", "TB3MS"], names, strict=True))
    others = {"OILPRICEx": "Oil price", "CLAIMSx": "unemployment (persons)", "M2SL": "M2"}
    assert most_quoted(told(renamed(**others, PAYEMS="Jobs", **usual))) == list(names)


def test_titles_count_and_real_prices_are_not_nominal():
    titles = {"a": "Real wages", "b": "Hourly wages", "c": "GDP at constant prices"}
    data = bv.declare(renamed(RPI="a", CES0600000008="b", GDPC1="c"), titles=titles)
    assert [x.kind for x in told(data).values()] == ["other", "wage", "activity"]


def test_the_values_tell_the_form_and_the_kind_of_a_nameless_series():
    data = renamed(GDPC1="a", CPIAUCSL="b", TB3MS="c")
    assert [(x.kind, x.is_guess) for x in told(data).values()] == [
        ("activity", True),
        ("price", True),
        ("other", True),
    ]
    forms = {"cpi": data.b, "hicp": np.log(data.b), "ppi": 100 * data.b.pct_change(4)}
    forms |= {"bank rate": data.c / 100, "bond yield": data.c.diff()}
    found = [x.form for x in told(pd.DataFrame(forms)).values()]
    assert found == ["level", "logarithm", "change", "level", "change"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("as_downloaded/awm.csv", ["YER", "HICP", "URX", "STN"]),
        ("as_downloaded/fredgraph_excel_resaved.csv", ["RGDP", "CPI", "UNEMP", "FFR"]),
        ("world/uk_md.csv", ["IOP_PROD", "CPI_ALL", "UNEMP_RATE", "BANK_RATE"]),
        ("world/gvar_panel.csv", ["US.y", "US.Dp", "US.r"]),
    ],
)
def test_the_headline_of_real_files(name, expected):
    if not (path := Path(os.environ.get("BVARJAX_DATA", "")) / name).exists():
        pytest.skip("BVARJAX_DATA does not name the folder of real files")
    assert most_quoted(told(bv.read(path))) == expected
