"""Choose the sheet of a file that holds its table, and find the table within the limits."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bvarjax.core import limits
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import are_remarks, is_number
from bvarjax.data.files.formats import size
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.formats.sources import Decoding, Sheet, open_sheets
from bvarjax.data.files.layouts.finding import find_tables
from bvarjax.data.files.layouts.table import Column, Hints, TextTable
from bvarjax.data.time.periods import check_steps, read_periods

# A glimpse has no more than so many rows above the table.
_HEADING_ROWS = 100
_FEW_ROWS = 2000


class Found(NamedTuple):
    """A table, and where it came from. `separator` is None if the format has no text numbers."""

    table: TextTable
    path: str
    sheet: str
    kind: str
    separator: str | None


def _series(table: TextTable) -> list[Column]:
    return [x for x in table.columns if not x.restates_dates and not are_remarks(x.cells)]


def _check_glimpse(sheet: Sheet, hints: Hints) -> None:
    """Judge a large sheet's size from some of its rows, laid out as the whole would be."""
    width = sheet.cells // sheet.lines
    if width > limits.PERIODS + _HEADING_ROWS and hints.columns is None:
        size.refuse_size("it", f"about {width:,}", limits.SERIES, "columns", "Set `columns`.")
    if width <= limits.SERIES and sheet.lines <= limits.SERIES:
        return
    most = max(size.GLIMPSE_CELLS // min(width, size.GLIMPSE_WIDTH) // 2, 8)
    for count in sorted({min(most, _FEW_ROWS), most}):
        rows = sheet.glimpse(count)
        table = find_tables([Record(x.line, x.cells[: size.GLIMPSE_WIDTH]) for x in rows], hints)[0]
        periods, dates = len(table.columns[0].cells), {text for _, text in table.labels or ()}
        is_wide = table.layout == "wide" and len(dates) in (0, periods)
        if is_wide or table.layout == "across":  # Only long format takes many rows to show.
            break

    def in_all(count: int) -> int:
        others = len(rows) - count
        return sheet.lines - others if others <= _HEADING_ROWS else count * sheet.lines // len(rows)

    if hints.columns is None:
        count = len(_series(table))
        if table.layout == "across" and in_all(count) > 1.02 * limits.SERIES + _HEADING_ROWS:
            size.refuse_size(
                "it", f"about {in_all(count):,}", limits.SERIES, "series", "Set `columns`."
            )
        if count > limits.SERIES:
            size.check_series(count + max(0, max(len(x.cells) for x in rows) - size.GLIMPSE_WIDTH))
    if is_wide and not hints.aggregates:
        size.check_periods(in_all(periods))


def _tables(sheet: Sheet, hints: Hints) -> list[TextTable]:
    size.check_cells("the table", sheet.cells)
    if sheet.cells > size.GLIMPSE_CELLS:
        try:
            _check_glimpse(sheet, hints)
        except size.TooLargeError:
            raise
        except DataError:  # Whatever else is wrong shows in the whole.
            pass
    rows, guess, descriptions = sheet.content()
    tables = find_tables(rows, hints._replace(descriptions=descriptions))
    if sheet.separator == " " and len({len(x.cells) for x in rows if _is_values(x)}) > 1:
        lengths = {len(row.cells): row.line for row in reversed(rows) if _is_values(row)}
        raise DataError(
            f"line {lengths[min(lengths)]} has {min(lengths)} cells, and others have "
            f"{max(lengths)}. Spaces do not show which is missing: write NA in its place."
        )
    names = [x.name for table in tables for x in table.columns if not x.name.isascii()]
    if guess and names and (hints.columns is None or not all(map(str.isascii, hints.columns))):
        tables[0].notes.append(
            f"the file is not UTF-8, so it was read as {guess}, which gives the names "
            f"{listing(map(repr, names))}. If they look wrong, set `encoding` to the code page "
            "that it was saved in."
        )
    return tables


def _is_values(row: Record) -> bool:
    return len(row.cells) > 1 and all(map(is_number, row.cells[1:]))


def _is_dated(table: TextTable, hints: Hints) -> bool:
    with suppress(DataError):
        if table.labels and len(table.labels) > 2:
            index = read_periods(table.labels, table.date_format, hints.frequency, table.has_codes)
            check_steps(index, table.labels, may_skip=True)
            return True
    return False


def _only_table(sheets: dict[str, Sheet], hints: Hints) -> tuple[str, list[TextTable]]:
    """Pass over notes and indexes: a sheet with dates wins over one with mere numbers."""
    found: dict[str, list[TextTable] | DataError] = {}
    for name, sheet in sheets.items():
        try:
            found[name] = _tables(sheet, hints)
        except size.TooLargeError:
            raise
        except DataError as error:
            found[name] = error
    rivals = [k for k, x in found.items() if isinstance(x, list) and _is_dated(x[0], hints)]
    rivals = rivals or [
        name
        for name, sheet in sheets.items()
        if sum(any(map(is_number, row.cells)) for row in sheet.glimpse(200)) > 2
    ]
    rivals = rivals or list(sheets)
    if len(rivals) > 1:
        raise DataError(
            f"several sheets hold tables: {rivals}. Set sheet={rivals[0]!r} or another, or give a "
            "list of sheets to join."
        )
    if isinstance(tables := found[rivals[0]], DataError):
        raise tables
    return rivals[0], tables


def tables_in(
    path: str, sheet: str | Sequence[str] | None, decoding: Decoding, hints: Hints
) -> list[Found]:
    """Return the tables of the sheets that are named, or of the one sheet that has any."""
    openers = open_sheets(Path(path).expanduser(), decoding)
    wanted = [sheet] if isinstance(sheet, str) else sheet
    for name in wanted or ():
        if "" in openers:
            raise DataError(f"sheet={name!r} needs a workbook, and this file is not one.")
        if name not in openers:
            raise DataError(f"sheet={name!r} is not one of the workbook's: {list(openers)}.")
    sheets = {name: openers[name]() for name in wanted or openers}
    if not wanted:
        sheets = {name: x for name, x in sheets.items() if x.cells}
    if not any(x.cells for x in sheets.values()):
        raise DataError("the file is empty. It needs one row per period and one column per series.")
    hints = hints._replace(name=Path(path).name.partition(".")[0] or hints.name)
    if wanted or len(sheets) == 1:
        chosen = [(name, _tables(x, hints)) for name, x in sheets.items()]
    else:
        chosen = [_only_table(sheets, hints)]
    return [
        Found(table, path, name, sheets[name].kind, sheets[name].separator)
        for name, tables in chosen
        for table in tables
    ]
