"""A config's named scenarios: how they are typed, checked and forecast."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.cli.config import Table
from bvarjax.cli.structural_config import keys_of, kind_of, scheme_of
from bvarjax.core.checks import check_choice, check_known, is_number, refuse
from bvarjax.core.errors import InputError
from bvarjax.data.scenarios import as_path, by_series
from bvarjax.data.source import Source
from bvarjax.results.conditions import Imposed, read_conditions
from bvarjax.results.conversion import requested
from bvarjax.results.fit import Fit
from bvarjax.results.forecast import Forecast
from bvarjax.results.identifying import chosen_shocks

CONDITIONING = ("conditions", "condition_sd", "condition_units")
_KINDS = ("cholesky", "long-run", "signs")
_IDENTIFYING = ("identification", "order", *keys_of("signs"))
_STRUCTURAL = ("shocks", *_IDENTIFYING)
_TILTING = ("means", "quantiles")


def parse_scenarios(texts: Sequence[str]) -> dict[str, Table]:
    """Read flags such as "FEDFUNDS=4,3.75; UNRATE=,4..5". Each is named after its series."""

    def parse(part: str) -> tuple[str, Any]:
        name, _, path = part.rpartition("=")
        ends = [x.split("..") if ".." in x else [x, x] for x in path.split(",")]
        low, high = zip(*([float(x.strip() or "nan") for x in end] for end in ends), strict=True)
        if not name.strip() or np.isnan([low, high]).all():
            raise ValueError(part)
        return name.strip(), {"low": list(low), "high": list(high)} if ".." in path else list(low)

    found: dict[str, Table] = {}
    for text in texts:
        try:
            conditions = dict(parse(part) for part in text.split(";") if part.strip())
        except ValueError:
            conditions = {}
        if not conditions:
            refuse("--scenario", text, "a series and its path, like FEDFUNDS=4.0,3.75,3.5")
        name = f"{' and '.join(map(Source().title, conditions))} path"
        name += f" {len(found) + 1}" * (len(texts) > 1)
        found[name] = {"conditions": conditions}
    return found


def _arguments(table: Table) -> Table:
    """Return the conditions for `Fit.forecast`. A series with no unit named is as published."""
    units = table.get("condition_units", table.get("units", "published"))
    if isinstance(units, dict) and isinstance(table["conditions"], dict):
        units = dict.fromkeys(table["conditions"], "published") | units
    given = {k: x for k, x in table.items() if k in CONDITIONING}
    return given | {"condition_units": units}


def _quantiles(table: Table) -> dict[float, Any]:
    """TOML's keys are text."""
    given = table.get("quantiles", {})
    try:
        found = {float(level): paths for level, paths in given.items()}
    except (AttributeError, ValueError):
        found = {math.nan: None}
    if not all(0 < level < 1 for level in found):
        refuse("quantiles", given, 'by probability in quotes, like { "0.1" = { GDPC1 = [0.5] } }')
    return found


def _targets(table: Table, names: Sequence[str]) -> list[tuple[str, Any]]:
    groups = [
        ("means", table.get("means")),
        *(("quantiles", x) for x in _quantiles(table).values()),
    ]
    return [pair for key, x in groups for pair in by_series(key, x, list(names)).items()]


def _to_tilt(table: Table, forecast: Forecast) -> Forecast:
    """Convert the series that are tilted. Dates such as 2026 ask for figures by calendar year."""
    targets = _targets(table, list(forecast.history))
    dates = [x for _, path in targets if isinstance(path, dict) for x in path]
    is_dated = isinstance(forecast.history.index, pd.PeriodIndex)
    years = [is_dated and bool(re.fullmatch(r"\d{4}", x)) for x in dates]
    if any(years) and not (all(years) and all(isinstance(x, dict) for _, x in targets)):
        raise InputError("A tilt takes figures for calendar years or for periods, and not both.")
    given = table.get("units", "published")
    requested(given, list(forecast.history))
    units = {
        name: given.get(name, "published") if isinstance(given, dict) else given
        for name, _ in targets
    }
    # A tilt resamples `fitted` too, and so the other series need no converting.
    if units.keys() <= forecast.aggregates.keys():  # One of them keeps the rows as they are.
        finer = [name for name in forecast.history if name not in forecast.aggregates]
        units |= dict.fromkeys(finer[:1], "fitted")
    converted = forecast.select(list(units)).to_units(units, yearly=any(years))
    return replace(converted, fitted=forecast)


def _check_shocks(table: Table, flat: Forecast, imposed: Sequence[Imposed]) -> None:
    check_choice("identification", table.get("identification", _KINDS[0]), _KINDS)
    given = [key for key in _IDENTIFYING if key in table]
    if "shocks" not in table:
        if given:
            raise InputError(f"`{given[0]}` needs `shocks`: those that bring the conditions about.")
        return
    kind, names = kind_of(table), list(flat.history)
    check_known(f"key for the identification {kind!r}:", given, ("identification", *keys_of(kind)))
    scheme = scheme_of(table, flat.history.index)
    # The model may have factors for the signs to be on. Their number is checked with the draws.
    chosen_shocks(table["shocks"], scheme.shocks(names, len(names)), names)
    scheme.describe(names, flat.source)
    scheme.check(names, flat.history.index)
    if any(one.ends[0] < 1 for one in imposed):
        raise InputError("`shocks` strike from horizon 1, so they cannot move earlier values.")


def check_scenario(table: Table, flat: Forecast) -> None:
    """Refuse what can be seen without draws. `flat` has the real forecast's dates and series."""
    check_known("key", table, [*CONDITIONING, "units", *_STRUCTURAL, *_TILTING])
    names, tilts = list(flat.history), any(key in table for key in _TILTING)
    if "units" in table and "condition_units" in table and not tilts:
        raise InputError("`units` and `condition_units` mean the same here. Give one.")
    imposes = False
    if "conditions" in table:
        given = _arguments(table)
        first = int(flat.paths["horizon"][0])
        horizon = len(flat.dates)
        imposed = read_conditions(
            flat.history, flat.source, horizon, first=first, aggregates=flat.aggregates, **given
        )
        imposes = bool(imposed)
        _check_shocks(table, flat, imposed)
    elif unused := [key for key in (*CONDITIONING, *_STRUCTURAL) if key in table]:
        raise InputError(f"`{unused[0]}` needs `conditions`.")
    for name, values in _targets(table, names):
        converted = _to_tilt(table, flat)
        converted = converted.aggregated(name) if name in converted.aggregates else converted
        dates = converted.probability(name, below=0).index
        path = as_path(f"The path of {name}", values, dates, len(dates) - len(converted.dates))
        imposes |= not np.isnan(path).all()
    if not imposes:
        raise InputError("It imposes nothing. Give `conditions`, or `means` or `quantiles`.")


def within(arguments: Table, horizon: int) -> Table:
    """Return [forecast]'s conditions as a scenario. A lone number holds for `horizon` periods."""

    def spelt_out(path: Any) -> Any:
        if isinstance(path, dict) and path.keys() <= {"low", "high"}:
            return {side: spelt_out(x) for side, x in path.items()}
        return [path] * horizon if is_number(path) else path

    conditions = {name: spelt_out(x) for name, x in arguments["conditions"].items()}
    return arguments | {"conditions": conditions}


def forecast_scenario(table: Table, fit: Fit, baseline: Forecast) -> Forecast:
    """Return the scenario as it was fitted, with its baseline."""
    found = baseline
    if "conditions" in table:
        shocks, scheme = table.get("shocks"), scheme_of(table, fit.data.index)
        arguments: Table = _arguments(table) | {"shocks": shocks, "identification": scheme}
        found = fit.forecast(len(baseline.dates), warn=False, **arguments)
    if _targets(table, list(found.history)):
        found = _to_tilt(table, found).tilt(table.get("means"), _quantiles(table))
    return found.fitted or found
