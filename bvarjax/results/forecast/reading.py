"""Read conditions, adjustments and exogenous paths, in the units that a user gives them in."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.units import YEARLY, Converter
from bvarjax.core.checks import check_known, refuse
from bvarjax.core.errors import DataError, DataWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.data.frames import future_index
from bvarjax.data.future_paths import Between, as_path, as_range, by_series
from bvarjax.data.sample.aggregates import Aggregate
from bvarjax.data.sample.regressors import as_exogenous
from bvarjax.data.sample.sample import Sample
from bvarjax.data.series.source import Source
from bvarjax.data.time.business import stepped
from bvarjax.results.forecast.conditions import Imposed, far_from
from bvarjax.results.forecast.conversion import Units, requested
from bvarjax.results.forecast.quarters import coarse, coarse_source


def _open_periods(own: Converter, unit: str, first: int, horizon: int) -> tuple[pd.Index, int, int]:
    """Return the periods of the paths, the first that is not published, and the first forecast."""
    periods = stepped(own.history.index, range(first, horizon + 1))
    future = 1 - first
    if unit in YEARLY:
        years = own.years(first, len(periods))
        future = int((years < (own.history.index[-1] + 1).asfreq("M").year).sum())
        periods = pd.PeriodIndex(years.astype(str), freq="Y")
        if future == len(periods):
            raise InputError("A condition on a calendar year needs a horizon that reaches its end.")
    past = own.past_years(unit) if unit in YEARLY else own.past(unit)
    published = np.flatnonzero(past.reindex(periods[:future]).notna())
    return periods, int(published[-1]) + 1 if len(published) else 0, future


class PathReader(NamedTuple):
    """What a user's paths are read against. The forecast covers steps `first` to `horizon`."""

    history: pd.DataFrame
    source: Source
    aggregates: Mapping[str, Aggregate]
    first: int
    horizon: int

    @classmethod
    def of(cls, sample: Sample, horizon: int) -> "PathReader":
        first = 1 - sample.unsettled_rows - len(sample.ragged)
        return cls(sample.history, sample.source, sample.aggregates, first, horizon)

    def one(
        self,
        name: str,
        unit: str,
        is_stated: bool,
        lay_out: Callable[[pd.Index, int], Sequence[Float[np.ndarray, " date"]]],
    ) -> Imposed | None:
        """`lay_out` gives the low ends, the high ends and the SDs, for the dates that are open and
        the place of horizon 1 among them."""
        history, source, aggregates, first, horizon = self
        own, span, figures = Converter(history[name], source), (first, horizon), None
        if aggregate := aggregates.get(name):
            figures = coarse(aggregate, history[name], first, horizon)
            own = Converter(figures.history, coarse_source(source, {name: aggregate}))
            span = (figures.first, figures.first + len(figures.known) - 1)
        unit = own.given.settled(unit, is_named=True)
        own.given.check_can_take(unit)
        periods, start, future = _open_periods(own.given, unit, *span)
        low, high, noise = lay_out(periods[start:], future - start)
        chosen = ~(np.isnan(low) & np.isnan(high))
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        where = (first, horizon, periods, np.pad(chosen, (start, 0)))
        sides = (low[chosen], high[chosen], np.nan_to_num(noise)[chosen])
        return Imposed(own, unit, is_stated, *where, *sides, figures) if chosen.any() else None

    def conditions(
        self, conditions: Any = None, condition_sd: Any = None, condition_units: Units | None = None
    ) -> list[Imposed]:
        """Check those arguments of `Fit.forecast`."""
        for name, value in (("condition_sd", condition_sd), ("condition_units", condition_units)):
            if conditions is None and value is not None:
                refuse(name, value, "given with `conditions`")
        sds = by_series("condition_sd", condition_sd, self.history)
        units = requested(condition_units or {}, list(self.history), "condition_units")

        def lay_out(name: str, values: Any, dates: pd.Index, since: int) -> list[np.ndarray]:
            sd = sds.get(name, 0)
            noise = as_path(f"condition_sd[{name!r}]", sd, dates, 0 if np.isscalar(sd) else since)
            argument, ends = f"conditions[{name!r}]", as_range(values) or Between(values, values)
            low, high = (as_path(argument, x, dates, since) for x in vars(ends).values())
            is_range = (low != high) & ~(np.isnan(low) & np.isnan(high))
            if (noise < 0).any() or (noise[is_range] > 0).any():
                refuse("condition_sd", condition_sd, "zero or more, and zero for a range")
            if (low > high).any():
                refuse(argument, values, "a range whose low end is not above its high end")
            return [low, high, noise]

        found = []
        for name, values in by_series("conditions", conditions, self.history).items():
            is_stated = isinstance(condition_units, str) or name in map(str, condition_units or {})
            if one := self.one(name, units[name], is_stated, partial(lay_out, name, values)):
                one.measure(0, self.first)  # Refuses values that the unit cannot take.
                found.append(one)
        return found

    def adjustments(self, adjustments: Any, units: Units | None) -> list[Imposed]:
        """Check the arguments of `Forecast.adjust`. Both ends of a value are what it adds."""
        asked = requested(units or {}, list(self.history))

        def lay_out(name: str, values: Any, dates: pd.Index, since: int) -> list[np.ndarray]:
            if as_range(values):
                refuse(f"adjustments[{name!r}]", values, "amounts to add, and not a range")
            amounts = as_path(f"adjustments[{name!r}]", values, dates, since)
            return [amounts, amounts, 0 * amounts]

        given = by_series("adjustments", adjustments, self.history).items()
        found = (self.one(name, asked[name], True, partial(lay_out, name, x)) for name, x in given)
        return [one for one in found if one]

    def again(self, imposed: Sequence[Imposed]) -> list[Imposed]:
        """Read what was imposed on another forecast, for the dates that are open in this one."""

        def lay_out(one: Imposed, dates: pd.Index, _: int) -> list[np.ndarray]:
            own = (pd.Series(x, one.periods[one.chosen]) for x in (one.low, one.high, one.sds))
            return [x.reindex(dates).to_numpy() for x in own]

        kept = (x for x in imposed if x.name in self.history)
        found = (self.one(x.name, x.unit, x.is_stated, partial(lay_out, x)) for x in kept)
        return [one for one in found if one]


def _as_table(given: Any, sample: Sample, ahead: pd.Index) -> pd.DataFrame:
    names = list(sample.exogenous)
    if isinstance(given, Mapping):
        paths = by_series("exogenous", given, names).items()
        return pd.DataFrame({k: as_path(f"exogenous[{k!r}]", x, ahead, 0) for k, x in paths}, ahead)
    table = as_exogenous(given, ahead, names)
    check_known("exogenous series", table.columns, names)
    is_dated = isinstance(given, pd.DataFrame | pd.Series)
    if not is_dated and len(table) > len(ahead) + len(sample.data) // 2:
        raise DataError(
            f"`exogenous` has {len(table)} rows and no dates, and the forecast needs {len(ahead)}, "
            f"from {ahead[0]}. If it covers the sample too, give only those rows, or add dates."
        )
    return table


def future_exogenous(sample: Sample, horizon: int, given: Any, units: Units | None) -> pd.DataFrame:
    """Return the sample's exogenous series, with the given values in the units that were fitted."""
    known = sample.exogenous
    if given is None:
        if units is not None:
            refuse("exogenous_units", units, "given with `exogenous`")
        return known
    ahead = future_index(sample.history.index, horizon)
    needed = sample.ragged.index.append(ahead) if len(sample.ragged) else ahead
    table = _as_table(given, sample, ahead)
    asked = requested(units or {}, list(known), "exogenous_units")
    paths = {}
    for name, values in table.items():
        if values.reindex(needed).isna().all():
            raise DataError(
                f"`exogenous` has no value of {name!r} for {needed[0]} to {needed[-1]}, which the "
                f"forecast covers. Its dates run from {values.index[0]} to {values.index[-1]}."
            )
        path = values.reindex(needed)
        path = path.loc[path.first_valid_index() : path.last_valid_index()]
        past = known[name].reindex(sample.data.index.append(needed[needed < path.index[0]]))
        own = Converter(past, sample.source)
        unit = own.settled(asked[name], is_named=True)
        if unit in YEARLY:
            refuse("exogenous_units", unit, "a unit of single periods, and not of calendar years")
        paths[name] = path = own.as_fitted(path, unit)
        is_open = own.code != 1 and not (isinstance(units, str) or name in map(str, units or {}))
        if caution := far_from(own, path.dropna().to_numpy(), is_open):
            remedy = "Check its units."
            if is_open:
                remedy = (
                    f"It was read as the {own.label('fitted')}. For another, set `exogenous_units`."
                )
            warn(f"{caution} {remedy}", DataWarning)
    return pd.DataFrame(paths).combine_first(known)[known.columns]
