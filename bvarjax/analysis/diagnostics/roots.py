"""The roots of a VAR's draws, and whether the explosive ones spoil a forecast's bands."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bvarjax.data.layout import Layout

Roots = Float[np.ndarray, " draw"]
# An exact unit root is not explosive, and rounding must not make it so.
EXPLOSIVE = 1 + 1e-9
# Past this side, Arnoldi's iteration finds a companion matrix's largest root sooner than LAPACK.
_DENSE_SIDE = 400
# Bands suffer if they end this many times wider than is usual, and the roots explain it.
_EXCESS = 1.5
# Trending series give nearly every draw a root just above 1, which does no harm. One above this
# doubles a shock within 70 periods.
_HARMFUL = 1.01
# A fit explodes if, of so many evenly spaced draws, no more than one lacks such a root.
LOOKS = 20


def _largest_root(slopes: Float[np.ndarray, "series slope"]) -> float:
    series, side = slopes.shape
    if side > _DENSE_SIDE:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        step = LinearOperator((side, side), lambda x: np.r_[slopes @ x, x[:-series]], dtype=float)
        start = np.random.default_rng(0).standard_normal(side)
        with suppress(ArpackError):
            found = eigs(step, 4, v0=start, ncv=40, tol=1e-11, return_eigenvectors=False)
            return float(np.abs(found).max())
    companion = np.eye(side, k=-series)
    companion[:series] = slopes
    return float(np.abs(np.linalg.eigvals(companion)).max())


def largest_roots(
    coefficients: Float[np.ndarray, "draw series regressor"],
    layout: Layout,
    differenced: Bool[np.ndarray, " series"],
) -> Roots:
    """Return the largest modulus of each companion matrix's eigenvalues.

    The unit roots that the `differenced` series have by construction are divided out first.
    """
    slopes = coefficients[..., : layout.slopes]
    if differenced.any():
        blocks, last = [], -np.eye(layout.series)
        for block in np.split(slopes, layout.lags, axis=-1)[:-1]:
            blocks.append(last := block + last * differenced)
        slopes = np.concatenate(blocks, axis=-1)
    return np.array([_largest_root(one) for one in slopes])


def describe_roots(roots: Roots) -> str:
    middle, high = np.quantile(roots, [0.5, 0.95])
    text = f"The largest root is {middle:.2f} in the median draw, "
    text += f"and {high:.2f} at the 95th percentile"
    if high <= EXPLOSIVE:
        return f"{text}, so shocks die out."
    periods = np.log(2) / np.log(high)
    pace = f"in {periods:.0f} periods" if periods < 1000 else "in no less than 1,000 periods"
    share = (roots > EXPLOSIVE).mean()
    return f"{text}, where it doubles a shock {pace}. Explosive draws: {share:.0%}."


def describe_explosion(roots: Iterable[float]) -> str | None:
    """Say so if nearly all of these roots are harmful. Most fits are cleared by the first two."""
    seen: list[float] = []
    for root in roots:
        seen.append(root)
        if sum(x <= _HARMFUL for x in seen) > 1:
            return None
    if (middle := np.median(seen)) <= _HARMFUL:
        return None
    return (
        f"Nearly all draws are explosive: the largest root is {middle:.2f} in the median draw, so "
        "responses and forecasts grow without bound. Model the series' changes, or shrink the "
        "coefficients more."
    )


def outgrowing(
    draws: Float[np.ndarray, "chain draw horizon series"], history: pd.DataFrame
) -> Bool[np.ndarray, " series"]:
    """Return the series whose 90% band widens much faster than a random walk's, and ends much
    wider than the band of their own past changes over as many periods."""
    low, high = np.quantile(draws[:, :, [0, -1]], [0.05, 0.95], axis=(0, 1))
    (first, last), horizon = high - low, draws.shape[2]
    # A short history has too few such changes, so shorter ones are scaled up.
    span = min(horizon, max(1, len(history) // 4))
    past = history.diff(span).quantile([0.05, 0.95]).diff().iloc[-1].to_numpy()
    usual = np.fmax(np.sqrt(horizon) * first, np.sqrt(horizon / span) * past)
    return (first > 0) & (last > _EXCESS * usual)


def can_widen(roots: Roots, horizon: int) -> bool:
    """Return whether the roots that reach a 90% band are large enough to spoil it."""
    return bool(np.quantile(roots, 0.95) > _EXCESS ** (1 / horizon))
