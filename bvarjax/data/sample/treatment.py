"""What a model does to its sample before the regression: differences, outliers and late starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bvarjax.core.checks import listing
from bvarjax.data.layout import Values
from bvarjax.data.sample.aggregates import Aggregate
from bvarjax.data.sample.knots import Knots
from bvarjax.data.sample.outliers import (
    LASTING,
    Cells,
    extreme_periods,
    find_outliers,
    persistence,
    robust_sds,
)
from bvarjax.data.sample.sample import Sample, rows_a_year, spans
from bvarjax.data.sample.seasonality import Regressors, predictable
from bvarjax.data.sample.ties import Tie, as_matrix

# As a lag, a value stays within this many SDs of its series' mean.
CLIP_SDS = 4
# The sampler sees an extreme aggregate at this many robust SDs from the median.
_FIGURE_SDS = 3


def _changes(values: Values, differenced: Bool[np.ndarray, " series"]) -> Values:
    return np.where(differenced, np.diff(values, axis=0, prepend=np.nan), values)


def _to_the_end(flags: Cells, unknown: Cells) -> Cells:
    """Return the flags after which every known value is flagged too."""
    return flags & np.logical_and.accumulate((flags | unknown)[::-1])[::-1]


def _without_excess(
    aggregate: Aggregate, rows: pd.Index, differenced: bool
) -> tuple[Aggregate, Float[np.ndarray, " period"]]:
    """Clip extreme figures, and spread what that removes over their rows, as evenly as possible."""
    ties, excess = aggregate.ties(rows, 0), np.zeros(len(rows))
    totals = np.array([[tie.total] for tie in ties])
    modelled = _changes(totals, np.array([differenced]))
    flags = find_outliers(modelled, 8)[:, 0]
    if not flags.any():
        return aggregate, excess
    reach, middle = _FIGURE_SDS * robust_sds(modelled), np.nanmedian(modelled)
    removed = np.where(
        flags, (modelled - np.clip(modelled, middle - reach, middle + reach))[:, 0], 0
    )
    # Only the extreme figures and their neighbours share any rows.
    places = np.flatnonzero(np.convolve(flags, np.ones(7), "same"))
    matrix = as_matrix([ties[x] for x in places], len(rows))
    if differenced:  # A figure's change is a sum of the rows' changes.
        matrix -= as_matrix([ties[x - 1] for x in places], len(rows)) * (places[:, None] > 0)
        matrix = matrix[:, ::-1].cumsum(axis=1)[:, ::-1]
    support = (np.abs(matrix[flags[places]]) > 1e-12).any(axis=0)
    excess[support] = np.linalg.lstsq(matrix[:, support], removed[places])[0]
    lost = pd.Series(removed.cumsum() if differenced else removed, [tie.date for tie in ties])
    figures = aggregate.figures - lost.reindex(aggregate.figures.index.astype(str)).to_numpy()
    return Aggregate(figures, aggregate.rule), excess


@dataclass(frozen=True)
class Treatment:
    """Every array covers the sample's rows, first lags included, and is in the data's units.

    Attributes:
        values: The data, with a stand-in before a series joins, and NaN where they are sampled.
        differenced: The series whose changes are modelled, in place of their values.
        ordinary: The modelled values or changes, with NaN for all but the ordinary, known ones.
        shifts: What a modelled value gains when it serves as a lag.
        counted: The values that have a likelihood.
        waiting: The values from before a series has joined the panel.
        set_aside: The outliers that have no likelihood, with the rest of their period if it is
            among `periods_aside`.
        ongoing: The outliers among the newest values. They keep their likelihood.
        start: The values, with a stand-in for each aggregated series.
        excess: The part of an aggregated series' modelled values that makes an extreme figure so.
            The sampler works without it.
        ties: What is known of the sampled values, less that excess.
        box: What each censored value's shadow lies between, in the ragged rows too.
        with_later: The treatment that a fit would give the ragged rows too, if there are any and
            outliers are treated.
        knots: How the means move, if they do.
    """

    values: Values
    differenced: Bool[np.ndarray, " series"]
    ordinary: Values
    shifts: Values
    counted: Cells
    waiting: Cells
    set_aside: Cells
    periods_aside: Bool[np.ndarray, " period"]
    ongoing: Cells
    start: Values
    excess: Values
    ties: list[Tie]
    box: Float[np.ndarray, "2 row series"]
    with_later: "Treatment | None" = None
    knots: Knots | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        order: int,
        differences: Sequence[str],
        outliers: bool,
        by_cell: bool,
        regressors: Regressors | None = None,
    ) -> "Treatment":
        """`order` is the VAR's longest lag. Unless `by_cell`, outliers take their whole period.

        `regressors` cover the sample's history. What they explain is no outlier.
        """
        data, early = sample.data.to_numpy().copy(), sample.before_start
        differenced, excess = sample.data.columns.isin(differences), np.zeros(data.shape)
        aggregated = sample.data.columns.isin(list(sample.aggregates))
        for name, aggregate in sample.aggregates.items():
            place, rows = sample.data.columns.get_loc(name), sample.data.index
            if outliers:
                aggregate, excess[:, place] = _without_excess(aggregate, rows, differenced[place])
            data[:, place] = aggregate.stand_in(rows)
        first = data[early.sum(axis=0), np.arange(data.shape[1])]
        data[sample._censored[: len(data)]] = np.nan
        data = np.where(sample._bridged, sample.data.interpolate(limit_direction="both"), data)
        modelled = _changes(data, differenced)
        unknown, none = np.isnan(modelled), np.zeros(data.shape, bool)
        waiting = early.any(axis=0) & (np.arange(len(data))[:, None] < early.sum(axis=0) + order)
        ongoing, periods = none, sample._skipped
        aside = periods[:, None] & ~unknown & ~aggregated & ~sample._bridged
        if outliers:
            known = np.zeros((len(data), 0)) if regressors is None else regressors[: len(data)]
            unexplained = modelled - predictable(modelled, sample.data.index, known)
            flags = find_outliers(unexplained, max(8, 2 * rows_a_year(sample.data.index)))
            flags &= ~aggregated
            # Nobody knows yet whether the newest outliers will pass, so they widen the bands.
            ongoing = _to_the_end(flags, unknown)
            periods = extreme_periods(flags, ~unknown) if by_cell else flags.sum(axis=1) > 0
            lasting = _to_the_end(periods[:, None], none[:, :1])
            ongoing |= flags & lasting
            periods &= ~lasting[:, 0]
            aside = ((flags & ~ongoing) | periods[:, None]) & ~unknown & ~aggregated
            ongoing &= ~aside
        ordinary = np.where(aside | ongoing | sample._bridged, np.nan, modelled)
        # A series that is constant but for its outliers has nothing else to be measured by.
        ordinary = np.where(pd.DataFrame(ordinary).nunique() > 1, ordinary, modelled)
        mean = np.nanmean(ordinary, axis=0)

        start = np.where(early, np.where(differenced, first, mean), data)
        values = np.where(aggregated, np.nan, start)
        shifts = np.zeros(data.shape)
        if outliers:
            usual = np.where(np.isnan(ordinary), np.nan, unexplained)
            middle, reach = np.nanmean(usual, axis=0), CLIP_SDS * np.nanstd(usual, axis=0, ddof=1)
            clipped = np.clip(unexplained, middle - reach, middle + reach)
            passing = (persistence(unexplained) < LASTING) | aside
            shifts = np.where(passing & ~unknown & ~aggregated, clipped - unexplained, 0)
        shifts[1:] += np.where(differenced & early[:-1], mean, 0)
        # A sampled value always keeps its own equation, without which nothing would hold it.
        counted = ~(aside | waiting) | np.isnan(values) if by_cell else ~(none | periods[:, None])
        lifts = np.where(differenced, excess.cumsum(axis=0), excess)
        ties = [
            x._replace(total=x.total - lifts[x.rows, x.series] @ x.weights)
            for x in sample.ties
            if x.rows[-1] < len(data) and np.isnan(values[x.rows, x.series]).all()
        ]
        marks = (counted, waiting, aside, periods, ongoing)
        with_later = None
        if outliers and len(sample.ragged):
            whole = replace(sample, data=sample.history, ragged=sample.ragged.iloc[:0])
            with_later = cls.of(whole, order, differences, outliers, by_cell, regressors)
        rest = (start, excess, ties, sample._box, with_later)
        return cls(values, differenced, ordinary, shifts, *marks, *rest)

    def _whole(self, name: str) -> np.ndarray:
        """Return one of the arrays, with the ragged rows after the fitted ones."""
        own = getattr(self, name)
        later = own[:0] if self.with_later is None else getattr(self.with_later, name)[len(own) :]
        return np.concatenate([own, later])

    @property
    def lifts(self) -> Values:
        """What the excess adds to the values themselves."""
        return np.where(self.differenced, self.excess.cumsum(axis=0), self.excess)

    @property
    def lag_shifts(self) -> Values:
        """What the values themselves gain as lags of the whole VAR, in any ragged rows too.

        A differenced series keeps its newest level, and its earlier ones make way.
        """
        shifts = self._whole("shifts") - self._whole("excess")
        totals = shifts.cumsum(axis=0)
        return np.where(self.differenced, totals - totals[-1], shifts)

    def table(self, history: pd.DataFrame) -> pd.DataFrame:
        """List each value that was set aside or clipped."""
        shifts, aside = self._whole("shifts"), self._whole("set_aside")
        rows, columns = np.nonzero(aside | self._whole("ongoing") | self._clipped)
        modelled = _changes(history.to_numpy(), self.differenced)[rows, columns]
        return pd.DataFrame(
            {
                "series": history.columns[columns],
                "date": history.index[rows].astype(str),
                "value": modelled,
                "as_a_lag": modelled + shifts[rows, columns],
                "set_aside": aside[rows, columns],
            }
        )

    @property
    def _clipped(self) -> Cells:
        return (self._whole("shifts") != 0) & ~self._whole("waiting")

    @property
    def later_outliers(self) -> Cells:
        """The outliers of the ragged rows, which no parameter has learnt from."""
        flags = self._whole("set_aside") | self._whole("ongoing") | (self._whole("excess") != 0)
        return flags[len(self.values) :]

    def describe(self, data: pd.DataFrame) -> list[str]:
        """Say what was done, in a few lines."""

        def names(cells: Cells) -> str:
            counts = pd.Series(cells.sum(axis=0), data.columns)
            return listing(counts[counts > 0].sort_values(ascending=False, kind="stable").index, 4)

        lone = self.set_aside & ~self.periods_aside[:, None]
        clipped = self._clipped
        gaps = (data.isna().to_numpy() & self.periods_aside[:, None] & ~np.isnan(self.values)).any()
        why = "as extreme or incomplete" if gaps and not self.waiting.any() else "as extreme"
        lines = {
            f"Modelled the changes of {names(self.differenced[None])}. Results are in levels.": (
                self.differenced
            ),
            f"Series that start late join the panel when they start: {names(self.waiting)}.": (
                self.waiting
            ),
            f"Set aside {why}: {listing(spans(data.index, self.periods_aside))}. The model "
            "learns nothing from those periods.": self.periods_aside,
            f"Set aside single outliers: {lone.sum()}, in {names(lone)}.": lone,
            f"The newest values of {names(self.ongoing)} are extreme. They were kept, so they "
            "widen the bands.": self.ongoing,
            f"The data after the fit have outliers in {names(self.later_outliers)}. The bands do "
            "not allow for them until you fit again.": self.later_outliers,
            f"The model sees the extreme figures of {names(self.excess != 0)} held within "
            f"{_FIGURE_SDS} SDs. The results add the rest back.": self.excess != 0,
            f"Where they serve as lags, values were held within {CLIP_SDS} SDs of their mean: "
            f"{clipped.sum()} of them. The fit's table of outliers lists each. The coefficients "
            "apply to those lags, which `as_lags` holds.": clipped,
        }
        return [line for line, cells in lines.items() if cells.any()]
