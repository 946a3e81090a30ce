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
from bvarjax.files import PathLike, as_path, atomic
from bvarjax.inference.memory import available_bytes

FORMAT_VERSION = 1
_BLOCK_BYTES = 64_000_000


def package_version() -> str:
    try:
        return version("bvarjax")
    except PackageNotFoundError:
        return "unknown"


def _as_dataset(table: pd.DataFrame) -> xr.Dataset:
    index = table.index
    dated = isinstance(index, pd.PeriodIndex)
    attrs = {
        "frequency": index.freqstr if dated else None,
        "first_ordinal": int(index[0].ordinal) if dated else None,
        "name": None if index.name is None else str(index.name),
    }
    coords = {"period": time_labels(index), "series": list(table.columns)}
    return xr.Dataset(
        {"data": (tuple(coords), table.to_numpy())}, coords, {"index": json.dumps(attrs)}
    )


def write_table(file: Path, table: pd.DataFrame) -> None:
    with atomic(file, overwrite=True) as partial:
        _as_dataset(table).to_netcdf(partial, engine="h5netcdf")


def read_table(file: Path, group: str | None = None) -> pd.DataFrame:
    stored = xr.load_dataset(file, group=group, engine="h5netcdf")
    attrs, index = json.loads(stored.attrs["index"]), pd.Index(stored["period"].values)
    if attrs["frequency"]:
        first = pd.Period(ordinal=attrs["first_ordinal"], freq=attrs["frequency"])
        index = pd.period_range(first, periods=len(index))
    names = [str(name) for name in stored["series"].values]
    return pd.DataFrame(stored["data"].values, index.rename(attrs["name"]), names)


def _append_in_blocks(path: Path, large: list[xr.DataArray]) -> None:
    """Add variables to the posterior without ever holding one whole."""
    import h5netcdf

    with h5netcdf.File(path, "a") as file:
        for values in large:
            stored = file["posterior"].create_variable(values.name, values.dims, values.dtype)
            block = max(1, _BLOCK_BYTES // values[0, 0].nbytes)
            for chain in range(len(values)):
                for first in range(0, values.shape[1], block):
                    rows = slice(first, first + block)
                    stored[chain, rows] = values[chain, rows].values


def write_fit(
    path: PathLike, posterior: xr.Dataset, sample: Sample, details: dict[str, Any], overwrite: bool
) -> None:
    details = details | {
        "dropped_series": sample.dropped_series,
        "dropped_periods": sample.dropped_periods,
        "ragged_rows": len(sample.ragged),
        "exogenous": bool(sample.exogenous.size),
    }
    header = {
        "bvarjax_format": FORMAT_VERSION,
        "bvarjax_version": package_version(),
        "details": json.dumps(details),
    }
    large = [x for x in posterior.values() if "chain" in x.dims and x.nbytes > _BLOCK_BYTES]
    groups = {"observed_data": _as_dataset(sample.history)}
    groups["posterior"] = posterior.drop_vars([values.name for values in large])
    if details["exogenous"]:
        groups["constant_data"] = _as_dataset(sample.exogenous)
    with atomic(path, overwrite) as partial:
        xr.Dataset(attrs=header).to_netcdf(partial, engine="h5netcdf")
        for group, content in groups.items():
            content.to_netcdf(partial, mode="a", group=group, engine="h5netcdf")
        _append_in_blocks(partial, large)


def read_fit(path: PathLike) -> tuple[xr.Dataset, Sample, dict[str, Any]]:
    """Return the posterior, the sample and the details that `write_fit` was given.

    A file larger than a quarter of the free memory stays on disk, and is read as it is used.
    """
    file = as_path(path)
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
        details, history = json.loads(header["details"]), read_table(file, "observed_data")
        exogenous = (
            read_table(file, "constant_data") if details["exogenous"] else history.iloc[:, :0]
        )
        if file.stat().st_size > available_bytes() / 4:
            posterior = xr.open_dataset(file, group="posterior", engine="h5netcdf", cache=False)
        else:
            posterior = xr.load_dataset(file, group="posterior", engine="h5netcdf")
    except (OSError, KeyError, json.JSONDecodeError) as error:
        raise InputError(
            f"{file} is not a fit saved by bvarjax, or it is damaged or cut short ({error})."
        ) from error
    stop, dropped = len(history) - details["ragged_rows"], ("dropped_series", "dropped_periods")
    sample = Sample(
        history.iloc[:stop],
        details[dropped[0]],
        details[dropped[1]],
        history.iloc[stop:],
        exogenous,
    )
    return posterior, sample, details
