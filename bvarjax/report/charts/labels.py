"""Users' text in plots: cut to the room that it has, and set in a font that has its letters."""

import functools
import textwrap
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from bvarjax.core.errors import DataWarning
from bvarjax.core.warn import warn

# The mean width of the letters in ordinary words, at a size of 10 points.
_LETTER_POINTS = 5.8


def _letters(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())


def _lacking(text: str) -> frozenset[int]:
    """Return the letters that the default font cannot draw."""
    if text.isascii():
        return frozenset()
    usual = _letters(font_manager.findfont(font_manager.FontProperties()))
    return frozenset(ord(x) for x in text if x.isprintable()) - usual


@functools.cache
def _system_fonts() -> list[tuple[str, frozenset[int]]]:
    """Matplotlib's own list may be older than a font, so the system is asked. Upright ones lead."""
    found = []
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError, ValueError):
            font = font_manager.get_font(path)
            # That of the last resort draws a box for every letter.
            if font.scalable and "lastresort" not in font.family_name.lower().replace(" ", ""):
                found.append((font.style_name not in ("Regular", "Book"), path, _letters(path)))
    return [(path, letters) for _, path, letters in sorted(found, key=lambda x: x[:2])]


@functools.lru_cache(256)
def _fonts_for(letters: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Return few families that have the letters between them, and the letters that none has."""
    families: list[str] = []
    while letters:
        path, has = max(_system_fonts(), key=lambda x: len(letters & x[1]), default=("", set()))
        if not letters & has:
            break
        if all(known.fname != path for known in font_manager.fontManager.ttflist):
            font_manager.fontManager.addfont(path)
        families.append(font_manager.get_font(path).family_name)
        letters -= has
    return families, letters


def with_fonts(figure: Figure) -> None:
    """Give each text of a figure the fonts that it needs."""
    for text in figure.findobj(Text):
        if lacking := _lacking(text.get_text()):
            families = [*text.get_fontfamily(), *_fonts_for(lacking)[0]]
            text.set_fontfamily(list(dict.fromkeys(families)))


def _cut(text: str, most: int) -> str:
    """Keep both ends, since names that are alike often differ in the last letters."""
    return text if len(text) <= most else f"{text[: most - 1 - most // 3]}…{text[-(most // 3) :]}"


def _breadth(text: str) -> float:
    """Return how much wider than ordinary words its letters are. Other fonts' count as square."""
    usual = text.translate(dict.fromkeys(_lacking(text), "W"))
    size = font_manager.FontProperties(size=10)
    found = text_to_path.get_text_width_height_descent(usual, size, ismath=False)[0]
    return max(1, found / _LETTER_POINTS / max(1, len(text)))


def fitted(text: object, width: int, lines: int = 1) -> str:
    """Return text that takes at most so many lines of `width` Latin letters."""
    plain = " ".join(str(text).split())
    if boxes := _fonts_for(_lacking(plain))[1]:
        warn(
            "No font on this system has some letters of the names, so plots show them as '?'. "
            "Install one that does, such as Noto Sans CJK for Chinese, Japanese and Korean.",
            DataWarning,
        )
        plain = plain.translate(dict.fromkeys(boxes, "?"))
    if len(plain) <= width // 2:
        return plain
    width = int(width / _breadth(_cut(plain, width * lines)))
    for most in range(min(len(plain), width * lines), 3, -1):
        if len(rows := textwrap.wrap(_cut(plain, most), width)) <= lines:
            return "\n".join(rows)
    return plain
