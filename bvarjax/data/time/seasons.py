"""The names of months and quarters, in the languages of the statistical offices."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_ENGLISH = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# Where two languages give one name to different months, the earlier language wins.
_LANGUAGES = (
    "de de_AT fr es it pt nl sv da nb fi pl cs sk sl hu ro tr el ru uk bg et lv lt is ca id"
)
# These are known only as a whole year of headings, because single names would clash.
_MORE_LANGUAGES = (
    "hr sr sr_Latn bs mk sq be ka hy az kk uz ar he fa hi bn ur th vi ms fil sw af eu ga"
)
_WIDTHS, _INITIALS = ("wide", "abbreviated"), "jfmamjjasond"
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_WORD = (
    r"(?:q|qtr|qrt|quarter|quartal|vj|vierteljahr|t|tr|trim|trimestre|trimestrul|k|kv|kw|kvartal"
    r"|kvartalet|kwartaal|kwartal|ctvrtleti|negyedev|neljannes|ceyrek|кв|квартал|τριμηνο)\.?"
)
_COUNT = r"(?P<count>0?[1-4]|i{1,3}|iv)"
_HALF = (
    r"(?:h|hy|half(?:[- ]?year)?|s|sem|semest(?:er|re|r)|hj|halbjahr|halvar|halfjaar|polrocze"
    r"|pololeti|полугодие)\.?"
)
_NTH = r"(?:st|nd|rd|th|er|re|e|eme|o|°)?\.?o? ?"
_NUMBERED = [
    (re.compile(pattern), unit)
    for word, count, unit in (
        (_WORD, _COUNT, "Q"),
        (_HALF, r"(?P<count>0?[12]|ii?)", "H"),
        (r"(?:b|bim|bimestre|bimester)\.?", r"(?P<count>0?[1-6]|i{1,3}|iv|vi?)", "B"),
    )
    for pattern in (rf"{word}[-_ ]?{count}", rf"{count}{_NTH}{word}")
] + [
    (re.compile(rf"[第제]? ?{_COUNT}(?:/4)? ?(?:季度?|四半期|분기)"), "Q"),
    (re.compile(r"(?P<count>[1-4])/4"), "Q"),
    (re.compile(r"(?P<count>[12])(?:半年|半?期|반기)"), "H"),
    (re.compile(r"mm?(?P<count>0?[1-9]|1[0-2])"), "M"),
    (re.compile(r"(?P<count>0?[1-9]|1[0-2]) ?(?:月份?|월)"), "M"),
]
_IN_WORDS = {"十一": 11, "十二": 12} | {x: n for n, x in enumerate("一二三四五六七八九十", 1)}
_IN_WORDS |= {"上": 1, "下": 2, "상": 1, "하": 2, "first": 1, "second": 2, "third": 3, "fourth": 4}
_COUNT_IN_WORDS = re.compile(rf"({'|'.join(_IN_WORDS)})(?=[季月半期반 ]|四半)(?<!四(?=半))")
_TO = r" ?(?:[-~/\u2013\u301c]|\b(?:to|a|bis)\b) ?"
_NAMED_SPAN = re.compile(rf"([^\W\d]{{3,}}\.?)(?:{_TO}[^\W\d]{{3,}}\.?)??{_TO}([^\W\d]{{3,}}\.?)")
_NUMBERED_SPAN = re.compile(rf"([0-9]{{1,2}})[月월]?{_TO}([0-9]{{1,2}})(?:\.|月期?|월)")
# The calendar's parts of a year, from the coarsest: halves, quarters, two months and one.
MONTHS_IN = {"Y": 12, "H": 6, "Q": 3, "B": 2, "M": 1}


class Season(NamedTuple):
    """A part of a year: its unit in `MONTHS_IN`, and its number from 1.

    The unit R is a span that is not the calendar's, like Feb-Apr. Its number is its last month.
    """

    unit: str
    number: int
    is_span: bool = False

    @property
    def is_calendar(self) -> bool:
        return self.unit != "R"

    @property
    def is_named(self) -> bool:
        """Whether it says which months it has, even as a part of a fiscal year."""
        return self.is_span or self.unit == "M"

    @property
    def last(self) -> int:
        return self.number * MONTHS_IN.get(self.unit, 1)

    def of(self, year: int | str) -> str:
        return f"{year}{self.unit}{self.number}"


def span_of(first: int | None, last: int | None) -> Season | None:
    """Return the season that runs from one month to another."""
    if not (first and last and first <= 12 and last <= 12):
        return None
    length = (last - first) % 12 + 1
    unit = next((k for k, x in MONTHS_IN.items() if x == length and 1 < x < 12), None)
    if unit is None:
        return None
    return Season("R", last, True) if last % length else Season(unit, last // length, True)


def folded(text: str) -> str:
    """Return the text in lower case, with single spaces and no accents."""
    text = " ".join(text.lower().split())
    if text.isascii():
        return text
    letters = (x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
    return unicodedata.normalize("NFC", "".join(letters))


@functools.cache
def _months_in(language: str) -> dict[str, int]:
    from babel import Locale

    lists = (x[width] for x in Locale.parse(language).months.values() for width in _WIDTHS)
    return {folded(name).rstrip("."): number for one in lists for number, name in one.items()}


def twelve_months(names: Sequence[str]) -> dict[int, int]:
    """Return by position the names that are all twelve months of one language, if any are."""
    texts = [folded(name).rstrip(".") for name in names]
    if (first := "".join(text[:1] for text in texts if len(text) == 1).find(_INITIALS)) >= 0:
        letters = [i for i, text in enumerate(texts) if len(text) == 1][first : first + 12]
        return {place: number for number, place in enumerate(letters, 1)}
    for language in f"{_LANGUAGES} {_MORE_LANGUAGES}".split():
        found = {i: _months_in(language).get(text, 0) for i, text in enumerate(texts)}
        if sorted(filter(None, found.values())) == list(range(1, 13)):
            return {place: number for place, number in found.items() if number}
    return {}


@functools.cache
def _foreign_months() -> dict[str, int]:
    """Return the months by name, and by each beginning of a name that only one month has."""
    names: dict[str, int] = {"mrz": 3, "maerz": 3}
    for language in _LANGUAGES.split():
        names = _months_in(language) | names
    starts: dict[str, set[int]] = {}
    for name, number in names.items():
        for length in range(3, len(name)):
            starts.setdefault(name[:length], set()).add(number)
    return {start: min(found) for start, found in starts.items() if len(found) == 1} | names


def month_named(name: str) -> int | None:
    """Return the number of the month with this folded name."""
    name = name.rstrip(".")
    if len(name) < 3 or not name.isalpha():
        return None
    english = (number for number, full in enumerate(_ENGLISH, 1) if full.startswith(name))
    return next(english, None) or _foreign_months().get(name)


@functools.lru_cache(4096)
def season_named(text: str) -> Season | None:
    """Read a name such as "Q1", "1. Quartal", "第一季度", "H2", "Jan-Mar", "M07" or "juillet"."""
    text = _COUNT_IN_WORDS.sub(lambda x: str(_IN_WORDS[x[1]]), folded(text))
    for pattern, unit in _NUMBERED:
        if match := pattern.fullmatch(text):
            return Season(unit, counted(match["count"]) or 0)
    if (both := re.fullmatch(r"(.+?) ?[(:] ?(.+?)\)?", text)) and not re.search(r"[(:]", both[2]):
        one, other = season_named(both[1]), season_named(both[2])  # As in "Q1 (Apr-Jun)".
        return (one if one.is_span else other) if one and other else None
    if span := _NAMED_SPAN.fullmatch(text):
        return span_of(month_named(span[1]), month_named(span[2]))
    if span := _NUMBERED_SPAN.fullmatch(text):
        return span_of(int(span[1]), int(span[2]))
    month = month_named(text)
    return Season("M", month) if month else None


def counted(text: str) -> int | None:
    """Read a number up to 99, or a Roman one up to XII."""
    text = text.lower().removesuffix(".0").rstrip(".")
    if text in _ROMAN:
        return _ROMAN.index(text) + 1
    return int(text) if re.fullmatch(r"[0-9]{1,2}", text) else None
