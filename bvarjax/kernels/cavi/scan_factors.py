"""Coordinate ascent for regression coefficients, each in one factor with its own prior variance.

The prior is a mixture of zero-mean normals. Given the likelihood exp(c b - P b^2 / 2), the best
factor for a coefficient and its component is their exact posterior, so a small mean cannot shrink
the scale that would then shrink the mean. Nothing divides by a variance, so zero is harmless.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.kernels.algebra.fusion import isolated, log
from bvarjax.kernels.arrays import Grid, Panel, Row
from bvarjax.kernels.regression.blocks import in_blocks, scan_equations
from bvarjax.kernels.variates.random import Key, normal, split, uniform

# Past this many, the components' probabilities are made for one regressor at a time.
_MOST_PROBABILITIES = 4_000_000


class Nodes(NamedTuple):
    """The prior's components. Where all equations have the same, the last axis has length 1."""

    variance: Float[Array, "regressor node #series"]
    log_weight: Float[Array, "regressor node #series"]


class Marginals(NamedTuple):
    """The coefficients' factors."""

    mean: Grid
    variance: Grid
    # Kullback and Leibler's, from the prior.
    divergence: Grid
    # The likelihood's c and P.
    shift: Grid
    precision: Grid

    @classmethod
    def at(cls, mean: Grid) -> "Marginals":
        """Start at a point, with the prior's own probabilities for the components."""
        zero = jnp.zeros_like(mean)
        return cls(mean, zero, zero, zero, zero)

    @property
    def square(self) -> Grid:
        return self.mean * self.mean + self.variance

    def probabilities(self, nodes: Nodes) -> Float[Array, "regressor node series"]:
        """Return each component's probability, given the `nodes` of the last update."""
        odds = jax.vmap(_odds)(self.shift, self.precision, nodes)[0]
        return odds / odds.sum(axis=1, keepdims=True)


def _odds(shift: Row, precision: Row, nodes: Nodes) -> tuple[Array, Array, Row]:
    """Return the components' odds and posterior variances, and the log of the odds' unit."""
    root = lax.rsqrt(1 + nodes.variance * precision)
    given = nodes.variance * root * root
    exponent = nodes.log_weight + given * (shift * shift / 2)
    peak = exponent.max(axis=0)
    return root * jnp.exp(exponent - peak), given, peak


def posterior(shift: Row, precision: Row, nodes: Nodes) -> Marginals:
    """Return the factors of one regressor's coefficients."""
    odds, given, peak = _odds(shift, precision, nodes)
    total, first, second = ((odds * given**power).sum(axis=0) for power in range(3))
    average = first / total
    mean = shift * average
    variance = average + shift * shift * (second / total - average * average)
    fit = shift * mean - precision * (mean * mean + variance) / 2
    return Marginals(mean, variance, fit - peak - log(total), shift, precision)


def coordinate_pass(
    gram: Float[Array, "regressor regressor series"],
    gradient: Grid,
    mean: Grid,
    nodes: Nodes,
    extra: Grid,
) -> Marginals:
    """Update each factor in turn. The log likelihood has this `gradient` at `mean` and the Hessian
    -`gram`, apart from a term -`extra` b^2 / 2 for each coefficient."""

    def update(
        gradient: Grid, row: Grid, local: Row, own: Row, old: Row, nodes: Nodes, extra: Row
    ) -> tuple[Grid, Marginals]:
        new = posterior(local + own * old, own + extra, nodes)
        return gradient - row * (new.mean - old), new

    def visit(gradient: Grid, inputs: Any) -> tuple[Grid, Marginals]:
        place, row, *rest = inputs
        return isolated(update, gradient, row, gradient[place], row[place], *rest)

    return lax.scan(visit, gradient, (jnp.arange(len(mean)), gram, mean, nodes, extra))[1]


def cavi_scan(
    regressors: Float[Array, "time regressor"],
    weights: Panel,
    scores: Panel,
    mean: Grid,
    nodes: Nodes,
    extra: Grid | None = None,
) -> Marginals:
    """Update every factor once, for all equations at once, in O(time x regressor x series).

    `scores` is weights x residuals at `mean`. Where the regressors are uncertain themselves,
    `extra` is their variances' product with the weights.
    """
    count = len(mean)

    def visit(gram: list[list[Row]], gradient: Grid, inputs: Any) -> tuple[Grid, Marginals]:
        new = coordinate_pass(jnp.array(gram), gradient, *inputs)
        return new.mean - inputs[0], new

    inputs = jax.tree.map(
        in_blocks, (mean, nodes, jnp.zeros_like(mean) if extra is None else extra)
    )
    found = scan_equations(visit, in_blocks(regressors.T), weights, scores, inputs)[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def _choose_nodes(
    luck: Float[Array, "regressor draw series"], marginals: Marginals, nodes: Nodes
) -> tuple[Int[Array, "regressor draw series"], Float[Array, "regressor #draw #series"]]:
    """Turn uniforms into components, and their variances."""
    probability = marginals.probabilities(nodes)
    node, variance = jnp.zeros(luck.shape, jnp.int32), nodes.variance[:, :1]
    for place in range(1, nodes.variance.shape[1]):
        luck -= probability[:, place - 1, None]
        node = jnp.where(luck > 0, place, node)
        variance = jnp.where(luck > 0, nodes.variance[:, place, None], variance)
    return node, variance


def draw_marginals(
    key: Key, marginals: Marginals, nodes: Nodes, count: int
) -> tuple[Float[Array, "draw regressor series"], Int[Array, "draw regressor series"]]:
    """Draw the coefficients, and the components that they come from."""
    regressors, series = marginals.mean.shape
    shape, dtype = (regressors, count, series), marginals.mean.dtype
    node_key, noise_key = split(key)
    luck = uniform(node_key, shape, dtype)
    if marginals.mean.size * nodes.variance.shape[1] <= _MOST_PROBABILITIES:
        node, variance = _choose_nodes(luck, marginals, nodes)
    else:

        def choose(row: Any) -> Any:
            found = isolated(_choose_nodes, *jax.tree.map(lambda x: x[None], row))
            return jax.tree.map(lambda x: x[0], found)

        node, variance = lax.map(choose, (luck, marginals, nodes))
    given = variance / (1 + variance * marginals.precision[:, None])
    values = given * marginals.shift[:, None] + jnp.sqrt(given) * normal(noise_key, shape, dtype)
    return values.swapaxes(0, 1), node.swapaxes(0, 1)
