"""How the forecasts were made: the model, the sample, the diagnostics and the fit's own plots."""

import numpy as np
import pandas as pd

from bvarjax.analysis.diagnostics.verdicts import failures
from bvarjax.briefing.agenda import KEPT_PLAN, PANELS_A_PAGE, Agenda
from bvarjax.briefing.briefing import Chapter, Content
from bvarjax.report.page import Section, png
from bvarjax.report.tables import Cell, Row, Table
from bvarjax.report.workbook import tables_sheet
from bvarjax.results.estimates import Estimates

# Each plot of a fit, and the variable of the posterior that it needs.
PLOTS = {
    "coefficients": "coefficients",
    "volatility": "coefficients",
    "loadings": "loadings",
    "factor_volatility": "loadings",
    "grid": "grid_probability",
}


def _mixing(fit: Estimates) -> Table:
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


def _sections(fit: Estimates, agenda: Agenda, images: dict[str, bytes]) -> list[Section]:
    def shown(*starts: str) -> dict[str, bytes]:
        return {name: image for name, image in images.items() if name.startswith(starts)}

    model, *lines = fit.describe()
    split, title = lines.index(fit.convergence) - 1, fit.sample.source.title
    dropped = [Row(title(name), [why]) for name, why in fit.sample.dropped_series.items()]
    shock = (
        f"{agenda.responses['identification'].capitalize()} responses to a shock of one standard "
        f"deviation in {title(agenda.responses['shocks'][0])}. The series are as they were fitted."
    )
    found = [
        Section("Model", code=model, images=shown("grid")),
        Section("Sample", lines[:split], tables=[Table("Series left out", ["reason"], dropped)]),
        Section("Diagnostics", lines[split:], tables=[_mixing(fit)]),
        Section("Responses", [shock], images=shown("responses")),
    ]
    paths = fit.volatility(agenda.plotted[:PANELS_A_PAGE]).values
    if (np.ptp(paths, axis=2) > 1e-9 * paths.max(axis=2)).any():
        found.append(Section("Volatility", images=shown("volatility", "factor_volatility")))
    return [*found, Section("Coefficients", images=shown("coefficients", "loadings"))]


def chapter(fit: Estimates, agenda: Agenda) -> Chapter:
    plotted = agenda.plotted[:PANELS_A_PAGE]
    responses = fit.irf(series=plotted, **agenda.responses)
    images = {
        f"{name}.png": png(getattr(fit, f"plot_{name}")(*[plotted] * (name == "volatility")))
        for name, needed in PLOTS.items()
        if needed in fit.posterior and fit.posterior[needed].size
    } | {"responses.png": png(responses.plot())}
    left_out = [("periods", *row) for row in fit.sample.dropped_periods.items()]
    left_out += [("series", *row) for row in fit.sample.dropped_series.items()]
    files: dict[str, Content] = {
        "fit.nc": fit.save,
        KEPT_PLAN: agenda.save,
        "summary.txt": f"{fit}\n".encode(),
        "diagnostics.csv": fit.diagnostics().reset_index(),
        "left_out.csv": pd.DataFrame(left_out, columns=["kind", "name", "reason"]),
        "responses.csv": responses.to_frame(agenda.quantiles),
    }
    if fit.model.outliers != "keep":
        files["outliers.csv"] = fit.outliers
    sheet = tables_sheet("Model", fit.describe())
    return Chapter(_sections(fit, agenda, images), [sheet], files | images)
