"""The main job: fit a model as a config says, and write the results to a folder."""

import dataclasses
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvarjax import limits, runs
from bvarjax.checks import check_choice, check_integer, check_quantiles, chosen
from bvarjax.config import Config, Table, build_model, load_data
from bvarjax.data.regressors import check_complete
from bvarjax.data.sample import Sample
from bvarjax.errors import ConvergenceWarning, DataWarning, InputError
from bvarjax.files import atomic, check_free, write_csv
from bvarjax.fit import Fit
from bvarjax.forecast import QUANTILES, Forecast
from bvarjax.run_folder import clear_run
from bvarjax.storage import read_table, write_table

RUN = "run"
TABLES = ("fit.nc", "summary.txt", "diagnostics.csv", "left_out.csv", "forecast.csv", "nowcast.csv")
# Each plot of a fit, and the variable of the posterior that it needs.
PLOTS = {
    "coefficients": "coefficients",
    "volatility": "coefficients",
    "loadings": "loadings",
    "factor_volatility": "loadings",
    "grid": "grid_probability",
}
_PANELS_A_PAGE = 12
Say = Callable[[str], None]


@dataclass(frozen=True)
class Plan:
    """What to make of the fit. It is saved with the run, so that `resume` needs no config."""

    horizon: int
    quantiles: list[float]
    plotted: list[str]
    units: str
    codes: dict[str, int]

    @property
    def pages(self) -> dict[str, list[str]]:
        starts = range(0, len(self.plotted), _PANELS_A_PAGE)
        return {
            f"fan_charts_{page + 1:02}.png": self.plotted[first : first + _PANELS_A_PAGE]
            for page, first in enumerate(starts)
        }

    def convert(self, forecast: Forecast, levels: pd.DataFrame | None) -> Forecast:
        if self.units == "fitted":
            return forecast
        method = forecast.in_levels if self.units == "levels" else forecast.annualised
        return method(levels, {k: x for k, x in self.codes.items() if k in forecast.history})


def _plan(
    config: Config, sample: Sample, codes: dict[str, int]
) -> tuple[Plan, pd.DataFrame | None]:
    horizon, units = config.forecast.get("horizon", 8), config.forecast.get("units", "fitted")
    check_integer("horizon", horizon, 1, limits.HORIZON)
    check_choice("units", units, ["fitted", "levels", "annualised"])
    plan = Plan(
        horizon, check_quantiles(config.forecast.get("quantiles", QUANTILES)), [], units, codes
    )
    levels = None
    if units != "fitted":
        options = {k: x for k, x in config.data.items() if k != "outliers"}
        levels = load_data(options | {"transform": False})
    # Converting a flat path shows now, not after sampling, which series can be converted.
    history = sample.history
    rows = 1 + sample.unsettled_rows + len(sample.ragged)
    names = plan.convert(
        Forecast.of(np.zeros((1, 1, rows, history.shape[1])), history, 1), levels
    ).history.columns
    wanted = config.forecast.get("plot")
    plotted = list(names) if wanted == "all" else chosen(wanted, names, _PANELS_A_PAGE)
    return dataclasses.replace(plan, plotted=plotted), levels


def _outputs(out: Path) -> list[Path]:
    names = [*TABLES, *(f"{name}.png" for name in PLOTS)]
    return [*(out / name for name in names), *out.glob("fan_charts_[0-9]*.png")]


def _sample(sampler: Callable[[], Fit]) -> Fit:
    with warnings.catch_warnings():  # The summary says the same.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Left out", DataWarning)
        fit = sampler()
    if fit.interrupted:
        raise KeyboardInterrupt
    return fit


def run_job(config: Config, out: Path, overwrite: bool, say: Say) -> None:
    """Check everything that can be checked, and only then sample."""
    model, data = build_model(config.model), load_data(config.data)
    window: Table = {key: config.data.get(key) for key in ("start", "end")}
    choices = {key: config.fit[key] for key in ("missing", "exogenous") if key in config.fit}
    sample = model.sample(data, **window, **choices)
    codes = data.attrs["transform_codes"] if data.attrs["transformed"] else {}
    plan, levels = _plan(config, sample, {name: codes.get(name, 1) for name in data})
    steps = len(sample.ragged) + plan.horizon
    future = model.extra_regressors(sample, steps)
    check_complete(future, "Add rows that hold its future values, or lower `horizon`.")
    for path in _outputs(out):
        check_free(path, overwrite)
    if not overwrite and (out / RUN / "run.nc").exists():
        raise InputError(
            f"{out} holds a run. Go on with `bvarjax resume {out}`, or use --overwrite."
        )
    # Earlier results are given up only once the new run's arguments have passed their checks.
    model.check(sample, **{k: x for k, x in config.fit.items() if k not in choices})
    clear_run(out / RUN)
    with atomic(out / RUN / "plan.json", overwrite=True) as temporary:
        temporary.write_text(json.dumps(dataclasses.asdict(plan)), encoding="utf-8")
    if levels is not None:
        write_table(out / RUN / "levels.nc", levels)
    _write_results(
        _sample(partial(model.fit, data, folder=out / RUN, **window, **config.fit)), out, say
    )


def continue_job(out: Path, draws: int, progress: bool, say: Say) -> None:
    """Finish the run in `out`, with `draws` more, and write its results again."""
    if not (out / RUN / "plan.json").is_file():
        raise InputError(f"{out} holds no run. Give the --out folder of `bvarjax run`.")
    _write_results(_sample(partial(runs.extend, out / RUN, draws, progress=progress)), out, say)


def _write_results(fit: Fit, out: Path, say: Say) -> None:
    plan = Plan(**json.loads((out / RUN / "plan.json").read_text(encoding="utf-8")))
    say(str(fit))
    tables = {"diagnostics.csv": fit.diagnostics().reset_index()}
    left_out = [("periods", *row) for row in fit.sample.dropped_periods.items()]
    left_out += [("series", *row) for row in fit.sample.dropped_series.items()]
    tables["left_out.csv"] = pd.DataFrame(left_out, columns=["kind", "name", "reason"])
    levels = None if plan.units == "fitted" else read_table(out / RUN / "levels.nc")
    forecast = plan.convert(fit.forecast(plan.horizon), levels)
    tables["forecast.csv"] = forecast.to_frame(plan.quantiles)
    if forecast.nowcast.size:
        tables["nowcast.csv"] = forecast.to_frame(plan.quantiles, nowcast=True)
    plots: dict[str, Callable[[], Any]] = {
        k: partial(forecast.plot, x) for k, x in plan.pages.items()
    }
    for name, needed in PLOTS.items():
        if needed in fit.posterior and fit.posterior[needed].size:
            shown = [plan.plotted[:_PANELS_A_PAGE]] if name == "volatility" else []
            plots[f"{name}.png"] = partial(getattr(fit, f"plot_{name}"), *shown)

    fit.save(out / "fit.nc", overwrite=True)
    with atomic(out / "summary.txt", overwrite=True) as temporary:
        temporary.write_text(f"{fit}\n", encoding="utf-8")
    for name, table in tables.items():
        write_csv(table, out / name, overwrite=True)
    for name, plot in plots.items():
        with atomic(out / name, overwrite=True) as temporary:
            plot().savefig(temporary)
    for path in _outputs(out):  # An earlier run's would pass for this one's.
        if path.name not in {"fit.nc", "summary.txt", *tables, *plots}:
            path.unlink(missing_ok=True)
    say(f"Wrote the fit, the forecasts and the plots to {out}")
