"""Turn a column of dates into periods of one frequency, with none repeated or skipped."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low, mode

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data.dates import DAY_FIRST, MONTH_FIRST, MONTHS, QUARTERS, Stamp, spellings

FREQUENCIES = {"annual": "Y", "quarterly": "Q", "monthly": "M", "weekly": "W", "daily": "D"}
_WORDS = {unit: word for word, unit in FREQUENCIES.items()}
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_SHORTEST_STEP = {"Y": 360, "Q": 85, "M": 26, "W": 6, "D": 0}

Label = tuple[int, str]  # A line of the file and the date on it.


def rows_of_frequency(
    labels: Sequence[Label], date_format: str | None, frequency: str | None
) -> list[int]:
    """Return the rows to read from a file that may list years, quarters and months in turn."""
    units = []
    for _, text in labels:
        found = spellings(text, date_format)
        units.append(found[""].unit if "" in found else "D")
    first = {unit: units.index(unit) for unit in "YQM" if unit in units}
    if len(first) < 2:
        return list(range(len(labels)))
    if frequency is not None and FREQUENCIES[frequency] in first:
        return [row for row, unit in enumerate(units) if unit in (FREQUENCIES[frequency], "D")]
    kinds = [f"{_WORDS[u]} ({labels[i][1]!r} on line {labels[i][0]})" for u, i in first.items()]
    options = [f'frequency="{_WORDS[unit]}"' for unit in first]
    raise DataError(
        f"the rows have mixed frequencies: {' and '.join(kinds)}. "
        f"Choose the rows to read with {' or '.join(options)}."
    )


def read_periods(
    labels: Sequence[Label], date_format: str | None, frequency: str | None, fred: bool
) -> pd.PeriodIndex:
    """Return the period of each label, in the file's order.

    Of rival readings, such as month first and day first, the one without gaps is taken.
    """
    readings = _readings(labels, date_format)
    if QUARTERS in readings and frequency in ("quarterly", "monthly"):
        readings.pop(MONTHS if frequency == "quarterly" else QUARTERS)
    indexes = [_periods(stamps, frequency) for stamps in readings.values()]
    fewest = min(map(_faults, indexes))
    best = [index for index in indexes if _faults(index) == fewest]
    _check_steps(best[0], labels)
    if best[0].equals(best[-1]) or (fred and best[0].freqstr[0] in "QM"):
        return best[0]
    row = next(i for i in range(len(labels)) if str(best[0][i]) != str(best[-1][i]))
    line, text = labels[row]
    mark = "/" if "/" in text else "-"
    remedy = (
        f'date_format="%m{mark}%d{mark}%Y" or date_format="%d{mark}%m{mark}%Y"'
        if MONTH_FIRST in readings
        else 'frequency="quarterly" or frequency="monthly"'
    )
    raise DataError(
        f"the date {text!r} on line {line} may mean {best[0][row]} or {best[-1][row]}. "
        f"Set {remedy}."
    )


def _readings(labels: Sequence[Label], date_format: str | None) -> dict[str, list[Stamp]]:
    """Return the dates under each convention that fits every label."""
    found = [spellings(text, date_format) for _, text in labels]
    conventions = [
        name for name in (MONTH_FIRST, DAY_FIRST, QUARTERS, MONTHS) if any(name in f for f in found)
    ] or [""]
    for (line, text), meanings in zip(labels, found, strict=True):
        if not meanings:
            raise DataError(_not_a_date(line, text, date_format))
        conventions = [name for name in conventions if name in meanings or "" in meanings]
        if not conventions:
            raise DataError(
                f"the date {text!r} on line {line} is not written like the dates above it. "
                "Write them all in the same way, such as 1990-07-01."
            )
    return {name: [f[name] if name in f else f[""] for f in found] for name in conventions}


def _not_a_date(line: int, text: str, date_format: str | None) -> str:
    if not text:
        return f"line {line} has values but no date. Add the date or remove the line."
    start = f"{text[:60]!r} on line {line}"
    if date_format is not None:
        return f"{start} does not match date_format={date_format!r}. Correct one of them."
    if re.fullmatch(r"\d{5}([.,]0*)?", text):
        return f'{start} is not a date. For spreadsheet serial numbers set date_format="excel".'
    if short := re.fullmatch(r"\d\d?([-/.])\d\d?[-/.]\d\d", text):
        mark = short[1]
        return (
            f'{start} has a two-digit year. Set date_format="%m{mark}%d{mark}%y" or '
            f'date_format="%d{mark}%m{mark}%y", which read the years 1940 to 2039.'
        )
    return (
        f"{start} is not a date like 1990Q3, 1990M07 or 1990-07-01. Correct or remove the line, "
        'or describe the dates with an option like date_format="%b-%y".'
    )


def _periods(stamps: Sequence[Stamp], frequency: str | None) -> pd.PeriodIndex:
    days = sorted({stamp.day for stamp in stamps})
    written = mode(stamp.unit for stamp in stamps)
    if frequency is not None:
        unit = FREQUENCIES[frequency]
        if written in "YQM" and "YQMWD".index(unit) > "YQMWD".index(written):
            raise DataError(f'frequency="{frequency}" does not fit {_WORDS[written]} dates.')
    elif written in "YQ" or len(days) == 1:
        unit = written
    else:
        step = median_low((later - earlier).days for earlier, later in pairwise(days))
        unit = next(unit for unit, shortest in _SHORTEST_STEP.items() if step >= shortest)
    if unit == "W":
        unit = f"W-{_WEEKDAYS[mode(day.weekday() for day in days)]}"
    return pd.PeriodIndex([stamp.period(unit) for stamp in stamps], name="date")


def _faults(index: pd.PeriodIndex) -> int:
    """Count the periods that are repeated or skipped."""
    return int(np.abs(np.diff(np.sort(index.asi8)) - 1).sum())


def _check_steps(index: pd.PeriodIndex, labels: Sequence[Label]) -> None:
    word = _WORDS[index.freqstr[0]]
    ordinals = index.asi8
    pairs = list(pairwise(np.argsort(ordinals, kind="stable")))
    for a, b in pairs:
        if ordinals[a] == ordinals[b]:
            raise DataError(
                f"the date {index[a]} is repeated: {labels[a][1]!r} on line {labels[a][0]} and "
                f"{labels[b][1]!r} on line {labels[b][0]}. Keep one row for each {word} period."
            )
    for a, b in pairs:
        if ordinals[b] - ordinals[a] > 1:
            remedy = "Add the rows that are missing"
            if word == "daily" and (index.day_of_week < 5).all():
                remedy = "Average business days by week or month, or remove the date column"
            raise DataError(
                f"the {word} dates skip {index[a] + 1}: {labels[a][1]!r} on line {labels[a][0]} "
                f"is followed by {labels[b][1]!r} on line {labels[b][0]}. A VAR needs evenly "
                f"spaced rows. {remedy}."
            )
