"""A VAR as a regression: the order of the regressors, and the change of units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

Values = Float[np.ndarray, "period series"]
Extra = Float[np.ndarray, "time extra"]
# Of NumPy or JAX, with the regressors on the last axis.
Coefficients = TypeVar("Coefficients", bound=Any)


def lagged(values: Float[Any, "*draw period series"], lags: int) -> list[Any]:
    """Return lags 1 to `lags` of each period after the first `lags`. It takes NumPy or JAX."""
    return [values[..., lags - lag : -lag, :] for lag in range(1, lags + 1)]


def regressors_of(
    values: Float[Any, "*draw period series"], lags: int, others: Float[Any, "time other"]
) -> Float[Any, "*draw time regressor"]:
    """Put those lags before the `others`, which are the intercept and the extra regressors."""
    xp = values.__array_namespace__()
    others = xp.broadcast_to(others, (*values.shape[:-2], *others.shape))
    return xp.concat([*lagged(values, lags), others], axis=-1)


@dataclass(frozen=True)
class Layout:
    """The regressors are every series at lag 1, then at lag 2 and so on, then the intercept, and
    then the `extra` ones: exogenous series and deterministic terms.

    Without an `intercept` its place stays, as a regressor of zeros whose coefficient is zero.
    """

    series: int
    lags: int
    extra: tuple[str, ...] = ()
    # Groups of series whose lags belong in each other's equations.
    related: tuple[tuple[int, ...], ...] = ()
    intercept: bool = True
    # The series whose equations have no lags of the others.
    foreign: tuple[int, ...] = ()
    # The regressor and the equation of each further lag that is barred.
    zeros: tuple[tuple[int, int], ...] = ()
    # The series whose lags are barred from all equations but their own.
    indirect: tuple[int, ...] = ()

    @property
    def slopes(self) -> int:
        return self.series * self.lags

    @property
    def regressors(self) -> int:
        return self.slopes + 1 + len(self.extra)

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

    @property
    def near(self) -> Bool[np.ndarray, "regressor series"]:
        """Whether it is a lag of another series that is related to the equation's."""
        close = np.zeros((self.series, self.series), bool)
        for group in self.related:
            close[np.ix_(group, group)] = True
        return close[np.arange(self.regressors) % self.series] & (self.lag > 0) & ~self.own

    @property
    def barred(self) -> Bool[np.ndarray, "regressor series"] | None:
        """Whether it is a lag that the equation must not have, unless there are none such."""
        if not (self.foreign or self.zeros or self.indirect):
            return None
        inside = np.isin(np.arange(self.series), self.foreign)
        found = ~inside[np.arange(self.regressors) % self.series, None] & (self.lag > 0) & inside
        is_apart = np.isin(np.arange(self.regressors) % self.series, self.indirect)[:, None]
        found |= is_apart & (self.lag > 0) & ~self.own
        for regressor, equation in self.zeros:
            found[regressor, equation] = True
        return found

    def pinned(self, coefficients: Coefficients) -> Coefficients:
        """Set an intercept that is left out to zero. The sampler draws it from its prior."""
        if self.intercept:
            return coefficients
        return coefficients * (np.arange(coefficients.shape[-1]) != self.slopes)

    def labels(self, names: Sequence[str]) -> list[str]:
        lags = [f"{name}.L{lag}" for lag in range(1, self.lags + 1) for name in names]
        return [*lags, "const", *self.extra]

    def design(
        self, values: Values, extra: Extra | None = None
    ) -> Float[np.ndarray, "time regressor"]:
        """Return the regressors of each period after the first `lags`, and of the next one."""
        ones = np.full((len(values) - self.lags + 1, 1), float(self.intercept))
        others = ones if extra is None else np.hstack([ones, extra])
        return regressors_of(np.pad(values, ((0, 1), (0, 0))), self.lags, others)


@dataclass(frozen=True)
class Units:
    """Columns are centre + scale x what the sampler sees."""

    centre: Float[np.ndarray, " column"]
    scale: Float[np.ndarray, " column"]

    @classmethod
    def of(cls, values: Values, standardize: bool, centred: bool = True) -> "Units":
        if not standardize:
            return cls(np.zeros(values.shape[1]), np.ones(values.shape[1]))
        return cls(centred * np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1))

    def apply(self, values: Values) -> Values:
        return (values - self.centre) / self.scale

    def of_regressors(self, layout: Layout, extra: "Units | None") -> "Units":
        extra = extra or Units(np.zeros(0), np.ones(0))
        centre = np.r_[np.tile(self.centre, layout.lags), 0, extra.centre]
        return Units(centre, np.r_[np.tile(self.scale, layout.lags), 1, extra.scale])

    def restore(
        self,
        coefficients: Float[np.ndarray, "*draw series regressor"],
        layout: Layout,
        extra: "Units | None" = None,
        equations: Int[np.ndarray, " series"] | None = None,
    ) -> Float[np.ndarray, "*draw series regressor"]:
        """Express coefficients in the units of the series and of the `extra` regressors.

        They are those of every equation, or of the `equations`.
        """
        regressors = self.of_regressors(layout, extra)
        rows = slice(None) if equations is None else equations
        restored = coefficients * self.scale[rows, None]
        restored /= regressors.scale
        # Unlike BLAS, einsum adds in the same order however the draws are batched or aligned.
        restored[..., layout.slopes] += self.centre[rows] - np.einsum(
            "...k,k", restored, regressors.centre
        )
        return restored


def ar_variances(values: Values, lags: int) -> Float[np.ndarray, " series"]:
    """Return the mean squared residual of each series' own autoregression, with an intercept.

    It uses the complete periods after the first `lags`, and at most one lag for three of them.
    """
    variances = []
    for column in values.T:
        scale = np.nanstd(column)
        unit = (column - np.nanmean(column)) / scale
        for order in range(lags, -1, -1):
            rows = np.lib.stride_tricks.sliding_window_view(unit[lags - order :], order + 1)
            rows = rows[~np.isnan(rows).any(axis=1)]
            if 3 * order <= len(rows):
                break
        regressors = np.column_stack([rows[:, :-1], np.ones(len(rows))])
        residuals = rows[:, -1] - regressors @ np.linalg.lstsq(regressors, rows[:, -1])[0]
        variances.append(np.mean(residuals**2) * scale**2)
    return np.array(variances)
