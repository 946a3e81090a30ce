"""Move an effect to another regressor, chosen among all of them by how well it would fit.

Two regressors can tell an equation the same thing without being alike. The scan seldom pairs them,
and under a sparse prior the way from one to the other leads through states that are very rare.

Here an equation's largest variances each hand themselves on, in turn. The heir is drawn from its
exact conditional law, among the regressors whose own variance is too small to matter, with all
the large coefficients integrated out. Both have the same prior, so only the likelihood decides.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from bvarjax.kernels.algebra.fusion import isolated, log
from bvarjax.kernels.algebra.linalg import draw_canonical_batch, inner, inverse_root_batch, matmul
from bvarjax.kernels.arrays import Grid, Panel
from bvarjax.kernels.variates.random import Key, normal, split, uniform

Wide = Float[Array, "series regressor"]
Places = Int[Array, "held series"]
# Below this variance x precision, a coefficient changes no density by more than rounding does.
IDLE = 1e-16
_TINY = 1e-30


class Relocated(NamedTuple):
    coefficients: Grid
    # Where each coefficient's variance was before.
    origin: Int[Array, "regressor series"]


def _at(wide: Shaped[Array, "*row series regressor"], places: Places) -> Array:
    """Return each series' entries at its places, by (*row, held, series)."""
    return wide[..., jnp.arange(places.shape[1]), places]


def whitened(gram: Float[Array, "held held series"], sds: Float[Array, "held #series"]) -> Array:
    """Return the posterior precision of coefficients in units of their prior SDs."""
    return gram * sds[:, None] * sds + jnp.eye(len(sds), dtype=sds.dtype)[..., None]


def largest(
    variance: Float[Array, "*batch regressor"],
    eligible: Bool[Array, "*#batch regressor"],
    luck: Float[Array, "*batch regressor"],
    count: int,
) -> Int[Array, "*batch count"]:
    """Return the places of roughly the largest variances. Uniforms break the ties: a variance's
    rank must not depend on its place, or the move back would have another chance."""
    size = jnp.where(eligible, jnp.maximum(variance, _TINY) * (1 + luck), -1)
    return lax.top_k(size.astype(jnp.float32), count)[1]


def choose(log_odds: Float[Array, "*batch choice"], luck: Float[Array, "*batch choice"]) -> Array:
    """Turn uniforms into places along the last axis."""
    return (log_odds - log(-log(luck))).argmax(axis=-1).astype(jnp.int32)


def _log_odds(
    rows: Float[Array, "held series regressor"],
    root: Float[Array, "held held series"],
    half: Float[Array, "held series"],
    shift: Wide,
    diagonal: Wide,
    variance: Float[Array, " series"],
) -> Wide:
    """Return the log marginal likelihood of each heir, with the other coefficients whitened."""
    for whitening, own in zip(root, half, strict=True):
        white = inner(whitening[..., None], rows)
        shift, diagonal = shift - white * own[:, None], diagonal - white * white
    spread = 1 + variance[:, None] * jnp.maximum(diagonal, 0)
    return (variance[:, None] * shift * shift / spread - log(spread)) / 2


def relocate(
    key: Key,
    regressors: Float[Array, "time regressor"],
    weights: Panel,
    scores: Panel,
    coefficients: Grid,
    variance: Grid,
    label: Int[Array, "regressor series"],
    eligible: Bool[Array, "regressor #series"],
    count: int,
) -> Relocated:
    """Redraw the `count` coefficients with the largest variances among those that are `eligible`.

    `scores` is weights x residuals. Coefficients with equal labels have the same prior.
    """
    (tie_key, luck_key, noise_key), dtype = split(key, 3), coefficients.dtype
    old, variance, label, weights = coefficients.T, variance.T, label.T, weights.T
    columns, numbers = regressors.T, jnp.arange(old.shape[1], dtype=jnp.int32)
    places = largest(variance, eligible.T, uniform(tie_key, old.shape, dtype), count).T
    variances, labels = _at(variance, places), _at(label, places)
    rows = matmul((columns[places] * weights).reshape(-1, len(regressors)), regressors)
    rows = rows.reshape(count, *old.shape)
    diagonal = matmul(weights, regressors * regressors)
    shift = matmul(scores.T, regressors) + inner(_at(old, places)[..., None], rows)
    is_idle = variance * diagonal.max(axis=1, keepdims=True) < IDLE
    is_held = (places[..., None] == numbers).any(axis=0)

    def hand_on(carry: Any, inputs: Any) -> tuple[Any, None]:
        """The first that is held finds an heir, which then comes last."""
        (places, rows, is_free, origin), (turn, luck) = carry, inputs
        sds = jnp.sqrt(jnp.roll(variances, -turn, axis=0)[1:])
        root = inverse_root_batch(whitened(_at(rows[1:], places[1:]), sds)) * sds
        half = inner(root.swapaxes(0, 1), _at(shift, places[1:])[:, None])
        odds = isolated(_log_odds, rows[1:], root, half, shift, diagonal, variances[turn])
        is_giver = numbers == places[0][:, None]
        odds = jnp.where(is_giver | (is_free & (label == labels[turn][:, None])), odds, -jnp.inf)
        heir = choose(odds, luck)
        is_heir, both = numbers == heir[:, None], _at(origin, jnp.stack([places[0], heir]))
        origin = jnp.where(is_heir, both[0, :, None], jnp.where(is_giver, both[1, :, None], origin))
        rows = jnp.concatenate([rows[1:], matmul(columns[heir] * weights, regressors)[None]])
        return (jnp.vstack([places[1:], heir]), rows, (is_free | is_giver) & ~is_heir, origin), None

    start = places, rows, is_idle & eligible.T & ~is_held, jnp.broadcast_to(numbers, old.shape)
    turns = jnp.arange(count), uniform(luck_key, rows.shape, dtype)
    places, rows, _, origin = lax.scan(hand_on, start, turns)[0]
    sds, noise = jnp.sqrt(variances), normal(noise_key, places.shape, dtype)
    drawn = sds * draw_canonical_batch(
        whitened(_at(rows, places), sds), sds * _at(shift, places), noise
    )
    new = jnp.take_along_axis(old, origin, axis=1)
    for place, value in zip(places, drawn, strict=True):
        new = jnp.where(numbers == place[:, None], value[:, None], new)
    return Relocated(new.T, origin.T)
