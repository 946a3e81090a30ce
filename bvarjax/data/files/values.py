"""Turn a table of text into a DataFrame of levels, with notes on what looks suspect."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import (
    DASHES,
    are_remarks,
    find_decimal,
    is_missing,
    read_column,
    suspect_value,
)
from bvarjax.data.files.formats import size
from bvarjax.data.files.formats.sheets import Found
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.table import Column, TextTable, Title
from bvarjax.data.time.business import without_weekends
from bvarjax.data.time.calendars import counts_like_a_calendar
from bvarjax.data.time.dates import is_utc, may_be_evenings_before, seconds_of_day, spellings
from bvarjax.data.time.frequencies import How, aggregate, own_frequency, rules, without_skips
from bvarjax.data.time.periods import Label, check_steps, months_in, read_periods, unit_of


class Conversion(NamedTuple):
    """The options of `read` that turn cells into numbers and periods."""

    missing: Sequence[str | float] = ()
    decimal: str | None = None
    frequency: str | None = None
    to: str | None = None
    how: How = "mean"


class ReadLevels(NamedTuple):
    frame: pd.DataFrame
    titles: list[Title]
    notes: list[str]


def blanked(column: Column, missing: Sequence[str | float]) -> Column:
    """Empty the cells that hold one of the user's markers."""
    markers = {marker.strip() for marker in missing if isinstance(marker, str)}
    if markers.isdisjoint(column.cells if markers else ()):
        return column
    return replace(column, cells=["" if cell in markers else cell for cell in column.cells])


def usual_series(table: TextTable) -> TextTable:
    """Keep the columns that are series, and note the remarks and flags that are not."""
    columns = [column for column in table.columns if not column.restates_dates]
    columns = [x for x in columns if any(x.cells) or x.name not in words.FLAG]
    texts = {x for x in columns if are_remarks(x.cells)}
    kept = [column for column in columns if column not in texts]
    notes = [f"column {x.name!r} holds only text, and was left out." for x in columns if x in texts]
    return replace(table, columns=kept or columns, notes=table.notes + notes * bool(kept))


def levels_of(found: Found, options: Conversion) -> ReadLevels:
    """Return the series, oldest row first, at the frequency that was asked for."""
    table, notes = found.table, list(found.table.notes)
    index = _index(table, options, notes)
    decimal = options.decimal or _decimal(table, found.separator)
    numbers = [marker for marker in options.missing if not isinstance(marker, str)]
    series, titles, suspects = {}, [], dict[str | float, str]()
    for column in table.columns:

        def place(row: int, lines: Sequence[int] = column.lines) -> str:
            return f"line {lines[row]}" + (f" ({index[row]})" if table.labels else "")

        values, sign, flagged = read_column(column.name, column.cells, place, decimal)
        values[np.isin(values, numbers)] = np.nan
        series[column.name] = values
        titles.append(column.title._replace(unit=column.title.unit or sign))
        suspects = _suspects(column, values, flagged) | suspects
    frame = pd.DataFrame(np.column_stack(list(series.values())), index, list(series))
    if table.labels is not None:
        frame = _in_order(frame, table, options)
    if options.to is not None:
        frame, partial = aggregate(frame, options.to, options.how)
        notes += partial
    return ReadLevels(frame, titles, notes + list(reversed(suspects.values())))


def _decimal(table: TextTable, separator: str | None) -> str:
    # With commas or spaces between the cells, only a comma within one can raise a doubt.
    if separator is None or (
        separator in ", " and not any("," in "".join(x.cells) for x in table.columns)
    ):
        return "."
    cells = (pair for x in table.columns for pair in zip(x.lines, x.cells, strict=True))
    return find_decimal(cells, separator)


def _index(table: TextTable, options: Conversion, notes: list[str]) -> pd.Index:
    rows, labels = len(table.columns[0].cells), table.labels
    if options.to is None:
        size.check_periods(rows)
    if labels is None:
        if options.frequency is not None:
            raise DataError(
                f'frequency="{options.frequency}" needs a column of dates, and none was found.'
            )
        return pd.RangeIndex(rows)
    index = read_periods(labels, table.date_format, options.frequency, table.has_codes)
    if options.to is not None and options.frequency is None:
        index = _days_if_mixed(index, table)
    if options.to is None or not _has_times(index, labels):
        check_steps(
            index, labels, may_skip=options.to is not None or table.layout in ("long", "years")
        )
    size.check_cells("the table, with every period,", int(np.ptp(index.asi8)) * len(table.columns))
    notes += _doubts(index, labels, table.date_format)
    return index


def _days_if_mixed(index: pd.PeriodIndex, table: TextTable) -> pd.PeriodIndex:
    """Series of different frequencies, such as weekly and monthly, share no periods but days."""
    labels, form = table.labels or [], table.date_format
    is_settled = index.freqstr == "D" or (index.is_unique and months_in(index) >= 1)
    if is_settled or any(unit_of(text, form) != "D" for _, text in labels):
        return index
    days = read_periods(labels, form, "daily", table.has_codes)
    known = (days[[not is_missing(cell) for cell in x.cells]].sort_values() for x in table.columns)
    return days if len({own_frequency(pd.Series(1, x)) for x in known}) > 1 else index


def _has_times(index: pd.PeriodIndex, labels: Sequence[Label]) -> bool:
    """Whether days repeat, each time at another time of day."""
    if index.freqstr != "D" or index.is_unique:
        return False
    times = [seconds_of_day(text) for _, text in labels]
    return len(set(zip(index.asi8.tolist(), times, strict=True))) == len(labels)


def _doubts(index: pd.PeriodIndex, labels: Sequence[Label], date_format: str | None) -> list[str]:
    """Point out two ways of writing dates that may mean the period before or after."""
    line, text = labels[index.argmin()]
    taken = f"{text!r} on line {line} was read as {index.min()}"
    if months_in(index) >= 1 and date_format is None and seconds_of_day(text):
        days = [next(iter(spellings(x).values())).day for _, x in labels]
        if may_be_evenings_before(days, [seconds_of_day(x) for _, x in labels], is_utc(text)):
            return [f"{taken}. If it is midnight in a time zone further east, it means the next."]
    if (date_format or "").startswith("decimal"):
        parts = 4 if index.freqstr[0] == "Q" else 12
        if (index.asi8.min() % parts, index.asi8.max() % parts) == (1, 0) and len(index) > parts:
            return [f"{taken}, as R and MATLAB count. Some files mean the period before by it."]
    return []


def _in_order(frame: pd.DataFrame, table: TextTable, options: Conversion) -> pd.DataFrame:
    """Sort the rows, aggregate the times of a day, and drop rows that only restate a date."""
    if not frame.index.is_unique:
        times = [seconds_of_day(text) for _, text in table.labels or ()]
        days = frame.iloc[np.argsort(times, kind="stable")].groupby(level=0)
        hows = rules(options.how, list(frame))
        return days.agg(hows).where(days.count() > 0)
    written = np.logical_or.reduce([np.fromiter(map(bool, x.cells), bool) for x in table.columns])
    if table.layout != "wide":
        written = frame.notna().any(axis=1).to_numpy()
    frame, dates = frame.sort_index(), frame.index[written]
    if len(dates) and (table.layout != "wide" or table.dates_twice):
        frame = frame.loc[dates.min() : dates.max()]
    return without_weekends(without_skips(frame)) if options.to is None else frame


def _suspects(
    column: Column, values: Float[np.ndarray, " period"], flagged: int | None
) -> dict[str | float, str]:
    """Describe what may not be a plain value, under a key for each kind of doubt."""
    notes: dict[str | float, str] = {}
    start = f"column {column.name!r}"
    if (value := suspect_value(values)) is not None:
        notes[value] = (
            f"{start} has {value:.0f} on line {column.lines[int(np.argmax(values == value))]}, "
            f"far from its other values. If it marks a gap, set missing=[{value:.0f}]."
        )
    if not DASHES.isdisjoint(column.cells):
        row = next(row for row, cell in enumerate(column.cells) if cell in DASHES)
        notes["dash"] = (
            f"{start} has {column.cells[row]!r} on line {column.lines[row]}, which was read as "
            "missing, though some sources mean zero. Write 0 in the file, or confirm it with "
            f"missing=[{column.cells[row]!r}]."
        )
    if flagged is not None:
        notes["flag"] = (
            f"{start} has {column.cells[flagged]!r} on line {column.lines[flagged]}. Such values "
            "were read without their flags."
        )
    if counts_like_a_calendar(values):
        notes[start] = f"{start} counts like a calendar. If it is no series, leave it out."
    return notes
