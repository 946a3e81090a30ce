"""Aggregate the monthly paths of a forecast to quarters, or quarterly ones to years."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bvarjax.analysis.units import Converter
from bvarjax.core.errors import DataError, InputError
from bvarjax.data.sample.aggregates import Aggregate, rule_for
from bvarjax.data.sample.sample import Sample
from bvarjax.data.series.source import Source
from bvarjax.data.time.business import stepped
from bvarjax.data.time.frequencies import at_own_frequency


class Coarse(NamedTuple):
    """How the rows of some paths make a series' figures, from the first that is not published.

    Attributes:
        history: The figures, up to the last period that has ended. Those to come are NaN.
        first: The step of the first figure. Step 0 is the last period of `history`.
        known: What the rows before the paths add to each figure.
    """

    history: pd.Series
    first: int
    weights: Float[np.ndarray, "row figure"]
    known: Float[np.ndarray, " figure"]

    @property
    def periods(self) -> pd.Index:
        return stepped(self.history.index, self.first + np.arange(len(self.known)))

    def of(self, paths: Float[np.ndarray, "*draw row"]) -> Float[np.ndarray, "*draw figure"]:
        return paths @ self.weights + self.known


def coarse(aggregate: Aggregate, history: pd.Series, first: int, horizon: int) -> Coarse:
    """The paths cover the steps from `first` to `horizon`, after the rows of `history`."""
    rows, figures = history.index, aggregate.figures
    weights, newest = aggregate.weights(rows), figures.last_valid_index()
    ended = (rows[-1] + 1).asfreq(figures.index.freq) - 1
    periods = pd.period_range(newest + 1, (rows[-1] + horizon + 1).asfreq(figures.index.freq) - 1)
    whole = np.zeros((len(rows) + horizon, len(periods)))
    for place, last in enumerate(aggregate.last_rows(periods, rows)):
        whole[last + 1 - len(weights) : last + 1, place] = weights
    start = len(rows) - 1 + first
    known = np.where(whole[:start] == 0, 0, whole[:start] * history.to_numpy()[:start, None]).sum(0)
    if np.isnan(known).any():
        period = periods[np.isnan(known)][0]
        raise DataError(f"{history.name!r} lacks a value that its figure for {period} needs.")
    past = figures.reindex(pd.period_range(figures.index[0], ended, name=rows.name))
    return Coarse(past, (newest + 1 - ended).n, whole[start:], known)


def aggregated_paths(
    paths: xr.DataArray, history: pd.DataFrame, aggregates: Mapping[str, Aggregate]
) -> tuple[Float[np.ndarray, "chain draw figure series"], pd.DataFrame, int]:
    """Return several series' figures from the first that any lacks, their past, and the horizon."""
    if len({x.figures.index.freqstr for x in aggregates.values()}) > 1:
        raise InputError("Some series are quarterly and some annual. Name those of one frequency.")
    steps = paths["horizon"].values
    parts = {k: coarse(x, history[k], steps[0], steps[-1]) for k, x in aggregates.items()}
    longest = min(parts.values(), key=lambda x: x.first)
    if not len(longest.periods):
        raise InputError("The forecast ends before the next figure's period does. Lengthen it.")
    past = pd.concat({name: x.history for name, x in parts.items()}, axis=1).sort_index()
    values = np.tile(past.reindex(longest.periods).to_numpy(), (*paths.shape[:2], 1, 1))
    for place, (name, x) in enumerate(parts.items()):
        values[:, :, x.first - longest.first :, place] = x.of(paths.sel(variable=name).values)
    return values, past, longest.first + len(longest.periods) - 1


def as_quarters(history: pd.Series, source: Source, rule: str | None) -> Aggregate:
    """Return the past quarters of a monthly series, by default under the rule of its code."""
    if getattr(history.index, "freqstr", None) != "M":
        raise DataError("Quarters are made of months, and these data have no monthly dates.")
    quarters = history.index[history.index.month % 3 == 0].asfreq("Q")
    empty = Aggregate(
        pd.Series(np.nan, quarters), rule or rule_for(source.codes.get(str(history.name), 1))
    )
    weights = empty.weights(history.index)
    sums = history.rolling(len(weights)).apply(weights.__matmul__, raw=True)
    return replace(empty, figures=sums[history.index.month % 3 == 0].set_axis(quarters))


def coarse_source(source: Source, aggregates: Mapping[str, Aggregate]) -> Source:
    """Return the source with the levels of the aggregated series at their own frequency."""
    stored = source.levels
    own = [] if stored is None else [at_own_frequency(stored[x]) for x in aggregates if x in stored]
    return replace(source, levels=pd.concat(own, axis=1).sort_index() if own else None)


def as_published(sample: Sample, name: str) -> Converter:
    """Return a modelled series' converter, at the frequency at which it is published."""
    if (aggregate := sample.aggregates.get(name)) is None:
        return Converter(sample.history[name], sample.source)
    return Converter(aggregate.figures, coarse_source(sample.source, {name: aggregate}))
