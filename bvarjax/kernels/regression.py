"""Weighted regressions: what a covariance makes of a VAR, and what a prior's moves act on."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Regressions(NamedTuple):
    """The Gaussian likelihood of the residuals, around their current values.

    If the fitted values rise by d, the log likelihood rises by sum(scores d - weights d^2 / 2).
    """

    weights: Float[Array, "time series"]
    scores: Float[Array, "time series"]
