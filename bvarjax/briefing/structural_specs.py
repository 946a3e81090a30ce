"""Read a briefing's structural analyses. See docs/how-to/structural-reports.md."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from bvarjax.analysis.structural.identification import Identification
from bvarjax.analysis.structural.instrument import Instrument
from bvarjax.analysis.structural.recursive import Cholesky, FactorShocks, Generalised, LongRun
from bvarjax.analysis.structural.restrictions import SignRestrictions
from bvarjax.analysis.structural.rules import Contribution, Elasticity, Ranking, ShockSign
from bvarjax.analysis.units import periods_a_year
from bvarjax.briefing.agenda import Choices
from bvarjax.core import limits
from bvarjax.core.checks import check_choice, check_integer, check_known, chosen, refuse
from bvarjax.core.errors import InputError
from bvarjax.data.frames import locate
from bvarjax.data.sample.sample import Sample
from bvarjax.inference.specification import Specification
from bvarjax.results.structural.effect_units import read_changes, read_scale, read_units
from bvarjax.results.structural.identifying import chosen_shocks
from bvarjax.results.structural.structural import renamed

_SHARED = ("identification", "shocks", "series", "horizon", "time", "seed")
_SHOWN = ("units", "cumulative", "scale", "scale_by", "names", "ranking")
_SIGN_RULES = ("signs", "horizons", "narrative", "bounds", "sign_units", "cumulative_signs")
_SIGN_OPTIONS = ("tries", "on", "posterior", "method")
# The further keys of each identification. None is an object, which needs no more.
KINDS: dict[str | None, tuple[str, ...]] = {
    None: (),
    "cholesky": ("order",),
    "long-run": ("order",),
    "generalised": (),
    "factors": (),
    "signs": (*_SIGN_RULES, *_SIGN_OPTIONS),
    "instrument": ("instrument", "target", "instrument_path", "instrument_start", "instrument_end"),
}
EXOGENOUS = "exogenous"
_OF_EXOGENOUS = ("identification", "shocks", "path", "series", "horizon", "units", "cumulative")
_MOST_SHOCKS = 6
# Returns the values of an analysis' instruments, for the rows that were fitted.
Instruments = Callable[[Choices, pd.Index], dict[str, list[float]]]


def kind_of(table: Choices) -> str | None:
    usual = next((key for key in ("signs", "instrument") if key in table), "cholesky")
    if isinstance(kind := table.get("identification", usual), Identification):
        return None
    check_choice("identification", kind, filter(None, KINDS))
    return kind


def _rules(table: Choices, key: str, marked: type, other: type) -> list[Any]:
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


def _signs(table: Choices) -> SignRestrictions:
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


def scheme_of(table: Choices, rows: pd.Index) -> Identification:
    """A planned section has its instruments' `values`, for the `rows` that were fitted."""
    if (kind := kind_of(table)) is None:
        return table["identification"]
    if kind == "signs":
        return _signs(table)
    if kind == "instrument":
        return Instrument(pd.DataFrame(table["values"], rows), table["target"])
    if kind in ("cholesky", "long-run"):
        return (Cholesky if kind == "cholesky" else LongRun)(table.get("order"))
    return Generalised() if kind == "generalised" else FactorShocks()


def plan_analysis(
    table: Choices,
    model: Specification,
    sample: Sample,
    plotted: list[str],
    read: Instruments | None,
) -> Choices:
    """Settle an analysis' defaults, and refuse every mistake that shows before sampling."""
    names, rows = list(sample.data.columns), sample.data.index
    series = chosen(table.get("series", plotted), names)
    horizon = table.get("horizon", 48 if periods_a_year(rows) == 12 else 20)
    check_integer("horizon", horizon, 1, limits.HORIZON)
    check_integer("ranking", table.get("ranking", 0), 0, horizon)
    read_units(sample, series, table.get("units", "levels"), table.get("cumulative", False))
    if table.get("identification") == EXOGENOUS:
        check_known("key for exogenous series:", table, (*_OF_EXOGENOUS, "ranking"))
        shocks = read_changes(sample, table.get("shocks"), table.get("path", 1), horizon)[0]
        return table | {"series": series, "shocks": shocks, "horizon": horizon}
    kind = kind_of(table)
    check_known(f"key for the identification {kind!r}:", table, (*_SHARED, *_SHOWN, *KINDS[kind]))
    if kind == "instrument":
        if read is None:
            raise InputError("Only a config reads instruments. Give Instrument(values, target).")
        table = table | {"values": read(table, rows)}
    scheme, periods = scheme_of(table, rows), rows[model.order :]
    known = scheme.shocks(names, model.covariance.for_series(len(names)).factor_count)
    scheme.describe(names, sample.source)
    scheme.check(names, periods)
    usual = [x for x in known if x in series or x not in names] or known
    shocks = chosen_shocks(
        table.get("shocks", usual[: _MOST_SHOCKS if known == names else None]), known, names
    )
    renamed(shocks, table.get("names", {}))
    check_integer("seed", table.get("seed", 0), 0)
    check_choice("scale_by", table.get("scale_by", "auto"), ["auto", "draw", "median"])
    locate(periods, table.get("time", periods[-1]), "time")
    read_scale(table.get("scale"), shocks, names)
    return table | {"series": series, "shocks": shocks, "horizon": horizon}
