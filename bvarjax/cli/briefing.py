"""The forecasts behind a report: in published units, by period and by year, with scenarios."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from bvarjax.analysis.units import RATES, YEARLY, Converter, periods_a_year
from bvarjax.cli import config
from bvarjax.cli.aggregation import reaching
from bvarjax.cli.events import GDP, chance_tables, usual_events
from bvarjax.cli.plan import Plan
from bvarjax.cli.scenarios import forecast_scenario, within
from bvarjax.core.checks import check_known, listing
from bvarjax.core.errors import DataError, DataWarning, InputError, SamplingError
from bvarjax.data.sample import Sample
from bvarjax.inference.specification import Specification
from bvarjax.report.frequencies import by_frequency
from bvarjax.report.outlook import Outlook, outlooks
from bvarjax.report.tables import Table, outlook_table
from bvarjax.results.conversion import suspicions
from bvarjax.results.fit import Fit
from bvarjax.results.forecast import Forecast

# The usual headline series, each under the names that it goes by.
_USUAL = ((*GDP, "GDP"), ("CPIAUCSL", "CPI", "HICP"), ("UNRATE", "UNEMPLOYMENT"), ("FEDFUNDS",))
_MOST_HEADLINES = 12
_PERIODS_AHEAD = 4
CONDITIONS = "The conditions of forecast.csv"


def usual_headline(names: Sequence[str], plotted: Sequence[str] | None) -> list[str]:
    """Return the usual series, filled up to four with the plotted or the first ones."""
    known = {name.upper(): name for name in names}
    found = [own[0] for group in _USUAL if (own := [known[x] for x in group if x in known])]
    if plotted and not found:
        return list(plotted[:_MOST_HEADLINES])
    return list(dict.fromkeys([*found, *(plotted or names)]))[: len(_USUAL)]


def report_horizon(model: Specification, sample: Sample, horizon: int) -> int:
    """Reach the end of two whole calendar years, or as far as the exogenous series are known."""
    index, horizon = sample.history.index, reaching(sample, horizon)
    if (a_year := periods_a_year(index)) not in (1, 4, 12):
        return horizon
    wanted = max(horizon, 2 * a_year + (12 - index[-1].asfreq("M").month) * a_year // 12)
    future = model.extra_regressors(sample, len(sample.ragged) + wanted).iloc[-wanted:]
    return max(horizon, int(future.notna().all(axis=1).cumprod().sum()))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out|These series look like", DataWarning)
        yield


def _published(fitted: Forecast, units: Mapping[str, str]) -> Forecast:
    usual: Mapping[str, str] = {}
    with _quietly(), contextlib.suppress(DataError):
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


def _by_year(periods: Forecast) -> Forecast | None:
    """Return the series that have figures by calendar year, unless the periods are years."""
    fitted = periods.fitted or periods
    if periods_a_year(fitted.history.index) not in (4, 12):
        return None
    yearly = dict.fromkeys(RATES, "calendar-growth") | {"levels": "calendar-average"}
    units = {name: yearly.get(x, x) for name, x in periods.units.items()}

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
        notes: The warnings that making it gave.
    """

    fitted: Forecast
    periods: Sequence[Forecast]
    notes: Sequence[str] = ()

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


@dataclass(frozen=True, eq=False)
class Briefing:
    """All that a report says of the future. A scenario that could not be met has its reason."""

    baseline: View
    headline: list[str]
    events: Mapping[str, config.Table]
    scenarios: Mapping[str, View | str]
    # What a reader of the headline should know of its units.
    notes: Sequence[str]

    def tables(self, view: View) -> list[Table]:
        """Tabulate the headline series, any that a scenario sets, and the events."""
        events = chance_tables(self.events, view.fitted, _PERIODS_AHEAD)
        return [*view.tables(self.shown(view)), *events]

    def shown(self, view: View) -> list[str]:
        return self.headline if view is self.baseline else _with_imposed(self.headline, view.fitted)

    @property
    def views(self) -> dict[str, View]:
        return {name: x for name, x in self.scenarios.items() if isinstance(x, View)}


def _with_imposed(headline: Sequence[str], forecast: Forecast) -> list[str]:
    imposed = forecast.scenario.conditions["variable"] if forecast.scenario else []
    return list(dict.fromkeys([*headline, *imposed]))


@contextlib.contextmanager
def _noting() -> Iterator[list[str]]:
    """Collect the warnings, which belong beside the numbers."""
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: notes.append(str(message))
        yield notes


def _with_levels(fit: Fit, plan: Plan, levels: pd.DataFrame | None) -> Fit:
    """A fit of format 1 has no codes or levels of its own, so it takes those of its folder."""
    if fit.sample.source.codes or set(plan.codes.values()) <= {1}:
        return fit
    source = replace(fit.sample.source, levels=levels, codes=plan.codes)
    return replace(fit, sample=replace(fit.sample, source=source))


def _guesses(shown: View, headline: Sequence[str], plan: Plan) -> list[str]:
    """Own up to what rests on nothing but the look of the numbers."""
    source = shown.fitted.source
    told = {*source.codes, *plan.report.get("units", {})}
    names = [
        x for x in headline if shown.units[x] in RATES and x not in told and not source.usual(x)
    ]
    text = (
        f"Shown as growth because of a trend in the data: {listing(names)}. "
        "To see a level, run with --set report.units.NAME=levels."
    )
    parts = [x.fitted or x for x in shown.periods]
    own = (Converter(x.history[k], x.source) for x in parts for k in headline if k in x.history)
    doubts = suspicions(own, shown.units)
    remedy = "For growth rates, say what was applied, as with --applied NAME=log or NAME=log-diff."
    return [text] * bool(names) + [" ".join([*doubts, remedy])] * bool(doubts)


def brief(fit: Fit, plan: Plan, levels: pd.DataFrame | None = None) -> Briefing:
    unreliable, fit = tuple(fit.unreliable), _with_levels(fit, plan, levels)
    horizon = report_horizon(fit.model, fit.sample, plan.horizon)
    with _noting() as notes:
        fitted = replace(fit.forecast(horizon), unreliable=unreliable)
    baseline = View(fitted, published(fitted, plan.report.get("units", {})), notes)
    headline = plan.report.get("headline") or usual_headline(list(fit.data), plan.plotted)
    events = usual_events(baseline.units) | plan.events
    tables = dict(plan.scenarios)
    if plan.scenario.get("conditions"):
        own = {"condition_units": "fitted"} | within(plan.scenario, plan.horizon)
        if isinstance(units := own["condition_units"], dict):
            own["condition_units"] = dict.fromkeys(own["conditions"], "fitted") | units
        tables = {CONDITIONS: own} | tables
    scenarios: dict[str, View | str] = {}
    for name, table in tables.items():
        try:
            with _noting() as notes:
                found = forecast_scenario(table, fit, fitted)
        except (InputError, SamplingError) as error:  # The run's other results still stand.
            scenarios[name] = str(error)
            continue
        # One baseline serves the whole report, and only the series that it shows are kept.
        names = [*_with_imposed(headline, found), *(x["series"] for x in events.values())]
        found = replace(found, unreliable=unreliable, baseline=fitted).select(names)
        periods = [
            part.to_units({x: baseline.units[x] for x in part.history})
            for part in by_frequency(found)
        ]
        scenarios[name] = View(found, periods, notes)
    notes = [note for part in baseline.periods for note in part.notes]
    notes += _guesses(baseline, headline, plan)
    return Briefing(baseline, headline, events, scenarios, notes)
