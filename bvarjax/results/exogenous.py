"""Read the future values of exogenous series, as a forecast is given them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bvarjax.analysis.units import YEARLY, Converter
from bvarjax.core.checks import check_known, refuse
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.frames import future_index
from bvarjax.data.regressors import as_exogenous
from bvarjax.data.sample import Sample
from bvarjax.data.scenarios import as_path, by_series
from bvarjax.results.conditions import far_from
from bvarjax.results.conversion import Units, requested


def _as_table(given: Any, sample: Sample, ahead: pd.Index) -> pd.DataFrame:
    names = list(sample.exogenous)
    if isinstance(given, Mapping):
        paths = by_series("exogenous", given, names).items()
        return pd.DataFrame({k: as_path(f"exogenous[{k!r}]", x, ahead, 0) for k, x in paths}, ahead)
    table = as_exogenous(given, ahead, names)
    check_known("exogenous series", table.columns, names)
    is_dated = isinstance(given, pd.DataFrame | pd.Series)
    if not is_dated and len(table) > len(ahead) + len(sample.data) // 2:
        raise DataError(
            f"`exogenous` has {len(table)} rows and no dates, and the forecast needs {len(ahead)}, "
            f"from {ahead[0]}. If it covers the sample too, give only those rows, or add dates."
        )
    return table


def future_exogenous(sample: Sample, horizon: int, given: Any, units: Units | None) -> pd.DataFrame:
    """Return the sample's exogenous series, with the given values in the units that were fitted."""
    known = sample.exogenous
    if given is None:
        if units is not None:
            refuse("exogenous_units", units, "given with `exogenous`")
        return known
    ahead = future_index(sample.history.index, horizon)
    needed = sample.ragged.index.append(ahead) if len(sample.ragged) else ahead
    table, asked = (
        _as_table(given, sample, ahead),
        requested(units or {}, list(known), "exogenous_units"),
    )
    paths = {}
    for name, values in table.items():
        if values.reindex(needed).isna().all():
            raise DataError(
                f"`exogenous` has no value of {name!r} for {needed[0]} to {needed[-1]}, which the "
                f"forecast covers. Its dates run from {values.index[0]} to {values.index[-1]}."
            )
        path = values.reindex(needed)
        path = path.loc[path.first_valid_index() : path.last_valid_index()]
        past = known[name].reindex(sample.data.index.append(needed[needed < path.index[0]]))
        own = Converter(past, sample.source)
        unit = own.settled(asked[name], is_named=True)
        if unit in YEARLY:
            refuse("exogenous_units", unit, "a unit of single periods, and not of calendar years")
        paths[name] = path = own.as_fitted(path, unit)
        is_open = own.code != 1 and not (isinstance(units, str) or name in map(str, units or {}))
        if caution := far_from(own, path.dropna().to_numpy(), is_open):
            remedy = "Check its units."
            if is_open:
                remedy = (
                    f"It was read as the {own.label('fitted')}. For another, set `exogenous_units`."
                )
            warn(f"{caution} {remedy}", DataWarning)
    return pd.DataFrame(paths).combine_first(known)[known.columns]
