"""The seven transformation codes of FRED-MD and FRED-QD (McCracken and Ng)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bvarjax.errors import DataError

# How many times each code differences the level (1-3), its logarithm (4-6) or its growth (7).
DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1}


def apply_codes(levels: pd.DataFrame, codes: Mapping[str, int]) -> pd.DataFrame:
    """Transform each series. Those that cannot be are named in `attrs["left_out"]`."""
    columns, left_out = {}, {}
    for name, series in levels.items():
        try:
            columns[name] = _transform(series, codes.get(name))
        except DataError as error:
            left_out[name] = str(error)
    frame = pd.DataFrame(columns, index=levels.index)
    frame.attrs = {
        "transform_codes": {name: codes[name] for name in columns},
        "transformed": True,
        "left_out": left_out,
    }
    return frame


def _transform(series: pd.Series, code: int | None) -> np.ndarray:
    if code is None:
        raise DataError("its transformation code is missing or is not a whole number")
    if code not in DIFFERENCES:
        raise DataError(f"its transformation code is {code}, and only 1 to 7 are defined")
    values = series.to_numpy()

    def refuse(where: np.ndarray, problem: str) -> None:
        if where.any():
            row = where.argmax()
            raise DataError(
                f"code {code} {problem} its value {series.iloc[row]:g} at {series.index[row]}"
            )

    with np.errstate(over="ignore"):
        if code in (4, 5, 6):
            refuse(values <= 0, "needs the undefined logarithm of")
            values = np.log(values)
        elif code == 7:
            refuse(values[:-1] == 0, "divides by")
            values = np.append(np.nan, values[1:] / values[:-1] - 1)
            refuse(np.isinf(values), "overflows on")
        for _ in range(DIFFERENCES[code]):
            values = np.diff(values, prepend=np.nan)
            refuse(np.isinf(values), "overflows on")
    return values
