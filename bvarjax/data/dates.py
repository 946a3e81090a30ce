"""The ways in which one date is written."""

import re
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.core.errors import DataError

MONTH_FIRST, DAY_FIRST = "month first", "day first"
QUARTERS, MONTHS = "quarters", "months"

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_YEAR = r"(?P<year>[12][0-9]{3})"
_MONTH, _DAY, _NAME = r"(?P<month>[0-9]{1,2})", r"(?P<day>[0-9]{1,2})", r"(?P<name>[a-z]{3,9})\.?"
_GAP = r"[-/.:_ ]?"
_MIDNIGHT = re.compile(
    r"[t ](0?0:00(:00(\.0+)?)?|12:00(:00)? am|23:59:59(\.9+)?) ?(z|utc|[-+]\d\d(:?\d\d)?)?$"
)
# Each form is a pattern and the convention that it assumes, if it has a rival.
_FORMS = [
    (re.compile(pattern), convention)
    for pattern, convention in (
        (_YEAR, ""),
        (rf"{_YEAR}{_GAP}q0?(?P<quarter>[1-4])", ""),
        (rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}", ""),
        (rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}", ""),
        (rf"{_YEAR}:0?(?P<quarter>[1-4])", QUARTERS),
        (rf"{_YEAR}:{_MONTH}", MONTHS),
        (rf"{_YEAR}(?:{_GAP}m|[-/]){_MONTH}", ""),
        (rf"{_YEAR}(?P<month>[0-9]{{2}})(?P<day>[0-9]{{2}})?", ""),
        (rf"{_MONTH}[-/]{_YEAR}", ""),
        (rf"{_YEAR}{_GAP}{_NAME}", ""),
        (rf"{_NAME}{_GAP}{_YEAR}", ""),
        (rf"(?:\d{{4}}-\d\d-\d\d/)?{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}", ""),
        (rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}", ""),
        (rf"{_MONTH}[-/]{_DAY}[-/]{_YEAR}", MONTH_FIRST),
        (rf"{_DAY}[-/]{_MONTH}[-/]{_YEAR}", DAY_FIRST),
        (rf"{_DAY}\.?{_GAP}{_NAME}{_GAP}{_YEAR}", ""),
        (rf"{_NAME} {_DAY},? {_YEAR}", ""),
    )
]


class Stamp(NamedTuple):
    """A date as written: its first day, and its unit, one of Y, Q, M and D."""

    day: date
    unit: str

    def period(self, freq: Any) -> pd.Period:
        day = self.day
        return pd.Period(year=day.year, month=day.month, day=day.day, freq="D").asfreq(freq)


def spellings(text: str, date_format: str | None = None) -> dict[str, Stamp]:
    """Return each date that the text can mean, by convention; the key "" needs no convention."""
    if date_format is not None:
        stamp = _formatted(text, date_format)
        return {"": stamp} if stamp else {}
    text = _MIDNIGHT.sub("", " ".join(text.lower().split()))
    found = {}
    for pattern, convention in _FORMS:
        if (match := pattern.fullmatch(text)) and (stamp := _stamp(match.groupdict())):
            found[convention] = stamp
    return found


def _stamp(parts: dict[str, Any]) -> Stamp | None:
    month, unit = 1, "Y"
    if quarter := parts.get("quarter"):
        month, unit = 3 * int(quarter) - 2, "Q"
    elif name := parts.get("name"):
        named = (n for n, full in enumerate(_MONTH_NAMES, 1) if full.startswith(name))
        month, unit = next(named, 0), "M"
    elif parts.get("month"):
        month, unit = int(parts["month"]), "M"
    try:
        day = date(int(parts["year"]), month, int(parts.get("day") or 1))
    except ValueError:
        return None
    return Stamp(day, "D" if parts.get("day") else unit)


def _formatted(text: str, date_format: str) -> Stamp | None:
    """Read a `strptime` format, with `%q` for a quarter, or "excel" for serial numbers."""
    if date_format == "excel":
        serial = re.fullmatch(r"([0-9]{3,5})([.,]0*)?", text)
        return Stamp(date(1899, 12, 30) + timedelta(int(serial[1])), "D") if serial else None
    try:
        day = datetime.strptime(text, date_format.replace("%q", "%m")).date()
        if "%y" in date_format and day.year >= 2040:
            day = day.replace(year=day.year - 100)
        if "%q" in date_format:
            return Stamp(day.replace(month=3 * day.month - 2), "Q")
    except (ValueError, re.error):
        return None
    if re.search("%[djxc]", date_format):
        return Stamp(day, "D")
    return Stamp(day, "M" if re.search("%[mbB]", date_format) else "Y")


def parse_period(text: str | int | date | pd.Period, freq: Any) -> pd.Period:
    """Return the period of frequency `freq` in which a date such as "1990Q3" lies.

    A date that spans several periods, such as "1990" in quarterly data, raises `DataError`.
    """
    try:
        example = pd.Period("1990-07-01", freq="D").asfreq(freq)
    except (ValueError, TypeError):
        raise DataError(f'{freq!r} is not a frequency. Use "Y", "Q", "M", "W" or "D".') from None
    unit = example.freqstr[0].replace("W", "D")
    remedy = f"Write it like {'1990-07-01' if unit == 'D' else str(example)!r}."
    found = spellings(str(text))
    if not found:
        raise DataError(f"{text!r} is not a date. {remedy}")
    if QUARTERS in found:
        del found[MONTHS if unit == "Q" else QUARTERS]
    elif MONTHS in found and unit == "Q":
        raise DataError(f"{text!r} is not a quarter. {remedy}")
    stamp = next(iter(found.values()))
    if "YQMD".find(stamp.unit) < "YQMD".find(unit):
        raise DataError(f"{text!r} spans several periods of the data. {remedy}")
    if stamp.unit == unit != "D":
        # A label such as 1990Q1 is taken in the data's own calendar, which may be a fiscal one.
        return pd.Period(str(stamp.period(unit)), freq=freq)
    periods = sorted({stamp.period(freq) for stamp in found.values()})
    if len(periods) > 1:
        raise DataError(f"{text!r} may mean {periods[0]} or {periods[1]}. {remedy}")
    return periods[0]
