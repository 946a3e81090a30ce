"""The seven transformation codes of FRED-MD and FRED-QD (McCracken and Ng)."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data.series.packing import packed
from bvarjax.data.time.business import are_business_days
from bvarjax.data.time.frequencies import at_own_frequency

# How many times each code differences the level (1-3), its logarithm (4-6) or its growth (7).
# Code 8 is the growth itself, which FRED does not use. A series can only be declared to have it.
DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1, 8: 1}
LOGGED = (4, 5, 6)
# How many sums lead from a small effect on the fitted series to that on its level or logarithm.
SUMS = DIFFERENCES | {7: 2}
NAMES = {"level": 1, "diff": 2, "diff2": 3, "log": 4, "log-diff": 5, "log-diff2": 6, "pct-diff": 7}
APPLIED = NAMES | {"pct-change": 8}
NAME_OF = {code: name for name, code in APPLIED.items()}
Codes = Mapping[str, int | str] | int | str


def as_codes(given: Codes, series: Iterable[str]) -> dict[str, int]:
    """Turn codes or their names, for all series or for some, into codes by series."""
    pairs = given if isinstance(given, Mapping) else dict.fromkeys(series, given)
    codes: dict[str, int] = {}
    for name, value in pairs.items():
        code: Any = NAMES.get(value) if isinstance(value, str) else value
        if isinstance(code, bool) or not isinstance(code, Integral) or code not in NAMES.values():
            raise DataError(
                f"codes={given!r} is not valid. {value!r} must be a code from 1 to 7, or one of "
                f"{', '.join(NAMES)}."
            )
        codes[str(name)] = int(code)
    return codes


def apply_codes(levels: pd.DataFrame, codes: Mapping[str, int]) -> pd.DataFrame:
    """Transform each series, and keep the levels in `attrs`, with the series that were left out."""
    columns, left_out = {}, {}
    plain = levels.copy(deep=False)
    plain.attrs = {}  # pandas would copy them for every column.
    for name, series in plain.items():
        try:
            columns[name] = transformed(series, _defined(codes.get(name)))
        except DataError as error:
            left_out[name] = str(error)
    frame = pd.DataFrame(columns, index=levels.index)
    frame.attrs = levels.attrs | {
        "transform_codes": {name: codes[name] for name in columns},
        "transformed": True,
        "left_out": left_out,
        "published_levels": packed(plain[list(columns)]),
    }
    return frame


def _defined(code: int | None) -> int:
    if code is None:
        raise DataError("its transformation code is missing or is not a whole number")
    if code not in NAMES.values():
        raise DataError(f"its transformation code is {code}, and only 1 to 7 are defined")
    return code


def rebuilt(values: pd.Series, code: int) -> pd.Series:
    """Undo a code. Changes add up from zero, and growth from 100. No change may be missing."""
    with np.errstate(all="ignore"):
        if code in (7, 8):
            return 100 * (1 + (values.cumsum() if code == 7 else values)).cumprod()
        for _ in range(DIFFERENCES[code]):
            values = values.cumsum()
        return np.exp(values) * (1 if code == 4 else 100) if code in LOGGED else values


def transformed(series: pd.Series, code: int) -> np.ndarray:
    """Apply a code. A quarterly series in monthly rows changes by quarter. Holidays are skipped."""
    own = at_own_frequency(series)
    if own is series and series.hasnans and are_business_days(series.index):
        own = series.dropna() if are_business_days(series.dropna().index) else series
    if own is series:
        return _transform(series, code)
    values = np.full(len(series), np.nan)
    values[series.notna()] = _transform(own, code)[own.notna()]
    return values


def _transform(series: pd.Series, code: int) -> np.ndarray:
    values = series.to_numpy()

    def refuse(where: np.ndarray, problem: str) -> None:
        if where.any():
            row = where.argmax()
            raise DataError(
                f"code {code} {problem} its value {series.iloc[row]:g} at {series.index[row]}"
            )

    with np.errstate(over="ignore"):
        if code in LOGGED:
            refuse(values <= 0, "needs the undefined logarithm of")
            values = np.log(values)
        elif code in (7, 8):
            refuse(values[:-1] == 0, "divides by")
            values = np.append(np.nan, values[1:] / values[:-1] - 1)
            refuse(np.isinf(values), "overflows on")
        for _ in range(DIFFERENCES[code] - (code == 8)):
            values = np.diff(values, prepend=np.nan)
            refuse(np.isinf(values), "overflows on")
    return values
