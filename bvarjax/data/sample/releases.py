"""Bring a fitted sample up to a newer release, unless it is in another unit or base."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.frames import on_calendar
from bvarjax.data.sample.aggregates import Aggregate
from bvarjax.data.sample.sample import Sample
from bvarjax.data.series.recoding import recoded, restored
from bvarjax.data.series.source import Source, matching
from bvarjax.data.series.transforms import DIFFERENCES, transformed
from bvarjax.data.time.business import without_holidays
from bvarjax.data.time.frequencies import without_skips

# Revisions are taken for another unit if they are typically this many of a series' SDs, or if they
# change the size of its values by this factor.
_OTHER_UNIT, _OTHER_SIZE = 1.0, 3.0
# Where newer rows join older ones, so many of the series' usual steps would be a break in it.
_BREAK = 5.0
# A new value is extreme at so many usual steps from all earlier ones. The spring of 2020 reached
# some hundreds, so that alone is no fault below the second number.
_EXTREME, _IMPOSSIBLE = 8.0, 3000.0
# No amount changes by this factor in one period.
_LEAP = 40.0
_RECENT = 60


def _refuse(name: object, problem: str) -> NoReturn:
    raise DataError(
        f"The newer values of {name!r} {problem}. Give them in the same units as the data that "
        "were fitted. If the series was rebased, give its whole history, or fit again."
    )


def _usual_step(values: pd.Series) -> float:
    steps = values.dropna().diff().dropna()
    recent = steps.iloc[-_RECENT:]
    return max((recent - recent.median()).abs().median() / 0.6745, steps.std() / 10)


def _scale(values: pd.Series, source: Source) -> float | None:
    """Return what a series was multiplied by, if its declaration or its own levels tell."""
    name, levels = str(values.name), source.levels
    if levels is None or name not in levels or levels.index.dtype != values.index.dtype:
        return source.scales.get(name)
    try:
        return matching(values, levels[name], source.codes.get(name, 1))[0]
    except DataError:
        return None


def _check_overlap(old: pd.Series, new: pd.Series) -> None:
    both = pd.concat([old, new], axis=1, keys=["old", "new"]).dropna()
    revisions, sizes = (both["new"] - both["old"]).abs(), both.abs().mean()
    if len(both) > 2:
        is_resized = sizes.max() > _OTHER_SIZE * sizes.min() and revisions.mean() > old.std() / 4
        if is_resized or revisions.median() > _OTHER_UNIT * old.std():
            _refuse(old.name, "differ from the fitted ones by more than revisions do")
    joins = len(both) and both.index[0] > old.first_valid_index()
    if joins and revisions.iloc[:6].median() > _BREAK * _usual_step(old):
        first = both.iloc[0]
        _refuse(
            old.name,
            f"do not join the fitted ones: {both.index[0]} was {first['old']:.5g}, and is now "
            f"{first['new']:.5g}",
        )


def _check_possible(old: pd.Series, added: pd.Series, source: Source) -> None:
    name, last = str(old.name), old.dropna().iloc[-1]
    beyond = np.maximum(added - old.max(), old.min() - added) / _usual_step(old)
    wrong = beyond > _IMPOSSIBLE
    if old.min() > 0 and old.std() > 2 * _usual_step(old):  # A level, and so no growth rate.
        wrong |= (beyond > _EXTREME) & ~added.between(last / _LEAP, last * _LEAP)
    levels = source.levels
    if levels is not None and name in levels and DIFFERENCES[source.codes.get(name, 1)]:
        for newest in levels[name].dropna().iloc[-1] * np.array([1, _scale(old, source) or 1]):
            wrong |= (beyond > 0) & ((added - newest).abs() < abs(newest) / 10)
    if wrong.any():
        _refuse(
            name,
            f"cannot be right: {added[wrong].iloc[0]:.5g} in {added.index[wrong][0]}, where the "
            f"fitted ones lie between {old.min():.5g} and {old.max():.5g}",
        )


def revised(old: pd.Series, new: pd.Series, was: Source, now: Source) -> pd.Series:
    """Return a series with its newer values. A value that they lack stays as it was."""
    name = str(old.name)
    codes, scales = [x.codes.get(name) for x in (was, now)], (_scale(old, was), _scale(new, now))
    if all(codes) and codes[0] != codes[1]:
        raise DataError(f"{name!r} was fitted under code {codes[0]}, and now has code {codes[1]}.")
    if scales[0] and scales[1] and not np.isclose(scales[0], scales[1], rtol=1e-3, atol=0):
        _refuse(
            name,
            f"are on another scale: the fitted ones were {scales[0] / scales[1]:g} times as large",
        )
    _check_overlap(old, new)
    is_growth = (codes[0] or 1) >= 5
    if not (scales[0] and scales[1] and is_growth):  # Otherwise the newer levels vouch for them.
        _check_possible(old, new[new.index > old.last_valid_index()].dropna(), was)
    return new.combine_first(old).loc[old.index[0] :]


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


def before_recoding(sample: Sample) -> tuple[pd.DataFrame, Source]:
    """Return the user's own columns of the recoded series, and the source as it was."""
    source, levels = sample.source, sample.source.levels
    if levels is None or not source.given:
        return sample.history[[]], source
    columns = {name: transformed(levels[name], source.codes[name]) for name in source.given}
    own = pd.DataFrame(columns, levels.index)
    fitted = sample.history[[name for name in source.given if name not in sample.aggregates]]
    own.loc[fitted.index, fitted.columns] = fitted
    return restored(own, source)


def as_table(sample: Sample) -> pd.DataFrame:
    """Return a sample's data as they came, each coarser figure in the last row of its period."""
    table = sample.history.copy()
    for name, aggregate in sample.aggregates.items():
        figures = aggregate.figures
        table[name] = figures.set_axis(figures.index.asfreq(table.index.freq))
    table = table.assign(**before_recoding(sample)[0])
    return table.join(sample.exogenous, how="outer") if sample.exogenous.size else table


def _as_modelled(sample: Sample, frame: pd.DataFrame, now: Source) -> tuple[pd.DataFrame, Source]:
    """Join the newer data to the user's earlier columns, and recode them as those were."""
    old, told = before_recoding(sample)
    codes = {name: sample.source.codes[name] for name in old}
    if not codes:
        return frame, now
    table = frame.reindex(frame.index.union(old.index))
    for name in codes:
        table[name] = revised(old[name], frame[name], told, now)
    return recoded(table, now.overlaid(_linked(told, now).cut(table[list(codes)])), codes)


def with_release(sample: Sample, newer: Any, source: Source | None = None) -> Sample:
    """Return the sample with revised values, and with the rows after the fitted ones as ragged."""
    old, was, now = sample.history, sample.source, source or Source.of(newer)
    frame = without_holidays(on_calendar(newer, old.index))
    if lacking := [name for name in old if name not in frame]:
        raise DataError(f"The newer data lack {listing(lacking)}. Give every series of the fit.")
    if frame.index.dtype != old.index.dtype or frame.index[0] > old.index[-1] + 1:
        raise DataError(
            f"The newer data start in {frame.index[0]}, and the fit's end in {old.index[-1]}. Give "
            "the same kind of dates, with no period left out."
        )
    frame, now = _as_modelled(sample, frame, now)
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


def with_data_of(sample: Sample, later: Sample) -> Sample:
    """Like `with_release`, for the data of another fit. Series that it lacks stay as they were."""
    table, old = as_table(later), as_table(sample)
    table = table.join(old[old.columns.difference(table.columns)], how="outer")
    return with_release(sample, table, replace(before_recoding(later)[1], bounds={}))


def only_revised(old: Sample, new: Sample) -> Sample:
    """Take from the result of `with_release` the values that the old sample lacked."""

    def known(now: Any, was: Any) -> Any:
        return now.reindex_like(was).where(was.notna())

    levels, earlier = new.source.levels, old.source.levels
    if levels is not None and earlier is not None:
        levels = known(levels, earlier)
    figures = {k: known(new.aggregates[k].figures, x.figures) for k, x in old.aggregates.items()}
    return replace(
        new,
        data=known(new.data, old.data),
        ragged=known(new.ragged, old.ragged),
        source=replace(new.source, levels=levels).cut(old.history, new.exogenous.columns),
        aggregates={k: replace(x, figures=figures[k]) for k, x in old.aggregates.items()},
    )
