"""How the outlook changed between two forecast rounds, and why. See docs/how-to/round.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvarjax.core import limits
from bvarjax.core.checks import check_flag, check_integer, chosen, listing, refuse
from bvarjax.core.errors import DataError, DataWarning, InputError
from bvarjax.core.warn import silenced
from bvarjax.data.frames import future_index
from bvarjax.data.sample.releases import only_revised, with_data_of
from bvarjax.data.sample.sample import Sample
from bvarjax.data.series.subjects import most_quoted, subjects
from bvarjax.report.changes import PARTS, change_tables
from bvarjax.report.numbers import wrapped
from bvarjax.report.outlook import by_frequency, unit_of
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.conversion import Units, requested
from bvarjax.results.forecast.forecast import Forecast
from bvarjax.results.forecast.future import Future, Noiseless
from bvarjax.results.forecast.reading import PathReader
from bvarjax.results.nowcast.updating import Release
from bvarjax.results.views import Names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_HORIZON, _MOST_SHOWN = 8, 6


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        origins: The newest period of each round's data.
        notes: What else a reader should know.
    """

    _table: pd.DataFrame
    origins: tuple[Any, Any]
    notes: tuple[str, ...] = ()
    _usual: Sequence[str] = ()
    _stages: Sequence[Forecast] = ()

    def to_units(self, units: Units, *, yearly: bool = False) -> "Comparison":
        """Return the comparison in other units, which are as for `Forecast.to_units`."""
        check_flag("yearly", yearly)
        return replace(self, _table=_table(self._stages, units, yearly))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each series and date that was open in the last round.

        `before` and `after` are the two central forecasts, or the outcome where `is_published`.
        The columns `revisions`, `new_data`, `re_estimation` and `assumptions` add up to `change`.
        """
        return self._table.assign(date=self._table["date"].astype(str))

    def _shown(self, variables: Names) -> pd.DataFrame:
        known = list(dict.fromkeys(self._table["variable"]))
        names = chosen(
            variables or [x for x in self._usual if x in known] or None, known, _MOST_SHOWN
        )
        return pd.concat([self._table[self._table["variable"] == name] for name in names])

    @property
    def _heading(self) -> str:
        return "How the outlook changed, from the data of {} to those of {}".format(*self.origins)

    def plot(self, variables: Names = None) -> "Figure":
        """Draw both forecasts and the parts of their gap, by default for the headline series."""
        from bvarjax.report.charts.change_charts import change_charts

        return change_charts(self._shown(variables), self._heading)

    def __repr__(self) -> str:
        tables = map(str, change_tables(self._shown(None)))
        return "\n\n".join([wrapped(self._heading, *self.notes), *tables])


def as_round(argument: str, given: Any) -> Future:
    if isinstance(given, Estimates):
        return given._future(_USUAL_HORIZON)
    future = (given.fitted or given)._future if isinstance(given, Forecast) else None
    if future is None:
        refuse(argument, given, "a fit, or a fit's forecast that was not tilted, pooled or pickled")
    return future


def _on(fit: Estimates, sample: Sample) -> Estimates:
    """Return the fit on other data. Missing values are at their means, which has no noise."""
    is_same = sample is fit.sample or sample.history.equals(fit.sample.history)
    if is_same and (fit.model.covariance.is_serial or "imputed" not in fit.posterior):
        return replace(fit, sample=sample)
    release = Release(fit.model, fit._draws, fit.sample, sample)
    return fit._updated(release, Noiseless(fit._generator(None).bit_generator))


def _outside(sample: Sample, assumed: pd.DataFrame, rest: pd.DataFrame) -> pd.DataFrame:
    """Return the exogenous series: published as the sample has them, and then as `assumed`."""
    own = sample.exogenous
    if not own.size:
        return own
    future = assumed.combine_first(rest).combine_first(own)
    return own.loc[: sample.history.index[-1]].combine_first(future)[own.columns]


def _central(fit: Estimates, told: Future, other: Future, dates: pd.Index) -> Forecast:
    """Return the fit's mean path to the end of `dates`, under the assumptions of a round."""
    sample = fit.sample
    horizon = len(dates) - 1 - dates.get_loc(sample.history.index[-1])
    outside = _outside(sample, told.exogenous, other.exogenous)
    reading = PathReader.of(sample, horizon)
    steps = [x._replace(imposed=reading.again(x.imposed)) for x in told.steps]
    future = Future(fit, horizon, outside, other.seed, is_central=True).after(*steps)
    return future.labelled(future.mean)


def _stages(last: Future, this: Future, dates: pd.Index) -> Iterator[Forecast]:
    """Change one thing at a time, in the order of `PARTS`."""
    old, new = last.fit, this.fit
    assert isinstance(old, Estimates) and isinstance(new, Estimates)
    try:
        whole = with_data_of(old.sample, new.sample)
    except DataError as error:
        raise DataError(f"The last round's model cannot take this round's data. {error}") from error
    for sample in (old.sample, only_revised(old.sample, whole), whole):
        yield _central(_on(old, sample), last, this, dates)
    new = _on(new, new.sample)
    yield _central(new, last, this, dates)
    yield _central(new, this, this, dates)


def _figures(forecast: Forecast) -> dict[str, tuple[pd.Series, pd.Series]]:
    """Return each series' published values, and those joined with its path."""
    found: dict[str, tuple[pd.Series, pd.Series]] = {}
    for part in by_frequency(forecast):
        index = part.history.index.append(part.dates)
        path = pd.DataFrame(
            part.paths.values[0, 0], index[-part.paths.shape[2] :], part.history.columns
        )
        whole = part.history.combine_first(path)
        found |= {name: (part.history[name], whole[name]) for name in part.history}
    return found


@silenced(DataWarning)  # Each round has given its own.
def _table(stages: Sequence[Forecast], units: Units, yearly: bool) -> pd.DataFrame:
    """This round settles the units, so that all stages have the same."""
    names, tables = list(stages[-1].history), []
    units = units if isinstance(units, str) else requested(units, names)
    for last in by_frequency(stages[-1]):
        own = list(last.history)
        asked = {x: units[x] for x in own} if isinstance(units, Mapping) else units
        last = last.to_units(asked, yearly=yearly)
        parts = (by_frequency(x.select(list(last.units)))[0] for x in stages[:-1])
        figures = [
            *(_figures(x.to_units(last.units, yearly=yearly)) for x in parts),
            _figures(last),
        ]
        for name in last.units:
            (known, _), (published, newest) = figures[0][name], figures[-1][name]
            dates = newest.index[newest.index > known.last_valid_index()]
            paths = np.array([x[name][1].reindex(dates) for x in figures])
            labels = {"variable": name, "name": last.title(name), "unit": unit_of(last, name)}
            labels |= {"date": dates, "is_published": published.reindex(dates).notna().to_numpy()}
            ends = {"before": paths[0], "after": paths[-1], "change": paths[-1] - paths[0]}
            steps = dict(zip(PARTS, np.diff(paths, axis=0), strict=True))
            tables.append(pd.DataFrame(labels | ends | steps).astype({"date": object}))
    table = pd.concat(tables, ignore_index=True)
    order = table["variable"].map(names.index).to_numpy().argsort(kind="stable")
    return table.iloc[order].reset_index(drop=True)


def compare(
    last_round: Any,
    this_round: Any,
    horizon: int | None = None,
    *,
    series: Names = None,
    units: Units = "published",
    yearly: bool = False,
) -> Comparison:
    """Split the change in the outlook into revisions, new data, re-estimation and assumptions.

    Each part is the step in the central forecast when one more thing is brought up to date, in that
    order. The central forecast is the mean path of the modelled series, converted to `units`.

    Args:
        last_round, this_round: Two fits, or their forecasts. A forecast brings its assumptions: its
            conditions, its adjustments and its exogenous paths.
        horizon: The periods after this round's data. By default those of its forecast, or 8.
        series: Those to compare, by default all that both rounds have.
        units, yearly: As for `Forecast.to_units`.
    """
    last, this = as_round("last_round", last_round), as_round("this_round", this_round)
    horizon = this.horizon if horizon is None else horizon
    check_integer("horizon", horizon, 1, limits.HORIZON)
    check_flag("yearly", yearly)
    old, new = last.fit.sample, this.fit.sample
    was, now = old.history.index, new.history.index
    if was.dtype != now.dtype or was[-1] not in now:
        raise InputError(
            f"The last round's data end in {was[-1]}, and this round's run from {now[0]} to "
            f"{now[-1]}. Give the earlier round first, with the same kind of dates."
        )
    if hasattr(last.fit.model, "focus"):
        raise InputError("A FAVAR's factors are made anew in each round, so compare two VARs.")
    shared = [
        x
        for x in new.history
        if x in old.history and (x in old.aggregates) == (x in new.aggregates)
    ]
    if not shared:
        raise InputError("The two rounds have no series in common.")
    names, dates = chosen(series, shared), now.append(future_index(now, horizon))
    with silenced(DataWarning):
        stages = [x.select(names) for x in _stages(last, this, dates)]
    table, notes = _table(stages, units, yearly), []
    if changed := old.history.columns.symmetric_difference(new.history.columns).tolist():
        notes.append(f"Only one round has {listing(changed, 4)}. That counts as re-estimation.")
    usual = most_quoted(subjects(new.known[names], new.source)) if series is None else []
    return Comparison(table, (was[-1], now[-1]), tuple(notes), usual, stages)
