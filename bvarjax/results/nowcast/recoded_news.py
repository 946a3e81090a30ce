"""The news of recoded series, in the units of the user's own columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.units import Converter
from bvarjax.data.sample.ties import Tie
from bvarjax.results.forecast.quarters import as_published
from bvarjax.results.nowcast.updating import OTHER, Release


def _figure(
    own: Converter, first: int, paths: Float[np.ndarray, "path row"], weights: np.ndarray
) -> Float[np.ndarray, " path"]:
    """Return a weighted sum of the column's last values, if the paths follow `first` periods."""
    values = replace(own, history=own.history.iloc[:first]).to_given(paths, 1)
    found = values[:, -len(weights) :] @ weights
    return np.log(found) if own.is_exponential else found


def of_recoded(release: Release, target: Tie, rng: np.random.Generator) -> pd.DataFrame:
    """Return the news of a figure of the user's column, as a weighted sum of modelled values.

    A level that is modelled in logs is explained in logs, and the impacts are then scaled alike.
    """
    name, rows = release.new.data.columns[target.series], release.new.history.index
    old, new = (as_published(x, name) for x in (release.old, release.new))
    places, weights, span = target.rows, target.weights, 1
    if aggregate := release.new.aggregates.get(name):
        ends = aggregate.last_rows(aggregate.figures.index[:2], rows)
        span = int(np.ptp(ends))
        places, weights = np.array([(target.rows[-1] - ends[0]) // span]), np.ones(1)
    known = old.history.loc[: old.history.last_valid_index()]
    first = int(min(len(known), places[0]))
    count, step = places[-1] + 1 - first, 1e-3 * known.diff().std()
    # Most draws' paths are near the one that stays as the series last was.
    still, moves = np.full((1, count), known.iloc[-1]), step * np.eye(count)
    up, down = (_figure(new, first, still + x, weights) for x in (moves, -moves))
    slopes = (up - down) / (2 * step)
    on_rows = np.kron(slopes, np.eye(span)[0])[: (count - 1) * span + 1]
    on_rows = np.convolve(on_rows, target.weights) if aggregate else on_rows
    reach = target.rows[-1] + np.arange(1 - len(on_rows), 1)
    table = release.news(target._replace(rows=reach, weights=on_rows), rng)

    starts = [_figure(x, first, still, weights)[0] - slopes @ still[0] for x in (old, new)]
    was, now = table.attrs["before"] + starts[0], table.attrs["after"] + starts[1]
    if abs(starts[1] - starts[0]) > 1e-6 * step * np.abs(slopes).max():
        row = [*table.index[table["series"] == OTHER], len(table)][0]
        rest = now - was - table["impact"].drop(row, errors="ignore").sum()
        table.loc[row, ["series", "date", "kind", "impact"]] = [OTHER, "", "revised", rest]
    if new.is_exponential:
        table[["weight", "impact"]] *= np.exp(was) * (
            np.expm1(now - was) / (now - was) if now != was else 1
        )
        was, now = np.exp([was, now])
    table.attrs |= {"before": float(was), "after": float(now)}
    return table


def with_given_values(table: pd.DataFrame, release: Release) -> pd.DataFrame:
    """Give the released values, and their surprises and weights, in the units of their columns."""
    for name in set(release.new.source.given) & set(table["series"]):
        own, rows = as_published(release.new, name), table["series"] == name
        code, scale, _ = own.source.given[name]
        gains = scale * own.levels.filled ** ((own.code >= 4) - (code >= 4))
        gain, value = (
            x.set_axis(x.index.astype(str)).reindex(table.loc[rows, "date"]).to_numpy()
            for x in (gains, own.given.history)
        )
        table.loc[rows, "surprise"] *= gain
        table.loc[rows, "weight"] /= gain
        table.loc[rows, "value"] = value
        table.loc[rows, "expected"] = value - table.loc[rows, "surprise"]
    return table
