"""Find the names of the series, their titles and their units, in the rows above a table."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import accumulate, pairwise, zip_longest
from typing import NamedTuple

from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import is_number, is_text
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.layouts import words
from bvarjax.data.time.dates import spellings

_CODE = re.compile(r"[^\W\d][\w.$@/-]*")


def is_metadata(label: str) -> bool:
    """Haver's labels start with a point, as in .GEO1."""
    kinds = (words.TECHNICAL, words.IDENTIFIER, words.UNIT, words.FREQUENCY)
    return bool(re.match(r"\.[A-Za-z]", label)) or any(label in kind for kind in kinds)


class Heading(NamedTuple):
    """The rows above a table, and the columns of it that hold no series."""

    rows: list[Record]
    # The first holds the dates, and in these rows it holds a label such as "Units".
    used: Sequence[int]
    # The usual and the greatest number of cells in the table's rows.
    width: int
    widest: int

    def label(self, row: Record) -> str:
        own, first = row.cell(min(self.used, default=0)), row.cell(0)
        # The labels may stand above a second column of dates, to the left.
        return first if not own and is_metadata(first) else own

    def cells(self, row: Record) -> list[str]:
        return [x for i, x in enumerate(row.cells[: self.widest]) if x and i not in self.used]

    def are_units(self, row: Record) -> bool:
        cells = self.cells(row)
        return self.label(row) in words.UNIT or 2 * sum(map(words.is_unit, cells)) > len(cells)

    def may_name(self, row: Record) -> bool:
        """Whether a row holds words, and is not labelled as something that names nothing."""
        label, cells = self.label(row), self.cells(row)
        if label in words.TECHNICAL or label in words.FREQUENCY or self.are_units(row):
            return False
        return 2 * sum(is_text(x) and not spellings(x) for x in cells) > len(cells)


def _repeats(row: Record, earlier: Record) -> bool:
    """Whether a row is a heading again, whatever its case and with few names changed."""
    pairs = [
        (a.casefold(), b.casefold()) for a, b in zip_longest(row.cells, earlier.cells, fillvalue="")
    ]
    same = sum(a == b for a, b in pairs if a)
    return same > 1 and same >= 0.8 * sum(map(any, pairs))


def _rivals(heading: Heading) -> list[Record]:
    """Return the rows that name the most columns. Titles and notes fill fewer."""
    filled = [row for row in heading.rows if heading.cells(row)]
    filled = [
        x for n, x in enumerate(filled) if not (n < 50 and any(_repeats(x, y) for y in filled[:n]))
    ]
    rivals = [row for row in filled if not row.is_comment()]
    rivals = rivals or [row for row in filled if len(row.cells) == heading.width]
    over_dates = heading.used[0] if heading.used else 0
    titled = [
        x for x in rivals if x.cell(over_dates) in words.DATE and len(x.cells) >= heading.width
    ]
    keyed = [row for row in rivals if heading.label(row) in words.IDENTIFIER]
    most = max((len(heading.cells(row)) for row in rivals), default=0)
    if len(titled) == 1 and (not keyed or not heading.are_units(titled[0])):
        return titled
    return [row for row in rivals if len(heading.cells(row)) == most]


def _best(heading: Heading, rivals: list[Record], notes: list[str]) -> Record:
    """Of stacked rows, prefer distinct cells to repeated ones, and codes to titles."""
    worded = [row for row in rivals if heading.may_name(row)] or rivals
    worded = [x for x in worded if any(map(str.isalpha, "".join(heading.cells(x))))] or worded
    distinct = [x for x in worded if len(set(heading.cells(x))) == len(heading.cells(x))]
    for kind in (words.IDENTIFIER, words.TITLE):
        for row in distinct:
            if heading.label(row) in kind and (kind is words.IDENTIFIER or len(distinct) == 1):
                return row
    if not distinct:
        return _combined(heading, worded[-1])
    codes = [row for row in distinct if all(map(_CODE.fullmatch, heading.cells(row)))]
    shouted = [row for row in codes if not any(map(str.istitle, heading.cells(row)))]
    best = (shouted or codes or distinct[:1])[-1]
    plain = [row for row in distinct if not heading.label(row).startswith(".")]
    best = best if best in plain or not plain else plain[0]
    if others := [f"header={row.line}" for row in plain if row is not best]:
        notes.append(
            f"the names were taken from line {best.line}. For others, set {' or '.join(others)}."
        )
    return best


def _or_left(left: str, cell: str) -> str:
    """A merged cell has its text in its first column alone."""
    return cell or left


def _combined(heading: Heading, named: Record) -> Record:
    """Tell repeated names apart by the rows around them, as countries stand above their series."""
    names = list(named.cells)
    for row in reversed(heading.rows):
        cells = heading.cells(Record(0, names))
        if len(set(cells)) == len(cells):
            break
        if row is not named and len(set(heading.cells(row))) > 1 and heading.may_name(row):
            own = ["" if i in heading.used else row.cell(i) for i in range(len(names))]
            merged: list[str] = list(accumulate(own, _or_left))
            names = [
                f"{group} {name}".strip() if name and i not in heading.used else name
                for i, (group, name) in enumerate(zip(merged, names, strict=True))
            ]
    return Record(named.line, names)


def find_names(heading: Heading, notes: list[str]) -> Record | None:
    """Return the row of names, if there is one."""
    above, rivals = heading.rows, _rivals(heading)
    if not rivals:
        return above[-1] if above and heading.width == 2 and len(above[-1].cells) == 1 else None
    named = _best(heading, rivals, notes) if len(rivals) > 1 else _combined(heading, rivals[0])
    below = [row for row in above if row.line > named.line and not row.is_comment()]
    in_metadata = sum(bool(heading.label(x)) and not any(map(is_number, x.cells)) for x in below)
    # Several labelled rows are metadata even if all hold numbers.
    in_metadata += sum(heading.label(x).replace(" ", "").isalpha() for x in below) > 1
    for row in below:
        label = heading.label(row).lower()
        may_be_data = not label or re.search(r"\d", label) or not in_metadata
        if any(map(is_number, row.cells)) and not is_metadata(label):  # noqa: SIM102
            if may_be_data or get_close_matches(label, ["transform"]):
                raise DataError(
                    f"line {row.line} ({row.excerpt()}) has numbers but is not a row of data "
                    'or of codes, which starts with "transform". Correct or remove the line, or '
                    f"skip it with header={named.line}."
                )
    return named


def find_titles(heading: Heading, named: Record | None) -> tuple[Record, Record]:
    """Return rows with each series' description and its unit. Their cells may be empty."""
    rows = [x for x in heading.rows if heading.cells(x) and not (named and x.line == named.line)]
    full = [row for row in rows if 2 * len(heading.cells(row)) >= heading.width - len(heading.used)]
    units = [row for row in rows if heading.label(row) in words.UNIT]
    units = units or [row for row in full if heading.are_units(row)]
    titles = [
        x for kind in (words.TITLE, words.DESCRIPTION) for x in rows if heading.label(x) in kind
    ]
    plain = [x for x in full if not heading.label(x) or heading.label(x) in words.DATE]
    titles = titles or [row for row in plain if heading.may_name(row)]
    nothing = Record(0, [])
    title, unit = next(iter(titles), nothing), next(iter(units), nothing)
    if named and not titles:  # FRED's workbooks list each name with its title.
        listed = {row.cells[0]: row.cell(1) for row in rows}
        title = Record(0, [listed.get(name, "") if name else "" for name in named.cells])
    for row in rows:
        if heading.label(row).lower() == "preunit":
            unit = Record(0, [row.cell(i) + unit.cell(i) for i in range(heading.widest)])
    return title, unit


def lacks_corner(named: Record, body: list[Record], column: int | None) -> bool:
    """Whether the header has no cell above the row labels, as R writes tables."""
    labelled = column == 0 or counts_rows(body, 0)
    has_last = any(row.cells[-1] for row in body)
    if column and has_last and named.cells[0] not in words.COUNTER and numbers_rows(body, ""):
        return True
    return labelled and has_last and named.cells[0] not in words.DATE


def numbers_rows(rows: Sequence[Record], name: str) -> bool:
    """Whether the first column holds the rows' numbers, as R and pandas write them.

    A table that was cut or sorted keeps its old numbers, under an empty or a made-up name.
    """
    cells = [row.cell(0) for row in rows]
    if not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    if re.fullmatch(r"|Unnamed: 0|\.\.\.1|V1|rownames?", name):
        return len(set(cells)) == len(cells)
    return name in words.COUNTER and {int(b) - int(a) for a, b in pairwise(cells)} in ({1}, {-1})


def counts_rows(rows: Sequence[Record], column: int) -> bool:
    """Whether the column only numbers the rows."""
    return any(
        all(row.cell(column) == str(n) for n, row in enumerate(rows, start)) for start in (0, 1)
    )
