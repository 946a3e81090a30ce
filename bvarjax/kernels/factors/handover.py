"""Move an effect to another regressor in all the equations of a cluster at once.

Near copies hold each other to the same regressors, so `relocate` cannot move one of them alone.
Here all that have a large variance on one regressor hand it on together. The heir is drawn from its
exact conditional law, with their coefficients and all the factors integrated out.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bvarjax.kernels.algebra.fusion import log
from bvarjax.kernels.algebra.linalg import inner, inverse_root_batch, matmul
from bvarjax.kernels.arrays import Grid
from bvarjax.kernels.factors.evidence import Evidence
from bvarjax.kernels.regression.relocation import IDLE, Relocated, choose, largest, whitened
from bvarjax.kernels.variates.random import Key, normal, split, uniform

# A handover concerns at most so many equations, and one of the first's few largest variances.
_MEMBERS, _RANKS = 6, 4
# An equation joins in if its variance x precision is above this.
_LARGE = 0.1


def hand_over(
    key: Key,
    steps: int,
    regressors: Float[Array, "time regressor"],
    evidence: Evidence,
    coefficients: Grid,
    variance: Grid,
    label: Int[Array, "regressor series"],
    eligible: Bool[Array, "regressor series"],
) -> tuple[Relocated, Evidence]:
    """Make so many handovers among the equations of the `evidence`. See `relocate`."""
    (count, series), dtype, keys = coefficients.shape, coefficients.dtype, split(key, 3)
    size, numbers, columns = min(_MEMBERS, series), jnp.arange(count, dtype=jnp.int32), regressors.T
    squares, label, eligible = regressors * regressors, label.T, eligible.T
    precisions = matmul(evidence.weights.T, squares)
    usual, highest = (x[:, None] for x in (precisions.mean(axis=1), precisions.max(axis=1)))
    # How tightly the factors tie each two equations.
    reach = evidence.reach.mean(axis=1) * lax.rsqrt(evidence.weights.mean(axis=0))
    ties = jnp.abs(matmul(reach.T, reach)) + jnp.eye(series, dtype=dtype)
    luck = uniform(keys[0], (steps, 2), dtype)
    clusters = lax.top_k(ties[(luck[:, 0] * series).astype(int)].astype(jnp.float32), size)[1]

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (evidence, grids), (members, luck, jitter, noise) = carry, inputs
        (old, variance, _), labels, may = (
            (x[members] for x in grids),
            label[members],
            eligible[members],
        )
        ranked = largest(variance[0], may[0], jitter[0], min(_RANKS, count))
        giver = ranked[(luck[1] * len(ranked)).astype(int)]
        is_large = may & (variance * usual[members] > _LARGE)
        gives, is_idle = is_large[:, giver], may & (variance * highest[members] < IDLE)
        is_ready = jnp.where(
            gives[:, None], is_idle & (labels == labels[:, giver, None]), ~is_large
        )

        sds, given = (jnp.where(gives, x[:, giver], 0) for x in (jnp.sqrt(variance), old))
        couplings = evidence.couplings(members)
        left = (
            evidence.scores[:, members].T + inner(given[:, None, None], couplings) * columns[giver]
        )
        gram = matmul(couplings.reshape(size * size, -1), squares).reshape(size, size, count)
        root = inverse_root_batch(whitened(gram, sds[:, None]))
        half = inner(root.swapaxes(0, 1), (sds[:, None] * matmul(left, regressors))[:, None])
        odds = inner(half, half) / 2 + log(jnp.diagonal(root).prod(axis=1))
        is_open = (is_ready.all(axis=0) & gives[0]) | (numbers == giver)
        heir = choose(jnp.where(is_open, odds, -jnp.inf), jitter[1])
        drawn = sds * ((half[:, heir] + noise)[:, None] * root[..., heir]).sum(0)

        joins = members[:, None] == jnp.arange(series)
        takes = (joins & gives[:, None]).any(axis=0)[:, None]
        is_heir, is_giver = takes & (numbers == heir), takes & (numbers == giver)
        new, *rest = (
            jnp.where(is_heir, x[:, giver, None], jnp.where(is_giver, x[:, heir, None], x))
            for x in grids
        )
        drawn, given = ((joins * x[:, None]).sum(0) for x in (drawn, given))
        rise = columns[heir][:, None] * drawn - columns[giver][:, None] * given
        return (evidence.after(rise), (jnp.where(is_heir, drawn[:, None], new), *rest)), None

    grids = coefficients.T, variance.T, jnp.broadcast_to(numbers, label.shape)
    jitter, noise = (
        uniform(keys[1], (steps, 2, count), dtype),
        normal(keys[2], (steps, size), dtype),
    )
    evidence, (new, _, origin) = lax.scan(step, (evidence, grids), (clusters, luck, jitter, noise))[
        0
    ]
    return Relocated(new.T, origin.T), evidence
