"""The collapsed scan: new prior variances and coefficients, two regressors at a time.

For a pair of regressors, and all equations at once, both coefficients are integrated out. Each
prior variance is then offered its proposal, the two are offered a swap, and the coefficients are
drawn jointly at the variances that were kept. Nothing divides by a variance, so zero is harmless.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bvarjax.kernels.fusion import isolated
from bvarjax.kernels.linalg import matmul
from bvarjax.kernels.random import Key, normal, split, uniform

Grid = Float[Array, "regressor series"]
Row = Float[Array, " series"]
Pair = Float[Array, "2 series"]
BLOCK = 8


class Offer(NamedTuple):
    """What the prior puts to the scan."""

    variance: Grid
    proposed: Grid
    # Log of prior / proposal density at the proposed scale, less the same at the current one.
    log_ratio: Grid
    # Two coefficients may swap scales if their labels are equal, which says their priors are.
    label: Int[Array, "regressor series"]

    @classmethod
    def unchanged(cls, log_variance: Grid) -> "Offer":
        """Offer nothing, so that the scan only draws the coefficients."""
        variance, label = (
            jnp.exp(log_variance),
            lax.broadcasted_iota(np.int32, log_variance.shape, 0),
        )
        return cls(variance, variance, jnp.zeros_like(variance), label)


class ScanResult(NamedTuple):
    coefficients: Grid
    scores: Float[Array, "time series"]
    accepted: Bool[Array, "regressor series"]
    swapped: Bool[Array, "regressor series"]
    partner: Int[Array, " regressor"]

    def follow(self, current: Grid, proposed: Grid) -> Grid:
        """Apply the scan's decisions to any quantity that travels with the variances."""
        kept = jnp.where(self.accepted, proposed, current)
        return jnp.where(self.swapped, kept[self.partner], kept)


def _places(order: Int[Array, " regressor"]) -> Int[Array, " regressor"]:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))


def partners(order: Int[Array, " regressor"]) -> Int[Array, " regressor"]:
    """Return each regressor's pair. The odd one out is its own."""
    return order[jnp.minimum(_places(order) ^ 1, len(order) - 1)]


def _update_pair(
    own: Pair, cross: Row, c: list[Row], offer: Offer, luck: Float[Array, "3 series"], noise: Pair
) -> tuple[Row, Row, Int[Array, " series"]]:
    """Update a pair whose likelihood is exp(c'b - b'Pb / 2), with P from `own` and `cross`.

    Returns the coefficients and the three decisions as bits.
    """
    minor = jnp.maximum(own[0] * own[1] - cross * cross, 0)  # Negative only by rounding.
    joint = own[1] * c[0] ** 2 + own[0] * c[1] ** 2 - 2 * cross * c[0] * c[1]

    def determinant(v: Array, w: Array) -> Array:
        return 1 + v * own[0] + w * own[1] + v * w * minor

    def fit(v: Array, w: Array) -> Array:
        return (v * c[0] ** 2 + w * c[1] ** 2 + v * w * joint) / determinant(v, w)

    def prefers(new: tuple[Array, Array], old: tuple[Array, Array], tilt: Array, u: Array) -> Array:
        odds = jnp.exp(fit(*new) - fit(*old) + 2 * tilt)
        return u * u * determinant(*new) < odds * determinant(*old)

    v, w = offer.variance
    first = prefers((offer.proposed[0], w), (v, w), offer.log_ratio[0], luck[0])
    v = jnp.where(first, offer.proposed[0], v)
    second = prefers((v, offer.proposed[1]), (v, w), offer.log_ratio[1], luck[1])
    w = jnp.where(second, offer.proposed[1], w)
    swap = prefers((w, v), (v, w), jnp.zeros_like(v), luck[2]) & (offer.label[0] == offer.label[1])
    v, w = jnp.where(swap, w, v), jnp.where(swap, v, w)

    given = v / (1 + v * own[0])
    marginal = w * (1 + v * own[0]) / determinant(v, w)
    b = marginal * (c[1] - given * cross * c[0]) + jnp.sqrt(marginal) * noise[1]
    a = given * (c[0] - cross * b) + jnp.sqrt(given) * noise[0]
    return a, b, (first * 1 + second * 2 + swap * 4).astype(jnp.int32)


def _visit_pair(
    gradient: Float[Array, "pair 2 series"],
    rows: Float[Array, "2 pair 2 series"],
    cross: Row,
    local: Pair,
    old: Pair,
    own: Pair,
    offer: Offer,
    luck: Float[Array, "3 series"],
    noise: Pair,
) -> tuple[Float[Array, "pair 2 series"], tuple[Row, Row], Int[Array, " series"]]:
    """Update a pair, and the block's gradient. `rows` and `local` are the pair's own parts."""
    c = [local[i] + own[i] * old[i] + cross * old[1 - i] for i in (0, 1)]
    a, b, decisions = _update_pair(own, cross, c, offer, luck, noise)
    # Only later pairs read the gradient, so the missing diagonal of the Gram matrix is no loss.
    return gradient - rows[0] * (a - old[0]) - rows[1] * (b - old[1]), (a, b), decisions


def collapsed_scan(
    key: Key,
    regressors: Float[Array, "time regressor"],
    weights: Float[Array, "time series"],
    scores: Float[Array, "time series"],
    coefficients: Grid,
    offer: Offer,
    order: Int[Array, " regressor"],
    precision: Grid | None = None,
) -> ScanResult:
    """Visit every regressor once, pairing places 2i and 2i + 1 of `order`.

    `scores` is weights x residuals at the current coefficients, whose prior mean is zero.
    `precision` is (regressors^2)' weights, if the caller has it. The cost is
    O(time x regressor x series): a block's weighted cross products are one matrix product for
    all equations, and the scores are updated once a block.
    """
    count, series = coefficients.shape
    dtype = coefficients.dtype
    if precision is None:
        precision = matmul((regressors * regressors).T, weights)
    blocks, half = -(-count // BLOCK), BLOCK // 2
    slots = jnp.pad(order, (0, blocks * BLOCK - count), constant_values=count)

    def arrange(grid: Array, fill: int = 0) -> Array:
        return grid.at[slots].get(mode="fill", fill_value=fill).reshape(blocks, half, 2, -1)

    later, earlier = np.tril_indices(BLOCK, -1)
    entry = np.zeros((BLOCK, BLOCK), np.int32)
    entry[later, earlier] = entry[earlier, later] = np.arange(len(later))

    def visit_block(scores: Array, block: Any) -> tuple[Array, Any]:
        columns, old, *rest = block
        columns = columns.reshape(BLOCK, -1)
        gram = matmul(columns[later] * columns[earlier], weights)

        def visit_pair(gradient: Array, pair: Any) -> tuple[Array, Any]:
            place, rows, old, own, offer, luck, noise = pair
            inputs = (gram[rows], gram[rows[0, place, 1]], gradient[place], old, own, offer)
            gradient, new, decisions = isolated(_visit_pair, gradient, *inputs, luck, noise)
            return gradient, (new, decisions)

        gradient = matmul(columns, scores).reshape(half, 2, series)
        pairs = (jnp.arange(half), entry.reshape(half, 2, half, 2), old, *rest)
        _, (new, decisions) = lax.scan(visit_pair, gradient, pairs)
        new = jnp.stack(new, axis=1)
        change = matmul(columns.T, (new - old).reshape(BLOCK, series))
        return scores - weights * change, (new, decisions)

    luck_key, noise_key = split(key)
    inputs = (
        arrange(regressors.T),
        arrange(coefficients),
        arrange(precision),
        Offer._make(map(arrange, offer, (0, 0, 0, np.iinfo(np.int32).min))),
        uniform(luck_key, (blocks, half, 3, series), dtype),
        normal(noise_key, (blocks, half, 2, series), dtype),
    )
    scores, (new, decisions) = lax.scan(visit_block, scores, inputs)
    place = _places(order)
    decisions = decisions.reshape(-1, series)[place // 2]
    return ScanResult(
        coefficients=new.reshape(-1, series)[place],
        scores=scores,
        accepted=(decisions & (1 + place % 2)[:, None]) > 0,
        swapped=decisions >= 4,
        partner=partners(order),
    )
