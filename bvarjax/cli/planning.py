"""Make a run's plan from its config, and refuse every mistake that shows before sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bvarjax.cli.aggregation import reaching
from bvarjax.cli.briefing import published, report_horizon, usual_headline
from bvarjax.cli.config import Config, load_levels
from bvarjax.cli.events import chances
from bvarjax.cli.plan import FROM_LEVELS, PANELS_A_PAGE, Plan
from bvarjax.cli.scenarios import CONDITIONING, check_scenario
from bvarjax.cli.structural_config import plan_analyses
from bvarjax.core import limits
from bvarjax.core.checks import check_choice, check_integer, check_quantiles, chosen, refuse
from bvarjax.core.errors import naming
from bvarjax.data.sample import Sample
from bvarjax.data.transforms import DIFFERENCES
from bvarjax.inference.specification import Specification
from bvarjax.report.frequencies import by_frequency
from bvarjax.results.conditions import read_conditions
from bvarjax.results.forecast import QUANTILES, Forecast


def _flat(sample: Sample, horizon: int) -> Forecast:
    """Return a path on which nothing changes. It fails wherever the real forecast would."""
    history, codes = sample.history, sample.source.codes
    rows = horizon + sample.unsettled_rows + len(sample.ragged)
    newest = history.ffill().iloc[-1]
    for name, x in sample.aggregates.items():
        newest[name] = x.figures.iloc[-1] / x.weights(history.index).sum()
    still = [0.0 if DIFFERENCES[codes.get(name, 1)] else x for name, x in newest.items()]
    flat = Forecast.of(np.tile(still, (1, 1, rows, 1)), history, horizon)
    return replace(flat, source=sample.source, aggregates=sample.aggregates)


def _with_report(plan: Plan, config: Config, flat: Forecast) -> Plan:
    report, names = dict(config.report), list(flat.history)
    if not isinstance(report.get("title", ""), str):
        refuse("report.title", report["title"], "text in quotes")
    if not isinstance(report.get("units", {}), dict):
        refuse("report.units", report["units"], 'units by series, like { GDPC1 = "year-on-year" }')
    with naming("[report]"):
        published(flat, report.get("units", {}))
        others = plan.plotted if "plot" in config.forecast else None
        report["headline"] = chosen(report.get("headline", usual_headline(names, others)), names)
    scenarios, events, units = dict(config.scenarios), dict(config.events), report.get("units", {})
    for name, table in config.scenarios.items():
        # Unless they say otherwise, scenarios and events are in the units that the report shows.
        key = "condition_units" if "condition_units" in table else "units"
        if units and isinstance(table.get(key, {}), dict):
            scenarios[name] = table | {key: units | table.get(key, {})}
        with naming(f"Scenario {name!r}"):
            check_scenario(scenarios[name], flat)
    for name, table in config.events.items():
        events[name] = {"units": units.get(str(table.get("series")), "published")} | table
        with naming(f"Event {name!r}"):
            chances(events[name], flat)
    return replace(plan, report=report, scenarios=scenarios, events=events)


def make_plan(
    config: Config, model: Specification, sample: Sample, codes: dict[str, int]
) -> tuple[Plan, pd.DataFrame | None]:
    """Return the plan, and the levels if its units need them."""
    horizon, units = config.forecast.get("horizon", 8), config.forecast.get("units", "fitted")
    check_integer("horizon", horizon, 1, limits.HORIZON)
    quantiles = check_quantiles(config.forecast.get("quantiles", QUANTILES))
    scenario = {k: x for k, x in config.forecast.items() if k in CONDITIONING}
    first = 1 - sample.unsettled_rows - len(sample.ragged) if sample.aggregates else None
    read_conditions(
        sample.history,
        sample.source,
        horizon,
        first=first,
        aggregates=sample.aggregates,
        **scenario,
    )
    plan = Plan(horizon, quantiles, [], units, codes, scenario, {})
    levels = load_levels(config.data) if units in FROM_LEVELS else None
    converted = plan.convert(_flat(sample, reaching(sample, horizon)), levels)
    possible = {name for part in by_frequency(converted) for name in part.history}
    names = [name for name in sample.history if name in possible]
    wanted = config.forecast.get("plot")
    plotted = list(names) if wanted == "all" else chosen(wanted, names, PANELS_A_PAGE)
    responses = {
        "shock": plotted[0],
        "horizon": 20,
        "identification": "generalised",
    } | config.responses
    check_integer("responses.horizon", responses["horizon"], 0, limits.HORIZON)
    check_choice(
        "identification", responses["identification"], ["generalised", "cholesky", "long-run"]
    )
    responses["shocks"] = chosen(responses.pop("shock"), sample.history.columns)[:1]
    structural = plan_analyses(config, model, sample, plotted[:PANELS_A_PAGE])
    plan = replace(plan, plotted=plotted, responses=responses, structural=structural)
    return _with_report(plan, config, _flat(sample, report_horizon(model, sample, horizon))), levels
