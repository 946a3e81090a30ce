"""What every layout of a file comes down to: dates, and columns of text cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from bvarjax.data.time.periods import Label

# The layouts, by the name that the option `layout` takes.
LAYOUTS = {
    "wide": "a row per period and a column per series",
    "long": "long format, with a row per series and period",
    "across": "dates across the top, and a row per series",
    "years": "a row or column per year, divided into months or quarters",
}


class Hints(NamedTuple):
    """The options of `read` that help to find a table."""

    header: int | None = None
    date_format: str | None = None
    frequency: str | None = None
    layout: str | None = None
    # The series to read, if not all.
    columns: Sequence[str] | None = None
    # Whether the rows are to be aggregated, so that there may be any number of them.
    aggregates: bool = False
    # The name for a series that the file leaves unnamed.
    name: str = "y1"
    # The descriptions that the format keeps apart from the cells, by name.
    descriptions: Mapping[str, str] = {}


class Title(NamedTuple):
    name: str
    description: str = ""
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Column:
    """One series as text.

    Attributes:
        lines: The line of the file that each cell is on.
        place: Its column, or its line where dates run across, counted from 1.
        restates_dates: Whether it only says again what the dates or the order of the rows say.
    """

    title: Title
    cells: Sequence[str]
    lines: Sequence[int]
    place: int
    code: int | None = None
    restates_dates: bool = False

    @property
    def name(self) -> str:
        return self.title.name

    def titled(self, **changes: str) -> "Column":
        return replace(self, title=self.title._replace(**changes))

    def take(self, rows: Sequence[int]) -> "Column":
        cells, lines = self.cells, self.lines
        return replace(self, cells=[cells[i] for i in rows], lines=[lines[i] for i in rows])


@dataclass(frozen=True)
class TextTable:
    """Series that share their dates.

    Attributes:
        labels: The date of each row with its line, or None if the rows have no dates.
        dates_at: Where the dates were found, in words.
        date_format: How the labels are written, if not in a usual way.
        notes: What a user should know of the reading.
        dates_twice: Whether a second column of dates may have passed for a row's values.
    """

    layout: str
    labels: list[Label] | None
    columns: list[Column]
    dates_at: str = ""
    date_format: str | None = None
    has_codes: bool = False
    notes: list[str] = field(default_factory=list)
    dates_twice: bool = False

    def take(self, rows: Sequence[int]) -> "TextTable":
        labels = self.labels and [self.labels[i] for i in rows]
        return replace(self, labels=labels, columns=[x.take(rows) for x in self.columns])
