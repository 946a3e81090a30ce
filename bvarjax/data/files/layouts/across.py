"""Read a table whose dates run across the top, with a row per series."""

from collections.abc import Sequence

from bvarjax.data.files.cells import is_number, is_text
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.formats.size import check_series
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.dating import REGULAR, Dating, find_dates
from bvarjax.data.files.layouts.keys import titles_of
from bvarjax.data.files.layouts.table import Column, Hints, TextTable
from bvarjax.data.time.dates import spellings

# The dates are looked for in so many rows, and at first in so many columns.
_TOP_ROWS, _FIRST_COLUMNS = 40, 200


def _transposed(rows: Sequence[Record], width: int) -> list[Record]:
    """Return a row for each column, whose `line` is the column's position."""
    return [Record(i, [row.cell(i) for row in rows]) for i in range(width)]


def dates_across(filled: list[Record], hints: Hints) -> Dating | None:
    """Return regular dates in the top rows. Its `columns` are positions in `filled`."""
    top = filled[:_TOP_ROWS]
    width = max(len(row.cells) for row in top)
    for count in sorted({min(width, _FIRST_COLUMNS), width}):
        found = find_dates(_transposed(top, count), None, hints.date_format)
        if found is None or max(found.columns) == len(filled) - 1:
            return None
        written = sum(map(bool, top[found.columns[-1]].cells[:count]))
        is_clear = found.regularity >= REGULAR and (found.dates > 2 or written == found.dates + 1)
        if not is_clear and hints.layout != "across":
            return None
    return found


def across_table(filled: list[Record], dating: Dating, hints: Hints) -> TextTable | None:
    form, top = dating.date_format, [filled[i] for i in dating.columns]
    dates = {x.line: x.cell(dating.columns[0]) for x in dating.rows}
    places = [i for i, text in dates.items() if spellings(text, form)]
    below = [
        x for i, x in enumerate(filled) if i > max(dating.columns) and i not in dating.releases
    ]
    body, units, notes = _body(below, top, places)
    notes += dating.notes
    if not body:
        return None
    if hints.columns is None:
        check_series(len(body))
    others = sorted(dates.keys() - places)
    labelling = [i for i in others if i < places[0] or any(is_text(x.cell(i)) for x in body)]
    labelling = [i for i in labelling if not places[0] < i < places[-1]]
    for i in others:
        if i not in labelling and any(is_number(row.cell(i)) for row in body):
            notes.append(f"column {i + 1} ({dates[i]!r}) has no date, and was left out.")
    headings, keys = list[str](), list[Sequence[str]]()
    for i in labelling:
        heading, cells = top[-1].cell(i) or top[0].cell(i), [row.cell(i) for row in body]
        # Eurostat packs the keys into one cell, under a heading like "freq,unit,geo\TIME_PERIOD".
        names = heading.partition("\\")[0].split(",") if "\\" in heading else [heading]
        parts = [cell.split(",") if len(names) > 1 else [cell] for cell in cells]
        if any(len(own) != len(names) for own in parts):
            names, parts = [heading], [[cell] for cell in cells]
        headings += names
        keys += zip(*parts, strict=True)
    titles = titles_of(headings, keys, [row.line for row in body], "")
    columns = [
        Column(
            title._replace(unit=title.unit or unit),
            [row.cell(i) for i in places],
            [row.line] * len(places),
            row.line,
        )
        for title, unit, row in zip(titles, units, body, strict=True)
    ]
    where = f"line{'s' * (len(top) > 1)} {' and '.join(str(x.line) for x in sorted(top))}"
    labels = [(top[0].line, dates[i]) for i in places]
    return TextTable("across", labels, columns, where, form, notes=notes)


def _body(
    rows: list[Record], top: list[Record], places: list[int]
) -> tuple[list[Record], list[str], list[str]]:
    """Return the rows of numbers, the unit that stands above each, and notes."""
    body, units, unit = list[Record](), list[str](), ""
    labels = [
        tuple(x.cells[: places[0]]) for x in rows if any(is_number(x.cell(i)) for i in places)
    ]
    for row in rows:
        cells = [row.cell(i) for i in places]
        if any(row.cells == x.cells for x in top):  # The heading again, above further series.
            own = [x for x in labels if x != tuple(row.cells[: places[0]])]
            if len(set(own)) == len(own):
                continue
        dated = sum(is_text(cell) and bool(spellings(cell)) for cell in cells[:_FIRST_COLUMNS])
        if dated > 1 or cells == [top[0].cell(i) for i in places]:
            note = (
                f"another table begins on line {row.line}, and was left out. To read it, set "
                f"header={row.line}."
            )
            return body, units, [note]
        if any(map(is_number, cells)):
            body.append(row)
            units.append(unit)
        elif words.is_unit(cells[0]):
            unit = cells[0]
    return body, units, []
