"""Put a backtest's forecasts and outcomes in the units that are scored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.units import YEARLY, Converter
from bvarjax.core.checks import listing, refuse
from bvarjax.core.errors import DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.series.source import Source
from bvarjax.results.forecast.conversion import Units, requested
from bvarjax.results.forecast.forecast import Forecast

# A vintage has another base if its usual level differs from the outcomes' by more than this share.
_REBASED = 0.03


def settled_units(
    units: Units, outcomes: pd.DataFrame, source: Source, names: list[str]
) -> dict[str, str]:
    """Return one unit for all origins, for each series that is not scored as it was fitted."""
    asked, found = requested(units, list(outcomes)), {}
    if any(unit in YEARLY for unit in asked.values()):
        refuse("units", units, 'of periods, as the horizons are. Try "year-on-year"')
    for name in names:
        if asked[name] != "fitted":
            own = Converter(outcomes[name], source)
            found[name] = own.settled(asked[name], isinstance(units, Mapping))
    return {name: unit for name, unit in found.items() if unit != "fitted"}


def converted_outcomes(
    outcomes: pd.DataFrame, source: Source, units: Mapping[str, str]
) -> pd.DataFrame:
    """A date with no fitted value has no outcome, so that every score covers the same dates."""
    found = outcomes.copy()
    for name, unit in units.items():
        found[name] = Converter(outcomes[name], source).past(unit)
    return found.where(outcomes.notna())


def converted_draws(
    forecast: Any, history: pd.DataFrame, source: Source, units: Mapping[str, str], names: list[str]
) -> Float[np.ndarray, "chain draw horizon series"]:
    """Join each draw to the levels of its origin, through any values that it nowcasts."""
    paths = forecast.paths if isinstance(forecast, Forecast) else forecast.draws
    values, first = paths.sel(variable=names).values.astype(float), int(paths["horizon"][0])
    for place, name in enumerate(names):
        if name in units:
            own = Converter(history[name], source)
            values[..., place] = own.convert(values[..., place], first, units[name])
    return values[:, :, 1 - first :]


def warn_of_bases(first: pd.DataFrame, outcomes: Source, units: Mapping[str, str]) -> None:
    """Say which amounts had another base in the `first` vintage than in the outcomes."""
    then, now = Source.of(first).levels, outcomes.levels
    if then is None or now is None:
        return
    names = [k for k, x in units.items() if x in ("levels", "change") and k in then and k in now]
    ratios = (now[names] / then[names]).median()
    if rebased := list(ratios.index[(ratios - 1).abs() > _REBASED]):
        warn(
            f"The vintages and the outcomes have different bases for {listing(rebased)}, so errors "
            'in their levels mean little. Score their growth, as with "year-on-year".',
            DataWarning,
        )
