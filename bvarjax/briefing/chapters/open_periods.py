"""The nowcast of a mixed-frequency run: the open quarters, the months within, and the releases."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.units import Converter
from bvarjax.briefing.briefing import Chapter
from bvarjax.briefing.projections import View
from bvarjax.data.time.periods import describe_frequency
from bvarjax.report.long_table import summary_columns
from bvarjax.report.outlook import BANDS, Outlook
from bvarjax.report.page import InlineChart, Section
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.workbook import list_sheet
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.quarters import as_published

_RECENT_ROWS, _CHARTED_ROWS, _MOST_CHARTS = 3, 24, 4


def _estimates(
    fit: Estimates, base: View, name: str
) -> tuple[Float[np.ndarray, "chain draw row"], str]:
    """Return the draws of a series' unobserved rows, up to the newest, and their unit."""
    recent = base.fitted.nowcast.sel(variable=name).values
    earlier = len(fit.sample.history) - recent.shape[-1]
    draws = np.concatenate([fit.completed(name).values[..., :earlier], recent], axis=-1)
    own, scale = Converter(fit.data[name], fit.sample.source), as_published(fit.sample, name).scale
    if own.code == 5:
        return 100 * np.expm1(draws / scale), own.label("growth")
    if own.code == 4:
        return np.exp(draws / scale), own.label("levels")
    return draws, own.label("fitted")


def _chart(
    fit: Estimates, name: str, draws: Float[np.ndarray, "chain draw row"], unit: str
) -> InlineChart:
    dates = fit.sample.history.index[-_CHARTED_ROWS:]
    title = f"{fit.sample.source.title(name)}, {describe_frequency(dates)} estimate"
    bands = np.quantile(draws[..., -_CHARTED_ROWS:], BANDS, (0, 1))
    unseen, marked = np.full(len(dates), np.nan), name in fit.unreliable
    return InlineChart.of(
        Outlook(name, title, unit, dates, len(dates) - 1, unseen, bands, None, marked)
    )


def _open_rows(outlook: Outlook, newest: pd.Period) -> Iterator[Row]:
    """Yield the unreleased periods that have begun, or else the next one."""
    places = np.flatnonzero(outlook.is_open)
    begun = [x for x in places if outlook.dates[x] <= newest.asfreq(outlook.dates.freq)]
    for place in begun or places[:1]:
        lowest, low, middle, high, highest = outlook.bands[:, place]
        cells = [Cell(middle, outlook.decimals, low, high)]
        cells += [Cell(x, outlook.decimals) for x in (lowest, highest)]
        label = f"{outlook.title}, {outlook.dates[place]}"
        yield Row(label, cells, outlook.unit, outlook.unreliable)


def _latest(fit: Estimates) -> dict[str, pd.Period]:
    """Return each series' newest published period, with the coarser series first."""
    coarser = {name: x.figures for name, x in fit.sample.aggregates.items()}
    finer = {name: x[x] for name, x in fit.sample.released.items() if name not in coarser}
    return {name: x.last_valid_index() for name, x in (coarser | finer).items()}


def _releases(fit: Estimates) -> Table:
    recent, rows = fit.sample.released.iloc[-_RECENT_ROWS:], []
    for name, latest in _latest(fit).items():
        marks = [
            "in" if is_in else "missing" if date < latest.asfreq(date.freq) else "awaited"
            for date, is_in in recent[name].items()
        ]
        if name in fit.sample.aggregates:
            marks = [""] * len(recent)
        rows.append(Row(fit.sample.source.title(name), [str(latest), *marks]))
    return Table("Releases", ["latest", *recent.index], rows)


def chapter(fit: Estimates, base: View, levels: Sequence[float]) -> Chapter:
    if not fit.sample.aggregates:
        return Chapter()
    title = fit.sample.source.title
    names = sorted(fit.sample.aggregates, key=lambda name: name not in base.shown)
    shown, index = base.by_period, fit.sample.history.index
    rows = [row for name in names if name in shown for row in _open_rows(shown[name], index[-1])]
    note = (
        "A nowcast is the forecast of a period that has begun, but whose figure is not published. "
        f"The {describe_frequency(index)} estimates are the model's own, and agree with every "
        "published figure. Their bands hold 68% and 90%."
    )
    table = Table("Not yet published", ["median", "5th percentile", "95th percentile"], rows)
    found = {name: _estimates(fit, base, name) for name in fit.sample.aggregates}
    charts = [_chart(fit, name, *found[name]) for name in names[:_MOST_CHARTS]]
    parts = []
    for name, (draws, unit) in found.items():
        labels = {"variable": name, "name": title(name), "unit": unit, "date": index}
        parts.append(pd.DataFrame(labels | summary_columns(draws, levels)))
    estimates, frequency = pd.concat(parts, ignore_index=True), describe_frequency(index)
    latest = [(x, title(x), str(date)) for x, date in _latest(fit).items()]
    sheets = [
        list_sheet(f"{frequency.capitalize()} estimates", estimates),
        list_sheet("Releases", pd.DataFrame(latest, columns=["variable", "name", "latest"])),
    ]
    section = Section("Nowcast", tables=[table, _releases(fit)], charts=charts, notes=[note])
    return Chapter([section], sheets, {f"{frequency}_estimates.csv": estimates})
