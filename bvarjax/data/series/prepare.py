"""Prepare a table of levels: transformations, aggregation and outliers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import by_name, check_choice, check_positive, listing
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.frames import as_frame
from bvarjax.data.series.declaring import aggregated, marked, with_codes
from bvarjax.data.series.packing import packed
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import Codes, as_codes
from bvarjax.data.time.frequencies import How, join
from bvarjax.data.time.periods import FREQUENCIES


def _checked(data: Any) -> pd.DataFrame:
    frame = as_frame(data)
    frame.attrs = dict(getattr(data, "attrs", {}))
    return frame


def transform(levels: Any, codes: Codes | None = None) -> pd.DataFrame:
    """Apply transformations, each a FRED code from 1 to 7 or a name such as "log-diff".

    Args:
        levels: A table with one column per series.
        codes: One for all series, or some by series. The others keep the code that the table was
            read with, or else stay as they are. A series that is declared to be in logs has its
            change taken by "diff" or "log-diff" alike.
    """
    frame = _checked(levels)
    if frame.attrs.get("transformed"):
        raise DataError("These data are already transformed. Read them with transform=False.")
    if isinstance(codes, Mapping):
        codes = by_name(codes, frame.columns)
    known = dict.fromkeys(frame.columns, 1) | frame.attrs.get("transform_codes", {})
    result = with_codes(frame, known | as_codes(codes or {}, frame.columns))
    for name, reason in result.attrs["left_out"].items():
        raise DataError(f"{name!r} cannot be transformed: {reason}. Give it another code.")
    return result


def to_frequency(levels: Any, to: str, how: How = "mean") -> pd.DataFrame:
    """Aggregate levels to a coarser frequency. A period that a series covers in part is missing.

    Args:
        levels: A table with one column per series, and dates.
        to: "annual", "quarterly", "monthly" or "weekly".
        how: "mean", "last" or "sum": one rule for all series, or some by series.
    """
    check_choice("to", to, FREQUENCIES)
    frame = as_frame(levels, may_skip=True)
    attrs = dict(getattr(levels, "attrs", {}))
    if attrs.get("transformed"):
        raise DataError("Aggregate the levels, and transform after: read with transform=False.")
    if isinstance(how, Mapping):
        how = by_name(how, frame.columns)
    source = Source.of(levels)
    frame, notes = aggregated(frame, to, how, source.codes, source.scales)
    for note in notes:
        warn(note[0].upper() + note[1:], DataWarning)
    frame.attrs = attrs
    frame.attrs = marked(frame, source.codes, source.scales)
    return frame


def to_quarterly(levels: Any) -> pd.DataFrame:
    """Average monthly levels by quarter. A quarter that lacks a month is missing."""
    if getattr(as_frame(levels).index, "freqstr", None) != "M":
        raise DataError("Quarterly means need monthly dates, and these data have none.")
    return to_frequency(levels, "quarterly")


def mixed(*tables: Any) -> pd.DataFrame:
    """Join tables of different frequencies, such as monthly and quarterly ones, by their finest.

    A quarter's value stands in its last month, and a year's in its last quarter or month. The
    tables keep their codes, levels, descriptions and units.
    """
    frames, sources = [as_frame(table) for table in tables], [Source.of(table) for table in tables]
    if len(frames) < 2 or any(getattr(x.index, "freqstr", " ")[0] not in "YQM" for x in frames):
        raise DataError("`mixed` joins two or more tables with monthly, quarterly or annual dates.")
    names = pd.Index([name for frame in frames for name in frame])
    if names.has_duplicates:
        raise DataError(f"{listing(names[names.duplicated()])}: in several tables. Keep one copy.")
    result, attrs = join(frames), [getattr(table, "attrs", {}) for table in tables]
    for key in ("transform_codes", "left_out", "descriptions", "units", "outliers"):
        merged = {name: value for own in attrs for name, value in own.get(key, {}).items()}
        result.attrs |= {key: merged} if merged or key in ("transform_codes", "left_out") else {}
    result.attrs["transformed"] = any(own.get("transformed") for own in attrs)
    if result.attrs["transformed"]:
        pairs = list(zip(frames, sources, strict=True))
        result.attrs["transform_codes"] = {k: x.codes.get(k, 1) for own, x in pairs for k in own}
        levels = [own if x.levels is None else x.cut(own).levels for own, x in pairs]
        result.attrs["published_levels"] = packed(join([x for x in levels if x is not None]))
    scales = {name: scale for x in sources for name, scale in x.scales.items()}
    result.attrs = marked(result, {k: x.codes[k] for x in sources for k in x.scales}, scales)
    return result


def remove_outliers(data: Any, ranges: float = 10.0) -> pd.DataFrame:
    """Apply FRED-MD's rule: a value farther from its series' median than `ranges` interquartile
    ranges becomes missing. `attrs["outliers"]` lists their periods by series.

    The quartiles are those of MATLAB's `prctile`, as in FRED-MD's own code.
    """
    check_positive("ranges", ranges)
    frame = _checked(data)
    spread = frame.apply(
        lambda x: np.ptp(np.nanquantile(x, [0.25, 0.75], method="hazen")) if x.count() else 0.0
    )
    far = ((frame - frame.median()).abs() > ranges * spread) & (spread > 0)
    found = {name: list(map(str, frame.index[far[name]])) for name in frame.columns[far.any()]}
    if found:
        message = f"{far.sum().sum()} outliers of {listing(found)} were made missing."
        warn(message, DataWarning)
    result = frame.mask(far)
    result.attrs = frame.attrs | {"outliers": found}
    return result
