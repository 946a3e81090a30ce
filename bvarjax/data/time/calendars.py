"""Tell numbers that are dates, such as 201910 or 2019.75, from the values of a series."""

import re
from collections.abc import Iterable, Sequence
from datetime import timedelta
from itertools import islice

import numpy as np
from jaxtyping import Float

from bvarjax.data.time.dates import SERIALS, Stamp, spellings
from bvarjax.data.time.periods import as_periods, steps_of

# The empty format stands for the usual spellings. Of two that fit equally, the earlier wins.
_FORMATS = (
    *("", "%Y%q", "decimal-quarters", "%Y.%q", "%Y,%q", "year.month", "%Y.%m", "%Y,%m"),
    *("decimal-months", "%m.%Y", "%m%Y", "%d%m%Y", "%m%d%Y", *SERIALS),
)
_PLAUSIBLE = re.compile(r"(1[6-9]|2[01])\d\d[.,]\d+|\d\d?\.[12]\d{3}|-?\d{4,13}([.,]0*)?")
# A calendar shows in this many of its first values, of which this share must follow each other.
_SAMPLE, _SHARE = 40, 0.7
_FEW = 5


def may_be_date(cell: str) -> bool:
    """Whether a number has the size of a date in any form. It is a quick first test."""
    return bool(_PLAUSIBLE.fullmatch(cell))


def _distinct(cells: Iterable[str]) -> Iterable[str]:
    seen = {""}
    for cell in cells:
        if cell not in seen:
            seen.add(cell)
            yield cell


def regularity(stamps: Sequence[Stamp]) -> float:
    """Return the share of the steps between dates that are one period, or else a weekend."""
    if len(stamps) < 2:
        return 0.0
    index = as_periods(stamps, None)
    # A few years, such as a column of base years, may be evenly spaced by chance.
    is_sure = len(stamps) > _FEW or stamps[0].unit in "HB"
    steps = steps_of(index) if is_sure else np.diff(index.asi8)
    longest = 4 if index.freqstr == "D" and (np.abs(steps) == 1).any() else 1
    return max(float(((way * steps >= 1) & (way * steps <= longest)).mean()) for way in (1, -1))


def _are_telling(stamps: Sequence[Stamp]) -> bool:
    """Any steady count could be of days. These are the ends of months, or skip the weekends."""
    days = [stamp.day for stamp in stamps]
    if all(day.day == 1 for day in days) or all((day + timedelta(1)).day == 1 for day in days):
        return True
    return len(days) >= 15 and all(day.weekday() < 5 for day in days) and _is_daily(stamps)


def _is_daily(stamps: Sequence[Stamp]) -> bool:
    return as_periods(stamps, None).freqstr == "D"


def calendar_format(cells: Iterable[str], titled: bool = False) -> str | None:
    """Return the `date_format` under which numbers count like a calendar, or None if none does.

    The empty text stands for the usual spellings. Less proof is needed if they are `titled` as
    dates.
    """
    sample = list(islice(_distinct(cells), _SAMPLE))
    plausible = sum(map(may_be_date, sample))
    if len(sample) < (2 if titled else 3) or plausible < _SHARE * len(sample):
        return None
    numbers = [float(cell.replace(",", ".")) for cell in sample if may_be_date(cell)]
    if len(set(np.diff(numbers).round(2))) > max(9, 0.4 * len(numbers)):  # Too many for a calendar.
        return None
    best, found = _SHARE - 1e-9, None
    for form in _FORMATS:
        meanings = [spellings(cell, form or None).get("") for cell in sample]
        stamps = [stamp for stamp in meanings if stamp and 1600 <= stamp.day.year < 2200]
        if len(stamps) <= best * len(sample):
            continue
        score = regularity(stamps) * len(stamps) / len(sample)
        if score > best and (titled or form not in SERIALS or _are_telling(stamps)):
            best, found = score, form
    return found


def as_cells(values: Iterable[float]) -> Iterable[str]:
    return (repr(float(value)).removesuffix(".0") for value in values)


def counts_like_a_calendar(values: Float[np.ndarray, " period"]) -> bool:
    """Whether a series holds dates as numbers, or the number of the month or of the quarter."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    for cycle in (4, 12):
        if len(values) > cycle and np.isin(values, np.arange(1, cycle + 1)).all():
            turns = set(steps % cycle)
            if turns in ({1}, {cycle - 1}) or (cycle == 12 and turns in ({3}, {9})):
                return True
    is_steady = max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps)
    if not is_steady or not any(map(may_be_date, as_cells(values[-2:]))):
        return False
    return calendar_format(as_cells(values[np.r_[True, steps != 0]])) is not None
