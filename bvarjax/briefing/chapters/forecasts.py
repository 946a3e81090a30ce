"""The chapters on the future: the outlook, each scenario, and all the series."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bvarjax.briefing.agenda import Agenda
from bvarjax.briefing.briefing import Chapter, Content, not_computed
from bvarjax.briefing.projections import Projections, View, reaching
from bvarjax.core.checks import listing
from bvarjax.data.time.periods import describe_frequency
from bvarjax.report.long_table import forecast_sheet, joined, long_table
from bvarjax.report.numbers import wrapped
from bvarjax.report.outlook import Outlook, by_frequency
from bvarjax.report.page import Entry, InlineChart, Section, Verdict, png
from bvarjax.report.tables import differences
from bvarjax.report.workbook import tables_sheet
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.forecast import Forecast

_KEY = (
    "Each forecast is the median. The range under it holds 68% of the outcomes. "
    "The fans hold 68% and 90%."
)
_ASIDE = "So the ranges hardly allow for another such event."
_SCENARIO_KEY = (
    "Under each median are its 68% range, the baseline's median and the difference from that. The "
    "fans are the scenario's, and the dashed line is the baseline's median. Unless it names its "
    "shocks, a scenario shows what tends to go with these values, and not what they cause."
)
_JUDGEMENT_KEY = "The dashed line, and the last figure in each cell, are the model's own median."
_INERT = (
    "The other headline series hardly move. This model is built to forecast, and shrinks most "
    "effects across series to nearly zero. For such questions, use --set model.purpose=policy, or "
    'recommended(data, purpose="policy").'
)
# In shares of the baseline's 68% range: a move that is clear, and one that hardly shows.
_CLEAR_MOVE, _HARDLY = 0.25, 0.2


def _estimation(fit: Estimates, ahead: Projections) -> Verdict:
    title, failed = fit.sample.source.title, fit.unreliable
    if failed:
        shown = [title(name) for name in ahead.baseline.shown if name in failed]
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
    if ahead.baseline.notes:
        return Verdict(f"Use with care. {ahead.baseline.notes[0]}", False)
    done = {
        "exact": "The estimates are exact",
        "variational": "The estimates are approximate, so the ranges may be too narrow",
    }.get(fit.settings.method, "The estimation converged for every series")
    checked = "The checks found nothing implausible in the headline forecasts"
    return Verdict(f"{checked}. {done}. The forecast assumes that past patterns hold.", True)


def _shown_cautions(view: View) -> list[str]:
    return [x for name in view.shown for x in view.fitted._cautions.get(name, ())]


def _trust(fit: Estimates, ahead: Projections) -> Verdict:
    """Say how far the headline can be relied on, from the estimation and from the forecast."""
    verdict, view = _estimation(fit, ahead), ahead.baseline
    if own := _shown_cautions(view):
        opening = "Use with care." if verdict.is_good else verdict.text
        verdict = Verdict(" ".join([opening, "The forecast is implausible in part.", *own]), False)
    others = [view.fitted.title(name) for name in view.fitted._cautions if name not in view.shown]
    more = f" Outside the headline, there are cautions on {listing(others, 4)}." * bool(others)
    return verdict._replace(text=verdict.text + more)


def cautions(view: View) -> Chapter:
    found = view.fitted.cautions
    if found == _shown_cautions(view):  # The verdict has said it all.
        return Chapter()
    return Chapter([Section("Cautions", found)], [tables_sheet("Cautions", found)])


def _charts(view: View) -> list[InlineChart]:
    return [InlineChart.of(view.by_period[name]) for name in view.shown]


def _judgement(view: View, reason: str) -> list[str]:
    if (found := view.fitted.scenario) is None:
        return []
    return [" ".join(["This outlook includes judgement.", reason]).strip(), *found.describe()]


def outlook(fit: Estimates, ahead: Projections, heading: Sequence[str], reason: str) -> Chapter:
    verdict, tables = _trust(fit, ahead), ahead.baseline.main_tables
    aside = [x for x in fit.describe() if x.startswith("Set aside as extreme")]
    judged, charts = _judgement(ahead.baseline, reason), _charts(ahead.baseline)
    key = " ".join([_KEY, *[_JUDGEMENT_KEY] * bool(judged), *(f"{x} {_ASIDE}" for x in aside)])
    lines, notes = [*judged, verdict.text, *ahead.notes], [key, *ahead.notes]
    return Chapter(
        [Section("Outlook", judged, verdict, tables=tables, charts=charts, notes=notes)],
        [tables_sheet("Outlook", [*heading, *lines], tables)],
        text="\n\n".join([wrapped("Outlook (medians)", *lines), *map(str, tables)]),
        rank=1,
    )


def _moves(outlook: Outlook) -> float:
    """Return the median's largest move, as a share of the baseline's 68% range."""
    assert outlook.baseline is not None
    _, low, middle, high, _ = outlook.baseline[:, outlook.is_open]
    gaps = abs(outlook.bands[2, outlook.is_open] - middle)
    return float(np.max(gaps / np.where(high > low, high - low, np.inf), initial=0))


def _is_inert(fit: Estimates, view: View, imposed: Collection[str]) -> bool:
    """Whether a sparse prior leaves the other headline series where they were."""
    own, others = (
        [_moves(view.by_period[x]) for x in view.shown if (x in imposed) == side]
        for side in (True, False)
    )
    if not (fit.model.prior.selects and own and others):
        return False
    return max(own) > _CLEAR_MOVE and max(others) < _HARDLY * min(max(own), 1)


def scenario(fit: Estimates, name: str, view: View | str) -> Chapter:
    title = f"Scenario: {name}"
    if isinstance(view, str):
        return not_computed(title, view)
    told: Sequence[str] = ()
    verdict = Verdict("It imposes nothing, so it is the baseline.", True)
    if found := view.fitted.scenario:
        doubts = [*view.notes, *_shown_cautions(view)]
        doubts += [_INERT] * _is_inert(fit, view, set(found.conditions["variable"]))
        is_good = found.verdict.startswith("Plausible") and not doubts
        told, verdict = found.lines, Verdict(" ".join([found.verdict, *doubts]), is_good)
    lines, tables, shown = [title, *told, verdict.text], view.main_tables, view.shown
    notes, printed = [_SCENARIO_KEY, *view.fitted.notes], view.tables(shown)[-1]
    return Chapter(
        [Section(title, told, verdict, tables=tables, charts=_charts(view), notes=notes)],
        [tables_sheet(name, lines, [*tables, *view.period_tables(shown)])],
        text=f"{wrapped(*lines)}\n\n{printed}\n\n{differences(printed)}",
    )


def _outlook_frame(ahead: Projections, levels: Sequence[float]) -> pd.DataFrame:
    """List every figure of the report. The baseline's rows have an empty `scenario`."""
    frame = pd.concat(
        long_table(forecast, levels).assign(
            scenario=name, unreliable=lambda x, own=view.fitted: x["variable"].isin(own.unreliable)
        )
        for name, view in [("", ahead.baseline), *ahead.views.items()]
        for forecast in (*view.periods, *view.years)
    )
    if ahead.baseline.fitted._is_judged:
        frame["model_q50"] = frame["baseline_q50"].where(frame["scenario"] == "")
    last = frame.columns.drop(["scenario", "date", "baseline_q50"], errors="ignore")
    return frame[["scenario", *last]].reset_index(drop=True)


def _cut(forecast: Forecast, horizon: int) -> Forecast:
    paths, baseline = forecast.paths.sel(horizon=slice(horizon)), forecast.baseline
    return replace(forecast, paths=paths, baseline=baseline and _cut(baseline, horizon))


def _tabled(whole: Forecast, agenda: Agenda, reach: int) -> dict[str, Content]:
    """Return forecast.csv and its like. Coarser series and the fan charts go as far as `reach`."""
    forecast, levels = agenda.convert(_cut(whole, agenda.horizon)), agenda.quantiles
    files: dict[str, Content] = {"forecast.csv": forecast.to_frame(levels)}
    if forecast.nowcast.size:
        files["nowcast.csv"] = forecast.to_frame(levels, nowcast=True)
    if reach > agenda.horizon:
        forecast = agenda.convert(_cut(whole, reach))
    for part in by_frequency(forecast, list(forecast.aggregates)) if forecast.aggregates else ():
        rows = [part.to_frame(levels, nowcast=True)] if part.nowcast.size else []
        rows += [part.to_frame(levels)] if part.draws.size else []
        name = f"{describe_frequency(part.history.index)}_forecast.csv"
        files[name] = joined(rows).sort_values("variable", kind="stable")
    return files | {name: png(forecast.plot(names)) for name, names in agenda.pages.items()}


def all_series(fit: Estimates, ahead: Projections, agenda: Agenda) -> Chapter:
    base, levels = ahead.baseline, agenda.quantiles
    entries = [Entry(k, InlineChart.of(x), base.tables([k])) for k, x in base.by_period.items()]
    parts = {"All periods": base.periods, "All years": base.years}
    files = _tabled(ahead.tabled, agenda, reaching(fit.sample, agenda.horizon))
    return Chapter(
        [Section("All series", entries=entries)],
        [forecast_sheet(name, x, levels) for name, x in parts.items() if x],
        files | {"outlook.csv": _outlook_frame(ahead, levels)},
    )
