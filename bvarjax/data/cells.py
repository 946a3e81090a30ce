"""Read numbers and missing values from text cells."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from bvarjax.core.errors import DataError

DASHES = frozenset({"-", "--", "\u2013", "\u2014"})
_MISSING = DASHES | {
    *("", ".", "..", "...", "\u2026", ":", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nd"),
    *("null", "none", "\\n", "#n/a", "#na", "#nv", "#n/a n/a"),
}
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


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(
        _NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell) or _INFINITE.fullmatch(cell)
    )


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def are_remarks(cells: Iterable[str]) -> bool:
    """Whether a column holds words and no number. Values with units, like 5 kg, have digits."""
    filled = [cell for cell in cells if not is_missing(cell)]
    words = sum(not any(map(str.isdigit, cell)) for cell in filled)
    return 2 * words > len(filled) and not any(map(is_number, filled))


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
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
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


def read_column(
    name: str, cells: Sequence[str], places: Sequence[str], decimal: str, missing: Sequence[float]
) -> np.ndarray:
    """Return a series as floats. `places` says where each cell is, for messages."""
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        value = to_number(cell, decimal)
        if value is not None and math.isfinite(value):
            values[row] = value
            continue
        found = f"column {name!r} has {cell[:60]!r} on {places[row]}"
        if value is not None:
            raise DataError(
                f"{found}, which is infinite. Correct it, or set missing=[{cell!r}] to skip it."
            )
        if is_number(cell):
            raise DataError(f'{found}, which is not a number with decimal="{decimal}".')
        raise DataError(
            f"{found}, which is text, and a series must hold plain numbers. Correct it, set "
            f"missing=[{cell[:60]!r}] if it marks a missing value, or name the series to read "
            "with columns=[...]."
        )
    values[np.isin(values, missing)] = np.nan
    return values


def suspect_value(values: np.ndarray) -> float | None:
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
