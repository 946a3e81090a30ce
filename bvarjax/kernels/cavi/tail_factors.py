"""Coordinate ascent for Student-t noise: inverse-gamma scales, and degrees of freedom on a grid."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.fusion import log
from bvarjax.kernels.arrays import Panel, Row
from bvarjax.kernels.cavi.sv_factors import ObservedColumn
from bvarjax.kernels.variates.gamma import log_gamma
from bvarjax.kernels.variates.random import Key, categorical, split
from bvarjax.kernels.volatility.tails import DF_RANGE

_NODES = 128


class TailFactors(NamedTuple):
    shape: Row
    rate: Panel
    df: Float[Array, "node 1"]
    log_prior: Float[Array, "node 1"]
    log_probability: Float[Array, "node series"]

    @classmethod
    def start(cls, df: float | None, like: Panel) -> Self:
        """A learnt `df` has nodes that are evenly spaced in its logarithm."""
        edges = np.geomspace(*DF_RANGE, _NODES + 1)
        values, masses = ([df], [1.0]) if df else ((edges[1:] + edges[:-1]) / 2, np.diff(edges))
        nodes, prior = (jnp.asarray(x, like.dtype)[:, None] for x in (values, masses))
        near_ten = jax.nn.log_softmax(-((nodes - 10) ** 2) + 0 * like[0], axis=0)
        ones = jnp.ones_like(like)
        return cls(ones[0], ones, nodes, jnp.log(prior / prior.sum()), near_ten)

    @property
    def precision(self) -> Panel:
        """The expected inverse of each scale."""
        return self.shape / self.rate

    def _evidence(self, observed: ObservedColumn) -> tuple[Float[Array, "node series"], Row]:
        """Return the scales' expected log prior at each node, and their logs' expected sum."""
        logs = (observed * (log(self.rate) - digamma(self.shape))).sum(0)
        half, inverses = self.df / 2, (observed * self.precision).sum(0)
        constant = observed.sum() * (half * jnp.log(half) - gammaln(half))
        return constant - half * (logs + inverses) - logs, logs

    def ascend(self, squares: Panel, observed: ObservedColumn) -> Self:
        """`squares` are the expected squares of the standardised noise."""
        df = (jnp.exp(self.log_probability) * self.df).sum(0)
        self = self._replace(shape=(df + 1) / 2, rate=(df + squares) / 2)
        logs = jax.nn.log_softmax(self.log_prior + self._evidence(observed)[0], axis=0)
        return self._replace(log_probability=logs)

    def bound(self, observed: ObservedColumn) -> Row:
        """Return what the scales add to the ELBO, beyond dividing the squares."""
        (evidence, logs), shape = self._evidence(observed), self.shape
        entropy = logs + observed.sum() * (shape + gammaln(shape) - shape * digamma(shape))
        gain = evidence + self.log_prior - self.log_probability
        return (jnp.exp(self.log_probability) * gain).sum(0) + entropy - logs / 2

    def draw(self, key: Key) -> tuple[Row, Panel]:
        """Draw the degrees of freedom and the logs of the scales."""
        df_key, scale_key = split(key)
        df = self.df[categorical(df_key, jnp.exp(self.log_probability)), 0]
        return df, log(self.rate) - log_gamma(scale_key, self.shape, self.rate.shape)
