"""`bvarjax backtest`: run the backtest that a config describes, and write its tables."""

import hashlib
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.backtesting.origins import information_sets, without_exogenous
from bvarjax.backtesting.pools import METHODS
from bvarjax.backtesting.result import Backtest
from bvarjax.backtesting.run import backtest
from bvarjax.backtesting.tasks import FILE_NAME
from bvarjax.cli.backtest_report import write_backtest_report
from bvarjax.cli.config import Config, build_model, load_data, method_of, without_excluded
from bvarjax.cli.job_results import Say, check_empty
from bvarjax.cli.unrecorded import results_in
from bvarjax.core.checks import check_choice, check_known, chosen
from bvarjax.core.errors import ConvergenceWarning, InputError
from bvarjax.core.files import atomic, going_on, remove_partial_files, write_csv
from bvarjax.core.folder import RECORD, Folder, held
from bvarjax.data.files.vintages import holds_vintages, read_vintages
from bvarjax.data.frames import as_label
from bvarjax.data.source import Source
from bvarjax.models.recommend import recommended

_OUTPUTS = (
    "scores.csv",
    "relative_scores.csv",
    "joint_log_scores.csv",
    "log_scores.png",
    "diagnostics.csv",
    "report.html",
)
_POOL_OUTPUTS = (
    "pool_scores.csv",
    "pool_relative_scores.csv",
    "pool_joint_log_scores.csv",
    "pool_log_scores.png",
    "pool_weights.csv",
    "pool_weights.png",
)


def _cut(frame: pd.DataFrame, config: Config) -> pd.DataFrame:
    first, last = (config.data.get(key) for key in ("start", "end"))
    return frame.loc[slice(*(x if x is None else as_label(frame.index, x) for x in (first, last)))]


def _data(config: Config) -> pd.DataFrame | dict[str, pd.DataFrame]:
    own = ("path", "start", "end", "exclude")
    options = {k: x for k, x in config.data.items() if k not in own}
    if "path" in config.data and holds_vintages(config.data["path"], **options):
        vintages = read_vintages(config.data["path"], **options)
        return {k: _cut(without_excluded(x, config.data), config) for k, x in vintages.items()}
    if config.data.get("outliers"):
        raise InputError("`outliers` are judged on the whole file, so they would look ahead.")
    return _cut(load_data(config.data), config)


def _pools(given: Any, models: list[str]) -> dict[str, str]:
    """Return the method of each pool by its name, and refuse mistakes before anything is fitted."""
    methods = given if isinstance(given, list) else [given]
    for method in methods:
        check_choice("backtest.pool", method, METHODS)
    pools = {f"{x} pool" if isinstance(given, list) else "pool": x for x in methods}
    if pools and len(models) < 2:
        raise InputError("`pool` needs two models or more. Give each a section [models.NAME].")
    for name in pools:
        if name in models:
            raise InputError(f"A pool will be named {name!r}, so give that model another name.")
    return pools


def _write_scores(
    result: Backtest, benchmark: str | None, out: Path, prefix: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Write the tables of scores and their chart. Return the joint log scores and the summary."""
    joint = pd.concat(
        {h: pd.DataFrame(result.log_score(horizon=h)) for h in result.horizons}, names=["horizon"]
    )
    dated = joint.reset_index().astype({"date": str})
    write_csv(dated, out / f"{prefix}joint_log_scores.csv", overwrite=False)
    summary = result.summary()
    write_csv(summary.reset_index(), out / f"{prefix}scores.csv", overwrite=False)
    if benchmark is not None:
        relative = result.summary(benchmark=benchmark).reset_index()
        write_csv(relative, out / f"{prefix}relative_scores.csv", overwrite=False)
    with atomic(out / f"{prefix}log_scores.png", overwrite=False) as temporary:
        result.plot_log_scores(horizon=result.horizons[0], benchmark=benchmark).savefig(temporary)
    return joint, summary


def _write_weights(result: Backtest, out: Path) -> str:
    """Write every pool's weights and a chart of the first, and return the latest as text."""
    tables = [
        weights.set_axis(weights.index.astype(str))
        .stack()
        .reset_index(name="weight")
        .assign(pool=name, horizon=horizon, latest=lambda x: x.origin == x.origin.iloc[-1])
        for name, pool in result.pools.items()
        for horizon, weights in pool.weights.items()
    ]
    table = pd.concat(tables)[["pool", "horizon", "origin", "latest", "model", "weight"]]
    write_csv(table, out / "pool_weights.csv", overwrite=False)
    horizon, names = result.horizons[0], list(result.pools)
    with atomic(out / "pool_weights.png", overwrite=False) as temporary:
        result.plot_pool_weights(horizon, names[0]).savefig(temporary)
    latest = pd.DataFrame({x: result.latest_weights(horizon, x) for x in names}).rename_axis(None)
    heading = f"Weights for a forecast from {result.outcomes.index[-1]}, at horizon {horizon}:"
    return f"{heading}\n{latest.round(3).to_string()}\n"


def run_backtest_job(config: Config, out: Path, overwrite: bool, say: Say) -> None:
    for section in ("fit", "forecast", "responses", "report", "scenarios", "events", "structural"):
        if getattr(config, section):
            raise InputError(f"A backtest takes no [{section}]. Its settings go in [backtest].")
    tables = {name: config.model | table for name, table in config.models.items()} or {
        "model": config.model
    }
    options = dict(config.backtest)
    benchmark = options.pop("benchmark", None)
    check_known("model", [] if benchmark is None else [benchmark], tables)
    pools = _pools(options.pop("pool", []), list(tables))
    if "start" not in options:
        raise InputError("[backtest] needs `start`, the first period to forecast.")
    data = _data(config)
    # What a config leaves open is chosen at the first origin, so as not to look ahead.
    modelled = without_exogenous(data, options.get("exogenous"))[0]
    known = information_sets(modelled, options["start"], options.get("end"), 1, None)[0]
    first, models = next(iter(known.values())).iloc[-(options.get("window") or 0) :], {}
    for name, table in tables.items():
        own = first[chosen(dict(options.get("columns", {})).get(name), first.columns)]
        models[name] = build_model(table, partial(recommended, own, method=method_of(options)))
    job = hashlib.sha256(repr((config.data, tables, config.backtest)).encode()).hexdigest()
    with (
        held(out, results_in) as folder,
        going_on("Make room, and the same command goes on from the origins that are finished."),
    ):
        if not overwrite and not _was_stopped(folder, job):
            check_empty(folder, _OUTPUTS + (_POOL_OUTPUTS if pools else ()))
        if (out / "origins").is_dir():
            remove_partial_files(out / "origins", FILE_NAME)
        with warnings.catch_warnings():  # The summary says the same.
            quiet = "A forecast mean has|Convergence is"
            warnings.filterwarnings("ignore", quiet, ConvergenceWarning)
            result = backtest(models, data, folder=out / "origins", **options)
        with folder.replacing(job) as place:
            summary = _write(result, benchmark, pools, Source.of(first).title, place)
        say(f"{summary}Wrote the scores to {out}")
        say(f"Start with {out / 'report.html'}")
        folder.finish()


def _was_stopped(folder: Folder, job: str) -> bool:
    """With no record, the diagnostics were written first and the report last."""
    names = folder.names
    is_partial = "diagnostics.csv" in names and "report.html" not in names
    return folder.unfinished == job or (is_partial and not (folder.path / RECORD).exists())


def _write(
    result: Backtest,
    benchmark: str | None,
    pools: dict[str, str],
    title: Callable[[str], str],
    out: Path,
) -> str:
    """Write every file to an empty folder, and return a summary for the terminal."""
    mixing = result.diagnostics().reset_index().astype({"origin": str})
    write_csv(mixing, out / "diagnostics.csv", overwrite=False)
    joint, summary = _write_scores(result, benchmark, out, "")
    described, weights = str(result), ""
    for name, method in pools.items():
        result = result.pool(method, name=name)
    if pools:
        joint, summary = _write_scores(result, benchmark, out, "pool_")
        weights = _write_weights(result, out)
    write_backtest_report(result, summary, benchmark, title, out / "report.html")
    means = joint.groupby("horizon").mean().T.round(3).to_string()
    errors = [result.log_score_error(horizon=h, model=x) for h in result.horizons for x in joint]
    noise = f"Their Monte Carlo standard errors are at most {pd.Series(errors).max():.2g}."
    checked = f"{result.convergence}\n" if result.chains or not result.converged else ""
    return f"{described}\nMean joint log scores:\n{means}\n{noise}\n{weights}{checked}"
