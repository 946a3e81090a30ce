"""The errors' covariance over the sample."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bvarjax.core.errors import InputError
from bvarjax.covariance.covariance import Covariance
from bvarjax.covariance.structure import Structure
from bvarjax.runtime.machine.memory import GB, available_bytes

_BATCH = 8


def _correlations(structure: Structure) -> np.ndarray:
    sd = np.sqrt(structure.variances())
    return structure.matrices() / sd[..., None] / sd[..., None, :]


QUANTITIES: dict[str, tuple[Callable[[Structure], np.ndarray], tuple[str, ...]]] = {
    "volatility": (lambda structure: np.sqrt(structure.variances()), ("series",)),
    "covariance": (Structure.matrices, ("series", "other_series")),
    "correlation": (_correlations, ("series", "other_series")),
}


def error_moments(
    quantity: str,
    posterior: xr.Dataset,
    covariance: Covariance,
    series: list[str],
    rows: list[int],
    labels: np.ndarray,
) -> xr.DataArray:
    """Return one of `QUANTITIES` for the draws that have paths, in the periods `rows`."""
    compute, axes = QUANTITIES[quantity]
    draws = posterior[[name for name in covariance.dims if name in posterior]]
    numbers = posterior["path_draw"].values
    shape = (posterior.sizes["chain"], len(numbers), len(rows), *[len(series)] * len(axes))
    if 8 * np.prod(shape, dtype=float) > available_bytes() / 2:
        raise InputError(
            f"The {quantity} of {len(series)} series in {len(rows)} periods needs "
            f"{8 * np.prod(shape, dtype=float) / GB:,.1f} GB. Choose fewer with `series` or `time`."
        )
    columns = [list(posterior["equation"].values).index(name) for name in series]
    values = np.empty(shape)
    for chain in range(shape[0]):
        for first in range(0, len(numbers), _BATCH):
            part = slice(first, first + _BATCH)
            place = {"chain": chain, "draw": numbers[part], "path_draw": part, "time": rows}
            batch = draws.isel(place, missing_dims="ignore")
            structure = covariance.structure({str(name): x.values for name, x in batch.items()})
            values[chain, part] = compute(structure.select(columns))
    coords = {"chain": posterior["chain"].values, "draw": numbers, "time": labels[rows]}
    coords |= dict.fromkeys(axes, np.array(series))
    return xr.DataArray(values, coords, tuple(coords), quantity)
