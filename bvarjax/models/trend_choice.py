"""The means of the recommended model: which series share a trend, and how far each drifts alone."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.checks import check_known, refuse
from bvarjax.core.errors import DataError
from bvarjax.data.sample.sample import Sample, rows_a_year
from bvarjax.data.series.levels import Levels
from bvarjax.data.series.subjects import ACTIVITY, INTEREST, Subject
from bvarjax.models.handling import is_fraction
from bvarjax.observation.long_run import as_interval
from bvarjax.observation.moving_means import USUAL_DRIFT, MovingMeans

INFLATION, REAL_RATE = "inflation", "real rate"
# Shorter samples, in years, cannot tell a trend from a cycle.
_FEWEST_YEARS = 10
# The yearly steps of the shared trends, in SDs of their series' yearly averages.
_STEPS = {INFLATION: 0.25, REAL_RATE: 0.14}
# That of trend growth, in points.
_GROWTH_STEP = 0.15
# The own drift of a series that shares a trend, and of one that is apart from the others in it.
_SHARING, _APART = 0.1, 0.6
# Inflation in per cent a year is about this far from zero, or this share of an interest rate.
_USUAL_INFLATION, _OF_A_RATE = 3.5, 0.7
# One series' inflation is within this factor of the usual.
_FAR = 8
# A series is apart from those that share its trend if it follows their median less than this.
_TOGETHER = 0.5
# A survey gives a mean to within this many SDs of the series.
_SURVEY = 0.2


class Modelled(NamedTuple):
    """One series as the VAR sees it, at its own frequency, and after any `differences`."""

    subject: Subject
    values: pd.Series
    a_year: int
    code: int
    scale: float
    is_differenced: bool

    @property
    def yearly(self) -> pd.Series:
        return self.values.rolling(self.a_year).mean()

    @property
    def is_growth(self) -> bool:
        return self.code in (5, 8) or (self.is_differenced and self.subject.form == "logarithm")

    @property
    def is_rate(self) -> bool:
        is_level = self.subject.form == "level" and self.code == 1 and not self.is_differenced
        return self.subject.kind == INTEREST and is_level

    @property
    def is_overdifferenced(self) -> bool:
        """Whether it is the change of something steady, so that its mean is zero for good."""
        return self.code in (2, 3, 6, 7) or (not self.is_growth and self.values.autocorr() < -0.1)

    @property
    def point(self) -> float | None:
        """What one per cent a year is in its units, unless only other series can tell."""
        if self.is_rate:
            return self.scale / (100 if is_fraction(self.values / self.scale) else 1)
        if self.code in (5, 8):
            return self.scale / 100 / self.a_year
        if self.is_growth:  # Logarithms, or a hundred times them.
            return (1 if self.yearly.abs().median() * self.a_year > 0.3 else 0.01) / self.a_year
        return None


def as_seen(
    sample: Sample, found: Mapping[str, Subject], differences: Collection[str]
) -> dict[str, Modelled]:
    known, source, series = sample.known, sample.source, {}
    for name, column in known.items():
        own = sample.aggregates[name].figures if name in sample.aggregates else column
        try:
            is_wanted = found[name].is_nominal or name in source.scales
            scale = Levels.of(own.rename(name), source).scale if is_wanted else 1
        except DataError:
            scale = 1
        values = own.diff() if name in differences else own
        about = rows_a_year(own.index), source.codes.get(name, 1), scale, name in differences
        series[name] = Modelled(found[name], values, *about)
    return series


def _size(values: pd.Series) -> float:
    return float(values.abs().mean())


def _loadings(series: Mapping[str, Modelled]) -> dict[str, float]:
    """Return what a point of trend inflation adds to each series that moves with it."""
    nominal = {name: x for name, x in series.items() if x.subject.is_nominal}
    points = {k: x.point or 0.0 for k, x in nominal.items() if x.is_rate or x.code in (5, 8)}
    sizes = [
        _size(nominal[name].yearly) / abs(point) * (_OF_A_RATE if nominal[name].is_rate else 1)
        for name, point in points.items()
    ]
    usual = np.median(sizes or [_USUAL_INFLATION])
    # The others are in per cent or fractions, and for a year or a period. Take the likeliest, but
    # prefer the unit that suits them all.
    units, misfits = {}, {}
    for name, x in nominal.items():
        is_change = x.subject.form == "change" and not (x.is_overdifferenced or x.is_differenced)
        if name not in points and x.subject.kind != INTEREST and (is_change or x.is_growth):
            units[name] = np.array([1 / x.a_year, 1, 0.01 / x.a_year, 0.01])
            misfits[name] = np.abs(np.log(_size(x.yearly) / units[name] / usual))
    common = np.argmin(sum(x.clip(max=np.log(_FAR)) for x in misfits.values()))
    for name, x in misfits.items():
        points[name] = units[name][common if x[common] < np.log(_FAR) else x.argmin()]
    return {name: float(f"{points[name]:.3g}") for name in series if name in points}


def _in_points(series: Mapping[str, Modelled], loadings: Mapping[str, float]) -> pd.DataFrame:
    """Return the yearly averages of the series that share a trend, by the rows' own dates."""
    longest = max((series[name].values.index for name in loadings), key=len)
    own = {k: series[k].yearly / x for k, x in loadings.items()}
    return pd.DataFrame({k: x for k, x in own.items() if x.index.dtype == longest.dtype})


def _own_share(series: Modelled, is_shared: bool) -> float:
    if is_shared:
        return _SHARING
    if series.is_overdifferenced or (series.is_differenced and not series.is_growth):
        return 0
    return USUAL_DRIFT


def _as_fitted(name: str, series: Modelled, figures: Any) -> Any:
    """Turn a published figure, which is per cent a year for a growing series, into a mean."""
    if series.is_growth:
        rate = np.log1p(np.divide(figures, 100))
        rate = np.expm1(rate / series.a_year) * series.a_year if series.code == 8 else rate
        return 100 * rate * (series.point or 1)
    if series.is_differenced or series.code not in (1, 4):
        raise DataError(
            f"{name!r} is modelled in changes, so it has no level to return to. Leave it out of "
            f"`long_run`, or add modelled={{{name!r}: 'level'}}."
        )
    return series.scale * (np.log(figures) if series.code == 4 else np.asarray(figures))


def _dated(name: str, series: Modelled, given: pd.Series, rows: pd.Index) -> dict[str, Any]:
    """Give each of a survey's dates the last row that it covers."""
    given = pd.to_numeric(given, errors="coerce").dropna()
    dates = given.index
    if isinstance(rows, pd.PeriodIndex):
        try:
            if not isinstance(dates, pd.PeriodIndex | pd.DatetimeIndex):
                dates = pd.PeriodIndex([pd.Period(str(x)) for x in dates])
            dates = pd.PeriodIndex([pd.Period(x, rows.freq) for x in dates], freq=rows.freq)
        except ValueError:
            refuse(f"long_run[{name!r}]", given.index[0], "a Series whose index has dates")
    means = pd.Series(_as_fitted(name, series, given.to_numpy()), dates)
    means, reach = means[dates.isin(rows)].groupby(level=0).mean(), _SURVEY * series.yearly.std()
    if means.empty or means.hasnans:
        raise DataError(f"long_run[{name!r}] needs possible values within {rows[0]} to {rows[-1]}.")
    return {str(date): _rounded([x - reach, x + reach]) for date, x in means.items()}


def _rounded(ends: Any) -> tuple[float, ...]:
    return tuple(float(f"{x:.6g}") for x in sorted(ends))


def _targets(series: Mapping[str, Modelled], given: Any, sample: Sample) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        refuse("long_run", given, 'an interval or a Series by series, like {"CPI": (1.5, 2.5)}')
    check_known("series in `long_run`", given or {}, [*series, *sample.dropped_series])
    found: dict[str, Any] = {}
    for name, x in (given or {}).items():
        if name in series and isinstance(x, pd.Series | Mapping):
            found[name] = _dated(name, series[name], pd.Series(x), sample.data.index)
        elif name in series:
            with np.errstate(all="ignore"):
                ends = _as_fitted(name, series[name], as_interval(f"long_run[{name!r}]", x))
            if not np.isfinite(ends).all():
                refuse(f"long_run[{name!r}]", x, "values that the series can take")
            found[name] = _rounded(ends)
    return found


def _growth_loadings(series: Mapping[str, Modelled]) -> dict[str, float]:
    real = {k: x for k, x in series.items() if x.subject.kind == ACTIVITY and x.subject.trends}
    return {k: float(f"{x.point:.3g}") for k, x in real.items() if x.is_growth}


def usual_means(
    series: Mapping[str, Modelled], sample: Sample, long_run: Any, is_large: bool
) -> MovingMeans | None:
    """Return None for a short sample, unless there is a target to meet.

    In a large panel, near copies would hold each other's own trends still, and the chains would
    crawl. There real activity shares one trend, and only series that are apart drift alone.
    """
    targets, rows = _targets(series, long_run, sample), sample.data.index
    if not targets and len(rows) < _FEWEST_YEARS * rows_a_year(rows):
        return None
    loadings = _loadings(series)
    rates = {name: x for name, x in loadings.items() if series[name].is_rate}
    trends = {INFLATION: loadings} if len(loadings) > len(rates) else {}
    trends |= {REAL_RATE if trends else "interest rate": rates} if rates else {}
    steps, apart = {}, []
    if trends:
        points = _in_points(series, loadings)
        apart = list(points.columns[~(points.corrwith(points.median(axis=1)) > _TOGETHER)])
        for name, members in trends.items():
            sds = [series[x].yearly.std() / abs(members[x]) for x in members]
            steps[name] = float(f"{_STEPS.get(name, _STEPS[INFLATION]) * np.nanmedian(sds):.2g}")
    if is_large and (growing := _growth_loadings(series)):
        trends["growth"], steps["growth"] = growing, _GROWTH_STEP
    usual = 0 if is_large else USUAL_DRIFT
    shares = {} if is_large else {k: _own_share(x, k in loadings) for k, x in series.items()}
    own = {k: x for k, x in (shares | dict.fromkeys(apart, _APART)).items() if x != usual}
    tables: Any = {"trends": trends, "steps": steps, "own": own or usual, "targets": targets}
    return MovingMeans(**tables, other_own=usual if own else USUAL_DRIFT)
