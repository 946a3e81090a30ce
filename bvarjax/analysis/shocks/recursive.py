"""Ways to tell structural shocks from a VAR's errors. Each shock has a size of one SD."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bvarjax.analysis.forecast import Origin
from bvarjax.analysis.responses import Columns
from bvarjax.core.checks import chosen
from bvarjax.core.errors import DataError, InputError
from bvarjax.covariance.base import Covariance, Draws
from bvarjax.covariance.structure import Structure
from bvarjax.data.regressors import as_exogenous

_FEWEST_PERIODS = 8


@dataclass(frozen=True)
class Reduced:
    """A batch of draws, with the errors' covariance at one date."""

    draws: Draws
    structure: Structure
    covariance: Covariance
    # Its extra regressors are those of the fitted periods.
    origin: Origin
    names: list[str]
    periods: pd.Index
    rng: np.random.Generator

    @cached_property
    def root(self) -> Float[np.ndarray, "draw series series"]:
        return self.structure.roots()[:, 0]

    @cached_property
    def innovations(self) -> Float[np.ndarray, "draw time series"]:
        """The residuals of the fitted periods, less their serial correlation."""
        weights = self.covariance.serial_filter(self.draws, len(self.periods)).weights
        return np.linalg.inv(weights) @ self.origin.residuals(self.draws)


class Impact(NamedTuple):
    matrix: Columns
    # The draws that could be identified, and the rotations tried for them all.
    found: Bool[np.ndarray, " draw"] | None = None
    tried: int = 0


class Identification(ABC):
    # Whether the shocks are uncorrelated, so that their contributions add up.
    orthogonal: ClassVar[bool] = True

    def shocks(self, names: list[str], factors: int) -> list[str]:
        """Return the names of the shocks."""
        return names

    @abstractmethod
    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        """Return the errors that the chosen shocks cause."""

    def sizes(
        self, reduced: Reduced, impact: Columns, columns: list[int]
    ) -> Float[np.ndarray, "draw time column"]:
        """Return the shocks of each fitted period."""
        white = np.linalg.solve(reduced.root, impact)
        return reduced.innovations @ np.linalg.solve(reduced.root.swapaxes(1, 2), white)


@dataclass(frozen=True)
class _Ordered(Identification):
    order: Sequence[str] | None = None

    def _root(
        self, structure: Structure, names: list[str]
    ) -> Float[np.ndarray, "draw series series"]:
        """Return the Cholesky factor in `order`, with rows and columns back in the data's order."""
        listed = dict.fromkeys([*chosen(self.order, names), *names])
        places = np.array([names.index(name) for name in listed])
        back = places.argsort()
        return structure.select(list(places)).roots()[:, 0, back][:, :, back]


class Cholesky(_Ordered):
    """A series does not respond on impact to the shocks of later ones. Those in `order` come first,
    and the rest as they are in the data."""

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        return Impact(self._root(reduced.structure, reduced.names)[..., columns])


class LongRun(_Ordered):
    """Like `Cholesky`, for the responses summed over all horizons (Blanchard and Quah).

    For a series in a model's `differences`, that is the sum of its changes: where its level ends.
    """

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        layout, treatment = reduced.origin.layout, reduced.origin.treatment
        slopes = reduced.draws["coefficients"][..., : layout.slopes]
        slopes = slopes.reshape(-1, layout.series, layout.lags, layout.series)
        gap = np.eye(layout.series) - slopes.sum(2)
        if treatment is not None:  # Divide the unit roots out of the lag polynomial.
            slope_at_one = (slopes * np.arange(1, layout.lags + 1)[:, None]).sum(2)
            gap = np.where(treatment.differenced, slope_at_one, gap)
        try:
            effects = np.linalg.solve(gap, reduced.root)
        except np.linalg.LinAlgError:
            raise InputError(
                "The VAR has a unit root, so its responses have no sum. Name the series that are "
                "in levels in the model's `differences`."
            ) from None
        summed = Structure(effects, np.ones((len(gap), 1, layout.series)))
        total = self._root(summed, reduced.names)
        return Impact(gap @ total[..., columns])


@dataclass(frozen=True)
class Generalised(Identification):
    """One series' error moves the others as they are correlated with it (Pesaran and Shin)."""

    orthogonal: ClassVar[bool] = False

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        unit = np.eye(len(reduced.names))[None, None][..., columns]
        found = reduced.structure.times(unit)[:, 0]
        return Impact(found / np.sqrt(found[:, columns, np.arange(len(columns))])[:, None])


@dataclass(frozen=True)
class FactorShocks(Identification):
    """The factors of `FactorSV`, which their own volatilities identify."""

    def shocks(self, names: list[str], factors: int) -> list[str]:
        if not factors:
            raise InputError("Factor shocks need a fit with FactorSV and one factor or more.")
        return [f"factor {number + 1}" for number in range(factors)]

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        return Impact(
            (reduced.structure.loadings * np.sqrt(reduced.structure.common))[..., columns]
        )

    def sizes(
        self, reduced: Reduced, impact: Columns, columns: list[int]
    ) -> Float[np.ndarray, "draw time column"]:
        return (reduced.draws["factors"] / np.sqrt(reduced.structure.common))[..., columns]


@dataclass(frozen=True, eq=False)
class Instrument(Identification):
    """One shock, which an external series is correlated with and no other shock is.

    Each draw's errors are regressed on the instrument, over the periods that it covers and the
    model has not set aside, and the slopes are drawn from their sampling law. The shock raises
    `target` on impact, and has its name.
    """

    values: Any
    target: str

    def shocks(self, names: list[str], factors: int) -> list[str]:
        return chosen(self.target, names)

    def impact(self, reduced: Reduced, columns: list[int]) -> Impact:
        periods, values, lags = reduced.periods, self.values, reduced.origin.layout.lags
        if not isinstance(values, pd.Series | pd.DataFrame):
            values = as_exogenous(values, periods).to_numpy()
            if len(values) not in (len(periods), len(periods) + lags):
                raise DataError(
                    "An instrument with no dates needs one value for each of the "
                    f"{len(periods) + lags} rows of `fit.data`, and has {len(values)}."
                )
            values = values[-len(periods) :]
        table = as_exogenous(values, periods).reindex(periods)
        known = table.iloc[:, 0].notna().to_numpy()
        if reduced.origin.treatment is not None:
            known = known & ~reduced.origin.treatment.periods_aside[lags:]
        z = table.iloc[known, 0].to_numpy()
        if table.shape[1] != 1 or len(z) < _FEWEST_PERIODS or not np.ptp(z):
            raise DataError(
                f"The instrument must be one series that varies over {_FEWEST_PERIODS} or more of "
                f"the periods {reduced.periods[0]} to {reduced.periods[-1]}. It covers {len(z)}."
            )
        z, errors = z - z.mean(), reduced.innovations[:, known]
        slopes = z @ errors / (z @ z)
        rest = errors - errors.mean(axis=1, keepdims=True) - z[:, None] * slopes[:, None]
        # Normal multiples of each period's score allow for errors whose variance moves.
        multiples = reduced.rng.standard_normal((len(errors), 1, len(z)))
        impact = (slopes + ((multiples * z) @ rest)[:, 0] / (z @ z))[..., None]
        length = np.linalg.norm(np.linalg.solve(reduced.root, impact), axis=1, keepdims=True)
        return Impact(impact * np.sign(impact[:, [reduced.names.index(self.target)]]) / length)
