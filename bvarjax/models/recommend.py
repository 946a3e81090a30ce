"""A model that suits the data's size and frequency. See docs/methods/recommended.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import check_choice
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.data.sample.aggregates import as_rules, usual_rules
from bvarjax.data.sample.hazards import MIN_PERIODS
from bvarjax.data.sample.regressors import split_exogenous
from bvarjax.data.sample.sample import rows_a_year, select_sample
from bvarjax.data.sample.treatment import Treatment
from bvarjax.data.series.source import Source
from bvarjax.data.series.spreads import spread_groups
from bvarjax.inference.methods import Method
from bvarjax.models.model import VAR
from bvarjax.priors.independent.dirichlet_laplace import DirichletLaplace

# Dickey and Fuller's 5% limit for periods x (1 - slope), in an autoregression with an intercept.
_UNIT_ROOT = 14
# A trend's mean change is at least this many standard errors.
_TREND = 3
# Above so many series, near copies are common, and a higher floor keeps them from taking a factor.
# They would use the unobserved months of a quarterly series as one too, unless it is a follower.
_LARGE = 40
# Above so many series, more clusters want a factor than the usual four, and chains would share the
# four among them in different ways. Such a panel gets one for so many periods, from 4 to 7.
_CROWDED, _PERIODS_PER_FACTOR = 150, 35
# In a large panel, `a` is this over the number of series.
_LAGS_THAT_MATTER = 2.5


def _in_levels(data: pd.DataFrame) -> list[str]:
    """Return the series with a trend, and those that wander if most do."""
    changes = data.diff()
    slopes = 1 - (changes**2).mean() / data.var() / 2
    wanders = (slopes > 0.7) & (data.count() * (1 - slopes) < _UNIT_ROOT)
    trends = wanders & (changes.mean().abs() > _TREND * changes.sem())
    return list(data.columns[wanders if wanders.mean() > 0.5 else trends])


def recommended(
    data: Any,
    *,
    start: Any = None,
    end: Any = None,
    exogenous: Any = None,
    method: str | Method = "auto",
    aggregation: Mapping[str, str] | None = None,
) -> VAR:
    """Return a model for these data. Its `repr` is the code that builds it.

    Args:
        data: A DataFrame or a 2-D array, with one row per period.
        start, end, exogenous: As they will be given to `fit`.
        method: "variational" leaves out the parts that have no variational form.
        aggregation: Rules for the series that are published less often than the rows. Those that
            it does not name take the rule of their code, or else "average".
    """
    method = method.name if isinstance(method, Method) else method
    check_choice("method", method, ["auto", "gibbs", "variational"])
    rules = usual_rules(split_exogenous(data, exogenous)[0], Source.of(data))
    rules = {} if method == "variational" else rules | (as_rules(aggregation) or {})
    selected = select_sample(data, 1, start, end, "sample", exogenous, rules)
    sample = selected.known
    series, periods, shortest = sample.shape[1], len(sample), int(sample.count().min())
    levels = _in_levels(sample) if shortest > MIN_PERIODS + 1 else []
    # Lags cost periods, and the shortest series must keep enough of them.
    room = max(1, min(periods // 10, shortest - MIN_PERIODS - bool(levels)))
    a_year = int(np.clip(rows_a_year(sample.index), 2, 12))
    own_lags = min(a_year, room, 12 if series <= _LARGE else 6 if series <= 400 else 2)
    lags = min(2 if series <= 10 else 1, own_lags)
    factors = min(max(periods // _PERIODS_PER_FACTOR, 4), 7) if series > _CROWDED else None
    floor = 0.1 if series <= _LARGE else 0.3
    covariance = FactorSV(factors, innovation_scale=0.05, noise_floor=floor).for_series(series)
    ordinary = Treatment.of(selected, 1, levels, outliers=True, by_cell=True).ordinary
    options: dict[str, Any] = {
        "components": min(series // 6, periods // 20, 6) if series > 10 else 0,
        "related": spread_groups(pd.DataFrame(ordinary, columns=sample.columns)),
        "differences": True if len(levels) == series else levels,
        "seasonal": bool(selected.seasonal_series),
    }
    a = "1/k" if series <= _LARGE else float(f"{_LAGS_THAT_MATTER / series:.2g}")
    prior = DirichletLaplace(a, own_a=0.5, scale=0.1)
    if method == "variational":
        return VAR(lags, prior, covariance, **options)
    return VAR(
        lags,
        prior,
        covariance,
        own_lags=own_lags if own_lags > lags else None,
        outliers="auto",
        late_starts="join",
        aggregation=as_rules(rules),
        followers=tuple(name for name in sample.columns if name in rules and series > _LARGE),
        **options,
    )
