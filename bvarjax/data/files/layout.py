"""Find the table among a file's rows, whatever its layout."""

from dataclasses import replace

from bvarjax.core.errors import DataError
from bvarjax.data.files import blocks, sdmx
from bvarjax.data.files.across import across_table, dates_across
from bvarjax.data.files.cells import is_number
from bvarjax.data.files.dating import REGULAR, Dating, find_dates, titled_dates
from bvarjax.data.files.header import counts_rows
from bvarjax.data.files.long import long_tables
from bvarjax.data.files.releases import newest_releases
from bvarjax.data.files.table import LAYOUTS, Hints, Table
from bvarjax.data.files.text import Row
from bvarjax.data.files.wide import wide_table
from bvarjax.data.files.years import seasons_of, unfolded
from bvarjax.data.periods import rows_of_frequency


def find_tables(rows: list[Row], hints: Hints) -> list[Table]:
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
    if table is None and down and (apart := blocks.side_by_side(filled, down, named)):
        return blocks.tables_of(rows, apart, lambda own: find_tables(own, hints))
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


def _across(rows: list[Row], down: Dating | None, hints: Hints) -> Table | None:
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


def _promised(filled: list[Row], named: Row | None, hints: Hints) -> Dating | None:
    """Return the column that a heading or `date_format` says has dates, though none were seen."""
    column = titled_dates([named, *filled] if named else filled)
    numeric = [row for row in filled if any(map(is_number, row.cells))]
    if column is not None and counts_rows(numeric, column):
        return None
    if column is None and hints.date_format is None:
        return None
    return Dating((column or 0,), filled, hints.date_format, 0, 0.0)


def _of_one_frequency(table: Table, hints: Hints) -> Table:
    if table.labels is None:
        return table
    rows = rows_of_frequency(table.labels, table.date_format, hints.frequency, table.notes)
    return table if len(rows) == len(table.labels) else table.take(rows)
