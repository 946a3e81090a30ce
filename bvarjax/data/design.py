"""A VAR as a regression: the order of the regressors, and the change of units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Layout:
    """The regressors are every series at lag 1, then at lag 2 and so on, then the intercept."""

    series: int
    lags: int

    @property
    def slopes(self) -> int:
        return self.series * self.lags

    @property
    def regressors(self) -> int:
        return self.slopes + 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.regressors, self.series

    @property
    def lag(self) -> Int[np.ndarray, "regressor 1"]:
        """Each regressor's lag, and 0 for one that is not a lag."""
        place = np.arange(self.regressors)[:, None]
        return np.where(place < self.slopes, place // self.series + 1, 0)

    @property
    def own(self) -> Bool[np.ndarray, "regressor series"]:
        """Whether a regressor is a lag of the equation's own series."""
        source = np.arange(self.regressors)[:, None] % self.series
        return (source == np.arange(self.series)) & (self.lag > 0)

    def labels(self, names: Sequence[str]) -> list[str]:
        lagged = [f"{name}.L{lag}" for lag in range(1, self.lags + 1) for name in names]
        return [*lagged, "const"]

    def design(
        self, values: Float[np.ndarray, "period series"]
    ) -> Float[np.ndarray, "time regressor"]:
        """Return the regressors of each period after the first `lags`, and of the next one."""
        rows = len(values) - self.lags + 1
        lagged = [values[self.lags - lag :][:rows] for lag in range(1, self.lags + 1)]
        return np.hstack([*lagged, np.ones((rows, 1))])


@dataclass(frozen=True)
class Units:
    """The data are centre + scale x what the sampler sees."""

    centre: Float[np.ndarray, " series"]
    scale: Float[np.ndarray, " series"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "period series"], standardize: bool) -> "Units":
        if not standardize:
            return cls(np.zeros(values.shape[1]), np.ones(values.shape[1]))
        return cls(values.mean(axis=0), values.std(axis=0, ddof=1))

    def apply(
        self, values: Float[np.ndarray, "period series"]
    ) -> Float[np.ndarray, "period series"]:
        return (values - self.centre) / self.scale

    def restore(
        self, coefficients: Float[np.ndarray, "*draw series regressor"], layout: Layout
    ) -> Float[np.ndarray, "*draw series regressor"]:
        """Express coefficients in the data's units."""
        restored = coefficients * self.scale[:, None]
        slopes = restored[..., : layout.slopes]
        slopes /= np.tile(self.scale, layout.lags)
        restored[..., layout.slopes] += self.centre - slopes @ np.tile(self.centre, layout.lags)
        return restored


def ar_variances(
    values: Float[np.ndarray, "period series"], lags: int
) -> Float[np.ndarray, " series"]:
    """Return the mean squared residual of each series' own autoregression, with an intercept.

    It uses the periods after the first `lags`, and at most one lag for every three of them.
    """
    periods = len(values) - lags
    layout = Layout(1, min(lags, max(periods // 3, 1)))
    variances = []
    for column in values.T:
        scale = column.std()
        used = (column[lags - layout.lags :] - column.mean()) / scale
        regressors, targets = layout.design(used[:, None])[:-1], used[layout.lags :]
        residuals = targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
        variances.append(np.mean(residuals**2) * scale**2)
    return np.array(variances)
