"""Read numbers and missing values from text cells."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from bvarjax.core.errors import DataError
from bvarjax.data.time.dates import spellings

DASHES = frozenset({"-", "--", "\u2013", "\u2014", "\u2212", "\uff0d"})
_MISSING = DASHES | {
    *("", ".", "..", "...", "\u2026", ":", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nd"),
    *("null", "none", "\\n", "#n/a", "#na", "#nv", "#n/a n/a", "n.d.", "n.e.", "k.a.", ".a"),
    *("n.a", "n.d", "n/d", "n.v.", "n.b.", "n.c.", "s.o.", "s/d", "s.d.", "n.i.", "н/д", "/"),
    *("not available", "missing", "no data", "nat", "#n/d", "#n/b", "#н/д", "#i/t", "#saknas!"),
    *("#puuttuu!", "#brak", "#yok", "#hianyzik", "#hiányzik", "#n/a field not applicable"),
}
# Rows of dots, dashes or stars, and the reasons in brackets that the BEA and the ONS give.
_MARK = re.compile(
    r"[.\u2026\u00b7\u30fb\u22ef ]+|[-\u2010-\u2015\u2212\uff0d_]+|\*+"
    r"|\((?:n\.?/?[am]\.?|[a-z]|[-.*]+)\)|\[(?:[a-z]|low|n/?a)\]",
    re.IGNORECASE,
)
_SENTINELS = (123456789.0, *(sign * (10.0**n - 1) for n in range(2, 10) for sign in (-1, 1)))
_SPACERS = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+\u2212]?{digits}(?:[eE][-+\u2212]?[0-9]+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(thousands + _SPACERS), decimal: ".", "\u2212": "-"})
    for decimal, thousands in (".,", ",.")
}
_INFINITE = re.compile(r"[-+\u2212]?(inf|infinity|\u221e)", re.IGNORECASE)


_SIGNS = "$\u20ac\u00a3\u00a5"
# Eurostat and others follow a value with letters for provisional, estimated, a break and so on.
_FLAG = r"(?: (?:[bcdefprsuz]{1,3})| ?\([a-zA-Z]\)| ?\[[a-z]\]| ?\*+)"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<minus>-)?(?P<before>[{_SIGNS}])?\s?(?P<number>[-+\u2212]?[0-9.,][^%()*]*?)"
    rf"\s?(?P<after>[%{_SIGNS}])?(?(open)\))(?P<flag>{_FLAG})?"
)
_ONLY_DIGITS = re.compile(r"[-+0-9.eE\n]*")


class Bare(NamedTuple):
    """A cell without what stands around its number: a sign such as % or $, and a flag."""

    number: str
    sign: str = ""
    flag: str = ""


def bare(cell: str) -> Bare:
    """Accountants' brackets become a minus. A cell that is no such number stays whole."""
    if cell[-1:].isdigit() and cell[0] not in _SIGNS and cell[1:2] not in tuple(_SIGNS):
        return Bare(cell)
    if len(cell) > 60 or not (parts := _DRESSED.fullmatch(cell)):
        return Bare(cell)
    minus = "-" if parts["open"] or parts["minus"] else ""
    sign = parts["before"] or parts["after"] or ""
    return Bare(minus + parts["number"], sign, (parts["flag"] or "").strip())


def is_missing(cell: str) -> bool:
    if cell[-1:].isdigit():
        return False
    is_flagged = cell[:2] == ": " and len(cell) <= 5
    return cell.lower() in _MISSING or is_flagged or bool(_MARK.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    if not cell or (cell[0].isalpha() and cell[0] not in "iI"):
        return False
    if cell[4:5] == "-" and cell[:4].isdigit():  # Words and dates are the commonest other cells.
        return False
    if _NUMBER["."].fullmatch(cell):
        return True
    cell = bare(cell).number
    return any(x.fullmatch(cell) for x in (_NUMBER["."], _NUMBER[","], _INFINITE))


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def are_remarks(cells: Iterable[str]) -> bool:
    """Whether a column holds words, codes or dates, and no number.

    Values with units, like 5 kg, are not remarks.
    """
    filled = []
    for cell in cells:
        if is_number(cell):
            return False
        if not is_missing(cell):
            filled.append(cell)
    amounts = {x for x in set(filled) if re.match(r"\W*\d", x) and not spellings(x)}
    return 2 * sum(cell in amounts for cell in filled) < len(filled)


def to_number(cell: str, decimal: str) -> float | None:
    """Return the cell's value, or None if it is not a number with this decimal mark."""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return math.inf if _INFINITE.fullmatch(cell) else None


def find_decimal(cells: Iterable[tuple[int, str]], separator: str) -> str:
    """Return the decimal mark that the (line, cell) pairs prove. `1,234` alone proves none."""
    proof: dict[str, str] = {}
    doubt = None
    for line, cell in cells:
        if "," not in cell and ("." not in cell or "." in proof):
            continue
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(bare(cell).number)]
        if len(marks) == 1:
            proof.setdefault(marks[0], f"{cell!r} on line {line}")
        elif marks and ("," in cell or separator not in ", "):
            doubt = doubt or f"{cell!r} on line {line}"
    if len(proof) == 2:
        raise DataError(
            f"{proof['.']} has a decimal point, but {proof[',']} has a decimal comma. "
            "Write every number in the same way."
        )
    if doubt and not proof:
        raise DataError(
            f"the mark in {doubt} may set off decimals or thousands. "
            'Set decimal="." for decimal points or decimal="," for decimal commas.'
        )
    return next(iter(proof), ".")


def _plain_numbers(cells: Sequence[str]) -> Float[np.ndarray, " period"] | None:
    """Read a column of plain, finite numbers and empty cells, which most columns are."""
    if not _ONLY_DIGITS.fullmatch("\n".join(cells)):
        return None
    try:
        values = np.array([float(cell) if cell else math.nan for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def read_column(
    name: str, cells: Sequence[str], place: Callable[[int], str], decimal: str
) -> tuple[Float[np.ndarray, " period"], str, int | None]:
    """Return a series as floats, the sign such as % that they bear, and the first flagged row.

    `place` says where a row's cell is, for messages.
    """
    if decimal == "." and (values := _plain_numbers(cells)) is not None:
        return values, "", None
    values, signs, flagged = np.full(len(cells), np.nan), dict[str, int](), None
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        number, sign, flag = bare(cell)
        value = to_number(number, decimal)
        if value is None or not math.isfinite(value):
            _refuse(f"column {name!r} has {cell[:60]!r} on {place(row)}", cell, value, decimal)
        values[row] = value
        if value:
            signs.setdefault(sign, row)
        if flag and flagged is None:
            flagged = row
    if len(signs) > 1:
        first, second, *_ = signs.values()
        raise DataError(
            f"column {name!r} has {cells[first]!r} on {place(first)} but {cells[second]!r} on "
            f"{place(second)}, which may be in other units. Write them all in the same way."
        )
    return values, next(iter(signs), ""), flagged


def _refuse(found: str, cell: str, value: float | None, decimal: str) -> NoReturn:
    if value is not None:
        raise DataError(
            f"{found}, which is infinite. Correct it, or set missing=[{cell[:60]!r}] to skip it."
        )
    if is_number(cell):
        raise DataError(f'{found}, which is not a number with decimal="{decimal}".')
    raise DataError(
        f"{found}, which is text, and a series must hold plain numbers. Correct it, set "
        f"missing=[{cell[:60]!r}] if it marks a missing value, or name the series to read "
        "with columns=[...]."
    )


def suspect_value(values: Float[np.ndarray, " period"]) -> float | None:
    """Return a value like -999 that lies far from the rest of the series, if there is one."""
    marked = np.isin(values, _SENTINELS)
    rest = np.abs(values[~marked & ~np.isnan(values)])
    if rest.size == 0:
        return None
    for value in np.unique(values[marked]):
        only_negative = value < 0 and not (values[~marked] < 0).any()
        if abs(value) / 5 > rest.max() or only_negative:
            return float(value)
    return None
