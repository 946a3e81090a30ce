"""What an update nowcasts, and the news for it in the units that a reader knows."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis.units import RATES, Converter, periods_a_year
from bvarjax.cli.events import GDP
from bvarjax.core.checks import check_known
from bvarjax.core.errors import InputError
from bvarjax.data.business import stepped
from bvarjax.data.sample import Sample
from bvarjax.results.fit import Fit
from bvarjax.results.quarters import as_published

_KEYS = ["series", "date", "kind"]
_IN_PER_CENT = {
    5: "% change, in logs",
    6: "change in % growth",
    7: "change in % growth",
    8: "% change",
}


class Target(NamedTuple):
    series: str
    period: str


class News(NamedTuple):
    """The mean nowcast before and after, and a row for each value, the largest impact first."""

    target: Target
    unit: str
    before: float
    after: float
    table: pd.DataFrame


def target_of(
    sample: Sample, headline: Sequence[str], series: str | None, period: str | None
) -> Target:
    """By default, the first open period of GDP, of another coarser series, or of the headline."""
    if series is None:
        gdp = [name for name in sample.aggregates if name.upper() in (*GDP, "GDP")]
        coarser = sorted(sample.aggregates, key=lambda name: name not in headline)
        series = [*gdp, *coarser, *headline][0]
    check_known("series", [series], sample.history.columns)
    past = as_published(sample, series).history
    following = stepped(past.loc[: past.last_valid_index()].index, [1])[0]
    return Target(series, str(following) if period is None else period)


def _secant(rise: float, run: float, tangent: float) -> float:
    return rise / run if abs(run) > 1e-12 else tangent


def _as_growth(
    fit: Fit, newer: pd.DataFrame, own: Converter, period: str, unit: str
) -> pd.DataFrame:
    """Return the news for the growth of a series that was fitted in levels or their logs.

    It is the difference of the news for two levels, scaled so that the impacts still add up.
    """
    a_year = periods_a_year(own.history.index) or 1
    last = pd.Period(period, own.history.index.freq)
    if str(last) != period:
        raise InputError(f"{period} is not one of the periods of {own.name}.")
    dates = (last, last - (a_year if unit == "year-on-year" else 1))
    ends, effects, tables = [], [], [fit.news(newer, own.name, str(x)) for x in dates]
    for table in tables:
        levels = np.array([table.attrs["before"], table.attrs["after"]])
        logs = levels / own.scale if own.is_logged else np.log(levels)
        slope = (
            1 / own.scale if own.is_logged else _secant(np.ptp(logs), np.ptp(levels), 1 / levels[0])
        )
        ends.append(logs)
        effects.append(table.set_index(_KEYS)[["weight", "impact"]] * slope)
    power, gaps = a_year if unit == "annualised" else 1, ends[0] - ends[1]
    rates = 100 * np.expm1(power * gaps)
    slope = _secant(np.ptp(rates), np.ptp(gaps), power * (100 + rates[0]))
    found = (effects[0].sub(effects[1], fill_value=0) * slope).reset_index()
    found = found.merge(tables[0].drop(columns=["weight", "impact"]), "left", _KEYS)
    found.attrs = {"before": rates[0], "after": rates[1], "unit": own.label(unit), "period": period}
    return found


def _annualised(table: pd.DataFrame, own: Converter) -> pd.DataFrame:
    """Convert the news for a quarter's change in the logarithm of a monthly series."""
    logs = np.array([table.attrs["before"], table.attrs["after"]])
    rates, power = 100 * np.expm1(4 * logs / own.scale), 4 / own.scale
    table[["weight", "impact"]] *= _secant(np.ptp(rates), np.ptp(logs), power * (100 + rates[0]))
    table.attrs |= {"before": rates[0], "after": rates[1], "unit": own.label("annualised")}
    return table


def _readable(table: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """Add plain names and units, and give growth rates in per cent."""
    source, names = sample.source, table["series"]
    codes = {name: source.codes.get(name, 1) for name in sample.history}
    units = {
        name: _IN_PER_CENT.get(code) or Converter(sample.history[name], source).label("fitted")
        for name, code in codes.items()
    }
    scales = {k: 100 / as_published(sample, k).scale for k, x in codes.items() if x in _IN_PER_CENT}
    scale = names.map(scales).fillna(1).to_numpy(float)
    columns = {
        "series": names,
        "name": names.map(source.title),
        "date": table["date"],
        "kind": table["kind"],
        "unit": names.map(units).fillna(""),
        **{key: table[key] * scale for key in ("value", "expected", "surprise")},
        "weight": table["weight"] / scale,
        "impact": table["impact"],
    }
    found = pd.DataFrame(columns)
    return found.sort_values("impact", key=abs, ascending=False, kind="stable", ignore_index=True)


def news_of(fit: Fit, newer: pd.DataFrame, target: Target, units: Mapping[str, str]) -> News:
    """Explain the nowcast, in the unit that the report shows wherever that can be done."""
    own = as_published(fit.sample, target.series)
    unit, table = units.get(target.series, "published"), None
    unit = own.usual if unit == "published" else unit
    with contextlib.suppress(InputError, ValueError):  # The plain request names any mistake.
        if own.code in (1, 4) and unit in RATES:
            table = _as_growth(fit, newer, own, target.period, unit)
        elif target.series in units:
            table = fit.news(newer, *target, units=unit)
    if table is None:
        table = fit.news(newer, *target, units="published")
        if (
            own.code == 5
            and table.attrs["unit"] == own.label("fitted")
            and "Q" in table.attrs["period"]
        ):
            table = _annualised(table, own)
    found = table.attrs
    settled = Target(target.series, found["period"])
    before, after = float(found["before"]), float(found["after"])
    return News(settled, found["unit"], before, after, _readable(table, fit.sample))
