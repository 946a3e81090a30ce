"""Read a config's [structural.NAME] sections. See docs/how-to/structural-reports.md."""

import inspect
from dataclasses import replace
from typing import Any

import pandas as pd

from bvarjax.analysis.shocks.base import Identification
from bvarjax.analysis.shocks.instrument import Instrument
from bvarjax.analysis.shocks.recursive import Cholesky, FactorShocks, Generalised, LongRun
from bvarjax.analysis.shocks.restrictions import SignRestrictions
from bvarjax.analysis.shocks.rules import Contribution, Elasticity, Ranking, ShockSign
from bvarjax.analysis.units import periods_a_year
from bvarjax.cli.config import Config, Table, load_data, without_excluded
from bvarjax.core import limits
from bvarjax.core.checks import check_choice, check_integer, check_known, chosen, refuse
from bvarjax.core.errors import InputError, naming
from bvarjax.core.spec import as_listed
from bvarjax.data.frames import as_label, locate
from bvarjax.data.regressors import as_exogenous
from bvarjax.data.sample import Sample
from bvarjax.inference.specification import Specification
from bvarjax.results.effect_units import read_units
from bvarjax.results.identifying import chosen_shocks
from bvarjax.results.scaling import read_scale
from bvarjax.results.structural import renamed

_SHARED = ("identification", "shocks", "series", "horizon", "time", "seed")
_SHOWN = ("units", "cumulative", "scale", "scale_by", "names")
_SIGN_OPTIONS = ("tries", "on", "posterior", "method")
# The further keys of each identification.
_KINDS = {
    "cholesky": ("order",),
    "long-run": ("order",),
    "generalised": (),
    "factors": (),
    "signs": (
        "signs",
        "horizons",
        "narrative",
        "bounds",
        "sign_units",
        "cumulative_signs",
        *_SIGN_OPTIONS,
    ),
    "instrument": ("instrument", "target", "instrument_path", "instrument_start", "instrument_end"),
}
_MOST_SHOCKS = 6


def kind_of(table: Table) -> str:
    usual = next((key for key in ("signs", "instrument") if key in table), "cholesky")
    check_choice("identification", kind := table.get("identification", usual), _KINDS)
    return kind


def keys_of(kind: str) -> tuple[str, ...]:
    return _KINDS[kind]


def _rules(table: Table, key: str, marked: type, other: type) -> list[Any]:
    """Build each entry of a list as the `marked` class if it has a key that `other` lacks."""
    own = inspect.signature(marked).parameters.keys() - inspect.signature(other).parameters
    found = []
    for entry in given if isinstance(given := table.get(key, []), list) else [given]:
        if not isinstance(entry, dict):
            refuse(key, entry, 'a list of tables, like [{ shock = "policy", ... }]')
        kind = marked if entry.keys() & own else other
        parameters = inspect.signature(kind).parameters
        check_known(f"key in `{key}`", entry, parameters)
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in entry:
                raise InputError(f"An entry of `{key}` lacks its `{name}`.")
        found.append(kind(**entry))
    return found


def _signs(table: Table) -> SignRestrictions:
    summed = table.get("cumulative_signs", [])
    if not isinstance(summed, list | str):
        refuse("cumulative_signs", summed, "a list of series")
    check_choice("sign_units", units := table.get("sign_units", "levels"), ["levels", "fitted"])
    return SignRestrictions(
        table.get("signs", {}),
        table.get("horizons", 0),
        narrative=_rules(table, "narrative", Contribution, ShockSign),
        bounds=_rules(table, "bounds", Elasticity, Ranking),
        units=units,
        cumulative=summed,
        **{key: table[key] for key in _SIGN_OPTIONS if key in table},
    )


def scheme_of(table: Table, rows: pd.Index) -> Identification:
    """A planned section has its instruments' `values`, for the `rows` that were fitted."""
    kind = kind_of(table)
    if kind == "signs":
        return _signs(table)
    if kind == "instrument":
        return Instrument(pd.DataFrame(table["values"], rows), table["target"])
    if kind in ("cholesky", "long-run"):
        return (Cholesky if kind == "cholesky" else LongRun)(table.get("order"))
    return Generalised() if kind == "generalised" else FactorShocks()


def without_instruments(config: Config, data: pd.DataFrame) -> tuple[Config, pd.DataFrame]:
    """Leave the data's columns that serve as instruments out of the model."""
    own = (x for x in config.structural.values() if "instrument_path" not in x)
    names = [name for x in own for name in as_listed(x.get("instrument")) if name in list(data)]
    if not names:
        return config, data
    excluded = list(dict.fromkeys([*as_listed(config.data.get("exclude")), *names]))
    config = replace(config, data=config.data | {"exclude": excluded})
    return config, without_excluded(data, {"exclude": names})


def _instruments(table: Table, options: Table, rows: pd.Index) -> dict[str, list[float]]:
    for key in {"instrument", "target"} - table.keys():
        raise InputError(f"It needs `{key}`.")
    options = {key: x for key, x in options.items() if key not in ("exclude", "outliers")}
    if "instrument_path" in table:
        options = {key: x for key, x in options.items() if key in ("missing", "to", "how")}
        options["path"] = table["instrument_path"]
    values = load_data(options | {"columns": list(as_listed(table["instrument"]))})
    first, last = (table.get(f"instrument_{end}") for end in ("start", "end"))
    values = as_exogenous(values, rows).loc[
        first and as_label(rows, first) : last and as_label(rows, last)
    ]
    return {str(name): x.tolist() for name, x in values.reindex(rows).items()}


def _planned(
    table: Table, options: Table, model: Specification, sample: Sample, plotted: list[str]
) -> Table:
    kind, names, rows = kind_of(table), list(sample.data.columns), sample.data.index
    check_known(f"key for the identification {kind!r}:", table, (*_SHARED, *_SHOWN, *_KINDS[kind]))
    if kind == "instrument":
        table = table | {"values": _instruments(table, options, rows)}
    scheme, periods = scheme_of(table, rows), rows[model.order :]
    known = scheme.shocks(names, model.covariance.for_series(len(names)).factor_count)
    scheme.describe(names, sample.source)
    scheme.check(names, periods)
    series = chosen(table.get("series", plotted), names)
    usual = [x for x in known if x in series or x not in names] or known
    shocks = chosen_shocks(
        table.get("shocks", usual[: _MOST_SHOCKS if known == names else None]), known, names
    )
    renamed(shocks, table.get("names", {}))
    horizon = table.get("horizon", 48 if periods_a_year(rows) == 12 else 20)
    check_integer("horizon", horizon, 1, limits.HORIZON)
    check_integer("seed", table.get("seed", 0), 0)
    check_choice("scale_by", table.get("scale_by", "auto"), ["auto", "draw", "median"])
    locate(periods, table.get("time", periods[-1]), "time")
    read_scale(table.get("scale"), shocks, names)
    read_units(sample, series, table.get("units", "levels"), table.get("cumulative", False))
    return table | {"series": series, "shocks": shocks, "horizon": horizon}


def plan_analyses(
    config: Config, model: Specification, sample: Sample, plotted: list[str]
) -> dict[str, Table]:
    """Settle each section's defaults, and refuse every mistake that shows before sampling."""
    found = {}
    for name, table in config.structural.items():
        with naming(f"[structural.{name}]"):
            found[name] = _planned(table, config.data, model, sample, plotted)
    return found
