"""The variational factor of an equation's own lags.

They are too alike to be independent, so they are one factor, together with the first lag's prior
variance. Given the first lag the others are normal, and the first has its usual mixture.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.linalg import inner, inverse_root_batch
from bvarjax.kernels.arrays import Panel, Row
from bvarjax.kernels.cavi.scan_factors import Marginals, Nodes, posterior
from bvarjax.kernels.regression.own_lags import Lags, Own, own_fit, own_likelihood
from bvarjax.kernels.variates.random import Key, normal


class OwnFactors(NamedTuple):
    """The further lags are mean - slope x (the first less its mean) + root' noise."""

    mean: Own
    slope: Own
    root: Float[Array, "own own series"]
    # Kullback and Leibler's, from the prior.
    divergence: Row

    @classmethod
    def at(cls, mean: Own) -> Self:
        return cls(mean, 0 * mean, 0 * mean * mean[:, None], 0 * mean[0])

    def fitted_variance(self, first: Panel, variance: Row, lags: Lags) -> Panel:
        """Return what the further lags add to the variance of the fitted values."""
        added = ((first - own_fit(lags, self.slope)) ** 2 - first**2) * variance
        return sum((own_fit(lags, row) ** 2 for row in self.root), added)

    def draw(
        self, key: Key, departures: Float[Array, "draw series"]
    ) -> Float[Array, "draw own series"]:
        noise = normal(
            key, (len(self.root), len(departures), 1, len(self.divergence)), self.root.dtype
        )
        return self.mean - self.slope * departures[:, None] + inner(noise, self.root[:, None])


def cavi_own(
    lags: Lags, weights: Panel, scores: Panel, old: Own, sds: Own, nodes: Nodes
) -> tuple[Marginals, OwnFactors]:
    """Return the best factor. The `lags` and their `old` means begin with the first lag, whose
    prior has these `nodes`. The others are N(0, sds^2) a priori."""
    gram, shift = own_likelihood(lags, weights, scores, old)
    identity = jnp.eye(len(sds), dtype=sds.dtype)[..., None]
    unit = inverse_root_batch(gram[1:, 1:] * sds[:, None] * sds + identity)
    root = unit * sds
    link, half = (inner(root.swapaxes(0, 1), x[:, None]) for x in (gram[0, 1:], shift[1:]))
    first = posterior(shift[0] - inner(link, half), gram[0, 0] - inner(link, link), nodes)
    mean, slope = (inner(unit, x[:, None]) for x in (half - link * first.mean, link))
    squares = mean**2 + slope**2 * first.variance + inner(unit, unit)
    divergence = (squares - 1).sum(0) / 2 - jnp.log(jnp.diagonal(unit)).sum(1)
    return first, OwnFactors(mean * sds, slope * sds, root, divergence)
