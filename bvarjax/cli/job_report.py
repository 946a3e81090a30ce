"""A run's briefing as the sections of a page, the sheets of a workbook and text."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bvarjax.analysis.diagnostics import failures
from bvarjax.cli import nowcast_report
from bvarjax.cli.briefing import Briefing, View
from bvarjax.cli.plan import Plan
from bvarjax.core.checks import listing
from bvarjax.report.page import Chart, Entry, Section, Verdict
from bvarjax.report.sheets import forecast_sheet, long_table
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.text import wrapped
from bvarjax.report.workbook import Sheet, tables_sheet
from bvarjax.results.fit import Fit

_KEY = (
    "Each forecast is the median. The range under it holds 68% of the outcomes. "
    "The fans hold 68% and 90%."
)
_SCENARIO_KEY = (
    "The fans are the scenario's, and the dashed line is the baseline's median. Unless it names "
    "its shocks, a scenario shows what tends to go with these values, and not what they cause."
)


def heading(fit: Fit, plan: Plan) -> tuple[str, str]:
    """Return the report's title, and the line under it."""
    newest = fit.sample.history.index[-1]
    newest = newest if isinstance(newest, pd.Period) else f"row {newest}"
    span = f"{fit.data.index[0]} to {fit.sample.history.index[-1]}"
    title = plan.report.get("title") or f"Forecast from {newest}"
    return title, f"A Bayesian VAR of {fit.data.shape[1]} series, with data from {span}."


def trust(fit: Fit, briefing: Briefing) -> Verdict:
    """Say in one line how far the headline can be relied on."""
    title, failed = fit.sample.source.title, fit.unreliable
    if failed:
        shown = [title(name) for name in briefing.headline if name in failed]
        rest = len(failed) - len(shown)
        if not shown:
            text = f"The headline series converged, but {rest} of the others did not, and are"
            return Verdict(f"Use with care. {text} marked as unreliable.", False)
        names = listing(shown) + f", and {rest} other series" * bool(rest)
        return Verdict(
            f"Not ready to use. The run ended before these had converged: {names}.", False
        )
    if not fit.converged:
        return Verdict("Not ready to use. The estimation has not been shown to converge.", False)
    if briefing.baseline.notes:
        return Verdict(f"Use with care. {briefing.baseline.notes[0]}", False)
    done = {
        "exact": "The estimates are exact",
        "variational": "The estimates are approximate, so the ranges may be too narrow",
    }.get(fit.settings.method, "The estimation converged for every series")
    return Verdict(f"{done}. The forecast assumes that past patterns hold.", True)


def _set_aside(fit: Fit) -> list[str]:
    lines = [x for x in fit.describe() if x.startswith("Set aside as extreme")]
    return [f"{x} So the ranges hardly allow for another such event." for x in lines]


def _told(view: View) -> tuple[list[str], Verdict]:
    """Return what a scenario imposed, and how plausible it is."""
    scenario = view.fitted.scenario
    if scenario is None:
        return [], Verdict("It imposes nothing, so it is the baseline.", True)
    is_good = scenario.verdict.startswith("Plausible") and not view.notes
    return list(scenario.lines), Verdict(" ".join([scenario.verdict, *view.notes]), is_good)


def _forecast_sections(fit: Fit, briefing: Briefing) -> Iterator[Section]:
    def charts(view: View) -> list[Chart]:
        return [Chart.of(view.by_period[name]) for name in briefing.shown(view)]

    base = briefing.baseline
    yield Section(
        "Outlook",
        verdict=trust(fit, briefing),
        tables=briefing.tables(base),
        charts=charts(base),
        notes=[" ".join([_KEY, *_set_aside(fit)]), *briefing.notes],
    )
    yield from nowcast_report.sections(fit, briefing)
    for name, view in briefing.scenarios.items():
        if isinstance(view, str):
            yield Section(f"Scenario: {name}", verdict=Verdict(f"Not computed. {view}", False))
            continue
        yield Section(
            f"Scenario: {name}",
            *_told(view),
            tables=briefing.tables(view),
            charts=charts(view),
            notes=[_SCENARIO_KEY, *view.fitted.notes],
        )
    entries = [Entry(k, Chart.of(x), base.tables([k])) for k, x in base.by_period.items()]
    yield Section("All series", entries=entries)


def _volatility_moves(fit: Fit, names: Sequence[str]) -> bool:
    paths = fit.volatility(names).values
    return bool((np.ptp(paths, axis=2) > 1e-9 * paths.max(axis=2)).any())


def _mixing(fit: Fit) -> Table:
    failed = failures(fit.diagnostics())
    rows = [
        Row(
            fit.sample.source.title(name),
            [quantity, Cell(x.rhat, 2), Cell(x.ess_bulk, 0), Cell(x.ess_tail, 0)],
            unreliable=name in fit.unreliable,
        )
        for (quantity, name), x in failed.sort_values("rhat", ascending=False).iterrows()
    ]
    return Table("Series", ["quantity", "R-hat", "bulk ESS", "tail ESS"], rows)


def sections(
    fit: Fit, plan: Plan, briefing: Briefing, images: Mapping[str, bytes]
) -> list[Section]:
    """Return the forecasts, and then how they were made. `images` are the run's PNG files."""

    def shown(*starts: str) -> dict[str, bytes]:
        return {name: image for name, image in images.items() if name.startswith(starts)}

    model, *lines = fit.describe()
    split, title = lines.index(fit.convergence) - 1, fit.sample.source.title
    dropped = [Row(title(name), [why]) for name, why in fit.sample.dropped_series.items()]
    shock = (
        f"{plan.responses['identification'].capitalize()} responses to a shock of one standard "
        f"deviation in {title(plan.responses['shocks'][0])}. The series are as they were fitted."
    )
    found = [
        *_forecast_sections(fit, briefing),
        Section("Model", code=model, images=shown("grid")),
        Section("Sample", lines[:split], tables=[Table("Series left out", ["reason"], dropped)]),
        Section("Diagnostics", lines[split:], tables=[_mixing(fit)]),
        Section("Responses", [shock], images=shown("responses")),
    ]
    if _volatility_moves(fit, next(iter(plan.pages.values()))):
        found.append(Section("Volatility", images=shown("volatility", "factor_volatility")))
    return [*found, Section("Coefficients", images=shown("coefficients", "loadings"))]


def sheets(fit: Fit, plan: Plan, briefing: Briefing) -> list[Sheet]:
    base = briefing.baseline
    lines = [*heading(fit, plan), trust(fit, briefing).text, *briefing.notes]
    found = [tables_sheet("Outlook", lines, briefing.tables(base))]
    for name, view in briefing.views.items():
        told, verdict = _told(view)
        whole = view.period_tables(briefing.shown(view))
        lines = [f"Scenario: {name}", *told, verdict.text]
        found.append(tables_sheet(name, lines, [*briefing.tables(view), *whole]))
    found.append(forecast_sheet("All periods", base.periods, plan.quantiles))
    if base.years:
        found.append(forecast_sheet("All years", base.years, plan.quantiles))
    return [*found, tables_sheet("Model", fit.describe())]


def outlook_frame(briefing: Briefing, levels: Sequence[float]) -> pd.DataFrame:
    """List every figure of the report. The baseline's rows have an empty `scenario`."""
    frame = pd.concat(
        long_table(forecast, levels).assign(
            scenario=name, unreliable=lambda x, own=view.fitted: x["variable"].isin(own.unreliable)
        )
        for name, view in [("", briefing.baseline), *briefing.views.items()]
        for forecast in (*view.periods, *view.years)
    )
    last = frame.columns.drop(["scenario", "date", "baseline_q50"], errors="ignore")
    return frame[["scenario", *last]]


def summary(fit: Fit, briefing: Briefing) -> str:
    """Return the scenarios and then the headline, which a terminal leaves in view."""

    parts = []
    for name, view in briefing.scenarios.items():
        if isinstance(view, str):
            parts.append(wrapped(f"Scenario: {name}", f"Not computed. {view}"))
            continue
        told, verdict = _told(view)
        parts += [wrapped(f"Scenario: {name}", *told, verdict.text)]
        parts += [str(view.tables(briefing.shown(view))[-1])]
    parts.append(wrapped("Outlook (medians)", trust(fit, briefing).text, *briefing.notes))
    return "\n\n".join([*parts, *map(str, briefing.tables(briefing.baseline))])
