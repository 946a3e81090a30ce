"""Order and signs of factors, which the likelihood leaves open, fixed after sampling."""

import numpy as np
from jaxtyping import Float, Int

from bvarjax.covariance.base import Draws


def _best_order(likeness: Float[np.ndarray, "anchor factor"]) -> Int[np.ndarray, " anchor"]:
    favourites = likeness.argmax(axis=1)
    if len(set(favourites)) == len(favourites):
        return favourites
    from scipy.optimize import linear_sum_assignment  # Its import can outlast a small fit.

    return linear_sum_assignment(likeness, maximize=True)[1]


def identify_factors(
    draws: Draws, by_factor: list[str], scale: Float[np.ndarray, " series"], stride: int
) -> None:
    """Permute the last axis of each quantity in `by_factor`, and flip signs, in place.

    The first chain's factors are sorted by the variance they explain, and the other chains' are
    matched to them by their absolute loadings. Each factor then loads positively on the series
    whose loading stays farthest from zero.
    """
    loadings = draws["loadings"]
    if not loadings.shape[-1]:
        return
    sizes = [np.abs(chain).mean(axis=0) / scale[:, None] for chain in loadings]
    variance = np.exp(draws["factor_log_variance"][0]).mean(axis=(0, 1))
    anchor = sizes[0][:, np.argsort(-(sizes[0] ** 2).sum(axis=0) * variance)]
    for chain, size in enumerate(sizes):
        order = _best_order(anchor.T @ (size / np.linalg.norm(size, axis=0)))
        for name in by_factor:
            draws[name][chain] = draws[name][chain][..., order]
    for factor in range(loadings.shape[-1]):
        column = loadings[..., factor]
        pivot = (np.quantile(np.abs(column), 0.01, axis=(0, 1)) / scale).argmax()
        sign = np.where(column[..., pivot, None] < 0, -1.0, 1.0)
        column *= sign
        draws["factors"][..., factor] *= sign[:, ::stride]
