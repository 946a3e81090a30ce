"""Convert the paths of a forecast, series by series."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bvarjax.analysis.units import RATES, UNITS, YEARLY, Converter
from bvarjax.core.checks import by_name, check_choice, check_known, listing
from bvarjax.core.errors import DataError
from bvarjax.data.frames import as_frame
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import Codes, as_codes

Units = str | Mapping[str, str]


class Converted(NamedTuple):
    """Paths that end `horizon` rows after the history, with the settled unit of each series."""

    values: Float[np.ndarray, "chain draw row series"]
    history: pd.DataFrame
    horizon: int
    units: dict[str, str]
    # The reason for each series that could not be converted, and anything else to know.
    lost: dict[str, str]
    notes: list[str]
    # What a growth rate was asked of, though it looks like a logarithm or a change.
    doubts: list[str]


def requested(units: Units, names: list[str], argument: str = "units") -> dict[str, str]:
    """Return the unit asked of each series. A dict leaves the others as they were fitted."""
    given = by_name(units, names) if isinstance(units, Mapping) else dict.fromkeys(names, units)
    for unit in given.values():
        check_choice(argument, unit, UNITS)
    return {name: given.get(name, "fitted") for name in names}


def with_levels(
    history: pd.DataFrame, own: Source, levels: Any, codes: Codes | None
) -> tuple[list[str], Source]:
    """Return the series that a user's table of `levels` holds, and the source with those."""
    frame, attrs = as_frame(levels), getattr(levels, "attrs", {})
    if attrs.get("transformed"):
        raise DataError("These are not levels. Read the data again with transform=False.")
    names, declared = [name for name in history if name in frame], Source.of(levels).scales
    check_known("series of the levels", history.columns[: not names], frame.columns)
    known = {x: own.codes[x] for x in own.scales} | attrs.get("transform_codes", {})
    known |= as_codes(codes or {}, names)
    # A declared series is no level, so what was known of that one stays.
    kept = own.cut(history[[x for x in names if x in declared]])
    plain = {x: known.get(x, 1) for x in names if x not in declared}
    return names, replace(own, levels=frame[list(plain)], codes=plain, scales={}).overlaid(kept)


def convert(
    paths: xr.DataArray, history: pd.DataFrame, source: Source, units: Units, yearly: bool
) -> Converted:
    """With `yearly`, or if any unit is, all series become figures by calendar year."""
    asked, first = requested(units, list(history)), int(paths["horizon"][0])
    yearly = yearly or any(unit in YEARLY for unit in asked.values())
    columns, pasts, settled, lost, gaps, doubted = [], {}, {}, {}, {}, []
    for place, (name, unit) in enumerate(asked.items()):
        own, values = Converter(history[name], source), paths.values[..., place]
        is_named = isinstance(units, Mapping)
        try:
            if yearly:
                own.settled("calendar-average", is_named=False)
            unit = own.settled(unit, is_named)
            may_turn = unit in (*RATES, "calendar-growth") and not own.is_logged and not is_named
            if may_turn and (own.convert(values, first, "levels") <= 0).any():
                unit = "levels" if unit in RATES else "calendar-average"
            if yearly and asked[name] == "published" and unit in ("levels", *RATES):
                unit = "calendar-average" if unit == "levels" else "calendar-growth"
            found = own.by_year(values, first, unit) if yearly else own.convert(values, first, unit)
            if np.isnan(found).all(axis=(0, 1)).any():
                raise DataError(f"{name!r} has too short a history for the unit {unit!r}.")
        except DataError as error:
            if is_named:
                raise
            lost[name] = str(error)
            continue
        columns.append(found)
        grows = asked[name] in (*RATES, "calendar-growth")
        if grows or (
            asked[name] in ("published", "calendar-year") and own.suspected and own.has_trend
        ):
            doubted += [own] * bool(own.suspected)
        pasts[name], settled[name] = own.past_years(unit) if yearly else own.past(unit), unit
        if unit != "fitted" and (yearly or unit != "levels") and len(own.interpolated(first)):
            gaps[name] = own.interpolated(first)
    if not columns:
        raise DataError(next(iter(lost.values())))
    notes = []
    if gaps:
        periods = listing(sorted({period for own in gaps.values() for period in own}), 4)
        notes.append(
            f"No level of {listing(gaps, 4)} was published for {periods}. Where a figure needs "
            "one, it was interpolated."
        )
    past, horizon = pd.DataFrame(pasts), int(paths["horizon"][-1])
    if yearly:
        past, horizon = _by_year(past, own, first, paths.sizes["horizon"])
    doubts = suspicions(doubted, settled)
    return Converted(np.stack(columns, axis=-1), past, horizon, settled, lost, notes, doubts)


def suspicions(series: Iterable[Converter], units: Mapping[str, str]) -> list[str]:
    """Say which series look like logarithms or changes, and in what `units` they are shown."""
    groups = defaultdict(list)
    for own in series:
        if own.suspected:
            groups[own.suspected, units[own.name] in (*RATES, "calendar-growth")].append(own.name)
    return [
        f"These series look like {kind}s: {listing(names, 4)}. "
        + (
            "If they are, the growth rates that were asked for are wrong."
            if is_rate
            else "Nobody said so, and no growth rate is worked out from them."
        )
        for (kind, is_rate), names in groups.items()
    ]


def _by_year(past: pd.DataFrame, own: Converter, first: int, rows: int) -> tuple[pd.DataFrame, int]:
    """End the history with the last year that the data reach the end of."""
    years, newest = own.years(first, rows), own.history.index[-1]
    last = newest.asfreq("M").year - (newest.asfreq("M").month < 12)
    if not len(years) or years[-1] <= last:
        raise DataError(f"The forecast ends before {last + 1} does. Ask for a longer horizon.")
    index = pd.period_range(
        str(min(own.history.index[0].year, last)), str(last), freq="Y", name="date"
    )
    return past.reindex(index), int(years[-1] - last)
