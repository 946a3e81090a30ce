"""Turn a column of dates into periods of one frequency, and check their steps."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from statistics import median_low, mode

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data.time import dates
from bvarjax.data.time.business import are_business_days
from bvarjax.data.time.seasons import MONTHS_IN

FREQUENCIES = {"annual": "Y", "quarterly": "Q", "monthly": "M", "weekly": "W", "daily": "D"}
WORDS = {unit: word for word, unit in FREQUENCIES.items()} | {
    "H": "half-yearly",
    "B": "two-monthly",
}
# From the coarsest to the finest.
UNITS = "YHQBMWD"
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_SHORTEST_STEP = {"Y": 360, "Q": 85, "M": 26, "W": 6, "D": 0}
_EPOCH = date(1970, 1, 1).toordinal()

Label = tuple[int, str]  # A line of the file and the date on it.


def unit_of(text: str, date_format: str | None) -> str:
    """Return the unit of a date that names a year or a part of one, and otherwise D."""
    found = dates.spellings(text, date_format)
    return found[""].unit if "" in found else "D"


def months_in(index: pd.PeriodIndex) -> float:
    """Return the length of a period in months, which is less than 1 for weeks and days."""
    return index.freq.n * ({"W": 1 / 4, "D": 1 / 30} | MONTHS_IN).get(index.freq.rule_code[0], 0)


def steps_of(index: pd.PeriodIndex) -> np.ndarray:
    """Return the number of periods from each row to the next."""
    return np.diff(index.asi8) / index.freq.n


def _word(index: pd.PeriodIndex) -> str:
    if index.freq.n == 1 or (months := months_in(index)) < 1:
        return WORDS.get(index.freqstr[0], "other")
    named = {MONTHS_IN[unit]: word for unit, word in WORDS.items() if unit in MONTHS_IN}
    return named.get(int(months), f"{index.freq.n}-{'monthly' if months % 12 else 'yearly'}")


def describe_frequency(index: pd.Index) -> str:
    if not isinstance(index, pd.PeriodIndex):
        return "undated"
    return "business days" if are_business_days(index) else _word(index)


def rows_of_frequency(
    labels: Sequence[Label], date_format: str | None, frequency: str | None, notes: list[str]
) -> list[int]:
    """Return the rows to read from a file that may list years, quarters and months in turn.

    By default they are the finest. A single row of its kind is more likely a slip.
    """
    units = [unit_of(text, date_format) for _, text in labels]
    first = {unit: units.index(unit) for unit in MONTHS_IN if unit in units}
    if len(first) < 2:
        return list(range(len(labels)))
    chosen = FREQUENCIES.get(frequency or "")
    if chosen not in first:
        kinds = [f"{WORDS[u]} ({labels[i][1]!r} on line {labels[i][0]})" for u, i in first.items()]
        found = f"the rows have mixed frequencies: {' and '.join(kinds)}."
        *others, chosen = first
        counts = Counter(units)
        if frequency or min(counts[x] for x in first) < 2 or counts[chosen] < counts[others[0]]:
            options = " or ".join(f'frequency="{WORDS[unit]}"' for unit in first if unit in "YQM")
            raise DataError(f"{found} Choose the rows to read with {options}.")
        options = " or ".join(f'frequency="{WORDS[unit]}"' for unit in others if unit in "YQM")
        remedy = f" For others, set {options}." if options else ""
        notes.append(f"{found} The {WORDS[chosen]} rows were read.{remedy}")
    return [row for row, unit in enumerate(units) if unit in (chosen, "D")]


def read_periods(
    labels: Sequence[Label], date_format: str | None, frequency: str | None, fred: bool
) -> pd.PeriodIndex:
    """Return the period of each label, in the file's order. `check_steps` judges them.

    Of rival readings, such as month first and day first, the one without gaps is taken.
    """
    readings = _readings(labels, date_format)
    if dates.QUARTERS in readings and frequency in ("quarterly", "monthly"):
        readings.pop(dates.MONTHS if frequency == "quarterly" else dates.QUARTERS, None)
    indexes = {k: as_periods(_meant(x, labels), frequency) for k, x in readings.items()}
    faults = {name: _faults(index) for name, index in indexes.items()}
    fewest = min(faults.values())
    tied = [name for name in indexes if faults[name] == fewest]
    best = [indexes[name] for name in tied if name != dates.YEAR_FIRST or len(tied) == 1]
    if best[0].equals(best[-1]) or (fred and best[0].freqstr[0] in "QM"):
        return best[0]
    row = next(i for i in range(len(labels)) if str(best[0][i]) != str(best[-1][i]))
    line, text = labels[row]
    remedy = 'frequency="quarterly" or frequency="monthly"'
    if dates.MONTH_FIRST in readings:
        mark = "/" if "/" in text else "-"
        year = "%y" if readings[dates.MONTH_FIRST][row].lacks_century else "%Y"
        remedy = f'date_format="%m{mark}%d{mark}{year}" or date_format="%d{mark}%m{mark}{year}"'
    raise DataError(
        f"the date {text!r} on line {line} may mean {best[0][row]} or {best[-1][row]}. "
        f"Set {remedy}."
    )


def _readings(labels: Sequence[Label], date_format: str | None) -> dict[str, list[dates.Stamp]]:
    """Return the dates under each convention that fits every label."""
    found = [dates.spellings(text, date_format) for _, text in labels]
    rivals = (dates.MONTH_FIRST, dates.DAY_FIRST, dates.YEAR_FIRST, dates.QUARTERS, dates.MONTHS)
    conventions = [name for name in rivals if any(name in f for f in found)] or [""]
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


def _meant(stamps: list[dates.Stamp], labels: Sequence[Label]) -> list[dates.Stamp]:
    stamps = _with_centuries(stamps)
    if dates.seconds_of_day(labels[0][1]):
        seconds = [dates.seconds_of_day(text) for _, text in labels]
        if dates.are_evenings_before([x.day for x in stamps], seconds, dates.is_utc(labels[0][1])):
            return [stamp._replace(day=stamp.day + dates.DAY) for stamp in stamps]
    return stamps


def _with_centuries(stamps: list[dates.Stamp]) -> list[dates.Stamp]:
    """Follow two-digit years from 39 to 40, where their usual century would change."""
    years = np.array([stamp.day.year for stamp in stamps])
    steps = np.diff(years, prepend=years[0])
    if not all(stamp.lacks_century for stamp in stamps) or not (np.abs(steps) > 90).any():
        return stamps
    years -= 100 * np.cumsum(np.sign(steps) * (np.abs(steps) > 90))
    years -= 100 * ((years.max() - dates.PIVOT) // 100)
    try:
        pairs = zip(stamps, years.tolist(), strict=True)
        return [stamp._replace(day=stamp.day.replace(year=year)) for stamp, year in pairs]
    except ValueError:  # 29 February in a year without one: the dates do not run on.
        return stamps


def _not_a_date(line: int, text: str, date_format: str | None) -> str:
    if not text:
        return f"line {line} has values but no date. Add the date or remove the line."
    start = f"{text[:60]!r} on line {line}"
    if date_format is not None:
        return f"{start} does not match date_format={date_format!r}. Correct one of them."
    if text[:5].isdigit() and len(text) >= 5 and dates.spellings(text, "excel"):
        return f'{start} is not a date. For spreadsheet serial numbers set date_format="excel".'
    return (
        f"{start} is not a date like 1990Q3, 1990M07 or 1990-07-01. Correct or remove the line, "
        'or describe the dates with an option like date_format="%b-%y".'
    )


def as_periods(stamps: Sequence[dates.Stamp], frequency: str | None) -> pd.PeriodIndex:
    """Return the periods of this frequency, or else of the one that the spacing shows."""
    days = sorted({stamp.day for stamp in stamps})
    written = mode(stamp.unit for stamp in stamps)
    if frequency is not None:
        unit = FREQUENCIES[frequency]
        if written != "D" and UNITS.index(unit) > UNITS.index(written):
            raise DataError(f'frequency="{frequency}" does not fit {WORDS[written]} dates.')
    elif written in "HB":
        return _in_blocks(stamps, MONTHS_IN[written])
    elif months := _even_months(days):
        return _in_blocks(stamps, months)
    elif written in "YQ" or len(days) == 1:
        unit = written
    else:
        step = median_low((later - earlier).days for earlier, later in pairwise(days))
        unit = next(unit for unit, shortest in _SHORTEST_STEP.items() if step >= shortest)
    if unit == "W":
        unit = f"W-{_WEEKDAYS[_end_of_week(days)]}"
    ordinals = [stamp.day.toordinal() - _EPOCH for stamp in stamps]
    return pd.PeriodIndex.from_ordinals(ordinals, freq="D", name="date").asfreq(unit)


def _even_months(days: Sequence[date]) -> int | None:
    """Return the months between dates that keep to a step like two months, six, or five years."""
    steps = np.diff([12 * day.year + day.month for day in days])
    if len(steps) < 2 or (step := median_low(steps.tolist())) < 2 or (steps % step).any():
        return None
    return step if step in (2, 4, 6) or (step > 12 and step % 12 == 0) else None


def _in_blocks(stamps: Sequence[dates.Stamp], months: int) -> pd.PeriodIndex:
    """A period of several months starts where the calendar's does, and has that month's name."""
    first = np.array([12 * (x.day.year - 1970) + x.day.month - 1 for x in stamps])
    if months > 12:
        return pd.PeriodIndex.from_ordinals(first // 12, freq=f"{months // 12}Y", name="date")
    return pd.PeriodIndex.from_ordinals(first - first % months, freq=f"{months}M", name="date")


def _end_of_week(days: Sequence[date]) -> int:
    """Return the usual weekday, or a later one if holidays move some dates past it."""
    usual, ordinals = mode(day.weekday() for day in days), np.array([x.toordinal() for x in days])
    ends = [(usual + later) % 7 for later in range(3)]
    return max(ends, key=lambda end: len(set((ordinals - end + 5) // 7)))


def _faults(index: pd.PeriodIndex) -> int:
    """Count the periods that are repeated or skipped."""
    steps = steps_of(index.sort_values())
    return int((steps == 0).sum() if are_business_days(index) else np.abs(steps - 1).sum())


def _same_label(labels: Sequence[Label]) -> tuple[int, int] | None:
    """Return the first two rows whose dates, and any times, are written alike."""
    seen: dict[str, int] = {}
    pairs = ((seen.setdefault(text, row), row) for row, (_, text) in enumerate(labels))
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def check_steps(index: pd.PeriodIndex, labels: Sequence[Label], may_skip: bool = False) -> None:
    """Refuse periods that are repeated, or that skip more than business days do."""
    word, order = _word(index), np.argsort(index.asi8, kind="stable")
    steps = steps_of(index[order])
    if (steps == 0).any():
        a, b = _same_label(labels) or order[(steps == 0).argmax() :][:2]
        remedy = f"Keep one row for each {word} period."
        if word == "weekly" and labels[a][1] != labels[b][1]:
            remedy += ' If the series differ in frequency, set to="monthly".'
        if dates.seconds_of_day(labels[a][1]) != dates.seconds_of_day(labels[b][1]):
            remedy = 'To average the times of a day, set to="daily" or to="monthly".'
        raise DataError(
            f"the date {index[a]} is repeated: {labels[a][1]!r} on line {labels[a][0]} and "
            f"{labels[b][1]!r} on line {labels[b][0]}. {remedy}"
        )
    if may_skip or not (steps > 1).any() or are_business_days(index):
        return
    place = steps.argmax() if word == "daily" else (steps > 1).argmax()
    a, b = order[place : place + 2]
    average = ', or average them with to="monthly"' if word in ("daily", "weekly") else ""
    raise DataError(
        f"the {word} dates skip {index[a] + 1}: {labels[a][1]!r} on line {labels[a][0]} "
        f"is followed by {labels[b][1]!r} on line {labels[b][0]}. A VAR needs evenly "
        f"spaced rows. Add the rows that are missing{average}."
    )
