"""Mark the series that have not converged, in tables, plots and text."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bvarjax.core.checks import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RED = "#b3261e"
_LONG_TITLE = 26


def marked_names(names: Iterable[str], unreliable: Sequence[str]) -> list[str]:
    return [f"{name} (unreliable)" if name in unreliable else name for name in names]


def with_marks(table: pd.DataFrame, unreliable: Sequence[str]) -> pd.DataFrame:
    """Add a last column that says whether a row's `variable` is unreliable, if any is."""
    return table.assign(unreliable=table["variable"].isin(unreliable)) if unreliable else table


def mark_panels(figure: "Figure", unreliable: Sequence[str]) -> "Figure":
    """Mark the panels whose titles are those series."""
    for panel in figure.axes:
        if panel.get_label() in unreliable:
            name = panel.get_title("right")
            space = "\n" if len(name.rpartition("\n")[2]) > _LONG_TITLE else " "
            title = f"{name}{space}(unreliable)"
            panel.set_title(title, fontsize=10, loc="right", parse_math=False, color=_RED)
    return figure


def marks_note(unreliable: Sequence[str]) -> str:
    return (
        f". Unreliable, since they had not converged: {listing(unreliable)}" if unreliable else ""
    )
