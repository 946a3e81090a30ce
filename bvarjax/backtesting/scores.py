"""Scores of one forecast against its outcome, and the Diebold-Mariano test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.predictive import Mixture
from bvarjax.core.errors import InputError

Values = Float[np.ndarray, " variable"]


class Case(NamedTuple):
    """One origin and horizon, with the columns to score."""

    all_draws: Float[np.ndarray, "draw variable"]
    mixture: Mixture | None
    all_outcomes: Values
    columns: list[int]

    @property
    def draws(self) -> Float[np.ndarray, "draw variable"]:
        return self.all_draws[:, self.columns]

    @property
    def outcome(self) -> Values:
        return self.all_outcomes[self.columns]


def _mixture(case: Case) -> Mixture:
    if case.mixture is None:
        raise InputError("Log scores need bvarjax's own models. Use `crps` or `energy_score`.")
    return case.mixture


def log_score(case: Case) -> float:
    return _mixture(case).log_density(case.all_outcomes, case.columns)


def log_score_error(case: Case) -> float:
    return _mixture(case).log_density_error(case.all_outcomes, case.columns)


def error(case: Case) -> float:
    """The outcome less the predictive mean, which the mixture gives with less noise than draws."""
    means = case.all_draws if case.mixture is None else case.mixture.mean
    return (case.outcome - means[:, case.columns].mean(axis=0)).item()


def pit(case: Case) -> float:
    return float((case.draws <= case.outcome).mean())


def crps(case: Case) -> float:
    import scoringrules

    return float(
        scoringrules.crps_ensemble(case.outcome, case.draws.T, estimator="pwm", backend="numpy")[0]
    )


def energy_score(case: Case) -> float:
    from scipy.spatial.distance import pdist

    return float(
        np.linalg.norm(case.draws - case.outcome, axis=1).mean() - pdist(case.draws).mean() / 2
    )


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


def diebold_mariano(differences: Float[np.ndarray, " target"], overlap: int) -> DieboldMariano:
    """Test for equal mean loss, with Harvey, Leybourne and Newbold's small-sample correction.

    `overlap` is the number of neighbours on one side whose forecasts span a common period.
    Bartlett weights replace the flat ones if those give a variance that is not positive.
    """
    from scipy import stats

    count, centred = len(differences), differences - differences.mean()
    if count < overlap + 3:
        raise InputError(
            f"A Diebold-Mariano test needs {overlap + 3} forecasts, and there are {count}."
        )
    if not centred.any():
        return (
            DieboldMariano(0.0, 1.0)
            if not differences.any()
            else DieboldMariano(differences[0] * np.inf, 0.0)
        )
    lags = np.arange(overlap + 1)
    terms = np.array([centred[lag:] @ centred[: count - lag] for lag in lags]) * np.where(
        lags, 2, 1
    )
    variance = (terms.sum() if terms.sum() > 0 else terms @ (1 - lags / (overlap + 1))) / count**2
    correction = (count - overlap) * (count - overlap - 1) / count**2
    statistic = float(differences.mean() * np.sqrt(correction / variance))
    return DieboldMariano(statistic, float(2 * stats.t.sf(abs(statistic), count - 1)))
