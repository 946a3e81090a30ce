"""US macroeconomic data from FRED-MD and FRED-QD. `us_macro.txt` gives the credit."""

from importlib.resources import files

import pandas as pd

from bvarjax.data.series.transforms import apply_codes

_GDP = "GDPC1"


def us_quarterly(transform: bool = True) -> pd.DataFrame:
    """Return real GDP and 112 other US series for 1960Q1 to 2026Q2, with no value missing.

    A quarter's level is the mean of its months. In 2025Q4, the series that have no figure for
    October take the mean of November and December. `transform=False` keeps the levels.
    """
    months, codes = _load()
    quarters = months.groupby(months.index.asfreq("Q")).mean()
    return _finish(quarters.loc[: quarters[_GDP].last_valid_index()], codes, transform)


def us_monthly(transform: bool = True) -> pd.DataFrame:
    """Return 112 US series for 1960-01 to 2026-07. `transform=False` keeps the levels.

    Some series lack October 2025, and so the differences that use it, or the last month.
    """
    months, codes = _load()
    return _finish(months.drop(columns=_GDP), codes, transform)


def _load() -> tuple[pd.DataFrame, dict[str, int]]:
    with (files("bvarjax.data") / "us_macro.csv.gz").open("rb") as file:
        table = pd.read_csv(file, compression="gzip", index_col=0)
    codes = {name: int(code) for name, code in table.loc["transform"].items()}
    months = table.drop(index="transform")
    index = pd.PeriodIndex(months.index, freq="M", name="date")
    return pd.DataFrame(months.to_numpy(float), index=index, columns=months.columns), codes


def _finish(levels: pd.DataFrame, codes: dict[str, int], transform: bool) -> pd.DataFrame:
    levels.attrs = {
        "transform_codes": {name: codes[name] for name in levels},
        "transformed": False,
        "left_out": {},
    }
    # 1959 only feeds the first differences: building permits start in 1960.
    return (apply_codes(levels, codes) if transform else levels).loc["1960":].copy()
