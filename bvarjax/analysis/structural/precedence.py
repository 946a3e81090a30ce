"""Whether some coefficients may all be zero, judged from their draws."""

import numpy as np
from jaxtyping import Float


def contour_probability(draws: Float[np.ndarray, "draw coefficient"]) -> float:
    """Return the posterior probability of lying further from the centre than zero does.

    The distance is Mahalanobis' (Box and Tiao's contour probability). Its centre and its shape come
    from one half of the draws and the probability from the other, in both ways round. So a shape
    that is measured roughly costs power, and does not bias the probability.
    """
    shares = []
    for trained, held in (halves := np.array_split(draws, 2), halves[::-1]):
        sds = trained.std(axis=0)
        centre, scale = np.median(trained, axis=0), np.where(sds > 0, sds, np.inf)
        white = (trained - trained.mean(axis=0)) / scale / np.sqrt(len(trained))
        sizes, axes = np.linalg.svd(white, full_matrices=False)[1:]
        # The fewer the draws for each coefficient, the more the correlations are shrunk.
        ridge = min(draws.shape[1] / len(trained), 1) ** 2
        gaps = (np.vstack([0 * centre, held]) - centre) / scale
        along = (gaps @ axes.T) ** 2
        across = ((gaps**2).sum(axis=1) - along.sum(axis=1)) * (len(sizes) < len(centre))
        distances = along @ (1 / ((1 - ridge) * sizes**2 + ridge)) + across / ridge
        shares.append((distances[1:] >= distances[0]).mean())
    return float(np.mean(shares))
