"""The forecasts behind a report: in published units, by period and by year, with scenarios."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from bvarjax.analysis.units import RATES, YEARLY, Converter, periods_a_year
from bvarjax.briefing.agenda import Agenda, Choices
from bvarjax.briefing.chances import chance_tables, usual_events
from bvarjax.briefing.scenario_specs import forecast_scenario, within
from bvarjax.core.checks import check_known, listing
from bvarjax.core.errors import DataError, DataWarning, InputError, SamplingError
from bvarjax.core.warn import silenced, warn
from bvarjax.data.sample.sample import Sample
from bvarjax.inference.specification import Specification
from bvarjax.report.outlook import Outlook, by_frequency, outlooks
from bvarjax.report.tables import Table, outlook_table
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.conversion import suspicions
from bvarjax.results.forecast.forecast import Forecast

_PERIODS_AHEAD = 4
CONDITIONS = "The conditions of forecast.csv"


def reaching(sample: Sample, horizon: int) -> int:
    """Lengthen a horizon until it ends the next period of every coarser series."""
    newest = sample.history.index[-1]
    following = (x.figures.last_valid_index() + 1 for x in sample.aggregates.values())
    return max([horizon, *((period.asfreq(newest.freq) - newest).n for period in following)])


def report_horizon(model: Specification, sample: Sample, horizon: int) -> int:
    """Reach the end of two whole calendar years, or as far as the exogenous series are known."""
    index, horizon = sample.history.index, reaching(sample, horizon)
    if (a_year := periods_a_year(index)) not in (1, 4, 12):
        return horizon
    wanted = max(horizon, 2 * a_year + (12 - index[-1].asfreq("M").month) * a_year // 12)
    future = model.extra_regressors(sample, len(sample.ragged) + wanted).iloc[-wanted:]
    return max(horizon, int(future.notna().all(axis=1).cumprod().sum()))


def _published(fitted: Forecast, units: Mapping[str, str]) -> Forecast:
    usual: Mapping[str, str] = {}
    with silenced(DataWarning, "Left out|These series look like"), contextlib.suppress(DataError):
        found = fitted.to_units("published")
        if not units and len(found.units) == fitted.history.shape[1]:
            return found
        usual = found.units
    return fitted.to_units({**usual, **units})


def published(fitted: Forecast, units: Mapping[str, str]) -> list[Forecast]:
    """Convert to `units`, and the other series to their usual ones, or else leave them be.

    There is one forecast for each frequency.
    """
    if any(unit in YEARLY for unit in units.values()):
        raise InputError("The report has calendar years already. Name a unit for its periods.")
    check_known("series", units, fitted.history.columns)
    return [
        _published(part, {name: x for name, x in units.items() if name in part.history})
        for part in by_frequency(fitted)
    ]


def yearly_units(units: Mapping[str, str]) -> dict[str, str]:
    yearly = dict.fromkeys(RATES, "calendar-growth") | {"levels": "calendar-average"}
    return {name: yearly.get(x, x) for name, x in units.items()}


def _by_year(periods: Forecast) -> Forecast | None:
    """Return the series that have figures by calendar year, unless the periods are years."""
    fitted = periods.fitted or periods
    if periods_a_year(fitted.history.index) not in (4, 12):
        return None
    units = yearly_units(periods.units)

    def converted(names: Sequence[str]) -> Forecast | None:
        with contextlib.suppress(DataError):
            return fitted.select(names).to_units({x: units[x] for x in names}, yearly=True)
        return None

    if whole := converted(list(units)):
        return whole
    possible = [name for name in units if converted([name])]
    return converted(possible) if possible else None


@dataclass(frozen=True, eq=False)
class View:
    """One forecast as a report shows it.

    Attributes:
        periods: The converted forecast, in one part for each frequency.
        shown: The headline series, and any that a scenario or judgement sets.
        notes: The warnings that making it gave.
    """

    fitted: Forecast
    periods: Sequence[Forecast]
    shown: list[str]
    events: Mapping[str, Choices]
    notes: Sequence[str]

    @property
    def units(self) -> dict[str, str]:
        return {name: unit for part in self.periods for name, unit in part.units.items()}

    @cached_property
    def years(self) -> list[Forecast]:
        return [found for part in self.periods if (found := _by_year(part))]

    @cached_property
    def by_period(self) -> dict[str, Outlook]:
        found: dict[str, Outlook] = {}
        for part in self.periods:
            history = {4: 20, 12: 60}.get(periods_a_year(part.history.index) or 0, 24)
            history = max(history, len(part.dates))
            found |= {x.name: x for x in outlooks(part, list(part.history), history)}
        return found

    @cached_property
    def by_year(self) -> dict[str, Outlook]:
        # All the series share one table, and so must start in the same year.
        history = max([2, *(part.nowcast.sizes["horizon"] + 1 for part in self.years)])
        found = (x for part in self.years for x in outlooks(part, list(part.history), history))
        return {x.name: x for x in found}

    def period_tables(self, names: Sequence[str], ahead: int | None = None) -> list[Table]:
        """Tabulate each frequency among the series."""
        tables = []
        for part in self.periods:
            if own := [self.by_period[name] for name in names if name in part.history]:
                a_year = periods_a_year(part.history.index) or 0
                heading = {1: "Years", 4: "Quarters", 12: "Months"}.get(a_year, "Periods")
                tables.append(outlook_table(heading if ahead else "All periods", own, ahead))
        return tables

    def tables(self, names: Sequence[str]) -> list[Table]:
        """Tabulate the next periods and, where there are any, the calendar years."""
        years = [self.by_year[name] for name in names if name in self.by_year]
        periods = self.period_tables(names, _PERIODS_AHEAD * (1 if years else 2))
        return [*periods, outlook_table("Calendar years", years, 3)] if years else periods

    @property
    def main_tables(self) -> list[Table]:
        return [*self.tables(self.shown), *chance_tables(self.events, self.fitted, _PERIODS_AHEAD)]


@dataclass(frozen=True, eq=False)
class Projections:
    """All that a report says of the future. A scenario that could not be met has its reason."""

    baseline: View
    scenarios: Mapping[str, View | str]
    # What a reader of the headline should know of its units.
    notes: Sequence[str]
    # What forecast.csv is cut from: the baseline, or the scenario of its own conditions.
    tabled: Forecast

    @property
    def views(self) -> dict[str, View]:
        return {name: x for name, x in self.scenarios.items() if isinstance(x, View)}


def _guesses(view: View, agenda: Agenda) -> list[str]:
    """Own up to what rests on nothing but the look of the numbers."""
    source, headline = view.fitted.source, view.shown
    told = {*source.codes, *agenda.report.get("units", {})}
    names = [
        x for x in headline if view.units[x] in RATES and x not in told and not source.usual(x)
    ]
    text = (
        f"Shown as growth because of a trend in the data: {listing(names)}. "
        "To see a level, name it in the report's `units`, as with --set report.units.NAME=levels."
    )
    parts = [x.fitted or x for x in view.periods]
    own = (Converter(x.history[k], x.source) for x in parts for k in headline if k in x.history)
    doubts = suspicions(own, view.units)
    remedy = "For growth rates, say what was applied, with `declare` or --applied NAME=log."
    return [text] * bool(names) + [" ".join([*doubts, remedy])] * bool(doubts)


def project(fit: Estimates, agenda: Agenda) -> Projections:
    """Simulate the baseline and each scenario once, as far ahead as any table reaches."""
    unreliable = tuple(fit.unreliable)
    horizon, seed = report_horizon(fit.model, fit.sample, agenda.horizon), agenda.seed
    with silenced() as warnings:
        tabled = fit.forecast(horizon, seed=seed, **agenda.adjusting)
    fitted, units = replace(tabled, unreliable=unreliable), agenda.report.get("units", {})
    periods, headline = published(fitted, units), agenda.headline(fit.sample)
    events = usual_events({k: x for part in periods for k, x in part.units.items()}) | agenda.events
    judged = list(dict.fromkeys([*headline, *agenda.judgement.get("adjustments", ())]))
    baseline = View(fitted, periods, judged, events, list(map(str, warnings)))

    def view(found: Forecast, cautions: Sequence[Warning]) -> View:
        """One baseline serves the whole report, and only the series that it shows are kept."""
        imposed = found.scenario.conditions["variable"] if found.scenario else []
        shown = list(dict.fromkeys([*headline, *imposed]))
        names = [*shown, *(x["series"] for x in events.values())]
        found = replace(found, unreliable=unreliable, baseline=fitted, _future=None).select(names)
        parts = [x.to_units({k: baseline.units[k] for k in x.history}) for x in by_frequency(found)]
        return View(found, parts, shown, events, list(map(str, cautions)))

    scenarios: dict[str, View | str] = {}
    if conditions := within(agenda.scenario, fit.sample, agenda.horizon):
        with silenced() as cautions:
            tabled = fit.forecast(horizon, seed=seed, warn=False, **conditions, **agenda.adjusting)
        scenarios[CONDITIONS], warnings = view(tabled, cautions), [*warnings, *cautions]
    for warning in warnings:  # They concern forecast.csv too, which has no place for them.
        warn(str(warning), type(warning))
    for name, table in agenda.scenarios.items():
        try:
            with silenced() as cautions:
                found = forecast_scenario(table, fit, fitted, seed, **agenda.adjusting)
        except (InputError, SamplingError) as error:  # The other results still stand.
            scenarios[name] = str(error)
        else:
            scenarios[name] = view(found, cautions)
    notes = [note for part in periods for note in part.notes] + _guesses(baseline, agenda)
    notes += agenda.notes
    return Projections(baseline, scenarios, notes, tabled)
