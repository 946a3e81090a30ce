"""The main job: fit a model as a config says, and write the results to a folder."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from bvarjax.checks import check_integer, check_quantiles, chosen
from bvarjax.config import Config, Table, build_model, load_data
from bvarjax.errors import ConvergenceWarning, DataWarning, InputError
from bvarjax.files import atomic, check_free, write_csv
from bvarjax.fit import MAX_HORIZON
from bvarjax.forecast import QUANTILES

TABLES = ("fit.nc", "summary.txt", "diagnostics.csv", "left_out.csv", "forecast.csv")
# Each plot of a fit, and the variable of the posterior that it needs.
PLOTS = {
    "coefficients": "coefficients",
    "volatility": "coefficients",
    "loadings": "loadings",
    "factor_volatility": "loadings",
    "grid": "grid_probability",
}
_PANELS_A_PAGE = 12


def _prepare_folder(out: Path, names: list[str], overwrite: bool) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {out}: {error.strerror}.") from error
    for name in names:
        check_free(out / name, overwrite)


def run_job(config: Config, out: Path, overwrite: bool, say: Callable[[str], None]) -> None:
    """Check everything that can be checked, and only then sample."""
    model, data = build_model(config.model), load_data(config.data)
    window: Table = {key: config.data.get(key) for key in ("start", "end")}
    names = model.sample(data, **window).data.columns
    horizon = config.forecast.get("horizon", 8)
    check_integer("horizon", horizon, 1, MAX_HORIZON)
    levels = check_quantiles(config.forecast.get("quantiles", QUANTILES))
    wanted = config.forecast.get("plot")
    plotted = list(names) if wanted == "all" else chosen(wanted, names, _PANELS_A_PAGE)
    pages = {
        f"fan_charts_{page + 1:02}.png": plotted[first : first + _PANELS_A_PAGE]
        for page, first in enumerate(range(0, len(plotted), _PANELS_A_PAGE))
    }
    _prepare_folder(out, [*TABLES, *(f"{name}.png" for name in PLOTS), *pages], overwrite)

    with warnings.catch_warnings():  # The summary below says the same.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Left out", DataWarning)
        fit = model.fit(data, **window, **config.fit)
    say(str(fit))
    fit.save(out / "fit.nc", overwrite=overwrite)
    with atomic(out / "summary.txt", overwrite) as temporary:
        temporary.write_text(f"{fit}\n", encoding="utf-8")
    write_csv(fit.diagnostics().reset_index(), out / "diagnostics.csv", overwrite)
    left_out = [("periods", *row) for row in fit.sample.dropped_periods.items()]
    left_out += [("series", *row) for row in fit.sample.dropped_series.items()]
    table = pd.DataFrame(left_out, columns=["kind", "name", "reason"])
    write_csv(table, out / "left_out.csv", overwrite)

    forecast = fit.forecast(horizon)
    forecast.to_csv(out / "forecast.csv", levels, overwrite=overwrite)
    plots = {name: partial(forecast.plot, variables) for name, variables in pages.items()}
    for name, needed in PLOTS.items():
        if needed in fit.posterior and fit.posterior[needed].size:
            shown = [plotted[:_PANELS_A_PAGE]] if name == "volatility" else []
            plots[f"{name}.png"] = partial(getattr(fit, f"plot_{name}"), *shown)
    for name, plot in plots.items():
        with atomic(out / name, overwrite) as temporary:
            plot().savefig(temporary)
    say(f"Wrote the fit, the forecasts and the plots to {out}")
