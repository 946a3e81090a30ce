"""The chapter on the long run: trend growth, trend inflation and the natural rate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.units import periods_a_year
from bvarjax.briefing.briefing import Chapter
from bvarjax.data.series import subjects as kinds
from bvarjax.data.series.transforms import DIFFERENCES
from bvarjax.report.numbers import decimals_for
from bvarjax.report.outlook import BANDS, Outlook
from bvarjax.report.page import InlineChart, Section
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.workbook import tables_sheet
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.quarters import as_published

_TITLES = {
    kinds.ACTIVITY: "Trend growth",
    kinds.PRICE: "Trend inflation",
    kinds.UNEMPLOYMENT: "Long-run unemployment",
    kinds.INTEREST: "Long-run interest rate",
}
_YEARLY, _EARLIER_YEARS = "% a year", (20, 10, 0)
_KEY = "These are the values that the series return to, and so where their forecasts settle."
_BANDS = "Each figure is the median, with its 68% range. The bands hold 68% and 90%."
# An interest rate that never exceeds this is a fraction, and may be per period.
_FRACTION = 0.5


class _Trend(NamedTuple):
    series: str
    title: str
    unit: str
    draws: Float[np.ndarray, "draw time"]


def _trend(fit: Estimates, name: str, subject: kinds.Subject) -> _Trend | None:
    """Return a series' mean as a rate, unless it is of something else, such as a rate's changes."""
    own, is_differenced = as_published(fit.sample, name), fit._treatment.differenced
    changes = DIFFERENCES[own.code] + is_differenced[fit.data.columns.get_loc(name)]
    means, a_year = fit.long_run(name).values[..., 0], periods_a_year(own.history.index)
    draws = means.reshape(-1, means.shape[-1]) / own.scale
    is_growth = subject.kind in (kinds.ACTIVITY, kinds.PRICE)
    if is_growth and changes == 1 and a_year and (own.is_logged or own.code == 8):
        logs = draws if own.is_logged else np.log1p(draws)
        unit, draws = _YEARLY, 100 * np.expm1(a_year * logs)
    elif not changes and subject.form == ("change" if is_growth else "level"):
        unit, draws = own.label("levels"), np.exp(draws) if own.is_logged else draws
    else:
        return None
    return _Trend(name, _TITLES[subject.kind], unit, draws)


def _less_inflation(fit: Estimates, rate: _Trend, inflation: _Trend) -> _Trend:
    """Return the real rate if both are in per cent, or share a trend one for one."""
    shared = getattr(fit.model.means, "trends", {}).values()
    if inflation.unit == _YEARLY:
        is_alike = np.median(rate.draws, axis=0).max() > _FRACTION
    else:
        is_alike = any(x.get(rate.series, 0) == x.get(inflation.series) for x in shared)
    draws = rate.draws - inflation.draws
    return rate._replace(title="Natural real rate", draws=draws) if is_alike else rate


def chapter(fit: Estimates, headline: Sequence[str]) -> Chapter:
    if fit.model.means is None:
        return Chapter()
    known = kinds.subjects(fit.sample.known, fit.sample.source)
    names = [*kinds.most_quoted(known), *kinds.most_quoted({x: known[x] for x in headline})]
    by_kind = {known[name].kind: name for name in names}  # The headline's own come last, and stay.
    found = {k: own for k, x in by_kind.items() if (own := _trend(fit, x, known[x]))}
    if kinds.INTEREST in found and kinds.PRICE in found:
        found[kinds.INTEREST] = _less_inflation(fit, found[kinds.INTEREST], found[kinds.PRICE])
    if not found:
        return Chapter()
    dates = fit.data.index[fit.model.order :]
    a_year, last = periods_a_year(dates) or len(dates), len(dates) - 1
    moves = any(np.ptp(x.draws[0]) > 0 for x in found.values())
    places = [last - a_year * x for x in _EARLIER_YEARS if a_year * x <= last * moves]
    rows, charts = [], []
    for kind, (name, title, unit, draws) in found.items():
        bands = np.quantile(draws, BANDS, axis=0)
        _, low, middle, high, _ = bands
        decimals = decimals_for(high[last] - low[last], abs(middle[last]))
        less = " less trend inflation" * (title != _TITLES[kind])
        words = f"{fit.sample.source.title(name)}{less}, {unit}"
        rows.append(Row(title, [Cell(middle[x], decimals, low[x], high[x]) for x in places], words))
        drawn = Outlook(name, title, words, dates, last, np.full(len(dates), np.nan), bands)
        charts += [InlineChart.of(drawn)] * bool(np.ptp(draws[0]) > 0)
    table = Table("Long run", [dates[x] for x in places], rows)
    section = Section("Long run", [_KEY], tables=[table], charts=charts, notes=[_BANDS])
    return Chapter([section], [tables_sheet("Long run", [_KEY], [table])], text=str(table))
