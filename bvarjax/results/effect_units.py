"""Choose the units of responses and decompositions, series by series."""

from collections.abc import Mapping, Sequence

import numpy as np

from bvarjax.analysis import effects
from bvarjax.analysis.effects import Unit
from bvarjax.analysis.responses import Stack
from bvarjax.analysis.units import Converter
from bvarjax.core.checks import by_name, check_choice, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.spec import as_listed
from bvarjax.data.sample import Sample
from bvarjax.results.conversion import Units
from bvarjax.results.quarters import as_published
from bvarjax.results.views import Names

Cumulative = bool | Names


def read_units(
    sample: Sample, series: Sequence[str], units: Units, cumulative: Cumulative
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
        found[name] = effects.unit_for(own, published, unit, is_named, name in summed)
    return found


def in_units(values: Stack, units: Mapping[str, Unit], axis: int = 2) -> Stack:
    """Convert in place, along the steps, the series on that axis."""
    for own, unit in zip(np.moveaxis(values, axis, 0), units.values(), strict=True):
        if not unit.is_fitted:
            own[...] = unit.apply(own)
    return values
