"""Turn long format, with a row per series and period, into a column per series."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import is_number, is_text
from bvarjax.data.files.formats.size import check_cells, check_series
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.keys import Groups, crossed, fewest_keys, grouped, titles_of
from bvarjax.data.files.layouts.table import Column, Hints, TextTable, Title
from bvarjax.data.time.periods import FREQUENCIES, UNITS, WORDS, Label, read_periods, unit_of


def _is_numeric(column: Column) -> bool:
    """Whether numbers outweigh words, among the different cells."""
    cells = list(dict.fromkeys(column.cells))
    cells = cells[:: len(cells) // 200 + 1]
    return sum(map(is_number, cells)) >= max(1, sum(map(is_text, cells)))


def _firsts(groups: Groups) -> list[int]:
    return np.unique(groups, return_index=True)[1].tolist()


def _keys(
    columns: list[Column], numeric: list[Column], dates: Groups, has_value: bool
) -> list[Column]:
    """Return the columns that tell apart the rows of one date. Words come before numbers."""
    rows = len(dates)
    texts = [x for x in columns if x not in numeric and x.name not in words.FLAG]
    texts = [x for x in texts if has_value or all(x.cells)]
    codes = [
        column
        for column in (numeric if has_value or dates.max() < 0.75 * rows else [])
        if column.name not in words.VALUE and 2 * len(set(column.cells)) <= rows
        if has_value or all(map(str.isdigit, set(column.cells)))
    ]
    chosen: list[Column] = []
    for rivals in (texts, texts + codes):
        groups = [grouped(column.cells) for column in rivals]
        places = fewest_keys(dates, groups)
        chosen = [rivals[i] for i in places]
        if crossed(dates, *(groups[i] for i in places)).max() + 1 == rows:
            break
    return chosen


def long_tables(table: TextTable, hints: Hints) -> list[TextTable] | None:
    """Return a table for each frequency, or None if the table is not in long format."""
    if table.labels is None:
        return None
    dates = grouped([text for _, text in table.labels])
    if hints.aggregates and dates.max() + 1 == len(dates):
        # A weekly and a slower series may share no date, and still share weeks.
        with suppress(DataError):
            periods = read_periods(table.labels, table.date_format, None, False)
            dates = dates if periods.freqstr == "D" else grouped(periods.asi8.tolist())
    columns = [x for x in table.columns if not x.restates_dates]
    repeats = len(dates) - dates.max() - 1
    named = [x for x in columns if x.name in words.VALUE and _is_numeric(x)]
    if not (repeats > 1 or named or hints.layout == "long" or table.layout == "years"):
        return None
    columns = [column for column in columns if any(column.cells)]
    numeric = [column for column in columns if _is_numeric(column)]
    is_sdmx = any(column.name in words.OBSERVATION for column in named)
    is_plain = table.layout == "wide" and hints.layout != "long"
    is_keyed = not is_plain or is_sdmx or bool(named and len(columns) > len(numeric) + 1)
    is_keyed |= bool(named) and any(
        x.name in words.IDENTIFIER and len(set(x.cells)) == 1 for x in numeric
    )
    keys = _keys(columns, numeric, dates, bool(named)) if repeats else []
    units = [unit_of(text, table.date_format) for _, text in table.labels]
    series = crossed(grouped(units), *(grouped(column.cells) for column in keys))
    if not is_keyed and (not keys or (np.bincount(series) > 1).sum() < 2):
        return None

    steady = [x for x in columns if crossed(series, grouped(x.cells)).max() == series.max()]
    steady = [x for x in steady if x not in named]
    values = [x for x in numeric if x not in steady]
    values = named[:1] if is_sdmx else values
    if not values:
        return None
    notes = list(table.notes)
    for column in columns:
        known = column in (*steady, *values) or column.name in words.FLAG
        if not known and not is_sdmx:
            notes.append(f"column {column.name!r} changes within a series, and was left out.")
        elif not named and column in numeric and column not in (*values, *keys):
            notes.append(f"column {column.name!r} is constant in each series, and was left out.")
    attributes = [x for x in steady if x in keys or x not in numeric]
    table = replace(table, layout="long" if table.layout == "wide" else table.layout, notes=notes)
    return _pivoted(table, series, units, attributes, values, hints)


def _pivoted(
    table: TextTable,
    series: Groups,
    units: list[str],
    attributes: list[Column],
    values: list[Column],
    hints: Hints,
) -> list[TextTable]:
    """Of a series that is given at several frequencies, the finest or the one asked for is kept."""
    firsts, labels = _firsts(series), table.labels or []
    if hints.columns is None:
        check_series(len(firsts) * len(values) // len(set(units)))
    attributes = [x.take(firsts) for x in attributes if x.name not in words.FREQUENCY]
    same = crossed(np.zeros(len(firsts), int), *(grouped(x.cells) for x in attributes))
    unnamed = values[0].name if len(values) == 1 else ""
    leading = _firsts(same)
    titles = titles_of(
        [column.name for column in attributes],
        [column.take(leading).cells for column in attributes],
        [labels[firsts[i]][0] for i in leading],
        unnamed,
    )
    wanted = FREQUENCIES.get(hints.frequency or "")
    chosen: dict[int, int] = {}
    for one in sorted(range(len(firsts)), key=lambda i: _preference(units[firsts[i]], wanted)):
        chosen[same[one]] = one
    if passed := {units[firsts[i]] for i in range(len(firsts)) if chosen[same[i]] != i}:
        kinds = listing(sorted(WORDS[unit] for unit in passed))
        left = f"some series come at several frequencies, and their {kinds} rows were left out."
        table.notes.extend([] if wanted else [f"{left} Choose others with `frequency`."])
    order = np.argsort(series, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    tables: list[TextTable] = []
    for unit in dict.fromkeys(units[firsts[i]] for i in chosen.values()):
        own = [
            (
                _titled(titles[same[i]], column, len(values), len(titles)),
                column,
                members[i].tolist(),
            )
            for i in sorted(chosen.values())
            if units[firsts[i]] == unit
            for column in values
        ]
        notes = [] if tables else table.notes
        tables.append(replace(_spread(table, labels, own, hints), notes=notes))
    return tables


def _preference(unit: str, wanted: str | None) -> tuple[bool, int]:
    return unit == wanted, UNITS.index(unit)


def _titled(title: Title, value: Column, values: int, keys: int) -> Title:
    if values == 1:
        own = value.title
        return Title(title.name, title.description or own.description, title.unit or own.unit)
    return value.title._replace(name=f"{title.name}, {value.name}" if keys > 1 else value.name)


def _spread(
    table: TextTable,
    labels: Sequence[Label],
    series: list[tuple[Title, Column, list[int]]],
    hints: Hints,
) -> TextTable:
    """Give each series a cell for every date. Those that are not asked for keep only a name."""
    wanted = None if hints.columns is None else set(hints.columns)
    read = [x for x in series if wanted is None or x[0].name in wanted]
    dates: dict[str, int] = {}
    for row in sorted(row for _, _, rows in read or series for row in rows):
        dates.setdefault(labels[row][1], labels[row][0])
    check_cells("the table, with a column per series,", len(dates) * len(read))
    places, usual = {text: n for n, text in enumerate(dates)}, list(dates.values())
    empty, columns = [""] * len(dates), []
    for title, value, rows in series:
        cells, lines = empty, usual
        if wanted is None or title.name in wanted:
            cells, lines, taken = list(empty), list(usual), set[int]()
            for row in rows:
                line, text = labels[row]
                if (place := places[text]) in taken and cells[place] != value.cells[row]:
                    raise DataError(
                        f"the date {text!r} is repeated for {title.name!r}, on lines "
                        f"{lines[place]} and {line}. Keep one value for each series and period."
                    )
                cells[place], lines[place] = value.cells[row], line
                taken.add(place)
        columns.append(Column(title, cells, lines, value.place))
    return replace(table, labels=[(line, text) for text, line in dates.items()], columns=columns)
