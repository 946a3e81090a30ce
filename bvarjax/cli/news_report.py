"""An update's news as a section of the page, sheets of the workbook and text."""

import numpy as np
import pandas as pd

from bvarjax.cli.news import News
from bvarjax.report.numbers import MINUS, decimals_of, rounded
from bvarjax.report.page import Section
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.text import wrapped
from bvarjax.report.workbook import Sheet, list_sheet, tables_sheet

_ON_THE_PAGE, _IN_THE_TERMINAL = 12, 6
_KEY = (
    "The surprise is the value less what the model expected. The weight turns it into an impact "
    "on the nowcast, and the impacts add up to the change. These nowcasts are means, so they can "
    "differ a little from the medians elsewhere. The model was not estimated again."
)


def _places(one: float, other: float) -> int:
    """Return the decimals that suit two numbers, with up to two more to tell them apart."""
    usual = decimals_of(np.array([max(abs(one), abs(other))]))
    return int(np.clip(decimals_of(np.array([one - other])) - 1, usual, usual + 2))


def _decimals(news: News) -> int:
    return max(_places(news.before, news.after), 1)


def heading(news: News, title: str) -> str:
    return f"{title}, {news.target.period} ({news.unit})"


def _sentences(news: News, title: str) -> list[str]:
    figures = (news.before, news.after, news.after - news.before)
    before, after, change = (rounded(x, _decimals(news)) for x in figures)
    counts = news.table.dropna(subset="value")["kind"].value_counts()
    return [
        f"{heading(news, title)}: {before} before, {after} now, a change of {change}.",
        f"New values: {counts.get('new', 0):,}. Revised values: {counts.get('revised', 0):,}.",
    ]


def _table(news: News, most: int, columns: list[str]) -> Table:
    """Tabulate the largest impacts, then the sum of the others, and the total."""
    decimals, rows = _decimals(news) + 1, []
    for _, x in news.table.iloc[:most].iterrows():
        own = _places(x["value"], x["expected"])
        places = {"impact": decimals, "weight": min(decimals_of(np.array([x["weight"]])), 6)}
        is_revised = x["kind"] == "revised" and bool(x["date"])
        label = ", ".join(filter(None, [x["name"], x["date"], "revised" * is_revised]))
        rows.append(Row(label, [Cell(x[k], places.get(k, own)) for k in columns], x["unit"]))
    rest, blank = news.table["impact"].iloc[most:], [Cell(np.nan, 0)] * (len(columns) - 1)
    if len(rest):
        rows.append(Row(f"{len(rest):,} more", [*blank, Cell(rest.sum(), decimals)]))
    rows.append(Row("Total", [*blank, Cell(news.table["impact"].sum(), decimals)]))
    return Table("Release", columns, rows)


def section(news: News, title: str, chart: bytes) -> Section:
    table = _table(news, _ON_THE_PAGE, ["value", "expected", "surprise", "weight", "impact"])
    images = {"The nowcast after each update": chart}
    return Section("News", _sentences(news, title), tables=[table], images=images, notes=[_KEY])


def sheets(news: News, title: str, path: pd.DataFrame) -> list[Sheet]:
    lines, listed = tables_sheet("", _sentences(news, title)), list_sheet("", news.table)
    return [Sheet("News", [*lines.rows, [], *listed.rows]), list_sheet("Nowcast path", path)]


def summary(news: News, title: str) -> str:
    table = _table(news, _IN_THE_TERMINAL, ["value", "expected", "impact"])
    lines = map(wrapped, _sentences(news, title))
    return "\n".join([*lines, "", str(table)]).replace(MINUS, "-")
