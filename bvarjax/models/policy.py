"""The recommended model for policy questions. See docs/methods/policy.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bvarjax.covariance.constant import Constant
from bvarjax.covariance.covariance import Covariance
from bvarjax.covariance.kronecker import Kronecker
from bvarjax.data.sample.hazards import MIN_PERIODS
from bvarjax.data.sample.sample import Sample, rows_a_year
from bvarjax.models.model import VAR
from bvarjax.priors.conjugate.hierarchical import Hierarchical

# An equation has at most so many lag coefficients, and each lag needs so many periods.
_MOST_SLOPES, _PERIODS_A_LAG = 1700, 6
# With more than so many, a Markov chain that draws missing values would take too long.
_MOST_SAMPLED = 400
# Without this prior, responses die out too soon when many series are persistent. A tighter one
# would rule out the relations between levels.
_NEAR_UNIT_ROOTS = 8
# Beyond so many series it must shrink with their number, or nearly all draws would explode.
_MEDIUM = 20


def policy_model(
    sample: Sample,
    modelled: Mapping[str, str],
    bounds: Mapping[str, Any],
    rules: Mapping[str, str],
) -> VAR:
    """The `sample` has the series as they are `modelled`."""
    rows, series = sample.data.index, sample.data.shape[1]
    slopes = _MOST_SAMPLED if rules else _MOST_SLOPES
    room = min(len(rows) // _PERIODS_A_LAG, len(rows) - MIN_PERIODS, slopes // series)
    lags = int(np.clip(min(rows_a_year(rows), 12) + 1, 1, max(room, 1)))
    nearness = float(f"{_NEAR_UNIT_ROOTS * min(_MEDIUM / series, 1):.2g}")
    covariance: Covariance = Constant()
    # The unobserved rows of a coarser series need an equation in every period. So extreme periods
    # then get larger errors, and are not set aside.
    if rules and (extreme := rows[lags:][sample._extreme[lags:]]).size:
        covariance = Kronecker(False, pandemic=tuple(map(str, extreme)))
    options: dict[str, Any] = {"modelled": modelled, "bounds": bounds, "aggregation": rules}
    return VAR(
        lags,
        Hierarchical(by_persistence=True, near_unit_roots=nearness),
        covariance,
        seasonal=bool(sample.seasonal_series),
        outliers="keep" if rules else "periods",
        missing="inside" if rules or lags * series <= _MOST_SAMPLED else "skip",
        **options,
    )
