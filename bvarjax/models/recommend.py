"""A model that suits the data's size and frequency. See docs/methods/recommended.md."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import check_choice, check_flag, refuse
from bvarjax.core.spec import FrozenTable
from bvarjax.covariance.factor_sv import FactorSV
from bvarjax.data.sample.aggregates import as_rules, usual_rules
from bvarjax.data.sample.anchors import find_anchors
from bvarjax.data.sample.hazards import MIN_PERIODS
from bvarjax.data.sample.regressors import split_exogenous
from bvarjax.data.sample.repeats import near_copies, stand_ins_for_time
from bvarjax.data.sample.sample import rows_a_year, select_sample
from bvarjax.data.sample.treatment import Treatment
from bvarjax.data.series.bounds import as_bounds
from bvarjax.data.series.source import Source
from bvarjax.data.series.spreads import spread_groups
from bvarjax.data.series.subjects import INTEREST, most_quoted
from bvarjax.inference.methods import Method
from bvarjax.models.handling import floors, sums_of_spreads, to_difference, understood
from bvarjax.models.model import VAR
from bvarjax.models.policy import policy_model
from bvarjax.models.trend_choice import INFLATION, as_seen, usual_means
from bvarjax.observation.moving_means import MovingMeans
from bvarjax.priors.independent.dirichlet_laplace import DirichletLaplace

# Above so many series, near copies are common, and a higher floor keeps them from taking a factor.
# They would use the unobserved months of a quarterly series as one too, unless it is a follower.
_LARGE = 40
# Above so many series, many more clusters want a factor than the usual four. Such a panel gets one
# for so many periods, from 4 to 9.
_CROWDED, _PERIODS_PER_FACTOR = 150, 28
# A large panel's anchors and indirect series are chosen anew after so many years.
_SETTLED_YEARS = 8
# A longer sample tells near copies apart, and its chains mix worse without their lags.
_SHORT = 400
# In a large panel, `a` is this over the number of series.
_LAGS_THAT_MATTER = 2.5
# The trend carries the slow part of inflation. Long own lags would carry it again, and for years.
# The own lags of a rate that is a sum of other series would only repeat theirs.
_BRIEF_LAG_SD = 0.12
# A rate that is a sum of other series needs whole weights on their lags. Under a tighter prior, the
# trends would take over the rates' persistence.
_SUM_VARIANCE = 1.0
# The arguments of `recommended` that overrule its choices, and that no model takes.
ADVICE = ("trends", "long_run", "kinds", "purpose")


def _stand_ins(ordinary: pd.DataFrame, means: MovingMeans | None, a_year: int) -> list[str]:
    """A series' own trend would serve the other equations as a spare one too."""
    if means is None:
        return []
    own = [name for name in ordinary if means._share(name)]
    return own + stand_ins_for_time(ordinary, set().union(*means.trends.values()), a_year)


def recommended(
    data: Any,
    *,
    start: Any = None,
    end: Any = None,
    exogenous: Any = None,
    method: str | Method = "auto",
    aggregation: Mapping[str, str] | None = None,
    trends: bool = True,
    long_run: Mapping[str, Any] | None = None,
    kinds: Mapping[str, str] | None = None,
    modelled: Mapping[str, str | int] | None = None,
    bounds: Mapping[str, Any] | None = None,
    purpose: str = "forecast",
) -> VAR:
    """Return a model for these data. Its `repr` is the code that builds it.

    Args:
        data: A DataFrame or a 2-D array, with one row per period.
        start, end, exogenous: As they will be given to `fit`.
        method: It is only checked, because one model serves the sampler and a variational fit.
        aggregation: Rules for the series that are published less often than the rows. Those that
            it does not name take the rule of their code, or else "average".
        trends: False keeps every mean constant, and takes interest rates as they came, unbounded.
        long_run: By series, a 95% interval for the mean that it now heads for, or a dated Series of
            such means, like a survey. It is in per cent a year for a series that grows, and
            otherwise in the units of its level.
        kinds: What series are, where their names mislead or say nothing: "price", "wage",
            "interest rate", "unemployment", "activity", "other" and more.
        modelled, bounds: As for `VAR`, in place of the choices for those series. A bound of None or
            False takes one away.
        purpose: "policy" gives a model for responses and scenarios, in levels and with a year of
            lags of every series. It has no trends, and forecasts less well.
    """
    method = method.name if isinstance(method, Method) else method
    check_choice("method", method, ["auto", "gibbs", "variational"])
    if not isinstance(bounds, Mapping | None):
        as_bounds(bounds)
    check_flag("trends", trends)
    check_choice("purpose", purpose, ["forecast", "policy"])
    is_policy = purpose == "policy"
    if is_policy and (method == "variational" or long_run):
        refuse("purpose", purpose, "'forecast' with `long_run`, or with a variational fit")
    if long_run and not trends:
        refuse("trends", trends, "True with `long_run`, which guides the trends")
    frame = split_exogenous(data, exogenous)[0]
    rules = usual_rules(frame, Source.of(data)) | (as_rules(aggregation) or {})
    select = partial(select_sample, data, 1, start, end, "sample", exogenous, rules)
    wishes = kinds, modelled, trends or is_policy, is_policy
    frame, given, selected, found, chosen = understood(frame, select, *wishes)
    # In a large panel, the other series would use a shadow rate as a spare factor.
    has_shadows = not (is_policy or selected.data.shape[1] > _LARGE)
    limits = floors(frame, given, found, chosen, has_shadows) | dict(bounds or {})
    limits = {name: x for name, x in limits.items() if x is not None and x is not False}
    if is_policy:
        return policy_model(selected, chosen, limits, rules)
    sample = selected.known
    series, periods, shortest = sample.shape[1], len(sample), int(sample.count().min())
    levels = to_difference(given, selected, found, chosen) if shortest > MIN_PERIODS + 1 else []
    # Lags cost periods, and the shortest series must keep enough of them.
    room = max(1, min(periods // 10, shortest - MIN_PERIODS - bool(levels)))
    a_year = int(np.clip(rows_a_year(sample.index), 2, 12))
    own_lags = min(a_year, room, 12 if series <= _LARGE else 6 if series <= 400 else 2)
    lags = min(2 if series <= 10 else 1, own_lags)
    factors = min(max(periods // _PERIODS_PER_FACTOR, 4), 9) if series > _CROWDED else None
    floor = 0.1 if series <= _LARGE else 0.3
    covariance = FactorSV(factors, innovation_scale=0.05, noise_floor=floor).for_series(series)
    treatment = Treatment.of(selected, 1, levels, outliers=True, by_cell=True)
    ordinary = pd.DataFrame(treatment.ordinary, columns=sample.columns)
    yields = [name for name, x in found.items() if x.kind == INTEREST]
    options: dict[str, Any] = {
        "components": min(series // 6, periods // 20, 6) if series > 10 else 0,
        "related": spread_groups(ordinary, yields),
        "differences": True if len(levels) == series else levels,
        "seasonal": bool(selected.seasonal_series),
        "modelled": chosen,
    }
    a = "1/k" if series <= _LARGE else float(f"{_LAGS_THAT_MATTER / series:.2g}")
    prior = DirichletLaplace(a, own_a=0.5, scale=0.1)
    seen = as_seen(selected, found, levels)
    means = usual_means(seen, selected, long_run, series > _LARGE) if trends else None
    sums = sums_of_spreads(options["related"], found)
    followers = [*rules] * (series > _LARGE) + sums
    if series > _LARGE:
        # Whole blocks of years decide, so that the model seldom changes as the sample grows.
        block = _SETTLED_YEARS * a_year
        settled = ordinary.iloc[: periods // block * block if periods >= 2 * block else None]
        related = [name for group in options["related"] for name in group]
        odd = _stand_ins(settled, means, a_year)
        leaders = settled.drop(columns=[*followers, *odd], errors="ignore")
        copies = near_copies(leaders, [*most_quoted(found), *related]) if periods <= _SHORT else []
        indirect = {*odd, *copies}
        options["indirect"] = [x for x in sample if x in indirect - {*followers, *related}]
        told = covariance.factor_count, floor, own_lags, options["components"]
        places = find_anchors(np.where(sample.columns.isin(rules), np.nan, settled), *told)
        options["anchors"] = list(sample.columns[places])
    shared = means.trends.get(INFLATION, ()) if means and own_lags > lags else ()
    brief = [name for name in shared if not seen[name].is_rate] + sums
    if sums:
        prior = replace(prior, related_variance=_SUM_VARIANCE)
    return VAR(
        lags,
        prior,
        covariance,
        own_lag_sd=FrozenTable(dict.fromkeys(brief, _BRIEF_LAG_SD)),
        own_lags=own_lags if own_lags > lags else None,
        outliers="auto",
        late_starts="join",
        aggregation=as_rules(rules),
        followers=tuple(name for name in sample.columns if name in followers),
        means=means,
        bounds=as_bounds(limits),
        **options,
    )
