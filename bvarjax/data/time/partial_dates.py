"""Dates that only their neighbours complete: a year that is written once, or that is not the
calendar's, as with fiscal years and with three-month averages that run into the next year."""

import functools
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Int

from bvarjax.core.errors import DataError
from bvarjax.data.time.dates import spellings
from bvarjax.data.time.eras import era_of, gregorian
from bvarjax.data.time.seasons import MONTHS_IN, Season, counted, folded, season_named, span_of

_YEAR = r"(?P<year>(?:fy ?)?[12][0-9]{3}(?: ?[-/\u2013] ?(?:[12][0-9])?[0-9]{2})?(?:年度?|년)?)"
_PLAIN_YEAR = r"(?P<year>[12][0-9]{3})"
_GAP, _PART = r"(?: de |[-/.,:_ ]*)", r"(?P<part>.+?)"
_LABELS = [
    re.compile(x) for x in (_YEAR + _GAP + _PART, _PLAIN_YEAR + _GAP + _PART, _PART + _GAP + _YEAR)
]
# A year other than the calendar's is taken if it makes this share of the rows follow each other.
_SMOOTH = 0.7
Months = Int[np.ndarray, " row"]


class Year(NamedTuple):
    """A fiscal year is one that is written like 2019-20, and its number is the first."""

    number: int
    is_fiscal: bool = False


# What a row says of its date. A bare number is a quarter or a month.
Parts = tuple[Year | None, Season | int | None]


@functools.lru_cache(4096)
def year_named(text: str) -> Year | None:
    if fiscal := spellings(text.upper().removesuffix("年度"), "fiscal-years"):
        return Year(fiscal[""].day.year, True)
    stamp = spellings(text).get("")
    return (
        Year(stamp.day.year)
        if stamp and stamp.unit == "Y" and 1600 <= stamp.day.year < 2200
        else None
    )


@functools.lru_cache(4096)
def part_named(text: str) -> Season | int | None:
    """Read a part of a year, in a column that is known to hold such."""
    if span := re.fullmatch(r"([0-9]{1,2}) ?[-~\u2013] ?([0-9]{1,2})", text):
        return span_of(int(span[1]), int(span[2]))
    number = counted(text)
    return (number if number <= 12 else None) if number else season_named(text)


@functools.lru_cache(4096)
def parts_of(text: str) -> Parts:
    """Read a cell that holds a year, a part of one, or both."""
    if len(text) > 60 or (part := part_named(text)):
        return None, part if len(text) <= 60 else None
    stamp = next(iter(spellings(text).values()), None)
    if not (stamp and stamp.unit != "Y") and (year := year_named(text)):
        return year, None
    # 2018/1-3 is a quarter, and 2018-01-03 a day.
    is_day = stamp and stamp.unit == "D" and not re.fullmatch(r"\d{4}[/.]\d+-\d+", text)
    for pattern in [] if is_day else _LABELS[bool(stamp) :]:
        found = pattern.fullmatch(gregorian(folded(text)))
        if found and (year := year_named(found["year"])) and (part := part_named(found["part"])):
            return year, part
    if stamp is None:
        return _span_and_year(folded(text))
    if stamp.lacks_century and (span := _span_and_year(folded(text)))[1]:
        return span
    months = MONTHS_IN.get(stamp.unit, 1)
    season = Season(stamp.unit.replace("D", "M"), (stamp.day.month - 1) // months + 1)
    return Year(stamp.day.year), season


def _span_and_year(text: str) -> Parts:
    """Read "nov-jan 18" and "nov 2017-jan 2018"."""
    found = re.fullmatch(
        r"(\D+?)(?: ?[0-9]{2,4})?( ?[-\u2013] ?\D+?)[ -]?([0-9]{2}|[0-9]{4})", text
    )
    season = found and season_named(found[1] + found[2])
    year = found and spellings(f"jan {found[3]}")
    return (Year(year[""].day.year), season) if season and year else (None, None)


def needs_neighbours(text: str) -> bool:
    """Whether a cell is no whole date, though it names a part of a year in words."""
    year, part = parts_of(text)
    if not isinstance(part, Season):
        return False
    return year is None or year.is_fiscal or not part.is_calendar or not spellings(text)


def years_in(cells: Sequence[str]) -> list[Year | None]:
    """Read a column of years. Small numbers below an era's year, like 令和元年, go on in it."""
    era, years = None, list[Year | None]()
    for cell in cells:
        count = era and counted(cell.removesuffix("度").removesuffix("年"))
        years.append(Year(era + count) if era and count else year_named(cell))
        if years[-1] and not count:
            era = era_of(folded(cell)) or era
    return years


def refuse_fiscal(first: int) -> NoReturn:
    raise DataError(
        f"the rows divide fiscal years such as {first}-{(first + 1) % 100:02}, and do not show in "
        "which month those start. Write calendar dates such as 2019Q2, or list each year's months "
        "in order and by name, as in Apr-Jun."
    )


def _smoothness(months: Months, step: int) -> float:
    steps = np.diff(months)
    return max((steps == step).sum(), (steps == -step).sum()) / max(1, np.count_nonzero(steps))


def _run_on(months: Months, written: Sequence[bool]) -> Months:
    """Give each row that has no year the one which puts it nearest to the row before."""
    steps = (np.diff(months, prepend=0) + 6) % 12 - 6
    if (steps[1:] == -6).any() and months[-1] > months[0]:  # Half-years go the file's way.
        steps[steps == -6] = 6
    total, anchors = steps.cumsum(), np.flatnonzero(written)
    last = anchors[np.maximum(anchors.searchsorted(np.arange(len(months)), "right") - 1, 0)]
    return months[last] + total - total[last]


def completed(rows: Sequence[Parts], notes: list[str], unit: str | None = None) -> list[str | None]:
    """Return a plain date for each row that has a part of a year. `unit` is that of bare numbers.

    A row with no year has the one above. Where the year is not the calendar's, the order of the
    rows shows the month in which it turns. A span that is not the calendar's has its last month.
    """
    unit = unit or ("M" if any(isinstance(x, int) and x > 4 for _, x in rows) else "Q")
    kinds = {x.unit for _, x in rows if isinstance(x, Season)}
    unit = kinds.pop() if len(kinds) == 1 and kinds < set(MONTHS_IN) else unit
    year, is_new = next((x for x, _ in rows if x), None), False
    places, years, seasons, written = list[int](), list[Year](), list[Season](), list[bool]()
    for place, (own, part) in enumerate(rows):
        year, is_new = own or year, is_new or bool(own)
        if year and part:
            places.append(place)
            years.append(year)
            seasons.append(Season(unit, part) if isinstance(part, int) else part)
            written.append(is_new)
            is_new = False
    dates: list[str | None] = [None] * len(rows)
    if not any(written):
        return dates
    rolls = not all(season.is_calendar for season in seasons)
    if rolls and not all(year.is_fiscal for year in years):  # As in "Nov-Jan 2017/18".
        years = [Year(year.number + year.is_fiscal) for year in years]
    numbers = _calendar_years(years, seasons, written, rolls, notes)
    for place, number, season in zip(places, numbers, seasons, strict=True):
        dates[place] = (Season("M", season.last) if rolls and season.is_named else season).of(
            number
        )
    return dates


def _calendar_years(
    years: list[Year], seasons: list[Season], written: list[bool], rolls: bool, notes: list[str]
) -> list[int]:
    """Return the year in which each season ends."""
    ends, labels = np.array([x.last for x in seasons]), np.array([x.number for x in years])
    plain, is_fiscal = 12 * labels + ends - 1, any(year.is_fiscal for year in years)
    step = min((b - a for a, b in pairwise(np.unique(ends))), default=12)
    turns = np.unique(ends)[1:].tolist() if all(x.is_named for x in seasons) else []
    if not (is_fiscal or ((np.diff(labels) == 0) & (abs(np.diff(ends)) == 12 - step)).any()):
        turns = []  # No year's rows run on from December to January.
    rivals = {turn: plain + 12 * (ends < turn) for turn in turns}
    if not is_fiscal:
        rivals = {0: plain, 1: _run_on(plain, written)} | rivals
    turn = max(rivals, key=lambda x: _smoothness(rivals[x], step), default=0)
    if not turn or _smoothness(rivals[turn], step) < _SMOOTH:
        if is_fiscal:
            refuse_fiscal(next(year.number for year in years if year.is_fiscal))
        return labels.tolist()
    found = rivals[turn] // 12
    if turn > 1 and not is_fiscal and not rolls:
        # Such a year is usually named after the calendar year that has more of its months.
        start = turn - step + 1
        found -= start > 6
        notes.append(
            f"each year's rows start in month {start}, so they were read as fiscal years, and the "
            f"first row as {seasons[0].of(found[0])}. If that is wrong, write calendar dates."
        )
    return found.tolist()
