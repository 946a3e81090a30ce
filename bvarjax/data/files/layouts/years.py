"""Unfold a table with a row per year and a column per month or quarter."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from bvarjax.core.checks import listing
from bvarjax.data.files.cells import is_number
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.table import Column, TextTable, Title
from bvarjax.data.time.dates import spellings
from bvarjax.data.time.partial_dates import refuse_fiscal
from bvarjax.data.time.periods import unit_of
from bvarjax.data.time.seasons import Season, counted, season_named, twelve_months


def seasons_of(names: Sequence[str]) -> dict[int, Season]:
    """Return the names that divide a year, by position. M1, M2 and M3 alone are series."""
    numbers = {i: n for i, name in enumerate(names) if (n := counted(name))}
    if sorted(numbers.values()) in ([1, 2, 3, 4], list(range(1, 13))):
        return {i: Season("Q" if len(numbers) == 4 else "M", n) for i, n in numbers.items()}
    found = {i: season for i, name in enumerate(names) if (season := season_named(name))}
    if len(set(found.values())) < 12 <= len(names) <= 18 and (months := twelve_months(names)):
        return {i: Season("M", number) for i, number in months.items()}
    # S1 and S2 are more often two series.
    found = {i: x for i, x in found.items() if not re.fullmatch(r"[SsBb]\d", names[i])}
    for unit, whole in (("M", 12), ("Q", 4), ("B", 6), ("H", 2)):
        own = {i: season for i, season in found.items() if season.unit == unit}
        in_words = all(names[i].rstrip(".").isalpha() for i in own)
        if len(set(own.values())) == len(own) >= (min(3, whole) if in_words else whole):
            return own
    return {}


def _title(above: list[Record], unnamed: str) -> Title:
    """Read lines such as "Series Id:, LNS14000000", which the BLS puts above its tables."""

    def value(*kinds: words.Words) -> str:
        pairs = ([cell for cell in row.cells if cell] for row in above)
        return next((x[1] for x in pairs if len(x) == 2 and any(x[0] in k for k in kinds)), "")

    name = value(words.IDENTIFIER) or unnamed
    return Title(name, value(words.TITLE, words.DESCRIPTION), value(words.UNIT))


def unfolded(table: TextTable, rows: list[Record], unnamed: str) -> TextTable | None:
    """Return the table with a row for each month or quarter, or None if it has another layout."""
    labels, form = table.labels, table.date_format
    if not labels or len(table.columns) > 60 or unit_of(labels[0][1], form) != "Y":
        return None
    seasons = seasons_of([column.name for column in table.columns])
    if not seasons or not all("" in spellings(text, form) for _, text in labels):
        return None
    if form == "fiscal-years" and not all(season.is_named for season in seasons.values()):
        refuse_fiscal(spellings(labels[0][1], form)[""].day.year)
    rest = [x for i, x in enumerate(table.columns) if i not in seasons and not x.restates_dates]
    keys = [x for x in rest if x.name in words.MEMBER or not any(map(is_number, x.cells))]
    others = [x.name for x in rest if x not in keys]
    # A fiscal year's columns run on into the next calendar year, as from July to June.
    numbers = [season.number for season in seasons.values()]
    falls = sum(a > b for a, b in pairwise(numbers))
    first = numbers[0] if falls == 1 and numbers[0] > numbers[-1] else 0
    places = [
        (row, table.columns[i], season)
        for row in range(len(labels))
        for i, season in sorted(seasons.items(), key=lambda pair: pair[1])
    ]
    title = _title([row for row in rows if row.line < labels[0][0]], unnamed)
    taken = [row for row, _, _ in places]
    cells = [column.cells[row] for row, column, _ in places]
    value = Column(title, cells, [labels[row][0] for row in taken], places[0][1].place)
    dates = [
        (
            labels[row][0],
            season.of(spellings(labels[row][1], form)[""].day.year + (season.number < first)),
        )
        for row, _, season in places
    ]
    notes = list(table.notes)
    if unknown := [name for name in others if name not in words.YEARS_SUMMARY]:
        notes.append(f"{listing(map(repr, unknown))}: no month or quarter, so left out.")
    if first:
        notes.append(
            f"the columns start with {table.columns[min(seasons)].name!r}, so each row was read as "
            "a fiscal year that starts in the year of its label. Check one value."
        )
    if all(table.columns[i].name.isdigit() for i in seasons):
        notes.append(
            f"the columns 1 to {len(seasons)} were read as parts of each year. If they are series, "
            'set layout="wide".'
        )
    where = f"{table.dates_at} and the headings"
    columns = [*(key.take(taken) for key in keys), value]
    return replace(
        table,
        layout="years",
        labels=dates,
        columns=columns,
        dates_at=where,
        date_format=None,
        notes=notes,
    )
