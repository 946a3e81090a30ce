"""Model another transformation of a series' level than the user's column, and go back again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import is_number, refuse
from bvarjax.core.errors import DataError
from bvarjax.core.spec import FrozenTable
from bvarjax.data.series.levels import Levels
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import (
    APPLIED,
    DIFFERENCES,
    LOGGED,
    NAME_OF,
    rebuilt,
    transformed,
)
from bvarjax.data.time.business import stepped
from bvarjax.data.time.frequencies import at_own_frequency


def as_modelled(given: Any) -> FrozenTable | None:
    """Check a model's `modelled`, and give each transformation its name."""
    if not isinstance(given, Mapping | None):
        refuse("modelled", given, 'a transformation by series, like {"CPIAUCSL": "log-diff"}')
    found = FrozenTable()
    for name, value in (given or {}).items():
        kind = NAME_OF.get(value) if is_number(value) else value
        if not isinstance(kind, str) or kind not in APPLIED:
            refuse(f"modelled[{name!r}]", value, f"one of {', '.join(APPLIED)}")
        found[str(name)] = kind
    return found or None


def _summed_up(column: pd.Series, code: int) -> pd.Series:
    """Return levels for declared changes, from a base of our own in the two periods before."""
    known, own = column.dropna(), at_own_frequency(column)
    inside = own.loc[own.first_valid_index() : own.last_valid_index()]
    if inside.hasnans:
        raise DataError(
            f"it came as changes, and lacks that of {inside.isna().idxmax()}, so its later levels "
            "are not known"
        )
    places = column.index.get_indexer(known.index) + 1 - len(column)
    span = 1 if own is column else places[1] - places[0]
    rows = stepped(column.index, range(places[0] - 2 * span, 1))
    dates = rows[[0, span]].append(known.index)
    return rebuilt(pd.Series(np.r_[0, 0, known], dates), code).reindex(rows)


def _levels_for(column: pd.Series, source: Source, code: int) -> tuple[pd.Series, float]:
    """Return a column's levels, and what it was multiplied by after its own code."""
    name = str(column.name)
    was = source.codes.get(name, 1)
    if was in LOGGED and code < 4:
        raise DataError("its column is in logs, and such a model could forecast a negative level")
    if name not in source.scales or not DIFFERENCES[was]:
        found = Levels.of(column, source)
        return found.published, found.scale
    if was < 4 <= code:
        raise DataError("it came as changes, which do not tell the level that a growth rate needs")
    return _summed_up(column / source.scales[name], was), source.scales[name]


def _coded_like(levels: pd.Series, code: int, like: pd.Series, its_code: int) -> pd.Series:
    """Apply a code, and leave out the values that were taken out of the series `like`."""
    values, its_own = (
        pd.Series(transformed(levels, x), levels.index).reindex(like.index)
        for x in (code, its_code)
    )
    return values.mask(like.isna() & its_own.notna())


def recoded(
    frame: pd.DataFrame, source: Source, codes: Mapping[str, int]
) -> tuple[pd.DataFrame, Source]:
    """Return the table with these codes, and a source that remembers what its columns were."""
    columns, levels, given = {}, {}, {}
    for name, code in codes.items():
        was = source.codes.get(name, 1)
        if name not in frame or code == was or not frame[name].count():
            continue
        try:
            levels[name], scale = _levels_for(frame[name], source, code)
            columns[name] = _coded_like(levels[name], code, frame[name], was)
        except DataError as error:
            raise DataError(
                f"{name!r} cannot be modelled as {NAME_OF[code]!r}: {str(error).rstrip('.')}. "
                "Choose another transformation in `modelled`."
            ) from None
        kind = "declared" if name in source.scales else "coded" if name in source.codes else "raw"
        given[name] = [was, float(scale), kind]
    if not given:
        return frame, source
    table = pd.DataFrame(levels).sort_index()
    if source.levels is not None and source.levels.index.dtype == table.index.dtype:
        others = source.levels.drop(columns=list(given), errors="ignore")
        table = pd.concat([others, table], axis=1).sort_index()
    frame = pd.DataFrame({name: columns.get(name, frame[name]) for name in frame}, frame.index)
    return frame, replace(
        source,
        levels=table,
        codes={**source.codes, **{name: codes[name] for name in given}},
        scales={name: x for name, x in source.scales.items() if name not in given},
        given={**source.given, **given},
    )


def restored(frame: pd.DataFrame, source: Source) -> tuple[pd.DataFrame, Source]:
    """Undo `recoded`, for the series that this table has."""
    given = {name: x for name, x in source.given.items() if name in frame}
    if not given:
        return frame, source
    assert source.levels is not None
    frame, codes, scales = frame.copy(), dict(source.codes), dict(source.scales)
    for name, (code, scale, kind) in given.items():
        frame[name] = scale * _coded_like(source.levels[name], code, frame[name], codes.pop(name))
        codes |= {} if kind == "raw" else {name: code}
        scales |= {name: scale} if kind == "declared" else {}
    levels = source.levels.drop(columns=[k for k, x in given.items() if x[2] != "coded"])
    return frame, replace(
        source,
        levels=levels if levels.size else None,
        codes=codes,
        scales=scales,
        given={name: x for name, x in source.given.items() if name not in given},
    )


def describe_recoding(source: Source) -> dict[str, list[str]]:
    """Return the recoded series, by what was done to them."""
    groups: dict[str, list[str]] = {}
    for name, (code, _, _) in source.given.items():
        how = f"{NAME_OF[source.codes[name]]!r} in place of {NAME_OF[code]!r}"
        groups.setdefault(how, []).append(name)
    return groups
