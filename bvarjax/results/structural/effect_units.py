"""Choose the units of responses and decompositions, and the sizes of their shocks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.structural import effects
from bvarjax.analysis.structural.effects import Unit
from bvarjax.analysis.structural.responses import Stack
from bvarjax.analysis.units import Converter
from bvarjax.core.checks import by_name, check_choice, check_known, chosen, is_number, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.spec import as_listed
from bvarjax.data.future_paths import as_path
from bvarjax.data.sample.sample import Sample
from bvarjax.results.forecast.conversion import Units
from bvarjax.results.forecast.quarters import as_published
from bvarjax.results.views import Names

Cumulative = bool | Names
Scale = Mapping[str, float | Mapping[str, float]]


def read_units(
    sample: Sample,
    series: Sequence[str],
    units: Units,
    cumulative: Cumulative,
    periods: pd.Index | None = None,
) -> dict[str, Unit]:
    """Return the unit of each series. Those in `cumulative` are summed as they were fitted."""
    names, is_named = list(sample.data.columns), isinstance(units, Mapping)
    listed = names * cumulative if isinstance(cumulative, bool) else as_listed(cumulative)
    if not all(isinstance(name, str) or str(name) in names for name in listed):
        refuse("cumulative", cumulative, "True, False or a list of series")
    summed = by_name(dict.fromkeys(listed), names)
    asked = by_name(units, names) if isinstance(units, Mapping) else dict.fromkeys(names, units)
    for name, unit in asked.items():
        check_choice("units", unit, effects.UNITS)
        if is_named and name in summed and unit != "fitted":
            raise InputError(f"{name!r} is in both `cumulative` and `units`. Keep it in one.")
    found = {}
    for name in series:
        own, published = Converter(sample.history[name], sample.source), as_published(sample, name)
        unit = asked.get(name, "fitted")
        found[name] = effects.unit_for(own, published, unit, is_named, name in summed, periods)
    return found


def in_units(values: Stack, units: Mapping[str, Unit], axis: int = 2) -> Stack:
    """Convert in place, along the steps, the series on that axis."""
    for own, unit in zip(np.moveaxis(values, axis, 0), units.values(), strict=True):
        if not unit.is_fitted:
            own[...] = unit.apply(own)
    return values


def read_changes(
    sample: Sample, shocks: Names, path: Any, horizon: int
) -> tuple[list[str], Float[np.ndarray, " step"]]:
    """Return the exogenous series that change, and the change at each horizon from 0."""
    if not len(sample.exogenous.columns):
        raise InputError("The fit has no exogenous series. Name them with `exogenous`.")
    change = as_path("path", path, pd.RangeIndex(horizon + 1), 0)
    return chosen(shocks, sample.exogenous.columns), np.nan_to_num(change)


class Size(NamedTuple):
    series: str
    impact: float

    def factors(
        self, shock: str, impacts: Float[np.ndarray, " draw"], usual: float, by_draw: bool
    ) -> Float[np.ndarray, " draw"]:
        """`usual` is about the size of the series' surprises."""
        divisors = impacts if by_draw else np.full_like(impacts, np.median(impacts))
        if (abs(divisors) <= 1e-10 * usual).any():
            raise InputError(
                f"The shock {shock!r} does not move {self.series!r} on impact, so that series "
                "cannot set its size. Scale it by another, or leave it out of `shocks`."
            )
        return self.impact / divisors


def read_scale(scale: Any, shocks: list[str], names: list[str]) -> dict[str, Size]:
    """Return the size of each shock that has one.

    A series sizes the shock of its own name. If there is none, it sizes them all.
    """
    example = 'like {"FEDFUNDS": 0.25}, or by shock like {"policy": {"FEDFUNDS": 0.25}}'
    if scale is None:
        return {}
    if not isinstance(scale, Mapping) or not scale:
        refuse("scale", scale, example)
    found: dict[str, Size] = {}
    for label, value in scale.items():
        key = str(label)
        if isinstance(value, Mapping):
            check_known("shock", [key], shocks)
            targets, pairs = [key], [(str(name), x) for name, x in value.items()]
        else:
            targets, pairs = [key] if key in shocks else shocks, [(key, value)]
        check_known("series", (name for name, _ in pairs), names)
        is_clear = len(pairs) == 1 and (len(scale) == 1 or targets == [key])
        if not (is_clear and is_number(pairs[0][1]) and pairs[0][1]):
            refuse("scale", scale, f"one impact other than zero for each shock, {example}")
        found |= dict.fromkeys(targets, Size(*pairs[0]))
    return found
