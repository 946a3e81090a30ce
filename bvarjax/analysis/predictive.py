"""The predictive density as a mixture of normals, one a draw, for exact log scores."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.forecast import Origin, batches, draw_shocks
from bvarjax.analysis.responses import responses_of
from bvarjax.covariance.base import Covariance, Draws
from bvarjax.covariance.structure import Structure, lower_root

# For up to this many series, every shock to the horizon is integrated out. For more, only the last
# period's is, which keeps a factor structure small but makes scores past horizon 1 noisier.
INTEGRATED_SERIES = 40


class Mixture(NamedTuple):
    mean: Float[np.ndarray, "draw series"]
    structure: Structure

    def log_density(self, outcome: Float[np.ndarray, " series"], series: list[int]) -> float:
        from scipy.special import logsumexp

        root = self.structure.select(series).roots()[:, 0]
        white = np.linalg.solve(root, (outcome - self.mean)[:, series, None])[..., 0]
        logs = np.log(np.diagonal(root, axis1=1, axis2=2) * np.sqrt(2 * np.pi)) + white**2 / 2
        return float(logsumexp(-logs.sum(axis=1)) - np.log(len(logs)))


def predictive_mixtures(
    rng: np.random.Generator,
    draws: Draws,
    covariance: Covariance,
    origin: Origin,
    released: Float[np.ndarray, "ragged series"],
    horizons: list[int],
    series: list[int],
) -> list[Mixture]:
    """Return each horizon's density of the series, given each draw and its simulated volatility."""
    ragged, layout, integrate = len(released), origin.layout, len(series) <= INTEGRATED_SERIES
    steps, parts = ragged + max(horizons), []
    for _, _, batch in batches(
        draws, steps * layout.series * len(series) + ragged * layout.series**2
    ):
        structure, serial, shocks = draw_shocks(rng, batch, covariance, origin, released, steps)
        if integrate:
            shocks[:, ragged:] = 0
            rows = responses_of(batch["coefficients"], layout, serial, series)
        paths, found = origin.run(batch, serial.apply(shocks)), []
        for horizon in horizons:
            step = ragged + horizon - 1
            if integrate:
                loads = rows[:, horizon - 1 :: -1]
                wide = structure.during(slice(ragged, step + 1)).roots_times(loads)
                root = lower_root(wide.reshape(len(wide), -1, len(series)).swapaxes(1, 2))
                law = Structure(root, np.ones((len(root), 1, len(series))))
            else:
                law = structure.during(slice(step, step + 1)).select(series)
            found.append(((paths - shocks)[:, step, series], *law))
        parts.append(found)
    mixtures = []
    for batched in zip(*parts, strict=True):
        mean, loadings, common, own = zip(*batched, strict=True)
        rest = None if own[0] is None else np.concatenate(own)
        law = Structure(np.concatenate(loadings), np.concatenate(common), rest)
        mixtures.append(Mixture(np.concatenate(mean), law))
    return mixtures
