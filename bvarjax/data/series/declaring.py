"""Series that were transformed before they came: what was applied, and what follows from it."""

import fnmatch
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bvarjax.core.checks import check_known, is_number, refuse
from bvarjax.core.errors import DataError
from bvarjax.data.frames import as_frame
from bvarjax.data.series.packing import packed
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import (
    APPLIED,
    DIFFERENCES,
    LOGGED,
    NAME_OF,
    SUMS,
    Codes,
    apply_codes,
    rebuilt,
    transformed,
)
from bvarjax.data.time.frequencies import How, aggregate, at_own_frequency

Scale = Mapping[str, float] | float
Texts = Mapping[str, str]


def _by_series(given: Any, names: list[str]) -> dict[str, Any]:
    """One value is for all series. A key may be a pattern such as "*.y", which a name overrules."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        return dict.fromkeys(names, given)
    pairs, found = {str(key): value for key, value in given.items()}, dict[str, Any]()
    for key, value in pairs.items():
        if key not in names:
            matches = [name for name in names if fnmatch.fnmatchcase(name, key)]
            check_known("series", matches or [key], names)
            found |= dict.fromkeys(matches, value)
    return found | {key: value for key, value in pairs.items() if key in names}


def _as_code(name: str, given: Any) -> int:
    if isinstance(given, str) and given in APPLIED:
        return APPLIED[given]
    if not is_number(given) or given not in APPLIED.values():
        refuse(f"applied[{name!r}]", given, f"a code from 1 to 7, or one of {', '.join(APPLIED)}")
    return int(given)


def said(
    names: list[str], applied: Any, scale: Any, titles: Any, units: Any
) -> dict[str, dict[str, Any]]:
    """Check the arguments of `declare`, and return each by series."""
    given = {"applied": applied, "scale": scale, "titles": titles, "units": units}
    found = {key: _by_series(value, names) for key, value in given.items()}
    found["applied"] = {name: _as_code(name, x) for name, x in found["applied"].items()}
    for name, value in found["scale"].items():
        if not is_number(value) or not value:
            refuse(f"scale[{name!r}]", value, "a number other than zero, such as 100")
    for key in ("titles", "units"):
        for name, value in found[key].items():
            if not isinstance(value, str):
                refuse(f"{key}[{name!r}]", value, "text")
    return found


def marked(
    frame: pd.DataFrame, codes: Mapping[str, int], scales: Mapping[str, float]
) -> dict[str, Any]:
    """Return the `attrs` that declare these series. The values show later if they were changed."""
    attrs = {k: x for k, x in frame.attrs.items() if k not in ("applied", "scale", "as_declared")}
    if not codes:
        return attrs
    return attrs | {
        "applied": dict(codes),
        "scale": {name: float(scales.get(name, 1)) for name in codes},
        "as_declared": packed(as_frame(frame, may_skip=True)[list(codes)]),
    }


def declare(
    data: Any,
    applied: Codes | None = None,
    scale: Scale | None = None,
    titles: Texts | None = None,
    units: Texts | None = None,
) -> pd.DataFrame:
    """Say what the series of a table are. The values stay as they are.

    Each argument is a dict by series, whose keys may be patterns such as "*.y", or one value for
    all series.

    Args:
        data: A table with one column per series.
        applied: What was done to a series already: "level", "log", "diff", "log-diff",
            "pct-change", "diff2", "log-diff2", "pct-diff", or a FRED code from 1 to 7.
        scale: What it was then multiplied by, such as 100 for per cent, or 400 for the annual rate
            of a quarterly change in logs.
        titles: Plain names, for reports and plots.
        units: The unit of the series' level, such as "%" or "billions of euros".
    """
    frame = data.copy() if isinstance(data, pd.DataFrame) else as_frame(data)
    frame.attrs = dict(getattr(data, "attrs", {}))
    source, names = Source.of(data), list(map(str, frame.columns))
    given = said(names, applied, scale, titles, units)
    codes = {name: source.codes[name] for name in source.scales if name in names}
    for name in dict.fromkeys([*given["applied"], *given["scale"]]):
        ours = None if name in source.scales else source.codes.get(name)
        code = given["applied"].get(name, source.codes.get(name, 1))
        if ours not in (None, 1) and DIFFERENCES[code] < DIFFERENCES[ours]:
            raise DataError(
                f"{name!r} was transformed by {NAME_OF[ours]!r} when it was read, so it is not "
                f"{NAME_OF[code]!r} now. Give `applied` to `read`, or declare before `transform`."
            )
        if code != ours or ours == 1:  # Otherwise its levels are known, and they give the scale.
            codes[name] = code
    frame.attrs = marked(frame, codes, {**source.scales, **given["scale"]})
    for key, texts in [("descriptions", given["titles"]), ("units", given["units"])]:
        if texts:
            frame.attrs[key] = {**getattr(source, key), **texts}
    return frame


def _composed(name: str, applied: int, code: int) -> int:
    """Return what a series is after a further code. One that takes logs counts from the level."""
    if applied == 1 or code == 1:
        return max(applied, code)
    more = DIFFERENCES[code] if code <= 3 else DIFFERENCES[code] - DIFFERENCES[applied]
    family = next(x for x in ((1, 2, 3), LOGGED, (8, 7)) if applied in x)
    place = family.index(applied) + more
    if more < 0 or place >= len(family) or code not in (2, 3, *family):
        raise DataError(
            f"{name!r} is declared as {NAME_OF[applied]!r}, so {NAME_OF[code]!r} cannot be "
            "applied to it. Leave it out of `codes`."
        )
    return family[place]


def with_codes(frame: pd.DataFrame, codes: Mapping[str, int]) -> pd.DataFrame:
    """`apply_codes`, for a table in which some series may be declared. They keep their scale."""
    source, levels, codes = Source.of(frame), frame.copy(), dict(codes)
    applied, scales = {}, {}
    for name, scale in source.scales.items():
        was, code = source.codes[name], codes.get(name, 1)
        now = _composed(name, was, code) if code in DIFFERENCES else code
        if now != was and not DIFFERENCES[was]:  # The levels are known, and can travel along.
            levels[name], codes[name] = rebuilt(frame[name] / scale, was), now
            scales[name] = scale if was == 4 or now <= 3 else 1
        else:
            applied[name], codes[name] = now, 1 + SUMS.get(now, 0) - SUMS[was]
    result = apply_codes(levels, codes)
    for name in result.columns.intersection(scales):
        result[name] *= scales[name]
    result.attrs = marked(result, {k: x for k, x in applied.items() if k in result}, source.scales)
    return result


def aggregated(
    frame: pd.DataFrame, to: str, how: How, codes: Mapping[str, int], scales: Mapping[str, float]
) -> tuple[pd.DataFrame, list[str]]:
    """`aggregate` the levels behind the series that have `codes`, and apply those again."""
    levels = frame.copy()
    codes = {name: code for name, code in codes.items() if name in frame and code != 1}
    for name, code in codes.items():
        if code in (6, 7):
            raise DataError(
                f"{name!r} is declared as {NAME_OF[code]!r}, which does not tell its growth, so "
                f"it cannot be made {to}. Aggregate its levels."
            )
        levels[name] = rebuilt(frame[name].dropna() / scales.get(name, 1), code)
    result, notes = aggregate(levels, to, how)
    for name, code in codes.items():
        result[name] = scales.get(name, 1) * transformed(result[name], code)
        if DIFFERENCES[code]:
            result[name] = result[name].mask(_lacks_a_change(frame[name], result.index))
    return result, notes


def _lacks_a_change(changes: pd.Series, periods: pd.Index) -> Bool[np.ndarray, " period"]:
    """Whether each period has a gap in it. Days off are no gaps."""
    own = at_own_frequency(changes)
    gaps = own.index[own.isna() & (own.index.freqstr[0] != "D")]
    return periods.isin(gaps.asfreq(periods.freq))
