"""Scores of one forecast against its outcome, and the Diebold-Mariano test."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bvarjax.analysis.forecast.predictive import RUNS, Mixture, jackknife_error
from bvarjax.core.errors import InputError

Values = Float[np.ndarray, " variable"]
Draws = Float[np.ndarray, "draw variable"]
Pairs = Bool[np.ndarray, "target target"]
# A test needs as many ordered pairs that do not overlap as three such forecasts have.
_FEWEST_APART = 6


class Part(NamedTuple):
    """One model's forecast, and its weight."""

    weight: float
    draws: Draws
    mixture: Mixture | None
    # The log densities found so far, by columns and outcome. Every pool asks for them again.
    densities: dict[tuple[float, ...], float]


class Case(NamedTuple):
    """One origin and horizon, with the columns to score. Only a pool has several parts.

    If draws and outcomes were converted, the mixtures are still of the `fitted` outcomes.
    """

    parts: list[Part]
    all_outcomes: Values
    columns: list[int]
    fitted: Values | None = None
    # Whether the point forecast is the median: in converted units, a few draws can decide a mean.
    by_median: bool = False

    @property
    def weights(self) -> Float[np.ndarray, " part"]:
        return np.array([part.weight for part in self.parts])

    @property
    def draws(self) -> list[Draws]:
        return [part.draws[:, self.columns] for part in self.parts]

    @property
    def outcome(self) -> Values:
        return self.all_outcomes[self.columns]

    @property
    def as_fitted(self) -> Values:
        return self.all_outcomes if self.fitted is None else self.fitted


def _mixtures(case: Case) -> list[Mixture]:
    mixtures = [part.mixture for part in case.parts if part.mixture is not None]
    if len(mixtures) < len(case.parts):
        raise InputError("Log scores need bvarjax's own models. Use `crps` or `energy_score`.")
    return mixtures


def log_score(case: Case) -> float:
    key = (*case.columns, *case.outcome)
    for part, mixture in zip(case.parts, _mixtures(case), strict=True):
        if key not in part.densities:
            part.densities[key] = mixture.log_density(case.as_fitted, case.columns)
    logs = [part.densities[key] for part in case.parts]
    return float(np.logaddexp.reduce(np.log(case.weights) + logs))


def log_score_error(case: Case) -> float:
    """A pool's models lose the same run of draws together, because they share an origin's seed."""
    mixtures = _mixtures(case)
    if len(mixtures) == 1:
        return mixtures[0].log_density_error(case.as_fitted, case.columns)
    runs = min(RUNS, *(len(x.mean) for x in mixtures))
    if runs < 2:
        return np.nan
    logs = [x.log_density_replicates(case.as_fitted, case.columns, runs) for x in mixtures]
    return jackknife_error(np.logaddexp.reduce(np.log(case.weights)[:, None] + logs))


def quantile(case: Case, level: float) -> float:
    """Return a quantile of one series' forecast."""
    draws = [x[:, 0] for x in case.draws]
    if len(draws) == 1:
        return float(np.quantile(draws[0], level))
    values, counts = np.concatenate(draws), [len(x) for x in draws]
    order = values.argsort()
    shares = np.repeat(case.weights / counts, counts)[order]
    return float(np.interp(level, (shares.cumsum() - shares / 2) / shares.sum(), values[order]))


def error(case: Case) -> float:
    """The outcome less the point forecast. A mixture gives the mean with less noise than draws."""
    if case.by_median:
        return case.outcome.item() - quantile(case, 0.5)
    means = [x.mixture.mean if x.mixture and x.mixture.is_normal else x.draws for x in case.parts]
    return (case.outcome - case.weights @ [x[:, case.columns].mean(axis=0) for x in means]).item()


def pit(case: Case) -> float:
    return float(np.average([(x <= case.outcome).mean() for x in case.draws], weights=case.weights))


def _distances(draws: Draws) -> float:
    """Return the sum of the distances between all pairs of draws."""
    from scipy.spatial.distance import pdist

    if draws.shape[1] > 1:
        return float(pdist(draws).sum())
    below = np.arange(1, len(draws))
    return float(np.diff(np.sort(draws[:, 0])) @ (below * below[::-1]))


def _gain(case: Case) -> float:
    """Return by how much a pool's CRPS or energy score is below the weighted mean of its parts'.

    Each pair of parts adds half of its energy distance, times both weights.
    """
    if len(case.parts) == 1:
        return 0.0
    draws, weights, gain = case.draws, case.weights, 0.0
    within = [_distances(x) for x in draws]
    for i, j in combinations(range(len(draws)), 2):
        across = _distances(np.concatenate([draws[i], draws[j]])) - within[i] - within[j]
        own = sum(np.divide(within[k], len(draws[k]) * (len(draws[k]) - 1)) for k in (i, j))
        gain += weights[i] * weights[j] * (across / (len(draws[i]) * len(draws[j])) - own)
    return float(gain)


def crps(case: Case) -> float:
    from scoringrules import crps_ensemble

    each = [crps_ensemble(case.outcome, x.T, estimator="pwm", backend="numpy") for x in case.draws]
    return (case.weights @ each).item() - _gain(case)


def energy_score(case: Case) -> float:
    from scipy.spatial.distance import pdist

    each = [
        np.linalg.norm(x - case.outcome, axis=1).mean() - pdist(x).mean() / 2 for x in case.draws
    ]
    return float(case.weights @ each) - _gain(case)


# Smaller is better.
LOSSES: dict[str, Callable[[Case], float]] = {
    "squared_error": lambda case: error(case) ** 2,
    "log_score": lambda case: -log_score(case),
    "crps": crps,
    "energy_score": energy_score,
}


class DieboldMariano(NamedTuple):
    """The statistic is negative if the model's loss is below the benchmark's. Two-sided."""

    statistic: float
    p_value: float


def overlaps(known: Int[np.ndarray, " target"], targets: Int[np.ndarray, " target"]) -> Pairs:
    """Flag the pairs of forecasts that share a surprise. Each spans the periods after the last
    that was `known`, up to its target."""
    before = known[:, None] < targets
    return before & before.T


def can_test(overlap: Pairs) -> bool:
    return bool((~overlap).sum() >= _FEWEST_APART)


def diebold_mariano(
    differences: Float[np.ndarray, " target"], overlap: int | Pairs
) -> DieboldMariano:
    """Test for equal mean loss, with Harvey, Leybourne and Newbold's small-sample correction.

    `overlap` flags the pairs whose forecasts span a common period, or is the number of such
    neighbours on each side. Bartlett weights replace the flat ones if those give a variance that
    is not positive.
    """
    from scipy import stats

    count = len(differences)
    apart = abs(np.subtract.outer(np.arange(count), np.arange(count)))
    pairs = overlap if isinstance(overlap, np.ndarray) else apart <= overlap
    reach = apart[pairs].max(initial=0) if isinstance(overlap, np.ndarray) else overlap
    if not can_test(pairs):
        raise InputError(
            f"A Diebold-Mariano test needs {reach + 3} forecasts or more, and there are {count}."
        )
    centred = differences - differences.mean()
    if not centred.any():
        return (
            DieboldMariano(0.0, 1.0)
            if not differences.any()
            else DieboldMariano(differences[0] * np.inf, 0.0)
        )
    total = centred @ pairs @ centred
    if total <= 0:
        total = centred @ np.maximum(1 - apart / (reach + 1), 0) @ centred
    variance, correction = total / count**2, (~pairs).mean()
    statistic = float(differences.mean() * np.sqrt(correction / variance))
    return DieboldMariano(statistic, float(2 * stats.t.sf(abs(statistic), count - 1)))
