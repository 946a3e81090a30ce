"""The ways in which one date is written."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data.time.eras import gregorian
from bvarjax.data.time.seasons import MONTHS_IN, counted, folded, month_named, season_named

MONTH_FIRST, DAY_FIRST, YEAR_FIRST = "month first", "day first", "year first"
QUARTERS, MONTHS = "quarters", "months"
# A year with two digits lies in the hundred years that start here.
PIVOT = 1940

_YEAR, _SHORT = r"(?P<year>[12][0-9]{3})", r"'?(?P<year>[0-9]{2})"
_EITHER = r"'?(?P<year>[12][0-9]{3}|[0-9]{2})"
_MONTH, _DAY = r"(?P<month>[0-9]{1,2})", r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|er)?"
_NAME, _SEASON = r"(?P<name>[^\W\d_]{3,12})\.?", r"(?P<season>.{2,24}?)"
_GAP = r"(?:,? | de |[-/.:_]|\. | - )?"
_TIME = re.compile(
    r"(?:t|,? )(?P<hour>[0-2]?\d):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])m)? ?(?:z|utc|gmt|[a-z]{1,2}[sd]?t|uhr)? ?(?:[-+]\d\d(?::?\d\d)?)?$"
)
# A weekday or R's X before a date, and marks after it, such as for a provisional figure.
_ORNAMENTS = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?,? "
    r"|^(?:x|y|yr|[cf]y ?)(?=[12]\d{3})"
    r"|(?<=[\d기월期月])(?: ?\*+| ?\(?[pre]\)| [pre]| \[yr\w+\])$"
)
# Each form is a pattern and the convention that it assumes, if it has a rival.
_FORMS = [
    (re.compile(pattern), convention)
    for pattern, convention in (
        (rf"{_YEAR}\.(?P<quarter>[1-4])/4", ""),
        (rf"(?:\d{{4}}-\d\d-\d\d/)?{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}", ""),
        (rf"{_YEAR}(?:jj00|-a1| ?年度?| ?년도?)?", ""),
        (rf"{_YEAR}:0?(?P<quarter>[1-4])", QUARTERS),
        (rf"{_YEAR}:{_MONTH}", MONTHS),
        (rf"{_YEAR}(?:[-/]|[./] ){_MONTH}\.?", ""),
        (rf"{_YEAR}(?P<month>[0-9]{{2}})(?P<day>[0-9]{{2}})?", ""),
        (rf"{_MONTH}[-/]{_YEAR}", ""),
        (rf"{_YEAR}{_GAP}(?P<quarter>i{{1,3}}|iv)", ""),
        (rf"(?P<quarter>i{{1,3}}|iv){_GAP}{_YEAR}", ""),
        (rf"{_YEAR}-?w(?P<week>[0-9]{{2}})", ""),
        (rf"{_YEAR} ?[年년] ?{_MONTH} ?[月월] ?{_DAY} ?[日일]", ""),
        (rf"{_DAY}\. ?{_MONTH}\. ?{_EITHER}", ""),
        (rf"{_MONTH}[-/]{_DAY}[-/]{_EITHER}", MONTH_FIRST),
        (rf"{_DAY}[-/]{_MONTH}[-/]{_EITHER}", DAY_FIRST),
        (rf"{_SHORT}[-/]{_MONTH}[-/]{_DAY}", YEAR_FIRST),
        (rf"{_DAY}{_GAP}{_NAME}{_GAP}{_EITHER}", ""),
        (rf"{_NAME}[- ]{_DAY}(?:,? |-){_EITHER}", ""),
        (rf"{_YEAR}[- ]{_NAME}[- ]{_DAY}", ""),
        (rf"{_YEAR}(?: ?[年년])?(?:{_GAP}|/ ){_SEASON}", ""),
        (rf"{_SEASON}{_GAP}{_YEAR}", ""),
        (rf"{_SHORT}{_GAP}(?=\D){_SEASON}", ""),
        (rf"{_SEASON}(?:[-/ ]|(?<=\D)){_SHORT}", ""),
    )
]
DAY, _HOUR = timedelta(1), 3600
# Midnight in Tonga, as an hour of UTC. Times with no zone raise a doubt only late in the evening.
_EARLIEST, _EVENING = 10, 20
_FRIDAY, _SUNDAY, _ENOUGH = 4, 6, 6


class Stamp(NamedTuple):
    """A date as written: its first day, and its unit, which is D or one of `MONTHS_IN`."""

    day: date
    unit: str
    lacks_century: bool = False

    def period(self, freq: Any) -> pd.Period:
        day, freq = self.day, {"H": "6M", "B": "2M"}.get(freq, freq)
        return pd.Period(year=day.year, month=day.month, day=day.day, freq="D").asfreq(freq)


@functools.lru_cache(2**17)
def spellings(text: str, date_format: str | None = None) -> Mapping[str, Stamp]:
    """Return each date that the text can mean, by convention; the key "" needs no convention."""
    if date_format is not None:
        stamp = _formatted(text, date_format)
        return {"": stamp} if stamp else {}
    if whole := re.fullmatch(r"(\d{4,8})[.,]0+", text):
        text = whole[1]
    if len(text) > 60 or re.fullmatch(r"-?\d*[.,]\d+", text):
        return {}
    if not re.search(r"\d\d", text := gregorian(folded(text))):
        return {}
    text = _ORNAMENTS.sub("", _TIME.sub("", text))
    found = {}
    for pattern, convention in _FORMS:
        if (match := pattern.fullmatch(text)) and (stamp := _stamp(match.groupdict())):
            found[convention] = stamp
            if not convention:
                break
    return found


def seconds_of_day(text: str) -> int:
    """Return the time that follows a date, or 0."""
    time = _TIME.search(folded(text))
    if not time:
        return 0
    hour = int(time["hour"]) % 12 + 12 * (time["half"] == "p") if time["half"] else time["hour"]
    return 3600 * int(hour) + 60 * int(time["minute"]) + int(time["second"] or 0)


def is_utc(text: str) -> bool:
    return bool(re.search(r"(z|utc|gmt|\+00(:?00)?)$", text, re.IGNORECASE))


def _stamp(parts: dict[str, Any]) -> Stamp | None:
    year, month, unit = int(parts["year"]), 1, "Y"
    if short := len(parts["year"]) == 2:
        year = PIVOT + (year - PIVOT) % 100
    if "season" in parts:
        if not (season := season_named(parts["season"])) or not season.is_calendar:
            return None
        unit, month = season.unit, season.last - MONTHS_IN[season.unit] + 1
    elif "quarter" in parts:
        month, unit = 3 * (counted(parts["quarter"]) or 0) - 2, "Q"
    elif "name" in parts:
        month, unit = month_named(parts["name"]) or 0, "M"
    elif "month" in parts:
        month, unit = int(parts["month"]), "M"
    try:
        if "week" in parts:
            return Stamp(date.fromisocalendar(year, int(parts["week"]), 7), "D")
        day = date(year, month, int(parts.get("day") or 1))
    except ValueError:
        return None
    return Stamp(day, "D" if parts.get("day") else unit, short)


def _decimal_year(text: str, unit: str) -> Stamp | None:
    """Read 2019.25 as 2019Q2, as R and MATLAB count. The middle of a period counts too."""
    if not re.fullmatch(r"[12]\d{3}([.,]\d*)?", text):
        return None
    parts = 4 if unit == "Q" else 12
    halves = 2 * parts * float(text.replace(",", "."))
    if abs(halves - round(halves)) > 0.011 * parts:  # Two decimals are enough.
        return None
    year, part = divmod(round(halves) // 2, parts)
    return Stamp(date(year, 1 + part * 12 // parts, 1), unit)


def _year_point_month(text: str) -> Stamp | None:
    """Read 2019.01 as January and 2019.1 as October: a number loses its last zero."""
    if not re.fullmatch(r"[12]\d{3}[.,]\d+", text):
        return None
    year, month = divmod(round(100 * float(text.replace(",", ".")), 4), 100)
    return Stamp(date(int(year), int(month), 1), "M") if month in range(1, 13) else None


def _fiscal_year(text: str) -> Stamp | None:
    """Read 2019-20 or 2019/2020 as the year in which it starts."""
    years = re.fullmatch(r"(?:FY ?)?([12]\d{3}) ?[-/\u2013] ?(\d\d|\d{4})", text)
    if not years or not str(int(years[1]) + 1).endswith(years[2]):
        return None
    return Stamp(date(int(years[1]), 1, 1), "Y")


def _serial(pattern: str, zero: date, first: int = 0, a_day: int = 1) -> Callable[..., Any]:
    def read(text: str) -> Stamp | None:
        found = re.fullmatch(pattern + r"(?:[.,][0-9]*)?", text)
        return Stamp(zero + timedelta((int(found[1]) - first) // a_day), "D") if found else None

    return read


# The formats in which a date is a count of days or seconds.
SERIALS = {
    "excel": _serial(r"([0-9]{3,5})", date(1899, 12, 30)),
    "matlab": _serial(r"([67][0-9]{5})", date(1970, 1, 1), first=719529),
    "unix": _serial(r"(-?[0-9]{6,10}|0)", date(1970, 1, 1), a_day=86400),
    "unix-ms": _serial(r"(-?[0-9]{9,13}|0)", date(1970, 1, 1), a_day=86_400_000),
}
_NAMED_FORMATS: dict[str, Callable[[str], Stamp | None]] = SERIALS | {
    "decimal-quarters": functools.partial(_decimal_year, unit="Q"),
    "decimal-months": functools.partial(_decimal_year, unit="M"),
    "year.month": _year_point_month,
    "fiscal-years": _fiscal_year,
}


def _formatted(text: str, date_format: str) -> Stamp | None:
    """Read a `strptime` format, with `%q` for a quarter, or one of the named formats."""
    if date_format in _NAMED_FORMATS:
        return _NAMED_FORMATS[date_format](text)
    try:
        day = datetime.strptime(text, date_format.replace("%q", "%m")).date()
        if (short := "%y" in date_format) and day.year >= PIVOT + 100:
            day = day.replace(year=day.year - 100)
        if "%q" in date_format:
            return Stamp(day.replace(month=3 * day.month - 2), "Q", short)
    except (ValueError, re.error):
        return None
    if re.search("%[djxc]", date_format):
        return Stamp(day, "D", short)
    return Stamp(day, "M" if re.search("%[mbB]", date_format) else "Y", short)


def parse_period(text: str | int | date | pd.Period, freq: Any) -> pd.Period:
    """Return the period of frequency `freq` in which a date such as "1990Q3" lies.

    A date that spans several periods, such as "1990" in quarterly data, raises `DataError`.
    """
    try:
        example = pd.Period("1990-07-01", freq="D").asfreq(freq)
    except (ValueError, TypeError):
        raise DataError(f'{freq!r} is not a frequency. Use "Y", "Q", "M", "W" or "D".') from None
    unit, count = example.freq.rule_code[0].replace("W", "D"), example.freq.n
    if count > 1:  # Half-years and the like are labelled by their first month or year.
        stamp = spellings(str(text)).get("")
        is_part = stamp and unit == "M" and MONTHS_IN.get(stamp.unit, 1) <= count
        start = stamp.period(unit) if stamp and is_part else parse_period(text, unit)
        ordinal = start.ordinal - (start.ordinal % count if unit == "M" else 0)
        return pd.Period(ordinal=ordinal, freq=freq)
    remedy = f"Write it like {'1990-07-01' if unit == 'D' else str(example)!r}."
    found = {k: x for k, x in spellings(str(text)).items() if k != YEAR_FIRST}
    if not found:
        raise DataError(f"{text!r} is not a date. {remedy}")
    if QUARTERS in found:
        del found[MONTHS if unit == "Q" else QUARTERS]
    elif MONTHS in found and unit == "Q":
        raise DataError(f"{text!r} is not a quarter. {remedy}")
    stamp = next(iter(found.values()))
    if "YHQBMD".find(stamp.unit) < "YHQBMD".find(unit):
        raise DataError(f"{text!r} spans several periods of the data. {remedy}")
    if stamp.unit == unit != "D":
        # A label such as 1990Q1 is taken in the data's own calendar, which may be a fiscal one.
        return pd.Period(str(stamp.period(unit)), freq=freq)
    periods = sorted({stamp.period(freq) for stamp in found.values()})
    if len(periods) > 1:
        raise DataError(f"{text!r} may mean {periods[0]} or {periods[1]}. {remedy}")
    return periods[0]


def _may_be_midnights(seconds: Sequence[int], is_utc: bool) -> bool:
    """Whether all times are one late hour, give or take summer time."""
    is_late = min(seconds) >= (_EARLIEST if is_utc else _EVENING) * _HOUR
    return (
        is_late and max(seconds) - min(seconds) <= 2 * _HOUR and not any(x % 900 for x in seconds)
    )


def are_evenings_before(days: Sequence[date], seconds: Sequence[int], is_utc: bool) -> bool:
    """Whether the calendar proves that each time stamp means the next day, as a local midnight east
    of Greenwich does when it is stored as UTC."""
    if len(days) < _ENOUGH or not _may_be_midnights(seconds, is_utc):
        return False
    weekdays, has_summer = {day.weekday() for day in days}, len(set(seconds)) > 1
    if all((day + DAY).day == 1 for day in days):  # No market closes on a Sunday evening.
        return has_summer or (is_utc and max(weekdays) > _FRIDAY)
    if len(weekdays) > 2 and _SUNDAY in weekdays and _FRIDAY not in weekdays:
        return True
    return len(weekdays) in (1, 7) and set(seconds) == {22 * _HOUR, 23 * _HOUR}


def may_be_evenings_before(days: Sequence[date], seconds: Sequence[int], is_utc: bool) -> bool:
    """Whether the time stamps may mean the next month, though nothing proves it."""
    could = _may_be_midnights(seconds, is_utc) and all((day + DAY).day == 1 for day in days)
    return could and not are_evenings_before(days, seconds, is_utc)
