"""The recommended model on FRED-QD as it was published, beside the professional forecasters.

Each vintage gives six series. The survey of a quarter is taken when that quarter's vintage is out,
but its forecasters also know the quarter's first weeks. Outcomes are those of the newest vintage.

Usage: python -m benchmarks.real_time VINTAGES SURVEYS

SURVEYS is a folder with spf_median_growth.csv and spf_median_level.csv, the medians of the
Philadelphia Fed's Survey of Professional Forecasters, with a row for each survey.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, show

SIX = ["GDPC1", "PAYEMS", "CPIAUCSL", "UNRATE", "FEDFUNDS", "GS10"]
UNITS = {
    "GDPC1": "year-on-year",
    "CPIAUCSL": "year-on-year",
    "UNRATE": "levels",
    "FEDFUNDS": "levels",
}


def survey(folder: Path) -> pd.DataFrame:
    """Return its forecasts for the year after the last known quarter, by the date of its end."""
    files = (folder / f"spf_median_{x}.csv" for x in ("growth", "level"))
    table = pd.concat([pd.read_csv(x, index_col=0) for x in files], axis=1)
    table.index = pd.PeriodIndex(table.index, freq="Q") + 3

    def over_the_year(name: str) -> pd.Series:
        factors = 1 + table[[f"{name}{step}" for step in range(2, 6)]] / 100
        return 100 * (factors.prod(axis=1, skipna=False) ** 0.25 - 1)

    found = {"GDPC1": over_the_year("drgdp"), "CPIAUCSL": over_the_year("CPI")}
    return pd.DataFrame(found | {"UNRATE": table["UNEMP5"]})


def far_ahead(result: bv.Backtest, newest: bv.Forecast) -> pd.DataFrame:
    names = list(result.outcomes)
    draws = {origin: x.draws[:, -1] for origin, x in result.predictions["ours"].items()}
    last = newest.to_units(UNITS).draws.sel(horizon=12, variable=names)
    draws[newest.dates[0] - 1] = last.values.reshape(-1, len(names))
    tables = {origin: pd.DataFrame(x, columns=names) for origin, x in draws.items()}
    shares = {k: (x[["UNRATE", "FEDFUNDS"]] < 0).mean().max() for k, x in tables.items()}
    return pd.DataFrame({k: x.median() for k, x in tables.items()}).T.assign(negative=shares)


def against(result: bv.Backtest, theirs: pd.DataFrame, start: str) -> pd.DataFrame:
    rows = {}
    for name in theirs:
        errors = pd.DataFrame({x: result.errors(name, 4, x) for x in ("ours", "naive")})
        own = result.forecasts(name, 4, "ours")
        errors["ours"] = own["outcome"] - own["q50"]
        errors = errors.assign(survey=own["outcome"] - theirs[name]).loc[start:].dropna()
        rows[name] = {"dates": len(errors), **np.sqrt((errors**2).mean())}
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vintages")
    parser.add_argument("surveys", type=Path)
    given = parser.parse_args()
    print(hardware(), flush=True)
    with warnings.catch_warnings(action="ignore"):
        vintages = {name: x[SIX] for name, x in bv.read_vintages(given.vintages).items()}
        # A vintage with no outcome yet is no origin, so the newest is fitted by itself.
        newest = vintages[max(vintages)]
        last = bv.recommended(newest).fit(newest, progress=False).forecast(12)
        models = {"ours": bv.recommended, "naive": bv.Naive()}
        options = {"variables": list(UNITS), "units": UNITS, "draws": 500, "chains": 2}
        result = bv.backtest(models, vintages, None, (1, 4, 12), **options)
    heading = "Medians three years after each origin, and the share of negative draws"
    show(heading, far_ahead(result, last), 2)
    for start in ("2019Q1", "2021Q3"):
        show(f"RMSE a year ahead, from {start}", against(result, survey(given.surveys), start), 2)


if __name__ == "__main__":
    main()
