"""Find the table among a file's rows: its dates, its names, its codes and its body."""

import re
from collections.abc import Callable
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from bvarjax.core.errors import DataError
from bvarjax.data.cells import is_number, is_text
from bvarjax.data.dates import spellings
from bvarjax.data.header import DATE_NAME, counts_rows, find_header, lacks_corner, series_names
from bvarjax.data.periods import rows_of_frequency
from bvarjax.data.text import Row

_CODES = re.compile(r"(transform|tcodes?):?", re.IGNORECASE)
_FACTORS = re.compile(r"factors:?", re.IGNORECASE)
_PARTS = {"quarter": "Q", "qtr": "Q", "month": "M"}


class Table(NamedTuple):
    """A file's table. `names` maps the position of each series to its name."""

    body: list[Row]
    dates: list[str] | None
    names: dict[int, str]
    header: Row | None
    codes: Row | None
    notes: list[str]


def find_table(
    rows: list[Row], header: int | None, date_format: str | None, frequency: str | None
) -> Table:
    """Locate the table. `header` is the line that holds the names, or 0 if none does."""
    named = None
    if header:
        named = next((row for row in rows if row.line == header and any(row.cells)), None)
        if named is None:
            raise DataError(f"header={header} must be the line, counted from 1, of the names.")
    below = [row for row in rows if row.line > (header or 0)]
    filled = [row for row in below if any(row.cells) and not row.is_comment()]
    if not any(is_number(cell) for row in filled for cell in row.cells):
        raise DataError(
            "the file has no rows of numbers. It needs one row per period and one column per "
            "series, with plain numbers set apart by commas, semicolons or tabs."
        )
    column = _date_column([named, *filled] if named else filled, date_format)
    notes: list[str] = []
    if column is None:
        body = _undated_body(filled, below, header)
    else:
        body = _dated_body(filled, column, date_format, notes)
    above = [row for row in below if row.line < body[0].line and any(row.cells)]
    if column is not None:
        labels = [(row.line, row.cell(column)) for row in body]
        body = [body[i] for i in rows_of_frequency(labels, date_format, frequency)]
    codes = next((row for row in above if _labelled(row, _CODES, column)), None)
    above = [row for row in above if row is not codes and not _labelled(row, _FACTORS, column)]
    width = mode(len(row.cells) for row in body)
    if header is None:
        named = find_header(above, width, column, notes)
    if named and len(named.cells) == width - 1 and lacks_corner(named, body, column):
        named = Row(named.line, ["", *named.cells])
    dates, used = _dates(body, named, column)
    names = series_names(body, named, used)
    return Table(body, dates, names, named, codes, notes)


def _labelled(row: Row, label: re.Pattern[str], column: int | None) -> bool:
    return bool(label.fullmatch(row.cell(column or 0))) and any(map(is_number, row.cells))


def _date_column(rows: list[Row], date_format: str | None) -> int | None:
    """Return the first column that is spelled as dates, is named so, or counts the years."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    sample = numeric[:: len(numeric) // 20 + 1]
    columns = range(mode(len(row.cells) for row in sample))
    for column in columns:
        cells = [row.cell(column) for row in sample]
        if sum(is_text(c) and bool(spellings(c, date_format)) for c in cells) > len(cells) / 3:
            return column
    for row in rows[: rows.index(numeric[0]) + 1]:
        titled = [column for column in columns if DATE_NAME.fullmatch(row.cell(column))]
        for column in titled:
            if sum(bool(spellings(r.cell(column), date_format)) for r in sample) > len(sample) / 2:
                return column
        if titled and (titled[0] == 0 or "dat" in row.cell(titled[0]).lower()):
            return None if counts_rows(numeric, titled[0]) else titled[0]
    if date_format is not None or _holds_years(numeric):
        return 0
    for row in rows[:20]:
        if sum(is_text(c) and bool(spellings(c)) for c in row.cells) > max(len(row.cells) / 2, 2):
            raise DataError(
                f"the dates run across line {row.line}. Transpose the table, so that it has one "
                "row per period and one column per series."
            )
    return None


def _holds_years(rows: list[Row]) -> bool:
    cells = [row.cells[0] for row in rows if not is_text(row.cells[0]) and row.cells[0]]
    if len(cells) < 2 or not all(re.fullmatch(r"(1[6-9]|20)[0-9]{2}", cell) for cell in cells):
        return False
    steps = [abs(int(a) - int(b)) for a, b in pairwise(cells)]
    return sum(step <= 1 for step in steps) > len(steps) / 2


def _span(rows: list[Row], is_data: Callable[[Row], bool]) -> list[Row]:
    inside = [position for position, row in enumerate(rows) if is_data(row)]
    return rows[inside[0] : inside[-1] + 1] if inside else []


def _dated_body(
    rows: list[Row], column: int, date_format: str | None, notes: list[str]
) -> list[Row]:
    width = mode(len(row.cells) for row in rows if any(map(is_number, row.cells)))

    def values(row: Row) -> list[str]:
        return row.cells[:column] + row.cells[column + 1 :]

    def is_data(row: Row) -> bool:
        label, others = row.cell(column), values(row)
        has_numbers, is_full = any(map(is_number, others)), len(row.cells) >= width
        if spellings(label, date_format):
            return has_numbers or (is_full and any(others))
        # A row of numbers with a misspelled date stays in, so that the date is reported.
        has_digit = bool(re.search(r"\d", label))
        return has_digit and has_numbers and is_full and not any(map(is_text, others))

    body = _span(rows, is_data) or _span(
        rows, lambda row: bool(re.match(r"\W*\w{0,9}\W?\d", row.cell(column))) and any(values(row))
    )
    if not body:
        raise DataError(
            f"no row has both a date like 1990Q3 or 1990-07-01 in column {column + 1} and a "
            'number. Add the series, or describe the dates with an option like date_format="%b-%y".'
        )
    for row in rows:
        if row.line <= body[-1].line or not any(values(row)):
            continue
        if spellings(row.cell(column), date_format):
            body.append(row)
        elif any(map(is_number, values(row))) and len(row.cells) >= width:
            notes.append(f"line {row.line} ({row.cell(column)!r}) has no date, and was left out.")
    return body


def _undated_body(filled: list[Row], rows: list[Row], header: int | None) -> list[Row]:
    numeric = [row for row in filled if any(map(is_number, row.cells))]
    width = mode(len(row.cells) for row in reversed(numeric))

    def is_data(row: Row) -> bool:
        is_full = len(row.cells) >= width
        return (is_full and any(map(is_number, row.cells))) or not any(map(is_text, row.cells))

    span = _span(filled, is_data)
    first, last = span[0], span[-1]
    above = [row for row in filled if row.line < first.line]
    least = width - 1 if width > 2 else width
    if header is None and not any(sum(map(bool, row.cells)) >= least for row in above):
        counted = [str(n) for n in range(width)]
        has_text = any(map(is_text, first.cells))
        if has_text:
            doubt = any(is_number(cell) and not cell.isdigit() for cell in first.cells)
        else:
            doubt = any(re.fullmatch(r"0[0-9]+", cell) for cell in first.cells)
            doubt |= width > 1 and first.cells in (counted, ["", *counted[:-1]])
        if doubt or (has_text and first is last):
            raise DataError(
                f"line {first.line} ({first.excerpt()}) may hold names or values. "
                f"Set header={first.line} for names or header=0 for values."
            )
        first = span[1] if has_text else first
    # Without dates, a row of empty cells is the only trace of a period with no values.
    return [
        row
        for row in rows
        if first.line <= row.line <= last.line and row.cells and not row.is_comment()
        if any(row.cells) or len(row.cells) == width
    ]


def _dates(
    body: list[Row], named: Row | None, column: int | None
) -> tuple[list[str] | None, set[int]]:
    """Return the dates and their columns: one, or a year and then a quarter or a month."""
    if column is None:
        return None, set()
    dates = [row.cell(column) for row in body]
    if all(re.fullmatch(r"[0-9]{4}", text) for text in dates):
        for other in (column + 1, column - 1) if column else (1,):
            letter = _PARTS.get(named.cell(other).lower(), "") if named else ""
            parts = [row.cell(other) for row in body]
            joined = [
                f"{year} {letter if part.isdigit() else ''}{part}"
                for year, part in zip(dates, parts, strict=True)
            ]
            if parts[0] and spellings(joined[0]):
                return joined, {column, other}
    return dates, {column}
