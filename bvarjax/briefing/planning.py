"""Make a briefing's agenda, and refuse every mistake that shows before sampling."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from bvarjax.briefing.agenda import PANELS_A_PAGE, Agenda, Choices, stored_in, usual_headline
from bvarjax.briefing.chances import chances
from bvarjax.briefing.chapters.linkages import CONNECTEDNESS_KEYS, check_links
from bvarjax.briefing.projections import published, reaching, report_horizon
from bvarjax.briefing.scenario_specs import CONDITIONING, check_scenario, plan_judgement, within
from bvarjax.briefing.structural_specs import Instruments, plan_analysis
from bvarjax.core import checks, limits
from bvarjax.core.errors import naming
from bvarjax.data.sample.regressors import check_complete
from bvarjax.data.sample.sample import Sample
from bvarjax.data.series.transforms import DIFFERENCES
from bvarjax.inference.specification import Specification
from bvarjax.report.outlook import by_frequency
from bvarjax.results.forecast.forecast import QUANTILES, Forecast

BY_NAME = ("scenarios", "events", "structural", "granger")
# The sections that a briefing is made from, and their keys.
SECTIONS: dict[str, list[str] | None] = {
    "forecast": ["horizon", "quantiles", "plot", "units", *CONDITIONING],
    "report": ["title", "headline", "units", "previous"],
    "responses": ["shock", "horizon", "identification"],
    "connectedness": list(CONNECTEDNESS_KEYS),
    "judgement": None,
    **dict.fromkeys(BY_NAME),
}


def _flat(sample: Sample, horizon: int) -> Forecast:
    """Return a path on which nothing changes. It fails wherever the real forecast would."""
    history, codes = sample.history, sample.source.codes
    rows = horizon + sample.unsettled_rows + len(sample.ragged)
    newest = history.ffill().iloc[-1]
    for name, x in sample.aggregates.items():
        newest[name] = x.figures.iloc[-1] / x.weights(history.index).sum()
    still = [0.0 if DIFFERENCES[codes.get(name, 1)] else x for name, x in newest.items()]
    flat = Forecast.of(np.tile(still, (1, 1, rows, 1)), history, horizon)
    return replace(flat, source=sample.source, aggregates=sample.aggregates)._as_given()


def _with_report(
    agenda: Agenda, given: Mapping[str, Choices], sample: Sample, flat: Forecast
) -> Agenda:
    report, names = dict(given["report"]), list(flat.history)
    if not isinstance(report.get("title", ""), str):
        checks.refuse("report.title", report["title"], "text in quotes")
    if not isinstance(units := report.get("units", {}), dict):
        checks.refuse("report.units", units, 'units by series, like { GDPC1 = "year-on-year" }')
    with naming("The report's units"):
        published(flat, units)
    with naming("The headline"):
        others = agenda.plotted if "plot" in given["forecast"] else None
        report["headline"] = checks.chosen(
            report.get("headline", usual_headline(sample, others)), names
        )
    scenarios, events = dict(given["scenarios"]), dict(given["events"])
    for name, table in scenarios.items():
        # Unless they say otherwise, scenarios and events are in the units that the report shows.
        key = "condition_units" if "condition_units" in table else "units"
        if units and isinstance(table.get(key, {}), dict):
            scenarios[name] = table | {key: units | table.get(key, {})}
        with naming(f"Scenario {name!r}"):
            check_scenario(scenarios[name], flat)
    for name, table in events.items():
        events[name] = {"units": units.get(str(table.get("series")), "published")} | table
        with naming(f"Event {name!r}"):
            chances(events[name], flat)
    with naming("The judgement"):
        judgement = given["judgement"] and plan_judgement(given["judgement"], units, flat)
    return replace(agenda, report=report, scenarios=scenarios, events=events, judgement=judgement)


def make_agenda(
    model: Specification,
    sample: Sample,
    sections: Mapping[str, Choices],
    instruments: Instruments | None = None,
) -> Agenda:
    given = {name: sections.get(name, {}) for name in SECTIONS}
    for name, keys in SECTIONS.items():
        if not isinstance(given[name], dict):
            checks.refuse(name, given[name], f"a dict with keys among {keys}")
        checks.check_known(f"{name} key", given[name], keys or given[name])
    forecast, codes = given["forecast"], dict(sample.source.codes)
    checks.check_integer("horizon", horizon := forecast.get("horizon", 8), 1, limits.HORIZON)
    future = model.extra_regressors(sample, len(sample.ragged) + horizon)
    check_complete(future, "Add rows that hold its future values, or lower `horizon`.")
    scenario = {k: x for k, x in forecast.items() if k in CONDITIONING}
    within(scenario, sample, horizon)
    quantiles = checks.check_quantiles(forecast.get("quantiles", QUANTILES))
    agenda = Agenda(horizon, quantiles, [], forecast.get("units", "fitted"), codes, scenario, {})
    converted = agenda.convert(_flat(sample, reaching(sample, horizon)))
    possible = {name for part in by_frequency(converted) for name in part.history}
    names, wanted = [name for name in sample.history if name in possible], forecast.get("plot")
    plotted = names if wanted == "all" else checks.chosen(wanted, names, PANELS_A_PAGE)
    usual: Choices = {"shock": plotted[0], "horizon": 20, "identification": "generalised"}
    responses, kinds = usual | given["responses"], ["generalised", "cholesky", "long-run"]
    checks.check_integer("responses.horizon", responses["horizon"], 0, limits.HORIZON)
    checks.check_choice("identification", responses["identification"], kinds)
    responses["shocks"] = checks.chosen(responses.pop("shock"), sample.history.columns)[:1]
    analyses, first = {}, plotted[:PANELS_A_PAGE]
    for name, table in given["structural"].items():
        with naming(f"[structural.{name}]"):
            analyses[name] = plan_analysis(table, model, sample, first, instruments)
    check_links(given["connectedness"], given["granger"], sample, model.order)
    agenda = replace(agenda, plotted=plotted, responses=responses, structural=analyses)
    agenda = replace(agenda, connectedness=given["connectedness"], granger=given["granger"])
    return _with_report(
        agenda, given, sample, _flat(sample, report_horizon(model, sample, horizon))
    )


def agenda_in(folder: Path, model: Specification, sample: Sample) -> Agenda:
    """Return a folder's agenda. One that has lost it gets that of a run with no options."""
    stored = stored_in(folder)
    return Agenda.load(stored) if stored else make_agenda(model, sample, {})
