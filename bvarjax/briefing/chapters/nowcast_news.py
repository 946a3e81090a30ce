"""What newer data did to a nowcast, in the units that a reader knows."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.analysis.units import RATES, Converter, periods_a_year
from bvarjax.briefing.agenda import GDP
from bvarjax.briefing.briefing import Chapter
from bvarjax.core.checks import check_known
from bvarjax.core.errors import InputError
from bvarjax.data.sample.sample import Sample
from bvarjax.data.time.business import stepped
from bvarjax.report.numbers import MINUS, decimals_of, rounded, wrapped
from bvarjax.report.page import Section, png
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.workbook import Worksheet, list_sheet, tables_sheet
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.quarters import as_published

_COLUMNS = ["value", "expected", "surprise", "weight", "impact"]
_KEYS = ["series", "date", "kind"]
_IN_PER_CENT = {
    5: "% change, in logs",
    6: "change in % growth",
    7: "change in % growth",
    8: "% change",
}
_ON_THE_PAGE, _IN_THE_TERMINAL = 12, 6
_KEY = (
    "The surprise is the value less what the model expected. The weight turns it into an impact "
    "on the nowcast, and the impacts add up to the change. These nowcasts are means, so they can "
    "differ a little from the medians elsewhere. The model was not estimated again."
)


class NowcastTarget(NamedTuple):
    series: str
    period: str


class NowcastChange(NamedTuple):
    """The mean nowcast before and after, and a row for each value, the largest impact first."""

    target: NowcastTarget
    title: str
    unit: str
    before: float
    after: float
    table: pd.DataFrame


def target_of(
    sample: Sample, headline: Sequence[str], series: str | None, period: Any
) -> NowcastTarget:
    """By default, the first open period of GDP, of another coarser series, or of the headline."""
    if series is None:
        gdp = [name for name in sample.aggregates if name.upper() in (*GDP, "GDP")]
        coarser = sorted(sample.aggregates, key=lambda name: name not in headline)
        series = [*gdp, *coarser, *headline][0]
    check_known("series", [series], sample.history.columns)
    past = as_published(sample, series).history
    following = stepped(past.loc[: past.last_valid_index()].index, [1])[0]
    return NowcastTarget(series, str(following if period is None else period))


def _secant(rise: float, run: float, tangent: float) -> float:
    return rise / run if abs(run) > 1e-12 else tangent


def _as_growth(
    fit: Estimates, newer: pd.DataFrame, own: Converter, period: str, unit: str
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
    found = effects[0].sub(effects[1], fill_value=0).reset_index()
    found = found.merge(tables[0].drop(columns=["weight", "impact"]), "left", _KEYS)
    found.attrs, power = {"period": period}, a_year if unit == "annualised" else 1
    return _as_rate(found, ends[0] - ends[1], power, own.label(unit))


def _as_rate(table: pd.DataFrame, logs: np.ndarray, power: float, unit: str) -> pd.DataFrame:
    """Convert the news for a change in a logarithm, which was and is `logs`, to per cent."""
    rates = 100 * np.expm1(power * logs)
    table[["weight", "impact"]] *= _secant(np.ptp(rates), np.ptp(logs), power * (100 + rates[0]))
    table.attrs |= {"before": rates[0], "after": rates[1], "unit": unit}
    return table


def _readable(table: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """Add plain names and units, and give growth rates in per cent."""
    source, names = sample.source, table["series"]
    given = {name: as_published(sample, name).given for name in sample.history}
    units = {name: _IN_PER_CENT.get(x.code) or x.label("fitted") for name, x in given.items()}
    scales = {name: 100 / x.scale for name, x in given.items() if x.code in _IN_PER_CENT}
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


def news_of(
    fit: Estimates, newer: pd.DataFrame, target: NowcastTarget, units: Mapping[str, str]
) -> NowcastChange:
    """Explain the nowcast, in the unit that the report shows wherever that can be done."""
    own = as_published(fit.sample, target.series).given
    unit, table = units.get(target.series, "published"), None
    unit = own.usual if unit == "published" else unit
    with contextlib.suppress(InputError, ValueError):  # The plain request names any mistake.
        if own.code in (1, 4) and unit in RATES:
            table = _as_growth(fit, newer, own, target.period, unit)
        elif target.series in units:
            table = fit.news(newer, *target, units=unit)
    if table is None:
        table = fit.news(newer, *target, units="published")
        is_fitted = table.attrs["unit"] == own.label("fitted")
        if own.code == 5 and is_fitted and "Q" in table.attrs["period"]:
            logs = np.array([table.attrs["before"], table.attrs["after"]])  # Of a quarter's months.
            table = _as_rate(table, logs, 4 / own.scale, own.label("annualised"))
    found, title = table.attrs, fit.sample.source.title(target.series)
    settled = NowcastTarget(target.series, found["period"])
    before, after = float(found["before"]), float(found["after"])
    return NowcastChange(settled, title, found["unit"], before, after, _readable(table, fit.sample))


def path_rows(news: NowcastChange, updated: Estimates, name: str) -> list[dict[str, Any]]:
    """Sum a release's impacts by series."""
    release = f"{name}, to {updated.sample.history.index[-1]}"
    sums = news.table.groupby(["series", "name"], sort=False)["impact"].sum().reset_index()
    rows = sums.to_dict("records") or [{"series": "", "name": "", "impact": 0.0}]
    return [{"release": release, **x, "before": news.before, "nowcast": news.after} for x in rows]


def _places(one: float, other: float) -> int:
    """Return the decimals that suit two numbers, with up to two more to tell them apart."""
    usual = decimals_of(np.array([max(abs(one), abs(other))]))
    return int(np.clip(decimals_of(np.array([one - other])) - 1, usual, usual + 2))


def _table(news: NowcastChange, most: int, columns: list[str], decimals: int) -> Table:
    """Tabulate the largest impacts, then the sum of the others, and the total."""
    rows = []
    for _, x in news.table.iloc[:most].iterrows():
        own = _places(x["value"], x["expected"])
        places = {"impact": decimals, "weight": min(decimals_of(np.array([x["weight"]])), 6)}
        is_revised = x["kind"] == "revised" and bool(x["date"])
        label = ", ".join(filter(None, [x["name"], x["date"], "revised" * is_revised]))
        rows.append(Row(label, [Cell(x[k], places.get(k, own)) for k in columns], x["unit"]))
    rest, blank = news.table["impact"].iloc[most:], [Cell(np.nan, 0)] * (len(columns) - 1)
    if len(rest):
        rows.append(Row(f"{len(rest):,} more", [*blank, Cell(rest.sum(), decimals)]))
    rows.append(Row("Total", [*blank, Cell(news.table["impact"].sum(), decimals)]))
    return Table("Release", columns, rows)


def news_chapter(news: NowcastChange, rows: list[dict[str, Any]]) -> Chapter:
    """`rows` are the `path_rows` of this release, after those of any earlier ones."""
    from bvarjax.report.charts.nowcast_charts import releases_chart

    heading, path = f"{news.title}, {news.target.period} ({news.unit})", pd.DataFrame(rows)
    chart = png(releases_chart(path.assign(series=path["name"]), heading))
    figures = (news.before, news.after, news.after - news.before)
    decimals = max(_places(news.before, news.after), 1)
    before, after, change = (rounded(x, decimals) for x in figures)
    counts = news.table.dropna(subset="value")["kind"].value_counts()
    lines = [
        f"{heading}: {before} before, {after} now, a change of {change}.",
        f"New values: {counts.get('new', 0):,}. Revised values: {counts.get('revised', 0):,}.",
    ]
    table = _table(news, _ON_THE_PAGE, _COLUMNS, decimals + 1)
    images = {"The nowcast after each update": chart}
    sheet = Worksheet("News", [*tables_sheet("", lines).rows, [], *list_sheet("", news.table).rows])
    short = _table(news, _IN_THE_TERMINAL, ["value", "expected", "impact"], decimals + 1)
    return Chapter(
        [Section("News", lines, tables=[table], images=images, notes=[_KEY])],
        [sheet, list_sheet("Nowcast path", path)],
        {"news.csv": news.table, "nowcast_path.csv": path, "nowcast_path.png": chart},
        f"{wrapped(*lines)}\n\n{short}".replace(MINUS, "-"),
        rank=2,
    )
