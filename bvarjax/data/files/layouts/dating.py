"""Find the dates among a table's columns: as text, as numbers, or as a year and its part."""

import heapq
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from statistics import mode
from typing import NamedTuple

from bvarjax.data.files.cells import is_missing, is_number, is_text
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.release_dates import follow_periods
from bvarjax.data.time.calendars import calendar_format, may_be_date, regularity
from bvarjax.data.time.dates import Stamp, spellings
from bvarjax.data.time.eras import era_of
from bvarjax.data.time.partial_dates import (
    Year,
    completed,
    needs_neighbours,
    part_named,
    parts_of,
    year_named,
    years_in,
)
from bvarjax.data.time.seasons import MONTHS_IN, Season, counted, folded, season_named

# Dates are regular if this share of the steps between the first of them are of one period.
REGULAR, _SAMPLE = 0.7, 40
# A column under an unknown heading must do better to count as quarters or months.
_SURELY_REGULAR = 0.9
_FISCAL = "fiscal-years"


class Dating(NamedTuple):
    """Where the dates are.

    Attributes:
        columns: The first holds each whole date in `rows`. Any others held parts of it.
        rows: The rows that were searched, with dates joined from their parts.
        dates: How many different dates there are.
        releases: The columns that say when each figure was published, with their formats.
    """

    columns: tuple[int, ...]
    rows: list[Record]
    date_format: str | None
    dates: int
    regularity: float
    notes: Sequence[str] = ()
    releases: Mapping[int, str | None] = {}


def _measured(columns: tuple[int, ...], rows: list[Record], date_format: str | None) -> Dating:
    cells = dict.fromkeys(row.cell(columns[0]) for row in rows)
    dates = [found for cell in cells if (found := spellings(cell, date_format))]
    best = 0.0
    for convention in {name for found in dates[:_SAMPLE] for name in found}:
        for unit in {x[convention].unit for x in dates if convention in x}:
            stamps = (x[convention] for x in dates if convention in x)
            own = heapq.nsmallest(_SAMPLE, (stamp for stamp in stamps if stamp.unit == unit))
            best = max(best, regularity(own) if 4 * len(own) >= len(dates[:_SAMPLE]) else 0)
    return Dating(columns, rows, date_format, len(dates), best)


def _replaced(row: Record, column: int, cell: str) -> Record:
    return Record(row.line, [*row.cells[:column], cell, *row.cells[column + 1 :]])


def _with_neighbours(rows: list[Record], column: int) -> Dating:
    """Complete dates like "2019 Jan", "Feb", "Mar". A year may have a row of its own."""
    parts, notes, kept = [parts_of(row.cell(column)) for row in rows], list[str](), []
    has_values = [any(map(is_number, x.cells[:column] + x.cells[column + 1 :])) for x in rows]
    # A heading such as X or I is no Roman number.
    parts = [
        (None, None) if row is rows[0] and not is_data and not own[0] else own
        for row, own, is_data in zip(rows, parts, has_values, strict=True)
    ]
    for row, (year, part), date, is_data in zip(
        rows, parts, completed(parts, notes), has_values, strict=True
    ):
        if date or is_data or not year or part:
            kept.append(_replaced(row, column, date) if date else row)
    return _measured((column,), kept, None)._replace(notes=notes)


def _with_eras(rows: list[Record], column: int) -> Dating:
    """Complete years like 平成30年, 31, 令和2年, 3."""
    pairs = zip(rows, years_in([row.cell(column) for row in rows]), strict=True)
    dated = [_replaced(row, column, str(year.number)) if year else row for row, year in pairs]
    return _measured((column,), dated, None)


def _joined(rows: list[Record], years: int, parts: int, unit: str) -> Dating:
    """Put the year and its part together. A year that is left blank is the one above."""
    written, notes, joined = years_in([row.cell(years) for row in rows]), list[str](), []
    pairs = [
        (year, part_named(row.cell(parts)) if year or not row.cell(years) else None)
        for row, year in zip(rows, written, strict=True)
    ]
    for row, year, date in zip(rows, written, completed(pairs, notes, unit), strict=True):
        if year and not date:
            part = row.cell(parts)
            date = str(year.number) if part in words.WHOLE_YEAR else f"{year.number} {part}"
        joined.append(_replaced(row, years, date) if date else row)
    return _measured((years, parts), joined, None)._replace(notes=notes)


def _with_days(months: Dating, days: int) -> Dating:
    def dated(row: Record) -> Record:
        month, day = spellings(row.cell(column)).get(""), counted(row.cell(days).removesuffix("日"))
        return _replaced(row, column, f"{month.day:%Y-%m}-{day:02}") if month and day else row

    column = months.columns[0]
    return _measured((*months.columns, days), list(map(dated, months.rows)), None)


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(bool(test(cell)) for cell in filled) > 0.6 * len(filled)


def _is_part(cell: str) -> bool:
    """Whether a cell may be a part of a year or of a month."""
    return bool(counted(cell.removesuffix("日")) or (is_text(cell) and part_named(cell)))


def _is_year(cell: str) -> bool:
    return (not is_number(cell) or cell[:4].isdigit()) and bool(year_named(cell.removesuffix(".")))


def _has_era(rows: list[Record], column: int) -> bool:
    return any(era_of(folded(row.cell(column))) for row in rows[:_SAMPLE])


def _in_parts(rows: list[Record], samples: list[list[str]], titles: list[str]) -> Iterator[Dating]:
    """Yield the dates that a column of years gives with a column of quarters or months."""
    years = [i for i, cells in enumerate(samples) if _mostly(cells, _is_year)]
    years += [i for i, x in enumerate(samples[:3]) if not any(x) or _has_era(rows, i)]
    years = [i for i in dict.fromkeys(years) if _has_years(rows, i)][:3]
    parts = [i for i, cells in enumerate(samples if years else []) if _mostly(cells, _is_part)]
    parts = [i for i in parts if titles[i] not in words.MEMBER]
    for year in years:
        near = sorted(parts, key=lambda i: (titles[i] not in words.DATE, abs(i - year)))[:4]
        near = [i for i in near if i != year and _mostly(_parts_of_years(rows, i), _is_part)]
        for part in near:
            unit = _unit([counted(row.cell(part)) or 0 for row in rows], titles[part])
            titled, named = titles[part] in words.DATE, season_named(samples[part][0])
            if not (titled or named) and any(x.is_fiscal for x in _years(rows, year)):
                continue
            found = _joined(rows, year, part, unit)
            if not titled and found.regularity < _SURELY_REGULAR:
                continue
            days = (_with_days(found, i) for i in near if i != part and unit == "M")
            yield from (x for x in days if x.regularity >= REGULAR and x.dates > found.dates)
            # Small numbers beside annual dates are a series, unless they divide the years.
            if titled or named or found.dates > len(_years(rows, year)):
                yield found


def _unit(numbers: Sequence[int], title: str) -> str:
    """Return what the bare numbers in a column of parts of a year count."""
    if title in words.MONTH:
        return "M"
    if title in words.TWO_MONTHS and max(numbers) <= 6:
        return "B"
    is_half = title in words.HALF_YEAR or (len(numbers) > 6 and title not in words.QUARTER)
    return "H" if is_half and max(numbers) == 2 else "Q" if max(numbers) <= 4 else "M"


def _parts_of_years(rows: list[Record], column: int) -> list[str]:
    """Return a column's different cells, since a sample of long format may hold just one."""
    return [x for x in {row.cell(column) for row in rows[1:]} if x not in words.WHOLE_YEAR]


def _years(rows: list[Record], column: int) -> set[Year]:
    cells = [row.cell(column) for row in rows]
    return set(
        filter(None, years_in(cells) if _has_era(rows, column) else map(year_named, set(cells)))
    )


def _has_years(rows: list[Record], column: int) -> bool:
    """Whether the years in a column follow each other, with few left out."""
    years = {year.number for year in _years(rows, column)}
    return bool(years) and max(years) - min(years) < len(years) / REGULAR


def _incomplete(rows: list[Record], column: int, sample: Sequence[str]) -> Iterator[Dating]:
    """Yield the dates of a column whose cells are no whole dates, or not all of them."""
    top = [row.cell(column) for row in rows[: 3 * _SAMPLE]]
    if sum(map(needs_neighbours, {*sample, *top})) > 1:
        if any(parts_of(cell)[0] for cell in top):
            yield _with_neighbours(rows, column)
    elif (
        column < 2
        and any(map(counted, sample))
        and _mostly(sample, lambda x: counted(x) or any(parts_of(x)))
    ):
        if any(all(parts_of(cell)) for cell in top):
            if (found := _with_neighbours(rows, column)).regularity >= _SURELY_REGULAR:
                yield found
        elif _has_era(rows, column):
            yield _with_eras(rows, column)


def _candidates(
    rows: list[Record], sample: list[Record], titles: list[str], date_format: str | None
) -> Iterator[Dating]:
    """Yield each way to date the rows, with dates in words before dates in numbers."""
    samples = [[row.cell(i) for row in sample] for i in range(len(titles))]
    for column, cells in enumerate(samples):
        texts = [cell for cell in cells if is_text(cell)]
        if (
            not date_format
            and sum(bool(spellings(x, _FISCAL)) for x in set(texts)) > 1 + len(set(texts)) / 2
        ):
            yield _measured((column,), rows, _FISCAL)
        elif sum(bool(spellings(cell, date_format)) for cell in texts) > len(cells) / 3:
            yield _measured((column,), rows, date_format)
        if not date_format and (texts or column < 2):
            yield from _incomplete(rows, column, cells)
    if date_format is None:
        yield from _in_parts(rows, samples, titles)
    for column, cells in enumerate(samples):
        titled = titles[column] in words.DATE
        if date_format is not None:
            if titled and sum(bool(spellings(x, date_format)) for x in cells) > len(cells) / 2:
                yield _measured((column,), rows, date_format)
        elif 2 * sum(map(may_be_date, cells)) > len(cells):
            numbers = filter(is_number, (row.cell(column) for row in rows))
            form = calendar_format(numbers, titled or (column == 0 and _mostly(cells, _is_year)))
            if form is None and titled:  # Long format may come in any order.
                form = calendar_format(sorted({row.cell(column) for row in rows}), titled)
            if form is not None:
                yield _measured((column,), rows, form or None)


def find_dates(rows: list[Record], named: Record | None, date_format: str | None) -> Dating | None:
    """Return the dates that tell the most rows apart, and of those the first that are regular.

    A column such as "last update" tells few rows apart.
    """
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        return None
    sample = numeric[:: len(numeric) // 20 + 1]
    above = [named] if named else [x for x in rows[:200] if x.line <= numeric[0].line][-20:]
    width = max(mode(len(row.cells) for row in sample), len(sample[-1].cells))
    titles = [_title([row.cell(i) for row in above]) for i in range(width)]
    for column in (i for i, title in enumerate(titles) if title in ("年", "年度", "年次", "和暦")):
        # Under this heading, H30 can only be a year of an era.
        rows = [
            _replaced(x, column, f"{x.cell(column)}年")
            if era_of(f"{x.cell(column).lower()}年") and x.cell(column).isascii()
            else x
            for x in rows
        ]
        sample = [row for row in rows if any(map(is_number, row.cells))][:: len(numeric) // 20 + 1]
    found = [x for x in _candidates(rows, sample, titles, date_format) if x.dates]
    releases = _releases(found, titles)
    found = [x for x in found if x.columns[0] not in releases]
    most = max((x.dates for x in found), default=0)
    finest = [x._replace(releases=releases) for x in found if x.dates >= 0.9 * most]
    return min(finest, key=lambda x: x.regularity < REGULAR, default=None)


def _releases(found: list[Dating], titles: list[str]) -> dict[int, str | None]:
    """Return the columns that say when figures came out: by their heading, or because their dates
    come after the periods in another column."""

    def follows(later: Dating, periods: Dating) -> bool:
        if later.columns[0] in periods.columns or periods.regularity < REGULAR:
            return False
        own = {row.line: row.cell(later.columns[0]) for row in later.rows}
        cells = [(own.get(row.line, ""), row.cell(periods.columns[0])) for row in periods.rows]
        texts, dates = zip(*cells, strict=True)
        return follow_periods(texts, dates, (later.date_format, periods.date_format))

    titled = [i for i, title in enumerate(titles) if title in words.RELEASE]
    rest = [x for x in found if x.columns[0] not in titled]
    if not any(x.dates > 1 for x in rest):
        return {}
    formats = {x.columns[0]: x.date_format for x in found}
    # Dates of release need not be regular, so numbers under such a heading may not have shown.
    for i in set(titled) - set(formats):
        cells = [row.cell(i) for row in rest[0].rows if is_number(row.cell(i))]
        for form, pattern in [(None, r"[12]\d{7}"), ("excel", r"[2-5]\d{4}")]:
            if (
                titles[i] in words.RELEASE_DAY
                and cells
                and all(re.fullmatch(pattern, x) and spellings(x, form) for x in cells)
            ):
                formats[i] = form
    later = [x.columns[0] for x in rest[:6] if any(follows(x, other) for other in rest[:6])]
    is_left = any(x.columns[0] not in later for x in rest)
    titled = [i for i in titled if i in formats or titles[i] in words.RELEASE_END]
    return {i: formats.get(i) for i in titled + later * is_left}


def _title(cells: list[str]) -> str:
    texts = [cell for cell in cells if is_text(cell)]
    return next((cell for cell in texts if cell in words.DATE), texts[0] if texts else "")


def titled_dates(rows: list[Record]) -> int | None:
    """Return a column whose heading promises dates, so that they are reported if they are not."""
    first = next(n for n, row in enumerate(rows) if any(map(is_number, row.cells)))
    for row in rows[: first + 1][-20:]:
        for column, cell in enumerate(row.cells):
            if (column == 0 or "dat" in cell.lower()) and cell in words.DATE:
                return column
    return None


def _agree(date: Stamp, other: Stamp) -> bool:
    """Whether two dates lie in one period of the coarser one's unit. Two days share a month."""
    months = max(MONTHS_IN.get(stamp.unit, 1) for stamp in (date, other))
    return len({(x.day.year, (x.day.month - 1) // months) for x in (date, other)}) == 1


def restates(name: str, cells: Sequence[str], dates: Sequence[str], form: str | None) -> bool:
    """Whether a column says again what the dates say, in whole or in part."""

    def always(test: Callable[[Stamp, str], bool]) -> bool:
        pairs = ((x, date) for x, date in zip(cells, dates, strict=True) if not is_missing(x))
        return all(any(test(s, x) for s in spellings(date, form).values()) for x, date in pairs)

    def has_part(stamp: Stamp, cell: str) -> bool:
        month, season = stamp.day.month, season_named(cell) if is_text(cell) else None
        parts = {"M": month, "Q": (month + 2) // 3}
        if season:
            return season == Season(
                season.unit, (month - 1) // MONTHS_IN.get(season.unit, 1) + 1, season.is_span
            )
        return counted(cell) in (*parts.values(), *([stamp.day.day] if titled else []))

    middle = cells[len(cells) // 2]
    if is_missing(middle):
        return False
    titled = name in words.DATE
    if always(has_part):
        return titled or is_text(cells[0]) or len(cells) > len(set(cells)) + 1 > 4
    own = None
    if not spellings(middle):
        if not may_be_date(middle):
            return False
        own = calendar_format(cells, titled)
    return always(lambda date, x: any(_agree(date, s) for s in spellings(x, own or None).values()))
