"""Choose the number of lags by marginal likelihood."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import check_integer
from bvarjax.core.errors import InputError
from bvarjax.models.model import Model
from bvarjax.models.plan import warn_of_left_out
from bvarjax.runtime.settings import Settings


def select_lags(model: Model, data: Any, max_lags: int, *, exogenous: Any = None) -> pd.DataFrame:
    """Compare 1 to `max_lags` lags of a model, each explaining the same periods.

    Returns:
        The log marginal likelihood and the posterior probability under equal odds, by lags.
    """
    check_integer("max_lags", max_lags, 1)
    sample = dataclasses.replace(model, lags=max_lags).sample(
        data, missing="drop", exogenous=exogenous
    )
    warn_of_left_out(sample)
    logs = {}
    for lags in range(1, max_lags + 1):
        candidate, fit = dataclasses.replace(model, lags=lags), None
        if candidate.is_exact:
            common = dataclasses.replace(sample, data=sample.data.iloc[max_lags - lags :])
            fit = candidate.fit_sample(common, Settings(1, 0, 1, 1, 0))
        if fit is None or fit.log_marginal_likelihood is None:
            raise InputError(
                f"{model!r} has no marginal likelihood in closed form. Choose the lags with "
                "NaturalConjugate, Hierarchical, Subspace or AsymmetricConjugate and Constant()."
            )
        logs[lags] = fit.log_marginal_likelihood
    table = pd.Series(logs, name="log_marginal_likelihood").rename_axis("lags").to_frame()
    odds = np.exp(table.iloc[:, 0] - table.iloc[:, 0].max())
    return table.assign(probability=odds / odds.sum())
