"""A pool of a backtest's models: which scores each origin may learn from, and what it learns.

A record of log scores has one row a period, of NaN if it has no score, and one column a model. Each
rule answers several `Request`s, and reads only the rows that a request may know.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bvarjax.core.checks import check_choice, is_number, refuse
from bvarjax.core.errors import SamplingError
from bvarjax.runtime.machine.threads import one_blas_thread

Record = Float[np.ndarray, "period model"]
Weights = Float[np.ndarray, "request model"]

# The defaults of Raftery, Karny and Ettler (2010).
FORGETTING, FLOOR = 0.99, 0.001
# The optimal pool's mean log score is within this of the highest possible.
_GAP = 1e-5
# Among models that are nearly alike a search can stall, and the next goes on from there.
_SEARCHES = 10
METHODS = ("dynamic", "optimal", "equal")


class Request(NamedTuple):
    """Weights from the first `known` rows, for the period `ahead` rows after the last of them."""

    known: int
    ahead: int


def _telling(record: Record) -> Bool[np.ndarray, " period"]:
    """A period cannot rank the models if it has no score, or if every density is zero."""
    return np.isfinite(record).any(axis=1)


def dynamic_weights(
    record: Record, requests: Sequence[Request], forgetting: float, floor: float
) -> Weights:
    """Dynamic model averaging, in logs so that no score is too extreme.

    Each period raises the weights to the power `forgetting`, and adds an equal share of `floor`.
    Its outcome then multiplies each weight by the model's density.
    """
    count = record.shape[1]
    share = np.log(floor / count) if floor else -np.inf

    def scaled(logs: Float[np.ndarray, " model"]) -> Float[np.ndarray, " model"]:
        logs = logs - logs.max()
        return logs - np.logaddexp.reduce(logs)

    def forget(logs: Float[np.ndarray, " model"], periods: int) -> Float[np.ndarray, " model"]:
        for _ in range(periods):
            logs = scaled(np.logaddexp(forgetting * logs, share))
        return logs

    learnt = [scaled(np.zeros(count))]
    for scores, telling in zip(record, _telling(record), strict=True):
        before = forget(learnt[-1], 1)
        learnt.append(scaled(before + (scores - scores.max())) if telling else before)
    return np.exp([forget(learnt[known], ahead) for known, ahead in requests])


def _best_mixture(record: Record) -> Float[np.ndarray, " model"]:
    """Maximise the mean of log(densities @ x) less the sum of x, whose solution adds up to 1."""
    from scipy.optimize import minimize

    record = record[_telling(record)]
    periods, count = record.shape
    weights = np.full(count, 1 / count)
    if not periods:
        return weights
    densities = np.exp(record - record.max(axis=1, keepdims=True))

    def loss(x: Float[np.ndarray, " model"]) -> tuple[float, Float[np.ndarray, " model"]]:
        # At the solution no mixture is below 1 / periods. So the log's tangent can stand in for
        # it down there: the search stays finite, and the solution does not move.
        mixed = densities @ x
        knot = np.maximum(mixed, 0.5 / periods)
        value = x.sum() - (np.log(knot) + mixed / knot - 1).mean()
        return float(value), 1 - (1 / knot) @ densities / periods

    options, bounds = {"ftol": 0, "gtol": 1e-9}, [(0, None)] * count
    for _ in range(_SEARCHES):
        found = minimize(loss, weights, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        weights = found.x / found.x.sum()
        if -loss(weights)[1].min() <= _GAP:
            return weights
    raise SamplingError(f"The search for the optimal weights failed: {found.message}.")


def optimal_weights(record: Record, requests: Sequence[Request]) -> Weights:
    """Geweke and Amisano's pool: the fixed weights that would have scored best so far."""
    with one_blas_thread():  # The problems are tiny, and threads would only wait for each other.
        best = {known: _best_mixture(record[:known]) for known in {x.known for x in requests}}
    return np.array([best[x.known] for x in requests])


@dataclass(frozen=True)
class Rule:
    """How a pool gets its weights. `Backtest.pool` describes the fields."""

    method: str
    forgetting: float
    floor: float

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if not (is_number(self.forgetting) and 0 < self.forgetting <= 1):
            refuse("forgetting", self.forgetting, "a number above 0, and at most 1")
        if not (is_number(self.floor) and 0 <= self.floor < 1):
            refuse("floor", self.floor, "a number of at least 0, and below 1")

    @property
    def learns(self) -> bool:
        return self.method != "equal"

    def weights(self, record: Record, requests: list[Request]) -> Weights:
        if self.method == "dynamic":
            return dynamic_weights(record, requests, self.forgetting, self.floor)
        if self.method == "optimal":
            return optimal_weights(record, requests)
        return np.full((len(requests), record.shape[1]), 1 / record.shape[1])


@dataclass(frozen=True, eq=False)
class Pool:
    """A weighted mixture of some of a backtest's models.

    Attributes:
        rule: The method and its settings.
        models: The models that are mixed.
        variables: The series whose joint log score the weights are learnt from.
        weights: By horizon, a table by origin and model. One more row, the last, is for a
            forecast from the date of the newest outcome.
    """

    rule: Rule
    models: list[str]
    variables: list[str]
    weights: dict[int, pd.DataFrame]


def known_until(
    origin: Any, variables: list[str], released: Mapping[Any, Mapping[str, Any]]
) -> Any:
    """Return the newest date for which all the variables were out at the origin, or None."""
    dates = [released.get(origin, {}).get(name, origin) for name in variables]
    return None if any(date is None for date in dates) else min(dates)


def learn(
    rule: Rule, scores: pd.DataFrame, calendar: pd.Index, known: list[tuple[Any, Any]], horizon: int
) -> pd.DataFrame:
    """Return the weights by origin and model.

    Args:
        rule: The method and its settings.
        scores: Log scores at this horizon, by the date that was forecast and by model.
        calendar: Every period.
        known: Each origin, with the date of the newest score that it may use, or None.
        horizon: The periods from an origin to the date that it forecasts.
    """

    def rows(date: Any) -> int:
        return 0 if date is None else int(calendar.searchsorted(date, side="right"))

    requests = [Request(rows(x), rows(origin) - rows(x) + horizon) for origin, x in known]
    weights = rule.weights(scores.reindex(calendar).to_numpy(float), requests)
    origins = pd.Index([origin for origin, _ in known], calendar.dtype, name="origin")
    return pd.DataFrame(weights, origins, scores.columns.rename("model"))
