"""`bvarjax backtest`: run the backtest that a config describes, and write its tables."""

import hashlib
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.backtesting.naive import Naive
from bvarjax.backtesting.origins import information_sets, without_exogenous
from bvarjax.backtesting.pools import METHODS
from bvarjax.backtesting.run import backtest
from bvarjax.backtesting.scorecard import backtest_briefing
from bvarjax.backtesting.tasks import FILE_NAME
from bvarjax.briefing.briefing import check_empty
from bvarjax.briefing.unrecorded import results_in
from bvarjax.cli.config import Config, Table, load_data, without_excluded
from bvarjax.cli.model_section import build_model, method_of
from bvarjax.core.checks import check_choice, check_known, chosen
from bvarjax.core.errors import ConvergenceWarning, InputError
from bvarjax.core.files import going_on, remove_partial_files
from bvarjax.core.folder import RECORD, Folder, held
from bvarjax.core.warn import silenced
from bvarjax.data.files.vintages import holds_vintages, read_vintages
from bvarjax.data.frames import as_label
from bvarjax.data.series.source import Source
from bvarjax.models.recommend import recommended

_SCORES = ("scores.csv", "relative_scores.csv", "joint_log_scores.csv", "log_scores.png")
_OUTPUTS = (*_SCORES, "diagnostics.csv", "report.html")
_POOL_OUTPUTS = tuple(f"pool_{name}" for name in (*_SCORES, "weights.csv", "weights.png"))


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


def _pools(given: Any, models: list[str], taken: Collection[str]) -> dict[str, str]:
    """Return the method of each pool by its name, and refuse mistakes before anything is fitted."""
    methods = given if isinstance(given, list) else [given]
    for method in methods:
        check_choice("backtest.pool", method, METHODS)
    pools = {f"{x} pool" if isinstance(given, list) else "pool": x for x in methods}
    if pools and len(models) < 2:
        raise InputError("`pool` needs two models or more. Give each a section [models.NAME].")
    for name in pools:
        if name in taken:
            raise InputError(f"A pool will be named {name!r}, so give that model another name.")
    return pools


def _naive(table: Table) -> Naive:
    check_known("key of Naive", table, ["name", "rules"])
    return Naive(table.get("rules", {}))


def run_backtest_job(config: Config, out: Path, overwrite: bool) -> str:
    for section, table in ({"fit": config.fit} | config.briefing).items():
        if table:
            raise InputError(f"A backtest takes no [{section}]. Its settings go in [backtest].")
    given = config.models or {"model": {}}
    rules = {name: _naive(x) for name, x in given.items() if x.get("name", name) == "Naive"}
    if len(rules) == len(given):  # The benchmark alone is there to be compared with [model].
        given = {"model": {}} | given
    tables = {name: x if name in rules else config.model | x for name, x in given.items()}
    options = dict(config.backtest)
    benchmark = options.pop("benchmark", None)
    check_known("model", [] if benchmark is None else [benchmark], tables)
    pools = _pools(options.pop("pool", []), [x for x in tables if x not in rules], tables)
    if "start" not in options:
        raise InputError("[backtest] needs `start`, the first period to forecast.")
    data = _data(config)
    # What a config leaves open is chosen at the first origin, so as not to look ahead.
    modelled = without_exogenous(data, options.get("exogenous"))[0]
    known = information_sets(modelled, options["start"], options.get("end"), 1, None)[0]
    first, models = next(iter(known.values())).iloc[-(options.get("window") or 0) :], {}
    for name, table in tables.items():
        own = first[chosen(dict(options.get("columns", {})).get(name), first.columns)]
        usual = partial(recommended, own, method=method_of(options))
        models[name] = rules.get(name) or build_model(table, usual)
    job = hashlib.sha256(repr((config.data, tables, config.backtest)).encode()).hexdigest()
    with (
        held(out, results_in) as folder,
        going_on("Make room, and the same command goes on from the origins that are finished."),
    ):
        if not overwrite and not _was_stopped(folder, job):
            check_empty(folder, _OUTPUTS + (_POOL_OUTPUTS if pools else ()))
        if (out / "origins").is_dir():
            remove_partial_files(out / "origins", FILE_NAME)
        with silenced(ConvergenceWarning, "A forecast mean has|Convergence is"):  # See the summary.
            result = backtest(models, data, folder=out / "origins", **options)
        for name, method in pools.items():
            result = result.pool(method, name=name)
        titles = Source.of(first).cut(result.outcomes).descriptions
        briefing = backtest_briefing(result, benchmark, titles=titles)
        with folder.replacing(job) as place:
            briefing._write(place)
        folder.finish()
    return f"{briefing}\nWrote the scores to {out}\nStart with {out / 'report.html'}"


def _was_stopped(folder: Folder, job: str) -> bool:
    """With no record, the diagnostics were written first and the report last."""
    names = folder.names
    is_partial = "diagnostics.csv" in names and "report.html" not in names
    return folder.unfinished == job or (is_partial and not (folder.path / RECORD).exists())
