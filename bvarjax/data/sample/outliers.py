"""How large a series' surprises usually are, and which values are far beyond that."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bvarjax.data.layout import Values

Cells = Bool[np.ndarray, "period series"]

# A value is an outlier if its surprise is this many robust SDs.
OUTLIER_SDS = 8
# A period is set aside whole if this share of the series, and at least two, have an outlier in it.
SHARE = 0.1
# A jump in a series that is this persistent usually lasts.
LASTING = 0.9
# The median absolute value of a standard normal.
_NORMAL_MEDIAN = 0.6745


def persistence(values: Values) -> Float[np.ndarray, " series"]:
    """Return each series' first autocorrelation of ranks, which outliers cannot sway."""
    ranks = pd.DataFrame(values).rank()
    centred = (ranks - ranks.mean()).to_numpy()
    products = np.nan_to_num(centred[1:] * centred[:-1])
    squares = np.nan_to_num(centred[1:] ** 2 + centred[:-1] ** 2) / 2
    return products.sum(0) / np.where(squares.any(0), squares.sum(0), 1)


def surprises(values: Values) -> Values:
    """Return the absolute residuals of robust first-order autoregressions.

    They are NaN where a value only repeats the one before, so that a rate which was fixed for years
    is judged by the periods in which it moved.
    """
    centred = values - np.nanmedian(values, axis=0)
    lagged = np.vstack([np.full_like(centred[:1], np.nan), centred[:-1]])
    sizes = np.abs(centred - persistence(values) * np.nan_to_num(lagged))
    first = np.isnan(lagged) & (persistence(values) > 0.5)  # Too little is known to predict it.
    return np.where((centred == lagged) | first | (sizes == 0), np.nan, sizes)


def robust_sds(values: Values) -> Float[np.ndarray, " series"]:
    """Return the SD of each series' surprises, as their median size implies it."""
    typical = pd.DataFrame(surprises(values)).median().to_numpy() / _NORMAL_MEDIAN
    # A series with no two values in a row has no surprise to go by.
    return np.where(np.isnan(typical), np.nanstd(values, axis=0), typical)


def find_outliers(values: Values, reach: int) -> Cells:
    """Flag surprises that are extreme both for the sample and for the `reach` rows on either side.

    The second test leaves years of turbulence to the model's volatility.
    """
    sizes = pd.DataFrame(surprises(values))
    nearby = sizes.rolling(2 * reach + 1, min_periods=3, center=True).median().to_numpy()
    return sizes.to_numpy() > OUTLIER_SDS * np.fmax(nearby / _NORMAL_MEDIAN, robust_sds(values))


def upheavals(values: Values, reach: int) -> Bool[np.ndarray, " period"]:
    """Return the extreme periods. Series in levels are judged by their changes."""
    changes = np.diff(values, axis=0, prepend=np.nan)
    modelled = np.where(persistence(values) >= LASTING, changes, values)
    return extreme_periods(find_outliers(modelled, reach), ~np.isnan(modelled))


def extreme_periods(outliers: Cells, known: Cells) -> Bool[np.ndarray, " period"]:
    """Return the periods in which many of the `known` values are outliers."""
    return outliers.sum(axis=1) >= np.maximum(2, SHARE * known.sum(axis=1))
