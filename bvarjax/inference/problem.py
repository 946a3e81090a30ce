"""A model and its data, as the engines get them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.checks import listing
from bvarjax.covariance.base import Covariance
from bvarjax.data.design import Extra, Layout, Units, Values
from bvarjax.errors import SamplingError
from bvarjax.priors.base import Design, Prior


@dataclass(frozen=True)
class Problem:
    prior: Prior
    covariance: Covariance
    layout: Layout
    # In the sampler's units, first lags included, with NaN for the values to be sampled.
    values: Values
    units: Units
    # The extra regressors of the periods after the lags, and of the next one or NaN.
    extra: Extra
    extra_units: Units
    names: Sequence[str]
    # The rows, after the lags, of the periods that the covariance names.
    named_rows: Mapping[str, int]
    # What in the data could make a variance collapse.
    hazards: Sequence[str]
    # For backtests: rows of padding, and the chains' last states some periods earlier.
    padding: int | None = None
    earlier: tuple[Sequence[Any], int] | None = None

    @property
    def filled(self) -> Values:
        """The values, with each missing one at its series' mean."""
        return pd.DataFrame(self.values).pipe(lambda x: x.fillna(x.mean())).to_numpy()

    @property
    def periods(self) -> int:
        return len(self.values) - self.layout.lags

    @property
    def log_jacobian(self) -> float:
        """What a log density of the data loses from the sampler's units to their own."""
        return float(self.periods * np.log(self.units.scale).sum())

    def design(self) -> Design:
        return Design.of(self.filled, self.layout, self.extra, self.values, self.padding)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        own = {"coefficients": ("equation", "regressor"), "imputed": ("missing",)}
        return {**own, **self.prior.dims, **self.covariance.dims}

    def restore(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Check a batch of draws, and express it in the data's units."""
        for name, values in draws.items():
            self.check_finite(name, values)
        found = {**draws, **self.covariance.restore(draws, self.units.scale)}
        found["coefficients"] = self.units.restore(
            found["coefficients"], self.layout, self.extra_units
        )
        if "imputed" in draws:
            columns = np.nonzero(np.isnan(self.values))[1]
            found["imputed"] = (
                self.units.centre[columns] + self.units.scale[columns] * draws["imputed"]
            )
        return found

    def check_finite(self, name: str, values: np.ndarray) -> None:
        if np.isfinite(values).all():
            return
        dims = self.dims.get(name, ())
        axes = [i + 1 for i, dim in enumerate(dims) if dim in ("equation", "series")]
        culprits = sorted(set(np.nonzero(~np.isfinite(values))[axes[0]])) if axes else []
        where = f" for {listing(self.names[int(i)] for i in culprits)}" if culprits else ""
        cause = (
            "; ".join(self.hazards) or "a series may be a copy or a sum of others and their lags"
        )
        raise SamplingError(
            f"A value of {name} is not finite{where}. This happens when the model can fit a series "
            f"exactly, so that its variance collapses: {cause}. Drop or transform such series, or "
            "use a covariance without stochastic volatility."
        )
