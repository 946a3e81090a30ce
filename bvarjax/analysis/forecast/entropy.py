"""Entropic tilting: the weights nearest to equal ones under which draws have given moments.

See Robertson, Tallman and Whiteman (2005).
"""

import numpy as np
from jaxtyping import Float, Int

Weights = Float[np.ndarray, " draw"]
# The moments are met once they miss by this many of their SDs.
_CLOSE_ENOUGH = 1e-6


def tilted_weights(gaps: Float[np.ndarray, "draw moment"]) -> Weights | None:
    """Return weights under which each column has a mean of zero, or None if there are none."""
    from scipy.optimize import minimize
    from scipy.special import logsumexp, softmax

    scaled = gaps / np.where(gaps.std(axis=0) > 0, gaps.std(axis=0), 1)

    def dual(tilt: np.ndarray) -> tuple[float, np.ndarray]:
        return logsumexp(scaled @ tilt), softmax(scaled @ tilt) @ scaled

    def curvature(tilt: np.ndarray) -> np.ndarray:
        weights = softmax(scaled @ tilt)
        centred = scaled - weights @ scaled
        return centred.T @ (weights[:, None] * centred)

    options = {"gtol": 1e-10, "maxiter": 200}
    start = np.zeros(gaps.shape[1])
    found = minimize(dual, start, jac=True, hess=curvature, method="trust-exact", options=options)
    weights = softmax(scaled @ found.x)
    return weights if np.abs(weights @ scaled).max() < _CLOSE_ENOUGH else None


def resampled(
    rng: np.random.Generator, weights: Weights, along: Float[np.ndarray, " draw"]
) -> Int[np.ndarray, " draw"]:
    """Pick as many draws, in random order. Even steps `along` a quantity keep its law best."""
    order = np.argsort(along, kind="stable")
    points = (rng.random() + np.arange(len(weights))) / len(weights)
    picks = np.minimum(weights[order].cumsum().searchsorted(points), len(weights) - 1)
    return rng.permutation(order[picks])
