"""Choose the series of one or more tables, under names that tell them apart."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.files.formats import size
from bvarjax.data.files.formats.sheets import Found
from bvarjax.data.files.layouts.table import Column
from bvarjax.data.files.values import blanked, usual_series


def require(option: str, wanted: Iterable[str], names: Sequence[str]) -> None:
    present = set(names)
    for name in wanted:
        if name not in present:
            folded = {known.lower(): known for known in names}
            near = [folded[match] for match in get_close_matches(str(name).lower(), folded)]
            hint = f"The nearest names are {near}" if near else f"It starts with {names[:8]}"
            raise DataError(f"{option} names {name!r}, which is not a series of the file. {hint}.")


def _with(found: Found, columns: list[Column]) -> Found:
    return found._replace(table=replace(found.table, columns=columns))


def told_apart(tables: list[Found], wanted: Sequence[str] | None = None) -> list[Found]:
    """Where files share a name, such as "Value", add each file's own name, or use it alone.

    A shared name that is `wanted` as it stands is that of the first file that has it.
    """
    series = [[x.name for x in usual_series(found.table).columns] for found in tables]
    counts = Counter(name for names in series for name in set(names))
    renamed, unclaimed = [], list(wanted or ())
    for found, names in zip(tables, series, strict=True):
        several = len({other.path for other in tables}) > 1
        source = Path(found.path).stem if several or not found.sheet else Path(found.sheet).stem
        new = {x: source if len(names) == 1 else f"{x} ({source})" for x in names if counts[x] > 1}
        if taken := [x for x in unclaimed if x in new and new[x] not in unclaimed]:
            found.table.notes.append(
                f"another table also has {listing(taken, 4)}. This one comes first, so it is used."
            )
        unclaimed = [x for x in unclaimed if x not in taken]
        new = {old: name for old, name in new.items() if old not in taken}
        columns = [x.titled(name=new.get(x.name, x.name)) for x in found.table.columns]
        for old, name in [x for x in new.items() if wanted is None or x[1] in wanted][:1]:
            found.table.notes.append(f"another table has a series {old!r}, so this is {name!r}.")
        renamed.append(_with(found, columns))
    return renamed


def selected(
    tables: list[Found], columns: Sequence[str] | None, missing: Sequence[str | float]
) -> list[Found]:
    """Return the tables with only the series that are asked for, or else with all their series."""
    tables = [_with(found, [blanked(x, missing) for x in found.table.columns]) for found in tables]
    if columns is None:
        tables = [found._replace(table=usual_series(found.table)) for found in tables]
    else:
        require("columns", columns, [x.name for found in tables for x in found.table.columns])
        for name, count in Counter(columns).most_common(1):
            if count > 1:
                raise DataError(f"columns names {name!r} more than once. List each series once.")
        wanted = set(columns)
        tables = [_with(x, [c for c in x.table.columns if c.name in wanted]) for x in tables]
    kept = [column for found in tables for column in found.table.columns]
    size.check_series(len(kept))
    for name, count in Counter(column.name for column in kept).most_common(1):
        if count > 1:
            first, second, *_ = (column.place for column in kept if column.name == name)
            where = f"in columns {first} and {second}" if len(tables) == 1 else "in several files"
            raise DataError(
                f"the name {name!r} is repeated, {where}. Give each series its own name."
            )
    if not kept:
        raise DataError("the file has dates but no series. Add one column for each series.")
    return [found for found in tables if found.table.columns]
