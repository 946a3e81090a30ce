"""Excel workbooks. Dates and numbers are real ones, and text is never a formula or a link."""

import datetime
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.core.files import PathLike, atomic
from bvarjax.report.tables import Cell, Table

_MOST_ROWS = 1_048_576
_NAME_LENGTH = 31
# Excel counts a 29 February 1900 that never was, so programs disagree on the days before it.
_FIRST_DAY, _LAST_DAY = (1900, 3, 1), (9999, 12, 31)


class Value(NamedTuple):
    """A cell's content with its number format."""

    content: Any
    format: str = ""
    is_heading: bool = False


class Worksheet(NamedTuple):
    """Rows of plain contents or `Value`s. A list has one row of headings, and can be filtered."""

    name: str
    rows: Sequence[Sequence[Any]]
    is_list: bool = False


def number_format(decimals: int | None) -> str:
    return "0%" if decimals is None else "#,##0" + ("." + "0" * decimals) * bool(decimals)


def _heading(label: Any) -> Value:
    """A period becomes its first day, shown as the period."""
    if not isinstance(label, pd.Period):
        return Value(label, is_heading=True)
    shown = {"Y": "yyyy", "Q": f'yyyy"Q{label.quarter}"', "M": "yyyy-mm"}
    is_fiscal = label.freqstr[0] in "YQ" and not label.freqstr.endswith("DEC")
    return Value(label, "" if is_fiscal else shown.get(label.freqstr[0], ""), True)


def list_sheet(name: str, frame: pd.DataFrame, decimals: Sequence[int] | None = None) -> Worksheet:
    """List a frame, with the `decimals` of each row's numbers."""
    formats = [""] * len(frame) if decimals is None else map(number_format, decimals)
    rows = [
        [Value(x, shown) if isinstance(x, float) else x for x in row]
        for row, shown in zip(frame.itertuples(index=False), formats, strict=True)
    ]
    return Worksheet(name, [[_heading(x) for x in frame.columns], *rows], is_list=True)


def _table_rows(table: Table) -> Iterator[list[Any]]:
    yield [_heading(x) for x in (table.heading, "unit", "figure", *table.columns)]
    figures = {"value": "median", "low": "16th percentile", "high": "84th percentile"}
    for row in table.rows:
        numbers = [x for x in row.cells if isinstance(x, Cell)]
        names = [x.baseline_name for x in numbers if not math.isnan(x.baseline)]
        compared = {"baseline": names[0], "difference": "difference"} if names else {}
        for field, figure in (figures | compared).items():
            if field == "value" and any(x.decimals is None for x in numbers):
                figure = "chance"
            if field == "value" or any(not math.isnan(getattr(x, field)) for x in numbers):
                values = [
                    x if isinstance(x, str) else Value(getattr(x, field), number_format(x.decimals))
                    for x in row.cells
                ]
                yield [row.label + " (unreliable)" * row.unreliable, row.unit, figure, *values]


def tables_sheet(name: str, lines: Sequence[str], tables: Sequence[Table] = ()) -> Worksheet:
    """Put lines of text over tables."""
    rows: list[list[Any]] = [[line] for line in lines]
    for table in tables:
        rows += [[], *_table_rows(table)]
    return Worksheet(name, rows)


def _legal(name: str, taken: set[str]) -> str:
    """Return a name that Excel allows, and add it to those `taken`."""
    plain = " ".join(re.sub(r"[\[\]:*?/\\\x00-\x1f]", " ", name).split())
    for count in itertools.count(1):
        suffix = f" {count}" * (count > 1)
        # Excel counts in UTF-16.
        cut = plain.encode("utf-16-le", "replace")[: 2 * (_NAME_LENGTH - len(suffix))]
        found = (cut.decode("utf-16-le", "ignore").strip("' ") or "Sheet") + suffix
        if found.casefold() not in taken:
            break
    taken.add(found.casefold())
    return found


def _within_limits(sheet: Worksheet) -> Iterator[Worksheet]:
    """Go on in further sheets where Excel has no more rows."""
    head, step = sheet.rows[:1], _MOST_ROWS - 1
    for first in range(1, max(len(sheet.rows), 2), step):
        yield sheet._replace(rows=[*head, *sheet.rows[first : first + step]])


def _day_of(content: Any) -> datetime.datetime | None:
    """Return a period's first day, if Excel can hold it."""
    if not isinstance(content, pd.Period):
        return None
    first = content.asfreq("D", "start")
    day = first.year, first.month, first.day
    return datetime.datetime(*day) if _FIRST_DAY <= day <= _LAST_DAY else None


def _write_cell(page: Any, row: int, column: int, value: Value, style: Any) -> int:
    """Write one cell, and return about how many letters wide it is."""
    content, shown, is_heading = value
    if day := _day_of(content):
        page.write_datetime(row, column, day, style(shown or "yyyy-mm-dd", is_heading))
    elif isinstance(content, bool):
        page.write_boolean(row, column, content)
    elif isinstance(content, Real):
        if math.isfinite(content):
            page.write_number(row, column, content, style(shown, is_heading))
            return len(f"{content:,.0f}") + len(shown.partition(".")[2]) + 1
    else:
        text = str(content)
        if text.startswith("<r>"):  # xlsxwriter would take it for its own markup.
            page.write_rich_string(row, column, "<", "r", text[2:], style("", is_heading))
        else:
            page.write_string(row, column, text, style("", is_heading))
        return len(text)
    return 10


def write_workbook(path: PathLike, sheets: Sequence[Worksheet], overwrite: bool) -> None:
    import xlsxwriter

    buffer, taken = io.BytesIO(), {"history"}  # Excel keeps that name for itself.
    styles: dict[tuple[str, bool], Any] = {}

    def style(shown: str, is_heading: bool) -> Any:
        if (shown, is_heading) not in styles:
            heading = {"bold": True, "bottom": 1, "bg_color": "#f3f5f8"} if is_heading else {}
            styles[shown, is_heading] = book.add_format(
                {"num_format": shown or "General"} | heading
            )
        return styles[shown, is_heading]

    with atomic(path, overwrite) as temporary:
        with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
            for sheet in itertools.chain.from_iterable(map(_within_limits, sheets)):
                page, widths = book.add_worksheet(_legal(sheet.name, taken)), dict[int, int]()
                for row, cells in enumerate(sheet.rows):
                    for column, cell in enumerate(cells):
                        value = cell if isinstance(cell, Value) else Value(cell)
                        width = _write_cell(page, row, column, value, style)
                        # A line of text runs over the empty cells beside it.
                        widths[column] = max(widths.get(column, 8), width * (len(cells) > 1))
                for column, width in widths.items():
                    page.set_column(column, column, min(width + 3, 50))
                if sheet.is_list:
                    page.freeze_panes(1, 1)
                    page.autofilter(0, 0, len(sheet.rows) - 1, len(widths) - 1)
        temporary.write_bytes(buffer.getvalue())
