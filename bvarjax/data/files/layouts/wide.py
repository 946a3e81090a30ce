"""Read a table with a row per period: its body, its names and its codes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from statistics import mode

import numpy as np

from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import are_remarks, is_number, is_text, to_number
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.layouts import header, words
from bvarjax.data.files.layouts.dating import Dating, restates
from bvarjax.data.files.layouts.table import Column, Hints, TextTable, Title
from bvarjax.data.time.dates import spellings
from bvarjax.data.time.periods import unit_of

# FRED-QD deflates these, and FRED-MD has them in current dollars under the same names.
_DEFLATED = {
    "OILPRICEx": ("Real oil price (WTI)", "real dollars a barrel"),
    "AMDMNOx": ("Real new orders for durables", "millions of real dollars"),
    "AMDMUOx": ("Real unfilled orders for durables", "millions of real dollars"),
    "ANDENOx": ("Real new orders for civilian capital goods", "millions of real dollars"),
}


def wide_table(
    rows: list[Record],
    filled: list[Record],
    named: Record | None,
    dating: Dating | None,
    hints: Hints,
) -> TextTable:
    """`filled` are the rows below `named` that are neither empty nor comments."""
    notes = list(dating.notes if dating else ())
    used = dating.columns if dating else ()
    if dating:
        body = _dated_body(dating, notes)
    else:
        body = _undated_body(filled, rows[rows.index(named) + 1 :] if named else rows, hints.header)
    above = [row for row in rows if row.line < body[0].line and any(row.cells)]
    above = _since_last_table(above, dating) if named else above
    lengths = [len(row.cells) for row in body]
    heading = header.Heading(above, used, mode(lengths), max(lengths))
    codes = next((row for row in above if _labelled(heading, row, words.CODES)), None)
    heading = heading._replace(
        rows=[x for x in above if x is not codes and not _labelled(heading, x, words.FACTORS)]
    )
    if hints.header is None:
        named = header.find_names(heading, notes)
    column = used[0] if used else None
    if named and len(named.cells) == heading.width - 1 and header.lacks_corner(named, body, column):
        named = Record(named.line, ["", *named.cells])
    if named and not dating and not codes:
        codes, body = _unlabelled_codes(body, notes)
    columns = _columns(body, named or _numbered(body, heading), heading, codes, dating)
    columns = [
        x.titled(description=hints.descriptions.get(x.name) or x.title.description) for x in columns
    ]
    if any(_labelled(heading, row, words.FACTORS) for row in above):  # Only FRED-QD has that row.
        columns = [
            replace(x, title=Title(x.name, *_DEFLATED[x.name])) if x.name in _DEFLATED else x
            for x in columns
        ]
    _check_short_rows(body, columns[-1].place, dating is not None, notes)
    if not dating:
        return TextTable("wide", None, columns, has_codes=bool(codes), notes=notes)
    labels = [(row.line, row.cell(used[0])) for row in body]
    places = " and ".join(
        f"{i + 1} ({named.cell(i)})" if named and named.cell(i) else f"{i + 1}"
        for i in sorted(used)
    )
    where = f"column{'s' * (len(used) > 1)} {places}"
    twice = any(column.restates_dates for column in columns)
    return TextTable("wide", labels, columns, where, dating.date_format, bool(codes), notes, twice)


def _labelled(heading: header.Heading, row: Record, label: words.Words) -> bool:
    return heading.label(row) in label and any(map(is_number, row.cells))


def _since_last_table(above: list[Record], dating: Dating | None) -> list[Record]:
    """Drop an earlier table, with its heading, from the rows above the one that was asked for."""
    dated = [n for n, row in enumerate(above) if dating and spellings(row.cell(dating.columns[0]))]
    return above[dated[-1] + 1 :] if dated else above


def _span(rows: list[Record], is_data: Callable[[Record], bool]) -> list[Record]:
    first = next((n for n, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        return []
    return rows[first : len(rows) - next(n for n, row in enumerate(rows[::-1]) if is_data(row))]


def _dated_body(dating: Dating, notes: list[str]) -> list[Record]:
    rows, column, form = dating.rows, dating.columns[0], dating.date_format
    width = mode(len(row.cells) for row in rows if any(map(is_number, row.cells)))

    def values(row: Record) -> list[str]:
        return [cell for i, cell in enumerate(row.cells) if i not in dating.columns]

    def is_data(row: Record) -> bool:
        label, others = row.cell(column), values(row)
        has_numbers, is_full = any(map(is_number, others)), len(row.cells) >= width
        if spellings(label, form):
            return has_numbers or (is_full and any(others))
        # A row of numbers with a misspelled date stays in, so that the date is reported.
        has_digit = bool(re.search(r"\d", label)) and not header.is_metadata(label)
        return has_digit and has_numbers and is_full and not any(map(is_text, others))

    body = _span(rows, is_data) or _span(
        rows, lambda row: bool(re.match(r"\W*\w{0,9}\W?\d", row.cell(column))) and any(values(row))
    )
    if not body:
        raise DataError(
            f"no row has both a date like 1990Q3 or 1990-07-01 in column {column + 1} and a "
            'number. Add the series, or describe the dates with an option like date_format="%b-%y".'
        )
    last = body[-1].line
    above = [row for row in rows if row.line < body[0].line]
    # A heading that comes again may bring its rows of codes along.
    coded = [row.cells for row in above if any(map(is_number, row.cells))]
    body = [row for row in body if row.cells not in coded] if coded else body
    body, is_whole = _first_table(body, above, dating, notes)
    for row in rows if is_whole else []:
        if row.line <= last or not any(values(row)):
            continue
        if spellings(row.cell(column), form):
            body.append(row)
        elif any(map(is_number, values(row))) and len(row.cells) >= width:
            notes.append(f"line {row.line} ({row.cell(column)!r}) has no date, and was left out.")
    return body


def _is_again(row: Record, earlier: Record) -> bool:
    """Below a table, a heading with any other name starts another."""
    return [x.casefold() for x in row.cells] == [x.casefold() for x in earlier.cells]


def _first_table(
    body: list[Record], above: list[Record], dating: Dating, notes: list[str]
) -> tuple[list[Record], bool]:
    """End the body where another table begins, and say whether none does.

    The same heading again, above new dates or series of the same kind, is only a new page.
    """
    column, form = dating.columns[0], dating.date_format
    kept: list[Record] = []
    between: list[Record] = []
    seen: set[str] = set()

    def is_new(row: Record) -> bool:
        """In long format, the words beside a date tell the series."""
        label, texts = row.cell(column), list(filter(is_text, row.cells))
        others = (x for x in kept if x.cell(column) == label)
        return label not in seen or all(list(filter(is_text, x.cells)) != texts for x in others)

    for row in body:
        label = row.cell(column)
        if kept and not spellings(label, form) and not any(map(is_number, row.cells)):
            between.append(row)
            continue
        names = [x for x in between if any(x.cells[:column] + x.cells[column + 1 :])]
        if names:
            goes_on = unit_of(label, form) == unit_of(kept[-1].cell(column), form)
            if not (goes_on and is_new(row) and any(_is_again(names[-1], x) for x in above)):
                notes.append(
                    f"another table begins on line {between[0].line} ({between[0].excerpt()}), and "
                    f"was left out. To read it, set header={names[-1].line}."
                )
                return kept, False
        elif between and label in seen:  # A title alone, as above the next country's rows.
            kept += between
        between = []
        kept.append(row)
        seen.add(label)
    return kept, True


def _undated_body(filled: list[Record], rows: list[Record], header: int | None) -> list[Record]:
    numeric = [row for row in filled if any(map(is_number, row.cells))]
    width = mode(len(row.cells) for row in reversed(numeric))

    def is_data(row: Record) -> bool:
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


def _unlabelled_codes(body: list[Record], notes: list[str]) -> tuple[Record | None, list[Record]]:
    """Find the codes of a FRED file that has lost its dates, and with them their label.

    They are whole numbers up to 7, after any row of zeros and ones, and unlike the values below.
    """

    def numbers(row: Record) -> list[float | None]:
        return [to_number(cell.replace(",", "."), ".") for cell in row.cells]

    first = int(set(numbers(body[0])) <= {0, 1})
    later = body[first + 1 : first + 13]
    if len(later) < 3 or not {0} != set(codes := numbers(body[first])) <= set(range(8)):
        return None, body
    far = 0
    for code, *cells in zip(codes, *map(numbers, later), strict=False):
        values = np.array([x for x in cells if x is not None and abs(x) < 1e100])
        if len(values) > 1 and code:
            far += abs(values[0] - code) > max(7, 10 * np.abs(np.diff(values)).mean())
    if 3 * far < len(codes):
        return None, body
    notes.append(
        f"line {body[first].line} ({body[first].excerpt()}) was read as FRED's transformation "
        "codes, and the rows have no dates. Keep the column `sasdate` to have them."
    )
    return body[first], body[first + 1 :]


def _numbered(body: list[Record], heading: header.Heading) -> Record:
    """Return the names y1, y2 and so on, for a table that has none."""
    usual = heading.width
    kept = [i for i in range(usual) if i < usual - 1 or any(row.cell(i) for row in body)]
    names = {i: f"y{n}" for n, i in enumerate((i for i in kept if i not in heading.used), 1)}
    return Record(0, [names.get(i, "") for i in range(usual)])


def _columns(
    body: list[Record],
    named: Record,
    heading: header.Heading,
    codes: Record | None,
    dating: Dating | None,
) -> list[Column]:
    """Return each column that is not used for the dates, and has a name."""
    lines, columns = [row.line for row in body], []
    cells: list[Sequence[str]] = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    cells += [[""] * len(body)] * (len(named.cells) - len(cells))
    descriptions, units = header.find_titles(heading, named)
    for i, own in enumerate(cells):
        name = named.cell(i)
        counts = (
            i == 0 and (name in words.COUNTER or name in words.DATE) and header.counts_rows(body, 0)
        )
        counts = counts or (i == 0 and dating is not None and header.numbers_rows(body, name))
        if i in heading.used or (not name and (counts or not any(own))):
            continue
        again = counts or bool(
            dating and restates(name, own, cells[dating.columns[0]], dating.date_format)
        )
        if not name and not again and not are_remarks(own):
            row = next(row for row in body if row.cell(i))
            raise DataError(
                f"column {i + 1} has {row.cell(i)!r} on line {row.line} but no name. Name the "
                "column, or put quotes around numbers and names that contain the separator."
            )
        code = to_number(codes.cell(i).replace(",", "."), ".") if codes else None
        title = Title(name or f"column {i + 1}", descriptions.cell(i), units.cell(i))
        whole = int(code) if code is not None and code.is_integer() else None
        columns.append(Column(title, own, lines, i + 1, whole, again))
    if all(column.restates_dates for column in columns):
        raise DataError("the file has dates but no series. Add one column for each series.")
    return columns


def _check_short_rows(body: list[Record], needed: int, is_dated: bool, notes: list[str]) -> None:
    """Many writers leave out the empty cells that end a row. One short row alone is suspect."""
    short = [row for row in body if len(row.cells) < needed]
    if not short or (is_dated and len(short) > 1):
        return
    found = (
        f"line {short[0].line} ({short[0].excerpt()}) has {len(short[0].cells)} cells, but the "
        f"table has {needed} columns."
    )
    if not is_dated or any(len(x.cells) >= needed and not x.cells[needed - 1] for x in body):
        raise DataError(
            f"{found} Complete the line, with empty cells for missing values, or remove it."
        )
    notes.append(f"{found} The rest were read as missing. Check that the file was not cut short.")
