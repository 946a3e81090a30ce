"""Choose the number of lags by marginal likelihood."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.checks import check_integer
from bvarjax.data.sample import select_sample
from bvarjax.errors import InputError
from bvarjax.model import VAR, warn_of_left_out


def select_lags(model: VAR, data: Any, max_lags: int) -> pd.DataFrame:
    """Compare 1 to `max_lags` lags of a model, each explaining the same periods.

    Returns:
        The log marginal likelihood and the posterior probability under equal odds, by lags.
    """
    check_integer("max_lags", max_lags, 1)
    sample = select_sample(data, max_lags)
    warn_of_left_out(sample)
    logs = {}
    for lags in range(1, max_lags + 1):
        candidate, fit = dataclasses.replace(model, lags=lags), None
        if candidate.is_exact:
            fit = candidate.fit(sample.data.iloc[max_lags - lags :], 1, chains=1, progress=False)
        if fit is None or fit.log_marginal_likelihood is None:
            raise InputError(
                f"{model!r} has no marginal likelihood in closed form. Choose the lags with "
                "NaturalConjugate, Hierarchical, Subspace or AsymmetricConjugate and Constant()."
            )
        logs[lags] = fit.log_marginal_likelihood
    table = pd.Series(logs, name="log_marginal_likelihood").rename_axis("lags").to_frame()
    odds = np.exp(table.iloc[:, 0] - table.iloc[:, 0].max())
    return table.assign(probability=odds / odds.sum())
