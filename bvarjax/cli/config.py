"""A run's settings, from a TOML file and from flags. See docs/reference/command-line.md."""

import inspect
import os
import tomllib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.backtesting.run import backtest
from bvarjax.cli.series import ARGUMENTS, with_series
from bvarjax.core.checks import check_choice, check_flag, check_known, chosen, refuse
from bvarjax.core.errors import DataWarning, InputError
from bvarjax.core.spec import from_dict
from bvarjax.covariance.base import Covariance
from bvarjax.data import bundled
from bvarjax.data.declaring import declare
from bvarjax.data.files.reader import read
from bvarjax.inference.pairs import paired
from bvarjax.models.favar import FAVAR
from bvarjax.models.keywords import RunOptions
from bvarjax.models.model import VAR
from bvarjax.priors.base import Prior, is_learnt, learnable

DATASETS = {"us_quarterly": bundled.us_quarterly, "us_monthly": bundled.us_monthly}
Table = dict[str, Any]


def _arguments(function: Callable[..., Any], *without: str) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in without]


_KEYS: dict[str, Any] = {
    "data": ["dataset", "exclude", "start", "end", *_arguments(read)],
    "model": ["name", *dict.fromkeys(_arguments(VAR) + _arguments(FAVAR))],
    "fit": [
        *_arguments(VAR.fit, "self", "data", "start", "end", "folder", "resume", "options"),
        *RunOptions.__annotations__,
    ],
    "forecast": [
        "horizon",
        "quantiles",
        "plot",
        "units",
        "conditions",
        "condition_sd",
        "condition_units",
    ],
    "report": ["title", "headline", "units"],
    "series": None,
    "scenarios": None,
    "events": None,
    "structural": None,
    "responses": ["shock", "horizon", "identification"],
    "backtest": ["benchmark", "pool", *_arguments(backtest, "model", "data", "folder")],
    "models": None,
}


@dataclass(frozen=True)
class Config:
    data: Table
    model: Table
    fit: Table
    forecast: Table
    responses: Table
    backtest: Table
    # A backtest's models by name. Each adds to `model`.
    models: Table
    report: Table
    # These hold a table for each name.
    scenarios: Table
    events: Table
    structural: Table


def _load_toml(path: Path) -> Table:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error


def _find_data(name: Any, folder: Path, key: str = "data.path") -> Any:
    """Look beside the config, then in the folder that BVARJAX_DATA names."""
    if isinstance(name, list) and name:
        return [_find_data(one, folder, key) for one in name]
    if not isinstance(name, str):
        refuse(key, name, "the name of a file in quotes, or a list of them")
    for place in (folder, os.environ.get("BVARJAX_DATA")):
        if place and (found := Path(place) / Path(name).expanduser()).exists():
            return found
    raise InputError(
        f"The data file {name} is not in {folder.absolute()}. Put it there, give its path with "
        f"{'--data' if key == 'data.path' else key}, or set BVARJAX_DATA to its folder."
    )


def parse_setting(text: str) -> tuple[str, Any]:
    """Split "fit.draws=500". The value is TOML, or else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or "." not in key:
        refuse("--set", text, "of the form section.key=value")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _assign(tables: Table, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            refuse(parent, tables, f"a table, to hold {key}")
    tables[last] = value


def one_or_more(paths: Sequence[Path]) -> Path | list[Path]:
    return paths[0] if len(paths) == 1 else list(paths)


def data_changes(overrides: Mapping[str, Any]) -> Table:
    """Return the [data] that dotted `overrides` make. They may set nothing else."""
    tables: Table = {"data": {}}
    for key, value in overrides.items():
        if not key.startswith("data.") or key == "data.start":
            refuse("--set", key, "an option of the reader, like data.to. The rest need a new run")
        _assign(tables, key, value)
    check_known("[data] key", tables["data"], _KEYS["data"])
    return tables["data"]


def load_config(source: Path, overrides: Mapping[str, Any], more: Sequence[Path] = ()) -> Config:
    """Read a TOML file, or start from one or `more` data files, and apply dotted `overrides`."""
    is_config = source.suffix.lower() == ".toml"
    if more and ".toml" in {path.suffix.lower() for path in (source, *more)}:
        raise InputError("Give one config or some data files. A config takes files with --data.")
    tables: Table = (
        _load_toml(source) if is_config else {"data": {"path": one_or_more([source, *more])}}
    )
    for part in ("prior", "covariance"):
        model = tables.get("model")
        if isinstance(model, dict) and isinstance(model.get(part), str):
            model[part] = {"name": model[part]}
    for key, value in overrides.items():
        _assign(tables, key, value)
    check_known("config section", tables, _KEYS)
    for section, keys in _KEYS.items():
        if not isinstance(tables.setdefault(section, {}), dict):
            refuse(
                section, tables[section], f"a section, written [{section}{'.NAME' * (not keys)}]"
            )
        check_known(f"[{section}] key", tables[section], keys or tables[section])
    for section in ("models", "scenarios", "events", "structural"):
        for name, table in tables[section].items():
            if not isinstance(table, dict):
                refuse(f"{section}.{name}", table, f"a section, written [{section}.NAME]")
    for table in tables["structural"].values():
        if "instrument_path" in table:
            found = _find_data(table["instrument_path"], source.parent, "instrument_path")
            table["instrument_path"] = found
    data = tables["data"] = with_series(tables["data"], tables.pop("series"))
    if "data.path" in overrides:
        data.pop("dataset", None)
    elif is_config and "path" in data:
        data["path"] = _find_data(data["path"], source.parent)
    return Config(**tables)


def method_of(options: Table) -> str:
    """Return the `method` that `recommended` should allow for."""
    return (
        "variational" if "variational" in (options.get("method"), options.get("init")) else "auto"
    )


def _as_table(part: Any) -> Table:
    return part if isinstance(part, dict) else {"name": part}


def _completed(table: Table, usual: VAR) -> Table:
    """Fill what a [model] leaves open from the recommended model. A named part stays as written."""
    found = usual.to_dict() | table
    if usual.aggregation and isinstance(table.get("aggregation"), dict):
        found["aggregation"] = usual.aggregation | table["aggregation"]
    for part in ("prior", "covariance"):
        given = _as_table(table.get(part, {}))
        found[part] = given if "name" in given else getattr(usual, part).to_dict() | given
    if is_learnt(learnable(found["prior"].get("a"))) and "own_a" not in table.get("prior", {}):
        found["prior"].pop("own_a", None)
    prior = from_dict(found["prior"], Prior)
    unsuited = [name for name in usual.additions if name not in (*prior.takes, *table)]
    if "covariance" not in table and not paired(prior, usual.covariance):
        unsuited += ["covariance", *{"late_starts"} - table.keys()]
    if "own_mean" in _as_table(table.get("prior", {})) and "differences" not in table:
        unsuited.append("differences")  # The user has said how to treat levels.
    return {name: value for name, value in found.items() if name not in unsuited}


def build_model(table: Table, recommend: Callable[[], VAR] | None = None) -> VAR | FAVAR:
    """A table that names the kind of model, or both its prior and its covariance, is the whole
    model. Any other is completed from what `recommend` returns."""
    named = [x for x in ("prior", "covariance") if "name" in _as_table(table.get(x, {}))]
    if recommend is not None and "name" not in table and len(named) < 2:
        table = _completed(table, recommend())
    arguments = {"name": "VAR"} | table
    check_choice("model.name", arguments["name"], ["VAR", "FAVAR"])
    for part, base, default in [
        ("prior", Prior, "DirichletLaplace"),
        ("covariance", Covariance, "FactorSV"),
    ]:
        if part in table:
            arguments[part] = from_dict({"name": default} | _as_table(table[part]), base)
    return from_dict(arguments)


def without_excluded(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    return (
        frame.drop(columns=chosen(table["exclude"], frame.columns))
        if table.get("exclude")
        else frame
    )


def load_data(table: Table) -> pd.DataFrame:
    options = {key: x for key, x in table.items() if key not in ("start", "end", "exclude")}
    return without_excluded(_read_data(options), table)


def load_levels(table: Table) -> pd.DataFrame:
    """Read the same data again, untransformed. The first reading has given the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return load_data({k: x for k, x in table.items() if k != "outliers"} | {"transform": False})


def _read_data(options: Table) -> pd.DataFrame:
    if ("path" in options) == ("dataset" in options):
        raise InputError("[data] needs either `path` or `dataset`, and not both.")
    if "path" in options:
        return read(**options)
    told = {key: options[key] for key in ARGUMENTS.values() if key in options}
    keys = ["dataset", "transform", "columns", *told]
    check_known("[data] key for a bundled dataset:", options, keys)
    check_choice("dataset", options["dataset"], DATASETS)
    check_flag("transform", options.get("transform", True))
    frame = DATASETS[options["dataset"]](options.get("transform", True))
    return declare(frame, **told)[chosen(options.get("columns"), frame.columns)]
