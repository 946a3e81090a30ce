"""Split the revision of a nowcast among the releases that caused it (Bańbura and Modugno 2014)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.forecast import Paths
from bvarjax.analysis.window import Known, Solved, Window

Items = Float[np.ndarray, "draw item"]


class Item(NamedTuple):
    """A value that is new or revised. `row` counts from the start of the data."""

    series: int
    row: int
    # The period of a figure that ties several rows, which is otherwise that of the row.
    date: str | None
    value: float
    is_new: bool


class News(NamedTuple):
    """For each draw: the nowcast before and after, and each item's expected value and weight."""

    items: list[Item]
    before: Float[np.ndarray, " draw"]
    after: Float[np.ndarray, " draw"]
    expected: Items
    weights: Items


def explain(
    windows: tuple[Window, Window],
    old: Known,
    new: Known,
    earlier: tuple[Paths, Paths],
    target: Float[np.ndarray, "row series"],
) -> News:
    """Apply the revisions to the old data, and then the new values, as surprises given those.

    The two `windows` differ in how the rows after the fit are clipped: as they were, and as they
    are. `earlier` likewise holds the rows before the window. `target` has weights on those rows and
    on the window's.
    """
    window, newer = windows
    olds, news = ({(x.series, x.date, len(x.rows)): x for x in known.ties} for known in (old, new))
    shared = [key for key in olds if key in news]
    revised = Known(np.where(np.isnan(old.values), np.nan, new.values), [news[x] for x in shared])
    own = target[window.reach :]
    middle, last = window.solve(revised, earlier[1], own), newer.solve(new, earlier[1], own)
    items, expected, weights = [], [], []
    for step, series in np.argwhere((old.values != new.values) & ~np.isnan(new.values)):
        is_new = bool(np.isnan(old.values[step, series]))
        items.append(Item(series, window.first + step, None, new.values[step, series], is_new))
        guess = middle.values[:, window.reach + step, series]
        expected.append(guess if is_new else np.full_like(guess, old.values[step, series]))
        weights.append((last if is_new else middle).cell_weights[:, step, series])
    sums = window.sums(new.ties, middle.values)
    for place, (key, tie) in enumerate(news.items()):
        if key not in olds or olds[key].total != tie.total:
            items.append(Item(tie.series, tie.rows[-1], tie.date, tie.total, key not in olds))
            was = olds[key].total if key in olds else sums[:, place]
            expected.append(np.broadcast_to(was, len(sums)))
            weights.append(
                middle.tie_weights[:, shared.index(key)]
                if key in olds
                else last.tie_weights[:, place]
            )

    def nowcast(solved: Solved) -> Float[np.ndarray, " draw"]:
        return np.einsum("dsn,sn->d", solved.values, target)

    found = (np.array(x).reshape(len(items), len(sums)).T for x in (expected, weights))
    return News(items, nowcast(window.solve(old, earlier[0])), nowcast(last), *found)
