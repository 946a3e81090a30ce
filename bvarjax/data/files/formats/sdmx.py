"""SDMX-CSV: carry out its actions and multipliers, so that plain long format is left."""

import re
from typing import NamedTuple

from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import bare, is_number
from bvarjax.data.files.formats.records import Record
from bvarjax.data.files.layouts import words

_TOP_ROWS = 20
_ID = re.compile(r"[A-Z][A-Z0-9_.\[\];]*")
# The columns that may stand among the dimensions, and are none.
_NO_DIMENSION = re.compile(
    r"STRUCTURE(\[.\])?|STRUCTURE_NAME|ACTION|(SERIES_)?KEY|(OBS|CONF)_.*|UNIT_MULT.*|DECIMALS"
    r"|LAST.UPDATE|VALID_?(FROM|TO)|TITLE.*"
)
_POWERS = {
    "units": 0,
    "tens": 1,
    "hundreds": 2,
    "thousands": 3,
    "millions": 6,
    "billions": 9,
    "trillions": 12,
}
_WILDCARDS = ("", "~", "*")


def _code(cell: str) -> str:
    """With labels, a cell reads like "6: Millions"."""
    return cell.partition(": ")[0]


class _Columns(NamedTuple):
    ids: list[str]
    dimensions: list[int]
    # Those that hold only the name of the code to their left.
    labels: set[int]

    @classmethod
    def of(cls, header: Record) -> "_Columns":
        given = list(map(_code, header.cells))
        ids, coded = [x.upper() for x in given], [bool(_ID.fullmatch(x)) for x in given]
        last = max(ids.index("OBS_VALUE"), ids.index("TIME_PERIOD"))
        has_labels = coded[ids.index("TIME_PERIOD") :][:2] == [True, False]
        labels = {i for i in range(1, len(ids)) if has_labels and coded[i - 1] and not coded[i]}
        found = [i for i, x in enumerate(ids) if i not in labels and not _NO_DIMENSION.fullmatch(x)]
        # Attributes follow the dimensions, unless the columns are in another order.
        before = [i for i in found if i <= last]
        is_usual = any(ids[i] not in ("TIME_PERIOD", "STRUCTURE_ID", "DATAFLOW") for i in before)
        return cls(ids, before if is_usual else found, labels)

    def cell(self, row: Record, name: str) -> str:
        return _code(row.cell(self.ids.index(name))) if name in self.ids else ""

    def key(self, row: Record) -> tuple[str, ...]:
        return tuple(_code(row.cell(i)) for i in self.dimensions)

    @property
    def attributes(self) -> list[int]:
        named = [i for i, x in enumerate(self.ids) if re.match("OBS_(?!KEY)|CONF_|UNIT_MULT", x)]
        return sorted({*named, *range(self.dimensions[-1] + 1, len(self.ids))} - self.labels)


def _merged(old: Record, new: Record) -> Record:
    """What a row leaves empty stays as it was."""
    return Record(new.line, [new.cell(i) or old.cell(i) for i in range(len(old.cells))])


def _observations(rows: list[Record], columns: _Columns) -> list[Record]:
    """Go through the rows in order. A row with no period holds attributes of whole series."""
    found, general = dict[tuple[str, ...], list[Record]](), list[Record]()
    attributes, value = columns.attributes, columns.ids.index("OBS_VALUE")

    def matching(key: tuple[str, ...]) -> list[tuple[str, ...]]:
        given = [(i, x) for i, x in enumerate(key) if x not in _WILDCARDS]
        if len(given) == len(key):
            return [key] if key in found else []
        return [own for own in found if all(own[i] == x for i, x in given)]

    for row in rows:
        action, key = columns.cell(row, "ACTION")[:1].upper(), columns.key(row)
        if action == "D":
            if row.cell(value) or not any(map(row.cell, attributes)):
                for own in matching(key):
                    del found[own]
        elif columns.cell(row, "TIME_PERIOD") in _WILDCARDS and not is_number(row.cell(value)):
            general.append(row)
        elif action in ("A", "M", "R") and key in found:
            found[key] = [row if action == "R" else _merged(found[key][-1], row)]
        else:
            found.setdefault(key, []).append(row)
    for row in reversed(general):
        given = [x if i in attributes else "" for i, x in enumerate(row.cells)]
        for own in matching(columns.key(row)):
            found[own] = [_merged(Record(0, given), x) for x in found[own]]
    return sorted(row for own in found.values() for row in own)


def _multiplied(row: Record, columns: _Columns) -> str:
    """Return the value with the multiplier as its exponent, which loses no digit."""
    cell = row.cell(columns.ids.index("OBS_VALUE"))
    given = columns.cell(row, "UNIT_MULT") or columns.cell(row, "UNIT_MULTIPLIER")
    power = str(_POWERS.get(given.lower(), given)).removesuffix(".0")
    if power in ("", "0", "_Z") or not is_number(cell):
        return cell
    if not re.fullmatch(r"[-+]?[0-9]{1,2}", power):
        raise DataError(
            f"UNIT_MULT is {given!r} on line {row.line}. It must be a power of ten, like 6."
        )
    digits, _, exponent = bare(cell).number.lower().partition("e")
    return f"{digits}e{int(power) + int(exponent.replace(chr(0x2212), '-') or 0)}"


def plain_rows(rows: list[Record]) -> list[Record]:
    """Return the rows as they are, unless they are SDMX-CSV."""
    for place, header in enumerate(rows[:_TOP_ROWS]):  # noqa: B007
        if {"OBS_VALUE", "TIME_PERIOD"} <= {_code(cell).upper() for cell in header.cells}:
            break
    else:
        return rows
    columns = _Columns.of(header)
    value, ids = columns.ids.index("OBS_VALUE"), columns.ids
    done = {i for i, x in enumerate(ids) if re.fullmatch("ACTION|UNIT_MULT(IPLIER)?", x)}
    done |= {
        i
        for i, x in enumerate(ids)
        if i != value and x in words.FLAG and i not in columns.dimensions
    }
    done |= {i + 1 for i in done} & columns.labels

    def plain(row: Record, number: str) -> Record:
        cells = ("" if i in done else number if i == value else x for i, x in enumerate(row.cells))
        return Record(row.line, list(cells))

    body = [row for row in rows[place + 1 :] if any(row.cells) and row.cells != header.cells]
    kept = _observations(body, columns)
    if body and not kept:
        raise DataError("every observation is deleted (ACTION is D), so there is nothing to read.")
    numbers = [plain(row, _multiplied(row, columns)) for row in kept]
    return [*rows[:place], plain(header, header.cells[value]), *numbers]
