"""A labelled forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.checks import check_quantiles, chosen
from bvarjax.files import PathLike, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = (0.05, 0.16, 0.5, 0.84, 0.95)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws from the predictive distribution, in the data's units.

    Attributes:
        draws: Axes (chain, draw, horizon, variable). Horizon 1 is the period after the sample.
        history: The data that the model was fitted on.
        dates: The period of each horizon.
    """

    draws: xr.DataArray
    history: pd.DataFrame
    dates: pd.Index

    def mean(self) -> pd.DataFrame:
        """Return the mean of the draws, by date and variable."""
        return pd.DataFrame(self.draws.values.mean(axis=(0, 1)), self.dates, self.history.columns)

    def quantiles(self, levels: Sequence[float] = QUANTILES) -> xr.DataArray:
        """Return quantiles, with the axes (quantile, horizon, variable)."""
        return self.draws.quantile(check_quantiles(levels), ("chain", "draw"), skipna=False)

    def to_frame(self, levels: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """Return one row a variable and horizon, with the mean and quantiles such as `q05`."""
        horizons, count = self.draws.shape[2:]
        table = {
            "variable": np.repeat(self.history.columns.to_numpy(), horizons),
            "horizon": np.tile(self.draws["horizon"].values, count),
            "date": np.tile(self.draws["date"].values, count),
            "mean": self.mean().to_numpy().T.ravel(),
        }
        for values in self.quantiles(levels):
            table[f"q{100 * float(values['quantile']):02g}"] = values.values.T.ravel()
        return pd.DataFrame(table)

    def to_csv(
        self, path: PathLike, levels: Sequence[float] = QUANTILES, *, overwrite: bool = False
    ) -> None:
        write_csv(self.to_frame(levels), path, overwrite)

    def plot(self, variables: str | Sequence[str] | None = None, *, history: int = 20) -> "Figure":
        """Draw fan charts of `variables`, by default the first twelve, after `history` periods."""
        from bvarjax.report.fan import fan_charts

        names = chosen(variables, self.history.columns, default=12)
        return fan_charts(self.draws.sel(variable=names), self.history[names], self.dates, history)

    def __repr__(self) -> str:
        chains, draws, _, count = self.draws.shape
        span = f"{self.dates[0]} to {self.dates[-1]}"
        return f"Forecast of {count} series for {span}, from {chains * draws:,} draws"
