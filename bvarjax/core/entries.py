"""One draw of an array that is nearly all zero: the places and the values of the rest."""

import numpy as np
from jaxtyping import Int

ENTRY = np.dtype([("place", "<u4"), ("value", "<f4")])
Entries = np.ndarray


def split_entries(entries: Entries, counts: Int[np.ndarray, " draw"]) -> list[Entries]:
    return np.split(entries, np.cumsum(counts))[:-1]
