"""The NetCDF file of a fit. docs/fits.md describes the format."""

import json
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bvarjax.data.frames import time_labels
from bvarjax.data.sample import Sample
from bvarjax.errors import InputError
from bvarjax.files import PathLike, atomic

FORMAT_VERSION = 1


def package_version() -> str:
    try:
        return version("bvarjax")
    except PackageNotFoundError:
        return "unknown"


def write_fit(
    path: PathLike, posterior: xr.Dataset, sample: Sample, details: dict[str, Any], overwrite: bool
) -> None:
    data, index = sample.data, sample.data.index
    dated = isinstance(index, pd.PeriodIndex)
    details = details | {
        "dropped_series": sample.dropped_series,
        "dropped_periods": sample.dropped_periods,
        "frequency": index.freqstr if dated else None,
        "first_ordinal": int(index[0].ordinal) if dated else None,
        "index_name": None if index.name is None else str(index.name),
    }
    header = {
        "bvarjax_format": FORMAT_VERSION,
        "bvarjax_version": package_version(),
        "details": json.dumps(details),
    }
    observed = xr.Dataset(
        {"data": (("period", "series"), data.to_numpy())},
        {"period": time_labels(index), "series": list(data.columns)},
    )
    with atomic(path, overwrite) as partial:
        xr.Dataset(attrs=header).to_netcdf(partial, engine="h5netcdf")
        for group, content in (("observed_data", observed), ("posterior", posterior)):
            content.to_netcdf(partial, mode="a", group=group, engine="h5netcdf")


def read_fit(path: PathLike) -> tuple[xr.Dataset, Sample, dict[str, Any]]:
    """Return the posterior, the sample and the details that `write_fit` was given."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {file}. Give the path of a saved fit.")
    try:
        header = xr.load_dataset(file, engine="h5netcdf", phony_dims="sort").attrs
        found = int(header["bvarjax_format"])
        if found > FORMAT_VERSION:
            raise InputError(
                f"{file} has format {found}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade bvarjax."
            )
        details = json.loads(header["details"])
        observed = xr.load_dataset(file, group="observed_data", engine="h5netcdf")["data"]
        posterior = xr.load_dataset(file, group="posterior", engine="h5netcdf")
    except (OSError, KeyError, json.JSONDecodeError) as error:
        raise InputError(
            f"{file} is not a fit saved by bvarjax, or it is damaged or cut short ({error})."
        ) from error
    index = pd.Index(observed["period"].values)
    if details["frequency"]:
        first = pd.Period(ordinal=details["first_ordinal"], freq=details["frequency"])
        index = pd.period_range(first, periods=len(index))
    names = [str(name) for name in observed["series"].values]
    data = pd.DataFrame(observed.values, index.rename(details["index_name"]), names)
    return posterior, Sample(data, details["dropped_series"], details["dropped_periods"]), details
