"""Dates of release beside the periods. Of several releases of a figure, the newest counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

from bvarjax.data.files.cells import are_remarks
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.table import Column, TextTable
from bvarjax.data.time.dates import seconds_of_day, spellings
from bvarjax.data.time.periods import as_periods

_SAMPLE, _MOSTLY = 200, 0.9


def _days(cells: Sequence[str], date_format: str | None) -> dict[str, date]:
    """Return the day of each cell that is a date, under the convention that fits the most."""
    found = {x: own for x in dict.fromkeys(cells) if (own := spellings(x, date_format))}
    conventions = [name for own in found.values() for name in own]
    usual = max(dict.fromkeys(conventions), key=conventions.count, default="")
    return {x: own.get(usual, next(iter(own.values()))).day for x, own in found.items()}


def follow_periods(
    later: Sequence[str], periods: Sequence[str], formats: tuple[str | None, str | None]
) -> bool:
    """Whether the dates of one column come after the periods of another have ended."""
    days, starts = _days(later[:_SAMPLE], formats[0]), _days(periods, formats[1])
    if len(set(starts.values())) < 3:
        return False
    stamps = [
        next(iter(spellings(x, formats[1]).values()))._replace(day=d) for x, d in starts.items()
    ]
    ends = dict(zip(starts, as_periods(stamps, None).asfreq("D").asi8, strict=True))
    pairs = [
        (a, b) for a, b in zip(later[:_SAMPLE], periods, strict=False) if a in days and b in ends
    ]
    after = sum((days[a] - date(1970, 1, 1)).days > ends[b] for a, b in pairs)
    return after >= _MOSTLY * len(pairs) > 0


def _is_key(column: Column) -> bool:
    if column.name in words.FLAG or column.name in words.RELEASE or column.restates_dates:
        return column.name in words.IDENTIFIER
    return (
        column.name in words.MEMBER or column.name in words.IDENTIFIER or are_remarks(column.cells)
    )


def newest_releases(table: TextTable, releases: Mapping[int, str | None]) -> TextTable:
    """`releases` are the columns of such dates, counted from 0, with their formats."""
    dated = [x for x in table.columns if x.place - 1 in releases]
    columns = [x for x in table.columns if x not in dated]
    if not dated or not columns or table.labels is None:
        return table
    table = replace(table, columns=columns)
    first = max(dated, key=lambda x: all(x.cells) and x.name not in words.RELEASE_END)
    days = _days(first.cells, releases[first.place - 1])
    when = [(days.get(x, date.min), seconds_of_day(x)) for x in first.cells]
    keys, figures = [x.cells for x in columns if _is_key(x)], dict[tuple[str, ...], list[int]]()
    for row, (_, label) in enumerate(table.labels or ()):
        figures.setdefault((label, *(cells[row] for cells in keys)), []).append(row)
    # Rows with one date of release are no revisions of each other.
    groups = [
        group
        for rows in figures.values()
        for group in (
            [sorted(rows, key=when.__getitem__, reverse=True)]
            if len({when[row] for row in rows}) == len(rows)
            else [[row] for row in rows]
        )
    ]
    if len(groups) == len(when):
        return table
    table.notes.append(f"of each period's releases, the newest by {first.name!r} was read.")
    # A release may leave empty the series that it does not revise.
    columns = [
        x.take([next((row for row in rows if x.cells[row]), rows[0]) for rows in groups])
        for x in columns
        if not (x.name in words.RELEASE and are_remarks(x.cells))
    ]
    return replace(table.take([rows[0] for rows in groups]), columns=columns)
