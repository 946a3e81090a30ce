"""A briefing's structural analyses: responses, variance shares, history and shocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from bvarjax.analysis.units import periods_a_year
from bvarjax.briefing.agenda import Agenda, Choices
from bvarjax.briefing.briefing import Chapter, not_computed
from bvarjax.briefing.structural_specs import EXOGENOUS, scheme_of
from bvarjax.core.checks import listing
from bvarjax.core.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
from bvarjax.core.warn import silenced
from bvarjax.data.frames import time_labels
from bvarjax.report.numbers import quantile_name, wrapped
from bvarjax.report.page import InlineChart, Section, Verdict, png
from bvarjax.report.structural_tables import horizon_table, named_frame, paths_of, shock_name
from bvarjax.report.tables import Table
from bvarjax.report.workbook import Worksheet, list_sheet, tables_sheet
from bvarjax.results.estimates import Estimates
from bvarjax.results.structural.computing import SPARSE
from bvarjax.results.structural.structural import Structural, renamed

PARTS = ("responses", "shares", "history", "shocks")
FILES = tuple(f"structural_{part}.csv" for part in PARTS)
_KEY = (
    "Each figure is the median, and the range under it holds 68% of the draws. The fans hold 68% "
    "and 90%. Responses count the time since the shock, and shares count its own period too."
)
_HISTORY_KEY = (
    "The history is that of the posterior mean. The baseline is where the series would have gone "
    "with no shocks, and the coloured parts add up to the gap between the data and that baseline."
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that is shown for one identification. Shocks that overlap have no `history`, and
    exogenous series have no `shares` either."""

    responses: Structural
    shares: Structural | None
    history: Structural | None
    # The long table of each of the `PARTS` that it has.
    frames: dict[str, pd.DataFrame]
    # Which values of the fitted periods are the model's estimates, and not published.
    estimated: pd.DataFrame
    verdict: Verdict

    @property
    def periods(self) -> pd.Index:
        return self.estimated.index

    @property
    def history_notes(self) -> list[str]:
        notes = [f"{_HISTORY_KEY} It ends in {self.periods[-1]}, the last period that was fitted."]
        if names := [self.responses.titles[k] for k, x in self.estimated.items() if x.any()]:
            notes.append(
                f"Values that are not published are estimates here, for: {listing(names)}."
            )
        return notes

    @property
    def names(self) -> list[str]:
        return list(map(str, self.responses.draws["shock"].values))

    def tables(self, shock: str) -> list[Table]:
        a_year, title = periods_a_year(self.periods), shock_name(self.responses, shock)
        tables = [horizon_table(f"Responses to {title}", paths_of(self.responses, shock), a_year)]
        if self.shares is not None:
            paths = paths_of(self.shares, shock)
            tables.append(horizon_table(f"Share due to {title}", paths, a_year, True))
        return tables


def _verdict(fit: Estimates, responses: Structural, history: Structural | None) -> Verdict:
    warned = dict.fromkeys((*responses.warnings, *(history.warnings if history else ())))
    troubles = [*warned, *[SPARSE] * (SPARSE in responses.notes)]
    if not fit.converged:
        troubles.append("The estimation has not been shown to converge.")
    if troubles:
        return Verdict(" ".join(["Use with care.", *troubles]), False)
    return Verdict("No check failed. The results hold only if the assumptions above do.", True)


def _of_exogenous(fit: Estimates, table: Choices, levels: Sequence[float]) -> Analysis:
    keys = ("horizon", "shocks", "path", "series", "cumulative", "units")
    given: Choices = {"units": "levels"} | {key: table[key] for key in keys if key in table}
    found = replace(fit.exogenous_responses(**given), unreliable=tuple(fit.unreliable))
    estimated = fit.sample.sampled.iloc[fit.model.order :]
    frames = {PARTS[0]: named_frame(found, levels)}
    return Analysis(found, None, None, frames, estimated, _verdict(fit, found, None))


def _analyse(fit: Estimates, table: Choices, levels: Sequence[float]) -> Analysis:
    if table.get("identification") == EXOGENOUS:
        return _of_exogenous(fit, table, levels)
    scheme, periods = scheme_of(table, fit.data.index), fit.data.index[fit.model.order :]
    chosen = {key: table[key] for key in ("shocks", "time", "seed") if key in table}
    shown = chosen | {key: table[key] for key in ("series", "cumulative") if key in table}
    sized = {key: table[key] for key in ("scale", "scale_by") if key in table}
    units, names, history = table.get("units", "levels"), table.get("names", {}), None
    responses = fit.irf(table["horizon"], scheme, units=units, **shown, **sized)
    shares = fit.variance_decomposition(table["horizon"], scheme, units=units, **shown)
    if scheme.orthogonal:
        units = table.get("units", "published")
        history = fit.historical_decomposition(scheme, units=units, **shown).rename_shocks(names)
    sizes = fit.shocks(scheme, **chosen).assign_coords(shock=renamed(table["shocks"], names))
    sizes = sizes.quantile(list(levels), ("chain", "draw"))
    columns = {quantile_name(float(x["quantile"])): x.T.to_series() for x in sizes}
    verdict = _verdict(fit, responses, history)
    notes = tuple(x for x in responses.notes if x != SPARSE)  # The verdict has that one.
    responses, shares = (
        replace(x.rename_shocks(names), unreliable=tuple(fit.unreliable), notes=notes)
        for x in (responses, shares)
    )
    estimated = fit.sample.sampled.loc[periods, table["series"]]
    results = zip(PARTS, (responses, shares, history), strict=False)
    frames = {part: named_frame(x, levels) for part, x in results if x is not None}
    frames["shocks"] = pd.DataFrame(columns).reset_index()
    return Analysis(responses, shares, history, frames, estimated, verdict)


def _sections(name: str, one: Analysis, ranking: int | None) -> Iterator[Section]:
    for place, shock in enumerate(one.names):
        charts = [InlineChart.of(path) for path in paths_of(one.responses, shock)]
        title = f"Shocks: {name}" + f", {shock_name(one.responses, shock)}" * (len(one.names) > 1)
        lines, verdict = ((), None) if place else (one.responses.notes, one.verdict)
        images = {}
        if ranking is not None:
            images["The responses, ranked"] = png(one.responses.plot_ranking(ranking, shock))
        yield Section(title, lines, verdict, "", one.tables(shock), charts, (), images, [_KEY])
    if one.history is not None:
        images = {"What each shock added to each series in the past": png(one.history.plot())}
        yield Section(f"History: {name}", images=images, notes=one.history_notes)


def _by_period(history: Structural, estimated: pd.DataFrame) -> pd.DataFrame:
    """Spread the central parts over columns, as a stacked chart in a spreadsheet needs them."""
    assert history.central is not None
    parts: pd.DataFrame = history.central.stack(row=("variable", "time")).T.to_pandas()
    labels = parts.index.to_frame(index=False)
    labels.insert(1, "name", labels["variable"].map(history.titles))
    labels.insert(2, "unit", labels["variable"].map(history.units))
    labels["estimated"] = estimated.to_numpy().T.ravel().tolist()
    parts = parts.rename(columns=lambda shock: shock_name(history, shock))
    parts.insert(0, "data", parts.sum(axis=1, skipna=False), allow_duplicates=True)
    return pd.concat([labels, parts.reset_index(drop=True)], axis=1)


def _sheets(name: str, one: Analysis) -> Iterator[Worksheet]:
    lines = [f"Shocks: {name}", *one.responses.notes, one.verdict.text]
    yield tables_sheet(name, lines, [x for shock in one.names for x in one.tables(shock)])
    frames = dict(one.frames)
    if one.history is not None:
        frames["history"] = _by_period(one.history, one.estimated)
    dates = dict(zip(time_labels(one.periods), one.periods, strict=True))
    for part, frame in frames.items():
        dated = frame.assign(time=frame["time"].map(dates)) if "time" in frame else frame
        yield list_sheet(f"{name[:20]} {part}", dated)


def chapter(fit: Estimates, agenda: Agenda) -> Chapter:
    """An analysis that fails has its reason instead, and the other results still stand."""
    sections, sheets, texts, frames = list[Section](), list[Worksheet](), [], {}
    for name, table in agenda.structural.items():
        try:
            with silenced(ConvergenceWarning), silenced(DataWarning):  # The verdict tells.
                one = _analyse(fit, {"seed": agenda.seed} | table, agenda.quantiles)
        except (InputError, SamplingError) as error:
            failed = not_computed(f"Shocks: {name}", error)
            sections += failed.sections
            texts += [failed.text]
            continue
        sections += _sections(name, one, table.get("ranking"))
        sheets += _sheets(name, one)
        texts += [wrapped(f"Shocks: {name}", *one.responses.notes, one.verdict.text)]
        texts += [str(one.tables(shock)[0]) for shock in one.names]
        frames[name] = one.frames
    files = {
        file: pd.concat(own, names=["analysis"]).reset_index(0)
        for part, file in zip(PARTS, FILES, strict=True)
        if (own := {name: x[part] for name, x in frames.items() if part in x})
    }
    return Chapter(sections, sheets, files, "\n\n".join(texts))
