"""Tables for people. The page, the terminal and the workbook show the same ones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bvarjax.report.numbers import chance, rounded
from bvarjax.report.outlook import Outlook


class Cell(NamedTuple):
    """A number, with its 68% range and any baseline. With no `decimals` it is a chance."""

    value: float
    decimals: int | None
    low: float = math.nan
    high: float = math.nan
    baseline: float = math.nan
    is_known: bool = False
    baseline_name: str = "baseline"

    def _written(self, value: float) -> str:
        return chance(value) if self.decimals is None else rounded(value, self.decimals)

    @property
    def text(self) -> str:
        return self._written(self.value)

    @property
    def aside(self) -> str:
        """What stands under the number."""
        if self.is_known:
            return "actual"
        if math.isnan(self.low) or self.high - self.low <= 1e-9 * abs(self.value):
            return ""
        return f"{self._written(self.low)} to {self._written(self.high)}"

    @property
    def difference(self) -> float:
        return self.value - self.baseline

    @property
    def versus(self) -> str:
        """What stands under that: the baseline, and the difference between the rounded numbers."""
        if math.isnan(self.baseline):
            return ""
        text = f"{self.baseline_name} {self._written(self.baseline)}"
        if self.decimals is None:
            return text
        gap = round(self.value, self.decimals) - round(self.baseline, self.decimals)
        return f"{text} ({'+' * bool(gap > 0)}{self._written(gap)})"


class Row(NamedTuple):
    label: str
    cells: Sequence[Cell | str]
    unit: str = ""
    unreliable: bool = False


class Table(NamedTuple):
    """`heading` stands over the rows' labels, and `columns` are text or periods."""

    heading: str
    columns: Sequence[Any]
    rows: Sequence[Row]

    def __str__(self) -> str:
        """The main numbers alone, in columns, with each row's unit last."""
        lines = [[self.heading, *map(str, self.columns), ""]]
        for row in self.rows:
            label = row.label + " (unreliable)" * row.unreliable
            lines.append([label, *(getattr(x, "text", str(x)) for x in row.cells), row.unit])
        first, *widths, _ = (max(map(len, column)) for column in zip(*lines, strict=True))
        text = "\n".join(
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths), unit]).rstrip()
            for label, *cells, unit in lines
        )
        # Not every terminal can encode these.
        return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")


def differences(table: Table) -> Table:
    """Return the table of the differences from the baseline."""

    def gap(cell: Cell | str) -> Cell | str:
        return cell if isinstance(cell, str) else Cell(cell.difference, cell.decimals)

    rows = [x._replace(cells=[*map(gap, x.cells)], unit="") for x in table.rows]
    return Table("Difference", table.columns, rows)


def _cell(outlook: Outlook, place: int) -> Cell:
    if not np.isnan(outlook.past[place]):
        return Cell(outlook.past[place], outlook.decimals, is_known=True)
    _, low, middle, high, _ = outlook.bands[:, place]
    baseline = math.nan if outlook.baseline is None else outlook.baseline[2, place]
    return Cell(middle, outlook.decimals, low, high, baseline, False, outlook.baseline_name)


def outlook_table(heading: str, outlooks: Sequence[Outlook], ahead: int | None = None) -> Table:
    """Tabulate from the newest value that all the series have, to `ahead` periods after the data.

    A table that is cut short also reaches back no more than two periods.
    """
    dates, origin = outlooks[0].dates, outlooks[0].origin
    first = min(x.newest for x in outlooks)
    places = range(len(dates))[first:]
    if ahead is not None:
        places = range(len(dates))[max(first, origin - 2) : origin + 1 + ahead]
    rows = [Row(x.title, [_cell(x, i) for i in places], x.unit, x.unreliable) for x in outlooks]
    return Table(heading, [dates[i] for i in places], rows)
