"""Years that are counted from an era, as in Japan, Taiwan and Thailand."""

import re

# The year before each era's first. The names are folded.
_ERAS = {
    "明治": 1867,
    "大正": 1911,
    "昭和": 1925,
    "平成": 1988,
    "令和": 2018,
    "民國": 1911,
    "民国": 1911,
}
_INITIALS = {"s": 1925, "h": 1988, "r": 2018}
_BUDDHIST = 543
_NAMED = re.compile(rf"(?:中華|中华)?({'|'.join(_ERAS)}) ?(元|[0-9]{{1,3}}) ?")
# An initial and a number alone, like H1 or S30, are more often a half-year or a name.
_INITIAL = re.compile(r"([shr])\.?(元|[0-9]{1,2})(?=年|[./] ?[0-9]{1,2}(?![0-9]))")
_TAIWANESE = re.compile(r"(1[0-4][0-9])(?=年|[mq][0-9])")
_THAI = re.compile(r"(?:พ\.?ศ\.?|b\.?e\.?) ?(2[45][0-9]{2})|(2[45][0-9]{2}) ?b\.?e\.?")
# The same year again, in the other calendar.
_GLOSS = re.compile(
    r" ?\((?:[12][0-9]{3}|\D{1,2}(?:元|[0-9]{1,3}))(?:年度?)?\) ?(?=年|$|.*[月期季])"
)
_NUMERALS = str.maketrans("〇零一二三四五六七八九", "00123456789")


def era_of(text: str) -> int | None:
    """Return the year before the first of the era that a folded text starts with."""
    if named := _NAMED.match(text):
        return _ERAS[named[1]]
    initial = _INITIAL.match(text)
    return _INITIALS[initial[1]] if initial else None


def gregorian(text: str) -> str:
    """Write the year that a folded text starts with, such as 令和2年, in four digits."""
    if text[:1].isascii() and text[:1] not in "shrb12" and "b.e" not in text:
        return text
    if not text.isascii():
        text = _GLOSS.sub("", text)
        text = re.sub(
            r"^[〇零一二三四五六七八九]{4}(?=年)", lambda x: x[0].translate(_NUMERALS), text
        )
    if (era := era_of(text)) and (found := _NAMED.match(text) or _INITIAL.match(text)):
        count = found[2]
        rest = re.sub(r"\. ?(?=[0-9]{1,2}(?![0-9]|/))", "-", text[found.end() :])
        return f"{era + (1 if count == '元' else int(count))}{rest}"
    if found := _TAIWANESE.match(text):
        return f"{_ERAS['民國'] + int(found[1])}{text[found.end() :]}"
    return _THAI.sub(lambda x: str(int(x[1] or x[2]) - _BUDDHIST), text)
