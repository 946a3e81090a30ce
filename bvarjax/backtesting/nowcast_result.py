"""What a backtest of nowcasts returns: scores by month of the quarter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.backtesting import scores
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.frames import as_label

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
        from bvarjax.report.nowcast_charts import record_chart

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
