"""What seasons and other known regressors explain of a series, whatever outliers it has."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bvarjax.data.layout import Values
from bvarjax.data.sample.outliers import persistence

Regressors = Float[np.ndarray, "period regressor"]
# Residuals beyond so many median residuals get less weight, in so many rounds.
_ORDINARY, _ROUNDS = 3, 8
# Seasons are strong if they stand out by this many times the rest of a series' movement, in a
# sample of at least so many years.
_STRONG, _FEWEST_YEARS = 1.0, 4


def season_of(index: pd.Index) -> pd.Index | None:
    """Return each row's quarter or month, counted from 1."""
    unit = getattr(index, "freqstr", " ")[0]
    return index.quarter if unit == "Q" else index.month if unit == "M" else None


def strongly_seasonal(values: Values, index: pd.Index) -> Bool[np.ndarray, " series"]:
    """Whether each series' changes differ more between the seasons than within them."""
    if (season := season_of(index)) is None:
        return np.zeros(values.shape[1], bool)
    changes = pd.DataFrame(values).diff()
    groups = changes.groupby(season.to_numpy())
    usual, years = groups.median(), groups.count().min()
    within = (changes - groups.transform("median")).abs().median() / 0.6745
    # Medians of a few years differ by chance, by about 1.6 / years of the variance.
    between = usual.var(ddof=0) - 3 * 1.6 * within**2 / years
    return ((between > _STRONG * within**2) & (years >= _FEWEST_YEARS)).to_numpy()


def explained(values: Values, regressors: Regressors) -> Values:
    """Return the regressors' part of each series, about its mean, by Huber's regression.

    The regression is of what each period adds to the one before, so that a persistent series does
    not lean on regressors that merely move slowly too.
    """
    found = np.zeros(values.shape)
    spread = np.nanstd(regressors, axis=0)
    x = np.nan_to_num(
        (regressors - np.nanmean(regressors, axis=0))[:, spread > 0] / spread[spread > 0]
    )
    for place, slope in enumerate(np.maximum(persistence(values), 0)) if x.size else ():
        y = values[1:, place] - slope * values[:-1, place]
        design = np.column_stack([x[1:] - slope * x[:-1], np.ones(len(y))])[~np.isnan(y)]
        y, weights = y[~np.isnan(y)], np.ones(len(design))
        if len(y) < 2 * design.shape[1]:
            continue
        for _ in range(_ROUNDS):
            slopes = np.linalg.lstsq(design * weights[:, None], y * weights)[0]
            sizes = np.abs(y - design @ slopes)
            reach = _ORDINARY * np.median(sizes)
            weights = np.sqrt(reach / np.maximum(sizes, reach)) if reach else weights
        found[:, place] = x @ slopes[:-1]
    return found


def predictable(values: Values, index: pd.Index, regressors: Regressors) -> Values:
    """Return what the regressors explain, and also the seasons wherever they are strong."""
    found, strong = explained(values, regressors), strongly_seasonal(values, index)
    if strong.any():
        seasons = pd.get_dummies(season_of(index), dtype=float).to_numpy()
        found[:, strong] = explained(values[:, strong], np.hstack([regressors, seasons]))
    return found
