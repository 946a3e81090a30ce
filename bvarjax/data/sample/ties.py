"""Ties: published figures that are exact weighted sums of values which are not published."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bvarjax.core.errors import DataError
from bvarjax.data.series.source import Source, matching
from bvarjax.data.series.transforms import DIFFERENCES

# The autocorrelations among which a stand-in's is chosen.
_SLOPES = (0.0, 0.4, 0.7, 0.9, 0.98, 0.999)


class Tie(NamedTuple):
    """The values of one series in some rows, times the weights, add up to `total`."""

    series: int
    rows: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    total: float
    # The period of the figure that was published.
    date: str


def as_matrix(ties: Sequence[Tie], rows: int) -> Float[np.ndarray, "tie row"]:
    matrix = np.zeros((len(ties), rows))
    for place, tie in enumerate(ties):
        matrix[place, tie.rows] = tie.weights
    return matrix


@functools.lru_cache(64)
def stand_in(
    count: int, weights: tuple[float, ...], ends: tuple[int, ...], totals: tuple[float, ...]
) -> Float[np.ndarray, " row"]:
    """Return one fixed draw, given the ties, from the autoregression that fits their totals best.

    Its precision is tridiagonal, so the equations with the ties' multipliers are sparse.
    """
    from scipy import signal, sparse
    from scipy.sparse.linalg import splu

    columns = np.add.outer(ends, np.arange(1 - len(weights), 1)).ravel()
    rows = np.repeat(np.arange(len(ends)), len(weights))
    matrix = sparse.csr_array((np.tile(weights, len(ends)), (rows, columns)), (len(ends), count))
    mean = np.mean(totals) / sum(weights)
    gaps = np.array(totals) - mean * sum(weights)

    def fitted(slope: float) -> tuple[float, float, float, Any]:
        sds = np.r_[1, np.full(count - 1, np.sqrt(1 - slope**2))]
        white = sparse.diags_array([1 / sds, -slope / sds[1:]], offsets=[0, -1])
        system = splu(sparse.block_array([[white.T @ white, matrix.T], [matrix, None]]).tocsc())
        variance = abs(gaps @ system.solve(np.pad(gaps, (count, 0)))[count:]) / len(gaps)
        spread = np.log(abs(system.U.diagonal())).sum() / 2 + np.log(sds).sum()
        return spread + len(gaps) * np.log(variance) / 2, slope, variance, system

    _, slope, variance, system = min(map(fitted, _SLOPES), key=lambda found: found[0])
    shocks = np.random.default_rng(0).standard_normal(count) * np.sqrt(variance)
    shocks[1:] *= np.sqrt(1 - slope**2)
    drawn = signal.lfilter([1], [1, -slope], shocks)
    return mean + drawn + system.solve(np.pad(gaps - matrix @ drawn, (count, 0)))[:count]


def level_ties(history: pd.DataFrame, source: Source, names: Sequence[str]) -> list[Tie]:
    """Tie the missing changes of differenced series to the levels published after a gap."""
    stored, ties = source.levels, []
    if stored is None or stored.index.dtype != history.index.dtype:
        return []
    for name in names:
        code, fitted = source.codes.get(name, 1), history[name]
        order = DIFFERENCES[code] if code != 7 else 0  # Changes in growth rates add up to nothing.
        if not order or name not in stored or not fitted.hasnans:
            continue
        try:
            scale, edited, removed = matching(fitted, stored[name], code)
        except DataError:  # The series is no longer the one that these levels gave.
            continue
        levels = stored[name].reindex(history.index).to_numpy()
        levels = np.log(levels) if code > 3 else levels
        for first, stop in np.flatnonzero(np.diff(np.r_[False, fitted.isna(), False])).reshape(
            -1, 2
        ):
            if first >= order and not removed[first:stop].any() and not edited[:stop].any():
                own = _of_gap(levels[first - order : stop], order)
                place = history.columns.get_loc(name)
                for last, weights, total in own:
                    rows, date = first + np.arange(len(weights)), str(history.index[first + last])
                    ties.append(Tie(place, rows, weights, scale * total, date))
    return ties


def _of_gap(
    levels: Float[np.ndarray, " row"], order: int
) -> list[tuple[int, Float[np.ndarray, " weight"], float]]:
    """Return a tie for each level that is known within a run of missing changes.

    The first `order` levels stand before the run. Each later one is what they imply with no
    change at all, plus the changes so far, summed `order` times.
    """
    if np.isnan(levels[:order]).any():
        return []
    ties, last = [], levels[order - 1]
    for row in np.flatnonzero(~np.isnan(levels[order:])):
        implied = last + (row + 1) * (last - levels[0])
        weights = np.arange(row + 1.0, 0, -1) ** (order - 1)
        ties.append((int(row), weights, float(levels[order + row] - implied)))
    return ties
