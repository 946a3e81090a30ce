"""Nowcast each past quarter in each of its months, with only the data published by then."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.backtesting import scores
from bvarjax.backtesting.publication import Lags, as_known, lags_by_series, monthly_frame
from bvarjax.core.checks import check_flag, check_integer, check_known, listing, refuse
from bvarjax.core.errors import ConvergenceWarning, DataError, InputError, naming
from bvarjax.core.spec import as_listed
from bvarjax.core.warn import silenced, warn
from bvarjax.data.frames import as_label
from bvarjax.data.time.frequencies import at_own_frequency, own_frequency
from bvarjax.models.fit import Fit
from bvarjax.models.model import Model
from bvarjax.runtime.machine.threads import one_blas_thread
from bvarjax.runtime.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COVERAGES = (68, 90)


def _kernel_log_score(case: scores.Case) -> float:
    """Put a normal kernel on each draw, with the width of Silverman's rule of thumb."""
    draws = case.draws[0][:, 0]
    spread = min(draws.std(ddof=1), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    width = 0.9 * spread * len(draws) ** -0.2
    total = np.logaddexp.reduce(-0.5 * ((case.outcome - draws) / width) ** 2)
    return float(total - np.log(len(draws) * width * np.sqrt(2 * np.pi)))


@dataclass(frozen=True, eq=False, repr=False)
class NowcastBacktest:
    """Nowcasts of one series by quarter and by month of the quarter, with their outcomes.

    A score is a DataFrame with a row per quarter and a column per month. Quarters with a missing
    outcome are left out.

    Attributes:
        series: What was nowcast.
        outcomes: Its figures, by quarter.
        months: The months of the quarter at whose ends the nowcasts were made.
        draws: The nowcasts' draws, with the chains pooled.
        lags: The publication lag of each series.
        fits: A row per fit, with its model, its highest R-hat and whether it converged.
    """

    series: str
    outcomes: pd.Series
    months: list[int]
    draws: Float[np.ndarray, "quarter month draw"]
    lags: dict[str, int]
    fits: pd.DataFrame

    @property
    def converged(self) -> bool:
        """Whether the chains of every fit converged."""
        return bool(self.fits["converged"].all())

    def between(self, start: Any = None, end: Any = None) -> "NowcastBacktest":
        """Return the backtest with only the quarters from `start` to `end`."""
        quarters = self.outcomes.index
        rows = quarters.slice_indexer(
            *(x if x is None else as_label(quarters, x) for x in (start, end))
        )
        if self.outcomes.iloc[rows].isna().all():
            raise DataError(
                f"No outcome lies between those dates: they run from {quarters[0]} to "
                f"{quarters[-1]}."
            )
        return replace(self, outcomes=self.outcomes.iloc[rows], draws=self.draws[rows])

    def _table(self, values: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self.outcomes.index, pd.Index(self.months, name="month"))

    def _score(self, score: Callable[[scores.Case], float]) -> pd.DataFrame:
        def one(draws: Float[np.ndarray, " draw"], outcome: float) -> float:
            part = scores.Part(1.0, draws[:, None], None, {})
            return np.nan if np.isnan(outcome) else score(scores.Case([part], np.r_[outcome], [0]))

        pairs = zip(self.draws, self.outcomes, strict=True)
        table = self._table([[one(x, outcome) for x in own] for own, outcome in pairs])
        return table[self.outcomes.notna()]

    def mean(self) -> pd.DataFrame:
        """Return the mean nowcasts."""
        return self._table(self.draws.mean(axis=2))

    def errors(self) -> pd.DataFrame:
        """Return the outcome less the mean nowcast."""
        return self._score(scores.error)

    def rmse(self) -> pd.Series:
        """Return the root mean squared error, by month."""
        return (self.errors() ** 2).mean().rename("rmse") ** 0.5

    def crps(self) -> pd.DataFrame:
        """Return the continuous ranked probability score. Smaller is better."""
        return self._score(scores.crps)

    def log_score(self) -> pd.DataFrame:
        """Return the log density at the outcome. Larger is better.

        The density is a normal kernel estimate from the draws, with Silverman's width. It is too
        low, often by far, where the outcome lies beyond all the draws.
        """
        return self._score(_kernel_log_score)

    def pit(self) -> pd.DataFrame:
        """Return the share of the draws at or below the outcome."""
        return self._score(scores.pit)

    def summary(self) -> pd.DataFrame:
        """Return by month the RMSE, the mean error and scores, and the bands' coverage."""
        errors, distance = self.errors(), (self.pit() - 0.5).abs()
        columns = {
            "nowcasts": errors.count(),
            "rmse": self.rmse(),
            "mean_error": errors.mean(),
            "log_score": self.log_score().mean(),
            "crps": self.crps().mean(),
        }
        inside = {f"coverage_{x}": (distance <= x / 200 + 1e-12).mean() for x in _COVERAGES}
        return pd.DataFrame(columns | inside)

    def plot(self) -> "Figure":
        """Draw the nowcasts' bands and the outcomes, with one panel per month of the quarter."""
        from bvarjax.report.charts.nowcast_charts import record_chart

        titles = [f"end of month {month}, RMSE {x:.3g}" for month, x in self.rmse().items()]
        return record_chart(self.draws, self.outcomes, titles, f"Nowcasts of {self.series}")

    def __repr__(self) -> str:
        quarters, beyond = self.outcomes.index, self.pit().isin([0, 1]).any(axis=1)
        lines = [
            f"Nowcasts of {self.series} for {quarters[0]} to {quarters[-1]}, by month of the "
            f"quarter, with {self.draws.shape[2]:,} draws each.",
            self.summary().to_string(float_format="{:.3g}".format),
            f"The chains converged in {self.fits['converged'].sum()} of {len(self.fits)} fits.",
        ]
        if beyond.any():
            lines.append(
                f"The outcome lay beyond all the draws in {listing(beyond.index[beyond])}, so the "
                "log scores are unreliable."
            )
        return "\n".join(lines)


def _outcomes(frame: pd.DataFrame, series: str, start: Any, end: Any) -> pd.Series:
    check_known("series", [series], frame.columns)
    if own_frequency(frame[series]) != "Q":
        raise DataError(
            f"{series!r} must have one value a quarter, in monthly rows, to be nowcast by quarter. "
            "`bvarjax.mixed` joins tables in that way."
        )
    figures = at_own_frequency(frame[series])
    quarters = figures.index
    first = as_label(quarters, start)
    last = as_label(quarters, quarters[-1] if end is None else end)
    for name, given, quarter in [("start", start, first), ("end", end, last)]:
        if not quarters[0] < quarter <= quarters[-1]:
            refuse(name, given, f"a quarter from {quarters[1]} to {quarters[-1]}, as {series} has")
    if first > last:
        raise DataError(f"start={start!r} is after end={end!r}. Swap them.")
    if figures.loc[first:last].isna().all():
        raise DataError(f"{series!r} has no figure from {first} to {last} to score against.")
    return figures.loc[first:last].rename_axis("quarter")


def _fitted(model: Any, known: pd.DataFrame, series: str, options: dict[str, Any]) -> Fit:
    own = model if isinstance(model, Model) else model(known)
    if not isinstance(own, Model):
        raise InputError(f"`model` must return a bvarjax model, and gave a {type(own).__name__}.")
    if series not in (own.aggregation or {}):
        raise InputError(
            f"The model does not say how months make a quarter of {series}. Give it a rule, such "
            f"as aggregation={{{series!r}: 'growth'}}."
        )
    with silenced(ConvergenceWarning):
        fit = own.fit(known, **options)
    if fit.interrupted:
        raise KeyboardInterrupt
    if series not in fit.sample.aggregates:
        raise DataError(f"The fit left out {series}, a series {fit.sample.dropped_series[series]}.")
    return fit


def _seed(seed: int, month: pd.Period) -> int:
    """Give each month its own random numbers, whichever others are nowcast."""
    return int(np.random.SeedSequence([seed, month.year, month.month]).generate_state(1)[0])


def _draws(fit: Fit, series: str, quarter: pd.Period, seed: int) -> Float[np.ndarray, " draw"]:
    horizon = max((quarter.asfreq("M") - fit.sample.history.index[-1]).n, 1)
    forecast = fit.forecast(horizon, seed=seed, warn=False)
    return forecast.quarterly(series).sel(quarter=str(quarter)).values.ravel()


def nowcast_backtest(
    model: Any,
    data: Any,
    series: str,
    start: Any,
    end: Any = None,
    *,
    months: Sequence[int] | int = (1, 2, 3),
    lags: Lags = None,
    refit: int | None = 4,
    draws: int = 500,
    warmup: int = 500,
    chains: int = 2,
    thin: int = 1,
    seed: int = 0,
    progress: bool = True,
    exogenous: Any = None,
) -> NowcastBacktest:
    """Nowcast a quarterly series at the end of each month, with only the data known then.

    Args:
        model: A model with an `aggregation` for the series, or a function such as `recommended`.
            A function gets the data that were known at each refit, and returns a model.
        data: A table with monthly rows, as from `mixed`. Its figures are also the outcomes.
        series: The quarterly series to nowcast. It is scored in the units that it has in `data`.
        start, end: The first and the last quarter to nowcast. By default the last is the newest.
        months: The months of the quarter, from 1 to 3, at whose ends the nowcasts are made.
        lags: The publication lags in months, as for `as_known`. Each is 1 by default. That of
            `series` counts as at least 1, so a quarter's own figure is never known.
        refit: The quarters from one fit to the next, or None for one fit. Between fits,
            `Fit.update` brings in the newer data.
        draws, warmup, chains, thin, seed: As for `fit`, at each refit.
        progress: Whether to show a progress bar.
        exogenous: A table of series whose future is known in advance, such as working days.
    """
    if isinstance(model, type) or not (isinstance(model, Model) or callable(model)):
        refuse("model", model, "a bvarjax model, or a function of the data that returns one")
    for month in as_listed(months) or [months]:
        check_integer("months", month, 1, 3)
    if refit is not None:
        check_integer("refit", refit, 1)
    check_integer("draws", draws, 2)
    check_integer("seed", seed, 0)
    check_flag("progress", progress)
    if not isinstance(exogenous, pd.DataFrame | pd.Series | None):
        refuse("exogenous", exogenous, "a table of its own, since the columns of `data` are cut")
    series = str(series)
    frame, chosen = monthly_frame(data), sorted(set(map(int, as_listed(months))))
    outcomes, delays = _outcomes(frame, series, start, end), lags_by_series(lags, frame.columns)
    delays[series] = max(delays[series], 1)
    counts = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin, "seed": seed}
    options = {**counts, "progress": False, "exogenous": exogenous}

    found, fits = [], []
    with (
        progress_bar(len(outcomes) * len(chosen), "nowcasts", progress) as report,
        one_blas_thread(),
    ):
        for place, quarter in enumerate(outcomes.index):
            for month in chosen:
                now = quarter.asfreq("M", "start") + month - 1
                with naming(f"At the end of {now}"):
                    known = as_known(data, now, delays)
                    if month == chosen[0] and place % (refit or len(outcomes)) == 0:
                        fit = current = _fitted(model, known, series, options)
                        rhat = fit.diagnostics()["rhat"].max()
                        fits.append((now, repr(fit.model), rhat, fit.converged))
                    else:
                        current = fit.update(known)
                    found.append(_draws(current, series, quarter, _seed(seed, now)))
                report(1)
    table = pd.DataFrame(fits, columns=["month", "model", "rhat", "converged"]).set_index("month")
    values = np.reshape(found, (len(outcomes), len(chosen), -1))
    result = NowcastBacktest(series, outcomes, chosen, values, delays, table)
    if not result.converged:
        warn(
            f"The chains had not converged in the fits of {listing(table.index[~table.converged])}"
            ", so their scores are less certain. Raise `warmup`, `draws` or `thin`.",
            ConvergenceWarning,
        )
    return result
