"""Tables that stand side by side, each with a column of dates of its own."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from bvarjax.data.dates import spellings
from bvarjax.data.files import words
from bvarjax.data.files.cells import is_missing, is_number, is_text
from bvarjax.data.files.dating import Dating
from bvarjax.data.files.table import Table
from bvarjax.data.files.text import Row

# So many rows from each end show what a column holds.
_SAMPLE, _MOSTLY = 30, 0.8


def side_by_side(rows: list[Row], dating: Dating, named: Row | None) -> list[range]:
    """Return the columns of each table, if there are several and their dates differ."""
    own, form = dating.columns[0], dating.date_format
    body = [row for row in rows if spellings(row.cell(own), form)]
    if len(dating.columns) > 1 or not body:
        return []
    above = [row for row in rows if row.line < body[0].line][-3:] + ([named] if named else [])
    sample, in_words = body[:_SAMPLE] + body[_SAMPLE:][-_SAMPLE:], is_text(body[0].cell(own))
    dated, numeric, width = [], [], max(len(row.cells) for row in sample)
    for i in range(width):
        cells = [cell for row in sample if not is_missing(cell := row.cell(i))]
        titles = [row.cell(i) for row in above]
        is_titled = any(x in words.DATE for x in titles)
        if not cells or (spellings(cells[0], form) and any(x in words.RELEASE for x in titles)):
            continue
        if is_number(cells[0]) and not (i == own or (is_titled and not in_words)):
            numeric.append(i)
        elif len({x for x in cells if spellings(x, form)}) > max(1, _MOSTLY * len(cells)):
            dated.append(i)
    if own not in dated or not any(row.cell(i) != row.cell(own) for i in dated for row in body):
        return []
    dates_lead = not numeric or dated[0] < numeric[0]
    edges = [0, *dated[1:], width] if dates_lead else [0, *(i + 1 for i in dated)]
    blocks = [range(*pair) for pair in pairwise(edges)]
    is_whole = numeric and numeric[-1] < edges[-1]
    return blocks if is_whole and all(any(i in x for i in numeric) for x in blocks) else []


def _cut(row: Row, block: range, width: int) -> Row:
    return Row(row.line, [row.cell(i) for i in block[:width]] if row.cells else [])


def tables_of(
    rows: list[Row], blocks: list[range], find: Callable[[list[Row]], list[Table]]
) -> list[Table]:
    """Read each block. Names that repeat, like PX_LAST, give way to the titles above them."""
    tables, titles = list[Table](), list[list[str]]()
    for block in blocks:
        width = 1 + max(n for n, i in enumerate(block) if any(row.cell(i) for row in rows))
        own = [_cut(row, block, width) for row in rows]
        for table in find(own):
            columns = [replace(x, place=x.place + block.start) for x in table.columns]
            where = f"the table in columns {block.start + 1} to {block.start + width}"
            tables.append(replace(table, columns=columns, dates_at=where))
            top = [row for row in own if row.line < min(table.columns[0].lines)]
            titles.append([cell for row in top for cell in row.cells if is_text(cell)])
    names = [column.name for table in tables for column in table.columns]
    is_unnamed = all(table.columns[0].name == "y1" for table in tables)
    if len(set(names)) == len(names):
        return tables
    shared, count = set.intersection(*map(set, titles)), 0
    for table, texts in zip(tables, titles, strict=True):
        title = next((x for x in texts if x not in shared), "")
        for place, column in enumerate(table.columns):
            count += 1
            name = f"y{count}" if is_unnamed else column.name
            if title and (is_unnamed or names.count(column.name) > 1):
                name = title if len(table.columns) == 1 else f"{title} {name}"
            table.columns[place] = column.titled(name=name)
    return tables
