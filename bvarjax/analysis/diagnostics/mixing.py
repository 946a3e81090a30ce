"""Rank-normalised split R-hat and ESS (Vehtari and others, 2021), for many quantities at once.

They equal ArviZ's `rhat` and `ess`, with the tail ESS at the paper's 5% and 95% quantiles. Its
`summary` may take other quantiles. ArviZ takes one quantity at a time, and is slow to import.
"""

import functools
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "quantity chain draw"]
PerQuantity = Float[np.ndarray, " quantity"]
_TAILS = (0.05, 0.95)


def _halves(chains: Chains) -> Float[np.ndarray, "quantity half row"]:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


@functools.lru_cache(4)
def _scores_by_rank(count: int) -> Float[np.ndarray, " rank"]:
    """Return Blom's scores of the ranks 1, 1.5, 2 and so on."""
    shares = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


def normal_scores(chains: Chains) -> Chains:
    """Replace each draw by the normal score of its rank. Ties share their mean rank."""
    pooled = chains.reshape(len(chains), chains.shape[1] * chains.shape[2])
    order, places = pooled.argsort(axis=1), np.arange(pooled.shape[1])
    ordered = np.take_along_axis(pooled, order, axis=1)
    rises = np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, len(places))[:, ::-1], axis=1)
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, _scores_by_rank(len(places))[first + last[:, ::-1]], axis=1)
    return scores.reshape(chains.shape)


def _plain_rhat(chains: Chains) -> PerQuantity:
    between, within = chains.mean(axis=2).var(axis=1, ddof=1), chains.var(axis=2, ddof=1).mean(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def rhat(chains: Chains) -> PerQuantity:
    """Return the larger of the R-hats of the draws and of their distances from the median."""
    halves = _halves(chains)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_plain_rhat(normal_scores(halves)), _plain_rhat(normal_scores(folded)))


def _plain_ess(chains: Chains) -> PerQuantity:
    """Sum the autocorrelations in pairs, while those are positive and falling (Geyer, 1992)."""
    length, size = chains.shape[2], chains.shape[1] * chains.shape[2]
    means, padded = chains.mean(axis=2, keepdims=True), 2 ** (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(chains - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = np.fft.irfft(power, padded)[:, :length] / length
    within, total = covariances[:, :1], covariances[:, :1] + means.var(axis=1, ddof=1)
    varies = total[:, 0] > 0
    rho = 1 - (within * length / (length - 1) - covariances) / np.where(total > 0, total, 1)
    rho[:, 0], count = 1, max((length - 1) // 2, 1)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    end = ((pairs <= 0) | (np.arange(count) == count - 1)).argmax(axis=1, keepdims=True)
    summed = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(count) < end)
    rest = np.take_along_axis(np.where(pairs >= 0, even, np.maximum(even, 0)), end, axis=1)[:, 0]
    return np.where(varies, size / np.maximum(2 * summed + rest - 1, 1 / np.log10(size)), size)


def ess_bulk(chains: Chains) -> PerQuantity:
    return _plain_ess(normal_scores(_halves(chains)))


def ess_tail(chains: Chains) -> PerQuantity:
    """Return the smaller of the effective sizes of the 5% and the 95% quantile."""
    limits = np.quantile(chains, _TAILS, axis=(1, 2), keepdims=True)
    return np.minimum(*(_plain_ess(_halves(1.0 * (chains <= limit))) for limit in limits))
