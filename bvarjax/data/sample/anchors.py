"""Find the totals and near copies that a panel's factors would be spent on.

A large panel has more clusters of such series than it has factors. Each way to share the factors
among them is a mode of the posterior, and no chain passes from one to another. So the model names
one series for each factor. They come from a factor analysis with constant variances.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.data.layout import Values
from bvarjax.data.sample.outliers import robust_sds

# The factor analysis has as many modes, so it takes the best of several starts.
_STARTS, _ITERATIONS = 24, 80
# The factors have rival uses if this share of the starts end so far below the best log likelihood.
_RIVALS, _APART = 0.2, 10
# A series takes part if it has this share of the periods, and a period if it has that of them.
_COMPLETE = 0.9
# An anchor's noise is at most this multiple of the floor, and this share of its variance.
_NEAR_FLOOR, _LEFT_OVER = 4.0, 0.5


class _Analysis(NamedTuple):
    log_likelihood: float
    loadings: Float[np.ndarray, "series factor"]
    noise: Float[np.ndarray, " series"]


def _errors(values: Values, lags: int, components: int) -> Values:
    """Return what own lags and components leave, in robust SDs, with every period as calm."""
    centred = np.nan_to_num((values - np.nanmean(values, axis=0)) / robust_sds(values))
    standard = centred / np.where(centred.any(axis=0), centred.std(axis=0), 1)
    leading = np.linalg.svd(standard, full_matrices=False)[0][lags - 1 : -1, :components]
    own = np.stack([centred[lags - lag : -lag] for lag in range(1, lags + 1)], axis=2)
    errors, known = np.zeros_like(centred[lags:]), ~np.isnan(values[lags:])
    for place, rows in enumerate(known.T):
        given = np.column_stack([own[:, place], leading, np.ones(len(rows))])[rows]
        targets = centred[lags:, place][rows]
        errors[rows, place] = targets - given @ np.linalg.lstsq(given, targets)[0]
    errors = errors[(known.mean(axis=1) >= _COMPLETE) & errors.any(axis=1)]
    sizes = np.sqrt((errors**2).mean(axis=1, keepdims=True))
    return errors / sizes * np.median(sizes) if len(errors) else errors


def _analysis(errors: Values, count: int, floor: float, rng: np.random.Generator) -> _Analysis:
    """Run EM from a random start, with the factors rescaled in each step."""
    periods, series = errors.shape
    variances = (errors**2).mean(axis=0)
    noise = floor + variances * rng.uniform(0.1, 1, series)
    loadings = errors.T @ errors[:, rng.choice(series, count, replace=False)] / periods / 3
    for _ in range(_ITERATIONS):
        weighted = loadings / noise[:, None]
        covariance = np.linalg.inv(np.eye(count) + loadings.T @ weighted)
        pulls = errors @ weighted
        factors = pulls @ covariance
        misfit = (np.log(noise) + variances / noise).sum() - (pulls * factors).sum() / periods
        found = _Analysis(
            (np.linalg.slogdet(covariance)[1] - misfit) * periods / 2, loadings, noise
        )
        root = np.linalg.cholesky(covariance + factors.T @ factors / periods)
        loadings = errors.T @ (factors @ np.linalg.inv(root).T) / periods
        noise = np.maximum(variances - (loadings**2).sum(axis=1), floor)
    return found


def find_anchors(
    values: Values, count: int, noise_floor: float, lags: int, components: int
) -> list[int]:
    """Return the places of up to `count` series. `values` are NaN where they are not ordinary."""
    places = np.flatnonzero((~np.isnan(values)).mean(axis=0) >= _COMPLETE)
    if len(places) <= count or len(errors := _errors(values[:, places], lags, components)) <= count:
        return []
    floor, rng = noise_floor**2, np.random.default_rng(0)
    tries = [_analysis(errors, count, floor, rng) for _ in range(_STARTS)]
    highest, loadings, noise = max(tries, key=lambda found: found.log_likelihood)
    has_rivals = np.mean([highest - x.log_likelihood > _APART for x in tries]) >= _RIVALS
    if not (has_rivals or (noise <= floor).any()):
        return []
    rest, chosen = loadings * (noise <= _NEAR_FLOOR * floor)[:, None], []
    for _ in range(count):  # Each has the most that the earlier ones leave.
        shares = (rest**2).sum(axis=1) / noise
        best = int(shares.argmax())
        if 1 / (1 + shares[best]) > _LEFT_OVER:
            break
        chosen.append(int(places[best]))
        rest = rest - np.outer(rest @ rest[best], rest[best]) / (rest[best] @ rest[best])
    return sorted(chosen)
