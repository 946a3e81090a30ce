"""The files that `bvarjax run` makes of a fit."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.cli import job_report, nowcast_report, structural_report
from bvarjax.cli.aggregation import reaching
from bvarjax.cli.briefing import brief
from bvarjax.cli.plan import FROM_LEVELS, KEPT_PLAN, PANELS_A_PAGE, RUN, Plan
from bvarjax.core.files import atomic, check_free, write_csv
from bvarjax.core.folder import Folder
from bvarjax.data.periods import describe_frequency
from bvarjax.report.frequencies import by_frequency
from bvarjax.report.page import Section, write_page
from bvarjax.report.sheets import joined
from bvarjax.report.workbook import Sheet, write_workbook
from bvarjax.results.fit import Fit
from bvarjax.results.forecast import Forecast
from bvarjax.storage.fit_file import read_table

TABLES = (
    "fit.nc",
    "summary.txt",
    "diagnostics.csv",
    "left_out.csv",
    "outliers.csv",
    "forecast.csv",
    "nowcast.csv",
    "responses.csv",
    "responses.png",
    "report.html",
    "forecast.xlsx",
    "outlook.csv",
    "quarterly_forecast.csv",
    "annual_forecast.csv",
    "monthly_estimates.csv",
    "quarterly_estimates.csv",
    *structural_report.FILES,
    KEPT_PLAN,
)
# Each plot of a fit, and the variable of the posterior that it needs.
PLOTS = {
    "coefficients": "coefficients",
    "volatility": "coefficients",
    "loadings": "loadings",
    "factor_volatility": "loadings",
    "grid": "grid_probability",
}
Say = Callable[[str], None]


def outputs(plan: Plan) -> list[str]:
    """Return the names of the files that a run may write."""
    return [*TABLES, *(f"{name}.png" for name in PLOTS), *plan.pages]


def check_empty(out: Folder, names: Iterable[str]) -> None:
    """Refuse a folder that has results, or a user's file with one of these names."""
    for name in [*out.names, *names]:
        check_free(out.path / name, overwrite=False)


def write_run(fit: Fit, folder: Folder, say: Say) -> None:
    """Write the results of the folder's run, as its stored plan says, and only then speak."""
    out = folder.path
    plan = Plan.load(out / RUN)
    levels = read_table(out / RUN / "levels.nc") if plan.units in FROM_LEVELS else None
    with folder.replacing() as place:
        summary = write_results(fit, plan, place, levels)
    say(str(fit))
    say(f"Wrote the fit, the forecasts and the plots to {out}. Start with {out / 'report.html'}")
    say(f"\n{summary}")


def _coarser_tables(forecast: Forecast, levels: Sequence[float]) -> dict[str, pd.DataFrame]:
    """Tabulate the quarterly series by quarter, from the first that is not published."""
    tables = {}
    for part in by_frequency(forecast, list(forecast.aggregates)):
        rows = [part.to_frame(levels, nowcast=True)] if part.nowcast.size else []
        rows += [part.to_frame(levels)] if part.draws.size else []
        name = f"{describe_frequency(part.history.index)}_forecast.csv"
        tables[name] = joined(rows).sort_values("variable", kind="stable")
    return tables


def write_results(
    fit: Fit,
    plan: Plan,
    out: Path,
    levels: pd.DataFrame | None = None,
    sections: Sequence[Section] = (),
    sheets: Sequence[Sheet] = (),
) -> str:
    """Write every file to an empty folder, and return a summary for the terminal.

    Further `sections` and `sheets` follow those with the headline. `levels` are for a fit that
    did not bring its own.
    """
    fit.save(out / "fit.nc", overwrite=True)
    tables = {"diagnostics.csv": fit.diagnostics().reset_index()}
    left_out = [("periods", *row) for row in fit.sample.dropped_periods.items()]
    left_out += [("series", *row) for row in fit.sample.dropped_series.items()]
    tables["left_out.csv"] = pd.DataFrame(left_out, columns=["kind", "name", "reason"])
    if fit.model.outliers != "keep":
        tables["outliers.csv"] = fit.outliers
    forecast = plan.convert(fit.forecast(plan.horizon, **plan.scenario), levels)
    briefing = brief(fit, plan, levels)
    tables["outlook.csv"] = job_report.outlook_frame(briefing, plan.quantiles)
    tables["forecast.csv"] = forecast.to_frame(plan.quantiles)
    if forecast.nowcast.size:
        tables["nowcast.csv"] = forecast.to_frame(plan.quantiles, nowcast=True)
    if fit.sample.aggregates:
        if (horizon := reaching(fit.sample, plan.horizon)) > plan.horizon:
            forecast = plan.convert(fit.forecast(horizon, **plan.scenario), levels)
        tables |= _coarser_tables(forecast, plan.quantiles) if forecast.aggregates else {}
        estimates = nowcast_report.estimates_frame(fit, briefing, plan.quantiles)
        tables[f"{describe_frequency(fit.data.index)}_estimates.csv"] = estimates
        sheets = [*sheets, *nowcast_report.sheets(fit, estimates)]
    plots: dict[str, Callable[[], Any]] = {
        k: partial(forecast.plot, x) for k, x in plan.pages.items()
    }
    for name, needed in PLOTS.items():
        if needed in fit.posterior and fit.posterior[needed].size:
            shown = [plan.plotted[:PANELS_A_PAGE]] if name == "volatility" else []
            plots[f"{name}.png"] = partial(getattr(fit, f"plot_{name}"), *shown)
    responses = fit.irf(series=plan.plotted[:PANELS_A_PAGE], **plan.responses)
    tables["responses.csv"], plots["responses.png"] = (
        responses.to_frame(plan.quantiles),
        responses.plot,
    )
    analyses = structural_report.analyses(fit, plan)
    tables |= structural_report.files(analyses)
    sections = [*sections, *structural_report.sections(analyses)]
    sheets = [*sheets, *structural_report.sheets(analyses)]

    with atomic(out / "summary.txt", overwrite=True) as temporary:
        temporary.write_text(f"{fit}\n", encoding="utf-8")
    for name, table in tables.items():
        write_csv(table, out / name, overwrite=True)
    for name, plot in plots.items():
        with atomic(out / name, overwrite=True) as temporary:
            plot().savefig(temporary)
    images = {name: (out / name).read_bytes() for name in plots}
    opening, *rest = job_report.sections(fit, plan, briefing, images)
    write_page(out / "report.html", *job_report.heading(fit, plan), [opening, *sections, *rest])
    first, *others = job_report.sheets(fit, plan, briefing)
    write_workbook(out / "forecast.xlsx", [first, *sheets, *others], overwrite=True)
    plan.save(out, KEPT_PLAN)
    return "\n\n".join([*structural_report.summary(analyses), job_report.summary(fit, briefing)])
