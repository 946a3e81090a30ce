"""Find the series whose lags would tell the other equations nothing of their own."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bvarjax.data.sample.hazards import MIN_PERIODS
from bvarjax.data.sample.outliers import LASTING, persistence

# A persistent series trends if it has this correlation with time.
_WITH_TIME = 0.6
# A series nearly repeats another if they have this correlation.
_COPY = 0.85


def stand_ins_for_time(ordinary: pd.DataFrame, moving: Collection[str], a_year: int) -> list[str]:
    """Return the series whose distances from their means would serve as a spare trend.

    Such a series trends although its mean is constant, or starts late and has a `moving` mean.
    """
    dated = pd.DataFrame(np.column_stack([ordinary, np.arange(len(ordinary))]))
    trends = pd.Series(dated.corr().to_numpy()[-1, :-1], ordinary.columns).abs() >= _WITH_TIME
    trends &= persistence(ordinary.to_numpy()) >= LASTING
    is_late = ordinary.iloc[: a_year + 1].isna().all()
    return [name for name in ordinary if (is_late if name in moving else trends)[name]]


def near_copies(ordinary: pd.DataFrame, first: Sequence[str]) -> list[str]:
    """Return the series that nearly repeat another, which is not among them itself.

    Of each family, one of the `first` stays, or else the one that is most like the rest.
    """
    alike = ordinary.corr(min_periods=max(MIN_PERIODS, len(ordinary) // 2)).abs().fillna(0)
    closeness = (alike * (alike >= _COPY)).sum() * ordinary.count()
    order = [x for x in first if x in alike] + list(
        closeness.sort_values(kind="stable").index[::-1]
    )
    kept: list[str] = []
    for name in dict.fromkeys(order):
        if name in first or not (alike[name][kept] >= _COPY).any():
            kept.append(name)
    return [name for name in ordinary if name not in kept]
