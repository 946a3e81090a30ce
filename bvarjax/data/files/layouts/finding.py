"""Find the table among a file's rows, whatever its layout."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import is_missing, is_number, is_text
from bvarjax.data.files.formats import sdmx
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.across import across_table, dates_across
from bvarjax.data.files.layouts.dating import REGULAR, Dating, find_dates, titled_dates
from bvarjax.data.files.layouts.header import counts_rows
from bvarjax.data.files.layouts.long import long_tables
from bvarjax.data.files.layouts.release_dates import newest_releases
from bvarjax.data.files.layouts.table import LAYOUTS, Hints, TextTable
from bvarjax.data.files.layouts.wide import wide_table
from bvarjax.data.files.layouts.years import seasons_of, unfolded
from bvarjax.data.time.dates import spellings
from bvarjax.data.time.periods import rows_of_frequency

# So many rows from each end show what a column holds.
_SAMPLE, _MOSTLY = 30, 0.8


def find_tables(rows: list[Record], hints: Hints) -> list[TextTable]:
    """Return the file's table. Long format gives one for each frequency, and so many columns of
    dates give so many."""
    named, header, rows = None, hints.header, sdmx.plain_rows(rows)
    if header:
        named = next((row for row in rows if row.line == header and any(row.cells)), None)
        if named is None:
            raise DataError(f"header={header} must be the line, counted from 1, of the names.")
    filled = [x for x in rows if x.line > (header or 0) and any(x.cells) and not x.is_comment()]
    if not any(is_number(cell) for row in filled for cell in row.cells):
        raise DataError(
            "the file has no rows of numbers. It needs one row per period and one column per "
            "series, with plain numbers set apart by commas, semicolons or tabs."
        )
    down = None if hints.layout == "across" else find_dates(filled, named, hints.date_format)
    table = _across([named, *filled] if named else filled, down, hints)
    if table is None and down and (apart := side_by_side(filled, down, named)):
        return tables_of(rows, apart, lambda own: find_tables(own, hints))
    if table is None:
        table = wide_table(rows, filled, named, down or _promised(filled, named, hints), hints)
        table = newest_releases(table, down.releases if down else {})
    if table.layout == "wide" and hints.layout in (None, "years"):
        table = unfolded(table, rows, hints.name) or table
    tables = None
    if table.layout != "across" and hints.layout != "wide":
        tables = long_tables(table, hints)
    tables = tables or [_of_one_frequency(table, hints)]
    if hints.layout not in (None, tables[0].layout):
        raise DataError(
            f'layout="{hints.layout}" means {LAYOUTS[hints.layout or ""]}, and no such table was '
            "found. Leave `layout` out, or give the line of the headings with `header`."
        )
    return tables


def _across(rows: list[Record], down: Dating | None, hints: Hints) -> TextTable | None:
    """Dates that run down win, unless they are few or irregular, as in a column of base years."""
    is_dated = down and down.regularity >= REGULAR and down.dates > 2
    if hints.layout in ("wide", "long") or hints.header == 0:
        return None
    if is_dated and down and 4 * down.dates > len(rows):
        return None
    dating = dates_across(rows, hints)
    if not dating or (down and 2 * down.dates > len(rows) and dating.dates < 3):
        return None
    table = across_table(rows, dating, hints)
    if table is None:
        return None
    if hints.layout != "across" and seasons_of([column.name for column in table.columns]):
        return unfolded(replace(table, layout="wide"), rows, hints.name) or table
    return table


def _promised(filled: list[Record], named: Record | None, hints: Hints) -> Dating | None:
    """Return the column that a heading or `date_format` says has dates, though none were seen."""
    column = titled_dates([named, *filled] if named else filled)
    numeric = [row for row in filled if any(map(is_number, row.cells))]
    if column is not None and counts_rows(numeric, column):
        return None
    if column is None and hints.date_format is None:
        return None
    return Dating((column or 0,), filled, hints.date_format, 0, 0.0)


def _of_one_frequency(table: TextTable, hints: Hints) -> TextTable:
    if table.labels is None:
        return table
    rows = rows_of_frequency(table.labels, table.date_format, hints.frequency, table.notes)
    return table if len(rows) == len(table.labels) else table.take(rows)


def side_by_side(rows: list[Record], dating: Dating, named: Record | None) -> list[range]:
    """Return the columns of each table, if there are several and their dates differ."""
    own, form = dating.columns[0], dating.date_format
    body = [row for row in rows if spellings(row.cell(own), form)]
    if len(dating.columns) > 1 or not body:
        return []
    above = [row for row in rows if row.line < body[0].line][-3:] + ([named] if named else [])
    sample, in_words = body[:_SAMPLE] + body[_SAMPLE:][-_SAMPLE:], is_text(body[0].cell(own))
    dated, numeric, width = [], [], max(len(row.cells) for row in sample)
    for i in range(width):
        cells = [cell for row in sample if not is_missing(cell := row.cell(i))]
        titles = [row.cell(i) for row in above]
        is_titled = any(x in words.DATE for x in titles)
        if not cells or (spellings(cells[0], form) and any(x in words.RELEASE for x in titles)):
            continue
        if is_number(cells[0]) and not (i == own or (is_titled and not in_words)):
            numeric.append(i)
        elif len({x for x in cells if spellings(x, form)}) > max(1, _MOSTLY * len(cells)):
            dated.append(i)
    if own not in dated or not any(row.cell(i) != row.cell(own) for i in dated for row in body):
        return []
    dates_lead = not numeric or dated[0] < numeric[0]
    edges = [0, *dated[1:], width] if dates_lead else [0, *(i + 1 for i in dated)]
    blocks = [range(*pair) for pair in pairwise(edges)]
    is_whole = numeric and numeric[-1] < edges[-1]
    return blocks if is_whole and all(any(i in x for i in numeric) for x in blocks) else []


def _cut(row: Record, block: range, width: int) -> Record:
    return Record(row.line, [row.cell(i) for i in block[:width]] if row.cells else [])


def tables_of(
    rows: list[Record], blocks: list[range], find: Callable[[list[Record]], list[TextTable]]
) -> list[TextTable]:
    """Read each block. Names that repeat, like PX_LAST, give way to the titles above them."""
    tables, titles = list[TextTable](), list[list[str]]()
    for block in blocks:
        width = 1 + max(n for n, i in enumerate(block) if any(row.cell(i) for row in rows))
        own = [_cut(row, block, width) for row in rows]
        for table in find(own):
            columns = [replace(x, place=x.place + block.start) for x in table.columns]
            where = f"the table in columns {block.start + 1} to {block.start + width}"
            tables.append(replace(table, columns=columns, dates_at=where))
            top = [row for row in own if row.line < min(table.columns[0].lines)]
            titles.append([cell for row in top for cell in row.cells if is_text(cell)])
    names = [column.name for table in tables for column in table.columns]
    is_unnamed = all(table.columns[0].name == "y1" for table in tables)
    if len(set(names)) == len(names):
        return tables
    shared, count = set.intersection(*map(set, titles)), 0
    for table, texts in zip(tables, titles, strict=True):
        title = next((x for x in texts if x not in shared), "")
        for place, column in enumerate(table.columns):
            count += 1
            name = f"y{count}" if is_unnamed else column.name
            if title and (is_unnamed or names.count(column.name) > 1):
                name = title if len(table.columns) == 1 else f"{title} {name}"
            table.columns[place] = column.titled(name=name)
    return tables
