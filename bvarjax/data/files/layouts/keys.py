"""Name series by the keys that tell them apart, such as a country and an indicator."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from bvarjax.data.files.cells import is_text
from bvarjax.data.files.layouts import words
from bvarjax.data.files.layouts.table import Title
from bvarjax.data.time.dates import spellings

Groups = Int[np.ndarray, " row"]


def grouped(cells: Sequence[str]) -> Groups:
    """Number the different cells from 0, in the order in which they first come."""
    return pd.factorize(np.asarray(cells, object))[0]


def crossed(first: Groups, *others: Groups) -> Groups:
    for other in others:
        first = pd.factorize(first * (other.max() + 1) + other)[0]
    return first


def fewest_keys(given: Groups, keys: Sequence[Groups]) -> list[int]:
    """Return a few of the keys that, with `given`, tell as many rows apart as all of them do.

    Of keys that say the same, such as a code and its label, the first is taken.
    """
    chosen, groups = [], given
    for place, key in enumerate(keys):
        if (finer := crossed(groups, key)).max() > groups.max():
            groups = finer
            chosen.append(place)
    for place in sorted(chosen, key=lambda i: (keys[i].max(), -i)):
        if crossed(given, *(keys[i] for i in chosen if i != place)).max() == groups.max():
            chosen.remove(place)
    return chosen


def titles_of(
    headings: Sequence[str], keys: Sequence[Sequence[str]], lines: Sequence[int], unnamed: str
) -> list[Title]:
    """Return a title for each series, given the columns of keys with one cell per series.

    Series with the same keys are told apart by their `lines`.
    """

    def columns(kind: words.Words) -> list[int]:
        return [i for i, heading in enumerate(headings) if heading in kind and any(keys[i])]

    worded = [i for i, cells in enumerate(keys) if any(map(is_text, cells))]
    flags = [i for i in columns(words.FLAG) if i not in columns(words.IDENTIFIER)]
    units, technical = columns(words.UNIT), columns(words.TECHNICAL) + columns(words.FREQUENCY)
    technical += flags
    # Codes like 4 or 1.2.1 name a series only if no words do.
    lettered = [i for i in worded if any(x.isalpha() for cell in keys[i] for x in cell)]
    order = sorted(
        range(len(keys)),
        key=lambda i: (i not in worded, i in technical, i in units, i not in lettered),
    )
    order = [i for i in order if i in worded or not worded or headings[i] not in words.TECHNICAL]
    chosen = fewest_keys(np.zeros(len(lines), int), [grouped(keys[i]) for i in order])
    codes = columns(words.IDENTIFIER)
    naming = sorted(order[i] for i in chosen) or [i for i in codes if i in lettered][:1]
    if not naming and (codes or not unnamed):
        naming = [
            *(i for i in order if i in lettered and not (codes and i in units + technical)),
            *codes,
            *worded,
        ][:1]
    titled = columns(words.TITLE) + columns(words.DESCRIPTION)
    rest = [i for i in worded if i not in (*naming, *units, *technical)]
    describing = [i for i in titled if i not in naming][:1] or rest

    def title(row: int) -> Title:
        parts = (keys[i][row] if i in worded else f"{headings[i]} {keys[i][row]}" for i in naming)
        texts = (keys[i][row] for i in describing)
        prose = dict.fromkeys(x for x in texts if x != x.upper() and not spellings(x))
        name = ", ".join(filter(None, parts)).strip() or unnamed or f"y{row + 1}"
        return Title(name, ", ".join(prose), keys[units[-1]][row] if units else "")

    titles = list(map(title, range(len(lines))))
    counts = Counter(x.name for x in titles)
    return [
        x._replace(name=f"{x.name} (line {line})") if counts[x.name] > 1 else x
        for x, line in zip(titles, lines, strict=True)
    ]
