"""Means that move: trends that series share, and slow ones of their own."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Float

from bvarjax.core.checks import check_known, check_positive, is_number, listing, refuse
from bvarjax.core.spec import TABLE, FrozenTable
from bvarjax.data.frames import as_label, as_texts
from bvarjax.data.layout import Units
from bvarjax.data.sample.knots import RATIO, Knots
from bvarjax.data.sample.sample import Sample, rows_a_year
from bvarjax.data.sample.treatment import Treatment
from bvarjax.observation.long_run import WIDTH, LongRunMeans, Setting, as_interval, as_intervals
from bvarjax.observation.moving_stage import SubtractTrends, Targets, WalkPriors
from bvarjax.observation.stages import Stage

# In SDs of a series: the prior SD of its newest mean, and the usual yearly step of a shared trend.
_LEVEL_SD, _SHARED_STEP = 2.0, 0.2
# A series' own drift over ten years, likewise.
USUAL_DRIFT = 0.35


def _table(name: str, given: Any, example: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        refuse(name, given, f"a table like {example}")
    return {str(key): value for key, value in (given or {}).items()}


def _as_trends(given: Any) -> FrozenTable:
    found = FrozenTable()
    for name, members in _table("trends", given, '{"inflation": ["CPI", "RATE"]}').items():
        loadings = members if isinstance(members, Mapping) else dict.fromkeys(as_texts(members), 1)
        if not loadings or not all(is_number(x) and x for x in loadings.values()):
            refuse(
                f"trends[{name!r}]", members, "series' names, or a loading other than 0 for each"
            )
        found[name] = FrozenTable({str(k): float(x) for k, x in loadings.items()})
    return found


def _as_steps(given: Any) -> FrozenTable:
    return FrozenTable(_table("steps", given, '{"inflation": 0.5}'))


def _as_own(given: Any) -> Any:
    shares = list(given.values()) if isinstance(given, Mapping) else [given]
    if not all(is_number(x) and x >= 0 for x in shares):
        refuse("own", given, "0 or a positive number, or such a number by series")
    return _as_steps(given) if isinstance(given, Mapping) else given


def _as_targets(given: Any) -> FrozenTable:
    found = FrozenTable()
    for name, x in _table("targets", given, '{"inflation": (1.5, 2.5)}').items():
        read = as_intervals if isinstance(x, Mapping) else lambda x, name: as_interval(name, x)
        found[name] = read(x, f"targets[{name!r}]")
    return found


class MovingMeans(LongRunMeans):
    """Each series returns to a mean that moves. It is the sum of the trends that the series shares,
    and of a slow one of its own. All are random walks, and the VAR describes the distances.

    Args:
        trends: For each shared trend, the series that it enters one for one, or a loading for each.
        steps: The SD of a shared trend's change over a year. One that is not given is learnt.
        own: The SD of an own trend's change over ten years, in SDs of the series. Give one number,
            or some by series. With 0, the series' own part is a constant.
        other_own: The same for the series that a table in `own` does not name.
        exact: Series whose mean is their shared trends alone, such as a survey of expectations.
        targets: By series, a 95% interval for its mean in the last period, or such intervals by
            date. They are in the units that are fitted, and dates outside the sample do not count.
    """

    trends: FrozenTable = eqx.field(default=FrozenTable(), converter=_as_trends, metadata=TABLE)
    steps: FrozenTable = eqx.field(
        default=FrozenTable(), kw_only=True, converter=_as_steps, metadata=TABLE
    )
    own: float | FrozenTable = eqx.field(
        default=USUAL_DRIFT, kw_only=True, converter=_as_own, metadata=TABLE
    )
    other_own: float = eqx.field(default=USUAL_DRIFT, kw_only=True)
    exact: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_texts)
    targets: FrozenTable = eqx.field(
        default=FrozenTable(), kw_only=True, converter=_as_targets, metadata=TABLE
    )

    def __check_init__(self) -> None:
        check_known("trend in `steps`", self.steps, self.trends)
        for name, step in self.steps.items():
            check_positive(f"steps[{name!r}]", step)
        if not (is_number(self.other_own) and self.other_own >= 0):
            refuse("other_own", self.other_own, "0 or a positive number")
        for name in set(self.exact).difference(*self.trends.values()):
            refuse("exact", name, "a series that one of the `trends` enters")

    @property
    def _series(self) -> set[str]:
        own = self.own if isinstance(self.own, Mapping) else ()
        return set(self.targets).union(own, *self.trends.values())

    @property
    def _regressors(self) -> list[str]:
        return []

    def _share(self, name: str) -> float:
        """Return the size of a series' own trend."""
        own = self.own.get(name, self.other_own) if isinstance(self.own, Mapping) else self.own
        return own * (name not in self.exact)

    def without(self, names: Collection[str]) -> Self:
        def kept(table: Any) -> Any:
            return {name: x for name, x in table.items() if name not in names}

        trends: Any = {name: kept(x) for name, x in self.trends.items() if kept(x)}
        steps: Any = {name: x for name, x in self.steps.items() if name in trends}
        own = kept(self.own) if isinstance(self.own, Mapping) else self.own
        exact = tuple(name for name in self.exact if name not in names)
        return dataclasses.replace(
            self, trends=trends, steps=steps, own=own, exact=exact, targets=kept(self.targets)
        )

    def _describe(self) -> list[str]:
        lines = [f"The trend {k!r} is shared by {listing(x, 6)}." for k, x in self.trends.items()]
        lines.append("Forecasts head for the series' latest means, and not for their averages.")
        tied = f"Targets or surveys guide the means of {listing(self.targets, 4)}."
        return lines + [tied] * bool(self.targets)

    def _knots(self, sample: Sample, treatment: Treatment) -> Knots:
        names, per_row = list(sample.data), Setting(sample, treatment, sample.data).per_row
        loadings = [[own.get(name, 0) for name in names] for own in self.trends.values()]
        shares = np.array([self._share(name) for name in names])
        steps = shares * np.nanstd(treatment.ordinary, axis=0, ddof=1) * (RATIO / 10) ** 0.5
        by_row = np.reshape(loadings, (-1, len(names))) / per_row.to_numpy()
        paces = np.array([self.steps.get(name, np.nan) for name in self.trends], float)
        return Knots(rows_a_year(sample.data.index), by_row, steps, paces)

    def _targets(self, setting: Setting, units: Units, order: int) -> Targets:
        rows, names = setting.sample.data.index[order:], list(setting.sample.data)
        series = np.array([names.index(name) for name in self.targets if name in names], int)
        values, weights = np.zeros((2, len(rows), len(series)))
        for place, column in enumerate(series):
            given, per_row = self.targets[names[column]], setting.per_row.iloc[column]
            dated = given if isinstance(given, Mapping) else {rows[-1]: given}
            for date, ends in dated.items():
                low, high = (np.array(ends) / per_row - units.centre[column]) / units.scale[column]
                at = rows == as_label(rows, date), place
                values[at], weights[at] = (low + high) / 2, (WIDTH / (high - low)) ** 2
        return Targets(series, values, weights)

    def _posed(
        self, setting: Setting, units: Units, lags: int, places: tuple[int, ...]
    ) -> tuple[Units, Stage, dict[str, Any]]:
        sample, treatment, _ = setting
        knots, is_exact = self._knots(sample, treatment), sample.data.columns.isin(self.exact)
        means, sds = (
            np.nanmean(treatment.ordinary, axis=0),
            np.nanstd(treatment.ordinary, 0, ddof=1),
        )
        # A trend is at zero a priori, unless some series has no level of its own.
        levels = np.linalg.lstsq(knots.loadings.T[is_exact], means[is_exact])[0]
        sizes = np.array(
            [np.median(sds[x != 0] / abs(x[x != 0])) if x.any() else 1 for x in knots.loadings]
        )
        steps = knots.paces
        scales = np.where(np.isnan(steps), _SHARED_STEP * sizes, 0)
        own_levels = np.where(is_exact, 0, means - levels @ knots.loadings) - units.centre
        own = own_levels, _LEVEL_SD * sds * ~is_exact, knots.own_steps
        order = lags + int(treatment.differenced.any())
        stage = SubtractTrends(
            knots.loadings / units.scale,
            WalkPriors(*(x / units.scale for x in own)),
            WalkPriors(levels, _LEVEL_SD * sizes, np.where(np.isnan(steps), scales, steps)),
            scales,
            self._targets(setting, units, order),
            -units.centre / units.scale,
            knots.spacing,
            lags,
            places[0],
            int(np.count_nonzero(knots.own_steps)),
        )
        return units, stage, {"trend": list(self.trends)}

    def _paths(
        self, setting: Setting, posterior: xr.Dataset, rows: slice, series: list[int]
    ) -> Float[np.ndarray, "chain draw #time series"]:
        back = np.arange(len(setting.sample.data))[::-1][rows]
        return self._knots(*setting[:2]).means(posterior, back, series)
