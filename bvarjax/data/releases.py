"""Bring a fitted sample up to a newer release of the data."""

from dataclasses import replace
from typing import Any

import pandas as pd

from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.aggregates import Aggregate
from bvarjax.data.business import without_holidays
from bvarjax.data.frames import on_calendar
from bvarjax.data.frequencies import without_skips
from bvarjax.data.revisions import revised
from bvarjax.data.sample import Sample
from bvarjax.data.source import Source


def _figures(column: pd.Series, like: Aggregate) -> pd.Series:
    """Return the newer figures of a series that is published less often than the rows."""
    known = column.dropna()
    figures = known.set_axis(known.index.asfreq(like.figures.index.freq))
    if figures.index.has_duplicates:
        raise DataError(
            f"The newer data have several values of {column.name!r} for "
            f"{figures.index[figures.index.duplicated()][0]}. Give one, as `bvarjax.mixed` does."
        )
    return figures


def _linked(was: Source, now: Source) -> Source:
    """Put the earlier levels of a series that was fitted as growth on the newer ones' base."""
    if was.levels is None or now.levels is None or was.levels.index.dtype != now.levels.index.dtype:
        return was.overlaid(now)
    levels = was.levels.copy()
    for name in levels.columns.intersection(now.levels.columns):
        ratios = (now.levels[name] / levels[name]).dropna()
        if len(ratios) and was.codes.get(name, 1) >= 5:
            levels[name] *= ratios.iloc[0]
    return replace(was, levels=levels).overlaid(now)


def with_release(sample: Sample, newer: Any) -> Sample:
    """Return the sample with revised values, and with the rows after the fitted ones as ragged."""
    old, was, now = sample.history, sample.source, Source.of(newer)
    frame = without_holidays(on_calendar(newer, old.index))
    if lacking := [name for name in old if name not in frame]:
        raise DataError(f"The newer data lack {listing(lacking)}. Give every series of the fit.")
    if frame.index.dtype != old.index.dtype or frame.index[0] > old.index[-1] + 1:
        raise DataError(
            f"The newer data start in {frame.index[0]}, and the fit's end in {old.index[-1]}. Give "
            "the same kind of dates, with no period left out."
        )
    aggregates = {
        k: Aggregate(without_skips(revised(x.figures, _figures(frame[k], x), was, now)), x.rule)
        for k, x in sample.aggregates.items()
    }
    columns = [old[x] if x in aggregates else revised(old[x], frame[x], was, now) for x in old]
    ends = [x.figures.last_valid_index().asfreq(old.index.freq) for x in aggregates.values()]
    newest = max([old.index[-1], frame[old.columns].last_valid_index() or old.index[-1], *ends])
    later = pd.period_range(old.index[-1], newest) if ends else frame.index
    rows = old.index.append(later[(later > old.index[-1]) & (later <= newest)])
    history = pd.concat(columns, axis=1).reindex(rows).rename_axis(old.index.name)
    stop, outside = len(sample.data), sample.exogenous
    if given := [name for name in outside if name in frame]:
        merged = pd.concat([revised(outside[x], frame[x], was, now) for x in given], axis=1)
        outside = merged.combine_first(outside)[outside.columns]
    return replace(
        sample,
        # A series that joined late stays out until it did: the model has nothing for those rows.
        data=history.iloc[:stop].mask(sample.before_start),
        ragged=history.iloc[stop:],
        exogenous=outside,
        source=_linked(was, now).cut(history, outside.columns),
        aggregates={name: x.until(history.index[-1]) for name, x in aggregates.items()},
    )
