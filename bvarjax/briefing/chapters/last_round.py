"""The chapter on what has changed since the last round."""

import contextlib
from typing import Any

import pandas as pd

from bvarjax.briefing.briefing import Chapter, not_computed
from bvarjax.briefing.projections import View, yearly_units
from bvarjax.core.errors import DataError, InputError, SamplingError
from bvarjax.report.changes import change_tables
from bvarjax.report.numbers import wrapped
from bvarjax.report.page import Section, png
from bvarjax.report.workbook import list_sheet, tables_sheet
from bvarjax.results.rounds import as_round, compare

FILE, TITLE = "changes.csv", "Since the last round"
_KEY = (
    "Each part is the step in the forecast when one more thing is brought up to date: revised "
    "values, new values, the model's estimates, and last the judgement and other assumptions. The "
    "forecasts here are mean paths, so they can differ a little from the medians above."
)


def chapter(previous: Any, view: View) -> Chapter:
    """The `previous` round is a fit or a forecast, or the error that kept it from being read."""
    if previous is None:
        return Chapter()
    if isinstance(previous, Exception):
        return not_computed(TITLE, previous)
    known = as_round("previous", previous).fit.data
    units = {name: view.units[name] for name in view.shown if name in known}
    try:
        found = compare(previous, view.fitted, series=list(units) or None, units=units)
    except (InputError, SamplingError) as error:
        return not_computed(TITLE, error)
    frames = [found._table]
    with contextlib.suppress(DataError):
        if years := yearly_units({k: x for k, x in units.items() if k in view.by_year}):
            by_year = found.to_units(years, yearly=True)._table
            frames.append(by_year[by_year["variable"].isin(list(years))])
    lines, tables = [f"{found._heading}.", *found.notes], change_tables(frames[-1])
    images = {found._heading: png(found.plot(list(units) or None))}
    whole = pd.concat(frames, ignore_index=True)
    return Chapter(
        [Section(TITLE, lines, tables=tables, images=images, notes=[_KEY])],
        [tables_sheet(TITLE, [*lines, _KEY], tables), list_sheet("All changes", whole)],
        {FILE: whole.assign(date=whole["date"].astype(str))},
        "\n\n".join([wrapped(*lines), *map(str, tables)]),
    )
