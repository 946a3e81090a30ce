"""The unknowns of factor stochastic volatility, and their prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.factors.updates import (
    Factors,
    Loadings,
)
from bvarjax.kernels.volatility.sv import (
    SVPrior,
    SVState,
)


class FactorState(NamedTuple):
    factors: Factors
    loadings: Loadings
    log_loading_variance: Loadings
    own: SVState
    common: SVState
    # With Student-t noise: its degrees of freedom, and the logs of the scales of its variances.
    df: Float[Array, " series"] | None = None
    log_mixing: Panel | None = None
    # From the data: the variance that the noise has at least, and the values with a likelihood.
    floor: Float[Array, " series"] | None = None
    counted: Bool[Array, "time series"] | None = None

    @property
    def log_moving(self) -> Panel:
        """The log of the noise's variance above the floor."""
        return self.own.log_variance + (0 if self.log_mixing is None else self.log_mixing)

    @property
    def weights(self) -> Panel:
        if self.floor is None:
            weights = jnp.exp(-self.log_moving)
        else:
            weights = 1 / (jnp.exp(self.log_moving) + self.floor)
        return weights if self.counted is None else jnp.where(self.counted, weights, 0)


class FactorLaw(NamedTuple):
    """What the updates need of a `FactorSV`'s arguments."""

    volatility_prior: SVPrior
    series_volatility: bool
    factor_volatility: bool
    loading_variance: float
    # (a, c, d) of normal-gamma loadings. None makes them normal.
    row_shrinkage: tuple[float, float, float] | None
    # Student-t noise's fixed degrees of freedom. None learns them.
    df: float | None
    student: bool
