"""What the numbers of a series suggest that it is, where nobody said."""

import re

import numpy as np
import pandas as pd

# A series has a trend if its mean growth is this many standard errors, and it is above its level
# of a year before in this share of the periods.
_TREND, _RISING = 3, 0.7
# As in log_gdp, ln(GDP), lngdp, GDP_log and "Output, in logs", but not in logistics or blog.
_SAYS_LOG = re.compile(
    r"(?<![A-Za-z])(?:(?i:d?(?:ln|logs?|logarithm\w*))(?![A-Za-z])|(?:ln|log)(?:[A-Z]|r?gdp|cpi))"
)
# The largest logarithm of an economic amount lies in this range, and is less than so many times
# the smallest. Prices on a base of 1 stay below the range.
_LOGS, _WIDEST = (2, 35), 4
# 100 x a logarithm lies in this range, and grows by less than this a year.
_HUNDRED_LOGS, _SLOW = (250, 2500), 0.008
# Changes in logs stay below this, and changes of any kind are less persistent than that.
_SMALL, _PERSISTENT = 0.5, 0.9


def has_trend(levels: pd.Series, a_year: int) -> bool:
    changes = np.log(levels).diff() if levels.min() > 0 else levels * np.nan
    yearly = levels.diff(a_year).dropna()
    return bool(changes.mean() > _TREND * changes.sem() and (yearly > 0).mean() > _RISING)


def _steps_grow(levels: pd.Series) -> bool:
    """Whether the steps grow with the level, as those of an amount do and of its logarithm not."""
    steps, is_high = levels.diff().abs(), levels > levels.median()
    high, low = steps[is_high], steps[~is_high]
    ratio = levels[is_high].mean() / levels[~is_high].mean()
    error = np.hypot(high.sem(), low.sem())
    return bool(high.mean() > np.sqrt(ratio) * low.mean() and high.mean() - low.mean() > 2 * error)


def looks_like(values: pd.Series, words: str, a_year: int) -> str | None:
    """Return "logarithm" or "change" if the values or the `words` that describe them look so."""
    if values.count() < 3 or values.max() == values.min():
        return None
    known, is_named = values.dropna(), bool(_SAYS_LOG.search(words))
    rises = np.corrcoef(known, np.arange(len(known)))[0, 1] > _RISING
    if rises and known.min() > 0:
        is_small = _LOGS[0] < known.max() < min(_LOGS[1], _WIDEST * known.min())
        is_slow = (
            known.between(*_HUNDRED_LOGS).all() and a_year * np.log(values).diff().mean() < _SLOW
        )
        is_log = is_small or (is_slow and has_trend(values, a_year))
        return "logarithm" if is_named or (is_log and not _steps_grow(values)) else None
    passes = values.diff().var() > 2 * (1 - _PERSISTENT) * known.var()
    if (passes and known.min() < 0 < known.max()) or known.abs().max() < _SMALL:
        return "change"
    return "logarithm" if is_named else None
