"""The files that `bvarjax run` makes of a fit."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.analysis.diagnostics import ESS_LIMIT, failures
from bvarjax.cli.config import Table
from bvarjax.core.files import atomic, write_csv
from bvarjax.core.version import package_version
from bvarjax.report.page import Section, render
from bvarjax.results.fit import Fit
from bvarjax.results.forecast import Forecast
from bvarjax.storage.fit_file import read_table

RUN = "run"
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
)
# Each plot of a fit, and the variable of the posterior that it needs.
PLOTS = {
    "coefficients": "coefficients",
    "volatility": "coefficients",
    "loadings": "loadings",
    "factor_volatility": "loadings",
    "grid": "grid_probability",
}
PANELS_A_PAGE = 12
Say = Callable[[str], None]


@dataclass(frozen=True)
class Plan:
    """What to make of the fit. It is saved with the run, so that `resume` needs no config."""

    horizon: int
    quantiles: list[float]
    plotted: list[str]
    units: str
    codes: dict[str, int]
    # Further arguments of `Fit.forecast`, and those of `Fit.irf`.
    scenario: Table
    responses: Table

    @property
    def pages(self) -> dict[str, list[str]]:
        starts = range(0, len(self.plotted), PANELS_A_PAGE)
        return {
            f"fan_charts_{page + 1:02}.png": self.plotted[first : first + PANELS_A_PAGE]
            for page, first in enumerate(starts)
        }

    def convert(self, forecast: Forecast, levels: pd.DataFrame | None) -> Forecast:
        if self.units == "fitted":
            return forecast
        method = forecast.in_levels if self.units == "levels" else forecast.annualised
        return method(levels, {k: x for k, x in self.codes.items() if k in forecast.history})


def outputs(out: Path) -> list[Path]:
    names = [*TABLES, *(f"{name}.png" for name in PLOTS)]
    return [*(out / name for name in names), *out.glob("fan_charts_[0-9]*.png")]


def write_results(fit: Fit, out: Path, say: Say) -> None:
    plan = Plan(**json.loads((out / RUN / "plan.json").read_text(encoding="utf-8")))
    say(str(fit))
    fit.save(out / "fit.nc", overwrite=True)
    tables = {"diagnostics.csv": fit.diagnostics().reset_index()}
    left_out = [("periods", *row) for row in fit.sample.dropped_periods.items()]
    left_out += [("series", *row) for row in fit.sample.dropped_series.items()]
    tables["left_out.csv"] = pd.DataFrame(left_out, columns=["kind", "name", "reason"])
    if fit.model.outliers != "keep":
        tables["outliers.csv"] = fit.outliers
    levels = None if plan.units == "fitted" else read_table(out / RUN / "levels.nc")
    forecast = plan.convert(fit.forecast(plan.horizon, **plan.scenario), levels)
    tables["forecast.csv"] = forecast.to_frame(plan.quantiles)
    if forecast.nowcast.size:
        tables["nowcast.csv"] = forecast.to_frame(plan.quantiles, nowcast=True)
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

    with atomic(out / "summary.txt", overwrite=True) as temporary:
        temporary.write_text(f"{fit}\n", encoding="utf-8")
    for name, table in tables.items():
        write_csv(table, out / name, overwrite=True)
    for name, plot in plots.items():
        with atomic(out / name, overwrite=True) as temporary:
            plot().savefig(temporary)
    images = {name: (out / name).read_bytes() for name in plots}
    with atomic(out / "report.html", overwrite=True) as temporary:
        temporary.write_text(_report(fit, plan, tables, images), encoding="utf-8")
    for path in outputs(out):  # An earlier run's would pass for this one's.
        if path.name not in {"fit.nc", "summary.txt", "report.html", *tables, *plots}:
            path.unlink(missing_ok=True)
    say(f"Wrote the fit, the forecasts and the plots to {out}. Start with {out / 'report.html'}")


def _report(fit: Fit, plan: Plan, tables: dict[str, pd.DataFrame], images: dict[str, bytes]) -> str:
    def shown(*starts: str) -> dict[str, bytes]:
        return {name: image for name, image in images.items() if name.startswith(starts)}

    model, *lines = fit.describe()
    split = lines.index(fit.convergence) - 1
    failed = failures(tables["diagnostics.csv"], ESS_LIMIT if fit.settings.until else 0)
    mixing = failed.sort_values("rhat", ascending=False)
    units = {
        "fitted": "as they were fitted",
        "levels": "in levels",
        "annualised": "in per cent a year",
    }
    notes = [f"The series are {units[plan.units]}."]
    if fit.settings.until and fit.unreliable:
        notes.append(f"The run ended before these had converged: {', '.join(fit.unreliable)}.")
    notes += [f"Conditions: {plan.scenario}"] if plan.scenario else []
    forecasts = tables["forecast.csv"][tables["forecast.csv"].variable.isin(plan.plotted)]
    shock = f"{plan.responses['identification'].capitalize()} responses to a shock of one SD."
    sections = [
        Section("Model", [model]),
        Section("Sample", lines[:split], table=tables["left_out.csv"]),
        Section("Convergence", lines[split:], shown("grid"), mixing, not fit.converged),
        Section("Forecasts", notes, shown("fan_charts"), forecasts),
        Section("Volatility", images=shown("volatility", "factor_volatility", "loadings")),
        Section("Coefficients", images=shown("coefficients")),
        Section("Responses", [shock], shown("responses")),
    ]
    title = f"A VAR of {fit.data.shape[1]} series, to {fit.sample.history.index[-1]}"
    return render(title, sections, f"Made with bvarjax {package_version()}.")
