"""What is implausible in the forecast of a series, in plain sentences."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bvarjax.analysis.units import RATES, Converter, periods_a_year
from bvarjax.core.errors import DataError
from bvarjax.data.series import subjects as kinds
from bvarjax.data.series.source import Source
from bvarjax.data.time.business import stepped
from bvarjax.report.numbers import MINUS, decimals_of, rounded

_PRICES = (kinds.PRICE, kinds.WAGE, kinds.COMMODITY, kinds.ASSET, kinds.EXCHANGE)
_POSITIVE = (*_PRICES, kinds.ACTIVITY, kinds.TURNOVER, kinds.MONEY, kinds.UNEMPLOYMENT)
# The share of the draws that may be impossible, and that may put an interest rate below its floor.
_IMPOSSIBLE, _UNSEEN = 0.02, 0.2
# A median is held against so many years of history, if there are at least so many values.
_YEARS, _FEWEST = 30, 20
# By what share of the history's range it may leave that: usually, and early on or on short data.
_MARGIN, _WIDE_MARGIN = 0.1, 1.0
_DOUBLING_YEARS = 4
# A shift in the level is this many standard deviations of the values on each side of it.
_SHIFT = 5


def _written(*values: float) -> list[str]:
    """Give about three digits, in characters that any terminal has."""
    texts = (rounded(x, decimals_of(np.array([x]))).replace(MINUS, "-") for x in values)
    return [x.rstrip("0").rstrip(".") if "." in x else x for x in texts]


@dataclass(frozen=True, eq=False)
class _Stretch:
    """A series in one unit: its `past`, and sorted draws for the `dates` after its last value."""

    past: pd.Series
    draws: Float[np.ndarray, "date draw"]
    dates: pd.Index
    unit: str
    label: str

    @cached_property
    def known(self) -> Float[np.ndarray, " row"]:
        return self.past.to_numpy()[np.isfinite(self.past.to_numpy())]

    @cached_property
    def a_year(self) -> int:
        return periods_a_year(self.past.index) or 4

    def quantile(self, level: float) -> Float[np.ndarray, " date"]:
        return self.draws[:, round(level * (self.draws.shape[1] - 1))]

    def moves(self, steps: int) -> Float[np.ndarray, " row"]:
        steps = min(steps, len(self.known) // 2)
        return self.known[steps:] - self.known[:-steps]


def _below_zero(levels: _Stretch, subject: kinds.Subject, is_listed: bool) -> Iterator[str]:
    lowest, is_rate = levels.known.min(), subject.kind == kinds.INTEREST
    is_positive = subject.kind in _POSITIVE or is_listed
    if subject.form != "level" or not (is_rate or (is_positive and lowest > 0)):
        return
    floor = 0.0 if lowest >= 0 else lowest - _MARGIN * levels.known.std()
    shares = (levels.draws < floor).mean(axis=1)
    if shares.max() >= (_UNSEEN if is_rate else _IMPOSSIBLE):
        share, (limit, least) = f"{shares.max():.0%} of the draws", _written(floor, lowest)
        where = f"below {limit}" if floor else "negative"
        why = f"though it has never been below {least}" if is_rate else "which is impossible"
        yield f"{share} for {levels.dates[shares.argmax()]} are {where}, {why}."


def _doubling(levels: _Stretch, subject: kinds.Subject) -> Iterator[str]:
    """A price may double where it usually does, and an amount may return to where it has been."""
    known, medians = levels.known, levels.quantile(0.5)[: _DOUBLING_YEARS * levels.a_year]
    is_amount = subject.kind in _PRICES or subject.trends
    if not is_amount or subject.form != "level" or known.min() <= 0 or not medians.min() > 0:
        return
    changes = np.log(medians / known[-1])
    step = int(abs(changes).argmax())
    usual = np.median(np.diff(np.log(known[-10 * levels.a_year :]))) * (step + 1)
    is_new = subject.kind in _PRICES or not known.min() <= medians[step] <= known.max()
    if abs(changes[step]) >= np.log(2) and usual / changes[step] < 0.5 and is_new:
        now, then = _written(known[-1], medians[step])
        verb = "doubles" if changes[step] > 0 else "halves"
        yield f"the median more than {verb}, from {now} to {then} by {levels.dates[step]}."


def _outside(series: _Stretch) -> Iterator[str]:
    known, medians = series.known[-_YEARS * series.a_year :], series.quantile(0.5)
    low, high, steps = known.min(), known.max(), np.arange(1, len(medians) + 1)
    # In its first year, a path still carries on from the newest values, however extreme.
    is_settled = (steps > series.a_year) & (len(known) >= _YEARS * series.a_year / 2)
    width = max(high - low, _MARGIN * abs(known).max())
    margins = np.where(is_settled, _MARGIN, _WIDE_MARGIN) * width
    beyond = np.maximum(medians - high, low - medians) - margins
    step = int(beyond.argmax())
    if not beyond[step] > 0:
        return
    if series.unit == "levels":  # A level that wanders sets records in the ordinary way.
        moves = abs(series.moves(step + 1))[-10 * series.a_year :]
        pace = max(1, (step + 1) / (len(series.known) // 2))
        if abs(medians[step] - known[-1]) <= 1.5 * pace * np.quantile(moves, 0.95):
            return
    value, least, most = _written(medians[step], low, high)
    since = series.past.dropna().index[-len(known)]
    yield (
        f"the median for {series.dates[step]} is {value}{series.label}, far outside the range of "
        f"{least} to {most} that it has had since {since}."
    )


def _shift_undone(levels: _Stretch) -> Iterator[str]:
    known, recent = levels.known, len(levels.known) // 4
    since = recent - int(abs(np.diff(known[-recent - 1 :])).argmax())
    before, after = known[:-since][-10 * levels.a_year :], known[-since:]
    shift, end = after.mean() - before.mean(), levels.quantile(0.5)[-1]
    is_shift = since >= 4 and abs(shift) > _SHIFT * max(before.std(), after.std())
    if is_shift and (after.mean() - end) / shift > 0.5:
        old, new, back = _written(before.mean(), after.mean(), end)
        yield (
            f"it moved from about {old} to about {new} in {levels.past.dropna().index[-since]} and "
            f"has stayed there, but the median is back at {back} by {levels.dates[-1]}."
        )


def _outrun(levels: _Stretch) -> Iterator[str]:
    """A model of raw levels cannot keep up with a hyperinflation."""
    year = levels.known[-max(levels.a_year, 3) - 1 :]
    if levels.known.min() <= 0 or levels.known.max() > year[-1]:
        return
    growth, step = np.diff(np.log(year)), min(levels.a_year, len(levels.dates))
    pace, top = np.median(growth), levels.quantile(0.95)[step - 1]
    if pace * levels.a_year > np.log(2) and top < year[-1] * np.exp(0.75 * pace * step):
        yield (
            "it has been more than doubling each year, and the bands allow for nothing like that "
            f"by {levels.dates[step - 1]}. Model its logarithm."
        )


def _wild_mean(series: _Stretch) -> Iterator[str]:
    if not (cut := series.draws.shape[1] // 100):
        return
    means, core = series.draws.mean(axis=1), series.draws[:, cut:-cut].mean(axis=1)
    # At a bound the band may have no width, so the series' own steps set a least size.
    width = np.maximum(series.quantile(0.84) - series.quantile(0.16), series.moves(1).std())
    pull = np.nan_to_num(abs(means - core) / width)
    if pull.max() > 1:
        step = int(pull.argmax())
        mean, median = _written(means[step], series.quantile(0.5)[step])
        yield (
            f"a few draws dominate the mean for {series.dates[step]}, which is {mean}"
            f"{series.label} where the median is {median}. Use the median."
        )


def _of_series(
    own: Converter, values: Float[np.ndarray, "draw row"], first: int, subject: kinds.Subject
) -> list[str]:
    dates = stepped(own.history.index, range(first, first + values.shape[1]))

    def stretch(unit: str) -> _Stretch:
        past = own.past(unit)
        is_open = dates > (dates[0] if past.isna().all() else past.last_valid_index())
        draws = np.sort(own.convert(values, first, unit).T[is_open])
        return _Stretch(
            past, draws, dates[is_open], unit, f" ({own.label(unit)})" * (unit in RATES)
        )

    try:
        has_levels = not own.lacks_levels or own.code in (5, 8)
        levels = stretch("levels" if has_levels else "fitted")
        shown = levels if own.usual in ("levels", levels.unit) else stretch(own.usual)
    except DataError:
        has_levels, levels = False, stretch("fitted")
        shown = levels
    if not (levels.draws.size and shown.draws.size) or len(shown.known) < 4:
        return []
    is_listed = own.source.usual(own.name) not in (None, "rates") and own.name in own.source.codes
    found = list(_below_zero(levels, subject, is_listed)) if has_levels else []
    paths = [*_doubling(levels, subject), *_outrun(levels)] if has_levels else []
    if len(shown.known) >= _FEWEST:
        is_cyclical = subject.kind in (kinds.INTEREST, kinds.UNEMPLOYMENT)
        paths += [*_outside(shown), *(() if is_cyclical else _shift_undone(levels))]
    return found + paths[:1] + [*_wild_mean(levels), *_wild_mean(shown)][:1]


def cautions_of(paths: xr.DataArray, history: pd.DataFrame, source: Source) -> dict[str, list[str]]:
    """Return the sentences on each series that has any, from paths in the units of the history."""
    found, first = {}, int(paths["horizon"][0])
    values = paths.values.reshape(-1, *paths.shape[2:])
    for place, (name, subject) in enumerate(kinds.subjects(history, source).items()):
        own, title = Converter(history[name], source), source.title(name)
        with np.errstate(all="ignore"):
            told = _of_series(own, values[..., place].astype(float), first, subject)
        if told:
            found[name] = [f"{title}{f' [{name}]' * (title != name)}: {x}" for x in told]
    return found
