"""A table as one text, which can travel in a DataFrame's `attrs`.

pandas copies `attrs` at every step, compares them when it joins tables, and writes them to Parquet
as JSON. A text is cheap and safe in all three.
"""

import base64
import functools
import json
from typing import Any

import numpy as np
import pandas as pd


class Packed(str):
    __slots__ = ()

    def __repr__(self) -> str:
        return "<the untransformed data>"

    def __deepcopy__(self, _: Any) -> "Packed":
        return self


def packed(table: pd.DataFrame) -> Packed:
    """The index must hold periods or whole numbers."""
    index = table.index
    rows = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(np.int64)
    header = json.dumps([getattr(index, "freqstr", None), len(index), list(table.columns)])
    raw = rows.astype("<i8").tobytes() + table.to_numpy("<f8").tobytes()
    return Packed(f"{header}\n{base64.b64encode(raw).decode()}")


@functools.lru_cache(4)
def unpacked(text: str) -> pd.DataFrame:
    """Return the table, which callers share and must not change."""
    header, _, body = text.partition("\n")
    frequency, count, names = json.loads(header)
    raw = base64.b64decode(body)
    rows = np.frombuffer(raw, "<i8", count)
    index = pd.PeriodIndex.from_ordinals(rows, freq=frequency) if frequency else pd.Index(rows)
    return pd.DataFrame(
        np.frombuffer(raw, "<f8", offset=8 * count).reshape(count, -1), index, names
    )
