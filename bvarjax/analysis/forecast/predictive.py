"""The predictive density as a mixture of normals, one a draw, for exact log scores."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from bvarjax.analysis.batches import batches
from bvarjax.analysis.forecast.paths import Origin, draw_shocks
from bvarjax.analysis.structural.responses import responses_of
from bvarjax.covariance.covariance import AnyDraws, Covariance, Draws
from bvarjax.covariance.structure import Structure, lower_root

# For up to this many series, every shock to the horizon is integrated out. For more, only the last
# period's is, which keeps a factor structure small but makes scores past horizon 1 noisier.
INTEGRATED_SERIES = 40
# The jackknife of a log score leaves out each of so many runs of draws.
RUNS = 10


def jackknife_error(replicates: Float[np.ndarray, " run"]) -> float:
    return float(np.sqrt((len(replicates) - 1) * np.var(replicates)))


class Mixture(NamedTuple):
    mean: Float[np.ndarray, "draw series"]
    structure: Structure

    def _log_densities(
        self, outcome: Float[np.ndarray, " series"], series: list[int]
    ) -> Float[np.ndarray, " draw"]:
        root = self.structure.select(series).roots()[:, 0]
        white = np.linalg.solve(root, (outcome - self.mean)[:, series, None])[..., 0]
        logs = np.log(np.diagonal(root, axis1=1, axis2=2) * np.sqrt(2 * np.pi)) + white**2 / 2
        return -logs.sum(axis=1)

    def log_density(self, outcome: Float[np.ndarray, " series"], series: list[int]) -> float:
        from scipy.special import logsumexp

        logs = self._log_densities(outcome, series)
        return float(logsumexp(logs) - np.log(len(logs)))

    def log_density_replicates(
        self, outcome: Float[np.ndarray, " series"], series: list[int], runs: int = RUNS
    ) -> Float[np.ndarray, " run"]:
        """Return `log_density` without each run of neighbouring draws in turn, for a jackknife."""
        logs = self._log_densities(outcome, series)
        parts = np.array_split(logs, runs)
        sums = np.array([np.logaddexp.reduce(part) for part in parts])
        others = np.logaddexp.reduce(np.where(np.eye(runs), -np.inf, sums), axis=1)
        return others - np.log([len(logs) - len(part) for part in parts])

    def log_density_error(self, outcome: Float[np.ndarray, " series"], series: list[int]) -> float:
        """Return the Monte Carlo standard error of `log_density`.

        It is the jackknife's, over runs of neighbouring draws, so it allows for autocorrelation.
        """
        runs = min(RUNS, len(self.mean))
        if runs < 2:
            return np.nan
        return jackknife_error(self.log_density_replicates(outcome, series, runs))


def _simulate(
    rng: np.random.Generator,
    draws: Draws,
    covariance: Covariance,
    origin: Origin,
    released: Float[np.ndarray, "ragged series"],
    horizons: list[int],
    series: list[int],
) -> list[Mixture]:
    """Simulate each draw's volatility once."""
    ragged, integrate = len(released), len(series) <= INTEGRATED_SERIES
    steps = ragged + max(horizons)
    structure, serial, shocks = draw_shocks(rng, draws, covariance, origin, released, steps)
    if integrate:
        shocks[:, ragged:] = 0
        ends = [len(origin.data) + ragged + horizon - 1 for horizon in horizons]
        rows = responses_of(origin.dynamics(draws), serial, series, ends)
    paths, found = origin.run(draws, serial.apply(shocks)), []
    for place, horizon in enumerate(horizons):
        step = ragged + horizon - 1
        if integrate:
            loads = rows[place][:, horizon - 1 :: -1]
            wide = structure.during(slice(ragged, step + 1)).roots_times(loads)
            root = lower_root(wide.reshape(len(wide), -1, len(series)).swapaxes(1, 2))
            law = Structure(root, np.ones((len(root), 1, len(series))))
        else:
            law = structure.during(slice(step, step + 1)).select(series)
        found.append(Mixture((paths - shocks)[:, step, series], law))
    return found


def predictive_mixtures(
    rng: np.random.Generator,
    draws: AnyDraws,
    covariance: Covariance,
    origin: Origin,
    released: Float[np.ndarray, "ragged series"],
    horizons: list[int],
    series: list[int],
    simulations: int = 1,
) -> list[Mixture]:
    """Return each horizon's density of the series, given each draw and its simulated volatility.

    A draw has so many `simulations`, which stand next to each other.
    """
    ragged, width = len(released), origin.layout.series
    size = (ragged + max(horizons)) * width * len(series) + ragged * width**2
    parts = []
    for _, _, batch in batches(draws, size):
        given = (rng, batch, covariance, origin, released, horizons, series)
        repeats = [_simulate(*given) for _ in range(simulations)]
        parts.append(
            jax.tree.map(
                lambda *x: np.stack(x, axis=1).reshape(len(x) * len(x[0]), *x[0].shape[1:]),
                *repeats,
            )
        )
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
