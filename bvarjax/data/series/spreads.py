"""Find spreads: series whose value or change is a weighted sum of two other series' values.

A yield spread beside its two yields, or beside their changes, is the usual case.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

# The two series must explain this share of the variance of the spread's changes, or of its values.
# Values that merely share a trend come close to the first.
_OF_CHANGES, _OF_VALUES = 0.99, 0.9995
_FEWEST_ROWS = 30
# The most triples that are tried.
_TRIPLES = 30_000_000


def _unit(table: pd.DataFrame) -> np.ndarray:
    centred = (table - table.mean()).to_numpy()
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, np.inf)


def spread_groups(data: pd.DataFrame, rates: Collection[str] = ()) -> list[list[str]]:
    """Return each set of series that spreads tie together. Outliers should be NaN in `data`.

    A sum of values counts only where one of the `rates` is in it.
    """
    from scipy.sparse.csgraph import connected_components

    changes = data.diff()
    # An identity holds in any period, so take the half with the fewest gaps.
    rows = np.argsort(changes.isna().sum(axis=1).to_numpy(), kind="stable")[: len(data) // 2]
    names = data.columns[changes.iloc[rows].notna().all()]
    if len(rows) < _FEWEST_ROWS or len(names) < 3:
        return []
    values, moves = (_unit(table[names].iloc[rows]) for table in (data, changes))
    between, links = values.T @ values, np.zeros((len(names),) * 2, bool)
    cases = [(_OF_CHANGES, moves.T @ values), (_OF_VALUES, between.copy())]
    for spread, alone, needed in (
        (i, x, share) for share, rows in cases for i, x in enumerate(rows)
    ):
        alone[spread] = 0
        first = np.argsort(-np.abs(alone))[: max(1, _TRIPLES // len(names) ** 2)]
        left = 1 - between[first] ** 2
        gains = (alone - alone[first, None] * between[first]) ** 2 / np.where(
            left > 1e-6, left, np.inf
        )
        gains[:, spread] = gains[first == spread] = 0
        explained = alone[first, None] ** 2 + gains
        one, other = np.unravel_index(explained.argmax(), explained.shape)
        has_rate = names[[spread, first[one], other]].isin(list(rates)).any()
        if explained[one, other] > needed and (has_rate or needed == _OF_CHANGES):
            links[spread, first[one]] = True
            links[spread, other] |= alone[first[one]] ** 2 <= needed
    count, labels = connected_components(links, directed=False)
    groups = [list(names[labels == label]) for label in range(count)]
    return [group for group in groups if len(group) > 1]
