"""Find the row of names, and give each series its name."""

import re
from collections.abc import Sequence
from statistics import mode

from bvarjax.core.errors import DataError
from bvarjax.data.cells import is_number
from bvarjax.data.text import Row

DATE_NAME = re.compile(
    r"(sas|observation[_ ]?)?dates?|datum|time([_ ]?period|stamp)?|period|year|quarter|month|obs",
    re.IGNORECASE,
)


def _most_like_names(rows: list[Row]) -> list[Row]:
    """Of stacked header rows, prefer distinct cells to repeated units, and codes to titles."""
    cells = {row.line: [cell for cell in row.cells if cell] for row in rows}
    distinct = [row for row in rows if len(set(cells[row.line])) == len(cells[row.line])]
    return [row for row in distinct if all(map(str.isidentifier, cells[row.line]))] or distinct


def find_header(above: list[Row], width: int, column: int | None, notes: list[str]) -> Row | None:
    """Return the row that names the most columns. Titles and notes fill fewer."""

    def count(row: Row) -> int:
        return sum(bool(cell) for i, cell in enumerate(row.cells[:width]) if i != column)

    rivals = [row for row in above if count(row) and not row.is_comment()]
    rivals = rivals or [row for row in above if count(row) and len(row.cells) == width]
    if not rivals:
        return above[-1] if above and width == 2 and len(above[-1].cells) == 1 else None
    most = max(map(count, rivals))
    titled = [row for row in rivals if DATE_NAME.fullmatch(row.cell(column or 0))]
    titled = [row for row in titled if len(row.cells) >= width]
    rivals = titled if len(titled) == 1 else [row for row in rivals if count(row) == most]
    if len(rivals) > 1 and not any(row.cell(column or 0) for row in rivals):
        best = _most_like_names(rivals)
        if len(best) == 1:
            others = " or ".join(f"header={row.line}" for row in rivals if row is not best[0])
            notes.append(
                f"the names were taken from line {best[0].line}. For others, set {others}."
            )
            rivals = best
    values = [
        row
        for row in above
        if row.line > rivals[0].line and any(map(is_number, row.cells)) and not row.is_comment()
    ]
    if len(rivals) > 1:
        raise DataError(
            f"the names of the series may be on line {rivals[0].line} ({rivals[0].excerpt()}) or "
            f"on line {rivals[1].line} ({rivals[1].excerpt()}). Choose a line with "
            f"header={rivals[0].line} or header={rivals[1].line}."
        )
    if values:
        raise DataError(
            f"line {values[0].line} ({values[0].excerpt()}) has numbers but is not a row of data "
            'or of codes, which starts with "transform". Correct or remove the line, or skip it '
            f"with header={rivals[0].line}."
        )
    return rivals[0]


def lacks_corner(named: Row, body: list[Row], column: int | None) -> bool:
    """Whether the header has no cell above the row labels, as R writes tables."""
    labelled = column == 0 or counts_rows(body, 0)
    has_last = any(row.cells[-1] for row in body)
    return labelled and has_last and not DATE_NAME.fullmatch(named.cells[0])


def series_names(body: list[Row], named: Row | None, used: set[int]) -> dict[int, str]:
    """Return the name of each column that is not `used` for dates, a row number or empty."""
    width = max(len(row.cells) for row in body)
    if named is None:
        usual = mode(len(row.cells) for row in body)
        kept = [i for i in range(width) if i < usual - 1 or any(row.cell(i) for row in body)]
        names = {i: f"y{n}" for n, i in enumerate((i for i in kept if i not in used), 1)}
        named = Row(0, [names.get(i, "") if i < usual else "" for i in range(width)])
    names = {}
    for i in range(max(width, len(named.cells))):
        name = named.cell(i)
        is_counter = i == 0 and (not name or DATE_NAME.fullmatch(name)) and counts_rows(body, 0)
        if i in used or is_counter:
            continue
        if name:
            names[i] = name
        elif row := next((row for row in body if row.cell(i)), None):
            raise DataError(
                f"column {i + 1} has {row.cell(i)!r} on line {row.line} but no name. Name the "
                "column, or put quotes around numbers and names that contain the separator."
            )
    if not names:
        raise DataError("the file has dates but no series. Add one column for each series.")
    needed = max(names) + 1
    if short := next((row for row in body if len(row.cells) < needed), None):
        raise DataError(
            f"line {short.line} ({short.excerpt()}) has {len(short.cells)} cells, but the table "
            f"has {needed} columns. Complete the line, with empty cells for missing values, or "
            "remove it."
        )
    return names


def counts_rows(rows: Sequence[Row], column: int) -> bool:
    """Whether the column only numbers the rows."""
    cells = [row.cell(column) for row in rows]
    return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))
