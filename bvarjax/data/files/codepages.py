"""Guess the code page of a file that is not UTF-8."""

import re
import unicodedata
from itertools import pairwise

# Western and Central European, Cyrillic and Greek Windows, then DOS and the old Macintosh.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman")
# Korean, Chinese, Japanese and Taiwanese ones, each with a standard that lists its everyday
# characters between two codes. Korean comes first, because its codes are everyday Chinese too.
_ASIAN = {
    "cp949": ("euc_kr", b"\xb0\xa1", b"\xc8\xfe"),
    "gb18030": ("gb2312", b"\xb0\xa1", b"\xd7\xf9"),
    "cp932": ("euc_jp", b"\xa4\xa1", b"\xcf\xd3"),
    "euc_jp": ("euc_jp", b"\xa4\xa1", b"\xcf\xd3"),
    "cp950": ("big5", b"\xa4\x40", b"\xc6\x7e"),
}
# Characters that tables of economic data are full of.
_TELLING = set(
    "年月日期季度数數指率额額总總产産產价価價物业業工国國生消费費出入口金利时時间間量値值"
    "년월일분기지수율률산물가금리액총생소비자업국내출입시점"
)
_SAMPLE_BYTES = 1_000_000
# Signs that stand within words in any language, and those that stand beside them.
_WITHIN = set("\u00a0\u2013\u2014\u2019\u00b4")
_BESIDE = set("\u00a3\u20ac\u00a9\u00b0\u2026\u00ab\u00bb\u201c\u201d\u201e")


def _oddness(word: str) -> int:
    """Count what no language would write: signs inside a word, or a mix of alphabets."""
    letters = [x for x in word if x.isalpha()]
    scripts = {unicodedata.name(x, "?").split()[0] for x in letters}
    signs = [i for i, x in enumerate(word) if not x.isalpha() and x not in _WITHIN]
    return (
        3 * word.count("\ufffd")
        + sum(0 < i < len(word) - 1 or (len(letters) > 2 and word[i] not in _BESIDE) for i in signs)
        + (len(scripts) > 1)
        + (scripts == {"LATIN"} and len(letters) > 2 and not any(map(str.isascii, letters)))
        + sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(word))
    )


def _is_everyday(sign: str, page: str) -> bool:
    standard, first, last = _ASIAN[page]
    is_mark = (
        "\u3000" <= sign <= "\u301f" or "\uff01" <= sign <= "\uff5e" or sign in "\u30fb\u30fc\u2026"
    )
    return is_mark or first <= sign.encode(standard, "ignore") <= last


def _asian_fit(lines: list[bytes], page: str) -> tuple[float, float]:
    """Return the shares of the characters that are everyday ones, and that are telling."""
    text = b"\n".join(lines).decode(page, "replace")
    signs = [x for x in text if not x.isascii()]
    # An accent and the next letter can pass for one character, which then stands in a Latin word.
    stray = len(re.findall(r"(?<![^\0-\x7f])[^\0-\x7f][a-z]|[a-z][^\0-\x7f](?![^\0-\x7f])", text))
    everyday = sum(_is_everyday(x, page) for x in signs) - stray
    return everyday / max(1, len(signs)), sum(x in _TELLING for x in signs) / max(1, len(signs))


def guess_code_page(raw: bytes) -> str:
    """Return the first code page under which the fewest words look odd, unless an Asian one gives
    everyday characters."""
    words = {x for x in re.findall(rb"[A-Za-z\x80-\xff]+", raw[:_SAMPLE_BYTES]) if not x.isascii()}
    sample = [word[:40] for word in sorted(words)[:200]]
    oddness = {x: sum(_oddness(w.decode(x, "replace")) for w in sample) for x in _CODE_PAGES}
    european = min(oddness, key=oddness.__getitem__)
    lines = [x[:2000] for x in raw[:_SAMPLE_BYTES].splitlines() if not x.isascii()][:100]
    fits = {page: _asian_fit(lines, page) for page in _ASIAN}
    asian = max(fits, key=lambda page: sum(fits[page]))
    everyday, telling = fits[asian]
    return asian if everyday >= 0.85 and (oddness[european] or telling >= 0.2) else european
