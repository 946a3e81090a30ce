"""A briefing's scenarios: how they are checked, forecast and carried over to newer data."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.analysis.units import YEARLY
from bvarjax.briefing.agenda import Agenda, Choices
from bvarjax.briefing.structural_specs import KINDS, kind_of, scheme_of
from bvarjax.core.checks import check_choice, check_known, refuse
from bvarjax.core.errors import InputError
from bvarjax.data.frames import as_label, future_index
from bvarjax.data.future_paths import Between, as_path, as_range, by_series
from bvarjax.data.sample.sample import Sample
from bvarjax.results.estimates import Estimates
from bvarjax.results.forecast.conditions import Imposed, Sides
from bvarjax.results.forecast.conversion import requested
from bvarjax.results.forecast.forecast import Forecast
from bvarjax.results.forecast.reading import PathReader
from bvarjax.results.structural.identifying import chosen_shocks

CONDITIONING = ("conditions", "condition_sd", "condition_units")
_IDENTIFYING = ("identification", "order", *KINDS["signs"])
_STRUCTURAL = ("shocks", *_IDENTIFYING)
_TILTING = ("means", "quantiles")
SCENARIO_KEYS = (*CONDITIONING, "units", *_STRUCTURAL, *_TILTING)
JUDGEMENT_KEYS = ("adjustments", "units", "reason")


def _arguments(table: Choices) -> Choices:
    """Return the conditions for `Fit.forecast`. A series with no unit named is as published."""
    units = table.get("condition_units", table.get("units", "published"))
    if isinstance(units, dict) and isinstance(table["conditions"], dict):
        units = dict.fromkeys(table["conditions"], "published") | units
    given = {k: x for k, x in table.items() if k in CONDITIONING}
    return given | {"condition_units": units}


def _quantiles(table: Choices) -> dict[float, Any]:
    """TOML's keys are text."""
    given = table.get("quantiles", {})
    try:
        found = {float(level): paths for level, paths in given.items()}
    except (AttributeError, ValueError):
        found = {math.nan: None}
    if not all(0 < level < 1 for level in found):
        refuse("quantiles", given, 'by probability in quotes, like { "0.1" = { GDPC1 = [0.5] } }')
    return found


def _targets(table: Choices, names: Sequence[str]) -> list[tuple[str, Any]]:
    groups = [
        ("means", table.get("means")),
        *(("quantiles", x) for x in _quantiles(table).values()),
    ]
    return [pair for key, x in groups for pair in by_series(key, x, list(names)).items()]


def _to_tilt(table: Choices, forecast: Forecast) -> Forecast:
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


def _check_shocks(table: Choices, flat: Forecast, imposed: Sequence[Imposed]) -> None:
    if (kind := kind_of(table)) is not None:
        check_choice("identification", kind, ["cholesky", "long-run", "signs"])
    given = [key for key in _IDENTIFYING if key in table]
    if "shocks" not in table:
        if given:
            raise InputError(f"`{given[0]}` needs `shocks`: those that bring the conditions about.")
        return
    names = list(flat.history)
    check_known(f"key for the identification {kind!r}:", given, ("identification", *KINDS[kind]))
    scheme = scheme_of(table, flat.history.index)
    # The model may have factors for the signs to be on. Their number is checked with the draws.
    chosen_shocks(table["shocks"], scheme.shocks(names, len(names)), names)
    scheme.describe(names, flat.source)
    scheme.check(names, flat.history.index)
    if any(one.ends[0] < 1 for one in imposed):
        raise InputError("`shocks` strike from horizon 1, so they cannot move earlier values.")


def reading_of(flat: Forecast) -> PathReader:
    first = int(flat.paths["horizon"][0])
    return PathReader(flat.history, flat.source, flat.aggregates, first, len(flat.dates))


def check_scenario(table: Choices, flat: Forecast) -> None:
    """Refuse what can be seen without draws. `flat` has the real forecast's dates and series."""
    check_known("key", table, SCENARIO_KEYS)
    names, tilts = list(flat.history), any(key in table for key in _TILTING)
    if "units" in table and "condition_units" in table and not tilts:
        raise InputError("`units` and `condition_units` mean the same here. Give one.")
    imposes = False
    if "conditions" in table:
        imposed = reading_of(flat).conditions(**_arguments(table))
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


def within(arguments: Choices, sample: Sample, horizon: int) -> Choices:
    """Check and date [forecast]'s conditions, so that a longer forecast has no more of them."""
    imposed = PathReader.of(sample, horizon).conditions(**arguments)

    def dated(one: Imposed, values: Sides) -> dict[Any, float]:
        pairs = zip(one.periods[one.chosen], values, strict=True)
        return {date: x for date, x in pairs if math.isfinite(x)}

    paths = {x.name: Between(dated(x, x.low), dated(x, x.high)) for x in imposed}
    return arguments | {"conditions": paths} if paths else {}


def plan_judgement(table: Choices, shown: Choices, flat: Forecast) -> Choices:
    """Gather the series of a [judgement]. They are in the units that the report has, `shown`."""
    names = list(flat.history)
    check_known("series or key", table, [*names, *JUDGEMENT_KEYS])
    if not isinstance(reason := table.get("reason", ""), str):
        refuse("reason", reason, "text in quotes")
    paths = by_series("adjustments", table.get("adjustments"), names)
    paths |= {name: x for name, x in table.items() if name not in JUDGEMENT_KEYS}
    units = table.get("units", {})
    if not isinstance(units, str):
        requested(units, names)
        units = {name: (shown | units).get(name, "published") for name in paths}
    if not reading_of(flat).adjustments(paths, units):
        raise InputError("It adds nothing. Give amounts by series, like GDPC1 = [0.3, 0.1].")
    return {"adjustments": paths, "units": units, "reason": reason}


def forecast_scenario(
    table: Choices, fit: Estimates, baseline: Forecast, seed: int | None = None, **adjusting: Any
) -> Forecast:
    """Return the scenario as it was fitted, with its baseline."""
    found = baseline
    if "conditions" in table:
        shocks, scheme = table.get("shocks"), scheme_of(table, fit.data.index)
        arguments: Choices = _arguments(table) | {"shocks": shocks, "identification": scheme}
        found = fit.forecast(len(baseline.dates), seed=seed, warn=False, **arguments, **adjusting)
    if _targets(table, list(found.history)):
        found = _to_tilt(table, found).tilt(table.get("means"), _quantiles(table), seed=seed or 0)
    return found.fitted or found


def _carried_path(path: Any, name: str, old: Sample, new: Sample, is_yearly: bool) -> Any:
    """Date a list's values, and drop those that are now published. None if nothing is left."""
    if as_range(path):
        sides = {k: _carried_path(x, name, old, new, is_yearly) for k, x in path.items()}
        return {side: x for side, x in sides.items() if x is not None} or None
    known = new.aggregates[name].figures if name in new.aggregates else new.history[name]
    if not isinstance(known.index, pd.PeriodIndex) or not isinstance(path, list | dict):
        return path
    if isinstance(path, list):
        dates = future_index(old.history.index, len(path))
        if is_yearly or name in new.aggregates:
            first = dates[0].asfreq("Y" if is_yearly else known.index.freq)
            dates = pd.period_range(first, periods=len(path))
        path = {str(date): x for date, x in zip(dates, path, strict=True) if not math.isnan(x)}
    newest = known.last_valid_index()

    def is_open(date: str) -> bool:
        if date.isdecimal() and len(date) == 4:
            return bool(pd.Period(date, "Y").asfreq(known.index.freq) > newest)
        try:
            return bool(as_label(known.index, date) > newest)
        except InputError:  # The scenario itself will say what is wrong with it.
            return True

    return {date: x for date, x in path.items() if is_open(date)} or None


def _carried_scenario(table: Choices, old: Sample, new: Sample) -> Choices:
    """Return the scenario, or nothing if all that it imposed is now published."""
    units = table.get("condition_units", table.get("units"))

    def paths(given: Choices) -> Choices:
        found = {}
        for name, path in given.items():
            unit = units.get(name) if isinstance(units, dict) else units
            found[name] = _carried_path(path, name, old, new, unit in YEARLY)
        return {name: path for name, path in found.items() if path is not None}

    found = table | {k: paths(table.get(k, {})) for k in ("conditions", "condition_sd", "means")}
    levels = {level: paths(x) for level, x in table.get("quantiles", {}).items()}
    found["quantiles"] = {level: x for level, x in levels.items() if x}
    if not found["conditions"]:
        found = {k: found.get(k) for k in ("means", "quantiles", "units")}
    found = {key: x for key, x in found.items() if x}
    return found if found.keys() - {"units"} else {}


def carried(agenda: Agenda, old: Sample, new: Sample) -> tuple[Agenda, list[str]]:
    """Return the agenda for the `new` sample, and the scenarios that the data have overtaken."""
    scenarios = {name: _carried_scenario(x, old, new) for name, x in agenda.scenarios.items()}
    kept = {name: table for name, table in scenarios.items() if table}
    found = replace(agenda, scenario=_carried_scenario(agenda.scenario, old, new), scenarios=kept)
    judgement = agenda.judgement
    as_means = {"means": judgement.get("adjustments", {}), "units": judgement.get("units")}
    left = _carried_scenario(as_means, old, new).get("means")
    report = {key: x for key, x in agenda.report.items() if key != "previous"}
    judgement = judgement | {"adjustments": left} if left else {}
    return replace(found, judgement=judgement, report=report), [
        name for name in scenarios if name not in kept
    ]
